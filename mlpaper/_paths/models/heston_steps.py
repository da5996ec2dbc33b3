"""The steps of Heston's model.

Most are those of appendix C of Bayer, Ben Hammouda and Tempone's paper on numerical smoothing,
whose numbers are cited here. A step takes the asset `s` and its variance `v`, and returns both.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.functions import at_least, log_of_positive, maximum, total
from ..._compiler.formulas.nodes import Node
from .base import Properties
from .square_root import SquareRoot


class Asset(NamedTuple):
    """One asset's parameters and Brownian increments, as symbols.

    `dv` is the increment that drives the variance. The asset's own is `rho * dv + rest`.
    """

    drift: Node
    variance: SquareRoot
    rho: Node
    dv: Node
    rest: Node

    def euler(self, s: Node, vol: Node, h: Node) -> Node:
        return s + s * (self.drift * h + vol * (self.rho * self.dv + self.rest))


Step = Callable[[Asset, Node, Node, Node], tuple[Node, Node]]
Fix = Callable[[Node], Node]
"""What a scheme makes of a variance that may be negative."""


def _euler(in_start: Fix, in_drift: Fix, in_root: Fix) -> Step:
    """The Euler schemes differ in how they treat a negative variance in these three places."""

    def step(asset: Asset, s: Node, v: Node, h: Node) -> tuple[Node, Node]:
        (kappa, theta, xi), root = asset.variance, np.sqrt(in_root(v))
        after = in_start(v) + kappa * h * (theta - in_drift(v)) + root * (xi * asset.dv)
        return asset.euler(s, root, h), after

    return step


def _same(v: Node) -> Node:
    return v


def _positive(v: Node) -> Node:
    return maximum(v, 0)


def _abr(asset: Asset, s: Node, v: Node, h: Node) -> tuple[Node, Node]:
    """A lognormal variance with the right mean (Andersen and Brotherton-Ratcliffe), (C.1)."""
    kappa, theta, xi = asset.variance
    decay, lag = asset.variance.reversion(h)
    mean = at_least(decay * v + kappa * lag * theta, asset.variance.floor())
    spread = log_of_positive(1 + 0.5 * xi**2 * lag * (1 + decay) * v / (mean * mean))
    after = mean * np.exp(np.sqrt(spread / h) * asset.dv - 0.5 * spread)
    return asset.euler(s, np.sqrt(v), h), after


def _qe(asset: Asset, s: Node, v: Node, h: Node, floored: bool = False) -> tuple[Node, Node]:
    """Andersen's quadratic-exponential variance, averaged over the step by the trapezoidal rule.

    If `floored`, the average is kept smoothly above κθh/6, its true mean between two zeros.
    """
    drift, variance, rho, dv, rest = asset
    after, innovation = variance.quadratic_exponential(v, h, dv)
    average = 0.5 * (v + after)
    if floored:
        least = variance.kappa * variance.theta * h / 6
        average += least * least / (average + least + variance.floor())
    growth = drift * h - 0.5 * h * average + rho * (1 + 0.5 * variance.kappa * h) * innovation
    return s * np.exp(growth + np.sqrt(average) * rest), after


def _nv(asset: Asset, s: Node, v: Node, h: Node) -> tuple[Node, Node]:
    """Ninomiya and Victoir's variance, with an average over the step that has the exact mean."""
    drift, variance, rho, dv, rest = asset
    kappa, theta, xi = variance
    after, innovation, of_average = variance.ninomiya_victoir(v, h, dv)
    expected = theta + (v - theta) * (variance.reversion(h)[1] / h)
    average = at_least(expected + xi * of_average, variance.floor())
    growth = drift * h - 0.5 * h * average + rho * innovation + rho * kappa * h * of_average
    return s * np.exp(growth + np.sqrt(average) * rest), after


def sum_of_squares(asset: Asset, s: Node, roots: list[Node], h: Node, dw: list[Node]) -> list[Node]:
    """Step the asset, and Ornstein–Uhlenbeck `roots` whose squares sum to the variance (C.3).

    The first increments in `dw` drive the roots. The last moves only the asset.
    """
    (kappa, _, xi), rho = asset.variance, asset.rho
    pairs = [*zip(roots, dw, strict=False)]
    # A single root keeps its sign: the law is the same, and the path stays smooth in the root.
    vol = roots[0] if len(roots) == 1 else np.sqrt(total(x * x for x in roots))
    noise = total(x * (rho * dx) for x, dx in pairs) + vol * (np.sqrt(1 - rho**2) * dw[-1])
    moved = [x * (1 - 0.5 * kappa * h) + 0.5 * xi * dx for x, dx in pairs]
    return [s + s * (asset.drift * h + noise), *moved]


class Method(NamedTuple):
    """One of Heston's schemes.

    Attributes
    ----------
    feller_share
        Where the variance reaches zero, the weak order falls to this share of Feller's ratio.
        None if the order does not fall.
    as_squares
        True if `sum_of_squares` replaces `step` whenever the variance is random.
    """

    step: Step
    properties: Properties = Properties()
    feller_share: float | None = None
    as_squares: bool = False


_in_logarithms = functools.partial(
    Properties, positive=True, logarithmic=True, conditionally_gaussian=True
)
_full_truncation = _euler(_same, _positive, _positive)
METHODS = {
    "full_truncation": Method(_full_truncation, feller_share=1.0),
    "partial_truncation": Method(_euler(_same, _same, _positive), feller_share=1.0),
    "reflection": Method(_euler(abs, abs, abs), feller_share=0.5),
    "abr": Method(_abr, feller_share=1.0),
    "qe": Method(_qe, _in_logarithms()),
    "nv": Method(_nv, _in_logarithms(weak_order=2.0, antithetic=True)),
    "ou": Method(_full_truncation, as_squares=True),
}
VARIANTS = {"floored_qe": Method(functools.partial(_qe, floored=True), _in_logarithms())}
"""Schemes that the library uses for derivatives, and that users cannot name."""
