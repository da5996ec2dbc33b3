"""Samples of a term at chosen values of some normals, for the searches for rare events."""

import math
from collections.abc import Callable

import numpy as np

from ..._compiler.memory import Scratch
from ..._compiler.simd import WIDTH
from ..._random.directions import Directions
from ..._random.exact import EXACT
from ..._random.stream import Stream, round_up
from ..problem import Problem

_NUMBERS_AT_ONCE = 1 << 18
_MOST_SPLITS = 6  # how often a block that raises is halved, to save the samples that do not


def fixed_normals(rows: int, count: int) -> np.ndarray:
    """Normals that are the same on every call, from a stream that no run uses."""
    stream = Stream(EXACT, 1, rows * count, Scratch(), (1, 1))
    stream.start(0, rows * count)
    return stream.draw_block()[0, : rows * count].reshape(rows, count)


class Steered:
    """Samples a term at given coordinates along `directions`. `key` draws the other normals."""

    def __init__(
        self, problem: Problem, level: int, depth: int, directions: Directions, key: np.ndarray
    ) -> None:
        self._problem, self._level, self._depth = problem, level, depth
        self._directions, self._key, self._blocks = directions, key, 0
        self._dimension = problem.dimension(level)
        self.sample_cost = problem.cost(level, depth) + self._dimension + 10 + 3 * directions.size

    def normals(self, rows: int, count: int, scratch: Scratch) -> np.ndarray:
        """Fresh normals, of shape (rows, count)."""
        stream, self._blocks = Stream(EXACT, 1, rows * count, scratch, self._key), self._blocks + 1
        stream.start(self._blocks, rows * count)
        return stream.draw_block()[0, : rows * count].reshape(rows, count)

    def differences(self, coordinates: np.ndarray, scratch: Scratch) -> np.ndarray:
        """The term's samples, shape (outputs, samples), for coordinates of (size, samples)."""
        count, dimension = coordinates.shape[1], self._dimension
        out = np.empty((math.prod(self._problem.shape), count))
        held = self._problem.layout(self._level).numbers
        size = min(count, round_up(_NUMBERS_AT_ONCE // max(held, len(out)) + 1, WIDTH))
        evaluate = self._problem.evaluator(self._level, size, scratch, self._depth)
        for start in range(0, count, size):
            given = coordinates[:, start : start + size]
            if dimension > self._directions.size:
                normals = self.normals(dimension, given.shape[1], scratch)
            else:
                normals = np.zeros(given.shape)
            self._directions.place(normals, given)
            with np.errstate(all="ignore"):
                out[:, start : start + size] = self._tried(evaluate, normals, given, _MOST_SPLITS)
        return out

    def _tried(
        self,
        evaluate: Callable[..., np.ndarray],
        normals: np.ndarray,
        ends: np.ndarray,
        splits: int,
    ) -> np.ndarray:
        """The differences, with NaN for the samples on which a user's function raises.

        It may well do so this far out. The samples are then halved, by how far out their `ends`
        lie.
        """
        try:
            values = evaluate(normals)
            return values[0] - values[1] if self._depth == 2 else values[0].copy()
        except Exception:
            out = np.full((math.prod(self._problem.shape), normals.shape[1]), np.nan)
        if splits and normals.shape[1] > 1:
            lengths = np.linalg.norm(ends, axis=0) * np.sign(ends[0])
            for half in np.array_split(lengths.argsort(), 2):
                out[:, half] = self._tried(evaluate, normals[:, half], ends[:, half], splits - 1)
        return out
