"""Counted work, on which every claim about cost is judged. It is the same on every machine.

The unit is one normal variable. A run's work is

    plain sampling + s·(what the method adds) + o·(Python's overhead).

A method adds its root searches, quadrature nodes, drift searches and their pilot runs. The library
declares the first two terms as `Result.cost`, and docs/reproducing.md lists what they count. The
weights s and o are a matter of judgement, so each claim is judged under several.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

import mlpaper as ml

from .._core.problem import Problem
from .._core.richardson import extrapolated
from .claims import Claim

Key = TypeVar("Key", bound=tuple[object, ...])

USUAL, WITH_OVERHEAD = "the usual weights", "Python's overhead added"
WEIGHTS = {  # s and o
    USUAL: (1.0, 0.0),
    "searches at half weight": (0.5, 0.0),
    "searches at double weight": (2.0, 0.0),
    WITH_OVERHEAD: (1.0, 1.0),
}
PILOT = 2
"""A sample of a drift's pilot counts twice, since the drift must also be fitted to it."""
LEVEL_OVERHEAD, POINT_OVERHEAD = 7e5, 700
"""Python's overhead for each level of an estimator's run, and for each point of a sparse grid."""

COUNT = "the weights of the counted work"
WORK_LABEL = "counted work (normal variables)"


def counted_work(
    result: ml.Result, plain: Problem | None = None, richardson: int = 0
) -> np.ndarray:
    """A run's work under each of the `WEIGHTS`.

    `plain` is the run's problem before it was smoothed or given a drift. If `plain` is left out,
    only the pilot runs count as added by the method.
    """
    samples, costs = result.levels.samples.values, result.levels.cost.values
    sampling = samples @ costs
    pilots = result.cost - sampling
    if plain is not None:
        coarsest = int(result.levels[plain.facts.size_name][0])
        sampling = _declared_cost(extrapolated(plain.starting_at(coarsest), richardson), samples)
    points = samples[0] if result.method == "asgq" else 0
    return _totals(sampling, samples @ costs - sampling + PILOT * pilots, len(samples), points)


def planned_work(problem: Problem, plain: Problem, samples: np.ndarray) -> np.ndarray:
    """The work, under each of the `WEIGHTS`, of a run that would take `samples` on each level."""
    sampling = _declared_cost(plain, samples)
    return _totals(sampling, _declared_cost(problem, samples) - sampling, len(samples))


def _declared_cost(problem: Problem, samples: np.ndarray) -> float:
    return float(samples @ [problem.cost(k, 2 if k else 1) for k in range(len(samples))])


def _totals(sampling: float, added: float, levels: int, points: int = 0) -> np.ndarray:
    overhead = LEVEL_OVERHEAD * levels + POINT_OVERHEAD * points
    return sampling + np.array(list(WEIGHTS.values())) @ [added, overhead]


def tabulate(runs: Mapping[Key, Mapping[str, ArrayLike]], **coords: Sequence[object]) -> xr.Dataset:
    """Arrange the measurements of runs on a grid, with NaN where there is no run.

    A run's key holds its label along each of the `coords`. A measurement is either a number, or
    a vector with an entry for each of the `WEIGHTS`.
    """
    data, axes = xr.Dataset(coords=coords | {"weights": list(WEIGHTS)}), coords.values()
    places = np.array([[axis.index(key[k]) for key in runs] for k, axis in enumerate(axes)])
    for name, first in next(iter(runs.values())).items():
        dims = ("weights", *coords) if np.ndim(first) else tuple(coords)
        table = np.full([data.sizes[dim] for dim in dims], np.nan)
        table[..., *places] = np.array([run[name] for run in runs.values()]).T
        data[name] = dims, table
    return data


def weighted(data: xr.Dataset, weights: str = USUAL) -> xr.Dataset:
    """The results under one set of weights."""
    return data.sel(weights=weights, drop=True) if "weights" in data.dims else data


def on_any_weights(
    data: xr.Dataset, judge: Callable[[xr.Dataset], Claim], overhead: bool = True
) -> Claim:
    """Judge a claim about cost under each of the `WEIGHTS`, or only those without `overhead`."""
    names = [name for name, (_, added) in WEIGHTS.items() if overhead or not added]
    return Claim.over(COUNT, {name: judge(weighted(data, name)) for name in names})
