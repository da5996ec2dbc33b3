import math

import numpy as np
import pytest
from helpers import assert_agrees, black_scholes, block_of_normals
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mlpaper as ml
from mlpaper._compiler.memory import Scratch
from mlpaper._random.exact import EXACT
from mlpaper._random.stream import Stream

MARKET = {"spot": 100, "vol": 0.3, "rate": 0.05, "dividend": 0.02}
GBM, CIR = ml.GBM(**MARKET), ml.CIR(x0=0.5, kappa=1.5, theta=1, sigma=0.8)


def textbook_path(model, scheme, increments, maturity):
    h = maturity / len(increments)
    x = np.full(increments.shape[1], 100.0 if model is GBM else 0.5)
    for dw in increments:
        if model is GBM:
            drift, diffusion, milstein = 0.03 * x, 0.3 * x, 0.09 * x / 2
        else:
            drift, diffusion, milstein = 1.5 * (1 - x), 0.8 * np.sqrt(x.clip(0)), 0.16 * (x > 0)
        x = x + drift * h + diffusion * dw + (scheme == "milstein") * milstein * (dw**2 - h)
    return x


@given(
    model=st.sampled_from([GBM, CIR]),
    scheme=st.sampled_from(["euler", "milstein"]),
    refinement=st.integers(2, 7),
    steps=st.integers(1, 3),
    level=st.integers(1, 3),
    samples=st.integers(1, 700),
    source=st.sampled_from([EXACT, ml.DyadicNormals()]),
)
def test_kernel_steps_both_paths_as_the_textbook_does(
    model, scheme, refinement, steps, level, samples, source
):
    problem = ml.Paths(
        model, lambda x: x, 0.7, scheme=scheme, refinement=refinement, steps=steps, discount=False
    )
    count, scratch = steps * refinement**level, Scratch()
    stream = Stream(source, count, samples, scratch, (1, 2))
    evaluate = problem.block_function(level, stream, scratch, 2)
    stream.start(0, samples)
    fine, coarse = evaluate(samples)[:, 0, :samples]

    dw = block_of_normals(source, count, samples).astype(float) * np.sqrt(0.7 / count)
    summed = dw.reshape(-1, refinement, samples).sum(axis=1)
    close = {"rtol": 1e-9, "atol": 1e-9} if source is EXACT else {"rtol": 1e-4, "atol": 1e-4}
    np.testing.assert_allclose(fine, textbook_path(model, scheme, dw, 0.7), **close)
    np.testing.assert_allclose(coarse, textbook_path(model, scheme, summed, 0.7), **close)


@pytest.mark.parametrize("normals", ["exact", "dyadic"])
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
@pytest.mark.parametrize(
    "payoff",
    [ml.Call(105), ml.Put([90, 110]), ml.Digital(95, cash=20), ml.Digital(110, 20, below=True)],
    ids=repr,
)
def test_prices_are_black_scholes(payoff, scheme, normals):
    result = ml.mlmc(ml.Paths(GBM, payoff, 2, scheme=scheme), tol=0.02, normals=normals, seed=1)
    assert result.converged
    assert_agrees(result, black_scholes(payoff, **MARKET, maturity=2))


def test_published_call():
    # Haug (1998), The Complete Guide to Option Pricing Formulas.
    problem = ml.Paths(ml.GBM(60, 0.3, rate=0.08), ml.Call(65), maturity=0.25)
    assert_agrees(ml.mlmc(problem, tol=2e-3, seed=1), 2.1334, slack=5e-5)


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_cir_has_the_noncentral_chi_squared_law(scheme):
    unit = 0.8**2 * (1 - math.exp(-1.5)) / (4 * 1.5)
    law = stats.ncx2(4 * 1.5 / 0.8**2, 0.5 * math.exp(-1.5) / unit, scale=unit)
    problem = ml.Paths(CIR, lambda x: [x, x**2, x > 1], scheme=scheme, steps=2)
    assert_agrees(ml.mlmc(problem, tol=2e-3, seed=1), [law.mean(), law.moment(2), law.sf(1)])


@pytest.mark.parametrize("function", [lambda x: np.maximum(x - 100, 0), lambda x: max(x - 100, 0)])
def test_a_function_pays_what_the_built_in_payoff_does(function):
    ours, theirs = (
        ml.mlmc(ml.Paths(GBM, payoff), samples=[1000, 100], seed=1)
        for payoff in (ml.Call(100), function)
    )
    assert theirs.value == pytest.approx(ours.value, rel=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.GBM(100, -0.2), "vol=-0.2 .* at least 0"),
        (lambda: ml.GBM(0, 0.2), "spot=0.0 .* above 0"),
        (lambda: ml.GBM(100, 0.2, rate=np.nan), "rate=nan"),
        (lambda: ml.GBM("100", 0.2), "spot='100' is not a number"),
        (lambda: ml.CIR(1, -1, 1, 1), "kappa=-1.0"),
        (lambda: ml.Call(np.inf), "strike=inf"),
        (lambda: ml.Call([]), r"strike=\[\] is empty"),
        (lambda: ml.Digital(1, below="no"), "below='no'"),
        (lambda: ml.Paths(ml.Call(1), GBM), "model=Call"),
        (lambda: ml.Paths(GBM, ml.Call), "payoff=<class"),
        (lambda: ml.Paths(GBM, lambda x: np.max(x - 1, 0)), "np.maximum"),
        (lambda: ml.Paths(GBM, ml.Call(1), maturity=0), "maturity=0.0"),
        (lambda: ml.Paths(GBM, ml.Call(1), scheme="Milstien"), "did you mean 'milstein'"),
        (lambda: ml.Paths(GBM, ml.Call(1), refinement=1), "refinement=1"),
    ],
)
def test_bad_input_is_named_at_construction(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("one_sample", "many"),
    [
        (lambda s: np.max(s) - s[0], lambda s: s.max(axis=0) - s[0]),
        (lambda s: (np.min(s) > 60) * s[0], lambda s: (s.min(axis=0) > 60) * s[0]),
    ],
)
def test_a_payoff_written_for_one_sample_never_sees_the_others(one_sample, many):
    model = ml.GBM([100, 100], 0.3)
    ours, theirs = (
        ml.mc(ml.Paths(model, payoff), samples=500, steps=2, seed=1)
        for payoff in (one_sample, many)
    )
    assert ours.value == pytest.approx(theirs.value)


@pytest.mark.parametrize("spot", [1e-20, 1.0, 1e20])
def test_a_knock_in_keeps_its_digits_at_any_scale(spot):
    payoff = ml.Barrier(ml.Digital(0.9 * spot), 0.55 * spot, "down_in")
    problem, z = ml.Paths(ml.GBM(spot, 0.1), payoff, scheme="exact"), np.linspace(0, 1, 16)
    gaps = np.log(1 / 0.55) * (np.log(1 / 0.55) - 0.005 + 0.1 * z)
    np.testing.assert_allclose(problem.evaluate(0, z[None])[0, 0], np.exp(-200 * gaps), rtol=1e-6)
    near = problem.replace(payoff=ml.Barrier(ml.Call(spot), 0.9 * spot), scheme="milstein")
    unit = ml.Paths(ml.GBM(1, 0.1), ml.Barrier(ml.Call(1), 0.9), scheme="milstein")
    np.testing.assert_allclose(near.evaluate(0, z[None]) / spot, unit.evaluate(0, z[None]), 1e-9)


def test_a_bridge_in_float32_holds_a_large_price_over_a_short_time():
    """The variance for each unit of time is 2·10⁴¹, but that of a step is far less."""

    def lookback(spot):
        problem = ml.Paths(ml.GBM(spot, 17.2), ml.Lookback(), 4e-9, scheme="milstein")
        return ml.mlmc(problem, samples=[(500, 50)] * 2, normals="dyadic", seed=1).value

    assert lookback(3e19) == pytest.approx(3e19 * lookback(1), 1e-2)
