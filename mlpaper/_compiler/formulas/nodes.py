"""Symbols, which are the nodes of an expression graph.

Python's operators and NumPy's functions act on a symbol as on a number, and return a new symbol
that records the operation. An operation whose operands are all known is evaluated at once.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from numbers import Real
from typing import Any, ClassVar, NoReturn, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .operations import OPERATIONS

COLUMN, STEP, TIME, LANE = 1, 2, 4, 8
"""Flags for what a node varies with: the entry of an array parameter (see `given`), the length of
the step, the time, and the sample. Each sample has one lane of a SIMD vector."""
JUMP, KINK, SMOOTH = -1, 0, 99
"""The number of continuous derivatives at the point where a choice switches."""

Value: TypeAlias = "Node | float | np.ndarray"
"""A symbol, a number or an array, as a formula takes and returns it."""
Partials = Callable[[Collection[Any]], Mapping[Any, Value]]
"""Takes the labels of some inputs, and returns a parameter's derivative with respect to each."""

_IDENTITIES = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1}
_MOST_INDICES = 64  # tracing runs a function once for each value of a symbolic index


class Untraceable(BaseException):
    """A user's function cannot be run on symbols. The message gives the reason.

    This is not an `Exception`, so that the function's own `except Exception` cannot hide it.
    """


class Tracer(Protocol):
    """What symbols ask of the `tracing.Trace` that is running a user's function."""

    def node(self, op: str, operands: tuple[Value, ...], detail: Hashable) -> "Node": ...
    def reduced(self, combine: Callable[..., Value], name: str, values: list[Value]) -> Value: ...
    def decide(self, condition: "Node") -> bool: ...
    def require(self, condition: Value) -> None: ...
    def assuming(self, condition: "Node") -> AbstractContextManager[None]: ...


TRACER: ContextVar[Tracer | None] = ContextVar("tracer", default=None)
"""The tracer at work in this thread. It is None while the library writes its own formulas."""


def _operator(op: str, reflected: bool = False) -> Callable[..., "Node"]:
    def method(self: "Node", other: Value) -> "Node":
        if not isinstance(other, SCALAR_TYPES):
            return NotImplemented
        if op == "add" and TRACER.get() and _are_random_booleans(self, other):
            raise Untraceable(
                "it adds two booleans, which means `or` in NumPy but a sum in Python; "
                "write a | b, or int(a) + b"
            )
        return apply(op, other, self) if reflected else apply(op, self, other)

    return method


def _are_random_booleans(a: Value, b: Value) -> bool:
    """Booleans that depend only on the time do not count, since they are known to be Python's."""
    return is_boolean(a) and is_boolean(b) and bool((varies(a) | varies(b)) & LANE)


def _by_numpy(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., "Node"]:
    return lambda self, *other: ufunc(*other, self) if reflected else ufunc(self, *other)


class Node:
    """A symbol: an input, a constant, or an operation on other symbols.

    Attributes
    ----------
    op
        A key of `OPERATIONS`, or the kind of a leaf. The inputs are "state", "noise", "time",
        "step" and "scale". The constants are "literal", "given" (a parameter) and "table".
    args
        The operands.
    detail
        What else defines the node, such as a state's key or the smoothness of a choice.
    varies
        The union of the flags `COLUMN`, `STEP`, `TIME` and `LANE` that apply.
    value
        The number or the array, if the node is `known`.
    """

    __slots__ = ("args", "detail", "op", "value", "varies")
    shape, ndim, size = (), 0, 1

    # NumPy's functions are defined in terms of nodes, so `arrays.py` registers these two hooks.
    __array_ufunc__: ClassVar[Callable[..., object]]
    __array_function__: ClassVar[Callable[..., object]]

    def __init__(
        self, op: str, args: tuple["Node", ...], detail: Any, varies: int, value: Any = None
    ) -> None:
        self.op, self.args, self.detail, self.varies, self.value = op, args, detail, varies, value

    @property
    def known(self) -> bool:
        """True if the node depends on constants alone, and so has a `value`."""
        return self.varies <= COLUMN

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __rtruediv__ = _operator("divide", True)
    __lt__, __gt__ = _operator("less"), _operator("less", True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", True)
    __eq__ = _operator("equal")  # type: ignore[assignment]
    __ne__ = _by_numpy(np.not_equal)  # type: ignore[assignment]
    __pow__, __rpow__ = _by_numpy(np.power), _by_numpy(np.power, True)
    __mod__, __rmod__ = _by_numpy(np.remainder), _by_numpy(np.remainder, True)
    __floordiv__, __rfloordiv__ = _by_numpy(np.floor_divide), _by_numpy(np.floor_divide, True)
    __and__ = __rand__ = _by_numpy(np.bitwise_and)
    __or__ = __ror__ = _by_numpy(np.bitwise_or)
    __xor__ = __rxor__ = _by_numpy(np.bitwise_xor)
    __invert__, __trunc__ = _by_numpy(np.invert), _by_numpy(np.trunc)
    __floor__, __ceil__ = _by_numpy(np.floor), _by_numpy(np.ceil)

    def __mul__(self, other: Value) -> "Node":
        if not isinstance(other, SCALAR_TYPES):
            return NotImplemented
        if TRACER.get() and _are_random_booleans(self, other):
            return self & other
        # c·(s·z) becomes (c·s)·z if all samples share c, which saves a product in every lane.
        for noise, factor in (self, other), (other, self):
            if isinstance(noise, Node) and noise.detail == "scaled" and not varies(factor) & LANE:
                return _scaled(factor * noise.args[0], noise.args[1])
        return apply("multiply", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Value) -> "Node":
        if not isinstance(other, SCALAR_TYPES):
            return NotImplemented
        # A shared reciprocal is quicker. A user's division is left to round as it does in Python.
        if self.varies & LANE and not varies(other) & LANE and not TRACER.get():
            return self * apply("divide", 1.0, other)
        return apply("divide", self, other)

    def __neg__(self) -> "Node":
        return apply("negative", self)

    def __abs__(self) -> "Node":
        return apply("absolute", self)

    def __round__(self, digits: int | None = None) -> "Node":
        return np.rint(self * 10.0**digits) / 10.0**digits if digits else np.rint(self)

    def __bool__(self) -> bool:
        if tracer := TRACER.get():
            return tracer.decide(self)
        raise TypeError("a formula cannot branch on a symbol; use where")

    def __index__(self) -> int:
        """Each comparison is a branch, so the tracer visits every value of the index."""
        for index in range(_MOST_INDICES):
            if self == index:
                return index
        raise IndexError(f"an index that depends on the state must be in range({_MOST_INDICES})")

    def __float__(self) -> NoReturn:
        raise Untraceable("it passes the state to code that needs a plain number")

    __int__ = __hash__ = __float__

    def __copy__(self, *_: object) -> "Node":
        return self

    __deepcopy__ = __pos__ = item = conjugate = __copy__


SCALAR_TYPES = (Node, float, int, np.number, np.bool_)
Real.register(Node)


def literal(value: Value) -> Node:
    """A number that is compiled into the code."""
    return Node("literal", (), float(value), 0, float(value))


def given(value: Any, partials: Partials | None = None) -> Node:
    """A parameter. Kernels take it as an argument, so a new value needs no new code.

    An array is called a column. It has an entry for each interval of time, or, in the outputs,
    for each strike.
    """
    if not isinstance(value, float) and np.ndim(value):
        return Node("given", (), partials, COLUMN, np.asarray(value, float))
    return Node("given", (), partials, 0, float(value))


def parameter(value: float, label: Hashable) -> Node:
    """A parameter with respect to which derivatives can be taken, under the name `label`."""
    return given(value, lambda wanted: {label: 1.0} if label in wanted else {})


def table(values: ArrayLike) -> Node:
    """An array in which a kernel can look up entries."""
    return Node("table", (), None, 0, np.asarray(values, float).ravel())


def state(key: Hashable) -> Node:
    """The present value of one of a path's state variables."""
    return Node("state", (), key, LANE)


def noise(factor: int) -> Node:
    """The sum of a factor's standard normals over a step, after any correlation."""
    return Node("noise", (), factor, LANE)


ZERO, ONE = literal(0), literal(1)
T = Node("time", (), None, TIME)
"""The time at the start of a step."""
H = Node("step", (), None, STEP)
"""The length of a step."""
SCALE = Node("scale", (), None, STEP)
"""The square root of the finest grid's step. It turns a `noise` into a Brownian increment."""


def _scaled(scale: Value, normal: Node) -> Node:
    return apply("multiply", scale, normal, detail="scaled")


def increment(factor: int) -> Node:
    """The increment of a factor's Brownian motion over a step."""
    return _scaled(SCALE, noise(factor))


def varies(value: Value) -> int:
    return value.varies if isinstance(value, Node) else 0


def as_node(value: Value) -> Node:
    return value if isinstance(value, Node) else literal(value)


def is_literal(node: Node, value: float) -> bool:
    return node.op == "literal" and node.value == value


def is_known(node: Node) -> bool:
    return node.varies <= COLUMN


def is_shared(node: Node) -> bool:
    """True if the node has the same value for every sample."""
    return not node.varies & LANE


def is_boolean(value: object) -> bool:
    if isinstance(value, Node):
        return value.op in OPERATIONS and OPERATIONS[value.op].boolean
    return isinstance(value, bool | np.bool_)


def apply(op: str, *operands: Value, detail: Hashable = None) -> Node:
    """An operation on symbols or numbers.

    The library's numbers become literals. The numbers in a user's function become parameters.
    """
    if tracer := TRACER.get():
        return tracer.node(op, operands, detail)
    return build(op, tuple([x if isinstance(x, Node) else literal(x) for x in operands]), detail)


def build(op: str, args: tuple[Node, ...], detail: Hashable) -> Node:
    """An operation on nodes, simplified if possible, and evaluated if its operands are known."""
    flags, literals = 0, 0
    for arg in args:
        flags |= arg.varies
        literals += arg.op == "literal"
    if literals and (simpler := _simplified(op, args)) is not None:
        return simpler
    if flags > COLUMN:
        return Node(op, args, detail, flags)
    operation = OPERATIONS[op]
    with np.errstate(all="ignore"):
        value = operation.evaluate(*operation.arguments(detail, [arg.value for arg in args]))
    return literal(value) if literals == len(args) else Node(op, args, detail, flags, value)


def _simplified(op: str, args: tuple[Node, ...]) -> Node | None:
    """Only the library writes literals, so a user's 0 * x still passes on a NaN."""
    a, b = args[0], args[-1]
    if op == "multiply" and (is_literal(a, 0) or is_literal(b, 0)):
        return ZERO
    if op in ("add", "multiply") and is_literal(a, _IDENTITIES[op]):
        return b
    if op in _IDENTITIES and is_literal(b, _IDENTITIES[op]):
        return a
    if op in ("subtract", "divide") and is_literal(a, 0):
        return a if op == "divide" else build("negative", (b,), None)
    if op == "where" and a.op == "literal":
        return args[1] if a.value else b
    return None


def ordered(roots: Iterable[Node], is_leaf: Callable[[Node], bool] | None = None) -> list[Node]:
    """The roots and all that they depend on, with each node after its operands.

    The search does not go on to the operands of a node for which `is_leaf` is true.
    """
    order: dict[int, Node] = {}
    waiting: list[Node] = []  # nodes whose operands are being visited
    pending = [iter(roots)]
    while True:
        for node in pending[-1]:
            if (key := id(node)) in order:
                continue
            if node.args and not (is_leaf and is_leaf(node)):
                waiting.append(node)
                pending.append(iter(node.args))
                break
            order[key] = node
        else:
            if not waiting:
                return [*order.values()]
            order[id(waiting[-1])] = waiting[-1]
            del waiting[-1], pending[-1]


def states_in(roots: Iterable[Node]) -> list[Hashable]:
    """The keys of the states that these formulas read."""
    return [node.detail for node in ordered(roots, is_shared) if node.op == "state"]


def substituted(
    roots: Collection[Node], replacement: Callable[[Node], "Value | None"]
) -> list[Node]:
    """The formulas with each node replaced by `replacement(node)`, unless that is None."""
    new: dict[int, Node] = {}
    for node in ordered(roots, is_known):
        if (other := replacement(node)) is not None:
            new[id(node)] = as_node(other)
        elif new and not new.keys().isdisjoint(map(id, node.args)):
            args = tuple([new.get(id(arg), arg) for arg in node.args])
            new[id(node)] = build(node.op, args, node.detail)
    return [new.get(id(root), root) for root in roots]
