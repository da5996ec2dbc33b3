"""The book of Xu and Wang's section 4.1, and the methods that they compare on it."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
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


def first_asset_priced(event: NestedProblem) -> NestedProblem:
    """With that asset's option valued by Black–Scholes, as the paper's smoothed methods have it."""
    fields = {f.name: getattr(event.loss, f.name) for f in dataclasses.fields(_loss(event))}
    return dataclasses.replace(event, loss=_FirstAssetPriced(**fields))


def level_statistics(
    problems: Mapping[str, Problem], samples: Sequence[int], seed: int
) -> xr.Dataset:
    """What `diagnose` gives, from `samples` scenarios a level that all the problems share.

    Those with the same kind of inner samples share those too. The first must not be smoothed.
    """
    event, groups = cast(NestedProblem, next(iter(problems.values()))), {}
    for sobol in False, True:
        if group := {k: p for k, p in problems.items() if _loss(p).sobol == sobol}:
            groups[sobol] = group
    own, rows = _first_asset(event)[1].var(), []
    typical = float(_inner_variance(event, _on_threshold(event, 2)[1]).mean())
    for level, count in enumerate(samples):
        generator, parts = np.random.default_rng([seed, _loss(event).outer_normals, level]), []
        outer = generator.standard_normal((_loss(event).outer_normals, count))
        gaps = _others_gap(event, outer)
        for sobol, group in groups.items():
            spread = own + 2 * typical / event.size(level) * (_SOBOL_NOISE if sobol else 1)
            chances = np.maximum(np.exp(-(gaps**2) / (4 * spread)), _LEAST_CHANCE if level else 1)
            found = thinned_statistics(ml.stack(*group.values()), level, outer, chances, generator)
            columns = {name: ("variant", values) for name, values in found.items()}
            parts.append(xr.Dataset(columns, {"variant": list(group)}))
        rows.append(xr.concat(parts, "variant"))
    levels = range(len(samples))
    return xr.concat(rows, "level").assign_coords(
        level=levels, inner_samples=("level", list(map(event.size, levels)))
    )


def exact_probability(event: NestedProblem) -> float:
    """By full Black–Scholes revaluation, to about 1e-5, with no inner samples or estimator."""
    return float(ndtr(_on_threshold(event, 14)[0]).mean())


def bias_constant(event: NestedProblem) -> float:
    """Θ′(c) of Theorem 1, where Θ(c) = ½f(c)·E[σ²(ω) | φ(ω) = c], by quadrature."""

    def theta(shift: float) -> float:
        (below, _), (_, outer), (above, _) = (
            _on_threshold(event, 8, shift + nudge * step) for nudge in (-0.1, 0, 0.1)
        )
        density = (ndtr(below) - ndtr(above)) / (0.2 * step)
        return float((density * _inner_variance(event, outer)).mean() / 2)

    step = 0.02 * _loss(event).book.value()
    return (theta(step) - theta(-step)) / (2 * step)


def limiting_kurtosis(event: NestedProblem) -> float:
    """That of the smoothed differences as m → ∞.

    A difference is then a normal inner error times a, the density of the first asset's loss at
    the gap that the others leave. That error's variance hardly changes along the threshold, so the
    kurtosis is 3·E[a⁴]/E[a²]².
    """
    z, lost = _first_asset(event)
    density = np.exp(-(z**2) / 2) / np.abs(np.gradient(lost, z))
    a = np.interp(_others_gap(event, _sobol(event, 16, 1)), -lost, density, left=0, right=0)
    return float(3 * (a**4).mean() / (a**2).mean() ** 2)


def _loss(problem: Any) -> ml.Loss:
    return cast(ml.Loss, getattr(problem, "inner", problem).loss)


def _sobol(event: NestedProblem, bits: int, seed: int) -> np.ndarray:
    return ndtri(qmc.Sobol(_loss(event).outer_normals, seed=seed).random_base2(bits)).T


def _gap(event: NestedProblem, outer: np.ndarray) -> np.ndarray:
    """The exact loss less the threshold."""
    return _loss(event).roughly(outer) - event.payoff.strike


def _others_gap(event: NestedProblem, outer: np.ndarray) -> np.ndarray:
    """The same with the first asset at its median."""
    return _gap(event, outer * (np.arange(len(outer)) > 0)[:, None])


def _first_asset(event: NestedProblem) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of its normal, and what it adds to the loss there."""
    outer = np.zeros((_loss(event).outer_normals, 4001))
    outer[0] = ndtri((np.arange(4001) + 0.5) / 4001)
    return outer[0], _gap(event, outer) - _others_gap(event, outer)


def _on_threshold(
    event: NestedProblem, bits: int, shift: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Sobol' scenarios, moved along the direction in which all assets rise to where the loss is
    the threshold plus `shift`. Returns their coordinates in that direction, and the scenarios."""
    rising = _loss(event).book.model.loadings.sum(axis=0)[:, None]
    rising = rising / np.linalg.norm(rising)
    z = _sobol(event, bits, 1)
    z, y = z - rising * (rising.T @ z), np.zeros(z.shape[1])
    for width in 4 * 0.5 ** np.arange(24):
        y += width * np.sign(_gap(event, z + rising * y) - shift)
    return y, z + rising * y


def _inner_variance(event: NestedProblem, outer: np.ndarray) -> np.ndarray:
    """σ²(ω): that of the discounted payoff in each scenario, for a book of like calls."""
    loss = _loss(event)
    model, option = loss.book.model, loss.book.positions[0]
    left, vol = option.maturity - loss.horizon, model.each("vol")[0]
    motions = model.loadings @ _sobol(event, 12, 2)
    growth = np.exp((model.rate - vol**2 / 2) * left + vol * np.sqrt(left) * motions)
    payoffs = (np.maximum(s[:, None] * growth - option.strike, 0) for s in loss.spots(outer).T)
    return np.exp(-2 * model.rate * left) * np.array([paid.sum(axis=0).var() for paid in payoffs])
