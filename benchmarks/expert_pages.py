"""What a specialist writes with SciPy, in a page for each problem of `problems.py`.

They use principal components, preintegration and one scramble of Sobol' points. They have no error
bar, and are given their grid and their number of points by someone who knows the answer.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from .problems import HESTON, SMILE

_BLOCK = 4096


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
    v0, kappa, theta, xi, rho, rate = HESTON.values()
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


def _axes(covariance: np.ndarray) -> np.ndarray:
    """The principal components, as columns from the largest down."""
    sizes, axes = np.linalg.eigh(covariance)
    axes = np.flip(axes * np.sqrt(sizes.clip(0)), axis=1)
    return axes * np.copysign(1, axes.sum(axis=0))


def _winner(
    logs: np.ndarray,
    slopes: np.ndarray,
    low: np.ndarray | float,
    high: np.ndarray | float,
    way: int,
) -> np.ndarray:
    """The mean, over low < y < high, of the best (way 1) or worst (-1) of exp(logs + slopes·y)."""
    mean = np.zeros(logs.shape[1])
    for j, (log, slope) in enumerate(zip(logs, slopes, strict=True)):
        first, last = low, high
        for k in {*range(len(logs))} - {j}:
            lead = slope - slopes[k]
            meeting, overtakes = (logs[k] - log) / lead, way * lead > 0
            first = np.maximum(first, np.where(overtakes, meeting, -40))
            last = np.minimum(last, np.where(overtakes, 40, meeting))
        mean += np.exp(log + slope**2 / 2) * (ndtr(last - slope) - ndtr(first - slope)).clip(0)
    return mean


def autocallable(points: int, seed: int) -> float:
    """One direction that lifts all 24 prices is integrated, with a root for each date."""
    vols, dates = np.array([0.2, 0.25, 0.3]), np.arange(1, 9) / 4
    across = np.outer(vols, vols) * (1 + np.eye(3)) / 2
    covariance = np.kron(np.minimum.outer(dates, dates), across)
    weights = np.outer(2.0 ** -np.arange(8), 1 / vols).ravel()
    slopes = covariance @ weights / math.sqrt(weights @ covariance @ weights)
    others = _axes(covariance - np.outer(slopes, slopes))[:, :23]
    trend, slopes = np.outer(dates, 0.03 - vols**2 / 2).reshape(24, 1), slopes.reshape(8, 3, 1)
    redemptions = np.exp(-0.03 * dates) * (100 + 8 * dates)

    def given_the_rest(z: np.ndarray) -> np.ndarray:
        logs = (trend + others @ z).reshape(8, 3, -1)
        called_above = np.minimum.accumulate((-logs / slopes).max(axis=1))
        running = ndtr(called_above)
        hit_below = ((math.log(0.7) - logs[7]) / slopes[7]).max(axis=0).clip(max=called_above[7])
        at_end = running[7] - ndtr(hit_below) + _winner(logs[7], slopes[7], -40, hit_below, -1)
        return 100 * math.exp(-0.06) * at_end - redemptions @ np.diff(running, axis=0, prepend=1)

    return _mean(given_the_rest, 23, points, seed)


def daily_note(points: int, seed: int) -> float:
    """Sobol' points for the quarters and random bridges for the days. Called paths are dropped."""
    day, mixing, generator = 1 / 252, _axes((1 + np.eye(3)) / 2), np.random.default_rng(seed)
    vols = np.interp(100 * np.exp(np.arange(-4096, 4097) / 1024), *SMILE)
    quarters = math.sqrt(2) * np.diff(_principal(8), axis=0, prepend=0)

    def present_value(z: np.ndarray) -> np.ndarray:
        shocks, paid = mixing @ (quarters @ z.reshape(8, -1)).reshape(8, 3, -1), []
        logs, (lowest, owed) = np.zeros_like(shocks[0]), np.zeros((2, z.shape[1]))
        for quarter in range(8):
            noises = math.sqrt(day) * mixing @ generator.standard_normal((63, *logs.shape))
            noises += shocks[quarter] / 63 - noises.mean(axis=0)
            for noise in noises:
                vol = vols.take((logs * 1024 + 4096.5).astype(np.intp), mode="clip")
                logs += 0.03 * day + vol * (noise - 0.5 * day * vol)
                np.minimum(lowest, logs.min(axis=0), out=lowest)
            worst, owed = 100 * np.exp(logs.min(axis=0)), owed + 2
            goes_on = (worst < 100) & (quarter < 7)
            principal = np.where(lowest < math.log(0.6), worst.clip(max=100), 100)
            flows = owed * (worst >= 70) + principal * ~goes_on
            paid.append(math.exp(-0.03 * (quarter + 1) / 4) * flows.sum())
            owed *= worst < 70
            logs, lowest, owed, shocks = (x[..., goes_on] for x in (logs, lowest, owed, shocks))
        return np.array(paid)

    return _mean(present_value, 24, points, seed)


def best_of(steps: int, points: int, seed: int) -> float:
    """Given the variances the log prices are normal, and their first component is integrated.

    The value is extrapolated from `steps` and half as many.
    """
    v0, kappa, theta, xi, rho, rate, strike = 0.04, 2, 0.04, 0.25, 0.2, 0.03, 1.4
    of_prices = (1 + np.eye(5)) / 2
    of_variances = np.eye(5) + rho**2 * (of_prices - np.eye(5))
    betas = rho * np.linalg.solve(of_variances, of_prices).T
    residual, own = of_prices - rho * betas @ of_prices, betas.diagonal()[:, None]
    foreign = betas - np.diagflat(own)
    turn = np.linalg.solve(np.linalg.cholesky(residual), _axes(residual))
    shocks, mixing = np.diff(_principal(steps), axis=0, prepend=0), _axes(of_variances)

    def on_grid(noises: np.ndarray, z: np.ndarray) -> np.ndarray:
        fading = math.exp(-0.5 * kappa / len(noises))
        inflow = (theta - 0.25 * xi**2 / kappa) * (1 - fading)
        v, vols = np.full(noises.shape[1:], v0), np.empty_like(noises)
        # Sums at the midpoints are Stratonovich's, which this corrects.
        logs = rate - 0.25 * xi * (foreign * of_variances).sum(axis=1, keepdims=True)
        for vol, noise in zip(vols, noises, strict=True):
            after = inflow + fading * (np.sqrt(inflow + fading * v) + 0.5 * xi * noise) ** 2
            np.sqrt(0.5 * (v + after), out=vol)
            v, logs = after, logs + vol * (foreign @ noise)
        covariances = np.einsum("kan,kbn->nab", vols, vols) / len(noises)
        means = covariances.diagonal(axis1=1, axis2=2).T
        logs += own / xi * (v - v0 + kappa * (means - theta)) - 0.5 * means
        factors = np.linalg.cholesky(covariances * residual) @ turn
        logs += np.einsum("nab,bn->an", factors[..., 1:], z)
        slopes = factors[..., 0].T.copy()
        root = ((math.log(strike) - logs) / slopes).min(axis=0)
        return _winner(logs, slopes, root, 40, 1) - strike * ndtr(-root)

    def extrapolated(z: np.ndarray) -> np.ndarray:
        noises = mixing @ (shocks @ z[4:].reshape(steps, -1)).reshape(steps, 5, -1)
        return (4 * on_grid(noises, z[:4]) - on_grid(noises[::2] + noises[1::2], z[:4])) / 3

    return 100 * math.exp(-rate) * _mean(extrapolated, 5 * steps + 4, points, seed)
