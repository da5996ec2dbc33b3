"""Cash flows on dates and functions of many shapes, as users write them, and their Greeks."""

from collections.abc import Callable

import numpy as np
from scipy.stats import binom

from ..draws import Case, Draw, payoff, placed, rounded
from ..truths import lognormals, passages
from ..truths.laws import KINDS, agreed, from_density, lognormal, phi
from .gbm import UNSMOOTHED, Market

Priced = tuple[str, Callable[[Market], float]]
"""A payoff's source, and its value in any market."""


def _dates(draw: Draw, m: Market, counts: tuple[int, ...] = (2, 4, 12)) -> np.ndarray:
    count = draw.pick(counts)
    return np.array([*(rounded(m.maturity * k / count) for k in range(1, count)), m.maturity])


def _returns(draw: Draw, m: Market) -> Priced:
    """A cliquet, a variance swap, or a target on the number of rises, which is met in a tie."""
    count, shape = draw.pick([2, 6, 12]), draw.pick(["cliquet", "variance", "target"])
    gap, growth = m.maturity / count, m.rate - m.dividend
    law = lognormal(np.exp(growth * gap), m.vol * np.sqrt(gap))
    if shape == "cliquet":
        low, high = (draw.strike(law, z) for z in (draw.uniform(-2, 0), draw.uniform(0.3, 2)))
        pays = f"np.clip(s[1:] / s[:-1] - {low}, 0, {rounded(high - low, 9)}).sum()"
        truth = count * (law.value("call", low) - law.value("call", high))
    elif shape == "variance":
        pays = "(np.diff(np.log(s)) ** 2).sum()"
        truth = count * (m.vol**2 * gap + ((growth - m.vol**2 / 2) * gap) ** 2)
    else:
        coupon, needed = draw.pick([0.02, 0.05, 0.07, 0.1]), int(draw.rng.integers(1, count + 1))
        target = rounded(coupon * needed)
        pays = f"1.0 if {target} - {coupon} * (s[1:] > s[:-1]).sum() <= 0 else 0.0"
        rises = np.arange(count + 1)
        truth = binom.pmf(rises, count, law.value("above", 1)) @ (target - coupon * rises <= 0)
    dates = [rounded(t, 12) for t in np.linspace(0, m.maturity, count + 1)]
    return f"ml.Contract(lambda s: {pays}, {dates})", lambda _: m.discount * truth


def _coupons(draw: Draw, m: Market) -> Priced:
    """Paid on each date on which the asset is in a range."""
    dates = _dates(draw, m)
    low, high = (draw.strike(m.law, side * draw.uniform(0.1, 2)) for side in (-1, 1))

    def value(m: Market) -> float:
        on = [m._replace(maturity=date) for date in dates]
        return sum(
            x.discount * (x.law.value("above", low) - x.law.value("above", high)) for x in on
        )

    pays = f"1.0 * (({low} < s) & (s < {high}))"
    return f"ml.Contract(lambda s: {pays}, {dates.tolist()})", value


def _autocallable(draw: Draw, m: Market) -> Priced:
    """It pays 1 on the first date on which the asset is above a level."""
    dates, level = _dates(draw, m), draw.strike(m.law, draw.uniform(-0.5, 2.5))

    def value(m: Market) -> float:
        paths = passages.survivors(m.rate - m.dividend, m.vol, dates, np.log(level / m.spot), 1)
        return sum(
            np.exp(-m.rate * date) * mass @ step.law.value("above", level)
            for date, gap, (logs, mass) in zip(dates, np.diff(dates, prepend=0), paths, strict=True)
            for step in [m._replace(spot=m.spot * np.exp(logs), maturity=gap)]
        )

    pays = f"1.0 * (s > {level}) * (np.cumsum(s > {level}) == 1)"
    return f"ml.Contract(lambda s: {pays}, {dates.tolist()})", value


def contract(draw: Draw) -> Case:
    m = Market.drawn(draw)
    pays, value = draw.pick([_returns, _returns, _coupons, _autocallable])(draw, m)
    return Case(m.paths(pays, ""), value(m), transforms=UNSMOOTHED)


def dated_barrier(draw: Draw) -> Case:
    """A knock-out that is watched on all the dates but the last."""
    m, side, kind = Market.drawn(draw), draw.pick([-1, 1]), draw.kind(KINDS[:4])
    dates, strike = _dates(draw, m, (3, 5, 13, 27)), draw.strike(m.law, draw.uniform(-2, 2))
    level = placed(m.spot * np.exp(side * m.spread * draw.uniform(0.1, 2.5)), m.spot * m.spread)
    wall = np.log(level / m.spot)
    *_, (logs, mass) = passages.survivors(m.rate - m.dividend, m.vol, dates, wall, side)
    last = m._replace(spot=m.spot * np.exp(logs), maturity=dates[-1] - dates[-2])
    truth = m.discount * mass @ last.law.value(kind, strike)
    name = "up_out" if side > 0 else "down_out"
    pays = f"ml.Barrier({payoff(kind, strike)}, {level}, {name!r}, {dates[:-1].tolist()})"
    is_ordinary = truth > 1e-5 * m.discount * m.law.value(kind, strike)
    return Case(m.paths(pays, draw.scheme(["exact"])), truth * is_ordinary, transforms=UNSMOOTHED)


def _ramp(draw: Draw, m: Market) -> Priced:
    """From 0 to 1, over anything from a deviation to a hundred-thousandth of one."""
    low = draw.strike(m.law, draw.uniform(-2.5, 2.5))
    high = low + rounded(low * min(m.spread, 1) * draw.spanning(1e-5, 1))
    width = high - low
    pays = draw.pick(
        [f"np.interp(x, [{low}, {high}], [0, 1])", f"np.clip((x - {low}) / {width}, 0, 1)"]
    )
    points, weights = np.polynomial.legendre.leggauss(12)
    strikes = low + width * (1 + points) / 2
    return f"lambda x: {pays}", lambda m: m.discount * weights @ m.law.value("above", strikes) / 2


def _shape(draw: Draw, m: Market) -> Priced:
    """Steps, a logistic switch, a soft call or a branch; the last is written for one sample."""
    strike = draw.strike(m.law, draw.uniform(-2, 2))
    width = rounded(strike * min(m.spread, 1) * draw.spanning(1e-3, 1))
    x, wide = f"(x - {strike}) / {width}", rounded(strike * min(m.spread, 1) / 3)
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
        centre = np.log(m.forward) - m.spread**2 / 2

        def paid(y: np.ndarray) -> np.ndarray:
            return function(np.exp(y)) * phi((y - centre) / m.spread) / m.spread

        ends = centre - 10 * m.spread, centre + m.spread * (10 + m.spread)
        law = from_density(paid, *ends, breaks=np.log(breaks[breaks > 0]).tolist(), panels=60)
        return m.discount * law.value("above", 1e-300)

    return f"lambda x: {pays}", value


def shaped_function(draw: Draw) -> Case:
    m = Market.drawn(draw)
    pays, value = draw.pick([_ramp, _shape, _shape, _shape])(draw, m)
    if "np.exp" not in pays and draw.chance(0.4):
        pays = f"ml.Contract(lambda s: (lambda x: {pays[10:]})(s[0]), [{m.maturity}])"
    return Case(m.paths(pays, ""), value(m), transforms=UNSMOOTHED)


def _rebate(draw: Draw, m: Market) -> Priced:
    side, kind = draw.pick([-1, 1]), draw.pick(["call", "put"])
    level = placed(m.spot * np.exp(side * m.spread * draw.uniform(0.3, 1.5)), m.spot * m.spread)
    strike = draw.strike(m.law, draw.uniform(-1, 1))
    rebate = rounded(m.spot * min(m.spread, 1) * draw.uniform(0.1, 1))

    def value(m: Market) -> float:
        law = lognormals.barrier(m.spot, m.forward, m.spread, level, False)
        wall, growth = np.log(level / m.spot), m.rate - m.dividend
        touch = passages.discounted_touch(growth, m.vol, m.rate, wall, m.maturity)
        return m.discount * law.value(kind, strike) + rebate * touch

    name = "up_out" if side > 0 else "down_out"
    return f"ml.Barrier({payoff(kind, strike)}, {level}, {name!r}, None, {rebate})", value


def own_greeks(draw: Draw) -> Case:
    """The truths are differences of true prices, on two steps that must agree."""
    m = Market.drawn(draw)
    m = m._replace(vol=min(m.vol, rounded(m.maturity**-0.5)))
    pays, value = draw.pick([_ramp, _shape, _coupons, _autocallable, _rebate])(draw, m)
    names, order = draw.pick([(["spot"], 1), (["spot"], 2), (["vol"], 1), (["spot", "vol"], 1)])
    units = {"spot": m.spot * m.spread, "vol": m.vol}

    def difference(name: str, share: float) -> float:
        step = share * units[name]
        moved = [m._replace(**{name: getattr(m, name) + k * step}) for k in (-1, 0, 1)]
        return np.diff([*map(value, moved)], order).mean() / step**order

    # A Greek can cancel to nothing, so it is measured by the price over the parameter's own scale.
    natural = np.array([value(m) / units[name] ** order for name in names])
    truth, rough = (np.array([difference(name, share) for name in names]) for share in (1e-3, 2e-3))
    scale = np.maximum(np.abs(truth), natural / 2)
    for size, gap in zip(scale, rough - truth, strict=True):
        agreed(size, size + gap)
    which = names if len(names) > 1 or draw.chance(0.3) else names[0]
    problem = f"ml.sensitivity({m.paths(pays, '')}, {which!r}{', 2' * (order == 2)})"
    return Case(problem, truth, scale, transforms=UNSMOOTHED, richardson=False)
