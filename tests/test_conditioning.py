"""`condition`, `control` and `rotate` keep the expectation, and cut the error."""

import math

import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees, black_scholes, heston_call
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.stats import qmc

import mlpaper as ml
from mlpaper._random.sobol import BITS, direction_numbers, shifted_normals

MARKET = {"spot": 100, "vol": 0.3, "rate": 0.05, "dividend": 0.02}
HESTON = ml.Heston(100, 0.04, 2, 0.04, 0.3, -0.7)
MONTHS = np.arange(1, 13) / 12
ASIAN = ml.Paths(ml.GBM(100, 0.2, 0.05), ml.Call(100, on=ml.Average(fixings=MONTHS)))
ASIAN_VALUE = 6.156040  # by SciPy: principal components, preintegration and Sobol' points


def users_heston(diffusion):
    return ml.SDE([100, 0.04], lambda t, x: [0, 2 * (0.04 - x[1])], diffusion)


def asset_first(t, x):
    root = np.sqrt(np.abs(x[1]))
    return [[x[0] * root, 0], [-0.7 * 0.3 * root, root * 0.3 * math.sqrt(0.51)]]


def variance_first(t, x):
    root = np.sqrt(np.abs(x[1]))
    return [[-0.7 * root * x[0], math.sqrt(0.51) * root * x[0]], [0.3 * root, 0]]


@given(
    kind=st.sampled_from([ml.Call, ml.Put, ml.Digital]),
    deviations=st.floats(-6, 6),
    maturity=st.floats(0.01, 30),
)
def test_a_lognormal_asset_leaves_nothing_to_sample(kind, deviations, maturity):
    payoff = kind(100 * math.exp(0.3 * maturity**0.5 * deviations))
    problem = ml.condition(ml.Paths(ml.GBM(**MARKET), payoff, maturity))
    assert not problem.facts.is_random
    truth = black_scholes(payoff, **MARKET, maturity=maturity)
    assert problem.evaluate(0, np.ones((1, 1))).item() == pytest.approx(truth, rel=1e-10)


def test_strikes_at_and_below_zero_are_always_passed():
    gbm = ml.GBM(100, 0.3)
    for payoff, truth in (ml.Call([-5, 0]), [105, 100]), (ml.Density([-5, 0]), [0, 0]):
        values = ml.condition(ml.Paths(gbm, payoff)).evaluate(0, np.ones((1, 1)))
        np.testing.assert_allclose(values.ravel(), truth)


@pytest.mark.parametrize("model", [HESTON, users_heston(asset_first), users_heston(variance_first)])
def test_no_normals_are_drawn_for_a_stochastic_volatilitys_asset(model):
    problem = ml.Paths(model, ml.Call([90, 120]))
    assert ml.condition(problem).dimension(3) == 8
    result = ml.estimate(problem, 4e-3, seed=1)
    assert "condition(" in result.call
    assert_agrees(result, [heston_call(k, 100, 0.04, 1, 2, 0.04, 0.3, -0.7) for k in (90, 120)])


def test_hestons_digital_and_density_are_derivatives_of_the_fourier_call():
    low, mid, high = (heston_call(k, 100, 0.04, 1, 2, 0.04, 0.3, -0.7) for k in (94.9, 95, 95.1))
    digital, density = (ml.Paths(HESTON, kind(95)) for kind in (ml.Digital, ml.Density))
    assert_agrees(ml.estimate(digital, 5e-5, seed=1), (low - high) / 0.2, slack=2e-6)
    assert_agrees(ml.estimate(density, 1e-5, seed=1), (low - 2 * mid + high) / 0.01, slack=1e-7)


@pytest.mark.parametrize("payoff", [ml.Density(0.1), ml.Put(-0.2), ml.Digital(0.3)])
def test_a_users_linear_equation_is_normal(payoff):
    model = ml.SDE(1, lambda t, x: 3 * t - 12 * x, lambda t, x: 1.0)
    law = stats.norm(0.25 - 1 / 48 + 49 / 48 * math.exp(-12), math.sqrt(-math.expm1(-24) / 24))
    truth = {
        ml.Density: law.pdf(0.1),
        ml.Put: integrate.quad(law.cdf, -3, -0.2)[0],
        ml.Digital: law.sf(0.3),
    }[type(payoff)]
    result = ml.estimate(ml.Paths(model, payoff), rtol=1e-5, seed=1)
    assert result.stderr == 0
    assert_agrees(result, truth)


@pytest.mark.parametrize(
    "problem",
    [
        ml.Paths(ml.SDE(1, lambda t, x: 0, lambda t, x: 0.1 + 0.2 * x), ml.Call(1)),
        ml.Paths(ml.SDE(1, lambda t, x: 0, lambda t, x: 0.2 * x if x < 9 else 1.8), ml.Call(1)),
        ml.Paths(ml.SDE([1, 0], lambda t, x: [x[1], -x[0]], lambda t, x: [1, 1]), ml.Call(1)),
        ml.Paths(ml.Heston(100, 0.04, 2, 0.04, 0.3, -1), ml.Call(100)),
        ml.Paths(HESTON, ml.Call(100), scheme="full_truncation"),
        ml.Paths(HESTON, ml.Barrier(ml.Call(100), 90)),
        ml.Paths(HESTON, ml.Call(100, on=ml.Average())),
        ml.Paths(ml.GBM([1, 1], 0.2), ml.Call(0.1, on=ml.Basket([1, -1]))),
        ml.Nested(lambda z: z[0], lambda y, z: y + z[0]).exceeds(0),
    ],
)
def test_what_only_looks_lognormal_is_refused(problem):
    with pytest.raises(ValueError, match=r"cannot be conditioned: .*; try smooth"):
        ml.condition(problem)


TWO = ml.GBM([100, 80], [ml.Curve([0.3, 9], [0.6, 0.2]), 0.4], 0.03, correlation=0.3)
SUMS = {
    "seasoned": (ml.GBM(**MARKET), ml.Average(fixings=[0, 0.2, 0.2, 0.9], past=[90, 95])),
    "volatile": (ml.GBM(100, 2.0), ml.Average(fixings=MONTHS)),
    "Heston": (HESTON, ml.Average(fixings=[0.25, 0.5, 1])),
    "basket": (TWO, ml.Basket([0.4, 0.7])),
}


@pytest.mark.parametrize("kind", [ml.Call, ml.Put, ml.Digital, ml.Density])
@pytest.mark.parametrize("name", SUMS)
def test_a_sum_of_lognormals_agrees_with_numerical_smoothing(name, kind):
    model, on = SUMS[name]
    problem = ml.Paths(model, kind([20, 85, 120], on=on), scheme=model.positive_scheme)
    grid = {"steps": problem.size(0), "seed": 1}
    ours = ml.qmc(ml.condition(problem), samples=2**13, **grid)
    theirs = ml.qmc(ml.smooth(problem), samples=2**14, **grid)
    assert_agrees(ours, theirs.value, slack=SIGMAS * theirs.stderr + 1e-9)


@pytest.mark.parametrize(
    ("payoff", "truth"),
    [
        (
            ml.Call(100, ml.Average(False, [1], [90, 110])),
            black_scholes(ml.Call(100), 100, 0.3) / 3,
        ),
        (ml.Call(50, ml.Average(False, [0.5, 1], [100] * 10)), 50),
        (ml.Put(50, ml.Average(False, [0.5, 1], [100] * 10)), 0),
    ],
)
def test_a_seasoned_asian_that_leaves_nothing_to_sample_costs_nothing(payoff, truth):
    result = ml.estimate(ml.Paths(ml.GBM(100, 0.3), payoff), 1e-6, max_cost=1e7, seed=1)
    assert result.converged
    assert result.value == pytest.approx(truth, abs=4e-6)


def test_a_branch_on_the_time_leaves_an_equation_lognormal():
    model = ml.SDE(100, lambda t, x: 0 * x, lambda t, x: (0.2 if t < 0.3 else 0.4) * x)
    result = ml.estimate(ml.Paths(model, ml.Call(100)), 1e-7, max_cost=1e7, seed=1)
    assert result.value == pytest.approx(black_scholes(ml.Call(100), 100, 0.124**0.5), abs=4e-7)


def test_a_contract_on_a_sum_over_dates_and_assets_is_conditioned():
    contract = ml.Contract(
        lambda s: 2 + max(s[0, 0] + 2 * s[1, 1] + s[2].sum() - 450, 0), [0, 0.5, 1]
    )
    problem = ml.Paths(TWO, contract)
    result, plain = ml.estimate(problem, 1e-3, seed=1), ml.mlqmc(problem, 1e-2, seed=1)
    assert "condition(" in result.call
    assert_agrees(plain, result.value)


def test_conditioning_and_a_control_each_cut_an_asians_error():
    conditioned = ml.condition(ASIAN)
    problems = [ASIAN.replace(scheme="exact"), conditioned, ml.control(conditioned)]
    results = [
        ml.qmc(p, steps=12, samples=2**14, seed=1) for p in (*problems, ml.rotate(problems[-1]))
    ]
    for result in results:
        assert_agrees(result, ASIAN_VALUE, slack=1e-6)
    errors = np.array([result.stderr for result in results])
    assert (errors[:-1] / errors[1:] > [10, 5, 0.4]).all()


def test_rotation_finds_a_ridge_and_keeps_lengths():
    weights = np.cos(np.arange(12.0)) / np.linalg.norm(np.cos(np.arange(12.0)))
    ridge = ml.Levels(lambda level, z: np.exp(weights @ z), 12)
    z = np.random.default_rng(0).standard_normal((12, 21))
    turned = ml.rotate(ridge).by_importance(0, z.copy())
    np.testing.assert_allclose(np.linalg.norm(turned, axis=0), np.linalg.norm(z, axis=0))
    np.testing.assert_allclose(np.abs(weights @ turned), np.abs(z[0]), atol=0.02)
    kinked = ml.Levels(lambda level, z: np.abs(weights @ z - 0.3), 12)
    plain, rotated = (
        ml.qmc(p, steps=1, samples=2**16, seed=1) for p in (kinked, ml.rotate(kinked))
    )
    assert_agrees(rotated, stats.foldnorm(0.3).mean())
    assert rotated.stderr < plain.stderr / 3


@pytest.mark.parametrize("normals", ["exact", "dyadic"])
@pytest.mark.parametrize("scheme", ["euler", "exact"])
def test_a_control_adds_no_bias_and_takes_off_variance(scheme, normals):
    rate, dividend = ml.Curve([0.4, 9], [0.2, 0.0]), 0.03
    problem = ml.Paths(ml.GBM(100, 0.3, rate, dividend), ml.Call([80, 100, 900]), scheme=scheme)
    plain, controlled = (
        ml.mlmc(p, 0.02, normals=normals, seed=1) for p in (problem, ml.control(problem))
    )
    assert_agrees(controlled, black_scholes(problem.payoff, 100, 0.3, 0.08, dividend), slack=1e-9)
    assert controlled.cost < plain.cost / 2


def test_a_call_without_a_variance_is_priced_by_parity():
    problem = ml.Paths(ml.Heston(100, 0.04, 0.5, 0.04, 1.0, 0.5), ml.Call(100), 2)
    assert problem.facts.infinite_variance
    result = ml.estimate(problem, 0.05, seed=1)
    assert result.converged
    assert_agrees(result, heston_call(100, 100, 0.04, 2, 0.5, 0.04, 1.0, 0.5))


@pytest.mark.parametrize(
    "problem",
    [
        ml.Paths(ml.SDE(1, lambda t, x: -x, lambda t, x: 1.0), ml.Call(1)),
        ml.Paths(ml.LocalVol(1, lambda t, s: 0.2 * s), ml.Put(1)),
        ml.Paths(ml.LocalVol(1, lambda t, s: 0.2 * s * (0.1 < t < 0.9)), ml.Put(1)),
        ml.smooth(ASIAN),
    ],
)
def test_no_control_is_made_of_a_mean_that_is_not_known(problem):
    with pytest.raises(ValueError, match="has no control variate"):
        ml.control(problem)


def test_a_book_is_valued_by_black_scholes_in_place_of_inner_samples():
    rows = [
        {"asset": j, "kind": kind, "strike": 100, "maturity": maturity, "quantity": 1 - 3 * j}
        for j in range(2)
        for kind, maturity in [("call", 0.5), ("put", 0.1), ("stock", 0)]
    ]
    loss = ml.Loss(ml.Portfolio(ml.GBM([100, 95], 0.3, 0.04, 0.01, 0.5), rows), 0.1)
    problem, z = ml.condition(loss.excess(-1e3)), np.random.default_rng(0).standard_normal((4, 40))
    assert problem.facts.unbiased
    np.testing.assert_allclose(problem.evaluate(0, z).ravel() - 1e3, loss.roughly(z[:2]), atol=1e-9)


def test_direction_numbers_are_scipys():
    points = qmc.Sobol(300, scramble=False).random(2**13)[2 ** np.arange(1, 14) - 1]
    np.testing.assert_array_equal(direction_numbers(300, 13), points.T * 2.0**BITS)


def test_shifted_points_are_normal_and_each_half_is_stratified():
    z = shifted_normals(np.random.default_rng(0).standard_normal((3, 4000)), 16)
    assert stats.kstest(z[2, 5], "norm").pvalue > 1e-5
    for half in np.split(stats.norm.cdf(z), 2, axis=1):
        assert (np.sort(np.floor(8 * half), axis=1) == np.c_[0:8]).all()


def test_a_users_nested_loss_gets_sobol_inner_points_unless_it_says_no():
    samplers = lambda z: z[0], lambda y, z: y + 5 * z[0]
    free, kept = (ml.Nested(*samplers, sobol=sobol).exceeds(1) for sobol in (None, False))
    ours, theirs = (ml.estimate(problem, 2e-3, seed=1) for problem in (free, kept))
    assert ("sobol=True" in ours.call, "sobol" in theirs.call) == (True, False)
    assert_agrees(ours, stats.norm.sf(1))
    assert ours.cost < theirs.cost / 3
