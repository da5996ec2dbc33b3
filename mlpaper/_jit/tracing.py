"""Turn a plain Python function of numbers into source code on vectors, by running it on symbols.

This serves functions made of arithmetic and common NumPy calls, whatever lists, arrays or helpers
they go through. A branch on a value, or `math`, raises TypeError.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from . import elementary, simd
from .compiler import inline

_FORMULAS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "positive": "{}",
    "absolute": "abs({})",
    "square": "{0} * {0}",
    "sqrt": "sqrt({})",
    "exp": "exp({})",
    "log": "log({})",
    "maximum": "maximum({0}, {1}) + 0.0 * {1}",  # the product passes on a NaN
    "minimum": "minimum({0}, {1}) + 0.0 * {1}",
}


@inline
def _log(x: Any) -> Any:
    special = simd.where(x == 0.0, -np.inf, simd.where(x > 0.0, x, np.nan))
    return simd.where((x > 0.0) & (x < np.inf), elementary.log(x), special)


NAMES = {
    **{
        name: getattr(simd, name)
        for name in ("load", "store", "splat", "sqrt", "maximum", "minimum")
    },
    **{"exp": elementary.exp, "log": _log, "inf": np.inf, "nan": np.nan},
}


class Symbol:
    """A vector in the code being written."""

    def __init__(self, lines: list[str], formula: str) -> None:
        self.lines, self.name = lines, f"v{len(lines)}"
        lines.append(f"{self.name} = {formula}")

    def apply(self, operation: str, *operands: Any) -> Any:
        if any(np.ndim(operand) for operand in operands):
            each = np.frompyfunc(lambda *scalars: self.apply(operation, *scalars), len(operands), 1)
            return each(*(np.array(operand, object) for operand in operands))
        if operation == "power":
            return self._power(*operands)
        if operation not in _FORMULAS:
            raise TypeError(f"{operation} is not traced")
        return Symbol(self.lines, _FORMULAS[operation].format(*map(self.text, operands)))

    def text(self, operand: Any) -> str:
        operand = operand.item() if isinstance(operand, np.ndarray) else operand
        if not isinstance(operand, Symbol | Real):
            raise TypeError(f"{operand!r} is not a number")
        return operand.name if isinstance(operand, Symbol) else f"splat({float(operand)!r}, x)"

    def _power(self, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, Real) and exponent in range(-8, 9):
            product = np.prod([base] * abs(int(float(exponent))), dtype=object)
            return product if float(exponent) >= 0 else 1 / product
        if isinstance(exponent, Real) and exponent == 0.5:
            return self.apply("sqrt", base)
        return self.apply("exp", exponent * self.apply("log", base))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        return (
            self.apply(ufunc.__name__, *operands)
            if method == "__call__" and not options
            else NotImplemented
        )

    def __bool__(self) -> bool:
        raise TypeError("a branch on a value is not traced")

    def __eq__(self, other: object) -> bool:
        return bool(self)


def _method(operation: str, reflected: bool = False) -> Callable[..., Any]:
    return lambda self, *other: self.apply(
        operation, *(*other, self) if reflected else (self, *other)
    )


for _name, _operation in zip(
    ("add", "sub", "mul", "truediv", "pow"),
    ("add", "subtract", "multiply", "divide", "power"),
    strict=True,
):
    setattr(Symbol, f"__{_name}__", _method(_operation))
    setattr(Symbol, f"__r{_name}__", _method(_operation, reflected=True))
for _name, _operation in ("__neg__", "negative"), ("__pos__", "positive"), ("__abs__", "absolute"):
    setattr(Symbol, _name, _method(_operation))
for _name in "sqrt", "exp", "log":  # what NumPy calls on an array of objects
    setattr(Symbol, _name, _method(_name))


def trace(function: Callable[..., Any], shape: tuple[int, ...]) -> str:
    """The source of `rows(p, t, x, out, lanes)`, for `function(t, x)` with x of this shape."""
    lines: list[str] = []
    t = Symbol(lines, "splat(t, x)")
    x = [Symbol(lines, f"load(x, {row} * lanes + i)") for row in range(int(np.prod(shape)))]
    results = np.array(function(t, np.array(x, object) if shape else x[0]), object).ravel()
    lines += [
        f"store(out, {row} * lanes + i, {t.text(value)})" for row, value in enumerate(results)
    ]
    head = f"def rows(p, t, x, out, lanes):\n for i in range(0, lanes, {simd.WIDTH}):\n  "
    return head + "\n  ".join(lines)
