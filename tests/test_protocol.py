"""The contract that every problem and every transform must keep.

A new subclass of `Problem` adds one line to `EXAMPLES`; the first test fails until it has.
"""

import inspect
import json
import math

import cloudpickle
import numpy as np
import pytest
import released
import second_release
from helpers import SIGMAS
from released import BASKET, CALL, HESTON, ONE, THREE

import mlpaper as ml
from mlpaper._core.facts import FACT_NAMES, Facts
from mlpaper._core.problem import Needs, Problem
from mlpaper._core.richardson import extrapolated
from mlpaper._core.saving.recipe import parts, recipe_of, same_recipe
from mlpaper._random.given import GivenStream
from mlpaper.compendium.work_precision import KinkIgnored

PLAIN = ml.Paths(ONE, CALL, steps=2)
DAYS = np.arange(1, 65) / 64
JUMPING_DRIFT = ml.SDE(0.0, lambda t, x: -1.0 if x > 0 else 1.0, lambda t, x: 1.0)
EXAMPLES = {
    "Paths": lambda: PLAIN,
    "Levels": second_release.RUNS["estimate_ladder"][1],
    "NestedProblem": second_release.RUNS["book"][1],
    "Antithetic": lambda: ml.antithetic(ml.Paths(HESTON, CALL, steps=2)),
    "Bumped": lambda: ml.sensitivity(PLAIN, "spot", bump=1.0),
    "ConditionedAsset": lambda: ml.condition(ml.Paths(HESTON, CALL, steps=2)),
    "ConditionedPieces": lambda: ml.condition(ml.Paths(THREE, ml.Call(100, ml.Max()), steps=2)),
    "ConditionedSum": second_release.RUNS["conditioned_sum"][1],
    "Controlled": lambda: ml.control(PLAIN),
    "Derivatives": lambda: ml.sensitivity(PLAIN, ["spot", "vol"]),
    "Extrapolated": lambda: extrapolated(PLAIN, 1),
    "FirstAsset": second_release.RUNS["first_asset"][1],
    "Importance": lambda: ml.importance(PLAIN),
    "JointDensity": released.PROBLEMS["joint_density"],
    "KinkIgnored": lambda: KinkIgnored(PLAIN),
    "Rotated": lambda: ml.rotate(ml.Paths(THREE, ml.Call(100, BASKET))),
    "RoughDensity": lambda: ml.smooth(ml.Paths(JUMPING_DRIFT, ml.Density(0.5), 2, steps=8)),
    "Sensitivity": lambda: ml.sensitivity(PLAIN, "spot"),
    "Skeleton": lambda: ml.skeleton(ml.Paths(ONE, ml.Barrier(CALL, 90, dates=DAYS))),
    "SmoothedBook": second_release.RUNS["smooth_book"][1],
    "SmoothedPaths": lambda: ml.smooth(PLAIN),
    "SmoothedSamplers": second_release.RUNS["own_loss"][1],
    "Stacked": lambda: ml.stack(PLAIN, ml.smooth(PLAIN.replace(payoff=ml.Put([90, 95])))),
    # These draw their own samples.
    "LevelFunction": second_release.RUNS["level_function"][1],
    "Simulator": second_release.RUNS["simulator"][1],
}
TAKE_NORMALS = [name for name in EXAMPLES if name not in ("LevelFunction", "Simulator")]
# Problems that have no inner one, and transforms whose expectation is not that of the inner one.
OTHER_MEANS = [
    *("Paths", "Levels", "NestedProblem", "Derivatives", "Sensitivity", "Extrapolated"),
    *("JointDensity", "RoughDensity", "Stacked", "Bumped"),
]


def _kinds(base):
    return {base}.union(*map(_kinds, base.__subclasses__()))


def _normals(problem, level, samples):
    return np.random.default_rng(level).standard_normal((problem.dimension(level), samples))


def test_every_kind_of_problem_has_an_example():
    ours = {kind for kind in _kinds(Problem) if kind.__module__.startswith("mlpaper.")}
    leaves = {k for k in ours if not inspect.isabstract(k) and not ours & {*k.__subclasses__()}}
    assert {kind.__name__ for kind in leaves} == set(EXAMPLES)


def test_the_protocol_is_narrow():
    members = {*vars(Problem), *Problem.__annotations__}
    assert len([name for name in members if not name.startswith("_")]) <= 16


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_problem_declares_a_ladder(name):
    problem = EXAMPLES[name]()
    assert type(problem).__name__ == name
    for level in 1, 2:
        assert problem.size(level) == problem.refinement * problem.size(level - 1)
        assert problem.layout(level).numbers >= problem.dimension(level) > 0
        assert problem.cost(level, 2) >= problem.cost(level, 1) >= problem.cost(level - 1, 1) > 0
    facts = {fact: getattr(problem.facts, fact) for fact in FACT_NAMES}
    assert 0 < facts["least_order"] <= facts["weak_order"]
    assert len(facts["labels"] or ()) in (0, math.prod(problem.shape))
    assert (name in TAKE_NORMALS) == (facts["why_no_normals"] is None)


@pytest.mark.parametrize("name", TAKE_NORMALS)
def test_a_sample_is_a_function_of_its_own_normals(name):
    problem = EXAMPLES[name]()
    normals = _normals(problem, 1, 37)
    outputs = problem.evaluate(1, normals, depth=2).copy()
    assert outputs.shape == (2, math.prod(problem.shape), 37)
    assert np.isfinite(outputs).all()
    close = {"abs": 1e-6 * np.abs(outputs).max()}
    assert problem.evaluate(1, normals[:, 5:8], 2) == pytest.approx(outputs[..., 5:8], **close)
    for form in cloudpickle.loads(cloudpickle.dumps(problem)), problem.adapted(Needs()):
        assert form.evaluate(1, normals, 2) == pytest.approx(outputs, **close)
    assert problem.starting_at(problem.size(1)).size(0) == problem.size(1)


@pytest.mark.parametrize("name", TAKE_NORMALS)
def test_the_levels_telescope(name):
    levels = ml.diagnose(EXAMPLES[name](), levels=3, samples=1600, seed=1)
    assert (abs(levels.telescoping) < SIGMAS).all()


@pytest.mark.parametrize("name", [name for name in TAKE_NORMALS if name not in OTHER_MEANS])
def test_a_transform_keeps_the_mean_of_its_inner_problem(name):
    problem = EXAMPLES[name]()
    ours, inner = (p.evaluate(1, _normals(p, 1, 4000))[0].copy() for p in (problem, problem.inner))
    error = np.sqrt((ours.var(axis=1) + inner.var(axis=1)) / 4000)
    assert (abs(ours.mean(axis=1) - inner.mean(axis=1)) < SIGMAS * error).all()


@pytest.mark.parametrize("name", TAKE_NORMALS)
def test_a_problem_that_says_it_streams_never_holds_its_normals(name, monkeypatch):
    problem, held, draw_block = EXAMPLES[name](), [], GivenStream.draw_block
    monkeypatch.setattr(GivenStream, "draw_block", lambda self: held.append(1) or draw_block(self))
    normals = _normals(problem, 1, 64)
    problem.evaluate(1, given := normals.copy(), depth=2)
    assert not (held and problem.facts.streams)
    assert np.array_equal(given, normals)


def test_a_transform_cannot_hide_a_drift():
    with pytest.raises(TypeError, match="wraps a drift"):
        ml.mlmc(KinkIgnored(ml.importance(PLAIN)), 0.1)


@pytest.mark.parametrize("name", TAKE_NORMALS)
def test_ordering_the_normals_keeps_their_law(name):
    problem = EXAMPLES[name]()
    identity = np.eye(problem.dimension(1))
    matrix = problem.by_importance(1, identity.copy())
    assert matrix @ matrix.T == pytest.approx(identity, abs=1e-9)


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name != "KinkIgnored"])
def test_a_recipe_has_fixed_tags_and_survives_json(name):
    problem = EXAMPLES[name]()
    recipe = recipe_of(problem)
    assert same_recipe(json.loads(json.dumps(recipe)), recipe_of(EXAMPLES[name]()))
    assert "object" not in [part["tag"] for part in parts(recipe)]
    if name not in ml.__all__:
        try:
            type(problem).__name__ = "Renamed"
            assert recipe_of(problem) == recipe
        finally:
            type(problem).__name__ = name


def test_recipes_differ_by_more_than_rounding_only():
    assert same_recipe([0.6, 0.8, 1e-17], [0.6, 0.8 + 1e-13, -2e-16])  # a direction
    assert not same_recipe([100.0, 1e-14], [100.0, 2e-14])
    assert not same_recipe({"tag": "Call", "strike": 1}, {"tag": "Put", "strike": 1})


def test_facts_are_found_once_and_only_if_they_are_read():
    calls = []
    facts = Facts(stable_size=lambda: calls.append(1) or 8).but(has_kink=True)
    assert facts.has_kink and not calls
    assert (facts.stable_size, facts.stable_size, calls) == (8, 8, [1])
    with pytest.raises(TypeError, match="has_kinks"):
        facts.but(has_kinks=True)


def test_a_stack_has_the_worst_of_its_parts():
    good = Facts(weak_order=2, unbiased=True, is_analytic=True, is_random=False)
    both = Facts([good, Facts(stable_size=8, has_kink=True, flaw="a slip")])
    assert (both.weak_order, both.stable_size, both.flaw) == (1, 8, "a slip")
    assert both.has_kink and both.is_random and not (both.unbiased or both.is_analytic)


def test_facts_can_be_read_as_attributes_as_in_the_releases():
    assert (PLAIN.weak_order, PLAIN.unbiased, ml.smooth(PLAIN).has_kink) == (1, False, False)
    with pytest.raises(AttributeError, match="no_such"):
        _ = PLAIN.no_such
