"""Facts about a user's drift and diffusion, found by evaluating them.

Values far from the start show whether the coefficients grow faster than linearly. Values near zero
show which states stay positive. Jacobians along a few paths give the coarsest stable grids, by the
rules in `stability.py`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.coefficient import Coefficient
from ..._compiler.simd import WIDTH
from .boundaries import Boundary, clipped
from .stability import (
    ENDLESS,
    Linearised,
    explicit_steps,
    implicit_steps,
    time_steps,
)
from .traps import Trap, traps
from .walk import VISITS, Walker

_FEWEST_STEPS, _MOST_STEPS = 32, 1 << 20
_MOST_SLOPES = 400  # components times paths; many components average over fewer paths
# Slopes are taken so much before each visit. The golden ratio keeps that out of step with cycles.
_EARLY = np.arange(VISITS + 1) * 0.618034 % 1 / 2
_PUSH = 6.0  # the shift of the noise that provokes an explosion, in standard deviations of W(T)
_PUSHED_STEPS = 1024


class Survey(NamedTuple):
    """The fewest stable steps of each kind, and the equation linearised near the maturity."""

    explicit_steps: int
    implicit_steps: int
    linearised: Linearised | None
    sticks: bool = False
    """True if the first component of some path is caught in a trap that begins at zero."""


_EXPLODED = Survey(ENDLESS, ENDLESS, None)


class Coefficients:
    """A drift and a diffusion, with what is known of them. A `walker` takes a scheme's name."""

    def __init__(
        self,
        start: np.ndarray,
        drift: Coefficient,
        diffusion: Coefficient,
        boundaries: tuple[Boundary, ...],
        has_jumps: bool,
        time_unit: float,
    ) -> None:
        self._boundaries, self._has_jumps = boundaries, has_jumps
        self._start, self._functions, self._size = start, (drift, diffusion), len(start)
        volatilities = np.linalg.norm(self._diffusion(0.0, start[:, None])[..., 0], axis=1)
        sizes = np.maximum(np.abs(start), np.nan_to_num(volatilities) * time_unit**0.5)
        self.sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        """A rough scale for each component."""

    @functools.cached_property
    def superlinear(self) -> bool:
        """True if a coefficient's slope keeps growing. Euler's paths then explode on any grid."""
        return self._grows_at_all and self._grows(self._feedback_groups())

    @functools.cached_property
    def _grows_at_all(self) -> bool:
        return self._grows(np.zeros(self._size, int))

    def _feedback_groups(self) -> np.ndarray:
        """A label for each component. Components that influence each other share a label.

        Growth across groups is harmless: given a rate r, the drift r·S is linear in S.
        """
        from scipy.sparse.csgraph import connected_components

        moves = np.c_[np.zeros(self._size), np.eye(self._size), -np.eye(self._size)]
        states = self._start[:, None] + self.sizes[:, None] * (0.37 + 100 * moves)
        values = np.hstack([self._drift(0.0, states)[:, None], self._diffusion(0.0, states)])
        moved = (values[..., 1:] != values[..., :1]).reshape(self._size, -1, self._size)
        return connected_components(moved.any(axis=1), connection="strong")[1]

    def _grows(self, groups: np.ndarray) -> bool:
        """Whether a coefficient's slope keeps growing with the components of its own group."""
        axes = np.hstack([np.eye(self._size), -np.eye(self._size)])
        diagonals = np.kron(groups[:, None] == np.unique(groups), [1, -1])
        # A volatility that is itself a state is no fault, so the diffusion is tried on axes alone.
        for function, rays in (self._drift, np.hstack([axes, diagonals])), (self._diffusion, axes):
            slopes, own = [], groups[:, None] == groups[np.abs(rays).argmax(axis=0)]
            for reach in 1e2, 1e4:
                values = function(0.0, self._start[:, None] + reach * self.sizes[:, None] * rays)
                values = np.abs(values).reshape(self._size, -1, rays.shape[1]).max(axis=1)
                slopes.append(np.where(own, values / self.sizes[:, None], 0).max(axis=0) / reach)
            if ((slopes[1] > 1.5 * slopes[0]) | (slopes[1] == np.inf)).any():
                return True
        return False

    @functools.cached_property
    def positive(self) -> np.ndarray:
        """Which components cannot reach zero, since their noise dies away in proportion."""
        if self._has_jumps:
            return np.zeros(self._size, bool)
        own, noises = np.arange(self._size), []
        for share in 1e-4, 1e-8:
            states = self._start[:, None] * np.where(np.eye(self._size), share, 1)
            noises.append(np.abs(self._diffusion(0.0, states)[own, :, own]).sum(axis=1) / share)
        drift_at_zero = self._drift(0.0, self._start[:, None] * (1 - np.eye(self._size)))[own, own]
        proportional = (noises[0] > 0) & (noises[1] <= 2 * noises[0])
        return (self._start > 0) & proportional & ~(drift_at_zero < 0)

    def survey(
        self, walker: Callable[[str], Walker], maturity: float, breaks: np.ndarray
    ) -> Survey:
        """Refine a few paths until the slopes that they meet ask for no finer grid."""
        implicit, steps = self.superlinear, _FEWEST_STEPS
        times = maturity * (np.arange(VISITS + 1) - _EARLY) / VISITS
        with np.errstate(all="ignore"):
            while steps <= _MOST_STEPS:
                states = walker("implicit" if implicit else "euler").walk(steps)
                exploded = self._exploded(states, 1e100)
                survey = _EXPLODED if exploded else self._examine(states, times, maturity)
                implicit |= survey.explicit_steps > 16 * survey.implicit_steps
                needed = survey.implicit_steps if implicit else survey.explicit_steps
                if needed <= steps:
                    break
                steps *= 4
        if steps > _MOST_STEPS and self._grows_at_all:
            return _EXPLODED
        least = self._resolving_steps(maturity, breaks, states[VISITS // 2])
        return Survey(
            max(survey.explicit_steps, least),
            max(survey.implicit_steps, least),
            survey.linearised,
            self._sticks(states, times[-1]),
        )

    def _sticks(self, states: np.ndarray, time: float) -> bool:
        """True if some path stands still beyond zero, and would also have done so just past it."""
        before, last = states[-2:]
        stuck = last[:, (last[0] == before[0]) & (last[0] * self._start[0] < 0)]
        if not stuck.size:
            return False
        stuck[0] = -1e-9 * self._start[0]
        with np.errstate(all="ignore"):
            return not (self._drift(time, stuck)[0].any() or self._diffusion(time, stuck)[0].any())

    def may_explode(self, walker: Callable[[str], Walker], stable: int) -> bool:
        """True if paths whose noise is pushed one way blow up, on a fine grid and on a finer one.

        `stable` is the fewest stable implicit steps.
        """
        if not self._grows_at_all or stable > _MOST_STEPS:
            return False
        steps = max(_PUSHED_STEPS, 4 << stable.bit_length())
        walks = (walker("implicit").walk(n, _PUSH) for n in (steps, 8 * steps))
        with np.errstate(all="ignore"):
            return all(self._exploded(states, 1e15) for states in walks)

    def _exploded(self, states: np.ndarray, reach: float) -> bool:
        # An overflow soon turns into NaN. Without growth, a NaN means that a path left a domain.
        lost = np.isnan(states) & self._grows_at_all
        return bool((lost | (np.abs(states) > reach * self.sizes[:, None])).any())

    def _resolving_steps(self, maturity: float, breaks: np.ndarray, visited: np.ndarray) -> int:
        """The steps that resolve the coefficients' changes in time.

        A factor that changes in time may vanish at the start, so a `visited` state is tried too.
        """
        if all(function.autonomous for function in self._functions):
            return 1
        later = np.where(np.isfinite(visited[:, 0]), visited[:, 0], self._start)

        def rates(shares: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            drifts, noises = (f.along(maturity * shares, state) for f in self._functions)
            return drifts, (noises**2).reshape(*drifts.shape, -1).sum(axis=2)

        at_states = (functools.partial(rates, state=state) for state in (self._start, later))
        return max(time_steps(each, maturity, breaks) for each in at_states)

    def along_the_first(self, t: float, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first component's drift and the size of its noise, with the others at their start."""
        states = np.repeat(self._start[:, None], len(points), axis=1)
        states[0] = points
        return self._drift(t, states)[0], np.linalg.norm(self._diffusion(t, states)[0], axis=0)

    def traps(self, maturity: float) -> list[Trap]:
        # A noise with a bounded slope dies out too fast for a path to reach its zero.
        if self._functions[1].regular:
            return []
        with np.errstate(all="ignore"):
            return [*traps(self._start, self.sizes, self._drift, self._diffusion, maturity)]

    def _examine(self, states: np.ndarray, times: np.ndarray, maturity: float) -> Survey:
        """The survey for states over (visit, component, path).

        Differences span a good part of the paths' spread, so that a jump has a finite slope.
        """
        size, own = self._size, np.arange(self._size)
        known = np.nan_to_num(states)
        nudges = 0.25 * known.std(axis=2) + 1e-6 * (self.sizes + np.abs(known).max(axis=2))
        nudges[0] = nudges[1:].min(axis=0)
        paths = int(np.clip(_MOST_SLOPES // size, 4, WIDTH))
        # Along the new axis comes each state itself, and then a copy nudged in each component.
        moved = np.repeat(states[:, :, None, :paths], size + 1, axis=2)
        moved[:, own, own + 1] += nudges[:, :, None]
        flat = moved.reshape(len(times), size, -1)
        drifts = np.array([*map(self._drift, times, flat)]).reshape(moved.shape)
        noises = (n.reshape(size, -1, size + 1, paths) for n in map(self._diffusion, times, flat))
        still, nudged = np.swapaxes(
            [np.array([n[:, :, 0], n[own, :, own + 1]]) for n in noises], 0, 1
        )
        slopes = (drifts[:, :, 1:] - drifts[:, :, :1]) / nudges[:, None, :, None]
        jacobians = np.nan_to_num(np.moveaxis(slopes, 3, 1), posinf=0, neginf=0)
        variances = np.nan_to_num(
            ((nudged - still) ** 2).sum(axis=2) / nudges[:, :, None] ** 2, posinf=0
        )
        variance = float(np.sort(variances)[:, :, paths // 2].mean(axis=0).max())

        # A typical path decides: the levels' own differences show what a few stiffer ones do.
        stiffness = np.abs(jacobians / nudges[:, None, :, None] * nudges[:, None, None]).sum((2, 3))
        chosen = stiffness.argsort(axis=1, kind="stable")[:, 3 * paths // 4]
        typical = jacobians[np.arange(len(times)), chosen]
        rates = np.linalg.eigvals(typical)
        # Implicit steps get through a stiff start unharmed.
        implicit = implicit_steps(rates[1:], variance, maturity)
        noise = np.nan_to_num(still[-1], posinf=0, neginf=0).mean(axis=2)
        noise = noise if len(self._functions[1].shape) == 2 else np.diag(noise[:, 0])
        linearised = Linearised(jacobians[-2:].mean(axis=(0, 1)), noise)
        return Survey(explicit_steps(rates, variance, maturity), implicit, linearised)

    def _drift(self, t: float, states: np.ndarray) -> np.ndarray:
        """Shape (components, samples)."""
        return self._tried(self._functions[0], t, states).reshape(self._size, -1)

    def _diffusion(self, t: float, states: np.ndarray) -> np.ndarray:
        """Shape (components, factors, samples); with one factor if each component has its own."""
        return self._tried(self._functions[1], t, states).reshape(self._size, -1, states.shape[1])

    def _tried(self, function: Coefficient, t: float, states: np.ndarray) -> np.ndarray:
        """What a function does beyond the boundaries does not count."""
        if self._boundaries:
            states = np.vstack([clipped(self._boundaries, states[0]), states[1:]])
        return function.tried(t, states)
