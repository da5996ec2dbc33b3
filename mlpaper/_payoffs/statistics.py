"""What an option is written on: one number computed from the assets."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from .. import _checks as check
from .. import _labels as labels
from .._formulas.functions import (
    TINY,
    at_least,
    log_of_positive,
    maximum,
    minimum,
    normal_cdf,
    total,
    where,
)
from .._formulas.nodes import SCALE, H, Node, given
from .._models.base import Model
from .charts import LOGS, PRICES, Chart
from .path import Bridge, Fixing, Path


class Statistic(ABC):
    event_times: tuple[float, ...] = ()
    exact: bool = True
    """As those of `Payoff`."""

    def aligned(self, model: Model) -> "Statistic":
        """The same, with whatever it holds for each asset in the model's order."""
        return self

    def fit(self, model: Model, maturity: float) -> None:  # noqa: B027
        """Raise if it makes no sense for them."""

    @abstractmethod
    def formula(self, path: Path) -> Any: ...


@dataclass(frozen=True)
class Basket(Statistic):
    """Σ weights·S at maturity. Weights of both signs make a spread. Labels name their assets."""

    weights: Any

    def __post_init__(self) -> None:
        weights = check.labelled("weights", self.weights)
        check.assign(self, weights=weights if isinstance(weights, tuple) else (weights,))

    def aligned(self, model: Model) -> "Basket":
        weights = labels.aligned("weights", self.weights, model.names)
        return self if weights is self.weights else replace(self, weights=weights)

    def fit(self, model: Model, maturity: float) -> None:
        if len(self.weights) != (assets := model.assets):
            raise ValueError(
                f"weights={self.weights} does not fit a model of {assets} assets; pass one for each"
            )

    def formula(self, path: Path) -> Any:
        return total(given(w) * s for w, s in zip(self.weights, path.assets, strict=True))


@dataclass(frozen=True)
class Max(Statistic):
    """The highest of the assets at maturity. For one asset's highest over time, see `Highest`."""

    def formula(self, path: Path) -> Any:
        return functools.reduce(maximum, path.assets)


@dataclass(frozen=True)
class Min(Statistic):
    """The lowest of the assets at maturity. For one asset's lowest over time, see `Lowest`."""

    def formula(self, path: Path) -> Any:
        return functools.reduce(minimum, path.assets)


def check_path(what: str, model: Model, maturity: float, **dates: Any) -> None:
    """For what follows one asset, on some dates."""
    if model.assets > 1 and not model.first_is_the_asset:
        raise ValueError(
            f"{what} follows one asset, not {model.assets}; pass one, or write a Contract"
        )
    check_dates(maturity, **dates)


def check_dates(maturity: float, **dates: Any) -> None:
    for name, times in dates.items():
        if times and max(times) > maturity * (1 + 1e-12):
            raise ValueError(
                f"{name}={labels.shown(times)} go past maturity={maturity}; pass times in years, "
                "and the maturity to Paths"
            )


@dataclass(frozen=True)
class Average(Statistic):
    """The asset's arithmetic or geometric average: over all time, or on the `fixings`, in years.

    `past` holds the values of fixings that are over. Each counts as much as one to come.
    """

    geometric: bool = False
    fixings: Any = None
    past: Any = field(default=(), metadata=check.ADDED)

    def __post_init__(self) -> None:
        check.assign(self, geometric=check.flag("geometric", self.geometric))
        if self.fixings is not None:
            check.assign(self, fixings=check.times("fixings", self.fixings, increasing=False))
        past: Any = ()
        if check.any_given(self.past):
            past = check.numbers("past", self.past, **({"above": 0} if self.geometric else {}))
            if self.fixings is None:
                raise ValueError(
                    f"past={self.past!r} needs fixings; pass the dates of those to come"
                )
        check.assign(self, past=past if isinstance(past, tuple) else (past,))

    @property
    def event_times(self) -> tuple[float, ...]:  # type: ignore[override]
        return self.fixings or ()

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return bool(self.fixings or self.geometric)

    @property
    def chart(self) -> Chart:
        return LOGS if self.geometric else PRICES

    def fit(self, model: Model, maturity: float) -> None:
        check_path("Average", model, maturity, fixings=self.fixings)

    def formula(self, path: Path) -> Any:
        if self.geometric and path.start.value <= 0:
            raise ValueError("geometric=True needs a positive asset; take the arithmetic average")
        mean = self._of_fixings(path) if self.fixings else self._area(path) / path.timeline.end
        return np.exp(mean) if self.geometric else mean

    def _of_fixings(self, path: Path) -> Any:
        def add(fixing: Fixing, so_far: Node) -> Any:
            return so_far + fixing.dates * self.chart(fixing.asset)

        past = given(np.sum(np.log(self.past) if self.geometric else self.past))
        return path.on_dates(self.fixings, add, past) / given(len(self.fixings) + len(self.past))

    def _area(self, path: Path) -> Any:
        chart = self.chart
        elapsed = path.timeline.now * given(chart(path.start).value)
        # The bridge's own area is worth its cost only if the scheme's error does not drown it.
        if path.strong_order < 1:
            return path.on_steps(
                chart, lambda ends, area: area + 0.5 * H * (ends[0] + ends[1]), elapsed
            )
        normal = path.extra_normal()

        def add(bridge: Bridge, area: Node) -> Any:
            bulge = np.sqrt(bridge.variance / 3) * normal
            return area + 0.5 * SCALE * SCALE * (bridge.before + bridge.after + bulge)

        return path.on_bridges(chart, add, elapsed)


def _extreme(path: Path, side: float) -> Any:
    """The lowest price over all time, for `side` 1, or the highest, for -1."""
    chart, normal = path.chart, path.extra_normal()

    def lower(bridge: Bridge, record: Node) -> Any:
        depth = -2 * log_of_positive(at_least(normal_cdf(normal), TINY))
        reach = np.sqrt((bridge.after - bridge.before) ** 2 + bridge.variance * depth)
        return minimum(0.5 * (side * (bridge.before + bridge.after) - reach), record)

    record = side * path.on_bridges(chart, lower, side * chart(path.start))
    return chart.price(record)


@dataclass(frozen=True)
class Extreme(Statistic):
    dates: Any = None
    so_far: float | None = None
    side: ClassVar[float]

    def __post_init__(self) -> None:
        if self.dates is not None:
            check.assign(self, dates=check.times("dates", self.dates, increasing=False))
        if self.so_far is not None:
            check.assign(self, so_far=check.number("so_far", self.so_far))

    @property
    def event_times(self) -> tuple[float, ...]:  # type: ignore[override]
        return self.dates or ()

    def fit(self, model: Model, maturity: float) -> None:
        check_path(type(self).__name__, model, maturity, dates=self.dates)

    def formula(self, path: Path) -> Any:
        further = minimum if self.side > 0 else maximum

        def update(fixing: Fixing, record: Node) -> Any:
            return where(fixing.dates > 0, further(fixing.asset, record), record)

        record = (
            path.on_dates(self.dates, update, self.side * np.inf)
            if self.dates
            else _extreme(path, self.side)
        )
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

    def fit(self, model: Model, maturity: float) -> None:
        check_path("Lookback", model, maturity)

    def formula(self, path: Path) -> Any:
        return self.side * (path.assets[0] - _extreme(path, self.side))
