"""From a table's rows to positions, with every bad row reported at once."""

import difflib
import functools
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._labels import key, shown
from . import words
from .cells import Cells
from .columns import Columns, Headings
from .doubts import raise_doubts
from .layout import Layout
from .lives import Lives
from .position import SIDES, Position
from .report import refusal, spans
from .table import Row, Table, is_nothing
from .vols import ImpliedVols


class Conventions(NamedTuple):
    """What the user has said of how the table is written."""

    headings: Headings
    today: date | None
    decimal: Any
    dayfirst: Any


class Reader:
    """`numbering` takes the asset column to each name's number; `vols` are the model's.

    Attributes
    ----------
    notes
        What was skipped, ignored or settled.
    """

    def __init__(
        self,
        table: Table,
        given: Conventions,
        names: set[str],
        numbering: Callable[[list[Any]], Mapping[str, int]],
        vols: np.ndarray,
    ) -> None:
        if not table.rows:
            raise ValueError(f"{table.name} has no rows; pass at least one position")
        self._table, self._columns = table, Columns(table, given.headings, names)
        self._columns.check_complete(several_assets=len(vols) > 1)
        layout = Layout(table, self._columns, names)
        self._cells = cells = Cells(table, self._columns, layout.rows, given.decimal)
        layout.drop_bare_totals(cells.number)
        self._assets = numbering(cells.all("asset"))
        self._life, self._vol = Lives(cells, given.today, given.dayfirst), ImpliedVols(cells, vols)
        self.positions, self.notes = self._read(layout), self._notes(layout)
        raise_doubts(cells, self.positions)

    def _read(self, layout: Layout) -> tuple[Position, ...]:
        positions, faults = [], list(layout.faults)
        for row in layout.rows:
            found = [fault] if (fault := layout.fault(row)) else []
            positions.append(None if found else self._position(row, found))
            faults += [(row.label, fault) for fault in found]
        if faults:
            raise ValueError(refusal(self._table.name, self._table.unit, faults))
        if not positions:
            raise ValueError(f"{self._table.name} has no rows of positions; pass at least one")
        return tuple(filter(None, positions))

    def _position(self, row: Row, faults: list[str]) -> Position | None:
        def part(read: Callable[[Row], Any]) -> Any:
            try:
                return read(row)
            except ValueError as error:
                faults.append(str(error))

        asset, side = part(self._asset), part(self._side)
        quantity, multiplier = part(self._quantity), part(self._multiplier)
        if side:
            strike, life, vol = part(self._strike), part(self._life), part(self._vol)
        else:
            strike, life, vol = 0.0, (0.0, None), None
        if faults:
            return None
        return Position(row.label, asset, side, strike, life[0], quantity, multiplier, vol, life[1])

    def _asset(self, row: Row) -> int:
        if not self._columns.of["asset"]:
            return 0
        cell = self._cells.get(row, "asset")
        if (name := key(cell)) in self._assets:
            return self._assets[name]
        if list(self._assets) == [*map(str, range(len(self._assets)))]:
            raise ValueError(
                f"asset={str(cell)!r} is unknown; count from 0 to {len(self._assets) - 1}, or pass "
                "the names in the model's order, as assets=[...]"
            )
        raise ValueError(f"asset={str(cell)!r} is unknown; {_suggestion(name, (*self._assets,))}")

    def _side(self, row: Row) -> int:
        cells = [row(j) for j in self._columns.of["kind"] if not is_nothing(row(j))]
        kinds = {words.kind(cell) or check.choice("kind", key(cell), SIDES) for cell in cells}
        if len(sides := kinds & {"call", "put"}) == 1:
            return SIDES[sides.pop()]
        if not kinds:
            raise ValueError("kind is empty; fill it in")
        # Unless the column is our own, "equity" may be an option's class of asset.
        terms = (self._cells.get(row, family, False) for family in ("strike", "maturity"))
        if kinds == {"stock"} and (self._columns.is_own("kind") or not all(terms)):
            return 0
        raise ValueError(
            f"the kind {shown(cells)} does not say whether this option is a call or a put; write "
            "that, or name its column, as in columns={'its name': 'kind'}"
        )

    def _quantity(self, row: Row) -> float:
        quantity = self._cells.number("quantity", self._cells.get(row, "quantity"))
        needed = self._columns.of["side"] and self._columns.is_unsigned and quantity
        if (cell := self._cells.get(row, "side", bool(needed))) is None:
            return quantity
        if not (side := words.side(cell)):
            raise ValueError(f"side={cell!r} is unknown; write long or short")
        if side > 0 > quantity:
            raise ValueError(f"side={cell!r} goes against quantity={quantity:g}; correct one")
        return side * abs(quantity)

    def _multiplier(self, row: Row) -> float:
        needed = bool(self._columns.of["multiplier"]) and self._cells.is_option(row)
        cell = self._cells.get(row, "multiplier", needed)
        return 1.0 if cell is None else self._cells.positive("multiplier", cell)

    def _strike(self, row: Row) -> float:
        return self._cells.positive("strike", self._cells.get(row, "strike"))

    def _notes(self, layout: Layout) -> list[str]:
        table, columns = self._table, self._columns
        renamed = [
            f"{table.header[j]!r} as {role}"
            for j, role in sorted(columns.role.items())
            if key(table.header[j]) not in (role, "expiry")
        ]
        skipped = [f"{spans(table.unit, rows)} ({what})" for what, rows in layout.skipped.items()]
        lists = {
            "Columns read": renamed,
            "Columns ignored": [repr(table.header[j]) for j in columns.ignored],
            "Sheets ignored": [*map(repr, table.other_sheets)],
            "Skipped": skipped,
            "Read so that": [
                *filter(None, [self._cells.number.note, self._life.dates.note, self._vol.note])
            ],
        }
        return [f"{what}: {', '.join(items)}." for what, items in lists.items() if items]


@functools.lru_cache(maxsize=1024)
def _suggestion(name: str, names: tuple[str, ...]) -> str:
    close = difflib.get_close_matches(name, names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"the model has {shown(names)}"
