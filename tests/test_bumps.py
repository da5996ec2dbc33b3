"""Central differences of a given size, against differences of closed forms."""

import functools

import numpy as np
import pytest
from helpers import assert_agrees, black_scholes
from scipy.stats import norm

import mlpaper as ml

CALL = ml.Call(100)
PLAIN = ml.Paths(ml.GBM(100, 0.2, 0.05), CALL)


def price(spot=100, vol=0.2, rate=0.05, maturity=1.0, strike=100, kind=ml.Call):
    return black_scholes(kind(strike), spot, vol, rate, maturity=maturity)


def difference(function, middle, bump):
    return (function(middle + bump) - function(middle - bump)) / (2 * bump)


@pytest.mark.parametrize(
    ("name", "middle", "bump"),
    [
        ("spot", 100, 30),
        ("vol", 0.2, 0.1),
        ("rate", 0.05, 0.2),
        ("maturity", 1, 0.6),
        ("strike", 100, 30),
    ],
)
def test_the_value_is_that_of_the_difference_of_that_absolute_size(name, middle, bump):
    """These bumps are so large that the derivative itself is many errors away."""
    truth = difference(lambda x: price(**{name: x}), middle, bump)
    problem = ml.sensitivity(PLAIN, name, bump=bump)
    assert_agrees(ml.estimate(problem, rtol=1e-3, seed=1), truth)
    assert ml.reference_value(problem) == pytest.approx(truth)


@pytest.mark.parametrize(
    "inner", [ml.smooth, ml.condition, ml.control, ml.antithetic, ml.rotate, ml.importance]
)
def test_a_transformed_problem_is_bumped_on_shared_paths(inner):
    gamma = ml.mlmc(ml.sensitivity(inner(PLAIN), "spot", 2, bump=2.0), 3e-4, seed=1)
    assert_agrees(gamma, (price(102) - 2 * price() + price(98)) / 4, 1e-9)
    assert gamma.cost < 1e8  # independent paths would take 10¹⁰


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("problem", "name", "order", "bump", "tol", "truth"),
    [
        (PLAIN.replace(scheme="exact"), "spot", 2, 0.01, 1e-3, norm.pdf(0.35) / 20),
        # A stopped martingale keeps its mean, but most of that comes from paths that just survive.
        (
            ml.Paths(ml.SDE(0.3, lambda t, x: 0, lambda t, x: 1, absorb=(0, None)), ml.Call(0)),
            "x0",
            1,
            1e-4,
            0.05,
            1,
        ),
        # The drift's share of this derivative is smooth, and that of the number of jumps is not.
        (
            ml.Paths(ml.GBM(1, 0.2, jumps=ml.Jumps(0.1, -1.0)), ml.Call(0), scheme="exact"),
            "intensity",
            1,
            1e-4,
            0.05,
            0,
        ),
    ],
    ids=["kink", "boundary", "jump"],
)
def test_the_rare_samples_that_carry_a_small_bump_are_not_missed(
    problem, name, order, bump, tol, truth, seed
):
    assert_agrees(
        ml.estimate(ml.sensitivity(problem, name, order, bump=bump), tol, seed=seed), truth
    )


def test_a_bump_of_an_exact_derivative_gives_a_cross_derivative():
    def delta(vol):
        return norm.cdf((0.05 + vol**2 / 2) / vol)

    vanna = ml.sensitivity(ml.sensitivity(PLAIN, "spot"), "vol", bump=0.02)
    assert_agrees(ml.estimate(vanna, 2e-3, seed=1), difference(delta, 0.2, 0.02))


def test_lists_of_assets_curves_and_correlations_are_labelled():
    vols = {"a": ml.Curve([0.5, 1], [0.1, 0.3]), "b": 0.2}
    model = ml.GBM({"a": 100, "b": 100}, vols, correlation=0.3)
    exchange = ml.Paths(model, ml.Call(0, on=ml.Basket([1, -1])), scheme="exact")

    def margrabe(x):
        variance = np.mean(x[:2] ** 2 + x[2] ** 2 - 2 * x[3] * x[:2] * x[2])
        return black_scholes(CALL, 100, np.sqrt(variance))

    numbers, moves = np.array([0.1, 0.3, 0.2, 0.3]), 0.05 * np.eye(4)
    truth = [(margrabe(numbers + move) - margrabe(numbers - move)) / 0.1 for move in moves]
    result = ml.estimate(ml.sensitivity(exchange, ["vol", "correlation"], bump=0.05), 0.03, seed=1)
    assert result.labels == ("vol[a] to 0.5", "vol[a] to 1", "vol[b]", "correlation[a, b]")
    assert_agrees(result, truth)


@pytest.mark.parametrize("vol", [lambda t, s: 0.2, ml.Surface([1], [100], [[0.2]])])
def test_a_local_volatility_is_shifted_in_parallel(vol):
    digital = ml.Paths(ml.LocalVol(100, vol, 0.05), ml.Digital(100), scheme="log_euler")
    truth = difference(lambda x: price(vol=x, kind=ml.Digital), 0.2, 0.05)
    assert_agrees(ml.estimate(ml.sensitivity(digital, "vol", bump=0.05), 0.01, seed=1), truth)


def test_a_greek_that_is_too_noisy_names_the_bump_that_answers():
    def note(s):
        return 100.0 if s.min() > 80 else s[-1]

    problem = ml.Paths(ml.LocalVol(100), ml.Contract(note, np.arange(1, 253) / 252))
    with pytest.warns(ml.ConvergenceWarning, match="pass bump="):
        ml.mlmc(ml.sensitivity(problem, "spot"), 0.02, seed=1, max_cost=3e8)
    bumped = ml.sensitivity(ml.skeleton(problem), "spot", bump=1.0)
    assert ml.mlmc(bumped, 0.02, seed=1, max_cost=3e8).converged


def test_a_books_loss_is_bumped():
    """A share that is held long loses more than c if it falls by that much."""
    book = ml.Portfolio(ml.GBM(100, 0.2), [{"asset": 0, "kind": "stock", "quantity": 1}])
    tail = ml.Loss(book, 0.25).exceeds(10)

    def chance(spot=100, vol=0.2, horizon=0.25, strike=10):
        spread = vol * horizon**0.5
        return norm.cdf(np.log(1 - strike / spot) / spread + spread / 2)

    for name, middle, bump in (
        ("spot", 100, 20),
        ("vol", 0.2, 0.05),
        ("horizon", 0.25, 0.1),
        ("strike", 10, 2),
    ):
        truth = difference(lambda x, name=name: chance(**{name: x}), middle, bump)
        assert_agrees(ml.estimate(ml.sensitivity(tail, name, bump=bump), rtol=0.01, seed=1), truth)


def test_a_keyword_of_a_partial_function_is_bumped():
    def level(level, z, power):
        return np.exp(power * z[0]) * (1 + 2.0**-level)

    ladder = ml.Levels(functools.partial(level, power=1), 1)
    truth = difference(lambda x: np.exp(x * x / 2), 1, 0.2)
    assert_agrees(ml.estimate(ml.sensitivity(ladder, "power", bump=0.2), 0.01, seed=1), truth)
    model = ml.SDE(0.0, functools.partial(lambda t, x, push: push, push=1), lambda t, x: 1)
    slope = ml.sensitivity(ml.Paths(model, np.square), "push", bump=0.1)
    assert_agrees(ml.estimate(slope, 0.01, seed=1), 2)


def test_a_run_is_resumed_only_with_the_same_bump():
    rough = ml.mlmc(ml.sensitivity(PLAIN, "spot", bump=1), 0.01, seed=1)
    assert ml.mlmc(ml.sensitivity(PLAIN, "spot", bump=1), 0.005, resume=rough).converged
    with pytest.raises(ValueError, match="different problem"):
        ml.mlmc(ml.sensitivity(PLAIN, "spot", bump=2), 0.005, resume=rough)


@pytest.mark.parametrize(
    ("problem", "name", "bump", "message"),
    [
        (PLAIN, "spot", 0, "bump=0"),
        (PLAIN, "spot", "1", "bump='1'"),
        (PLAIN, "spot", 1e-12, "lost in the rounding"),
        (PLAIN, "vol", 0.5, "cannot be moved by -0.5"),
        (PLAIN, "time", 0.1, 'bump= for "maturity"'),
        (
            ml.Paths(
                ml.Model(
                    0.0, lambda t, x, h, dw, strike: x + strike * dw, parameters={"strike": 1}
                ),
                CALL,
            ),
            "strike",
            0.1,
            "another name",
        ),
        (ml.Levels(lambda level, z: z[0], 1), "x", 1, "functools.partial"),
        (ml.smooth(ml.antithetic(ml.smooth(PLAIN))), "spot", None, "pass bump="),
    ],
)
def test_bad_input_is_refused(problem, name, bump, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ml.sensitivity(problem, name, bump=bump)
