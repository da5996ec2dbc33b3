"""Levels that users write themselves: coupled fine and coarse outputs, and simulators."""

import numpy as np
from scipy.special import exprel

from ..draws import NO_SMOOTHING, Case, Draw, numpy_payoff, rounded
from ..truths.laws import OPTIONS, lognormal, side_of


def coupled_levels(draw: Draw) -> Case:
    """Euler's or Milstein's steps of a GBM, written in NumPy with their own coarse path."""
    std, kind = draw.log_uniform(0.05, 0.7), draw.kind(OPTIONS)
    law, factor = lognormal(1, std), f"1 + {std} * y"
    if draw.chance(0.5):
        factor += f" + {rounded(std**2 / 2, 9)} * (y * y - 1 / len(y))"
    # Further out, a digital to 1% takes minutes in NumPy.
    strike = draw.strike(law, draw.uniform(-1, 1) * (2.5 if kind in ("call", "put") else 1.2))
    pays = numpy_payoff(kind, f"{side_of(kind)} * (np.prod({factor}, axis=0) - {strike})")
    fine, coarse = (f"(lambda y: {pays})({z} / len(z) ** 0.5)" for z in ("z", "(z[::2] + z[1::2])"))
    problem = f"ml.Levels(lambda l, z: ({fine}, {coarse}), lambda l: 2 << l)"
    return Case(problem, law.value(kind, strike), transforms=NO_SMOOTHING, richardson=False)


def simulator(draw: Draw) -> Case:
    shape, work = draw.pick(["decay", "quadrature", "counts", "ensemble"]), "lambda l: 2**l"
    rate = draw.log_uniform(0.2, 3)
    if shape == "decay":  # implicit steps of y' = -ky
        function = "x[0] / (1 + x[1] / (4 << l)) ** (4 << l)"
        inputs = f"[stats.norm(1, {draw.log_uniform(0.01, 0.3)}), stats.uniform(0, {rate})]"
        truth, rest = exprel(-rate), draw.pick(["", ", order=1"])
    elif shape == "quadrature":  # the midpoint rule for ∫ exp(-kt) dt, with k exponential
        function = "np.exp(-x * (np.arange(2 << l) + 0.5) / (2 << l)).mean()"
        inputs, truth = f"stats.expon(0, {rate})", np.log1p(rate) / rate
        rest = draw.pick(["", ", order=2"])
    elif shape == "counts":
        function = "len(range(x[0])) * (1 + x[1] / (4 << l))"
        inputs, rest = f"[stats.poisson({rounded(5 * rate)}), stats.uniform()]", ", order=1"
        truth = rounded(5 * rate)
    else:
        function, inputs, last = "x**l", "stats.uniform()", draw.pick([2, 3, 5])
        work, rest = "lambda l: 10**l", f", fidelities={[*range(1, last + 1)]}"
        truth = 1 / (last + 1)
    problem = f"ml.Simulator(lambda l, x: {function}, {inputs}, {work}{rest})"
    return Case(problem, truth, transforms=("",), richardson=False, estimators=("mlmc", "mlqmc"))
