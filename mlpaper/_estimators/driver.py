"""The adaptive driver: add samples, scouts and levels until every check passes."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .. import _labels as labels
from .._engine.sampler import OutOfTime, OverBudget, Sampler
from .._limits import MOST_CALLS, MOST_LEVELS, MOST_SAMPLES
from . import stops
from .allocation import (
    allocate,
    best_coarsest,
    cheapest_plan,
    predicted_samples,
    sharpen_bias,
)
from .evidence import Evidence
from .goal import FIRST_LEVELS, Goal, stable_level
from .sparing import afford, allocate_sparingly, levels_worth
from .verdict import Verdict, unstable

_SEARCH_WORK = 1 << 27  # what is spent where there is little hope
_SEARCH_PILOTS = 128  # the same for a simulator, in pilots
_NEARLY_THERE = 1.5  # a variance within this factor of tol² is small enough to judge the bias by
_SCOUTING_SHARE = 0.01  # of a long run


class Outcome(NamedTuple):
    verdict: Verdict | None
    """None if the run stopped before it had any samples to speak of."""
    failure: str | None = None
    """Why the goal was missed."""
    forecast: float = 0.0
    """What reaching it would cost, if it was missed for its cost."""


def drive(
    sampler: Sampler,
    goal: Goal,
    known_bias: np.ndarray | None = None,
    budget: Callable[[float], float] | None = None,
    in_earnest: bool = False,
) -> Outcome:
    """Sample to the goal.

    With `known_bias`, no levels are added, and that bias is counted against the tolerance.
    With `budget`, from the predicted cost to what may be spent, the run is only a rehearsal, with
    fewer scouts; unless it is `in_earnest`, and so takes the very steps that it would without.
    """
    problem, rehearsal = sampler.job.problem, budget is not None and not in_earnest
    unbiased = (problem.unbiased and goal.drop_levels) or problem.finest is not None
    if unbiased and known_bias is None:
        known_bias = np.zeros(sampler.job.outputs)
    limit = goal.level_limit(sampler.job) if known_bias is None else None
    if limit is not None and stable_level(problem) >= limit:
        return Outcome(None, problem.flaw or unstable(problem, problem.size(limit)), np.inf)
    if (problem.infinite_variance or (problem.flaw and not problem.dear)) and not budget:
        budget = lambda _: _SEARCH_WORK  # noqa: E731
    sampler.max_cost, sampler.tolerance = goal.max_cost, goal.error
    try:
        _start(sampler, goal, limit)
        while True:
            _scout(sampler, goal, rehearsal)
            verdict = Verdict(Evidence(sampler, goal), goal, limit, known_bias)
            step = _step if goal.has_tolerance else _use_time
            if outcome := step(sampler, goal, verdict, limit, budget):
                return outcome
    except OverBudget as over:
        stopped, forecast = stops.cost_limit(sampler, goal, over.cost), over.cost
    except OutOfTime:
        stopped, forecast = stops.time_limit(sampler, goal), np.inf
    if not sampler.has_estimate:
        return Outcome(None, problem.flaw or problem.infinite_variance or stopped, forecast)
    verdict = Verdict(Evidence(sampler, goal), goal, limit, known_bias)
    return Outcome(verdict, stopped if problem.dear else verdict.failure(stopped), forecast)


def _start(sampler: Sampler, goal: Goal, limit: int | None) -> None:
    """Finish what an earlier run had begun, and pilot the first levels that can be evidence."""
    ledger, stable = sampler.ledger, stable_level(sampler.job.problem) if limit else 0
    if ledger.wanted:
        with suppress(OutOfTime):  # cheaper samples may still fit
            sampler.reach(ledger.wanted)
    if goal.drop_levels:
        ledger.coarsest = max(ledger.coarsest, stable)
    sampled = max((term.level for term in sampler.tallies), default=0)
    last = sampler.job.problem.finest or min(stable + FIRST_LEVELS - 1, limit or 0)
    levels, terms = range(ledger.coarsest, max(last, sampled) + 1), sampler.job.terms
    missing = [k for k in levels if not all(map(sampler.count, terms(k, ledger.coarsest)))]
    # Against the clock, the cheap levels make sure of some answer.
    for some in [[k] for k in missing] if goal.seconds else filter(None, [missing]):
        _pilot(sampler, goal.first_samples(sampler.job.problem), some)


def _scout(sampler: Sampler, goal: Goal, rehearsal: bool = False) -> None:
    """Give each term its first scouts, and the coarsest more as the run grows."""
    if not (goal.scout and sampler.can_scout):
        return
    coarsest = sampler.ledger.coarsest
    finest = coarsest if rehearsal else max(term.level for term in sampler.tallies)
    wanted = [(coarsest, 1), *((level, 2) for level in range(coarsest + 1, finest + 1))]
    for key in wanted if rehearsal else filter(None, [*wanted, _lookout(sampler, goal)]):
        if key not in sampler.scouts:
            sampler.look(*key)
    scouts, share = sampler.scouts.get(wanted[0]), _SCOUTING_SHARE * sampler.cost
    while scouts and scouts.can_grow and scouts.cost + scouts.next_cost < share:
        sampler.look(*wanted[0])


def _lookout(sampler: Sampler, goal: Goal) -> tuple[int, int] | None:
    """A user's ladder that must be kept whole may give only differences, and no level alone."""
    alone = sampler.job.problem.lookout_size or (goal.drop_levels and (goal.tol or goal.rtol))
    return sampler.lookout if alone else None


def _step(
    sampler: Sampler,
    goal: Goal,
    verdict: Verdict,
    limit: int | None,
    budget: Callable[[float], float] | None,
) -> Outcome | None:
    """Do what the first check to fail calls for, or end the run."""
    evidence, problem = verdict.evidence, sampler.job.problem
    if unsure := verdict.unsure_scouts():
        for key in unsure:
            sampler.look(*key)
        return None
    # A rehearsal has no lookout until a tail calls for one.
    far = _lookout(sampler, goal) if evidence.to_come[0].any() else None
    if far and far not in sampler.scouts and sampler.look(*far):
        return None
    if (
        evidence.false_tail
        and goal.drop_levels
        and evidence.coarsest + FIRST_LEVELS <= (limit or 0)
    ):
        _drop_below(sampler, goal, evidence.coarsest + 1)
        return None
    if not verdict.spread():
        search = float(_SEARCH_WORK)
        if problem.dear:
            search = _SEARCH_PILOTS * goal.first_samples(problem) * evidence.costs.sum()
        if sampler.cost * 8 > min(search, goal.max_cost, budget(0) if budget else np.inf):
            return Outcome(verdict, verdict.failure(), np.inf)
        counts = 2 ** np.ceil(np.log2(4 * sampler.cost / len(evidence.terms) / evidence.costs))
        sampler.reach(dict(zip(evidence.terms, map(int, counts), strict=True)))
        return None
    # A short run is tested for telescoping only at its end, which saves a tenth of its time.
    is_long = not problem.dear and sampler.cost * 8 > _SEARCH_WORK
    if not verdict.precise() or (is_long and not verdict.telescopes()):
        return Outcome(verdict, verdict.failure(), np.inf)

    spare = max((limit or 0) - evidence.finest, 0)
    if verdict.within_tolerance() and (verdict.settled() or not spare):
        if problem.dear and (lacking := evidence.lacking_tails):
            sampler.reach({term: 2 * sampler.count(term) for term in lacking})
            return None
        failure = None if verdict.passed else verdict.failure(stops.level_limit(verdict, limit))
        return Outcome(verdict, failure, 0.0 if verdict.settled() else np.inf)
    return _sample_more(sampler, goal, verdict, limit, budget)


def _sample_more(
    sampler: Sampler,
    goal: Goal,
    verdict: Verdict,
    limit: int | None,
    budget: Callable[[float], float] | None,
) -> Outcome | None:
    """More samples, another level or fewer levels, whichever makes the whole run cheapest."""
    evidence, problem = verdict.evidence, sampler.job.problem
    allowed = evidence.tolerance**2
    spare = max((limit or 0) - evidence.finest, 0)
    # Until the variance is near the tolerance, the bias is mostly noise and the value unsure.
    if early := (evidence.variance > _NEARLY_THERE * verdict.allowed).any():
        variance = 1.2 * allowed
        hoped = goal.error(np.abs(evidence.value) + 2 * np.sqrt(evidence.variance)) ** 2
        allowed = np.minimum(hoped, 9 * allowed) if evidence.scouted else hoped
        shrinkable = evidence.fit.proven if limit else verdict.bias
    else:
        allowed = verdict.allowed
        variance = goal.variance_left(allowed, verdict.bias)
        shrinkable = evidence.likely_bias if limit else verdict.bias
    precise_enough = not early and (evidence.variance <= variance).all()
    too_biased = (shrinkable**2 > goal.most_bias * allowed).any()
    if precise_enough and not spare and (too_biased or not verdict.settled()):
        return Outcome(verdict, verdict.failure(stops.level_limit(verdict, limit)), np.inf)

    more_levels, cost = cheapest_plan(evidence, goal, allowed, shrinkable, spare)
    cost = max(cost, sampler.cost)
    if goal.seconds and not budget and cost > sampler.cost + sampler.work_left:
        return _use_time(sampler, goal, verdict, limit, budget)
    share_out = allocate_sparingly if problem.dear else allocate
    counts = sharpen_bias(sampler, evidence) if precise_enough else share_out(evidence, variance)
    needed = more_levels and (not early or (evidence.fit.least**2 > goal.most_bias * allowed).any())
    deeper = bool(needed or (spare and not verdict.settled()))
    if all(count <= sampler.count(term) for term, count in counts.items()):
        # The samples suffice for the value that the lookout expects, but these grids lack it.
        deeper, counts = bool(spare), {term: 2 * sampler.count(term) for term in evidence.terms}
    next_work = sum(count * sampler.sample_cost(term) for term, count in counts.items())
    next_work = problem.later_samples * 2 * evidence.costs[-1] if deeper else next_work
    coarsest = best_coarsest(sampler, evidence, more_levels, cost) if goal.drop_levels else 0
    if coarsest > evidence.coarsest:
        _drop_below(sampler, goal, coarsest)
    elif sampler.spent + cost > goal.max_cost or (
        budget and max(next_work, sampler.cost) > budget(cost)
    ):
        stopped = stops.cost_limit(sampler, goal, sampler.spent + max(cost, next_work))
        forecast = cost if budget else sampler.spent + cost
        return Outcome(verdict, verdict.failure(stopped), forecast)
    elif (
        problem.dear
        and (calls := sum(predicted_samples(evidence, goal, cost).values())) > MOST_CALLS
    ):
        return Outcome(verdict, verdict.failure(stops.too_many(calls)), cost)
    elif deeper:
        _pilot(sampler, goal.later_samples(problem), [evidence.finest + 1])
    else:
        sampler.reach(counts, 0.0 if budget else cost)
    return None


def _use_time(
    sampler: Sampler, goal: Goal, verdict: Verdict, limit: int | None, _: object
) -> Outcome | None:
    """`_step` with no tolerance in reach: whatever makes the error least when the time is up."""
    evidence, spent = verdict.evidence, sampler.cost
    work = min(sampler.work_left, goal.max_cost - spent)
    # Until the run is well on, the bias that the samples suggest is mostly their noise.
    bias = evidence.likely_bias if work < 3 * spent else evidence.fit.proven
    spare = max((limit or 0) - evidence.finest, 0)
    more_levels = levels_worth(evidence, bias if verdict.settled() else 1e100 + bias, work, spare)
    coarsest = best_coarsest(sampler, evidence, more_levels, spent + work) * goal.drop_levels
    counts = afford(evidence, work)
    if coarsest > evidence.coarsest:
        with suppress(OutOfTime):
            _drop_below(sampler, goal, coarsest)
        return None
    if more_levels:
        with suppress(OutOfTime):
            _pilot(sampler, goal.later_samples(evidence.problem), [evidence.finest + 1])
    if sampler.cost == spent:
        with suppress(OutOfTime):
            sampler.reach(counts, spent + work)
    if sampler.cost > spent:
        return None
    missed = stops.time_limit(sampler, goal) if goal.has_tolerance else None
    return Outcome(verdict, verdict.failure(missed))


def spend(sampler: Sampler, goal: Goal, samples: Any) -> Outcome:
    """`drive`'s counterpart for a user's counts, by level."""
    if isinstance(samples, str) or not np.iterable(samples) or not len(rows := _rows(samples)):
        raise ValueError(f"samples={samples!r} lists no levels; pass such as [10000, 1000, 100]")
    job, counts, sampler.ledger.coarsest = sampler.job, {}, 0
    if len(rows) <= (job.problem.finest or 0):
        raise ValueError(
            f"samples={samples!r} stops short of the fidelities; pass a count for each"
        )
    for level, row in enumerate(rows):
        name = f"samples[{level}]"
        if job.normals and np.shape(row) != (2,):
            raise ValueError(
                f"{name}={row!r} is not a pair; with approximate normals pass (cheap, correction)"
            )
        for term, count in zip(job.terms(level), row if job.normals else [row], strict=False):
            counts[term] = check.integer(name, count, at_least=2, at_most=MOST_SAMPLES)
    sampler.reach_given(counts, goal.given_max_cost)
    while True:
        _scout(sampler, goal)
        verdict = Verdict(Evidence(sampler, goal), goal)
        if not [sampler.look(*key) for key in verdict.unsure_scouts()]:
            return Outcome(verdict, verdict.failure())


def _rows(samples: Any) -> tuple[Any, ...]:
    return labels.entries("samples", samples, MOST_LEVELS, flat=False)


def _drop_below(sampler: Sampler, goal: Goal, coarsest: int) -> None:
    problem = sampler.job.problem
    last = problem.finest or coarsest + FIRST_LEVELS - 1
    _pilot(sampler, goal.later_samples(problem), range(coarsest, last + 1), coarsest)


def _pilot(
    sampler: Sampler, count: int, levels: Iterable[int], coarsest: int | None = None
) -> None:
    job, coarsest = sampler.job, sampler.ledger.coarsest if coarsest is None else coarsest
    if job.quasi and (count > job.scrambles or not job.problem.dear):
        count = job.scrambles << (-(-count // job.scrambles) - 1).bit_length()
    terms = [term for level in levels for term in job.terms(level, coarsest)]
    counts = {term: count if job.problem.is_random(term.level) else 2 for term in terms}
    sampler.reach(counts, coarsest=coarsest)
