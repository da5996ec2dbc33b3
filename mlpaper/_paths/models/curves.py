"""Term structures: a parameter that changes at given times, and a table of local volatilities."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import _checks as check
from ... import _labels as labels
from ..._compiler.formulas.functions import kinked, lookup, piece
from ..._compiler.formulas.nodes import Node
from ..._limits import MOST_OUTPUTS

Floats = Sequence[float] | np.ndarray


@dataclass(frozen=True)
class Curve:
    """A parameter that is `values[k]` up to `times[k]`, in years, and the last value ever after.

    It stands for a rate, a dividend yield, a volatility or a parameter of Heston's. The values
    hold within their intervals: they are forward rates and forward volatilities, not zero rates
    or implied volatilities.
    """

    times: Floats
    values: Floats

    def __post_init__(self) -> None:
        times = _times(self.times)
        values = self.values
        if check.is_collection(values):
            values = labels.entries("values", values, MOST_OUTPUTS)
            values = labels.at_points("values", values, times, self.times)
        values = tuple(np.atleast_1d(check.numbers("values", values)).tolist())
        if not times[0]:
            raise ValueError(
                "times[0]=0 ends no interval; values[k] holds up to times[k], so leave it out"
            )
        if len(times) != len(values):
            raise ValueError(
                f"there are {len(times)} times and {len(values)} values; pass a value for each time"
            )
        check.assign(self, times=times, values=values)

    def points(self, times: float | np.ndarray) -> np.ndarray:
        """The index of the value that holds at each of these times."""
        return np.asarray(np.searchsorted(self.times[:-1], times))


Rate = float | Curve


def _times(given: Floats) -> tuple[float, ...]:
    """A lone whole number is plainly one time here, so it needs no warning."""
    return check.times("times", [given] if np.isscalar(given) else given)


def number_or_curve(name: str, value: object, **bounds: float) -> float | Curve:
    if not isinstance(value, Curve):
        return check.number(name, value, **bounds)
    for k, entry in enumerate(value.values):
        check.number(f"{name}.values[{k}]", entry, **bounds)
    return value


def raised(parameter: Curve | float, point: int | None, step: float) -> Curve | float:
    """A number plus `step`, or a curve with `step` added to one of its values."""
    if not isinstance(parameter, Curve):
        return parameter + step
    return Curve(parameter.times, [x + step * (k == point) for k, x in enumerate(parameter.values)])


def values_at(parameter: Curve | float, times: np.ndarray) -> np.ndarray:
    if isinstance(parameter, Curve):
        return np.array(parameter.values)[parameter.points(times)]
    return np.full(len(times), parameter)


@dataclass(frozen=True)
class Surface:
    """Local volatilities, `vols[i][j]` at `times[i]` and `spots[j]`, for `LocalVol`.

    It is linear in the time and in the price between them, and flat beyond them. A table that is
    labelled by the times and the spots is aligned with them.
    """

    times: Floats
    spots: Floats
    vols: Any

    def __post_init__(self) -> None:
        times = _times(self.times)
        spots = tuple(np.atleast_1d(check.numbers("spots", self.spots)).tolist())
        if (np.diff(spots) <= 0).any():
            raise ValueError(
                f"spots={labels.shown(spots)} do not increase; sort them, and vols too"
            )
        rows = self._rows(times, spots) if check.is_collection(self.vols) else []
        vols = tuple(check.numbers(f"vols[{i}]", row, at_least=0) for i, row in enumerate(rows))
        if len(vols) != len(times) or any(np.shape(row) != (len(spots),) for row in vols):
            raise ValueError(
                f"vols does not have {len(times)} rows of {len(spots)}; pass a row for each time, "
                "with an entry for each spot"
            )
        check.assign(self, times=times, spots=spots, vols=vols)

    def _rows(self, times: tuple[float, ...], spots: tuple[float, ...]) -> list[object]:
        """A table whose labels are the times and the spots may have them in any order."""
        table, axes = self.vols, [*map(labels.along, labels.axes(self.vols))]
        if len(axes) == 2 and labels.order(axes[0], spots) and not labels.order(axes[0], times):
            table = table.T if labels.are_names(axes[0]) else table
        rows = labels.entries("vols", table, MOST_OUTPUTS, flat=False)
        return [
            labels.at_points(
                "a row of vols", labels.entries("vols", row, MOST_OUTPUTS), spots, self.spots
            )
            if check.is_collection(row)
            else row
            for row in labels.at_points("vols", rows, times, self.times)
        ]

    def __call__(self, t: float, x: float | Floats) -> float | np.ndarray:
        """The volatility at a time and at one or several prices."""
        row = [np.interp(t, self.times, column) for column in zip(*self.vols, strict=True)]
        return np.interp(x, self.spots, row)

    def formula(self, t: Node, x: Node) -> Node:
        """The bilinear interpolant, as a formula of the time and the price."""
        times, spots = (
            np.append(p, p[-1] + 1) if len(p) == 1 else np.array(p)
            for p in (self.times, self.spots)
        )
        vols = np.broadcast_to(self.vols, (len(times), len(spots)))
        (row, t), (column, price) = piece(times, t), piece(spots, x)
        share = (t - lookup(times, row)) / lookup(np.diff(times), row)
        cell = row * (len(spots) - 1) + column
        slopes = np.diff(vols) / np.diff(spots)
        intercept, slope = (
            lookup(table, cell) + share * lookup(np.diff(table, axis=0), cell)
            for table in (vols[:, :-1] - slopes * spots[:-1], slopes)
        )
        return kinked(intercept + slope * price, x)


_LONGEST = 150  # years, as in insurers' curves of rates


def mistaken_times(model: object, maturity: float) -> str | None:
    """A message, if a model's times seem to be days or dates while the maturity is in years."""
    for name, times in _change_times(model):
        if maturity <= _LONGEST and max(times) > max(_LONGEST, 20 * maturity):
            return (
                f"{name} has the times {labels.shown(times)}, which look like days or dates "
                f"beside maturity={maturity:g}. Pass years from now, or leave out the points "
                "far beyond the maturity"
            )
    return None


def _change_times(model: object) -> Iterator[tuple[str, Floats]]:
    """The name and the times of each argument that changes in time."""
    for name, value in vars(model).items():
        if name == "breaks" and value:
            yield name, value
        for entry in value if isinstance(value, tuple) else [value]:
            if isinstance(entry, Curve | Surface) and len(entry.times) > 1:
                yield name, entry.times
