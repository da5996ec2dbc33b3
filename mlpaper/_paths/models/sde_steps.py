"""Euler, Milstein and linearly implicit steps for a user's equation dX = a dt + b dW."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.coefficient import Coefficient
from ..._compiler.formulas.derivatives import tangents
from ..._compiler.formulas.functions import is_dense, maximum, minimum, product, total
from ..._compiler.formulas.nodes import ONE, ZERO, Node, apply, given, is_literal

_MOST_MOVE = 0.9  # the share by which a state that must stay positive may change in one step
_NUDGE = 1e-3  # the relative step of differences, for the Jacobian of a function run as Python
_MOST_ELIMINATED = 15_000  # products in an unrolled elimination; more take seconds to compile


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
    equation: Equation, h: Node, sizes: np.ndarray, positive: np.ndarray, corrected: bool
) -> list[Node]:
    """The linearised trapezoidal rule, (I - ½hJ)·ΔX = h·a + b·ΔW, with J = ∂a/∂X.

    `sizes` are the states' scales, and `positive` says which states must stay above zero. If
    `corrected`, an equation with one state and one noise gets Milstein's term too.
    """
    x, dw, middle = equation.x, equation.dw, equation.t + 0.5 * h
    drift, jacobian = _linearised(equation.drift, middle, x, sizes)
    moves = [a * h + noise for a, noise in zip(drift, equation.noise(middle), strict=True)]
    if corrected:
        (b,), ((slope,),) = _linearised(equation.diffusion, middle, x, sizes)
        moves[0] += 0.5 * b * slope * (dw[0] * dw[0] - h)
    weight = -0.5 * h
    matrix = [
        [float(j == k) + weight * entry for k, entry in enumerate(row)]
        for j, row in enumerate(jacobian)
    ]
    changes = zip(x, _solved(matrix, moves), positive, strict=True)
    return [start + (_cut(change, start) if stays else change) for start, change, stays in changes]


def _cut(change: Node, start: Node) -> Node:
    """Limit a change alike in both directions, so that a large noise adds nothing to the mean."""
    return minimum(maximum(change, -_MOST_MOVE * start), _MOST_MOVE * start)


def _linearised(
    function: Coefficient, t: Node, x: list[Node], sizes: np.ndarray
) -> tuple[list[Node], list[list[Node]]]:
    """The function's values and its Jacobian: exact if it is traced, or else by differences."""
    values = function.on([t, *x])
    if function.flat:
        slopes = tangents(
            values, lambda node: {node.detail: ONE} if node.op == "state" else {}, False
        )
        return values, [[row.get(k, ZERO) for k in range(len(x))] for row in slopes]
    columns = []
    for k, size in enumerate(sizes):
        nudge = _NUDGE * (abs(x[k]) + given(size))
        moved = function.on([t, *x[:k], x[k] + nudge, *x[k + 1 :]])
        columns.append(
            [(after - before) / nudge for before, after in zip(values, moved, strict=True)]
        )
    return values, [list(row) for row in zip(*columns, strict=True)]


def _solved(matrix: list[list[Node]], vector: list[Node]) -> list[Node]:
    """Gaussian elimination without pivoting, unrolled over the entries that are not zero.

    A pivot under ½ belongs to a fast-growing mode, and is raised to ½ to hold that mode back.
    """
    size, products = len(vector), 0
    filled = ~np.array([[is_literal(a, 0) for a in row] for row in matrix])
    for k in range(size):
        fill = np.outer(filled[k + 1 :, k], filled[k, k + 1 :])
        filled[k + 1 :, k + 1 :] |= fill
        products += fill.sum()
    if products > _MOST_ELIMINATED:
        entries = (a for row in matrix for a in row)
        solution = apply("call", *vector, *entries, detail=_DenseSolver(size))
        return [apply("item", solution, detail=k) for k in range(size)]
    later = [np.flatnonzero(filled[k, k + 1 :]) + k + 1 for k in range(size)]
    for k in range(size):
        matrix[k][k] = 1 / maximum(matrix[k][k], 0.5)
        for j in np.flatnonzero(filled[k + 1 :, k]) + k + 1:
            factor = matrix[j][k] * matrix[k][k]
            vector[j] -= factor * vector[k]
            for c in later[k]:
                matrix[j][c] -= factor * matrix[k][c]
    for k in reversed(range(size)):
        vector[k] = (vector[k] - total(matrix[k][c] * vector[c] for c in later[k])) * matrix[k][k]
    return vector


class _DenseSolver(NamedTuple):
    """Solves each sample's system in NumPy. It is given the vector, then the matrix by rows."""

    size: int

    @property
    def work(self) -> float:
        return 0.03 * self.size**3

    def __call__(self, *entries: np.ndarray | float) -> np.ndarray:
        rows = np.array(np.broadcast_arrays(*entries)).T
        matrices = rows[:, self.size :].reshape(-1, self.size, self.size)
        return np.linalg.solve(matrices, rows[:, : self.size, None])[..., 0].T
