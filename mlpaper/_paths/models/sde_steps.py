"""Euler, Milstein and linearly implicit steps for a user's equation dX = a dt + b dW."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.coefficient import Coefficient
from ..._compiler.formulas.functions import is_dense, maximum, minimum, product, total
from ..._compiler.formulas.nodes import ONE, ZERO, Node, given
from .elimination import Jacobian, solved

_MOST_MOVE = 0.9  # the share by which a state that must stay positive may change in one step
_NUDGE = 1e-3  # the relative step of differences, for the Jacobian of a function run as Python


class Equation(NamedTuple):
    """The coefficients, with symbols for the time, each state and each Brownian increment."""

    drift: Coefficient
    diffusion: Coefficient
    t: Node
    x: list[Node]
    dw: list[Node]

    def noise(self, t: Node) -> list[Node]:
        """b(t, X)·dW, with an entry for each state."""
        values, dw = self.diffusion.on([t, *self.x]), self.dw
        if len(self.diffusion.shape) < 2:
            return [b * dw_j for b, dw_j in zip(values, dw, strict=True)]
        rows = [values[j * len(dw) : (j + 1) * len(dw)] for j in range(len(self.x))]
        # A volatility for each state times a constant matrix compiles to one short loop.
        factored = [found for found in map(_factored, rows) if found]
        matrix = np.array([numbers for _, numbers in factored])
        if len(factored) == len(rows) and is_dense(matrix):
            return [b * dw_j for (b, _), dw_j in zip(factored, product(matrix, dw), strict=True)]
        return [
            total(b * dw_k for b, dw_k in zip(row, dw, strict=True) if not is_zero(b)) + ZERO
            for row in rows
        ]


def _factored(row: Sequence[Node]) -> tuple[Node, list[float]] | None:
    """The row as one formula times a vector of numbers, if it has that form."""
    common, numbers = None, []
    for entry in row:
        size, number = ONE, entry
        if entry.varies and entry.op == "multiply":
            size, number = entry.args if entry.args[0].varies else entry.args[::-1]
        if number.varies or (number.value and common is not None and size is not common):
            return None
        common = size if number.value else common
        numbers.append(number.value)
    return ONE if common is None else common, numbers


def is_zero(node: Node) -> bool:
    return node.known and not np.any(node.value)


def euler(equation: Equation, h: Node) -> list[Node]:
    drift, _, t, x, _ = equation
    terms = zip(x, drift.on([t, *x]), equation.noise(t), strict=True)
    return [start + a * h + noise for start, a, noise in terms]


def milstein(equation: Equation, h: Node) -> list[Node]:
    """For one state. A difference stands for the diffusion's derivative, which may be infinite."""
    _, diffusion, t, (x,), (dw,) = equation
    (b,), root = diffusion.on([t, x]), np.sqrt(h)
    (ahead,) = diffusion.on([t, x + 0.1 * root * b])
    return [euler(equation, h)[0] + (ahead - b) * (5 / root) * (dw * dw - h)]


def implicit(
    equation: Equation,
    h: Node,
    sizes: np.ndarray,
    positive: np.ndarray,
    corrected: bool,
    least_pivot: float,
) -> list[Node]:
    """The linearised trapezoidal rule, (I - ½hJ)·ΔX = h·a + b·ΔW, with J = ∂a/∂X.

    `sizes` are the states' scales, and `positive` says which states must stay above zero. If
    `corrected`, an equation with one state and one noise gets Milstein's term too.
    """
    x, dw, middle = equation.x, equation.dw, equation.t + 0.5 * h
    drift, jacobian = _linearised(equation.drift, middle, x, sizes)
    moves = [a * h + noise for a, noise in zip(drift, equation.noise(middle), strict=True)]
    if corrected:
        (b,), slopes = _linearised(equation.diffusion, middle, x, sizes)
        moves[0] += 0.5 * b * slopes.rows[0].get(0, ZERO) * (dw[0] * dw[0] - h)
    changes = zip(x, solved(jacobian, -0.5 * h, moves, x, least_pivot), positive, strict=True)
    return [start + (_cut(change, start) if stays else change) for start, change, stays in changes]


def _cut(change: Node, start: Node) -> Node:
    """Limit a change alike in both directions, so that a large noise adds nothing to the mean."""
    return minimum(maximum(change, -_MOST_MOVE * start), _MOST_MOVE * start)


def _linearised(
    function: Coefficient, t: Node, x: list[Node], sizes: np.ndarray
) -> tuple[list[Node], Jacobian]:
    """The function's values and its Jacobian: exact if it is traced, or else by differences."""
    values = function.on([t, *x])
    if function.flat:
        return values, Jacobian.of(values)
    columns = []
    for k, size in enumerate(sizes):
        nudge = _NUDGE * (abs(x[k]) + given(size))
        moved = function.on([t, *x[:k], x[k] + nudge, *x[k + 1 :]])
        columns.append(
            [(after - before) / nudge for before, after in zip(values, moved, strict=True)]
        )
    return values, Jacobian(len(x), [dict(enumerate(row)) for row in zip(*columns, strict=True)])
