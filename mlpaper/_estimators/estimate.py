"""Choose a scheme, transforms and an estimator by rehearsing them, and run the cheapest."""

import dataclasses
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._engine.sampler import Sampler, make_job
from .._engine.tasks import Job
from .._models.cir import CIR
from .._models.sde import SDE
from .._payoffs.kinks import Profile
from .._payoffs.statistics import Max, Min
from .._problems.base import Problem
from .._problems.levels import LevelFunction, Levels
from .._problems.nested import NestedProblem
from .._problems.paths import Paths
from .._result import Result
from .._tables import text_table
from .._transforms.base import Transformed
from .._transforms.importance import Importance, importance
from .._transforms.richardson import extrapolated
from .._transforms.smoothing import smooth
from .driver import drive
from .evidence import Evidence
from .goal import Goal
from .run import Running, run, split_options, stabilised, warned, with_rough_value
from .verdict import Verdict

_LEAST_REHEARSAL = 1e6
_REHEARSAL_SHARE = 0.02  # of the cheapest run predicted so far
_OVERHEAD = 3e6  # of a rehearsal's own bookkeeping, in steps
_CHOOSING_SHARE = 0.3
# A rehearsal is often too short to see the larger bias of a scheme that is second in line.
_UNSEEN_BIAS = 4
_FIRST_STEPS = 4  # Sobol' points gain nothing from coarser grids
_MOST_FIRST_STEPS = 1 << 17
_PATIENCE = 20  # a run that proves so many times dearer than predicted is chosen again
_MOST_CHOICES = 2
_WORTH_SCOUTING = 1e7  # a cheaper run finds its own tails, and is chosen again if they matter
_RARE = 100  # a kurtosis that suggests a rare event


@dataclass(frozen=True)
class Method:
    """One way to run a problem."""

    scheme: str | None = None
    smoothed: bool = False
    drifted: bool = False
    quasi: bool = False
    normals: str = "exact"
    richardson: int = 0
    steps: int | None = None

    @property
    def estimator(self) -> str:
        return "mlqmc" if self.quasi else "mlmc"

    @property
    def _changes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("scheme", "steps") if getattr(self, name)}

    def job(self, problem: Any, seed: int) -> Job:
        problem = problem.replace(**self._changes) if self._changes else problem
        problem = smooth(problem) if self.smoothed else problem
        problem = importance(problem) if self.drifted else problem
        return make_job(extrapolated(problem, self.richardson), seed, self.normals, self.quasi)

    def call(self, **options: Any) -> str:
        text = (
            f"problem.replace({', '.join(_keywords(self._changes))})"
            if self._changes
            else "problem"
        )
        text = f"ml.smooth({text})" if self.smoothed else text
        text = f"ml.importance({text})" if self.drifted else text
        own = {"normals": self.normals != "exact" and self.normals, "richardson": self.richardson}
        given = {name: value for name, value in own.items() if value} | options
        return f"ml.{self.estimator}({', '.join([text, *_keywords(given)])})"


def _keywords(options: dict[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in options.items()]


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
    """

    call: str
    alternatives: dict[str, float]
    _job: Job
    _method: Method
    _settings: tuple[Goal, Running]
    _spent: tuple[float, float]

    def run(self) -> Result:
        return warned(*self._run())

    def _run(self) -> tuple[Result, str | None]:
        result, failure = run(
            self._method.estimator, self._job, *self._settings, spent=self._spent[0]
        )
        cost, seconds = result.cost + self._spent[0], result.seconds + self._spent[1]
        return dataclasses.replace(
            result, cost=cost, seconds=seconds, call=self.call, alternatives=self.alternatives
        ), failure

    def __repr__(self) -> str:
        rows = [[f"{cost:.1e}", call] for call, cost in self.alternatives.items()]
        return f"{self.call}\n\n{text_table([['predicted cost', 'alternative'], *rows])}"


def estimate(
    problem: Problem, tol: float | None = None, *, seed: int | None = None, **options: Any
) -> Result:
    """The expectation to a root-mean-square error, all bias included, by the cheapest method found.

    Short rehearsals predict the cost of schemes, smoothing, importance sampling, Richardson
    extrapolation, approximate normals and Sobol' points. The choice rests on declared work and the
    seed, never on the clock, and the run takes fresh samples, so choosing does not bias it. A
    scheme or a transform that the problem already has is kept. `result.call` repeats the run, and
    `result.alternatives` shows what else was tried. The options, such as `rtol`, are `mlmc`'s.
    """
    rehearsals = _Rehearsals(problem, tol, seed, options)
    return warned(*rehearsals.run_cheapest())


def plan(
    problem: Problem, tol: float | None = None, *, seed: int | None = None, **options: Any
) -> Plan:
    """What `estimate` would do, without doing it. Print it, or call its `run()`."""
    return _Rehearsals(problem, tol, seed, options).plan()


class _Rehearsals:
    """Starts from a good guess, and changes one thing at a time while looking further can pay."""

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
        self.costs: dict[Method, float] = {}
        self.jobs: dict[Method, Job] = {}
        self.spent, self._looks_rare = 0.0, False
        self._best_evidence: Evidence | None = None
        cores: list[Any] = problem.cores if isinstance(problem, Transformed) else [problem]
        self._core = core = cores[0]
        self._payoff: Any = getattr(core, "payoff", None)
        self._is_bare = isinstance(problem, Paths | NestedProblem)
        free = all(
            isinstance(c, Paths) and c.scheme is None and c.model == core.model for c in cores
        )
        promising = core.promising_schemes if free else ()
        self._schemes: list[Any] = [s for s in promising if _takes(problem, s)] or [None]

    def plan(self) -> Plan:
        best, goal = self.cheapest(), self._goal
        fields = dataclasses.fields(goal)
        given = {f.name: v for f in fields if (v := getattr(goal, f.name)) != f.default}
        ranked = sorted(self.costs.items(), key=lambda pair: pair[1])
        return Plan(
            best.call(**given, seed=self._seed),
            {method.call(): cost for method, cost in ranked},
            self.jobs[best],
            best,
            (goal, self._running),
            (self.spent, time.perf_counter() - self._started),
        )

    def run_cheapest(self) -> tuple[Result, str | None]:
        """A rehearsal can be far too hopeful. If the run shows that, the choice is reopened."""
        begun: dict[Method, Result] = {}
        while True:
            plan, goal = self.plan(), self._goal
            method = plan._method
            if earlier := begun.pop(method, None):
                self.spent -= earlier.cost
            patience = self.spent + _PATIENCE * max(self.costs[method], _OVERHEAD)
            final = earlier or len(begun) == _MOST_CHOICES or self._running.checkpoint is not None
            limit = goal.max_cost if final else min(patience, goal.max_cost)
            running = dataclasses.replace(self._running, resume=earlier)
            settings = dataclasses.replace(goal, max_cost=limit), running
            spent = self.spent, plan._spent[1]
            result, failure = dataclasses.replace(plan, _settings=settings, _spent=spent)._run()
            if final or not failure or not limit < result._forecast < np.inf:
                if failure:
                    closest = min([*begun.values(), result], key=_error)
                    result = dataclasses.replace(closest, cost=result.cost)
                return with_rough_value(result, self._best_evidence), failure
            self.costs[method], self._looks_rare = result._forecast, True
            begun[method] = dataclasses.replace(result, cost=result.cost - self.spent)
            self.spent = result.cost

    def cheapest(self) -> Method:
        if not self.costs:
            self._rehearse(self._first_guess())
        best = min(self.costs, key=self.costs.__getitem__)
        while untried := [method for method in self._neighbours(best) if method not in self.costs]:
            choosing = self.spent + _OVERHEAD * len(self.costs)
            affordable = choosing <= _CHOOSING_SHARE * min(self.costs[best], self._goal.max_cost)
            if affordable or (self._looks_rare and untried[0].drifted and len(self.costs) == 1):
                self._rehearse(untried[0])
            elif len(self.costs) == 1:
                self._rehearse(untried[-1])  # plain sampling, the quickest to rehearse
            else:
                break
            best = min(self.costs, key=self.costs.__getitem__)
        return best

    @property
    def _profile(self) -> Profile | None:
        """Of the payoff, if it is still to be smoothed and can be."""
        if not isinstance(problem := self._problem, Paths):
            return self._payoff.profile if self._is_bare else None
        return None if isinstance(problem.kinks, str) else problem.kinks[0].profile

    def _can_extrapolate(self, scheme: str | None) -> bool:
        """A bias slower than the scheme's order survives extrapolation, whose noise hides it."""
        core = self._core
        if not isinstance(core, Paths):
            return isinstance(core, Levels)
        least = core.model.least_order(scheme, core.maturity) if scheme else core.least_order
        return least >= core.weak_order

    def _first_guess(self) -> Method:
        if isinstance(self._core, LevelFunction):
            return Method()
        profile = self._profile
        smoothed = bool(profile and not profile.slope)
        scheme, extrapolate, steps = self._schemes[0], False, 1
        if isinstance(self._core, Paths):
            # Schemes in logarithms often beat their declared order, and extrapolating then harms.
            paths = self._core.replace(scheme=scheme or self._core.scheme)
            extrapolate = not paths.discretised.logarithmic and paths.scheme != "implicit"
            extrapolate = extrapolate and self._can_extrapolate(scheme)
            # The end point, along which smoothing integrates, says little of a model that forgets.
            forgets = isinstance(paths.model, CIR | SDE) and paths.stable_size > _FIRST_STEPS
            smoothed = smoothed and bool((profile and profile.spike) or not forgets)
            if self._is_bare and paths.has_default_steps and paths.scheme != "exact":
                steps = paths.model.first_steps(paths.scheme_name, paths.maturity)
                steps = max(_FIRST_STEPS, steps, paths.stable_size)
                steps = steps if paths.size(0) < steps <= _MOST_FIRST_STEPS else 1
        return Method(
            scheme,
            smoothed,
            quasi=True,
            richardson=int(extrapolate),
            steps=steps if steps > 1 else None,
        )

    def _neighbours(self, method: Method) -> Iterator[Method]:
        if isinstance(self._core, LevelFunction):
            return
        normals = "dyadic" if method.quasi else "exact"
        changed: list[dict[str, Any]] = [{"quasi": not method.quasi, "normals": normals}]
        if self._can_extrapolate(method.scheme):
            changed.insert(0, {"richardson": 1 - method.richardson})
        if smoothing_is_optional := (profile := self._profile) and not profile.spike:
            changed.insert(0, {"smoothed": not method.smoothed})
        changed += [
            {"scheme": scheme, "richardson": method.richardson * self._can_extrapolate(scheme)}
            for scheme in self._schemes
        ]
        if not isinstance(self._problem, Importance):
            changed.insert(0 if self._looks_rare else len(changed), {"drifted": not method.drifted})
        if self._looks_rare and smoothing_is_optional and self._payoff.on in (Max(), Min()):
            # Smoothing along one direction blurs the several routes to such an event.
            changed.insert(0, {"drifted": True, "smoothed": False})
        changed.append({"quasi": False, "normals": "exact"})
        yield from (dataclasses.replace(method, **change) for change in changed)

    def _rehearse(self, method: Method) -> None:
        least = min(self.costs.values(), default=np.inf)

        def budget(predicted: float) -> float:
            return max(_LEAST_REHEARSAL, _REHEARSAL_SHARE * min(predicted, least, 1e10))

        self.jobs[method] = job = method.job(self._problem, self._seed)
        rehearsed = dataclasses.replace(stabilised(job), purpose=2)
        scout = self._goal.scout and (self._looks_rare or method.drifted)
        goal = dataclasses.replace(self._goal, scout=bool(scout))
        kept = goal.max_cost / 2 if goal.max_cost < np.inf else 0.0  # for the run itself
        with self._running.sampler(rehearsed, self.spent + kept) as sampler:
            try:
                verdict, _, forecast = drive(sampler, goal, budget=budget)
                # Once scouts have found the tails tame, only a drift could change that.
                first = self._goal.scout and not (scout or self.costs)
                if first and (forecast > _WORTH_SCOUTING or _is_rare(sampler, verdict)):
                    verdict, _, forecast = drive(sampler, self._goal, budget=budget)
            except (FloatingPointError, ValueError):
                # What rules out one method, such as an unstable scheme, need not rule out all.
                self.costs[method] = np.inf
                return
        self._looks_rare |= _is_rare(sampler, verdict)
        if verdict and (not self._best_evidence or forecast < least):
            self._best_evidence = verdict.evidence
        forecast *= 1 if method.scheme == self._schemes[0] else _UNSEEN_BIAS
        self.costs[method], self.spent = max(forecast, sampler.cost), self.spent + sampler.cost


def _takes(problem: Any, scheme: str) -> bool:
    """Under some schemes, the parts of a stack need different numbers of normals."""
    try:
        return not isinstance(problem, Transformed) or bool(problem.replace(scheme=scheme))
    except ValueError:
        return False


def _error(result: Result) -> float:
    """Infinite if no budget was left for the run."""
    error = np.hypot(result.stderr, np.nan_to_num(result.bias)) + 0 * result.value
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf).max())


def _is_rare(sampler: Sampler, verdict: Verdict | None) -> bool:
    if not verdict:
        return False
    evidence = verdict.evidence
    kurtosis = sampler.tallies[evidence.terms[0]].difference.kurtosis
    return bool(evidence.blind or evidence.to_come.any() or (kurtosis > _RARE).any())
