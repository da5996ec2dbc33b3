"""States that an equation's paths can reach and never leave, such as a population's zero.

There the drift vanishes, and the noise dies out like a root, which is slowly enough to get there.
A discrete step can jump over such a state and live on, with a bias that falls too slowly for any
level to show. So the step is stopped at it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._formulas.functions import maximum, minimum, where
from .._formulas.nodes import SMOOTH, Node, given

Sizes = Callable[[float, np.ndarray], np.ndarray]
"""A coefficient's size over (component, sample), at a time and such states."""

_DISTANCES = np.append(0, np.geomspace(1e-3, 1e3, 121))  # in the component's own scale
_MOST_COMPONENTS = 32


class Trap(NamedTuple):
    component: int
    side: int
    """1 if it lies above the start, and -1 if below."""
    level: float

    def stopped(self, before: Node, after: Node) -> Node:
        level, nearer = given(self.level), minimum if self.side > 0 else maximum
        return where(self.side * (before - level) >= 0, level, nearer(after, level), SMOOTH)


def traps(
    start: np.ndarray, scales: np.ndarray, drift: Sizes, noise: Sizes, maturity: float
) -> Iterator[Trap]:
    """The nearest on each side of each component. It must hold at other times and states too."""
    for component in range(min(len(start), _MOST_COMPONENTS)):
        for side in -1, 1:
            lines = [
                _Line(drift, noise, share * maturity, start + shift * scales, component)
                for share, shift in ((0.31, 0), (0.83, 0.01))
            ]
            level = lines[0].quietest(start[component] + side * scales[component] * _DISTANCES)
            if level is not None and all(x.is_trap(level, start[component]) for x in lines):
                yield Trap(component, side, level)


class _Line(NamedTuple):
    """The states that differ from `through` in one component."""

    drift: Sizes
    noise: Sizes
    time: float
    through: np.ndarray
    component: int

    def sizes(self, coefficient: Sizes, points: np.ndarray) -> np.ndarray:
        states = np.repeat(self.through[:, None], len(points), axis=1)
        states[self.component] = points
        return np.nan_to_num(coefficient(self.time, states)[self.component], nan=np.inf)

    def quietest(self, points: np.ndarray) -> float | None:
        """Where the noise has its first minimum along these points, if it has one."""
        noises = self.sizes(self.noise, points)
        (dips,) = np.nonzero((noises[1:-1] < noises[:-2]) & (noises[1:-1] < noises[2:]))
        if not dips.size:
            return None
        low, high = points[dips[0]], points[dips[0] + 2]
        if low * high < 0 and not self.sizes(self.noise, np.zeros(1))[0]:
            return 0.0
        for _ in range(9):
            points = np.linspace(low, high, 65)
            best = np.clip(self.sizes(self.noise, points).argmin(), 1, 63)
            low, high = points[best - 1], points[best + 1]
        return float(f"{low:.11g}")

    def is_trap(self, level: float, start: float) -> bool:
        near = level + (start - level) * np.array([1e-3, 1e-6])
        drifts, noises = (self.sizes(f, near) for f in (self.drift, self.noise))
        return bool(drifts[1] <= drifts[0] / 10 and noises[0] / 500 < noises[1] < noises[0] / 2)
