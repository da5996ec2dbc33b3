"""One call of a simulator, wherever it runs; as a script, a process that serves such calls.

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
from typing import Any, BinaryIO

import numpy as np

Reply = tuple[Any, float, str | None, Any, list[str] | None]
"""The output, the seconds, what went wrong if anything did, its exception or traceback, and the
label of each of the output's entries, if they have any."""
Parcel = list[tuple[Any, Any]]
"""The level and the x of some calls."""


def call(function: Callable[[Any, Any], Any], level: Any, x: Any) -> Reply:
    """The output is an array of floats; or, if it cannot be one, its description."""
    started = time.perf_counter()
    try:
        output = function(level, x)
    except (Exception, SystemExit) as error:
        return None, time.perf_counter() - started, f"raised {error!r}", error, None
    seconds = time.perf_counter() - started
    try:
        array = np.asanyarray(output)
        if array.dtype.kind in "biuf" and array.size:
            array = np.asarray(np.ma.filled(array.astype(float), np.nan))
            return array, seconds, None, None, _labels(output)
    except (ValueError, TypeError):
        pass
    return repr(output)[:200], seconds, None, None, None


def _labels(output: object) -> list[str] | None:
    """Those of a pandas or xarray object, in the order of its flattened entries."""
    if (dims := getattr(output, "dims", ())) and hasattr(output, "get_index"):
        axes = [[f"{name}={label}" for label in output.get_index(name)] for name in dims]
        return [", ".join(sorted(cell)) for cell in itertools.product(*axes)]
    axes = getattr(output, "axes", [])
    return [", ".join(map(str, cell)) for cell in itertools.product(*axes)] if axes else None


def sendable(reply: Reply) -> Reply:
    """An exception may not survive pickling, and its traceback does not."""
    output, seconds, trouble, cause, labels = reply
    return output, seconds, trouble, cause and "".join(traceback.format_exception(cause)), labels


def _read(source: BinaryIO, requests: queue.SimpleQueue[bytes]) -> None:
    """When the run ends, or is killed, this process and those that it started end too."""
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
            send(sendable(call(function, level, x)))


if __name__ == "__main__":
    _serve()
