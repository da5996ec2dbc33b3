"""The adaptive multilevel driver.

It estimates E[P] by the telescoping sum E[P₀] + Σ E[Pₗ - Pₗ₋₁]. After pilot samples on three
levels, it repeats three steps:

1. Assess the samples so far: the value, its variance and its bias (`evidence.py`), and the checks
   on which convergence rests (`verdict.py`).
2. Decide on more samples, another level, fewer levels, more scouts, or a stop (`policy.py`).
3. Act on that decision, through the sampler (`sampling/sampler.py`).
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._limits import MOST_LEVELS
from . import messages
from .goal import FIRST_LEVELS, Goal
from .policy import (
    SEARCH_WORK,
    Action,
    AddLevel,
    DropLevels,
    Sample,
    Scout,
    Stop,
    WithinTime,
    policy_for,
)
from .problem import stable_level
from .sampling.job import Job, Term
from .sampling.sampler import OutOfTime, OverBudget, Sampler
from .verdict import Budget, Limits, Verdict

_LARGEST_SIZE = 1 << 20  # of the finest level, unless max_level says otherwise
_TIGHTENINGS = 2, 1.4, 1.18, 1.08
_SCOUTING_SHARE = 0.01  # of a long run's cost


class Outcome(NamedTuple):
    verdict: Verdict | None
    """The last verdict. It is None if the run stopped before it had an estimate."""
    failure: str | None = None
    """Why the run did not converge."""
    forecast: float = 0.0
    """What it would cost to converge, if the run stopped short."""


def drive(
    sampler: Sampler, goal: Goal, known_bias: np.ndarray | None = None, budget: Budget | None = None
) -> Outcome:
    """Sample until the goal is met, or a limit is. See `Limits` for `known_bias` and `budget`."""
    problem, policy = sampler.job.problem, policy_for(sampler.job.problem)
    limits, facts = _limits(sampler.job, goal, known_bias, budget), problem.facts
    if limits.finest is not None and stable_level(problem) >= limits.finest:
        return Outcome(None, facts.flaw or messages.unstable(problem, limits.finest), math.inf)
    sampler.max_cost = goal.max_cost
    try:
        _start(sampler, goal, limits)
        while True:
            verdict = _assess(sampler, goal, limits)
            action = policy.decide(verdict)
            if stop := _act(sampler, goal, action):
                return Outcome(verdict, messages.failure(verdict, stop.limit), stop.forecast)
    except OverBudget as over:
        spent = sampler.spent + sampler.cost
        limit, forecast = messages.cost_limit(problem, over.cost, spent, goal.max_cost), over.cost
    except OutOfTime as late:
        limit, forecast = late.message(goal.seconds or 0, goal.has_tolerance), math.inf
    if not sampler.has_estimate:
        return Outcome(None, facts.flaw or facts.infinite_variance or limit, forecast)
    verdict = Verdict(policy.error_model(sampler.samples(), goal), limits)
    return Outcome(verdict, messages.failure(verdict, limit), forecast)


def use_up_budget(
    sampler: Sampler, goal: Goal, stopped: Outcome, known_bias: np.ndarray | None = None
) -> Outcome:
    """After a stop at the user's `max_cost`, buy the least error that the rest of it allows.

    The run meets ever tighter tolerances in turn. When one is too costly, the step is halved. An
    attempt that is given up can raise the error, by a new level with few samples or a first rare
    hit. The next attempt starts from there, and the best sum is kept.
    """
    if not stopped.verdict or not goal.given_max_cost < stopped.forecast < math.inf:
        return stopped
    verdict, error_model = stopped.verdict, policy_for(sampler.job.problem).error_model
    reached = least = verdict.excess
    for step in _TIGHTENINGS:
        while 1 < reached < math.inf:
            factor = max(reached / step, 1)
            last, failure, _ = drive(sampler, goal.loosened(factor), known_bias)
            if last:
                latest = Verdict(error_model(last.evidence.samples, goal), verdict.limits)
                # `factor * last.excess` falls after every success, so the loop ends. But under rtol
                # a value of zero is not loosened by any factor, and that product would run away.
                reached = min(factor * last.excess, latest.excess)
                if reached < least:
                    verdict, least = latest, reached
            if failure:
                break
    if verdict.passed:
        return Outcome(verdict)
    spent = sampler.spent + sampler.cost
    limit = messages.cost_limit(sampler.job.problem, stopped.forecast, spent, goal.max_cost)
    return Outcome(verdict, messages.failure(verdict, limit), stopped.forecast)


def spend(sampler: Sampler, goal: Goal, counts: dict[Term, int]) -> Outcome:
    """Take the samples that the user has asked for, and assess them."""
    sampler.ledger.coarsest = 0
    sampler.reach_given(counts, goal.given_max_cost)
    while (verdict := _assess(sampler, goal, Limits())).unsure_scouts:
        _act(sampler, goal, Scout(verdict.unsure_scouts))
    return Outcome(verdict, messages.failure(verdict))


def _assess(sampler: Sampler, goal: Goal, limits: Limits) -> Verdict:
    if goal.scout:
        _keep_scouts_up(sampler, goal)
    error_model = policy_for(sampler.job.problem).error_model
    return Verdict(error_model(sampler.samples(), goal), limits)


def _act(sampler: Sampler, goal: Goal, action: Action) -> Stop | None:
    """Carry out the action. Returns it if it ends the run."""
    problem = sampler.job.problem
    pilot = min(goal.pilot or 0, policy_for(problem).later_samples)
    match action:
        case Sample(counts):
            sampler.reach(counts, action.forecast)
        case AddLevel(level):
            _take_pilot(sampler, pilot, [level], sampler.ledger.coarsest)
        case DropLevels(coarsest):
            last = problem.facts.finest or coarsest + sampler.job.fewest_levels - 1
            if last == coarsest and not problem.facts.finest:
                # A level alone needs at least the points of its difference, which spares rounds.
                pilot = max(pilot, sampler.count(Term(coarsest, 2)))
            _take_pilot(sampler, pilot, range(coarsest, last + 1), coarsest)
        case Scout(keys):
            for level, depth in keys:
                sampler.look(level, depth)
        case WithinTime(options, otherwise):
            before = sampler.cost, sampler.ledger.coarsest
            for option in options:
                with suppress(OutOfTime):
                    _act(sampler, goal, option)
                if (sampler.cost, sampler.ledger.coarsest) != before:
                    return None
            return otherwise
        case Stop():
            return action
    return None


def _start(sampler: Sampler, goal: Goal, limits: Limits) -> None:
    """Finish what an earlier run had begun, and take pilot samples on the first stable levels."""
    ledger, job = sampler.ledger, sampler.job
    if ledger.wanted:
        with suppress(OutOfTime):  # cheaper samples may still fit
            sampler.reach(ledger.wanted)
    last = job.problem.facts.finest or 0
    if limits.finest is not None:
        stable = stable_level(job.problem)
        last = min(stable + FIRST_LEVELS - 1, limits.finest)
        if goal.drop_levels:
            ledger.coarsest = max(ledger.coarsest, stable)
    levels = range(ledger.coarsest, max(last, sampler.finest) + 1)
    missing = [k for k in levels if not all(map(sampler.count, job.terms(k, ledger.coarsest)))]
    # Against the clock the cheapest level goes first, which makes sure of some answer.
    for some in [[level] for level in missing] if goal.seconds else [missing]:
        if some:
            _take_pilot(sampler, goal.pilot or 0, some, ledger.coarsest)


def _take_pilot(sampler: Sampler, count: int, levels: Iterable[int], coarsest: int) -> None:
    job = sampler.job
    if not job.problem.facts.is_random:
        count = 2
    elif job.quasi and count > job.scrambles:
        count = job.scrambles * 2 ** math.ceil(math.log2(count / job.scrambles))
    terms = [term for level in levels for term in job.terms(level, coarsest)]
    sampler.reach(dict.fromkeys(terms, count), coarsest=coarsest)


def _keep_scouts_up(sampler: Sampler, goal: Goal) -> None:
    """Give each term its first scouts, and give the coarsest more as the run grows."""
    facts, coarsest = sampler.job.problem.facts, sampler.ledger.coarsest
    if facts.why_no_normals or not facts.is_random:
        return
    keys = [(coarsest, 1), *((level, 2) for level in range(coarsest + 1, sampler.finest + 1))]
    # A user's ladder that must be kept whole may give only differences, and no level alone.
    gives_one_level = facts.tail_probe_size or (goal.drop_levels and goal.has_tolerance)
    if gives_one_level and (probe := sampler.tail_probe_key):
        keys.append(probe)
    for key in keys:
        if key not in sampler.scouts:
            sampler.look(*key)
    scouts, share = sampler.scouts.get(keys[0]), _SCOUTING_SHARE * sampler.cost
    while scouts and scouts.can_grow and scouts.cost + scouts.next_cost < share:
        sampler.look(*keys[0])


def _limits(job: Job, goal: Goal, known_bias: np.ndarray | None, budget: Budget | None) -> Limits:
    facts = job.problem.facts
    if known_bias is None and ((facts.unbiased and goal.drop_levels) or facts.finest is not None):
        known_bias = np.zeros(job.outputs)
    if not budget and policy_for(job.problem).is_hopeless(job.problem):
        budget = lambda evidence, forecast: SEARCH_WORK  # noqa: E731
    return Limits(finest_allowed(job, goal) if known_bias is None else None, known_bias, budget)


def finest_allowed(job: Job, goal: Goal) -> int:
    problem = job.problem
    by_size = math.log2(_LARGEST_SIZE / problem.size(0)) / math.log2(problem.refinement)
    level = goal.max_level or max(FIRST_LEVELS - 1, int(by_size))
    # A user's ladder is not asked about levels that it may not have.
    while not problem.facts.own_ladder and level > 1 and job.too_large(level):
        level -= 1
    return min(level, MOST_LEVELS - 1)
