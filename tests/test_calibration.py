"""A quick version of the workflow's `calibration`: it catches gross failures only."""

from functools import partial

import numpy as np
import pytest
from helpers import SIGMAS

import mlpaper as ml
from mlpaper.compendium.calibration import Case, calibrate, cases

CASES = cases()
# At its own tolerance, this one takes longer than all the others together.
SLOW = CASES["mlmc: Feller violated"]
CASES["mlmc: Feller violated"] = Case(partial(SLOW.run, tol=2 * SLOW.tol), SLOW.truth, 2 * SLOW.tol)
SEEDS = 12


@pytest.mark.parametrize("name", CASES)
def test_errors_are_within_the_tolerance(name):
    row = calibrate(CASES[name], range(SEEDS))
    assert row.converged == 1
    assert row.error < 1 + SIGMAS / np.sqrt(2 * SEEDS)
    assert row.coverage >= 1 - 4 / SEEDS


def test_levels_terms_and_neighbouring_seeds_are_uncorrelated():
    problem, seeds = ml.Levels(lambda level, z: (z[0], 0 * z[0]), 1), 300
    runs = [
        ml.mlmc(problem, samples=[(64, 64)] * 2, normals="dyadic", seed=s) for s in range(seeds + 1)
    ]
    means = np.array([[*run._columns["mean"], *run._columns["correction_mean"]] for run in runs])
    correlations = np.corrcoef(np.hstack([means[:-1], means[1:]]).T)
    assert np.abs(correlations - np.eye(8)).max() < SIGMAS / np.sqrt(seeds)
