"""Steps of dv = kappa·(theta - v) dt + xi·√v dW that stay positive, for CIR and Heston.

Each returns the new value and its `surprise`: its distance from its own mean, over xi.
"""

from typing import Any

import numpy as np

from .._formulas.functions import (
    at_least,
    log_of_positive,
    maximum,
    minimum,
    normal_tail,
    rarely,
    where,
)
from .._formulas.nodes import KINK, SMOOTH, Node, given

_TINY = 1e-18  # its square is still a normal float32
_QE_SWITCH = 1.5


def least_variance(theta: Node) -> Node:
    """A floor for divisors, far below the process's own level in whatever unit."""
    return given(min(_TINY, 1e-12 * np.max(theta.value) or 1.0))


def splits(kappa: Any, theta: Any, xi: Any) -> bool:
    """Whether `ninomiya_victoir` applies."""
    return bool(np.all(xi**2 <= 4 * kappa * theta * (1 + 1e-12)))


def is_near_the_switch(kappa: Any, theta: Any, xi: Any) -> bool:
    """There a small move of these changes the scheme, and √v has no bounded slope in them."""
    return bool(np.any(np.abs(xi**2 - 4 * kappa * theta) < 0.1 * xi**2))


def memory(kappa: Node, h: Node) -> tuple[Node, Node]:
    """exp(-κh), and (1 - exp(-κh))/κ."""
    x = kappa * h
    lag = h * where(x > 1e-4, (1 - np.exp(-x)) / x, 1 - x / 2 + x * x / 6, SMOOTH)
    return at_least(1 - kappa * lag, 0.0), lag


def ninomiya_victoir(
    v: Node, h: Node, dw: Node, *, kappa: Node, theta: Node, xi: Node
) -> tuple[Node, Node, Node]:
    """Half the drift's flow, the noise's own flow, and the other half (Alfonsi, 2010).

    Last comes the surprise in v's average over the step, as far as `dw` tells of it.
    """
    decay, lag = memory(kappa, 0.5 * h)
    shift = at_least(kappa * theta - 0.25 * xi**2, 0.0) * lag
    root = np.sqrt(shift + decay * v)
    moved, linear, square = root + 0.5 * xi * dw, root * dw, 0.25 * xi * (dw * dw - h)
    x = kappa * h
    felt = where(x > 1e-3, (1 - memory(kappa, h)[1] / h) / x, 0.5 - x / 6 + x * x / 24, SMOOTH)
    return (
        shift + decay * moved * moved,
        decay * (linear + square),
        felt * (linear + 2 / 3 * square),
    )


def quadratic_exponential(
    v: Node, h: Node, dw: Node, *, kappa: Node, theta: Node, xi: Node
) -> tuple[Node, Node]:
    """Andersen's two laws with the right moments, so written that ξ divides no small number."""
    decay, lag = memory(kappa, h)
    z, mean = dw / np.sqrt(h), at_least(decay * v + kappa * lag * theta, least_variance(theta))
    unit_psi = (decay * lag * v + 0.5 * kappa * lag**2 * theta) / (mean * mean)
    psi = xi**2 * unit_psi

    room = 2 - minimum(psi, _QE_SWITCH)
    unit_c = np.sqrt(unit_psi / (room + np.sqrt(2 * room)))
    c = xi * unit_c
    scaled = mean / (1 + c * c)
    quadratic = scaled * (1 + c * z) * (1 + c * z)

    alive, tail = 2 / (psi + 1), at_least(normal_tail(z), _TINY)
    depth = log_of_positive(alive / where(z > 0, tail, 1 - tail, SMOOTH))
    # The two laws have the same mean and variance, so derivatives pass over the switch.
    after = rarely(psi > _QE_SWITCH, mean / alive * maximum(depth, 0), quadratic, KINK)

    surprise = scaled * unit_c * (2 * z + c * (z * z - 1))
    return after, where(psi > _QE_SWITCH, (after - mean) / xi, surprise, KINK)
