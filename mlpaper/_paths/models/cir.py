"""The Cox–Ingersoll–Ross process. Its positive and exact steps are in modules of their own."""

from dataclasses import dataclass, replace

import numpy as np

from ... import _checks as check
from ..._compiler.formulas.functions import maximum, where
from ..._compiler.formulas.machine import Machine
from ..._compiler.formulas.nodes import H, Node, increment, state
from .base import Process, Properties, Scheme
from .chi_squared import exact_step, is_tabulated, normals_taken
from .curves import Rate, number_or_curve
from .square_root import SquareRoot, can_split, is_near_the_switch
from .stability import explicit_steps, square_root_order
from .timeline import Timeline

_PARAMETERS = "kappa", "theta", "sigma"


def _euler(process: SquareRoot, x: Node, h: Node, dw: Node) -> Node:
    kappa, theta, sigma = process
    return x + kappa * h * (theta - x) + np.sqrt(maximum(x, 0)) * (sigma * dw)


def _milstein(process: SquareRoot, x: Node, h: Node, dw: Node) -> Node:
    correction = where(x > 0, 0.25 * process.xi**2 * (dw * dw - h), 0.0)
    return _euler(process, x, h, dw) + correction


def _nv(process: SquareRoot, x: Node, h: Node, dw: Node) -> Node:
    if can_split(*(parameter.value for parameter in process)):
        return process.ninomiya_victoir(x, h, dw)[0]
    return process.quadratic_exponential(x, h, dw)[0]


_STEPS = {"euler": _euler, "milstein": _milstein, "nv": _nv}
_PROPERTIES = {
    "euler": Properties(),
    "milstein": Properties(strong_order=1.0),
    "nv": Properties(
        weak_order=2.0, strong_order=1.0, positive=True, antithetic=True, singular_at_zero=True
    ),
    "exact": Properties(strong_order=0.0, exact=True, brownian=False, positive=True),
}


@dataclass(frozen=True)
class CIR(Process):
    """The Cox–Ingersoll–Ross process, dX = kappa·(theta - X) dt + sigma·√X dW.

    The schemes "euler" and "milstein" take the square root of max(X, 0), so a discrete path may
    end below zero. Their orders are lower than usual when 2·kappa·theta is not well above sigma².
    "nv" stays positive: it is Ninomiya and Victoir's, of weak order 2, or Andersen's QE if
    4·kappa·theta is below sigma². "exact" has the true law at the grid's points.
    `rate` only discounts payoffs.
    """

    x0: float
    kappa: float
    theta: float
    sigma: float
    rate: Rate = 0.0
    schemes = tuple(_PROPERTIES)

    def __post_init__(self) -> None:
        for name in "x0", *_PARAMETERS:
            check.assign(self, **{name: check.number(name, getattr(self, name), at_least=0)})
        check.assign(self, rate=number_or_curve("rate", self.rate))

    def _properties(self, scheme: str) -> Properties:
        """Where the splitting of second order does not apply, QE steps stand in for it."""
        if can_split(self.kappa, self.theta, self.sigma):
            return _PROPERTIES[scheme]
        return replace(_PROPERTIES[scheme], weak_order=1.0)

    def stable_steps(self, scheme: str, maturity: float) -> int:
        declared = _PROPERTIES[scheme]
        if declared.exact:
            return 1
        # The positive steps revert to the mean exactly, and so can be twice as long.
        return explicit_steps(-self.kappa / (2 if declared.positive else 1), 0.0, maturity)

    @property
    def dates_scheme(self) -> str | None:
        return "exact" if is_tabulated(self.kappa, self.theta, self.sigma) else None

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        return "nv", "milstein"

    def means(self, times: np.ndarray) -> np.ndarray:
        return self.theta + (self.x0 - self.theta) * np.exp(-self.kappa * times[:, None])

    def least_order(self, scheme: str, maturity: float) -> float:
        order = square_root_order(self.x0, self.kappa, self.theta, self.sigma, maturity)
        if self._properties(scheme).weak_order == 1:
            return order
        return 2.0 if order == 1 else 1.0

    def rough(self, maturity: float) -> bool:
        return self.least_order("euler", maturity) < 1

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray:
        return np.exp(self.kappa * (times - times[-1]))[None]

    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        declared, start = self._properties(scheme), timeline.parameter(self.x0, "x0", 0)
        process = SquareRoot(*(timeline.parameter(getattr(self, n), n, 0) for n in _PARAMETERS))
        if declared.exact:
            hidden = "x0", *_PARAMETERS, "time", "maturity"
            return Scheme(self._exact(start, process), hidden=hidden, **vars(declared))
        switches = declared.positive and is_near_the_switch(self.kappa, self.theta, self.sigma)
        switching = _PARAMETERS if switches else ()
        return Scheme(
            Machine({0: start}, {0: _STEPS[scheme](process, state(0), H, increment(0))}, factors=1),
            random=self.sigma > 0 and (self.x0 > 0 or self.kappa * self.theta > 0),
            hidden=switching,
            switching=switching,
            **vars(declared),
        )

    def _exact(self, start: Node, process: SquareRoot) -> Machine:
        if not self.dates_scheme:
            raise ValueError(
                f'scheme="exact" needs 4·kappa·theta/sigma² from 1e-3 to 1e6, which {self!r} does '
                'not have; use scheme="nv"'
            )
        factors = normals_taken(self.kappa, self.theta, self.sigma)
        normals = [increment(k) / np.sqrt(H) for k in range(factors)]
        return Machine({0: start}, {0: exact_step(process, state(0), H, normals)}, factors)
