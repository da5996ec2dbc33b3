import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees
from scipy import optimize
from scipy.stats import norm

import mlpaper as ml
from mlpaper._methods.drift_search import Batch, Pool

GBM = ml.GBM(100, 0.2, 0.05)
CALL = ml.Paths(GBM, ml.Call(100), refinement=4)


def strike(chance):
    """That GBM ends above with this probability."""
    return 100 * np.exp(0.03 + 0.2 * norm.isf(chance))


def test_newton_finds_the_minimum_even_where_exponentials_overflow():
    z = np.random.default_rng(1).standard_normal((5000, 3))
    values = 1e-250 * np.exp(z @ [0.5, -0.2, 0])[:, None]
    drift = Pool([Batch(np.zeros(3), 1.0, len(z), z, values[:, 0], values)]).best_drift(
        np.array([300.0, 0, 0])
    )
    weights = (values[:, 0] * 1e250) ** 2
    direct = optimize.minimize(lambda d: d @ d / 2 + np.log(weights @ np.exp(-z @ d)), np.zeros(3))
    np.testing.assert_allclose(drift, direct.x, atol=2e-3)


@pytest.mark.parametrize("pilot", [None, "paper", 20_000])
def test_the_drift_and_its_gain_are_those_of_the_closed_form(pilot):
    # For the event W > 1, the second moment under the drift λ is exp(λ²)·Φ(-1 - λ).
    def variance(drift):
        return np.exp(drift**2) * norm.sf(1 + drift) - norm.sf(1) ** 2

    best = optimize.minimize_scalar(variance, (0, 2)).x
    problem = ml.Paths(GBM, ml.Digital(strike(norm.sf(1))), scheme="exact", discount=False)
    result = ml.mc(ml.importance(problem, pilot=pilot), steps=3, samples=200_000, seed=1)
    level = result.levels.isel(level=0)
    assert_agrees(result, norm.sf(1))
    assert level.drift[0] == pytest.approx(best, abs=0.15)
    assert level.variance == pytest.approx(variance(best), rel=0.05)
    assert level.variance_reduction == pytest.approx(variance(0) / variance(best), rel=0.3)
    assert result.cost > level.samples * level.cost


def test_the_papers_allocation_obeys_the_central_limit_theorem():
    samples, seeds = ml.fixed_allocation(CALL, 2), 150
    assert samples == [1536, 384, 96]
    problem = ml.importance(CALL, pilot="paper")
    truth = ml.qmc(CALL, steps=16, tol=1e-3, seed=1).value
    runs = [ml.mlmc(problem, samples=samples, seed=seed, workers=1) for seed in range(seeds)]
    covered = [low <= truth <= high for low, high in (run.interval(bias=False) for run in runs)]
    assert np.mean(covered) > 0.95 - SIGMAS * np.sqrt(0.95 * 0.05 / seeds)
    scores = np.array([(run.value - truth) / run.stderr for run in runs])
    assert abs(scores.mean()) < SIGMAS / np.sqrt(seeds)
    assert abs(scores.var() - 1) < SIGMAS * np.sqrt(2 / seeds)


@pytest.mark.parametrize(
    "problem",
    [
        ml.Paths(GBM, ml.Digital(strike(1e-9))),
        ml.Paths(GBM, ml.Call(strike(1e-7))),
        ml.Paths(GBM, ml.Put(strike(1 - 1e-7))),
        ml.Paths(ml.Heston(100, 0.04, 2, 0.04, 0.3, -0.5), ml.Call(220), scheme="qe"),
    ],
)
def test_rare_events(problem):
    result = ml.mlmc(ml.importance(problem), rtol=0.02, max_cost=3e9, seed=1)
    assert_agrees(result, ml.reference_value(problem))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("up", "down"), [(1e-6, 1e-6), (1e-7, 1e-5), (0.05, 2e-3)])
def test_both_wings_of_a_strangle_are_found(up, down, seed):
    high, low = strike(up), strike(1 - down)
    problem = ml.Paths(GBM, lambda s: np.maximum(s - high, 0) + 5 * np.maximum(low - s, 0))
    call, put = (ml.reference_value(ml.Paths(GBM, p)) for p in (ml.Call(high), ml.Put(low)))
    assert_agrees(ml.mlmc(ml.importance(problem), rtol=0.02, seed=seed), call + 5 * put)


@pytest.mark.parametrize("assets", [2, 5, 12])
def test_every_route_of_a_best_of_is_found(assets):
    payoff = ml.Digital(strike(1e-6), on=ml.Max())
    problem = ml.Paths(ml.GBM([100] * assets, 0.2, 0.05), payoff, scheme="exact", discount=False)
    result = ml.mlmc(ml.importance(problem), rtol=0.01, seed=1)
    assert_agrees(result, assets * 1e-6)
    assert result.levels.routes[0] >= assets


def test_a_route_that_smoothing_hides_does_not_give_a_wrong_value():
    payoff = ml.Digital(2.5, on=ml.Max())
    problem = ml.smooth(ml.Paths(ml.GBM([1] * 5, 0.2), payoff, scheme="exact"))
    # With this seed the search misses the third asset.
    result = ml.mlmc(ml.importance(problem), rtol=0.03, seed=9)
    assert_agrees(result, 5 * norm.sf((np.log(2.5) + 0.02) / 0.2))


def test_too_many_routes_is_a_warning_and_not_a_wrong_value():
    payoff = ml.Digital(strike(1e-9), on=ml.Max())
    problem = ml.Paths(ml.GBM([100] * 24, 0.2, 0.05), payoff, scheme="exact")
    with pytest.warns(ml.ConvergenceWarning):
        ml.mlmc(ml.importance(problem), rtol=0.01, max_cost=1e8, seed=1)


def test_no_drift_is_kept_where_none_pays():
    problem = ml.importance(ml.Paths(GBM, lambda s: (np.log(s / 100) - 0.03) ** 2, scheme="exact"))
    assert not ml.mc(
        ml.importance(CALL.replace(payoff=np.tanh)), steps=1, samples=99, seed=1
    ).levels.routes
    assert_agrees(ml.mc(problem, steps=1, tol=1e-3, seed=1), 0.04 * np.exp(-0.05))


def test_the_search_is_a_small_part_of_a_long_run():
    result = ml.mlmc(ml.importance(CALL), tol=2e-3, seed=1)
    assert result.cost < 1.1 * float(result.levels.samples @ result.levels.cost)
    assert result.cost < ml.mlmc(CALL, tol=2e-3, seed=1).cost


def smile(t, x):
    dip = np.exp(-0.1 * t) * np.exp(-0.001 * (x * np.exp(0.05 * t) - 100) ** 2)
    return 0.6 * (1.2 - dip) * np.exp(-0.05 * np.sqrt(t))


@pytest.mark.parametrize("vol", ["smile", smile])
def test_local_volatility_steps_as_the_paper_says(vol):
    z, s = np.random.default_rng(1).standard_normal((8, 3, 40)), np.full((3, 40), 100.0)
    mix = np.linalg.cholesky(np.where(np.eye(3), 1, 0.3))
    for n, normals in enumerate(z):
        s = s + s * (0.05 / 8 + smile(n / 8, s) * (mix @ normals) / np.sqrt(8))
    model = ml.LocalVol([100] * 3, vol, rate=0.05, correlation=0.3)
    paths = ml.Paths(model, lambda s: s, discount=False).evaluate(3, z.reshape(24, -1))
    np.testing.assert_allclose(paths[0], s, rtol=1e-10)


def test_coarse_levels_that_cost_more_than_they_save_are_dropped():
    stiff = ml.Paths(ml.CIR(0.2, 6, 1, 0.5), lambda x: x)
    kept, dropped = (ml.mlmc(stiff, 1e-3, drop_levels=drop, seed=1) for drop in (False, True))
    assert_agrees(dropped, 1 - 0.8 * np.exp(-6))
    assert dropped.levels.level[0] > 0
    assert dropped.cost < kept.cost / 3


def test_sobol_replicates_each_take_every_route():
    high, low = strike(1e-4), strike(1 - 1e-4)
    problem = ml.Paths(GBM, lambda s: np.maximum(s - high, 0) + np.maximum(low - s, 0))
    truth = sum(ml.reference_value(ml.Paths(GBM, p)) for p in (ml.Call(high), ml.Put(low)))
    result = ml.mlqmc(
        ml.importance(problem.replace(scheme="exact")), rtol=0.01, max_cost=1e9, seed=1
    )
    assert result.levels.routes[0] == 2
    assert_agrees(result, truth)
