"""Who runs the tasks: this thread, a pool of threads, or the user's executor."""

import itertools
import math
import pickle
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from ... import _checks as check
from ..._compiler.memory import Scratch
from ..._limits import MOST_WORKERS
from .cores import usable_cores
from .job import Kind
from .tally import Tally
from .tasks import Task

_WORK_WORTH_THREADS, _WORK_WORTH_SENDING = 1 << 19, 1 << 23
_PARCEL_WORK = 1 << 26  # 0.05 to 0.2 seconds
RECOUNT_SECONDS = 0.25
WORKERS_DIFFER = (
    "A worker imports your modules afresh, so a setting that you changed here is lost, and threads "
    "share their work space. Keep settings and work space in the function or its object"
)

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


def _run_parcel(parcel: bytes) -> list[Tally]:
    return [run_task(task) for task in pickle.loads(parcel)]


def _agree(task: Task, ours: Tally, theirs: Tally) -> bool:
    """Up to another processor's rounding, which in float32 can move a sample across a jump."""
    mean, moments = ours.difference.mean, ours.difference
    share = 1e-3 if task.term.kind == Kind.EXACT else 0.5
    allowed = share * np.sqrt(moments.variance / moments.count) + 1e-9 * np.abs(mean)
    allowed += 1e-12 * np.abs(ours.moments[-1].mean)
    return bool((np.abs(theirs.difference.mean - mean) <= allowed).all())


class Workers:
    """`count` is how many tasks can run at once; by default the cores, or the executor's size.

    If they are to be `checked`, one of their first answers is compared with this thread's own.
    """

    def __init__(self, count: int | None, executor: Any = None, checked: bool = False) -> None:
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
        self._cluster = client if count is None and hasattr(client, "nthreads") else None
        self._counted = -float("inf")
        if count is None:
            count = getattr(executor, "_max_workers", None) or usable_cores()
        self._count = check.integer("workers", count, at_least=1, at_most=MOST_WORKERS)

    @property
    def count(self) -> int:
        """A cluster is counted again and again, since its workers come and go."""
        if self._cluster is not None and time.monotonic() > self._counted + RECOUNT_SECONDS:
            self._count = max(1, sum(self._cluster.nthreads().values()))
            self._counted = time.monotonic()
        return self._count

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def run(self, tasks: Iterable[Task], work: float) -> Iterator[tuple[Task, Tally]]:
        """Each task with its tally, in order. `work` is theirs in all."""
        tasks = iter(tasks)
        if self._shares(work) and work >= self._next_check:
            # A first round is short, so a clash of threads may only show in a later one.
            self._next_check = 8 * work if work < _WORK_WORTH_SENDING else math.inf
            yield from self._checked([*itertools.islice(tasks, 2 * self.count)], work)
        yield from self._run(tasks, work)

    def _shares(self, work: float) -> bool:
        if self._executor is None:
            return self._count > 1 and work >= _WORK_WORTH_THREADS
        return work >= _WORK_WORTH_SENDING

    def _checked(self, tasks: list[Task], work: float) -> list[tuple[Task, Tally]]:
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
            for parcel, tallies in self._in_order(self._parcels(tasks, work), self._send, 2):
                yield from zip(parcel, tallies, strict=True)
        else:
            self._pool = pool = self._pool or ThreadPoolExecutor(self._count)
            yield from self._in_order(tasks, lambda task: pool.submit(run_task, task), 4)

    def _send(self, parcel: list[Task]) -> Any:
        # By value, so that functions defined in a notebook arrive with any executor.
        options = {"pure": False} if self._is_dask else {}
        return self._executor.submit(_run_parcel, cloudpickle.dumps(parcel), **options)

    def _in_order(
        self, items: Iterable[Any], submit: Callable[[Any], Any], depth: int
    ) -> Iterator[tuple[Any, Any]]:
        """Keeps at most `depth` items a worker in flight."""
        pending: deque[tuple[Any, Any]] = deque()
        try:
            for item in items:
                pending.append((item, submit(item)))
                while len(pending) >= depth * self.count:
                    if self._awaited(pending[0][1]):
                        yield pending[0][0], pending.popleft()[1].result()
            while pending:
                yield pending[0][0], pending.popleft()[1].result()
        finally:
            for _, future in pending:
                future.cancel()

    def _awaited(self, future: Any) -> bool:
        """False if a cluster is slow with it: meanwhile, new workers may want tasks."""
        if self._cluster is None:
            return True
        with suppress(TimeoutError, CancelledError):
            future.exception(RECOUNT_SECONDS)
        return bool(future.done())

    def _parcels(self, tasks: Iterable[Task], work: float) -> Iterator[list[Task]]:
        parcel: list[Task] = []
        for task in tasks:
            parcel.append(task)
            if sum(member.work for member in parcel) >= min(_PARCEL_WORK, work / (2 * self.count)):
                yield parcel
                parcel = []
        if parcel:
            yield parcel
