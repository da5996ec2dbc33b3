"""Processes that call a simulator, any one of which can be killed without the others.

The pools of `concurrent.futures` cannot do that, nor say which call a crash belongs to. These
processes are fresh interpreters: a fork can hang a solver's threads, and `multiprocessing` would
run the user's script again.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import cloudpickle

from .._core.sampling.cores import usable_cores
from . import calls
from .calls import Parcel, Reply

_THREAD_SETTINGS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
_BROKEN_PIPE = EOFError, OSError, ValueError, pickle.UnpicklingError


class Processes:
    """A pool with one thread to tend each process.

    A process starts when it is first needed, and again after it has hung or crashed.
    """

    def __init__(self, count: int, function: bytes, timeout: float | None) -> None:
        self._function, self._timeout = function, timeout
        threads = str(max(usable_cores() // count, 1))
        self._environment = dict.fromkeys(_THREAD_SETTINGS, threads) | dict(os.environ)
        self._tenders = ThreadPoolExecutor(count)
        self._running: dict[int, subprocess.Popen[bytes]] = {}
        self._lock, self._closed = threading.Lock(), False

    def submit(self, parcel: Parcel) -> Future[list[Reply]]:
        return self._tenders.submit(self._calls, parcel)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._running.values():
                _kill(process)
        self._tenders.shutdown(cancel_futures=True)
        for process in self._running.values():
            _reap(process)

    def _calls(self, parcel: Parcel) -> list[Reply]:
        """Make a parcel's calls. After a hang or a crash, send the rest to a new process."""
        replies, last = [], None
        for done in range(len(parcel)):
            process = self._running.get(threading.get_ident()) or self._start()
            unsent = [] if process is last else [cloudpickle.dumps(parcel[done:])]
            replies.append(self._next_reply(process, unsent))
            last = process
        return replies

    def _next_reply(self, process: subprocess.Popen[bytes], unsent: list[bytes]) -> Reply:
        started = time.perf_counter()
        alarm = threading.Timer(self._timeout, _kill, [process]) if self._timeout else None
        try:
            if alarm:
                alarm.start()
            with suppress(*_BROKEN_PIPE):
                reply = Reply._make(_ask(process, *unsent))
                if not (alarm and time.perf_counter() - started >= alarm.interval):
                    return reply
        finally:
            if alarm:
                alarm.cancel()
        seconds = time.perf_counter() - started
        with self._lock:
            del self._running[threading.get_ident()]
        code = _reap(process)
        if self._timeout and seconds >= self._timeout:
            return timed_out(seconds, self._timeout)
        return Reply(seconds, trouble=f"ended its process, with exit code {code}")

    def _start(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise RuntimeError("the run has ended")
            self._running[threading.get_ident()] = process = subprocess.Popen(
                [sys.executable, "-P", calls.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self._environment,
                start_new_session=True,
            )
        try:
            trouble = _ask(process, pickle.dumps(sys.path), self._function)
        except _BROKEN_PIPE:
            trouble = "The process ended."
        if trouble:
            raise ValueError(
                "function cannot be loaded in another process; define it in your script or in a "
                f"module that can be imported, or pass neither workers nor timeout.\n{trouble}"
            )
        return process


def timed_out(seconds: float, timeout: float) -> Reply:
    return Reply(seconds, trouble=f"took longer than timeout={timeout:g} seconds")


def _ask(process: subprocess.Popen[bytes], *messages: bytes) -> Any:
    """Send the messages, and unpickle the process's next answer."""
    assert process.stdin and process.stdout
    process.stdin.write(b"".join(map(pickle.dumps, messages)))
    process.stdin.flush()
    return pickle.load(process.stdout)


def _kill(process: subprocess.Popen[bytes]) -> None:
    """Kill the process, and any program that it has started."""
    with suppress(ProcessLookupError, PermissionError):
        if process.returncode is None and hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()


def _reap(process: subprocess.Popen[bytes]) -> int:
    """Kill the process if it still runs, close its pipes, and return its exit code."""
    with suppress(subprocess.TimeoutExpired):
        process.wait(0.2)  # for its own exit code, if it is on its way out
    _kill(process)
    with suppress(OSError), process:
        pass
    return process.wait()
