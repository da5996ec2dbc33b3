"""Choose among methods by pilot runs, and run the cheapest.

The chooser starts the run of the likeliest method. A short run simply ends there. If the run is
predicted to be long, pilot runs predict the cost of methods that differ from the best so far in one
thing. That goes on while choosing takes a small share of the predicted cost. The choice rests on
declared work and the seed, never on the clock.
"""

import dataclasses
import math
from collections.abc import Hashable, Iterator
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._core.driver import Outcome
from .._core.evidence import Evidence
from .._core.goal import Goal
from .._core.options import Running
from .._core.policy import policy_for
from .._core.result import Result
from .._core.run import pilot_run, run, with_rough_value
from .._core.sampling.job import Job

OVERHEAD = 4e6
"""The steps that would take as long as a pilot run's own bookkeeping."""

_SHORT_RUN = 4e7  # steps; a look at other methods would take as long as finishing it
_LEAST_PILOT = 1e6  # steps
_PILOT_SHARE, _CHOOSING_SHARE = 0.02, 0.2  # of the least predicted cost: for one pilot, and for all
_DRIFT_SEARCH = 30  # times the work of the first samples; measured on options and contracts
_PATIENCE, _MOST_CHOICES = 20, 3  # a run that overruns its forecast so many times is chosen again
_RARE = 100  # a kurtosis; it is about one over the probability of a rare event


class Choosable(Hashable, Protocol):
    @property
    def drifted(self) -> bool:
        """True if the method samples under a drift."""


Choice = TypeVar("Choice", bound=Choosable)


class Candidates(Protocol[Choice]):
    """The methods that apply to a problem."""

    @property
    def failures(self) -> tuple[type[Exception], ...]:
        """The errors that rule out only the method that meets them, as an unstable scheme does."""

    def first(self) -> Choice:
        """The method that is likeliest to be cheapest."""

    def neighbours(self, method: Choice, rare: bool) -> Iterator[Choice]:
        """The methods that differ from this one in one thing, the likeliest to help first.

        `rare` says whether a pilot run has suggested a rare event.
        """

    def job(self, method: Choice) -> Job: ...

    def margin(self, method: Choice) -> float:
        """The factor by which a pilot run of this method may underrate its cost."""


class Chooser(Generic[Choice]):
    """Call `begin` or `settle_on`, and then `run_cheapest`.

    Attributes
    ----------
    costs
        The predicted cost of each method that was tried. It is infinite if the method fails.
    outcomes
        The outcome of each pilot run that reached an estimate.
    spent
        All the work so far, including any that came before the choice.
    finished
        The result of the first run and why it failed, if no other method is to be tried.
    """

    def __init__(
        self, candidates: Candidates[Choice], goal: Goal, running: Running, spent: float = 0.0
    ) -> None:
        self._candidates, self._goal, self._running = candidates, goal, running
        self._compared_at = goal
        self.costs: dict[Choice, float] = {}
        self.outcomes: dict[Choice, Outcome] = {}
        self.spent, self._spent_on_pilots = spent, 0.0
        self.finished: tuple[Result, Outcome] | None = None
        self._least_pilot = 0.0
        self._begun: dict[Choice, Result] = {}
        self._looks_rare = self._is_settled = False

    def settle_on(self, method: Choice, cost: float) -> None:
        """Try no other method, as when a checkpoint of this one must go on."""
        self.costs[method], self._is_settled = cost, True

    def begin(self, worth_choosing: float = 0.0) -> None:
        """Run the likeliest method until it ends, or shows that it will be long.

        A run that is predicted to cost under `worth_choosing` is never too long.
        """
        method = self._candidates.first()

        def budget(evidence: Evidence, predicted: float) -> float:
            if predicted < worth_choosing:
                return math.inf
            if _has_rare_hits(evidence):  # a drift can beat even a short run by far
                work = _LEAST_PILOT
            elif 0 < predicted < 10 * _SHORT_RUN:
                # A run that is stopped must repeat its scouts, so it goes on if no pilot can pay.
                left = _CHOOSING_SHARE * (predicted - evidence.samples.cost)
                may_choose = _looks_rare(evidence) or _least_pilot(evidence) + OVERHEAD <= left
                work = _SHORT_RUN if may_choose else 10 * _SHORT_RUN
            else:
                work = _pilot_work(predicted)
            return min(work, self._goal.max_cost / 4)

        running = dataclasses.replace(self._running, checkpoint=None)
        try:
            job = self._candidates.job(method)
            result, outcome = run(
                _name(job), job, self._goal, running, spent=self.spent, budget=budget
            )
        except self._candidates.failures:
            self.costs[method] = math.inf
            return
        self._begun[method] = result
        self._note(method, outcome, result.cost, outcome.forecast)
        # No other method mends a slip in the problem itself.
        checks = outcome.verdict.checks if outcome.verdict else {}
        if not outcome.failure or False in (checks.get("telescoping"), checks.get("well posed")):
            self.finished, self._is_settled = (result, outcome), True
        elif outcome.verdict and self._goal.given_max_cost < outcome.forecast < math.inf:
            # Which method is best at a tolerance far out of reach says little of this budget.
            shortfall = outcome.forecast / self._goal.max_cost
            self._compared_at = self._goal.loosened(shortfall**0.5)
            self.costs[method] = self._goal.max_cost

    def cheapest(self) -> Choice:
        """The method with the least predicted cost, after as many pilot runs as can pay."""
        while True:
            best = min(self.costs, key=self.costs.__getitem__)
            if self._is_settled:
                return best
            neighbours = self._candidates.neighbours(best, self._looks_rare)
            untried = (method for method in neighbours if method not in self.costs)
            if (
                method := next((m for m in untried if self._is_worth_trying(m, best)), None)
            ) is None:
                return best
            self._try(method)

    def _is_worth_trying(self, method: Choice, best: Choice) -> bool:
        """True if choosing, with this pilot run, takes a small share of the work that is left."""
        promising = self.costs[best] == math.inf or (self._looks_rare and method.drifted)
        pilot = self._least_pilot * (_DRIFT_SEARCH if method.drifted else 1)
        if promising and len(self.costs) == 1 and pilot < max(self.costs[best], _SHORT_RUN):
            return True
        choosing = self._spent_on_pilots + pilot + OVERHEAD * len(self.costs)
        done = self._begun[best].cost if best in self._begun else 0
        return choosing <= _CHOOSING_SHARE * (min(self.costs[best], self._goal.max_cost) - done)

    def run_cheapest(self) -> tuple[Choice, Result, str | None]:
        """The method, its result, and why it did not converge.

        A forecast can be far too low. If the run shows that, and a rare event may be the cause, the
        choice is made again. Otherwise the other forecasts are likely to be as far out.
        """
        stopped: dict[Choice, Result] = {}
        while True:
            method = self.cheapest()
            limit = _PATIENCE * max(self.costs[method], OVERHEAD)
            is_final = (
                method in stopped
                or len(stopped) == _MOST_CHOICES - 1
                or self._is_settled
                or self._running.checkpoint is not None
                or self.spent + limit > self._goal.max_cost
            )
            result, (verdict, failure, forecast) = self.run(method, None if is_final else limit)
            stopped[method] = result
            if is_final or not failure or not 0 < forecast < math.inf:
                break
            if not verdict or _looks_rare(verdict.evidence):
                self.costs[method], self._looks_rare = max(forecast, limit), True
        if failure:
            # The last failure is kept, since earlier runs met only our own limit on their cost.
            method = min(stopped, key=lambda each: _error(stopped[each]))
        pilot = min(self.outcomes, key=self.costs.__getitem__, default=method)
        return method, with_rough_value(stopped[method], self.outcomes.get(pilot)), failure

    def run(self, method: Choice, limit: float | None = None) -> tuple[Result, Outcome]:
        """Run a method to its end or to a forecast above `limit`, keeping its samples so far."""
        if self.finished and self._running.checkpoint is None:
            return self.finished
        job = self._candidates.job(method)
        # A flawed problem may not repeat its outputs, and would then be taken for another.
        earlier = None if job.problem.facts.flaw else self._begun.get(method)
        self.spent -= earlier.cost if earlier else 0
        running = dataclasses.replace(self._running, resume=earlier)
        budget = None if limit is None else lambda _, forecast: limit * (forecast <= limit)
        result, outcome = run(_name(job), job, self._goal, running, spent=self.spent, budget=budget)
        self._begun[method], self.spent = result, self.spent + result.cost
        return result, outcome

    def _try(self, method: Choice) -> None:
        """Predict a method's cost by a pilot run, which may use up to half of `max_cost`."""
        least, goal = min(self.costs.values()), self._compared_at
        reserved = goal.max_cost / 2 if goal.max_cost < math.inf else 0.0
        goal = dataclasses.replace(goal, scout=goal.scout and (self._looks_rare or method.drifted))
        try:
            job = self._candidates.job(method)
            outcome, cost = pilot_run(
                dataclasses.replace(job, purpose=1000 * job.purpose + 2),
                goal,
                self._running,
                self.spent + reserved,
                lambda _, predicted: _pilot_work(min(predicted, least)),
            )
        except self._candidates.failures:
            self.costs[method] = math.inf
            return
        self._spent_on_pilots += cost
        self._note(method, outcome, cost, outcome.forecast * self._candidates.margin(method))

    def _note(self, method: Choice, outcome: Outcome, cost: float, forecast: float) -> None:
        self.costs[method], self.spent = max(forecast, cost), self.spent + cost
        if outcome.verdict:
            self.outcomes[method], evidence = outcome, outcome.verdict.evidence
            self._least_pilot = self._least_pilot or _least_pilot(evidence)
            self._looks_rare |= _looks_rare(evidence)


def _name(job: Job) -> str:
    return "mlqmc" if job.quasi else "mlmc"


def _looks_rare(evidence: Evidence) -> bool:
    """A small tail in a difference is no sign: any jump in the payoff gives it one."""
    to_come, seen = evidence.tails.to_come, evidence.seen_variances.sum(axis=0)
    has_tail = to_come[0].any() or (to_come.sum(axis=0) > seen).any()
    return bool(evidence.nothing_seen or has_tail or _has_rare_hits(evidence))


def _has_rare_hits(evidence: Evidence) -> bool:
    """True if the output of the coarsest level is nearly always the same, or always zero."""
    moments = evidence.tallies[0].difference
    is_zero = evidence.problem.facts.is_random and not (
        moments.mean.any() or moments.variance.any()
    )
    return bool(is_zero or (moments.kurtosis > _RARE).any())


def _least_pilot(evidence: Evidence) -> float:
    """The work of a run's first samples."""
    return policy_for(evidence.problem).first_samples * float(evidence.ladder.costs[:3].sum())


def _pilot_work(predicted: float) -> float:
    return max(_LEAST_PILOT, _PILOT_SHARE * min(predicted, 1e10))


def _error(result: Result) -> float:
    """The largest root-mean-square error of a result. It is infinite if there is no value."""
    error = np.hypot(result.stderr, np.nan_to_num(result.bias)) + 0 * result.value
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf).max())
