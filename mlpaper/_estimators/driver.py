"""The adaptive driver: add samples and levels until the mean squared error meets the goal."""

import math
from collections.abc import Iterable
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
    bias_share: float | None = None
    drop_levels: bool = False

    @classmethod
    def checked(
        cls,
        problem: Problem,
        tol: float | None,
        rtol: float | None,
        max_level: int | None = None,
        max_cost: float = MAX_COST,
        pilot: int = PILOT,
        bias_share: float | None = None,
        drop_levels: bool = True,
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
            None
            if bias_share is None
            else check.number("bias_share", bias_share, above=0, below=1),
            check.flag("drop_levels", drop_levels),
        )

    @property
    def most_bias(self) -> float:
        """The largest share of the squared error that the bias may take."""
        return self.bias_share or 0.5

    def variance_left(self, allowed: np.ndarray, bias: np.ndarray) -> np.ndarray:
        share = np.minimum(bias**2 / allowed, self.most_bias)
        return allowed * (1 - np.maximum(share, self.bias_share or 0))

    def error(self, size: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.tol, self.rtol * np.abs(size)), 1e-100)


def drive(
    sampler: Sampler, goal: Goal, known_bias: np.ndarray | None = None
) -> tuple[Evidence, str | None]:
    """Sample to the goal. Returns the evidence and, if the goal was missed, why.

    With `known_bias`, only level 0 is sampled, and that bias is counted against the tolerance.
    """
    levels = min(_FIRST_LEVELS, goal.max_level + 1) if known_bias is None else 1
    if not sampler.tallies:
        _pilot(sampler, goal, range(levels))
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
        variance = goal.variance_left(allowed, bias)
        spare_levels = goal.max_level - evidence.finest if known_bias is None else 0
        if (evidence.variance <= variance).all():
            if (bias**2 <= goal.most_bias * allowed).all():
                return evidence, None
            if spare_levels == 0:
                return evidence, _level_limit(goal, bias)

        # Until the variance is near the tolerance, the bias is mostly noise and the value unsure.
        early = (evidence.variance > _NEARLY_THERE * allowed).any()
        hoped = goal.error(np.abs(evidence.value) + 2 * np.sqrt(evidence.variance)) ** 2
        sure_bias = evidence.proven_bias if early and known_bias is None else bias
        more_levels, cost = _cheapest_plan(evidence, goal, hoped, sure_bias, spare_levels)
        if not early:
            more_levels = _cheapest_plan(evidence, goal, allowed, bias, spare_levels)[0]
        droppable = goal.drop_levels and known_bias is None
        if droppable and _worth_dropping(sampler, evidence, more_levels, cost):
            sampler.coarsest += 1
            _pilot(sampler, goal, range(sampler.coarsest, sampler.coarsest + _FIRST_LEVELS))
        elif max(cost, sampler.cost) > goal.max_cost:
            return evidence, _cost_limit(sampler, goal, max(cost, sampler.cost))
        elif more_levels and not early:
            _pilot(sampler, goal, [evidence.finest + 1])
        else:
            sampler.reach(_allocate(evidence, allowed * 1.2 if early else variance), cost)


def _pilot(sampler: Sampler, goal: Goal, levels: Iterable[int]) -> None:
    job = sampler.job
    terms = [term for level in levels for term in job.terms(level, sampler.coarsest)]
    count = min(goal.pilot, PILOT) if sampler.tallies else goal.pilot
    sampler.reach({t: count if job.problem.is_random(t.level) else 2 for t in terms})


def _worth_dropping(sampler: Sampler, evidence: Evidence, more_levels: int, cost: float) -> bool:
    """Whether the second level alone is cheaper than the first and the difference to it."""
    if evidence.finest + more_levels - evidence.coarsest < _FIRST_LEVELS:
        return False
    second = int(evidence.levels.searchsorted(evidence.coarsest + 1))
    term, pair = evidence.terms[second], [0, second]
    moments = sampler.tallies[term].moments
    # A variance that rests on a few samples is no ground for giving up what is already paid for.
    if len(moments) < 2 or not (moments[1].count > 20 * moments[1].kurtosis).all():
        return False
    efforts = np.sqrt(evidence.seen_variances * evidence.costs[:, None])
    alone = np.sqrt(moments[1].variance * sampler.job.cost(term._replace(depth=1)))
    if not (alone < 0.9 * efforts[pair].sum(axis=0)).all():
        return False
    saved = 1 - (1 - (efforts[pair].sum(axis=0) - alone) / efforts.sum(axis=0)) ** 2
    return bool(saved.min() * cost > 2 * evidence.counts[pair] @ evidence.costs[pair])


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
    evidence: Evidence, goal: Goal, allowed: np.ndarray, bias: np.ndarray, spare_levels: int
) -> tuple[int, float]:
    """How many levels to add, and the whole run's predicted cost if they are."""
    extra = np.arange(min(spare_levels, 30) + 1)[:, None]
    biases = bias * evidence.decay**extra if spare_levels else bias[None]
    variance = goal.variance_left(allowed, biases)
    relative = (evidence.seen_variances / variance[:, None]).max(axis=2)
    efforts = evidence.by_level(np.sqrt(relative * evidence.costs).T)
    costs = efforts.sum(axis=0) ** 2
    if spare_levels:
        # √(VC) goes on as it did, within the range from a jump's growth to Milstein's decay.
        problem = evidence.problem
        trend = efforts[-1, 0] / efforts[-2, 0] if efforts[-2, 0] else 1.0
        trend = np.clip(trend, problem.refinement**-0.5, problem.refinement**0.25)
        added = np.append(0, np.cumsum(trend ** extra[1:, 0])) * efforts[-1]
        pilots = np.cumsum(float(problem.refinement) ** extra) * PILOT * evidence.costs[-1]
        costs = (efforts.sum(axis=0) + added) ** 2 + pilots - pilots[0]
    feasible = (biases**2 <= goal.most_bias * allowed).all(axis=1)
    best = int(np.where(feasible, costs, np.inf).argmin()) if feasible.any() else len(costs) - 1
    return best, float(costs[best])


def all_zero(evidence: Evidence) -> str:
    return (
        f"all {evidence.counts.sum():,.0f} samples were zero, so the error is unknown. The payoff "
        "is zero or very rare; check the strike, or pass a larger pilot or samples"
    )


def _level_limit(goal: Goal, bias: np.ndarray) -> str:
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
