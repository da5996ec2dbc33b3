"""Equations that do not model an asset's price.

A user's function is compiled with its constants, so the constants are drawn from few values.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import exprel

from ..draws import DAY, NO_SMOOTHING, Case, Draw, numpy_payoff, payoff, rounded, rounded_finely
from ..truths import diffusions, laws, passages
from ..truths.laws import OPTIONS, lognormal, normal

_SCHEMES = ("euler", "milstein")


def _sde(x0: object, drift: str, diffusion: object) -> str:
    return f"ml.SDE({x0}, lambda t, x: {drift}, lambda t, x: {diffusion})"


def cir(draw: Draw) -> Case:
    theta, kappa, rate = draw.log_uniform(1e-3, 100), draw.log_uniform(0.05, 10), draw.rate()
    sigma = rounded(np.sqrt(2 * kappa * theta / draw.log_uniform(0.25, 50)))
    x0, maturity = draw.log_uniform(theta / 5, theta * 5), draw.maturity()
    law = laws.cir(x0, kappa, theta, sigma, maturity)
    model = f"ml.CIR({x0}, {kappa}, {theta}, {sigma}, {rate})"
    return draw.option(model, law, maturity, rate, schemes=_SCHEMES)


def mean_reverting(draw: Draw) -> Case:
    """Ornstein–Uhlenbeck, with κT from 0.1 to 300."""
    kappa, theta = draw.pick([(0.5, 0.04), (2, 0), (10, 1), (50, 0)])
    noise, maturity = (
        draw.pick([0.01, 0.3, 1.5]),
        draw.log_uniform(0.1 / kappa, min(30, 300 / kappa)),
    )
    stationary = noise / np.sqrt(2 * kappa)
    x0 = rounded_finely(theta + stationary * draw.uniform(-5, 5), stationary)
    mean = theta + (x0 - theta) * np.exp(-kappa * maturity)
    std = noise * np.sqrt(maturity * exprel(-2 * kappa * maturity))
    model = _sde(x0, f"{kappa} * ({theta} - x)", noise)
    if draw.chance(0.75):
        return draw.option(model, normal(mean, std), maturity, schemes=_SCHEMES)
    function, truth, scale = draw.pick(
        [
            ("np.exp", np.exp(mean + std**2 / 2), None),
            ("np.square", mean**2 + std**2, None),
            ("lambda x: x", mean, np.hypot(mean, std)),
        ]
    )
    problem = f"ml.Paths({model}, {function}, {maturity}{draw.scheme(_SCHEMES)})"
    return Case(problem, truth, scale, transforms=NO_SMOOTHING)


def oscillator(draw: Draw) -> Case:
    """A noisy oscillator, from lightly damped to overdamped and stiff, over up to ten periods."""
    stiffness, damping = draw.pick([(1, 0.2), (40, 2), (400, 10), (25, 50)])
    frequency, noise = np.sqrt(stiffness), draw.pick([0.3, 1.5])
    maturity, speed = (
        draw.log_uniform(0.3 / frequency, min(30, 60 / frequency)),
        noise / np.sqrt(2 * damping),
    )
    x0 = [rounded(speed / frequency * draw.uniform(-4, 4)), rounded(speed * draw.uniform(-2, 2))]
    model = _sde(x0, f"[x[1], -{stiffness} * x[0] - {damping} * x[1]]", [0, noise])
    law = diffusions.oscillator(x0, stiffness, damping, noise, maturity)
    return draw.option(model, law, maturity)


def superlinear(draw: Draw) -> Case:
    """Equations whose drift grows faster than linearly, on which Euler's scheme can diverge."""
    shape = draw.pick(["double well", "Ginzburg–Landau", "3/2"])
    maturity = draw.log_uniform(DAY, 30) if draw.chance(0.5) else draw.log_uniform(0.5, 30)
    if shape == "double well":
        x0, noise = draw.uniform(-2, 2), draw.pick([0.3, 0.7, 1.5])
        model, edge = _sde(x0, "x - x**3", noise), 2.2 + 1.4 * noise
        law = diffusions.additive(x0, lambda y: y - y**3, noise, maturity, (-edge, edge))
    elif shape == "Ginzburg–Landau":
        x0, noise = draw.log_uniform(0.2, 3), draw.pick([0.3, 0.8])
        model, box = _sde(x0, "x - x**3", f"{noise} * x"), (-4 - 14 * noise**2, 2)
        law = diffusions.additive(
            np.log(x0), lambda y: 1 - noise**2 / 2 - np.exp(2 * y), noise, maturity, box, True
        )
    else:
        kappa, theta, xi = draw.pick([(2, 1, 0.5), (20, 0.1, 3)])
        x0 = draw.log_uniform(theta / 4, theta * 3)
        model = _sde(x0, f"{kappa} * x * ({theta} - x)", f"{xi} * x * np.sqrt(np.abs(x))")
        law = diffusions.three_halves(x0, kappa, theta, xi, maturity)
    return draw.option(model, law, maturity, schemes=_SCHEMES)


def levels(draw: Draw) -> Case:
    """A user's level function, which the library couples by itself."""
    shape, kind = draw.pick(["series", "compounding", "perturbed"]), draw.kind(OPTIONS)
    if shape == "series":
        # E[exp(-c∫W²)], by the Karhunen–Loève series of W.
        c = draw.log_uniform(0.1, 100)
        terms = "(np.pi * (np.arange(len(z)) + 0.5)) ** -2 @ z**2"
        problem = f"ml.Levels(lambda l, z: np.exp(-{c} * ({terms})), lambda l: 2**l)"
        return Case(problem, np.cosh(np.sqrt(2 * c)) ** -0.5, transforms=NO_SMOOTHING)
    size = draw.spot()
    if shape == "compounding":
        std = draw.log_uniform(0.01, 1.5)
        law, rest = lognormal(size * np.exp(std**2 / 2), std), "1"
        x = f"{size} * (1 + {std} * z[0] / 2**l) ** 2**l"
    else:
        order, error = draw.pick([0.5, 1, 1, 2]), draw.uniform(-0.5, 0.5)
        law, rest = normal(0, size), f"2, order={order}"
        x = f"{size} * (z[0] + {error} * 2.0 ** (-{order} * l) * (1 + z[1]))"
    strike = draw.strike(law)
    distance = f"{x} - {strike}" if laws.side_of(kind) > 0 else f"{strike} - {x}"
    problem = f"ml.Levels(lambda l, z: {numpy_payoff(kind, distance)}, {rest})"
    return Case(problem, law.value(kind, strike), transforms=NO_SMOOTHING)


def periodic(draw: Draw) -> Case:
    """A linear equation or a volatility with a periodic coefficient.

    The number of cycles is usually whole, so that coarse grids can miss the oscillation. In the
    equation it scales the mean reversion ("pull"), a forcing ("push") or the noise.
    """
    cycles = draw.pick([1, 4, 12, 16, 32, 52, 64, 256, 365]) if draw.chance(0.8) else 32.3
    maturity, depth = draw.pick([1, 2, 8, 16]), draw.log_uniform(0.02, 1)
    wave = f"np.{draw.pick(['cos', 'sin'])}({2 * cycles / maturity} * np.pi * t)"
    season = f"(1 + {depth} * {wave}{draw.pick(['', f' + t / {maturity}'])})"
    t, h = np.linspace(0, maturity, 400_001, retstep=True)
    factor, where = eval(season, {"np": np, "t": t}), draw.pick(["pull", "push", "noise", "vol"])
    if where == "vol":
        vol = draw.log_uniform(0.05, 0.8 / maturity**0.5)
        law = lognormal(100, vol * np.sqrt(np.trapezoid(factor**2, dx=h)))
        return draw.option(f"ml.LocalVol(100, lambda t, x: {vol} * {season})", law, maturity)
    x0, kappa = draw.pick([0, 0, 1]), draw.log_uniform(0.3 / maturity, 8 / maturity)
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
    maturity = draw.log_uniform(0.3, 5)
    if draw.chance(0.4):
        x0, growth = draw.log_uniform(0.3, 5), draw.pick([0, draw.uniform(-0.3, 0.3)])
        model = _sde(x0, f"{growth} * x", "np.sqrt(np.abs(x))")
        law, kind = laws.cev(x0, 1, 0.5, growth, maturity), draw.kind(OPTIONS)
        strike = draw.log_uniform(0.02, 2 * x0)
        problem = f"ml.Paths({model}, {payoff(kind, strike)}, {maturity})"
        return Case(problem, law.value(kind, strike), transforms=NO_SMOOTHING)
    kappa = draw.log_uniform(0.3 / maturity, 6 / maturity)
    stationary = (2 * kappa) ** -0.5
    x0 = rounded(stationary * draw.uniform(-1.5, 1))
    barrier = rounded(max(x0, 0) + min(stationary, maturity**0.5) * draw.uniform(0.5, 2.5))
    stays = passages.staying_below(x0, lambda y: -kappa * y, barrier, -8 * stationary, maturity)
    name, truth = draw.pick([("up_out", stays), ("up_in", 1 - stays)])
    pays = f"ml.Barrier(ml.Digital(-99), {barrier}, {name!r})"
    problem = f"ml.Paths({_sde(x0, f'-{kappa} * x', 1)}, {pays}, {maturity})"
    return Case(problem, truth, transforms=NO_SMOOTHING)
