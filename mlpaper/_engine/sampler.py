"""The samples of one run: asks workers for more, and merges them in a fixed order."""

import dataclasses
import itertools
import math
import secrets
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .. import _checks as check
from .._limits import MOST_OUTPUTS, MOST_WORK
from .._problems.base import Problem, Tuning
from .._problems.levels import LevelFunction
from .._problems.record import Record
from .._random.approximate import ApproximateNormals, approximation
from .progress import Progress
from .scouts import Scouts
from .tasks import Job, Tally, Term
from .workers import Workers, with_scratch

_SCRAMBLES, _DEAR_SCRAMBLES = (16, 32, 64, 128), 10
_FEW_SAMPLES = 1 << 14
_MOST_NORMALS_SCOUTED = 1 << 18


class OverBudget(Exception):
    """The next piece of work would take the run's cost to `cost`, which is above its limit."""

    def __init__(self, cost: float) -> None:
        self.cost = cost


class OutOfTime(Exception):
    """Some of the samples asked for would not have ended by the sampler's deadline."""


def make_job(
    problem: Problem,
    seed: int | None,
    normals: str | ApproximateNormals = "exact",
    quasi: bool = False,
    scrambles: int | None = None,
) -> Job:
    """A job from an estimator's arguments, checked."""
    check.instance("problem", problem, Problem, "a problem, such as Paths(model, payoff)")
    seed = secrets.randbits(63) if seed is None else check.integer("seed", seed, at_least=0)
    job = Job(problem, seed, approximation(normals), quasi=quasi)
    if scrambles is not None or problem.dear:
        job = dataclasses.replace(job, scrambles=_checked_scrambles(problem, scrambles))
    if job.normals or (quasi and not problem.dear):
        problem.require_normals("other normals")
    if job.outputs > MOST_OUTPUTS:
        raise ValueError(f"problem has {job.outputs:,} outputs; pass at most {MOST_OUTPUTS:,}")
    job.check_size(0)
    if problem.caveat:
        warnings.warn(f"{problem.caveat}.", stacklevel=3)
    return job


def _checked_scrambles(problem: Problem, given: int | None) -> int:
    if problem.dear:
        given = _DEAR_SCRAMBLES if given is None else given
        return check.integer("scrambles", given, at_least=8, at_most=_SCRAMBLES[-1])
    if (scrambles := check.integer("scrambles", given, at_least=1)) not in _SCRAMBLES:
        raise ValueError(f"scrambles={scrambles} is not offered; pass one of {_SCRAMBLES}")
    return scrambles


@dataclass
class Ledger:
    """All that a run has learnt. The driver's next step depends on nothing else.

    Attributes
    ----------
    plans
        For each (level, depth) in order of first use, the count for which the problem was tuned.
    wanted
        The counts that were last asked for.
    looks
        The (level, depth) of each look that scouts have taken, in order.
    record
        A simulator's outputs.
    """

    coarsest: int = 0
    tallies: dict[Term, Tally] = field(default_factory=dict)
    plans: dict[tuple[int, int], int] = field(default_factory=dict)
    wanted: dict[Term, int] = field(default_factory=dict)
    looks: list[tuple[int, int]] = field(default_factory=list)
    record: Record | None = None

    def copy(self) -> "Ledger":
        tables = dict(self.tallies), dict(self.plans), dict(self.wanted)
        return Ledger(self.coarsest, *tables, list(self.looks), self.record and self.record.copy())


class Sampler:
    """Use it as a context manager.

    Attributes
    ----------
    watcher
        If set, it is called whenever the ledger has grown.
    max_cost, spent
        `OverBudget` is raised rather than pass the first, of which the second was spent before.
    deadline
        By `time.perf_counter`, for a simulator that was given a budget in seconds.
    tolerance
        The error that is allowed in outputs of given means, for a drift to weigh them by.
    scouts
        By level and depth. A depth of -k stands for the lookout: level k alone, but sampled as
        the given level is.
    """

    def __init__(
        self,
        job: Job,
        workers: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> None:
        self.job, self.ledger = job, Ledger()
        self.watcher: Callable[[], None] | None = None
        self.max_cost, self.spent, self._pace = math.inf, 0.0, math.inf
        self.deadline, self.longest_drift = math.inf, 0.0
        self.tolerance: Callable[[np.ndarray], np.ndarray] = np.ones_like
        self.scouts: dict[tuple[int, int], Scouts] = {}
        # A level function keeps its own random state, which threads must not share.
        if isinstance(job.problem, LevelFunction):
            workers, executor = 1, None
        self._workers = Workers(workers, executor, job.problem.calls_python)
        shown = None if progress is None else check.flag("progress", progress)
        self._progress = Progress(shown, "" if job.problem.dear else "step")
        self._tuned: dict[tuple[int, int], Job] = {}
        self._costs: dict[Term, float] = {}
        self._searching, self._started = 0.0, time.perf_counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.close()
        self._workers.close()

    @property
    def tallies(self) -> dict[Term, Tally]:
        return self.ledger.tallies

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def cost(self) -> float:
        searching = self._searching + sum(scouts.cost for scouts in self.scouts.values())
        return searching + sum(self.count(t) * self.sample_cost(t) for t in sorted(self.tallies))

    @property
    def whole_cost(self) -> float:
        """With any work that is not yet in a tally."""
        return self.cost

    @property
    def pace(self) -> float:
        """The fewest seconds that a unit of work has taken. No decision rests on it."""
        return self._pace

    @property
    def work_left(self) -> float:
        """What can be done by the deadline."""
        return max(self.deadline - time.perf_counter(), 0) / self.pace

    @property
    def has_estimate(self) -> bool:
        coarsest = self.ledger.coarsest
        return all(term in self.tallies for term in self.job.terms(coarsest, coarsest))

    @property
    def can_scout(self) -> bool:
        return self.job.problem.takes_normals and self.job.problem.is_random(0)

    def count(self, term: Term) -> int:
        return self.tallies[term].difference.count if term in self.tallies else 0

    def job_for(self, term: Term) -> Job:
        """The job with its problem tuned to the term, if it has been sampled."""
        return self._tuned.get((term.level, term.depth), self.job)

    def sample_cost(self, term: Term) -> float:
        return self._costs.get(term) or self._costs.setdefault(term, self.job_for(term).cost(term))

    @property
    def lookout(self) -> tuple[int, int] | None:
        """The key of scouts that see the output itself on a fine grid, and not in differences."""
        problem, coarsest = self.job.problem, self.ledger.coarsest
        if (level := max(term.level for term in self.tallies)) == coarsest:
            return None
        if problem.lookout_size:
            level = next(k for k in itertools.count() if problem.size(k) >= problem.lookout_size)
        elif (
            self.longest_drift and len({problem.directions(k).size for k in (coarsest, level)}) > 1
        ):
            return None  # on a level with more normals, the drift would mean something else
        return (coarsest, -level) if level > coarsest else None

    def afford(self, work: float) -> None:
        if (cost := self.spent + self.cost + work) > self.max_cost:
            raise OverBudget(cost)

    def snapshot(self) -> Ledger:
        return self.ledger.copy()

    def restore(self, ledger: Ledger) -> None:
        self.ledger = dataclasses.replace(ledger.copy(), looks=[])
        for (level, depth), planned in ledger.plans.items():
            self._tune(level, depth, planned)
        for key in ledger.looks:
            self.look(*key)

    def look(self, level: int, depth: int) -> bool:
        """Send a term's scouts out, or out again. False if its samples are too long for that."""
        if not (scouts := self.scouts.get((level, depth)) or self._new_scouts(level, depth)):
            return False
        self.afford(scouts.next_cost)
        with_scratch(scouts.look)
        self.scouts[level, depth] = scouts
        self.ledger.looks.append((level, depth))
        return True

    def reach_given(self, counts: Mapping[Term, int], max_cost: float, sides: bool = False) -> None:
        """`reach` for a user's counts, which are refused if they are too large."""
        self.job.check_size(max(term.level for term in counts))
        work = sum(count * self.job.cost(term) for term, count in counts.items())
        unit, most = self.job.problem.cost_unit, math.inf if self.job.problem.dear else MOST_WORK
        if work > min(max_cost, most):
            limit = f"max_cost={max_cost:.1e}" if max_cost < most else f"{MOST_WORK:.0e}"
            raise ValueError(f"samples would cost {work:.1e} {unit}, above {limit}; pass fewer")
        self.reach(counts, sides=sides)

    def reach(
        self,
        counts: Mapping[Term, int],
        forecast: float = 0.0,
        sides: bool = False,
        coarsest: int | None = None,
    ) -> None:
        """Sample until each term has its count. `forecast` is the whole run's cost, if known.

        The sides of a difference are measured if asked, and anyway while its count is small or if
        the levels are the user's own. With `coarsest`, the estimate starts from that level from
        now on.
        """
        unit = self.job.scrambles if self.job.quasi else 1
        few = math.inf if self.job.problem.size_name == "size" else _FEW_SAMPLES
        counts = {term: n + -n % unit for term, n in counts.items()}
        missing = {term: n - self.count(term) for term, n in counts.items() if n > self.count(term)}
        work = sum(n * self.sample_cost(term) for term, n in missing.items())
        for term, count in counts.items():
            if (term.level, term.depth) not in self._tuned:
                self.afford(work)
                self.job.check_size(term.level)
                finer = [self.count(t) // 2 for t in self.tallies if t.level == term.level - 1]
                self._tune(term.level, term.depth, max([count, *finer]))
        work = sum(n * self.sample_cost(term) for term, n in missing.items())
        self.afford(work)
        self.ledger.wanted = counts
        self.ledger.coarsest = self.ledger.coarsest if coarsest is None else coarsest
        self._progress.expect(max(work, forecast - self.cost))
        requests = [
            self.job_for(term).tasks(
                term,
                self.tallies[term].blocks if term in self.tallies else 0,
                n,
                sides or (term.depth == 2 and counts[term] <= few),
            )
            for term, n in missing.items()
        ]
        started = time.perf_counter()
        for task, tally in self._workers.run(itertools.chain(*requests), work):
            known = self.tallies.get(task.term)
            self.tallies[task.term] = known.plus(tally) if known else tally
            self._progress.advance(task.work)
            if self.watcher:
                self.watcher()
        if work:
            self._pace = min(self._pace, (time.perf_counter() - started) / work)

    def _tune(self, level: int, depth: int, planned: int) -> None:
        near = [(level, 2), (level - 1, 1), (level - 1, 2)]
        below = next((self._tuned[key].problem for key in near if key in self._tuned), None)
        tuning = Tuning(below, planned, self.job.key(level, depth), self.afford, self.tolerance)
        problem, cost = self.job.problem.tuned(level, depth, tuning)
        self._tuned[level, depth] = dataclasses.replace(self.job, problem=problem)
        self.ledger.plans[level, depth] = planned
        self._searching += cost
        drift = float(np.linalg.norm(problem.remarks().get("drift", 0)))
        self.longest_drift = max(self.longest_drift, drift)
        self._costs = {t: cost for t, cost in self._costs.items() if t[:2] != (level, depth)}

    def _new_scouts(self, level: int, depth: int) -> Scouts | None:
        """A difference's scouts, and the lookout, start where the coarsest level's went."""
        term, key = (level, max(depth, 1)), self.job.key(level, abs(depth), int(depth < 0))
        whole = [scouts for (_, kind), scouts in self.scouts.items() if kind == 1]
        rays = whole[-1].rays if whole and depth != 1 else None
        problem, level = self._tuned[term].problem, -depth if depth < 0 else level
        if problem.numbers_held(level) > _MOST_NORMALS_SCOUTED:
            return None
        return Scouts(problem, level, term[1], key, rays, self.ledger.plans[term])
