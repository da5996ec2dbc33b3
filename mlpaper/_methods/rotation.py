"""Turn the leading normals of Sobol' points to the directions along which a problem varies most."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._compiler.kernel import Kernel
from .._compiler.kinds import Memory
from .._compiler.memory import array_of
from .._compiler.simd import WIDTH, load, splat, store
from .._core.problem import Problem, require_normals, stabilised
from .._core.sampling.steering import fixed_normals
from .._core.transform import Transformed, transformed

_FEWEST, _MOST, _PER_FACTOR = 16, 64, 4  # normals that are rotated, in all and per Brownian motion
_POINTS, _MOST_WORK = 32, 1 << 22  # gradients are taken at so many points, within this work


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
    return transformed(problem, lambda p: Rotated(p, _gradient_products(stabilised(p))))


def _gradient_products(problem: Problem) -> np.ndarray:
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
        normals = problem.by_importance(level, normals.reshape(dimension, -1))
        values = problem.evaluate(level, normals)[0].reshape(outputs, -1, points)
        slopes = np.nan_to_num(values[:, :size] - values[:, size:], posinf=0, neginf=0)
    slopes /= np.maximum(np.abs(slopes).max(axis=(1, 2), keepdims=True), 1e-300)
    return np.einsum("kin,kjn->ij", slopes, slopes)


def _turn(matrix: Memory, normals: Memory, before: Memory) -> None:
    """Multiply the leading rows of `normals` by `matrix`, in place. `before` is work space.

    Four rows of the matrix are taken at a time, so that their sums do not wait for each other. It
    is padded to a multiple of four rows.
    """
    size, samples = matrix.shape[1], normals.shape[1]
    for i in range(0, samples, WIDTH):
        for k in range(size):  # rows that lie far apart would compete for the same cache lines
            store(before, k * WIDTH, load(normals, k * samples + i))
        for j in range(0, size, 4):
            a = b = c = d = splat(0.0, normals)
            for k in range(size):
                z = load(before, k * WIDTH)
                a, b = a + matrix[j, k] * z, b + matrix[j + 1, k] * z
                c, d = c + matrix[j + 2, k] * z, d + matrix[j + 3, k] * z
            for row, total in enumerate((a, b, c, d), j):
                if row < size:
                    store(normals, row * samples + i, total)


_TURN = Kernel(_turn, array_of(np.float64, 2), array_of(np.float64, 2), array_of(np.float64))


@dataclass(frozen=True)
class Rotated(Transformed):
    products: np.ndarray = field(repr=False, compare=False)
    """The mean of ∇f·∇fᵀ, whose eigenvectors are the new axes."""
    tag = "Rotated"

    def cost(self, level: int, depth: int) -> float:
        return self.inner.cost(level, depth) + 0.02 * self._turned(level) ** 2

    def for_quadrature(self) -> Problem:
        return self.inner.for_quadrature()

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        """Rotate, in place if the samples fill whole vectors. Then apply the inner map."""
        if (size := self._turned(level)) > 1:
            matrix, samples = self._matrix(size), normals.shape[1]
            if samples % WIDTH:
                normals = np.pad(normals, [(0, 0), (0, -samples % WIDTH)])
            normals = np.ascontiguousarray(normals)
            _TURN.run(matrix, normals, np.empty(len(matrix) * WIDTH))
            normals = normals[:, :samples]
        return self.inner.by_importance(level, normals)

    def _turned(self, level: int) -> int:
        return min(len(self.products), self.dimension(level))

    @functools.cached_property
    def _matrix(self) -> Callable[[int], np.ndarray]:
        return functools.cache(self._eigenvectors)

    def _eigenvectors(self, size: int) -> np.ndarray:
        """The rotation of the first `size` normals, padded for `_turn`."""
        # The bridge's own order breaks ties, so that rounding cannot decide them.
        products = self.products[:size, :size]
        order = np.diag(1 / np.arange(1.0, size + 1)) * (1e-7 * np.trace(products) + 1e-100)
        vectors = np.linalg.eigh(products + order)[1][:, ::-1]
        vectors = vectors * np.sign(np.cos(np.arange(size)) @ vectors)
        return np.ascontiguousarray(np.pad(vectors, [(0, -size % 4), (0, 0)]))
