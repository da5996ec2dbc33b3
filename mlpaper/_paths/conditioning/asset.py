"""Conditioning for an asset that is normal or lognormal, given the paths of the other states.

The asset's own noise is not drawn. The machine steps the conditional mean and variance of the
asset, or of its logarithm. The payoff's conditional mean is then Bachelier's formula, or Black and
Scholes's. See Romano and Touzi, Contingent claims and market completeness in a stochastic
volatility model.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._compiler.formulas.functions import TINY, at_least, normal_cdf, poisoned, total
from ..._compiler.formulas.linearity import is_flat, lines_in
from ..._compiler.formulas.machine import Formulas, Machine
from ..._compiler.formulas.nodes import (
    ONE,
    SCALE,
    ZERO,
    H,
    Node,
    given,
    noise,
    ordered,
    state,
    states_in,
    substituted,
)
from ..kernels import Kernels
from ..models.second_order import combination
from ..payoffs.kinks import linear_in_states
from ..payoffs.path import log_growth
from .base import Conditioned, Unsuitable

_VARIANCE = "own variance"
_FURTHEST = 37.0  # a normal's tail beyond this is a denormal number, which is slow


def own_slope(move: Node, others: Formulas, direction: np.ndarray) -> Node:
    """The slope of an asset's `move` along a direction of the noises that moves no other state."""

    def seed(node: Node) -> tuple[Node, Node]:
        weight = direction[node.detail] if node.op == "noise" else 0.0
        return node, given(weight) if abs(weight) > 1e-14 else ZERO

    lines = lines_in([move, *others.values()], seed)
    if not lines[id(move)] or not all(is_flat(lines[id(node)]) for node in others.values()):
        raise Unsuitable("the asset has no noise of its own that moves it in a straight line")
    return lines[id(move)][1]


@dataclass(frozen=True)
class ConditionedAsset(Conditioned):
    tag = "ConditionedAsset"

    def _is_random(self) -> bool:
        return any(node.op == "noise" for node in ordered(self.kernels.machine.step.values()))

    def _means(self) -> np.ndarray | None:
        means = self.inner.model.means(np.array([self.inner.maturity]))
        return None if means is None else self._line[1] * means[0, :1]

    @property
    def _line(self) -> tuple[float, float]:
        """The statistic as a constant plus a multiple of the asset."""
        constant, weights = linear_in_states(self.inner.kink().statistic) or (0.0, {})
        if [*weights] != [0] or weights[0] <= 0:
            raise Unsuitable("the payoff is not written on the first asset at maturity")
        return constant, weights[0]

    def _build(self) -> Kernels:
        (constant, weight), (machine, logarithmic) = self._line, self._stepped()
        kink, discount = self.inner.kink(), self.inner.kink_discount
        strikes, centre = np.atleast_1d(kink.strike) - constant, state(0)
        spread = np.sqrt(at_least(state(_VARIANCE), TINY))
        side, slope, jump, spike = kink.profile
        if logarithmic:
            gap = centre - given(np.log(np.maximum(strikes / weight, TINY)))
            mean = given(weight) * np.exp(centre + 0.5 * state(_VARIANCE))
            stretch = given((strikes > 0) / np.maximum(strikes, TINY))
        else:
            gap, mean = centre - given(strikes / weight), given(weight) * centre
            stretch = given(1 / weight)
        inside = gap * (given(side) / spread)
        mass, height = _cdf(inside), _density(inside)
        if logarithmic:
            excess = given(side) * (mean * _cdf(inside + side * spread) - given(strikes) * mass)
        else:
            excess = given(weight) * spread * (inside * mass + height)
        parts = (slope, excess), (jump, mass), (spike, height * stretch / spread)
        value = total(given(discount * size) * part for size, part in parts if size)
        value = poisoned(value + given(kink.constant), centre + spread)
        return Kernels(replace(machine, outputs=(value, mean), columns=len(strikes)))

    def _stepped(self) -> tuple[Machine, bool]:
        """The machine that steps the conditional moments, and True if they are of the logarithm.

        State 0 holds the mean, and the state `_VARIANCE` holds the variance.
        """
        scheme = self.inner.discretised
        machine = self.inner.priced[0].giving([state(0)]).pruned()
        others = {key: node for key, node in machine.step.items() if key != 0}
        own = scheme.own_directions
        if scheme.blend or machine.mixing is not None or 0 in states_in(others.values()):
            raise Unsuitable("the asset is tied to other states")
        if "rho" in scheme.hidden or not scheme.random:
            raise Unsuitable("the asset has no noise of its own")
        growth = log_growth(machine.step[0], 0)
        move = machine.step[0] if growth is None else growth
        slopes = [own_slope(move, others, direction) for direction in own]
        line = lines_in([move], lambda x: (ZERO, ONE) if _is_asset(x) else (x, ZERO))[id(move)]
        if not line or 0 in states_in(slopes if growth is None else [growth]):
            raise Unsuitable("the scheme's step is neither normal nor lognormal in the asset")
        decay = line[1] * line[1] if growth is None else ONE
        added = total(map(_square, slopes)) * (H / (SCALE * SCALE))
        step = others | {
            0: move if growth is None else state(0) + growth,
            _VARIANCE: decay * state(_VARIANCE) + added,
        }
        # The noises that are still drawn span the complement of the asset's own directions.
        shared = np.linalg.svd(own)[2][len(own) :]
        shared *= np.sign(shared[range(len(shared)), np.abs(shared).argmax(axis=1)])[:, None]
        left = [*map(noise, range(len(shared)))]
        formulas = substituted(
            step.values(),
            lambda x: combination(shared[:, x.detail], left) if x.op == "noise" else None,
        )
        start = machine.start | {_VARIANCE: ZERO}
        start[0] = start[0] if growth is None else given(math.log(start[0].value))
        stepped = Machine(start, dict(zip(step, formulas, strict=True)), max(len(shared), 1))
        return stepped, growth is not None


def _square(x: Node) -> Node:
    """x², without the square root of a variance that has a floor: it is a step's slowest part."""
    if x.op == "multiply":
        return _square(x.args[0]) * _square(x.args[1])
    if x.op == "sqrt" and (inner := x.args[0]).op == "maximum":
        floor = inner.args[1]
        return inner if floor.known and np.all(floor.value >= 0) else x * x
    return x * x


def _is_asset(node: Node) -> bool:
    return node.op == "state" and node.detail == 0


def _cdf(x: Node) -> Node:
    """The normal distribution function, flushed to zero in the far tail."""
    return (x > -_FURTHEST) * normal_cdf(-at_least(-at_least(x, -_FURTHEST), -_FURTHEST))


def _density(x: Node) -> Node:
    """The normal density, flushed to zero in the far tails."""
    squared = x * x
    return (squared < _FURTHEST**2) * np.exp(at_least(-0.5 * squared, -700.0)) / math.sqrt(math.tau)
