"""Each kind of input that once gave a confident wrong answer, against its right value."""

import math
import random
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_agrees, black_scholes
from scipy import integrate, stats

import mlpaper as ml
from mlpaper.compendium.generated.truths import laws, lognormals, passages

MODEL = ml.GBM(100, 0.2)


def assert_right(problem, truth, tol, method=ml.estimate, max_cost=1e9):
    result = method(problem, tol, seed=1, max_cost=max_cost)
    assert result.converged
    assert np.all(np.abs(result.value - truth) <= 4.5 * tol), f"{result}\nagainst {truth}"
    return result


def derivative(price, order=1, spot=100, step=0.05):
    return np.diff([price(spot + k * step) for k in (-1, 0, 1)], order).mean() / step**order


def spread(low, width):
    calls = ml.Call([low, low + width])
    return lambda spot: -np.diff(black_scholes(calls, spot, 0.2))[0] / width


@pytest.mark.parametrize(("order", "tol"), [(1, 2e-5), (2, 1e-5)])
@pytest.mark.parametrize("width", [1e-3, 0.1, 10])
def test_greeks_of_a_ramp_however_steep(width, order, tol):
    ramp = ml.Paths(MODEL, lambda x: np.clip((x - 70) / width, 0, 1))
    assert_right(ml.sensitivity(ramp, "spot", order), derivative(spread(70, width), order), tol)


def test_a_small_steep_ramp_beside_a_call_and_a_sharp_bend():
    both = ml.Contract(lambda s: max(s[1] - 100, 0) + np.interp(s[0], [90, 90.001], [0, 1]), [1, 2])
    truth = derivative(lambda s: black_scholes(ml.Call(100), s, 0.2, maturity=2))
    truth += derivative(spread(90, 1e-3))
    assert_right(ml.sensitivity(ml.Paths(MODEL, both), "spot"), truth, 1e-3)
    soft = ml.Paths(MODEL, lambda x: (np.sqrt((x - 100) ** 2 + 1e-6) + x - 100) / 2)
    gamma = derivative(lambda spot: black_scholes(ml.Call(100), spot, 0.2), 2)
    assert_right(ml.sensitivity(soft, "spot", 2), gamma, 1e-4)


def test_a_derivative_that_overflows_takes_another_form():
    logistic = ml.Paths(ml.GBM(100, 0.3), lambda x: 1 / (1 + np.exp(-(x - 100) / 0.05)))
    assert_right(ml.sensitivity(logistic, "spot"), 0.013149, 2e-4)


def test_a_steep_ramp_that_no_form_can_take_does_not_converge():
    ramp = ml.Paths(MODEL, lambda x: np.interp(x, [70, 70.01], [0, 1]), scheme="euler")
    with pytest.warns(ml.ConvergenceWarning, match="too steep"):
        assert not ml.estimate(ml.sensitivity(ramp, "spot"), 1e-3, seed=1).converged


def test_a_derivative_is_checked_against_a_difference_of_prices(monkeypatch):
    """With its check of steepness put out of action."""
    monkeypatch.setattr("mlpaper._paths.greeks.sensitivity.is_steep", lambda *_: False)
    ramp = ml.Paths(MODEL, lambda x: np.interp(x, [100, 100.000001], [0, 1]))
    assert_right(ml.sensitivity(ramp, "spot"), derivative(spread(100, 1e-4)), 1e-4)


@pytest.mark.parametrize(
    ("level", "kind", "payoff"), [(110, "up", ml.Put), (85, "down", ml.Call)], ids=["up", "down"]
)
def test_gamma_of_a_rebate(level, kind, payoff):
    def price(spot):
        law = lognormals.barrier(spot, spot * math.exp(0.15), 0.25 * 3**0.5, level, False)
        touch = passages.discounted_touch(0.05, 0.25, 0.05, math.log(level / spot), 3)
        return math.exp(-0.15) * law.value(payoff.__name__.lower(), 100) + 10 * touch

    barrier = ml.Barrier(payoff(100), level, f"{kind}_out", rebate=10)
    gamma = ml.sensitivity(ml.Paths(ml.GBM(100, 0.25, 0.05), barrier, 3), "spot", 2)
    assert_right(gamma, derivative(price, 2), 2e-4)


def test_one_name_and_a_list_take_one_form():
    best = ml.Paths(ml.GBM([100, 100], [0.2, 0.3], 0.03, 0, 0.5), ml.Call(100, on=ml.Max()))
    put = ml.Paths(ml.Heston(100, 0.04, 1.5, 0.05, 0.7, -0.7, 0.03, 0.01), ml.Put(90))
    cev = ml.Paths(ml.LocalVol(100, lambda t, x: 5 / x**0.5, 0.03), ml.Digital(90), 5)
    # Differences of Stulz's formula, of Fourier prices, and of the noncentral chi-squared law.
    for problem, name, order, truth, tol in [
        (best, "spot", 2, 0.019162, 2e-4),
        (put, "v0", 1, 32.990, 0.3),
        (cev, "spot", 1, 0.0034938, 1e-4),
    ]:
        one, listed = (ml.sensitivity(problem, x, order, asset=0) for x in (name, [name]))
        z = np.random.default_rng(0).standard_normal((one.dimension(2), 16))
        assert np.array_equal(one.evaluate(2, z), listed.evaluate(2, z), equal_nan=True)
        assert_right(one, truth, tol)
    assert_right(ml.smooth(ml.sensitivity(put, "v0")), 32.990, 10)
    assert ml.estimate(ml.sensitivity(cev, ["spot", "rate"]), 0.05, seed=1).converged


@pytest.mark.parametrize("coupon", [0.02, 0.07, 0.1])
def test_ties_are_broken_as_in_python(coupon):
    target, dates = round(5 * coupon, 9), np.linspace(0, 1, 13)
    note = ml.Contract(lambda s: 1.0 * (target - coupon * np.sum(s[1:] > s[:-1]) <= 0), dates)
    counts, chance = np.arange(13), stats.norm.cdf(-0.1 / 12**0.5)
    truth = stats.binom.pmf(counts, 12, chance) @ (target - coupon * counts <= 0)
    assert_right(ml.Paths(MODEL, note), truth, 5e-3)


PERCENTILES = pd.Series(np.arange(0.005, 1, 0.01))
GENERATOR, LAW = np.random.default_rng(0), stats.uniform()


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.random(),  # noqa: NPY002
        lambda: random.random(),
        lambda: GENERATOR.random(),
        lambda: np.random.default_rng().random(),
        lambda: LAW.rvs(),
        lambda: stats.uniform.rvs(),
        lambda: PERCENTILES.sample().iloc[0],
    ],
)
def test_a_functions_own_draws_are_not_frozen(draw):
    with pytest.warns(UserWarning, match="draws random numbers"):
        risky = ml.Paths(MODEL, ml.Contract(lambda s: 1.0 * (draw() > 0.02), [1]))
    shared = ml.Paths(MODEL, lambda x: np.where(draw() > 0.02, 1.0, 0 * x))
    for problem in risky, shared:
        with pytest.warns(ml.ConvergenceWarning, match="random numbers of its own"):
            assert_agrees(ml.mc(problem, samples=4000, steps=1, scout=False), 0.98)
    with pytest.raises(ValueError, match="drift draws random numbers"):
        ml.SDE(0.0, lambda t, x: 1.0 * (draw() > 0.02), lambda t, x: 1)


def test_a_law_that_is_not_drawn_from_is_no_draw():
    law = stats.norm(0, 2)
    assert ml.SDE(0.0, lambda t, x: -x, lambda t, x: law.std()).functions[1].flat


@pytest.mark.parametrize(
    "make",
    [
        lambda: ml.Paths(MODEL, lambda x: np.exp(1j * x)),
        lambda: ml.Paths(MODEL, lambda x: np.emath.sqrt(x - 70)),
        lambda: ml.Paths(MODEL, ml.Contract(lambda s: np.exp(1j * s[0]), [1])),
        lambda: ml.Paths(ml.SDE(1.0, lambda t, x: np.exp(1j * x), lambda t, x: 1), ml.Call(1)),
        lambda: ml.Levels(lambda level, z: np.exp(1j * z[0]), 1),
        lambda: ml.Nested(lambda z: z[0], lambda y, z: y + 1j * (1 + z[0])).exceeds(0),
    ],
)
def test_complex_outputs_are_refused(make):
    with pytest.raises(ValueError, match="complex numbers"):
        ml.mlmc(make(), 0.01, seed=1)


def test_levels_may_return_their_work_space():
    space = np.empty(1 << 17)

    def ladder(level, z):
        return np.add(z[0], 0.5**level, out=space[: z.shape[1]])

    assert_agrees(ml.mlmc(ml.Levels(ladder, 1), 0.01, seed=1, workers=1), 0)


@pytest.mark.parametrize("kind", [pd.Series, lambda d: xr.DataArray(pd.Series(d))])
def test_a_simulators_labelled_outputs_are_aligned(kind):
    def solve(level, x):
        return kind(dict(sorted({"left": 1 + x, "right": 2 - x}.items(), key=lambda p: p[1])))

    result = ml.mlmc(ml.Simulator(solve, stats.norm(), [1]), 0.1, seed=1)
    assert_agrees(result, [1 + ("right" in label) for label in result.labels])


def test_a_simulator_can_count_with_whole_numbers_which_truncate_nothing():
    count, law = stats.poisson(3), stats.norm()
    for inputs, function in [
        (count, lambda _, x: len(range(x))),
        (count, lambda _, x: np.zeros(2 * x + 1).size - 1 - np.arange(99)[x]),
        (count, lambda _, x: np.add(x, 0.5, out=np.full(1, x), casting="unsafe")[0] - 0.5),
        ([count, law], lambda _, x: np.power(x[0] + 1, -1) * (x[0] + 1) * x[0].astype(int)),
        ({"n": count, "z": law}, lambda _, x: len([0] * x["n"]) + x["z"]),
        ([count, law], lambda _, x: len(range(next(iter(x)) + 1)) - 1 + x.sum() - x[0]),
    ]:
        assert_right(ml.Simulator(function, inputs, [1]), 3, 0.1)


@pytest.mark.parametrize(
    ("pull", "noise"),
    [
        (lambda t: 0.5 * np.sin(2 * np.pi * t) ** 2, lambda t: 1.0),
        (lambda t: 0.2, lambda t: 1 + t / 8 + 0.05 * np.cos(4 * np.pi * t)),
        (lambda t: 0.2, lambda t: 1 + 0.2 * np.cos(256 * np.pi * t)),
    ],
    ids=["hidden at the start", "small beside a trend", "finer than any scan"],
)
def test_seasons_in_step_with_the_grid(pull, noise):
    t, h = np.linspace(0, 16, 400_001, retstep=True)
    decay = integrate.cumulative_trapezoid(pull(t) + 0 * t, dx=h, initial=0)
    variance = np.trapezoid((np.exp(decay - decay[-1]) * noise(t)) ** 2, dx=h)
    model = ml.SDE(0.0, lambda t, x: -pull(t) * x, lambda t, x: noise(t))
    assert_right(ml.Paths(model, ml.Call(0), 16), (variance / math.tau) ** 0.5, 2e-3)


def test_paths_stay_where_they_die_out():
    population = ml.SDE(1.0, lambda t, x: 0, lambda t, x: np.sqrt(np.abs(x)))
    truth = laws.cev(1, 1, 0.5, 0, 2).value("below", 0.01)
    assert_right(ml.Paths(population, ml.Digital(0.01, below=True), 2), truth, 0.01)
    # A martingale that ends at 0 or 3 reaches 3 with a chance of a third.
    genes = ml.SDE(1.0, lambda t, x: 0, lambda t, x: np.sqrt(x * (3 - x)))
    assert_right(ml.Paths(genes, ml.Digital(2.99), 10), 1 / 3, 0.01)


@pytest.mark.parametrize("richardson", [False, True])
def test_first_passage_under_mean_reversion(richardson):
    model = ml.SDE(0.0, lambda t, x: -1.5 * x, lambda t, x: 0.3)
    problem = ml.Paths(model, ml.Barrier(ml.Digital(-9), 0.25, "up_out"), scheme="platen", steps=2)
    truth = passages.staying_below(0, lambda y: -1.5 * y, 0.25 / 0.3, -5, 1)
    options = {"richardson": 1} if richardson else {}
    run = ml.mlqmc if richardson else ml.estimate
    errors = [run(problem, 5e-4, seed=seed, **options).value - truth for seed in range(4)]
    assert abs(np.mean(errors)) < 5e-4 * (0.71 + 4.5 / 2)


@pytest.mark.parametrize("method", [ml.estimate, ml.mlqmc])
def test_a_volatility_without_bound(method):
    parabola = ml.LocalVol(100, lambda t, x: 0.2 + 0.8 * (x / 100 - 1) ** 2)
    assert_right(ml.Paths(parabola, ml.Put(100)), 8.1861, 0.01, method)  # by Crank–Nicolson


def in_units(c, u):
    """Problems whose values do not depend on the unit c of the state, or u of time."""
    v, digital = u**-0.5, ml.Digital(1.05 * c)
    gbm, heston = (
        ml.GBM(c, 0.3 * v, 0.05 / u),
        ml.Heston(c, 0.04 / u, 1 / u, 0.05 / u, 0.6 / u, -0.5),
    )
    reverting = ml.SDE(0.0, lambda t, x: (c - x) / u, lambda t, x: c * v)
    well = ml.SDE(0.0, lambda t, x: (x - x * (x / c) ** 2) / u, lambda t, x: c * v)
    return {
        "gbm": (ml.Paths(gbm, digital, u), 1),
        "heston": (ml.Paths(heston, digital, u), 1),
        "cir": (ml.Paths(ml.CIR(c, 1 / u, c, 2.5 * c**0.5 * v), digital, u, scheme="nv"), 1),
        "cev": (ml.Paths(ml.LocalVol(c, lambda t, x: v * (c / x) ** 0.5), ml.Put(c), u), c),
        "reverting": (ml.Paths(reverting, digital, 2 * u), 1),
        "well": (ml.Paths(well, digital, 2 * u), 1),
        "barrier": (ml.Paths(reverting, ml.Barrier(digital, 2 * c, "up_out"), u), 1),
        "asian": (ml.Paths(gbm, ml.Call(c, ml.Average()), u), c),
        "function": (ml.Paths(gbm, lambda x: x - np.min([x, 0 * x + c], axis=0), u), c),
        "rho": (ml.sensitivity(ml.Paths(gbm, digital, u), "rate"), u),
        "delta": (ml.sensitivity(ml.Paths(reverting, digital, u), "x0"), 1 / c),
    }


@pytest.mark.parametrize("name", in_units(1, 1))
def test_rescaling_the_state_or_time_rescales_the_answer(name):
    usual = ml.estimate(in_units(1, 1)[name][0], 1e-3, seed=0).value
    powers = np.random.default_rng(len(name)).uniform([20, 8], [40, 14])
    for c, u in 10 ** (powers * [[1, 1], [1, -1], [-1, 1], [-1, -1]]):
        problem, unit = in_units(c, u)[name]
        assert_right(problem, usual * unit, 3e-3 * unit)


def asian_levels(coarse_trapezoid):
    def paid(z, trapezoid):
        s = 100 * np.cumprod(1 + 0.05 / len(z) + 0.2 * z / np.sqrt(len(z)), axis=0)
        mean = s.mean(0) + trapezoid * (100 - s[-1]) / (2 * len(z))
        return math.exp(-0.05) * np.maximum(mean - 100, 0)

    return lambda level, z: (paid(z, 1), paid((z[::2] + z[1::2]) / 2**0.5, coarse_trapezoid))


@pytest.mark.parametrize("method", [ml.mlmc, ml.mlqmc, ml.estimate])
def test_levels_must_telescope(method):
    wrong, right = (ml.Levels(asian_levels(k), lambda level: 4 << level) for k in (0, 1))
    with pytest.warns(ml.ConvergenceWarning, match="do not telescope"):
        assert not method(wrong, 0.02, seed=1).converged
    assert_right(right, 5.763, 0.02, method)  # Zhang (2001), for a continuous average


def test_a_level_function_must_telescope():
    generator = np.random.default_rng(0)

    def sums(level, n):
        fine, coarse = asian_levels(0)(level, generator.standard_normal((4 << level, n)))
        y = fine - coarse * bool(level)
        return [*((y**k).sum() for k in (1, 2, 3, 4)), fine.sum(), fine @ fine], n << level

    with pytest.warns(ml.ConvergenceWarning, match="do not telescope"):
        ml.mlmc(ml.LevelFunction(sums), 0.01)


def test_the_best_model_comes_last():
    powers = ml.Simulator(lambda k, x: x**k, stats.uniform(), [1, 0.1, 0.01], fidelities=[5, 3, 1])
    with pytest.warns(ml.ConvergenceWarning, match="cheapest model first"):
        assert not ml.estimate(powers, 0.01, seed=1).converged


@pytest.mark.parametrize(
    "times",
    [
        np.array([182, 365], "timedelta64[D]").astype("timedelta64[ns]"),
        [np.timedelta64(182, "ns"), np.timedelta64(365, "ns")],
        np.array(["2027-06-18", "2027-12-18"], "datetime64[ns]"),
        xr.DataArray(pd.to_timedelta([182, 365], "D")),
        [timedelta(182), timedelta(365)],
    ],
)
def test_dates_and_durations_are_not_years(times):
    for make in (
        lambda: ml.Contract(sum, times),
        lambda: ml.Curve(times, [0.1, 0.2]),
        lambda: ml.Paths(MODEL, ml.Call(100), times[0]),
    ):
        with pytest.raises(ValueError, match=r"date or a duration.*years"):
            make()


@pytest.mark.parametrize("times", [[46566, 46749], [182, 365], [2027, 2028], [20270618, 20271218]])
def test_days_and_dates_as_numbers_are_not_years(times):
    surface = ml.Surface(times, [100], [[0.2], [0.3]])
    for model in ml.GBM(100, 0.25, ml.Curve(times, [0.01, 0.05])), ml.LocalVol(100, surface):
        with pytest.warns(ml.ConvergenceWarning, match="look like days or dates"):
            ml.estimate(ml.Paths(model, ml.Call(100)), 0.1, seed=1)
    assert not ml.Paths(
        ml.GBM(100, ml.Curve([1, 30], [0.2, 0.3])), ml.Call(100), 1 / 365
    ).facts.flaw
    assert ml.Paths(MODEL, ml.Contract(sum, [46566, 46749])).facts.flaw


def test_labelled_tables_are_aligned_with_their_points():
    times, spots, vols = [0.5, 1.0], [80, 100, 120], [[0.3, 0.2, 0.1], [0.6, 0.5, 0.4]]
    table, plain = pd.DataFrame(vols, times, spots), ml.Surface(times, spots, vols)
    turned = table.iloc[::-1, [2, 0, 1]]
    for given in turned, turned.T, turned.rename(columns=str), xr.DataArray(turned):
        assert ml.Surface(times, spots, given) == plain
    assert ml.Curve(times, turned[100]) == ml.Curve(times, [0.2, 0.5])
    with pytest.raises(ValueError, match="do not increase"):
        ml.Surface([1, 2], spots, turned)
    quotes = pd.DataFrame({"t": [0, 3, 1, 2], "r": [0, 0.3, 0.1, 0.2]}).sort_values("t")[1:]
    assert ml.Curve(quotes.t, quotes.r).values == (0.1, 0.2, 0.3)
    with pytest.raises(ValueError, match="do not increase"):
        ml.Curve([0.5, 1], pd.Series([0.05, 0.01], pd.to_datetime(["2028-01-01", "2027-07-01"])))


@pytest.mark.parametrize("method", [ml.estimate, ml.mlmc, ml.mc])
@pytest.mark.parametrize(
    "payoff",
    [
        ml.Barrier(ml.Digital(112), 110, "up_out"),
        ml.Barrier(ml.Put(80), 85, "down_out"),
        ml.Contract(lambda s: max(s[0] - 110, 0) if s[0] < 105 else 0, [1]),
    ],
)
def test_a_sure_zero_converges(payoff, method):
    result = assert_right(ml.Paths(MODEL, payoff), 0, 1e-2, method)
    assert result.value == 0 < result.stderr


@pytest.mark.parametrize(
    "size", [lambda x: x * x * x, lambda x: x**3.5, lambda x: (x > 0) * 1e3 * 1e3 * 10]
)
def test_a_narrow_band_that_pays_much_is_no_sure_zero(size):
    problem = ml.Paths(ml.GBM(100, 0.2), lambda x: (np.abs(x - 150) < 0.002) * size(x))
    with pytest.warns(ml.ConvergenceWarning):
        assert not ml.estimate(problem, 0.5, seed=1, max_cost=2e7).converged


def root(x):
    return np.sqrt(np.abs(x))


def test_a_level_absorbs_only_while_nothing_flows_in():
    """The noise has no mean, so the state's mean is its start and all that flows in."""
    season = ml.SDE(1.0, lambda t, x: 4 * max(np.sin(2 * np.pi * t), 0), lambda t, x: 2 * root(x))
    assert_right(ml.Paths(season, lambda x: x, 2), 1 + 8 / np.pi, 0.03)
    fed = ml.SDE([0.2, 0.0], lambda t, x: [2 * max(x[1] - 1, 0), 1.0], lambda t, x: [root(x[0]), 0])
    assert_right(ml.Paths(fed, lambda x: x[0], 2), 1.2, 0.02)


def test_a_level_that_absorbs_far_from_zero():
    """The distance from it has a noncentral chi-squared law, with an atom of 1/e."""
    model = ml.SDE(1e6 + 1, lambda t, x: 0.0, lambda t, x: root(x - 1e6))
    assert_right(ml.Paths(model, ml.Digital(1e6 + 0.01, below=True), 2), 0.371549, 0.01)


def test_a_quantile_beside_an_atom_whose_chances_are_nearly_level():
    rows = [{"kind": "put", "strike": 89.5, "maturity": 5 / 365, "quantity": -1000}]
    loss = ml.Loss(ml.Portfolio(ml.GBM(100, 0.4, 0.03), rows), 10 / 365)
    for seed in range(15, 20):
        result = ml.value_at_risk(loss, 0.99, tol=5, seed=seed)
        # The put expires worthless with a chance just above 99%, so the loss is less its premium.
        assert result.converged and abs(result.value + 12.8559) < 10


def test_a_drift_costs_little_on_users_levels():
    def euler(level, z):
        dw = z / np.sqrt(len(z))
        paths = [dw, dw[::2] + dw[1::2]] if level else [dw]
        return tuple(np.maximum(100 * np.prod(1 + 0.2 * w, axis=0) - 100, 0) for w in paths)

    levels = ml.Levels(euler, lambda level: 2**level)
    plain, drifted = (
        assert_right(p, 7.96557, 0.02, ml.mlmc) for p in (levels, ml.importance(levels))
    )
    assert drifted.cost < 5 * plain.cost


def test_a_rare_event_along_one_of_five_normals():
    truth = integrate.quad(lambda r: stats.chi2.pdf(r, 4) * stats.norm.sf(3.5 + r), 0, 10)[0]
    rare = ml.Levels(lambda level, z: 1.0 * (z[0] - (z[1:] ** 2).sum(0) >= 3.5), 5)
    assert_right(rare, truth, 3e-7)


def test_strikes_converge_together_under_rtol():
    strikes, weights = [100, 200, 400], [0.95, 0.05]
    law = lognormals.basket(100 * np.array(weights), np.array([0.1, 0.9]) * 2**0.5, 0)
    basket = ml.Paths(ml.GBM([100, 100], [0.1, 0.9]), ml.Call(strikes, ml.Basket(weights)), 2)
    result = ml.estimate(basket, rtol=5e-3, seed=1, max_cost=1e9)
    assert result.value == pytest.approx([law.value("call", k) for k in strikes], rel=4.5 * 5e-3)


def test_only_growth_that_feeds_back_is_superlinear():
    def scheme(drift):
        return ml.SDE([1.0, 0.5], drift, lambda t, x: [0.2 * x[0], 0.1]).safe_scheme(1)

    assert scheme(lambda t, x: [x[1] * x[0], -x[1]]) == "euler"
    assert scheme(lambda t, x: [x[1] ** 2, -x[1]]) == "euler"
    assert scheme(lambda t, x: [x[1] * x[0], -x[0] * x[1]]) == "implicit"
    assert scheme(lambda t, x: [x[1], -(x[1] ** 3)]) == "implicit"


@pytest.mark.parametrize("seed", [1, 3])
def test_a_quantile_at_or_near_an_atom(seed):
    def risk(legs, vol, days, level, tol):
        rows = [
            {"kind": type(p).__name__, "strike": p.strike, "maturity": days / 365, "quantity": n}
            for n, p in legs
        ]
        worth = sum(n * black_scholes(p, 100, vol, 0.03, 0, days / 365) for n, p in legs)
        loss = ml.Loss(ml.Portfolio(ml.GBM(100, vol, 0.03), rows), days / 365)
        return ml.value_at_risk(loss, level, tol=tol, seed=seed, max_cost=1e9).value - worth

    condor = [(100, ml.Put(85)), (-100, ml.Put(90)), (-100, ml.Call(110)), (100, ml.Call(115))]
    assert risk(condor, 0.3, 30, 0.95, 1) == pytest.approx(500, abs=2)
    edge = 100 * math.exp(-0.05 * 5 / 365 + 0.4 * math.sqrt(5 / 365) * stats.norm.ppf(0.01))
    for strike in 89.5, 89.7:
        owed = 1000 * max(strike - edge, 0)
        assert risk([(-1000, ml.Put(strike))], 0.4, 5, 0.99, 5) == pytest.approx(owed, abs=22)
