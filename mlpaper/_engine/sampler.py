"""Runs tasks on threads, and merges their moments in a fixed order."""

import itertools
import os
import secrets
import threading
import time
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

from .. import _checks as check
from .._jit.memory import Scratch
from .._problems.base import Problem
from .._random.approximate import ApproximateNormals, approximation
from .moments import Moments
from .progress import Progress
from .tasks import Job, Task, Term

_WORK_WORTH_THREADS = 1 << 19
_FEW_SAMPLES = 1 << 14


def make_job(problem: Problem, seed: int | None, normals: str | ApproximateNormals) -> Job:
    """A job from an estimator's arguments, checked."""
    check.instance("problem", problem, Problem, "a problem, such as Paths(model, payoff)")
    if problem.caveat:
        warnings.warn(f"{problem.caveat}.", stacklevel=3)
    seed = secrets.randbits(63) if seed is None else check.integer("seed", seed, at_least=0)
    return Job(problem, seed, approximation(normals))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class Tally:
    """What is known of a term: the difference's moments, then any of its fine and coarse sides'."""

    moments: list[Moments]
    blocks: int = 0

    @property
    def difference(self) -> Moments:
        return self.moments[0]

    def add(self, task: Task, moments: list[Moments]) -> None:
        for known, new in zip(self.moments, moments, strict=False):
            known.add(new)
        self.moments += moments[len(self.moments) :]
        self.blocks = task.next_block


class Sampler:
    """The samples taken so far for one job. Use it as a context manager."""

    def __init__(self, job: Job, workers: int | None, progress: bool | None) -> None:
        self.job = job
        self.coarsest = 0
        self.tallies: dict[Term, Tally] = {}
        self._workers = (
            _cores() if workers is None else check.integer("workers", workers, at_least=1)
        )
        self._progress = Progress(None if progress is None else check.flag("progress", progress))
        self._pool: ThreadPoolExecutor | None = None
        self._local = threading.local()
        self._started = time.perf_counter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._progress.close()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def cost(self) -> float:
        return sum(self.count(term) * self.job.cost(term) for term in self.tallies)

    def count(self, term: Term) -> int:
        return self.tallies[term].difference.count if term in self.tallies else 0

    def reach(self, counts: Mapping[Term, int], forecast: float = 0.0, sides: bool = False) -> None:
        """Sample until each term has its count. `forecast` is the whole run's cost, if known.

        The sides of a difference are measured if asked, and anyway while its count is small.
        """
        missing = {term: n - self.count(term) for term, n in counts.items() if n > self.count(term)}
        work = sum(n * self.job.cost(term) for term, n in missing.items())
        self._progress.expected = max(self.cost + work, forecast)
        tasks = itertools.chain.from_iterable(
            [
                self.job.tasks(
                    term,
                    self.tallies[term].blocks if term in self.tallies else 0,
                    n,
                    sides or (term.depth == 2 and counts[term] <= _FEW_SAMPLES),
                )
                for term, n in missing.items()
            ]
        )
        threaded = self._workers > 1 and work >= _WORK_WORTH_THREADS
        for task, moments in self._on_threads(tasks) if threaded else map(self._run, tasks):
            self.tallies.setdefault(task.term, Tally([])).add(task, moments)
            self._progress.advance(task.work)

    def _run(self, task: Task) -> tuple[Task, list[Moments]]:
        if not hasattr(self._local, "scratch"):
            self._local.scratch = Scratch()
        return task, task.run(self._local.scratch)

    def _on_threads(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, list[Moments]]]:
        self._pool = self._pool or ThreadPoolExecutor(self._workers)
        pending: deque[Future[tuple[Task, list[Moments]]]] = deque()
        for task in tasks:
            pending.append(self._pool.submit(self._run, task))
            if len(pending) >= 4 * self._workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
