"""What the samples have not seen: rare events, and variances that are enormous or infinite."""

import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees, black_scholes
from scipy.integrate import solve_ivp
from scipy.stats import norm

import mlpaper as ml
from mlpaper._compiler.memory import Scratch
from mlpaper._core.sampling.scouts import Scouts

GBM = ml.GBM(100, 0.2)
RARE = norm.isf(1e-6)


def assert_right(result, truth, tol):
    assert result.converged
    assert np.all(np.abs(result.value - truth) < SIGMAS * tol), f"{result}\nagainst {truth}"


def failed(result):
    return [check.name for check in result.checks if not check.passed]


@pytest.mark.parametrize("seed", range(12))
def test_a_far_call_is_not_worth_nothing(seed):
    result = ml.estimate(ml.Paths(GBM, ml.Call(170)), 1e-3, seed=seed + 10)
    assert_right(result, black_scholes(ml.Call(170), 100, 0.2), 1e-3)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(ml.mlmc, {}), (ml.mlmc, {"normals": "quantised"}), (ml.mlqmc, {}), (ml.mc, {}), (ml.qmc, {})],
)
def test_each_output_is_scouted_under_every_estimator(estimator, options):
    level = 100 * np.exp(-0.02 - 0.2 * norm.isf(1e-4))
    problem = ml.Paths(GBM, lambda x: [x / 100, x / 100 - 1e3 * (x < level)], scheme="exact")
    for seed in range(3):
        assert_right(estimator(problem, 0.01, seed=seed, **options), [1, 0.9], 0.01)


def test_without_scouts_the_same_event_is_missed():
    problem = ml.Levels(lambda level, z: z[0] + 1e6 * (z[0] > RARE), 1)
    blind, scouted = (ml.mc(problem, samples=1000, steps=1, seed=1, scout=s) for s in (False, True))
    assert blind.value == scouted.value
    assert blind.interval()[1] < 0.5 < 1 < scouted.interval()[1] < 5
    assert "not scouted" in repr(blind.checks)


EVENTS = {
    "half-space": lambda z: z.sum(axis=0) - 2 * z[0] > RARE * np.sqrt(len(z)),
    "last axis": lambda z: z[-1] < -RARE,
    "corner": lambda z: (z[0] < -(c := norm.isf(1e-6 ** (1 / len(z))))) & (z[1:] > c).all(axis=0),
    "band": lambda z: (z[0] > norm.isf(3e-6)) & (z[0] < norm.isf(2e-6)),
}


@pytest.mark.filterwarnings("ignore::mlpaper.ConvergenceWarning")
@pytest.mark.parametrize(
    ("event", "normals"),
    [
        ("band", 1),
        ("corner", 2),
        ("corner", 4),
        ("half-space", 3),
        ("half-space", 20),
        ("last axis", 30),
    ],
)
def test_a_chance_of_one_in_a_million_is_found(event, normals):
    problem = ml.Levels(lambda level, z: np.exp(0.3 * z[0]) + 5e4 * EVENTS[event](z), normals)
    runs = [ml.mc(problem, 0.01, steps=1, seed=seed, max_cost=3e6) for seed in range(10)]
    assert sum(run.converged for run in runs) <= 1
    assert np.median([run.stderr for run in runs]) > 0.03


@pytest.mark.parametrize("normals", [1, 3, 10])
def test_scouts_measure_the_excess_of_a_normal(normals):
    problem = ml.Levels(lambda level, z: z.sum(axis=0) / np.sqrt(normals), normals)
    excess = 2 * (norm.pdf(4) - 4 * norm.sf(4))
    found = []
    for seed in range(8):
        scouts = Scouts(problem, 0, 1, np.array([seed, 1], np.uint64))
        for _ in range(3):
            scouts.look(Scratch())
        unseen = scouts.unseen(np.array([[-4.0], [4.0]]))
        found.append(unseen.mean / (1 + unseen.effective**-0.5))
    assert abs(np.mean(found) - excess) < SIGMAS * np.std(found) / np.sqrt(7) + 0.02 * excess


def test_a_tail_that_coarse_grids_lack_is_seen_on_a_finer_one():
    # One to four Euler steps hardly ever reach this far.
    model, strike = ml.GBM(1, 1.0), np.exp(-0.5 + norm.isf(1e-4))
    problem = ml.Paths(model, lambda x: np.tanh(x - 1) / 100 + 100 * (x > strike))
    rest = ml.estimate(problem.replace(payoff=lambda x: np.tanh(x - 1) / 100), 1e-5, seed=1).value
    for seed in range(3):
        assert_right(ml.mlmc(problem, 2e-3, seed=seed), rest + 0.01, 2e-3)


def test_a_pilot_does_not_starve_the_wing_that_it_missed():
    problem = ml.Paths(
        GBM, lambda x: np.maximum(x - 200, 0) + 100 * np.maximum(45 - x, 0), scheme="exact"
    )
    truth = black_scholes(ml.Call(200), 100, 0.2) + 100 * black_scholes(ml.Put(45), 100, 0.2)
    for seed in range(4):
        result = ml.mlmc(ml.importance(problem, pilot=10_000), 1e-4, seed=seed, max_cost=1e8)
        assert_right(result, truth, 1e-4)


def test_a_drift_follows_the_memory_of_a_mean_reverting_process():
    model = ml.SDE(0.0, lambda t, x: -8 * x, lambda t, x: 4.0)
    result = ml.mlmc(
        ml.importance(ml.Paths(model, ml.Digital(4.5), 4)), rtol=0.1, seed=1, max_cost=2e8
    )
    assert_right(result, norm.sf(4.5), 0.1 * norm.sf(4.5))


def test_the_shortfall_sees_short_puts_that_rarely_pay():
    put = {"asset": 1, "kind": "put", "strike": 84, "maturity": 0.04, "quantity": -100}
    stock = {"asset": 0, "kind": "stock", "quantity": 1}
    loss = ml.Loss(ml.Portfolio(ml.GBM([100, 100], [0.2, 0.25], 0.03), [stock, put]), 0.04)
    # By full revaluation on 2²¹ of SciPy's Sobol' points; 8.8 without the puts.
    assert_right(ml.expected_shortfall(loss, tol=0.1, seed=1, max_cost=1e9), 9.810, 0.1)


def test_a_function_that_raises_far_out_still_runs():
    def tabulated(x):
        if (x > 400).any():
            raise ValueError("outside the table")
        return x

    for problem in (
        (plain := ml.Paths(GBM, tabulated, scheme="exact")),
        ml.importance(plain, pilot=99),
    ):
        assert_agrees(ml.mlmc(problem, 0.2, seed=1), 100)


def test_an_enormous_variance_gets_a_drift_or_a_warning_with_the_cause():
    problem = ml.Paths(ml.GBM(100, 1.0), ml.Call(100), 30, scheme="exact")
    assert_right(
        ml.estimate(problem, 0.5, seed=1), black_scholes(ml.Call(100), 100, 1, maturity=30), 0.5
    )
    with pytest.warns(ml.ConvergenceWarning, match="tail too rare or heavy"):
        ml.mlmc(problem, 0.5, seed=1, max_cost=1e8)


@pytest.mark.parametrize("vol", [0.3, 0.5, 0.8, 1.5, 2.0])
def test_a_sparse_grid_is_right_or_blames_the_tail(vol, recwarn):
    problem = ml.smooth(ml.Paths(ml.GBM(100, vol), ml.Call(100), 10, scheme="exact"))
    result = ml.asgq(problem, 0.01, steps=1)
    if result.converged or vol < 0.6:
        assert_right(result, black_scholes(ml.Call(100), 100, vol, maturity=10), 0.01)
    else:
        assert "variance is enormous" in str(recwarn.pop(ml.ConvergenceWarning).message)


@pytest.mark.parametrize(("kappa", "xi", "rho"), [(0.4, 0.5, 0.8), (0.3, 1, -0.5), (0.1, 1, 0.9)])
def test_hestons_moment_explosion_is_named(kappa, xi, rho):
    def escaped(t, b):
        return b[0] - 1e7

    escaped.terminal = True
    riccati = solve_ivp(
        lambda t, b: xi**2 * b**2 / 2 + (2 * rho * xi - kappa) * b + 1,
        (0, 99),
        [0],
        events=escaped,
        rtol=1e-8,
    )
    time, model = riccati.t[-1], ml.Heston(1, 0.07, kappa, 0.04, xi, rho)
    run = {"steps": 16, "samples": 99, "seed": 1}
    assert ml.mc(ml.Paths(model, ml.Call(1), 0.99 * time), **run).converged
    assert ml.mc(ml.Paths(model, ml.Put(1), 1.01 * time), **run).converged
    with pytest.warns(ml.ConvergenceWarning, match=f"infinite.*after {time:.3g} years"):
        assert failed(ml.mc(ml.Paths(model, ml.Call(1), 1.01 * time), **run)) == ["finite variance"]


def test_rounding_noise_is_no_spread():
    noisy, flat = (ml.Levels(lambda level, z, e=e: 3 + e * z[0], 1) for e in (1e-15, 0))
    errors = [ml.mc(p, steps=1, samples=1000, seed=1).stderr for p in (noisy, flat)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-6)
    assert errors[0] > 3 / 1000


def test_a_far_option_is_not_worth_nothing_at_the_horizon():
    far = {"asset": 0, "kind": "call", "strike": 250, "maturity": 1, "quantity": -1e5}
    book = ml.Portfolio(GBM, [{"asset": 0, "kind": "stock", "quantity": 1}, far])
    spots = 100 * np.exp(0.2 / 250**0.5 * norm.ppf(np.arange(0.5, 1e5) / 1e5) - 0.02 / 250)
    before, after = (
        black_scholes(ml.Call(250), s, 0.2, maturity=t) for s, t in ((100, 1), (spots, 0.996))
    )
    truth = np.quantile(100 - spots + 1e5 * (after - before), 0.99)
    assert_right(ml.value_at_risk(ml.Loss(book, 1 / 250, 0.0), tol=0.03, seed=1), truth, 0.03)


def test_a_rare_inner_sample_asks_for_as_many():
    loss = ml.Nested(lambda z: z[0], lambda y, z: y + z[0] + 1e6 * (z[0] > norm.isf(2e-6)))
    with pytest.warns(ml.ConvergenceWarning):
        ml.mlmc(loss.excess(0), 0.02, seed=1, max_cost=1e8)


def test_a_pole_that_only_coarse_grids_reach_is_left_behind():
    for seed in range(3):
        result = ml.mlmc(ml.Paths(GBM, lambda x: (100 / x) ** 4), 0.01, seed=seed, max_cost=1e8)
        assert_right(result, np.exp(0.4), 0.01)


def test_a_spread_beyond_floating_point_is_named():
    with pytest.warns(ml.ConvergenceWarning, match="maturity=25"):
        ml.mlmc(ml.Paths(ml.GBM(100, 5), ml.Call(100), 25, scheme="exact"), 1, seed=1)


@pytest.mark.parametrize("max_level", [None, 3])
def test_a_value_that_only_the_tail_probe_sees_ends_in_a_warning(max_level):
    problem = ml.Paths(GBM, ml.Digital(400))
    with pytest.warns(ml.ConvergenceWarning):
        ml.mlmc(problem, rtol=0.05, seed=1, max_level=max_level, max_cost=3e7)


def test_the_shortfall_of_a_long_option_is_its_premium():
    put = {"asset": 0, "kind": "put", "strike": 90, "maturity": 0.07, "quantity": 1}
    premium = black_scholes(ml.Put(90), 100, 0.2, maturity=0.07)
    loss = ml.Loss(ml.Portfolio(GBM, [put]), 0.06)
    assert_right(
        ml.expected_shortfall(loss, 0.995, tol=premium / 100, seed=1), premium, premium / 100
    )


def test_estimate_chooses_the_scheme_under_a_transform():
    parts = [ml.Paths(GBM, ml.Call(100)), ml.Paths(GBM, ml.Put(60))]
    problem = ml.stack(*parts)
    result = ml.estimate(problem, 1e-3, seed=1)
    assert_right(result, [black_scholes(part.payoff, 100, 0.2) for part in parts], 1e-3)
    assert "scheme='exact'" in result.call
    assert np.array_equal(eval(result.call).value, result.value)


def test_the_answer_does_not_depend_on_how_a_processor_sorts_ties(monkeypatch):
    model = ml.Heston(1, 0.04, 1, 0.0025, 0.1, -0.9)
    problem, argsort = ml.Paths(model, ml.Digital(np.linspace(0.5, 1.4, 30))), np.argsort

    def last_first(a, axis=-1, kind=None):
        if kind == "stable":
            return argsort(a, axis, kind)
        return np.shape(a)[axis] - 1 - argsort(np.flip(a, axis), axis, "stable")

    run = lambda: ml.mlmc(ml.smooth(problem), samples=[512] * 3, seed=1).stderr  # noqa: E731
    usual = run()
    monkeypatch.setattr(np, "argsort", last_first)
    assert np.array_equal(run(), usual)


def test_an_event_that_only_the_tail_probe_has_met_is_followed():
    """Its probability is 8.3e-7. On the first three grids it is under 1e-11."""
    model = ml.SDE(
        [-8.52e-3, 0.413], lambda t, x: [x[1], -400 * x[0] - 10 * x[1]], lambda t, x: [0, 1.5]
    )
    problem = ml.Paths(model, ml.Digital(1.512e-2), 0.0244)
    for seed in range(4):
        with pytest.warns(ml.ConvergenceWarning):
            assert not ml.mlqmc(problem, 7e-8, seed=seed, max_cost=1e7).converged
