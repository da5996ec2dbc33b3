"""Conditioning for a sum of lognormal prices, over dates and assets.

One normal variable y is integrated out: the part of the logarithm of the weighted geometric mean
that comes from the assets' own noise. It points roughly along the sum's gradient, and every term
rises with it, so the sum meets the strike once. See Curran, Valuing Asian and portfolio options by
conditioning on the geometric mean price.

This module adds states for y, its variance, and its covariance with each term's logarithm.
`lognormal_sums` does the integral.
"""

import functools
from dataclasses import dataclass
from typing import cast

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
)
from ..._compiler.formulas.program import flatten
from ..._compiler.formulas.stage import Rows
from ..kernels import Kernels
from ..models.second_order import combination
from ..payoffs.kinks import linear_in_states
from ..payoffs.statistics import Average
from .asset import own_slope
from .base import Conditioned, Unsuitable, lognormal_steps
from .lognormal_sums import CONTROLS, SumStage

_Y, _VARIANCE = "y", "variance of y"


@dataclass(frozen=True)
class ConditionedSum(Conditioned):
    tag = "ConditionedSum"

    def _is_random(self) -> bool:
        """False if past fixings alone exceed every strike, and so decide a put or a digital."""
        side, slope, _, _ = self.inner.kink().profile
        passed = np.all(np.asarray(self.inner.kink().strike) <= self._terms[0])
        return not (passed and (side < 0 or not slope))

    def _means(self) -> np.ndarray | None:
        if (means := self.inner.model.means(self.inner.timeline.knots[1:])) is None:
            return None
        weights, stage = self._terms[1], self.kernels.stages["pay"]
        assert isinstance(stage, SumStage)
        terms = (means * weights)[np.ix_(weights.any(axis=1), weights.any(axis=0))].ravel()
        return np.array([(terms * stage.tilts**power).sum() for power in range(CONTROLS)])

    @functools.cached_property
    def _terms(self) -> tuple[float, np.ndarray]:
        """The statistic as a constant plus weighted prices. Weights are over (interval, asset)."""
        paths, on = self.inner, getattr(self.inner.payoff, "on", None)
        weights = np.zeros((len(paths.timeline), paths.model.assets))
        if isinstance(on, Average) and on.fixings and not on.geometric:
            (now, later), count = paths.timeline.counts(on.fixings), len(on.fixings) + len(on.past)
            weights[:, 0] = later.value / count
            start = paths.discretised.machine.start[0].value
            return (sum(on.past) + now.value * start) / count, weights
        constant, found = linear_in_states(self.inner.kink().statistic) or (0.0, {None: 0.0})
        for key, weight in found.items():
            if isinstance(key, Kept):
                weights[paths.discretised.machine.dates == key.date, cast(int, key.key)] += weight
            elif isinstance(key, int):
                weights[-1, key] += weight
            else:
                raise Unsuitable("the payoff is not written on a sum of prices on dates")
        return constant, weights

    def _build(self) -> Kernels:
        (constant, weights), kink = self._terms, self.inner.kink()
        if (weights < 0).any() or not weights.any():
            raise Unsuitable("the weights of its sum are not all positive")
        assets = np.flatnonzero(weights.any(axis=0)).tolist()
        machine = self.inner.priced[0].giving([*map(state, assets)]).pruned()
        added, slopes = self._increments(machine, assets, weights)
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
            columns=np.size(kink.strike),
        )

        def pay(rows: Rows) -> SumStage:
            places = rows[Kept(("term", assets[0]), 0)], rows[_Y], rows[_VARIANCE]
            shifted = kink._replace(strike=np.subtract(kink.strike, constant))
            return SumStage(shifted, self.inner.kink_discount, slopes[used].ravel(), places)

        wanted = [_Y, _VARIANCE, *(Kept(key, 0) for key in kept)]
        return Kernels(whole, wanted, pay=pay, outputs=1 + CONTROLS)

    def _increments(
        self, machine: Machine, assets: list[int], weights: np.ndarray
    ) -> tuple[Formulas, np.ndarray]:
        """What one step adds to y, to its variance, and to its covariance with each log price.

        The second result estimates those covariances at the end of each interval, over (interval,
        asset).
        """
        scheme, axes = self.inner.discretised, np.eye(machine.factors)
        growths, others = lognormal_steps(machine, assets)
        if "rho" in scheme.hidden or not scheme.random:
            raise Unsuitable("the assets have no noise of their own")
        if scheme.asset_directions is not None and (len(assets) > 1 or machine.mixing is not None):
            raise Unsuitable("the assets share noise with other states")
        own = axes[assets] if scheme.asset_directions is None else scheme.asset_directions[:1]
        slopes = [own_slope(g, others, way) for g, way in zip(growths, own, strict=True)]
        noises = [combination(way, [*map(noise, range(machine.factors))]) for way in own]
        spots = np.array([machine.start[j].value for j in assets])
        # The share of the sum that is still to be fixed, over (interval, asset).
        to_come = (weights[:, assets] * spots)[::-1].cumsum(axis=0)[::-1]
        to_come /= to_come[0].sum()
        loads = [given(column) * slope for column, slope in zip(to_come.T, slopes, strict=True)]
        covariances, rates = loads, to_come
        if len(assets) > 1:
            covariances, rates = _covariances(machine, assets, slopes, to_come)
        fineness = H / (SCALE * SCALE)  # the variance of this step's noise
        added: Formulas = {
            _Y: total(load * z for load, z in zip(loads, noises, strict=True)),
            _VARIANCE: total(a * b for a, b in zip(loads, covariances, strict=True)) * fineness,
        }
        for j, slope, covariance in zip(assets, slopes, covariances, strict=True):
            added["slope", j] = slope * (covariance * fineness)
        return added, (rates * np.diff(self.inner.timeline.knots)[:, None]).cumsum(axis=0)


def _covariances(
    machine: Machine, assets: list[int], slopes: list[Node], to_come: np.ndarray
) -> tuple[list[Node], np.ndarray]:
    """The covariance of a step of y with each asset's noise, and per year with each log price."""
    if any(slope.varies & (LANE | TIME) for slope in slopes):
        raise Unsuitable("the assets' volatilities are not known in advance")
    flat = flatten(slopes)
    found = flat.program.evaluate(flat.leaves | {"step": [1.0], "scale": [1.0]})
    vols = np.transpose([np.broadcast_to(vol, len(to_come)) for vol in found])
    mixing = np.eye(machine.factors) if machine.mixing is None else machine.mixing
    covariances = (vols * to_come) @ mixing[assets] @ mixing[assets].T
    if (covariances * vols < 0).any() or not (covariances * vols)[0].sum() > 1e-8 * (
        vols[0] ** 2
    ).sum():
        raise Unsuitable("its assets move against each other")
    return [given(column) * SCALE for column in covariances.T], covariances * vols
