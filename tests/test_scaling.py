"""Code and declared work grow as the arithmetic does. Nothing here reads the clock."""

import numpy as np
import pytest
from scipy import special, stats

import mlpaper as ml
from mlpaper._compiler.formulas.nodes import Node
from mlpaper._methods.preintegration import line


def matrix(size):
    return np.random.default_rng(0).normal(size=(size, size)) / size**0.5


def drift(coupling, size):
    a, side, first = matrix(size), int(size**0.5), np.eye(size)[0]
    return {
        "mean": lambda t, x: x.mean() - x**3,
        "ring": lambda t, x: np.roll(x, 1) + np.roll(x, -1) - x**3,
        "moments": lambda t, x: np.roll(x, 1) + x.mean() - x * x.var() - x**3,
        "star": lambda t, x: np.array([x.mean(), *[x[0] * y for y in x[1:]]]) - x**3 + first,
        "grid": lambda t, x: sum(np.roll(x, k) for k in (1, -1, side, -side)) - x**3,
        "dense": lambda t, x: a @ x - x**3,
        "network": lambda t, x: np.tanh(a @ x) - x**3,
        "growing": lambda t, x: x.mean() + 4 * x - x**3,  # some of its pivots are raised
        "growing dense": lambda t, x: a @ x + 4 * x - x**3,
    }[coupling]


def implicit(function, size, payoff=lambda x: x):
    model = ml.SDE(np.linspace(0.5, 1, size), function, lambda t, x: np.full(size, 0.3))
    return ml.Paths(model, payoff, 0.5, scheme="implicit")


def one_step(function, size, z):
    """The step of `implicit`, with a Jacobian by central differences and a plain elimination."""
    x = np.linspace(0.5, 1, size)
    moved = x + 1e-5 * np.eye(size), x - 1e-5 * np.eye(size)
    up, down = (np.transpose([function(0, y) for y in ys]) for ys in moved)
    a = np.eye(size) - 0.25 * (up - down) / 2e-5
    b = 0.5 * function(0, x)[:, None] + 0.3 * 0.5**0.5 * z
    for k in range(size):
        a[k, k] = max(a[k, k], 0.5)
        factors = a[k + 1 :, k, None] / a[k, k]
        a[k + 1 :] -= factors * a[k]
        b[k + 1 :] -= factors * b[k]
    return x[:, None] + np.linalg.solve(np.triu(a), b)


def instructions(kernels):
    stages = kernels.stages.values()
    return sum(len(part.program.instructions) for stage in stages for part in stage._parts)


@pytest.mark.parametrize(
    ("coupling", "size"),
    [
        *((name, 40) for name in ("mean", "ring", "moments", "star", "dense", "network")),
        *[("mean", 3), ("network", 17), ("grid", 100), ("growing", 12), ("growing dense", 40)],
    ],
)
def test_every_form_of_the_elimination_takes_the_same_step(coupling, size):
    function, z = drift(coupling, size), np.random.default_rng(1).normal(size=(size, 16))
    stepped = implicit(function, size).evaluate(0, z)[0]
    assert stepped == pytest.approx(one_step(function, size, z), rel=1e-6, abs=1e-6)


def test_a_large_system_that_runs_as_python_is_solved_too():
    def function(t, x):
        return special.j0(x.mean(axis=0)) - x

    with pytest.warns(UserWarning, match="runs as Python"):
        problem = implicit(function, 37)
    z = np.random.default_rng(1).normal(size=(37, 16))
    assert problem.evaluate(0, z)[0] == pytest.approx(one_step(function, 37, z), abs=1e-3)


def test_a_large_linear_system_is_smoothed_and_sampled_in_single_precision():
    a = matrix(37) - np.eye(37)
    problem = implicit(lambda t, x: a @ x, 37, ml.Digital(0.5))
    ends = one_step(lambda t, x: a @ x, 37, np.c_[np.zeros(37), np.eye(37)])[0]
    truth = stats.norm.sf(0.5, ends[0], np.linalg.norm(ends[1:] - ends[0]))
    for form, normals, samples in (
        (ml.smooth(problem), "exact", 500),
        (problem, "dyadic", (500, 500)),
    ):
        result = ml.mc(form, samples=samples, steps=1, normals=normals, seed=1, workers=1)
        assert abs(result.value - truth) < 4 * result.stderr + 1e-6


@pytest.mark.parametrize("coupling", ["mean", "ring", "moments", "star", "dense"])
def test_the_code_of_an_implicit_step_grows_as_the_components(coupling):
    small, large = (implicit(drift(coupling, size), size) for size in (40, 80))
    assert instructions(large.kernels[0][1]) < 2.2 * instructions(small.kernels[0][1])
    assert large.cost(0, 1) < (8 if coupling == "dense" else 2.2) * small.cost(0, 1)


def correlations(size, payoff):
    model = ml.GBM([1.0] * size, 0.2, correlation=0.3)
    return ml.sensitivity(ml.Paths(model, payoff, scheme="exact"), "correlation")


@pytest.mark.parametrize(
    "payoff", [lambda d: ml.Call(1, ml.Max()), lambda d: ml.Digital(1, on=ml.Basket([1 / d] * d))]
)
def test_derivatives_by_correlations_take_formulas_in_proportion_to_the_pairs(payoff, monkeypatch):
    made, make = [], Node.__init__
    monkeypatch.setattr(Node, "__init__", lambda *args: made.append(make(*args)))
    counts = []
    for size in 16, 48:
        made.clear()
        correlations(size, payoff(size))
        counts.append(len(made))
    assert counts[1] < 10 * counts[0]


@pytest.mark.parametrize("jumps", [False, True])
def test_derivatives_by_many_correlations_are_right(jumps):
    """The geometric mean is lognormal, and each correlation adds alike to its variance."""
    size, mean = 17, -0.02
    spread = 0.2 * np.sqrt((1 + 0.3 * (size - 1)) / size)

    def payoff(x):
        logarithm = np.log(x).mean(axis=0)
        return 1.0 * (logarithm > 0.1) if jumps else np.exp(logarithm)

    edge = (0.1 - mean) / spread
    by_spread = stats.norm.pdf(edge) * edge / spread
    by_spread = by_spread if jumps else spread * np.exp(mean + spread**2 / 2)
    result = ml.mc(correlations(size, payoff), samples=200_000, steps=1, seed=1, workers=1)
    truth = by_spread * 0.2**2 / size**2 / spread
    assert (np.abs(result.value - truth) < 4.5 * result.stderr).all()
    if not jumps:
        assert result.stderr.max() < truth / 2


BOX = ml.SDE(0.0, lambda t, x: 0.0, lambda t, x: 1.0 if abs(x) < 1 else 0.0)
SABR = ml.SDE(
    [0.05, 0.4], lambda t, x: [0, 0], lambda t, x: [x[1] * max(x[0], 0) ** 0.3, 0.6 * x[1]]
)


@pytest.mark.parametrize("model", [BOX, SABR, ml.CIR(0.04, 1, 0.04, 0.5)])
def test_smoothing_declares_the_dense_scan_of_paths_that_stop(model):
    plain = ml.Paths(model, ml.Digital(0.05), scheme="euler", steps=32)
    smoothed = ml.smooth(plain)
    scan = len(line._DENSE) * plain.stepping_work(0, 1, smoothed._replays[0].line)
    assert smoothed.cost(0, 1) > 2 * scan
    assert smoothed.cost(12, 1) / smoothed.cost(11, 1) == pytest.approx(2, rel=0.01)


def test_smoothing_a_monotone_statistic_keeps_its_usual_cost():
    plain = ml.Paths(ml.GBM(100, 0.2), ml.Digital(100), steps=32)
    assert ml.smooth(plain).cost(1, 2) < 3 * plain.cost(1, 2)


def test_no_scheme_is_first_where_it_cannot_help():
    assert BOX.promising_schemes(1.0)[0] == SABR.promising_schemes(1.0)[0] == "euler"


def test_estimate_does_not_smooth_where_the_search_for_roots_is_slow():
    boxed = ml.SDE(0.0, lambda t, x: 0.0, lambda t, x: 1.0 if abs(x) < 1 else 0.0)
    assert "smooth" not in ml.plan(ml.Paths(boxed, ml.Digital(0.2)), 0.02, seed=1).call


def test_no_drift_is_sought_that_would_cost_more_than_the_run():
    """The search would take thirty times the first samples, which on daily dates are expensive."""
    model = ml.LocalVol([100] * 3, lambda t, s: np.interp(s, [60, 110], [0.4, 0.2]))
    note = ml.Contract(lambda s: s[-1].min() if s.min() < 70 else 100, np.arange(1, 253) / 252)
    plan = ml.plan(ml.Paths(model, note), 0.02, seed=1)
    assert "skeleton" in plan.call
    assert not any("importance" in call for call in plan.alternatives)


def test_a_rare_worst_of_takes_its_drift_without_conditioning():
    model = ml.GBM([110, 102, 132], [0.1, 0.09, 0.09], 0.026, 0.039, correlation=0.4)
    result = ml.estimate(ml.Paths(model, ml.Put(44, ml.Min()), 3.3), rtol=3e-3, seed=1)
    assert result.converged
    assert result.cost < 5e7
