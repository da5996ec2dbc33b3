"""Paths of a model, to look at."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .. import _checks as check
from .._compiler.callback import raise_callback_error
from .._compiler.formulas.nodes import Node, Value
from .._compiler.memory import Scratch
from .._core.messages import unstable
from .._core.options import make_job
from .._limits import MOST_NORMALS, MOST_STEPS
from .._random.exact import EXACT
from .._random.stream import Stream
from .models.base import Process
from .models.curves import Floats
from .path_loop import simulation
from .payoffs.base import Payoff
from .payoffs.kinks import Kink
from .payoffs.path import Path
from .problem import Paths

if TYPE_CHECKING:
    import xarray as xr

_BLOCK = 256  # paths; every block is whole, so a path does not depend on how many are asked for
_LANES = 64  # the same for every model, so that one seed gives them the same Brownian paths
_FEWEST_STEPS, _STEPS_PER_STABLE = 256, 16


@dataclass(frozen=True)
class _History(Payoff):
    """Stands in for a payoff, so that `Paths` keeps the assets on these dates."""

    dates: tuple[float, ...]

    @property
    def event_times(self) -> tuple[float, ...]:
        return self.dates

    def underlying(self, path: Path) -> list[Node]:
        return [price for date in path.history(self.dates) for price in date]

    def value(self, path: Path, underlying: list[Node]) -> Value:
        return underlying[-1]

    def kink(self, underlying: list[Node], value: Node) -> Kink | str:
        return "it pays nothing"


def simulate(
    model: Process,
    times: float | Floats,
    paths: int,
    *,
    scheme: str | None = None,
    steps: int | None = None,
    seed: int | None = None,
) -> "xr.DataArray":
    """Independent paths of a model at some times.

    Parameters
    ----------
    model : GBM, Heston, LocalVol, CIR, SDE or Model
    times : sequence of float
        In years, increasing. A time 0 gives the start.
    paths : int
    scheme : str, optional
        By default an exact one if the model has one, or else the one that `estimate` tries first.
    steps : int, optional
        The least number of steps up to the last time. An exact scheme needs none between the times.
        Any other takes 256 by default, or 16 times the fewest stable steps if that is more.
    seed : int, optional
        Drawn afresh if not given.

    Returns
    -------
    xarray.DataArray
        Over `path` and `time`, and `asset` if the model has several assets or components. Its
        attributes are the `scheme`, the `steps` and the `seed`. The bias of the steps is not
        measured, so use `estimate` for an expectation.

    Examples
    --------
    >>> import mlpaper as ml
    >>> simulate(ml.GBM(100, 0.2), [0, 0.5, 1], 10, seed=1).sizes["time"]
    3
    """
    import xarray as xr

    times, count = check.times("times", times), check.integer("paths", paths, at_least=1)
    if not times[-1]:
        raise ValueError(f"times={list(times)} has no time after the start; pass a later one too")
    problem = _on_its_grid(
        Paths(model, _History(times), times[-1], scheme=scheme, steps=steps), steps
    )
    if count * len(times) * model.assets > MOST_NORMALS:
        raise ValueError(
            f"paths={count:,} at {len(times):,} times is above the limit of {MOST_NORMALS:,} "
            "numbers in all; pass fewer, or use estimate for an expectation"
        )
    if 2 * problem.size(0) < problem.facts.stable_size:
        check.warn(f"{unstable(problem, 0)}.")
    job = make_job(problem, seed)
    values = _sampled(problem, count, job.key()).reshape(count, len(times), model.assets)
    if lost := int((~np.isfinite(values).all(axis=(1, 2))).sum()):
        check.warn(
            f"{lost:,} of {count:,} paths are not finite: they blew up, or left the domain of a "
            "function. Take more steps or another scheme, or mend the function"
        )
    assets = list(model.names or range(model.assets))
    found = xr.DataArray(
        values,
        {"path": np.arange(count), "time": list(times), "asset": assets},
        attrs={"scheme": problem.scheme_name, "steps": problem.size(0), "seed": str(job.seed)},
    )
    return found if model.assets > 1 else found.squeeze("asset", drop=True)


def _on_its_grid(problem: Paths, steps: int | None) -> Paths:
    """The problem with the default scheme and steps, where the user has named none."""
    scheme = problem.scheme or problem.model.dates_scheme or problem.promising_schemes[0]
    problem = problem.replace(scheme=scheme)
    if steps or problem.discretised.exact:
        return problem
    stable = problem.facts.stable_size
    if stable > MOST_STEPS:
        raise ValueError(problem.facts.why_unstable.format(size="any steps", stable=f"{stable:,}"))
    return problem.starting_at(min(max(_FEWEST_STEPS, _STEPS_PER_STABLE * stable), MOST_STEPS))


def _sampled(problem: Paths, count: int, key: np.ndarray) -> np.ndarray:
    """The assets on the dates, over (path, date and asset)."""
    scratch, kernels = Scratch(), problem.underlying_kernels
    stream = Stream(EXACT, problem.dimension(0), _BLOCK, scratch, key, lanes=_LANES)
    evaluate = simulation(kernels, problem.grids(0, 1), stream, scratch)
    values = np.empty((count, kernels.outputs))
    for block, start in enumerate(range(0, count, _BLOCK)):
        stream.start(block, _BLOCK)
        values[start : start + _BLOCK] = evaluate(_BLOCK)[0, :, : min(_BLOCK, count - start)].T
        raise_callback_error()
    return values
