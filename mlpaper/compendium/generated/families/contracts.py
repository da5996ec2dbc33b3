"""Cash flows on dates and functions of many shapes, as users write them, and their Greeks."""

from collections.abc import Callable

import numpy as np
from scipy.stats import binom

from ..draws import NO_SMOOTHING, Case, Draw, payoff, rounded, rounded_finely
from ..truths import lognormals, passages
from ..truths.laws import OPTIONS, agreed, black, from_density, lognormal, phi
from .gbm import Market

Priced = tuple[str, Callable[[Market], float]]
"""A payoff's source, and its price as a function of the market, which `own_greeks` shifts."""


def _dates(draw: Draw, m: Market, counts: tuple[int, ...] = (2, 4, 12)) -> np.ndarray:
    count = draw.pick(counts)
    return np.array([*(rounded(m.maturity * k / count) for k in range(1, count)), m.maturity])


def _returns(draw: Draw, m: Market) -> Priced:
    """A cliquet, a variance swap, or a digital on the number of rises.

    The digital's target is met with equality, which tests rounding. The price is valid only in the
    market `m`.
    """
    count, shape = draw.pick([2, 6, 12]), draw.pick(["cliquet", "variance", "target"])
    gap = m.maturity / count
    law = lognormal(np.exp(m.growth * gap), m.vol * np.sqrt(gap))
    if shape == "cliquet":
        low, high = (draw.strike(law, z) for z in (draw.uniform(-2, 0), draw.uniform(0.3, 2)))
        pays = f"np.clip(s[1:] / s[:-1] - {low}, 0, {rounded(high - low, 9)}).sum()"
        truth = count * (law.value("call", low) - law.value("call", high))
    elif shape == "variance":
        pays = "(np.diff(np.log(s)) ** 2).sum()"
        truth = count * (m.vol**2 * gap + ((m.growth - m.vol**2 / 2) * gap) ** 2)
    else:
        coupon, needed = draw.pick([0.02, 0.05, 0.07, 0.1]), int(draw.rng.integers(1, count + 1))
        target = rounded(coupon * needed)
        pays = f"1.0 if {target} - {coupon} * (s[1:] > s[:-1]).sum() <= 0 else 0.0"
        rises = np.arange(count + 1)
        truth = binom.pmf(rises, count, law.value("above", 1)) @ (target - coupon * rises <= 0)
    dates = [rounded(t, 12) for t in np.linspace(0, m.maturity, count + 1)]
    return f"ml.Contract(lambda s: {pays}, {dates})", lambda _: m.discount * truth


def _coupons(draw: Draw, m: Market) -> Priced:
    """A contract that pays 1 on each date on which the asset is in a range."""
    dates = _dates(draw, m)
    low, high = (draw.strike(m.law, side * draw.uniform(0.1, 2)) for side in (-1, 1))

    def value(m: Market) -> float:
        markets = [m._replace(maturity=date) for date in dates]
        return sum(
            x.discount * (x.law.value("above", low) - x.law.value("above", high)) for x in markets
        )

    pays = f"1.0 * (({low} < s) & (s < {high}))"
    return f"ml.Contract(lambda s: {pays}, {dates.tolist()})", value


def _autocallable(draw: Draw, m: Market) -> Priced:
    """A contract that pays 1 on the first date on which the asset is above a level."""
    dates, level = _dates(draw, m), draw.strike(m.law, draw.uniform(-0.5, 2.5))

    def value(m: Market) -> float:
        paths = passages.survivors(m.growth, m.vol, dates, np.log(level / m.spot), 1)
        return sum(
            np.exp(-m.rate * date) * mass @ m.values_after(gap, logs, "above", level)
            for date, gap, (logs, mass) in zip(dates, np.diff(dates, prepend=0), paths, strict=True)
        )

    pays = f"1.0 * (s > {level}) * (np.cumsum(s > {level}) == 1)"
    return f"ml.Contract(lambda s: {pays}, {dates.tolist()})", value


def contract(draw: Draw) -> Case:
    m = Market.drawn(draw)
    pays, value = draw.pick([_returns, _returns, _coupons, _autocallable])(draw, m)
    return Case(m.paths(pays), value(m), transforms=NO_SMOOTHING)


def dated_barrier(draw: Draw) -> Case:
    """A knock-out that is watched on all the dates but the last."""
    m, side, kind = Market.drawn(draw), draw.pick([-1, 1]), draw.kind(OPTIONS)
    dates, strike = _dates(draw, m, (3, 5, 13, 27, 70)), draw.strike(m.law, draw.uniform(-2, 2))
    level = rounded_finely(m.spot * np.exp(side * m.std * draw.uniform(0.1, 2.5)), m.spot * m.std)
    *_, (logs, mass) = passages.survivors(m.growth, m.vol, dates, np.log(level / m.spot), side)
    truth = m.discount * mass @ m.values_after(dates[-1] - dates[-2], logs, kind, strike)
    name = "up_out" if side > 0 else "down_out"
    pays = f"ml.Barrier({payoff(kind, strike)}, {level}, {name!r}, {dates[:-1].tolist()})"
    if truth <= 1e-5 * m.discount * m.law.value(kind, strike):
        truth = 0  # the barrier leaves next to nothing, and a case whose truth is 0 is drawn again
    return Case(m.paths(pays, draw.scheme(["exact"])), truth, transforms=NO_SMOOTHING)


def _ramp(draw: Draw, m: Market) -> Priced:
    """A ramp from 0 to 1, whose width is between 1 and 10⁻⁵ standard deviations."""
    low = draw.strike(m.law, draw.uniform(-2.5, 2.5))
    high = low + rounded(low * min(m.std, 1) * draw.log_uniform(1e-5, 1))
    width = high - low
    pays = draw.pick(
        [f"np.interp(x, [{low}, {high}], [0, 1])", f"np.clip((x - {low}) / {width}, 0, 1)"]
    )
    points, weights = np.polynomial.legendre.leggauss(12)
    strikes = low + width * (1 + points) / 2

    def value(m: Market) -> float:
        return m.discount * weights @ black("above", m.forward, m.std, strikes) / 2

    return f"lambda x: {pays}", value


def _shape(draw: Draw, m: Market) -> Priced:
    """A staircase, a logistic switch, a softened call, or a branch written for one sample."""
    strike = draw.strike(m.law, draw.uniform(-2, 2))
    width = rounded(strike * min(m.std, 1) * draw.log_uniform(1e-3, 1))
    x, wide = f"(x - {strike}) / {width}", rounded(strike * min(m.std, 1) / 3)
    pays = draw.pick(
        [
            f"np.clip(np.floor((x - {strike}) / {wide}), 0, 5)",
            f"1 / (1 + np.exp(-{x}))",
            f"0.5 + 0.5 * np.tanh({x})",
            f"np.maximum({x}, 0) + np.log1p(np.exp(-np.abs({x})))",
            f"np.sqrt(x / {strike} - 1) if x > {strike} else 0.0",
        ]
    )
    function = np.vectorize(eval(f"lambda x: {pays}", {"np": np}), [float])
    near = np.outer([-1, 1], np.geomspace(1e-4, 60, 40)).ravel()
    breaks = strike + np.append(width * near, wide * np.arange(6))

    def value(m: Market) -> float:
        centre = np.log(m.forward) - m.std**2 / 2

        def paid(y: np.ndarray) -> np.ndarray:
            return function(np.exp(y)) * phi((y - centre) / m.std) / m.std

        ends = centre - 10 * m.std, centre + m.std * (10 + m.std)
        law = from_density(paid, *ends, breaks=np.log(breaks[breaks > 0]).tolist(), panels=60)
        return m.discount * law.value("above", 1e-300)

    return f"lambda x: {pays}", value


def shaped_function(draw: Draw) -> Case:
    m = Market.drawn(draw)
    pays, value = draw.pick([_ramp, _shape, _shape, _shape])(draw, m)
    if "np.exp" not in pays and draw.chance(0.4):
        pays = f"ml.Contract(lambda s: ({pays})(s[0]), [{m.maturity}])"
    return Case(m.paths(pays), value(m), transforms=NO_SMOOTHING)


def _rebate(draw: Draw, m: Market) -> Priced:
    """A knock-out option that pays a rebate when it touches its barrier."""
    side, kind = draw.pick([-1, 1]), draw.pick(["call", "put"])
    level = rounded_finely(m.spot * np.exp(side * m.std * draw.uniform(0.3, 1.5)), m.spot * m.std)
    strike = draw.strike(m.law, draw.uniform(-1, 1))
    rebate = rounded(m.spot * min(m.std, 1) * draw.uniform(0.1, 1))

    def value(m: Market) -> float:
        law = lognormals.barrier(m.spot, m.forward, m.std, level, False)
        log_level = np.log(level / m.spot)
        touch = passages.discounted_touch(m.growth, m.vol, m.rate, log_level, m.maturity)
        return m.discount * law.value(kind, strike) + rebate * touch

    name = "up_out" if side > 0 else "down_out"
    return f"ml.Barrier({payoff(kind, strike)}, {level}, {name!r}, None, {rebate})", value


def own_greeks(draw: Draw) -> Case:
    """Greeks of users' payoffs. A truth is a central difference, confirmed with twice the step."""
    m = Market.drawn(draw)
    m = m._replace(vol=min(m.vol, rounded(m.maturity**-0.5)))
    pays, value = draw.pick([_ramp, _shape, _coupons, _autocallable, _rebate])(draw, m)
    names, order = draw.pick([(["spot"], 1), (["spot"], 2), (["vol"], 1), (["spot", "vol"], 1)])
    units = {"spot": m.spot * m.std, "vol": m.vol}

    def difference(name: str, share: float) -> float:
        step = share * units[name]
        moved = [m._replace(**{name: getattr(m, name) + k * step}) for k in (-1, 0, 1)]
        return np.diff([*map(value, moved)], order).mean() / step**order

    # A Greek can be near zero, so its tolerance follows the price over the parameter's own scale.
    natural = np.array([value(m) / units[name] ** order for name in names])
    truth, rough = (np.array([difference(name, share) for name in names]) for share in (1e-3, 2e-3))
    scale = np.maximum(np.abs(truth), natural / 2)
    for size, gap in zip(scale, rough - truth, strict=True):
        agreed(size, size + gap)
    which = names if len(names) > 1 or draw.chance(0.3) else names[0]
    problem = f"ml.sensitivity({m.paths(pays)}, {which!r}{', 2' if order == 2 else ''})"
    return Case(problem, truth, scale, transforms=NO_SMOOTHING, richardson=False)
