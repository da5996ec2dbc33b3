"""The schemes of weak order 2, CIR's exact one, and antithetic paths."""

import math

import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees, black_scholes, heston_call
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import mlpaper as ml


def cir_law(x0, kappa, theta, sigma, maturity):
    unit = sigma**2 * -math.expm1(-kappa * maturity) / (4 * kappa)
    centre = x0 * math.exp(-kappa * maturity) / unit
    return stats.ncx2(4 * kappa * theta / sigma**2, centre, scale=unit)


def stochastic_vol(t, x):
    """The asset's noise first, so that the volatility's is a mixture of both."""
    vol = 0.2 * np.exp(x[1])
    return [[vol * x[0], 0], [-0.3, 0.4]]


CLARK_CAMERON = ml.SDE([1, 1], lambda t, x: [0, 0], lambda t, x: [[0, x[1]], [1, 0]])
# Scalar equations and the built-in models have their orders fitted in test_schemes.py.
SYSTEMS = {
    "additive noise": ml.SDE(
        [1, 0], lambda t, x: [x[1], -np.sin(x[0])], lambda t, x: [[0.3, 0], [0.2, 0.5]]
    ),
    "stochastic volatility": ml.SDE([1, 0.5], lambda t, x: [0, -x[1]], stochastic_vol),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_bias_of_a_system_falls_with_order_two(name):
    paths = ml.Paths(SYSTEMS[name], lambda x: np.cos(2 * x[0]), scheme="platen", steps=4)
    problem = ml.antithetic(paths)
    assert problem.facts.weak_order == 2
    levels = ml.mlqmc(problem, samples=[512, 2**16, 2**16, 2**17], seed=1, scout=False).levels
    means, errors = levels["mean"].values, np.sqrt(levels.variance / levels.samples).values
    # Over two levels order 1 divides a mean by 4, and order 2 by 16.
    assert abs(means[1]) > 12 * errors[1]
    assert abs(means[3]) < abs(means[1]) / 10 + SIGMAS * errors[3]
    assert abs(means[3]) + SIGMAS * errors[3] < abs(means[1]) / 4


def test_order_two_is_not_claimed_where_noises_do_not_commute_or_bridges_freeze_them():
    tangled = ml.SDE([1, 1], lambda t, x: [0, 0], lambda t, x: [np.cos(x[1]), np.sin(x[0])])
    assert ml.Paths(tangled, ml.Call(1), scheme="platen").facts.weak_order == 1
    heston = ml.Heston(1, 0.5, 3, 0.1, 0.6, -0.6)
    assert ml.Paths(heston, ml.Barrier(ml.Call(1), 0.8), scheme="nv").facts.weak_order == 1


def test_nv_becomes_qe_where_its_variance_could_turn_negative():
    problem = ml.Paths(ml.Heston(100, 0.04, 0.5, 0.04, 1, -0.9), ml.Call(100), steps=4)
    z = np.random.default_rng(0).standard_normal((8, 50))
    nv, qe = (problem.replace(scheme=scheme) for scheme in ("nv", "qe"))
    assert nv.facts.weak_order == 1
    np.testing.assert_array_equal(nv.evaluate(0, z), qe.evaluate(0, z))


@pytest.mark.parametrize("xi", [0.0, 0.01, 0.4, math.sqrt(0.3)])
def test_nv_gives_the_fourier_price(xi):
    problem = ml.Paths(ml.Heston(100, 0.09, 1.5, 0.05, xi, -0.6), ml.Call(110), 2, scheme="nv")
    truth = heston_call(110, 100, 0.09, 2, 1.5, 0.05, max(xi, 1e-4), -0.6)
    assert_agrees(ml.estimate(problem, 2e-3, seed=1), truth, slack=5e-4 * (not xi))


def test_antithetic_paths_restore_the_rate_that_levy_areas_take():
    tangled = ml.SDE([1, 1], lambda t, x: [0, 0], lambda t, x: [np.cos(x[1]), np.sin(x[0])])
    problem = ml.Paths(tangled, lambda x: np.cos(x[0]), scheme="platen", steps=8)
    plain, twinned = (
        ml.diagnose(p, levels=5, samples=20_000, seed=1) for p in (problem, ml.antithetic(problem))
    )
    assert abs(plain.beta - 1) < 0.2 + SIGMAS * plain.beta_stderr
    assert abs(twinned.beta - 2) < 0.2 + SIGMAS * twinned.beta_stderr


def test_twins_do_not_make_an_extrapolated_level_look_as_if_it_missed_a_tail():
    asian = ml.Paths(ml.GBM(100, 0.2, 0.05), ml.Call(100, on=ml.Average()), scheme="exact")
    result = ml.mlqmc(ml.antithetic(ml.control(asian)), 2e-3, richardson=1, max_cost=3e7, seed=1)
    assert result.converged
    assert_agrees(result, 5.763088)  # extrapolated from 32 to 256 fixings


def test_clark_and_camerons_example_keeps_its_moments():
    # X is 1 + ∫(1 + W₁)dW₂, whose second moment is 1 + 1 + ½.
    problem = ml.antithetic(ml.Paths(CLARK_CAMERON, lambda x: x[0] ** 2, scheme="platen"))
    assert_agrees(ml.mlmc(problem, 5e-3, seed=1), 2.5)


@pytest.mark.parametrize("on", [None, ml.Average(geometric=True)])
def test_platen_steps_a_flat_volatility_exactly(on):
    flat = ml.LocalVol(100, lambda t, s: 0.3 + 0 * s, 0.05)
    problem = ml.Paths(flat, ml.Call(105, on=on), scheme="platen")
    market = (0.3 / 3**0.5, 0.05, 0.025 + 0.09 / 12) if on else (0.3, 0.05)
    assert_agrees(ml.estimate(problem, 3e-3, seed=1), black_scholes(ml.Call(105), 100, *market))


@given(degrees=st.floats(1.2, 3000), z=st.floats(-8, 8))
def test_exact_cir_steps_invert_the_chi_squared_law(degrees, z):
    problem = ml.Paths(ml.CIR(0, 1, degrees, 2), lambda x: x, 50, scheme="exact")
    inverse = stats.chi2(degrees - 1).isf if z > 0 else stats.chi2(degrees - 1).ppf
    found = problem.evaluate(0, np.array([[0.0], [z]]))[0, 0, 0]
    assert found == pytest.approx(inverse(special.ndtr(-abs(z))), rel=1e-7)


@pytest.mark.parametrize("sigma", [0.05, 0.224, 0.25, 0.6, 3.0])
def test_exact_cir_needs_one_level_whatever_fellers_ratio(sigma):
    law = cir_law(0.065, 0.32, 0.05, sigma, 2)
    strikes = law.ppf([0.97, 0.999])
    problem = ml.Paths(ml.CIR(0.065, 0.32, 0.05, sigma), ml.Digital(strikes), 2, steps=2)
    result = ml.estimate(problem, 2e-4, seed=1)
    assert "exact" in result.call
    assert result.levels.sizes["level"] == 1
    assert_agrees(result, law.sf(strikes))


@pytest.mark.parametrize(
    "payoff", [ml.Barrier(ml.Call(1), 0.5), ml.Call(1, on=ml.Average()), ml.Density(1)]
)
def test_exact_cir_is_refused_for_what_needs_a_path(payoff):
    with pytest.raises(ValueError, match="on dates only"):
        ml.Paths(ml.CIR(1, 1, 1, 0.5), payoff, scheme="exact")


@pytest.mark.parametrize(("kappa", "maturity"), [(5, 10), (50, 1), (1.5, 30)])
def test_exact_cir_forgets_its_start_without_a_nan(kappa, maturity):
    problem = ml.Paths(ml.CIR(0.05, kappa, 0.04, 0.2), ml.Digital(0.04), maturity)
    truth = cir_law(0.05, kappa, 0.04, 0.2, maturity).sf(0.04)
    assert_agrees(ml.estimate(problem, 1e-3, seed=1), truth)


def test_a_greek_where_nv_would_switch_takes_another_scheme():
    problem = ml.Paths(ml.Heston(100, 0.04, 1, 0.04, 0.4, -0.7), ml.Call(100))
    low, high = (heston_call(100, 100, 0.04, 1, 1, 0.04 + d, 0.4, -0.7) for d in (-1e-4, 1e-4))
    result = ml.estimate(ml.sensitivity(problem, ["theta"]), 2, seed=1)
    assert "'qe'" in result.call
    assert_agrees(result, (high - low) / 2e-4)
    with pytest.raises(ValueError, match="not smooth in it"):
        ml.sensitivity(problem.replace(scheme="nv"), "theta")


def test_a_heston_barrier_sees_the_variance_of_the_whole_step():
    # Without correlation or rates the logarithm is a Brownian motion on the variance's clock, and
    # the down-and-in call is a put by reflection (Carr and Lee, 2009, Put-call symmetry).
    variance = 0.04, 1, 2.5, 0.04, 1.25, 0
    mirrored = 90**2 / 111
    truth = 111 / 90 * (heston_call(mirrored, 100, *variance) - 100 + mirrored)
    model, payoff = (
        ml.Heston(100, 0.04, 2.5, 0.04, 1.25, 0),
        ml.Barrier(ml.Call(111), 90, "down_in"),
    )
    result = ml.qmc(ml.Paths(model, payoff, scheme="qe"), steps=16, samples=2**18, seed=1)
    assert_agrees(result, truth, slack=0.03 * truth)
