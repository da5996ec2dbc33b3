"""The primitive operations of formulas: the value, the machine code and the cost of each.

Booleans are the numbers 0 and 1. The rules of differentiation are in `derivatives.py`. Saved runs
hold digests that include the operations' names, so the names must not change.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from . import sweeps
from .llvm_text import Writer

_ARITHMETIC_WORK = 0.015  # of a sum or a product, measured on GBM's and Heston's steps with AVX2
ROUNDED = "rounded"
"""The detail of a product that must round as in Python. A fused multiply-add could break a tie."""


class Operation(NamedTuple):
    evaluate: Callable[..., Any]
    """Computes the result from NumPy's numbers and arrays."""
    write: Callable[..., str] | None
    """Writes the LLVM code, given a `Writer` and the operands' names, and returns the result's
    name. It is None for an operation that only Python can run."""
    work: float = _ARITHMETIC_WORK
    """The declared cost, in units of drawing one normal."""
    conditions: int = 0
    """The number of leading operands that are booleans."""
    boolean: bool = False
    """True if the result is a boolean."""
    takes_detail: bool = False

    def arguments(self, detail: object, operands: Sequence[object]) -> Sequence[object]:
        """What `evaluate` and `write` take for a node with this detail and these operands."""
        return (detail, *operands) if self.takes_detail else operands


def _instruction(name: str) -> Callable[..., str]:
    return lambda code, a, b: code.arithmetic(name, a, b)


def _multiply(code: Writer, detail: object, a: str, b: str) -> str:
    return code.arithmetic("fmul", a, b, fused=detail != ROUNDED)


def _comparison(compare: np.ufunc, predicate: str) -> Operation:
    return Operation(
        lambda a, b: 1.0 * compare(a, b),
        lambda code, a, b: code.compare(predicate, a, b),
        boolean=True,
    )


def _logic(combine: np.ufunc, name: str) -> Operation:
    return Operation(
        lambda a, b: 1.0 * combine(a, b), lambda code, a, b: code.logic(name, a, b), 0.01, 2, True
    )


def _extreme(beats: np.ufunc, predicate: str) -> Operation:
    """A maximum or a minimum.

    A NaN in the first operand propagates, but one in the second does not.
    """
    return Operation(
        lambda a, b: np.where(beats(b, a), b, a),
        lambda code, a, b: code.select(code.compare(predicate, b, a), b, a),
    )


def _look_up(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    return table[np.fmin(np.fmax(index, 0), len(table) - 1).astype(np.intp)]


def _product(rows: int, matrix: np.ndarray, *vector: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.reshape(rows, -1), np.broadcast_arrays(*vector), 1)


def _from_c_library(function: np.ufunc, name: str) -> Operation:
    return Operation(function, functools.partial(Writer.lane_by_lane, name=name), 6.0)


_MARKER = Operation(lambda a, *_: a, lambda code, a, *_: a, 0.0)
_ENTRY = Operation(lambda row, values: values[row], Writer.entry, 0.0, takes_detail=True)

OPERATIONS = {
    "add": Operation(np.add, _instruction("fadd")),
    "subtract": Operation(np.subtract, _instruction("fsub")),
    "multiply": Operation(lambda _, a, b: np.multiply(a, b), _multiply, takes_detail=True),
    "divide": Operation(np.divide, _instruction("fdiv"), 0.15),
    "negative": Operation(np.negative, Writer.negative),
    "absolute": Operation(np.abs, lambda code, a: code.intrinsic("fabs", a)),
    "sqrt": Operation(np.sqrt, lambda code, a: code.intrinsic("sqrt", a), 0.3),
    "floor": Operation(np.floor, lambda code, a: code.intrinsic("floor", a)),
    "exp": Operation(np.exp, Writer.exp, 0.45),
    "log": Operation(np.log, Writer.log, 0.5),  # of positive numbers
    "normal_tail": Operation(lambda x: special.ndtr(-np.abs(x)), Writer.normal_tail, 1.0),
    "sin": _from_c_library(np.sin, "sin"),
    "cos": _from_c_library(np.cos, "cos"),
    "arctan": _from_c_library(np.arctan, "atan"),
    "erf": _from_c_library(special.erf, "erf"),
    "maximum": _extreme(np.greater, "ogt"),
    "minimum": _extreme(np.less, "olt"),
    "less": _comparison(np.less, "olt"),
    "less_equal": _comparison(np.less_equal, "ole"),
    "equal": _comparison(np.equal, "oeq"),
    "both": _logic(np.logical_and, "and"),
    "either": _logic(np.logical_or, "or"),
    "not": Operation(lambda a: 1.0 * np.logical_not(a), Writer.negation, 0.01, 1, True),
    "where": Operation(np.where, Writer.select, conditions=1),
    "rarely": Operation(np.where, Writer.select, conditions=1),  # `where`, with a branch around it
    "lookup": Operation(_look_up, Writer.lookup, 0.4),
    # The first operand, or NaN if the second is.
    "poisoned": Operation(
        lambda a, b: np.where(np.isnan(b), b, a),
        lambda code, a, b: code.select(code.compare("uno", b, b), b, a),
    ),
    # Markers pass on their first operand, and affect only derivatives.
    "steady": _MARKER,  # has derivative zero, and its jumps do not count
    "kinked": _MARKER,  # is only as smooth in the second operand as the detail says
    "held": _MARKER,  # has derivative zero with respect to a `Shift`
    # A matrix times a vector, and an entry of the result. The details are the number of rows,
    # and the row.
    "product": Operation(_product, Writer.product, takes_detail=True),
    "entry": _ENTRY,
    # A call to a Python function that returns several values, and one of those values.
    "call": Operation(lambda function, *arguments: function(*arguments), None, takes_detail=True),
    "item": _ENTRY,
    # A linear system, whose solution is read by "item" too.
    "matrix": Operation(sweeps.make, sweeps.write_make, takes_detail=True),
    "put": Operation(sweeps.put, sweeps.write_put, takes_detail=True),
    "solve": Operation(sweeps.solve, sweeps.write_solve, takes_detail=True),
}
