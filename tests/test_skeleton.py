"""`skeleton`: normals for a few dates, pseudo-random bridges between, and paths that stop."""

import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees
from scipy.special import ndtr

import mlpaper as ml
from mlpaper._paths.skeleton import problem as skeletons

DAYS = np.cumsum(np.tile([1, 1, 1, 1, 3], 16)) / 112
TWO = ml.LocalVol([100, 100], lambda t, s: np.interp(s, [60, 100, 130], [0.5, 0.3, 0.25]), 0.03)
HESTON = ml.Heston([100, 100], 0.09, 2, 0.09, 0.4, -0.5, correlation=0.5)


def note(s):
    """The knock-in reads every date, even later ones, but an early call does not depend on it."""
    flows, knocked = [0.0] * len(s), s.min() < 75
    for day in range(9, 80, 10):
        worst = min(s[day]) / 100
        flows[day] = 2.0 * (worst > 0.8)
        if worst >= 1 or day == 79:
            flows[day] += 100 * worst if knocked and worst < 1 else 100
            return flows


def knocked_out(s):
    for day in range(len(s)):
        if s[day, 0] < 90:
            return s[day, 1]
    return s[-1, 1] - 100


def nested_choices(s):
    late = np.where(s[50, 0] > 100, s[60, 1], s[-1, 0])
    return np.where(
        (s[70, 1] > 80) & (s[20, 0] < 100), late, np.where(s[30, 1] > 99, 1.0, s[40, 0])
    )


def never_ends(s):
    """It returns early, but with an amount that depends on the last date."""
    return s[-1, 0] if s[10, 0] > 100 else s[-1, 1]


@pytest.mark.parametrize("model", [TWO, HESTON])
@pytest.mark.parametrize("flows", [note, knocked_out, nested_choices, never_ends])
def test_stopping_changes_no_sample_and_saves_steps(flows, model, monkeypatch):
    stopping = ml.skeleton(ml.Paths(model, ml.Contract(flows, DAYS)))
    normals = np.random.default_rng(1).standard_normal((stopping.dimension(1), 500))
    values, share = stopping.evaluate(1, normals, 2), stopping._lifetime()
    assert share == 1 if flows is never_ends else share < 0.9
    monkeypatch.setattr(skeletons.Endings, "has_ended", lambda *_: False)
    going_on = ml.skeleton(ml.Paths(model, ml.Contract(flows, DAYS)))
    assert going_on._lifetime() == 1
    assert going_on.evaluate(1, normals, 2) == pytest.approx(values, rel=1e-12)


@pytest.mark.parametrize(("level", "depth"), [(0, 1), (2, 3)])
def test_the_bridges_have_the_covariance_of_brownian_motion(level, depth):
    """The realised covariance of two log prices over uneven days, and one product across days."""
    model = ml.GBM([1, 1], [0.2, 0.5], dividend=[-0.02, -0.125], correlation=0.6)
    for flows, truth in [
        (lambda s: np.prod(np.diff(np.log(s), axis=0), axis=1).sum(), 0.06 * (1 - DAYS[0])),
        (lambda s: np.log(s[2, 1]) * np.log(s[43, 1] / s[1, 1]), 0.25 * (DAYS[2] - DAYS[1])),
    ]:
        problem = ml.skeleton(ml.Paths(model, ml.Contract(flows, DAYS), refinement=3))
        normals = np.random.default_rng(2).standard_normal((problem.dimension(level), 40_000))
        values = problem.evaluate(level, normals, depth)[:, 0]
        assert abs(values[0].mean() - truth) < SIGMAS * values[0].std() / 200
        assert values[-1] == pytest.approx(values[0], abs=1e-10)  # exact steps agree on the dates


def test_a_geometric_asian_agrees_with_its_closed_form():
    asian = ml.Call(100, ml.Average(geometric=True, fixings=DAYS))
    mean, spread = -0.045 * DAYS.mean(), 0.3 * np.minimum.outer(DAYS, DAYS).mean() ** 0.5
    truth = 100 * (
        np.exp(mean + spread**2 / 2) * ndtr(mean / spread + spread) - ndtr(mean / spread)
    )
    result = ml.estimate(ml.Paths(ml.GBM(100, 0.3), asian), 3e-3, seed=1)
    assert "skeleton" in result.call
    assert_agrees(result, truth)


def test_estimate_takes_it_and_agrees_with_plain_paths():
    problem = ml.Paths(TWO, ml.Contract(note, DAYS))
    ours, plain = ml.estimate(problem, 0.1, seed=1), ml.mlmc(problem, 0.1, seed=2)
    assert "skeleton" in ours.call
    assert abs(ours.value - plain.value) < SIGMAS * 0.1 * 2**0.5


def test_what_does_not_suit_it_is_refused():
    with pytest.raises(ValueError, match="64 dates or more"):
        ml.skeleton(ml.Paths(ml.GBM(100, 0.2), ml.Call(100), steps=256))
    with pytest.raises(ValueError, match="no time steps to reverse"):
        ml.antithetic(ml.skeleton(ml.Paths(TWO, ml.Contract(note, DAYS))))
