"""A grid in time that holds some knots, with even steps between each two."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .models.jumps import Jumps

JUMP_NORMALS = 6
"""If a path has jumps, so many normals come before those of its steps; see `jump_loop.py`."""


@dataclass(frozen=True, eq=False)
class Grid:
    knots: np.ndarray
    """0, the event times and the maturity, which bound the intervals."""
    counts: np.ndarray
    """The number of steps in each interval."""
    jumps: Jumps | None = None
    """Each path adds the times of its own jumps to the grid."""

    @classmethod
    def holding(cls, knots: np.ndarray, steps: int = 1) -> "Grid":
        """A grid of at least `steps` steps that holds the knots, and is as even as they allow."""
        places = knots / knots[-1] * steps
        counts = np.diff(places.round()).astype(np.int64)
        if np.abs(places - places.round()).max() < 1e-9 and counts.all():
            return cls(knots, counts)
        lengths = np.diff(knots)
        counts = np.maximum((lengths / lengths.mean()).round(), 1).astype(np.int64)
        return cls(knots, counts * -(-steps // counts.sum()))

    def refined(self, factor: int) -> "Grid":
        return replace(self, counts=self.counts * factor)

    def dimension(self, factors: int) -> int:
        """The normals of a path that takes so many in each step."""
        return self.steps * factors + (JUMP_NORMALS if self.jumps else 0)

    @functools.cached_property
    def thresholds(self) -> np.ndarray:
        """The values of a normal from which on a path has one jump more."""
        return self.jumps.thresholds(self.knots[-1]) if self.jumps else np.empty(0)

    @functools.cached_property
    def steps(self) -> int:
        return int(self.counts.sum())

    @functools.cached_property
    def stretch(self) -> float:
        """The ratio of the longest step to the mean step."""
        stretch = float((np.diff(self.knots) / self.counts).max() * self.steps / self.knots[-1])
        return stretch if stretch > 1 + 1e-9 else 1.0

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """The length of each step, as a share of the whole time."""
        return np.repeat(np.diff(self.knots) / (self.counts * self.knots[-1]), self.counts)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The weight of each step's normal in the standardised end point W(T)/√T."""
        return np.sqrt(self.shares)

    @property
    def middles(self) -> np.ndarray:
        """The midpoint of each step, as a share of the whole time."""
        return self.shares.cumsum() - self.shares / 2


class Grids(NamedTuple):
    """`depth` time grids: the `finest`, then each `ratio` times coarser than the last."""

    finest: Grid
    ratio: int = 2
    depth: int = 1


def roaming_normals(grid: Grid, factors: int) -> np.ndarray:
    """Fixed normals for a mix of ordinary and extreme paths, over (dimension, path).

    Each path has a random extra variance, a random drift in each factor, and a random drift that
    all factors share. The sizes are cubes of uniforms, so most are small.
    """
    count = int(np.clip((1 << 17) // (grid.steps * factors), 64, 2048))
    generator = np.random.default_rng(0)
    spreads, own, shared = generator.random((3, count)) ** 3
    normals = generator.standard_normal((grid.steps, factors, count)) * (1 + 1.5 * spreads)
    pushes = 3 * own * generator.standard_normal((factors, count))
    pushes += 4 * shared * generator.choice([-1, 1], count) / factors**0.5
    normals = (normals + grid.weights[:, None, None] * pushes).reshape(-1, count)
    of_jumps = generator.standard_normal((grid.dimension(0), count)) * (1 + 1.5 * spreads)
    return np.concatenate([of_jumps, normals])
