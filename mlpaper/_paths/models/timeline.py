"""A path's event times, and its parameters as formulas of the interval between two of them."""

from collections.abc import Collection, Hashable, Iterable
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.nodes import Node, T, given, parameter
from .curves import Curve, Floats
from .stability import Numbers

SAME_TIME = 1e-10
"""Times that differ by less than this share of the maturity count as one time."""


def time_unit(maturity: float) -> float:
    """A year, unless the maturity shows that time is counted in far shorter or longer units."""
    return maturity / min(max(maturity, 1e-3), 30.0)


class Label(NamedTuple):
    """Names a parameter that a derivative is taken by.

    `point` is the index of a `Curve`'s value, or the second asset of a correlation.
    """

    name: str
    asset: int | None = None
    point: int | None = None


NOW, MATURITY = Label("time"), Label("maturity")


class Timeline:
    """The times that every grid must hold: a payoff's `dates`, and a model's `breaks`.

    Attributes
    ----------
    knots
        0, the maturity, and all the dates and breaks between them. They bound the intervals, whose
        number is the timeline's length.
    now, end
        The first and last knots, as parameters with the labels `NOW` and `MATURITY`.
    starts, ends
        Each interval's ends, as formulas that move with `now` and `end`.
    time
        The time at which a step evaluates its coefficients. That is its start, or just after if
        there are breaks, so that a coefficient which jumps there has its new value.
    """

    def __init__(
        self, maturity: float, dates: Iterable[float] = (), breaks: Iterable[float] = ()
    ) -> None:
        self.maturity, gap = maturity, SAME_TIME * maturity
        breaks = [*breaks]
        inner = np.unique([t for t in (*dates, *breaks) if gap < t < maturity - gap])
        self.knots = np.concatenate([[0], inner[np.diff(inner, prepend=0) > gap], [maturity]])
        self.now, self.end = parameter(0.0, NOW), parameter(maturity, MATURITY)
        first, last = (1.0 * (np.arange(len(self)) == k) for k in (0, len(self) - 1))
        self.starts = given(self.knots[:-1]) + self.now * given(first)
        self.ends = given(self.knots[1:]) + (self.end - maturity) * given(last)
        self.time = T + given(2 * gap * bool(breaks))

    def __len__(self) -> int:
        return len(self.knots) - 1

    def places(self, times: float | Floats) -> np.ndarray:
        """The index of the knot at each of these times."""
        reach = np.asarray(times) + SAME_TIME * self.maturity
        return np.searchsorted(self.knots, reach, "right") - 1

    def counts(self, times: Floats) -> tuple[Node, Node]:
        """How many of these times are now, and how many end each interval."""
        counts = np.bincount(self.places(times), minlength=len(self.knots))
        return given(counts[0]), given(counts[1:])

    def parameter(self, value: Curve | float, name: str, asset: int | None = None) -> Node:
        """A model's parameter as a symbol, with a value for each interval if it is a `Curve`."""
        if not isinstance(value, Curve):
            return parameter(value, Label(name, asset))
        points = value.points((self.knots[1:] + self.knots[:-1]) / 2)

        def partials(wanted: Collection[Hashable]) -> dict[Hashable, Numbers]:
            ours = (Label(name, asset, point) for point in np.unique(points).tolist())
            return {label: 1.0 * (points == label.point) for label in ours if label in wanted}

        return given(np.array(value.values)[points], partials)

    def accrued(self, rate: Curve | float, time: Node) -> Node:
        """The integral of the rate from 0 to a time within the current interval."""
        if not isinstance(rate, Curve):
            return self.parameter(rate, "rate") * time
        start = self.knots[:-1]
        return self._integral(rate, start) + self.parameter(rate, "rate") * (time - given(start))

    def accrued_by(self, rate: Curve | float, time: float) -> Node:
        """The integral of the rate from 0 to a date. A date at the maturity moves with `end`."""
        later = (self.end - self.maturity) * float(self.places(time) == len(self))
        if not isinstance(rate, Curve):
            return self.parameter(rate, "rate") * (given(time) + later)
        last = rate.values[int(rate.points(self.maturity * (1 - SAME_TIME)))]
        return self._integral(rate, time) + given(last) * later

    def elapsed(self, rate: Curve | float) -> Node:
        """The integral of the rate from 0 to `now`. It is zero, but its derivative is not."""
        return self.now * given(rate.values[0] if isinstance(rate, Curve) else rate)

    def _integral(self, rate: Curve, times: Numbers) -> Node:
        edges, values = np.array([0, *rate.times[:-1], np.inf]), np.array(rate.values)
        points = rate.points(times)
        wholes = np.append(0, (values[:-1] * np.diff(edges[:-1])).cumsum())

        def partials(wanted: Collection[Hashable]) -> dict[Hashable, Numbers]:
            ours = (k for k in range(len(values)) if Label("rate", None, k) in wanted)
            return {
                Label("rate", None, k): np.clip(times, *edges[k : k + 2]) - edges[k] for k in ours
            }

        return given(wholes[points] + values[points] * (times - edges[points]), partials)
