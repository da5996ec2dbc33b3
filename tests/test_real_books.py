"""Losses of books with multipliers, own volatilities, early expiries and many positions."""

import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees, black_scholes

import mlpaper as ml
from mlpaper._methods import drift_search
from mlpaper._nested import scenarios

CORRELATION = np.array([[1, 0.7, -0.3], [0.7, 1, 0.1], [-0.3, 0.1, 1]])
VOLS, DIVIDENDS, HORIZON, DRIFT = np.array([0.3, 0.5, 0.2]), np.array([0, 0.02, 0.04]), 0.25, 0.1
MODEL = ml.GBM([100, 50, 80], VOLS, 0.03, DIVIDENDS, CORRELATION)
COLUMNS = "asset", "kind", "strike", "maturity", "quantity", "multiplier", "vol"
ROWS = [
    (2, "put", 80, 0.05, -3, 2, None),
    (2, "call", 82, 0.15, 2, 2, 0.25),
    (0, "call", 100, 0.15, -4, 1, None),
    (1, "call", 50, 0.1, 5, 1, 0.6),
    (1, "put", 48, 0.15, -4, 1, None),
    (0, "put", 95, 0.25, -1, 1, 0.4),
    (0, "call", 105, 1, 2, 1, 0.2),
    (0, "call", 105, 1, -1, 1, 0.5),
    (1, "stock", None, None, -3, 1, None),
]


def loss_of(rows, model=MODEL, **options):
    book = ml.Portfolio(model, [dict(zip(COLUMNS, row, strict=True)) for row in rows])
    return ml.Loss(book, HORIZON, DRIFT, **options)


@pytest.fixture(scope="module")
def simulated():
    """Sorted losses, from paths that step forward through the expiries."""
    generator, count = np.random.default_rng(1), 1_000_000
    prices, now = {0: np.array([MODEL.spot], float)}, 0
    for time in 0.05, 0.1, 0.15, HORIZON:
        noise = generator.multivariate_normal(np.zeros(3), CORRELATION * (time - now), count)
        growth = (DRIFT - DIVIDENDS - VOLS**2 / 2) * (time - now)
        prices[time], now = prices[now] * np.exp(growth + VOLS * noise), time

    def value(time):
        total = 0
        for j, kind, strike, maturity, quantity, multiplier, vol in ROWS:
            worth = prices[min(time, maturity or time)][:, j]
            if kind != "stock":
                payoff, left = getattr(ml, kind.title())(strike), max(maturity - time, 1e-20)
                worth = black_scholes(payoff, worth, vol or VOLS[j], 0.03, DIVIDENDS[j], left)
            total = total + quantity * multiplier * worth
        return total

    return np.sort(value(0) - value(HORIZON))


@pytest.mark.parametrize(
    "run",
    [
        lambda event: ml.mlmc(event.replace(sobol=False, correlated=True), 3e-3, seed=1),
        lambda event: ml.mlmc(ml.smooth(event), 2e-3, seed=1),
        lambda event: ml.mlqmc(ml.smooth(ml.condition(event), [1, 0, 1]), 5e-4, seed=1),
        lambda event: ml.mlqmc(ml.condition(event), 5e-4, seed=1),
    ],
)
def test_early_expiries_and_own_volatilities_give_the_law_of_forward_paths(run, simulated):
    chances = np.array([0.8, 0.4, 0.05])
    thresholds = np.quantile(simulated, 1 - chances)
    noise = np.sqrt(chances * (1 - chances) / len(simulated))
    assert_agrees(run(loss_of(ROWS).exceeds(thresholds)), chances, SIGMAS * noise)


def test_their_value_at_risk(simulated):
    low, high = np.quantile(simulated, 0.99 + SIGMAS * 1e-4 * np.array([-1, 1]))
    result = ml.value_at_risk(loss_of(ROWS), 0.99, tol=0.2, seed=1)
    assert_agrees(result, (low + high) / 2, (high - low) / 2)


def test_the_papers_direction_takes_a_positions_own_volatility():
    model = ml.GBM(MODEL.spot, VOLS, 0.03, DIVIDENDS)
    event = loss_of([*ROWS[:2], *ROWS[5:]], model).exceeds(10)
    truth = ml.mlqmc(ml.condition(event), 3e-4, seed=2)
    result = ml.mlmc(ml.smooth(event, "first"), 2e-3, seed=1)
    assert_agrees(result, truth.value, SIGMAS * truth.stderr)
    with pytest.raises(ValueError, match="no option that expires before the horizon"):
        ml.smooth(loss_of(ROWS, model).exceeds(10), "first")


def test_an_option_that_expires_today_is_worth_its_payoff():
    rows = [{"asset": 0, "kind": "call", "strike": 90, "expiry": "2026-12-18", "quantity": 1}]
    loss = ml.Loss(ml.Portfolio(MODEL, rows, today="2026-12-18"), HORIZON)
    assert loss.book.value() == pytest.approx(10)
    assert loss.roughly(np.ones((loss.outer_normals, 1))) == pytest.approx(0)


def test_a_run_is_not_resumed_at_another_volatility_or_multiplier():
    saved = ml.mlmc(loss_of(ROWS).exceeds(0), samples=[64], seed=1, scout=False)
    for change in (1, 0.201), (2, 0.2):
        other = loss_of([*ROWS[:6], (*ROWS[6][:5], *change), *ROWS[7:]])
        with pytest.raises(ValueError, match="different problem") as error:
            ml.mlmc(other.exceeds(0), samples=[128], resume=saved, scout=False)
        assert len(str(error.value)) < 1500


def many(count):
    generator = np.random.default_rng(count)
    return [
        (k % 3, kind, MODEL.spot[k % 3] * x, round(life, 2) + 0.01, quantity, 1, vol)
        for k, kind in enumerate(generator.choice(["call", "put"], count))
        for x, life, quantity, vol in [generator.uniform([0.5, 0, -9, 0.1], [1.5, 2, 9, 0.6])]
    ]


@pytest.mark.parametrize(("width", "together"), [(1, 0), (1, 1024), (3, 0), (12, 0)])
def test_a_large_book_is_still_valued_exactly_however_far_out(width, together, monkeypatch):
    monkeypatch.setattr(scenarios, "_MOST_TOGETHER", together)
    loss = loss_of(many(600))
    problem = ml.condition(loss.excess(-1e9))
    z = width * np.random.default_rng(0).standard_normal((problem.dimension(0), 64))
    exact = loss.roughly(z[: loss.outer_normals])
    np.testing.assert_allclose(
        problem.evaluate(0, z).ravel(), exact + 1e9, rtol=0, atol=1e-5 * width**6
    )
    np.testing.assert_allclose(problem.loss.roughly(z[: loss.outer_normals]), exact, 1e-9, 1e-6)


def test_a_scenario_costs_little_more_for_ten_times_the_positions():
    few, more = (loss_of([x for x in many(n) if x[3] > 0.3]).priced().cost(1) for n in (300, 3000))
    assert more < 2 * few


@pytest.mark.parametrize("together", [0, 1024])
@pytest.mark.parametrize("correlation", [CORRELATION, 1.0])
def test_prices_on_early_dates_have_the_covariance_of_brownian_paths(
    together, correlation, monkeypatch
):
    monkeypatch.setattr(scenarios, "_MOST_TOGETHER", together)
    model = ml.GBM(MODEL.spot, VOLS, correlation=correlation)
    early = [(2, 0.0), (2, 0.05), (1, 0.1), (0, 0.15), (2, 0.15), (1, 0.2)]
    made = scenarios.Scenarios(model, HORIZON, DRIFT, early)
    assert made.count == (9 if together else 13)
    points = [*early, *((asset, HORIZON) for asset in range(3))]
    loadings = made.logs(np.eye(made.count))[[made.point(*point) for point in points]]
    assets, times = map(np.array, zip(*points, strict=True))
    rates = (np.outer(VOLS, VOLS) * model.correlation)[np.ix_(assets, assets)]
    np.testing.assert_allclose(
        loadings @ loadings.T, rates * np.minimum.outer(times, times), 0, 1e-12
    )


def test_a_drift_in_more_dimensions_than_samples_needs_no_square_matrix():
    generator = np.random.default_rng(0)
    a, b = generator.normal(size=(5, 200_000)), generator.normal(size=200_000)
    x = drift_search._solved(a, b)
    np.testing.assert_allclose(x + a.T @ (a @ x), b, atol=1e-7)
