"""Heston's law, by Fourier inversion along a line through the integrand's saddle point."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from .laws import Law, agreed, gauss, lognormal, side_of

_AWAY = np.geomspace(1e-2, 1e5, 160)
_LINES = np.concatenate([-_AWAY, np.linspace(0.1, 0.9, 9), 1 + _AWAY])


class Variance(NamedTuple):
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float

    def explosion(self, power: Any) -> Any:
        """The time at which this moment of the asset becomes infinite."""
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
    spread = np.sqrt(time * (theta + (v0 - theta) * exprel(-kappa * time)))
    lines = _LINES[variance.explosion(_LINES) > 1.1 * time]

    def value(kind: str, strike: float) -> float:
        k, side = np.log(strike / forward), side_of(kind)

        def exponent(w: np.ndarray) -> np.ndarray:
            poles = {"call": w * (w - 1), "put": w * (w - 1), "density": 1}.get(kind, w)
            return variance.log_moment(w, time) - w * k - np.log(poles + 0j)

        def along(a: float, panels: int) -> float:
            reach = np.geomspace(1, 1e5, 60) / spread
            size = exponent(a + 1j * reach).real + np.log(reach * spread)
            end = reach[np.argmax(size < max(size[0] - 22, size[-1]) + 1e-9)]
            u, weights = gauss(np.append(0, np.geomspace(2e-3, end, panels)))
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

    return Law(value, lognormal(forward, spread).point)
