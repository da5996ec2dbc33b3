"""Turn the leading normals of Sobol' points to the directions along which a problem varies most."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from .._compiler.kernel import Kernel
from .._compiler.kinds import Memory
from .._compiler.memory import array_of
from .._compiler.simd import WIDTH, load, splat, store
from .._core.problem import Problem, require_normals, stabilised
from .._core.sampling.steering import fixed_normals
from .._core.transform import Transformed, transformed

_FEWEST, _MOST, _PER_FACTOR = 16, 64, 4  # normals that are turned
_POINTS, _MOST_WORK = 32, 1 << 22


def rotate(problem: Problem) -> Problem:
    """The same expectation, with Sobol' points' best coordinates where they matter most.

    The first 16 to 64 normals of the Brownian bridge are turned to the active subspace: the
    principal components of the output's gradient, on fixed samples that no run uses. Any rotation
    leaves the normals' law as it is. It changes nothing for pseudo-random normals or sparse grids.

    References
    ----------
    Liu and Owen (2023), Preintegration via active subspace.
    """
    require_normals(problem, "a rotation")
    return transformed(problem, lambda p: Rotated(p, _gradients_products(stabilised(p))))


def _gradients_products(problem: Problem) -> np.ndarray:
    """The mean of ∇f·∇fᵀ in the leading normals, with every output weighted alike."""
    size = int(np.clip(_PER_FACTOR * problem.directions(0).factors, _FEWEST, _MOST))
    level, stable = 0, problem.facts.stable_size
    while problem.size(level) < min(stable, _MOST_WORK) or (
        problem.facts.size_name == "steps"
        and not problem.facts.unbiased
        and problem.dimension(level) < size
    ):
        level += 1
    dimension, outputs = problem.dimension(level), math.prod(problem.shape)
    size = min(size, dimension)
    # A jump only shows in wide differences, which must be central.
    axes = np.eye(size)
    moves = np.c_[axes, -axes] / 2 if problem.facts.has_kink else np.c_[axes / 100, np.zeros(size)]
    points = min(_POINTS, int(_MOST_WORK / (problem.cost(level, 1) + outputs)) // moves.shape[1])
    if size < 2 or points < 4 or not problem.facts.is_random:
        return np.empty((0, 0))
    normals = fixed_normals(dimension, points)[:, None].repeat(moves.shape[1], axis=1)
    normals[:size] += moves[:, :, None]
    with np.errstate(all="ignore"):
        values = problem.evaluate(
            level, problem.by_importance(level, normals.reshape(dimension, -1))
        )
        values = values[0].reshape(outputs, -1, points)
        slopes = np.nan_to_num(values[:, :size] - values[:, size:], posinf=0, neginf=0)
    slopes /= np.maximum(np.abs(slopes).max(axis=(1, 2), keepdims=True), 1e-300)
    return np.einsum("kin,kjn->ij", slopes, slopes)


def _turn(matrix: Memory, normals: Memory, turned: Memory) -> None:
    """Two rows at a time, which halves the loads. `turned` has a vector for each row."""
    (rows, size), samples = matrix.shape, normals.shape[1]
    for i in range(0, samples, WIDTH):
        for j in range(0, rows, 2):
            one = other = splat(0.0, normals)
            for k in range(size):
                z = load(normals, k * samples + i)
                one, other = one + matrix[j, k] * z, other + matrix[j + 1, k] * z
            store(turned, j * WIDTH, one)
            store(turned, (j + 1) * WIDTH, other)
        for j in range(size):
            store(normals, j * samples + i, load(turned, j * WIDTH))


_TURN = Kernel(_turn, array_of(np.float64, 2), array_of(np.float64, 2), array_of(np.float64))


@dataclass(frozen=True)
class Rotated(Transformed):
    products: np.ndarray = field(repr=False, compare=False)
    tag = "Rotated"

    def cost(self, level: int, depth: int) -> float:
        return self.inner.cost(level, depth) + 0.02 * self._turned(level) ** 2

    def for_quadrature(self) -> Problem:
        return self.inner.for_quadrature()

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        """In place, if the samples fill whole vectors."""
        if (size := self._turned(level)) > 1:
            if size not in self._matrices:
                self._matrices[size] = self._matrix(size)
            matrix, samples = self._matrices[size], normals.shape[1]
            padded = (
                np.pad(normals, [(0, 0), (0, -samples % WIDTH)]) if samples % WIDTH else normals
            )
            _TURN.run(matrix, padded := np.ascontiguousarray(padded), np.empty(len(matrix) * WIDTH))
            normals = padded[:, :samples]
        return self.inner.by_importance(level, normals)

    def _turned(self, level: int) -> int:
        return min(len(self.products), self.dimension(level))

    @functools.cached_property
    def _matrices(self) -> dict[int, np.ndarray]:
        return {}

    def _matrix(self, size: int) -> np.ndarray:
        # The bridge's own order breaks ties, so that rounding cannot decide them.
        products = self.products[:size, :size]
        order = np.diag(1 / np.arange(1.0, size + 1)) * (1e-7 * np.trace(products) + 1e-100)
        vectors = np.linalg.eigh(products + order)[1][:, ::-1]
        vectors = vectors * np.sign(np.cos(np.arange(size)) @ vectors)
        return np.ascontiguousarray(np.pad(vectors, [(0, size % 2), (0, 0)]))
