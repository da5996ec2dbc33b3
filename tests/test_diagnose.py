import numpy as np
import pytest
from helpers import SIGMAS, Ladder

import mlpaper as ml
from mlpaper._methods.rates import fit_power

NORMAL_LEVELS = Ladder(lambda level, z: 2.0 ** (-1.5 * level) + 0.3 * 2.0 ** (-0.6 * level) * z)


def test_known_levels_are_measured_within_their_stated_errors():
    runs = [
        ml.diagnose(NORMAL_LEVELS, levels=6, samples=4000, seed=s, workers=1) for s in range(30)
    ]
    level = np.arange(6)
    truths = {
        "mean": 2.0 ** (-1.5 * level),
        "variance": 0.09 * 2.0 ** (-1.2 * level),
        "kurtosis": 3,
        "alpha": 1.5,
        "beta": 1.2,
    }
    for name, truth in truths.items():
        scores = np.array([(run[name] - truth) / run[f"{name}_stderr"] for run in runs])
        assert 0.4 < np.sqrt(np.mean(scores**2)) < 1.7, name
    assert runs[0].gamma == pytest.approx(1)


def test_the_telescoping_check_allows_for_root_finding_on_a_level_without_noise():
    density = ml.smooth(ml.Paths(ml.GBM(spot=1, vol=0.2), ml.Density(1)))
    levels = ml.diagnose(density, levels=3, seed=1)
    assert levels.variance[0] == 0
    assert (abs(levels.telescoping) < SIGMAS).all()


def test_the_telescoping_check_passes_a_true_ladder_and_fails_a_false_one():
    paths = ml.Paths(ml.GBM(1, 0.4, 0.2), ml.Call([1, 1.2]), refinement=3)
    assert (abs(ml.diagnose(paths, levels=5, seed=1).telescoping) < SIGMAS).all()
    # A Ladder's coarse output is always zero, which is not the level below.
    assert (abs(ml.diagnose(NORMAL_LEVELS, levels=3, seed=1).telescoping[1:]) > SIGMAS).all()


def test_corrections_match_the_published_ratio():
    problem = ml.Paths(ml.GBM(1, 0.2, 0.05), lambda x: x, refinement=4, discount=False)
    run = ml.diagnose(problem, levels=4, samples=200_000, normals="dyadic", seed=1).isel(level=-1)
    # Giles and Sheridan-Methven (2022), section 5.
    assert np.sqrt(8 * run.correction_variance / run.variance) == pytest.approx(0.026, abs=0.001)
    assert abs(run.cheap_variance - run.variance) < 2 * SIGMAS * run.variance_stderr


def test_rates_that_the_samples_do_not_determine_are_nan():
    assert np.isnan(ml.diagnose(NORMAL_LEVELS, levels=1, samples=100, seed=1).beta)
    assert np.isnan(fit_power([1, 2, 4], [0.1, -0.2, 0.1], 1.0)[0])


def test_a_fit_is_not_dragged_by_points_lost_in_noise():
    x = 2.0 ** np.arange(10)
    noise = np.random.default_rng(1).normal(size=(200, 10))
    powers = [fit_power(x, 1 / x + 0.02 * row, 0.02)[0] for row in noise]
    assert np.mean(powers) == pytest.approx(-1, abs=0.03)


def test_samples_must_fit_the_levels():
    with pytest.raises(ValueError, match="does not fit levels=3"):
        ml.diagnose(NORMAL_LEVELS, levels=3, samples=[100, 100])
