"""The Cox–Ingersoll–Ross process."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._jit.compiler import inline
from .._jit.simd import maximum, sqrt, where
from .base import Model, Scheme
from .stability import explicit_steps, square_root_order
from .steppers import single_asset


@inline
def _euler(p: Any, x: Any, h: float, scale: float, z: Any) -> Any:
    kappa, theta, sigma = p
    return x + (kappa * h) * (theta - x) + sqrt(maximum(x, 0.0)) * ((sigma * scale) * z)


@inline
def _milstein(p: Any, x: Any, h: float, scale: float, z: Any) -> Any:
    sigma = p[2]
    correction = (0.25 * sigma * sigma) * (scale * scale * z * z - h)
    return _euler(p, x, h, scale, z) + where(x > 0.0, correction, 0.0)


_SCHEMES = {"euler": (single_asset(_euler), 0.5), "milstein": (single_asset(_milstein), 1.0)}


@dataclass(frozen=True)
class CIR(Model):
    """The Cox–Ingersoll–Ross process, dX = kappa·(theta - X) dt + sigma·√X dW.

    Its schemes, "euler" and "milstein", take the square root of max(X, 0), so a discrete path may
    end below zero. Their orders are lower than usual when 2·kappa·theta is not well above sigma².
    `rate` only discounts payoffs.
    """

    x0: float
    kappa: float
    theta: float
    sigma: float
    rate: float = 0.0
    schemes = tuple(_SCHEMES)

    def __post_init__(self) -> None:
        for name in "x0", "kappa", "theta", "sigma":
            check.assign(self, **{name: check.number(name, getattr(self, name), at_least=0)})
        check.assign(self, rate=check.number("rate", self.rate))

    def stable_steps(self, scheme: str, maturity: float) -> int:
        return explicit_steps(-self.kappa, 0.0, maturity)

    def least_order(self, scheme: str, maturity: float) -> float:
        return square_root_order(self.x0, self.kappa, self.theta, self.sigma, maturity)

    def rough(self, maturity: float) -> bool:
        return self.least_order("euler", maturity) < 1

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray:
        return np.exp(self.kappa * (times - times[-1]))[None]

    def discretise(self, scheme: str) -> Scheme:
        advance, strong_order = _SCHEMES[scheme]
        return Scheme(
            advance,
            parameters=np.array([self.kappa, self.theta, self.sigma]),
            initial=np.array([self.x0]),
            factors=1,
            weak_order=1.0,
            strong_order=strong_order,
            arithmetic=0.3,
            random=self.sigma > 0 and (self.x0 > 0 or self.kappa * self.theta > 0),
        )
