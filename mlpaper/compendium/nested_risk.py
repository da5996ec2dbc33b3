"""The book of options in Xu and Wang's section 4.1, and the methods that they compare on it.

The paper is "Nested multilevel Monte Carlo with preintegration for efficient risk estimation". It
estimates P(φ(ω) > c), where the loss φ(ω) in a scenario ω is a mean over m inner samples whose
variance is σ²(ω). Here an `event` is such a problem, and a scenario is a column of outer normals.
In the names of the methods, A stands for antithetic and Q for Sobol' inner samples.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import mlpaper as ml

from .._core.problem import Problem
from .._nested.loss import FarOptionsPriced
from .._nested.problem import NestedProblem
from .scenarios import thinned_statistics

_LOSS_SHARE = 0.2  # the threshold, as a share of today's value; the paper does not give one
_LEAST_PROBABILITY = 0.01  # of keeping a scenario, so that no weight exceeds 100
# The variance of Sobol' inner samples over that of random ones. This guess only decides which
# scenarios are kept, so it cannot bias a result.
_SOBOL_NOISE = 0.1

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


def paper_problem(assets: int, **options: bool) -> NestedProblem:
    """The probability of a large loss, with the paper's inner sampling unless `options` differ."""
    book, standard = paper_book(assets), {"antithetic": False, "sobol": False, "correlated": True}
    loss = ml.Loss(book, horizon=0.02, drift=0.08, **(standard | options))
    return loss.exceeds(_LOSS_SHARE * book.value())


def paper_method(assets: int, method: str) -> Problem:
    """The problem on which `mlmc` is one of the paper's `METHODS`."""
    problem = paper_problem(assets, **METHODS[method])
    return ml.smooth(problem, direction="first") if "smoothed" in method else problem


class _FirstAssetPriced(FarOptionsPriced):
    @functools.cached_property
    def _is_far(self) -> np.ndarray:
        return np.arange(self.outer_normals) == 0


def first_asset_priced(event: NestedProblem) -> NestedProblem:
    """The event with the first asset's option valued by Black–Scholes, as smoothing values it."""
    fields = {f.name: getattr(event.loss, f.name) for f in dataclasses.fields(_loss(event))}
    return dataclasses.replace(event, loss=_FirstAssetPriced(**fields))


def level_statistics(
    problems: Mapping[str, Problem], samples: Sequence[int], seed: int
) -> xr.Dataset:
    """The mean, variance and kurtosis of each problem's level differences; see `scenarios`.

    All the problems share the `samples[level]` scenarios of a level. Problems with the same kind
    of inner samples share those too. The first problem must not be smoothed.
    """
    event = _unsmoothed(next(iter(problems.values())))
    normals, rows = event.loss.outer_normals, []
    first_asset_variance = _first_asset(event)[1].var()
    inner_variance = float(_inner_variance(event, _on_threshold(event, 2)[1]).mean())
    for level, count in enumerate(samples):
        generator, parts = np.random.default_rng([seed, normals, level]), []
        outer = generator.standard_normal((normals, count))
        excess = _excess_of_others(event, outer)
        for sobol in sorted({_loss(problem).sobol for problem in problems.values()}):
            group = {name: p for name, p in problems.items() if _loss(p).sobol == sobol}
            # A scenario matters if the first asset and the inner noise can cancel its excess.
            noise = 2 * inner_variance / event.size(level) * (_SOBOL_NOISE if sobol else 1)
            nearness = np.exp(-(excess**2) / (4 * (first_asset_variance + noise)))
            keep = np.maximum(nearness, _LEAST_PROBABILITY if level else 1)
            found = thinned_statistics(ml.stack(*group.values()), level, outer, keep, generator)
            columns = {name: ("variant", values) for name, values in found.items()}
            parts.append(xr.Dataset(columns, {"variant": list(group)}))
        rows.append(xr.concat(parts, "variant"))
    levels = range(len(samples))
    return xr.concat(rows, "level").assign_coords(
        level=levels, inner_samples=("level", list(map(event.size, levels)))
    )


def exact_probability(event: NestedProblem) -> float:
    """The event's probability to about 1e-5, from Black–Scholes prices and no inner samples."""
    return float(ndtr(_on_threshold(event, 14)[0]).mean())


def bias_constant(event: NestedProblem) -> float:
    """Θ′(c) of the paper's Theorem 1, by quadrature.

    Here Θ(c) = ½f(c)·E[σ²(ω) | φ(ω) = c], and f is the density of the loss.
    """

    def theta(shift: float) -> float:
        (below, _), (_, outer), (above, _) = (
            _on_threshold(event, 8, shift + nudge * step) for nudge in (-0.1, 0, 0.1)
        )
        density = (ndtr(below) - ndtr(above)) / (0.2 * step)
        return float((density * _inner_variance(event, outer)).mean() / 2)

    step = 0.02 * _loss(event).book.value()
    return (theta(step) - theta(-step)) / (2 * step)


def limiting_kurtosis(event: NestedProblem) -> float:
    """The kurtosis of the smoothed level differences as m → ∞.

    In that limit a difference is a normal inner error times a, where a is the density of the first
    asset's loss at the value that brings the total to the threshold. The variance of the inner
    error hardly changes along the threshold, so the kurtosis is 3·E[a⁴]/E[a²]².
    """
    z, lost = _first_asset(event)
    density = np.exp(-(z**2) / 2) / np.abs(np.gradient(lost, z))
    a = np.interp(_excess_of_others(event, _sobol(event, 16, 1)), -lost, density, left=0, right=0)
    return float(3 * (a**4).mean() / (a**2).mean() ** 2)


def _unsmoothed(problem: Problem) -> NestedProblem:
    event = getattr(problem, "inner", problem)
    assert isinstance(event, NestedProblem)
    return event


def _loss(problem: Problem) -> ml.Loss:
    loss = _unsmoothed(problem).loss
    assert isinstance(loss, ml.Loss)
    return loss


def _sobol(event: NestedProblem, bits: int, seed: int) -> np.ndarray:
    """2^bits scenarios from scrambled Sobol' points."""
    return ndtri(qmc.Sobol(_loss(event).outer_normals, seed=seed).random_base2(bits)).T


def _excess_loss(event: NestedProblem, outer: np.ndarray) -> np.ndarray:
    """The exact loss minus the threshold, in each scenario."""
    return _loss(event).roughly(outer) - event.payoff.strike


def _excess_of_others(event: NestedProblem, outer: np.ndarray) -> np.ndarray:
    """The `_excess_loss` if the first asset stays at its median."""
    return _excess_loss(event, outer * (np.arange(len(outer)) > 0)[:, None])


def _first_asset(event: NestedProblem) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of the first asset's normal, and what that asset adds to the loss at each."""
    outer = np.zeros((_loss(event).outer_normals, 4001))
    outer[0] = ndtri((np.arange(4001) + 0.5) / 4001)
    return outer[0], _excess_loss(event, outer) - _excess_of_others(event, outer)


def _on_threshold(
    event: NestedProblem, bits: int, shift: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Move 2^bits Sobol' scenarios to where the loss is the threshold plus `shift`, by bisection.

    They move along the direction in which all assets rise. Returns their coordinates in that
    direction, and the scenarios themselves.
    """
    rising = _loss(event).book.model.loadings.sum(axis=0)[:, None]
    rising = rising / np.linalg.norm(rising)
    z = _sobol(event, bits, 1)
    z, y = z - rising * (rising.T @ z), np.zeros(z.shape[1])
    for width in 4 * 0.5 ** np.arange(24):
        y += width * np.sign(_excess_loss(event, z + rising * y) - shift)
    return y, z + rising * y


def _inner_variance(event: NestedProblem, outer: np.ndarray) -> np.ndarray:
    """σ²(ω) in each scenario. The book's calls must share one strike, maturity and volatility."""
    loss = _loss(event)
    model, option = loss.book.model, loss.book.positions[0]
    left, vol = option.maturity - loss.horizon, model.each("vol")[0]
    motions = model.loadings @ _sobol(event, 12, 2)
    growth = np.exp((model.rate - vol**2 / 2) * left + vol * np.sqrt(left) * motions)
    payoffs = (np.maximum(s[:, None] * growth - option.strike, 0) for s in loss.spots(outer).T)
    return np.exp(-2 * model.rate * left) * np.array([paid.sum(axis=0).var() for paid in payoffs])
