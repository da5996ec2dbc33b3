"""The few combinations of a sample's normals along which rare events are sought."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Directions(NamedTuple):
    """Each of some orthonormal `shapes` in time, applied to each of the `factors`.

    The first normals of a sample are its `factors`, repeated for every step. `shapes` has a row for
    each shape and a column for each step. The first is constant, so the first coordinates are the
    end points of the Brownian motions. All the coordinates are independent standard normals.
    """

    factors: int
    shapes: np.ndarray = np.ones((1, 1))

    @property
    def size(self) -> int:
        return self.factors * len(self.shapes)

    @property
    def rows(self) -> int:
        return self.factors * self.shapes.shape[1]

    def end_points(self) -> "Directions":
        return self._replace(shapes=self.shapes[:1])

    def place(self, normals: np.ndarray, coordinates: np.ndarray) -> None:
        """Give `normals`, of shape (dimension, samples), these coordinates, and keep the rest."""
        leading = normals[: self.rows].reshape(self.shapes.shape[1], -1)
        # Not by BLAS, whose threads wait for each other a hundredfold on a busy machine.
        present = np.einsum("ks,sn->kn", self.shapes, leading)
        leading += np.einsum("ks,kn->sn", self.shapes, coordinates.reshape(present.shape) - present)

    def fitted(self, vectors: np.ndarray) -> np.ndarray:
        """Rows of another level's coordinates as this one's, which may be more or fewer."""
        fitted = np.zeros((len(vectors), self.size))
        fitted[:, : vectors.shape[1]] = vectors[:, : self.size]
        return fitted


def orthonormal(profiles: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Shapes that span these functions of the step, in their order and with their signs."""
    shapes, triangle = np.linalg.qr(np.transpose(profiles))
    return np.ascontiguousarray((shapes * np.where(triangle.diagonal() < 0, -1, 1)).T)


@functools.lru_cache(maxsize=32)
def cosines(count: int, steps: int) -> np.ndarray:
    """The slowest shapes: a constant, half a wave, a whole one, and so on."""
    phases = np.pi * (np.arange(steps) + 0.5) / steps
    waves = np.cos(np.arange(min(count, steps))[:, None] * phases)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)
