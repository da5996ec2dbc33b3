"""Who calls a simulator: this thread, processes of our own, or the user's executor."""

import itertools
import math
import pickle
import queue
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import cloudpickle

from .._core.sampling.workers import RECOUNT_SECONDS, Workers
from .._core.saving.record import Place
from .arguments import Request
from .calls import Parcel, Reply, call, sendable
from .failures import LOST, NOT_LOADED
from .processes import Processes, hung
from .simulator import Simulator

_PARCEL_SECONDS, _MOST_CALLS = 0.04, 64  # sending one takes 0.4 ms, or a few with Dask
_FETCHING_SECONDS = 5


class Callers(Workers):
    """By default there is one, since a solver may write files or keep state."""

    def __init__(self, problem: Simulator, count: int | None, executor: Any = None) -> None:
        super().__init__(1 if count is None and executor is None else count, executor)
        self._function, self._timeout = problem.function, problem.timeout
        self._processes: Processes | None = None
        self._ending = math.inf
        self._submit: Callable[[Parcel], Any] | None = None
        if isinstance(executor, ThreadPoolExecutor):
            self._submit = lambda some: executor.submit(_all, self._function, self._timeout, some)
        elif executor is not None:
            options = {"pure": False} if self._is_dask else {}
            # Dask sends the result of a task to each worker once, and can make it again.
            function, run = self._pickled(), secrets.token_hex(8)
            function = executor.submit(bytes, function, **options) if self._is_dask else function
            self._submit = lambda parcel: executor.submit(
                _remote, function, run, self._timeout, cloudpickle.dumps(parcel), **options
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
        """Replies as they come. Calls whose `seconds` are few go in parcels, `ahead` a worker."""
        if self._submit is None:
            for place, level, x in requests:
                yield place, call(self._function, level, x)
                if self._ending < math.inf:
                    break
            return
        pending: dict[Any, list[Place]] = {}
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        waiting = _parcels(requests, seconds)
        try:
            while time.monotonic() < self._ending:
                room = ahead * self.count - len(pending) if self._ending == math.inf else 0
                for parcel in itertools.islice(waiting, max(room, 0)):
                    future = self._submitted([each[1:] for each in parcel])
                    pending[future] = [each[0] for each in parcel]
                    future.add_done_callback(done.put)
                if not pending:
                    return
                with suppress(queue.Empty):
                    if replies := self._replies(future := done.get(timeout=RECOUNT_SECONDS)):
                        yield from zip(pending.pop(future), replies, strict=False)
                    else:
                        done.put(future)
        finally:
            for future in pending:
                future.cancel()

    def wind_up(self, seconds: float) -> None:
        """Begin no further call, and wait so long for those in flight."""
        self._ending = min(self._ending, time.monotonic() + seconds)

    def _submitted(self, parcel: Parcel) -> Any:
        assert self._submit
        try:
            return self._submit(parcel)
        except BrokenExecutor as error:
            (failed := Future[list[Reply]]()).set_exception(error)
            return failed

    def _replies(self, future: Any) -> list[Reply] | None:
        """None if Dask has to make it again, while others may have news."""
        try:
            return future.result(_FETCHING_SECONDS)
        except TimeoutError:
            return None
        except Exception as error:
            if self._executor is None:
                raise
            return [(None, 0.0, LOST, error, None)]

    def _pickled(self) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self._function))
        except Exception as error:
            raise ValueError(
                f"function={self._function!r} cannot be sent to another process ({error}); define "
                "it in a module that can be imported, or pass no workers, executor or timeout"
            ) from error


_loaded = threading.local()


def _parcels(
    requests: Iterable[Request], seconds: Callable[[Place], float]
) -> Iterator[list[Request]]:
    parcel, total = [], 0.0
    for request in requests:
        parcel.append(request)
        if (total := total + seconds(request[0])) > _PARCEL_SECONDS or len(parcel) == _MOST_CALLS:
            yield parcel
            parcel, total = [], 0.0
    if parcel:
        yield parcel


def _remote(function: bytes, run: str, timeout: float | None, parcel: bytes) -> list[Reply]:
    """Each thread has a copy of its own for each run, since a solver may keep work space."""
    try:
        if getattr(_loaded, "run", None) != run:
            _loaded.function, _loaded.run = pickle.loads(function), run
        arguments = pickle.loads(parcel)
    except Exception as error:
        return [sendable((None, 0.0, f"{NOT_LOADED} ({error!r})", error, None))]
    return [*map(sendable, _all(_loaded.function, timeout, arguments))]


def _all(function: Callable[[Any, Any], Any], timeout: float | None, parcel: Parcel) -> list[Reply]:
    return [_timed(function, timeout, level, x) for level, x in parcel]


def _timed(function: Callable[[Any, Any], Any], timeout: float | None, level: Any, x: Any) -> Reply:
    """An executor's worker is not ours to kill, so a call that hangs is left behind in a thread."""
    if timeout is None:
        return call(function, level, x)
    replies: list[Reply] = []
    thread = threading.Thread(target=lambda: replies.append(call(function, level, x)), daemon=True)
    thread.start()
    thread.join(timeout)
    return replies[0] if replies else (None, timeout, hung(timeout), None, None)
