"""The Heston model's schemes, as in appendix C of Bayer, Ben Hammouda and Tempone.

`dv` is the increment of the variance's Brownian motion, and the asset's is `rho * dv + rest`.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._formulas.functions import (
    at_least,
    log_of_positive,
    maximum,
    minimum,
    normal_tail,
    rarely,
    total,
    where,
)
from .._formulas.nodes import KINK, SMOOTH, Node

_TINY = 1e-18  # its square is still a normal float32
_QE_SWITCH = 1.5
Step = Callable[..., tuple[Node, Node]]


def _euler(
    kept: Callable[[Node], Node],
    reverting: Callable[[Node], Node],
    under_root: Callable[[Node], Node],
) -> Step:
    """The Euler schemes differ in what they make of a negative variance, in these three places."""

    def step(
        s: Node,
        v: Node,
        h: Node,
        dv: Node,
        rest: Node,
        *,
        drift: Node,
        kappa: Node,
        theta: Node,
        xi: Node,
        rho: Node,
    ) -> tuple[Node, Node]:
        root = np.sqrt(under_root(v))
        asset = s + s * (drift * h + root * (rho * dv + rest))
        return asset, kept(v) + kappa * h * (theta - reverting(v)) + root * (xi * dv)

    return step


def _same(v: Node) -> Node:
    return v


def _positive(v: Node) -> Node:
    return maximum(v, 0)


def _memory(kappa: Node, h: Node) -> tuple[Node, Node]:
    """exp(-κh), and (1 - exp(-κh))/κ."""
    x = kappa * h
    lag = h * where(x > 1e-4, (1 - np.exp(-x)) / x, 1 - x / 2 + x * x / 6, SMOOTH)
    return 1 - kappa * lag, lag


def _abr(
    s: Node,
    v: Node,
    h: Node,
    dv: Node,
    rest: Node,
    *,
    drift: Node,
    kappa: Node,
    theta: Node,
    xi: Node,
    rho: Node,
) -> tuple[Node, Node]:
    """A lognormal variance with the right mean (Andersen and Brotherton-Ratcliffe), (C.1)."""
    decay, lag = _memory(kappa, h)
    mean = at_least(decay * v + kappa * lag * theta, _TINY)
    spread = log_of_positive(1 + 0.5 * xi**2 * lag * (1 + decay) * v / (mean * mean))
    asset = s + s * (drift * h + np.sqrt(v) * (rho * dv + rest))
    return asset, mean * np.exp(np.sqrt(spread / h) * dv - 0.5 * spread)


def _qe(
    s: Node,
    v: Node,
    h: Node,
    dv: Node,
    rest: Node,
    *,
    drift: Node,
    kappa: Node,
    theta: Node,
    xi: Node,
    rho: Node,
    floored: bool = False,
) -> tuple[Node, Node]:
    """Andersen's quadratic-exponential scheme, arranged so that ξ never divides a small number."""
    decay, lag = _memory(kappa, h)
    z, mean = dv / np.sqrt(h), at_least(decay * v + kappa * lag * theta, _TINY)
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

    surprise = scaled * unit_c * (2 * z + c * (z * z - 1))  # (after - mean)/ξ
    surprise = where(psi > _QE_SWITCH, (after - mean) / xi, surprise, KINK)
    average = 0.5 * (v + after)
    if floored:  # smoothly, at the variance's true mean between two zeros
        least = kappa * theta * h / 6
        average += least * least / (average + least + _TINY)
    growth = drift * h - 0.5 * h * average + rho * (1 + 0.5 * kappa * h) * surprise
    return s * np.exp(growth + np.sqrt(average) * rest), after


def squares(
    s: Node,
    roots: list[Node],
    h: Node,
    dw: list[Node],
    own: Node,
    *,
    drift: Node,
    kappa: Node,
    xi: Node,
    rho: Node,
) -> list[Node]:
    """The variance as the sum of the squares of Ornstein–Uhlenbeck processes, section C.3."""
    pairs = [*zip(roots, dw, strict=True)]
    # One root keeps its sign: the law is the same, and the path stays smooth in it.
    root = roots[0] if len(roots) == 1 else np.sqrt(total(x * x for x in roots))
    noise = total(x * (rho * dx) for x, dx in pairs) + root * (np.sqrt(1 - rho**2) * own)
    return [
        s + s * (drift * h + noise),
        *(x * (1 - 0.5 * kappa * h) + 0.5 * xi * dx for x, dx in pairs),
    ]


STEPS: dict[str, Step] = {
    "full_truncation": _euler(_same, _positive, _positive),
    "partial_truncation": _euler(_same, _same, _positive),
    "reflection": _euler(abs, abs, abs),
    "abr": _abr,
    "qe": _qe,
}
VARIANTS: dict[str, Step] = {"floored_qe": functools.partial(_qe, floored=True)}
"""Those that the library alone asks for."""
