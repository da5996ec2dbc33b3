import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import SIGMAS, assert_agrees, black_scholes
from scipy import stats

import mlpaper as ml
from mlpaper._nested import loss as loss_module
from mlpaper._random.sobol import BITS, direction_numbers
from mlpaper.compendium.nested_risk import exact_probability, paper_problem

COLUMNS = ("asset", "kind", "strike", "maturity", "quantity")
MARKET = ml.GBM([100, 50, 80], [0.3, 0.45, 0.2], 0.03, [0, 0.02, 0.01], correlation=0.5)
BOOKS = {
    "mixed": [
        (0, "call", 95, 0.25, 3),
        (0, "put", 90, 0.5, -2),
        (1, "put", 55, 0.25, 4),
        (1, "call", 50, 0.04, 1),
        (2, "stock", None, None, 1.5),
    ],
    "short straddle": [(0, "call", 100, 0.25, -1), (0, "put", 100, 0.25, -1)],
    "long straddle": [(1, "call", 50, 0.25, 1), (1, "put", 50, 0.25, 1)],
    "hedged": [
        (0, "call", 100, 0.25, -2),
        (0, "stock", None, None, 1.1),
        (2, "put", 80, 0.5, -3),
        (2, "stock", None, None, -1.3),
    ],
}


def records(name):
    return [dict(zip(COLUMNS, row, strict=True)) for row in BOOKS[name]]


def make_loss(name, **options):
    return ml.Loss(ml.Portfolio(MARKET, records(name)), horizon=0.04, drift=0.08, **options)


def revalued(name):
    """Sorted losses by full Black–Scholes revaluation, on 2¹⁸ scrambled Sobol' scenarios."""
    vol, dividend = np.array(MARKET.vol), np.array(MARKET.dividend)
    z = stats.qmc.MultivariateNormalQMC(np.zeros(3), MARKET.correlation, seed=1).random(1 << 18)
    spots = MARKET.spot * np.exp((0.08 - dividend - vol**2 / 2) * 0.04 + vol * 0.2 * z)

    def value(spot, time):
        total = 0
        for j, kind, strike, maturity, quantity in BOOKS[name]:
            worth = spot[..., j]
            if kind != "stock":
                payoff, left = (ml.Call if kind == "call" else ml.Put)(strike), maturity - time
                worth = black_scholes(payoff, worth, vol[j], 0.03, dividend[j], max(left, 1e-20))
            total = total + quantity * worth
        return total

    return np.sort(value(np.array(MARKET.spot), 0) - value(spots, 0.04))


@pytest.mark.parametrize(
    ("assets", "expected"),
    # From a separate computation, for the threshold 0.2·V₀.
    [(4, 0.353890), (8, 0.378602), (16, 0.385022)],
)
def test_exact_probabilities_of_the_papers_book(assets, expected):
    assert paper_problem(assets).loss.book.value() == pytest.approx(9.799718 * assets)
    assert exact_probability(paper_problem(assets)) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("sobol", [False, True])
@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("direction", ["none", "first", [1, 0, 0, 0], None])
def test_every_variant_gives_the_exact_probability(direction, antithetic, sobol):
    problem = paper_problem(4, antithetic=antithetic, sobol=sobol)
    if direction != "none":
        problem = ml.smooth(
            problem, direction, laguerre=16 if isinstance(direction, list) else None
        )
    assert_agrees(ml.mlmc(problem, tol=4e-3, bias_share=0.16, seed=1), 0.353890)


def test_level_variances_match_a_separate_computation():
    plain, antithetic = paper_problem(4), paper_problem(4, antithetic=True)
    methods = (
        plain,
        ml.smooth(plain, "first"),
        ml.smooth(antithetic, "first"),
        ml.smooth(antithetic),
    )
    levels = ml.diagnose(ml.stack(*methods), 4, 20_000, seed=1)
    level = levels.isel(level=3)
    expected = np.array([4.6e-2, 5.9e-3, 3.9e-4])
    assert (
        abs(level.variance[:3] - expected) < 0.03 * expected + SIGMAS * level.variance_stderr[:3]
    ).all()
    assert level.variance[3] < 2e-5
    assert (abs(levels.telescoping) < SIGMAS).all()


def test_plain_nested_monte_carlo_is_biased_by_its_inner_noise():
    few, many = (ml.mc(paper_problem(4), steps=m, samples=40_000, seed=1) for m in (1, 512))
    assert_agrees(many, 0.353890, slack=2e-3)
    assert few.value - 0.353890 > 10 * few.stderr


def test_direction_numbers_are_scipys():
    points = stats.qmc.Sobol(20, scramble=False).random_base2(6)
    numbers, gray = direction_numbers(20, 6), [i ^ (i >> 1) for i in range(64)]
    ours = [np.bitwise_xor.reduce(numbers * (g >> np.arange(6) & 1).astype("u8"), 1) for g in gray]
    assert (np.array(ours) / 2.0**BITS == points).all()


@pytest.mark.parametrize("sobol", [False, True])
def test_drawing_inner_samples_again_is_the_same_as_keeping_them(monkeypatch, sobol):
    problem = ml.smooth(make_loss("mixed", sobol=sobol, inner_samples=77).exceeds([5, 20]))
    z = np.random.default_rng(1).standard_normal((problem.dimension(1), 50))
    kept = problem.evaluate(1, z, depth=2)
    monkeypatch.setattr(loss_module, "_MOST_ROWS_KEPT", 0)
    np.testing.assert_allclose(problem.evaluate(1, z, depth=2), kept, atol=1e-8)


@pytest.mark.parametrize("assets", [50, 200])
def test_memory_is_flat_in_the_level(assets):
    problem = ml.smooth(paper_problem(assets, sobol=False, correlated=False))
    ml.mc(problem, steps=2, samples=16, seed=1, scout=False)
    peaks = []
    for normals in 70_000, 210_000:
        tracemalloc.start()
        ml.mc(problem, steps=normals // assets, samples=16, seed=1, scout=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 2e6  # keeping the further inner samples would take 18 MB


@pytest.mark.parametrize(("name", "normals"), [*((n, "exact") for n in BOOKS), ("mixed", "dyadic")])
def test_the_loss_curve_matches_full_revaluation(name, normals):
    losses = revalued(name)
    grid = np.append(np.quantile(losses, [0.1, 0.5, 0.9, 0.99]), losses[-1] + 50)
    problem = ml.smooth(make_loss(name, sobol=normals == "exact").exceeds(grid))
    result = ml.mlmc(problem, tol=1e-2, normals=normals, max_cost=3e9, seed=1)
    assert_agrees(result, [0.9, 0.5, 0.1, 0.01, 0], slack=3e-4)


@pytest.mark.parametrize("level", [0.95, 0.999])
@pytest.mark.parametrize("name", BOOKS)
def test_value_at_risk_and_shortfall_match_full_revaluation(name, level):
    losses, loss = revalued(name), make_loss(name)
    cut, tol = int(level * len(losses)), 0.05 * losses.std()
    for measure, truth in (
        (ml.value_at_risk, losses[cut]),
        (ml.expected_shortfall, losses[cut:].mean()),
    ):
        result = measure(loss, level, tol=tol, max_cost=1e11, seed=1)
        assert np.hypot(result.stderr, result.bias) <= tol
        assert_agrees(result, truth, slack=(losses[cut + 8] - losses[cut - 8]) / 2)


def giles_haji_ali(tau=0.02):
    def inner(y, z):
        shared = np.sqrt(1 - tau) * z[1]
        return (np.sqrt(tau) * y + shared) ** 2 - (np.sqrt(tau) * z[0] + shared) ** 2

    return ml.Nested(lambda z: z[0], inner, inner_normals=2)


@pytest.mark.parametrize("transform", [lambda problem: problem, ml.smooth])
def test_a_users_own_samplers(transform):
    # Giles and Haji-Ali, Multilevel nested simulation for efficient risk estimation.
    result = ml.mlmc(
        transform(giles_haji_ali().exceeds(0.0804777237)), tol=2.5e-3, max_cost=5e9, seed=1
    )
    assert_agrees(result, 0.025)


def test_value_at_risk_of_a_users_own_samplers():
    assert_agrees(
        ml.value_at_risk(giles_haji_ali(), 0.975, tol=5e-3, max_cost=5e9, seed=1), 0.0804777237
    )


def test_an_error_in_a_users_sampler_comes_through_the_kernel():
    def inner(y, z):
        if np.abs(y).max() > 8:
            raise ZeroDivisionError
        return y + z[0]

    with pytest.raises(ZeroDivisionError):
        ml.mlmc(ml.smooth(ml.Nested(lambda z: z[0], inner).exceeds(1)), 1e-2, seed=1)


def test_a_risk_measure_over_the_cost_limit_says_so():
    with pytest.warns(ml.ConvergenceWarning, match="max_cost"):
        result = ml.value_at_risk(make_loss("mixed"), tol=1e-6, max_cost=1e7, seed=1)
    assert not result.converged


def test_a_table_may_be_untidy():
    tidy = ml.Portfolio(MARKET, records("mixed"))
    frame = pd.DataFrame(records("mixed")).iloc[:, ::-1].rename(columns=lambda c: f" {c.upper()} ")
    frame[" KIND "] = " " + frame[" KIND "].str.title()
    frame[" QUANTITY "] = frame[" QUANTITY "].astype(str) + " "
    frame["desk"], frame.loc[9] = "rates", None
    assert ml.Portfolio(MARKET, frame).positions == tidy.positions
    named = [row | {"asset": ["acme ", "Bolt", "CORE"][row["asset"]]} for row in records("mixed")]
    assert ml.Portfolio(MARKET, named, assets=["Acme", "Bolt", "Core"]).positions == tidy.positions


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"asset": 3}, "row 2: asset='3' is unknown"),
        ({"asset": -1}, "row 2: asset='-1' is unknown"),
        ({"strike": np.nan}, "row 2: strike is empty"),
        ({"quantity": " "}, "row 2: quantity is empty"),
        ({"quantity": "1x5"}, "row 2: quantity='1x5' is not a number"),
        ({"kind": "cal"}, "row 2: kind='cal' is unknown .did you mean 'call'"),
        ({"maturity": -1}, "row 2: maturity=-1.0"),
        ({"Strike": 1}, "row 2: the column 'Strike' comes twice"),
    ],
)
def test_a_bad_cell_names_its_row(change, message):
    rows = records("mixed")
    rows[2] |= change
    with pytest.raises(ValueError, match=message):
        ml.Portfolio(MARKET, rows)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: ml.Portfolio(MARKET, pd.DataFrame(records("mixed")).drop(columns="quantity")),
            "there is no column 'quantity'",
        ),
        (lambda: ml.Portfolio(MARKET, []), "no rows"),
        (lambda: make_loss("mixed").book.value(time=0.1), "row 3: maturity=0.04 is before time"),
        (lambda: ml.smooth(make_loss("mixed").exceeds(1), "first"), "independent of the rest"),
        (lambda: ml.value_at_risk(make_loss("mixed"), 99, tol=1), "level=99.0"),
        (lambda: ml.Nested(lambda z: z[0], lambda y, z: y), r"returned shape \(5,\)"),
        (lambda: ml.asgq(ml.smooth(paper_problem(2)), 1e-2, steps=2), "use mlmc"),
        (lambda: ml.stack(paper_problem(2), paper_problem(3)), "cannot share normals"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_risk_measure_passes_on_the_users_error():
    calls = []

    def inner(scenarios, z):
        calls.append(1)
        if len(calls) == 12:
            raise ValueError("the user's own")
        return scenarios + z[0]

    with pytest.raises(ValueError, match="the user's own"):
        ml.value_at_risk(ml.Nested(lambda z: z[0], inner), 0.9, tol=0.1, seed=1)
