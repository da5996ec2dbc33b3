"""Sums and extremes of lognormals, and averages, barriers and extremes of a GBM's path."""

import functools

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import log_ndtr, ndtr

from .laws import Law, black, checked, from_density, gauss_legendre, phi


def basket(forwards: np.ndarray, stds: np.ndarray, rho: float) -> Law:
    """The sum of two or three lognormals. All but the first may be negative, as in a spread.

    Given the normals of the others, the first has Black's formula. Those normals are integrated by
    the trapezoidal rule.
    """
    others = len(forwards) - 1
    correlation = rho + (1 - rho) * np.eye(others + 1)
    # In reverse, so that the first is lognormal given the normals of the others.
    loadings = stds[:, None] * np.linalg.cholesky(correlation)[::-1]
    own_std = loadings[0, -1]

    def on_grid(nodes: int) -> Law:
        line = np.linspace(-9 - stds.max(), 9 + stds.max(), nodes)
        z = np.reshape(np.meshgrid(*[line] * others), (others, -1))
        weights = phi(z).prod(0) * (line[1] - line[0]) ** others
        parts = forwards[:, None] * np.exp(loadings[:, :-1] @ z - stds[:, None] ** 2 / 2)
        first, rest = parts[0] * np.exp(own_std**2 / 2), parts[1:].sum(0)
        return Law(lambda kind, strike: weights @ black(kind, first, own_std, strike - rest), point)

    def point(z: float) -> float:
        pull = forwards * stds
        normals = z * correlation @ pull / np.sqrt(pull @ correlation @ pull)
        return forwards @ np.exp(stds * (normals - stds / 2))

    return checked(*map(on_grid, (20_001, 13_001) if others == 1 else (241, 181)))


def extreme(forwards: np.ndarray, stds: np.ndarray, rho: float, side: int) -> Law:
    """The highest (`side` 1) or lowest of lognormals, independent given one common normal."""
    centres, own_std = np.log(forwards) - stds**2 / 2, stds[:, None, None] * np.sqrt(1 - rho)
    low, high = min(centres - 9 * stds), max(centres + stds * (9 + stds))

    def on_grid(points: int, step: float) -> Law:
        y, common = np.linspace(low, high, points), np.arange(-9, 9 + stds.max(), step)
        means = centres[:, None] + np.outer(stds, np.sqrt(rho) * common)
        d = side * (y[:, None] - means[:, None]) / own_std
        log_beaten = log_ndtr(d)
        density = (np.exp(log_beaten.sum(0) - log_beaten - d * d / 2) / own_std).sum(0) @ phi(
            common
        )
        return from_density(make_interp_spline(y, density * step * phi(0), 5), low, high)

    return checked(on_grid(500, 0.2), on_grid(350, 0.27))


def average(spot: float, growth: float, vol: float, times: np.ndarray) -> Law:
    """The arithmetic average of a GBM at the `times`, by convolution from the last return back.

    `logs` and `mass` hold the discretised law of the log of the remaining average over its first
    term.
    """
    gaps = np.diff(times, prepend=0)
    logs, mass = np.zeros(1), np.ones(1)
    for later, gap in enumerate(gaps[:0:-1], 1):
        means, std = logs + (growth - vol**2 / 2) * gap, vol * np.sqrt(gap)
        centre = mass @ means
        width = np.sqrt(mass @ (means - centre) ** 2 + std**2)
        total, step = vol * np.sqrt(gaps[-later:].sum()), min(0.7 * std, 0.5)
        y = np.arange(centre - 9 * width, centre + total * (9 + total), step)
        mass = phi((y[:, None] - means) / std) @ mass * step / std
        logs = np.log((1 + later * np.exp(y)) / (1 + later))
    forwards, first_std = spot * np.exp(logs + growth * gaps[0]), vol * np.sqrt(gaps[0])
    median = np.exp(mass @ np.log(forwards * np.exp(-first_std * first_std / 2)))
    std = np.sqrt(mass @ (logs - mass @ logs) ** 2 + vol**2 * gaps[0])
    return Law(
        lambda kind, strike: mass @ black(kind, forwards, first_std, strike),
        lambda z: median * np.exp(std * z),
    )


def continuous_average(spot: float, growth: float, vol: float, time: float) -> Law:
    """The average over all times, by Richardson extrapolation of midpoint rules in h² and h⁴."""
    laws = [average(spot, growth, vol, (np.arange(n) + 0.5) * time / n) for n in (6, 12, 24, 48)]

    def extrapolated(three: list[Law], kind: str, strike: float) -> float:
        return np.dot([1, -20, 64], [law.value(kind, strike) for law in three]) / 45

    fine, rough = (functools.partial(extrapolated, three) for three in (laws[1:], laws[:3]))
    return checked(Law(fine, laws[-1].point), Law(rough, laws[-1].point))


def barrier(spot: float, forward: float, std: float, level: float, knocks_in: bool) -> Law:
    """The law of a GBM's final value, counting only the paths that a barrier at `level` lets pay.

    The lognormal density is weighted by the Brownian bridge's probability of touching, or of not
    touching. So the total mass is less than 1.
    """
    start, log_level, centre = np.log(spot), np.log(level), np.log(forward) - std**2 / 2

    def density(y: np.ndarray) -> np.ndarray:
        log_touch = np.minimum(-2 * (log_level - start) * (log_level - y) / std**2, 0)
        pays = np.exp(log_touch) if knocks_in else -np.expm1(log_touch)
        return pays * phi((y - centre) / std) / std

    low, high = centre - 16 * std, centre + std * (16 + std)
    return checked(
        *(from_density(density, low, high, breaks=[log_level], panels=n) for n in (900, 500))
    )


def lookback(spot: float, forward: float, std: float, side: int) -> float:
    """E[S - min S] (`side` 1) or E[max S - S], from the chance of reaching each level."""
    drift = -side * (np.log(forward / spot) - std**2 / 2)
    y, weights = gauss_legendre(np.linspace(0, max(drift, 0) + std * (10 + std), 2000))
    reflected = np.exp(2 * drift * y / std**2 + log_ndtr(-(y + drift) / std))
    reached = ndtr((drift - y) / std) + reflected
    return side * (forward - spot) + spot * weights @ (np.exp(-side * y) * reached)
