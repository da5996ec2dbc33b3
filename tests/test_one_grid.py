"""A value from one grid with its bias from the differences, and a budget that runs out."""

import numpy as np
import pytest
from helpers import SIGMAS

import mlpaper as ml

HESTON = ml.Heston(100, 0.04, 2, 0.04, 0.3, -0.7, 0.03)
CALL = 9.242521074  # by Fourier inversion
SMOOTH = ml.rotate(ml.control(ml.condition(ml.Paths(HESTON, ml.Call(100), scheme="nv", steps=4))))


def _run(tol=3e-4, **options):
    return ml.mlqmc(SMOOTH, tol, richardson=1, scrambles=16, **options)


def test_one_grid_is_cheaper_and_its_error_bar_holds():
    runs = [_run(seed=seed) for seed in range(12)]
    alone = [run for run in runs if run.levels.sizes["level"] == 1]
    assert len(alone) > 6
    assert all(run.converged and run.bias > 0 for run in alone)
    squares = [(run.value - CALL) ** 2 / (run.stderr**2 + run.bias**2) for run in alone]
    assert np.mean(squares) < 1 + SIGMAS * (2 / len(alone)) ** 0.5
    summed = [_run(seed=seed, drop_levels=False).cost for seed in range(4)]
    assert np.mean([run.cost for run in runs]) < np.mean(summed)


def test_a_run_on_one_grid_is_saved_and_goes_on_to_finer_ones(tmp_path):
    first = next(run for seed in range(9) if (run := _run(seed=seed)).levels.sizes["level"] == 1)
    first.save(tmp_path / "run.nc")
    again = _run(resume=tmp_path / "run.nc")
    assert (again.value, again.bias, again.cost) == (first.value, first.bias, first.cost)
    tighter = _run(4e-5, resume=tmp_path / "run.nc")
    assert tighter.converged
    assert abs(tighter.value - CALL) < SIGMAS * 4e-5


def test_correlated_assets_do_not_count_on_the_second_order():
    """The best of five has differences of 0.0097, 0.0041 and 0.0016 at 16, 32 and 64 steps."""
    model = ml.Heston([100] * 5, 0.04, 2, 0.04, 0.25, 0.2, 0.03, correlation=0.5)
    problem = ml.condition(ml.Paths(model, ml.Call(140, ml.Max()), scheme="nv", steps=16))
    result = ml.mlqmc(ml.antithetic(problem), samples=[32, 2**18, 2**17], seed=1)
    means, errors = result.levels["mean"], np.sqrt(result.levels.variance / result.levels.samples)
    assert means[2] - means[1] / 4 > SIGMAS * np.hypot(errors[2], errors[1] / 4)
    assert problem.facts.least_order == 1


@pytest.mark.parametrize(
    ("solve", "payoff", "reachable"),
    [
        (ml.mlmc, ml.Barrier(ml.Call(100), 90), 0.025),
        (ml.estimate, ml.Barrier(ml.Call(100), 90), 0.02),
        (ml.mc, ml.Call(100), 0.05),
        (ml.qmc, ml.Call(100), 0.02),
        (ml.estimate, ml.Digital(100), 1e-5),
    ],
)
def test_a_tolerance_out_of_reach_gets_what_the_budget_can_buy(solve, payoff, reachable):
    problem = ml.Paths(HESTON, payoff)
    looser = solve(problem, reachable, seed=1)
    budget = 1.5 * looser.cost
    with pytest.warns(ml.ConvergenceWarning, match="max_cost"):
        result = solve(problem, reachable / 100, seed=2, max_cost=budget)
    assert not result.converged
    assert result.cost <= budget
    assert np.hypot(result.stderr, result.bias) < 1.5 * reachable
    assert abs(result.value - looser.value) < SIGMAS * 2 * reachable


def test_the_default_limit_stops_at_once():
    with pytest.warns(ml.ConvergenceWarning, match="max_cost"):
        assert ml.mlmc(ml.Paths(HESTON, ml.Call(100)), 1e-7, seed=1).cost < 1e7


def test_a_run_under_a_drift_keeps_its_sum():
    asian = ml.Paths(ml.GBM(3090, 0.0903, 0.0703), ml.Put(2895, on=ml.Average()), 0.147)
    for seed in 910111, 1, 2:
        result = ml.estimate(asian, rtol=0.01, seed=seed)
        assert result.converged
        assert result.levels.sizes["level"] >= 3


def test_a_first_rare_hit_does_not_leave_the_budget_unspent():
    def output(level, z):
        return (1 + 1e3 * (z[0] > 3.7)) * (1 + 2.0**-level / 4)

    problem = ml.Levels(output, 1, work=lambda level: 2.0**level)
    with pytest.warns(ml.ConvergenceWarning, match="max_cost"):
        costs = [ml.mlqmc(problem, 0.02, seed=seed, max_cost=1e6).cost for seed in range(10)]
    assert max(costs) <= 1e6
    assert np.median(costs) > 6e5
