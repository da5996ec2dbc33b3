"""A sum of lognormal prices, over dates and assets, integrated along its geometric counterpart.

The variable y is the assets' own noise in the logarithm of the weighted geometric mean. It is about
the sum's gradient, and moves every term upwards, so there is one root.
"""

import functools
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..._compiler.formulas.functions import total
from ..._compiler.formulas.machine import Formulas, Kept, Machine
from ..._compiler.formulas.nodes import (
    LANE,
    SCALE,
    TIME,
    ZERO,
    H,
    Node,
    given,
    noise,
    state,
    states_in,
)
from ..._compiler.formulas.program import flatten
from ..kernels import Kernels
from ..models.second_order import combination
from ..payoffs.kinks import linear_in_states
from ..payoffs.path import log_growth
from ..payoffs.statistics import Average
from .asset import own_slope
from .base import Conditioned, Unsuitable
from .lognormal_sums import CONTROLS, SumStage

_Y, _SQUARE = "y", "variance of y"


@dataclass(frozen=True)
class ConditionedSum(Conditioned):
    tag = "ConditionedSum"

    def _is_random(self) -> bool:
        """Not if the fixings that are over have put every strike behind, and only that counts."""
        side, slope, _, _ = self.kink.profile
        passed = np.all(np.asarray(self.kink.strike) <= self._terms[0])
        return not (passed and (side < 0 or not slope))

    def _means(self) -> np.ndarray | None:
        if (means := self.inner.model.means(self.inner.timeline.knots[1:])) is None:
            return None
        weights, tilts = self._terms[1], self.kernels.pay.tilts
        terms = (means * weights)[np.ix_(weights.any(axis=1), weights.any(axis=0))].ravel()
        return np.array([(terms * tilts**power).sum() for power in range(CONTROLS)])

    @functools.cached_property
    def _terms(self) -> tuple[float, np.ndarray]:
        """A constant, and each price's weight over (interval's end, asset)."""
        paths, on = self.inner, getattr(self.inner.payoff, "on", None)
        weights = np.zeros((len(paths.timeline), paths.model.assets))
        if isinstance(on, Average) and on.fixings and not on.geometric:
            (now, later), count = paths.timeline.counts(on.fixings), len(on.fixings) + len(on.past)
            weights[:, 0] = later.value / count
            start = paths.discretised.machine.start[0].value
            return (sum(on.past) + now.value * start) / count, weights
        constant, found = linear_in_states(self.kink.statistic) or (0.0, {None: 0.0})
        dates: Any = paths.discretised.machine.dates
        for key, weight in found.items():
            if isinstance(key, Kept):
                weights[dates == key.date, cast(int, key.key)] += weight
            elif isinstance(key, int):
                weights[-1, key] += weight
            else:
                raise Unsuitable("the payoff is not written on a sum of prices on dates")
        return constant, weights

    def _build(self) -> Kernels:
        constant, weights = self._terms
        if (weights < 0).any() or not weights.any():
            raise Unsuitable("the weights of its sum are not all positive")
        assets = np.flatnonzero(weights.any(axis=0)).tolist()
        machine = self.inner.priced[0].giving([*map(state, assets)]).pruned()
        added, slopes = self._added(machine, assets, weights)
        kept: Formulas = {}
        for j in assets:
            kept["term", j], kept["slope", j] = given(weights[:, j]) * state(j), state(("slope", j))
        used = weights.any(axis=1)
        whole = Machine(
            machine.start | dict.fromkeys(added, ZERO),
            machine.step | {key: state(key) + more for key, more in added.items()},
            machine.factors,
            machine.mixing,
            kept=kept,
            dates=np.where(used, used.cumsum() - 1, -1),
            columns=np.size(self.kink.strike),
        )

        def pay(rows: Any) -> SumStage:
            places = rows[Kept(("term", assets[0]), 0)], rows[_Y], rows[_SQUARE]
            kink = self.kink._replace(strike=np.subtract(self.kink.strike, constant))
            return SumStage(kink, self.discount, slopes[used].ravel(), *places)

        wanted = [_Y, _SQUARE, *(Kept(key, 0) for key in kept)]
        return Kernels(whole, wanted, pay=pay, outputs=1 + CONTROLS)

    def _added(
        self, machine: Machine, assets: list[int], weights: np.ndarray
    ) -> tuple[Formulas, np.ndarray]:
        """What a step adds to y, to its variance, and to each logarithm's covariance with it; and
        roughly what those covariances come to, over (interval's end, asset)."""
        scheme, axes = self.inner.discretised, np.eye(machine.factors)
        growths: list[Any] = [log_growth(machine.step[j], j) for j in assets]
        others = {key: node for key, node in machine.step.items() if key not in assets}
        if any(g is None for g in growths) or {*assets} & {
            *states_in([*growths, *others.values()])
        }:
            raise Unsuitable("the scheme's steps are not lognormal")
        if "rho" in scheme.hidden or not scheme.random:
            raise Unsuitable("the assets have no noise of their own")
        if scheme.asset_directions is not None and (len(assets) > 1 or machine.mixing is not None):
            raise Unsuitable("the assets share noise with other states")
        own = axes[assets] if scheme.asset_directions is None else scheme.asset_directions[:1]
        slopes = [own_slope(g, others, way) for g, way in zip(growths, own, strict=True)]
        noises = [combination(way, [*map(noise, range(machine.factors))]) for way in own]
        spots = np.array([machine.start[j].value for j in assets])
        to_come = (weights[:, assets] * spots)[::-1].cumsum(axis=0)[::-1]
        to_come /= to_come[0].sum()
        loads = [given(column) * slope for column, slope in zip(to_come.T, slopes, strict=True)]
        pulls, rates = (
            (loads, to_come) if len(assets) == 1 else _pulls(machine, assets, slopes, to_come)
        )
        rough = (rates * np.diff(self.inner.timeline.knots)[:, None]).cumsum(axis=0)
        fineness = H / (SCALE * SCALE)
        return {
            _Y: total(load * z for load, z in zip(loads, noises, strict=True)),
            _SQUARE: total(a * b for a, b in zip(loads, pulls, strict=True)) * fineness,
            **{
                ("slope", j): s * (p * fineness)
                for j, s, p in zip(assets, slopes, pulls, strict=True)
            },
        }, rough


def _pulls(machine: Machine, assets: list[int], slopes: list[Node], to_come: np.ndarray) -> Any:
    """The covariance of each asset's noise with y's step; and its logarithm's, in a year."""
    if any(slope.varies & (LANE | TIME) for slope in slopes):
        raise Unsuitable("the assets' volatilities are not known in advance")
    flat = flatten(slopes)
    found = flat.program.evaluate(flat.leaves | {"step": [1.0], "scale": [1.0]})
    vols = np.transpose([np.broadcast_to(vol, len(to_come)) for vol in found])
    mixing = np.eye(machine.factors) if machine.mixing is None else machine.mixing
    pulls = (vols * to_come) @ mixing[assets] @ mixing[assets].T
    if (pulls * vols < 0).any() or not (pulls * vols)[0].sum() > 1e-8 * (vols[0] ** 2).sum():
        raise Unsuitable("its assets move against each other")
    return [given(column) * SCALE for column in pulls.T], pulls * vols
