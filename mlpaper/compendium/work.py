"""Counted work, on which every claim about cost is judged. It is the same on every machine.

The unit is one normal variable. A run's work is

    plain sampling + s·(what the method adds) + o·(Python's overhead).

A method adds its root searches, quadrature nodes, drift searches and their pilots. The library
declares the first two terms as `Result.cost`. docs/reproducing.md gives the weights inside them.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

import mlpaper as ml

from .._problems.base import Problem
from .._transforms.richardson import extrapolated
from .claims import Claim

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
"""For each level of a call, and for each point of a sparse grid."""

COUNT = "the weights of the counted work"
WORK_LABEL = "counted work (normal variables)"


def counted_work(
    result: ml.Result, plain: Problem | None = None, richardson: int = 0
) -> np.ndarray:
    """A run's work under each of the `WEIGHTS`.

    `plain` is its problem without the method. Left out, only a search for a drift counts as added.
    """
    samples, each = result.levels.samples.values, result.levels.cost.values
    sampling = samples @ each
    pilots = result.cost - sampling
    if plain is not None:
        coarsest = int(result.levels[plain.size_name][0])
        sampling = _declared(extrapolated(plain.starting_at(coarsest), richardson), samples)
    points = samples[0] if result.method == "asgq" else 0
    return _totals(sampling, samples @ each - sampling + PILOT * pilots, len(samples), points)


def planned_work(problem: Problem, plain: Problem, samples: np.ndarray) -> np.ndarray:
    """The same for a run that would take so many `samples` on each level."""
    sampling = _declared(plain, samples)
    return _totals(sampling, _declared(problem, samples) - sampling, len(samples))


def _declared(problem: Problem, samples: np.ndarray) -> float:
    return float(samples @ [problem.cost(k, 2 if k else 1) for k in range(len(samples))])


def _totals(sampling: float, added: float, levels: int, points: int = 0) -> np.ndarray:
    overhead = LEVEL_OVERHEAD * levels + POINT_OVERHEAD * points
    return sampling + np.array(list(WEIGHTS.values())) @ [added, overhead]


def weighted(data: xr.Dataset, weights: str = USUAL) -> xr.Dataset:
    """The results under one set of weights."""
    return data.sel(weights=weights, drop=True) if "weights" in data.dims else data


def on_any_weights(
    data: xr.Dataset, judge: Callable[[xr.Dataset], Claim], overhead: bool = True
) -> Claim:
    """A claim about cost, which depends on a choice if the weights change its verdict."""
    names = [name for name, (_, added) in WEIGHTS.items() if overhead or not added]
    return Claim.over(COUNT, {name: judge(weighted(data, name)) for name in names})
