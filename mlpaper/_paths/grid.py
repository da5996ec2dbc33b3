"""A grid in time that holds some knots, with even steps between each two."""

import functools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    knots: np.ndarray
    counts: np.ndarray
    """The steps in each interval."""

    @classmethod
    def holding(cls, knots: np.ndarray, steps: int = 1) -> "Grid":
        """One of at least so many steps: even if that holds the knots, and else about even."""
        places = knots / knots[-1] * steps
        counts = np.diff(places.round()).astype(np.int64)
        if np.abs(places - places.round()).max() < 1e-9 and counts.all():
            return cls(knots, counts)
        lengths = np.diff(knots)
        counts = np.maximum((lengths / lengths.mean()).round(), 1).astype(np.int64)
        return cls(knots, counts * -(-steps // counts.sum()))

    def refined(self, factor: int) -> "Grid":
        return Grid(self.knots, self.counts * factor)

    @functools.cached_property
    def steps(self) -> int:
        return int(self.counts.sum())

    @functools.cached_property
    def stretch(self) -> float:
        """The longest step over the mean one."""
        stretch = float((np.diff(self.knots) / self.counts).max() * self.steps / self.knots[-1])
        return stretch if stretch > 1 + 1e-9 else 1.0

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """Of the whole time, for each step."""
        return np.repeat(np.diff(self.knots) / (self.counts * self.knots[-1]), self.counts)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Of each step's normal in the standardised end point of its Brownian motion."""
        return np.sqrt(self.shares)

    @property
    def middles(self) -> np.ndarray:
        """Of the steps, as shares of the whole time."""
        return self.shares.cumsum() - self.shares / 2


def roaming_normals(grid: Grid, factors: int) -> np.ndarray:
    """Normals of paths that go far in all ways: by each factor, by all together, and to and fro."""
    count = int(np.clip((1 << 17) // (grid.steps * factors), 64, 2048))
    generator = np.random.default_rng(0)
    spreads, own, shared = generator.random((3, count)) ** 3
    normals = generator.standard_normal((grid.steps, factors, count)) * (1 + 1.5 * spreads)
    pushes = 3 * own * generator.standard_normal((factors, count))
    pushes += 4 * shared * generator.choice([-1, 1], count) / factors**0.5
    return (normals + grid.weights[:, None, None] * pushes).reshape(-1, count)
