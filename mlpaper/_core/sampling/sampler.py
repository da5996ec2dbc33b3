"""Act: the sampler takes the samples and scouts that the driver asks for, and keeps the books."""

import dataclasses
import itertools
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from ... import _checks as check
from ..._limits import MOST_WORK
from ..problem import Tuning
from ..saving.journal import Journal
from ..saving.record import Record
from .job import Job, Term
from .progress import Progress
from .scouts import Scouts
from .tally import Tally
from .tasks import Task, tasks
from .workers import Workers, with_scratch

_SIDES_TALLIED = 1 << 14  # samples; enough to say whether a level is better taken alone
_MOST_NORMALS_SCOUTED = 1 << 18  # scouts hold a sample's normals whole

Key = tuple[int, int]
"""A level and a depth. For scouts, (coarsest, -k) is the tail probe: the output of level k alone,
sampled under the drift of the coarsest level if that has one."""


class OverBudget(Exception):
    """The next piece of work would take the run's cost to `cost`, which is above its limit."""

    def __init__(self, cost: float) -> None:
        self.cost = cost


class OutOfTime(Exception):
    """Calls on this `level`, which take so many `seconds`, would not end by the deadline."""

    def __init__(self, level: int, seconds: float) -> None:
        self.level, self.seconds = level, seconds

    def message(self, allowed: float, has_tolerance: bool) -> str:
        missed = "the tolerance was met" if has_tolerance else "the first levels were sampled"
        return (
            f"seconds={allowed:g} ran out before {missed}. Go on with resume= and more seconds: a "
            f"call on level {self.level} takes about {self.seconds:.2g}"
        )


@dataclass
class Ledger:
    """All that a run has learnt. It is saved with a result, and a resumed run goes on from it.

    Attributes
    ----------
    coarsest
        The level at which the sum starts.
    tallies
        The tally of each term that was ever sampled, including those that were dropped since.
    plans
        The count for which the problem was tuned to each level and depth, in the order of tuning.
    wanted
        The counts that were last asked for.
    looks
        Each look that scouts have taken, in order. They are repeated, not stored.
    record
        The outputs of a simulator's calls.
    """

    coarsest: int = 0
    tallies: dict[Term, Tally] = field(default_factory=dict)
    plans: dict[Key, int] = field(default_factory=dict)
    wanted: dict[Term, int] = field(default_factory=dict)
    looks: list[Key] = field(default_factory=list)
    record: Record | None = None

    def copy(self) -> "Ledger":
        tables = dict(self.tallies), dict(self.plans), dict(self.wanted)
        return Ledger(self.coarsest, *tables, list(self.looks), self.record and self.record.copy())


@dataclass(frozen=True)
class Samples:
    """The statistics of a run at one moment. The driver's next step depends on nothing else.

    Attributes
    ----------
    costs
        The work of one sample of each term.
    cost, spent
        The work of this run so far, and the work that went into choosing it.
    pace
        The seconds that a unit of work takes. Only a run with a deadline decides by it.
    """

    job: Job
    tallies: Mapping[Term, Tally]
    costs: Mapping[Term, float]
    coarsest: int = 0
    scouts: Mapping[Key, Scouts] = field(default_factory=dict)
    tail_probe: Scouts | None = None
    tuned: Mapping[Key, Job] = field(default_factory=dict)
    longest_drift: float = 0.0
    cost: float = 0.0
    spent: float = 0.0
    pace: float = math.inf
    seconds_left: float = math.inf

    @property
    def terms(self) -> list[Term]:
        """The terms of the estimate: the coarsest level alone, and the differences above it."""
        return sorted(
            term
            for term in self.tallies
            if term.level >= self.coarsest and (term.depth == 1) == (term.level == self.coarsest)
        )

    def count(self, term: Term) -> int:
        return self.tallies[term].difference.count

    def cost_alone(self, term: Term) -> float:
        """The work of one sample of a difference's fine side alone."""
        return self.tuned.get((term.level, term.depth), self.job).cost(term._replace(depth=1))


class Sampler:
    """Hands out tasks, and merges their tallies in a fixed order. Use it as a context manager.

    Attributes
    ----------
    watcher
        If set, it is called whenever the ledger has grown.
    max_cost, spent
        `OverBudget` is raised before `spent` and this run's cost together pass `max_cost`.
    deadline
        The `time.perf_counter` by which a sampler that `keeps_time` must be done.
    tolerance
        The error that is allowed in outputs with given means. A drift weighs the outputs by it.
    """

    keeps_time: ClassVar[bool] = False

    def __init__(
        self,
        job: Job,
        workers: int | None = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> None:
        self.job, self.ledger = job, Ledger()
        self.scouts: dict[Key, Scouts] = {}
        self.watcher: Callable[[], None] | None = None
        self.journal: Journal | None = None
        self.max_cost, self.spent, self.deadline = math.inf, 0.0, math.inf
        self.tolerance: Callable[[np.ndarray], np.ndarray] = np.ones_like
        self._workers = Workers(workers, executor, job.problem.facts.calls_python)
        shown = None if progress is None else check.flag("progress", progress)
        self._progress = Progress(shown, "step" if job.problem.facts.cost_unit == "steps" else "")
        self._tuned: dict[Key, Job] = {}
        self._costs: dict[Term, float] = {}
        self._tuning_cost = self._longest_drift = 0.0
        self._pace, self._started = math.inf, time.perf_counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.close()
        self._workers.close()

    # The state of the run.

    def samples(self) -> Samples:
        return Samples(
            self.job,
            dict(self.tallies),
            {term: self.sample_cost(term) for term in self.tallies},
            self.ledger.coarsest,
            scouts=self.scouts,
            tail_probe=self.scouts.get(self.tail_probe_key or (0, 0)),
            tuned=self._tuned,
            longest_drift=self._longest_drift,
            cost=self.cost,
            spent=self.spent,
            pace=self.pace,
            seconds_left=max(self.deadline - time.perf_counter(), 0),
        )

    @property
    def tallies(self) -> dict[Term, Tally]:
        return self.ledger.tallies

    @property
    def finest(self) -> int:
        return max((term.level for term in self.tallies), default=0)

    @property
    def has_estimate(self) -> bool:
        coarsest = self.ledger.coarsest
        return all(term in self.tallies for term in self.job.terms(coarsest, coarsest))

    def count(self, term: Term) -> int:
        return self.tallies[term].difference.count if term in self.tallies else 0

    def sample_cost(self, term: Term) -> float:
        if term not in self._costs:
            self._costs[term] = self._job_for(term).cost(term)
        return self._costs[term]

    @property
    def cost(self) -> float:
        """The work of the tallies, the scouts and any tuning."""
        searching = self._tuning_cost + sum(scouts.cost for scouts in self.scouts.values())
        return searching + sum(self.count(t) * self.sample_cost(t) for t in sorted(self.tallies))

    @property
    def whole_cost(self) -> float:
        """The cost that a result reports. It includes any work that is in no tally."""
        return self.cost

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def pace(self) -> float:
        """The seconds that a unit of work took in the quickest round."""
        return self._pace

    def columns(self, term: Term) -> dict[str, np.ndarray]:
        """What `Result.levels` should show of a term, beyond its moments."""
        return self._job_for(term).problem.facts.columns

    def notes(self, terms: Sequence[Term]) -> tuple[str, ...]:
        """What a result made of these terms should say of itself, beyond its numbers."""
        return ()

    def open_journal(self, checkpoint: str | os.PathLike[str]) -> None:
        """Set `journal`, if the samples are so expensive that a kill must lose none."""

    def restore(self, ledger: Ledger) -> None:
        self.ledger = dataclasses.replace(ledger.copy(), looks=[])
        for (level, depth), planned in ledger.plans.items():
            self._tune(level, depth, planned)
        for key in ledger.looks:
            self.look(*key)

    # Samples.

    def afford(self, work: float) -> None:
        if (cost := self.spent + self.cost + work) > self.max_cost:
            raise OverBudget(cost)

    def reach_given(self, counts: Mapping[Term, int], max_cost: float, sides: bool = False) -> None:
        """`reach` for a user's counts, which are refused if they are too large."""
        self.job.check_size(max(term.level for term in counts))
        work = sum(count * self.job.cost(term) for term, count in counts.items())
        unit = self.job.problem.facts.cost_unit
        most = MOST_WORK if unit == "steps" else math.inf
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
        """Sample until each term has its count.

        `forecast` is the predicted cost of the whole run, for the progress bar. With `sides`, the
        fine and coarse outputs of every sample are tallied too. With `coarsest`, the sum starts at
        that level from now on.
        """
        counts = {term: n + -n % (self.job.scrambles or 1) for term, n in counts.items()}
        missing = {term: n - self.count(term) for term, n in counts.items() if n > self.count(term)}
        work = sum(n * self.sample_cost(term) for term, n in missing.items())
        for term, count in counts.items():
            if (term.level, term.depth) not in self._tuned:
                self.afford(work)
                self.job.check_size(term.level)
                # A new level usually ends with about half the samples of the one below.
                halves = [self.count(t) // 2 for t in self.tallies if t.level == term.level - 1]
                self._tune(term.level, term.depth, max([count, *halves]))
        work = sum(n * self.sample_cost(term) for term, n in missing.items())
        self._begin_round(counts, work, forecast, coarsest)

        # The test of telescoping needs the sides of all the samples of a user's ladder.
        few = math.inf if self.job.problem.facts.own_ladder else _SIDES_TALLIED
        requests = []
        for term, count in missing.items():
            block = self.tallies[term].blocks if term in self.tallies else 0
            with_sides = sides or (term.depth == 2 and counts[term] <= few)
            requests.append(tasks(self._job_for(term), term, block, count, with_sides))
        started = time.perf_counter()
        for task, tally in self._run(itertools.chain(*requests), work):
            known = self.tallies.get(task.term)
            self.tallies[task.term] = known.plus(tally) if known else tally
            self._advance(task.work)
        if work:
            self._pace = min(self._pace, (time.perf_counter() - started) / work)

    def _begin_round(
        self, counts: dict[Term, int], work: float, forecast: float, coarsest: int | None
    ) -> None:
        self.afford(work)
        self.ledger.wanted = counts
        if coarsest is not None:
            self.ledger.coarsest = coarsest
        self._progress.expect(max(work, forecast - self.cost))

    def _run(self, tasks: Iterable[Task], work: float) -> Iterator[tuple[Task, Tally]]:
        return self._workers.run(tasks, work)

    def _advance(self, work: float) -> None:
        self._progress.advance(work)
        if self.watcher:
            self.watcher()

    def _job_for(self, term: Term) -> Job:
        return self._tuned.get((term.level, term.depth), self.job)

    def _tune(self, level: int, depth: int, planned: int) -> None:
        """Fit the problem to a level. Only importance sampling makes use of this."""
        near = [(level, 2), (level - 1, 1), (level - 1, 2)]
        below = next((self._tuned[key].problem for key in near if key in self._tuned), None)
        tuning = Tuning(below, planned, self.job.key(level, depth), self.afford, self.tolerance)
        problem, cost = self.job.problem.tuned(level, depth, tuning)
        self._tuned[level, depth] = dataclasses.replace(self.job, problem=problem)
        self.ledger.plans[level, depth] = planned
        self._tuning_cost += cost
        drift = float(np.linalg.norm(problem.facts.columns.get("drift", 0)))
        self._longest_drift = max(self._longest_drift, drift)
        self._costs = {t: cost for t, cost in self._costs.items() if t[:2] != (level, depth)}

    # Scouts.

    @property
    def tail_probe_key(self) -> Key | None:
        """The key of the scouts that see the output itself on a fine grid; see `tails.py`."""
        problem, coarsest, level = self.job.problem, self.ledger.coarsest, self.finest
        if all(term.depth == 1 for term in self.tallies):
            return None
        if size := problem.facts.tail_probe_size:
            level = next(k for k in itertools.count() if problem.size(k) >= size)
        elif self._longest_drift and (
            problem.directions(coarsest).size != problem.directions(level).size
        ):
            return None  # on a level with more normals, the drift would mean something else
        return (coarsest, -level) if level > coarsest else None

    def look(self, level: int, depth: int) -> None:
        """Send out a term's scouts, or more of them, unless its samples are too long for that."""
        if scouts := self.scouts.get((level, depth)) or self._new_scouts(level, depth):
            self.afford(scouts.next_cost)
            with_scratch(scouts.look)
            self.scouts[level, depth] = scouts
            self.ledger.looks.append((level, depth))

    def _new_scouts(self, level: int, depth: int) -> Scouts | None:
        is_probe = depth < 0
        tuned_to = level, 1 if is_probe else depth
        problem, seen_level = self._tuned[tuned_to].problem, -depth if is_probe else level
        if problem.layout(seen_level).numbers > _MOST_NORMALS_SCOUTED:
            return None
        # All others start where the scouts of the coarsest level found large outputs.
        leaders = [scouts for (_, kind), scouts in self.scouts.items() if kind == 1]
        rays = leaders[-1].rays if leaders and depth != 1 else None
        key = self.job.key(level, abs(depth), int(is_probe))
        return Scouts(problem, seen_level, tuned_to[1], key, rays, self.ledger.plans[tuned_to])
