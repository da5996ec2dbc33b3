"""The samples of one run: asks workers for more, and merges them in a fixed order."""

import dataclasses
import itertools
import secrets
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from .. import _checks as check
from .._problems.base import Problem
from .._problems.levels import LevelFunction
from .._random.approximate import ApproximateNormals, approximation
from .._random.sobol import REPLICATES
from .progress import Progress
from .tasks import Job, Tally, Term
from .workers import Workers

_FEW_SAMPLES = 1 << 14


def make_job(
    problem: Problem,
    seed: int | None,
    normals: str | ApproximateNormals = "exact",
    quasi: bool = False,
) -> Job:
    """A job from an estimator's arguments, checked."""
    check.instance("problem", problem, Problem, "a problem, such as Paths(model, payoff)")
    seed = secrets.randbits(63) if seed is None else check.integer("seed", seed, at_least=0)
    job = Job(problem, seed, approximation(normals), quasi=quasi)
    if isinstance(problem, LevelFunction) and (job.normals or quasi):
        problem.refuse("other normals")
    if problem.caveat:
        warnings.warn(f"{problem.caveat}.", stacklevel=3)
    return job


@dataclass
class Ledger:
    """All that a run has learnt. The driver's next step depends on nothing else.

    Attributes
    ----------
    plans
        For each (level, depth) in order of first use, the count for which the problem was tuned.
    wanted
        The counts that were last asked for.
    """

    coarsest: int = 0
    tallies: dict[Term, Tally] = field(default_factory=dict)
    plans: dict[tuple[int, int], int] = field(default_factory=dict)
    wanted: dict[Term, int] = field(default_factory=dict)

    def copy(self) -> "Ledger":
        return Ledger(self.coarsest, dict(self.tallies), dict(self.plans), dict(self.wanted))


class Sampler:
    """Use it as a context manager. `watcher`, if set, is called whenever the ledger has grown."""

    def __init__(
        self,
        job: Job,
        workers: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> None:
        self.job, self.ledger = job, Ledger()
        self.watcher: Callable[[], None] | None = None
        # A level function keeps its own random state, which threads must not share.
        self._workers = Workers(
            *(1,) if isinstance(job.problem, LevelFunction) else (workers, executor)
        )
        self._progress = Progress(None if progress is None else check.flag("progress", progress))
        self._tuned: dict[tuple[int, int], Job] = {}
        self._costs: dict[Term, float] = {}
        self._tuning_cost, self._started = 0.0, time.perf_counter()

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
        return self._tuning_cost + sum(
            self.count(t) * self.sample_cost(t) for t in sorted(self.tallies)
        )

    def count(self, term: Term) -> int:
        return self.tallies[term].difference.count if term in self.tallies else 0

    def job_for(self, term: Term) -> Job:
        """The job with its problem tuned to the term, if it has been sampled."""
        return self._tuned.get((term.level, term.depth), self.job)

    def sample_cost(self, term: Term) -> float:
        if term not in self.tallies:
            return self.job_for(term).cost(term)
        return self._costs.get(term) or self._costs.setdefault(term, self.job_for(term).cost(term))

    def restore(self, ledger: Ledger) -> None:
        self.ledger = ledger.copy()
        for (level, depth), planned in ledger.plans.items():
            self._tune(level, depth, planned)

    def reach(self, counts: Mapping[Term, int], forecast: float = 0.0, sides: bool = False) -> None:
        """Sample until each term has its count. `forecast` is the whole run's cost, if known.

        The sides of a difference are measured if asked, and anyway while its count is small.
        """
        unit = REPLICATES if self.job.quasi else 1
        self.ledger.wanted = counts = {term: n + -n % unit for term, n in counts.items()}
        for term, count in counts.items():
            if (term.level, term.depth) not in self._tuned:
                finer = [self.count(t) // 2 for t in self.tallies if t.level == term.level - 1]
                self._tune(term.level, term.depth, max([count, *finer]))
        missing = {term: n - self.count(term) for term, n in counts.items() if n > self.count(term)}
        work = sum(n * self.sample_cost(term) for term, n in missing.items())
        self._progress.expected = max(self.cost + work, forecast)
        requests = [
            self.job_for(term).tasks(
                term,
                self.tallies[term].blocks if term in self.tallies else 0,
                n,
                sides or (term.depth == 2 and counts[term] <= _FEW_SAMPLES),
            )
            for term, n in missing.items()
        ]
        for task, tally in self._workers.run(itertools.chain(*requests), work):
            known = self.tallies.get(task.term)
            self.tallies[task.term] = known.plus(tally) if known else tally
            self._progress.advance(task.work)
            if self.watcher:
                self.watcher()

    def _tune(self, level: int, depth: int, planned: int) -> None:
        near = [(level, 2), (level - 1, 1), (level - 1, 2)]
        below = next((self._tuned[key].problem for key in near if key in self._tuned), None)
        problem, cost = self.job.problem.tuned(
            level, depth, below, planned, self.job.key(level, depth)
        )
        self._tuned[level, depth] = dataclasses.replace(self.job, problem=problem)
        self.ledger.plans[level, depth] = planned
        self._tuning_cost += cost
