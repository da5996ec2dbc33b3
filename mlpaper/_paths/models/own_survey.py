"""Facts about a user's step, found by running it on a few fixed Brownian paths.

Each path is run on a ladder of grids. The coarsest stable grid is the first from which on the law
of the final states is near that on the finest. The differences between the finest grids give the
orders. A weak order above 1 would need too many paths, so it is measured on one step by quadrature.
"""

import functools
import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._compiler.callback import raise_callback_error
from ..._compiler.formulas.derivatives import is_continuous
from ..._compiler.formulas.nodes import state
from ..._compiler.memory import Scratch
from ..._compiler.simd import WIDTH
from ..._random.exact import EXACT
from ..._random.stream import Stream
from ..grid import Grid, Grids
from ..kernels import Kernels
from ..path_loop import simulated, simulation
from .stability import time_steps
from .timeline import Timeline
from .walk import Walker

if TYPE_CHECKING:
    from .own import Model

_PATHS = 128
_FINEST = 1 << 9, 1 << 12, 1 << 15, 1 << 18  # the ladder grows until its last grids are stable
_MOST_WORK = 1e9  # of a longer ladder
_MEASURED = 4  # the last differences of the ladder, which give the orders
# A grid is stable if its quantiles are off by less than this share of the interquartile range.
# For Euler's steps under mean reversion that says hκ < 1, as the rule of `stability.py` does.
_NEAR = 0.2
_MARGIN = 0.3  # an order is contradicted if it is measured to be lower by more than this
_ROUNDING = 1e-10
_MOST_NODES = 1 << 16
_SHOCKS, _MOST_SHOCKED = 24, 1 << 23  # the lags at which responses are found, and their normals


class StepSurvey:
    def __init__(self, model: "Model", maturity: float) -> None:
        self._model, self._maturity, (self._step,) = model, maturity, model.functions
        self._breaks = model.change_times(maturity)
        timeline = Timeline(maturity, breaks=self._breaks)
        machine = model.discretise("step", timeline).machine
        self._machine = replace(machine, outputs=tuple(map(state, machine.start)))
        self._kernels, self._grid = Kernels(self._machine), Grid.holding(timeline.knots)

    @functools.cached_property
    def stable_steps(self) -> int:
        steps = self._grid.steps << self._ladder[0] if self._ladder[0] else 1
        if self._step.autonomous:
            return steps
        # A factor that changes in time may vanish at the start, so a later state is tried too.
        states = np.ravel(self._model.x0), self._typical[:, -1]
        rates = (functools.partial(self._rates, x=x[:, None]) for x in states)
        return max(steps, *(time_steps(each, self._maturity, self._breaks) for each in rates))

    @functools.cached_property
    def visited(self) -> np.ndarray:
        """States of ordinary and of extreme paths, over (visit, component, path)."""
        steps = min(max(32, self._grid.steps << self._ladder[0]), 1 << 14)
        walker = Walker(self._machine, range(self._model.assets), self._maturity)
        return walker.visited(1 << steps.bit_length())

    def responses(self, times: np.ndarray) -> np.ndarray | None:
        """How much a shock at each time moves the first component's end, over (noise, time)."""
        found = self._responses
        return found and np.array([np.interp(times, found[0], row) for row in found[1]])

    @functools.cached_property
    def contradiction(self) -> str | None:
        """A message, if an order is clearly lower than the model declares."""
        model, (weak, strong) = self._model, self._measured_orders()
        if model.weak_order > 1:
            weak = min(weak, self._local_order())
        faults = [
            f"{name}={declared:g}, but the differences between its levels show about {found:.1f}"
            for name, found in {"weak_order": weak, "strong_order": strong}.items()
            if max(found, 0) < (declared := getattr(model, name)) - _MARGIN
        ]
        if not faults:
            return None
        return (
            f"the model declares {'; and '.join(faults)}. Mend the step, or declare the lower "
            "order, since the choice of levels and the estimate of the bias rest on it"
        )

    @functools.cached_property
    def _ladder(self) -> tuple[int, np.ndarray]:
        """The first stable level, and the final states over (level, component, path)."""
        for finest in _FINEST:
            ends = self._ends(max(math.ceil(math.log2(finest / self._grid.steps)), _MEASURED))
            with np.errstate(all="ignore"):
                near = self._resembles(ends) & np.isfinite(ends).all(axis=2)
            stable = max(np.flatnonzero(~near.all(axis=1)) + 1, default=0)
            if stable < len(ends) - _MEASURED or self._work(8 * finest) > _MOST_WORK:
                break
        # Paths that fail on every grid have left the function's domain, which the run will say.
        return (int(stable) if np.isfinite(ends[-1]).all() else 0), ends

    def _work(self, steps: int) -> float:
        return 2 * _PATHS * steps * (self._machine.factors + self._kernels.works["step"])

    def _ends(self, doublings: int) -> np.ndarray:
        grids, scratch = Grids(self._grid.refined(1 << doublings), 2, doublings + 1), Scratch()
        dimension = grids.finest.dimension(self._machine.factors)
        stream = Stream(EXACT, dimension, _PATHS, scratch, lanes=WIDTH)
        stream.start(0, _PATHS)
        ends = simulation(self._kernels, grids, stream, scratch)(_PATHS)[::-1].copy()
        with suppress(Exception):  # the run itself reports what the function raises
            raise_callback_error()
        return ends

    def _resembles(self, ends: np.ndarray) -> np.ndarray:
        """Whether the centre and the shape of each level's law are near those of the finest."""
        gaps, (spread, reach) = np.sort(ends) - np.sort(ends[-1]), self._scales(ends[-1])
        shifts = np.median(gaps, axis=2)
        shapes = np.median(np.abs(gaps - shifts[..., None]), axis=2)
        return (np.abs(shifts) <= _NEAR * reach) & (shapes <= _NEAR * spread)

    def _scales(self, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's interquartile range, and that plus a tenth of its move."""
        low, median, high = np.quantile(ends, [0.25, 0.5, 0.75], axis=1)
        start = np.ravel(self._model.x0)
        spread = high - low + 1e-9 * (np.abs(start) + np.abs(median)) + 1e-300
        return spread, spread + 0.1 * np.abs(median - start)

    @property
    def _typical(self) -> np.ndarray:
        """The final states of a few paths, over (component, path)."""
        return np.nan_to_num(self._ladder[1][-1, :, :5], posinf=0, neginf=0)

    def _rates(self, shares: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The drift and the variance that a short step shows, each over (time, component)."""
        h, noises = 1e-6 * self._maturity, self._machine.factors
        moves = np.sqrt(h) * np.vstack([np.zeros(noises), np.eye(noises)])
        times = shares * self._maturity
        still, *moved = (self._step.after(times, x, h, dw).T for dw in moves)
        rates = (still - x.T) / h, sum((each - still) ** 2 for each in moved) / h
        return tuple(np.nan_to_num(rate, posinf=0, neginf=0) for rate in rates)

    @functools.cached_property
    def _responses(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Some times, and the responses to shocks there, on the path that has no other noise."""
        grid = Grid.holding(self._grid.knots, 32 + 4 * self.stable_steps)
        noises = self._machine.factors
        if grid.steps * noises**2 * _SHOCKS > _MOST_SHOCKED:
            return None
        places = np.unique(grid.steps - np.geomspace(1, grid.steps, _SHOCKS).round().astype(int))
        rows = (places * noises + np.arange(noises)[:, None]).ravel()
        normals = np.zeros((grid.steps * noises, 1 + len(rows)))
        normals[rows, 1 + np.arange(len(rows))] = 1
        with suppress(Exception), np.errstate(all="ignore"):
            ends = simulated(self._kernels, normals, grid)[0]
            moves = (ends[1:] - ends[0]).reshape(noises, -1) / grid.weights[places]
            if np.isfinite(moves).all() and moves.any():
                return self._maturity * grid.middles[places], moves / np.abs(moves).max()
        return None

    def _measured_orders(self) -> tuple[float, float]:
        """The weak and the strong order that the last differences show, in the worst component."""
        stable, ends = self._ladder
        if stable >= len(ends) - _MEASURED or not np.isfinite(ends[-_MEASURED - 1 :]).all():
            return math.inf, math.inf
        changes, apart = np.diff(ends, axis=0)[[-_MEASURED, -1]], (_MEASURED - 1) * math.log(2)
        least = _ROUNDING * np.abs(ends[-1]).max(axis=1)
        means, sizes = np.abs(changes.mean(axis=2)), np.median(np.abs(changes), axis=2)
        errors = changes.std(axis=2) / _PATHS**0.5
        with np.errstate(all="ignore"):
            weak = np.log((means[0] + errors[0]) / (means[1] - errors[1])) / apart
            strong = np.log(sizes[0] / sizes[1]) / apart
        clear = (means > 5 * errors + least).all(axis=0), (sizes > least).all(axis=0)
        return weak[clear[0]].min(initial=np.inf), strong[clear[1]].min(initial=np.inf)

    def _local_order(self) -> float:
        """The weak order p, since one step and two half steps differ by O(hᵖ⁺¹) in their moments.

        The moments come from Gauss–Hermite quadrature, whose own error is of that order too.
        """
        noises, count = self._machine.factors, math.ceil(self._model.weak_order) + 1
        if count ** (2 * noises) > _MOST_NODES or not is_continuous(self._machine.step.values()):
            return math.inf
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        index = np.indices([count] * 2 * noises).reshape(2, noises, -1)
        masses = (weights / weights.sum())[index].prod(axis=(0, 1))
        _, scales = self._scales(self._ladder[1][-1])
        t, after = 0.37 * self._maturity, self._step.after

        def defect(x: np.ndarray, h: float) -> float:
            first, second = nodes[index] * math.sqrt(h / 2)
            halves = after(t + h / 2, after(t, x, h / 2, first), h / 2, second)
            moves = (np.array([halves, after(t, x, h, first + second)]) - x) / scales[:, None]
            return float(sum(np.abs(np.diff(moves**k @ masses, axis=0)).sum() for k in (1, 2, 3)))

        h = self._maturity / (64 * self.stable_steps)
        with np.errstate(all="ignore"):
            long, short = np.median(
                [[defect(x[:, None], each) for each in (h, h / 4)] for x in self._typical.T], axis=0
            )
            rounding = 1e-13 * (1 + np.abs(self._typical).max(axis=1) / scales).sum()
        return math.log(long / short, 4) - 1 if min(long, short) > rounding else math.inf
