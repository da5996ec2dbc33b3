"""Exact values, for the problems that have one: what the estimators are measured against."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._core.problem import Problem, shaped
from .._core.transform import Transformed
from .._methods.stack import Stacked
from .greeks.bumps import Bumped
from .greeks.differences import Sensitivity
from .greeks.sensitivity import Derivatives
from .models import heston_fourier
from .models.gbm import GBM
from .models.heston import Heston
from .payoffs.barrier import Barrier
from .payoffs.base import Option
from .payoffs.statistics import Basket
from .problem import Paths

_MOST_BASKET_NODES = 1 << 18
_Law = Callable[[float], tuple[float, float, float, float]]
"""For a strike K: P(X > K), E[X; X > K], the density at K, and E[X]."""


def reference_value(problem: Problem) -> Any:
    """The exact expectation in continuous time, computed without sampling.

    Known for calls, puts, digitals and densities, and their sensitivities: on one GBM asset by
    Black–Scholes, on one Heston asset by Fourier inversion, and on a basket of up to seven GBM
    assets, all rising together along some direction, by Gauss–Hermite quadrature.
    """
    if isinstance(problem, Sensitivity | Bumped):
        return sum(weight * reference_value(bumped) for weight, bumped in problem.bumped)
    if isinstance(problem, Stacked):
        return np.hstack([reference_value(part) for part in problem.parts])
    if isinstance(problem, Derivatives) and (differences := problem.as_differences()):
        return reference_value(differences)
    if isinstance(problem, Transformed) and not isinstance(problem, Derivatives):
        return reference_value(problem.inner)
    if isinstance(problem, Paths) and isinstance(problem.payoff, Option) and (law := _law(problem)):
        side, slope, jump, spike = problem.payoff.profile
        strikes = np.atleast_1d(problem.payoff.strike)
        chance, partial, density, mean = np.array([law(strike) for strike in strikes]).T
        chance, partial = (chance, partial) if side > 0 else (1 - chance, mean - partial)
        value = jump * chance + slope * side * (partial - strikes * chance) + spike * density
        return shaped(problem, problem.discount_factor * value)
    raise ValueError(f"problem={problem!r} has no known exact value; estimate it with mlmc")


def _law(problem: Paths) -> _Law | None:
    """The law of the quantity that the option is written on, if that law is known."""
    model, maturity, on = problem.model, problem.maturity, getattr(problem.payoff, "on", None)
    if not isinstance(model, GBM | Heston) or model.curves or model.jumps:
        return None
    if isinstance(problem.payoff, Barrier) or not problem.facts.is_random:
        return None
    forward = model.each("spot") * np.exp((model.rate - model.each("dividend")) * maturity)
    if isinstance(model, Heston):
        simple = model.assets == 1 and on is None
        return functools.partial(_heston, model, float(forward[0]), maturity) if simple else None
    if isinstance(on, Basket) or (on is None and model.assets == 1):
        loadings = (model.each("vol") * np.sqrt(maturity))[:, None] * model.loadings
        return _lognormal_sum(forward * (on.weights if on else 1), loadings)
    return None


def _heston(
    model: Heston, forward: float, maturity: float, strike: float
) -> tuple[float, float, float, float]:
    arguments = strike / forward, maturity, model.variance_parameters()
    chance, partial = (heston_fourier.exceedance(*arguments, power) for power in (0, 1))
    return chance, forward * partial, heston_fourier.density(*arguments) / forward, forward


def _lognormal_sum(means: np.ndarray, loadings: np.ndarray) -> _Law | None:
    """The law of Σ means·exp(loadings·Z - ½|loadings|²), for standard normals Z.

    Along a direction of Z in which every term rises, the sum meets the strike once, and the
    integrals have closed forms. The other directions take Gauss–Hermite quadrature. The result is
    None if no such direction is found, or if there are too many terms.
    """
    means, loadings = means[means != 0], loadings[means != 0]
    count = len(means)
    direction = means @ loadings
    if (np.sign(means) * (loadings @ direction)).min(initial=1) <= 0:
        direction = np.linalg.lstsq(loadings, np.sign(means) * np.linalg.norm(loadings, axis=1))[0]
    if not 0 < count <= 7 or (np.sign(means) * (loadings @ direction)).min() <= 0:
        return None
    rates = loadings @ direction / np.linalg.norm(direction)
    spread, axes = np.linalg.eigh(loadings @ loadings.T - np.outer(rates, rates))
    rest = (axes * np.sqrt(spread.clip(0)))[:, 1:]

    size = int(min(_MOST_BASKET_NODES ** (1 / max(count - 1, 1)), 40))
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    grid = np.indices([size] * (count - 1)).reshape(count - 1, size ** (count - 1))
    mass = (weights / weights.sum())[grid].prod(axis=0)
    terms = means[:, None] * np.exp(rest @ nodes[grid] - 0.5 * (rest**2).sum(axis=1, keepdims=True))
    rates = rates[:, None]

    def law(strike: float) -> tuple[float, float, float, float]:
        root = np.zeros(len(mass))
        for width in 20 * 0.5 ** np.arange(54):  # bisection
            parts = terms * np.exp(rates * (root - rates / 2))
            root -= width * np.sign(parts.sum(axis=0) - strike)
        density = np.exp(-(root**2) / 2) / np.sqrt(2 * np.pi) / (rates * parts).sum(axis=0)
        partial = (terms * ndtr(rates - root)).sum(axis=0)
        return mass @ ndtr(-root), mass @ partial, mass @ density, means.sum()

    return law
