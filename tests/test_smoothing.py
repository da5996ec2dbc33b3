from dataclasses import replace

import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees, black_scholes
from published import published_problem
from scipy import stats
from scipy.stats import norm

import mlpaper as ml

GBM = ml.GBM(100, 0.4, rate=0.05)
HESTON = ml.Heston(1, 0.04, 1, 0.0025, 0.1, -0.9)
WILD_HESTON = ml.Heston(100, 0.09, 1, 0.09, 1, -0.7)


@pytest.mark.parametrize(
    "payoff", [ml.Call([20, 100, 330]), ml.Put(90), ml.Digital(110), ml.Digital([1, 350], 3, True)]
)
def test_one_step_leaves_nothing_random(payoff):
    level = ml.diagnose(ml.smooth(ml.Paths(GBM, payoff, discount=False)), 1, 64, seed=1).isel(
        level=0
    )
    side, slope, jump, _ = payoff.profile
    d = side * (105 - np.array(payoff.strike)) / 40
    expected = jump * norm.cdf(d) + slope * 40 * (d * norm.cdf(d) + norm.pdf(d))
    np.testing.assert_allclose(level["mean"], expected, rtol=1e-6)
    assert (level.variance < 1e-22).all()


@pytest.mark.parametrize("scheme", ["full_truncation", "reflection", "abr", "qe"])
@pytest.mark.parametrize("payoff", [ml.Digital, ml.Call])
def test_short_cuts_give_what_whole_replays_give(scheme, payoff):
    model = ml.Heston([100, 80], 0.09, 1, 0.09, [1, 0.3], [-0.7, 0.2], correlation=0.4)
    problem = ml.Paths(model, payoff(95, on=ml.Basket([0.5, 0.5])), scheme=scheme, steps=3)
    short = ml.smooth(problem)
    whole = ml.smooth(problem, np.add(short.direction, 1e-12))  # this moves the variances too
    assert short.cost(2, 2) < 0.8 * whole.cost(2, 2)
    z = np.random.default_rng(1).standard_normal((short.dimension(2), 50))
    np.testing.assert_allclose(short.evaluate(2, z, 2), whole.evaluate(2, z, 2), 1e-5, 1e-6)


def euler_polynomial(z, vol):
    """The Euler path of driftless GBM from 1, as a polynomial in the bridge's end point."""
    steps, path = len(z), np.polynomial.Polynomial(1)
    for detail in z - z.mean():
        path *= np.polynomial.Polynomial([1 + vol * detail / np.sqrt(steps), vol / steps])
    return path


@pytest.mark.parametrize(("steps", "vol"), [(2, 0.9), (3, 1.5), (4, 2.5), (8, 0.3)])
@pytest.mark.parametrize("strike", [-50, -0.02, 0.01, 0.3, 1.7])
def test_no_root_one_root_or_many_give_the_exact_integral(steps, vol, strike):
    z = np.random.default_rng(steps).standard_normal((steps, 40))
    expected = []
    for column in z.T:
        gap = euler_polynomial(column, vol) - strike
        roots = np.sort(gap.roots().real[gap.roots().imag == 0])
        edges = np.concatenate([[-30], roots.clip(-30, 30), [30]])
        pays = gap((edges[1:] + edges[:-1]) / 2) > 0
        y, weights = np.polynomial.legendre.leggauss(200)
        nodes = edges[:-1, None] + np.diff(edges)[:, None] * (y + 1) / 2
        call = (gap(nodes) * norm.pdf(nodes)) @ weights * np.diff(edges) / 2
        density = (norm.pdf(roots) / np.abs(gap.deriv()(roots))).sum()
        expected.append([np.diff(norm.cdf(edges)) @ pays, call @ pays, density])
    for payoff, truth in zip(
        (ml.Digital, ml.Call, ml.Density), np.transpose(expected), strict=True
    ):
        problem = ml.smooth(ml.Paths(ml.GBM(1, vol), payoff(strike), steps=steps))
        values = problem.for_quadrature().evaluate(0, z)[0, 0]
        np.testing.assert_allclose(values, truth, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("problem", "direction"),
    [
        (ml.Paths(ml.GBM(1, 2.5), ml.Digital(0.05), steps=8), None),
        (ml.Paths(ml.CIR(0.1, 1, 0.1, 1), ml.Call(0.1), steps=8), None),
        (ml.Paths(ml.CIR(0.1, 1, 0.1, 1), ml.Digital(0.02), steps=8), None),
        (ml.Paths(WILD_HESTON, ml.Digital(105), steps=8), [1, 0.2]),
        (ml.Paths(WILD_HESTON, ml.Put(105), steps=4, scheme="qe"), [1, 0]),
        (ml.Paths(ml.Heston(1, 0.01, 1, 0.25, 1, -0.5), ml.Digital(1), steps=4, scheme="ou"), None),
        (ml.Paths(ml.GBM([1, 1], 0.4, correlation=-0.8), ml.Call(1.2, on=ml.Max())), [1, 0]),
        (ml.Paths(ml.GBM([1, 1], 0.4), ml.Digital(0.1, on=ml.Basket([1, -1])), steps=2), "equal"),
    ],
)
def test_rough_and_non_monotone_paths_keep_the_expectation(problem, direction):
    plain = ml.mc(problem, steps=problem.steps, samples=4_000_000, seed=1)
    smoothed = ml.mc(ml.smooth(problem, direction), steps=problem.steps, samples=60_000, seed=2)
    assert abs(plain.value - smoothed.value) < SIGMAS * np.hypot(plain.stderr, smoothed.stderr)


@pytest.mark.parametrize("normals", ["exact", "dyadic"])
@pytest.mark.parametrize(
    "problem",
    [
        ml.Paths(GBM, ml.Digital(120)),
        ml.Paths(GBM, ml.Put([80, 120]), scheme="milstein", refinement=3),
        ml.Paths(GBM, ml.Density(np.linspace(60, 160, 5))),
        ml.Paths(HESTON, ml.Density([0.8, 1, 1.1]), scheme="ou"),
        ml.Paths(HESTON, ml.Digital([0.9, 1], below=True), scheme="qe"),
        published_problem("spread_choi_rho0.9")[0],
        published_problem("basket4_krekel_K100_rho0.5")[0],
    ],
)
def test_smoothed_estimates_agree_with_exact_values(problem, normals):
    result = ml.mlmc(ml.smooth(problem), rtol=5e-3, normals=normals, seed=1)
    assert_agrees(result, ml.reference_value(problem))


def test_smoothing_restores_the_rate_and_tames_the_kurtosis():
    problem = ml.Paths(ml.GBM(100, 0.2), ml.Digital(100))
    plain = ml.diagnose(problem, 8, 200_000, fit_from=4, seed=1)
    smoothed = ml.diagnose(ml.smooth(problem), 8, 20_000, fit_from=4, seed=1)
    assert abs(plain.beta - 0.5) < 0.05 + SIGMAS * plain.beta_stderr
    assert abs(smoothed.beta - 1) < 0.05 + SIGMAS * smoothed.beta_stderr
    assert plain.kurtosis[-1] > 200
    assert smoothed.kurtosis[-1] < 3.5
    assert (abs(smoothed.telescoping) < SIGMAS).all()


def test_the_default_direction_suits_a_spread_and_the_papers_does_not():
    problem = ml.Paths(ml.GBM([1, 1], 0.3, correlation=-0.5), ml.Digital(0, on=ml.Basket([1, -1])))
    derived, equal = (
        ml.mc(ml.smooth(problem, d), steps=8, samples=4000, seed=1).stderr for d in (None, "equal")
    )
    assert derived < equal / 5


@pytest.mark.parametrize("payoff", [ml.Digital(130), ml.Call([60, 130])])
def test_the_laguerre_rule_converges_to_the_closed_form(payoff):
    problem, z = ml.Paths(GBM, payoff, steps=4), np.random.default_rng(1).standard_normal((4, 32))
    closed = ml.smooth(problem).evaluate(0, z)
    errors = [
        np.abs(ml.smooth(problem, laguerre=n).evaluate(0, z) / closed - 1).max() for n in (8, 32)
    ]
    assert 1e-7 < errors[0] < 1e-3
    assert errors[1] < 1e-7


def test_joint_density_is_the_lognormal_one():
    model = ml.GBM([1, 2, 1], [0.2, 0.3, 0.25], rate=0.02, correlation=-0.3)
    points, vol = np.array([[1, 2, 1], [1.2, 1.5, 0.9]]), np.array(model.vol)
    law = stats.multivariate_normal(
        np.log(model.spot) + 0.02 - vol**2 / 2, np.outer(vol, vol) * model.correlation
    )
    result = ml.mlmc(ml.smooth(ml.Paths(model, ml.Density(points))), rtol=5e-3, seed=1)
    assert_agrees(result, law.pdf(np.log(points)) / points.prod(axis=1))


def test_joint_density_of_independent_heston_assets_is_the_product():
    single = ml.reference_value(
        ml.Paths(ml.Heston(1, 0.04, 2, 0.04, 0.2, -0.4), ml.Density([1, 1.1]))
    )
    pair = ml.Paths(ml.Heston([1, 1], 0.04, 2, 0.04, 0.2, -0.4), ml.Density([1, 1.1]))
    assert_agrees(ml.mlmc(ml.smooth(pair), rtol=1e-2, seed=1), single.prod())


D1 = (np.log(100 / 110) + 0.05 + 0.08) / 0.4
D2, DISCOUNT = D1 - 0.4, np.exp(-0.05)


@pytest.mark.parametrize(
    ("payoff", "parameter", "order", "formula"),
    [
        (ml.Call(110), "spot", 1, norm.cdf(D1)),
        (ml.Call(110), "spot", 2, norm.pdf(D1) / 40),
        (ml.Call(110), "vol", 1, 100 * norm.pdf(D1)),
        (ml.Digital(110), "spot", 1, DISCOUNT * norm.pdf(D2) / 40),
        (ml.Digital(110), "spot", 2, -DISCOUNT * norm.pdf(D2) * D1 / 40**2),
        (ml.Digital(110), "vol", 1, -DISCOUNT * norm.pdf(D2) * D1 / 0.4),
    ],
)
def test_greeks_are_black_scholes_with_variances_that_fall(payoff, parameter, order, formula):
    problem = ml.sensitivity(ml.Paths(GBM, payoff, steps=4), parameter, order)
    assert ml.reference_value(problem) == pytest.approx(formula, rel=1e-5)
    assert_agrees(ml.mlmc(problem, rtol=2e-2, seed=1), formula)
    levels = ml.diagnose(problem, 6, 2000, seed=1)
    assert levels.beta > 0.9 - SIGMAS * levels.beta_stderr
    assert levels.kurtosis[-1] < 10


@pytest.mark.parametrize("spread", [0.7, 2.0, 4.2, 8.0, 13.0])
@pytest.mark.parametrize("payoff", [ml.Call, ml.Put, ml.Digital])
def test_a_steep_lognormal_leaves_nothing_random(payoff, spread):
    payoff = payoff(100 * np.exp(spread * np.linspace(-1, 1, 9) * (spread / 2 + 3)))
    problem = ml.smooth(ml.Paths(ml.GBM(100, spread / 5), payoff, 25, scheme="exact"))
    z, exact = np.linspace(-2, 2, 16)[None], black_scholes(payoff, 100, spread / 5, maturity=25)
    np.testing.assert_allclose(problem.evaluate(0, z)[0] / exact[:, None], 1, rtol=1e-8)
    alone = problem.replace(payoff=replace(payoff, strike=payoff.strike[4]))
    np.testing.assert_allclose(alone.evaluate(0, z), exact[4], rtol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_greek_has_no_spike_where_the_series_is_poor(order):
    model = ml.GBM([100, 100], [0.1, 1.2], correlation=0.5)
    problem = ml.Paths(model, ml.Put(100, on=ml.Basket([0.5, 0.5])), 10, scheme="exact")
    greek = ml.sensitivity(problem, "spot", order, asset=0)
    along = np.outer(greek.inner.direction, np.linspace(-3, 3, 100_000))

    def spike(problem):
        samples = problem.evaluate(0, along + 0.1)[0, 0]
        before, here, after = samples[:-200], samples[100:-100], samples[200:]
        return np.abs(here - np.median([before, here, after], axis=0)).max()

    assert spike(greek) < 0.01 * spike(replace(greek, inner=replace(greek.inner, matched=0)))


@pytest.mark.parametrize("spread", [0.001, 4.0, 7.0, 9.0])
def test_gamma_holds_at_any_spread(spread):
    problem = ml.Paths(ml.GBM(100, spread / 4), ml.Put(100), 16, scheme="exact")
    result = ml.mlmc(ml.sensitivity(problem, "spot", 2), rtol=0.01, seed=1)
    assert result.value == pytest.approx(norm.pdf(spread / 2) / (100 * spread), rel=0.01)


def test_a_gamma_lost_in_rounding_says_so():
    problem = ml.Paths(ml.GBM(100, 3.25), ml.Put(100), 16, scheme="exact")
    with pytest.warns(ml.ConvergenceWarning, match="own arithmetic"):
        ml.mlmc(ml.sensitivity(problem, "spot", 2), rtol=0.01, seed=1)


def test_the_step_of_a_delta_does_not_depend_on_the_lot_size():
    def delta(lot):
        payoff = ml.Digital(200 * lot, on=ml.Basket([lot, lot]))
        problem = ml.Paths(ml.GBM([100, 100], 0.1, correlation=0.5), payoff, 1 / 365)
        return ml.sensitivity(problem, "spot", asset=0).evaluate(0, np.ones((2, 1)))

    np.testing.assert_allclose(delta(1000), delta(1), rtol=1e-6)


def test_a_density_of_rough_paths_keeps_its_mass():
    # Brownian motion pulled to zero at unit speed; its density is in Karatzas and Shreve, 6.5.
    model = ml.SDE(0.0, lambda t, x: -1.0 if x > 0 else 1.0, lambda t, x: 1.0)
    truth = norm.pdf(2.5, scale=2**0.5) + np.exp(-1) * norm.sf(-1.5 / 2**0.5)
    assert_agrees(ml.mlmc(ml.smooth(ml.Paths(model, ml.Density(0.5), 2)), 0.015, seed=1), truth)
    # A root that the paths stay away from is no reason for a kernel.
    harmless = ml.Paths(ml.LocalVol(100, lambda t, x: 2 * x**-0.5), ml.Density(110))
    assert ml.smooth(harmless).evaluate(0, np.array([[0.0, 1.0]])).std() < 1e-9


def test_a_joint_density_of_rough_paths_keeps_its_mass():
    model = ml.LocalVol([100, 100], lambda t, x: 0.2 if x > 100 else 0.1)
    smoothed = ml.smooth(ml.Paths(model, ml.Density([90, 90])))
    box = ml.Paths(model, lambda x: (np.abs(x - 90) < 1).all(axis=0) / 4)
    ours, counted = (ml.mc(p, steps=64, samples=200_000, seed=1) for p in (smoothed, box))
    assert_agrees(counted, ours.value, SIGMAS * ours.stderr)


@pytest.mark.parametrize("noise", [1e-4, 1e4])
def test_the_step_from_a_state_of_zero_follows_the_noise(noise):
    problem = ml.Paths(ml.SDE(0.0, lambda t, x: 0 * x, lambda t, x: noise), ml.Call(0.0))
    result = ml.mlmc(ml.sensitivity(problem, "x0", 2), rtol=0.001, seed=1)
    assert result.value == pytest.approx(norm.pdf(0) / noise, rel=0.001)


def test_greeks_of_heston_and_of_one_asset_in_a_basket():
    basket = ml.Paths(ml.GBM([1, 2], 0.3, correlation=0.4), ml.Digital(3, on=ml.Basket([1, 1])))
    for problem in (
        ml.sensitivity(ml.Paths(HESTON, ml.Call(1), scheme="ou"), "v0"),
        ml.sensitivity(basket, "spot", asset=1),
    ):
        assert_agrees(ml.mlmc(problem, rtol=1e-2, seed=1), ml.reference_value(problem))
    moved = [replace(basket, model=replace(basket.model, spot=[1, s])) for s in (1.999, 2.001)]
    slope = (ml.reference_value(moved[1]) - ml.reference_value(moved[0])) / 0.002
    assert ml.reference_value(problem) == pytest.approx(slope, rel=1e-4)


CALL, TWINS = ml.Paths(GBM, ml.Call(100)), ml.GBM([1, 1], 0.2, correlation=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.mlmc(ml.Paths(GBM, ml.Density(100)), 1e-3), r"pass smooth\(problem\)"),
        (lambda: ml.smooth(ml.Paths(GBM, np.sqrt)), "where its kink is"),
        (lambda: ml.smooth(CALL, direction=[1, 1]), "each of the 1 normal factors"),
        (lambda: ml.smooth(CALL, direction="paper"), "choose from equal"),
        (lambda: ml.smooth(ml.Paths(TWINS, ml.Density([1, 1]))), "perfectly correlated"),
        (lambda: ml.sensitivity(CALL, "sigma"), "choose from spot, vol"),
        (lambda: ml.sensitivity(CALL, "spot", order=3), "order=3"),
        (lambda: ml.sensitivity(ml.Paths(ml.GBM(1, 0), ml.Call(1)), "vol"), "both ways"),
    ],
)
def test_what_cannot_be_smoothed_is_refused_with_the_remedy(make, message):
    with pytest.raises(ValueError, match=message):
        make()
