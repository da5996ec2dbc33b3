"""Conditioning for any payoff on dates, along one direction that lifts every price.

One normal variable y is integrated out: a weighted sum of the assets' own noises. Given all else,
each price on each date is exp(a + b·y) with b > 0. That holds under GBM, and under Heston's model
given the variances. This module makes the machine that finds a and b, and `piecewise.py` integrates
the payoff.

This carries the preintegration of Bayer, Ben Hammouda and Tempone, Numerical smoothing and
hierarchical approximations for efficient option pricing and density estimation, from one kink to
many.
"""

import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from ..._compiler.formulas.derivatives import Shift, Tangent, tangents
from ..._compiler.formulas.functions import poisoned, total
from ..._compiler.formulas.machine import Kept, Machine
from ..._compiler.formulas.nodes import (
    SCALE,
    ZERO,
    H,
    Node,
    as_node,
    given,
    increment,
    state,
)
from ..._core.facts import Facts
from ..._random.directions import Directions
from ..kernels import Kernels
from ..payoffs.base import Payoff
from ..payoffs.options import Density
from .base import Conditioned, Unsuitable, lognormal_steps
from .piecewise import Integral
from .regions import Line

_Y, _SLOPE = "y", "slope"


@dataclass(frozen=True)
class ConditionedPieces(Conditioned):
    tag = "ConditionedPieces"

    @functools.cached_property
    def facts(self) -> Facts:
        """A kink is left where two roots change places."""
        return self.inner.facts.but(accuracy=max(1e-10, self.inner.facts.accuracy))

    def _is_random(self) -> bool:
        return True

    def _means(self) -> None:
        return None

    def directions(self, level: int) -> Directions:
        return self.inner.directions(level)

    def _build(self) -> Kernels:
        paths, scheme = self.inner, self.inner.discretised
        if not isinstance(paths.payoff, Payoff) or isinstance(paths.payoff, Density):
            raise Unsuitable("its payoff is neither an option nor a contract")
        if not (scheme.logarithmic and scheme.conditionally_gaussian and scheme.own_noises):
            raise Unsuitable("its steps are not lognormal, or an asset has no noise of its own")
        if not paths.is_on_dates or scheme.machine.event:
            raise Unsuitable("its payoff keeps a record along the path")
        y = state(_Y)

        def price(key: Hashable) -> Line:
            slope = Kept((_SLOPE, key.key), key.date) if isinstance(key, Kept) else (_SLOPE, key)
            return Line(state(key) - state(slope) * y, state(slope), {key: 1})

        mean = Integral(price, y).mean(scheme.machine.outputs[0])
        logs = total(map(state, range(paths.model.assets)))
        return Kernels(replace(self._in_logarithms(), outputs=(poisoned(mean, logs),)))

    def _in_logarithms(self) -> Machine:
        """A machine that steps y, and each price's logarithm with its slope in y."""
        machine, assets = self.inner.discretised.machine, range(self.inner.model.assets)
        (drifts, loads), label = self._direction(), Shift(0, _Y)

        def shifted(node: Node) -> Tangent:
            return {label: given(drifts[:, node.detail]) * H / SCALE} if node.op == "noise" else {}

        growths, _ = lognormal_steps(machine, assets)
        start, step, kept = dict(machine.start), dict(machine.step), dict(machine.kept)
        for j, growth, slope in zip(assets, growths, tangents(growths, shifted), strict=True):
            start[j], step[j] = given(math.log(start[j].value)), state(j) + growth
            start[_SLOPE, j], step[_SLOPE, j] = ZERO, state((_SLOPE, j)) + slope[label]
            kept[_SLOPE, j] = state((_SLOPE, j))
        start[_Y] = ZERO
        step[_Y] = state(_Y) + total(given(x) * increment(k) for k, x in enumerate(loads.T))
        return replace(machine, start=start, step=step, kept=kept)

    def _direction(self) -> tuple[np.ndarray, np.ndarray]:
        """The drift μ that a unit of y gives each noise, and the noises' weights in y.

        Both are over (interval, noise). For noises with the correlations C, the weights are C⁻¹μ.
        An interval's drift is in proportion to the share of the dates that are still to come.
        """
        scheme, lengths = self.inner.discretised, np.diff(self.inner.timeline.knots)
        drifts = np.zeros((len(lengths), scheme.factors))
        for own in scheme.own_noises or ():
            for factor, weight in own.items():
                drifts[:, factor] += as_node(weight).value
        dates = scheme.machine.dates
        is_date = np.append(np.zeros(len(lengths) - 1) if dates is None else dates[:-1] >= 0, 1)
        drifts *= is_date[::-1].cumsum()[::-1, None]
        correlations = np.eye(scheme.factors)
        if (mixing := scheme.machine.mixing) is not None:
            if np.linalg.cond(mixing) > 1e4:
                raise Unsuitable("some of its assets move as one")
            correlations[: len(mixing), : len(mixing)] = mixing @ mixing.T
        loads = np.linalg.solve(correlations, drifts.T).T
        size = math.sqrt(lengths @ (drifts * loads).sum(axis=1))
        return drifts / size, loads / size
