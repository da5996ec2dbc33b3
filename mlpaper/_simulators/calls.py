"""One call of a simulator. Run as a script, this module is a process that serves such calls.

It imports nothing of mlpaper, so that the process starts quickly.
"""

import itertools
import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import numpy as np

Solver = Callable[..., object]
"""The user's `function(level, x)`."""
Parcel = list[tuple[object, object]]
"""The level and the x of some calls that are sent together."""


class Reply(NamedTuple):
    """What came of one call. The call succeeded if there is no `trouble`."""

    seconds: float
    output: np.ndarray = np.empty(0)
    labels: list[str] | None = None
    """A name for each entry of the output, if it came from pandas or xarray."""
    trouble: str | None = None
    """What went wrong, as the end of a sentence that begins with "the simulator"."""
    cause: BaseException | str | None = None
    """The exception, or its traceback if it was raised in another process."""
    remedy: str | None = None
    """What to do about a failure that is no fault of the sample. Such a one is never skipped."""


def call(function: Solver, level: object, x: object) -> Reply:
    """Time one call, and convert its output to an array of floats."""
    started = time.perf_counter()
    try:
        output = function(level, x)
    except (Exception, SystemExit) as error:
        return Reply(time.perf_counter() - started, trouble=f"raised {error!r}", cause=error)
    seconds = time.perf_counter() - started
    with suppress(ValueError, TypeError):
        array = np.asanyarray(output)
        if array.dtype.kind in "biuf" and array.size:
            array = np.asarray(np.ma.filled(array.astype(float), np.nan))
            return Reply(seconds, array, _labels(output))
    remedy = "Return a real number, or an array of them"
    return Reply(seconds, trouble=f"returned {output!r:.200}", remedy=remedy)


def _labels(output: object) -> list[str] | None:
    """The labels of a pandas or xarray object, in the order of its flattened entries."""
    if (dims := getattr(output, "dims", ())) and hasattr(output, "get_index"):
        axes = [[f"{name}={label}" for label in output.get_index(name)] for name in dims]
        return [", ".join(sorted(cell)) for cell in itertools.product(*axes)]
    axes = getattr(output, "axes", [])
    return [", ".join(map(str, cell)) for cell in itertools.product(*axes)] if axes else None


def sendable(reply: Reply) -> Reply:
    """The reply with its exception as text, since a traceback does not survive pickling."""
    if isinstance(reply.cause, BaseException):
        return reply._replace(cause="".join(traceback.format_exception(reply.cause)))
    return reply


def _read(source: BinaryIO, requests: queue.SimpleQueue[bytes]) -> None:
    """Queue the requests. When the pipe closes, end this process and any that it has started."""
    try:
        while True:
            requests.put(pickle.load(source))
    finally:
        if hasattr(os, "killpg"):
            os.killpg(0, signal.SIGKILL)
        os._exit(0)


def _serve() -> None:
    # The pipes are put out of the reach of whatever the simulator reads and prints.
    source, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read, args=(source, requests), daemon=True).start()

    def send(reply: object) -> None:
        sys.stdout.flush()
        replies.write(pickle.dumps(reply))
        replies.flush()

    sys.path[:] = pickle.loads(requests.get())
    try:
        function = pickle.loads(requests.get())
    except Exception:
        return send(traceback.format_exc())
    send(None)
    while True:
        for level, x in pickle.loads(requests.get()):
            # A plain tuple, because here the class is `__main__.Reply`, which the parent lacks.
            send(tuple(sendable(call(function, level, x))))


if __name__ == "__main__":
    _serve()
