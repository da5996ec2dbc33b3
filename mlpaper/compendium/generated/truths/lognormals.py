"""Sums and extremes of lognormals, and what a geometric Brownian motion does on its way."""

import functools
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import log_ndtr, ndtr

from .laws import Law, checked, from_density, gauss, lognormal, phi


def basket(forwards: np.ndarray, spreads: np.ndarray, rho: float) -> Law:
    """The sum of two or three. All but the first may have negative forwards, as in a spread."""
    others = len(forwards) - 1
    correlation = rho + (1 - rho) * np.eye(others + 1)
    # In reverse, so that the first is lognormal given the normals of the others.
    loadings = spreads[:, None] * np.linalg.cholesky(correlation)[::-1]
    own = loadings[0, -1]

    def on_grid(nodes: int) -> Law:
        line = np.linspace(-9 - spreads.max(), 9 + spreads.max(), nodes)
        z = np.reshape(np.meshgrid(*[line] * others), (others, -1))
        weights = phi(z).prod(0) * (line[1] - line[0]) ** others
        parts = forwards[:, None] * np.exp(loadings[:, :-1] @ z - spreads[:, None] ** 2 / 2)
        first, rest = lognormal(parts[0] * np.exp(own**2 / 2), own), parts[1:].sum(0)
        return Law(lambda kind, strike: weights @ first.value(kind, strike - rest), point)

    def point(z: float) -> float:
        pull = forwards * spreads
        normals = z * correlation @ pull / np.sqrt(pull @ correlation @ pull)
        return forwards @ np.exp(spreads * (normals - spreads / 2))

    return checked(*map(on_grid, (20_001, 13_001) if others == 1 else (241, 181)))


def extreme(forwards: np.ndarray, spreads: np.ndarray, rho: float, side: int) -> Law:
    """The highest (`side` 1) or lowest of several, independent given one common normal."""
    centres, own = np.log(forwards) - spreads**2 / 2, spreads[:, None, None] * np.sqrt(1 - rho)
    low, high = min(centres - 9 * spreads), max(centres + spreads * (9 + spreads))

    def on_grid(points: int, step: float) -> Law:
        y, common = np.linspace(low, high, points), np.arange(-9, 9 + spreads.max(), step)
        means = centres[:, None] + np.outer(spreads, np.sqrt(rho) * common)
        d = side * (y[:, None] - means[:, None]) / own
        behind = log_ndtr(d)
        density = (np.exp(behind.sum(0) - behind - d * d / 2) / own).sum(0) @ phi(common)
        return from_density(make_interp_spline(y, density * step * phi(0), 5), low, high)

    return checked(on_grid(500, 0.2), on_grid(350, 0.27))


def average(spot: float, growth: float, vol: float, times: np.ndarray) -> Law:
    """The arithmetic average on the fixings, built up backwards one return at a time."""
    gaps = np.diff(times, prepend=0)
    logs, mass = np.zeros(1), np.ones(1)
    for later, gap in enumerate(gaps[:0:-1], 1):
        means, spread = logs + (growth - vol**2 / 2) * gap, vol * np.sqrt(gap)
        centre = mass @ means
        width = np.sqrt(mass @ (means - centre) ** 2 + spread**2)
        total, step = vol * np.sqrt(gaps[-later:].sum()), min(0.7 * spread, 0.5)
        y = np.arange(centre - 9 * width, centre + total * (9 + total), step)
        mass = phi((y[:, None] - means) / spread) @ mass * step / spread
        logs = np.log((1 + later * np.exp(y)) / (1 + later))
    given = lognormal(spot * np.exp(logs + growth * gaps[0]), vol * np.sqrt(gaps[0]))
    median = np.exp(mass @ np.log(given.point(0)))
    spread = np.sqrt(mass @ (logs - mass @ logs) ** 2 + vol**2 * gaps[0])
    return Law(
        lambda kind, strike: mass @ given.value(kind, strike), lambda z: median * np.exp(spread * z)
    )


def continuous_average(spot: float, growth: float, vol: float, time: float) -> Law:
    """Extrapolated from midpoint rules, whose errors go by even powers of the step."""
    laws = [average(spot, growth, vol, (np.arange(n) + 0.5) * time / n) for n in (6, 12, 24, 48)]

    def extrapolated(three: list[Law], kind: str, strike: float) -> float:
        return np.dot([1, -20, 64], [law.value(kind, strike) for law in three]) / 45

    fine, rough = (functools.partial(extrapolated, three) for three in (laws[1:], laws[:3]))
    return checked(Law(fine, laws[-1].point), Law(rough, laws[-1].point))


def barrier(spot: float, forward: float, spread: float, level: float, knocks_in: bool) -> Law:
    """The end value on the paths that pay, weighted by the bridge's chance of touching."""
    start, wall, centre = np.log(spot), np.log(level), np.log(forward) - spread**2 / 2

    def density(y: np.ndarray) -> np.ndarray:
        touch = np.minimum(-2 * (wall - start) * (wall - y) / spread**2, 0)
        pays = np.exp(touch) if knocks_in else -np.expm1(touch)
        return pays * phi((y - centre) / spread) / spread

    low, high = centre - 16 * spread, centre + spread * (16 + spread)
    return checked(*(from_density(density, low, high, breaks=[wall], panels=n) for n in (900, 500)))


def lookback(spot: float, forward: float, spread: float, side: int) -> Any:
    """E[S - min S] (`side` 1) or E[max S - S], from the chance of reaching each level."""
    drift = -side * (np.log(forward / spot) - spread**2 / 2)
    y, weights = gauss(np.linspace(0, max(drift, 0) + spread * (10 + spread), 2000))
    reflected = np.exp(2 * drift * y / spread**2 + log_ndtr(-(y + drift) / spread))
    reached = ndtr((drift - y) / spread) + reflected
    return side * (forward - spot) + spot * weights @ (np.exp(-side * y) * reached)
