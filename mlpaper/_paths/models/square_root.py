"""Steps of the square-root process dv = κ·(θ - v) dt + ξ·√v dW that stay positive.

`ninomiya_victoir` is a Strang splitting of weak order 2, which needs ξ² ≤ 4κθ (Alfonsi, High order
discretization schemes for the CIR process). `quadratic_exponential` matches the step's mean and
variance for any parameters (Andersen, Simple and efficient simulation of the Heston stochastic
volatility model).

Each step also returns its *innovation*: the new value's distance from its conditional mean, divided
by ξ. Heston's asset needs that, and it is computed so as to stay accurate as ξ → 0.
"""

from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.functions import (
    at_least,
    log_of_positive,
    maximum,
    minimum,
    normal_tail,
    rarely,
    where,
)
from ..._compiler.formulas.nodes import KINK, SMOOTH, Node, given
from .stability import Numbers

_TINY = 1e-18  # its square is still a normal float32
_QE_SWITCH = 1.5  # Andersen's ψ_c: the variance over the squared mean at which the law changes


def can_split(kappa: Numbers, theta: Numbers, xi: Numbers) -> bool:
    """True if `ninomiya_victoir` applies."""
    return bool(np.all(xi**2 <= 4 * kappa * theta * (1 + 1e-12)))


def is_near_the_switch(kappa: Numbers, theta: Numbers, xi: Numbers) -> bool:
    """True if ξ² is close to 4κθ.

    A small change of a parameter can then change the scheme, and the derivatives of √v by the
    parameters are unbounded.
    """
    return bool(np.any(np.abs(xi**2 - 4 * kappa * theta) < 0.1 * xi**2))


class SquareRoot(NamedTuple):
    """The parameters of a square-root process, as symbols."""

    kappa: Node
    theta: Node
    xi: Node

    def floor(self) -> Node:
        """A lower bound for divisors, far below the process's own level in whatever unit."""
        return given(min(_TINY, 1e-12 * np.max(self.theta.value) or 1.0))

    def reversion(self, h: Node) -> tuple[Node, Node]:
        """The decay exp(-κh), and its integral (1 - exp(-κh))/κ, which is called the lag."""
        x = self.kappa * h
        lag = h * where(x > 1e-4, (1 - np.exp(-x)) / x, 1 - x / 2 + x * x / 6, SMOOTH)
        return at_least(1 - self.kappa * lag, 0.0), lag

    def ninomiya_victoir(self, v: Node, h: Node, dw: Node) -> tuple[Node, Node, Node]:
        """Follow the drift for half a step, then the noise, then the drift again.

        Returns the new value, its innovation, and the innovation of v's average over the step as
        far as `dw` determines that.
        """
        kappa, theta, xi = self
        decay, lag = self.reversion(0.5 * h)
        shift = at_least(kappa * theta - 0.25 * xi**2, 0.0) * lag
        root = np.sqrt(shift + decay * v)
        moved, linear, square = root + 0.5 * xi * dw, root * dw, 0.25 * xi * (dw * dw - h)
        x = kappa * h
        series = 0.5 - x / 6 + x * x / 24
        weight = where(x > 1e-3, (1 - self.reversion(h)[1] / h) / x, series, SMOOTH)
        after = shift + decay * moved * moved
        return after, decay * (linear + square), weight * (linear + 2 / 3 * square)

    def quadratic_exponential(self, v: Node, h: Node, dw: Node) -> tuple[Node, Node]:
        """The new value and its innovation.

        The value is a scaled (1 + cZ)² if ψ, its variance over its squared mean, is small.
        Otherwise it is zero or exponential. The names that begin with `unit` are for ξ = 1.
        """
        kappa, theta, xi = self
        decay, lag = self.reversion(h)
        z, mean = dw / np.sqrt(h), at_least(decay * v + kappa * lag * theta, self.floor())
        unit_psi = (decay * lag * v + 0.5 * kappa * lag**2 * theta) / (mean * mean)
        psi = xi**2 * unit_psi

        room = 2 - minimum(psi, _QE_SWITCH)
        unit_c = np.sqrt(unit_psi / (room + np.sqrt(2 * room)))
        c = xi * unit_c
        scaled = mean / (1 + c * c)
        quadratic = scaled * (1 + c * z) * (1 + c * z)

        nonzero, tail = 2 / (psi + 1), at_least(normal_tail(z), _TINY)
        exponential = log_of_positive(nonzero / where(z > 0, tail, 1 - tail, SMOOTH))
        # The two laws have the same mean and variance, so derivatives pass over the switch.
        after = rarely(psi > _QE_SWITCH, mean / nonzero * maximum(exponential, 0), quadratic, KINK)

        innovation = scaled * unit_c * (2 * z + c * (z * z - 1))
        return after, where(psi > _QE_SWITCH, (after - mean) / xi, innovation, KINK)
