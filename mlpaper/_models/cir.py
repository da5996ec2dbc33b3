"""The Cox–Ingersoll–Ross process."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._formulas.functions import maximum, where
from .._formulas.machine import Machine
from .._formulas.nodes import H, Node, increment, state
from .base import Model, Scheme
from .chi_squared import exact_step, is_tabled, normals_taken
from .curves import number_or_curve
from .square_root import is_near_the_switch, ninomiya_victoir, quadratic_exponential, splits
from .stability import explicit_steps, square_root_order
from .timeline import Timeline


def _euler(x: Node, h: Node, dw: Node, *, kappa: Node, theta: Node, sigma: Node) -> Node:
    return x + kappa * h * (theta - x) + np.sqrt(maximum(x, 0)) * (sigma * dw)


def _milstein(x: Node, h: Node, dw: Node, *, kappa: Node, theta: Node, sigma: Node) -> Node:
    correction = where(x > 0, 0.25 * sigma**2 * (dw * dw - h), 0.0)
    return _euler(x, h, dw, kappa=kappa, theta=theta, sigma=sigma) + correction


def _nv(x: Node, h: Node, dw: Node, *, kappa: Node, theta: Node, sigma: Node) -> Node:
    step = (
        ninomiya_victoir if splits(kappa.value, theta.value, sigma.value) else quadratic_exponential
    )
    return step(x, h, dw, kappa=kappa, theta=theta, xi=sigma)[0]


_SCHEMES = {"euler": (_euler, 0.5), "milstein": (_milstein, 1.0), "nv": (_nv, 1.0)}


@dataclass(frozen=True)
class CIR(Model):
    """The Cox–Ingersoll–Ross process, dX = kappa·(theta - X) dt + sigma·√X dW.

    The schemes "euler" and "milstein", take the square root of max(X, 0), so a discrete path may
    end below zero. Their orders are lower than usual when 2·kappa·theta is not well above sigma².
    "nv" stays positive: it is Ninomiya and Victoir's, of weak order 2, or Andersen's QE if
    4·kappa·theta is below sigma². "exact" has the true law at the grid's points.
    `rate` only discounts payoffs.
    """

    x0: float
    kappa: float
    theta: float
    sigma: float
    rate: Any = 0.0
    schemes = (*_SCHEMES, "exact")

    def __post_init__(self) -> None:
        for name in "x0", "kappa", "theta", "sigma":
            check.assign(self, **{name: check.number(name, getattr(self, name), at_least=0)})
        check.assign(self, rate=number_or_curve("rate", self.rate))

    def stable_steps(self, scheme: str, maturity: float) -> int:
        if scheme == "exact":
            return 1
        return explicit_steps(-self.kappa / (1 + (scheme == "nv")), 0.0, maturity)

    @property
    def dates_scheme(self) -> str | None:
        return "exact" if is_tabled(self.kappa, self.theta, self.sigma) else None

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        return "nv", "milstein"

    def means(self, times: np.ndarray) -> np.ndarray:
        return self.theta + (self.x0 - self.theta) * np.exp(-self.kappa * times[:, None])

    @property
    def _splits(self) -> bool:
        return splits(self.kappa, self.theta, self.sigma)

    def least_order(self, scheme: str, maturity: float) -> float:
        order = square_root_order(self.x0, self.kappa, self.theta, self.sigma, maturity)
        if scheme != "nv" or not self._splits:
            return order
        return 2.0 if order == 1 else 1.0

    def rough(self, maturity: float) -> bool:
        return self.least_order("euler", maturity) < 1

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray:
        return np.exp(self.kappa * (times - times[-1]))[None]

    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        own = {
            n: timeline.parameter(getattr(self, n), n, 0) for n in ("x0", "kappa", "theta", "sigma")
        }
        start = own.pop("x0")
        if scheme == "exact":
            return self._exact(start, own["kappa"], own["theta"], own["sigma"])
        step, strong_order = _SCHEMES[scheme]
        unsteady = scheme == "nv" and is_near_the_switch(self.kappa, self.theta, self.sigma)
        return Scheme(
            Machine({0: start}, {0: step(state(0), H, increment(0), **own)}, factors=1),
            weak_order=2.0 if scheme == "nv" and self._splits else 1.0,
            strong_order=strong_order,
            random=self.sigma > 0 and (self.x0 > 0 or self.kappa * self.theta > 0),
            hidden=("kappa", "theta", "sigma") * unsteady,
        )

    def _exact(self, start: Node, kappa: Node, theta: Node, sigma: Node) -> Scheme:
        if not self.dates_scheme:
            raise ValueError(
                f'scheme="exact" needs 4·kappa·theta/sigma² from 1e-3 to 1e6, which {self!r} does '
                'not have; use scheme="nv"'
            )
        factors = normals_taken(self.kappa, self.theta, self.sigma)
        normals = [increment(k) / np.sqrt(H) for k in range(factors)]
        step = exact_step(state(0), H, normals, kappa=kappa, theta=theta, xi=sigma)
        return Scheme(
            Machine({0: start}, {0: step}, factors),
            weak_order=1.0,
            strong_order=0.0,
            random=True,
            hidden=("x0", "kappa", "theta", "sigma", "time", "maturity"),
        )
