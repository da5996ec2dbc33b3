"""Every scheme of every model has the weak and strong orders that it declares.

The truth uses nothing of the library. Expectations come from moment equations or from Kolmogorov's
backward equation, and paths from a closed form or from Milstein steps on a much finer grid.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from helpers import SIGMAS
from scipy.integrate import solve_ivp

import mlpaper as ml
from mlpaper._paths.models.base import Process

# By weak order: grids on which the leading term of the bias rules, and stands out from the noise.
WEAK_STEPS = {1: [16, 32, 64], 2: [2, 4, 8]}
WEAK_SAMPLES = 2**19
STRONG_STEPS, FINEST, PATHS = np.array([16, 32, 64]), 2048, 4000
# On these grids the next term of an error's expansion still moves a fitted order by about so much.
HIGHER_TERMS = 0.15
# QE declares weak order 1, but shows order 2 where the variance stays away from zero, as here.
BETTER_THAN_DECLARED = {(ml.Heston, "qe"): 2}


def backward_equation(drift, diffusion, function, start, reach):
    """E function(X(1)), by Chebyshev collocation within `reach` of the start."""
    nodes = np.cos(np.pi * np.arange(101) / 100)
    basis = np.polynomial.chebyshev.chebvander(nodes, 100)
    slopes = basis[:, :-1] @ np.polynomial.chebyshev.chebder(np.eye(101))
    first, x = slopes @ np.linalg.inv(basis) / reach, start + reach * nodes
    second = first @ first

    def generator(t, _=None):
        matrix = drift(t, x)[:, None] * first + diffusion(t, x)[:, None] ** 2 / 2 * second
        matrix[[0, -1]] = 0
        return -matrix

    options = {"jac": generator, "rtol": 1e-10, "atol": 1e-10}
    return solve_ivp(lambda t, u: generator(t) @ u, (1, 0), function(x), "LSODA", **options).y[
        50, -1
    ]


def milstein(drift, diffusion, x, dw):
    """The end of the path with the increments `dw`, over (step, path)."""
    h = 1 / len(dw)
    for k, move in enumerate(dw):
        b = diffusion(k * h, x)
        slope = (diffusion(k * h, x + 1e-7) - b) / 1e-7
        x = x + drift(k * h, x) * h + b * move + b * slope * (move**2 - h) / 2
    return x


class Case(NamedTuple):
    """A smooth model up to time 1, with E function(X(1)), and X(1) for given increments."""

    model: Process
    function: Callable
    expectation: Callable[[], float]
    solution: Callable


def gbm():
    return Case(
        ml.GBM(1, 0.3, 0.1),
        np.square,
        lambda: np.exp(2 * 0.1 + 0.3**2),
        lambda dw: np.exp(0.1 - 0.3**2 / 2 + 0.3 * dw[:, 0].sum(axis=0)),
    )


def cir():
    x0, kappa, theta, sigma = 1.0, 0.5, 2.0, 0.4

    def second_moment():
        decay = np.exp(-kappa)
        variance = sigma**2 / kappa * (1 - decay) * (x0 * decay + theta * (1 - decay) / 2)
        return variance + (theta + (x0 - theta) * decay) ** 2

    coefficients = (lambda t, x: kappa * (theta - x)), (lambda t, x: sigma * np.sqrt(x))
    model = ml.CIR(x0, kappa, theta, sigma)
    return Case(model, np.square, second_moment, lambda dw: milstein(*coefficients, x0, dw[:, 0]))


def heston():
    # 4·kappa·theta/xi² is 4: "ou" needs a whole number, and Feller's condition holds.
    v0, kappa, theta, xi, rho = 0.3, 1.0, 0.09, 0.3, -0.7

    def second_moment():
        def riccati(t, y):
            return kappa * theta * y[1], 1 + (2 * rho * xi - kappa) * y[1] + (xi * y[1]) ** 2 / 2

        return np.exp(solve_ivp(riccati, (0, 1), [0, 0], rtol=1e-12, atol=1e-12).y[:, -1] @ [1, v0])

    def solution(dw):
        """The variance is the squared length of `roots`, which have all the noises but the last."""
        h, count = 1 / len(dw), dw.shape[1] - 1
        logarithm, roots = 0.0, np.full(dw[0, 1:].shape, np.sqrt(v0 / count))
        for moves in dw:
            v = (roots**2).sum(axis=0)
            noise = rho * (roots * moves[:-1]).sum(axis=0) + np.sqrt((1 - rho**2) * v) * moves[-1]
            logarithm += noise - v * h / 2
            push = (kappa * theta - count * xi**2 / 4) / (2 * v) - kappa / 2
            roots = roots * (1 + push * h) + xi / 2 * moves[:-1]
        return np.exp(logarithm)

    return Case(ml.Heston(1, v0, kappa, theta, xi, rho), np.square, second_moment, solution)


def local_vol():
    def vol(t, s):
        return 0.2 + 0.3 * np.exp(-s * s) * (1 + t)

    def function(s):
        return np.cos(2 * s) * np.exp(-s * s / 8)

    in_logs = (lambda t, y: -(vol(t, np.exp(y)) ** 2) / 2), (lambda t, y: vol(t, np.exp(y)))
    return Case(
        ml.LocalVol(1, vol),
        function,
        lambda: backward_equation(*in_logs, lambda y: function(np.exp(y)), 0.0, 4.0),
        lambda dw: np.exp(milstein(*in_logs, 0.0, dw[:, 0])),
    )


def sde():
    # The diffusion must vary well with x, or Euler's scheme shows the order 1 of additive noise.
    coefficients = (lambda t, x: (np.sin(x) - t) / 2), (lambda t, x: 0.8 + 0.5 * np.cos(x))
    return Case(
        ml.SDE(1, *coefficients),
        np.square,
        lambda: backward_equation(*coefficients, np.square, 1.0, 8.0),
        lambda dw: milstein(*coefficients, 1.0, dw[:, 0]),
    )


def own_model():
    """The equation of `sde`, by a user's own Milstein step."""

    def step(t, x, h, dw):
        b, slope = 0.8 + 0.5 * np.cos(x), -0.5 * np.sin(x)
        return x + (np.sin(x) - t) / 2 * h + b * dw + b * slope * (dw * dw - h) / 2

    return sde()._replace(model=ml.Model(1, step, strong_order=1))


CASES = {type(c.model): c for c in (gbm(), cir(), heston(), local_vol(), sde(), own_model())}
# A public model without a case is a KeyError here.
PAIRS = [
    pytest.param(kind, scheme, id=f"{kind.__name__}-{scheme}")
    for kind in (getattr(ml, name) for name in ml.__all__)
    if isinstance(kind, type) and issubclass(kind, Process)
    for scheme in CASES[kind].model.schemes
]


@functools.cache
def true_expectation(kind):
    return CASES[kind].expectation()


@functools.cache
def true_paths(kind, factors):
    """Increments on the finest of `STRONG_STEPS`, and the ends of the paths that they drive."""
    dw = np.random.default_rng(1).normal(0, FINEST**-0.5, (FINEST, factors, PATHS))
    return dw.reshape(STRONG_STEPS[-1], -1, factors, PATHS).sum(axis=1), CASES[kind].solution(dw)


def weak_errors(kind, scheme, grids):
    """The bias on each grid, and its standard error."""
    problem = ml.Paths(CASES[kind].model, CASES[kind].function, scheme=scheme, discount=False)
    runs = [ml.qmc(problem, steps=steps, samples=WEAK_SAMPLES, seed=steps) for steps in grids]
    return np.transpose([(run.value - true_expectation(kind), run.stderr) for run in runs])


def strong_errors(problem):
    """The mean distance from the true path's end on each grid, and its standard error."""
    dw, truth = true_paths(type(problem.model), problem.discretised.factors)
    distances = []
    for steps in STRONG_STEPS:
        normals = dw.reshape(steps, -1, *dw.shape[1:]).sum(axis=1) * np.sqrt(steps)
        ends = problem.replace(steps=steps).evaluate(0, normals.reshape(-1, PATHS))[0, 0]
        distances.append(np.abs(ends - truth))
    return np.mean(distances, axis=1), np.std(distances, axis=1) / np.sqrt(PATHS)


def assert_order(declared, steps, errors, stderrs):
    assert (errors * np.sign(errors[0]) > SIGMAS * stderrs).all(), "noise hides the error"
    weights = np.abs(errors) / stderrs
    (slope, _), covariance = np.polyfit(
        np.log(steps), np.log(np.abs(errors)), 1, w=weights, cov="unscaled"
    )
    allowed = HIGHER_TERMS + SIGMAS * np.sqrt(covariance[0, 0])
    assert allowed < 0.5, "the fit could not tell one order from the next"
    assert -slope == pytest.approx(declared, abs=allowed)


@pytest.mark.parametrize("sense", ["weak", "strong"])
@pytest.mark.parametrize(("kind", "scheme"), PAIRS)
def test_a_scheme_has_the_orders_that_it_declares(kind, scheme, sense):
    problem = ml.Paths(CASES[kind].model, lambda x: x, scheme=scheme, discount=False)
    declared = problem.discretised
    if sense == "weak":
        order = max(declared.weak_order, BETTER_THAN_DECLARED.get((kind, scheme), 0))
        errors, stderrs = weak_errors(kind, scheme, WEAK_STEPS[order])
        if declared.exact:
            assert (np.abs(errors) < SIGMAS * stderrs).all()
        else:
            assert_order(order, WEAK_STEPS[order], errors, stderrs)
    elif not declared.brownian:
        assert declared.strong_order == 0
    elif declared.exact:
        assert strong_errors(problem)[0].max() < 1e-12
    else:
        assert_order(declared.strong_order, STRONG_STEPS, *strong_errors(problem))
