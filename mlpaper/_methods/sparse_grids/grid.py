"""Differences of tensor Gauss–Hermite rules, the terms of a sparse grid.

Let Qᵣ be the rule with 2ʳ + 1 points, except that Q₀ has only the origin. An *index* gives a rule r
to each coordinate, and its *difference* is the tensor product of the Qᵣ - Qᵣ₋₁. A sparse grid's
estimate is the sum of the differences of a set of indices.
"""

import bisect
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

HIGHEST_RULE = 6
_NUMBERS_AT_ONCE = 1 << 20


@functools.cache
def _rule(number: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The rule of 2ⁿ + 1 points: its non-zero nodes, their weights, and the origin's weight."""
    if number == 0:
        return np.empty(0), np.empty(0), 1.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(2**number + 1)
    middle, weights = len(nodes) // 2, weights / weights.sum()
    return np.delete(nodes, middle), np.delete(weights, middle), float(weights[middle])


class _Tensor(NamedTuple):
    nodes: np.ndarray
    """The nodes that have no coordinate at zero, flattened from (coordinate, node)."""
    weights: np.ndarray
    combination: np.ndarray
    """The coefficient, in an index's difference, of the sum of each row in `Index.lower`."""


@functools.cache
def _tensor(rules: tuple[int, ...]) -> _Tensor:
    def products(factors: Iterable[Iterable[float]]) -> np.ndarray:
        return np.array([math.prod(term) for term in itertools.product(*factors)])

    return _Tensor(
        np.array(list(itertools.product(*(_rule(r)[0] for r in rules)))).T.ravel(),
        products(_rule(r)[1] for r in rules),
        products([1.0, *[-1.0] * (r > 1), _rule(r)[2] - _rule(r - 1)[2]] for r in rules),
    )


@dataclass(eq=False, slots=True)
class Index:
    """A rule for each of some coordinates, in order. The others have rule 0, the origin."""

    row: int
    """Its place in `SparseGrid.indices`."""
    coordinates: list[int]
    rules: tuple[int, ...]
    points: int
    parents: list["Index"]
    """The indices with one rule lowered, in the order of the coordinates."""
    children: dict[int, int]
    """The rows of the indices made so far that have one rule raised, by its coordinate."""
    lower: list[int]
    """The rows that have, in each coordinate, the same rule, the one below or the origin."""


class SparseGrid:
    """Evaluates `function`, from (dimension, points) to (outputs, points), in batches.

    Rules share only the origin, so each index owns the points of its tensor grid that have no
    coordinate at zero, and keeps just their weighted sum. No point is evaluated twice.
    """

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], dimension: int) -> None:
        self._function, self.dimension = function, dimension
        self.origin = Index(0, [], (), 1, [], {}, [0])
        self.indices, self.points = [self.origin], 1
        self._sums = function(np.zeros((dimension, 1))).T

    def raised(self, index: Index, coordinate: int) -> Index:
        """`index` with the next rule in one coordinate."""
        if row := index.children.get(coordinate):
            return self.indices[row]
        parents = [self.raised(parent, coordinate) for parent in index.parents]
        coordinates, rules = index.coordinates.copy(), list(index.rules)
        k = bisect.bisect_left(coordinates, coordinate)
        if coordinate in coordinates:
            rules[k] += 1
        else:
            coordinates.insert(k, coordinate)
            rules.insert(k, 1)
            parents.insert(k, index)
        row = len(self.indices)
        lower = [row]
        # The last coordinate varies fastest in `lower`, so each parent holds whole runs of it.
        for k in reversed(range(len(rules))):
            parent, run = parents[k], len(lower)
            parent.children[coordinates[k]] = row
            lower += parent.lower[:run]
            if rules[k] > 1:
                at_origin = run if rules[k] == 2 else 2 * run
                lower += parent.lower[at_origin : at_origin + run]
        child = Index(row, coordinates, tuple(rules), 2 * index.points, parents, {}, lower)
        self.indices.append(child)
        return child

    def evaluate(self, indices: Iterable[Index]) -> None:
        """Evaluate the function on each index's own points, and keep their weighted sum."""
        unknown = np.empty((len(self.indices) - len(self._sums), self._sums.shape[1]))
        self._sums = np.concatenate([self._sums, unknown])
        batch, points = [], 0
        for index in indices:
            batch.append(index)
            points += index.points
            if points * self.dimension > _NUMBERS_AT_ONCE:
                self._sum(batch)
                batch, points = [], 0
        if batch:
            self._sum(batch)

    def differences(self, indices: Sequence[Index]) -> np.ndarray:
        """The differences, of shape (indices, outputs). Each index's `lower` must be evaluated."""
        out, by_length = np.empty((len(indices), self._sums.shape[1])), defaultdict(list)
        for k, index in enumerate(indices):
            by_length[len(index.lower)].append(k)
        for alike in by_length.values():
            weights = np.array([_tensor(indices[k].rules).combination for k in alike])
            sums = self._sums.take([indices[k].lower for k in alike], axis=0)
            out[alike] = (weights[:, None] @ sums)[:, 0]
        return out

    def _sum(self, batch: list[Index]) -> None:
        nodes, weights, _ = zip(*[_tensor(index.rules) for index in batch], strict=True)
        counts = np.array([index.points for index in batch])
        starts, total = counts.cumsum() - counts, int(counts.sum())
        # An index's nodes in one coordinate are a run within that coordinate's row of `points`.
        owners = np.arange(len(batch)).repeat([len(index.rules) for index in batch])
        coordinates = np.array([c for index in batch for c in index.coordinates])
        firsts = total * coordinates + starts[owners]
        runs, points = counts[owners], np.zeros((self.dimension, total))
        places = (firsts + runs - runs.cumsum()).repeat(runs) + np.arange(runs.sum())
        points.ravel()[places] = np.concatenate(nodes)
        sums = np.add.reduceat(self._function(points) * np.concatenate(weights), starts, axis=1)
        self._sums[[index.row for index in batch]] = sums.T
        self.points += total
