"""The adaptive driver: add samples and levels until the mean squared error meets the goal."""

import math
from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .._engine.sampler import Sampler
from .._engine.tasks import Term
from .._problems.base import Problem
from .evidence import Evidence

MAX_COST = 1e13
PILOT = 512

_FIRST_LEVELS = 3
_LARGEST_SIZE = 1 << 20
_MOST_BIAS_SHARE = 0.5
_SEARCH_WORK = 1 << 27
_NEARLY_THERE = 1.5  # a variance within this factor of tol² is small enough to judge the bias by


@dataclass(frozen=True)
class Goal:
    """The root-mean-square error wanted, max(tol, rtol·|value|), and the limits on seeking it."""

    tol: float
    rtol: float
    max_level: int
    max_cost: float
    pilot: int

    @classmethod
    def checked(
        cls,
        problem: Problem,
        tol: float | None,
        rtol: float | None,
        max_level: int | None,
        max_cost: float,
        pilot: int,
    ) -> "Goal":
        if max_level is None:
            doublings = math.log2(_LARGEST_SIZE / problem.size(0))
            max_level = max(_FIRST_LEVELS - 1, int(doublings / math.log2(problem.refinement)))
        return cls(
            0.0 if tol is None else check.number("tol", tol, above=0),
            0.0 if rtol is None else check.number("rtol", rtol, above=0),
            check.integer("max_level", max_level, at_least=1, at_most=60),
            math.inf if max_cost == math.inf else check.number("max_cost", max_cost, above=0),
            check.integer("pilot", pilot, at_least=16),
        )

    def error(self, size: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.tol, self.rtol * np.abs(size)), 1e-100)


def drive(
    sampler: Sampler, goal: Goal, known_bias: np.ndarray | None = None
) -> tuple[Evidence, str | None]:
    """Sample to the goal. Returns the evidence and, if the goal was missed, why.

    With `known_bias`, only level 0 is sampled, and that bias is counted against the tolerance.
    """
    levels = min(_FIRST_LEVELS, goal.max_level + 1) if known_bias is None else 1
    for level in range(levels):
        _pilot(sampler, goal, level)
    while True:
        evidence = Evidence(sampler)
        if evidence.blind:
            if sampler.cost * 4 > min(_SEARCH_WORK, goal.max_cost):
                return evidence, all_zero(evidence)
            work = 4 * sampler.cost / len(evidence.terms)
            sampler.reach({term: int(work / sampler.job.cost(term)) for term in evidence.terms})
            continue

        allowed = goal.error(evidence.value) ** 2
        bias = evidence.bias if known_bias is None else known_bias
        bias_left = np.minimum(bias**2, _MOST_BIAS_SHARE * allowed)
        spare_levels = goal.max_level - evidence.finest if known_bias is None else 0
        if (evidence.variance + bias_left <= allowed).all():
            if (bias**2 <= _MOST_BIAS_SHARE * allowed).all():
                return evidence, None
            if spare_levels == 0:
                return evidence, _level_limit(evidence, goal, bias)

        # Until the variance is near the tolerance, the bias is mostly noise and the value unsure.
        early = (evidence.variance > _NEARLY_THERE * allowed).any()
        hoped = goal.error(np.abs(evidence.value) + 2 * np.sqrt(evidence.variance)) ** 2
        sure_bias = evidence.proven_bias if early and known_bias is None else bias
        cost = _cheapest_plan(evidence, hoped, sure_bias, spare_levels)[1]
        if max(cost, sampler.cost) > goal.max_cost:
            return evidence, _cost_limit(sampler, goal, max(cost, sampler.cost))
        if not early and _cheapest_plan(evidence, allowed, bias, spare_levels)[0]:
            _pilot(sampler, goal, evidence.finest + 1)
        else:
            sampler.reach(
                _allocate(evidence, allowed * 1.2 if early else allowed - bias_left), cost
            )


def _pilot(sampler: Sampler, goal: Goal, level: int) -> None:
    count = goal.pilot if sampler.job.problem.is_random(level) else 2
    sampler.reach(dict.fromkeys(sampler.job.terms(level), count))


def _allocate(evidence: Evidence, variance: np.ndarray) -> dict[Term, int]:
    """Counts proportional to √(V/C), which reach `variance` at the least cost."""
    relative = (evidence.variances / variance).max(axis=1)
    ideal = np.sqrt(relative / evidence.costs) * np.sqrt(relative * evidence.costs).sum()
    # A count grows by steps, and by small ones while its variance is mostly a precaution.
    settled = relative <= 2 * (evidence.seen_variances / variance).max(axis=1)
    counts = np.clip(ideal * 1.005, 1, evidence.counts * np.where(settled, 16, 2))
    # Rounding up to seven bits spares last rounds of a few samples each, and keeps the counts the
    # same on a processor that rounds differently.
    unit = 2 ** np.maximum(np.floor(np.log2(counts)) - 6, 0)
    counts = np.ceil(counts / unit) * unit
    return dict(zip(evidence.terms, map(int, counts), strict=True))


def _cheapest_plan(
    evidence: Evidence, allowed: np.ndarray, bias: np.ndarray, spare_levels: int
) -> tuple[int, float]:
    """How many levels to add, and the whole run's predicted cost if they are."""
    extra = np.arange(spare_levels + 1)[:, None]
    share = (bias * evidence.decay**extra) ** 2 / allowed if spare_levels else [bias**2 / allowed]
    variance = allowed * (1 - np.minimum(share, _MOST_BIAS_SHARE))
    relative = (evidence.seen_variances / variance[:, None]).max(axis=2)
    efforts = evidence.by_level(np.sqrt(relative * evidence.costs).T)
    costs = efforts.sum(axis=0) ** 2
    if spare_levels:
        # √(VC) goes on as it did, within the range from a jump's growth to Milstein's decay.
        problem, finest = evidence.problem, evidence.finest
        trend = efforts[-1, 0] / efforts[-2, 0] if efforts[-2, 0] else 1.0
        trend = np.clip(trend, problem.refinement**-0.5, problem.refinement**0.25)
        added = np.append(0, np.cumsum(trend ** extra[1:, 0])) * efforts[-1]
        pilots = np.cumsum([0] + [PILOT * problem.cost(finest + e) for e in extra[1:, 0].tolist()])
        costs = (efforts.sum(axis=0) + added) ** 2 + pilots
    feasible = np.max(share, axis=1) <= _MOST_BIAS_SHARE
    best = int(np.where(feasible, costs, np.inf).argmin()) if feasible.any() else spare_levels
    return best, float(costs[best])


def all_zero(evidence: Evidence) -> str:
    return (
        f"all {evidence.counts.sum():,.0f} samples were zero, so the error is unknown. The payoff "
        "is zero or very rare; check the strike, or pass a larger pilot or samples"
    )


def _level_limit(evidence: Evidence, goal: Goal, bias: np.ndarray) -> str:
    return (
        f"the bias is still about {bias.max():.2g} at the level limit, max_level={goal.max_level}, "
        "which is too much for the tolerance. Raise max_level, or loosen the tolerance"
    )


def _cost_limit(sampler: Sampler, goal: Goal, cost: float) -> str:
    days = cost * 3e-9 / 86400
    duration = f", roughly {days:,.0f} days of one core" if 2 <= days < 1e9 else ""
    return (
        f"the tolerance is predicted to cost {cost:.1e} steps{duration}, above "
        f"max_cost={goal.max_cost:.1e}, so the run stopped after {sampler.cost:.1e}. "
        f"Loosen the tolerance, or pass max_cost={10 * cost:.0e} to run it anyway"
    )
