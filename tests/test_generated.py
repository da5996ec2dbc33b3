"""The generator of problems, its truths against second routes, and a slice of its calibration."""

import ast
from pathlib import Path

import numpy as np
import pytest
from helpers import SIGMAS
from published import CASES, QUANTLIB
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.special import ndtr, ndtri
from scipy.stats import binom, chi2, qmc

import mlpaper as ml
from mlpaper.compendium import generated
from mlpaper.compendium.generated import FAMILIES, as_dataset, indices, problem, summarise, trials
from mlpaper.compendium.generated.__main__ import main
from mlpaper.compendium.generated.draws import Case
from mlpaper.compendium.generated.truths import books, diffusions, laws, lognormals, passages
from mlpaper.compendium.generated.truths.heston import Variance, heston
from mlpaper.compendium.generated.units import in_units

SLICE = range(100)
ANYTHING = ("estimate", "mlmc", "mlqmc", "mc", "qmc", "asgq", "smooth", "importance")


def posed(p):
    """The problem in a generated line, less its estimator and transforms."""
    node = ast.parse(p.source, mode="eval").body
    while node.func.attr in ANYTHING:
        node = node.args[0]
    return eval(ast.unparse(node), {"ml": ml, "np": np, "stats": stats})


def some(family, count):
    return [problem(5, index) for index in indices(count, family=family)]


def assert_same_law(one, other, kinds=laws.KINDS, deviations=(-4.5, -2, 0.3, 2, 4.5)):
    for strike in map(other.point, deviations):
        for kind in kinds:
            assert one.value(kind, strike) == pytest.approx(other.value(kind, strike), 1e-4, 0)


def test_a_problem_depends_on_its_seed_and_index_alone():
    first = [problem(1, index) for index in range(2 * len(FAMILIES))]
    assert [problem(1, p.number) for p in reversed(first)] == first[::-1]
    others = [problem(2, p.number) for p in first]
    assert len({p.truth for p in first + others}) == 2 * len(first)
    assert {p.family for p in first} == set(FAMILIES)
    for p in first:
        names = {n.id for n in ast.walk(ast.parse(p.source)) if isinstance(n, ast.Name)}
        assert names <= {"ml", "np", "stats", "len", "range", "dw", *"abchlstxyz"}
        assert "\n" not in p.source
        assert min(np.divide(p.tol, p.accuracy)) > 90


def test_only_the_runner_imports_the_library():
    for path in Path(generated.__file__).parent.rglob("*.py"):
        assert ("import mlpaper" in path.read_text("utf-8")) == (path.name == "trials.py")


@pytest.mark.parametrize("family", ["european", "heston", "greeks"])
def test_truths_agree_with_the_reference_values(family):
    """Those are accurate only absolutely, so the far tails are left to other tests."""
    compared = 0
    for p in some(family, 30):
        paths = posed(p)
        if "Heston" not in p.source:
            rel = 2e-3 if family == "greeks" else 1e-6
            assert ml.reference_value(paths) == pytest.approx(p.truth[0], rel, p.accuracy[0]), p
            compared += 1
        elif family == "heston":
            size = paths.model.spot ** {ml.Digital: 0, ml.Density: -1}.get(type(paths.payoff), 1)
            assert ml.reference_value(paths) == pytest.approx(p.truth[0], 1e-4, 1e-8 * size), p
            compared += 1
    assert compared >= 15


def own_value(model, payoff, time):
    growth = model.rate - model.each("dividend")
    forwards = model.each("spot") * np.exp(growth * time)
    if isinstance(model, ml.Heston):
        law = heston(forwards[0], Variance(*(getattr(model, n) for n in Variance._fields)), time)
        return law.value(type(payoff).__name__.lower(), payoff.strike)
    spreads, on = model.each("vol") * np.sqrt(time), payoff.on
    if isinstance(payoff, ml.Lookback):
        return lognormals.lookback(model.spot, forwards[0], spreads[0], on.side)
    if isinstance(payoff, ml.Barrier):
        knocks_in = payoff.kind.endswith("in")
        law = lognormals.barrier(model.spot, forwards[0], spreads[0], payoff.level, knocks_in)
    elif isinstance(on, ml.Average):
        law = lognormals.continuous_average(model.spot, growth[0], model.vol, time)
    elif isinstance(on, ml.Basket):
        law = lognormals.basket(forwards * on.weights, spreads, model.correlation[0][1])
    else:
        side = 1 if isinstance(on, ml.Max) else -1
        law = lognormals.extreme(forwards, spreads, model.correlation[0][1], side)
    return law.value("call", payoff.strike)


PUBLISHED = ("heston", "min2", "max2", "spread", "linetsky", "barrier", "lookback")


@pytest.mark.parametrize("name", [name for name in CASES if any(k in name for k in PUBLISHED)])
def test_truths_agree_with_published_prices(name):
    model, payoff, time, value = CASES[name]
    ours = np.exp(-model.rate * time) * own_value(model, payoff, time)
    assert ours == pytest.approx(float(value), rel=1e-4)


@pytest.mark.parametrize("family", QUANTLIB)
def test_truths_agree_with_quantlib(family):
    problems = list(some(family, 40))
    for place, price in QUANTLIB[family].items():
        p = problems[place]
        assert price == pytest.approx(p.truth[0] / posed(p).model.spot, 1e-4, 1e-12), p


def test_heston_keeps_its_tails_and_knows_when_moments_explode():
    assert_same_law(
        heston(3, Variance(0.04, 1, 0.04, 1e-3, 0), 2),
        laws.lognormal(3, 0.08**0.5),
        deviations=(-2, 2),
    )
    variance = Variance(0.07, 0.4, 0.04, 0.5, 0.8)

    def riccati(t, b):
        return 1 + (2 * 0.8 * 0.5 - 0.4) * b + 0.5**2 * b * b / 2

    assert variance.explosion(2) == pytest.approx(quad(lambda b: 1 / riccati(0, b), 0, np.inf)[0])
    assert Variance(0.04, 2, 0.04, 0.3, -0.7).explosion(2) == np.inf


def test_the_forward_equation_agrees_with_closed_forms():
    exact = laws.normal(np.exp(-1.4), 0.3 * np.sqrt(-np.expm1(-2.8) / 4))
    assert_same_law(diffusions.additive(1.0, lambda y: -2 * y, 0.3, 0.7, (-2, 3)), exact)
    well = diffusions.additive(1.0, lambda y: y - y**3, 0.7, 200, (-3.2, 3.2))
    total = quad(lambda y: np.exp((y * y - y**4 / 2) / 0.49), -4, 4)[0]
    settled = laws.from_density(
        lambda y: np.exp((y * y - y**4 / 2) / 0.49) / total, -4, 4, logarithmic=False
    )
    assert_same_law(well, settled, deviations=(-2.3, 0.5, 2))


def test_square_root_laws_agree_with_the_forward_equation():
    """Each is a power of a process with additive noise."""
    pairs = [
        (laws.cir(1, 2, 1.5, 0.4, 0.8), 0.5, lambda y: 1.48 / y - y, 0.2),
        (laws.cev(1, 0.2, 0.5, 0.05, 0.8), 0.5, lambda y: 0.025 * y - 0.005 / y, 0.1),
        (laws.cev(1, 0.2, 0.75, 0.05, 0.8), 0.25, lambda y: 0.0125 * y - 0.00375 / y, 0.05),
        (diffusions.three_halves(1, 2, 1, 0.5, 0.8), -0.5, lambda y: 1.09375 / y - y, 0.25),
    ]
    for law, power, drift, noise in pairs:
        solved = diffusions.additive(1.0, drift, noise, 0.8, (0.1, 3))
        for z in -4, 0.3, 4:
            kind, mirrored = ("above", "below")[:: 1 if z > 0 else -1]
            strike = law.point(z)
            other = solved.value(kind if power > 0 else mirrored, strike**power)
            assert law.value(kind, strike) == pytest.approx(other, 1e-4)
            ends = (strike, law.point(14)) if z > 0 else (law.point(-14), strike)
            area = quad(lambda k, law=law, kind=kind: law.value(kind, k), *ends, epsabs=0)[0]
            assert law.value("call" if z > 0 else "put", strike) == pytest.approx(area, 1e-4)


def test_a_two_valued_volatility():
    for spot in 80, 100:
        assert_same_law(
            diffusions.two_valued(spot, 90, 0.2, 0.2, 2), laws.lognormal(spot, 0.08**0.5)
        )
        law = diffusions.two_valued(spot, 90, 0.35, 0.2, 1)
        assert law.value("call", 95) - law.value("put", 95) == pytest.approx(spot - 95)
    assert law.value("call", 100) == pytest.approx(8.3729, abs=5e-4)  # by Crank–Nicolson


def test_the_oscillator_agrees_with_its_moment_equations():
    def moments(t, m):
        x, v, xx, xv, vv = m
        return v, -40 * x - 2 * v, 2 * xv, vv - 40 * xx - 2 * xv, 0.09 - 80 * xv - 4 * vv

    end = solve_ivp(moments, (0, 1.3), [0.1, -0.2, 0, 0, 0], rtol=1e-10, atol=1e-14).y[:, -1]
    assert_same_law(
        diffusions.oscillator([0.1, -0.2], 40, 2, 0.3, 1.3), laws.normal(end[0], end[2] ** 0.5)
    )


def test_sums_and_extremes_agree_with_other_routes():
    # Two fixings are two correlated assets.
    times = np.array([1.0, 2.0])
    pair = lognormals.basket(np.exp(0.05 * times) / 2, 0.4 * np.sqrt(times), 0.5**0.5)
    assert_same_law(lognormals.average(1, 0.05, 0.4, times), pair)
    forwards, spreads, weights = np.array([1, 1.1, 0.9]), np.array([0.2, 0.3, 0.4]), [0.5, 1, 0.7]
    three = ml.Paths(ml.GBM(forwards, spreads, correlation=0.4), ml.Call(3, on=ml.Basket(weights)))
    ours = lognormals.basket(forwards * weights, spreads, 0.4).value("call", 3)
    assert ours == pytest.approx(ml.reference_value(three), 1e-5)
    best = lognormals.extreme(forwards, spreads, 0, 1)
    for strike in 0.6, 1.5, 5:
        below = ndtr(np.log(strike / forwards) / spreads + spreads / 2).prod()
        assert best.value("below", strike) == pytest.approx(below, 1e-5)
        assert best.value("above", strike) == pytest.approx(1 - below, 1e-5)


@pytest.mark.parametrize("assets", [1, 2])
def test_a_books_loss_agrees_with_full_revaluation(assets):
    option = {"maturity": 0.3, "strike": 100}
    rows = [
        [{"asset": 0, "kind": kind, "quantity": -1, **option} for kind in ("call", "put")],
        [
            {"asset": 1, "kind": "put", "quantity": -2, **option},
            {"asset": 1, "kind": "stock", "quantity": 1},
        ],
    ][:assets]
    holdings = [books.Holding(*given) for given in zip((100, 110), (0.3, 0.2), rows, strict=False)]
    law = books.book_loss(holdings, -0.5, 0.03, 0.08, 0.1)
    model = ml.GBM([100, 110], [0.3, 0.2], 0.03, correlation=-0.5)
    loss = ml.Loss(ml.Portfolio(model, [row for part in rows for row in part]), 0.1, 0.08)
    losses = loss.roughly(ndtri(qmc.Sobol(2, seed=1, bits=52).random(2**19)).T)
    threshold = law.point(2)
    assert np.mean(losses > threshold) == pytest.approx(ndtr(-2), 3e-3)
    assert np.maximum(losses - threshold, 0).mean() == pytest.approx(
        law.value("call", threshold), 3e-3
    )


def test_failures_are_counted_and_printed_as_lines_to_paste(monkeypatch, capsys):
    call = "ml.Paths(ml.GBM(100, 0.2), ml.Call({}), scheme='exact')"
    cases = {"right": (100, 7.96557), "wrong": (100, 0.1), "refused": ("'a'", 1.0)}
    families = {}
    for module in "__main__", "problems", "summary":
        monkeypatch.setattr(f"{generated.__name__}.{module}.FAMILIES", families)
    monkeypatch.setattr(f"{generated.__name__}.problems.in_units", lambda case, *_: case)
    for name, (strike, truth) in cases.items():
        case = Case(call.format(strike), truth)
        families[name] = lambda _, case=case: case
    table = summarise(as_dataset(list(trials(0, range(3)))))
    assert table.converged.values.tolist() == [1, 1, 0, 2]
    assert table.wrong.values.tolist() == [0, 1, 0, 1]
    assert table.raised.values.tolist() == [0, 0, 1, 1]
    assert main(["--count", "1", "--family", "wrong"]) == 1
    line = capsys.readouterr().out.splitlines()[0]
    assert f"# truth 0.1, got {eval(line, {'ml': ml, 'np': np}).value:.5g}" in line


def test_a_slice_meets_the_targets():
    done = list(trials(0, SLICE))
    whole = summarise(as_dataset(done)).sel(family="all")
    failures = "\n".join(f"{trial.line}\n{trial.message}" for trial in done if trial.failed)
    chance, runs, plain = ndtr(-SIGMAS), int(whole.converged), int(whole.plain)
    assert whole.raised == 0, failures
    assert whole.wrong == 0, failures
    assert whole.rmse**2 <= 1.1**2 * chi2.isf(chance, runs) / runs
    assert whole.coverage >= binom.ppf(chance, runs, 0.92) / runs
    assert whole.plain_converged >= binom.ppf(chance, plain, 0.99) / plain, failures


def test_paths_that_stop_agree_with_closed_forms():
    assert passages.staying_below(0, np.zeros_like, 1, -9, 2) == pytest.approx(
        2 * ndtr(2**-0.5) - 1, 1e-5
    )
    # From its mean's side, an Ornstein–Uhlenbeck process is a Brownian motion on another clock.
    assert passages.staying_below(-1, lambda y: -y, 0, -7, 1) == pytest.approx(
        2 * ndtr((np.expm1(2) / 2) ** -0.5) - 1, 1e-5
    )
    # Given long enough, the discounted chance of a touch is spot/level.
    assert passages.discounted_touch(0.05, 0.3, 0.05, np.log(1.2), 3000) == pytest.approx(1 / 1.2)
    *_, (_, mass) = passages.survivors(0.02, 0.2, np.arange(1.0, 5), 0.0, 1)
    assert mass.sum() == pytest.approx(20 / 64)  # a walk with no drift, by Sparre Andersen


def test_other_units_change_the_source_and_the_truth_together():
    case = Case("ml.sensitivity(ml.Paths(ml.GBM(2, 0.2, 0.1), ml.Call(3), 1), 'vol')", 0.5)
    moved = in_units(case, 1e-6, 100)
    assert moved.problem == (
        "ml.sensitivity(ml.Paths(ml.GBM(2e-06, 0.02, 0.001), ml.Call(3e-06), 100), 'vol')"
    )
    assert moved.truth == pytest.approx([0.5e-5])
