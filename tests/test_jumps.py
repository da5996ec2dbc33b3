"""Jumps, against series, closed forms and published prices."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees, black_scholes
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import mlpaper as ml
from mlpaper._paths.models.size_law import size_at

CRASHES = ml.Jumps(1.0, stats.norm(-0.1, 0.15))
MERTON = ml.GBM(100, 0.2, 0.05, jumps=CRASHES)
CALL = ml.Call(100)


def merton(payoff, spot=100, vol=0.2, intensity=1.0, mean=-0.1, spread=0.15, rate=0.05):
    """Merton's series: given the number of jumps, the price is lognormal."""
    n, growth = np.arange(200), np.exp(mean + spread**2 / 2)
    spots = spot * np.exp(-intensity * (growth - 1)) * growth**n
    prices = black_scholes(payoff, spots, np.sqrt(vol**2 + n * spread**2), rate)
    return stats.poisson.pmf(n, intensity) @ prices


def kou(up_chance, up, down):
    exponential = stats.make_distribution(stats.expon)
    parts = [exponential() / up, -exponential() / down]
    return stats.Mixture(parts, weights=[up_chance, 1 - up_chance])


# Surkov (2009), Option pricing using Fourier space time-stepping framework, Tables C.1 and 6.2, and
# Kou (2002), A jump-diffusion model for option pricing.
@pytest.mark.parametrize(
    ("vol", "rate", "intensity", "size", "strike", "maturity", "price"),
    [
        (0.15, 0.05, 0.1, lambda: stats.norm(-0.9, 0.45), 100, 0.25, 4.391246),
        (0.15, 0.05, 0.1, lambda: stats.Normal(mu=-0.9, sigma=0.45), 100, 0.25, 4.391246),
        (0.16, 0.05, 1.0, lambda: kou(0.4, 10, 5), 98, 0.5, 9.147317),
        (0.2, 0.0, 0.2, lambda: kou(0.5, 3, 2), 110, 1.0, 7.279934),
    ],
)
def test_published_prices(vol, rate, intensity, size, strike, maturity, price):
    model = ml.GBM(100, vol, rate, jumps=ml.Jumps(intensity, size()))
    assert_agrees(ml.estimate(ml.Paths(model, ml.Call(strike), maturity), 2e-3, seed=1), price)


@pytest.mark.parametrize(
    "run",
    [
        lambda p: ml.mlmc(p, 0.02, seed=1),
        lambda p: ml.mlmc(p.replace(scheme="milstein", refinement=3), 0.02, seed=1),
        lambda p: ml.mlmc(p, 0.03, normals="dyadic", richardson=1, seed=1),
        lambda p: ml.mlmc(ml.control(p), 0.02, normals="quantised", seed=1),
        lambda p: ml.mlqmc(ml.importance(ml.rotate(p)), 0.02, seed=1),
        lambda p: ml.qmc(ml.condition(p), 0.002, seed=1),
        lambda p: ml.mc(p.replace(payoff=lambda s: np.maximum(s - 100, 0)), 0.05, seed=1),
        lambda p: ml.estimate(
            p.replace(payoff=ml.Contract(lambda s: max(s[1] - 100, 0), [0.3, 1])), 0.005, seed=1
        ),
    ],
)
def test_every_estimator_gives_mertons_price(run):
    assert_agrees(run(ml.Paths(MERTON, CALL)), merton(CALL))


@pytest.mark.parametrize("scheme", ["full_truncation", "qe", "nv"])
def test_heston_with_a_steady_variance_is_mertons_model(scheme):
    bates = ml.Heston(100, 0.04, 1, 0.04, 1e-4, -0.5, 0.05, jumps=CRASHES)
    assert_agrees(ml.estimate(ml.Paths(bates, CALL, scheme=scheme), 0.01, seed=1), merton(CALL))


def test_many_jumps_are_independent_of_each_other():
    """The sizes come from their extreme and their sum, and the times in order."""
    model = ml.SDE(
        [0, 0], lambda t, x: [0, x[0]], lambda t, x: [0, 0], jumps=ml.Jumps(6, stats.expon())
    )
    first, area = ml.simulate(model, [1], 400_000, scheme="platen", steps=8, seed=1)[:, 0].T.values
    # The k-th cumulant is 6·k! for the sum, and 6·k!/(k + 1) for its integral over time.
    for k, moment in (1, 1), (2, 2), (3, 6):
        for sample, cumulant in (first, 6 * moment), (area, 6 * moment / (k + 1)):
            batches = stats.kstat(sample.reshape(100, -1), k, axis=1)
            assert abs(batches.mean() - cumulant) < SIGMAS * stats.sem(batches)


def _timed(t, x, size):
    return x + size * np.sqrt(1 + x * x) * (1 + t)


@pytest.mark.parametrize(
    ("model", "payoff", "scheme", "rate"),
    [
        (MERTON, CALL, "euler", 1),
        (MERTON, CALL, "milstein", 2),
        (MERTON, ml.Call(100, on=ml.Average()), "milstein", 2),
        (MERTON, ml.Lookback(), "milstein", 2),
        (MERTON, ml.Barrier(CALL, 85), "milstein", 1.5),
        # This effect does not commute with the noise, so a jump at a grid point would give 1.
        (
            ml.SDE(
                1.0, lambda t, x: -x, lambda t, x: 0.5 * x, jumps=replace(CRASHES, effect=_timed)
            ),
            ml.Call(0),
            "milstein",
            2,
        ),
    ],
)
def test_the_levels_keep_the_schemes_variance_rate_and_telescope(model, payoff, scheme, rate):
    levels = ml.diagnose(ml.Paths(model, payoff, scheme=scheme), 8, 20_000, fit_from=4, seed=1)
    assert levels.beta > rate - 0.15 - SIGMAS * levels.beta_stderr
    assert abs(levels.telescoping).max() < SIGMAS


@pytest.mark.parametrize("scheme", ["exact", "milstein"])
def test_a_barrier_is_watched_between_jumps(scheme):
    """Kou and Wang (2003), First passage times of a jump diffusion process: E[exp(-rate·τ)]."""
    vol, rate, intensity, up, level = 0.3, 4.0, 5.0, 6.0, np.log(1.5)
    drift = -(vol**2) / 2 - intensity / (up - 1)
    cubic = np.polymul([vol**2 / 2, drift, -intensity - rate], [-1, up]) + np.array(
        [0, 0, 0, intensity * up]
    )
    _, low, high = np.sort(np.roots(cubic))
    truth = (
        (up - low) * high * np.exp(-level * low) + (high - up) * low * np.exp(-level * high)
    ) / (up * (high - low))
    model = ml.GBM(1, vol, rate, rate, jumps=ml.Jumps(intensity, stats.expon(scale=1 / up)))
    rebate = ml.Paths(model, ml.Barrier(ml.Put(1e-9), 1.5, "up_out", rebate=1), 3, scheme=scheme)
    assert_agrees(ml.mlmc(rebate, 1e-3, seed=1), truth)


def test_exact_steps_leave_a_barrier_no_bias():
    """After a jump to ruin the call is dead, so it is a plain one at a higher rate."""
    barrier = ml.Barrier(CALL, 90)
    ruinous = ml.Paths(ml.GBM(100, 0.2, 0.05, jumps=ml.Jumps(0.7, -40.0)), barrier, scheme="exact")
    growth = 2 * 0.75 / 0.2**2 - 1
    truth = black_scholes(CALL, 100, 0.2, 0.75) - 0.9**growth * black_scholes(CALL, 81, 0.2, 0.75)
    assert_agrees(ml.mc(ruinous, samples=2_000_000, steps=1, seed=1), truth)


@pytest.mark.parametrize("steps", [16, 250])
@pytest.mark.parametrize(
    "jumps",
    [ml.Jumps(1e-6, -1e3), ml.Jumps(10, stats.rv_discrete(values=([-1e3, 0], [1e-7, 1 - 1e-7])))],
    ids=["rare time", "rare size"],
)
def test_scouts_find_a_rare_large_jump(jumps, steps):
    """Once in a million paths the payoff is 10⁶, so the mean is 1."""
    model = ml.SDE(0.0, lambda t, x: 0, lambda t, x: 1, jumps=jumps)
    problem = ml.Paths(model, lambda x: x + 1e6 * (x < -500))
    result = ml.mc(problem, samples=2000, steps=steps, seed=1)
    assert 0.3 < result.stderr < 3 or result.value > 100


def test_a_drift_reaches_a_rare_crash():
    model, put = ml.GBM(100, 0.2, 0.05, jumps=ml.Jumps(1e-5, stats.norm(-2, 0.15))), ml.Put(20)
    result = ml.estimate(ml.Paths(model, put), rtol=0.01, seed=1, max_cost=1e8)
    assert_agrees(result, merton(put, intensity=1e-5, mean=-2))


def test_dense_jumps_do_not_hide_the_bias_of_coarse_grids():
    """Between 100 jumps a year, grids of a few steps all take nearly the same steps."""
    model = ml.SDE(1.0, lambda t, x: -2 * x, lambda t, x: 0.05, jumps=ml.Jumps(100, 0.0))
    assert_agrees(ml.mlmc(ml.Paths(model, ml.Digital(np.exp(-2))), 0.01, seed=1), 0.5)


@pytest.mark.parametrize("payoff", [CALL, ml.Digital(100)])
def test_greeks(payoff):
    problem, step = ml.Paths(MERTON, payoff), 1e-3
    for name, base, bump in ("spot", 100, None), ("vol", 0.2, None), ("intensity", 1.0, 0.2):
        down, up = (merton(payoff, **{name: base + k * (bump or step)}) for k in (-1, 1))
        result = ml.estimate(ml.sensitivity(problem, name, bump=bump), rtol=0.01, seed=1)
        assert_agrees(result, (up - down) / (2 * (bump or step)))


@pytest.mark.parametrize(("name", "order"), [("spot", 1), ("vol", 1), ("spot", 2)])
def test_the_greeks_of_a_barrier_see_the_bridges_between_jumps(name, order):
    """Jumps of size zero only split the steps, so the reflection principle gives the truth."""

    def no_touch(spot=100, vol=0.2):
        distance = np.log(spot / 95) / vol
        return stats.norm.cdf(distance - vol / 2) - spot / 95 * stats.norm.cdf(-distance - vol / 2)

    middle, step = {"spot": (100, 0.01), "vol": (0.2, 1e-5)}[name]
    truth = (
        np.diff([no_touch(**{name: middle + k * step}) for k in (-1, 0, 1)], order).mean()
        / step**order
    )
    problem = ml.Paths(ml.GBM(100, 0.2, jumps=ml.Jumps(2, 0.0)), ml.Barrier(ml.Digital(1), 95))
    greek = ml.sensitivity(problem, name, order)
    assert_agrees(ml.mc(greek, samples=1_000_000, steps=1, seed=1), truth)


def test_a_function_left_in_python_sees_each_paths_own_time():
    def drift(t, x):
        return special.eval_legendre(1, t) + 1 + 0 * x

    with pytest.warns(UserWarning, match="runs as Python"):
        slow = ml.SDE(0.0, drift, lambda t, x: 1, jumps=CRASHES)
    fast = ml.SDE(0.0, lambda t, x: 1 + t, lambda t, x: 1, jumps=CRASHES)
    paths = [ml.simulate(each, [1], 200, scheme="euler", steps=4, seed=1) for each in (slow, fast)]
    np.testing.assert_allclose(*paths, atol=1e-9)


def test_a_jump_can_take_a_positive_state_below_zero():
    model = ml.SDE(1.0, lambda t, x: 0.3 * x, lambda t, x: 0.2 * x, jumps=ml.Jumps(1, -2.0))
    truth = np.exp(0.3) - 2 * np.expm1(0.3) / 0.3
    for scheme in "implicit", "platen":
        assert_agrees(ml.mlqmc(ml.Paths(model, lambda x: x, scheme=scheme), 3e-3, seed=1), truth)


LAWS = [
    *(stats.norm(0.1, 2), stats.t(5), stats.gamma(0.3), stats.uniform(1, 2), stats.lognorm(1)),
    *(stats.poisson(3), stats.geom(0.118), stats.randint(0, 100), stats.logser(0.5)),
    stats.rv_discrete(values=([-0.3, 0.1], [0.2, 0.8])),
]


@pytest.mark.parametrize("law", LAWS, ids=range(len(LAWS)))
def test_the_table_has_the_laws_moments_and_quantiles(law):
    table = ml.Jumps(1, law).law
    assert table.mean(np.square, 1e-3) == pytest.approx(law.moment(2), 1e-7)

    @given(st.floats(-9, 9))
    def agrees(score):
        score += 0.01234  # so that no example lies on a step
        tail = np.exp(-abs(score)) / 2
        quantile = law.isf(tail) if score > 0 else law.ppf(tail)
        assert size_at(*table, score) == pytest.approx(quantile, 1e-4, 1e-4)

    agrees()


def test_a_tail_without_a_variance_is_named():
    heavy = ml.GBM(100, 0.2, jumps=ml.Jumps(0.5, stats.expon(scale=0.6)))
    with pytest.warns(ml.ConvergenceWarning, match="no second moment"):
        ml.mlmc(ml.Paths(heavy, CALL), 1.0, seed=1, max_cost=1e7)
    put, call = (ml.estimate(ml.Paths(heavy, p), 0.01, seed=1) for p in (ml.Put(100), CALL))
    assert_agrees(call, put.value, SIGMAS * put.stderr)  # by parity


def test_a_run_is_resumed_only_with_the_same_law(tmp_path):
    def problem(spread):
        return ml.Paths(ml.GBM(100, 0.2, jumps=ml.Jumps(1e-3, stats.norm(0, spread))), CALL)

    ml.mlmc(problem(0.1), 0.2, seed=1).save(tmp_path / "run.nc")
    again = pickle.loads(pickle.dumps(problem(0.1)))
    assert_agrees(
        ml.mlmc(again, 0.05, resume=tmp_path / "run.nc"), black_scholes(CALL, 100, 0.2), 1e-3
    )
    with pytest.raises(ValueError, match="different problem"):
        ml.mlmc(problem(0.2), 0.05, resume=tmp_path / "run.nc")


def test_a_sample_does_not_depend_on_its_neighbours():
    problem = ml.Paths(MERTON, ml.Barrier(CALL, 85), scheme="milstein")
    normals = np.random.default_rng(1).standard_normal((problem.dimension(3), 100))
    together = problem.evaluate(3, normals, 3)
    for k in 0, 17, 99:
        np.testing.assert_array_equal(problem.evaluate(3, normals[:, [k]], 3), together[..., [k]])


DAILY = ml.Paths(MERTON, ml.Barrier(CALL, 90, dates=np.arange(1, 101) / 100))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.smooth(ml.Paths(MERTON, CALL)), "cannot follow jumps"),
        (lambda: ml.antithetic(DAILY), "has jumps"),
        (lambda: ml.skeleton(DAILY), "no jumps"),
        (lambda: ml.asgq(ml.condition(ml.Paths(MERTON, CALL)), 0.1, steps=1), "too rough"),
        (lambda: ml.sensitivity(ml.Paths(MERTON, CALL), "maturity"), "pass bump="),
        (lambda: ml.sensitivity(ml.Paths(MERTON, CALL), "time"), 'bump= for "maturity"'),
        (lambda: ml.reference_value(ml.Paths(MERTON, CALL)), "no known exact value"),
        (lambda: ml.Portfolio(MERTON, []), "has jumps"),
        (lambda: ml.GBM([1, 2], 0.2, jumps=CRASHES), "single asset"),
        (lambda: ml.GBM(1, 0.2, jumps=replace(CRASHES, effect=_timed)), "as an SDE"),
        (lambda: ml.GBM(1, 0.2, jumps=ml.Jumps(1, stats.t(4))), "no drift can compensate"),
        (lambda: ml.GBM(1, 0.2, jumps=0.1), "jumps=0.1"),
        (lambda: ml.Jumps(-1, 0.1), "intensity=-1"),
        (lambda: ml.Jumps(1, [0.1, 0.2]), "no quantile function"),
        (lambda: ml.Jumps(1, stats.gamma), "lacks its parameters"),
        (lambda: ml.Jumps(1, stats.norm(0, -1)), "median nan"),
        (lambda: ml.Jumps(1, stats.norm([0, 1])), "one variable"),
        (lambda: ml.Paths(ml.GBM(1, 0.2, jumps=ml.Jumps(500, 0.0)), CALL, 3), "limit of 1,000"),
        (lambda: ml.SDE(1, np.add, np.add, jumps=ml.Jumps(1, 0.1, lambda x: x)), r"\(t, x, size\)"),
        (
            lambda: ml.SDE(1, np.add, np.add, jumps=ml.Jumps(1, 0.1, lambda t, x, z: [x, z])),
            "shape",
        ),
    ],
)
def test_what_is_not_sound_with_jumps_is_refused(make, message):
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises((TypeError, ValueError), match=message),
    ):
        make()
