"""The counted work on which claims about cost are judged."""

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT

import mlpaper as ml
from mlpaper.compendium import Claim, work

PLAIN = ml.Paths(ml.GBM(100, 0.2), ml.Digital(100))
OPTIONS = {"seed": 1, "workers": 1, "scout": False}


def counted(problem, **options):
    result = ml.mlmc(problem, samples=[2000, 1000, 500], **OPTIONS, **options)
    return work.counted_work(result, PLAIN, options.get("richardson", 0))


@pytest.mark.parametrize("richardson", [0, 1])
def test_plain_sampling_has_nothing_to_weigh(richardson):
    usual, half, double, whole = counted(PLAIN, richardson=richardson)
    assert usual == pytest.approx(half) == double
    assert whole == pytest.approx(usual + 3 * work.LEVEL_OVERHEAD)


def test_roots_and_quadrature_nodes_are_counted():
    plain, smoothed, nodes = (
        counted(problem) for problem in (PLAIN, ml.smooth(PLAIN), ml.smooth(PLAIN, laguerre=32))
    )
    added = smoothed[0] - plain[0]
    assert added > 0 and smoothed[1:3] == pytest.approx(plain[0] + np.array([0.5, 2]) * added)
    assert nodes[0] - smoothed[0] == pytest.approx(32 / 2 * (2000 + 2 * 1000 + 2 * 500))


def test_a_pilot_is_counted():
    small, large = (counted(ml.importance(PLAIN, pilot=count))[0] for count in (4000, 8000))
    each = sum(PLAIN.cost(level, 2 if level else 1) for level in range(3))
    assert large - small >= work.PILOT * 4000 * each


def test_a_verdict_that_turns_on_the_weights_depends_on_a_choice():
    def verdict(gains):
        data = xr.Dataset({"gain": ("weights", gains)}, {"weights": list(work.WEIGHTS)})
        return work.on_any_weights(data, lambda d: Claim.ordering("x", "wins", d.gain)).verdict

    assert verdict([1.5, 2, 1.1, 1.2]) == "reproduced"
    assert verdict([1.5, 2, 0.9, 1.2]) == "depends on a choice"


def test_the_manual_states_the_weights():
    manual = (ROOT / "docs/reproducing.md").read_text()
    assert f"| {work.LEVEL_OVERHEAD:,.0f} |" in manual and f"| {work.POINT_OVERHEAD} |" in manual
