"""Levels that agree with each other and not with the truth."""

import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees, black_scholes, double_well
from scipy import integrate
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import invgamma, ncx2, norm

import mlpaper as ml


def reverting(kappa, noise=1.0):
    return ml.SDE(0.0, lambda t, x: -kappa * x, lambda t, x: noise)


@pytest.mark.parametrize("estimator", [ml.estimate, ml.mlmc, ml.mc])
def test_mean_reversion_of_50_over_30_years(estimator):
    result = estimator(ml.Paths(reverting(50), ml.Digital(0.1), 30), 0.02, seed=1)
    assert_agrees(result, norm.sf(1))
    assert result.levels.steps[0] >= 750


@pytest.mark.parametrize("drop_levels", [True, False])
def test_unstable_levels_are_no_evidence(drop_levels):
    # On 1, 2 and 4 steps this is all but zero.
    problem = ml.smooth(ml.Paths(reverting(5), ml.Density(0), 10))
    result = ml.mlmc(problem, 0.05, seed=1, drop_levels=drop_levels)
    assert_agrees(result, np.sqrt(5 / np.pi))
    assert (result.levels.level[0] == 0) != drop_levels


def test_a_stiff_oscillator():
    jacobian, noise = np.array([[0, 1], [-400, -2.0]]), np.array([0, 40.0])
    model = ml.SDE([1, 0], lambda t, x: [x[1], -400 * x[0] - 2 * x[1]], lambda t, x: [0, 40])
    settled, flow = solve_continuous_lyapunov(jacobian, -np.diag(noise**2)), expm(3 * jacobian)
    truth = flow[0, 0] ** 2 + (settled - flow @ settled @ flow.T)[0, 0]
    assert_agrees(
        ml.mlmc(ml.Paths(model, lambda x: x[0] ** 2, 3), 0.03, seed=1, max_cost=1e8), truth
    )


@pytest.mark.parametrize("start", [1.0, 30.0])
def test_a_double_well_reaches_its_stationary_law(start):
    def moment(power):
        return integrate.quad(lambda x: x**power * np.exp((x**2 - x**4 / 2) / 0.49), -5, 5)[0]

    result = ml.mlmc(ml.Paths(double_well(start), np.square, 8), 0.01, seed=1)
    assert_agrees(result, moment(2) / moment(0))


def test_the_three_halves_model_stays_positive():
    model = ml.SDE(1.0, lambda t, x: 2 * x * (1 - x), lambda t, x: x**1.5)
    result = ml.estimate(ml.Paths(model, ml.Digital(1), 6), 0.01, seed=1)
    assert_agrees(result, invgamma(6, scale=4).sf(1))


def test_an_implicit_step_of_a_linear_system_is_the_trapezoidal_rule():
    matrix = np.array([[-1, 4, 0.5], [-9, -2, 1], [0.3, -2, -30]])
    model = ml.SDE([1, 2, 3], lambda t, x: matrix @ x, lambda t, x: [1, 2, 0.5])
    z = np.random.default_rng(1).standard_normal((3, 5))
    pushed = np.c_[(np.eye(3) + matrix / 8) @ [1, 2, 3]] + 0.5 * np.c_[[1, 2, 0.5]] * z
    stepped = ml.Paths(model, lambda x: x, 0.25, scheme="implicit").evaluate(0, z)[0]
    np.testing.assert_allclose(stepped, np.linalg.solve(np.eye(3) - matrix / 8, pushed), rtol=1e-9)


def test_log_euler_steps_are_exact_under_a_flat_volatility():
    z = np.random.default_rng(1).standard_normal((4, 9))
    local = ml.Paths(ml.LocalVol(100, lambda t, x: 0.9, 0.05), lambda x: x, scheme="log_euler")
    exact = ml.Paths(ml.GBM(100, 0.9, 0.05), lambda x: x, scheme="exact")
    np.testing.assert_allclose(local.evaluate(2, z), exact.evaluate(2, z))


@pytest.mark.parametrize(
    "run",
    [
        lambda problem: ml.mc(problem, samples=99, steps=8, seed=1),
        lambda problem: ml.mlmc(problem, 0.1, max_level=3, seed=1),
        lambda problem: ml.asgq(ml.smooth(problem), 0.1, steps=2),
    ],
)
def test_an_unstable_grid_that_is_given_is_named(run):
    with pytest.warns(ml.ConvergenceWarning, match="unstable at steps=.*needs 50"):
        run(ml.Paths(reverting(5), ml.Digital(0), 10))


@pytest.mark.parametrize(
    "problem",
    [
        lambda: ml.Paths(ml.SDE(1.0, lambda t, x: x * x, lambda t, x: 0.1), lambda x: x, 2),
        lambda: ml.Levels(lambda level, z: 100.0**level * (1 + 0.01 * z[0]), 1),
    ],
)
def test_a_blow_up_is_reported_as_one(problem):
    with pytest.warns(ml.ConvergenceWarning, match="blow up") as caught:
        ml.estimate(problem(), 0.01, seed=1, max_cost=1e8)
    assert "Loosen" not in str(caught[0].message)


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.estimate])
@pytest.mark.parametrize("slow", [-0.2, -0.4, 0.1])
def test_a_slow_term_behind_a_fast_one_is_not_understated(estimator, slow):
    def ladder(level, z):
        h = 2.0**-level
        return h + slow * np.sqrt(h) + 0.3 * z[0] * (1 + h)

    runs = [estimator(ml.Levels(ladder, 1), 0.01, seed=seed) for seed in range(8)]
    assert np.mean([run.value**2 for run in runs]) < 0.01**2 * (1 + SIGMAS / 2)
    assert sum(run.interval()[0] < 0 < run.interval()[1] for run in runs) >= 6


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.estimate])
def test_grids_that_step_over_a_season_or_an_event_are_no_evidence(estimator):
    seasonal = ml.SDE(0.0, lambda t, x: 0.1 * np.cos(2 * np.pi * t), lambda t, x: 1.0)
    assert_agrees(estimator(ml.Paths(seasonal, lambda x: x, 16), 0.05, seed=1), 0)
    event = ml.LocalVol(100, lambda t, x: np.sqrt(0.04 + np.exp(-(((t - 0.3) / 0.01) ** 2))))
    truth = black_scholes(ml.Call(100), 100, np.sqrt(0.04 + 0.01 * np.sqrt(np.pi)))
    assert_agrees(estimator(ml.Paths(event, ml.Call(100)), 0.2, seed=1), truth)


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.estimate])
def test_a_superlinear_diffusion(estimator):
    # The reciprocal of a Bessel process of dimension 3, which is a normal vector's length.
    model = ml.SDE(1.0, lambda t, x: 0 * x, lambda t, x: x * x)
    truth = ncx2(3, 4).expect(lambda s: 1 - 2 / np.sqrt(s), lb=4)
    assert_agrees(estimator(ml.Paths(model, ml.Put(1), 0.25), 0.003, seed=1, max_cost=1e8), truth)
    elastic = ml.SDE(100.0, lambda t, x: 0 * x, lambda t, x: 0.03 * abs(x) ** 1.5)
    assert_agrees(estimator(ml.Paths(elastic, lambda x: x), 0.1, seed=1, max_cost=1e8), 100)


@pytest.mark.parametrize("estimator", [ml.estimate, ml.mlmc])
def test_an_equation_that_rarely_explodes_is_reported(estimator):
    model = ml.SDE(1.0, lambda t, x: x * x, lambda t, x: 0.3 * x)
    with pytest.warns(ml.ConvergenceWarning, match="some paths blow up"):
        estimator(ml.Paths(model, ml.Call(1), 0.6), 0.3, seed=1, max_cost=1e7)
    assert estimator(ml.Paths(model, ml.Call(1), 0.2), 0.01, seed=1).converged


def test_a_cycle_does_not_hide_between_the_scanned_times():
    model = ml.SDE(0.0, lambda t, x: np.cos(1024 * np.pi * t), lambda t, x: 0.2)
    assert ml.Paths(model, lambda x: x).facts.stable_size >= 512


def test_the_bias_of_tamed_steps_is_not_understated():
    # Its level means stay flat for three levels. The stationary law is an inverse gamma.
    model = ml.SDE(0.0264, lambda t, x: 20 * x * (0.1 - x), lambda t, x: 3 * x * np.sqrt(np.abs(x)))
    truth = invgamma(2 + 40 / 9, scale=4 / 9).expect(lambda x: max(0.2302 - x, 0))
    problem = ml.Paths(model, ml.Put(0.2302), 28.5)
    errors = [ml.estimate(problem, 0.0015, seed=seed).value - truth for seed in range(12)]
    assert np.mean(errors) > -0.0015 * (0.5**0.5 + SIGMAS * 0.5 / 12**0.5)


def test_a_slow_bias_is_not_extrapolated():
    jump = ml.LocalVol(100, lambda t, x: 0.35 if x < 90 else 0.2)
    tried = ml.plan(ml.Paths(jump, ml.Call(100)), 0.002, seed=1).alternatives
    assert len(tried) > 2
    assert not any("richardson" in call for call in tried)


@pytest.mark.parametrize("estimator", [ml.estimate, ml.mlmc])
def test_a_price_that_reaches_zero_stays_there(estimator):
    """4S/σ² is a squared Bessel process of dimension 0, absorbed with chance exp(-2S/σ²T)."""
    cev = ml.LocalVol(4, lambda t, x: 2 / np.sqrt(np.abs(x)))
    result = estimator(ml.Paths(cev, ml.Digital(0.5, below=True), 4), 3e-3, seed=1, max_cost=2e9)
    assert result.converged
    assert_agrees(result, ncx2.sf(4 / 4, 2, 0.5 / 4))


def test_a_price_whose_noise_lasts_at_zero_can_pass_it():
    normal = ml.LocalVol(1, lambda t, x: 1 / x)
    result = ml.estimate(ml.Paths(normal, ml.Digital(0.5, below=True), 4), 3e-3, seed=1)
    assert_agrees(result, norm.cdf(-0.25))
