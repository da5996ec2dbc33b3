"""Rewrite a function so that both sides of a simple branch run, and their results are merged.

A flag that each of 250 dates may set would otherwise give 2²⁵⁰ ways through the function.
"""

import ast
import dis
import functools
import linecache
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import numpy as np

from .arrays import entrywise
from .functions import both, either, negation, where
from .nodes import TRACER, Node, Untraceable, is_truth

_UNSET = object()
_LEAVING = (
    ast.Return,
    ast.Break,
    ast.Continue,
    ast.Raise,
    ast.Assert,
    ast.Try,
    ast.With,
    ast.Delete,
)
_UNUSUAL = (ast.NamedExpr, ast.Global, ast.Nonlocal, ast.Yield, ast.YieldFrom, ast.ClassDef)
_SCOPES = (ast.FunctionDef, ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def _merged(condition: Node, yes: Any, no: Any) -> Any:
    if yes is no or no is _UNSET:
        return yes
    if yes is _UNSET:
        return no
    if isinstance(yes, np.ndarray) and np.shape(no) == yes.shape:
        return entrywise(functools.partial(_merged, condition), yes, no)
    if isinstance(yes, list | tuple) and isinstance(no, list | tuple) and len(yes) == len(no):
        entries = map(functools.partial(_merged, condition), yes, no)
        return list(entries) if isinstance(yes, list) else tuple(entries)
    if not all(isinstance(x, Node | float | int | np.number | np.bool_) for x in (yes, no)):
        raise Untraceable("a branch leaves values of different kinds or lengths")
    same = not isinstance(yes, Node) and not isinstance(no, Node) and yes == no
    return yes if same else where(condition, yes, no)


def _side(condition: Node, run: Callable[[], Any]) -> Any:
    tracer: Any = TRACER.get()
    with tracer.assuming(condition):
        try:
            return run()
        except Exception as error:
            raise Untraceable(f"one side of a branch raises {error!r}") from None


def _choose(condition: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
    if not isinstance(condition, Node):
        return yes() if condition else no()
    return _merged(condition, _side(condition, yes), _side(negation(condition), no))


def _and(a: Any, b: Callable[[], Any]) -> Any:
    if isinstance(a, Node) and is_truth(a):
        return both(a, other) if is_truth(other := _side(a, b)) else _merged(a, other, 0.0)
    return _choose(a, b, lambda: a)


def _or(a: Any, b: Callable[[], Any]) -> Any:
    if isinstance(a, Node) and is_truth(a):
        other = _side(negation(a), b)
        return either(a, other) if is_truth(other) else _merged(a, 1.0, other)
    return _choose(a, lambda: a, b)


def _read(getter: Callable[[], Any]) -> Any:
    try:
        return getter()
    except NameError:
        return _UNSET


def _containers(values: Any, found: dict[int, Any]) -> dict[int, Any]:
    for value in values:
        if isinstance(value, list | dict | np.ndarray) and id(value) not in found:
            found[id(value)] = value
            if not isinstance(value, np.ndarray):
                _containers(value.values() if isinstance(value, dict) else value, found)
        elif isinstance(value, set):
            raise Untraceable("a branch uses a set")
    return found


def _fill(container: Any, contents: Any) -> None:
    if isinstance(container, dict):
        container.clear()
        container.update(contents)
    else:
        container[:] = contents


def _branch(condition: Any, yes: Any, no: Any, variables: Any, assign: Any, used: Any) -> None:
    """`variables` read what the sides may assign, and `used` what they may change in place."""
    if not isinstance(condition, Node):
        (yes if condition else no)()
        return
    containers = [*_containers(map(_read, used), {}).values()]

    def snapshot() -> tuple[list[Any], list[Any]]:
        return [*map(_read, variables)], [container.copy() for container in containers]

    def restore(values: list[Any], contents: list[Any]) -> None:
        assign(values)
        for container, content in zip(containers, contents, strict=True):
            _fill(container, content)

    def merge(a: Any, b: Any) -> Any:
        if isinstance(a, dict) and isinstance(b, dict) and a is not b and a.keys() == b.keys():
            return {key: _merged(condition, a[key], b[key]) for key in a}
        return _merged(condition, a, b)

    before = snapshot()
    _side(condition, yes)
    first = snapshot()
    restore(*before)
    _side(negation(condition), no)
    restore(*([*map(merge, a, b)] for a, b in zip(first, snapshot(), strict=True)))


HELPERS = {"_if_": _branch, "_choose_": _choose, "_and_": _and, "_or_": _or, "_not_": negation}


def _filled(template: str, **parts: Any) -> Any:
    """The statements of `template`, with these expressions or lists of statements for names."""

    class Filler(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> Any:
            return parts.get(node.id, node)

        def visit_Expr(self, node: ast.Expr) -> Any:
            return parts.get(getattr(node.value, "id", "")) or self.generic_visit(node)

    return Filler().visit(ast.parse(template)).body


def _stored(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    for child in ast.iter_child_nodes(node):
        yield from () if isinstance(child, _SCOPES) else _stored(child)


def _is_simple(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
        return False
    return not isinstance(node, (*_LEAVING, ast.FunctionDef, ast.Import, ast.ImportFrom))


class _Rewriter(ast.NodeTransformer):
    def visit_FunctionDef(self, node: ast.FunctionDef) -> Any:
        # An annotation makes a name local without assigning it, so that the sides can share it.
        names = sorted({name for line in node.body for name in _stored(line)})
        node.decorator_list, node.returns = [], None
        self.generic_visit(node)
        node.body[:0] = _filled("\n".join(f"{name}: 0" for name in names))
        return node

    def visit_If(self, node: ast.If) -> Any:
        if not all(map(_is_simple, ast.walk(node))):
            return self.generic_visit(node)
        stored = sorted({*_stored(node)})
        used = {
            n.id
            for side in node.body + node.orelse
            for n in ast.walk(side)
            if isinstance(n, ast.Name)
        }
        self.generic_visit(node)
        shared = f"nonlocal {', '.join(stored)}" if stored else "pass"
        variables, others = (
            ", ".join(f"lambda: {n}" for n in sorted(names)) for names in (stored, used)
        )
        template = (
            f"def _yes_():\n {shared}\n _YES_\n"
            f"def _no_():\n {shared}\n _NO_\n"
            f"def _assign_(_values_):\n {shared}\n [{', '.join(stored)}] = _values_\n"
            f"_if_(_TEST_, _yes_, _no_, [{variables}], _assign_, [{others}])"
        )
        return _filled(
            template, _TEST_=node.test, _YES_=node.body, _NO_=node.orelse or [ast.Pass()]
        )

    def visit_IfExp(self, node: ast.IfExp) -> Any:
        self.generic_visit(node)
        return _filled(
            "_choose_(T, lambda: A, lambda: B)", T=node.test, A=node.body, B=node.orelse
        )[0].value

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        self.generic_visit(node)
        template = f"{'_and_' if isinstance(node.op, ast.And) else '_or_'}(A, lambda: B)"
        return functools.reduce(lambda a, b: _filled(template, A=a, B=b)[0].value, node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        self.generic_visit(node)
        return (
            _filled("_not_(A)", A=node.operand)[0].value if isinstance(node.op, ast.Not) else node
        )

    def visit_Compare(self, node: ast.Compare) -> Any:
        if len(node.ops) == 1:
            return self.generic_visit(node)
        terms = [ast.unparse(term) for term in (node.left, *node.comparators)]
        copies = [[ast.parse(f"({term})", mode="eval").body for term in terms] for _ in range(2)]
        links = [
            ast.Compare(a, [op], [b])
            for a, op, b in zip(copies[0], node.ops, copies[1][1:], strict=False)
        ]
        return self.visit(ast.BoolOp(ast.And(), [*links]))


def _compiled(definition: Any, like: CodeType) -> CodeType:
    line = definition if isinstance(definition, ast.FunctionDef) else ast.Expr(definition)
    own = "" if like.co_name in (*like.co_freevars, "<lambda>") else f"global {like.co_name}"
    outer = _filled(f"def _outer_({', '.join(like.co_freevars)}):\n {own}\n _BODY_", _BODY_=[line])
    module = ast.parse(ast.unparse(ast.fix_missing_locations(ast.Module(outer, []))))
    code = compile(module, "<merged>", "exec")
    for _ in range(2):
        code = [c for c in code.co_consts if isinstance(c, CodeType)][-1]
    return code


def _outline(code: CodeType) -> list[Any]:
    """Enough of what it does to tell whether the source has been edited since it was run."""
    # Loads and stores are left out, since Python 3.13 joins them by how lines are laid out.
    kept = ("COMPARE_OP", "BINARY_OP", "UNARY_NEGATIVE")
    operators = [(i.opname, i.argval) for i in dis.get_instructions(code) if i.opname in kept]
    constants = [
        _outline(c) if isinstance(c, CodeType) else c
        for c in code.co_consts
        if not isinstance(c, str)
    ]
    return [code.co_names, code.co_varnames, operators, constants]


def merging(code: CodeType) -> CodeType | None:
    """The rewritten code, which needs `HELPERS` among its globals; None if there is no source."""
    return _merging(code, "".join(linecache.getlines(code.co_filename)))


@functools.lru_cache(maxsize=64)
def _merging(code: CodeType, source: str) -> CodeType | None:
    try:
        for node in ast.walk(ast.parse(source)):
            if not isinstance(node, ast.FunctionDef | ast.Lambda):
                continue
            first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
            usual = not any(isinstance(part, _UNUSUAL) for part in ast.walk(node))
            if (
                first == code.co_firstlineno
                and usual
                and _outline(_compiled(node, code)) == _outline(code)
            ):
                return _compiled(_Rewriter().visit(node), code)
    except SyntaxError:
        pass
    return None
