"""The law of X, a Heston asset divided by its forward, by inverting its characteristic function.

`variance` is (v0, kappa, theta, xi, rho) throughout.
"""

from collections.abc import Sequence

import numpy as np


def _log_characteristic(u: np.ndarray, maturity: float, variance: Sequence[float]) -> np.ndarray:
    """log E[exp(iu·log X)].

    This form stays on one branch of the logarithm, and stays accurate as ξ → 0.
    """
    v0, kappa, theta, xi, rho = variance
    quadratic, b = u * (u + 1j), max(kappa, 1e-10) - 1j * rho * xi * u
    d = np.sqrt(b * b + xi * xi * quadratic)
    root, grown = -quadratic / (b + d), -np.expm1(-d * maturity)
    w = xi * xi * root * grown / (2 * d)
    small = np.abs(w) < 1e-5
    log1p_over = np.where(small, 1 - w / 2 + w * w / 3, np.log(1 + w) / np.where(small, 1, w))
    level = kappa * theta * root * (maturity - grown / d * log1p_over)
    return level - v0 * quadratic * grown / (2 * d * (1 + w))


def _transform(
    ratio: float, maturity: float, variance: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature nodes u, and their weights times E[(X/ratio)^(½ + iu)]/π.

    That moment exists for all parameters, since the real part of its power is between 0 and 1.
    """
    reach = 1.0
    while (
        reach < 1e6 and _log_characteristic(np.array(reach - 0.5j), maturity, variance).real > -40
    ):
        reach *= 2
    panels = int(min(64 + reach * (abs(np.log(ratio)) + 0.05), 1e5))
    edges = np.union1d(np.linspace(0, reach, panels), np.geomspace(1 / 16, reach, 64))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + half * (1 + nodes)).ravel()
    exponent = _log_characteristic(u - 0.5j, maturity, variance) - (0.5 + 1j * u) * np.log(ratio)
    return u, (half * weights).ravel() * np.exp(exponent) / np.pi


def exceedance(ratio: float, maturity: float, variance: Sequence[float], power: int) -> float:
    """E[Xᵖ; X > ratio] for p = 0 or 1."""
    if ratio <= 0:
        return 1.0
    u, transform = _transform(ratio, maturity, variance)
    return float(power + ratio**power * (transform / (0.5 - power + 1j * u)).sum().real)


def density(ratio: float, maturity: float, variance: Sequence[float]) -> float:
    """The density of X at `ratio`."""
    return float(_transform(ratio, maturity, variance)[1].sum().real / ratio) if ratio > 0 else 0.0
