"""The few operations that formulas are made of: each one's value, its code, and its work.

Truth values are the numbers 0 and 1. `derivatives` has each operation's rule of differentiation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .instructions import Writer

_SIMPLE = 0.015  # of a sum or a product, measured on GBM's and Heston's steps with AVX2
ROUNDED = "rounded"
"""Marks a product that is rounded as Python rounds it. Fused with a sum, it could break a tie."""


class Operation(NamedTuple):
    evaluate: Callable[..., Any]
    """On NumPy's numbers and arrays."""
    write: Callable[..., str] | None
    """Takes a `Writer` and the operands' names, and returns the result's. None if it is Python."""
    work: float = _SIMPLE
    """Where drawing one normal is 1."""
    masks: int = 0
    """How many of its first operands are truth values."""
    truth: bool = False
    """Whether its result is one."""
    detailed: bool = False
    """Whether both take the node's detail before the operands."""


def _instruction(name: str) -> Callable[..., str]:
    return lambda code, a, b: code.arithmetic(name, a, b)


def _multiply(code: Writer, detail: object, a: str, b: str) -> str:
    return code.arithmetic("fmul", a, b, fused=detail != ROUNDED)


def _comparison(compare: np.ufunc, predicate: str) -> Operation:
    return Operation(
        lambda a, b: 1.0 * compare(a, b),
        lambda code, a, b: code.compare(predicate, a, b),
        truth=True,
    )


def _logic(combine: np.ufunc, name: str) -> Operation:
    return Operation(
        lambda a, b: 1.0 * combine(a, b), lambda code, a, b: code.logic(name, a, b), 0.01, 2, True
    )


def _extreme(beats: np.ufunc, predicate: str) -> Operation:
    """A NaN in the first operand comes through."""
    return Operation(
        lambda a, b: np.where(beats(b, a), b, a),
        lambda code, a, b: code.select(code.compare(predicate, b, a), b, a),
    )


def _look_up(table: np.ndarray, index: Any) -> Any:
    return table[np.fmin(np.fmax(index, 0), len(table) - 1).astype(np.intp)]


def _product(rows: int, matrix: np.ndarray, *vector: Any) -> Any:
    return np.tensordot(matrix.reshape(rows, -1), np.broadcast_arrays(*vector), 1)


def _from_library(function: Any, name: str) -> Operation:
    return Operation(function, functools.partial(Writer.lane_by_lane, name=name), 6.0)


_FIRST = Operation(lambda a, *_: a, lambda code, a, *_: a, 0.0)
_ENTRY = Operation(lambda row, values: values[row], Writer.entry, 0.0, detailed=True)

OPERATIONS = {
    "add": Operation(np.add, _instruction("fadd")),
    "subtract": Operation(np.subtract, _instruction("fsub")),
    "multiply": Operation(lambda _, a, b: np.multiply(a, b), _multiply, detailed=True),
    "divide": Operation(np.divide, _instruction("fdiv"), 0.15),
    "negative": Operation(np.negative, Writer.negative),
    "absolute": Operation(np.abs, lambda code, a: code.intrinsic("fabs", a)),
    "sqrt": Operation(np.sqrt, lambda code, a: code.intrinsic("sqrt", a), 0.3),
    "floor": Operation(np.floor, lambda code, a: code.intrinsic("floor", a)),
    "exp": Operation(np.exp, Writer.exp, 0.45),
    "log": Operation(np.log, Writer.log, 0.5),  # of positive numbers
    "normal_tail": Operation(lambda x: special.ndtr(-np.abs(x)), Writer.normal_tail, 1.0),
    "sin": _from_library(np.sin, "sin"),
    "cos": _from_library(np.cos, "cos"),
    "arctan": _from_library(np.arctan, "atan"),
    "erf": _from_library(special.erf, "erf"),
    "maximum": _extreme(np.greater, "ogt"),
    "minimum": _extreme(np.less, "olt"),
    "less": _comparison(np.less, "olt"),
    "less_equal": _comparison(np.less_equal, "ole"),
    "equal": _comparison(np.equal, "oeq"),
    "both": _logic(np.logical_and, "and"),
    "either": _logic(np.logical_or, "or"),
    "not": Operation(lambda a: 1.0 * np.logical_not(a), Writer.negation, 0.01, 1, True),
    "where": Operation(np.where, Writer.select, masks=1),
    "rarely": Operation(np.where, Writer.select, masks=1),  # `where`, with a branch around it
    "lookup": Operation(_look_up, Writer.lookup, 0.4),
    # The first operand, or NaN if the second is.
    "poisoned": Operation(
        lambda a, b: np.where(np.isnan(b), b, a),
        lambda code, a, b: code.select(code.compare("uno", b, b), b, a),
    ),
    # These three only tell the derivatives something.
    "steady": _FIRST,
    "kinked": _FIRST,
    "held": _FIRST,
    # A table of so many rows times a vector, and one of the result's entries.
    "product": Operation(_product, Writer.product, detailed=True),
    "entry": _ENTRY,
    # A Python function of several values, and one of them.
    "call": Operation(lambda function, *arguments: function(*arguments), None, detailed=True),
    "item": _ENTRY,
}
