"""Error against work for single-grid methods, as section 5 of the smoothing paper measures it.

By its (3.2), a run's error is its grid's bias plus a part of its own: the half-width of the 95%
interval for Monte Carlo, and the distance from the grid's value for a sparse grid.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

import mlpaper as ml

from .._jit.memory import Scratch
from .._problems.base import BlockFunction, Problem
from .._random.stream import Stream
from .._transforms.base import Transformed

METHODS = ("MC", "MC + Richardson", "ASGQ", "ASGQ + Richardson")
_MOST_RUNS, _LONG_RUN = 32, 0.05


class Run(NamedTuple):
    evaluations: int
    own_error: float
    seconds: float
    value: float
    value_stderr: float


def grid_value(problem: Problem, steps: int, richardson: int, points: int, seed: int) -> ml.Result:
    """What a smoothed problem converges to on one grid, by Sobol' points."""
    return ml.qmc(
        problem,
        steps=steps,
        richardson=richardson,
        samples=points,
        seed=seed,
        workers=1,
        scout=False,
    )


def error_against_work(
    sampled: ml.Paths,
    smoothed: Problem,
    grids: Sequence[int],
    most_work: float,
    points: int,
    seed: int,
) -> xr.Dataset:
    """Real runs on one thread: `mc` and `asgq`, on every grid and at growing effort.

    Errors are relative. The work is a count of time steps, for each asset and both of Richardson's
    grids. `pace_seconds` is the CPU time of one evaluation, without the cost of a call.
    """
    truth, shape = ml.reference_value(sampled), (len(METHODS), len(grids))
    runs, each = np.full((len(Run._fields), *shape, _MOST_RUNS), np.nan), np.empty((4, *shape))
    for row, column in np.ndindex(shape):
        sampling, richardson, steps = row < 2, row % 2, grids[column]
        size = steps * (1 + 2 * richardson) * sampled.model.assets
        problem = sampled if sampling else smoothed
        grid = grid_value(ml.smooth(problem), steps, richardson, points, seed)
        run = partial(
            ml.mc, problem, steps=steps, richardson=richardson, seed=seed, workers=1, scout=False
        )
        if sampling:
            found = list(sampling_runs(run, most_work / size, abs(grid.value - truth) / 4))
        else:
            found = quadrature_runs(problem, steps, richardson, grid, most_work / 100 / size**0.5)
        count = max(int(min(most_work, 2e6)) // size, 64)
        pace = _timed(partial(run, samples=count))[1] / count
        runs[:, row, column, : len(found)] = np.transpose(found)
        each[:, row, column] = grid.value / truth - 1, grid.stderr / truth, size, pace
    dims = ("variant", "steps", "run")
    data = xr.Dataset(
        {name: (dims, values) for name, values in zip(Run._fields, runs, strict=True)},
        {"variant": list(METHODS), "steps": list(grids), "run": np.arange(_MOST_RUNS)},
    ).dropna("run", how="all")
    for name, values in zip(("bias", "bias_stderr", "size", "pace_seconds"), each, strict=True):
        data[name] = dims[:2], values
    return data.assign(
        own_error=data.own_error / truth, work=data.evaluations * data["size"]
    ).drop_vars("size")


def _timed(run: Callable[[], ml.Result]) -> tuple[ml.Result, float]:
    """The least CPU time of up to three runs; the first may include compilation."""
    seconds: list[float] = []
    while len(seconds) < 3:
        started = time.process_time()
        result = run()
        seconds.append(time.process_time() - started)
        if result.cost > 1e7 or (len(seconds) > 1 and seconds[-1] > _LONG_RUN):
            break
    return result, min(seconds)


def sampling_runs(run: Callable[..., ml.Result], most: float, enough: float) -> Iterator[Run]:
    """Three times the samples each time, until the interval's half-width is `enough`."""
    for samples in 300 * 3 ** np.arange(1 + max(int(np.log(most / 300) / np.log(3)), 1)):
        result, seconds = _timed(partial(run, samples=samples))
        yield Run(int(samples), 1.96 * result.stderr, seconds, result.value, result.stderr)
        if 1.96 * result.stderr < enough:
            return


def quadrature_runs(
    problem: Problem, steps: int, richardson: int, grid: ml.Result, most: float
) -> list[Run]:
    """Ever larger sparse grids. Each is charged the worst error of those from it on, so that no
    lucky cancellation counts, and at least the uncertainty of the `grid` value itself."""
    run = partial(ml.asgq, problem, steps=steps, richardson=richardson, rtol=1e-5, scout=False)
    runs: list[Run] = []
    with warnings.catch_warnings(action="ignore", category=ml.ConvergenceWarning):
        for limit in 4 * 1.6 ** np.arange(_MOST_RUNS):
            result, seconds = _timed(partial(run, max_points=int(limit)))
            used, error = int(result.levels.samples[0]), abs(result.value - grid.value)
            if not runs or used > runs[-1].evaluations:
                runs.append(Run(used, max(error, grid.stderr), seconds, result.value, 0))
            if result.converged or 1.6 * limit > most:
                break
    errors = [run.own_error for run in runs]
    if not result.converged:  # nothing vouches for the last run but the one before it
        errors[-1] = max(errors[-2:])
    return [run._replace(own_error=max(errors[k:])) for k, run in enumerate(runs)]


@dataclass(frozen=True)
class KinkIgnored(Transformed):
    """A problem that `asgq` would refuse, as a control."""

    @property
    def has_kink(self) -> bool:
        return False

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        return self.inner.block_function(level, stream, scratch, depth)
