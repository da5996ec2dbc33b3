"""The adaptive driver: add samples and levels until the mean squared error meets the goal."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._engine.sampler import Sampler
from .allocation import allocate, best_coarsest, cheapest_plan, sharpen_bias
from .evidence import Evidence
from .goal import FIRST_LEVELS, PILOT, Goal

_SEARCH_WORK = 1 << 27
_NEARLY_THERE = 1.5  # a variance within this factor of tol² is small enough to judge the bias by


class Outcome(NamedTuple):
    evidence: Evidence
    failure: str | None = None
    """Why the goal was missed."""
    forecast: float = 0.0
    """What reaching it would cost, if it was missed for its cost."""


def drive(
    sampler: Sampler,
    goal: Goal,
    known_bias: np.ndarray | None = None,
    budget: Callable[[float], float] | None = None,
) -> Outcome:
    """Sample to the goal.

    With `known_bias`, only level 0 is sampled, and that bias is counted against the tolerance.
    With `budget`, from the predicted cost to what may be spent, the run is only a rehearsal.
    """
    limit = goal.level_limit(sampler.job.problem) if known_bias is None else 0
    if sampler.ledger.wanted:
        sampler.reach(sampler.ledger.wanted)
    finest = max((term.level for term in sampler.tallies), default=-1)
    if missing := range(finest + 1, min(FIRST_LEVELS, limit + 1)):
        _pilot(sampler, goal.pilot, missing)
    while True:
        evidence = Evidence(sampler)
        if evidence.blind or (goal.tol is None and evidence.never_hit.any()):
            if sampler.cost * 4 > min(_SEARCH_WORK, goal.max_cost, budget(0) if budget else np.inf):
                return Outcome(evidence, _all_zero(evidence), np.inf)
            counts = 4 * sampler.cost / len(evidence.terms) / evidence.costs
            sampler.reach(
                dict(zip(evidence.terms, map(int, 2 ** np.ceil(np.log2(counts))), strict=True))
            )
            continue

        allowed, spare = goal.error(evidence.value) ** 2, max(limit - evidence.finest, 0)
        if (evidence.rounding**2 > allowed / 4).any():
            return Outcome(evidence, _too_fine(evidence), np.inf)
        unsettled = bool(spare) and (evidence.means_grow or evidence.paths_disagree)
        # Until the variance is near the tolerance, the bias is mostly noise and the value unsure.
        if early := (evidence.variance > _NEARLY_THERE * allowed).any():
            variance = 1.2 * allowed
            allowed = goal.error(np.abs(evidence.value) + 2 * np.sqrt(evidence.variance)) ** 2
            bias = evidence.proven_bias if known_bias is None else known_bias
        else:
            bias = evidence.bias if known_bias is None else known_bias
            variance = goal.variance_left(allowed, bias)
            if (evidence.variance <= variance).all() and not unsettled:
                if (bias**2 <= goal.most_bias * allowed).all() and not (
                    limit and evidence.means_grow
                ):
                    return Outcome(evidence)
                if not spare and (
                    not limit
                    or evidence.means_grow
                    or (evidence.likely_bias**2 > goal.most_bias * allowed).any()
                ):
                    return Outcome(evidence, _level_limit(limit, bias), np.inf)

        shrinkable = evidence.likely_bias if limit and not early else bias
        more_levels, cost = cheapest_plan(evidence, goal, allowed, shrinkable, spare)
        cost, counts = max(cost, sampler.cost), allocate(evidence, variance)
        if not early and (evidence.variance <= variance).all():
            counts = sharpen_bias(evidence)
        needed = not early or (
            more_levels and (evidence.least_bias**2 > goal.most_bias * allowed).any()
        )
        deeper = unsettled or bool(more_levels and needed)
        next_work = (
            PILOT * 2 * evidence.costs[-1] if deeper else np.dot([*counts.values()], evidence.costs)
        )
        coarsest = best_coarsest(sampler, evidence, more_levels, cost) if goal.drop_levels else 0
        if coarsest > evidence.coarsest:
            sampler.ledger.coarsest = coarsest
            _pilot(sampler, min(goal.pilot, PILOT), range(coarsest, coarsest + FIRST_LEVELS))
        elif max(cost, next_work) > goal.max_cost or (
            budget and max(next_work, sampler.cost) > budget(cost)
        ):
            return Outcome(evidence, _cost_limit(sampler, goal, max(cost, next_work)), cost)
        elif deeper:
            _pilot(sampler, min(goal.pilot, PILOT), [evidence.finest + 1])
        else:
            sampler.reach(counts, cost)


def spend(sampler: Sampler, samples: Any) -> Outcome:
    """`drive`'s counterpart for a user's counts, by level."""
    if isinstance(samples, str) or not np.iterable(samples) or not (rows := list(samples)):
        raise ValueError(f"samples={samples!r} lists no levels; pass such as [10000, 1000, 100]")
    job, counts, sampler.ledger.coarsest = sampler.job, {}, 0
    for level, row in enumerate(rows):
        name = f"samples[{level}]"
        if job.normals and np.shape(row) != (2,):
            raise ValueError(
                f"{name}={row!r} is not a pair; with approximate normals pass (cheap, correction)"
            )
        for term, count in zip(job.terms(level), row if job.normals else [row], strict=False):
            counts[term] = check.integer(name, count, at_least=2)
    sampler.reach(counts)
    evidence = Evidence(sampler)
    return Outcome(evidence, _all_zero(evidence) if evidence.blind else None)


def _pilot(sampler: Sampler, count: int, levels: Iterable[int]) -> None:
    job = sampler.job
    count = 1 << (count - 1).bit_length() if job.quasi else count
    terms = [term for level in levels for term in job.terms(level, sampler.ledger.coarsest)]
    sampler.reach({term: count if job.problem.is_random(term.level) else 2 for term in terms})


def _all_zero(evidence: Evidence) -> str:
    if not evidence.blind:
        return (
            f"outputs {np.flatnonzero(evidence.never_hit).tolist()} were zero in every sample, so "
            "rtol alone cannot be met. Pass tol as well"
        )
    return (
        f"all {evidence.counts.sum():,.0f} samples were zero, so the error is unknown. The payoff "
        "is zero or very rare; check the strike, or pass importance(problem)"
    )


def _too_fine(evidence: Evidence) -> str:
    return (
        f"the problem's own arithmetic is good to about {evidence.rounding.max():.0e}, which is "
        "too coarse for the tolerance. Loosen the tolerance"
    )


def _level_limit(limit: int, bias: np.ndarray) -> str:
    named = (
        f"the level limit, max_level={limit}" if limit else "the finest grid that max_level allows"
    )
    return (
        f"the bias is still {bias.max():.2g} or more at {named}, so the tolerance is not assured. "
        "Raise max_level, or loosen the tolerance"
    )


def _cost_limit(sampler: Sampler, goal: Goal, cost: float) -> str:
    days = cost * 3e-9 / 86400
    duration = f", roughly {days:,.0f} days of one core" if 2 <= days < 1e9 else ""
    return (
        f"the tolerance is predicted to cost {cost:.1e} steps{duration}, above "
        f"max_cost={goal.max_cost:.1e}, so the run stopped after {sampler.cost:.1e}. "
        f"Loosen the tolerance, or pass max_cost={10 * cost:.0e} to run it anyway"
    )
