"""Who calls a simulator: this thread, processes of our own, or the user's executor."""

import itertools
import math
import pickle
import queue
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import cloudpickle

from .._core.sampling.workers import RECOUNT_SECONDS, Workers, parcels
from .._core.saving.record import Place
from .arguments import Request
from .calls import Parcel, Reply, Solver, call, sendable
from .processes import Processes, timed_out
from .simulator import Simulator

# Quick calls are sent in parcels, since sending one takes 0.4 ms, or a few ms with Dask.
_PARCEL_SECONDS, _MOST_CALLS = 0.04, 64
_FETCHING_SECONDS = 5  # a finished result that takes longer to fetch was lost with its worker


class Callers(Workers):
    """Makes a simulator's calls. By default one runs at a time, as a solver may write files."""

    def __init__(self, problem: Simulator, count: int | None, executor: Executor | None) -> None:
        super().__init__(1 if count is None and executor is None else count, executor)
        self._function, self._timeout = problem.function, problem.timeout
        self._processes: Processes | None = None
        self._ending = math.inf
        self._submit: Callable[[Parcel], Future[list[Reply]]] | None = None
        if isinstance(executor, ThreadPoolExecutor):
            self._submit = partial(self._to_executor, _call_all, self._function, self._timeout)
        elif executor is not None:
            pickled, run = self._pickled(), secrets.token_hex(8)
            # Dask sends the result of a task to each worker once, and can make it again.
            function = self._to_executor(bytes, pickled) if self._is_dask else pickled
            self._submit = lambda parcel: self._to_executor(
                _remote, function, run, self._timeout, cloudpickle.dumps(parcel)
            )
        elif self._count > 1 or self._timeout:
            self._processes = Processes(self._count, self._pickled(), self._timeout)
            self._submit = self._processes.submit

    @property
    def are_elsewhere(self) -> bool:
        return self._submit is not None

    def close(self) -> None:
        if self._processes:
            self._processes.close()

    def calls(
        self,
        requests: Iterable[Request],
        ahead: int = 2,
        seconds: Callable[[Place], float] = lambda _: math.inf,
    ) -> Iterator[tuple[Place, Reply]]:
        """Yield the replies as they come, with up to `ahead` parcels in flight per worker.

        `seconds` gives the expected time of a call, so that quick ones can share a parcel.
        """
        if self._submit is None:
            for place, level, x in requests:
                yield place, call(self._function, level, x)
                if self._ending < math.inf:
                    break
            return
        pending: dict[Future[list[Reply]], list[Place]] = {}
        done: queue.SimpleQueue[Future[list[Reply]]] = queue.SimpleQueue()
        least = _PARCEL_SECONDS / _MOST_CALLS
        waiting = parcels(requests, lambda r: max(seconds(r[0]), least), lambda: _PARCEL_SECONDS)
        try:
            while time.monotonic() < self._ending:
                room = ahead * self.count - len(pending) if self._ending == math.inf else 0
                for parcel in itertools.islice(waiting, max(room, 0)):
                    future = self._submitted([(level, x) for _, level, x in parcel])
                    pending[future] = [place for place, _, _ in parcel]
                    future.add_done_callback(done.put)
                if not pending:
                    return
                with suppress(queue.Empty):
                    future = done.get(timeout=RECOUNT_SECONDS)
                    if replies := self._replies(future):
                        yield from zip(pending.pop(future), replies, strict=False)
                    else:
                        done.put(future)
        finally:
            for future in pending:
                future.cancel()

    def wind_up(self, seconds: float) -> None:
        """Begin no further call, and wait at most `seconds` for those in flight."""
        self._ending = min(self._ending, time.monotonic() + seconds)

    def _submitted(self, parcel: Parcel) -> Future[list[Reply]]:
        assert self._submit
        try:
            return self._submit(parcel)
        except BrokenExecutor as error:
            failed = Future[list[Reply]]()
            failed.set_exception(error)
            return failed

    def _replies(self, future: Future[list[Reply]]) -> list[Reply] | None:
        """A finished parcel's replies, or None if Dask has lost them and is making them again."""
        try:
            return future.result(_FETCHING_SECONDS)
        except TimeoutError:
            return None
        except Exception as error:
            if self._executor is None:
                raise
            trouble = "was running when the executor lost a worker"
            remedy = "If the function can crash, pass workers in place of executor"
            return [Reply(0.0, trouble=trouble, cause=error, remedy=remedy)]

    def _pickled(self) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self._function))
        except Exception as error:
            raise ValueError(
                f"function={self._function!r} cannot be sent to another process ({error}); define "
                "it in a module that can be imported, or pass no workers, executor or timeout"
            ) from error


_loaded = threading.local()


def _remote(function: bytes, run: str, timeout: float | None, parcel: bytes) -> list[Reply]:
    """Make a parcel's calls on an executor's worker.

    Each thread loads its own copy of the function for each run, since a solver may keep work space.
    """
    try:
        if getattr(_loaded, "run", None) != run:
            _loaded.function, _loaded.run = pickle.loads(function), run
        arguments = pickle.loads(parcel)
    except Exception as error:
        trouble = f"could not be loaded by a worker ({error!r})"
        remedy = "Install on the workers all that the function imports"
        return [sendable(Reply(0.0, trouble=trouble, cause=error, remedy=remedy))]
    return [*map(sendable, _call_all(_loaded.function, timeout, arguments))]


def _call_all(function: Solver, timeout: float | None, parcel: Parcel) -> list[Reply]:
    return [_call_with_timeout(function, timeout, level, x) for level, x in parcel]


def _call_with_timeout(function: Solver, timeout: float | None, level: object, x: object) -> Reply:
    """An executor's worker is not ours to kill, so a call that hangs is left behind in a thread."""
    if timeout is None:
        return call(function, level, x)
    replies: list[Reply] = []
    thread = threading.Thread(target=lambda: replies.append(call(function, level, x)), daemon=True)
    thread.start()
    thread.join(timeout)
    return replies[0] if replies else timed_out(timeout, timeout)
