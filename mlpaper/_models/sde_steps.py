"""The schemes of a user's equation. `x` has a symbol for each state, and `dw` for each noise."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._formulas.coefficient import Coefficient
from .._formulas.derivatives import tangents
from .._formulas.functions import is_dense, maximum, minimum, product, total
from .._formulas.nodes import ONE, ZERO, Node, apply, given, is_literal

_MOST_MOVE = 0.9  # of a state that stays positive, in one step
_NUDGE = 1e-3  # of a state, for the Jacobian of a function that runs as Python
_MOST_ELIMINATED = 15_000  # products; more would take seconds to compile


class Equation(NamedTuple):
    drift: Coefficient
    diffusion: Coefficient

    def noise(self, t: Node, x: Sequence[Node], dw: Sequence[Node]) -> list[Node]:
        """diffusion·dW."""
        values = self.diffusion.on([t, *x])
        if len(self.diffusion.shape) < 2:
            return [b * dw_j for b, dw_j in zip(values, dw, strict=True)]
        rows = [values[j * len(dw) : (j + 1) * len(dw)] for j in range(len(x))]
        if all(factored := [*map(_factored, rows)]):
            sizes, loadings = zip(*factored, strict=True)
            if is_dense(matrix := np.array(loadings)):
                return [b * dw_j for b, dw_j in zip(sizes, product(matrix, dw), strict=True)]
        return [
            total(b * dw_k for b, dw_k in zip(row, dw, strict=True) if not _is_zero(b)) + ZERO
            for row in rows
        ]


def _factored(row: Sequence[Node]) -> Any:
    """One formula and the numbers by which it gives this row, if there are such."""
    common, numbers = None, []
    for entry in row:
        size, number = ONE, entry
        if entry.varies and entry.op == "multiply":
            size, number = entry.args[:: 1 if entry.args[0].varies else -1]
        if number.varies or (number.value and common is not None and size is not common):
            return None
        common = size if number.value else common
        numbers.append(number.value)
    return ONE if common is None else common, numbers


def _is_zero(node: Node) -> bool:
    return node.known and not np.any(node.value)


def euler(equation: Equation, t: Node, x: list[Node], h: Node, dw: list[Node]) -> list[Node]:
    terms = zip(x, equation.drift.on([t, *x]), equation.noise(t, x, dw), strict=True)
    return [start + a * h + noise for start, a, noise in terms]


def milstein(equation: Equation, t: Node, x: list[Node], h: Node, dw: list[Node]) -> list[Node]:
    """For one state. A difference stands for the diffusion's derivative, which may be infinite."""
    (b,), root = equation.diffusion.on([t, *x]), np.sqrt(h)
    (ahead,) = equation.diffusion.on([t, x[0] + 0.1 * root * b])
    return [euler(equation, t, x, h, dw)[0] + (ahead - b) * (5 / root) * (dw[0] * dw[0] - h)]


def implicit(
    equation: Equation,
    t: Node,
    x: list[Node],
    h: Node,
    dw: list[Node],
    *,
    sizes: np.ndarray,
    positive: np.ndarray,
    corrected: bool,
) -> list[Node]:
    """Linearised trapezoids: (I - ½hJ)·ΔX = h·drift + diffusion·ΔW, with J = ∂drift/∂X.

    If `corrected`, one state with one noise gets Milstein's term too.
    """
    middle = t + 0.5 * h
    drift, jacobian = _linearised(equation.drift, middle, x, sizes)
    moves = [a * h + noise for a, noise in zip(drift, equation.noise(middle, x, dw), strict=True)]
    if corrected:
        (b,), ((slope,),) = _linearised(equation.diffusion, middle, x, sizes)
        moves[0] += 0.5 * b * slope * (dw[0] * dw[0] - h)
    lag = -0.5 * h
    matrix = [
        [float(j == k) + lag * entry for k, entry in enumerate(row)]
        for j, row in enumerate(jacobian)
    ]
    changes = zip(x, _solved(matrix, moves), positive, strict=True)
    return [start + (_cut(change, start) if stays else change) for start, change, stays in changes]


def _cut(change: Node, start: Node) -> Node:
    """Alike on both sides, so that a wild noise adds nothing to a positive state's mean."""
    return minimum(maximum(change, -_MOST_MOVE * start), _MOST_MOVE * start)


def _linearised(
    function: Coefficient, t: Node, x: list[Node], sizes: np.ndarray
) -> tuple[list[Node], list[list[Node]]]:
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
    """Gaussian elimination. A pivot under ½ is a fast-growing mode, and is held back."""
    size, filled, products = (
        len(vector),
        ~np.array([[is_literal(a, 0) for a in row] for row in matrix]),
        0,
    )
    for k in range(size):
        fill = np.outer(filled[k + 1 :, k], filled[k, k + 1 :])
        filled[k + 1 :, k + 1 :] |= fill
        products += fill.sum()
    if products > _MOST_ELIMINATED:
        solution = apply(
            "call", *vector, *(a for row in matrix for a in row), detail=_DenseSolver(size)
        )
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
    size: int

    @property
    def work(self) -> float:
        return 0.03 * self.size**3

    def __call__(self, *entries: Any) -> np.ndarray:
        rows = np.array(np.broadcast_arrays(*entries)).T
        matrices = rows[:, self.size :].reshape(-1, self.size, self.size)
        return np.linalg.solve(matrices, rows[:, : self.size, None])[..., 0].T
