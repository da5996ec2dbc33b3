"""Functions of symbols, in terms of the few operations. `SCALAR` has them by NumPy's names."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .instructions import ROWS_AT_ONCE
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
    is_truth,
    table,
    varies,
)

TINY = 1e-300
"""Far below any price or variance. In float32 it is 1e-30."""
_MOST_COMPARED = 32  # entries of a table; a look-up in memory costs about a dozen comparisons
_LEAST_LOOPED = 256  # entries of a matrix that are not zero; fewer compile in a few milliseconds


def where(condition: Any, yes: Any, no: Any, smoothness: int = JUMP) -> Any:
    """A formula's `if`. Its author may know that the two sides meet where it switches."""
    if not isinstance(condition, Node):
        return yes if condition else no
    if yes is no:
        return yes
    if is_truth(yes) and is_truth(no):
        return either(both(condition, yes), both(negation(condition), no))
    return apply("where", condition, yes, no, detail=smoothness)


def rarely(condition: Node, yes: Value, no: Value, smoothness: int) -> Node:
    """`where`, for a `yes` that is dear and seldom wanted."""
    return apply("rarely", condition, yes, no, detail=smoothness)


def poisoned(value: Value, witness: Value) -> Any:
    """`value`, unless `witness` is NaN: a comparison would hide that."""
    return apply("poisoned", value, witness) if varies(witness) & LANE else value


def held(value: Node) -> Node:
    """Marks a noise that stays as it is when `Scheme.own_noises` are shifted."""
    return apply("held", value)


def truth(value: Any) -> Any:
    return value if is_truth(value) else negation(value == 0)


def both(a: Any, b: Any) -> Any:
    if not isinstance(a, Node):
        return truth(b) if a else False
    return apply("both", a, b) if isinstance(b, Node) else both(b, a)


def either(a: Any, b: Any) -> Any:
    if not isinstance(a, Node):
        return True if a else truth(b)
    return apply("either", a, b) if isinstance(b, Node) else either(b, a)


def negation(a: Any) -> Any:
    return apply("not", a) if isinstance(a, Node) else not a


def total(terms: Iterable[Any]) -> Any:
    """A sum without the leading zero, which would be a parameter in a user's function."""
    first, *rest = list(terms) or [0.0]
    return sum(rest, first * 1.0 if is_truth(first) else first)


def maximum(a: Any, b: Any) -> Any:
    """NumPy's, whose types do not know of symbols."""
    return np.maximum(a, b)


def minimum(a: Any, b: Any) -> Any:
    return np.minimum(a, b)


def at_least(x: Value, bound: Value) -> Node:
    """A guard for the arithmetic, so far out that its kink does not count."""
    return apply("maximum", x, bound, detail=SMOOTH)


def log_of_positive(x: Value) -> Node:
    """Quicker than `np.log`, and nonsense for any other number, NaN included."""
    return apply("log", x)


def normal_tail(x: Value) -> Node:
    """Φ(-|x|)."""
    return apply("normal_tail", x)


def normal_cdf(x: Node) -> Any:
    tail = normal_tail(x)
    return where(x > 0, 1 - tail, tail, SMOOTH)


def lookup(values: Any, index: Value) -> Node:
    """`values[index]`, or the nearest end's."""
    return apply("lookup", table(values), index)


def is_dense(matrix: np.ndarray) -> bool:
    """Whether `product` is better than a sum for each row."""
    return len(matrix) > 4 and int(np.count_nonzero(matrix)) >= max(_LEAST_LOOPED, matrix.size / 3)


def product(matrix: np.ndarray, vector: Iterable[Value]) -> list[Node]:
    padded = np.pad(matrix, [(0, -len(matrix) % ROWS_AT_ONCE), (0, 0)])
    whole = apply("product", table(padded), *vector, detail=len(padded))
    return [apply("entry", whole, detail=row) for row in range(len(matrix))]


def rank(points: Sequence[float] | np.ndarray, x: Any, side: str = "right") -> Any:
    """As `np.searchsorted`."""
    passed = operator.le if side == "right" else operator.lt
    if varies(x) & LANE and len(points) <= _MOST_COMPARED:
        return total(passed(float(point), x) for point in points)
    bits, index = len(points).bit_length(), 0.0
    padded = np.append(points, np.full((1 << bits) - len(points), np.nan))
    for stride in (1 << bit for bit in reversed(range(bits))):
        index = index + passed(lookup(padded[stride - 1 :], index), x) * float(stride)
    return index


def piece(points: np.ndarray, x: Any) -> tuple[Node, Any]:
    """The interval between `points` that x lies in, and x within their range.

    A continuous function of the two is to be marked as `kinked`.
    """
    inside = np.minimum(np.maximum(x, points[0]), points[-1])
    return apply("steady", rank(points[1:-1], inside)), inside


def kinked(value: Any, x: Any) -> Node:
    return apply("kinked", value, x, detail=KINK)


def interpolated(x: Any, points: np.ndarray, values: np.ndarray) -> Any:
    """As `np.interp`."""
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


def require(condition: Any) -> None:
    """Python would raise unless this holds, so a traced function is NaN unless it does."""
    if tracer := TRACER.get():
        tracer.require(condition)


def _extreme(op: str) -> Callable[[Any, Any], Any]:
    def extreme(a: Any, b: Any) -> Any:
        a, b = (a, b) if varies(a) >= varies(b) else (b, a)
        return poisoned(apply(op, a, b), b)

    return extreme


def _log(x: Any) -> Any:
    odd = where(x == 0, -math.inf, where(x < 0, math.nan, x, SMOOTH), SMOOTH)
    return where((x > 0) & (x < math.inf), log_of_positive(x), odd, SMOOTH)


def _log1p(x: Any) -> Any:
    u = 1 + x
    return _log(u) + where((u > 0.5) & (u < 2), (x - (u - 1)) / u, 0.0, SMOOTH)


def _expm1(x: Any) -> Any:
    series = functools.reduce(lambda rest, k: 1 + rest * x * (1 / k), range(9, 1, -1), 1.0)
    return where(abs(x) < 0.05, x * series, np.exp(x) - 1, SMOOTH)


def _tanh(x: Any) -> Any:
    grown = _expm1(2 * where(x > 20, 20.0, x, SMOOTH))
    return grown / (grown + 2)


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, Node):
        if exponent == 0.5:
            return np.sqrt(base)
        if exponent in range(-8, 9):
            power = functools.reduce(operator.mul, [base] * abs(int(exponent)) or [1.0])
            return power if exponent >= 0 else 1 / power
        if exponent % 1:
            return np.exp(exponent * _log(base))
    if not isinstance(base, Node) and base > 0:
        return np.exp(exponent * math.log(base))
    sign = where(exponent % 1 == 0, 1 - 2 * (exponent % 2), math.nan, SMOOTH)
    size = where(exponent == 0, 1.0, np.exp(exponent * np.log(abs(base))), SMOOTH)
    return where(base < 0, sign * size, size, KINK)


def _rint(x: Any) -> Any:
    up = np.floor(x + 0.5)
    return where((up - x == 0.5) & (up % 2 == 1), up - 1, up)


def _floor_divide(a: Any, b: Any) -> Any:
    return np.floor(a / b)


def _on_truths(function: Callable[..., Any]) -> Callable[..., Any]:
    def checked(*operands: Any) -> Any:
        if not all(is_truth(x) or isinstance(x, Node) for x in operands):
            raise Untraceable("it takes the bits of a number")
        return function(*operands)

    return checked


def _operation(op: str) -> Callable[..., Node]:
    return functools.partial(apply, op)


SCALAR: dict[str, Callable[..., Any]] = {
    **{op: _operation(op) for op in ("sqrt", "exp", "floor", "sin", "cos", "arctan", "erf")},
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
    "floor_divide": _floor_divide,
    "remainder": lambda a, b: a - b * _floor_divide(a, b),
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
    "logical_xor": lambda a, b: truth(a) != truth(b),
    "bitwise_and": _on_truths(both),
    "bitwise_or": _on_truths(either),
    "bitwise_xor": _on_truths(operator.ne),
    "invert": _on_truths(negation),
}
