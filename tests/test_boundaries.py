"""Absorbing and reflecting boundaries, against closed forms and the backward equation."""

import warnings

import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees
from scipy import stats

import mlpaper as ml
from mlpaper.compendium.generated.truths.passages import within_boundaries

TOP = np.expm1(-0.4) / np.expm1(-1.6)  # the chance that `WALK` leaves at the top
WALK = ml.SDE(0.2, lambda t, x: 1, lambda t, x: 1, absorb=(0, 0.8))


def drift(x):
    return 0.5 - 2 * x


def noise(x):
    return 0.7 + 0.4 * np.tanh(x)


def bent(**ends):
    return ml.SDE(0.0, lambda t, x: drift(x), lambda t, x: noise(x), **ends)


def motion(x0, **ends):
    return ml.SDE(x0, lambda t, x: 0, lambda t, x: 1, **ends)


def test_the_backward_equation_agrees_with_closed_forms():
    terms = np.ones_like, np.ones_like, (-0.2, 0.6)
    assert within_boundaries(*terms, (True, True), 5, "above") == pytest.approx(TOP, 1e-5)
    assert within_boundaries(*terms, (True, True), 5, "time") == pytest.approx(
        0.8 * TOP - 0.2, 1e-5
    )
    settled = np.expm1(0.4) / np.expm1(1.6)
    assert within_boundaries(*terms, (False, False), 5, "below") == pytest.approx(settled, 1e-5)


@pytest.mark.parametrize(
    "run",
    [
        lambda p, tol: ml.estimate(p, tol / 4, seed=1),
        lambda p, tol: ml.mlmc(p, tol, seed=1, normals="dyadic"),
        lambda p, tol: ml.mlqmc(ml.importance(p), tol, seed=1),
        lambda p, tol: ml.mlmc(ml.antithetic(p.replace(scheme="implicit")), tol, seed=1),
    ],
)
def test_the_time_and_the_side_of_an_exit(run):
    assert_agrees(run(ml.Paths(WALK, ml.ExitTime(), 2), 4e-4), 0.8 * TOP - 0.2)
    assert_agrees(run(ml.Paths(WALK, ml.Digital(0.4), 2), 3e-3), TOP)


def test_one_step_is_exact_for_a_brownian_motion():
    def one_step(model, payoff):
        return ml.qmc(ml.Paths(model, payoff), samples=2**18, steps=1, seed=1)

    absorbed, reflected = motion(0.5, absorb=(0, None)), motion(0.0, reflect=(None, 0))
    touched = 2 * stats.norm.sf(0.5)
    assert_agrees(one_step(absorbed, ml.Digital(1e-9, below=True)), touched)
    time = 1 - 1.25 * touched + stats.norm.pdf(0.5)  # the integral of the chance of being alive
    assert_agrees(one_step(absorbed, ml.ExitTime()), time, 1e-7)
    assert_agrees(one_step(reflected, ml.Put(0)), np.sqrt(2 / np.pi))


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"absorb": (-0.4, 0.9)}, "time"),
        ({"absorb": (-0.4, 0.9)}, "call"),
        ({"reflect": (-0.4, 0.9)}, "call"),
        ({"reflect": (-0.4, None), "absorb": (None, 0.9)}, "time"),
        ({"reflect": (-np.inf, 0.9), "absorb": (-0.4, np.inf)}, "call"),
    ],
)
def test_the_weak_order_is_one_and_the_levels_telescope(options, kind, scheme):
    absorbs = tuple(end in (-0.4, 0.9) for end in options.get("absorb", (None, None)))
    truth = within_boundaries(drift, noise, (-0.4, 0.9), absorbs, 1, kind)
    problem = ml.Paths(
        bent(**options), ml.ExitTime() if kind == "time" else ml.Call(0), scheme=scheme
    )
    coarse, fine = (ml.qmc(problem, steps=n, samples=2**17, seed=n) for n in (8, 64))
    # Order ½ would leave 0.35 of the error.
    assert abs(fine.value - truth) < 0.2 * abs(coarse.value - truth) + SIGMAS * fine.stderr
    # The levels must telescope even where a step is as wide as the interval.
    assert abs(ml.diagnose(problem, 4, 300_000, seed=1).telescoping).max() < SIGMAS


def test_all_the_components_stop():
    clocked = ml.SDE([0.2, 0], lambda t, x: [1, 1], lambda t, x: [1, 0], absorb=(0, 0.8))
    time = ml.Paths(clocked, ml.Call(0, on=ml.Basket([0, 1])), 2)
    assert_agrees(ml.mlmc(time, 2e-3, seed=1), 0.8 * TOP - 0.2)
    paths = ml.simulate(clocked, [1, 2], 500, seed=1)
    gone = np.isin(paths[:, 0, 0], [0, 0.8])
    assert gone.mean() > 0.95
    np.testing.assert_array_equal(paths[gone, 0], paths[gone, 1])


def test_payoffs_on_dates_and_averages_see_the_stopped_path():
    """A stopped martingale keeps its mean."""
    model, dates = motion(0.3, absorb=(0, None)), np.arange(1, 101) / 100
    for on in ml.Average(), ml.Average(fixings=dates):
        assert_agrees(ml.estimate(ml.Paths(model, ml.Call(0, on=on)), 2e-3, seed=1), 0.3)


def test_a_jump_beyond_a_boundary_ends_on_it():
    ruin = ml.SDE(1.0, lambda t, x: 0, lambda t, x: 0, jumps=ml.Jumps(2, -5.0), absorb=(0, None))
    assert_agrees(ml.mlqmc(ml.Paths(ruin, ml.ExitTime()), 1e-3, seed=1), -np.expm1(-2) / 2)
    assert {*ml.simulate(ruin, [1], 100, seed=1).values.ravel()} == {0, 1}
    floored = ml.SDE(
        0.0, lambda t, x: 1, lambda t, x: 0, jumps=ml.Jumps(2, -5.0), reflect=(0, None)
    )
    assert_agrees(ml.mlqmc(ml.Paths(floored, ml.Call(0)), 1e-3, seed=1), -np.expm1(-2) / 2)


def test_the_equation_beyond_a_boundary_does_not_count():
    """This drift explodes above 1, and the logarithm has no value below -1."""
    functions = (lambda x: 3 * x**2 + np.log(1 + x)), np.ones_like
    model = ml.SDE(0.0, lambda t, x: functions[0](x), lambda t, x: 1, absorb=(-0.5, 1))
    truth = within_boundaries(*functions, (-0.5, 1), (True, True), 3, "call")
    assert_agrees(ml.estimate(ml.Paths(model, ml.Call(0), 3), 3e-3, seed=1), truth)


def test_greeks():
    """The mean exit time is 0.8·p(x) - x, where p is the chance of the top."""
    time = ml.Paths(WALK, ml.ExitTime(), 2)
    slope = -1.6 * np.exp(-0.4) / np.expm1(-1.6) - 1
    assert_agrees(ml.estimate(ml.sensitivity(time, "x0"), 3e-3, seed=1), slope)
    side = time.replace(payoff=ml.Call(0))
    for problem, order in (side, 1), (time, 2):
        with pytest.raises(ValueError, match="pass bump="):
            ml.sensitivity(problem, "x0", order)
    difference = 0.8 * (np.expm1(-0.6) - np.expm1(-0.2)) / np.expm1(-1.6) / 0.2
    assert_agrees(ml.estimate(ml.sensitivity(side, "x0", bump=0.1), 0.01, seed=1), difference)


def test_an_exit_time_is_not_discounted():
    model = ml.SDE(0.2, lambda t, x: 1, lambda t, x: 1, 0.5, absorb=(0, 0.8))
    assert_agrees(ml.estimate(ml.Paths(model, ml.ExitTime(), 2), 1e-3, seed=1), 0.8 * TOP - 0.2)


def test_a_population_dies_out():
    """Feller's diffusion from x is extinct by the time 1 with the chance exp(-2x)."""
    model = ml.SDE(0.5, lambda t, x: 0, lambda t, x: np.sqrt(x), absorb=(0, None))
    assert_agrees(ml.estimate(ml.Paths(model, ml.Digital(0)), 2e-3, seed=1), -np.expm1(-1))


@pytest.mark.parametrize(
    ("push", "spread", "absorbs", "kind"),
    [
        (lambda x: 30 * np.exp(-(x + 0.5) / 0.03), lambda x: 1 + 0 * x, True, "time"),
        (lambda x: 0 * x, lambda x: 1 - 0.8 * np.exp(-(x + 0.5) / 0.05), False, "call"),
    ],
)
def test_a_thin_layer_at_a_boundary_is_resolved(push, spread, absorbs, kind):
    ends = {"absorb" if absorbs else "reflect": (-0.5, None)}
    model = ml.SDE(0.0, lambda t, x: push(x), lambda t, x: spread(x), **ends)
    truth = within_boundaries(push, spread, (-0.5, 3.5), (absorbs, False), 0.5, kind)
    problem = ml.Paths(model, ml.ExitTime() if absorbs else ml.Call(0), 0.5)
    assert_agrees(ml.mlmc(problem, 4e-3, seed=1), truth)


def test_grids_that_all_step_over_a_wall_are_not_trusted():
    """They agree on 0.853. The backward equation gives 0.903."""
    wall = ml.SDE(1.0, lambda t, x: 60.0 if x < 0.03 else 0.0, lambda t, x: 1, absorb=(0, None))
    with pytest.warns(ml.ConvergenceWarning, match="max_cost"):
        ml.mlmc(ml.Paths(wall, ml.ExitTime()), 3e-3, seed=1, max_cost=1e8)


def test_a_boundary_that_paths_never_reach_is_named_if_bridges_would():
    """The radius of a planar Brownian motion leaves the unit disc after (1 - x²)/2, on average."""

    def radius(ends):
        model = ml.SDE(0.5, lambda t, x: 0.5 / x, lambda t, x: 1, absorb=ends)
        return ml.Paths(model, ml.ExitTime(), 4)

    with pytest.warns(ml.ConvergenceWarning, match="put None for that end"):
        ml.mlmc(radius((0, 1)), 0.05, seed=1, max_cost=1e7)
    growth = ml.SDE(1.0, lambda t, x: x, lambda t, x: 0.2 * x, absorb=(0, None))
    assert_agrees(ml.estimate(ml.Paths(growth, ml.Call(0)), 0.01, seed=1), np.e)


def test_an_exit_without_noise_has_a_derivative():
    steady = ml.Paths(ml.SDE(0.3, lambda t, x: -1, lambda t, x: 0, absorb=(0, None)), ml.ExitTime())
    assert ml.mc(ml.sensitivity(steady, "x0"), samples=16, steps=4).value == pytest.approx(1)


def test_paths_that_stick_past_zero_are_told_of_absorb():
    sticky = ml.SDE(0.3, lambda t, x: 0, lambda t, x: 1.0 * (x > 0))
    with pytest.warns(UserWarning, match=r"absorb=\(0, None\)"):
        ml.mc(ml.Paths(sticky, ml.Call(0)), samples=100, steps=16, seed=1)
    population = ml.SDE(0.3, lambda t, x: 0, lambda t, x: np.sqrt(np.abs(x)))
    with warnings.catch_warnings(action="error"):  # it is stopped at zero without being told
        ml.mc(ml.Paths(population, ml.Call(0)), samples=100, steps=16, seed=1)


@pytest.mark.parametrize(
    "diffusion", [lambda t, x: 1.0 * (x > -0.5), lambda t, x: np.sqrt(np.maximum(1 - x * x, 0))]
)
def test_paths_that_stick_elsewhere_are_not_told_to_stop_at_zero(diffusion):
    problem = ml.Paths(ml.SDE(0.3, lambda t, x: 0, diffusion), lambda x: x)
    with warnings.catch_warnings(action="error"):
        assert_agrees(ml.mc(problem, samples=10_000, steps=16, seed=1), 0.3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: motion(0.0, absorb=1), "not a pair"),
        (lambda: motion(0.0, absorb=(-1, "1")), r"absorb\[1\]"),
        (lambda: motion(0.0, absorb=(1, -1)), "x0=0 inside"),
        (lambda: motion(0.0, absorb=(0, 1)), "x0=0 inside"),
        (lambda: motion(0.0, reflect=(0, 0)), "no room"),
        (lambda: motion(0.0, absorb=(-1, None), reflect=(-2, 1)), "on one side"),
        (lambda: ml.Paths(motion(0.0, reflect=(-1, 1)), ml.ExitTime()), "no absorbing boundary"),
        (lambda: ml.Paths(ml.GBM(1, 0.2), ml.ExitTime()), "no absorbing boundary"),
        (lambda: ml.Paths(WALK, ml.Barrier(ml.Call(0), 0.1)), "give the payoff dates="),
        (lambda: ml.Paths(WALK, ml.Lookback()), "give the payoff dates="),
        (lambda: ml.smooth(ml.Paths(WALK, ml.Call(0))), "boundaries"),
        (lambda: ml.condition(ml.Paths(WALK, ml.Call(0))), "boundaries"),
        (lambda: ml.asgq(ml.Paths(WALK, ml.Call(0)), 0.1, steps=32), "boundaries"),
    ],
)
def test_what_does_not_fit_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
