"""A simulator's calls since its last checkpoint, added to a file as each one finishes."""

import io
import json
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .record import Place, Record

_WORTH_SYNCING = 5  # seconds of work; against a power cut, since a kill loses nothing written


def _beside(checkpoint: str | os.PathLike[str]) -> Path:
    return Path(f"{os.fspath(checkpoint)}.journal")


@contextmanager
def kept_going(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turns a failure to write into a warning, since a full disk is no reason to lose a run."""
    try:
        yield
    except OSError as error:
        warnings.warn(
            f"the checkpoint {os.fspath(path)!r} could not be written ({error.strerror or error}). "
            "The run goes on, and the last good file is kept; make room, or save the result "
            "elsewhere",
            stacklevel=1,
        )


class Journal:
    """Each line is a checksum and a JSON list. `run` tells its lines from another run's."""

    def __init__(self, checkpoint: str | os.PathLike[str], run: str) -> None:
        self._path, self._run, self._unsynced = _beside(checkpoint), run, 0.0
        self._file: io.FileIO | None = None

    def add(self, place: Place, seconds: float, output: np.ndarray | None) -> None:
        entry = [self._run, *place, seconds, None if output is None else output.tolist()]
        line = json.dumps(entry).encode()
        with kept_going(self._path):
            self._file = self._file or self._path.open("ab", buffering=0)
            self._file.write(b"%08x %s\n" % (zlib.crc32(line), line))
            self._unsynced += seconds
            if self._unsynced > _WORTH_SYNCING:
                os.fsync(self._file.fileno())
                self._unsynced = 0.0

    def clear(self) -> None:
        """Delete the journal, once the checkpoint holds all of it."""
        if self._file:
            self._file.close()
            self._file = None
        self._path.unlink(missing_ok=True)


def replay(checkpoint: str | os.PathLike[str], record: Record) -> None:
    """Add what a killed run left, but for any line that the kill cut short."""
    try:
        lines = _beside(checkpoint).read_bytes().splitlines()
    except FileNotFoundError:
        return
    entries = [json.loads(x[9:]) for x in lines if x[:8] == b"%08x" % zlib.crc32(x[9:]) and x[9:]]
    # The last first, so that room is made once.
    for run, level, sample, side, seconds, output in reversed(entries):
        if run == record.about["run"]:
            record.reserve(level, sample + 1)
            record.add(
                Place(level, sample, side), seconds, None if output is None else np.array(output)
            )
