"""Every problem × transform × estimator gives the truth, or is refused as the docs say."""

import re
from functools import partial

import numpy as np
import pytest
from helpers import ROOT, SIGMAS, assert_agrees
from published import CASES, published_problem
from scipy import stats
from test_own_problems import geometric_ladder, giles_style

import mlpaper as ml
from mlpaper._random.sobol import SCRAMBLES, sobol_normals
from mlpaper.compendium.nested_risk import paper_problem

DIGITAL = ml.Paths(ml.Heston(1, 0.04, 1, 0.0025, 0.1, -0.9), ml.Digital(1), scheme="ou")
DENSITY = ml.Paths(ml.GBM(1, 0.2), ml.Density(1))
OWN_SDE = ml.SDE(100, lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, rate=0.05)
OWN_NESTED = ml.Nested(lambda z: z[0], lambda y, z: y + z[0], inner_samples=4)
FORWARD_START = ml.Contract(lambda s: max(s[1] - s[0], 0), [0.3, 1])  # 2Φ(0.1·√0.7) - 1
BOTH_DIGITALS = ml.Contract(lambda s: 1.0 * (s > 1), [0.16, 1])  # Φ(-0.04) + Φ(-0.1)
PROBLEMS = {
    "call, put or digital": [(DIGITAL, 0.51459339), (ml.Paths(OWN_SDE, ml.Call(100)), 10.450584)],
    "density": [(DENSITY, 1.98476274)],
    "Asian": [published_problem("asian_linetsky_2")[:2]],
    "lookback": [published_problem("giles_lookback")[:2]],
    "barrier": [published_problem("giles_barrier")[:2]],
    "contract with one kink or jump": [(ml.Paths(ml.GBM(1, 0.2), FORWARD_START), 0.0666780)],
    "any other contract": [(ml.Paths(ml.GBM(1, 0.2), BOTH_DIGITALS), 0.4840465 + 0.4601722)],
    "function of the end value": [(ml.Paths(ml.GBM(1, 0.2), np.square), np.exp(0.04))],
    "nested": [
        (paper_problem(4, sobol=True), 0.353890),
        (OWN_NESTED.exceeds(0.5), stats.norm.sf(0.5)),
    ],
    "`Levels`": [(ml.Levels(geometric_ladder, lambda level: level + 1, order=2), np.exp(1 / 6))],
    "`LevelFunction`": [(ml.LevelFunction(giles_style), np.exp(0.05))],
}
TRANSFORMS = {
    "none": [lambda problem: problem],
    "`smooth`": [ml.smooth],
    "`importance`": [ml.importance],
    "both": [lambda problem: ml.smooth(ml.importance(problem))],
}
ESTIMATORS = {
    "mlmc": partial(ml.mlmc, seed=1),
    "mc": partial(ml.mc, seed=1),
    "normals": partial(ml.mlmc, seed=1, normals="dyadic"),
    "qmc": partial(ml.qmc, seed=1),
    "mlqmc": partial(ml.mlqmc, seed=1),
    "asgq": partial(ml.asgq, steps=2, richardson=2),
}


def documented():
    """For each kind of problem and transform, the estimators that the docs' table allows."""
    text = (ROOT / "docs/choosing.md").read_text().split("<!-- combinations -->")[1]
    header, _, *rows = (
        [c.strip() for c in line.split("|")[1:-1]] for line in text.strip().split("\n")
    )
    words = {"all": set(ESTIMATORS), "sampling": set(ESTIMATORS) - {"asgq"}, "–": set()}
    return {
        (row[0], transform): words.get(cell, set(re.findall(r"\w+", cell)))
        for row in rows
        for transform, cell in zip(header[1:], row[1:], strict=True)
    }


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("kind", PROBLEMS)
def test_contract(kind, transform, estimator):
    for problem, truth in PROBLEMS[kind]:
        run = lambda: ESTIMATORS[estimator](TRANSFORMS[transform][0](problem), 0.02 * truth)  # noqa: B023, E731
        if estimator in documented()[kind, transform]:
            assert_agrees(run(), truth, slack=0.01 * truth * (estimator == "asgq"))
        else:
            with pytest.raises(ValueError, match=r"; .*(pass|use|needs) "):
                run()


def test_the_order_of_transforms_does_not_matter():
    assert ml.smooth(ml.importance(DIGITAL)) == ml.importance(ml.smooth(DIGITAL))


def test_approximate_normals_and_sobol_points_are_refused_together():
    with pytest.raises(ValueError, match="does not go with Sobol'"):
        ml.mlqmc(DIGITAL, 1e-2, normals="dyadic")


def test_scrambles_are_stratified_uniform_and_independent():
    key = np.array([1, 2], np.uint64)
    u = stats.norm.cdf(sobol_normals(0, key, np.empty((600, 256 * SCRAMBLES)))).reshape(
        600, 256, SCRAMBLES
    )
    assert (np.sort((u[:512] * 256).astype(int), axis=1) == np.arange(256)[:, None]).all()
    squares = (u[0] * 16).astype(int) * 16 + (u[1] * 16).astype(int)
    assert (np.sort(squares, axis=0) == np.arange(256)[:, None]).all()
    for values in u[:, 0].ravel(), u[512:].ravel(), u[:512].ravel()[::61] * 256 % 1:
        assert stats.kstest(values, "uniform").pvalue > 1e-5
    assert abs(np.corrcoef(u[:, 3, :-1].ravel(), u[:, 3, 1:].ravel())[0, 1]) < SIGMAS / np.sqrt(
        600 * 31
    )
    later = stats.norm.cdf(sobol_normals(100, key, np.empty((600, 5 * SCRAMBLES))))
    assert (later.reshape(600, 5, -1) == u[:, 100:105]).all()


def test_sobol_points_converge_faster_than_random_ones():
    problem = ml.smooth(DIGITAL)
    random, few, many = (
        estimator(problem, steps=8, samples=samples, seed=1).stderr
        for estimator, samples in [(ml.mc, 2**17), (ml.qmc, 2**13), (ml.qmc, 2**17)]
    )
    assert many < random / 15
    assert many < few / 4


@pytest.mark.parametrize("name", CASES)
def test_estimate_gets_every_published_price(name):
    problem, value, rounding = published_problem(name)
    tol = value * (5e-3 if "andersen" in name else 1e-3)
    result = ml.estimate(problem, tol, max_cost=5e9, seed=1)
    assert abs(result.value - value) < SIGMAS * tol + rounding
    assert_agrees(result, value, rounding)


@pytest.mark.parametrize(
    "problem",
    [DIGITAL, DENSITY, ml.Paths(ml.GBM(100, 0.2), ml.Call([90, 250])), PROBLEMS["nested"][0][0]],
)
def test_the_plan_names_the_call_that_repeats_the_estimate(problem):
    plan = ml.plan(problem, rtol=5e-3, seed=3)
    result = ml.estimate(problem, rtol=5e-3, seed=3, workers=1)
    assert result.call == plan.call
    assert list(result.alternatives.values()) == sorted(plan.alternatives.values())
    assert plan.call in repr(plan)
    explicit = eval(plan.call)
    assert np.array_equal(explicit.value, result.value)
    assert np.array_equal(plan.run().value, result.value)
    assert result.cost == explicit.cost
    assert [*plan.samples.values()] == result.levels.samples.values.tolist()


def test_a_long_run_is_compared_with_others_and_its_plan_is_about_right():
    problem = ml.Paths(ml.Heston(100, 0.04, 2, 0.04, 0.3, -0.7), ml.Call(100, on=ml.Average()))
    plan = ml.plan(problem, 2e-4, seed=1)
    result, explicit = plan.run(), eval(plan.call)
    assert len(plan.alternatives) > 1
    assert explicit.value == result.value
    assert explicit.cost < result.cost < 1.3 * explicit.cost
    predicted = sum(steps * count for steps, count in plan.samples.items())
    assert 0.1 < predicted / int(result.levels.steps @ result.levels.samples) < 10
    assert 0 < plan.seconds < np.inf


def test_fewer_scrambles_keep_their_own_error_bar():
    problem = ml.condition(DIGITAL.replace(scheme="nv"))
    runs = [ml.qmc(problem, steps=4, samples=2**11, scrambles=16, seed=s) for s in range(60)]
    spread = np.std([run.value for run in runs], ddof=1)
    assert spread / np.mean([run.stderr for run in runs]) < 1 + SIGMAS / 120**0.5
    assert runs[0].interval()[1] - runs[0].value == pytest.approx(2.13145 * runs[0].stderr, 1e-5)
    with pytest.raises(ValueError, match="scrambles=16"):
        ml.qmc(problem, steps=4, samples=2**12, resume=runs[0])
    with pytest.raises(ValueError, match="scrambles=8 is not offered"):
        ml.qmc(problem, 1e-3, scrambles=8)


def test_estimate_keeps_a_chosen_scheme_and_finds_a_rare_event():
    problem = ml.Paths(ml.GBM(100, 0.2), lambda s: np.maximum(s - 330, 0), scheme="milstein")
    result = ml.estimate(problem, rtol=0.01, seed=1)
    assert "importance(" in result.call
    assert "scheme" not in result.call
    assert result.cost < 1e7
    assert_agrees(result, ml.reference_value(problem.replace(payoff=ml.Call(330))))


@pytest.mark.parametrize("seed", range(5))
def test_estimate_is_not_misled_by_a_pilot_run_with_few_hits(seed):
    problem = ml.Paths(ml.GBM([1, 1], 0.2), ml.Digital(3, on=ml.Max()))
    result = ml.estimate(problem, rtol=0.05, max_cost=1e8, seed=seed)
    assert_agrees(result, 2 * stats.norm.sf((np.log(3) + 0.02) / 0.2))


def test_estimate_passes_on_an_error_that_no_method_escapes():
    with pytest.raises(FloatingPointError):
        ml.estimate(ml.Paths(ml.GBM(1, 0.2), lambda s: np.log(s - 0.8)), 1e-2, seed=1)
