import numpy as np
import pytest
from helpers import SIGMAS, Ladder, assert_agrees, black_scholes

import mlpaper as ml

MODEL = ml.GBM(spot=1, vol=0.2, rate=0.05)
CALL = ml.Paths(MODEL, ml.Call(1), refinement=4)
PRICE = black_scholes(ml.Call(1), 1, 0.2, 0.05)


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mc])
@pytest.mark.parametrize("normals", ["exact", "dyadic"])
def test_one_seed_gives_the_same_bits_for_any_workers(estimator, normals):
    runs = [estimator(CALL, 1.5e-4, normals=normals, seed=7, workers=n) for n in (1, 2, 5)]
    assert len({(run.value, run.stderr, run.bias, run.cost) for run in runs}) == 1
    assert runs[0].levels.identical(runs[2].levels)
    assert estimator(CALL, 1.5e-4, normals=normals, seed=8).value != runs[0].value


def test_a_drawn_seed_repeats_the_run():
    first, second = ml.mlmc(CALL, 1e-2), ml.mlmc(CALL, 1e-2)
    assert first.seed != second.seed
    assert ml.mlmc(CALL, 1e-2, seed=first.seed).value == first.value


@pytest.mark.parametrize(
    ("estimator", "payoff", "tol", "normals"),
    [
        (ml.mlmc, ml.Call(1), 5e-4, "exact"),
        (ml.mlmc, ml.Call(1), 3e-4, "dyadic"),
        (ml.mlmc, ml.Digital(1), 3e-3, "exact"),
        (ml.mc, ml.Call(1), 1e-3, "exact"),
    ],
)
def test_achieved_error_and_coverage_over_many_seeds(estimator, payoff, tol, normals):
    truth, seeds = black_scholes(payoff, 1, 0.2, 0.05), 100
    problem = ml.Paths(MODEL, payoff)
    runs = [estimator(problem, tol, normals=normals, seed=s, workers=1) for s in range(seeds)]
    squares = np.array([(run.value - truth) / tol for run in runs]) ** 2
    assert 0.3 < squares.mean() < 1 + SIGMAS * np.sqrt(2 / seeds)
    covered = np.mean([low <= truth <= high for low, high in (run.interval() for run in runs)])
    assert covered > 0.95 - SIGMAS * np.sqrt(0.95 * 0.05 / seeds)
    assert all(run.converged and np.hypot(run.stderr, run.bias) <= tol for run in runs)


def test_samples_go_where_the_theory_puts_them():
    levels = ml.mlmc(CALL, tol=5e-5, seed=1).levels
    ideal = np.sqrt(levels.variance / levels.cost)
    np.testing.assert_allclose(levels.samples / levels.samples[0], ideal / ideal[0], rtol=0.2)


def test_relative_tolerance():
    result = ml.mlmc(ml.Paths(MODEL, ml.Call([0.9, 1.4])), rtol=5e-3, seed=1)
    assert 3e-3 < (np.hypot(result.stderr, result.bias) / result.value).max() <= 5e-3
    assert_agrees(result, black_scholes(ml.Call([0.9, 1.4]), 1, 0.2, 0.05))


@pytest.mark.parametrize(
    "normals", [ml.QuantisedNormals(2), ml.DyadicNormals(1), ml.PolynomialNormals(1)], ids=repr
)
def test_nesting_removes_the_bias_of_even_a_crude_approximation(normals):
    result = ml.mlmc(CALL, tol=1e-4, normals=normals, seed=1)
    assert_agrees(result, PRICE)
    assert abs(result.levels.correction_mean.sum()) > 5 * result.stderr
    assert result.levels["mean"].sum() == pytest.approx(result.value)


def test_nesting_saves_declared_work():
    exact, nested = (ml.mlmc(CALL, 5e-5, normals=n, seed=1) for n in ("exact", "dyadic"))
    assert exact.cost > 4 * nested.cost


def test_a_given_allocation_is_followed_to_the_sample():
    result = ml.mlmc(CALL, samples=[1_000_003, 1001, 17], seed=1, scout=False)
    assert result.levels.samples.values.tolist() == [1_000_003, 1001, 17]
    assert result.cost == pytest.approx(float(result.levels.samples @ result.levels.cost))
    nested = ml.mlmc(CALL, samples=[(5001, 33), (700, 21)], normals="dyadic", seed=1).levels
    assert nested.samples.values.tolist() == [5001, 700]
    assert nested.correction_samples.values.tolist() == [33, 21]


def test_mc_on_a_given_grid_estimates_that_grid_and_says_so():
    problem = ml.Paths(ml.GBM(1, 0.2, 0.5), lambda x: x, discount=False)
    for stop in {"samples": 100_000}, {"tol": 1e-3}:
        result = ml.mc(problem, steps=3, seed=1, **stop)
        assert_agrees(result, (1 + 0.5 / 3) ** 3)
        assert np.isnan(result.bias)
        assert "bias not estimated" in repr(result)
    assert_agrees(ml.mc(problem, tol=5e-3, seed=1), np.exp(0.5))


def test_levels_of_zero_variance():
    result = ml.mlmc(ml.Paths(ml.GBM(1, 0, 0.05), ml.Call([0.9, 2])), tol=1e-5, seed=1)
    assert result.converged
    assert (result.stderr == 0).all()
    np.testing.assert_allclose(result.value, [1 - 0.9 * np.exp(-0.05), 0], atol=1e-5)

    for constant_level in 0, 1, 2:
        ladder = Ladder(lambda level, z, c=constant_level: 2.0**-level * (1 + z * (level != c)))
        result = ml.mlmc(ladder, drop_levels=False, tol=5e-3, seed=1)
        assert result.converged
        assert_agrees(result, 2)


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mc])
def test_too_few_zeros_are_not_convergence(estimator):
    with pytest.warns(ml.ConvergenceWarning, match="samples were zero"):
        result = estimator(ml.Paths(MODEL, lambda x: 1.0 * (abs(x - 1) < 1e-13)), tol=1e-9, seed=1)
    assert not result.converged
    assert result.interval() == (-np.inf, np.inf)


@pytest.mark.parametrize("normals", ["exact", "dyadic"])
@pytest.mark.parametrize("below", [False, True])
def test_a_rare_event_that_the_pilot_misses_is_still_covered(normals, below):
    payoff = ml.Digital(2.1, below=below)
    truth, problem = black_scholes(payoff, 1, 0.2, 0.05), ml.Paths(MODEL, payoff, steps=8)
    for seed in range(10):
        result = ml.mlmc(problem, tol=1e-4, normals=normals, seed=seed)
        assert result.stderr > 0
        assert_agrees(result, truth)


def test_a_level_mean_of_zero_does_not_end_the_ladder():
    def mean(level):
        return 2.0**-level * (1 - 4 * 2.0**-level)

    result = ml.mlmc(
        Ladder(lambda level, z: mean(level) + z * 0.01 / 2**level), 1e-3, drop_levels=False, seed=1
    )
    assert abs(result.value - (2 - 16 / 3)) < 2e-3


def test_a_slower_order_than_declared_is_noticed():
    ladder = Ladder(lambda level, z: 2 ** (-level / 2) * (0.1 + 0.05 * z))
    result = ml.mlmc(ladder, drop_levels=False, tol=3e-3, seed=1)
    left_out = 0.1 * 2 ** (-len(result.levels.level) / 2) / (1 - 2**-0.5)
    assert 0.5 < result.bias / left_out < 2


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_nan_names_its_level(workers, bad):
    ladder = Ladder(lambda level, z: np.where((level == 2) & (z > 3), bad, z))
    with pytest.raises(FloatingPointError, match="on level 2"):
        ml.mlmc(ladder, samples=[1e6] * 3, seed=1, workers=workers)


@pytest.mark.parametrize("payoff", [ml.Digital(1), ml.Put(1), np.sqrt])
def test_a_path_that_blows_up_is_not_paid_as_zero(payoff):
    problem = ml.Paths(ml.CIR(2, 1e6, 1, 1), payoff, steps=256)
    with pytest.raises(FloatingPointError, match=r"on level 0.*blew up"):
        ml.mc(problem, tol=1e-2, steps=256, seed=1)


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mc])
def test_the_level_limit_warns(estimator):
    problem = ml.Paths(ml.GBM(1, 0.2, 1.0), lambda x: x)
    with pytest.warns(ml.ConvergenceWarning, match="max_level=2") as caught:
        result = estimator(problem, tol=1e-3, max_level=2, seed=1)
    assert not result.converged
    assert caught[0].filename == __file__
    assert_agrees(result, 1)


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mc])
def test_a_tolerance_that_would_take_days_stops_after_the_pilot(estimator):
    with pytest.warns(ml.ConvergenceWarning, match=r"cost \d.*days.*pass max_cost="):
        result = estimator(CALL, tol=1e-9, seed=1)
    assert not result.converged
    assert result.cost < 1e6


@pytest.mark.parametrize("seed", range(3))
def test_the_cost_limit_holds_though_the_forecast_is_too_low(seed):
    rare = ml.Paths(ml.GBM([1, 1], 0.2), ml.Digital(3, on=ml.Max()), scheme="exact")
    with pytest.warns(ml.ConvergenceWarning, match="max_cost"):
        assert ml.mlmc(ml.smooth(rare), rtol=0.05, max_cost=2e7, seed=seed).cost <= 2e7


def test_the_remedy_for_the_cost_limit_works():
    with pytest.warns(ml.ConvergenceWarning) as caught:
        ml.mlmc(CALL, tol=1e-4, max_cost=1e5, seed=1)
    suggested = float(str(caught[0].message).split("pass max_cost=")[1].split()[0])
    assert ml.mlmc(CALL, tol=1e-4, max_cost=suggested, seed=1).converged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "do not say when to stop"),
        ({"tol": 1, "samples": [10]}, "but not both"),
        ({"tol": 0}, "tol=0.0"),
        ({"tol": "1e-3"}, "tol='1e-3'"),
        ({"rtol": np.nan}, "rtol=nan"),
        ({"samples": 1000}, "samples=1000 lists no levels"),
        ({"samples": [100, 0]}, r"samples\[1\]=0"),
        ({"samples": [100], "normals": "dyadic"}, "not a pair"),
        ({"tol": 1, "normals": "quantized"}, "did you mean 'quantised'"),
        ({"tol": 1, "seed": -1}, "seed=-1"),
        ({"tol": 1, "workers": 0}, "workers=0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ml.mlmc(CALL, **options)


def test_rtol_alone_gives_up_on_an_output_that_is_always_zero():
    problem = ml.Paths(MODEL, ml.Call([1, 1e9]))
    with pytest.warns(ml.ConvergenceWarning, match=r"outputs \[1\].*Pass tol"):
        assert ml.mlmc(problem, rtol=1e-2, seed=1).cost < 1e9
    assert ml.mlmc(problem, tol=1e-4, rtol=1e-2, seed=1).converged


def test_mc_does_not_vouch_for_a_bias_that_its_survey_could_not_measure():
    growing = Ladder(lambda level, z: 1e-5 * 1.2**level + 1e-9 * z)
    with pytest.warns(ml.ConvergenceWarning, match="survey"):
        assert not ml.mc(growing, 1e-2, max_level=3, drop_levels=False, seed=1).converged


def test_a_single_level_keeps_to_a_small_share_for_the_bias():
    problem = ml.Paths(ml.GBM(100, 0.2), ml.Call(100))
    result = ml.mc(problem, 0.1, bias_share=0.02, seed=1)
    assert result.converged and result.bias**2 <= 0.02 * 0.1**2
