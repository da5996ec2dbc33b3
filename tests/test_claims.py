"""The rules, on made-up data whose truth is known."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from mlpaper.compendium import Claim, fit_rate
from mlpaper.compendium.claim_tables import claims_table
from mlpaper.compendium.multilevel import complexity_claim
from mlpaper.compendium.work_curves import Curve, advantage

SIZES = 2.0 ** np.arange(1, 7)


@pytest.mark.parametrize(
    ("rule", "paper", "ours", "stderr", "verdict"),
    [
        (Claim.digits, "1.5e-4", 1.46e-4, 0, "reproduced"),
        (Claim.digits, "1.5e-4", 1.44e-4, 0, "differs"),
        (Claim.digits, "0.5145", 0.51459, 0, "reproduced"),
        (Claim.digits, "-0.5145", -0.51459, 0, "reproduced"),
        (Claim.digits, "0.5145", 0.51461, 0, "differs"),
        (Claim.about, 10, 8.1, 0, "reproduced"),
        (Claim.about, 10, 7, 0.1, "differs"),
        (Claim.about, 10, 7, 0.6, "inconclusive"),
        (Claim.about, 10, 10, 5, "inconclusive"),
        (Claim.about, 10, 100, 5, "differs"),
        (Claim.rate, 1, 0.9, 0.01, "reproduced"),
        (Claim.rate, 1, 0.5, 0.12, "differs"),
        (Claim.rate, 1, 0.769, 0.039, "differs"),
        (Claim.rate, 1.5, 1.129, 0.089, "differs"),
        (Claim.rate, 2, 2.33, 0.1, "inconclusive"),
        (Claim.rate, 2.5, 2.33, 0.1, "inconclusive"),
        (Claim.rate, 1, float("nan"), 0, "inconclusive"),
        (Claim.at_least, 1e4, 7200, 1400, "differs"),
        (Claim.at_least, 1e6, 3.5e6, 1.2e6, "reproduced"),
        (Claim.at_most, 10, 11, 0.1, "differs"),
        (Claim.ordering, "faster", 1.0, 0, "differs"),
        (Claim.ordering, "faster", 1.3, 0.1, "reproduced"),
        (Claim.ordering, "faster", 1.1, 0.1, "inconclusive"),
        (Claim.speed_up, 143, 4.23, 0.4, "direction only"),
        (Claim.speed_up, 10, 5.29, 0.1, "direction only"),
        (Claim.speed_up, 10, 7, 0.1, "reproduced"),
        (Claim.speed_up, 10, 70, 1, "reproduced"),
        (Claim.speed_up, 10, 6.5, 0.2, "inconclusive"),
        (Claim.speed_up, 10, 1.1, 0.1, "inconclusive"),
        (Claim.speed_up, 10, 0.7, 0.1, "differs"),
        (Claim.speed_up, 1.2, 0.9, 0, "differs"),
    ],
)
def test_verdicts_follow_the_stated_rules(rule, paper, ours, stderr, verdict):
    assert rule("a claim", paper, ours, stderr).verdict == verdict


@settings(derandomize=True, deadline=None)
@given(st.floats(-3, 3), st.floats(0, 1), st.floats(0, 1), st.floats(0, 1))
def test_neither_noise_nor_misfit_ever_helps_a_claim(value, stderr, more, misfit):
    for side in None, "at least", "at most":
        sharp = Claim.rate("x", 1, value, stderr, side=side)
        noisy = Claim.rate("x", 1, value, stderr + more, side=side)
        bent = Claim.rate("x", 1, value, stderr, misfit, side=side)
        assert noisy.verdict in (sharp.verdict, "inconclusive")
        assert (bent.verdict == "differs") == (sharp.verdict == "differs")
        assert bent.verdict != "reproduced" or sharp.verdict == "reproduced"


@pytest.mark.parametrize(("paper", "rival"), [(1, 0.5), (2, 2.5), (0.7, 1), (2.5, 2.3)])
def test_right_rates_pass_and_rival_ones_fail(paper, rival):
    generator = np.random.default_rng(1)

    def verdicts(rate, noise):
        exact = SIZES**rate
        draws = exact * (1 + noise * generator.standard_normal((20, len(SIZES))))
        fits = (fit_rate(SIZES, y, noise * exact) for y in draws)
        return {Claim.rate("x", paper, *fit, rival=rival).verdict for fit in fits}

    assert verdicts(paper, 0.03) == {"reproduced"}
    assert verdicts(rival, 0.03) == {"differs"}
    assert "reproduced" not in verdicts(rival, 0.3)


def test_a_fit_reports_the_spread_that_noise_gives_it():
    generator, exact = np.random.default_rng(2), SIZES**-1
    fits = np.array(
        [fit_rate(SIZES, exact + 0.002 * generator.standard_normal(6), 0.002) for _ in range(100)]
    )
    assert fits[:, 0].std() == pytest.approx(fits[:, 1].mean(), rel=4 / np.sqrt(2 * 100))


def test_larger_error_bars_on_the_same_points_never_help():
    generator, errors = np.random.default_rng(3), [0, 0.03, 0.06, 0.1, 0.2]
    for y in SIZES[:4] * np.exp(0.2 * generator.standard_normal((25, 4))):
        claims = [Claim.rate("x", 1, *fit_rate(SIZES[:4], y, error * y)) for error in errors]
        passes = [claim.verdict == "reproduced" for claim in claims]
        assert passes == sorted(passes, reverse=True)


def test_misfit_is_not_noise():
    bent = np.minimum(SIZES, SIZES[2] * np.sqrt(2)) ** 2  # order 2, then 0: order 1 on average
    fit = fit_rate(SIZES, bent)
    assert (fit.value, fit.stderr) == (pytest.approx(1, abs=0.05), 0)
    assert Claim.rate("x", 1, *fit).verdict == "inconclusive"
    wiggly = np.sqrt(SIZES) * [2, 0.5, 1, 1, 0.5, 2]
    assert Claim.rate("x", 1, *fit_rate(SIZES, wiggly)).verdict == "differs"


@pytest.mark.parametrize("loosest", [3e-2, 3e-3, 1e-4])
def test_the_laws_of_work_are_told_apart_on_any_decade(loosest):
    tol = xr.DataArray(t := np.geomspace(loosest, loosest / 10, 8), {"tol": t})
    laws = {"MLMC": tol**-2.5, "smoothed MLMC": (np.log(tol) / tol) ** 2, "MC": tol**-3}
    for method in "MLMC", "smoothed MLMC":
        for law, work in laws.items():
            data = xr.Dataset({"work": work, "work_stderr": 0 * work}).expand_dims(variant=[method])
            verdict = complexity_claim(data, method).verdict
            assert verdict == ("reproduced" if law == method else "differs")


def test_a_bound_accepts_what_is_better():
    assert Claim.rate("x", 2, 1.6, 0.02, side="at most").verdict == "reproduced"
    assert Claim.rate("x", 2, 2.4, 0.02, side="at most").verdict == "differs"
    assert Claim.about("x", 100, 400, side="at least").verdict == "reproduced"


@pytest.mark.parametrize(
    ("values", "open_choice", "all_cases"),
    [
        ([9, 11], "reproduced", "reproduced"),
        ([5, 10], "depends on a choice", "differs"),
        ([5, 20], "differs", "differs"),
        ([2, 5], "differs", "differs"),
        ([8, 10], "inconclusive", "inconclusive"),
        ([5, 8], "inconclusive", "differs"),
    ],
)
def test_choices_give_a_range_and_cases_their_worst(values, open_choice, all_cases):
    parts = {f"level {k}": Claim.about("x", 10, value, 0.1) for k, value in enumerate(values)}
    joined = Claim.over("the level", parts)
    assert (joined.verdict, Claim.throughout(parts).verdict) == (open_choice, all_cases)
    assert joined.ours == f"{values[0]} to {values[1]}"


def test_an_inconclusive_claim_says_what_would_settle_it():
    claim = Claim.about("x", 10, 9, 2)
    assert "about 30 times the samples" in claims_table([claim])
    assert Claim.about("x", 10, 9, 2 / 30**0.5).verdict == "reproduced"


def test_predictions_stay_marked_and_own_checks_stay_apart():
    parts = {"real": Claim.about("x", 1, 1), "ahead": Claim.about("x", 1, 1).by_prediction()}
    papers, own = claims_table(
        [Claim.about("mine", 1, 2), Claim.over("y", parts).citing("§1")]
    ).split("\n\n")
    assert "(predicted)" in papers and "§1" in papers
    assert "mine" in own and "mine" not in papers


def test_a_time_gets_its_processor_and_no_verdict():
    table = claims_table([Claim.about("gain", 6.7, 4.321).by_the_clock().citing("§1")], "znver9")
    assert "4.32 (timed)" in table and "znver9" in table and "differs" not in table


@pytest.mark.parametrize(
    ("gains", "verdict"),
    [
        ([0.5, 0.8], "differs"),
        ([0.5, 3], "direction only"),
        ([1.05, 3], "direction only"),
        ([0.5, 1.05], "inconclusive"),
        ([0.5, 3, 6.6], "inconclusive"),
        ([0.5, 3, 9], "depends on a choice"),
    ],
)
def test_a_factor_depends_on_a_choice_only_if_some_choice_reaches_it(gains, verdict):
    claim = Claim.over("x", {str(g): Claim.speed_up("x", 10, g, 0.1) for g in gains})
    assert claim.verdict == Claim.over("y", {"a": claim, "b": claim}).verdict == verdict
    assert ("some save nothing" in claim.note) == (gains == [0.5, 3])


def test_work_for_an_error_follows_the_textbook_optimum():
    # With a bias of 1/N and a half-width of 1/√M, the best N leaves a third to the bias.
    steps, samples = 2 ** np.arange(1, 9), 3.0 ** np.arange(20)
    coords = {"steps": steps, "run": range(20)}
    n, m = xr.DataArray(steps, dims="steps"), xr.DataArray(samples, dims="run")
    one = xr.Dataset({"work": n * m, "own_error": 0 * n + m**-0.5, "bias": 1 / n}, coords)
    data = xr.concat([one, one.assign(work=one.work / 5)], "variant")
    data = data.assign(bias_stderr=0 * data.bias, variant=["MC", "MC + Richardson"])
    curve = Curve(data, "MC")
    assert curve.cheapest(3 / 64, curve.bias) == pytest.approx(64 * 32**2)
    assert curve.order().value == pytest.approx(3)
    assert advantage(data, "MC", "MC + Richardson", 0.05)[0] == pytest.approx(5)


def test_a_choice_that_surely_misses_the_factor_counts_though_its_direction_is_unsure():
    options = {"good": Claim.speed_up("x", 3, 4, 0.1), "poor": Claim.speed_up("x", 3, 1.05, 0.1)}
    assert Claim.over("x", options).verdict == "depends on a choice"
