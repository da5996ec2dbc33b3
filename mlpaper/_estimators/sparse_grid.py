"""Differences of tensor Gauss–Hermite rules, the terms of a sparse grid."""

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
def _expansion(rules: tuple[int, ...]) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """A tensor difference as a combination of the sums over lower indices' own points."""
    choices = [
        [(r, 1.0), *([(r - 1, -1.0)] if r > 1 else []), (0, _rule(r)[2] - _rule(r - 1)[2])]
        for r in rules
    ]
    terms = list(itertools.product(*choices))
    weights = np.array([math.prod(weight for _, weight in term) for term in terms])
    return [tuple(rule for rule, _ in term) for term in terms], weights


def own_points(index: Index) -> int:
    return 1 << sum(rule for _, rule in index)


def moved(index: Index, coordinate: int, by: int) -> Index:
    rules = dict(index)
    rules[coordinate] = rules.get(coordinate, 0) + by
    return tuple(sorted(pair for pair in rules.items() if pair[1]))


class SparseGrid:
    """Evaluates `function`, from (dimension, points) to (outputs, points), in batches.

    Rules share only the origin, so each index owns the points of its tensor grid that have no
    coordinate at zero, and keeps just their weighted sum. No point is evaluated twice.
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], dimension: int) -> None:
        self._function, self._dimension = function, dimension
        self._sums: dict[Index, np.ndarray] = {}
        self.points = 0

    def add(self, indices: Iterable[Index]) -> None:
        batch: list[Index] = []
        room = 0
        for index in dict.fromkeys(indices):
            if index not in self._sums:
                batch.append(index)
                room += own_points(index) * self._dimension
            if room > 1 << 20:
                self._evaluate(batch)
                batch, room = [], 0
        if batch:
            self._evaluate(batch)

    def difference(self, index: Index) -> np.ndarray:
        """Needs every index up to this one to have been added."""
        coordinates = [coordinate for coordinate, _ in index]
        lower, weights = _expansion(tuple(rule for _, rule in index))
        keys = (tuple([p for p in zip(coordinates, rules, strict=True) if p[1]]) for rules in lower)
        return weights @ np.array([self._sums[key] for key in keys])

    def _evaluate(self, batch: list[Index]) -> None:
        starts = np.cumsum([0, *map(own_points, batch)])
        points, weights = np.zeros((self._dimension, starts[-1])), np.empty(starts[-1])
        for index, (start, end) in zip(batch, itertools.pairwise(starts.tolist()), strict=True):
            nodes, weights[start:end] = _product(tuple(rule for _, rule in index))
            for (coordinate, _), row in zip(index, nodes, strict=True):
                points[coordinate, start:end] = row
        sums = np.add.reduceat(self._function(points) * weights, starts[:-1], axis=1)
        self._sums.update(zip(batch, sums.T, strict=True))
        self.points += int(starts[-1])
