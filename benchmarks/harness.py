"""Measure two things side by side, and compare the ratio with a target."""

import time
from collections.abc import Callable
from dataclasses import dataclass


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
