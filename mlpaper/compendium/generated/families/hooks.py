"""A user's own step, bumped derivatives, jumps and boundaries."""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel

from ..draws import NO_SMOOTHING, Case, Draw, payoff, rounded, rounded_finely
from ..truths import diffusions, laws, passages
from ..truths.heston import Variance, by_fourier
from ..truths.laws import OPTIONS, normal
from .gbm import SCHEMES, Market

Moments = Callable[[np.ndarray], np.ndarray]
# Steps of a geometric Brownian motion with the growth a and the volatility b, and their orders.
_GROWTH_STEPS = {
    "x + x * (a * h + b * dw)": "",
    "x * (1 + a * h + b * dw + b * b * (dw * dw - h) / 2)": ", strong_order=1",
    "x * np.exp((a - b * b / 2) * h + b * dw)": ", weak_order=2, strong_order=1",
}
# Steps of dX = -a·X dt + b dW.
_REVERTING_STEPS = {
    "x - a * x * h + b * dw": "",
    "(x + b * dw) / (1 + a * h)": ", strong_order=1",
    "(x * (1 - a * h / 2) + b * dw) / (1 + a * h / 2)": ", weak_order=2, strong_order=1",
}
# The drift-implicit step of √X, where dX = a·(c - X) dt + b·√X dW.
_ROOT = "(np.sqrt(x) + b * dw / 2)"
_DISCRIMINANT = f"{_ROOT} ** 2 + (2 + a * h) * (a * c - b * b / 4) * h"
_IMPLICIT_ROOT = f"(({_ROOT} + np.sqrt({_DISCRIMINANT})) / (2 + a * h)) ** 2"


def _model(x0: object, step: str, options: str, **parameters: float) -> str:
    function = f"lambda t, x, h, dw, {', '.join(parameters)}: {step}"
    return f"ml.Model({x0}, {function}, parameters={parameters}{options})"


def own_model(draw: Draw) -> Case:
    shape, m = draw.pick(["growth", "reverting", "root", "oscillator"]), Market.drawn(draw)
    kappa, noise = draw.log_uniform(0.1 / m.maturity, 100 / m.maturity), draw.spot()
    if shape == "growth":
        step, orders = draw.pick([*_GROWTH_STEPS.items()])
        model, law = _model(m.spot, step, orders, a=m.rate, b=m.vol), m._replace(dividend=0).law
    elif shape == "reverting":
        step, orders = draw.pick([*_REVERTING_STEPS.items()])
        std = noise * np.sqrt(m.maturity * exprel(-2 * kappa * m.maturity))
        x0 = rounded(std * draw.uniform(-5, 5))
        model = _model(x0, step, orders, a=kappa, b=noise)
        law = normal(x0 * np.exp(-kappa * m.maturity), std)
    elif shape == "root":
        sigma = rounded(np.sqrt(2 * kappa * m.spot / draw.log_uniform(0.7, 50)))
        x0 = draw.log_uniform(m.spot / 5, m.spot * 5)
        model = _model(x0, _IMPLICIT_ROOT, "", a=kappa, b=sigma, c=m.spot)
        law = laws.cir(x0, kappa, m.spot, sigma, m.maturity)
    else:  # by the symplectic Euler scheme
        frequency = draw.log_uniform(0.3 / m.maturity, 30 / m.maturity)
        stiffness, damping = rounded(frequency**2), rounded(frequency * draw.log_uniform(0.1, 2))
        speed = "(x[1] - (a * x[0] + c * x[1]) * h + b * dw)"
        x0s = [rounded(noise / np.sqrt(2 * damping * stiffness) * draw.uniform(-4, 4)), 0.0]
        model = _model(x0s, f"[x[0] + {speed} * h, {speed}]", "", a=stiffness, b=noise, c=damping)
        law = diffusions.oscillator(x0s, stiffness, damping, noise, m.maturity)
    return draw.option(model, law, m.maturity)._replace(has_own_units=True)


def bumped(draw: Draw) -> Case:
    """A central difference of an option's price. Its truth is that of the difference."""
    m, order = Market.drawn(draw), draw.pick([1, 1, 2])
    kind = draw.kind(OPTIONS if order == 1 else ("call", "put"))
    strike, name = draw.strike(m.law), draw.pick(["spot", "vol", "strike"])
    sizes = {"spot": m.spot * min(m.std, 1), "vol": m.vol, "strike": strike * min(m.std, 1)}
    bump = rounded(sizes[name] * draw.log_uniform(0.03, 0.3))

    def price(step: float) -> float:
        if name == "strike":
            return m.discount * m.law.value(kind, strike + step)
        moved = m._replace(**{name: getattr(m, name) + step})
        return m.discount * moved.law.value(kind, strike)

    down, middle, up = map(price, (-bump, 0, bump))
    truth = (up - down) / (2 * bump) if order == 1 else (up - 2 * middle + down) / bump**2
    # These change sign near the money, so the tolerance is a share of their size further out.
    changes_sign = name == "vol" and (order == 2 or kind in ("above", "below"))
    tail = min(m.law.value(each, strike) for each in (OPTIONS[:2] if order == 2 else OPTIONS[2:]))
    scale = max(abs(truth), m.discount * tail / m.vol**order) if changes_sign else None
    paths = m.paths(payoff(kind, strike), draw.scheme(SCHEMES))
    problem = f"ml.sensitivity({paths}, {name!r}, {order}, bump={bump})"
    return Case(problem, truth, scale, transforms=NO_SMOOTHING, has_own_units=True)


def _sizes(draw: Draw) -> tuple[str, Moments, tuple[float, float]]:
    """A law of jumps: its source, E[exp(w·size)], and the range of w in which that is finite."""
    shape, scale = (
        draw.pick(["normal", "exponentials", "uniform", "two"]),
        draw.log_uniform(0.02, 0.5),
    )
    centre, anywhere = rounded(scale * draw.uniform(-2, 0.5)), (-np.inf, np.inf)
    if shape == "normal":
        source = f"stats.norm({centre}, {scale})"
        return source, lambda w: np.exp(centre * w + (scale * w) ** 2 / 2), anywhere
    if shape == "exponentials":
        skew = draw.uniform(1, 2)
        up, down = skew / scale, 1 / (skew * scale)
        source = f"stats.laplace_asymmetric({skew}, scale={scale})"
        return source, lambda w: 1 / ((1 - w / up) * (1 + w / down)), (-down, up)
    if shape == "uniform":
        source = f"stats.uniform({centre}, {scale})"
        return source, lambda w: np.exp(centre * w) * np.expm1(scale * w) / (scale * w), anywhere
    crash, chance = rounded(-3 * scale), draw.log_uniform(1e-4, 0.5)
    source = f"stats.rv_discrete(values=([{crash}, {scale}], [{chance}, 1 - {chance}]))"
    return source, lambda w: chance * np.exp(crash * w) + (1 - chance) * np.exp(scale * w), anywhere


def jumps(draw: Draw) -> Case:
    """Jumps of a price, from one in 100,000 paths to 30 in each, under GBM, Heston or an SDE."""
    m, (size, moments, (low, high)) = Market.drawn(draw), _sizes(draw)
    count = draw.log_uniform(0.1, 30) if draw.chance(0.7) else draw.log_uniform(1e-5, 0.1)
    intensity, shape = rounded(count / m.maturity), draw.pick(["GBM", "GBM", "Heston", "SDE"])
    compensator = intensity * (float(moments(np.array(1.0))) - 1)
    given, on = f"jumps=ml.Jumps({intensity}, {size})", ""
    schemes: tuple[str, ...] = SCHEMES
    model, shares = f"{m.model[:-1]}, {given})", np.ones(1)
    theta, kappa = rounded(m.vol**2), draw.log_uniform(0.2, 10)
    variance = Variance(theta, kappa, theta, rounded(min(m.vol * kappa**0.5, 1)), -0.6)
    if shape == "Heston":
        model, schemes = f"ml.Heston{(m.spot, *variance, m.rate, m.dividend)}"[:-1], ("qe", "nv")
        model = f"{model}, {given})"
    elif shape == "SDE":
        terms = f"lambda t, x: {m.growth - compensator} * x, lambda t, x: {m.vol} * x, {m.rate}"
        model = f"ml.SDE({m.spot}, {terms}, {given[:-1]}, lambda t, x, z: x * np.exp(z)))"
        schemes = ("euler", "milstein", "platen")
    elif draw.chance(0.4):  # each quarter's return counts for the share of the fixings after it
        shares = np.arange(4, 0, -1) / 4
        on = f"ml.Average(True, {(m.maturity * shares[::-1]).tolist()})"

    def log_moment(w: np.ndarray) -> np.ndarray:
        """log E[(X/spot)^w], where X is the final price or the geometric average."""
        ws = np.multiply.outer(w, shares)
        rates = ws * (m.growth - compensator) + intensity * (moments(ws) - 1)
        if shape == "Heston":
            return rates.mean(axis=-1) * m.maturity + variance.log_moment(w, m.maturity)
        return (rates + m.vol**2 * ws * (ws - 1) / 2).mean(axis=-1) * m.maturity

    def is_finite(w: np.ndarray) -> np.ndarray:
        explodes = (variance.explosion(w) < 1.1 * m.maturity) & (shape == "Heston")
        return (0.95 * low < w) & (w < 0.95 * high) & ~explodes

    growth = float(log_moment(np.array(1 + 0j)).real)
    law = by_fourier(
        m.spot * np.exp(growth), lambda w: log_moment(w) - w * growth, is_finite, m.std
    )
    # Strikes reach as far as the jumps do.
    law = law._replace(point=lambda z: m.forward * np.exp(z * (m.std + 0.2 * max(count, 1) ** 0.5)))
    law = law if draw.chance(0.5) else law._replace(point=m.law.point)
    heavy = not is_finite(np.array(2.0))
    case = draw.option(
        model, law, m.maturity, m.rate, schemes=schemes, kinds=OPTIONS, on=on, heavy_tail=heavy
    )
    return case._replace(transforms=NO_SMOOTHING, one_step=False, has_own_units=shape == "SDE")


def shot_noise(draw: Draw) -> Case:
    """Mean reversion with exponential jumps, whose effect depends on when they come."""
    maturity = draw.maturity()
    kappa, intensity = (draw.log_uniform(low / maturity, 20 / maturity) for low in (0.2, 1e-3))
    noise, decay = draw.log_uniform(0.03, 1), np.exp(-kappa * maturity)
    std = noise * np.sqrt(maturity * exprel(-2 * kappa * maturity))
    size = rounded(std * draw.log_uniform(0.2, 10))
    unit = 2 * max(size, std)  # of the variable whose exponential the Fourier law describes

    def log_moment(w: np.ndarray) -> np.ndarray:
        shots = np.log(1 - w * size * decay / unit) - np.log(1 - w * size / unit)
        return (w * std / unit) ** 2 / 2 + intensity / kappa * shots

    growth = float(log_moment(np.array(1.0)))
    law = by_fourier(
        np.exp(growth),
        lambda w: log_moment(w) - w * growth,
        lambda w: w * size < 0.95 * unit,
        std / unit,
    )
    kind = draw.pick(["above", "above", "below"])
    strike = rounded_finely(unit * growth + (std + size) * draw.uniform(-1, 6), std)
    truth = law.value(kind, np.exp(strike / unit))
    given = f"jumps=ml.Jumps({intensity}, stats.expon(scale={size}))"
    model = f"ml.SDE(0.0, lambda t, x: -{kappa} * x, lambda t, x: {noise}, {given})"
    problem = f"ml.Paths({model}, {payoff(kind, strike)}, {maturity})"
    return Case(problem, truth * (truth > 2e-7), transforms=NO_SMOOTHING, has_own_units=True)


def exits(draw: Draw) -> Case:
    """An equation from 0, with one or two boundaries that absorb or reflect."""
    maturity, push, kappa = draw.log_uniform(0.05, 5), draw.uniform(-2, 2), draw.pick([0, 0, 1, 4])
    noise = draw.pick(["1", "1 + 0.5 * np.tanh(x)", "0.3"])
    spread = eval(noise, {"np": np, "x": 0.0}) * np.sqrt(maturity / (1 + 2 * kappa * maturity))
    ways = draw.pick(["a-", "-a", "aa", "aa", "ar", "ra", "r-", "rr"])
    ends = [
        rounded(
            side * (spread * draw.log_uniform(0.1, 3) if way != "-" else 12 * spread + 2 * maturity)
        )
        for side, way in zip((-1, 1), ways, strict=True)
    ]
    options = ""
    for name in "absorb", "reflect":
        pair = tuple(end if way == name[0] else None for end, way in zip(ends, ways, strict=True))
        options += f", {name}={pair}" * (name[0] in ways)
    model = f"ml.SDE(0.0, lambda t, x: {push} - {kappa} * x, lambda t, x: {noise}{options})"
    kind = "time" if "a" in ways and draw.chance(0.5) else draw.kind(OPTIONS)
    strike = rounded(draw.uniform(0.9 * max(ends[0], -2 * spread), 0.9 * min(ends[1], 2 * spread)))
    truth = passages.within_boundaries(
        lambda x: push - kappa * x,
        lambda x: eval(noise, {"np": np, "x": x}),
        (ends[0], ends[1]),
        (ways[0] == "a", ways[1] == "a"),
        maturity,
        kind,
        strike,
    )
    pays = "ml.ExitTime()" if kind == "time" else payoff(kind, strike)
    problem = f"ml.Paths({model}, {pays}, {maturity}{draw.scheme(('euler', 'milstein'))})"
    return Case(problem, truth * (truth > 2e-7), transforms=NO_SMOOTHING)
