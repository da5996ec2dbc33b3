"""The driver's decisions, on made-up statistics. Nothing here is sampled."""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import Ladder

from mlpaper._core.evidence import Evidence
from mlpaper._core.goal import Goal
from mlpaper._core.policy import AddLevel, DropLevels, Policy, Sample, Stop
from mlpaper._core.sampling.job import Job, Term
from mlpaper._core.sampling.moments import Moments
from mlpaper._core.sampling.sampler import Samples
from mlpaper._core.sampling.tally import Tally
from mlpaper._core.verdict import Limits, Verdict

VARIANCES = [1.0, 0.02, 0.01]
TINY_BIAS, LARGE_BIAS = [5.0, 2e-4, 1e-4], [5.0, 0.2, 0.1]
MANY = [10**6] * 3


def _normal(count, mean, variance):
    reach = 4 * math.sqrt(variance)
    table = [count, mean, count * variance, 0, 3 * count * variance**2, mean - reach, mean + reach]
    return Moments(np.c_[table])


def verdict(counts, means, variances=VARIANCES, finest=20, alone=1.0, **options):
    """Level l costs 2ˡ. `alone` is the variance of a level's own output."""
    job, tallies = Job(Ladder(None), 0), {}
    for level, (count, mean, variance) in enumerate(zip(counts, means, variances, strict=True)):
        sides = [_normal(count, sum(means[: level + 1]), alone)] * (level > 0)
        tallies[Term(level, min(level + 1, 2))] = Tally([_normal(count, mean, variance), *sides], 0)
    costs = {term: job.cost(term) for term in tallies}
    samples = Samples(job, tallies, costs, cost=float(np.dot(counts, [*costs.values()])))
    return Verdict(Evidence(samples, Goal(**{"tol": 0.01} | options)), Limits(finest))


def decide(*statistics, **options):
    return Policy().decide(verdict(*statistics, **options))


def test_it_stops_once_variance_and_bias_are_within_the_tolerance():
    assert verdict(MANY, TINY_BIAS).passed
    assert decide(MANY, TINY_BIAS) == Stop()


def test_a_large_variance_gets_the_counts_of_giles_formula():
    action = decide([4 * 10**5, 10**4, 10**4], [5.0, 2e-5, 1e-5], tol=1e-3)
    assert isinstance(action, Sample)
    variances, costs = np.array(VARIANCES), 2.0 ** np.arange(3)
    ideal = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / 1e-3**2
    counts = np.array([*action.counts.values()])
    assert counts / counts[0] == pytest.approx(ideal / ideal[0], rel=0.03)
    assert 0.8 * ideal[0] < counts[0] < ideal[0]  # a first round stops a little short
    assert action.forecast == pytest.approx(ideal @ costs, rel=0.02)


def test_a_large_bias_gets_the_next_level():
    action = decide(MANY, LARGE_BIAS)
    assert isinstance(action, AddLevel) and action.level == 3


def test_a_mean_that_is_only_noise_gets_samples_and_no_level():
    assert isinstance(decide([512] * 3, [5.0, 0.01, 0.008]), Sample)


def test_a_bias_beyond_doubt_gets_its_level_before_the_samples():
    assert isinstance(decide([512] * 3, LARGE_BIAS), AddLevel)


def test_a_mean_near_zero_by_chance_does_not_end_the_ladder():
    assert isinstance(decide([10**5] * 3, [5.0, 0.1, 0.0], [1.0, 0.02, 10.0], alone=1e3), AddLevel)


def test_means_that_do_not_fall_get_a_level_however_small_they_are():
    assert isinstance(decide([10**10] * 3, [5.0, 1e-4, 1e-4]), AddLevel)


def test_a_coarse_level_that_is_poorly_coupled_is_dropped():
    action = decide([512] * 4, [5.0, 4e-5, 2e-5, 1e-5], [1.0, 0.9, 0.01, 0.005], tol=1e-3)
    assert isinstance(action, DropLevels) and action.coarsest == 1


def test_it_names_the_limit_that_stops_it():
    assert "max_level=2" in decide(MANY, LARGE_BIAS, finest=2).limit
    assert "max_cost=1.0e+06" in decide([512] * 3, TINY_BIAS, tol=1e-4, max_cost=1e6).limit


def test_deciding_changes_nothing():
    made_up = verdict([512] * 3, LARGE_BIAS)
    before = [tally.difference.table.copy() for tally in made_up.evidence.tallies]
    assert Policy().decide(made_up) == Policy().decide(made_up)
    assert np.array_equal(before, [tally.difference.table for tally in made_up.evidence.tallies])


def _with_outlier(count, size, **options):
    """One of the finest difference's samples has this size, and the others are zero."""
    samples = verdict([10**6, 10**6, count], TINY_BIAS).evidence.samples
    values = np.r_[size, np.zeros(count - 1)]
    powers = [((values - values.mean()) ** k).sum() for k in (2, 3, 4)]
    samples.tallies[Term(2, 2)].moments[0] = Moments(
        np.c_[[count, values.mean(), *powers, 0, size]]
    )
    goal = Goal(tol=0.01, drop_levels=False, **options)
    return Verdict(Evidence(samples, goal), Limits(2))


def test_one_outlier_does_not_end_a_run_that_has_budget_left():
    """It makes the forecast 1e8, though 1e5 more samples without another would be enough."""
    action = Policy().decide(_with_outlier(512, 1e3, max_cost=1e7))
    assert action.forecast > 1e7
    assert action.counts == {Term(2, 2): 1024}
    spread_evenly = [1.0, 0.02, 1e6 / 512]
    alike = decide(
        [10**6, 10**6, 512], TINY_BIAS, spread_evenly, 2, max_cost=1e7, drop_levels=False
    )
    assert isinstance(alike, Stop)


def _on_one_grid(count):
    """The value is from level 2 alone, and its difference has so many samples."""
    samples = verdict([10**6, 10**6, count], TINY_BIAS, [1.0, 0.02, 1.0]).evidence.samples
    samples.tallies[Term(2, 1)] = Tally([_normal(10**6, 5.0, 1.0)], 0)
    samples.costs[Term(2, 1)] = 4.0
    return Verdict(Evidence(replace(samples, coarsest=2), Goal(tol=0.01)), Limits(20))


def test_the_noise_of_a_difference_that_the_value_leaves_out_is_counted_in_the_bias():
    noisy = _on_one_grid(2500)
    assert noisy.evidence.bias == pytest.approx(2500**-0.5, rel=0.05)
    assert not noisy.passed
    assert Policy().decide(noisy).counts == {Term(2, 2): 8 * 2500}
    assert _on_one_grid(10**6).passed


def test_a_slow_order_counts_no_more_than_the_whole_noise_of_that_difference():
    evidence = verdict(MANY, [5.0, 0.1, 0.075]).evidence
    assert evidence.fit.decay > 0.6
    assert evidence.bias_weight == pytest.approx(1)
