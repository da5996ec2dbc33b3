"""Each tuned rule of the driver, the scouts and the chooser, with a test that fails without it.

These rules have their tests elsewhere:

| the rule | its test |
|---|---|
| two more deviations; a constant's own size | `test_rounding_noise_is_no_spread` |
| a bump's spikes | `test_the_rare_samples_that_carry_a_small_bump_are_not_missed` |
| the tail probe | `test_a_tail_that_coarse_grids_lack_is_seen_on_a_finer_one` |
| a misleading coarsest level | `test_a_pole_that_only_coarse_grids_reach_is_left_behind` |
| the variance to come | `test_an_enormous_variance_gets_a_drift_or_a_warning_with_the_cause` |
| no telescoping test under a long drift | `test_a_rare_event_along_one_of_five_normals` |
| no level is added too early | `test_a_mean_that_is_only_noise_gets_samples_and_no_level` |
| nor too late | `test_a_bias_beyond_doubt_gets_its_level_before_the_samples` |
| means that grow | `test_a_blow_up_is_reported_as_one` |
| the fit of two powers | `test_a_slow_term_behind_a_fast_one_is_not_understated` |
| a simulator's missed deviations and skew | `test_simulators.py` |
| the sweep and the growth of `asgq` | `test_sparse_grids.py` |
| the value from one grid | `test_one_grid_is_cheaper_and_its_error_bar_holds` |
| the noise in its bias; outliers in a forecast | `test_policy.py` |
| no long compilation for a short run | `test_a_large_formula_is_compiled_only_for_a_long_run` |
| no point at a largest possible loss | `test_the_shortfall_of_a_long_option_is_its_premium` |

These rules only move forecasts or costs, and have no such test: the cap on the power of Sobol'
points, the splitting of their long rounds, the tolerance that allows for the unseen, the predicted
cost of one grid's bias, and the chooser's margins, patience and finishing of a middling run.
"""

import functools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm
from test_policy import decide, verdict

import mlpaper as ml
from mlpaper._core.bias import Bias
from mlpaper._core.evidence import Evidence
from mlpaper._core.facts import Facts
from mlpaper._core.policy import Sample
from mlpaper._core.sampling.job import Job, Term
from mlpaper._core.sampling.scouts import Unseen
from mlpaper._core.tails import is_unsure

RARE = norm.isf(1e-6)
_WELL = ml.SDE(-1.43, lambda t, x: x - x**3, lambda t, x: 0.3)
_ROOT = ml.SDE(0.32, lambda t, x: -0.0599 * x, lambda t, x: np.sqrt(np.abs(x)))
_CEV = ml.LocalVol(197.0, lambda t, x: 0.3 * (1 + 50 / x), 0.0468, 0.0468)
_REBATE = ml.Barrier(ml.Call(28.48), 234.1, "up_out", None, 44.5)
_PAIR = ml.GBM([122, 122], [0.0466, 0.0674], 0.0585, 0.0407, 0.0131)
_SLOW = ml.Levels(lambda k, z: 1.0 * (z[0] + 0.2 * 2 ** (-k / 2) * (1 + z[1]) > 1.69), 2, order=0.5)
_STRADDLE = [
    {"asset": 0, "kind": kind, "quantity": quantity, "strike": strike, "maturity": maturity}
    for kind, quantity, strike, maturity in [
        ("call", 155, 34.275, 0.00652),
        ("put", 94.6, 34.318, 0.00801),
    ]
]


def _modes(level, z):
    return np.exp(-0.378 * ((np.pi * (np.arange(len(z)) + 0.5)) ** -2 @ z**2))


def _paths(estimator, *arguments, tol=None, transform=lambda p: p, scheme=None, **options):
    return lambda **more: estimator(
        transform(ml.Paths(*arguments, scheme=scheme)), tol=tol, **options, **more
    )


# The mean cost of a run must be under the given limit. With its rule it is about as far under as
# it is over without.
SAVINGS = {
    "Sobol' points are forecast to keep their gain": (
        _paths(ml.estimate, ml.GBM(440, 0.053, 0.0757), ml.Barrier(ml.Put(447.85), 445.1, "up_in"),
               0.00473, tol=5.78e-5),
        5.7e5,
    ),
    "Sobol' counts grow at most eightfold": (
        _paths(ml.estimate, _PAIR, ml.Put([122.35, 121.56, 120.77], ml.Max()), 0.00721, rtol=0.01),
        7e6,
    ),
    "dropped levels still show the bias": (
        _paths(ml.estimate, _ROOT, ml.Digital(0.478, below=True), 2.5, tol=0.00853),
        1.7e7,
    ),
    "coarse levels may stray from two powers": (
        _paths(ml.estimate, _CEV, ml.Call(221.2), 0.179, tol=0.0437),
        5.3e5,
    ),
    "misfit gets a level and not samples": (
        _paths(ml.mlqmc, _WELL, ml.Density(-1.42), 0.0201, tol=0.237, transform=ml.smooth,
               scheme="euler"),
        1e7,
    ),
    "a barrier's spread on fine grids is no bias": (
        _paths(ml.estimate, ml.GBM(104, 0.76, 0.0142, 0.0425), _REBATE, 1.51, tol=0.479,
               transform=lambda p: ml.sensitivity(p, ["vol", "rate"])),
        9e5,
    ),
    "no level is added too early, and the noisiest sharpen the bias": (
        lambda **more: ml.mlqmc(_SLOW, 0.00537, **more),
        4.6e6,
    ),
    "a level alone must win by two standard errors": (
        _paths(ml.mlmc, ml.GBM(23.9, 0.133, 0.0795), ml.Put(29.51, ml.Average(False, [5.2, 10.4])),
               10.4, tol=0.0202, transform=ml.smooth, scheme="euler"),
        4.65e5,
    ),
    "dropping must pay for the samples that it loses": (
        lambda **more: ml.estimate(ml.Levels(_modes, lambda k: 2**k), rtol=0.01, **more),
        1.28e5,
    ),
    "a constant in closed form needs no samples": (
        _paths(ml.mlmc, ml.Heston(100, 1e-4, 1, 1e-4, 0.01, -0.3), ml.Digital(50), tol=1e-6,
               transform=ml.condition),
        2e6,
    ),
    "rare hits pause even a short run": (
        _paths(ml.estimate, ml.CIR(0.0214, 0.237, 0.00483, 0.0074, -0.0024), ml.Call(0.02212),
               0.146, tol=9.8e-10),
        2.3e6,
    ),
    "rare hits always get a trial with a drift": (
        _paths(ml.estimate, ml.GBM(44.7, 1.24), ml.Lookback("put"), 5.36, tol=2.26),
        2.5e6,
    ),
    "a quantile at an atom is bracketed": (
        lambda **more: ml.value_at_risk(
            ml.Loss(ml.Portfolio(ml.GBM(34, 0.1), _STRADDLE), 0.00508, -0.0104), tol=0.264, **more
        ),
        8.6e5,
    ),
    "the points of a search start a tolerance apart": (
        lambda **more: ml.value_at_risk(
            ml.Nested(lambda z: -z[0] ** 2, lambda y, z: y + 0.3 * z[0]), tol=0.03, **more
        ),
        9e7,
    ),
}  # fmt: skip


@pytest.mark.parametrize("rule", SAVINGS)
def test_a_rule_saves_work(rule):
    run, limit = SAVINGS[rule]
    assert np.mean([run(seed=seed, workers=1, max_cost=3e8).cost for seed in range(6)]) < limit


# The fit of the bias, on made-up means.


def _bias(means, error=1e-3, **facts):
    problem = SimpleNamespace(refinement=2, facts=Facts().but(**facts))
    return Bias(problem, np.c_[means], np.full((len(means), 1), error), len(means))


def test_a_lower_order_than_the_declared_one_is_seen():
    means = 2 ** (-0.5 * np.arange(200))
    assert _bias(means[:3]).size > 0.7 * means[3:].sum()


def test_a_change_of_sign_does_not_hide_the_bias():
    levels = np.arange(1.0, 200)
    means = 2**-levels - 8 * 4**-levels  # it vanishes on level 3
    assert _bias(means[:3]).size > means[3:].sum()


def test_levels_far_below_the_finest_do_not_pass_for_a_slow_term():
    means = 2 ** -np.r_[0.3 * np.arange(8), 2.1 + np.arange(1, 5)]  # slow, and then of order 1
    assert _bias(means, 0.005, least_order=0.3).size < 12 * means[-1]


def test_noise_of_both_signs_does_not_pass_for_bias():
    assert _bias([1.5, -1.5, 1.5], 1).likely < _bias([1.5, 1.5, 1.5], 1).likely / 2


# The allowances and the steps, on made-up statistics.


def test_a_level_that_has_hardly_varied_may_yet_vary_like_the_one_below():
    evidence = verdict([512] * 3, [5, 0, 0], [1, 1, 1e-12]).evidence
    assert evidence.level_errors[-1] > 1 / 512


def test_a_dropped_level_that_has_not_varied_does_not_prove_the_bias_small():
    evidence = verdict([512] * 4, [5, 0, 0, 0], [1, 0, 0, 0.5]).evidence
    tallies, alone = evidence.samples.tallies, Term(2, 1)
    samples = replace(
        evidence.samples,
        job=Job(ml.Levels(lambda level, z: z[0], 1), 0),
        tallies=tallies | {alone: tallies[Term(0, 1)]},
        costs=evidence.samples.costs | {alone: 4},
        coarsest=2,
    )
    assert Evidence(samples, evidence.goal).bias > evidence.level_errors[-1] / 4


def test_a_count_grows_by_steps_and_by_small_ones_while_its_variance_is_a_guess():
    action = decide([512] * 3, [5, 0, 0], [1, 0.1, 1e-12], tol=1e-4)
    assert [*action.counts.values()] == [16 * 512, 16 * 512, 2 * 512]


def test_a_value_near_zero_by_chance_does_not_end_a_run_to_a_relative_tolerance():
    assert isinstance(decide([512] * 3, [1e-7, 0, 0], tol=None, rtol=0.01), Sample)


# What the samples may have missed.


def test_an_output_that_was_always_zero_has_an_error_bar():
    problem = ml.Levels(lambda level, z: [z[0], 0 * z[0]], 1)
    assert ml.mc(problem, steps=1, samples=1000, seed=1).stderr[1] > 1e-3


def test_a_correction_may_yet_move_a_sample_across_a_jump():
    problem = ml.Levels(lambda level, z: 1e-3 * z[0] + (z[0] > 0.5), 1)
    result = ml.mc(problem, steps=1, samples=(10**6, 16), normals="dyadic", scout=False, seed=1)
    assert result.stderr > 1 / 32


def test_the_rounding_of_float32_is_no_spread():
    problem = ml.Paths(ml.GBM(100, 0.2), lambda s: 0.1 + 1e-12 * s + (s < 30), scheme="exact")
    result = ml.mc(problem, steps=1, samples=(1000, 1000), normals="dyadic", scout=False, seed=1)
    assert result.stderr > 0.1 / 1000


def test_coarse_levels_that_all_miss_a_rare_event_are_not_trusted():
    problem = ml.Paths(ml.GBM(1, 0.5), ml.Digital(5))
    errors = [ml.mlqmc(problem, 8e-5, seed=k).value - ml.reference_value(problem) for k in range(6)]
    assert np.sqrt(np.mean(np.square(errors))) < 1.1 * 8e-5


def test_a_skewed_simulator_takes_the_samples_of_cochrans_rule():
    problem = ml.Simulator(lambda level, x: x, stats.expon(), [1])
    assert np.median([ml.mlmc(problem, 0.3, seed=seed).cost for seed in range(9)]) > 60


def test_a_simulators_counts_do_not_overshoot():
    """They foresee that allowances fade and that the bias sharpens, and long steps stop short."""
    problem = ml.Simulator(
        lambda level, x: x[0] * (1 + 0.1 * 4.0**-level * x[1]),
        [stats.lognorm(0.5), stats.norm(1, 1)],
        lambda level: 0.005 * 4**level,
        order=2,
    )
    # The least work is 60, and it takes 94 without these rules.
    assert np.mean([ml.mlmc(problem, 0.01014, seed=seed).cost for seed in range(20)]) < 86


def test_a_simulators_level_is_not_dropped_by_luck():
    problem = ml.Simulator(
        lambda k, x: x**k, stats.uniform(), lambda k: 10**k, fidelities=[1, 2, 3]
    )
    # This seed is one whose first samples favour a finer level alone.
    assert ml.estimate(problem, 2.5e-3, seed=312833).cost < 1.8e5


def test_a_long_run_stops_once_its_levels_fail_to_telescope():
    problem = ml.Levels(lambda k, z: (z[0] + 2.0**-k, z[0] + 2.0 ** (1 - k) + 0.5 / 2**k), 1)
    with pytest.warns(ml.ConvergenceWarning, match="do not telescope"):
        assert ml.mlmc(problem, 1e-4, seed=1, drop_levels=False).cost < 1.5e8


def test_low_rules_of_a_sparse_grid_may_agree_by_chance(recwarn):
    model = ml.GBM([100, 100], [0.83, 0.4], correlation=-0.6)
    problem = ml.Paths(model, ml.Call(291, ml.Basket([0.5, 0.5])), 4, scheme="exact")
    result = ml.asgq(ml.smooth(problem, [1, 0.77]), 0.01, steps=1)
    assert not result.converged or abs(result.value - ml.reference_value(problem)) < 0.02


# The scouts. An event of probability 10⁻⁶ adds 0.05 to the mean, which is five tolerances.


def _corner(z):
    bound = norm.isf(1e-6 ** (1 / len(z)))
    return (z[0] < -bound) & (z[1:] > bound).all(axis=0)


def _half_space(z, beyond=RARE):
    return z.sum(axis=0) > beyond * np.sqrt(len(z))


def _either_side(z):
    return 0.5 * (abs(z[-1] - z[1] + z[2]) > RARE * np.sqrt(3))


def _band(z):
    return (z[0] > norm.isf(3e-6)) & (z[0] < norm.isf(2e-6))


# The event on a level, the number of normals, and how many of 100 seeds may miss it.
MISSES = {
    "scouts are stratified": (lambda k, z: _band(z), 1, 0),
    "several dimensions get more scouts": (lambda k, z: _corner(z), 7, 36),
    "a first look goes along each axis": (lambda k, z: _either_side(z), 40, 36),
    "large outputs are followed, by the nearest and the mean": (lambda k, z: _corner(z), 6, 16),
    "too few scouts look again": (lambda k, z: (k > 0) * _half_space(z), 8, 55),
    "differences follow the rays of the coarsest level": (
        lambda k, z: (k > 0) * _half_space(z) + 4e-4 * _half_space(z, 3.8),
        8,
        5,
    ),
}


@pytest.mark.filterwarnings("ignore::mlpaper.ConvergenceWarning")
@pytest.mark.parametrize("rule", MISSES)
def test_a_rule_finds_rare_events(rule):
    event, normals, most = MISSES[rule]
    problem = ml.Levels(lambda k, z: np.exp(0.3 * z[0]) + 5e4 * event(k, z), normals)
    estimator = ml.mlmc if normals == 8 else functools.partial(ml.mc, steps=1)
    options = {"max_cost": max(4e6, 1e6 * normals), "workers": 1}
    runs = (estimator(problem, 0.01, seed=seed, **options) for seed in range(100))
    assert sum(run.stderr < 0.015 for run in runs) <= most


@pytest.mark.filterwarnings("ignore::mlpaper.ConvergenceWarning")
def test_each_region_of_large_outputs_gets_its_own_ray():
    problem = ml.Levels(lambda k, z: np.exp(0.3 * z[0]) + 5e4 * _either_side(z), 12)
    runs = (ml.mc(problem, 0.01, steps=1, seed=seed, max_cost=1.2e7) for seed in range(40))
    # The two regions add 0.025 each.
    assert np.median([run.stderr for run in runs]) > 0.045


def test_a_first_look_follows_even_a_faint_hint_that_is_well_measured():
    found = Unseen(*np.c_[[0.02, 50, 0.02, 1]])
    for looks, unsure in (1, True), (2, False):
        assert is_unsure(SimpleNamespace(looks=looks, size=5), found, True, np.ones(1)) == unsure


def test_a_long_run_sends_more_scouts():
    problem = ml.Levels(lambda level, z: z[0], 1)
    short, long = (ml.mc(problem, steps=1, samples=n, seed=1) for n in (10**4, 10**7))
    assert len(long._state.ledger.looks) > len(short._state.ledger.looks)
