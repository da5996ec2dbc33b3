"""What an option is written on: one number computed from the assets."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from ... import _checks as check
from ... import _labels as labels
from ..._compiler.formulas.functions import (
    maximum,
    minimum,
    total,
    where,
)
from ..._compiler.formulas.nodes import SCALE, H, Node, given
from ..models.base import Process
from ..models.curves import Floats
from .charts import LOGS, PRICES, Chart
from .path import Bridge, Fixing, Path


class Functional(ABC):  # noqa: B024
    """A function of a path: what a `Statistic` and a `Payoff` have in common."""

    @property
    def event_times(self) -> tuple[float, ...]:
        """The dates that every grid must hold."""
        return ()

    @property
    def exact(self) -> bool:
        """True if an exact scheme leaves no bias, however few steps it takes."""
        return True

    def aligned(self, model: Process) -> Self:
        """A copy with any values for each asset put in the order of the model's assets."""
        return self

    def fit(self, model: Process, maturity: float) -> None:  # noqa: B027
        """Raise a ValueError if this model or this maturity does not suit."""


class Statistic(Functional):
    @abstractmethod
    def formula(self, path: Path) -> Node:
        """The statistic's value at maturity."""


@dataclass(frozen=True)
class Basket(Statistic):
    """Σ weights·S at maturity. Weights of both signs make a spread. Labels name their assets."""

    weights: Collection[float] | Mapping[str, float]

    def __post_init__(self) -> None:
        weights = check.labelled("weights", self.weights)
        check.assign(self, weights=weights if isinstance(weights, tuple) else (weights,))

    def aligned(self, model: Process) -> Self:
        weights = labels.aligned("weights", self.weights, model.names)
        return self if weights is self.weights else replace(self, weights=weights)

    def fit(self, model: Process, maturity: float) -> None:
        if len(self.weights) != (assets := model.assets):
            raise ValueError(
                f"weights={self.weights} does not fit a model of {assets} assets; pass one for each"
            )

    def formula(self, path: Path) -> Node:
        return total(given(w) * s for w, s in zip(self.weights, path.assets, strict=True))


@dataclass(frozen=True)
class Max(Statistic):
    """The highest of the assets at maturity. For one asset's highest over time, see `Highest`."""

    def formula(self, path: Path) -> Node:
        return functools.reduce(maximum, path.assets)


@dataclass(frozen=True)
class Min(Statistic):
    """The lowest of the assets at maturity. For one asset's lowest over time, see `Lowest`."""

    def formula(self, path: Path) -> Node:
        return functools.reduce(minimum, path.assets)


def check_single_asset(what: str, model: Process) -> None:
    """For a payoff, named `what`, that follows one asset through time."""
    if model.assets > 1 and not model.first_is_the_asset:
        raise ValueError(
            f"{what} follows one asset, not {model.assets}; pass one, or write a Contract"
        )


def check_dates(name: str, dates: tuple[float, ...], maturity: float) -> None:
    if dates and max(dates) > maturity * (1 + 1e-12):
        raise ValueError(
            f"{name}={labels.shown(dates)} go past maturity={maturity}; pass times in years, "
            "and the maturity to Paths"
        )


@dataclass(frozen=True)
class Average(Statistic):
    """The asset's arithmetic or geometric average: over all time, or on the `fixings`, in years.

    `past` holds the prices at fixings that are over. Past and future fixings have equal weights.
    """

    geometric: bool = False
    fixings: Any = None
    past: Floats = field(default=(), metadata=check.ADDED)

    def __post_init__(self) -> None:
        check.assign(self, geometric=check.flag("geometric", self.geometric))
        if self.fixings is not None:
            check.assign(self, fixings=check.times("fixings", self.fixings, increasing=False))
        past: float | tuple[float, ...] = ()
        if check.any_given(self.past):
            past = check.numbers("past", self.past, **({"above": 0} if self.geometric else {}))
            if self.fixings is None:
                raise ValueError(
                    f"past={self.past!r} needs fixings; pass the dates of those to come"
                )
        check.assign(self, past=past if isinstance(past, tuple) else (past,))

    @property
    def event_times(self) -> tuple[float, ...]:
        return tuple(self.fixings or ())

    @property
    def exact(self) -> bool:
        return bool(self.fixings or self.geometric)

    @property
    def chart(self) -> Chart:
        return LOGS if self.geometric else PRICES

    def fit(self, model: Process, maturity: float) -> None:
        check_single_asset("Average", model)
        check_dates("fixings", self.event_times, maturity)

    def formula(self, path: Path) -> Node:
        if self.geometric and path.start.value <= 0:
            raise ValueError("geometric=True needs a positive asset; take the arithmetic average")
        mean = self._of_fixings(path) if self.fixings else self._area(path) / path.timeline.end
        return np.exp(mean) if self.geometric else mean

    def _of_fixings(self, path: Path) -> Node:
        def add(fixing: Fixing, so_far: Node) -> list[Node]:
            return [so_far + fixing.dates * self.chart(fixing.asset)]

        past = given(np.sum(np.log(self.past) if self.geometric else self.past))
        (whole,) = path.on_dates(self.event_times, add, past)
        return whole / given(len(self.event_times) + len(self.past))

    def _area(self, path: Path) -> Node:
        """The integral of the asset, or of its logarithm, over time."""
        chart = self.chart
        elapsed = path.timeline.now * given(chart(path.start).value)
        # The bridge's own area is worth its cost only if the scheme's error does not drown it.
        if path.strong_order < 1 or not path.has_free_bridges:
            return path.on_steps(
                chart, lambda ends, area: area + 0.5 * H * (ends[0] + ends[1]), elapsed
            )
        normal = path.extra_normal()

        def add(bridge: Bridge, area: Node) -> list[Node]:
            bulge = np.sqrt(bridge.variance / 3) * normal
            return [area + 0.5 * SCALE * SCALE * (bridge.before + bridge.after + bulge)]

        return path.on_bridges(chart, add, elapsed)[0]


def _extreme(path: Path, side: float) -> Node:
    """The lowest price over all time if `side` is 1, or the highest if it is -1."""
    chart, normal = path.chart, path.extra_normal()

    def lower(bridge: Bridge, record: Node) -> list[Node]:
        return [minimum(bridge.lowest(side, normal), record)]

    (record,) = path.on_bridges(chart, lower, side * chart(path.start))
    return chart.price(side * record)


@dataclass(frozen=True)
class Extreme(Statistic):
    """The base of `Lowest`, whose `side` is 1, and of `Highest`, whose `side` is -1."""

    dates: Floats | None = None
    so_far: float | None = None
    side: ClassVar[float]

    def __post_init__(self) -> None:
        if self.dates is not None:
            check.assign(self, dates=check.times("dates", self.dates, increasing=False))
        if self.so_far is not None:
            check.assign(self, so_far=check.number("so_far", self.so_far))

    @property
    def event_times(self) -> tuple[float, ...]:
        return tuple(self.dates or ())

    def fit(self, model: Process, maturity: float) -> None:
        check_single_asset(type(self).__name__, model)
        check_dates("dates", self.event_times, maturity)

    def formula(self, path: Path) -> Node:
        further = minimum if self.side > 0 else maximum

        def update(fixing: Fixing, record: Node) -> list[Node]:
            return [where(fixing.dates > 0, further(fixing.asset, record), record)]

        if self.dates:
            (record,) = path.on_dates(self.dates, update, self.side * np.inf)
        else:
            record = _extreme(path, self.side)
        return record if self.so_far is None else further(record, given(self.so_far))


class Highest(Extreme):
    """The asset's highest price: from now to the maturity, or on the `dates`, in years.

    `so_far` is the highest before now. With `dates`, the spot only counts if one of them is 0.
    """

    side = -1.0


class Lowest(Extreme):
    """The asset's lowest price; see `Highest`."""

    side = 1.0


@dataclass(frozen=True)
class Rebound(Statistic):
    """How far the asset ends above its minimum (`side` 1), or below its maximum (-1)."""

    side: float

    def fit(self, model: Process, maturity: float) -> None:
        check_single_asset("Lookback", model)

    def formula(self, path: Path) -> Node:
        return self.side * (path.assets[0] - _extreme(path, self.side))
