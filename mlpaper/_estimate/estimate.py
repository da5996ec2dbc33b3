"""`estimate` and `plan`: the cheapest method that can be found for a problem."""

import dataclasses
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.goal import Goal
from .._core.options import Running, make_job, split_options
from .._core.policy import policy_for
from .._core.problem import Problem
from .._core.result import Result
from .._core.run import run, warned
from .._core.tables import text_table
from .._methods.chooser import OVERHEAD, Chooser
from .._methods.forecast import predicted_samples
from .._random.sobol import SCRAMBLES
from .._simulators.simulator import Simulator
from .candidates import Candidates
from .method import Method

Ran = tuple[Result, str | None]
"""A result, and why it did not converge."""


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
    problem: Problem, tol: float | None = None, *, seed: int | None = None, **options: object
) -> Result:
    """The expectation to a root-mean-square error, all bias included, by the cheapest method found.

    It begins with the scheme and transforms that the problem's formulas suggest, and a short run
    ends there. For a longer one, pilot runs predict the cost of other schemes, transforms,
    extrapolation and normals. The choice rests on declared work and the seed, never on the clock.
    A scheme or a transform that the problem already has is kept. `result.call` repeats the run, and
    `result.alternatives` shows what else was tried. The options, such as `rtol`, are `mlmc`'s,
    but for `samples`, `normals` and `richardson`, which it chooses itself.
    A `Simulator` is too expensive for pilot runs, and goes to `mlqmc`.
    """
    return warned(*_choice(problem, tol, seed, options).run())


def plan(
    problem: Problem, tol: float | None = None, *, seed: int | None = None, **options: object
) -> Plan:
    """What `estimate` would do, with its samples and time. Print it, or call its `run()`.

    It does only the start of the work, which for a run of a fraction of a second is all of it. Of a
    `Simulator` it runs the pilot, whose samples `run()` keeps.
    """
    return _choice(problem, tol, seed, options).plan()


def _choice(
    problem: Problem, tol: float | None, seed: int | None, options: dict[str, object]
) -> "_Choice | _SimulatorChoice":
    goal, running = split_options(options | {"tol": tol})
    goal.check_stopping(None)
    kind = _SimulatorChoice if isinstance(problem, Simulator) else _Choice
    return kind(problem, goal, running, seed)


class _Choice:
    """The chooser at work on a problem's candidates, with what a user is shown of it."""

    def __init__(self, problem: Problem, goal: Goal, running: Running, seed: int | None) -> None:
        self._started, self._problem, self._goal = time.perf_counter(), problem, goal
        if running.resume is not None:
            raise ValueError(
                "resume= needs the same method as before, which estimate might not choose again; "
                "pass it to the call in the earlier result's `call`"
            )
        self._seed = make_job(problem, running.seed(seed)).seed
        # The chooser would take a goal that does not suit the problem for a method that fails.
        policy_for(problem).checked_goal(problem, goal)
        candidates = Candidates(problem, self._seed, may_fit=goal.max_cost > 2 * OVERHEAD)
        self._chooser = Chooser(candidates, goal, running)
        if (earlier := running.earlier()) and earlier._state:
            method = Method.of_saved(earlier._state.identity.recipe, problem)
            self._chooser.settle_on(method, earlier.cost)
        else:
            self._chooser.begin()

    def run(self) -> Ran:
        method, result, failure = self._chooser.run_cheapest()
        return self._shown(method, result), failure

    def plan(self) -> Plan:
        chooser, samples, seconds = self._chooser, {}, np.nan
        method = chooser.cheapest()
        if (pilot := chooser.outcomes.get(method)) and pilot.verdict:
            evidence, cost = pilot.verdict.evidence, chooser.costs[method]
            counts = predicted_samples(evidence, 0 if chooser.finished else cost)
            samples = {evidence.problem.size(level): count for level, count in counts.items()}
            seconds = (
                chooser.finished[0].seconds if chooser.finished else evidence.samples.pace * cost
            )
        elapsed = time.perf_counter() - self._started

        @functools.cache
        def finish() -> Ran:
            self._started = time.perf_counter() - elapsed
            result, outcome = chooser.run(method)
            return self._shown(method, result), outcome.failure

        call = _call(method, self._goal, self._seed)
        return Plan(call, self._alternatives, samples, seconds, finish)

    def _shown(self, method: Method, result: Result) -> Result:
        return dataclasses.replace(
            result,
            cost=self._chooser.spent,
            seconds=time.perf_counter() - self._started,
            call=_call(method, self._goal, self._seed),
            alternatives=self._alternatives,
        )

    @property
    def _alternatives(self) -> dict[str, float]:
        costs = self._chooser.costs
        return {method.call(): costs[method] for method in sorted(costs, key=costs.__getitem__)}


class _SimulatorChoice:
    """A simulator cannot afford pilot runs. It takes Sobol' points, which are seldom worse."""

    def __init__(self, problem: Problem, goal: Goal, running: Running, seed: int | None) -> None:
        self._goal, self._running, earlier = goal, running, running.earlier()
        self._name = "mlmc" if earlier and earlier.method == "mlmc" else "mlqmc"
        self._job = make_job(problem, running.seed(seed), quasi=self._name == "mlqmc")
        method = Method(scrambles=SCRAMBLES if self._job.quasi else 0)
        self._call = _call(method, goal, self._job.seed)

    def run(self, pilot: Result | None = None) -> Ran:
        running = dataclasses.replace(self._running, resume=pilot or self._running.resume)
        result, outcome = run(self._name, self._job, self._goal, running)
        seconds = result.seconds + (pilot.seconds if pilot else 0)
        return dataclasses.replace(result, call=self._call, seconds=seconds), outcome.failure

    def plan(self) -> Plan:
        if not self._goal.has_tolerance:
            raise ValueError(f"seconds={self._goal.seconds} leaves no time to predict; pass a tol")
        pilot, (verdict, _, forecast) = run(
            self._name, self._job, self._goal, self._running, budget=lambda *_: 0.0
        )
        cost, samples, seconds = max(forecast, pilot.cost), {}, np.nan
        if verdict:
            samples = predicted_samples(verdict.evidence, forecast)
            seconds = cost * verdict.evidence.samples.pace
        finish = functools.cache(lambda: self.run(pilot))
        return Plan(self._call, {self._call: cost}, samples, seconds, finish, "level")


def _call(method: Method, goal: Goal, seed: int) -> str:
    """The explicit call, with each option of the goal that is not at its default."""
    fields = dataclasses.fields(goal)
    given = {f.name: value for f in fields if (value := getattr(goal, f.name)) != f.default}
    return method.call(**given, seed=seed)
