"""A book of options and stock, read from a table."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .. import _checks as check
from .. import _labels as labels
from .._labels import Names, key
from .._limits import MOST_ASSETS
from .._models.gbm import GBM

_COLUMNS = ("asset", "kind", "strike", "maturity", "quantity")
_SIDES = {"call": 1, "put": -1, "stock": 0}


class Position(NamedTuple):
    row: Any
    asset: int
    side: int
    """1 for a call, -1 for a put, 0 for stock."""
    strike: float
    maturity: float
    quantity: float


class Portfolio:
    """Long and short European calls, puts and stock on the assets of a `GBM`.

    Parameters
    ----------
    model : GBM
    options : DataFrame, or a sequence of dicts
        With the columns asset, kind ("call", "put" or "stock"), strike, maturity (in years from
        now) and quantity (negative for short), in any order and letter case. Stock needs no strike
        or maturity. Other columns are ignored.
    assets : sequence of str, optional
        The assets' names, in the model's order; by default the model's own. Without them an asset
        may also be its number, from 0.
    """

    def __init__(self, model: GBM, options: Any, assets: Sequence[str] | None = None) -> None:
        self.model: GBM = check.instance("model", model, GBM, "a GBM, with a spot for each asset")
        if model.curves:
            raise ValueError(f"model={model!r} has a Curve, which a book cannot take; pass numbers")
        given = model.names if assets is None else _checked_names(model, assets)
        # The model's own names keep its order, but plain lists could then follow either.
        places = labels.order(given, model.names) if labels.overlap(given, model.names) else None
        self._other_order = given if places and places != sorted(places) else None
        self.names = model.names if self._other_order else given
        for name in "spot", "vol", "dividend", "correlation":
            self._check_order(f"the model's {name}", getattr(model, name))
        rows = list(_rows(options))
        if assets is None:
            used = [cells["asset"] for _, cells in rows if not _is_empty(cells.get("asset"))]
            self._numbers = labels.numbering("the asset column", used, self.names, model.assets)
        else:
            self._numbers = {key(name): number for number, name in enumerate(self.names or ())}
        self.positions = tuple(self._position(label, cells) for label, cells in rows)
        if not self.positions:
            raise ValueError("options has no rows; pass at least one position")

    def __repr__(self) -> str:
        return f"Portfolio({len(self.positions)} positions on {self.model.assets} assets)"

    def value(self, spot: Any = None, time: float = 0.0) -> Any:
        """The Black–Scholes value at `time`, for spots of shape (assets, ...) or today's.

        Labelled spots are aligned, and a table may have the assets as its rows or its columns.
        """
        model, total = self.model, np.float64(0)
        spot = model.each("spot") if spot is None else self._spots(spot)
        if len(spot) != model.assets:
            raise ValueError(
                f"spot has {len(spot)} rows; pass one for each of {model.assets} assets"
            )
        self.check_alive("time", time)
        for _, asset, side, strike, maturity, quantity in self.positions:
            worth = spot[asset]
            if side:
                left = maturity - time
                forward = worth * np.exp((model.rate - model.each("dividend")[asset]) * left)
                spread = max(model.each("vol")[asset] * math.sqrt(left), 1e-12)
                d = np.log(forward / strike) / spread + spread / 2
                worth = forward * ndtr(side * d) - strike * ndtr(side * (d - spread))
                worth = side * math.exp(-model.rate * left) * worth
            total = total + quantity * worth
        return total if np.ndim(total) else float(total)

    def aligned(self, name: str, values: Any) -> Any:
        """`values` in the model's order, by the book's names for the assets or by the model's."""
        result = labels.aligned(name, values, self._matching(labels.of(values)) or self.names)
        if self._other_order and np.ndim(result) == 1:  # scenarios come from `Loss.spots`
            self._check_order(name, result)
        return result

    def _check_order(self, name: str, values: Any) -> None:
        if self._other_order and labels.goes_by_place(values, self.names):
            raise ValueError(
                f"{name} does not name the assets, and could follow assets="
                f"{labels.shown(self._other_order)} or the model's {labels.shown(self.names or ())}"
                "; label it, or put both in one order"
            )

    def _matching(self, given: Names | None) -> Names | None:
        return next((n for n in (self.names, self.model.names) if labels.order(given, n)), None)

    def _spots(self, spot: Any) -> np.ndarray:
        if axes := labels.axes(spot):
            fitting = [labels.along(axis) if len(axis) <= MOST_ASSETS else None for axis in axes]
            named = (i for i, x in enumerate(fitting) if labels.are_names(x) and self._matching(x))
            axis = next(named, 0)
            values = np.moveaxis(np.asarray(spot, float), axis, 0)
            if len(values) != self.model.assets and not labels.are_names(fitting[axis]):
                return values
            spot = labels.attach(values, fitting[axis])
        elif isinstance(spot, Mapping):
            items = labels.entries("spot", spot, MOST_ASSETS)
            spot = labels.attach(np.broadcast_arrays(*items), labels.of(items))
        return np.asarray(self.aligned("spot", spot), float)

    def check_alive(self, name: str, time: float) -> None:
        for position in self.positions:
            if position.side and position.maturity < time:
                raise ValueError(
                    f"row {position.row}: maturity={position.maturity} is before {name}={time}; "
                    f"take an earlier {name}, or leave the option out"
                )

    def _position(self, label: Any, cells: dict[str, Any]) -> Position:
        def cell(column: str) -> Any:
            if column not in cells:
                raise ValueError(
                    f"there is no column {column!r}; the columns are {', '.join(_COLUMNS)}"
                )
            if _is_empty(cells[column]):
                raise ValueError(f"{column} is empty; fill it in")
            return cells[column]

        try:
            side = _SIDES[check.choice("kind", key(cell("kind")), _SIDES)]
            asset = self._numbers[check.choice("asset", key(cell("asset")), self._numbers)]
            strike, maturity = (
                check.number(column, _as_number(cell(column)), above=0) if side else 0.0
                for column in ("strike", "maturity")
            )
            quantity = check.number("quantity", _as_number(cell("quantity")))
        except (ValueError, TypeError) as error:
            raise ValueError(f"options, row {label}: {error}") from None
        return Position(label, asset, side, strike, maturity, quantity)


def _checked_names(model: GBM, assets: Iterable[Any]) -> Names:
    names, own = tuple(itertools.islice(assets, model.assets + 1)), model.names
    if not len(set(map(key, names))) == len(names) == model.assets:
        raise ValueError(f"assets={assets!r} does not fit; pass {model.assets} different names")
    if own is None or labels.order(names, own):
        return names
    texts = {key(name) for name in own if isinstance(name, str)}
    if any(key(new) in texts and key(new) != key(old) for new, old in zip(names, own, strict=True)):
        raise ValueError(
            f"assets={labels.shown(names)} has only some of the model's names, "
            f"{labels.shown(own)}, and in other places; leave assets out, or follow that order"
        )
    return names


def _rows(options: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each row's label and cells, without the rows that are wholly empty."""
    rows: Iterable[tuple[Any, Any]]
    if hasattr(options, "iterrows"):
        rows = options.iterrows()
    elif isinstance(options, Iterable) and not isinstance(options, str | Mapping):
        rows = enumerate(options)
    else:
        raise TypeError(f"options={options!r} is not a table; pass a DataFrame or a list of dicts")
    for label, row in rows:
        if not hasattr(row, "items"):
            raise TypeError(f"options, row {label}: {row!r} has no column names; pass a dict")
        cells: dict[str, Any] = {}
        for column, value in row.items():
            if key(column) in _COLUMNS and key(column) in cells:
                raise ValueError(
                    f"options, row {label}: the column {column!r} comes twice; keep one"
                )
            cells[key(column)] = value
        if not all(map(_is_empty, cells.values())):
            yield label, cells


def _is_empty(value: Any) -> bool:
    return value.strip() == "" if isinstance(value, str) else str(value) in ("None", "nan", "<NA>")


def _as_number(value: Any) -> Any:
    try:
        return value if isinstance(value, bool) else float(value)
    except (ValueError, TypeError):
        return value
