"""Error against work for methods on a single time grid.

This follows section 5 of Bayer, Ben Hammouda and Tempone, "Numerical smoothing and hierarchical
approximations for efficient option pricing and density estimation". By their (3.2), a run's error
is the bias of its grid plus the run's own error. For Monte Carlo the own error is the half-width of
the 95% interval. For a sparse grid it is the distance from the exact value on that time grid.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import mlpaper as ml

from .._core.facts import Facts
from .._core.transform import Transformed
from .stopwatch import Timed, timed
from .work import counted_work, tabulate

METHODS = ("MC", "MC + Richardson", "ASGQ", "ASGQ + Richardson")
_MOST_RUNS = 32  # on one grid
_LONG_RUN = 0.05  # seconds; a longer run is timed at most twice


class Run(NamedTuple):
    evaluations: int
    own_error: float
    seconds: float
    value: float
    value_stderr: float


class Sweep:
    """Repeats an estimator on each time grid at growing effort, and keeps the errors and work.

    Errors are relative to `truth`. In the dataset, `work` counts the time steps of every asset, on
    both of Richardson's grids. `counted` is all that a run does, under each set of weights.
    """

    def __init__(self, truth: float, most_work: float, assets: int = 1) -> None:
        self._truth, self._most_work, self._assets = truth, most_work, assets
        self._grids: dict[tuple[str, int], dict[str, float]] = {}  # by method and steps
        self._runs: dict[tuple[str, int], list[dict[str, ArrayLike]]] = {}

    def more_samples(self, mc: partial[ml.Result], limit: ml.Result) -> None:
        """Run `mc`, which lacks only its `samples`, with ever more. It converges to `limit`."""
        most, enough = self._most_work / self._size(mc), abs(limit.value - self._truth) / 4
        self._record("MC", mc, limit, lambda run: list(_sampling_runs(run, most, enough)))

    def more_points(self, asgq: partial[ml.Result], limit: ml.Result) -> None:
        """Run `asgq`, which lacks only `max_points`, with ever more. It converges to `limit`."""
        most = self._most_work / 100 / self._size(asgq) ** 0.5
        self._record("ASGQ", asgq, limit, lambda run: quadrature_runs(run, limit, most))

    def dataset(self) -> xr.Dataset:
        """The runs so far, by method (`variant`), time steps and run."""
        runs = {(*grid, k): run for grid in self._runs for k, run in enumerate(self._runs[grid])}
        steps, longest = sorted({n for _, n in self._grids}), max(map(len, self._runs.values()))
        data = tabulate(runs, variant=list(METHODS), steps=steps, run=list(range(longest)))
        grids = tabulate(self._grids, variant=list(METHODS), steps=steps)
        return data.assign(
            own_error=data.own_error / self._truth,
            bias=grids.bias,
            bias_stderr=grids.bias_stderr,
            work=data.evaluations * grids["size"],
        )

    def _size(self, run: partial[ml.Result]) -> int:
        """The time steps in one evaluation. Richardson adds a grid with twice as many."""
        return run.keywords["steps"] * (1 + 2 * run.keywords["richardson"]) * self._assets

    def _record(
        self,
        method: str,
        run: partial[ml.Result],
        limit: ml.Result,
        repeat: Callable[[Callable[..., ml.Result]], list[Run]],
    ) -> None:
        results: list[ml.Result] = []

        def recorded(**effort: int) -> ml.Result:
            results.append(run(**effort))
            return results[-1]

        runs = repeat(recorded)
        richardson, plain = run.keywords["richardson"], getattr(run.args[0], "inner", run.args[0])
        by_evaluations = {int(result.levels.samples[0]): result for result in results}
        grid = f"{method} + Richardson" if richardson else method, run.keywords["steps"]
        self._runs[grid] = [
            r._asdict()
            | {"counted": counted_work(by_evaluations[r.evaluations], plain, richardson)}
            for r in runs
        ]
        self._grids[grid] = {
            "bias": limit.value / self._truth - 1,
            "bias_stderr": limit.stderr / self._truth,
            "size": self._size(run),
        }


def _best_time(run: Callable[[], ml.Result]) -> Timed:
    """The least CPU time of up to three runs; the first may include compilation."""
    times: list[float] = []
    while len(times) < 3:
        result, seconds = timed(run)
        times.append(seconds)
        if result.cost > 1e7 or (len(times) > 1 and seconds > _LONG_RUN):
            break
    return Timed(result, min(times))


def _sampling_runs(run: Callable[..., ml.Result], most: float, enough: float) -> Iterator[Run]:
    """Triple the samples, up to about `most`, until the interval's half-width is below `enough`."""
    for samples in 300 * 3 ** np.arange(1 + max(int(np.log(most / 300) / np.log(3)), 1)):
        result, seconds = _best_time(partial(run, samples=samples))
        yield Run(int(samples), 1.96 * result.stderr, seconds, result.value, result.stderr)
        if 1.96 * result.stderr < enough:
            return


def quadrature_runs(run: Callable[..., ml.Result], grid: ml.Result, most: float) -> list[Run]:
    """Run ever larger sparse grids, up to `most` points. `grid` is the value they converge to.

    A run is charged the worst error of itself and all larger runs, so that no lucky cancellation
    counts. Its error is at least the standard error of `grid`.
    """
    runs: list[Run] = []
    with warnings.catch_warnings(action="ignore", category=ml.ConvergenceWarning):
        for limit in 4 * 1.6 ** np.arange(_MOST_RUNS):
            result, seconds = _best_time(partial(run, max_points=int(limit)))
            used, error = int(result.levels.samples[0]), abs(result.value - grid.value)
            if not runs or used > runs[-1].evaluations:
                runs.append(Run(used, max(error, grid.stderr), seconds, result.value, 0))
            if result.converged or 1.6 * limit > most:
                break
    errors = [run.own_error for run in runs]
    if not result.converged:  # the last run has no larger one to expose a lucky error
        errors[-1] = max(errors[-2:])
    return [run._replace(own_error=max(errors[k:])) for k, run in enumerate(runs)]


@dataclass(frozen=True)
class KinkIgnored(Transformed):
    """Hides a problem's kink, so that `asgq` accepts the problem without smoothing."""

    @functools.cached_property
    def facts(self) -> Facts:
        return self.inner.facts.but(has_kink=False)
