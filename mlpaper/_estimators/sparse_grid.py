"""Differences of tensor Gauss–Hermite rules, the terms of a sparse grid."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np

Index = tuple[tuple[int, int], ...]
"""Pairs of a coordinate and its rule, in order. Other coordinates have rule 0, the origin."""

HIGHEST_RULE = 6


@functools.cache
def _rule(number: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The rule of 2ⁿ + 1 points: its non-zero nodes, their weights, and the origin's weight."""
    if number == 0:
        return np.empty(0), np.empty(0), 1.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(2**number + 1)
    middle, weights = len(nodes) // 2, weights / weights.sum()
    return np.delete(nodes, middle), np.delete(weights, middle), float(weights[middle])


@functools.cache
def _product(rules: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    nodes = np.array(list(itertools.product(*(_rule(r)[0] for r in rules)))).T
    return nodes, np.array([math.prod(w) for w in itertools.product(*(_rule(r)[1] for r in rules))])


@functools.cache
def _difference_weights(rules: tuple[int, ...]) -> np.ndarray:
    """A tensor difference combines the sums over the own points of `_lower`'s indices."""
    choices = [[1.0, *[-1.0] * (r > 1), _rule(r)[2] - _rule(r - 1)[2]] for r in rules]
    return np.array([math.prod(term) for term in itertools.product(*choices)])


def _lower(index: Index) -> list[Index]:
    """The indices that have, in each coordinate, the same rule, the one below or the origin."""
    lower: list[Index] = [()]
    for coordinate, rule in index:
        same = ((coordinate, rule),)
        parts = (same, ((coordinate, rule - 1),), ()) if rule > 1 else (same, ())
        lower = [start + part for start in lower for part in parts]
    return lower


def own_points(index: Index) -> int:
    points = 1
    for _, rule in index:
        points <<= rule
    return points


def parents(index: Index) -> list[Index]:
    """The indices with one rule lowered, in the order of the coordinates."""
    return [
        (*index[:k], (coordinate, rule - 1), *index[k + 1 :])
        if rule > 1
        else index[:k] + index[k + 1 :]
        for k, (coordinate, rule) in enumerate(index)
    ]


def raised(index: Index, coordinate: int) -> Index:
    k = bisect.bisect(index, (coordinate, 0))
    if k < len(index) and index[k][0] == coordinate:
        return (*index[:k], (coordinate, index[k][1] + 1), *index[k + 1 :])
    return (*index[:k], (coordinate, 1), *index[k:])


class SparseGrid:
    """Evaluates `function`, from (dimension, points) to (outputs, points), in batches.

    Rules share only the origin, so each index owns the points of its tensor grid that have no
    coordinate at zero, and keeps just their weighted sum. No point is evaluated twice.
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], dimension: int) -> None:
        self._function, self._dimension = function, dimension
        self._rows: dict[Index, int] = {}
        self._sums = np.empty(0)
        self.points = 0

    def add(self, indices: Iterable[Index]) -> None:
        batch: list[Index] = []
        room = 0
        for index in dict.fromkeys(indices):
            if index not in self._rows:
                batch.append(index)
                room += own_points(index) * self._dimension
            if room > 1 << 20:
                self._evaluate(batch)
                batch, room = [], 0
        if batch:
            self._evaluate(batch)

    def difference(self, index: Index) -> np.ndarray:
        """Needs every index up to this one to have been added."""
        weights = _difference_weights(tuple([rule for _, rule in index]))
        return weights @ self._sums.take([self._rows[lower] for lower in _lower(index)], axis=0)

    def _evaluate(self, batch: list[Index]) -> None:
        starts = np.cumsum([0, *map(own_points, batch)])
        points, weights = np.zeros((self._dimension, starts[-1])), np.empty(starts[-1])
        for index, (start, end) in zip(batch, itertools.pairwise(starts.tolist()), strict=True):
            nodes, weights[start:end] = _product(tuple([rule for _, rule in index]))
            for (coordinate, _), row in zip(index, nodes, strict=True):
                points[coordinate, start:end] = row
        sums = np.add.reduceat(self._function(points) * weights, starts[:-1], axis=1).T.copy()
        self._sums = np.vstack([self._sums, sums]) if self._rows else sums
        self._rows.update(zip(batch, itertools.count(len(self._rows))))
        self.points += int(starts[-1])
