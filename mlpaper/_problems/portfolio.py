"""A book of options and stock, read from a table."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .. import _checks as check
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
        The assets' names, in the model's order. Without them an asset is its number, from 0.
    """

    def __init__(self, model: GBM, options: Any, assets: Sequence[str] | None = None) -> None:
        self.model: GBM = check.instance("model", model, GBM, "a GBM, with a spot for each asset")
        names = list(range(model.assets)) if assets is None else list(assets)
        self._numbers = {_key(name): number for number, name in enumerate(names)}
        if not len(self._numbers) == len(names) == model.assets:
            raise ValueError(f"assets={assets!r} does not fit; pass {model.assets} different names")
        self.positions = tuple(self._position(label, cells) for label, cells in _rows(options))
        if not self.positions:
            raise ValueError("options has no rows; pass at least one position")

    def __repr__(self) -> str:
        return f"Portfolio({len(self.positions)} positions on {self.model.assets} assets)"

    def value(self, spot: Any = None, time: float = 0.0) -> Any:
        """The Black–Scholes value at `time`, for spots of shape (assets, ...) or today's."""
        model, total = self.model, np.float64(0)
        spot = model.each("spot") if spot is None else np.asarray(spot, float)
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
            side = _SIDES[check.choice("kind", _key(cell("kind")), _SIDES)]
            asset = self._numbers[check.choice("asset", _key(cell("asset")), self._numbers)]
            strike, maturity = (
                check.number(column, _as_number(cell(column)), above=0) if side else 0.0
                for column in ("strike", "maturity")
            )
            quantity = check.number("quantity", _as_number(cell("quantity")))
        except (ValueError, TypeError) as error:
            raise ValueError(f"options, row {label}: {error}") from None
        return Position(label, asset, side, strike, maturity, quantity)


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
            if _key(column) in _COLUMNS and _key(column) in cells:
                raise ValueError(
                    f"options, row {label}: the column {column!r} comes twice; keep one"
                )
            cells[_key(column)] = value
        if not all(map(_is_empty, cells.values())):
            yield label, cells


def _key(name: Any) -> str:
    """A name without its case or stray spaces. A spreadsheet's 2.0 is 2."""
    return str(name).strip().strip("\ufeff").casefold().removesuffix(".0")


def _is_empty(value: Any) -> bool:
    return value.strip() == "" if isinstance(value, str) else str(value) in ("None", "nan", "<NA>")


def _as_number(value: Any) -> Any:
    try:
        return value if isinstance(value, bool) else float(value)
    except (ValueError, TypeError):
        return value
