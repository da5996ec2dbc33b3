"""Begin with the method that a problem suggests; if that is dear, rehearse others and compare."""

import dataclasses
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._engine.sampler import Sampler, make_job
from .._engine.tasks import Job
from .._problems.base import Problem
from .._problems.simulator import Simulator
from .._random.sobol import SCRAMBLES
from .._result import Result
from .._tables import text_table
from .allocation import predicted_samples
from .candidates import Candidates
from .driver import drive
from .evidence import Evidence
from .goal import Goal
from .method import Method
from .run import Trial, run, split_options, stabilised, warned, with_rough_value
from .verdict import Verdict

_SHORT_RUN = 4e7  # is finished without a look at other methods, which would cost as much
_LEAST_REHEARSAL = 1e6
_REHEARSAL_SHARE = 0.02  # of the cheapest run predicted so far
_OVERHEAD = 4e6  # of a rehearsal's own bookkeeping and pilots, in steps
_CHOOSING_SHARE = 0.2
# A rehearsal is shorter than the run that has begun, and sees less of the bias; still less of the
# larger one of a scheme that is second in line.
_HOPEFUL, _UNSEEN_BIAS = 2, 8
_PATIENCE = 20  # a run that proves so many times dearer than predicted is chosen again
_MOST_CHOICES = 3
_RARE = 100  # a kurtosis that suggests a rare event

Ran = tuple[Result, str | None]


@dataclass(frozen=True, repr=False)
class Plan:
    """What `estimate` would run.

    Attributes
    ----------
    call : str
        The explicit call that gives the same answer, with the problem named `problem`.
    alternatives : dict
        The predicted cost of each call that was tried, cheapest first; infinite if it cannot
        reach the tolerance.
    samples : dict
        The predicted number of samples on each level, by its number of steps or inner samples; for
        a `Simulator`, by the level.
    seconds : float
        The predicted time, at the pace of the samples so far. Early predictions can be off by a
        factor of several.
    """

    call: str
    alternatives: dict[str, float]
    samples: dict[int, int]
    seconds: float
    _run: Callable[[], Ran]
    _heading: str = "size"

    def run(self) -> Result:
        return warned(*self._run())

    def __repr__(self) -> str:
        levels = [[f"{size:,}", f"{count:,}"] for size, count in self.samples.items()]
        rows = [[f"{cost:.1e}", call] for call, cost in self.alternatives.items()]
        return "\n\n".join(
            [
                f"{self.call}\nabout {self.seconds:.2g} s",
                text_table([[self._heading, "samples"], *levels]),
                text_table([["predicted cost", "alternative"], *rows]),
            ]
        )


def estimate(
    problem: Problem, tol: float | None = None, *, seed: int | None = None, **options: Any
) -> Result:
    """The expectation to a root-mean-square error, all bias included, by the cheapest method found.

    It begins with the scheme and transforms that the problem's formulas suggest, and a short run
    ends there. For a longer one, rehearsals predict the cost of other schemes, transforms,
    extrapolation and normals. The choice rests on declared work and the seed, never on the clock.
    A scheme or a transform that the problem already has is kept. `result.call` repeats the run, and
    `result.alternatives` shows what else was tried. The options, such as `rtol`, are `mlmc`'s.
    A `Simulator` is too dear to rehearse, and goes to `mlqmc`.
    """
    return warned(*_chooser(problem)(problem, tol, seed, options).run_cheapest())


def plan(
    problem: Problem, tol: float | None = None, *, seed: int | None = None, **options: Any
) -> Plan:
    """What `estimate` would do, with its samples and time. Print it, or call its `run()`.

    It does only the start of the work, which for a run of a fraction of a second is all of it. Of a
    `Simulator` it runs the pilot, whose samples `run()` keeps.
    """
    return _chooser(problem)(problem, tol, seed, options).plan()


def _chooser(problem: Problem) -> "type[_Choice | _NoChoice]":
    return _NoChoice if isinstance(problem, Simulator) else _Choice


class _NoChoice:
    """A simulator is too dear to rehearse. It takes Sobol' points, which are seldom worse."""

    def __init__(
        self, problem: Problem, tol: float | None, seed: int | None, options: dict[str, Any]
    ) -> None:
        self._goal, self._running = split_options(options | {"tol": tol})
        self._goal.check_stopping(None)
        earlier = self._running.earlier()
        self._method = earlier.method if earlier and earlier.method == "mlmc" else "mlqmc"
        self._job = make_job(problem, self._running.seed(seed), quasi=self._method == "mlqmc")
        keywords = _keywords(self._goal) | {"seed": self._job.seed}
        self._call = Method(scrambles=SCRAMBLES * self._job.quasi).call(**keywords)

    def run_cheapest(self, pilot: Result | None = None) -> Ran:
        running = dataclasses.replace(self._running, resume=pilot or self._running.resume)
        result, failure = run(self._method, self._job, self._goal, running)
        seconds = result.seconds + (pilot.seconds if pilot else 0)
        return dataclasses.replace(result, call=self._call, seconds=seconds), failure

    def plan(self) -> Plan:
        if not self._goal.has_tolerance:
            raise ValueError(f"seconds={self._goal.seconds} leaves no time to predict; pass a tol")
        trial = Trial(lambda _: 0.0)
        pilot, _ = run(self._method, self._job, self._goal, self._running, trial=trial)
        cost, samples, seconds = max(pilot._forecast, pilot.cost), {}, np.nan
        if trial.sampler and trial.verdict:
            samples = predicted_samples(trial.verdict.evidence, self._goal, pilot._forecast)
            seconds = cost * trial.sampler.pace
        finish = functools.cache(functools.partial(self.run_cheapest, pilot).__call__)
        return Plan(self._call, {self._call: cost}, samples, seconds, finish, "level")


class _Choice:
    """Changes one thing at a time, while looking further can pay."""

    def __init__(
        self, problem: Problem, tol: float | None, seed: int | None, options: dict[str, Any]
    ) -> None:
        self._started, self._problem = time.perf_counter(), problem
        self._goal, self._running = split_options(options | {"tol": tol})
        self._goal.check_stopping(None)
        if self._running.resume is not None:
            raise ValueError(
                "resume= needs the same method as before, which estimate might not choose again; "
                "pass it to the call in the earlier result's `call`"
            )
        self._seed = make_job(problem, self._running.seed(seed)).seed
        self._goal.suited_to(problem)  # refuses now, if it is going to
        self._candidates = Candidates(problem, fitting=self._goal.max_cost > 2 * _OVERHEAD)
        self._costs: dict[Method, float] = {}
        self._jobs: dict[Method, Job] = {}
        self._seen: dict[Method, tuple[Evidence, float]] = {}
        self._begun: dict[Method, Result] = {}
        self._spent, self._looks_rare = 0.0, False
        self._finished: Ran | None = None
        self._is_settled = False
        if (earlier := self._running.earlier()) and earlier._state:
            method = Method.of_saved(earlier._state[0].description, problem)
            self._costs[method], self._is_settled = earlier.cost, True
        else:
            self._begin(self._candidates.first())

    def plan(self) -> Plan:
        method, samples, seconds = self._cheapest(), {}, np.nan
        if method in self._seen:
            (evidence, pace), cost = self._seen[method], self._costs[method]
            samples = predicted_samples(evidence, self._goal, 0 if self._finished else cost)
            seconds = self._finished[0].seconds if self._finished else pace * cost
        elapsed, limit = time.perf_counter() - self._started, self._goal.max_cost

        def finish() -> Ran:
            self._started = time.perf_counter() - elapsed
            return self._run(method, limit)

        return Plan(
            self._call(method), self._alternatives, samples, seconds, functools.cache(finish)
        )

    def run_cheapest(self) -> Ran:
        """A prediction can be far too hopeful. If the run shows that, the choice is reopened."""
        stopped: dict[Method, Result] = {}
        while True:
            method, most = self._cheapest(), self._goal.max_cost
            patience = self._spent + _PATIENCE * max(self._costs[method], _OVERHEAD)
            final = method in stopped or len(stopped) == _MOST_CHOICES - 1
            final = final or self._is_settled or self._running.checkpoint is not None
            result, failure = self._run(method, limit := most if final else min(patience, most))
            if final or not failure or not limit < result._forecast < np.inf:
                if failure:
                    closest = min([*stopped.values(), result], key=_error)
                    result = dataclasses.replace(closest, cost=result.cost)
                seen = min(self._seen, key=self._costs.__getitem__, default=None)
                return with_rough_value(result, self._seen[seen][0] if seen else None), failure
            self._costs[method], self._looks_rare, stopped[method] = result._forecast, True, result

    def _run(self, method: Method, limit: float) -> Ran:
        if self._finished and self._running.checkpoint is None:
            result, failure = self._finished
        else:
            # A flawed problem may not repeat itself, and would be taken for another.
            earlier = None if self._problem.flaw else self._begun.get(method)
            self._spent -= earlier.cost if earlier else 0
            result, failure = run(
                method.estimator,
                self._job(method),
                dataclasses.replace(self._goal, max_cost=limit),
                dataclasses.replace(self._running, resume=earlier),
                spent=self._spent,
            )
            self._begun[method], self._spent = result, self._spent + result.cost
        return dataclasses.replace(
            result,
            cost=self._spent,
            seconds=time.perf_counter() - self._started,
            call=self._call(method),
            alternatives=self._alternatives,
        ), failure

    def _begin(self, method: Method) -> None:
        """The run itself, until it ends or shows that it will be long."""
        most = self._goal.max_cost / 4

        def budget(predicted: float) -> float:
            if _has_rare_hits(trial.sampler):  # a drift can beat even a short run by far
                return min(_LEAST_REHEARSAL, most)
            short = 0 < predicted < 10 * _SHORT_RUN
            return min(_SHORT_RUN if short else _rehearsal_budget(predicted), most)

        trial, running = Trial(budget), dataclasses.replace(self._running, checkpoint=None)
        try:
            result, failure = run(
                method.estimator, self._job(method), self._goal, running, trial=trial
            )
        except (FloatingPointError, ValueError):
            self._costs[method] = np.inf
            return
        assert trial.sampler
        self._begun[method] = result
        self._note(method, trial.sampler, trial.verdict, result._forecast)
        # No other method mends a slip in the problem itself.
        slipped = trial.verdict and not (trial.verdict.telescopes() and trial.verdict.well_posed())
        if not failure or slipped:
            self._finished, self._is_settled = (result, failure), True

    def _cheapest(self) -> Method:
        best = min(self._costs, key=self._costs.__getitem__)
        while not self._is_settled:
            neighbours = self._candidates.neighbours(best, self._looks_rare)
            if not (untried := next((m for m in neighbours if m not in self._costs), None)):
                break
            begun = sum(result.cost for result in self._begun.values())
            choosing = self._spent - begun + _OVERHEAD * len(self._costs)
            affordable = choosing <= _CHOOSING_SHARE * min(self._costs[best], self._goal.max_cost)
            desperate = self._costs[best] == np.inf or (self._looks_rare and untried.drifted)
            if not (affordable or (desperate and len(self._costs) == 1)):
                break
            self._rehearse(untried)
            best = min(self._costs, key=self._costs.__getitem__)
        return best

    def _rehearse(self, method: Method) -> None:
        least = min(self._costs.values())
        goal = dataclasses.replace(
            self._goal, scout=self._goal.scout and (self._looks_rare or method.drifted)
        )
        kept = goal.max_cost / 2 if goal.max_cost < np.inf else 0.0  # for the run itself
        try:
            job = dataclasses.replace(stabilised(self._job(method)), purpose=2)
            with self._running.sampler(job, self._spent + kept) as sampler:
                verdict, _, forecast = drive(
                    sampler, goal, budget=lambda cost: _rehearsal_budget(min(cost, least))
                )
        except (FloatingPointError, ValueError):
            # What rules out one method, such as an unstable scheme, need not rule out all.
            self._costs[method] = np.inf
            return
        likeliest = method.conditioned or method.scheme == self._candidates.schemes[0]
        self._note(method, sampler, verdict, forecast * (_HOPEFUL if likeliest else _UNSEEN_BIAS))

    def _note(self, method: Method, sampler: Sampler, verdict: Verdict | None, cost: float) -> None:
        self._costs[method], self._spent = max(cost, sampler.cost), self._spent + sampler.cost
        if verdict:
            evidence = verdict.evidence
            self._seen[method] = evidence, sampler.pace
            rare = evidence.blind or evidence.to_come.any() or _has_rare_hits(sampler)
            self._looks_rare |= bool(rare)

    def _job(self, method: Method) -> Job:
        if method not in self._jobs:
            self._jobs[method] = method.job(self._problem, self._seed)
        return self._jobs[method]

    def _call(self, method: Method) -> str:
        return method.call(**_keywords(self._goal), seed=self._seed)

    @property
    def _alternatives(self) -> dict[str, float]:
        ranked = sorted(self._costs.items(), key=lambda pair: pair[1])
        return {method.call(): cost for method, cost in ranked}


def _keywords(goal: Goal) -> dict[str, Any]:
    fields = dataclasses.fields(goal)
    return {f.name: value for f in fields if (value := getattr(goal, f.name)) != f.default}


def _has_rare_hits(sampler: Any) -> bool:
    """Or none at all, on the coarsest level."""
    coarsest = sampler.ledger.coarsest
    moments = sampler.tallies[sampler.job.terms(coarsest, coarsest)[0]].difference
    unhit = sampler.job.problem.is_random(coarsest) and not moments.table[1:3].any()
    return bool(unhit or (moments.kurtosis > _RARE).any())


def _rehearsal_budget(predicted: float) -> float:
    return max(_LEAST_REHEARSAL, _REHEARSAL_SHARE * min(predicted, 1e10))


def _error(result: Result) -> float:
    """Infinite if no budget was left for the run."""
    error = np.hypot(result.stderr, np.nan_to_num(result.bias)) + 0 * result.value
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf).max())
