"""How a run spends expensive samples: in small steps, and against the clock if it was given one."""

import dataclasses
import math

import numpy as np

from .. import _checks as check
from .._core.evidence import Evidence
from .._core.goal import Goal
from .._core.policy import (
    Action,
    AddLevel,
    DropLevels,
    Policy,
    Sample,
    Stop,
    WithinTime,
    policy_for,
)
from .._core.problem import Problem
from .._core.sampling.job import Term
from .._core.sampling.sampler import OutOfTime
from .._core.verdict import Verdict
from .._limits import MOST_CALLS
from .._methods.forecast import predicted_samples
from . import allocation
from .evidence import CallEvidence
from .sampler import CallSampler
from .simulator import Simulator

_SEARCH_PILOTS = 128  # the work that is spent on an output that never varies, in pilots
_SCRAMBLES = 10


class CallPolicy(Policy):
    sampler, error_model = CallSampler, CallEvidence
    first_samples, fewest_samples, later_samples = 10, 5, 5
    long_run = math.inf  # the work is in the user's own unit

    def decide(self, verdict: Verdict) -> Action:
        return super().decide(verdict) if verdict.goal.has_tolerance else self._use_time(verdict)

    def allocate(self, evidence: Evidence, variance: np.ndarray) -> dict[Term, int]:
        return allocation.for_small_samples(evidence, variance)

    def finish(self, verdict: Verdict) -> Action:
        evidence = verdict.evidence
        assert isinstance(evidence, CallEvidence)
        if skewed := evidence.too_skewed:
            return Sample({term: 2 * evidence.samples.count(term) for term in skewed})
        return super().finish(verdict)

    def within_limits(self, verdict: Verdict, action: Action) -> Action:
        evidence, samples = verdict.evidence, verdict.evidence.samples
        if isinstance(action, Stop):
            return action
        is_late = action.forecast > samples.cost + samples.seconds_left / samples.pace
        if is_late and not verdict.limits.budget:
            return self._use_time(verdict)
        action = super().within_limits(verdict, action)
        if isinstance(action, Sample | AddLevel):
            calls = sum(predicted_samples(evidence, action.forecast).values())
            if calls > MOST_CALLS:
                limit = (
                    f"the tolerance is predicted to take {calls:.0e} samples, and a Simulator "
                    f"keeps at most {MOST_CALLS:.0e}. Loosen the tolerance, or pass seconds in its "
                    "place"
                )
                return Stop(limit, forecast=action.forecast)
        return action

    def _use_time(self, verdict: Verdict) -> Action:
        """No tolerance is in reach, so do what makes the error least when the time is up."""
        evidence, samples, goal = verdict.evidence, verdict.evidence.samples, verdict.goal
        work = min(samples.seconds_left / samples.pace, goal.max_cost - samples.cost)
        whole = samples.cost + work
        # Until the run is well on, the bias that the samples suggest is mostly their noise.
        bias = evidence.likely_bias if work < 3 * samples.cost else evidence.fit.proven
        more_levels = allocation.levels_worth(
            evidence,
            bias if verdict.settled else None,
            work,
            verdict.spare_levels,
            self.later_samples,
        )
        options: list[Action] = [Sample(allocation.within_work(evidence, work), forecast=whole)]
        if (coarsest := self.best_coarsest(evidence, more_levels, whole)) > evidence.coarsest:
            options = [DropLevels(coarsest)]
        elif more_levels:
            options.insert(0, AddLevel(evidence.finest + 1))
        assert isinstance(evidence, CallEvidence)
        late = OutOfTime(evidence.finest, evidence.problem.seconds(evidence.finest))
        missed = late.message(goal.seconds or 0, True) if goal.has_tolerance else None
        return WithinTime(options, Stop(missed))

    def may_start_at(self, evidence: Evidence, level: int) -> bool:
        """Few samples can favour a level by luck. So it must also win where the luck cancels.

        That is on its own samples, whose coarse side stands in for the coarsest level.
        """
        tallies = evidence.tallies[: level - evidence.coarsest + 1]
        _, fine, coarse = tallies[-1].moments
        variances = [coarse.variance, *(tally.difference.variance for tally in tallies[1:])]
        together = np.sqrt(variances * evidence.costs[: len(tallies), None]).sum(axis=0)
        alone = np.sqrt(fine.variance * evidence.problem.cost(level, 1))
        return bool((alone < together).all())

    def search_work(self, evidence: Evidence) -> float:
        return _SEARCH_PILOTS * (evidence.goal.pilot or 0) * evidence.costs.sum()

    def is_hopeless(self, problem: Problem) -> bool:
        """A simulator's only flaw is the order of its levels, which the user may have meant."""
        return False

    def checked_goal(self, problem: Problem, goal: Goal) -> Goal:
        if goal.max_level and goal.max_level < (problem.facts.finest or 0):
            raise ValueError(
                f"max_level={goal.max_level} leaves out the last of the fidelities, whose mean is "
                "the answer; leave it out, or pass fewer fidelities"
            )
        # The default limit is in steps, which says nothing of the user's own unit.
        goal = dataclasses.replace(goal, max_cost=goal.given_max_cost)
        return super().checked_goal(problem, goal)

    def checked_scrambles(self, problem: Problem, given: int | None) -> int:
        scrambles = _SCRAMBLES if given is None else given
        return check.integer("scrambles", scrambles, at_least=8, at_most=128)


policy_for.register(Simulator, lambda _: CallPolicy())
