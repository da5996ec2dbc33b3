"""Absorbing states ("traps"), which paths reach and never leave, such as a population's zero.

There the drift vanishes, and the noise dies out like a root, which is slowly enough to get there.
A discrete step can jump over such a state and live on, with a bias that falls too slowly for any
level to show. So the step is stopped at it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.functions import both, either, maximum, minimum, negation, total, where
from ..._compiler.formulas.nodes import KINK, Node, given
from .sde_steps import Equation

Values = Callable[[float, np.ndarray], np.ndarray]
"""Gives a coefficient over (component, ..., sample) from a time and states."""

_DISTANCES = np.append(0, np.geomspace(1e-9, 1e3, 241))  # in the component's own scale
_TIMES = 0.31, 0.07, 0.59, 0.83  # as shares of the maturity
_MOST_COMPONENTS = 32  # bounds the cost of the search


class Trap(NamedTuple):
    """A `level` that may absorb a component, which begins at `start`."""

    component: int
    level: float
    start: float

    def stopped(self, equation: Equation, after: Node) -> Node:
        """The step's end; or the level, if it is reached and absorbs at this time and state."""
        drift, noise = self._sizes(equation, self.level)
        drift_near, noise_near = self._sizes(
            equation, self.level + 1e-4 * (self.start - self.level)
        )
        leaves = either(drift > 0.1 * drift_near, noise > 0.9 * noise_near)
        level, before = given(self.level), equation.x[self.component]
        reached = both(minimum(before, after) <= level, maximum(before, after) >= level)
        return where(both(reached, negation(leaves)), level, after, KINK)

    def _sizes(self, equation: Equation, point: float) -> tuple[Node, Node]:
        """The sizes of the component's drift and noise when it is at `point`."""
        own, x = self.component, equation.x
        inputs = [equation.t, *x[:own], given(point), *x[own + 1 :]]
        noises = equation.diffusion.on(inputs)
        width = len(noises) // len(x)
        row = noises[own * width : (own + 1) * width]
        return abs(equation.drift.on(inputs)[own]), total(map(abs, row))


def traps(
    start: np.ndarray, scales: np.ndarray, drift: Values, noise: Values, maturity: float
) -> Iterator[Trap]:
    """The nearest level on each side of each component that absorbs at one of a few times."""
    for component in range(min(len(start), _MOST_COMPONENTS)):
        lines = [_Line(drift, noise, share * maturity, start, component) for share in _TIMES]
        for side in -1, 1:
            level = lines[0].quietest(start[component] + side * scales[component] * _DISTANCES)
            if level is not None and any(x.is_trap(level, start[component]) for x in lines):
                yield Trap(component, level, start[component])


class _Line(NamedTuple):
    """The states that differ from `through` in one component."""

    drift: Values
    noise: Values
    time: float
    through: np.ndarray
    component: int

    def sizes(self, coefficient: Values, points: np.ndarray) -> np.ndarray:
        states = np.repeat(self.through[:, None], len(points), axis=1)
        states[self.component] = points
        row = np.atleast_2d(coefficient(self.time, states)[self.component])
        return np.nan_to_num(np.abs(row).sum(axis=0), nan=np.inf)

    def quietest(self, points: np.ndarray) -> float | None:
        """Where the noise has its first minimum along these points, if it has one."""
        noises = self.sizes(self.noise, points)
        (dips,) = np.nonzero((noises[1:-1] < noises[:-2]) & (noises[1:-1] < noises[2:]))
        if not dips.size:
            return None
        low, high = points[dips[0]], points[dips[0] + 2]
        if low * high < 0 and not self.sizes(self.noise, np.zeros(1))[0]:
            return 0.0
        for _ in range(9):  # each pass narrows the bracket 32-fold
            points = np.linspace(low, high, 65)
            best = np.clip(self.sizes(self.noise, points).argmin(), 1, 63)
            low, high = points[best - 1], points[best + 1]
        return float(f"{low:.11g}")  # a round level, such as 1, comes out exact

    def is_trap(self, level: float, start: float) -> bool:
        """True if towards the level the drift vanishes, and the noise falls like a root."""
        near = level + (start - level) * np.array([1e-3, 1e-6])
        drifts, noises = (self.sizes(f, near) for f in (self.drift, self.noise))
        return bool(drifts[1] <= drifts[0] / 10 and noises[0] / 500 < noises[1] < noises[0] / 2)
