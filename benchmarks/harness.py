"""Measure two things side by side, and compare the ratio with a target."""

import math
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT, _RELEASE = Path(__file__).parents[1], "78388f7"
PEAK_MEMORY = """
import resource, sys
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
if sys.platform == "linux":  # where ru_maxrss starts from the parent's
    peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(peak / 1e6)
"""
"""The end of a script, which prints its peak in MB."""


@dataclass(frozen=True)
class Row:
    measure: str
    value: float
    detail: str
    at_least: float | None = None
    at_most: float | None = None
    unit: str = "×"

    def cells(self) -> list[str]:
        target, met = "–", "–"
        if self.at_least is not None:
            target, met = f"≥ {self.at_least:g}{self.unit}", self._met(self.value >= self.at_least)
        if self.at_most is not None:
            target, met = f"≤ {self.at_most:g}{self.unit}", self._met(self.value <= self.at_most)
        digits = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return [self.measure, digits + self.unit, target, met, self.detail]

    @staticmethod
    def _met(held: bool) -> str:
        return "yes" if held else "**no**"


@contextmanager
def release(commit: str = _RELEASE) -> Iterator[Path]:
    """A folder that holds the package of a release, by default the first."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "mlpaper"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def pin() -> None:
    """Keep this process to one core, since virtual ones differ in speed."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def side_by_side(*functions: Callable[[], object], repeats: int = 5) -> list[float]:
    """The best time of each function. They take turns, so a busy spell hits them alike."""
    rounds = [[seconds(function) for function in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def times(first: float, second: float) -> str:
    return f"{first:.3g} s against {second:.3g} s"


def each(first: float, second: float, count: float, what: str) -> str:
    return f"{first / count * 1e9:.3g} against {second / count * 1e9:.3g} ns a {what}"


def least_time(
    settings: Iterable[Iterable[Callable[[int], float]]], truth: float, error: float, seeds: int
) -> float:
    """The best time in which any setting achieves a root-mean-square `error`.

    A setting is a ladder of runs of growing effort. It is climbed until it gets there, or is
    slower than the best so far; the time is interpolated between its last two rungs.
    The climb uses the known answer, and times one side alone: rivals do not take turns.
    """
    best = math.inf
    for ladder in settings:
        before = None
        for run in ladder:
            start = time.perf_counter()
            achieved = math.sqrt(sum((run(s) - truth) ** 2 for s in range(1, seeds + 1)) / seeds)
            spent = (time.perf_counter() - start) / seeds
            if achieved <= error and before:
                share = math.log(before[0] / error) / math.log(before[0] / max(achieved, 1e-300))
                spent = before[1] * (spent / before[1]) ** share
            if achieved <= error or spent > best:
                best = min(best, spent)
                break
            before = achieved, spent
    return best
