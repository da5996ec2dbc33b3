"""Labelled input must mean what the same numbers mean when they are put in order by hand."""

import pickle
import time
from dataclasses import replace
from itertools import count, permutations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_agrees, black_scholes
from scipy.stats import multivariate_normal

import mlpaper as ml
from mlpaper._core.saving.recipe import recipe_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = ("M", "A", "X")
SPOTS, VOLS, WEIGHTS = [400.0, 200.0, 100.0], [0.2, 0.45, 0.3], [0.1, 0.2, 0.7]
ROWS = [[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1.0]]
SPOT, VOL, WEIGHT = (pd.Series(x, list(NAMES)) for x in (SPOTS, VOLS, WEIGHTS))
MATRIX = pd.DataFrame(ROWS, list(NAMES), list(NAMES))
PLAIN, NAMED = ml.GBM(SPOTS, VOLS, correlation=ROWS), ml.GBM(SPOT, VOL, correlation=MATRIX)
FORMS = {
    "Series": lambda s: s,
    "dict": lambda s: s.to_dict(),
    "column": lambda s: s.to_frame("value"),
    "row": lambda s: s.to_frame("2026-12-18").T,
    "DataArray": xr.DataArray,
    "MultiIndex": lambda s: pd.concat({"Close": s}),
}
forms = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def stock(*assets):
    return [{"asset": a, "kind": "stock", "quantity": 10**i} for i, a in enumerate(assets)]


def basket(model, weights):
    return ml.Paths(model, ml.Call(150, on=ml.Basket(weights)), scheme="exact")


@forms
def test_every_form_is_aligned_and_describes_the_same_problem(form):
    model = ml.GBM(form(SPOT), form(VOL.sort_index()), correlation=MATRIX)
    assert model.names == NAMES
    problem = basket(model, form(WEIGHT[::-1]))
    assert recipe_of(problem) == recipe_of(basket(PLAIN, WEIGHTS))
    assert ml.reference_value(problem) == ml.reference_value(basket(PLAIN, WEIGHTS))
    book = ml.Portfolio(model, stock("x", "M"))
    assert book.value(form(WEIGHT.sort_index())) == pytest.approx(0.7 + 10 * 0.1)
    assert ml.Loss(book, 0.1, form(WEIGHT.sort_index())).drift == tuple(WEIGHTS)


@pytest.mark.parametrize("form", [lambda m: m, pd.DataFrame.to_dict, xr.DataArray])
def test_a_correlation_has_rows_and_columns_in_any_order(form):
    for rows in permutations(NAMES):
        for columns in permutations(NAMES):
            matrix = form(MATRIX.loc[list(rows), list(columns)])
            assert ml.GBM(SPOT, VOL, correlation=matrix) == PLAIN


def test_a_correlation_may_be_labelled_on_one_side_or_row_by_row():
    matrix = MATRIX.sort_index().sort_index(axis=1)
    uneven = {"X": MATRIX["X"].to_dict(), "A": matrix["A"].to_dict(), "M": MATRIX["M"][::-1]}
    for given in matrix.reset_index(drop=True), matrix.to_dict("list"), uneven:
        assert ml.GBM(SPOT, VOL, correlation=given) == PLAIN
    assert ml.GBM(SPOTS, VOLS, correlation=MATRIX).names == NAMES


def test_the_other_models_are_aligned():
    other = VOL.sort_index()
    assert ml.Heston(SPOT, *[other] * 5, 0, other) == ml.Heston(SPOTS, *[VOLS] * 5, 0, VOLS)
    assert ml.LocalVol(SPOT, dividend=other) == ml.LocalVol(SPOTS, dividend=VOLS)
    sde = ml.SDE(SPOT.to_dict(), lambda t, x: -x, lambda t, x: x)
    assert (sde.names, replace(sde, x0=other).x0) == (NAMES, tuple(VOLS))
    assert ml.Paths(sde, ml.Density(other)).payoff.at == (tuple(VOLS),)
    with pytest.raises(ValueError, match=r"\['Z'\] unknown"):
        ml.Paths(sde, ml.Density(other.rename({"A": "Z"})))


def test_plain_lists_follow_the_labels_unless_those_disagree():
    assert ml.GBM(SPOT, VOLS, correlation=MATRIX) == PLAIN
    assert ml.GBM(SPOT, pd.Series(VOLS), correlation=ROWS) == PLAIN
    assert ml.GBM(SPOT, VOL.sort_index(), dividend=[0, 0, 0]).vol == tuple(VOLS)
    for make in (
        lambda: ml.GBM(SPOT, VOLS, correlation=MATRIX.sort_index().sort_index(axis=1)),
        lambda: ml.GBM(SPOTS, 0.2, correlation=MATRIX.sort_index()),
        lambda: ml.GBM(SPOT, VOL.sort_index(), correlation=ROWS),
        lambda: replace(NAMED, spot=SPOT.sort_index(), vol=VOLS),
    ):
        with pytest.raises(ValueError, match="could follow several orders"):
            make()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (VOL[:2], r"\['X'\] missing"),
        (pd.concat([VOL, pd.Series({"Z": 0.1})]), r"\['Z'\] unknown"),
        (VOL.set_axis(["M", "A", "A"]), r"\['A'\] repeated"),
        ({5: 0.1, 6: 0.2, 7: 0.3}, r"\[5, 6, 7\] unknown"),
        (MATRIX.abs(), "one row or one column"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(given, message):
    book = ml.Portfolio(NAMED, stock("M"))
    for name, make in {
        "vol": lambda: ml.GBM(SPOT, given),
        "weights": lambda: basket(NAMED, given),
        "drift": lambda: ml.Loss(book, 0.1, given),
        "direction": lambda: ml.smooth(basket(NAMED, WEIGHTS), given),
    }.items():
        with pytest.raises(ValueError, match=f"{name} .*{message}"):
            make()


def test_labels_that_name_nothing_are_not_passed_over_in_silence():
    with pytest.raises(ValueError, match="the assets have no names"):
        basket(PLAIN, WEIGHT.to_dict())
    with pytest.warns(UserWarning, match="in the order given"):
        assert basket(PLAIN, WEIGHT).payoff.on.weights == tuple(WEIGHTS)
    with pytest.warns(UserWarning, match="in the order given"):
        assert ml.GBM(SPOT.set_axis([0, 2, 5]), VOL, correlation=MATRIX) == PLAIN
    assert basket(PLAIN, {2: 0.7, 0: 0.1, 1: 0.2}).payoff.on.weights == tuple(WEIGHTS)


def test_whole_numbers_and_repeats_as_labels():
    assert ml.GBM(pd.Series(SPOTS), pd.Series(VOLS).sort_values()).vol == tuple(VOLS)
    tokyo = ml.GBM({7203: 3, 6758: 5}, {"6758": 0.1, "7203": 0.2})
    assert (tokyo.vol, ml.Portfolio(tokyo, stock(6758)).value()) == ((0.2, 0.1), 5)
    shuffled = ml.GBM(pd.Series(SPOTS, [2, 0, 1]), 0.2)
    with pytest.warns(UserWarning, match="count the assets from 0"):
        assert ml.Portfolio(shuffled, stock(0)).value() == 400
    assert ml.Portfolio(shuffled, stock(0), assets=shuffled.names).value() == 200
    assert ml.Portfolio(shuffled, stock(0), assets=range(3)).value() == 400
    assert ml.Portfolio(ml.GBM(pd.Series(SPOTS), 0.2), stock(0), assets=[2, 0, 1]).value() == 200
    sectors = ml.GBM(*(x.set_axis(["oil", "oil", "gas"]) for x in (SPOT, VOL)))
    assert ml.Portfolio(sectors, stock(1)).value() == 200
    with pytest.raises(ValueError, match="some come twice"):
        ml.Portfolio(sectors, stock("oil"))


def test_names_survive_copies():
    model = pickle.loads(pickle.dumps(ml.GBM(SPOT, 0.2)))
    assert replace(model, spot=[1, 2, 3]).names == NAMES
    assert replace(model, spot=SPOT.sort_index()).spot == tuple(SPOTS)
    assert replace(model, spot={"P": 1, "Q": 2}).names == ("P", "Q")
    assert replace(model, spot=[1, 2]).names is None
    backwards = ml.GBM(SPOT[::-1], VOL)
    problem = pickle.loads(pickle.dumps(basket(NAMED, WEIGHT)))
    assert problem.replace(model=backwards).payoff.on.weights == tuple(WEIGHTS[::-1])
    loss = ml.Loss(ml.Portfolio(NAMED, stock("M")), 0.1, WEIGHT)
    assert replace(loss, book=ml.Portfolio(backwards, stock("M"))).drift == tuple(WEIGHTS[::-1])


def test_a_book_takes_the_models_names():
    assert ml.Portfolio(NAMED, stock("A", "X")).value() == 1200
    assert ml.Portfolio(NAMED, stock(1, 2)).value() == 1200
    assert ml.Portfolio(NAMED, stock("A", "X"), assets=sorted(NAMES)).value() == 1200
    renamed = ml.Portfolio(NAMED, stock("q", "r"), assets=["p", "q", "r"])
    assert renamed.value({"r": 1, "q": 2, "p": 3}) == renamed.value({"X": 1, "A": 2, "M": 3}) == 12
    scenarios = pd.DataFrame({"X": [1, 2, 3], "M": [0, 0, 0], "A": [4, 5, 6]})
    for table in scenarios, scenarios.T, scenarios.to_dict("list"), xr.DataArray(scenarios):
        assert renamed.value(table).tolist() == [14, 25, 36]
    with pytest.raises(ValueError, match="only some of the model's names"):
        ml.Portfolio(NAMED, stock("A"), assets=["A", "M", "Z"])
    with pytest.raises(ValueError, match=r"spot .*\['X'\] missing"):
        ml.Portfolio(NAMED, stock("A")).value(SPOT[:2])


def test_assets_in_another_order_make_plain_lists_ambiguous():
    model = ml.GBM(SPOTS, VOLS, correlation=MATRIX.sort_index().sort_index(axis=1))
    book = ml.Portfolio(NAMED, stock("M"), assets=sorted(NAMES))
    for name, make in {
        "model's spot": lambda: ml.Portfolio(model, stock("M"), assets=NAMES),
        "drift": lambda: ml.Loss(book, 0.1, WEIGHTS),
        "spot": lambda: book.value(SPOTS),
    }.items():
        with pytest.raises(ValueError, match=f"{name} does not name the assets"):
            make()
    assert book.value(ml.Loss(book, 1, 0.02).spots(np.zeros((3, 1)))) == pytest.approx(400)


def test_a_sensitivity_and_a_direction_go_by_name():
    problem = basket(NAMED, {"A": 1, "X": 0, "M": 0})
    delta = ml.sensitivity(problem, "spot", asset="A")
    up, down = (black_scholes(problem.payoff, 200 + h, 0.45) for h in (0.5, -0.5))
    assert ml.reference_value(delta) == pytest.approx(up - down, rel=1e-4)
    assert all(bumped.inner.model.names == NAMES for _, bumped in delta.bumped)
    with pytest.raises(ValueError, match=r"asset='Z' .*\['M', 'A', 'X'\]"):
        ml.sensitivity(problem, "spot", asset="Z")
    for kinked in problem, ml.Loss(ml.Portfolio(NAMED, stock("A")), 0.1).exceeds(1):
        assert ml.smooth(kinked, {"X": 4, "M": 0, "A": 3}).direction == (0, 0.6, 0.8)


def test_a_joint_density_goes_by_name():
    points = pd.DataFrame({"X": [90.0, 105], "M": [380, 410], "A": [170, 210]})
    ordered, vols = points[list(NAMES)].to_numpy(), np.array(VOLS)
    for at in points, points.to_dict("records"), points.to_dict("list"):
        np.testing.assert_array_equal(ml.Paths(NAMED, ml.Density(at)).payoff.at, ordered)
    law = multivariate_normal(np.log(SPOTS) - vols**2 / 2, np.outer(vols, vols) * ROWS)
    problem = ml.smooth(ml.Paths(NAMED, ml.Density(points.iloc[0]), scheme="exact"))
    truth = law.pdf(np.log(ordered[0])) / ordered[0].prod()
    assert_agrees(ml.mc(problem, samples=64, steps=1, seed=1), truth, slack=1e-4 * truth)


@forms
def test_strikes_and_their_kin_are_values_and_never_keys(form):
    given, loss = form(WEIGHT), ml.Loss(ml.Portfolio(PLAIN, stock(0)), 0.1)
    found = ml.Call(given).strike, ml.Average(fixings=given).fixings, ml.Density(given).at
    assert {*found, loss.exceeds(given).payoff.strike} == {tuple(WEIGHTS)}


def test_numbers_as_keys_or_columns_are_not_strikes():
    assert ml.Call(pd.DataFrame([[90, 110]])).strike == (90, 110)
    assert ml.Density(pd.DataFrame([90, 110])).at == (90, 110)
    for payoff in ml.Call, ml.Density:
        with pytest.raises(ValueError, match="its keys or of its values"):
            ml.Paths(ml.GBM(100, 0.2), payoff({90: 12.5, 110: 3.1}))


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: ml.GBM(np.ones(2001), 0.2, correlation=0.5), "2,000"),
        (lambda: ml.GBM(1, 0.2, correlation=np.broadcast_to(0.0, (10**6, 10**6))), "2,000"),
        (lambda: ml.SDE(range(10**12), abs, abs), "2,000"),
        (lambda: ml.Basket(pd.Series(np.ones(10**6))), "2,000"),
        (lambda: ml.Call(count()), "100,000"),
        (lambda: ml.Density(np.ones((100_001, 2))), "100,000"),
        (lambda: ml.Average(fixings=np.ones(100_001)), "100,000"),
        (lambda: ml.Loss(ml.Portfolio(PLAIN, stock(0)), 0.1).excess(range(10**9)), "100,000"),
    ],
)
def test_excessive_sizes_are_refused_at_once(make, limit):
    start = time.process_time()
    with pytest.raises(ValueError, match=f"more than {limit} entries.*pass fewer"):
        make()
    assert time.process_time() - start < 1


def test_the_limits_themselves_are_allowed():
    assert len(ml.GBM(np.ones(2000), 0.2).spot) == 2000
    assert ml.Call(np.ones(100_000)).shape == (100_000,)


def test_a_table_in_another_order_inside_a_function_is_noticed():
    start, speeds = pd.Series({"A": 1.0, "B": 1.0}), pd.Series({"B": 5.0, "A": 1.0})
    with pytest.raises(ValueError, match="drift returns the labels"):
        ml.SDE(start, lambda t, x: -speeds * x, lambda t, x: 0.1 * x)
    with pytest.warns(UserWarning, match="payoff uses speeds"):
        ml.Paths(ml.GBM(start, 0.2), lambda x: speeds.to_numpy() @ x)
    ordered = speeds[start.index]
    ml.Paths(ml.GBM(start, 0.2), lambda x: ordered.to_numpy() @ x)
