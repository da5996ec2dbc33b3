"""Decide: from a verdict on the samples so far to the next action.

This is the adaptive algorithm of Giles (2008), Multilevel Monte Carlo path simulation, section 5.
While the variance is too large, take more samples, in the proportions that cost least. While the
bias is too large, add a level. Here the squared bias may take up to half of tol², and the variance
takes the rest. A level is added, if `max_level` and `max_cost` allow it, for any of three reasons:

- The cheapest plan that meets the tolerance has more levels (`allocation.cheapest_plan`). Until
  the variance is near tol², the level means are noisy, so the bias must also be surely too large.
- The levels have not settled: the finest mean is clearly no smaller than the one before, or fine
  and coarse outputs still differ as much as they vary.
- No term needs more samples, and yet the error is too large.

Unlike the paper, we fit the bias to several levels (`bias.py`), we drop coarse levels that cost
more than they save, and we decide nothing until the scouts have measured the tails (`tails.py`).
With Sobol' points even all but the finest level may be dropped.

Deciding is a pure function. It takes no samples and changes nothing.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._limits import MOST_SAMPLES
from .._random.sobol import SCRAMBLES
from . import allocation, messages
from .evidence import Evidence
from .goal import FIRST_LEVELS, Goal
from .problem import Problem, require_normals
from .sampling.job import Term
from .sampling.sampler import Sampler
from .verdict import Verdict

SEARCH_WORK = 1 << 27
"""The work that is spent on a problem for which there is little hope: a fraction of a second."""

# While the variance is above this multiple of tol², the level means are mostly noise. Samples then
# aim a little below it, which is still short of the final counts however small the bias proves.
_EARLY, _EARLY_AIM = 1.5, 1.2


@dataclass(frozen=True, kw_only=True)
class Action:
    forecast: float = 0.0
    """The predicted cost of the whole run. It is infinite if the goal cannot be reached."""


@dataclass(frozen=True)
class Sample(Action):
    """Sample until each term has its count."""

    counts: dict[Term, int]


@dataclass(frozen=True)
class AddLevel(Action):
    """Take pilot samples of this level, the next finer one."""

    level: int


@dataclass(frozen=True)
class DropLevels(Action):
    """Start the sum at this level from now on."""

    coarsest: int


@dataclass(frozen=True)
class Scout(Action):
    """Send out more scouts for the terms with these levels and depths."""

    keys: list[tuple[int, int]]


@dataclass(frozen=True)
class Stop(Action):
    """End the run. It has converged if the verdict passes and no limit was met."""

    limit: str | None = None


@dataclass(frozen=True)
class WithinTime(Action):
    """Take the first of the `options` that achieves anything before the deadline, or else stop."""

    options: list[Action]
    otherwise: Stop


class _Target(NamedTuple):
    """What the next round aims at."""

    is_early: bool
    allowed: np.ndarray
    """The squared error that the run is expected to be allowed in the end."""
    variance: np.ndarray
    """The variance to sample towards."""
    bias: np.ndarray
    """The bias that further levels would shrink."""


class Policy:
    """How a run spends cheap samples. Expensive ones have a subclass; see `policy_for`."""

    sampler: type[Sampler] = Sampler
    error_model: type[Evidence] = Evidence
    first_samples, fewest_samples = 512, 16
    """Pilot samples for each initial level: the default, and the fewest that a user may ask for."""
    later_samples = 512
    """Pilot samples for a level added later."""
    long_run = SEARCH_WORK / 8
    """Beyond this work, telescoping is tested in every round. A short run would lose a tenth of its
    time to that, so it is tested only at its end."""

    def decide(self, verdict: Verdict) -> Action:
        evidence = verdict.evidence
        if verdict.unsure_scouts:
            return Scout(verdict.unsure_scouts)
        has_room = evidence.coarsest + FIRST_LEVELS <= (verdict.limits.finest or 0)
        if evidence.tails.coarsest_misleads and verdict.goal.drop_levels and has_room:
            if evidence.finest == evidence.coarsest:  # the ladder must have no gap
                return AddLevel(evidence.finest + 1)
            return DropLevels(evidence.coarsest + 1)
        if evidence.lacks_spread:
            return self._search(verdict)
        if not verdict.precise or (evidence.samples.cost > self.long_run and evidence.mismatch):
            return Stop(forecast=math.inf)
        if verdict.within_tolerance and (verdict.settled or not verdict.spare_levels):
            return self.finish(verdict)
        return self.within_limits(verdict, self._reduce_error(verdict))

    def _reduce_error(self, verdict: Verdict) -> Action:
        """More samples, another level or fewer levels: whichever makes the whole run cheapest."""
        evidence, goal, spare = verdict.evidence, verdict.goal, verdict.spare_levels
        target = _target(verdict)
        most_bias = np.sqrt(goal.most_bias * target.allowed)
        variance_is_met = not target.is_early and (evidence.variance <= target.variance).all()
        needs_finer_grid = (target.bias > most_bias).any() or not verdict.settled
        if variance_is_met and needs_finer_grid and not spare:
            return Stop(messages.level_limit(verdict), forecast=math.inf)

        more_levels, cost = allocation.cheapest_plan(
            evidence, target.allowed, target.bias, spare, self.later_samples
        )
        in_value = float(evidence.counts @ evidence.costs)
        coarsest = self.best_coarsest(evidence, more_levels, max(cost, in_value))
        cost = evidence.samples.cost + max(cost - in_value, 0)
        if coarsest > evidence.coarsest:
            return DropLevels(coarsest, forecast=cost)

        # A level is kept for good, so early on it must surely be needed. Waiting even then would
        # take a third more rounds.
        level_pays = more_levels and (not target.is_early or (evidence.fit.least > most_bias).any())
        if spare and (level_pays or not verdict.settled):
            return AddLevel(evidence.finest + 1, forecast=cost)

        counts = allocation.measure_bias(evidence, target.allowed)
        if not variance_is_met:
            counts |= self.allocate(evidence, target.variance)
        elif not counts:  # so what stands in the way is the noise in the fit of the bias
            counts = allocation.sharpen_bias(evidence)
        if any(count > evidence.samples.count(term) for term, count in counts.items()):
            return Sample(counts, forecast=cost)
        # Under rtol, the samples suffice for the value that the tail probe expects. But these
        # grids lack part of that value, so their own tolerance is tighter.
        if spare:
            return AddLevel(evidence.finest + 1, forecast=cost)
        return Sample(allocation.by_term(evidence, 2 * evidence.counts), forecast=cost)

    def _search(self, verdict: Verdict) -> Action:
        """Nothing has varied yet. Multiply the work, shared equally, until a limit is reached."""
        evidence, budget = verdict.evidence, verdict.limits.budget
        most = min(self.search_work(evidence), verdict.goal.max_cost)
        if 8 * evidence.samples.cost > min(most, budget(evidence, 0) if budget else math.inf):
            return Stop(forecast=math.inf)
        counts = 4 * evidence.samples.cost / len(evidence.terms) / evidence.costs
        return Sample(allocation.by_term(evidence, 2 ** np.ceil(np.log2(counts))))

    def within_limits(self, verdict: Verdict, action: Action) -> Action:
        """The action, or a stop if the run is predicted to pass `max_cost` or its budget."""
        evidence, samples, budget = (
            verdict.evidence,
            verdict.evidence.samples,
            verdict.limits.budget,
        )
        if isinstance(action, Sample):
            work = sum(count * samples.costs[term] for term, count in action.counts.items())
        elif isinstance(action, AddLevel):
            work = 2 * self.later_samples * evidence.ladder.costs[-1]
        else:
            return action
        cost, max_cost = action.forecast, verdict.goal.max_cost
        over_budget = budget and max(work, samples.cost) > budget(evidence, cost)
        if samples.spent + cost <= max_cost and not over_budget:
            return action
        # One outlier can raise the forecast far above the real cost. More samples tell which it is.
        if not over_budget and verdict.goal.given_max_cost < math.inf:
            counts = allocation.dilute_outliers(evidence)
            more = sum(count / 2 * samples.costs[term] for term, count in counts.items())
            if 0 < more < (max_cost - samples.spent - samples.cost) / 2:
                return Sample(counts, forecast=cost)
        predicted, spent = samples.spent + max(cost, work), samples.spent + samples.cost
        limit = messages.cost_limit(evidence.problem, predicted, spent, max_cost)
        return Stop(limit, forecast=cost if budget else samples.spent + cost)

    def finish(self, verdict: Verdict) -> Action:
        """What to do once the error is within the tolerance."""
        limit = None if verdict.passed else messages.level_limit(verdict)
        return Stop(limit, forecast=0.0 if verdict.settled else math.inf)

    def allocate(self, evidence: Evidence, variance: np.ndarray) -> dict[Term, int]:
        return allocation.allocate(evidence, variance)

    def best_coarsest(self, evidence: Evidence, more_levels: int, cost: float) -> int:
        """The level from which the sum is cheapest to start."""
        if not evidence.goal.drop_levels:
            return evidence.coarsest
        savings = allocation.worth_starting_at(evidence, more_levels, cost)
        allowed = [level for level in savings if self.may_start_at(evidence, level)]
        return max(allowed, key=savings.__getitem__, default=evidence.coarsest)

    def may_start_at(self, evidence: Evidence, level: int) -> bool:
        return True

    def search_work(self, evidence: Evidence) -> float:
        return SEARCH_WORK

    def is_hopeless(self, problem: Problem) -> bool:
        """True if no run can converge, so that this one should only find a rough value."""
        return bool(problem.facts.infinite_variance or problem.facts.flaw)

    def checked_goal(self, problem: Problem, goal: Goal) -> Goal:
        """The goal with its default pilot. Raises if it does not suit the problem."""
        if goal.seconds and not self.sampler.keeps_time:
            raise ValueError(
                f"seconds={goal.seconds} is for a Simulator; pass a tolerance, and max_cost to "
                "limit the work"
            )
        pilot = self.first_samples if goal.pilot is None else goal.pilot
        pilot = check.integer("pilot", pilot, at_least=self.fewest_samples, at_most=MOST_SAMPLES)
        return dataclasses.replace(goal, pilot=pilot)

    def checked_scrambles(self, problem: Problem, given: int | None) -> int:
        """The number of scrambles for a run on Sobol' points."""
        require_normals(problem, "other normals")
        offered = 16, 32, 64, 128
        scrambles = check.integer("scrambles", SCRAMBLES if given is None else given, at_least=1)
        if scrambles not in offered:
            raise ValueError(f"scrambles={scrambles} is not offered; pass one of {offered}")
        return scrambles


@functools.singledispatch
def policy_for(problem: Problem) -> Policy:
    """The policy for a kind of problem. A kind that samples in its own way registers another."""
    return Policy()


def _target(verdict: Verdict) -> _Target:
    evidence, goal = verdict.evidence, verdict.goal
    has_levels = verdict.limits.finest is not None
    if (evidence.variance <= _EARLY * verdict.allowed).all():
        bias = evidence.likely_bias if has_levels else verdict.bias
        variance = goal.variance_left(verdict.allowed, verdict.bias)
        return _Target(False, verdict.allowed, variance, bias)
    # Under rtol the tolerance is as unsure as the value. Hope for the best, so that no run is
    # given up for a forecast that is too high.
    expected = evidence.tolerance**2
    allowed = goal.error(np.abs(evidence.value) + 2 * np.sqrt(evidence.variance)) ** 2
    bias = evidence.fit.proven if has_levels else verdict.bias
    return _Target(True, allowed, _EARLY_AIM * expected, bias)
