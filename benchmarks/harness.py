"""Measure two things side by side, and compare the ratio with a target."""

import functools
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
_LONGEST = 2.0  # seconds; a ladder is not climbed beyond a run that takes longer

Run = Callable[[int], float]
"""A function from a seed to an answer."""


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
            target, met = f"≥ {self.at_least:,g}{self.unit}", self._met(self.value >= self.at_least)
        if self.at_most is not None:
            target, met = f"≤ {self.at_most:,g}{self.unit}", self._met(self.value <= self.at_most)
        digits = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return [self.measure, digits + self.unit, target, met, self.detail]

    @staticmethod
    def _met(held: bool) -> str:
        return "yes" if held else "**no**"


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


@functools.cache
def _achieved(run: Run, truth: float, seeds: int) -> tuple[float, float]:
    """A run's root-mean-square error and its mean time, over some seeds."""
    start = time.perf_counter()
    error = math.sqrt(sum((run(seed) - truth) ** 2 for seed in range(1, seeds + 1)) / seeds)
    return error, (time.perf_counter() - start) / seeds


@functools.cache
def _warm_time(run: Run, truth: float, seeds: int) -> float:
    """The better of two mean times. The first may have compiled what only some seeds try."""
    again = seconds(lambda: [*map(run, range(1, seeds + 1))]) / seeds
    return min(_achieved(run, truth, seeds)[1], again)


def least_time(settings: Iterable[Iterable[Run]], truth: float, error: float, seeds: int) -> float:
    """The best time in which any setting achieves a root-mean-square `error`.

    A setting is a ladder of runs of growing effort. It is climbed until it gets there, or is
    slower than the best so far; the time is interpolated between its last two rungs.
    The climb uses the known answer, and times one side alone: rivals do not take turns.
    """
    best = math.inf
    for ladder in settings:
        before = None
        for run in ladder:
            achieved, spent = _achieved(run, truth, seeds)
            if achieved <= error:
                spent = _warm_time(run, truth, seeds)
                if before:
                    missed, less = before[0], _warm_time(before[1], truth, seeds)
                    gain = math.log(missed / max(achieved, 1e-300))
                    spent = less * (spent / less) ** (math.log(missed / error) / gain)
                best = min(best, spent)
            if achieved <= error or spent > min(best, _LONGEST):
                break
            before = achieved, run
    return best
