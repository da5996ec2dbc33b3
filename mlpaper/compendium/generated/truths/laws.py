"""The law of one number, as the values of options on it; and the laws with closed forms."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel, ndtr
from scipy.stats import ncx2

ACCURACY = 1e-4
"""The relative error allowed in a truth: a hundredth of the tightest tolerance."""

KINDS = ("call", "put", "above", "below", "density")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class NoTruth(ArithmeticError):
    """The value is zero, or cannot be computed to `ACCURACY`."""


class Law(NamedTuple):
    value: Callable[[str, Any], Any]
    """The undiscounted value of one of `KINDS` at a strike."""
    point: Callable[[float], float]
    """The strike that lies roughly so many deviations above the centre."""


def agreed(fine: float, rough: float) -> float:
    if not abs(fine - rough) <= ACCURACY * abs(fine):
        raise NoTruth(f"{fine} against {rough}")
    return fine


def checked(fine: Law, rough: Law) -> Law:
    """A numerical law, which answers only where a second discretisation agrees."""
    return Law(lambda kind, k: agreed(fine.value(kind, k), rough.value(kind, k)), fine.point)


def phi(z: Any) -> Any:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def gauss(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on the panels between the edges."""
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def side_of(kind: str) -> int:
    return 1 if kind in ("call", "above") else -1


def normal(mean: float, spread: float) -> Law:
    def value(kind: str, strike: Any) -> Any:
        d = side_of(kind) * (mean - strike) / spread
        if kind == "density":
            return phi(d) / spread
        return spread * (phi(d) + d * ndtr(d)) if kind in ("call", "put") else ndtr(d)

    return Law(value, lambda z: mean + spread * z)


def lognormal(forward: Any, spread: float) -> Law:
    """Arrays of forwards or strikes give arrays, and a strike may be negative."""

    def value(kind: str, strike: Any) -> Any:
        side, positive = side_of(kind), np.maximum(strike, 1e-200)
        d = (np.log(forward) - np.log(positive)) / spread - spread / 2
        if kind == "density":
            return phi(d) / (positive * spread)
        if kind in ("above", "below"):
            return ndtr(side * d)
        return side * (forward * ndtr(side * (d + spread)) - strike * ndtr(side * d))

    return Law(value, lambda z: forward * np.exp(spread * (z - spread / 2)))


def shifted(law: Law, shift: float) -> Law:
    return Law(lambda kind, k: law.value(kind, k - shift), lambda z: law.point(z) + shift)


def cir(x0: float, kappa: float, theta: float, sigma: float, time: float) -> Law:
    """A multiple of a noncentral chi-square."""
    unit = sigma**2 * time * exprel(-kappa * time) / 4
    degrees, centre = 4 * kappa * theta / sigma**2, x0 * np.exp(-kappa * time) / unit

    def value(kind: str, strike: Any) -> Any:
        y, side = strike / unit, side_of(kind)
        if kind == "density":
            return ncx2.pdf(y, degrees, centre) / unit
        tail = (ncx2.sf if side > 0 else ncx2.cdf)(y, degrees + np.array([0, 2, 4]), centre)
        return tail[0] if kind in ("above", "below") else side * unit * tail @ [-y, degrees, centre]

    mean, variance = degrees + centre, 2 * degrees + 4 * centre
    return Law(value, lognormal(unit * mean, np.sqrt(np.log1p(variance / mean**2))).point)


def cev(spot: float, scale: float, beta: float, growth: float, time: float) -> Law:
    """dS = growth·S dt + scale·S^beta dW, absorbed at zero. It has no "density"."""
    power, forward = 2 * (1 - beta), spot * np.exp(growth * time)
    unit = (scale * power / 2) ** 2 * time * exprel(growth * power * time)

    def value(kind: str, strike: float) -> float:
        x, y, side = forward**power / unit, strike**power / unit, side_of(kind)
        chance = (ncx2.cdf if side > 0 else ncx2.sf)(x, 2 / power, y)
        if kind in ("above", "below"):
            return chance
        share = (ncx2.sf if side > 0 else ncx2.cdf)(y, 2 + 2 / power, x)
        return side * (forward * share - strike * chance)

    return Law(value, lognormal(forward, scale * spot ** (beta - 1) * np.sqrt(time)).point)


def from_density(
    density: Callable[[np.ndarray], np.ndarray],
    low: float,
    high: float,
    *,
    logarithmic: bool = True,
    breaks: Sequence[float] = (),
    panels: int = 200,
) -> Law:
    """From the density of the number, or of its logarithm, which is smooth between the breaks."""
    edges = np.union1d(np.linspace(low, high, panels + 1), np.clip(breaks, low, high))
    there, back = (np.exp, np.log) if logarithmic else (np.positive, np.positive)

    def value(kind: str, strike: float) -> float:
        side, cut = side_of(kind), np.clip(back(strike), low, high)
        if kind == "density":
            return density(np.array([cut]))[0] / (strike if logarithmic else 1) * (low < cut < high)
        y, weights = gauss(np.union1d(edges[side * (edges - cut) > 0], cut))
        pays = side * (there(y) - strike) if kind in ("call", "put") else 1
        return weights @ (pays * density(y))

    def point(z: float) -> float:
        y, weights = gauss(edges)
        mass = weights * density(y)
        centre = mass @ y / mass.sum()
        return there(centre + z * np.sqrt(mass @ (y - centre) ** 2 / mass.sum()))

    return Law(value, point)
