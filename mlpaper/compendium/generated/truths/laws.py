"""The law of one random number, described by the values of options on it.

This module has the laws with closed forms, and quadrature for any law with a known density.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtr
from scipy.stats import ncx2

ACCURACY = 1e-4
"""The relative error allowed in a truth: a hundredth of the tightest tolerance."""

OPTIONS = ("call", "put", "above", "below")
"""The last two are digitals, which pay 1 above or below the strike."""
KINDS = (*OPTIONS, "density")

Reals = float | np.ndarray
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class NoTruth(ArithmeticError):
    """The value is zero, or cannot be computed to `ACCURACY`."""


class Law(NamedTuple):
    value: Callable[[str, float], float]
    """The undiscounted value of one of `KINDS` at a strike."""
    point: Callable[[float], float]
    """The value that lies roughly z standard deviations above the centre."""


def agreed(fine: float, rough: float) -> float:
    """Return `fine` if a rougher calculation confirms it to `ACCURACY`, and raise otherwise."""
    if not abs(fine - rough) <= ACCURACY * abs(fine):
        raise NoTruth(f"{fine} against {rough}")
    return fine


def checked(fine: Law, rough: Law) -> Law:
    """A numerical law, which answers only where a second discretisation agrees."""
    return Law(lambda kind, k: agreed(fine.value(kind, k), rough.value(kind, k)), fine.point)


def phi(z: Reals) -> np.ndarray:
    """The standard normal density."""
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def gauss_legendre(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on the panels between the edges."""
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def side_of(kind: str) -> int:
    """1 if the option pays above its strike, and -1 if it pays below."""
    return 1 if kind in ("call", "above") else -1


def tail_of(side: float) -> str:
    """The digital that pays on this side of its strike."""
    return "above" if side > 0 else "below"


def normal(mean: float, std: float) -> Law:
    def value(kind: str, strike: float) -> float:
        d = side_of(kind) * (mean - strike) / std
        if kind == "density":
            return phi(d) / std
        return std * (phi(d) + d * ndtr(d)) if kind in ("call", "put") else ndtr(d)

    return Law(value, lambda z: mean + std * z)


def black(kind: str, forward: Reals, std: float, strike: Reals) -> np.ndarray:
    """Black's undiscounted values for lognormals with mean `forward`. A strike may be negative."""
    side, positive = side_of(kind), np.maximum(strike, 1e-200)
    d = (np.log(forward) - np.log(positive)) / std - std / 2
    if kind == "density":
        return phi(d) / (positive * std)
    if kind in ("above", "below"):
        return ndtr(side * d)
    return side * (forward * ndtr(side * (d + std)) - strike * ndtr(side * d))


def lognormal(forward: float, std: float) -> Law:
    return Law(
        lambda kind, strike: np.float64(black(kind, forward, std, strike)),
        lambda z: forward * np.exp(std * (z - std / 2)),
    )


def shifted(law: Law, shift: float) -> Law:
    return Law(lambda kind, k: law.value(kind, k - shift), lambda z: law.point(z) + shift)


def cir(x0: float, kappa: float, theta: float, sigma: float, time: float) -> Law:
    """The law of dX = kappa·(theta - X) dt + sigma·√X dW: a scaled noncentral chi-square."""
    unit = sigma**2 * time * exprel(-kappa * time) / 4
    degrees, centre = 4 * kappa * theta / sigma**2, x0 * np.exp(-kappa * time) / unit

    def value(kind: str, strike: float) -> float:
        y, side = strike / unit, side_of(kind)
        if kind == "density":
            return ncx2.pdf(y, degrees, centre) / unit
        tail = (ncx2.sf if side > 0 else ncx2.cdf)(y, degrees + np.array([0, 2, 4]), centre)
        return tail[0] if kind in ("above", "below") else side * unit * tail @ [-y, degrees, centre]

    mean, variance = degrees + centre, 2 * degrees + 4 * centre
    return Law(value, lognormal(unit * mean, np.sqrt(np.log1p(variance / mean**2))).point)


def cev(spot: float, scale: float, beta: float, growth: float, time: float) -> Law:
    """The law of dS = growth·S dt + scale·S^beta dW, absorbed at zero. It has no "density".

    The formula is Schroder's, from "Computing the constant elasticity of variance option pricing
    formula".
    """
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
    """A law by quadrature of a density on [low, high], which must be smooth between the `breaks`.

    If `logarithmic`, the density, its limits and its breaks are those of the number's logarithm.
    """
    edges = np.union1d(np.linspace(low, high, panels + 1), np.clip(breaks, low, high))
    from_y, to_y = (np.exp, np.log) if logarithmic else (np.positive, np.positive)

    def value(kind: str, strike: float) -> float:
        side, cut = side_of(kind), np.clip(to_y(strike), low, high)
        if kind == "density":
            jacobian = strike if logarithmic else 1
            return density(np.array([cut]))[0] / jacobian if low < cut < high else np.float64(0)
        y, weights = gauss_legendre(np.union1d(edges[side * (edges - cut) > 0], cut))
        pays = side * (from_y(y) - strike) if kind in ("call", "put") else 1
        return weights @ (pays * density(y))

    def point(z: float) -> float:
        y, weights = gauss_legendre(edges)
        mass = weights * density(y)
        centre = mass @ y / mass.sum()
        return from_y(centre + z * np.sqrt(mass @ (y - centre) ** 2 / mass.sum()))

    return Law(value, point)
