"""The Heston model's schemes, most as in appendix C of Bayer, Ben Hammouda and Tempone.

`dv` is the increment of the variance's Brownian motion, and the asset's is `rho * dv + rest`.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._formulas.functions import at_least, log_of_positive, maximum, total
from .._formulas.nodes import Node
from .square_root import least_variance, memory, ninomiya_victoir, quadratic_exponential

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
    decay, lag = memory(kappa, h)
    mean = at_least(decay * v + kappa * lag * theta, least_variance(theta))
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
    """Andersen's quadratic-exponential scheme."""
    after, surprise = quadratic_exponential(v, h, dv, kappa=kappa, theta=theta, xi=xi)
    average = 0.5 * (v + after)
    if floored:  # smoothly, at the variance's true mean between two zeros
        least = kappa * theta * h / 6
        average += least * least / (average + least + least_variance(theta))
    growth = drift * h - 0.5 * h * average + rho * (1 + 0.5 * kappa * h) * surprise
    return s * np.exp(growth + np.sqrt(average) * rest), after


def _nv(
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
    """The same with Ninomiya and Victoir's variance, whose average has the exact mean."""
    after, surprise, on_average = ninomiya_victoir(v, h, dv, kappa=kappa, theta=theta, xi=xi)
    expected = theta + (v - theta) * (memory(kappa, h)[1] / h)
    average = at_least(expected + xi * on_average, least_variance(theta))
    growth = drift * h - 0.5 * h * average + rho * surprise + rho * kappa * h * on_average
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
    "nv": _nv,
}
VARIANTS: dict[str, Step] = {"floored_qe": functools.partial(_qe, floored=True)}
"""Those that the library alone asks for."""
