"""The book of Xu and Wang's section 4.1, and the methods that they compare on it."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import mlpaper as ml

from .._problems.base import Problem
from .._problems.loss import FarOptionsPriced
from .._problems.nested import NestedProblem
from .scenarios import thinned_statistics

_LOSS_SHARE = 0.2  # the threshold, as a share of today's value; the paper does not give one
_LEAST_CHANCE = 0.01
_SOBOL_NOISE = 0.1  # of the variance of random inner samples; only the thinning uses it

METHODS = {
    "MLMC": {},
    "AMLMC": {"antithetic": True},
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


class _FirstAssetPriced(FarOptionsPriced):
    @functools.cached_property
    def _is_far(self) -> np.ndarray:
        return np.arange(self.outer_normals) == 0


def same_means(assets: int, method: str) -> Problem:
    """A problem whose levels have the very expectations of `method`'s, and far less variance.

    It is antithetic, and smoothed along the book's main direction. The paper's smoothed method
    prices the first asset by Black–Scholes, so its twin does too.
    """
    problem = paper_problem(assets, antithetic=True)
    if "smoothed" in method:
        loss = _loss(assets)
        fields = {field.name: getattr(loss, field.name) for field in dataclasses.fields(loss)}
        problem = dataclasses.replace(problem, loss=_FirstAssetPriced(**fields))
    return ml.smooth(problem)


def paper_levels(
    assets: Sequence[int], methods: Sequence[str], samples: Sequence[int], seed: int
) -> xr.Dataset:
    """Level statistics from `samples` scenarios a level, which all methods share.

    Methods with the same kind of inner samples share those too.
    """
    books = [
        xr.concat([_level(count, methods, *level, seed) for level in enumerate(samples)], "level")
        for count in assets
    ]
    levels = np.arange(len(samples))
    return (
        xr.concat(books, "assets")
        .assign_coords(assets=list(assets), level=levels, inner_samples=("level", 32 * 2**levels))
        .assign(samples=("level", list(samples)))
    )


def _level(assets: int, methods: Sequence[str], level: int, samples: int, seed: int) -> xr.Dataset:
    generator, groups = np.random.default_rng([seed, assets, level]), []
    outer, first = generator.standard_normal((assets, samples)), _first_asset(assets)[1]
    gaps = _others_gap(assets, outer)
    for sobol in False, True:
        if group := [m for m in methods if METHODS[m].get("sobol", False) == sobol]:
            problem = ml.stack(*(paper_method(assets, method) for method in group))
            noise = 2 * _typical_inner_variance(assets) / problem.size(level)
            spread = first.var() + noise * (_SOBOL_NOISE if sobol else 1)
            chances = np.maximum(np.exp(-(gaps**2) / (4 * spread)), _LEAST_CHANCE if level else 1)
            found = thinned_statistics(problem, level, outer, chances, generator)
            groups.append(
                xr.Dataset({k: ("variant", v) for k, v in found.items()}, {"variant": group})
            )
    return xr.concat(groups, "variant")


def exact_probability(assets: int) -> float:
    """By full Black–Scholes revaluation, to about 1e-5, with no inner samples or estimator."""
    return float(ndtr(_on_threshold(assets, 14)[0]).mean())


def bias_constant(assets: int) -> float:
    """Θ′(c) of Theorem 1, where Θ(c) = ½f(c)·E[σ²(ω) | φ(ω) = c], by quadrature."""

    def theta(shift: float) -> float:
        (below, _), (_, outer), (above, _) = (
            _on_threshold(assets, 8, shift + nudge * step) for nudge in (-0.1, 0, 0.1)
        )
        density = (ndtr(below) - ndtr(above)) / (0.2 * step)
        return float((density * _inner_variance(assets, outer)).mean() / 2)

    step = 0.02 * paper_book(assets).value()
    return (theta(step) - theta(-step)) / (2 * step)


def limiting_kurtosis(assets: int) -> float:
    """That of the smoothed differences as m → ∞.

    A difference is then a normal inner error times a, the density of the first asset's loss at
    the gap that the others leave. That error's variance hardly changes along the threshold, so the
    kurtosis is 3·E[a⁴]/E[a²]².
    """
    z, lost = _first_asset(assets)
    density = np.exp(-(z**2) / 2) / np.abs(np.gradient(lost, z))
    outer = ndtri(qmc.Sobol(assets, seed=1).random_base2(16)).T
    a = np.interp(_others_gap(assets, outer), -lost, density, left=0, right=0)
    return float(3 * (a**4).mean() / (a**2).mean() ** 2)


def _loss(assets: int) -> ml.Loss:
    return cast(ml.Loss, paper_problem(assets, antithetic=True).loss)


def _gap(assets: int, outer: np.ndarray) -> np.ndarray:
    """The exact loss less the threshold."""
    return _loss(assets).roughly(outer) - _LOSS_SHARE * paper_book(assets).value()


def _others_gap(assets: int, outer: np.ndarray) -> np.ndarray:
    """The same with the first asset at its median."""
    return _gap(assets, outer * (np.arange(assets) > 0)[:, None])


@functools.cache
def _first_asset(assets: int) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of its normal, and what it adds to the loss there."""
    outer = np.zeros((assets, 4001))
    outer[0] = ndtri((np.arange(4001) + 0.5) / 4001)
    return outer[0], _gap(assets, outer) - _others_gap(assets, outer)


def _on_threshold(assets: int, bits: int, shift: float = 0) -> tuple[np.ndarray, np.ndarray]:
    """Sobol' scenarios, moved along the direction in which all assets rise to where the loss is
    the threshold plus `shift`. Returns their coordinates in that direction, and the scenarios."""
    rising = paper_book(assets).model.loadings.sum(axis=0)[:, None]
    rising = rising / np.linalg.norm(rising)
    z = ndtri(qmc.Sobol(assets, seed=1).random_base2(bits)).T
    z, y = z - rising * (rising.T @ z), np.zeros(z.shape[1])
    for width in 4 * 0.5 ** np.arange(24):
        y += width * np.sign(_gap(assets, z + rising * y) - shift)
    return y, z + rising * y


def _inner_variance(assets: int, outer: np.ndarray) -> np.ndarray:
    """σ²(ω): that of the discounted payoff in each scenario, by Sobol' points."""
    loss = _loss(assets)
    model, option = loss.book.model, loss.book.positions[0]
    left, vol = option.maturity - loss.horizon, model.each("vol")[0]
    motions = model.loadings @ ndtri(qmc.Sobol(assets, seed=2).random_base2(12)).T
    growth = np.exp((model.rate - vol**2 / 2) * left + vol * np.sqrt(left) * motions)
    payoffs = (np.maximum(s[:, None] * growth - option.strike, 0) for s in loss.spots(outer).T)
    return np.exp(-2 * model.rate * left) * np.array([paid.sum(axis=0).var() for paid in payoffs])


@functools.cache
def _typical_inner_variance(assets: int) -> float:
    return float(_inner_variance(assets, _on_threshold(assets, 2)[1]).mean())
