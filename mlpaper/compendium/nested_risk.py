"""The book of Xu and Wang's section 4.1, and the methods that they compare on it."""

import functools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import mlpaper as ml

from .._problems.base import Problem
from .._problems.nested import NestedProblem

_LOSS_SHARE = 0.2  # the threshold, as a share of today's value; the paper does not give one

METHODS = {
    "MLMC": {},
    "smoothed MLMC": {},
    "smoothed AMLMC": {"antithetic": True},
    "smoothed MLQMC": {"sobol": True},
    "smoothed AMLQMC": {"antithetic": True, "sobol": True},
}


@functools.cache
def paper_book(assets: int) -> ml.Portfolio:
    """One call on each asset. The first asset is independent of the rest."""
    index = np.arange(assets)
    correlation = 0.98 ** np.abs(index[:, None] - index)
    correlation[0, 1:] = correlation[1:, 0] = 0
    model = ml.GBM(100, np.sqrt(0.3), rate=0.05, correlation=correlation)
    call = {"kind": "call", "strike": 95, "maturity": 0.1, "quantity": 1}
    return ml.Portfolio(model, [call | {"asset": asset} for asset in range(assets)])


def paper_problem(assets: int, **options: Any) -> NestedProblem:
    """The probability of a large loss, with the paper's inner sampling unless `options` differ."""
    book, standard = paper_book(assets), {"antithetic": False, "sobol": False, "correlated": True}
    loss = ml.Loss(book, horizon=0.02, drift=0.08, **(standard | options))
    return loss.exceeds(_LOSS_SHARE * book.value())


def paper_method(assets: int, method: str) -> Problem:
    problem = paper_problem(assets, **METHODS[method])
    return ml.smooth(problem, direction="first") if "smoothed" in method else problem


def paper_levels(
    assets: Sequence[int], methods: Sequence[str], samples: Sequence[int], **options: Any
) -> xr.Dataset:
    """`diagnose` for each number of assets. Methods with the same inner samples share them."""
    rows = []
    for count in assets:
        runs = []
        for sobol in False, True:
            if group := [m for m in methods if METHODS[m].get("sobol", False) == sobol]:
                problem = ml.stack(*(paper_method(count, method) for method in group))
                run = ml.diagnose(problem, len(samples), samples, **options)
                runs.append(
                    run.drop_vars("cost").rename(output="variant").assign_coords(variant=group)
                )
        rows.append(xr.concat(runs, "variant", data_vars="all"))
    return xr.concat(rows, "assets").assign_coords(assets=list(assets))


def exact_probability(assets: int) -> float:
    """By full Black–Scholes revaluation, to about 1e-5: no inner samples and no estimator of ours.

    The loss falls as all assets rise, so it is bisected along that direction, and the other
    directions are averaged over by Sobol' points.
    """
    problem = paper_problem(assets)
    loss = cast(ml.Loss, problem.loss)
    book, rising = loss.book, loss.book.model.loadings.sum(axis=0)[:, None]
    rising = rising / np.linalg.norm(rising)
    z = ndtri(qmc.Sobol(assets, seed=1).random_base2(14)).T
    z, y = z - rising * (rising.T @ z), np.zeros(z.shape[1])
    for width in 4 * 0.5 ** np.arange(22):
        lost = book.value() - book.value(loss.spots(z + rising * y), loss.horizon)
        y += width * np.sign(lost - problem.payoff.strike)
    return float(ndtr(y).mean())
