"""A progress bar for long runs, shown only where somebody is watching."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 2.0


def _watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if kernel := getattr(shell, "kernel", None):
        # Tools that run notebooks unattended, such as papermill and nbval, take no input.
        return bool(kernel.get_parent().get("content", {}).get("allow_stdin"))
    return sys.stderr is not None and sys.stderr.isatty()


class Progress:
    """Counts declared work. `shown` is True, False, or None for long runs that are watched."""

    def __init__(self, shown: bool | None) -> None:
        self._wanted = _watched() if shown is None else shown
        self._appears = time.monotonic() + (_QUIET_SECONDS if shown is None else 0)
        self._bar: Any = None
        self._done = 0.0
        self.expected = 0.0

    def advance(self, work: float) -> None:
        self._done += work
        if self._bar is None and self._wanted and time.monotonic() >= self._appears:
            from tqdm import tqdm

            self._bar = tqdm(initial=self._done - work, unit="step", unit_scale=True, leave=False)
        if self._bar is not None:
            self._bar.total = max(self.expected, self._done)
            self._bar.update(work)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
