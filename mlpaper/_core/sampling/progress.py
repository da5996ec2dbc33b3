"""A progress bar where somebody is watching, and a notice of a long run wherever it runs."""

import sys
import time
import warnings
from typing import Any

_QUIET_SECONDS = 2.0  # a shorter run shows no bar unless one is asked for
# The user is warned of a longer run than this, once its speed has been timed over a few laps.
_LONG_SECONDS, _TIMING_SECONDS, _TIMINGS = 600.0, 0.4, 3


def _watched() -> bool:
    """True if a person is at the terminal or the notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if kernel := getattr(shell, "kernel", None):
        # Tools that run notebooks unattended, such as papermill and nbval, take no input.
        return bool(kernel.get_parent().get("content", {}).get("allow_stdin"))
    return sys.stderr is not None and sys.stderr.isatty()


class Progress:
    """Counts declared work. `shown` is True, False, or None for long runs that are watched."""

    def __init__(self, shown: bool | None, unit: str) -> None:
        self._unit = unit
        self._wanted = _watched() if shown is None else shown
        self._appears = time.monotonic() + (_QUIET_SECONDS if shown is None else 0)
        self._bar: Any = None  # tqdm is imported only when a bar is shown
        self._done = self._expected = 0.0
        self._lap, self._speeds, self._announced = (time.monotonic(), 0.0), list[float](), False

    def expect(self, work: float) -> None:
        """Note that this much work is still to come."""
        self._expected = self._done + work

    def advance(self, work: float) -> None:
        self._done, now = self._done + work, time.monotonic()
        if not self._announced and now - self._lap[0] > _TIMING_SECONDS:
            self._time(now)
        if self._bar is None and self._wanted and now >= self._appears:
            from tqdm import tqdm

            done = self._done - work
            self._bar = tqdm(initial=done, unit=self._unit, unit_scale=True, leave=False)
        if self._bar is not None:
            self._bar.total = max(self._expected, self._done)
            self._bar.update(work)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _time(self, now: float) -> None:
        """End a lap, and warn if the run will be long.

        The fastest of the last few laps counts, since compiling a kernel may have stalled the
        others.
        """
        (started, done), self._lap = self._lap, (now, self._done)
        self._speeds.append((self._done - done) / (now - started))
        seconds = (self._expected - self._done) / max(self._speeds[-_TIMINGS:])
        if len(self._speeds) >= _TIMINGS and seconds > _LONG_SECONDS:
            self._announced = True
            units = (2 * 86400, 86400, "days"), (2 * 3600, 3600, "hours"), (0, 60, "minutes")
            unit, name = next((unit, name) for least, unit, name in units if seconds > least)
            duration = f"{seconds / unit:,.0f} {name}"
            warnings.warn(
                f"this run will take about {duration} at its present speed. Ctrl-C stops it and "
                "keeps the samples; a looser tolerance or fewer samples would shorten it.",
                stacklevel=1,
            )
