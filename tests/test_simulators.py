"""Black boxes: their inputs, answers, budgets and statistics."""

import math
import time

import numpy as np
import pytest
from helpers import SIGMAS
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mlpaper as ml
from mlpaper._simulators.inputs import Inputs
from mlpaper._simulators.sampler import CallSampler

NORMAL = stats.norm()
MEAN = math.exp(1 / 8)


def lognormal(level, x):
    """Its limit is exp(x₀/2), and its bias is of order 2."""
    return math.exp(x[0] / 2 + 0.1 * 4.0**-level * (1 + x[1]))


def simulator(function=lognormal, work=lambda level: 4**level, **options):
    return ml.Simulator(function, [NORMAL, NORMAL], work, **options)


class Logged:
    def __init__(self, function=lognormal):
        self._function, self._calls = function, []

    def __call__(self, level, x):
        self._calls.append((level, *x))
        return self._function(level, x)


def is_near(result, truth):
    return np.all(
        abs(result.value - truth) < SIGMAS * result.stderr + 2 * np.nan_to_num(result.bias)
    )


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mlqmc, ml.estimate])
def test_it_meets_a_tolerance_and_pays_for_each_call_once(estimator):
    function = Logged()
    result = estimator(simulator(function), 0.02, seed=1)
    assert is_near(result, MEAN) and math.hypot(result.stderr, result.bias) <= 0.02
    assert len(set(function._calls)) == len(function._calls)
    assert result.cost == sum(4**level for level, *_ in function._calls)
    assert "not scouted" in repr(result)
    tighter = estimator(simulator(function, verify=False), 0.01, resume=result)
    assert len(set(function._calls)) == len(function._calls)
    assert tighter.cost == sum(4**level for level, *_ in function._calls) > result.cost


def test_it_starts_with_ten_samples_a_level_and_the_longest_calls():
    function = Logged()
    result = ml.mlmc(simulator(function, order=2), 5.0, seed=1)
    assert result.levels.samples.values.tolist() == [10, 10, 10]
    assert [level for level, *_ in function._calls] == [2, 1] * 10 + [1, 0] * 10 + [0] * 10


def test_no_count_more_than_doubles(monkeypatch):

    growths, reach = [], CallSampler.reach

    def watched(self, counts, *others, **options):
        growths.extend(n / (self.count(term) or 10) for term, n in counts.items())
        reach(self, counts, *others, **options)

    monkeypatch.setattr(CallSampler, "reach", watched)
    ml.mlmc(simulator(), 0.02, seed=1)
    assert max(growths) == 2


def test_intervals_of_five_samples_a_level_cover():
    problem, seeds = ml.Simulator(lambda level, x: x, NORMAL, [1]), 300
    runs = [ml.mlmc(problem, samples=[5], seed=seed) for seed in range(seeds)]
    missed = np.mean([low * high > 0 for low, high in (run.interval() for run in runs)])
    assert missed < 0.05 + 2 * math.sqrt(0.05 / seeds)
    assert np.diff(runs[0].interval()) / 2 >= stats.t(4).ppf(0.975) * runs[0].stderr * (1 - 1e-9)


def test_a_rare_jump_in_a_smooth_output_is_not_missed_on_fine_levels():
    problem = simulator(lambda k, x: 0.1 * x[1] * (1 + 0.1 / 2**k) + (x[0] + 0.2 / 2**k > 1))
    errors = [ml.mlmc(problem, 0.02, seed=seed).value - NORMAL.sf(1) for seed in range(8)]
    assert np.sqrt(np.mean(np.square(errors))) < 0.02 * (1 + SIGMAS / 4)


def test_a_skewed_output_is_covered_at_a_loose_tolerance():
    problem, seeds = ml.Simulator(lambda _, x: x, stats.lognorm(1), [1]), 40
    runs = [ml.mlmc(problem, 0.4, seed=seed) for seed in range(seeds)]
    missed = np.mean([run.interval()[1] < math.exp(0.5) for run in runs])
    assert missed < 0.05 + SIGMAS * math.sqrt(0.05 / seeds)
    assert np.median([run.cost for run in runs]) > 150  # the tolerance alone takes 29


def test_a_model_that_seems_to_agree_with_the_last_is_looked_at_longer():
    function = lambda k, x: x[0] + (k > 0) * x[1] / 3 + (k > 1) * x[1] / 1000  # noqa: E731
    models, grids = (
        ml.mlmc(simulator(function, [1, 9, 99], order=p), 0.05, seed=1) for p in (None, 2)
    )
    assert models.levels.samples[-1] > 2 * grids.levels.samples[-1]


def test_a_third_model_that_is_no_closer_is_looked_at_longer():
    function = lambda k, x: x[0] + [0.1, 0.03 * x[0], 0][k]  # noqa: E731
    runs = [ml.mlmc(simulator(function, [1, 10, 100]), 0.03, seed=seed) for seed in range(9)]
    assert np.median([run.levels.samples[-1] for run in runs]) >= 40  # so one input in ten is met
    assert ml.mlmc(simulator(work=[1, 10, 100]), 0.03, seed=1).levels.samples[-1] < 40


def test_a_skewed_difference_widens_the_error_bar():
    function = lambda k, x: x[0] / 100 + k * math.exp(x[1])  # noqa: E731
    result = ml.mlmc(simulator(function, [1, 9]), samples=[50, 100], seed=1)
    variance, kurtosis = result.levels.variance[1], result.levels.kurtosis[1]
    assert 100 * result.stderr**2 > 1.3 * variance * (1 + 2 * kurtosis / 100)


def test_levels_that_share_nothing_are_pointed_out():
    noise = np.random.default_rng(1)
    result = ml.mlmc(simulator(lambda *_: noise.normal()), samples=[100, 100], seed=1)
    assert "hardly correlated" in repr(result)
    assert "hardly" not in repr(ml.mlmc(simulator(), samples=[100, 100], seed=1))


def test_a_slow_bias_is_allowed_for_behind_a_fast_one():
    problem = simulator(lambda k, x: 1e-4 * x[0] + 4.0**-k + 0.1 * 2 ** (-k / 2))
    result = ml.mlmc(problem, samples=[10] * 4, seed=1)
    assert 0.7 < result.bias / result.value < 2


def test_each_kind_of_input_has_its_law_and_its_arrangement():
    seen = []
    inputs = {
        "gamma": stats.gamma(3, scale=2),
        "other gamma": stats.gamma(5, scale=0.1),
        "count": stats.poisson(4),
        "row": stats.uniform([0, 10], 2),
        "pair": stats.multivariate_normal([1, 2], [[1, 0.8], [0.8, 1]]),
        "new": stats.Normal(mu=3, sigma=2),
        "family": stats.expon,
    }

    def function(level, x):
        seen.append(x)
        return np.hstack([*x.values(), np.prod(x["pair"])])

    result = ml.mlqmc(ml.Simulator(function, inputs, [1]), samples=[640], seed=1)
    assert is_near(result, [6, 0.5, 4, 1, 11, 1, 2, 3, 1, 2.8])
    assert type(seen[0]["gamma"]) is float and seen[0]["row"].shape == (2,)
    for laws, kind in (NORMAL, float), ([NORMAL], np.ndarray), ([NORMAL, inputs["row"]], list):
        ml.mlmc(ml.Simulator(lambda _, x: seen.append(x) or len(seen), laws, [1]), samples=[2])
        assert type(seen[-1]) is kind


@given(st.lists(st.tuples(*[st.integers(1, 4)] * 3), min_size=2, max_size=4))
def test_an_input_keeps_its_uniform_however_the_arrays_change(shapes):
    known = [None]
    for rows, columns, length in shapes:
        laws = [stats.uniform(np.zeros((rows, columns))), stats.uniform(np.zeros(length)), NORMAL]
        known.append(Inputs(laws, known[-1]))
    uniforms = np.random.default_rng(0).random((1, known[-1].dimension))
    coarse, fine = (each.argument(each.values(uniforms)[0]) for each in known[-2:])
    for ours, theirs in zip(coarse, fine, strict=True):
        shared = tuple(map(slice, np.minimum(np.shape(ours), np.shape(theirs)).astype(int)))
        assert np.array_equal(np.asarray(ours)[shared], np.asarray(theirs)[shared])
    numbers = np.hstack([np.ravel(part) for part in fine])
    assert len(set(numbers)) == len(numbers)


def test_a_function_may_alter_its_inputs_and_reuse_its_output():
    output = np.zeros(1)

    def careless(level, x):
        output[0], x[:] = lognormal(level, x), 0
        return output

    runs = [ml.mlmc(simulator(f), samples=[20, 10], seed=1) for f in (careless, lognormal)]
    assert runs[0].value[0] == runs[1].value


def test_calls_are_timed_if_no_work_is_declared(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow(level, x):
        clock[0] += 4**level + 1000 * (clock[0] == 0)  # the first call compiles
        return lognormal(level, x)

    result = ml.mlmc(simulator(slow, None, order=2), 0.03, seed=1)
    assert result.levels.cost.values[:2] == pytest.approx([1, 5])
    assert result.levels.cost[2] < 2 * 20
    assert result.cost == clock[0] and "seconds" in repr(result)


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.estimate])
def test_a_budget_in_seconds_is_used_up_and_well(monkeypatch, estimator):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow(level, x):
        clock[0] += 4**level
        return lognormal(level, x)

    problem = simulator(slow, None, order=2)
    result = estimator(problem, seconds=6000, seed=1)
    assert 0.9 * 6000 < clock[0] <= 6000 and is_near(result, MEAN)
    same_error = ml.mlmc(problem, math.hypot(result.stderr, result.bias), seed=1)
    assert same_error.cost > 0.7 * result.cost
    for options, cause in (
        ({"seconds": 100}, "first levels"),
        ({"seconds": 900, "tol": 1e-3}, "met"),
    ):
        clock[0] = 0.0
        with pytest.warns(ml.ConvergenceWarning, match=f"ran out before the.*{cause}"):
            short = estimator(problem, seed=1, **options)
        assert clock[0] < 1.1 * options["seconds"] and abs(short.value - MEAN) < 1
    assert short.stderr < 5 * result.stderr  # a tolerance out of reach does not spoil the spending


def test_a_plan_does_not_spend_the_budget_and_a_short_resume_does(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow(level, x):
        clock[0] += 4**level
        if clock[0] - 4**level == 520:  # the first call after two pilots
            raise KeyboardInterrupt
        return lognormal(level, x)

    problem = simulator(slow, None, order=2, verify=False)
    ml.plan(problem, 1e-3, seconds=5000, seed=1)
    assert clock[0] == 260
    with pytest.raises(ml.Interrupted) as info:
        ml.mlmc(problem, 1e-3, seed=1)
    earlier = info.value.result
    assert ml.mlmc(problem, seconds=50, resume=earlier).cost > earlier.cost + 40


def test_fixed_fidelities_give_the_mean_of_the_last():
    shifts = {"sketch": 0.5, "model": 0.2, "solver": 0.1}
    function = Logged(lambda name, x: x[0] + shifts[name] * (1 + x[1]))
    result = ml.mlmc(simulator(function, [1, 10, 100], fidelities=list(shifts)), 0.03, seed=1)
    assert is_near(result, 0.1) and math.isnan(result.bias) and result.stderr <= 0.03
    assert "bias beyond the finest is not estimated" in repr(result)
    assert ml.diagnose(simulator(work=[1, 4]), seed=1).sizes["level"] == 2


def test_a_useless_fidelity_is_dropped_and_no_call_is_wasted_on_that():
    function = Logged(lambda level, x: x[level])
    result = ml.mlmc(simulator(function, [1, 2]), 0.03, seed=1)
    assert result.levels.level.values.tolist() == [1] and is_near(result, 0)
    assert len(set(function._calls)) == len(function._calls)
    assert sum(level for level, *_ in function._calls) == result.levels.samples[0]


def test_a_constant_output_costs_nothing_and_claims_little(tmp_path):
    field = simulator(lambda level, x: [[0, lognormal(level, x)], [1, x[1] / 10]])
    result = ml.mlmc(field, 0.02, seed=1)
    assert result.cost < 1.2 * ml.mlmc(simulator(), 0.02, seed=1).cost
    assert is_near(result, [[0, MEAN], [1, 0]]) and (result.stderr[:, 0] > 0.02).all()
    assert "[0 2] never varied" in repr(result.checks) and "4 values" in repr(result)
    result.save(tmp_path / "field.nc")
    assert np.array_equal(ml.load(tmp_path / "field.nc").interval(), result.interval())


@pytest.mark.parametrize("usual", [0, 1])
def test_an_output_that_never_varies_does_not_converge(usual):
    with pytest.warns(ml.ConvergenceWarning, match="differed from the rest"):
        result = ml.mlmc(simulator(lambda level, x: usual + (x[0] > 6)), 0.1, seed=1)
    assert result.stderr == np.inf and result.cost < 200 * 260


def test_a_hopeless_tolerance_stops_after_the_pilot():
    with pytest.warns(ml.ConvergenceWarning, match="keeps at most"):
        assert ml.mlmc(simulator(), 1e-8, seed=1).cost == 260


def test_a_plan_runs_the_pilot_and_keeps_it():
    function = Logged()
    plan = ml.plan(simulator(function), 0.02, seed=1)
    assert len(function._calls) == 50 and plan.samples[0] > 100 and plan.seconds > 0
    result = plan.run()
    assert len(function._calls) - len(set(function._calls)) == 4  # to check the function
    assert result.value == eval(plan.call, {"ml": ml, "problem": simulator()}).value


def test_diagnose_finds_the_rates_from_few_samples():
    levels = ml.diagnose(simulator(), seed=1)
    assert levels.samples.values.tolist() == [20] * 4 and levels.gamma == pytest.approx(2)
    assert abs(levels.alpha - 2) < SIGMAS * levels.alpha_stderr < 2
    assert (abs(levels.telescoping) < SIGMAS).all()


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mlqmc])
def test_the_variance_and_the_distribution_come_from_the_same_samples(tmp_path, estimator):
    function = Logged(lambda level, x: [x[1], lognormal(level, x)])
    counts = [2560, 640, 160, 20]
    estimator(simulator(function, order=2), samples=counts, seed=1).save(tmp_path / "run.nc")
    calls, result, law = len(function._calls), ml.load(tmp_path / "run.nc"), stats.lognorm(0.5)
    variance, points = ml.variance(result), [3, -1, 0.5, 1, 1.5, 100]
    chances = ml.cdf(result, points, output=1)
    assert is_near(variance, [1, law.var()]) and variance.converged
    assert is_near(chances, law.cdf(points)) and (chances.stderr > 0).all()
    assert chances.stderr.max() < 0.04 and (np.diff(chances.value[np.argsort(points)]) >= 0).all()
    assert len(function._calls) == calls
    with pytest.raises(ValueError, match="output=None"):
        ml.cdf(result, 1)


def test_their_intervals_hold_no_impossible_value(tmp_path):
    result = ml.mlmc(simulator(lambda _, x: [x[0], 0], [1]), samples=[100], seed=1)
    ml.cdf(result, [-9, 9], output=0).save(tmp_path / "cdf.nc")
    low, high = ml.load(tmp_path / "cdf.nc").interval()
    assert 0 == low[0] < high[0] < low[1] < high[1] == 1
    assert ml.variance(result).interval()[0][1] == 0 > result.interval()[0][1]


def test_the_variance_of_two_samples_is_unbiased_but_vague():
    seen = []
    problem = ml.Simulator(lambda _, x: seen.append(x) or x, NORMAL, [1])
    with pytest.warns(ml.ConvergenceWarning, match="so few samples"):
        variance = ml.variance(ml.mlmc(problem, samples=[2], seed=1))
    assert variance.value == pytest.approx(np.var(seen, ddof=1)) and not variance.converged


@pytest.mark.parametrize(
    ("function", "point", "truth"),
    [
        (lambda k, x: max(x[0] + 0.2 * (k == 0), 0), 0, 0.5),
        (lambda k, x: (x[0] > 0) + x[1] / 100 + 0.02 * (k == 0), 0.01, NORMAL.cdf(1) / 2),
    ],
    ids=["an atom", "a narrow peak"],
)
def test_the_distribution_is_not_blurred_at(function, point, truth):
    problem = simulator(function, [1, 2])
    for seed in range(5):
        chance = ml.cdf(ml.mlmc(problem, samples=[1000, 10], seed=seed), point)
        assert abs(chance.value - truth) < 3 * chance.stderr < 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ml.Simulator(1, NORMAL), "function=1"),
        (lambda: ml.Simulator(lognormal, 3), "inputs=3 has no quantile"),
        (lambda: ml.Simulator(lognormal, []), "inputs=.* is empty"),
        (lambda: ml.Simulator(lognormal, [NORMAL, stats.gamma]), r"inputs\[1\].*parameters"),
        (lambda: ml.Simulator(lognormal, {"a": stats.norm(0, -1)}), r"inputs\['a'\] has no median"),
        (lambda: simulator(work=3), "work=3"),
        (lambda: simulator(work=lambda level: 0), r"work\(0\)=0"),
        (lambda: simulator(work=[1, 2], fidelities=[1]), "one cost for each"),
        (lambda: simulator(timeout=0), "timeout=0"),
        (lambda: ml.mlmc(simulator(work=[1, 2]), samples=[9, 9, 9]), "last of the fidelities"),
        (lambda: ml.mlmc(simulator(work=[1, 2, 4]), samples=[9, 9]), "short of the fidelities"),
        (lambda: ml.mlmc(simulator(work=[1, 2, 4]), 0.1, max_level=1), "max_level=1 leaves out"),
        (lambda: ml.mlmc(simulator(), 0.1, normals="dyadic"), "too expensive"),
        (lambda: ml.mlmc(simulator(), 0.1, richardson=1), "too expensive"),
        (lambda: ml.mc(simulator(), 0.1), "fidelities="),
        (lambda: ml.importance(simulator()), "too expensive"),
        (lambda: ml.stack(simulator(), simulator()), "too expensive"),
        (lambda: ml.asgq(simulator(), 0.1, steps=1), "too expensive"),
        (lambda: ml.estimate(ml.Levels(lambda _, z: z[0], 1), seconds=1), "is for a Simulator"),
        (lambda: ml.variance(ml.mlmc(ml.Levels(lambda _, z: z[0], 1), 1)), "are not kept"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
