"""The few linear combinations of a sample's normals along which we search for rare events."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Directions(NamedTuple):
    """Orthonormal directions in the space of a sample's normals: each shape times each factor.

    A sample starts with one normal for each of the `factors` in each step. `shapes` holds
    orthonormal functions of time, over (shape, step). The first shape is constant, so the first
    coordinates give the end points of the Brownian motions. A sample's coordinates along the
    directions are independent standard normals.
    """

    factors: int
    shapes: np.ndarray = np.ones((1, 1))

    @property
    def size(self) -> int:
        """The number of directions."""
        return self.factors * len(self.shapes)

    @property
    def rows(self) -> int:
        """The number of a sample's normals that the directions involve."""
        return self.factors * self.shapes.shape[1]

    def end_points(self) -> "Directions":
        """Only the directions of the constant shape."""
        return self._replace(shapes=self.shapes[:1])

    def place(self, normals: np.ndarray, coordinates: np.ndarray) -> None:
        """Set the coordinates of `normals`, over (dimension, sample), in place.

        The part of each sample that is orthogonal to the directions does not change.
        """
        leading = normals[: self.rows].reshape(self.shapes.shape[1], -1)
        # einsum avoids BLAS, whose threads can be a hundred times slower on a busy machine.
        present = np.einsum("ks,sn->kn", self.shapes, leading)
        leading += np.einsum("ks,kn->sn", self.shapes, coordinates.reshape(present.shape) - present)

    def fitted(self, vectors: np.ndarray) -> np.ndarray:
        """Rows of another level's coordinates, cut or padded with zeros to this level's size."""
        fitted = np.zeros((len(vectors), self.size))
        fitted[:, : vectors.shape[1]] = vectors[:, : self.size]
        return fitted


def orthonormal(profiles: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Orthonormalise functions of the step, as Gram-Schmidt would, keeping order and signs."""
    shapes, triangle = np.linalg.qr(np.transpose(profiles))
    return np.ascontiguousarray((shapes * np.where(triangle.diagonal() < 0, -1, 1)).T)


@functools.lru_cache(maxsize=32)
def cosines(count: int, steps: int) -> np.ndarray:
    """The first functions of the discrete cosine basis: a constant, half a wave, and so on."""
    phases = np.pi * (np.arange(steps) + 0.5) / steps
    waves = np.cos(np.arange(min(count, steps))[:, None] * phases)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)
