"""Several assets, the Heston schemes, and the exact values that they are judged by."""

from dataclasses import replace
from itertools import product

import numba
import numpy as np
import pytest
from helpers import assert_agrees, black_scholes
from hypothesis import given
from hypothesis import strategies as st
from published import CASES, published_problem
from scipy import integrate, special

import mlpaper as ml
from mlpaper._compiler import elementary, simd
from mlpaper._compiler.formulas.nodes import state
from mlpaper._paths.bridge import brownian_bridge
from mlpaper._paths.grid import Grid
from mlpaper._paths.kernels import Kernels
from mlpaper._paths.path_loop import simulated

PAPER = {"v0": 0.04, "kappa": 1, "theta": 0.0025, "xi": 0.1, "rho": -0.9}
HESTON = ml.Heston(100, **PAPER)
BASKET = ml.Paths(ml.GBM([100] * 4, 0.4, correlation=0.3), ml.Call(100, on=ml.Basket([0.25] * 4)))


@pytest.mark.parametrize(
    ("ours", "theirs", "x", "rtol"),
    [
        (elementary.exp, np.exp, np.linspace(-700, 700, 16000), 1e-15),
        (elementary.log, np.log, np.geomspace(1e-300, 1e300, 16000), 1e-15),
        (elementary.normal_cdf, special.ndtr, np.linspace(-30, 9, 16000), 3e-13),
    ],
)
def test_elementary_functions(ours, theirs, x, rtol):
    @numba.njit
    def apply(x, out):
        for i in range(0, len(x), simd.WIDTH):
            simd.store(out, i, ours(simd.load(x, i)))

    apply(x, out := np.empty_like(x))
    np.testing.assert_allclose(out, theirs(x), rtol=rtol)


@given(st.integers(1, 70))
def test_the_bridge_is_orthogonal_and_starts_with_the_end_point(steps):
    matrix = brownian_bridge(np.eye(steps), Grid.holding(np.array([0.0, 1.0]), steps))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(steps), atol=1e-12)
    np.testing.assert_allclose(matrix.sum(axis=0), np.sqrt(steps) * np.eye(steps)[0], atol=1e-12)


@pytest.mark.parametrize(
    ("problem", "expected"),
    # The cases of Bayer, Ben Hammouda and Tempone, to more digits from a separate computation.
    [
        (ml.Paths(ml.GBM(100, 0.4), ml.Digital(100)), 0.42074029),
        (ml.Paths(ml.GBM(100, 0.4), ml.Call(100)), 15.85194189),
        (ml.Paths(ml.GBM(1, 0.2), ml.Density(1)), 1.98476274),
        (BASKET, 11.046033),
        (ml.Paths(HESTON, ml.Digital(100)), 0.51459339),
        (ml.Paths(HESTON, ml.Call(100)), 6.33254177),
        (ml.Paths(ml.Heston(1, **PAPER), ml.Density(1)), 2.44745623),
    ],
)
def test_reference_values(problem, expected):
    assert ml.reference_value(problem) == pytest.approx(expected, rel=5e-8)


@pytest.mark.parametrize("name", [n for n in CASES if n.startswith(("heston", "spread", "basket"))])
def test_reference_values_match_published_digits(name):
    problem, value, rounding = published_problem(name)
    slack = 1e-12 * value if name.startswith("heston") else 2e-7 * value
    assert abs(ml.reference_value(problem) - value) <= rounding + slack


def test_heston_density_integrates_to_its_digital():
    model = ml.Heston(1, 0.09, 1, 0.09, 1, -0.3, rate=0.03)
    mass = integrate.quad(lambda x: ml.reference_value(ml.Paths(model, ml.Density(x))), 0.8, 1.3)[0]
    above = ml.reference_value(ml.Paths(model, ml.Digital([0.8, 1.3]), discount=False))
    assert mass == pytest.approx(above[0] - above[1], rel=1e-8)


@pytest.mark.parametrize("scheme", ml.Heston.schemes)
@pytest.mark.parametrize("normals", ["exact", "dyadic"])
def test_every_heston_scheme_converges_to_the_fourier_price(scheme, normals):
    model = ml.Heston(100, 0.09, kappa=2, theta=0.06, xi=0.4, rho=-0.7, rate=0.03, dividend=0.01)
    problem = ml.Paths(model, ml.Call([80, 120]), scheme=scheme, steps=4)
    result = ml.mlmc(problem, tol=0.02, normals=normals, seed=1)
    assert_agrees(result, ml.reference_value(problem))


def test_qe_copes_with_a_violated_feller_condition():
    problem, value, _ = published_problem("heston_andersen_I_100", scheme="qe")
    # Andersen (2008) finds no significant bias at eight steps a year.
    assert_agrees(ml.mc(problem, steps=80, samples=300_000, seed=1), value)


@pytest.mark.parametrize("scheme", ["full_truncation", "partial_truncation", "reflection"])
def test_euler_schemes_follow_the_papers_table(scheme):
    positive, same = (lambda v: np.maximum(v, 0)), (lambda v: v)
    f1, f2, f3 = {
        "full_truncation": (same, positive, positive),
        "partial_truncation": (same, same, positive),
        "reflection": (np.abs, np.abs, np.abs),
    }[scheme]
    z = np.random.default_rng(1).standard_normal((8, 2, 100))
    s, v = 1.0, 0.04
    for dv, other in z / np.sqrt(8):
        s = s + s * (0.05 / 8 + np.sqrt(f3(v)) * (-0.6 * dv + 0.8 * other))
        v = f1(v) + 2 * (0.05 - f2(v)) / 8 + np.sqrt(f3(v)) * dv
    model = ml.Heston(1, 0.04, 2, 0.05, 1, -0.6, rate=0.05)
    problem = ml.Paths(model, lambda x: x, scheme=scheme, discount=False)
    np.testing.assert_allclose(problem.evaluate(3, z.reshape(16, -1))[0, 0], s, rtol=1e-9)


def test_a_fractional_number_of_ou_factors_interpolates_and_says_what_that_costs():
    def option(n):
        model = ml.Heston(100, 0.04, 1, n * 0.4**2 / 4, 0.4, -0.5)
        return ml.Paths(model, ml.Call(100), scheme="ou")

    blend = 0.75 * ml.reference_value(option(1)) + 0.25 * ml.reference_value(option(2))
    error = blend / ml.reference_value(option(1.25)) - 1
    with pytest.warns(UserWarning, match=f"between 1 and 2. That error, {error:+.1e} of"):
        result = ml.mlmc(option(1.25), tol=0.02, seed=1)
    assert_agrees(result, blend)


@pytest.mark.parametrize("scheme", ml.Heston.schemes)
@pytest.mark.parametrize("change", [{"rho": 1}, {"rho": -1}, {"xi": 0}, {"v0": 0}])
def test_valid_edge_cases_of_heston(scheme, change):
    model = ml.Heston(1, **({"v0": 0.04, "kappa": 2, "theta": 0.045, "xi": 0.3, "rho": 0} | change))
    problem = ml.Paths(model, ml.Digital(1), scheme=scheme, steps=4)
    assert_agrees(ml.mlmc(ml.smooth(problem), tol=4e-3, seed=1), ml.reference_value(problem))


def test_heston_without_noise_in_the_variance_is_black_scholes():
    problem = ml.Paths(ml.Heston(100, 0.04, 0, 0.1, 0, 0.5, rate=0.02), ml.Put(110))
    assert ml.reference_value(problem) == pytest.approx(black_scholes(ml.Put(110), 100, 0.2, 0.02))


@pytest.mark.parametrize(
    "name",
    ["min2_call_rho0.9", "max2_haug_call", "spread_choi_rho0.9", "basket7_milevsky_posner_100"],
)
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_published_prices_on_several_assets(name, scheme):
    problem, value, rounding = published_problem(name, scheme=scheme)
    assert_agrees(ml.mlmc(problem, rtol=3e-3, seed=1), value, rounding)


@pytest.mark.parametrize("correlation", [1, -1, 0.3])
def test_assets_have_the_correlation_asked_for(correlation):
    model = ml.GBM(
        [1, 1, 1], [0.2, 0.3, 0], correlation=[[1, correlation, 0], [correlation, 1, 0], [0, 0, 1]]
    )
    result = ml.mlmc(ml.Paths(model, lambda s: s[0] * s[1] * s[2]), tol=1e-3, seed=1)
    assert_agrees(result, np.exp(0.06 * correlation))


def test_several_heston_assets_have_the_brownian_correlations_of_kebaier_and_lelong():
    rho, common = np.array([-0.6, 0.2, 0.5]), 0.4
    model = ml.Heston([1] * 3, 1, 0, 0, 1, rho, correlation=common)
    scheme = ml.Paths(model, ml.Call(1, ml.Max())).discretised
    states = replace(scheme.machine, outputs=tuple(map(state, [0, 1, 2, *product("v", range(3))])))
    x = simulated(Kernels(states), np.eye(6, 16), Grid.holding(np.array([0.0, 1.0])))
    assets = np.where(np.eye(3), 1, common)
    variances = np.outer(rho, rho) * assets + np.diag(1 - rho**2)
    expected = np.block([[assets, assets * rho], [(assets * rho).T, variances]])
    np.testing.assert_allclose((x - 1) @ (x - 1).T, expected, atol=1e-12)
    np.testing.assert_allclose((x - 1)[3:, :6] @ scheme.asset_directions.T, 0, atol=1e-12)


NOT_DEFINITE = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.GBM([1, 1], [0.2, -0.2]), r"vol\[1\]=-0.2"),
        (lambda: ml.GBM([1, 1], [0.2] * 3), "spot has 2, vol has 3"),
        (lambda: ml.GBM([1, 1], 0.2, correlation=1.1), "correlation=1.1"),
        (lambda: ml.GBM([1] * 3, 0.2, correlation=-0.6), "at least -0.5"),
        (lambda: ml.GBM(1, 0.2, correlation=0.5), "needs several assets"),
        (lambda: ml.GBM(1, 0.2, correlation=NOT_DEFINITE), "not positive semi-definite"),
        (lambda: ml.GBM(1, 0.2, correlation=[[1, 0.1], [0.2, 1]]), "make it symmetric"),
        (lambda: ml.GBM(1, 0.2, correlation=[[1, np.nan], [np.nan, 1]]), r"\[0\]\[1\]=nan"),
        (lambda: ml.Heston(1, **PAPER | {"rho": -1.01}), "rho=-1.01"),
        (lambda: ml.Heston(1, **PAPER | {"v0": -0.1}), "v0=-0.1"),
        (lambda: ml.Paths(ml.Heston(1, **PAPER | {"xi": 1}), ml.Call(1), scheme="ou"), "n=0.01"),
        (lambda: ml.Paths(BASKET.model, ml.Call(1)), "pass on=Basket"),
        (lambda: ml.Paths(BASKET.model, ml.Call(1, on=ml.Basket([1, 1]))), "4 assets"),
        (lambda: ml.Paths(BASKET.model, ml.Density([1, 1])), "points of 4 coordinates"),
        (lambda: ml.Call(1, on=ml.Max), "on=<class"),
        (lambda: ml.reference_value(ml.Paths(HESTON, np.sqrt)), "no known exact value"),
    ],
)
def test_bad_models_are_refused_at_construction(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("days", [20, 500])
def test_a_correlation_matrix_may_have_been_computed_in_single_precision(days):
    returns = np.random.default_rng(0).standard_normal((days, 60)).astype(np.float32)
    covariance = returns.T @ returns
    scale = 1 / np.sqrt(covariance.diagonal())
    matrix = covariance * scale * scale[:, None]
    assert np.abs(matrix - matrix.T).max() > 1e-8
    loadings = ml.GBM(100, 0.2, correlation=matrix).loadings
    np.testing.assert_allclose(loadings @ loadings.T, matrix, atol=1e-5)


def test_a_matrix_that_is_not_definite_gets_two_lines_and_a_remedy_that_works():
    matrix = np.full((40, 40), -0.1) + 1.1 * np.eye(40)
    with pytest.raises(ValueError, match=r"least eigenvalue is -2\.9\.") as error:
        ml.GBM(100, 0.2, correlation=matrix)
    first, remedy = str(error.value).splitlines()
    assert len(first + remedy) < 250
    w = float(remedy.split("w = ")[1].rstrip("."))
    assert ml.GBM(100, 0.2, correlation=(1 - w) * matrix + w * np.eye(40)).assets == 40
