"""The edge of an adaptive sparse grid: the indices that are evaluated, but not yet refined.

These are the active indices of Gerstner and Griebel, Dimension-adaptive tensor-product quadrature.
The sum of their differences estimates the error. Those with the most error per point are refined
first, and an index is evaluated only once all its parents have been refined.
"""

import numpy as np

from .grid import HIGHEST_RULE, Index, SparseGrid

_SHARE_REFINED = 0.7  # each round refines the indices that hold this share of the error estimate
# Symmetry makes differences equal, or zero. Rounding must not choose among those, or another
# processor would build another grid.
_TIE, _ZERO = 1e-4, 1e-10


class Frontier:
    """The active indices of `grid`. They must be added in the order of their rows."""

    def __init__(self, grid: SparseGrid, at_origin: np.ndarray) -> None:
        self._grid, self._zero = grid, _ZERO * np.abs(at_origin).max()
        self.errors = np.full((1, len(at_origin)), np.inf)
        """The error that remains if an index is not refined, with shape (rows, outputs)."""
        self._sizes, self._points, self._waiting = [np.inf], np.ones(1), np.ones(1, bool)
        # For each refined index, the coordinates in which the next index is refined too.
        self._onward: dict[Index, set[int]] = {}

    def __bool__(self) -> bool:
        return bool(self._waiting.any())

    @property
    def error(self) -> np.ndarray:
        return self.errors[self._waiting].sum(axis=0)

    def refine(self, chosen: list[Index], spare_points: int) -> list[Index] | None:
        """Mark `chosen` as refined, and return the neighbours whose parents are now all refined.

        Returns None if those have more than `spare_points`. The frontier is then of no further use.
        """
        grid, onward, openings = self._grid, self._onward, []
        self._waiting[[index.row for index in chosen]] = False
        for index in chosen:
            onward[index] = set()
            ways = [onward[parent] for parent in index.parents]
            for way, coordinate in zip(ways, index.coordinates, strict=True):
                way.add(coordinate)
            free = set.intersection(*ways) if ways else set(range(grid.dimension))
            if HIGHEST_RULE in index.rules:
                pairs = zip(index.coordinates, index.rules, strict=True)
                free -= {coordinate for coordinate, rule in pairs if rule == HIGHEST_RULE}
            spare_points -= 2 * index.points * len(free)
            if spare_points < 0:
                return None
            openings.append((index, sorted(free)))
        return [grid.raised(index, coordinate) for index, free in openings for coordinate in free]

    def add(self, indices: list[Index], differences: np.ndarray, errors: np.ndarray) -> None:
        """Add indices that have been evaluated. Both arrays have shape (indices, outputs)."""
        self.errors = np.concatenate([self.errors, errors])
        self._points = np.concatenate([self._points, [index.points for index in indices]])
        self._waiting = np.concatenate([self._waiting, np.ones(len(indices), bool)])
        self._sizes += np.abs(differences).max(axis=1).tolist()
        self._promote_blockers(indices)

    def on_axes(self, coordinates: set[int], below_rule: int) -> list[Index]:
        """The active indices that lie on the axis of one of these coordinates, below a rule."""
        rows = np.flatnonzero(self._waiting & (self._points < 2**below_rule))
        low = (self._grid.indices[row] for row in rows.tolist())
        return [i for i in low if len(i.coordinates) == 1 and i.coordinates[0] in coordinates]

    def most_profitable(self, allowed: np.ndarray) -> list[Index]:
        """The active indices to refine next, given the error that is `allowed` in each output."""
        rows = np.flatnonzero(self._waiting)
        errors = (self.errors[rows] / allowed).max(axis=1)
        profits = errors / self._points[rows]
        order = np.argsort(-profits)
        wanted = min(_SHARE_REFINED * errors.sum(), errors.sum() - 0.5)
        last = order[: np.searchsorted(errors[order].cumsum(), wanted) + 1][-1:]
        best = rows[profits >= (1 - _TIE) * profits[last].min(initial=np.inf)]
        return [self._grid.indices[row] for row in best.tolist()]

    def _promote_blockers(self, indices: list[Index]) -> None:
        """Raise the error of any index that stands in the way of a growing mixed difference.

        If a mixed difference is larger than its parent's, then small differences nearby do not show
        that the ones beyond them are small.
        """
        pairs = [
            (blocker, index.row)
            for index in indices
            if len(index.rules) > 1
            for parent in index.parents
            if self._sizes[index.row] > (1 + _TIE) * self._sizes[parent.row] + self._zero
            for coordinate in parent.coordinates
            if (blocker := parent.children.get(coordinate, index.row)) < index.row
        ]
        if pairs:
            blockers, barred = np.transpose(pairs)
            np.maximum.at(self.errors, blockers, self.errors[barred] / 10)
