"""A book of options and stock, and its value by Black–Scholes."""

import copy
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import date
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from .. import _checks as check
from .. import _labels as labels
from .._core.saving.recipe import Recipe, recipe_of
from .._labels import Names, key
from .._limits import MOST_ASSETS
from .._paths.models.gbm import GBM
from .books import listing, read_book
from .books.columns import Heading
from .books.position import Position

Numbers = np.ndarray | float


def black_scholes(side: Numbers, forward: Numbers, strike: Numbers, spread: Numbers) -> np.ndarray:
    """An option's undiscounted value. `side` is 1 for a call, -1 for a put; `spread` is σ√T."""
    d = np.log(forward / strike) / spread + spread / 2
    return side * (forward * ndtr(side * d) - strike * ndtr(side * (d - spread)))


class Portfolio:
    """Long and short European calls, puts and stock on the assets of a `GBM`.

    Print it to see the positions as they were read, and what was ignored.

    Parameters
    ----------
    model : GBM
    options : path, open file, DataFrame, or a sequence of dicts
        A path is that of a CSV, text or Excel file. The columns are asset, kind (call, put or
        stock), strike, maturity (years from now, or an expiry date) and quantity (negative for
        short); and if you have them multiplier, vol (a position's own implied volatility) and side
        (long or short). Their usual other names do too. Stock needs no strike or maturity.
    assets : sequence of str, optional
        The assets' names, in the model's order; by default the model's own. Without them an asset
        may also be its number, from 0.
    today : date or str, optional
        The day from which expiry dates count, in years of 365 days.
    columns : dict, optional
        What some columns mean: one of the names above, "years" or "days" to expiry, "vol %", or
        None to ignore one.
    decimal : {".", ","}, optional
    dayfirst : bool, optional
        These two settle 1,200 and 03/04/2027 where the rest of the table does not.
    sheet : str or int, optional
        Of a workbook that has several with positions.
    encoding : str, optional
        Of a text file; by default the one in which it shows the assets' names.
    """

    def __init__(
        self,
        model: GBM,
        options: object,
        assets: Sequence[str] | None = None,
        today: date | np.datetime64 | str | None = None,
        *,
        columns: Mapping[Heading, str | None] | None = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        sheet: str | int | None = None,
        encoding: str | None = None,
    ) -> None:
        self.model: GBM = check.instance("model", model, GBM, "a GBM, with a spot for each asset")
        if model.curves:
            raise ValueError(f"model={model!r} has a Curve, which a book cannot take; pass numbers")
        if model.jumps:
            raise ValueError(f"model={model!r} has jumps, which a book cannot take; leave them out")
        given = model.names if assets is None else _checked_names(model, assets)
        # If `assets` lists the model's names in another order, the model's order holds. An
        # unlabelled list could then follow either order, so `_check_order` refuses it.
        places = labels.order(given, model.names) if labels.overlap(given, model.names) else None
        self._other_order = given if places and places != sorted(places) else None
        self.names = model.names if self._other_order else given
        for name in "spot", "vol", "dividend", "correlation":
            self._check_order(f"the model's {name}", getattr(model, name))
        named = {key(name): number for number, name in enumerate(self.names or range(model.assets))}

        def numbering(used: Iterable[object]) -> dict[str, int]:
            if assets is not None:
                return named
            return labels.numbering("the asset column", used, self.names, model.assets)

        self.positions, self.today, self._notes, self._unit = read_book(
            options,
            named,
            numbering,
            model.each("vol"),
            today=today,
            columns=columns,
            decimal=decimal,
            dayfirst=dayfirst,
            sheet=sheet,
            encoding=encoding,
        )

    def replace(self, *, model: GBM) -> Self:
        """The same positions under another model of the same assets."""
        other = copy.copy(self)
        other.model = model
        return other

    def recipe(self) -> Recipe:
        """How a saved run knows the book: by its model, and by the terms of each position."""
        terms: Recipe = [
            [p.asset, p.side, p.strike, p.maturity, p.units, *([p.vol] if p.vol else [])]
            for p in self.positions
        ]
        return [recipe_of(self.model), terms]

    def __repr__(self) -> str:
        return f"Portfolio({len(self.positions)} positions on {self.model.assets} assets)"

    def __str__(self) -> str:
        rows = listing(self.positions, self.names, self._unit, self.model.each("vol"))
        value = self.value()
        worth = f"{self!r}, worth {value:,.{2 if abs(value) >= 1 else 6}f}"
        heading = f"{worth} on {self.today}" if self.today else worth
        return "\n".join([heading, rows, *self._notes])

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    def value(self, spot: object = None, time: float = 0.0) -> Any:
        """The Black–Scholes value at `time`, for spots of shape (assets, ...) or today's.

        Labelled spots are aligned, and a table may have the assets as its rows or its columns.
        """
        spots = self.model.each("spot") if spot is None else np.atleast_1d(self._spots(spot))
        if len(spots) != self.model.assets:
            raise ValueError(
                f"spot has {len(spots)} rows; pass one for each of {self.model.assets} assets"
            )
        if ended := next((p for p in self.positions if p.side and p.maturity < time), None):
            raise ValueError(
                f"{self._unit} {ended.row}: maturity={ended.maturity} is before time={time}, so "
                "its payoff depends on an earlier price; take an earlier time, or use a Loss, "
                "which follows the prices there"
            )
        total = self.value_of(self.positions, spots, time)
        return total if np.ndim(total) else float(total)

    def value_of(self, positions: Iterable[Position], spot: np.ndarray, time: float) -> np.ndarray:
        """The value of some positions, none of which has expired by `time`."""
        rate, total = self.model.rate, np.zeros(())
        carries = rate - self.model.each("dividend")
        for position, vol in self.with_vols(positions):
            worth = spot[position.asset]
            if position.side:
                left = position.maturity - time
                forward = worth * np.exp(carries[position.asset] * left)
                spread = max(vol * math.sqrt(left), 1e-12)
                worth = black_scholes(position.side, forward, position.strike, spread)
                worth = math.exp(-rate * left) * worth
            total = total + position.units * worth
        return total

    def with_vols(self, positions: Iterable[Position]) -> list[tuple[Position, float]]:
        """Each position with the volatility at which it is valued."""
        vols = self.model.each("vol").tolist()
        return [(position, position.vol or vols[position.asset]) for position in positions]

    def aligned(self, name: str, values: object) -> ArrayLike:
        """`values` in the model's order, by the book's names for the assets or by the model's."""
        result = labels.aligned(name, values, self._matching(labels.of(values)) or self.names)
        if self._other_order and np.ndim(result) == 1:  # scenarios come from `Loss.spots`
            self._check_order(name, result)
        return result

    def _check_order(self, name: str, values: object) -> None:
        if self._other_order and labels.goes_by_place(values, self.names):
            raise ValueError(
                f"{name} does not name the assets, and could follow assets="
                f"{labels.shown(self._other_order)} or the model's {labels.shown(self.names or ())}"
                "; label it, or put both in one order"
            )

    def _matching(self, given: Names | None) -> Names | None:
        """The book's names for the assets or the model's, whichever the `given` labels match."""
        return next((n for n in (self.names, self.model.names) if labels.order(given, n)), None)

    def _spots(self, spot: object) -> np.ndarray:
        """The user's spots as an array, with the assets on its first axis in the model's order."""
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


def _checked_names(model: GBM, assets: Iterable[Hashable]) -> Names:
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
