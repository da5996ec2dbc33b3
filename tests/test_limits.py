"""Sizes beyond any need are refused at once, and a run keeps to its cost."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import assert_agrees

import mlpaper as ml
from mlpaper._core.sampling import progress

CALL = ml.Paths(ml.GBM(1, 0.2, 0.05), ml.Call(1))
NESTED = ml.Nested(lambda z: z[0], lambda y, z: y + z[0])


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: CALL.replace(steps=10**9), "steps=1000000000"),
        (lambda: ml.mc(CALL, 0.1, steps=10**9), "steps=1000000000"),
        (lambda: ml.qmc(CALL, 0.1, steps=10**7), "normals, above the limit"),
        (lambda: ml.asgq(ml.smooth(CALL), 0.1, steps=10**6), "steps=1000000"),
        (lambda: ml.mc(CALL, steps=1, samples=1e18), r"samples\[0\]=1e\+18"),
        (lambda: ml.mc(CALL, steps=10**6, samples=1e13), "samples would cost"),
        (lambda: ml.mc(CALL, steps=8, samples=1e6, max_cost=1e6), "above max_cost"),
        (lambda: ml.mlmc(CALL, samples=[2] * 40), "level 39"),
        (lambda: ml.mlmc(CALL, samples=[2] * 10**6), "samples has more than"),
        (lambda: ml.mlmc(CALL, 0.1, pilot=1e18), "pilot="),
        (lambda: ml.diagnose(CALL, 40, 100), "level 39"),
        (lambda: ml.diagnose(CALL, 2, 1e18), "samples="),
        (lambda: ml.mc(NESTED.exceeds(0), 0.1, steps=10**7), "normals, above the limit"),
        (lambda: ml.Levels(lambda level, z: z[0], 10**9), "normals=1000000000"),
        (lambda: ml.mc(ml.Levels(lambda level, z: z.repeat(200_000, 0), 1), 0.1), "outputs"),
    ],
)
def test_absurd_sizes_are_refused(run, message):
    with pytest.raises(ValueError, match=message):
        run()


@pytest.mark.parametrize("max_cost", [1e3, 1e5, 3e6])
@pytest.mark.parametrize(
    "run",
    [
        lambda **more: ml.mlmc(CALL.replace(steps=64), 1e-5, **more),
        lambda **more: ml.mlmc(CALL, 1e-5, pilot=10**9, **more),
        lambda **more: ml.mlqmc(ml.importance(CALL.replace(steps=64)), 1e-7, **more),
        lambda **more: ml.mc(CALL, 1e-5, **more),
        lambda **more: ml.estimate(CALL.replace(payoff=ml.Lookback()), 1e-9, **more),
        lambda **more: ml.value_at_risk(NESTED, tol=1e-3, **more),
    ],
)
def test_max_cost_covers_pilots_searches_and_pilot_runs(run, max_cost):
    with pytest.warns(ml.ConvergenceWarning, match="max_cost"):
        assert run(max_cost=max_cost, seed=1).cost <= max_cost


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stop", [{"samples": 1e12}, {"tol": 2e-7}])
def test_a_long_run_says_so_without_a_terminal(stop, monkeypatch):
    # On this clock every task takes a second, however fast the machine is.
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    assert ml.mc(CALL, steps=1, samples=3e7, seed=1).converged
    with pytest.raises(UserWarning, match=r"will take about \d+ (hours|days)"):
        ml.mc(CALL, steps=1, seed=1, **stop)


@pytest.mark.parametrize("mean", [1e4, 1e8, -1e10])
def test_a_level_function_with_a_large_mean(mean):
    generator = np.random.default_rng(1)

    def sums(level, n):
        z = generator.standard_normal(n)
        fine = mean + z + 2.0**-level * (0.1 + z)
        y = -(2.0**-level) * (0.1 + z) if level else fine
        return [*((y**p).sum() for p in (1, 2, 3, 4)), fine.sum(), fine @ fine], n * 2**level

    result = ml.mlmc(ml.LevelFunction(sums), 0.01, max_cost=1e8)
    assert_agrees(result, mean)
    assert result.stderr > 0.003


def test_a_run_with_no_budget_left_keeps_what_its_trials_found():
    with pytest.warns(ml.ConvergenceWarning, match="max_cost"):
        result = ml.mc(CALL, 1e-6, seed=1, max_cost=2.4e4, scout=False)
    assert_agrees(result, 0.104506)
