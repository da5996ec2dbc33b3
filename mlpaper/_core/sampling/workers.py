"""Who runs the tasks: this thread, a pool of threads, or the user's executor."""

import itertools
import math
import pickle
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

import cloudpickle
import numpy as np

from ... import _checks as check
from ..._compiler.memory import Scratch
from ..._limits import MOST_WORKERS
from .cores import usable_cores
from .job import Kind
from .tally import Tally
from .tasks import Task

# A round with less work is quicker in this thread than in a pool, or than on an executor.
_WORK_WORTH_THREADS, _WORK_WORTH_SENDING = 1 << 19, 1 << 23
_PARCEL_WORK = 1 << 26  # 0.05 to 0.2 seconds
RECOUNT_SECONDS = 0.25  # how often a Dask cluster is asked for its size
WORKERS_DIFFER = (
    "A worker imports your modules afresh, so a setting that you changed here is lost, and threads "
    "share their work space. Keep settings and work space in the function or its object"
)

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_spare = threading.local()


def with_scratch(function: Callable[[Scratch], Outcome]) -> Outcome:
    """Call `function` with this thread's working memory."""
    # Taken out while in use, in case a user's function runs an estimate of its own.
    scratch = vars(_spare).pop("scratch", None) or Scratch()
    try:
        scratch.release()
        return function(scratch)
    finally:
        _spare.scratch = scratch


def run_task(task: Task) -> Tally:
    return with_scratch(task.run)


def parcels(
    items: Iterable[Item], size: Callable[[Item], float], limit: Callable[[], float]
) -> Iterator[list[Item]]:
    """Group the items to be sent together. A parcel ends when its sizes add up to `limit()`."""
    parcel, total = [], 0.0
    for item in items:
        parcel.append(item)
        total += size(item)
        if total >= limit():
            yield parcel
            parcel, total = [], 0.0
    if parcel:
        yield parcel


def _run_parcel(parcel: bytes) -> list[Tally]:
    return [run_task(task) for task in pickle.loads(parcel)]


def _agree(task: Task, ours: Tally, theirs: Tally) -> bool:
    """True if two tallies of one task differ only by another processor's rounding.

    Approximate normals get more room, since in float32 rounding can move a sample across a jump.
    """
    mean, moments = ours.difference.mean, ours.difference
    share = 1e-3 if task.term.kind == Kind.EXACT else 0.5
    allowed = share * np.sqrt(moments.variance / moments.count) + 1e-9 * np.abs(mean)
    allowed += 1e-12 * np.abs(ours.moments[-1].mean)
    return bool((np.abs(theirs.difference.mean - mean) <= allowed).all())


class Workers:
    """Runs tasks, and returns their tallies in order.

    `count` is how many tasks can run at once. By default it is the number of cores, or the
    executor's size. If `checked`, one early task is repeated in this thread, to see that the user's
    functions give the same values on the workers.
    """

    def __init__(
        self, count: int | None, executor: Executor | None = None, checked: bool = False
    ) -> None:
        self._next_check = 0.0 if checked else math.inf
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor={executor!r} has no submit method; pass a concurrent.futures executor "
                "or a Dask client"
            )
        self._executor = executor
        self._pool: ThreadPoolExecutor | None = None
        client = getattr(executor, "_client", executor)  # behind Dask's `get_executor()`
        self._is_dask = hasattr(executor, "nthreads")
        self._cluster_threads = getattr(client, "nthreads", None) if count is None else None
        self._counted = -math.inf
        if count is None:
            count = getattr(executor, "_max_workers", None) or usable_cores()
        self._count = check.integer("workers", count, at_least=1, at_most=MOST_WORKERS)

    @property
    def count(self) -> int:
        """How many tasks can run at once. A cluster is recounted, since its workers come and go."""
        if self._cluster_threads and time.monotonic() > self._counted + RECOUNT_SECONDS:
            self._count = max(1, sum(self._cluster_threads().values()))
            self._counted = time.monotonic()
        return self._count

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def run(self, tasks: Iterable[Task], work: float) -> Iterator[tuple[Task, Tally]]:
        """Yield each task with its tally, in order. `work` is the total of all the tasks."""
        tasks = iter(tasks)
        if self._shares(work) and work >= self._next_check:
            # A first round is short, so a clash of threads may only show in a later one.
            self._next_check = 8 * work if work < _WORK_WORTH_SENDING else math.inf
            yield from self._checked([*itertools.islice(tasks, 2 * self.count)], work)
        yield from self._run(tasks, work)

    def _shares(self, work: float) -> bool:
        """True if so much work is worth handing to other threads or to the executor."""
        if self._executor is None:
            return self._count > 1 and work >= _WORK_WORTH_THREADS
        return work >= _WORK_WORTH_SENDING

    def _checked(self, tasks: list[Task], work: float) -> list[tuple[Task, Tally]]:
        """Run the tasks on the workers, and repeat the cheapest here to compare."""
        done = [*self._run(tasks, work)]
        task, theirs = min(done, key=lambda pair: pair[0].work)
        ours = run_task(task)
        # A function that draws its own random numbers does not even agree with itself.
        if _agree(task, ours, theirs) or not _agree(task, ours, run_task(task)):
            return done
        if self._executor is not None:
            raise ValueError(
                f"a worker's samples on level {task.term.level} differ from those of this process. "
                f"{WORKERS_DIFFER}, or pass no executor"
            )
        warnings.warn(
            "the problem's functions give other values when several threads call them at once, so "
            "one thread runs them; keep no work space between calls, or pass workers=1",
            stacklevel=1,
        )
        self._count = 1
        return [*self._run(tasks, work)]

    def _run(self, tasks: Iterable[Task], work: float) -> Iterator[tuple[Task, Tally]]:
        if not self._shares(work):
            yield from ((task, run_task(task)) for task in tasks)
        elif self._executor is not None:
            grouped = parcels(
                tasks, lambda task: task.work, lambda: min(_PARCEL_WORK, work / (2 * self.count))
            )
            for parcel, tallies in self._in_order(grouped, self._send, 2):
                yield from zip(parcel, tallies, strict=True)
        else:
            self._pool = pool = self._pool or ThreadPoolExecutor(self._count)
            yield from self._in_order(tasks, lambda task: pool.submit(run_task, task), 4)

    def _send(self, parcel: list[Task]) -> Future[list[Tally]]:
        # Pickled by value, so that functions defined in a notebook arrive with any executor.
        return self._to_executor(_run_parcel, cloudpickle.dumps(parcel))

    def _to_executor(self, function: Callable[..., Outcome], *args: object) -> Future[Outcome]:
        assert self._executor is not None
        # Dask would otherwise reuse the result of an earlier call with equal arguments.
        options = {"pure": False} if self._is_dask else {}
        return self._executor.submit(function, *args, **options)

    def _in_order(
        self, items: Iterable[Item], submit: Callable[[Item], Future[Outcome]], ahead: int
    ) -> Iterator[tuple[Item, Outcome]]:
        """Yield each item with its outcome, with at most `ahead` items in flight per worker."""
        pending: deque[tuple[Item, Future[Outcome]]] = deque()
        try:
            for item in items:
                pending.append((item, submit(item)))
                while len(pending) >= ahead * self.count:
                    if self._awaited(pending[0][1]):
                        yield pending[0][0], pending.popleft()[1].result()
            while pending:
                yield pending[0][0], pending.popleft()[1].result()
        finally:
            for _, future in pending:
                future.cancel()

    def _awaited(self, future: Future[Outcome]) -> bool:
        """False if a cluster has not finished it after a short wait. New workers may want tasks."""
        if not self._cluster_threads:
            return True
        with suppress(TimeoutError, CancelledError):
            future.exception(RECOUNT_SECONDS)
        return future.done()
