"""Equations other than an asset's. Each function is compiled, so its constants take few values."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import exprel

from ..draws import DAY, Case, Draw, payoff, placed, rounded
from ..truths import diffusions, laws, passages
from ..truths.laws import KINDS, lognormal, normal
from .gbm import UNSMOOTHED

_SCHEMES = ("euler", "milstein")


def _sde(x0: object, drift: str, diffusion: object) -> str:
    return f"ml.SDE({x0}, lambda t, x: {drift}, lambda t, x: {diffusion})"


def cir(draw: Draw) -> Case:
    theta, kappa, rate = draw.spanning(1e-3, 100), draw.spanning(0.05, 10), draw.rate()
    sigma = rounded(np.sqrt(2 * kappa * theta / draw.spanning(0.25, 50)))
    x0, maturity = draw.spanning(theta / 5, theta * 5), draw.maturity()
    law = laws.cir(x0, kappa, theta, sigma, maturity)
    return draw.option(
        f"ml.CIR{x0, kappa, theta, sigma, rate}", law, maturity, rate, schemes=_SCHEMES
    )


def mean_reverting(draw: Draw) -> Case:
    """Ornstein–Uhlenbeck, with κT from 0.1 to 300."""
    kappa, theta = draw.pick([(0.5, 0.04), (2, 0), (10, 1), (50, 0)])
    noise, maturity = draw.pick([0.01, 0.3, 1.5]), draw.spanning(0.1 / kappa, min(30, 300 / kappa))
    settled = noise / np.sqrt(2 * kappa)
    x0 = placed(theta + settled * draw.uniform(-5, 5), settled)
    mean = theta + (x0 - theta) * np.exp(-kappa * maturity)
    spread = noise * np.sqrt(maturity * exprel(-2 * kappa * maturity))
    model = _sde(x0, f"{kappa} * ({theta} - x)", noise)
    if draw.chance(0.75):
        return draw.option(model, normal(mean, spread), maturity, schemes=_SCHEMES)
    function, truth, scale = draw.pick(
        [
            ("np.exp", np.exp(mean + spread**2 / 2), None),
            ("np.square", mean**2 + spread**2, None),
            ("lambda x: x", mean, np.hypot(mean, spread)),
        ]
    )
    problem = f"ml.Paths({model}, {function}, {maturity}{draw.scheme(_SCHEMES)})"
    return Case(problem, truth, scale, transforms=UNSMOOTHED)


def oscillator(draw: Draw) -> Case:
    """From lightly damped to overdamped and stiff, over up to ten periods."""
    stiffness, damping = draw.pick([(1, 0.2), (40, 2), (400, 10), (25, 50)])
    pace, noise = np.sqrt(stiffness), draw.pick([0.3, 1.5])
    maturity, speed = draw.spanning(0.3 / pace, min(30, 60 / pace)), noise / np.sqrt(2 * damping)
    x0 = [rounded(speed / pace * draw.uniform(-4, 4)), rounded(speed * draw.uniform(-2, 2))]
    model = _sde(x0, f"[x[1], -{stiffness} * x[0] - {damping} * x[1]]", [0, noise])
    return draw.option(
        model, diffusions.oscillator(x0, stiffness, damping, noise, maturity), maturity
    )


def superlinear(draw: Draw) -> Case:
    shape = draw.pick(["double well", "Ginzburg–Landau", "3/2"])
    maturity = draw.spanning(DAY, 30) if draw.chance(0.5) else draw.spanning(0.5, 30)
    if shape == "double well":
        x0, noise = draw.uniform(-2, 2), draw.pick([0.3, 0.7, 1.5])
        model, edge = _sde(x0, "x - x**3", noise), 2.2 + 1.4 * noise
        law = diffusions.additive(x0, lambda y: y - y**3, noise, maturity, (-edge, edge))
    elif shape == "Ginzburg–Landau":
        x0, noise = draw.spanning(0.2, 3), draw.pick([0.3, 0.8])
        model, box = _sde(x0, "x - x**3", f"{noise} * x"), (-4 - 14 * noise**2, 2)
        law = diffusions.additive(
            np.log(x0), lambda y: 1 - noise**2 / 2 - np.exp(2 * y), noise, maturity, box, True
        )
    else:
        kappa, theta, xi = draw.pick([(2, 1, 0.5), (20, 0.1, 3)])
        x0 = draw.spanning(theta / 4, theta * 3)
        model = _sde(x0, f"{kappa} * x * ({theta} - x)", f"{xi} * x * np.sqrt(np.abs(x))")
        law = diffusions.three_halves(x0, kappa, theta, xi, maturity)
    return draw.option(model, law, maturity, schemes=_SCHEMES)


def levels(draw: Draw) -> Case:
    shape, kind = draw.pick(["series", "compounding", "perturbed"]), draw.kind(KINDS[:4])
    if shape == "series":
        # E[exp(-c∫W²)], by the Karhunen–Loève series of W.
        c = draw.spanning(0.1, 100)
        terms = "(np.pi * (np.arange(len(z)) + 0.5)) ** -2 @ z**2"
        problem = f"ml.Levels(lambda l, z: np.exp(-{c} * ({terms})), lambda l: 2**l)"
        return Case(problem, np.cosh(np.sqrt(2 * c)) ** -0.5, transforms=UNSMOOTHED)
    size = draw.spot()
    if shape == "compounding":
        spread = draw.spanning(0.01, 1.5)
        law, rest = lognormal(size * np.exp(spread**2 / 2), spread), "1"
        x = f"{size} * (1 + {spread} * z[0] / 2**l) ** 2**l"
    else:
        order, error = draw.pick([0.5, 1, 1, 2]), draw.uniform(-0.5, 0.5)
        law, rest = normal(0, size), f"2, order={order}"
        x = f"{size} * (z[0] + {error} * 2.0 ** (-{order} * l) * (1 + z[1]))"
    strike = draw.strike(law)
    distance = f"{x} - {strike}" if laws.side_of(kind) > 0 else f"{strike} - {x}"
    pays = f"np.maximum({distance}, 0)" if kind in ("call", "put") else f"1.0 * ({distance} > 0)"
    problem = f"ml.Levels(lambda l, z: {pays}, {rest})"
    return Case(problem, law.value(kind, strike), transforms=UNSMOOTHED)


def periodic(draw: Draw) -> Case:
    """A linear equation or a volatility with a season, often a whole number of times over."""
    cycles = draw.pick([1, 4, 12, 16, 32, 52, 64, 256, 365]) if draw.chance(0.8) else 32.3
    maturity, depth = draw.pick([1, 2, 8, 16]), draw.spanning(0.02, 1)
    wave = f"np.{draw.pick(['cos', 'sin'])}({2 * cycles / maturity} * np.pi * t)"
    season = f"(1 + {depth} * {wave}{draw.pick(['', f' + t / {maturity}'])})"
    t, h = np.linspace(0, maturity, 400_001, retstep=True)
    factor, where = eval(season, {"np": np, "t": t}), draw.pick(["pull", "push", "noise", "vol"])
    if where == "vol":
        vol = draw.spanning(0.05, 0.8 / maturity**0.5)
        law = lognormal(100, vol * np.sqrt(np.trapezoid(factor**2, dx=h)))
        return draw.option(f"ml.LocalVol(100, lambda t, x: {vol} * {season})", law, maturity)
    x0, kappa = draw.pick([0, 0, 1]), draw.spanning(0.3 / maturity, 8 / maturity)
    pull, push, noise = (factor if where == x else 1 + 0 * t for x in ("pull", "push", "noise"))
    decay = kappa * cumulative_trapezoid(pull, dx=h, initial=0)
    memory = np.exp(decay - decay[-1])
    mean = x0 * memory[0] + np.trapezoid(memory * (push - 1), dx=h)
    law = normal(mean, np.sqrt(np.trapezoid((memory * noise) ** 2, dx=h)))
    drift = {"pull": f"-{kappa} * {season} * x", "push": f"{season} - 1 - {kappa} * x"}
    model = _sde(x0, drift.get(where, f"-{kappa} * x"), season if where == "noise" else 1)
    return draw.option(model, law, maturity, schemes=_SCHEMES)


def boundaries(draw: Draw) -> Case:
    """A first passage under mean reversion, or a population that may die out."""
    maturity = draw.spanning(0.3, 5)
    if draw.chance(0.4):
        x0, growth = draw.spanning(0.3, 5), draw.pick([0, draw.uniform(-0.3, 0.3)])
        model = _sde(x0, f"{growth} * x", "np.sqrt(np.abs(x))")
        law, kind = laws.cev(x0, 1, 0.5, growth, maturity), draw.kind(KINDS[:4])
        strike = draw.spanning(0.02, 2 * x0)
        problem = f"ml.Paths({model}, {payoff(kind, strike)}, {maturity})"
        return Case(problem, law.value(kind, strike), transforms=UNSMOOTHED)
    kappa = draw.spanning(0.3 / maturity, 6 / maturity)
    settled = (2 * kappa) ** -0.5
    x0 = rounded(settled * draw.uniform(-1.5, 1))
    wall = rounded(max(x0, 0) + min(settled, maturity**0.5) * draw.uniform(0.5, 2.5))
    stays = passages.staying_below(x0, lambda y: -kappa * y, wall, -8 * settled, maturity)
    name, truth = draw.pick([("up_out", stays), ("up_in", 1 - stays)])
    pays = f"ml.Barrier(ml.Digital(-99), {wall}, {name!r})"
    problem = f"ml.Paths({_sde(x0, f'-{kappa} * x', 1)}, {pays}, {maturity})"
    return Case(problem, truth, transforms=UNSMOOTHED)
