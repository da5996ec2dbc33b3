"""Every payoff on one geometric Brownian motion."""

from typing import NamedTuple

import numpy as np

from ..draws import Case, Draw, payoff, placed, rounded
from ..truths import lognormals
from ..truths.laws import KINDS, Law, lognormal

SCHEMES = ("euler", "milstein", "exact", "exact")
UNSMOOTHED = ("", "importance")


class Market(NamedTuple):
    spot: float
    vol: float
    rate: float
    dividend: float
    maturity: float

    @classmethod
    def drawn(cls, draw: Draw) -> "Market":
        return cls(draw.spot(), draw.vol(), draw.rate(), draw.dividend(), draw.maturity())

    @property
    def model(self) -> str:
        return f"ml.GBM({self.spot}, {self.vol}, {self.rate}, {self.dividend})"

    @property
    def forward(self) -> float:
        return self.spot * np.exp((self.rate - self.dividend) * self.maturity)

    @property
    def spread(self) -> float:
        return self.vol * np.sqrt(self.maturity)

    @property
    def discount(self) -> float:
        return np.exp(-self.rate * self.maturity)

    @property
    def law(self) -> Law:
        return lognormal(self.forward, self.spread)

    def paths(self, pays: str, scheme: str) -> str:
        return f"ml.Paths({self.model}, {pays}, {self.maturity}{scheme})"


def european(draw: Draw) -> Case:
    m = Market.drawn(draw)
    return draw.option(m.model, m.law, m.maturity, m.rate, schemes=SCHEMES)


def many_outputs(draw: Draw) -> Case:
    """A list of strikes, or a stack of two options."""
    m, scheme = Market.drawn(draw), draw.scheme(SCHEMES)
    if draw.chance(0.35):
        options = [(draw.kind(KINDS[:4]), draw.strike(m.law)) for _ in range(2)]
        parts = [m.paths(payoff(*option), scheme) for option in options]
        if not draw.plain and draw.chance(0.5):
            parts = [f"ml.smooth({part})" for part in parts]
        truth = [m.discount * m.law.value(*option) for option in options]
        return Case(f"ml.stack({', '.join(parts)})", truth, transforms=UNSMOOTHED)
    kind, ends = draw.kind(), sorted([draw.deviations(), draw.deviations()])
    strikes = [
        draw.strike(m.law, z) for z in np.linspace(ends[0], ends[1], draw.pick([2, 3, 5, 9]))
    ]
    problem, values = m.paths(payoff(kind, strikes), scheme), m.law.value(kind, np.array(strikes))
    if kind == "density":
        return Case(problem, values, transforms=("smooth", "both"), one_step="exact" in scheme)
    return Case(problem, m.discount * values, one_step="exact" in scheme)


def end_function(draw: Draw) -> Case:
    m = Market.drawn(draw)
    low, high = (draw.strike(m.law, side * draw.uniform(0.2, 5)) for side in (-1, 1))
    value, lots = m.law.value, draw.pick([1, 1, 10, 100])
    coupon, power = rounded(m.forward * draw.uniform(1, 1.2)), draw.pick([-1, 0.5, 2])
    capital = low * value("below", low) - value("put", low) + coupon * value("above", low)
    strangle = value("call", high) + lots * value("put", low)
    function, truth = draw.pick(
        [
            (f"np.where(x < {low}, x, {coupon})", capital),
            (f"np.maximum(x - {high}, 0) + {lots} * np.maximum({low} - x, 0)", strangle),
            (f"1.0 * ((x < {low}) | (x > {high}))", value("below", low) + value("above", high)),
            (f"np.clip(x, {low}, {high})", low + value("call", low) - value("call", high)),
            (
                f"np.abs(x) ** {power}",
                m.forward**power * np.exp(power * (power - 1) * m.spread**2 / 2),
            ),
        ]
    )
    problem = m.paths(f"lambda x: {function}", draw.scheme(SCHEMES))
    return Case(problem, m.discount * truth, transforms=UNSMOOTHED)


def asian(draw: Draw) -> Case:
    m, geometric = Market.drawn(draw), draw.chance(0.4)
    growth, on = m.rate - m.dividend, f"ml.Average({geometric})"
    if draw.chance(0.5):
        mean_time, shared_time = m.maturity / 2, m.maturity / 3
        law = lognormals.continuous_average(m.spot, growth, m.vol, m.maturity)
    else:
        count = draw.pick([2, 4, 5, 12])
        # Dates typed to a few digits do not quite lie on any grid.
        digits = draw.pick([3, 12])
        fixings = [rounded(m.maturity * k / count, digits) for k in range(1, count + 1)]
        on, times = f"ml.Average({geometric}, {fixings})", np.array(fixings)
        mean_time, shared_time = times.mean(), np.minimum.outer(times, times).mean()
        law = lognormals.average(m.spot, growth, m.vol, times)
    if geometric:
        exponent = growth * mean_time + m.vol**2 * (shared_time - mean_time) / 2
        law = lognormal(m.spot * np.exp(exponent), m.vol * np.sqrt(shared_time))
    return draw.option(m.model, law, m.maturity, m.rate, schemes=SCHEMES, kinds=KINDS[:4], on=on)


def barrier(draw: Draw) -> Case:
    m, side, knocks_in = Market.drawn(draw), draw.pick([-1, 1]), draw.chance(0.5)
    # Measured from the forward if the drift carries the asset towards the barrier.
    start = (max if side > 0 else min)(m.spot, m.law.point(0))
    level = start * np.exp(side * m.spread * max(abs(draw.deviations()), 0.05))
    level = placed(level, level * m.spread)
    law = lognormals.barrier(m.spot, m.forward, m.spread, level, knocks_in)
    kind, strike = draw.kind(KINDS[:4]), draw.strike(m.law)
    if law.value("above" if kind in ("call", "above") else "below", strike) < 2e-7:
        # Barrier and strike together are beyond five deviations: strike where the paths pay.
        strike = placed(law.point(draw.uniform(-1, 1)), level * m.spread)
    name = f"{'up' if side > 0 else 'down'}_{'in' if knocks_in else 'out'}"
    problem = m.paths(
        f"ml.Barrier({payoff(kind, strike)}, {level}, {name!r})", draw.scheme(SCHEMES)
    )
    return Case(problem, m.discount * law.value(kind, strike), transforms=UNSMOOTHED)


def lookback(draw: Draw) -> Case:
    m, kind = Market.drawn(draw), draw.pick(["call", "put"])
    truth = lognormals.lookback(m.spot, m.forward, m.spread, 1 if kind == "call" else -1)
    return Case(m.paths(f"ml.Lookback({kind!r})", draw.scheme(SCHEMES)), m.discount * truth)
