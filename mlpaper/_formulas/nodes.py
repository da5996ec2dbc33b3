"""Symbols that remember how they were computed. Python's operators and NumPy act on them."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from contextvars import ContextVar
from numbers import Real
from typing import Any, NoReturn, Protocol, TypeAlias

import numpy as np

from .operations import OPERATIONS

# What a node varies with. One that varies with a column at most is known, and has a value.
COLUMN, STEP, TIME, LANE = 1, 2, 4, 8
JUMP, KINK, SMOOTH = -1, 0, 99
"""How many derivatives are continuous where a choice switches."""

Value: TypeAlias = "Node | float | np.ndarray"
"""A symbol, a number or an array, as a formula takes and returns it."""
Partials = Callable[[Collection[Any]], Mapping[Any, Any]]
"""A parameter's derivatives by those of some labels that move it."""


class Untraceable(BaseException):
    """A symbol was asked for its number. A user's `except Exception` must not hide that."""


class Tracer(Protocol):
    """Runs a user's function. It shares equal nodes, and takes each number for a parameter."""

    def node(self, op: str, operands: tuple[Any, ...], detail: Any) -> "Node": ...

    def decide(self, condition: "Node") -> bool: ...

    def require(self, condition: Any) -> None: ...


TRACER: ContextVar[Tracer | None] = ContextVar("tracer", default=None)


def _operator(op: str, reflected: bool = False) -> Callable[["Node", Any], "Node"]:
    def method(self: "Node", other: Any) -> Any:
        if not isinstance(other, _SCALARS):
            return NotImplemented
        if op == "add" and TRACER.get() and _are_random_truths(self, other):
            raise Untraceable(
                "it adds two truth values, which NumPy's take for `or` and Python's for a sum; "
                "write a | b, or int(a) + b"
            )
        return apply(op, other, self) if reflected else apply(op, self, other)

    return method


def _are_random_truths(a: Any, b: Any) -> bool:
    """Those of the time alone are Python's, and are checked between all their switches."""
    return is_truth(a) and is_truth(b) and bool((varies(a) | varies(b)) & LANE)


def _by_numpy(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    return lambda self, *other: ufunc(*other, self) if reflected else ufunc(self, *other)


class Node:
    """An operation `op` on `args`; or an input, a literal, a parameter ("given") or a table."""

    __slots__ = ("args", "detail", "op", "value", "varies")
    shape, ndim, size = (), 0, 1

    def __init__(
        self, op: str, args: tuple["Node", ...], detail: Any, varies: int, value: Any = None
    ) -> None:
        self.op, self.args, self.detail, self.varies, self.value = op, args, detail, varies, value

    @property
    def known(self) -> bool:
        return self.varies <= COLUMN

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __rtruediv__ = _operator("divide", True)
    __lt__, __gt__ = _operator("less"), _operator("less", True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", True)
    __eq__ = _operator("equal")  # type: ignore[assignment]
    __ne__ = _by_numpy(np.not_equal)
    __pow__, __rpow__ = _by_numpy(np.power), _by_numpy(np.power, True)
    __mod__, __rmod__ = _by_numpy(np.remainder), _by_numpy(np.remainder, True)
    __floordiv__, __rfloordiv__ = _by_numpy(np.floor_divide), _by_numpy(np.floor_divide, True)
    __and__ = __rand__ = _by_numpy(np.bitwise_and)
    __or__ = __ror__ = _by_numpy(np.bitwise_or)
    __xor__ = __rxor__ = _by_numpy(np.bitwise_xor)
    __invert__, __floor__, __ceil__, __trunc__ = map(
        _by_numpy, (np.invert, np.floor, np.ceil, np.trunc)
    )

    def __mul__(self, other: Any) -> "Node":
        if not isinstance(other, _SCALARS):
            return NotImplemented
        if TRACER.get() and _are_random_truths(self, other):
            return self & other
        # A coefficient joins the scale of a noise, which saves a product in every lane.
        for noise, factor in (self, other), (other, self):
            if isinstance(noise, Node) and noise.detail == "scaled" and not varies(factor) & LANE:
                return scaled(factor * noise.args[0], noise.args[1])
        return apply("multiply", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Node":
        if not isinstance(other, _SCALARS):
            return NotImplemented
        if self.varies & LANE and not varies(other) & LANE and not TRACER.get():
            return self * apply("divide", 1.0, other)
        return apply("divide", self, other)

    def __neg__(self) -> "Node":
        return apply("negative", self)

    def __pos__(self) -> "Node":
        return self

    def __abs__(self) -> "Node":
        return apply("absolute", self)

    def __round__(self, digits: int | None = None) -> Any:
        return np.rint(self * 10.0**digits) / 10.0**digits if digits else np.rint(self)

    def __bool__(self) -> bool:
        if tracer := TRACER.get():
            return tracer.decide(self)
        raise TypeError("a formula cannot branch on a symbol; use where")

    def __index__(self) -> int:
        for whole in range(64):
            if self == whole:
                return whole
        raise IndexError("an index is negative or large")

    def __float__(self) -> NoReturn:
        raise Untraceable("it passes the state to code that needs a plain number")

    __int__ = __hash__ = __float__

    def __copy__(self, *_: Any) -> "Node":
        return self

    __deepcopy__ = item = conjugate = __copy__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        from .arrays import apply_ufunc

        return apply_ufunc(ufunc, method, operands, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        from .arrays import apply_function

        return apply_function(function, arguments, options)


_SCALARS = (Node, float, int, np.number, np.bool_)
Real.register(Node)


def literal(value: float) -> Node:
    """A number that is part of the code."""
    return Node("literal", (), float(value), 0, float(value))


def given(value: Any, partials: Partials | None = None) -> Node:
    """A parameter, whose value compiles nothing. An array is a column, with an entry for each
    interval of time, or in the outputs for each strike."""
    if not isinstance(value, float) and np.ndim(value):
        return Node("given", (), partials, COLUMN, np.asarray(value, float))
    return Node("given", (), partials, 0, float(value))


def parameter(value: float, label: Hashable) -> Node:
    return given(value, lambda wanted: {label: 1.0} if label in wanted else {})


def table(values: Any) -> Node:
    return Node("table", (), None, 0, np.asarray(values, float).ravel())


def state(key: Hashable) -> Node:
    return Node("state", (), key, LANE)


def noise(factor: int) -> Node:
    """The sum of a factor's standard normals over a step, after any correlation."""
    return Node("noise", (), factor, LANE)


ZERO, ONE = literal(0), literal(1)
T, H, SCALE = (
    Node("time", (), None, TIME),
    Node("step", (), None, STEP),
    Node("scale", (), None, STEP),
)
"""A step's start and length, and the root of the finest grid's step."""


def scaled(scale: Node, normal: Node) -> Node:
    return apply("multiply", scale, normal, detail="scaled")


def increment(factor: int) -> Node:
    """Of a Brownian motion over a step."""
    return scaled(SCALE, noise(factor))


def varies(value: Any) -> int:
    return value.varies if isinstance(value, Node) else 0


def as_node(value: Any) -> Node:
    return value if isinstance(value, Node) else literal(value)


def is_literal(node: Node, value: float) -> bool:
    return node.op == "literal" and node.value == value


def is_truth(value: Any) -> bool:
    if isinstance(value, Node):
        return value.op in OPERATIONS and OPERATIONS[value.op].truth
    return isinstance(value, bool | np.bool_)


def apply(op: str, *operands: Any, detail: Any = None) -> Node:
    if tracer := TRACER.get():
        return tracer.node(op, operands, detail)
    return build(op, tuple([x if isinstance(x, Node) else literal(x) for x in operands]), detail)


def build(op: str, args: tuple[Node, ...], detail: Any) -> Node:
    depends, literals = 0, 0
    for arg in args:
        depends, literals = depends | arg.varies, literals + (arg.op == "literal")
    if literals and (simpler := _simplified(op, args)) is not None:
        return simpler
    if depends > COLUMN:
        return Node(op, args, detail, depends)
    with np.errstate(all="ignore"):
        value = OPERATIONS[op].evaluate(
            *[detail] * OPERATIONS[op].detailed, *[arg.value for arg in args]
        )
    return literal(value) if literals == len(args) else Node(op, args, detail, depends, value)


def _simplified(op: str, args: tuple[Node, ...]) -> Node | None:
    """Only the library writes literals, so a user's 0 * x still passes on a NaN."""
    a, b = args[0], args[-1]
    if op == "multiply":
        if is_literal(a, 0) or is_literal(b, 0):
            return ZERO
        return b if is_literal(a, 1) else a if is_literal(b, 1) else None
    if op == "add":
        return b if is_literal(a, 0) else a if is_literal(b, 0) else None
    if op == "subtract":
        return (
            a if is_literal(b, 0) else build("negative", (b,), None) if is_literal(a, 0) else None
        )
    if op == "divide":
        return a if is_literal(a, 0) or is_literal(b, 1) else None
    if op == "where" and a.op == "literal":
        return args[1] if a.value else b
    return None


def ordered(roots: Iterable[Node], skip: Callable[[Node], bool] | None = None) -> list[Node]:
    """All that `roots` depend on, each after its operands. Those of `skip` nodes are left out."""
    order: list[Node] = []
    seen: set[int] = set()
    for root in roots:
        pending = [(root, False)]
        while pending:
            node, ready = pending.pop()
            if ready:
                order.append(node)
            elif id(node) not in seen:
                seen.add(id(node))
                pending.append((node, True))
                if node.args and not (skip and skip(node)):
                    pending += [(arg, False) for arg in node.args[::-1] if id(arg) not in seen]
    return order


def is_known(node: Node) -> bool:
    return node.varies <= COLUMN


def states_in(roots: Iterable[Node]) -> list[Hashable]:
    return [node.detail for node in ordered(roots, is_known) if node.op == "state"]


def substituted(roots: Collection[Node], replacement: Callable[[Node], Any]) -> list[Node]:
    """The same formulas, with each node for which `replacement` is not None replaced."""
    new: dict[int, Node] = {}
    for node in ordered(roots, is_known):
        if (other := replacement(node)) is not None:
            new[id(node)] = as_node(other)
        elif any(id(arg) in new for arg in node.args):
            args = tuple([new.get(id(arg), arg) for arg in node.args])
            new[id(node)] = build(node.op, args, node.detail)
    return [new.get(id(root), root) for root in roots]
