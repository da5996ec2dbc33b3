"""What a specialist writes in an hour with SciPy, against `estimate`.

Both use principal components, preintegration and one scramble of Sobol' points. They have no error
bar, and their grid and number of points are chosen knowing the answer.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import mlpaper as ml

from .harness import Row, least_time, times
from .problems import ASIAN_12, TUTORIALS_CALL, asian, ladder, tutorials_heston

_BLOCK, _SEEDS = 4096, 24


@cache
def _principal(steps: int) -> np.ndarray:
    """From normals to W on an even grid of one year, by the Karhunen–Loève closed form."""
    angles = np.pi * (2 * np.arange(steps) + 1) / (2 * steps + 1)
    modes = np.sin(np.outer(np.arange(1, steps + 1), angles))
    return modes / (np.sqrt(steps * (2 * steps + 1)) * np.sin(angles / 2))


def _mean(
    integrand: Callable[[np.ndarray], np.ndarray], rows: int, points: int, seed: int
) -> float:
    engine, block = qmc.Sobol(rows, seed=seed), min(points, _BLOCK)
    blocks = (ndtri(engine.random(block) + 2.0**-31).T for _ in range(points // block))
    return sum(integrand(z).sum() for z in blocks) / points


def asian_call(points: int, seed: int) -> float:
    loadings = 0.2 * _principal(12)
    slopes, rest, trend = loadings[:, :1], loadings[:, 1:], 0.03 * np.c_[1:13] / 12

    def given_the_rest(z: np.ndarray) -> np.ndarray:
        returns = trend + rest @ z
        terms, y = np.exp(returns) / 12, -returns.mean(axis=0) / slopes.mean()
        for _ in range(2):
            moved = terms * np.exp(slopes * y)
            average = moved.sum(axis=0)
            y -= np.log(average) * average / (slopes * moved).sum(axis=0)
        return (terms * np.exp(slopes**2 / 2) * ndtr(slopes - y)).sum(axis=0) - ndtr(-y)

    return 100 * math.exp(-0.05) * _mean(given_the_rest, 11, points, seed)


def heston_call(steps: int, points: int, seed: int) -> float:
    """Ninomiya–Victoir variances, and Black–Scholes given them."""
    v0, kappa, theta, xi, rho, rate = 0.04, 2, 0.04, 0.3, -0.7, 0.03
    shocks = 0.5 * xi * np.diff(_principal(steps), axis=0, prepend=0)
    fading = math.exp(-0.5 * kappa / steps)
    inflow = (theta - 0.25 * xi**2 / kappa) * (1 - fading)

    def given_the_variance(z: np.ndarray) -> np.ndarray:
        v: np.ndarray | float = v0
        total: np.ndarray | float = 0.5 * v0
        for shock in shocks @ z:
            v = inflow + fading * (np.sqrt(inflow + fading * v) + shock) ** 2
            total = total + v
        total = (total - 0.5 * v) / steps
        forward = rate + rho / xi * (v - v0 + kappa * (total - theta)) - 0.5 * rho**2 * total
        spread = np.sqrt((1 - rho**2) * total)
        above = forward / spread + 0.5 * spread
        return np.exp(forward) * ndtr(above) - ndtr(above - spread)

    return 100 * math.exp(-rate) * _mean(given_the_variance, steps, points, seed)


def against_the_expert() -> Iterator[Row]:
    counts = [1 << k for k in range(13, 20)]
    for name, make, truth, error, settings in (
        (
            "Heston call to 3e-4",
            lambda: tutorials_heston(ml.Call(100)),
            TUTORIALS_CALL,
            3e-4,
            [[partial(heston_call, steps, n) for n in counts] for steps in (96, 80, 128)],
        ),
        (
            "Asian to 1e-5",
            lambda: asian(12),
            ASIAN_12,
            1e-5,
            [[partial(asian_call, n) for n in counts]],
        ),
    ):
        theirs = least_time(settings, truth, error, _SEEDS)
        ours = least_time([ladder(ml.estimate, make, error)], truth, error, _SEEDS)
        yield Row(
            f"`estimate` against the expert's page, {name}", theirs / ours, times(ours, theirs), 1
        )
