"""Curves, surfaces, and coefficients that jump in time."""

import math
import warnings

import numpy as np
import pytest
from helpers import assert_agrees, black_scholes, heston_call
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import norm

import mlpaper as ml

VOL, RATE = ml.Curve([0.1, 0.37, 0.5], [0.5, 0.1, 0.3]), ml.Curve([0.23, 2], [0.1, -0.02])
SPREAD, MEAN_RATE = math.sqrt(0.025 + 0.0027 + 0.63 * 0.09), 0.023 - 0.02 * 0.77
CURVED = ml.GBM(100, VOL, RATE, ml.Curve([0.6, 0.61, 1], [0, 2, 0]))


@pytest.mark.parametrize("scheme", ml.GBM.schemes)
@pytest.mark.parametrize(
    "run",
    [
        lambda p: ml.mlmc(p, 2e-3, seed=1),
        lambda p: ml.mlqmc(ml.smooth(p), 2e-4, richardson=1, seed=1),
        lambda p: ml.mlmc(ml.importance(p), 2e-3, normals="dyadic", seed=1),
    ],
)
def test_curves_give_black_and_scholes_at_their_averages(scheme, run):
    payoff = ml.Digital([90, 130])
    truth = black_scholes(payoff, 100, SPREAD, MEAN_RATE, 0.02)
    assert_agrees(run(ml.Paths(CURVED, payoff, scheme=scheme)), truth)


def test_densities_and_sparse_grids_on_an_uneven_grid():
    logs = norm(math.log(100) + MEAN_RATE - 0.02 - SPREAD**2 / 2, SPREAD)
    density = ml.smooth(ml.Paths(CURVED, ml.Density(110)))
    assert_agrees(ml.estimate(density, 1e-5, seed=1), logs.pdf(math.log(110)) / 110)
    call = ml.asgq(ml.smooth(ml.Paths(CURVED, ml.Call(100), scheme="exact")), 1e-5, steps=1)
    assert call.value == pytest.approx(
        black_scholes(ml.Call(100), 100, SPREAD, MEAN_RATE, 0.02), abs=1e-4
    )
    pair = ml.GBM([1, 1], [VOL, 0.2], correlation=0.5)
    shared = 0.5 * 0.2 * (0.05 + 0.027 + 0.63 * 0.3)
    covariance = np.array([[SPREAD**2, shared], [shared, 0.04]])
    gap = covariance.diagonal() / 2
    truth = math.exp(-gap @ np.linalg.solve(covariance, gap) / 2) / (
        2 * math.pi * np.linalg.det(covariance) ** 0.5
    )
    assert_agrees(ml.mlmc(ml.smooth(ml.Paths(pair, ml.Density([1, 1]))), 0.02, seed=1), truth)


@pytest.mark.parametrize("scheme", ["qe", "full_truncation"])
def test_heston_with_curves_against_fourier(scheme):
    times = [0.3, 0.45, 1]
    pieces = {
        "kappa": [1, 4, 2],
        "theta": [0.09, 0.02, 0.06],
        "xi": [0.3, 0.2, 0.4],
        "rho": [-0.8, 0.3, -0.4],
    }
    model = ml.Heston(
        100, 0.05, **{name: ml.Curve(times, values) for name, values in pieces.items()}
    )
    result = ml.estimate(ml.Paths(model, ml.Call(110), scheme=scheme), 8e-3, seed=1)
    assert_agrees(result, heston_call(110, 100, 0.05, np.diff(times, prepend=0), **pieces))


@pytest.mark.parametrize("maturity", [1, 1.6, 1.8, 3])
def test_a_flat_curve_explodes_when_the_number_does(maturity):
    plain, curved = (
        ml.Heston(1, 0.04, 0.5, 0.04, xi, 0.6) for xi in (1.0, ml.Curve([0.3, 1], [1, 1]))
    )
    assert (
        bool(plain.infinite_variance(maturity))
        == bool(curved.infinite_variance(maturity))
        == (maturity > 1.714)
    )


def test_a_surface_is_bilinear_and_flat_beyond():
    times, spots = [0.2, 0.5, 0.8], np.linspace(70, 130, 45)
    vols = np.random.default_rng(1).uniform(0.1, 0.5, (3, 45))
    table = RegularGridInterpolator((times, spots), vols)
    problem = ml.Paths(ml.LocalVol(100, ml.Surface(times, spots, vols)), lambda x: x, steps=10)
    z, s = np.random.default_rng(2).standard_normal((10, 99)), np.full(99, 100.0)
    for n in range(10):
        s = s + s * table((np.clip(n / 10, 0.2, 0.8), s.clip(70, 130))) * z[n] / 10**0.5
    np.testing.assert_allclose(problem.evaluate(0, z)[0, 0], s, rtol=1e-5)


def test_a_surface_in_time_alone_gives_black_and_scholes():
    model = ml.LocalVol(100, ml.Surface([0, 1], [100], [[0.1], [0.4]]))
    truth = black_scholes(ml.Call(100), 100, math.sqrt((0.4**3 - 0.1**3) / 0.9))
    assert_agrees(ml.estimate(ml.Paths(model, ml.Call(100)), 5e-3, seed=1), truth)


DAYS, DAILY = np.array([40, 41]) / 365, np.where(np.arange(366) == 40, 1.5, 0.3)


@pytest.mark.parametrize(
    "vol",
    [
        lambda t, x: 1.5 if 40 / 365 <= t < 41 / 365 else 0.3,
        lambda t, x: 1.5 if 40 / 365 < t <= 41 / 365 else 0.3,
        lambda t, x: np.where(abs(t - 40.5 / 365) < 0.5 / 365, 1.5, 0.3),
        lambda t, x: [0.3, 1.5, 0.3][np.searchsorted(DAYS, t)],
        lambda t, x: DAILY[int(t * 365)],
        lambda t, x: {40: 1.5}.get(int(t * 365), 0.3),  # which only runs as Python
    ],
)
def test_one_volatile_day_is_found(vol):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        problem = ml.Paths(ml.LocalVol(100, vol), ml.Call(100), 91 / 365, scheme="log_euler")
    assert np.abs(problem.timeline.knots[:, None] - DAYS).min(axis=0).max() < 1e-12
    truth = black_scholes(ml.Call(100), 100, math.sqrt((0.09 * 90 + 2.25) / 365))
    assert_agrees(ml.qmc(problem, steps=1, samples=1 << 12, seed=1), truth)


def test_breaks_hold_what_no_scan_finds():
    def push(t, x):
        return 1e6 if abs(t - 0.30001) < 5e-7 else 0.0

    model = ml.SDE(0, push, lambda t, x: 0.1, breaks=[0.30001 - 5e-7, 0.30001 + 5e-7])
    assert_agrees(ml.estimate(ml.Paths(model, lambda x: x), 1e-3, seed=1), 1.0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.Curve([1, 2], [0.1]), "a value for each time"),
        (lambda: ml.Curve([0, 1], [0.1, 0.2]), r"holds up to times\[k\]"),
        (lambda: ml.GBM(100, ml.Curve([1, 2], [0.1, -0.1])), r"vol.values\[1\]=-0.1"),
        (lambda: ml.Surface([0, 1], [90, 100, 110], np.ones((3, 2))), "2 rows of 3"),
        (lambda: ml.Paths(ml.Heston(1, 0.04, 1, VOL, 0.1, 0), ml.Call(1), scheme="ou"), "no Curve"),
        (lambda: ml.Portfolio(CURVED, []), "has a Curve"),
        (lambda: ml.reference_value(ml.Paths(CURVED, ml.Call(1))), "no known exact value"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("vol", "extra_variance", "breaks"),
    [
        (lambda t, x: 0.2 + 1.8 * np.maximum(0, 1 - 365 * abs(t - 0.41)), 0.72 + 2.16, 3),
        (lambda t, x: 2.0 if int(t * 365) == 110 else 0.2, 3.96, 2),
        (lambda t, x: 0.2 + 1.8 * np.clip(1e9 * (1 / 730 - abs(t - 0.3)), 0, 1), 3.96, 5),
    ],
)
def test_one_day_is_found_however_it_is_written(vol, extra_variance, breaks):
    problem = ml.Paths(ml.LocalVol(100, vol), ml.Call(100))
    assert len(problem.timeline) <= breaks + 1
    truth = black_scholes(ml.Call(100), 100, (0.04 + extra_variance / 365) ** 0.5)
    assert_agrees(ml.estimate(problem, 0.05, seed=1, max_cost=1e8), truth)
