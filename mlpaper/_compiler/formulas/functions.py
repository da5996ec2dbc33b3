"""Functions of symbols, written in terms of the primitive operations.

`SCALAR` holds our version of each NumPy or SciPy ufunc, under the ufunc's name. Several functions
here return a symbol if they are given one, and a plain number otherwise.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .llvm_text import ROWS_AT_ONCE
from .nodes import (
    JUMP,
    KINK,
    LANE,
    SMOOTH,
    TRACER,
    Node,
    Untraceable,
    Value,
    apply,
    given,
    is_boolean,
    ordered,
    table,
    varies,
)

TINY = 1e-300
"""A positive number far below any price or variance. In float32 it becomes 1e-30."""
# `rank` compares with each point of a table up to this length, and bisects a longer one. A look-up
# in memory costs about a dozen comparisons.
_MOST_COMPARED, _MOST_SELECTED = 32, 16
# A matrix with fewer nonzero entries than this compiles in a few milliseconds without a loop.
_LEAST_LOOPED = 256


def where(condition: Value, yes: Value, no: Value, smoothness: int = JUMP) -> Any:
    """`yes` if the condition holds, and otherwise `no`.

    `smoothness` is `KINK` or `SMOOTH` if the two sides are known to meet where the choice switches.
    """
    if not isinstance(condition, Node):
        return yes if condition else no
    if yes is no:
        return yes
    if is_boolean(yes) and is_boolean(no):
        return either(both(condition, yes), both(negation(condition), no))
    return apply("where", condition, yes, no, detail=smoothness)


def rarely(condition: Node, yes: Value, no: Value, smoothness: int) -> Node:
    """Like `where`, but the kernel computes an expensive `yes` only if some lane needs it."""
    return apply("rarely", condition, yes, no, detail=smoothness)


def poisoned(value: Value, witness: Value) -> Any:
    """`value`, or NaN if `witness` is NaN. It restores a NaN that a comparison would hide."""
    return apply("poisoned", value, witness) if varies(witness) & LANE else value


def held(value: Node) -> Node:
    """Mark a noise that does not move when `Scheme.own_noises` are shifted."""
    return apply("held", value)


def as_boolean(value: Value) -> Value:
    return value if is_boolean(value) else negation(value == 0)


def both(a: Value, b: Value) -> Any:
    if not isinstance(a, Node):
        return as_boolean(b) if a else False
    return apply("both", a, b) if isinstance(b, Node) else both(b, a)


def either(a: Value, b: Value) -> Any:
    if not isinstance(a, Node):
        return True if a else as_boolean(b)
    return apply("either", a, b) if isinstance(b, Node) else either(b, a)


def negation(a: Value) -> Any:
    return apply("not", a) if isinstance(a, Node) else not a


def total(terms: Iterable[Value]) -> Any:
    """A sum that does not start from zero, since in a user's function zero would be a parameter."""
    first, *rest = list(terms) or [0.0]
    return sum(rest, first * 1.0 if is_boolean(first) else first)


# NumPy's own, with types that admit symbols.
maximum: Callable[..., Any] = np.maximum
minimum: Callable[..., Any] = np.minimum


def at_least(x: Value, bound: Value) -> Node:
    """max(x, bound), for a bound so remote that derivatives may ignore the kink."""
    return apply("maximum", x, bound, detail=SMOOTH)


def log_of_positive(x: Value) -> Node:
    """A quicker `np.log`. The result is meaningless unless x is positive and finite."""
    return apply("log", x)


def normal_tail(x: Value) -> Node:
    """Φ(-|x|)."""
    return apply("normal_tail", x)


def normal_cdf(x: Node) -> Node:
    tail = normal_tail(x)
    return where(x > 0, 1 - tail, tail, SMOOTH)


def lookup(values: ArrayLike, index: Value) -> Node:
    """`values[index]`, with the index clipped to the range of the table."""
    return apply("lookup", table(values), index)


def selected(values: Node, index: Node) -> Node | None:
    """A look-up in a short table as a chain of choices, if its index is that of a `piece`.

    The comparisons that make up the index then choose the entry, far sooner than a load for each
    lane would.
    """
    if index.op != "steady" or not index.varies & LANE or len(values.value) > _MOST_SELECTED:
        return None
    passed = [node for node in ordered([index], is_boolean) if is_boolean(node)]
    entry = given(values.value[0])
    for condition, value in zip(passed, values.value[1:], strict=False):
        entry = where(condition, given(value), entry, SMOOTH)
    return entry


def is_dense(matrix: np.ndarray) -> bool:
    """True if a loop, as in `product`, is better for this matrix than a sum for each row."""
    return len(matrix) > 4 and int(np.count_nonzero(matrix)) >= max(_LEAST_LOOPED, matrix.size / 3)


def product(matrix: np.ndarray, vector: Iterable[Value]) -> list[Node]:
    """The entries of `matrix @ vector`, which the kernel computes in a loop."""
    padded = np.pad(matrix, [(0, -len(matrix) % ROWS_AT_ONCE), (0, 0)])
    whole = apply("product", table(padded), *vector, detail=len(padded))
    return [apply("entry", whole, detail=row) for row in range(len(matrix))]


def rank(points: Sequence[float] | np.ndarray, x: Value, side: str = "right") -> Any:
    """The number of sorted `points` below x, as `np.searchsorted` counts them."""
    passed = operator.le if side == "right" else operator.lt
    if varies(x) & LANE and len(points) <= _MOST_COMPARED:
        return total(passed(float(point), x) for point in points)
    # Bisection without branches. A comparison with the padding, NaN, is always false.
    bits, index = len(points).bit_length(), 0.0
    padded = np.append(points, np.full((1 << bits) - len(points), np.nan))
    for stride in (1 << bit for bit in reversed(range(bits))):
        index = index + passed(lookup(padded[stride - 1 :], index), x) * float(stride)
    return index


def piece(points: np.ndarray, x: Value) -> tuple[Node, Node]:
    """The index of the interval between `points` that holds x, and x clipped to their range.

    Derivatives ignore the jumps of the index, so pass a continuous function of the two to `kinked`.
    """
    inside = minimum(maximum(x, points[0]), points[-1])
    return apply("steady", rank(points[1:-1], inside)), inside


def kinked(value: Value, x: Value) -> Node:
    """Mark `value` as continuous in x, with a derivative that may jump."""
    return apply("kinked", value, x, detail=KINK)


def interpolated(x: Node, points: np.ndarray, values: np.ndarray) -> Value:
    """Piecewise linear interpolation, as by `np.interp`."""
    if len(points) == 1:
        return values[0]
    gaps = np.diff(points)
    if (gaps < 0).any():
        raise Untraceable("the points of np.interp do not increase")
    if not gaps.all():  # a repeated point is a jump
        index = rank(points, x)
        slopes = np.pad(np.diff(values) / np.where(gaps > 0, gaps, np.inf), 1)
        starts, heights = (lookup(np.append(v[0], v), index) for v in (points, values))
        return heights + lookup(slopes, index) * (x - starts)
    index, inside = piece(points, x)
    rise = lookup(np.diff(values) / gaps, index) * (inside - lookup(points, index))
    return kinked(lookup(values, index) + rise, x)


def require(condition: Value) -> None:
    """Make a traced function NaN unless `condition` holds, since Python would raise there."""
    if tracer := TRACER.get():
        tracer.require(condition)


def _extreme(op: str) -> Callable[[Value, Value], Node]:
    """A maximum or a minimum that propagates a NaN in either operand, as NumPy does."""

    def extreme(a: Value, b: Value) -> Node:
        a, b = (a, b) if varies(a) >= varies(b) else (b, a)
        return poisoned(apply(op, a, b), b)

    return extreme


def _log(x: Node | float) -> Node:
    """The logarithm of any number, with the results of NumPy at 0, below 0 and at infinity."""
    special = where(x == 0, -math.inf, where(x < 0, math.nan, x, SMOOTH), SMOOTH)
    return where((x > 0) & (x < math.inf), log_of_positive(x), special, SMOOTH)


def _log1p(x: Node) -> Node:
    """The second term corrects for the rounding of 1 + x."""
    u = 1 + x
    return _log(u) + where((u > 0.5) & (u < 2), (x - (u - 1)) / u, 0.0, SMOOTH)


def _expm1(x: Node) -> Node:
    """Near zero, where exp(x) - 1 cancels, a Taylor series takes over."""
    series: Value = 1.0
    for k in range(9, 1, -1):
        series = 1 + series * x * (1 / k)
    return where(abs(x) < 0.05, x * series, np.exp(x) - 1, SMOOTH)


def _tanh(x: Node) -> Node:
    grown = _expm1(2 * where(x > 20, 20.0, x, SMOOTH))
    return grown / (grown + 2)


def _power(base: Node | float, exponent: Node | float) -> Value:
    if not isinstance(exponent, Node):
        if exponent == 0.5:
            return np.sqrt(base)
        if exponent in range(-8, 9):  # by repeated multiplication
            power = functools.reduce(operator.mul, [base] * abs(int(exponent)) or [1.0])
            return power if exponent >= 0 else 1 / power
        if exponent % 1:
            return np.exp(exponent * _log(base))
    if not isinstance(base, Node) and base > 0:
        return np.exp(exponent * math.log(base))
    # A negative base has a power only if the exponent is an integer.
    sign = where(exponent % 1 == 0, 1 - 2 * (exponent % 2), math.nan, SMOOTH)
    size = where(exponent == 0, 1.0, np.exp(exponent * np.log(np.abs(base))), SMOOTH)
    return where(base < 0, sign * size, size, KINK)


def _rint(x: Node) -> Node:
    """Round to the nearest integer, and a tie to the even one."""
    up = np.floor(x + 0.5)
    return where((up - x == 0.5) & (up % 2 == 1), up - 1, up)


def _bitwise(function: Callable[..., Value]) -> Callable[..., Value]:
    def checked(*operands: Value) -> Value:
        if not all(is_boolean(x) or isinstance(x, Node) for x in operands):
            raise Untraceable("it applies a bitwise operator to a number that is not a boolean")
        return function(*operands)

    return checked


_PRIMITIVES = "sqrt", "exp", "floor", "sin", "cos", "arctan", "erf"
SCALAR: dict[str, Callable[..., Value]] = {
    **{op: functools.partial(apply, op) for op in _PRIMITIVES},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    **dict.fromkeys(("positive", "conjugate"), operator.pos),
    **dict.fromkeys(("absolute", "fabs"), abs),
    **dict.fromkeys(("power", "float_power"), _power),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: where(x < 0, -1.0, 1.0, KINK) * _power(abs(x), 1 / 3),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "log": _log,
    "log2": lambda x: _log(x) / math.log(2),
    "log10": lambda x: _log(x) / math.log(10),
    "log1p": _log1p,
    "exp2": lambda x: np.exp(x * math.log(2)),
    "expm1": _expm1,
    "sinh": lambda x: 0.5 * (_expm1(x) - _expm1(-x)),
    "cosh": lambda x: 0.5 * (np.exp(x) + np.exp(-x)),
    "tanh": _tanh,
    "arcsinh": lambda x: (
        where(x < 0, -1.0, 1.0, SMOOTH) * _log1p(abs(x) + x * x / (1 + np.hypot(1, x)))
    ),
    "arctanh": lambda x: 0.5 * (_log1p(x) - _log1p(-x)),
    "tan": lambda x: np.sin(x) / np.cos(x),
    "arcsin": lambda x: 2 * np.arctan(x / (1 + np.sqrt(1 - x * x))),
    "arccos": lambda x: 2 * np.arctan(np.sqrt((1 - x) / (1 + x))),
    "ndtr": normal_cdf,
    "erfc": lambda x: 2 * normal_cdf(-math.sqrt(2) * x),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "maximum": _extreme("maximum"),
    "minimum": _extreme("minimum"),
    "fmax": lambda a, b: where(a != a, b, apply("maximum", a, b), SMOOTH),
    "fmin": lambda a, b: where(a != a, b, apply("minimum", a, b), SMOOTH),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "sign": lambda x: poisoned(1.0 * (x > 0) - (x < 0), x),
    "copysign": lambda a, b: where(b < 0, -abs(a), abs(a)),
    "heaviside": lambda x, at_zero: poisoned(where(x == 0, at_zero, 1.0 * (x > 0)), x),
    "ceil": lambda x: -np.floor(-x),
    "trunc": lambda x: where(x < 0, -np.floor(-x), np.floor(x)),
    "rint": _rint,
    "floor_divide": lambda a, b: np.floor(a / b),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    "fmod": lambda a, b: a - b * np.trunc(a / b),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": lambda a, b: negation(a == b),
    "isnan": lambda x: negation(x == x),
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "logical_and": both,
    "logical_or": either,
    "logical_not": negation,
    "logical_xor": lambda a, b: as_boolean(a) != as_boolean(b),
    "bitwise_and": _bitwise(both),
    "bitwise_or": _bitwise(either),
    "bitwise_xor": _bitwise(operator.ne),
    "invert": _bitwise(negation),
}
