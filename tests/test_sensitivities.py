"""Exact derivatives, against differences of closed forms."""

import math

import numpy as np
import pytest
from helpers import assert_agrees, black_scholes, heston_call
from scipy import integrate
from scipy.stats import multivariate_normal, norm

import mlpaper as ml

MARKET = {"spot": 100.0, "vol": 0.3, "rate": 0.05, "dividend": 0.01}
GBM = ml.GBM(**MARKET)


def differences(price, at, names=None, order=1, step=1e-3):
    def moved(name, share):
        return np.asarray(price(**at | {name: at[name] + share * step * (abs(at[name]) or 1)}))

    weights = {1: (-0.5, 0, 0.5), 2: (1, -2, 1)}[order]
    return np.hstack(
        [
            sum(w * moved(name, k) for k, w in zip((-1, 0, 1), weights, strict=True))
            / (step * (abs(at[name]) or 1)) ** order
            for name in names or at
        ]
    )


def check(problem, truth, share=0.01, estimator=ml.estimate):
    """Each to a share of the largest, so that a wrong one of any size that matters shows."""
    result = estimator(problem, share * np.abs(truth).max() / 4, seed=1, max_cost=2e9)
    assert_agrees(result, truth if np.ndim(result.value) else truth[0], 1e-5 * np.abs(truth).max())
    return result


@pytest.mark.parametrize("payoff", [ml.Call([90, 110]), ml.Digital([90, 110], 7, below=True)])
@pytest.mark.parametrize("name", [*MARKET, "time", "maturity"])
def test_first_derivatives_of_black_and_scholes(payoff, name):
    def price(time, maturity, **market):
        return black_scholes(payoff, maturity=maturity - time, **market)

    truth = differences(price, MARKET | {"time": 0.0, "maturity": 0.7}, [name])
    check(ml.sensitivity(ml.Paths(GBM, payoff, 0.7), [name]), truth, 0.002)


@pytest.mark.parametrize("payoff", [ml.Put(105), ml.Digital(120)])
@pytest.mark.parametrize("name", ["spot", "vol", "rate"])
def test_second_derivatives_of_black_and_scholes(payoff, name):
    truth = differences(lambda **market: black_scholes(payoff, **market), MARKET, [name], 2, 3e-3)
    check(ml.sensitivity(ml.Paths(GBM, payoff), [name], 2), truth)


def test_a_vector_is_labelled_saved_and_shown(tmp_path):
    model = ml.GBM(
        {"A": 100, "B": 95}, {"B": 0.2, "A": ml.Curve([0.4, 1], [0.3, 0.1])}, correlation=0.3
    )
    greeks = ml.sensitivity(
        ml.Paths(model, ml.Call(0, ml.Basket([1, -1]))), ["spot", "vol", "correlation"]
    )

    def margrabe(a, b, early, late, other, rho):
        variances = [v**2 - 2 * rho * v * other + other**2 for v in (early, late)]
        return black_scholes(ml.Call(b), a, math.sqrt(np.dot([0.4, 0.6], variances)))

    at = {"a": 100, "b": 95, "early": 0.3, "late": 0.1, "other": 0.2, "rho": 0.3}
    result = check(greeks, differences(margrabe, at), 0.002)
    result.save(tmp_path / "greeks.nc")
    labels = "spot[A]", "spot[B]", "vol[A] to 0.4", "vol[A] to 1", "vol[B]", "correlation[A, B]"
    assert ml.load(tmp_path / "greeks.nc").labels == result.labels == labels
    assert "vol[A] to 0.4" in repr(result)


def down_and_out(spot, vol, rate, dividend, time):
    def call(s):
        return black_scholes(ml.Call(100), s, vol, rate, dividend, 1 - time)

    return call(spot) - (90 / spot) ** (2 * (rate - dividend) / vol**2 - 1) * call(90**2 / spot)


@pytest.mark.parametrize("scheme", [None, "milstein"])
def test_a_continuous_barrier(scheme):
    problem, at = ml.Paths(GBM, ml.Barrier(ml.Call(100), 90), scheme=scheme), MARKET | {"time": 0.0}
    check(ml.sensitivity(problem, [*at]), differences(down_and_out, at), 0.05 if scheme else 0.01)
    check(ml.sensitivity(problem, "spot"), differences(down_and_out, at, ["spot"]), 0.03)
    if not scheme:
        check(ml.sensitivity(problem, "spot", 2), differences(down_and_out, at, ["spot"], 2), 0.05)


def test_a_rebate_at_the_touch_feels_a_rate_of_zero():
    def price(rate):
        drift, gap = rate - 0.045, math.log(0.9)
        return integrate.quad(
            lambda t: -gap / t * norm.pdf(gap, drift * t, 0.3 * t**0.5) * math.exp(-rate * t), 0, 1
        )[0]

    problem = ml.Paths(ml.GBM(100, 0.3), ml.Barrier(ml.Digital(1e9), 90, rebate=1))
    check(ml.sensitivity(problem, "rate"), differences(price, {"rate": 0.0}))


def two_dates(a, b, early, late, vol, rho, first_rate, last_rate, time):
    """Pays if one asset is below 105 on the first date, and the other below 98 on the last."""
    spans = np.array([0.3 - time, 0.1, 0.5])
    variances = early**2 * spans[0], vol**2 * spans.sum()
    shared, accrued = (
        rho * early * vol * spans[0],
        first_rate * spans[:2].sum() + last_rate * spans[2],
    )
    means = [first_rate * spans[0] - variances[0] / 2, accrued - variances[1] / 2]
    law = multivariate_normal(means, [[variances[0], shared], [shared, variances[1]]])
    return math.exp(-accrued) * law.cdf(np.log([105 / a, 98 / b]))


def test_a_contract_that_jumps_by_every_kind_of_parameter():
    model = ml.GBM(
        [100, 95], [ml.Curve([0.3, 1], [0.3, 0.1]), 0.2], ml.Curve([0.4, 1], [0.05, 0.02]), 0, 0.6
    )
    problem = ml.Paths(model, ml.Contract(lambda s: s[0, 0] < 105 and s[1, 1] < 98, [0.3, 0.9]))
    at = {
        "a": 100,
        "b": 95,
        "early": 0.3,
        "late": 0.1,
        "vol": 0.2,
        "rho": 0.6,
        "first_rate": 0.05,
        "last_rate": 0.02,
        "time": 0.0,
    }
    check(
        ml.sensitivity(problem, ["spot", "vol", "correlation", "rate", "time"]),
        differences(two_dates, at),
    )
    check(ml.sensitivity(problem, "spot"), differences(two_dates, at, "ab"))
    check(ml.sensitivity(problem, "spot", 2), differences(two_dates, at, "ab", 2, 3e-3), 0.03)


def test_the_gamma_of_a_digital_on_the_best_of_two():
    model = ml.GBM([100, 100], [0.2, 0.3], correlation=0.3)

    def price(spot):
        law = multivariate_normal([-0.02, -0.045], [[0.04, 0.018], [0.018, 0.09]])
        return 1 - law.cdf(np.log([110 / spot, 1.1]))

    gamma = ml.sensitivity(ml.Paths(model, ml.Digital(110, on=ml.Max())), "spot", 2, asset=0)
    check(gamma, differences(price, {"spot": 100.0}, order=2, step=3e-3), 0.02)


HESTON = {"spot": 100.0, "v0": 0.05, "kappa": 2.0, "theta": 0.06, "rho": -0.6}


@pytest.mark.parametrize("xi", [0.3, 0.9])
@pytest.mark.parametrize("digital", [False, True])
def test_heston_against_fourier(xi, digital):
    def price(**at):
        calls = [heston_call(strike, lengths=1.0, **at) for strike in (104.99, 105.01)]
        return (calls[0] - calls[1]) / 0.02 if digital else np.mean(calls)

    at = HESTON | {"xi": xi}
    problem = ml.Paths(
        ml.Heston(**at),
        ml.Contract(lambda s: s[0] > 105, [1.0]) if digital else ml.Call(105),
        scheme="qe",
    )
    result = ml.mc(ml.sensitivity(problem, [*at]), steps=32, samples=1 << 18, seed=1)
    truth = differences(price, at)
    assert_agrees(result, truth, 0.02 * np.abs(truth))  # for the grid's bias


def test_a_users_equation_a_local_volatility_and_a_function():
    def price(spot, vol):
        return black_scholes(ml.Digital(100), spot, vol)

    truth = differences(price, {"spot": 100.0, "vol": 0.3})
    local = ml.Paths(ml.LocalVol(100, lambda t, x: 0.3), lambda x: np.where(x > 100, 1, 0))
    check(ml.sensitivity(local, ["spot", "vol"]), truth, 0.02)
    own = ml.Paths(
        ml.SDE(100, lambda t, x: 0, lambda t, x: 0.3 * x), lambda x: 1.0 if x > 100 else 0.0
    )
    check(ml.sensitivity(own, "x0"), truth[:1], 0.02, ml.mlmc)


def test_theta_of_a_continuous_geometric_average():
    def price(time):
        left = 1 - time
        mean, vol = (0.04 - 0.045) * left**2 / 2, 0.3 * math.sqrt(left**3 / 3)
        return math.exp(-0.05 * left) * black_scholes(
            ml.Call(100), 100 * math.exp(mean + vol**2 / 2), vol
        )

    problem = ml.Paths(GBM, ml.Call(100, ml.Average(True)))
    check(ml.sensitivity(problem, "time"), differences(price, {"time": 0.0}))


def test_a_list_on_a_smoothed_problem_is_labelled_too():
    problem = ml.sensitivity(ml.smooth(ml.Paths(GBM, ml.Digital(100))), ["spot", "vol"])
    truth = differences(lambda **m: black_scholes(ml.Digital(100), **m), MARKET, ["spot", "vol"])
    assert check(problem, truth).labels == ("spot", "vol")


DIGITAL = ml.Contract(lambda s: 2 * s[0] > s[1] > s[0], [0, 1])
SURFACE = ml.LocalVol(100, ml.Surface([0], [90, 100, 110], [[0.3, 0.2, 0.25]]))


@pytest.mark.parametrize(
    ("problem", "arguments", "reason"),
    [
        (ml.Paths(GBM, DIGITAL), ["spot"], "the spot on a date 0"),
        (ml.Paths(GBM, DIGITAL, scheme="euler"), ["vol"], 'GBM with "exact"'),
        (ml.Paths(SURFACE, DIGITAL), ["rate"], "the slope of a Surface"),
        (
            ml.Paths(ml.LocalVol(100, lambda t, x: 0.2 + 0.1 * (x < 90)), np.sqrt),
            ["spot"],
            "a branch in a coefficient",
        ),
        (ml.Paths(GBM, ml.Call(100)), ["time", 2], "only has a first derivative"),
        (
            ml.Paths(ml.GBM([1, 1], 0.2, correlation=1), lambda x: x[0] * x[1]),
            ["correlation"],
            "singular",
        ),
        (ml.Paths(GBM, ml.Call(100)), [["spot", "vega"]], "'vega' is unknown"),
    ],
)
def test_what_has_no_unbiased_derivative_is_refused(problem, arguments, reason):
    with pytest.raises(ValueError, match=reason):
        ml.sensitivity(problem, *arguments)


def test_estimate_may_choose_a_scheme_with_more_normals():
    asian = ml.Call(100, ml.Average(geometric=True))
    problem, call = (ml.Paths(ml.GBM(100, 0.3), payoff) for payoff in (asian, ml.Call(100)))

    def price(spot):
        return black_scholes(ml.Call(100), spot * np.exp(-0.09 / 12), 0.3 / 3**0.5)

    check(ml.sensitivity(problem, "spot"), differences(price, {"spot": 100.0}))
    check(ml.smooth(problem), [price(100)])
    check(ml.stack(call, problem), [black_scholes(ml.Call(100), 100, 0.3), price(100)])


@pytest.mark.parametrize(
    ("cash_flows", "order"),
    [
        (lambda s: np.hypot(s[0] - 100, 0), 2),
        (lambda s: 2 * np.std([s[0], 100]), 2),
        (lambda s: (s[0] * s[0] - 200 * s[0] + 10_000.000000001) ** 0.5, 2),
        (lambda s: (s[0] - 100) / abs(s[0] - 100), 1),
        (lambda s: 2 * max(s[0] - 100, 0) / (s[0] - 100), 1),
    ],
)
def test_a_kink_or_jump_without_a_branch(cash_flows, order):
    problem = ml.Paths(ml.GBM(100, 0.2), ml.Contract(cash_flows, [1]))
    check(ml.sensitivity(problem, "spot", order), [np.exp(-0.005) / 10 / (2 * np.pi) ** 0.5], 0.05)


def test_a_quotient_of_prices_is_no_jump_however_volatile():
    problem = ml.Paths(ml.GBM(100, 1.5), ml.Contract(lambda s: s[0] / (s[0] + s[1]), [0, 4]))
    assert abs(ml.mc(ml.sensitivity(problem, "spot"), samples=64, steps=1, seed=1).value) < 1e-12


@pytest.mark.parametrize("xi", [0.7, 1.0])
def test_a_jump_under_heston_whose_variance_reaches_zero(xi):
    def price(spot):
        calls = [heston_call(k, spot, 0.04, 1.0, 2, 0.05, xi, -0.7) for k in (99.99, 100.01)]
        return (calls[0] - calls[1]) / 0.02

    digital = ml.Contract(lambda s: s[-1] > 100 and s[0] > 1, [0.3, 1])
    problem = ml.Paths(ml.Heston(100, 0.04, 2, 0.05, xi, -0.7), digital)
    check(ml.sensitivity(problem, "spot"), differences(price, {"spot": 100.0}), 0.05)


def test_a_gamma_under_a_surface_is_refused():
    model = ml.LocalVol(100, ml.Surface([0], [80, 100, 120], [[0.3, 0.2, 0.18]]))
    with pytest.raises(ValueError, match="slope of a Surface"):
        ml.sensitivity(ml.Paths(model, ml.Call(100)), "spot", 2)
