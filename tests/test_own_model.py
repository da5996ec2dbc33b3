"""A model from a user's step function, and `simulate`."""

import math
import warnings
from dataclasses import replace

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from helpers import SIGMAS, assert_agrees, black_scholes, heston_call
from scipy import optimize, stats

import mlpaper as ml
from mlpaper._paths.models import gbm

GBM, CALL, DIGITAL = ml.GBM(100, 0.2, 0.05), ml.Call(100), ml.Digital(100)


def stock(scheme="milstein", **orders):
    """The library's own steps are written on the user's hook."""
    numbers = {"drift": 0.05, "vol": 0.2}
    return ml.Model(100, gbm._STEPS[scheme], parameters=numbers, rate=0.05, **orders)


@pytest.mark.parametrize("scheme", ["euler", "milstein", "exact"])
def test_the_same_step_gives_the_same_samples(scheme):
    payoff = ml.Contract(lambda s: max(s[0], s[1]), [0.3, 1])
    own, ours = ml.Paths(stock(scheme), payoff), ml.Paths(GBM, payoff, scheme=scheme)
    normals = np.random.default_rng(1).standard_normal((ours.dimension(3), 50))
    np.testing.assert_allclose(own.evaluate(3, normals, 2), ours.evaluate(3, normals, 2), 1e-12)


@pytest.mark.parametrize(
    "run",
    [
        lambda p: ml.estimate(p, rtol=1e-3, seed=1),
        lambda p: ml.mlmc(p, rtol=3e-3, normals="dyadic", seed=1),
        lambda p: ml.mlqmc(ml.importance(ml.smooth(p)), rtol=1e-3, seed=1),
        lambda p: ml.qmc(ml.rotate(p), rtol=3e-3, richardson=1, seed=1),
        lambda p: ml.mlmc(ml.antithetic(p), rtol=3e-3, seed=1),
    ],
)
@pytest.mark.parametrize("payoff", [CALL, DIGITAL])
def test_every_estimator_and_transform_works(run, payoff):
    assert_agrees(run(ml.Paths(stock("euler"), payoff)), black_scholes(payoff, 100, 0.2, 0.05))


def test_sparse_grids_and_barriers_work():
    smoothed = ml.smooth(ml.Paths(stock("exact"), CALL))
    assert ml.asgq(smoothed, 1e-6, steps=2).value == pytest.approx(
        black_scholes(CALL, 100, 0.2, 0.05)
    )
    truth = black_scholes(CALL, 100, 0.2, 0.05) - 0.9**1.5 * black_scholes(CALL, 81, 0.2, 0.05)
    barrier = ml.Paths(stock(strong_order=1), ml.Barrier(CALL, 90))
    assert_agrees(ml.estimate(barrier, 0.01, seed=1), truth)


@pytest.mark.parametrize("payoff", [CALL, DIGITAL])
def test_greeks_by_named_parameters(payoff):
    greeks = ml.sensitivity(ml.Paths(stock(), payoff), ["x0", "vol", "drift"])
    truth = ml.reference_value(ml.sensitivity(ml.Paths(GBM, payoff), ["spot", "vol", "dividend"]))
    result = ml.estimate(greeks, rtol=0.005, seed=1)
    assert result.labels == ("x0", "vol", "drift")
    assert_agrees(result, truth * [1, 1, -1])


def test_a_parameter_named_rate_is_the_one_that_discounts_or_is_refused():
    def step(t, s, h, dw, rate):
        return s * math.exp((rate - 0.02) * h + 0.2 * dw)

    model = ml.Model(100, step, parameters={"rate": 0.05}, rate=0.05)
    rho = ml.reference_value(ml.sensitivity(ml.Paths(GBM, CALL), "rate"))
    for names in "rate", ["rate", "x0"]:
        result = ml.estimate(ml.sensitivity(ml.Paths(model, CALL), names), rtol=2e-3, seed=1)
        assert np.ravel(result.value)[0] == pytest.approx(rho, 0.01)
    with pytest.raises(ValueError, match="another name"):
        ml.sensitivity(ml.Paths(replace(model, rate=0), CALL), "rate")


def test_several_states_and_noises():
    def heston(t, x, h, dw, *, xi):
        root = math.sqrt(max(x[1], 0))
        noise = -0.6 * dw[1] + 0.8 * dw[0]
        return [
            x[0] * math.exp(root * noise - root**2 * h / 2),
            x[1] + 2 * (0.04 - root**2) * h + xi * root * dw[1],
        ]

    model = ml.Model({"s": 100, "v": 0.04}, heston, noises=2, parameters=pd.Series({"xi": 0.3}))
    truth = heston_call(100, 100, 0.04, 1.0, 2, 0.04, 0.3, -0.6)
    assert_agrees(ml.estimate(ml.Paths(model, CALL), 0.01, seed=1), truth)
    assert ml.simulate(model, [1], 3, seed=1).asset.values.tolist() == ["s", "v"]


@pytest.mark.parametrize(
    "step", [lambda t, x, h, dw: x - 300 * x * h + dw, lambda t, x, h, dw: (x + dw) / (1 + 300 * h)]
)
def test_coarse_grids_of_a_stiff_step_are_not_trusted(step):
    """On them explicit paths blow up, and implicit ones all agree on too small a variance."""
    assert_agrees(ml.mlmc(ml.Paths(ml.Model(1.0, step), np.square), 2e-4, seed=1), 1 / 600)


def test_a_rare_event_under_mean_reversion_is_reached():
    model = ml.Model(
        0.0, lambda t, x, h, dw: (x * (1 - 15 * h) + dw) / (1 + 15 * h), strong_order=1
    )
    rare = ml.Paths(model, lambda x: 1.0 * (x > 5 / 60**0.5))
    assert_agrees(ml.estimate(rare, rtol=0.05, seed=1, max_cost=3e8), stats.norm.sf(5))


def test_changes_in_time_are_resolved():
    seasonal = ml.Model(0.0, lambda t, x, h, dw: x + 0.1 * math.cos(128 * math.pi * t) * h + dw)
    assert_agrees(ml.estimate(ml.Paths(seasonal, lambda x: x), 5e-3, seed=1), 0.0)
    pulse = ml.Model(
        0.0, lambda t, x, h, dw, end: x + 100 * (0.3 <= t < end) * h + dw, parameters={"end": 0.301}
    )
    problem = ml.Paths(pulse, ml.Call(-20))
    assert_agrees(ml.estimate(problem, 1e-3, seed=1), 20.1)
    # The path's derivative by the end of the pulse is zero.
    assert_agrees(ml.estimate(ml.sensitivity(problem, "end", bump=1e-4), 0.1, seed=1), 100, 1e-6)
    with pytest.raises(ValueError, match="pass bump="):
        ml.sensitivity(problem.replace(payoff=np.square), "end")


def _warnings(model):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ml.mc(ml.Paths(model, ml.Call(0)), samples=100, steps=64, seed=1)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: stock("euler", strong_order=1), "strong_order=1, but"),
        (lambda: stock("euler", weak_order=2), "weak_order=2, but"),
        (lambda: stock("milstein", weak_order=2, strong_order=1), "weak_order=2, but"),
        (lambda: ml.Model(0.0, lambda t, x, h, dw: max(x + dw, 0)), "weak_order=1, but"),
        (lambda: ml.Model(0.0, lambda t, x, h, dw: x + 1 + dw), "unstable"),
    ],
)
def test_an_order_that_the_levels_contradict_is_warned_of(model, message):
    assert message in _warnings(model())


@pytest.mark.parametrize(
    "model",
    [
        lambda: stock("euler"),
        lambda: stock("milstein", strong_order=1),
        lambda: stock("exact", weak_order=3, strong_order=2),
        lambda: ml.Model(
            1.0,
            lambda t, x, h, dw: (x * (1 - 5 * h) + dw) / (1 + 5 * h),
            weak_order=2,
            strong_order=1,
        ),
        lambda: ml.Model(0.0, lambda t, x, h, dw: max(x + dw, 0), weak_order=0.5),
        lambda: ml.Model(1.0, lambda t, x, h, dw: x + x * h),
    ],
)
def test_a_true_order_is_not(model):
    assert not _warnings(model())


def test_an_order_that_is_too_high_still_leaves_an_honest_error_bar():
    model = ml.Model(0.0, lambda t, x, h, dw: max(x + dw, 0), weak_order=2)
    orders = [ml.Paths(each, CALL).facts.least_order for each in (model, stock(weak_order=2))]
    assert orders == [0.5, 1]
    with pytest.warns(UserWarning, match="weak_order=2"):
        assert_agrees(ml.estimate(ml.Paths(model, ml.Call(0)), 0.02, seed=1), np.sqrt(2 / np.pi))


def test_a_step_that_cannot_be_compiled_runs_as_python():
    def implicit(t, x, h, dw, kappa):
        return optimize.brentq(lambda y: y + kappa * y * h - x - dw, -1e3, 1e3)

    with pytest.warns(UserWarning, match="runs as Python"):
        slow = ml.Model(1.0, implicit, parameters={"kappa": 1})
    fast = ml.Model(1.0, lambda t, x, h, dw: (x + dw) / (1 + h))
    np.testing.assert_allclose(
        *(ml.simulate(m, [1], 9, steps=4, seed=1) for m in (slow, fast)), 1e-9
    )


def test_a_linear_system_is_compiled():
    matrix = np.array([[0, 1], [-4, -0.5]])

    def implicit(t, x, h, dw):
        return np.linalg.solve(np.eye(2) - h * matrix, x + np.array([0, dw]))

    with warnings.catch_warnings(action="error"):
        problem = ml.Paths(ml.Model([1.0, 0.0], implicit), lambda x: x)
    x = implicit(0, implicit(0, np.array([1, 0]), 0.5, 0.3), 0.5, -0.2)
    np.testing.assert_allclose(problem.evaluate(1, np.c_[[0.3, -0.2]] * 2**0.5).ravel(), x)


def test_a_bridge_of_a_step_that_reflects_is_warned_of():
    barrier = ml.Barrier(ml.Digital(-1), -0.02)
    with pytest.warns(UserWarning, match="free Brownian bridge"):
        ml.mlmc(ml.Paths(ml.Model(0.3, lambda t, x, h, dw: abs(x + dw)), barrier), 0.1, seed=1)
    truncated = ml.Model(0.3, lambda t, x, h, dw: x + (1 + max(x, 0)) * dw)
    with warnings.catch_warnings(action="error"):
        ml.mlmc(ml.Paths(truncated, barrier), 0.1, seed=1)


def test_a_step_that_leaves_its_domain_is_named():
    root = ml.Model(0.1, lambda t, x, h, dw: x + math.sqrt(x) * dw)
    with pytest.raises(ValueError, match="math domain") as caught:
        ml.mlmc(ml.Paths(root, ml.Call(0)), 0.01, seed=1)
    assert "step was called at t=" in caught.value.__notes__[0]


def test_a_run_is_resumed_only_with_the_same_parameters():
    problem = ml.Paths(stock(), CALL)
    rough = ml.mlmc(problem, 0.2, seed=1)
    assert ml.mlmc(cloudpickle.loads(cloudpickle.dumps(problem)), 0.1, resume=rough).converged
    other = replace(stock(), parameters={"drift": 0.05, "vol": 0.21})
    with pytest.raises(ValueError, match="different problem"):
        ml.mlmc(problem.replace(model=other), 0.1, resume=rough)


_GENERATOR = np.random.default_rng(1)


def _walk(t, x, h, dw):
    return x + dw


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.Model(1, 2), "step=2"),
        (lambda: ml.Model(1, lambda t, x: x), r"\(t, x, h, dw, \*\*parameters\)"),
        (lambda: ml.Model(1, _walk, parameters={"vol": 1}), "vol"),
        (lambda: ml.Model(1, _walk, parameters={"vol": [1, 2]}), r"parameters\['vol'\]"),
        (lambda: ml.Model(1, _walk, parameters=[0.2]), "dict of numbers"),
        (lambda: ml.Model(1, _walk, parameters={"x0": 1}), "none of the names"),
        (lambda: ml.Model(1, _walk, noises=2), "returns shape"),
        (lambda: ml.Model(1, _walk, noises=0), "noises=0"),
        (lambda: ml.Model(1, _walk, weak_order=0), "weak_order=0"),
        (lambda: ml.Model(1, lambda t, x, h, dw: x + _GENERATOR.normal()), "random numbers"),
        (lambda: ml.Model(1, lambda t, x, h, dw: x + _GENERATOR.poisson(h)), "random numbers"),
        (lambda: ml.Model(1, lambda t, x, h, dw: x + dw[1]), "only if noises="),
        (lambda: ml.sensitivity(ml.Paths(stock(), CALL), "vols"), "did you mean 'vol'"),
        (lambda: ml.simulate(GBM, [1, 0.5], 3), "increase"),
        (lambda: ml.simulate(GBM, [0], 3), "no time after"),
        (lambda: ml.simulate(GBM, [1], 0), "paths=0"),
        (lambda: ml.simulate(GBM, [0.5, 1], 10**9), "above the limit"),
        (lambda: ml.simulate(GBM, [1], 3, scheme="qe"), "scheme='qe'"),
        (lambda: ml.simulate(ml.Paths(GBM, CALL), [1], 3), "pass a model"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_simulated_paths_have_the_models_law_and_labels():
    model = ml.GBM({"a": 100, "b": 50}, {"b": 0.4, "a": 0.2}, 0.05, correlation=0.6)
    paths = ml.simulate(model, [0, 0.25, 1], 20_000, seed=1)
    assert paths.dims == ("path", "time", "asset")
    assert (paths.sel(time=0) == [100, 50]).all()
    first, second = np.log(paths).diff("time").transpose("time", "asset", "path").values
    law = stats.norm((0.05 - 0.08) * 0.75, 0.4 * 0.75**0.5)
    assert stats.kstest(second[1], law.cdf).pvalue > 1e-5
    np.testing.assert_allclose(
        np.corrcoef([*first, second[0]])[0], [1, 0.6, 0], atol=SIGMAS / 20_000**0.5
    )


@pytest.mark.parametrize(
    ("model", "mean"),
    [
        (ml.CIR(1, 2, 0.5, 1.5), 0.5 + 0.5 * np.exp(-2)),
        (ml.Heston(1, 0.04, 2, 0.04, 0.5, -0.7, 0.1), np.exp(0.1)),
        (ml.LocalVol(100, rate=0.1), 100 * np.exp(0.1)),
        (ml.SDE(1.0, lambda t, x: -3 * x, lambda t, x: 0.01), np.exp(-3)),
    ],
)
def test_every_model_can_be_simulated_finely_enough(model, mean):
    ends = ml.simulate(model, [1], 5000, seed=1)
    assert ends.dims == ("path", "time")
    assert abs(ends.mean() - mean) < SIGMAS * ends.std() / 5000**0.5


def test_a_seed_fixes_each_path_however_many_are_asked_for():
    few, many = (ml.simulate(GBM, [0.5, 1], count, seed=7) for count in (5, 1000))
    np.testing.assert_array_equal(few, many[:5])
    assert len(np.unique(many)) == many.size
    fresh = ml.simulate(GBM, [1], 5)
    np.testing.assert_array_equal(fresh, ml.simulate(GBM, [1], 5, seed=int(fresh.seed)))


def test_paths_that_are_lost_or_unstable_are_warned_of():
    with pytest.warns(UserWarning, match="unstable at steps=10"):
        ml.simulate(
            ml.SDE(1.0, lambda t, x: -100 * x, lambda t, x: 1), [1], 3, scheme="euler", steps=10
        )
    root = ml.SDE(0.1, lambda t, x: -1, lambda t, x: np.sqrt(x))
    with pytest.warns(UserWarning, match="paths are not finite"):
        ml.simulate(root, [1], 10, seed=1)
