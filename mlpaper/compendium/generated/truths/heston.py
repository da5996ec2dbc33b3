"""Heston's law and others, by Fourier inversion along a line through a saddle point.

With k = log(strike/forward) and M(w) = E[(S/forward)^w], a call is worth strike/(2πi) times the
integral of M(w)·exp(-wk)/(w(w - 1)) up a line Re w = a > 1. Other payoffs have other denominators.
We take the a at which the integrand is least, so that little cancels even in a far tail, and add
the residues of the poles that the line has crossed. See Lord and Kahl, "Optimal Fourier inversion
in semi-analytical option pricing".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from .laws import Law, Reals, agreed, gauss_legendre, lognormal, side_of

# The candidates for a, which keep away from the poles at 0 and 1.
_AWAY = np.geomspace(1e-2, 1e5, 160)
_LINES = np.concatenate([-_AWAY, np.linspace(0.1, 0.9, 9), 1 + _AWAY])


class Variance(NamedTuple):
    """The variance follows dv = kappa·(theta - v) dt + xi·√v dW, with leverage `rho`."""

    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float

    def explosion(self, power: Reals) -> np.ndarray:
        """The time at which E[S^power] becomes infinite."""
        b = self.rho * self.xi * power - self.kappa
        square = b * b - self.xi**2 * power * (power - 1)
        root = np.sqrt(np.abs(square))
        with np.errstate(all="ignore"):
            real = np.where(b > root, np.log((b + root) / (b - root)) / root, np.inf)
            return np.where(square < 0, 2 * np.arctan2(root, b) / root, real)

    def log_moment(self, w: np.ndarray, time: float) -> np.ndarray:
        """log E[(S/forward)^w], in the form whose logarithm stays on one branch."""
        b = self.kappa - self.rho * self.xi * w
        d = np.sqrt(b * b - self.xi**2 * w * (w - 1) + 0j)
        span = -np.expm1(-d * time) / d
        ratio = 1 + (b - d) * span / 2
        level = self.kappa * self.theta / self.xi**2 * ((b - d) * time - 2 * np.log(ratio))
        return level + self.v0 * w * (w - 1) * span / (2 * ratio)


def heston(forward: float, variance: Variance, time: float) -> Law:
    v0, kappa, theta = variance[:3]
    std = np.sqrt(time * (theta + (v0 - theta) * exprel(-kappa * time)))
    return by_fourier(
        forward,
        lambda w: variance.log_moment(w, time),
        lambda w: variance.explosion(w) > 1.1 * time,
        std,
    )


def by_fourier(
    forward: float,
    log_moment: Callable[[np.ndarray], np.ndarray],
    is_finite: Callable[[np.ndarray], np.ndarray],
    std: float,
) -> Law:
    """The law with this log M(w), which `is_finite` at some real w. Its log spreads by `std`."""
    lines = _LINES[is_finite(_LINES)]

    def value(kind: str, strike: float) -> float:
        k, side = np.log(strike / forward), side_of(kind)

        def exponent(w: np.ndarray) -> np.ndarray:
            poles = {"call": w * (w - 1), "put": w * (w - 1), "density": 1}.get(kind, w)
            return log_moment(w) - w * k - np.log(poles + 0j)

        def along(a: float, panels: int) -> float:
            # The integral ends where the integrand has fallen by a factor of exp(22).
            reach = np.geomspace(1, 1e5, 60) / std
            size = exponent(a + 1j * reach).real + np.log(reach * std)
            end = reach[np.argmax(size < max(size[0] - 22, size[-1]) + 1e-9)]
            u, weights = gauss_legendre(np.append(0, np.geomspace(2e-3, end, panels)))
            integral = weights @ np.exp(exponent(a + 1j * u)).real / np.pi
            if kind == "density":
                return integral / strike
            # The residues of the poles that lie between this line and the payoff's own side.
            at_zero, at_one = side * (side * a < 0), side * (side * (a - 1) < 0)
            if kind in ("above", "below"):
                return side * (integral + at_zero)
            return strike * integral + (forward * at_one - strike * at_zero)

        best, second = lines[np.argsort(exponent(lines).real)[:2]]
        return agreed(along(best, 900), along(second, 600))

    return Law(value, lognormal(forward, std).point)
