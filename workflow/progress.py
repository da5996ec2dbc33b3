"""A line for each notebook, in the place of Snakemake's paragraph for each job."""

import logging
import sys
import time
from collections.abc import Mapping


class Progress(logging.Filter):
    """`notebooks` gives the notebook of each rule that runs one. Warnings and errors pass."""

    def __init__(self, notebooks: Mapping[str, str]) -> None:
        super().__init__()
        self._notebooks, self._total, self._done = notebooks, 0, 0
        self._running: dict[int, tuple[str, float]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        fields = vars(record)
        if "stats" in fields:
            self._total = sum(rule in self._notebooks for rule in fields["stats"])
            print(f"Notebooks to run: {self._total}.", file=sys.stderr, flush=True)
        elif fields.get("event") == "job_info" and fields["rule_name"] in self._notebooks:
            self._running[fields["jobid"]] = self._notebooks[fields["rule_name"]], time.monotonic()
        elif fields.get("job_id") in self._running:
            name, started = self._running.pop(fields["job_id"])
            self._done += 1
            line = f"[{self._done}/{self._total}] {name}, {time.monotonic() - started:.0f} s"
            print(line, file=sys.stderr, flush=True)
        return record.levelno > logging.INFO or "Nothing to be done" in record.getMessage()


def show_progress(logger: logging.Logger, notebooks: Mapping[str, str]) -> None:
    """On the terminal alone; the log under `.snakemake/log` keeps everything."""
    for handler in logger.handlers:
        if handler.name == "DefaultStreamHandler":
            handler.filters.insert(0, Progress(notebooks))
