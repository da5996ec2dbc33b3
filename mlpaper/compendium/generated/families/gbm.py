"""Every payoff on one geometric Brownian motion."""

from typing import NamedTuple

import numpy as np

from ..draws import NO_SMOOTHING, RAREST, Case, Draw, payoff, rounded, rounded_finely
from ..truths import lognormals
from ..truths.laws import OPTIONS, Law, black, lognormal, side_of, tail_of

SCHEMES = ("euler", "milstein", "exact", "exact")


class Market(NamedTuple):
    """One geometric Brownian motion and a maturity. The families call it `m`."""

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
    def growth(self) -> float:
        return self.rate - self.dividend

    @property
    def forward(self) -> float:
        return self.spot * np.exp(self.growth * self.maturity)

    @property
    def std(self) -> float:
        """The standard deviation of the log price at the maturity."""
        return self.vol * np.sqrt(self.maturity)

    @property
    def discount(self) -> float:
        return np.exp(-self.rate * self.maturity)

    @property
    def law(self) -> Law:
        return lognormal(self.forward, self.std)

    def values_after(self, gap: float, logs: np.ndarray, kind: str, strike: float) -> np.ndarray:
        """An option's undiscounted values with `gap` years left, after the log returns `logs`."""
        forwards = self.spot * np.exp(logs) * np.exp(self.growth * gap)
        return black(kind, forwards, self.vol * np.sqrt(gap), strike)

    def paths(self, pays: str, scheme: str = "") -> str:
        return f"ml.Paths({self.model}, {pays}, {self.maturity}{scheme})"


def european(draw: Draw) -> Case:
    m = Market.drawn(draw)
    return draw.option(m.model, m.law, m.maturity, m.rate, schemes=SCHEMES)


def many_outputs(draw: Draw) -> Case:
    """A list of strikes, or a stack of two options."""
    m, scheme = Market.drawn(draw), draw.scheme(SCHEMES)
    if draw.chance(0.35):
        options = [(draw.kind(OPTIONS), draw.strike(m.law)) for _ in range(2)]
        parts = [m.paths(payoff(*option), scheme) for option in options]
        if not draw.plain and draw.chance(0.5):
            parts = [f"ml.smooth({part})" for part in parts]
        truth = [m.discount * m.law.value(*option) for option in options]
        return Case(f"ml.stack({', '.join(parts)})", truth, transforms=NO_SMOOTHING)
    kind, ends = draw.kind(), sorted([draw.z_score(), draw.z_score()])
    count = draw.pick([2, 3, 5, 9])
    strikes = [draw.strike(m.law, z) for z in np.linspace(ends[0], ends[1], count)]
    problem = m.paths(payoff(kind, strikes), scheme)
    values = black(kind, m.forward, m.std, np.array(strikes))
    if kind == "density":
        return Case(problem, values, transforms=("smooth", "both"), one_step="exact" in scheme)
    return Case(problem, m.discount * values, one_step="exact" in scheme)


def end_function(draw: Draw) -> Case:
    """A user's function of the final price, whose value follows from calls, puts and digitals."""
    m = Market.drawn(draw)
    low, high = (draw.strike(m.law, side * draw.uniform(0.2, 5)) for side in (-1, 1))
    value, lots = m.law.value, draw.pick([1, 1, 10, 100])
    coupon, power = rounded(m.forward * draw.uniform(1, 1.2)), draw.pick([-1, 0.5, 2])
    capital = low * value("below", low) - value("put", low) + coupon * value("above", low)
    strangle = value("call", high) + lots * value("put", low)
    moment = m.forward**power * np.exp(power * (power - 1) * m.std**2 / 2)
    function, truth = draw.pick(
        [
            (f"np.where(x < {low}, x, {coupon})", capital),
            (f"np.maximum(x - {high}, 0) + {lots} * np.maximum({low} - x, 0)", strangle),
            (f"1.0 * ((x < {low}) | (x > {high}))", value("below", low) + value("above", high)),
            (f"np.clip(x, {low}, {high})", low + value("call", low) - value("call", high)),
            (f"np.abs(x) ** {power}", moment),
        ]
    )
    problem = m.paths(f"lambda x: {function}", draw.scheme(SCHEMES))
    return Case(problem, m.discount * truth, transforms=NO_SMOOTHING)


def asian(draw: Draw) -> Case:
    m, geometric = Market.drawn(draw), draw.chance(0.4)
    if draw.chance(0.5):
        on = f"ml.Average({geometric})"
        mean_time, shared_time = m.maturity / 2, m.maturity / 3
        law = lognormals.continuous_average(m.spot, m.growth, m.vol, m.maturity)
    else:
        count = draw.pick([2, 4, 5, 12])
        # Dates typed to a few digits do not quite lie on any grid.
        digits = draw.pick([3, 12])
        fixings = [rounded(m.maturity * k / count, digits) for k in range(1, count + 1)]
        on, times = f"ml.Average({geometric}, {fixings})", np.array(fixings)
        mean_time, shared_time = times.mean(), np.minimum.outer(times, times).mean()
        law = lognormals.average(m.spot, m.growth, m.vol, times)
    if geometric:
        exponent = m.growth * mean_time + m.vol**2 * (shared_time - mean_time) / 2
        law = lognormal(m.spot * np.exp(exponent), m.vol * np.sqrt(shared_time))
    return draw.option(m.model, law, m.maturity, m.rate, schemes=SCHEMES, kinds=OPTIONS, on=on)


def barrier(draw: Draw) -> Case:
    m, side, knocks_in = Market.drawn(draw), draw.pick([-1, 1]), draw.chance(0.5)
    # The barrier's distance counts from the final median, if the drift goes towards the barrier.
    start = (max if side > 0 else min)(m.spot, m.law.point(0))
    level = start * np.exp(side * m.std * max(abs(draw.z_score()), 0.05))
    level = rounded_finely(level, level * m.std)
    law = lognormals.barrier(m.spot, m.forward, m.std, level, knocks_in)
    kind, strike = draw.kind(OPTIONS), draw.strike(m.law)
    if law.value(tail_of(side_of(kind)), strike) < RAREST:
        # Barrier and strike together make payment too rare, so move the strike to the paying paths.
        strike = rounded_finely(law.point(draw.uniform(-1, 1)), level * m.std)
    name = f"{'up' if side > 0 else 'down'}_{'in' if knocks_in else 'out'}"
    pays = f"ml.Barrier({payoff(kind, strike)}, {level}, {name!r})"
    truth = m.discount * law.value(kind, strike)
    return Case(m.paths(pays, draw.scheme(SCHEMES)), truth, transforms=NO_SMOOTHING)


def lookback(draw: Draw) -> Case:
    m, kind = Market.drawn(draw), draw.pick(["call", "put"])
    truth = lognormals.lookback(m.spot, m.forward, m.std, side_of(kind))
    return Case(m.paths(f"ml.Lookback({kind!r})", draw.scheme(SCHEMES)), m.discount * truth)
