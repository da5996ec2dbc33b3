"""Error against work for single-grid methods, as section 5 of the smoothing paper measures it.

By its (3.2), a run's error is its grid's bias plus a part of its own: the half-width of the 95%
interval for Monte Carlo, and the distance from the grid's value for a sparse grid.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

import mlpaper as ml

from .._jit.memory import Scratch
from .._problems.base import BlockFunction
from .._random.stream import Stream
from .._transforms.base import Transformed
from .stopwatch import Timed, timed
from .work import WEIGHTS, counted_work

METHODS = ("MC", "MC + Richardson", "ASGQ", "ASGQ + Richardson")
_MOST_RUNS, _LONG_RUN = 32, 0.05


class Run(NamedTuple):
    evaluations: int
    own_error: float
    seconds: float
    value: float
    value_stderr: float


class Sweep:
    """Repeats an estimator on one grid at growing effort, and keeps the errors and work.

    Errors are relative to `truth`. The work is a count of time steps, for each asset and both of
    Richardson's grids. `counted` is all that a run does, under each set of weights.
    """

    def __init__(self, truth: float, most_work: float, assets: int = 1) -> None:
        self._truth, self._most_work, self._assets = truth, most_work, assets
        self._rows: dict[tuple[str, int], tuple[list[Run], list[float]]] = {}
        self._counts: dict[tuple[str, int, int], np.ndarray] = {}

    def more_samples(self, mc: partial[ml.Result], limit: ml.Result) -> None:
        """`mc` lacks only its `samples`, and `limit` is what it converges to."""
        most, enough = self._most_work / self._size(mc), abs(limit.value - self._truth) / 4
        self._keep("MC", mc, limit, lambda run: list(sampling_runs(run, most, enough)))

    def more_points(self, asgq: partial[ml.Result], limit: ml.Result) -> None:
        """`asgq` lacks only its `max_points`, and `limit` is what it converges to."""
        most = self._most_work / 100 / self._size(asgq) ** 0.5
        self._keep("ASGQ", asgq, limit, lambda run: quadrature_runs(run, limit, most))

    def _size(self, run: partial[ml.Result]) -> int:
        return run.keywords["steps"] * (1 + 2 * run.keywords["richardson"]) * self._assets

    def _keep(
        self,
        name: str,
        run: partial[ml.Result],
        limit: ml.Result,
        repeat: Callable[[Callable[..., ml.Result]], list[Run]],
    ) -> None:
        results: list[ml.Result] = []

        def recorded(**effort: int) -> ml.Result:
            results.append(run(**effort))
            return results[-1]

        richardson, plain = run.keywords["richardson"], getattr(run.args[0], "inner", run.args[0])
        row = name + " + Richardson" * richardson, run.keywords["steps"]
        bias = [limit.value / self._truth - 1, limit.stderr / self._truth]
        self._rows[row] = repeat(recorded), [*bias, self._size(run)]
        for used, result in {int(r.levels.samples[0]): r for r in results}.items():
            self._counts[*row, used] = counted_work(result, plain, richardson)

    def dataset(self) -> xr.Dataset:
        grids = sorted({steps for _, steps in self._rows})
        shape = len(METHODS), len(grids)
        runs, each = np.full((len(Run._fields), *shape, _MOST_RUNS), np.nan), np.empty((3, *shape))
        counts = np.full((len(WEIGHTS), *shape, _MOST_RUNS), np.nan)
        for row, column in np.ndindex(shape):
            found, each[:, row, column] = self._rows[METHODS[row], grids[column]]
            runs[:, row, column, : len(found)] = np.transpose(found)
            for k, run in enumerate(found):
                key = METHODS[row], grids[column], run.evaluations
                counts[:, row, column, k] = self._counts[key]
        dims = ("variant", "steps", "run")
        data = xr.Dataset(
            {name: (dims, values) for name, values in zip(Run._fields, runs, strict=True)},
            {"variant": list(METHODS), "steps": grids, "run": np.arange(_MOST_RUNS)},
        )
        data = data.assign(counted=(("weights", *dims), counts))
        data = data.assign_coords(weights=list(WEIGHTS)).dropna("run", how="all")
        for name, values in zip(("bias", "bias_stderr", "size"), each, strict=True):
            data[name] = dims[:2], values
        return data.assign(
            own_error=data.own_error / self._truth, work=data.evaluations * data["size"]
        ).drop_vars("size")


def _best(run: Callable[[], ml.Result]) -> Timed:
    """The least CPU time of up to three runs; the first may include compilation."""
    times: list[float] = []
    while len(times) < 3:
        result, seconds = timed(run)
        times.append(seconds)
        if result.cost > 1e7 or (len(times) > 1 and seconds > _LONG_RUN):
            break
    return Timed(result, min(times))


def sampling_runs(run: Callable[..., ml.Result], most: float, enough: float) -> Iterator[Run]:
    """Three times the samples each time, until the interval's half-width is `enough`."""
    for samples in 300 * 3 ** np.arange(1 + max(int(np.log(most / 300) / np.log(3)), 1)):
        result, seconds = _best(partial(run, samples=samples))
        yield Run(int(samples), 1.96 * result.stderr, seconds, result.value, result.stderr)
        if 1.96 * result.stderr < enough:
            return


def quadrature_runs(run: Callable[..., ml.Result], grid: ml.Result, most: float) -> list[Run]:
    """Ever larger sparse grids. Each is charged the worst error of those from it on, so that no
    lucky cancellation counts, and at least the uncertainty of the `grid` value itself."""
    runs: list[Run] = []
    with warnings.catch_warnings(action="ignore", category=ml.ConvergenceWarning):
        for limit in 4 * 1.6 ** np.arange(_MOST_RUNS):
            result, seconds = _best(partial(run, max_points=int(limit)))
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
