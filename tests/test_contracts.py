"""Contracts, barriers, extremes and averages on their own dates."""

import math
import warnings

import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees, black_scholes
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from scipy.stats import multivariate_normal, norm

import mlpaper as ml
from mlpaper._paths.bridge import brownian_bridge

CALL, GBM = ml.Call(100), ml.GBM(100, 0.3, 0.05, 0.01)
ODD_DATES = np.array([0.013, 0.1 * math.pi, 0.32, math.sqrt(0.5), 0.97])


def even(count, maturity):
    return np.linspace(0, maturity, count + 1)[1:]


# (payoff, rate, dividend, vol, maturity, value, its last digit)
PUBLISHED = {
    # Broadie, Glasserman and Kou (1997), A continuity correction for discrete barrier options
    "50 dates": (ml.Barrier(CALL, 95, dates=even(50, 0.2)), 0.1, 0, 0.3, 0.2, 4.907, 1e-3),
    "5 dates": (ml.Barrier(CALL, 99, dates=even(5, 0.2)), 0.1, 0, 0.3, 0.2, 4.489, 1e-3),
    # Fusai, Abrahams and Sgarra (2006), An exact analytical solution for discrete barrier options
    "25 dates": (ml.Barrier(CALL, 95, dates=even(25, 0.5)), 0.1, 0, 0.2, 0.5, 6.63156, 1e-5),
    # Haug, The complete guide to option pricing formulas
    "double": (ml.Barrier(CALL, (70, 130), "double_out"), 0.1, 0, 0.25, 0.5, 4.0004, 1e-4),
    "rebate": (ml.Barrier(CALL, 95, rebate=3), 0.08, 0.04, 0.25, 0.5, 6.7924, 1e-4),
    "rebate in": (ml.Barrier(CALL, 95, "down_in", rebate=3), 0.08, 0.04, 0.25, 0.5, 4.0109, 1e-4),
    "highest": (ml.Call(105, on=ml.Highest()), 0.1, 0, 0.3, 0.5, 15.8512, 1e-4),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_prices(name):
    payoff, rate, dividend, vol, maturity, value, digit = PUBLISHED[name]
    problem = ml.Paths(ml.GBM(100, vol, rate, dividend), payoff, maturity)
    assert_agrees(ml.estimate(problem, 2e-3, seed=1), value, digit)
    assert_agrees(ml.mlmc(problem.replace(scheme="milstein"), 0.02, seed=1), value, digit)


def autocallable(s):
    flows = [0.0] * 8
    for k in range(8):
        worst = min(s[k] / 100)
        if worst >= 1:
            flows[k] = 100 + 2 * (k + 1)
            return flows
    flows[-1] = 100 * worst if worst < 0.7 else 100
    return flows


AUTOCALLABLE = ml.Paths(
    ml.GBM([100] * 3, [0.2, 0.25, 0.3], 0.03, correlation=0.5),
    ml.Contract(autocallable, even(8, 2)),
)


@pytest.mark.parametrize(
    "run",
    [
        lambda p: ml.estimate(p, 0.01, seed=1),
        lambda p: ml.mlmc(p.replace(scheme="milstein"), 0.05, normals="dyadic", seed=1),
        lambda p: ml.mlqmc(ml.importance(p), 0.05, seed=1),
        lambda p: ml.mc(p.replace(scheme="euler"), 0.1, richardson=1, seed=1),
        lambda p: ml.qmc(p, 0.02, seed=1),
    ],
)
def test_the_autocallable_by_every_estimator(run):
    assert_agrees(run(AUTOCALLABLE), 88.558, 0.01)  # by SciPy's Sobol' points


def test_a_cliquet_pays_call_spreads_on_its_dates():
    dates = np.append(0, ODD_DATES)
    cliquet = ml.Contract(lambda s: np.append(0, np.clip(s[1:] / s[:-1] - 1, 0, 0.1)), dates)
    spreads = [
        black_scholes(ml.Call([1, 1.1]), 1, 0.3, 0.05, 0.01, h) @ [1, -1] for h in np.diff(dates)
    ]
    assert_agrees(
        ml.estimate(ml.Paths(GBM, cliquet), 1e-4, seed=1), spreads @ np.exp(-0.05 * dates[:-1])
    )


def test_a_variance_swap_under_heston():
    dates = np.linspace(0, 1, 53)
    swap = ml.Contract(lambda s: np.sum(np.diff(np.log(s)) ** 2), dates)
    mean = 0.06 + (0.03 - 0.06) * (1 - math.exp(-2)) / 2
    # Weekly dates add about h·(v²/4 - ρξv/2) to the integrated variance.
    truth = mean + (mean**2 / 4 + 0.5 * 0.3 * mean / 2) / 52
    result = ml.estimate(ml.Paths(ml.Heston(100, 0.03, 2, 0.06, 0.3, -0.5), swap), 2e-5, seed=1)
    assert_agrees(result, truth, 1e-5)


@pytest.mark.parametrize(
    "transform", [lambda p: p, ml.smooth, lambda p: ml.importance(ml.smooth(p))]
)
def test_an_average_strike_asian_is_an_exchange_option(transform):
    asian = ml.Contract(lambda s: max(s[-1] - np.exp(np.log(s).mean()), 0), ODD_DATES)
    covariance, end = 0.09 * np.minimum.outer(ODD_DATES, ODD_DATES), ODD_DATES[-1]
    average = 100 * math.exp(-0.005 * ODD_DATES.mean() + covariance.mean() / 2)
    vol = math.sqrt(covariance[-1, -1] - 2 * covariance[-1].mean() + covariance.mean())
    truth = math.exp(-0.05 * end) * black_scholes(ml.Call(average), 100 * math.exp(0.04 * end), vol)
    assert_agrees(ml.mlqmc(transform(ml.Paths(GBM, asian)), 5e-3, seed=1), truth)


def test_a_flag_set_on_any_of_many_dates_compiles():
    def knocked_out(s):
        alive = True
        for prices in s:
            if 0.6 * prices[0] + 0.4 * prices[1] < 90:
                alive = False
        return max(100 - s[-1][0], 0) if alive else 1.0

    model, dates = ml.GBM([100, 100], [0.2, 0.3], correlation=0.4), even(60, 1)
    with warnings.catch_warnings(action="error"):
        problem = ml.Paths(model, ml.Contract(knocked_out, dates), scheme="exact")
    z = np.random.default_rng(1).standard_normal((60, 2, 200))
    vols = np.c_[[0.2, 0.3]]
    s = 100 * np.exp((vols * (model.loadings @ z) / 60**0.5 - vols**2 / 120).cumsum(axis=0))
    expected = [knocked_out(path) for path in np.moveaxis(s, 2, 0)]
    np.testing.assert_allclose(problem.evaluate(0, z.reshape(120, -1))[0, 0], expected, atol=1e-10)


@pytest.mark.parametrize(
    ("cash_flows", "payoff", "extra"),
    [
        (lambda s: max(s.mean() - 100, 0), ml.Call(100, ml.Average(False, ODD_DATES)), 0),
        (
            lambda s: 2 + 3 * (s.mean() < 95),
            ml.Digital(95, 3, True, ml.Average(False, ODD_DATES)),
            2,
        ),
        (lambda s: 90 - s.min() if s.min() < 90 else 0, ml.Put(90, ml.Lowest(ODD_DATES)), 0),
        (lambda s: np.maximum(max(s), 105), ml.Call(105, ml.Highest(ODD_DATES)), 105),
    ],
)
def test_a_contract_is_the_built_in_option_smoothed_or_not(cash_flows, payoff, extra):
    ours, theirs = (
        ml.Paths(GBM, p, 1.0, scheme="euler") for p in (payoff, ml.Contract(cash_flows, ODD_DATES))
    )
    z = np.random.default_rng(1).standard_normal((ours.dimension(1), 64))
    for transform in (lambda p: p), ml.smooth:
        expected = transform(ours).evaluate(1, z, 2) + extra * math.exp(-0.05)
        np.testing.assert_allclose(transform(theirs).evaluate(1, z, 2), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (AUTOCALLABLE, "needs just one kink or jump"),
        (ml.Paths(GBM, ml.Contract(lambda s: (s[1] > 100) * (s[0] > 90), [0.5, 1])), "single max"),
        (
            ml.Paths(GBM, ml.Contract(lambda s: s[0] if s[1] > 100 else 0, [0.5, 1])),
            "more than the one",
        ),
        (
            ml.Paths(GBM, ml.Contract(lambda s: max((s > 100).sum() - 1, 0), [0.5, 1])),
            "several conditions",
        ),
        (ml.Paths(GBM, ml.Barrier(CALL, 90, dates=[0.5])), "wherever it is watched"),
    ],
)
def test_smooth_says_why_not(problem, reason):
    with pytest.raises(ValueError, match=reason):
        ml.smooth(problem)


def test_dated_barriers_and_extremes_against_the_normal_law():
    dates = ODD_DATES[1:4]
    law = multivariate_normal(-0.005 * dates, 0.09 * np.minimum.outer(dates, dates), seed=1)
    below = [law.cdf(np.where(np.arange(3) < k, math.log(1.1), 9)) for k in range(4)]
    rebate = -np.diff(below) @ np.exp(-0.05 * dates)
    for payoff, truth in (
        (ml.Digital(110, below=True, on=ml.Highest(dates)), math.exp(-0.05) * below[3]),
        (ml.Barrier(ml.Digital(1e9), 110, "up_out", dates, rebate=1), rebate),
        (ml.Barrier(ml.Digital(1e9), (1, 110), "double_in", dates, 1), math.exp(-0.05) * below[3]),
    ):
        assert_agrees(ml.estimate(ml.Paths(GBM, payoff), 3e-4, seed=1), truth, 1e-4)


@pytest.mark.parametrize("width", [0.2, 0.35, 0.45, 1.0])
def test_a_corridor_on_one_step_however_narrow(width):
    low, high = 100 * np.exp(np.array([-0.4, 0.6]) * width)
    # Without a drift in the logarithm, the chance of staying is a sum over the corridor's modes.
    odd = np.arange(1, 99, 2) * math.pi
    stays = (4 / odd * np.sin(0.4 * odd) * np.exp(-0.045 * (odd / width) ** 2)).sum()
    inside = ml.Barrier(ml.Digital(0), (low, high), "double_out")
    problem = ml.Paths(ml.GBM(100, 0.3, 0.045), inside, scheme="exact", discount=False)
    assert_agrees(ml.qmc(problem, steps=1, samples=1 << 16, seed=1), stays, 1e-9)


@pytest.mark.parametrize(("level", "side"), [(100, "down"), (90, "up"), ((101, 120), "double")])
def test_a_barrier_already_touched_has_its_obvious_value(level, side):
    dead, started = (
        ml.estimate(
            ml.Paths(GBM, ml.Barrier(ml.Call([95, 105]), level, f"{side}_{way}", rebate=2)),
            5e-3,
            seed=1,
        )
        for way in ("out", "in")
    )
    assert dead.value.tolist() == [2, 2]
    assert_agrees(started, black_scholes(ml.Call([95, 105]), 100, 0.3, 0.05, 0.01))


@pytest.mark.parametrize("scheme", ["exact", "milstein"])
def test_finer_grids_spread_a_near_barriers_chances_and_that_is_no_bias(scheme):
    never = ml.Barrier(ml.Digital(0), 98, rebate=0.1)
    problem = ml.Paths(ml.GBM(100, 0.3, 0.045), never, scheme=scheme, discount=False)
    truth = 1 - 0.9 * 2 * norm.cdf(math.log(0.98) / 0.3)
    assert_agrees(ml.mlmc(problem, 3e-4, seed=1, max_cost=1e8), truth)


@pytest.mark.parametrize("payoff", [ml.Barrier(CALL, 90), ml.Digital(90, on=ml.Lowest())])
def test_a_touch_converges_steadily_under_milstein(payoff):
    own = ml.SDE(100, lambda t, x: 0.04 * x, lambda t, x: 0.3 * x)
    levels = ml.diagnose(ml.Paths(own, payoff, scheme="milstein", steps=2), 5, 400_000, seed=1)
    means, errors = levels["mean"].values[1:], levels.mean_stderr.values[1:]
    assert (np.abs(means[1:]) < 0.7 * np.abs(means[:-1]) + SIGMAS * errors[1:]).all()


def test_the_past_counts():
    half = black_scholes(ml.Call(2 * 100 - 90), 100, 0.3, 0.05, 0.01) / 2
    assert_agrees(
        ml.estimate(ml.Paths(GBM, ml.Call(100, ml.Average(False, [1.0], [90]))), 1e-3, seed=1), half
    )

    def above(x):  # by reflection, without a drift in the logarithm
        return 2 * norm.sf(math.log(x / 100) / 0.3)

    problem = ml.Paths(
        ml.GBM(100, 0.3, 0.045), ml.Call(100, ml.Highest(so_far=120)), discount=False
    )
    assert_agrees(ml.estimate(problem, 5e-3, seed=1), 20 + integrate.quad(above, 120, 2000)[0])


@given(st.lists(st.floats(0.001, 1), min_size=1, max_size=6), st.integers(1, 9), st.integers(2, 3))
def test_every_level_holds_every_date_and_its_bridge_is_orthogonal(dates, steps, refinement):
    problem = ml.Paths(
        GBM, ml.Call(100, ml.Average(False, dates)), steps=steps, refinement=refinement
    )
    for level in range(3):
        grid = problem.grid(level)
        assert grid.steps == problem.size(level) >= steps * refinement**level
        assert np.abs(grid.shares.cumsum()[:, None] - dates).min(axis=0).max() < 1e-9
        for matrix in brownian_bridge(np.eye(grid.steps), grid).T, problem.directions(level).shapes:
            np.testing.assert_allclose(matrix @ matrix.T, np.eye(len(matrix)), atol=1e-6)
            np.testing.assert_allclose(matrix[0], grid.weights, atol=1e-9)


@pytest.mark.parametrize(
    "payoff", [ml.Barrier(CALL, 90, rebate=5), ml.Put(100, ml.Lowest(ODD_DATES))]
)
def test_levels_telescope_on_an_uneven_grid(payoff):
    model = ml.Heston(
        100, 0.04, 2, ml.Curve([0.13, 1], [0.09, 0.03]), 0.3, -0.5, ml.Curve([0.4, 1], [0.2, 0])
    )
    assert (abs(ml.diagnose(ml.Paths(model, payoff), 4, 50_000, seed=1).telescoping) < SIGMAS).all()


def test_what_no_one_meant_keeps_its_value_and_warns():
    with pytest.warns(UserWarning, match=r"on=Highest\(\)") as notices:
        result = ml.estimate(ml.Paths(GBM, ml.Call(100, on=ml.Max())), 0.01, seed=1)
    assert [notice.filename for notice in notices] == [__file__]
    assert_agrees(result, black_scholes(CALL, 100, 0.3, 0.05, 0.01))
    with pytest.warns(UserWarning, match=r"fixings=np.linspace\(0, T, 13\)\[1:\]"):
        assert ml.Average(fixings=12).fixings == (12,)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.Contract(sum, [1, 0.5]), "dates has 0.5 after 1.0"),
        (lambda: ml.Paths(GBM, ml.Contract(sum, [1, 2]), 1), "dates=.* past maturity=1"),
        (lambda: ml.Paths(GBM, ml.Contract(lambda s: [1, 2, 3], [1, 2])), "each of the 2 dates"),
        (lambda: ml.Paths(GBM, ml.Contract(lambda s: None, [1, 2])), "returns None"),
        (lambda: ml.Paths(GBM, ml.Contract(lambda s: s[2], [1, 2])), r"fails on .* shape \(2,\)"),
        (lambda: ml.Barrier(CALL, (130, 70), "double_out"), r"pass \(low, high\)"),
        (lambda: ml.Barrier(CALL, (70, 130)), 'kind="double_out"'),
        (lambda: ml.Average(past=[100]), "needs fixings"),
        (lambda: ml.Paths(ml.GBM([1, 1], 0.2), ml.Call(1, ml.Highest())), "write a Contract"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
