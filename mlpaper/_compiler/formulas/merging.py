"""Rewrite a function so that both sides of a simple branch run, and their results are merged.

Compilers call this if-conversion. Without it, a flag that may be set on each of 250 dates would
give the tracer 2²⁵⁰ routes through the function. `_Rewriter` turns each `if`, conditional
expression, `and`, `or` and `not` into a call to one of the `HELPERS`.
"""

import ast
import copy
import dis
import functools
import itertools
import linecache
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import CodeType
from typing import Any, TypeVar

import numpy as np

from .arrays import entrywise
from .functions import both, either, negation, where
from .nodes import SCALAR_TYPES, TRACER, Node, Untraceable, Value, is_boolean

Result = TypeVar("Result")
Thunk = Callable[[], object]
Container = list | dict | np.ndarray

_UNSET = object()  # the value of a variable that has not been assigned
# A branch that holds one of these statements is not merged.
_JUMPS = (ast.Return, ast.Break, ast.Continue, ast.Raise, ast.Assert)
_IRREVERSIBLE = (ast.Try, ast.With, ast.Delete, ast.FunctionDef, ast.Import, ast.ImportFrom)
# A function that holds one of these is not rewritten at all.
_UNUSUAL = (ast.NamedExpr, ast.Global, ast.Nonlocal, ast.Yield, ast.YieldFrom, ast.ClassDef)
_SCOPES = (ast.FunctionDef, ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def _merged(condition: Node, yes: Any, no: Any) -> object:
    """`where(condition, yes, no)`, applied entry by entry to arrays, lists and tuples."""
    if yes is no or no is _UNSET:
        return yes
    if yes is _UNSET:
        return no
    if isinstance(yes, np.ndarray) and np.shape(no) == yes.shape:
        return entrywise(functools.partial(_merged, condition), yes, no)
    if isinstance(yes, list | tuple) and isinstance(no, list | tuple) and len(yes) == len(no):
        entries = map(functools.partial(_merged, condition), yes, no)
        return list(entries) if isinstance(yes, list) else tuple(entries)
    if not all(isinstance(x, SCALAR_TYPES) for x in (yes, no)):
        raise Untraceable("a branch leaves values of different kinds or lengths")
    same = not isinstance(yes, Node) and not isinstance(no, Node) and yes == no
    return yes if same else where(condition, yes, no)


def _side(condition: Node, run: Callable[[], Result]) -> Result:
    """Run the side of a branch that is taken when `condition` holds."""
    tracer = TRACER.get()
    assert tracer is not None
    with tracer.assuming(condition):
        try:
            return run()
        except Exception as error:
            raise Untraceable(f"one side of a branch raises {error!r}") from None


def _choose(condition: object, yes: Thunk, no: Thunk) -> object:
    if not isinstance(condition, Node):
        return yes() if condition else no()
    return _merged(condition, _side(condition, yes), _side(negation(condition), no))


def _and(a: Value, b: Callable[[], Value]) -> object:
    if isinstance(a, Node) and is_boolean(a):
        other = _side(a, b)
        return both(a, other) if is_boolean(other) else _merged(a, other, 0.0)
    return _choose(a, b, lambda: a)


def _or(a: Value, b: Callable[[], Value]) -> object:
    if isinstance(a, Node) and is_boolean(a):
        other = _side(negation(a), b)
        return either(a, other) if is_boolean(other) else _merged(a, 1.0, other)
    return _choose(a, lambda: a, b)


def _read(getter: Thunk) -> object:
    try:
        return getter()
    except NameError:
        return _UNSET


def _containers(values: Iterable[object], found: dict[int, Container]) -> dict[int, Container]:
    """Add to `found` every mutable container among these values, however deeply nested."""
    for value in values:
        if isinstance(value, list | dict | np.ndarray) and id(value) not in found:
            found[id(value)] = value
            if not isinstance(value, np.ndarray):
                _containers(value.values() if isinstance(value, dict) else value, found)
        elif isinstance(value, set):
            raise Untraceable("a branch uses a set")
    return found


def _fill(container: Container, contents: Any) -> None:
    if isinstance(container, dict):
        container.clear()
        container.update(contents)
    else:
        container[:] = contents


def _branch(
    condition: object,
    yes: Thunk,
    no: Thunk,
    variables: list[Thunk],
    assign: Callable[..., None],
    used: list[Thunk],
) -> None:
    """Run an `if` statement. On a symbol, run each side from the same start and merge the results.

    `variables` read the variables that the sides assign, and `assign` sets those variables. `used`
    read every variable that the sides mention, since a side may change its contents in place.
    """
    if not isinstance(condition, Node):
        (yes if condition else no)()
        return
    containers = [*_containers(map(_read, used), {}).values()]

    def snapshot() -> tuple[Sequence[object], Sequence[object]]:
        return [*map(_read, variables)], [container.copy() for container in containers]

    def restore(values: Sequence[object], contents: Sequence[object]) -> None:
        assign(values)
        for container, content in zip(containers, contents, strict=True):
            _fill(container, content)

    def merge(a: object, b: object) -> object:
        if isinstance(a, dict) and isinstance(b, dict) and a is not b and a.keys() == b.keys():
            return {key: _merged(condition, a[key], b[key]) for key in a}
        return _merged(condition, a, b)

    before = snapshot()
    _side(condition, yes)
    after_yes = snapshot()
    restore(*before)
    _side(negation(condition), no)
    restore(*([*map(merge, a, b)] for a, b in zip(after_yes, snapshot(), strict=True)))


HELPERS = {"_if_": _branch, "_choose_": _choose, "_and_": _and, "_or_": _or, "_not_": negation}


class _Filler(ast.NodeTransformer):
    """Replaces each name in `parts` by its expression, or by its list of statements."""

    def __init__(self, parts: dict[str, object]) -> None:
        self._parts = parts

    def visit_Name(self, node: ast.Name) -> object:
        return self._parts.get(node.id, node)

    def visit_Expr(self, node: ast.Expr) -> object:
        return self._parts.get(getattr(node.value, "id", "")) or self.generic_visit(node)


def _statements(template: str, **parts: object) -> list[ast.stmt]:
    return _Filler(parts).visit(ast.parse(template)).body


def _expression(template: str, **parts: object) -> ast.expr:
    return _Filler(parts).visit(ast.parse(template, mode="eval")).body


def _stored(node: ast.AST) -> Iterator[str]:
    """The names that are assigned in this code, outside any nested scope."""
    if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, _SCOPES):
            yield from _stored(child)


def _is_simple(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
        return False
    return not isinstance(node, _JUMPS + _IRREVERSIBLE)


class _Rewriter(ast.NodeTransformer):
    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        # An annotation makes a name local without assigning it, so that the sides can share it.
        names = sorted({name for line in node.body for name in _stored(line)})
        node.decorator_list, node.returns = [], None
        self.generic_visit(node)
        node.body[:0] = _statements("\n".join(f"{name}: 0" for name in names))
        return node

    def visit_If(self, node: ast.If) -> ast.AST | list[ast.stmt]:
        if not all(map(_is_simple, ast.walk(node))):
            return self.generic_visit(node)
        stored = sorted({*_stored(node)})
        parts = [part for line in node.body + node.orelse for part in ast.walk(line)]
        used = {part.id for part in parts if isinstance(part, ast.Name)}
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
        return _statements(
            template, _TEST_=node.test, _YES_=node.body, _NO_=node.orelse or [ast.Pass()]
        )

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        self.generic_visit(node)
        template = "_choose_(T, lambda: A, lambda: B)"
        return _expression(template, T=node.test, A=node.body, B=node.orelse)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        template = f"{'_and_' if isinstance(node.op, ast.And) else '_or_'}(A, lambda: B)"
        return functools.reduce(lambda a, b: _expression(template, A=a, B=b), node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _expression("_not_(A)", A=node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) == 1:
            return self.generic_visit(node)
        # a < b < c becomes a < b and b < c. Each link is rewritten in place, so b is copied.
        pairs = zip(node.ops, itertools.pairwise([node.left, *node.comparators]), strict=True)
        links = [ast.Compare(copy.deepcopy(a), [op], [b]) for op, (a, b) in pairs]
        return self.visit(ast.BoolOp(ast.And(), [*links]))


def _compiled(definition: ast.FunctionDef | ast.Lambda, like: CodeType) -> CodeType:
    """The code object of a definition, with the same free variables as `like`."""
    line = definition if isinstance(definition, ast.FunctionDef) else ast.Expr(definition)
    own = "" if like.co_name in (*like.co_freevars, "<lambda>") else f"global {like.co_name}"
    outer = _statements(
        f"def _outer_({', '.join(like.co_freevars)}):\n {own}\n _BODY_", _BODY_=[line]
    )
    module = ast.parse(ast.unparse(ast.fix_missing_locations(ast.Module(outer, []))))
    code = compile(module, "<merged>", "exec")
    for _ in range(2):
        code = [c for c in code.co_consts if isinstance(c, CodeType)][-1]
    return code


def _outline(code: CodeType) -> list[object]:
    """A summary of the code, to tell whether its source has been edited since it was imported."""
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
    """The rewritten code, whose globals must include `HELPERS`, or None without usable source."""
    return _merging(code, "".join(linecache.getlines(code.co_filename)))


@functools.lru_cache(maxsize=64)
def _merging(code: CodeType, source: str) -> CodeType | None:
    try:
        for node in ast.walk(ast.parse(source)):
            if not isinstance(node, ast.FunctionDef | ast.Lambda):
                continue
            first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
            usual = not any(isinstance(part, _UNUSUAL) for part in ast.walk(node))
            is_candidate = usual and first == code.co_firstlineno
            if is_candidate and _outline(_compiled(node, code)) == _outline(code):
                return _compiled(_Rewriter().visit(node), code)
    except SyntaxError:
        pass
    return None
