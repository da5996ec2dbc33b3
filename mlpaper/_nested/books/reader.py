"""Turns a table's rows into positions, and reports all the bad rows at once."""

import difflib
import functools
from collections.abc import Callable, Collection, Hashable, Mapping
from datetime import date
from typing import NamedTuple, TypeVar

import numpy as np

from ... import _checks as check
from ..._labels import key, shown
from . import words
from .ambiguities import check_reading
from .cells import Cells
from .columns import Columns, Headings
from .layout import Layout
from .maturities import Maturities
from .position import SIDES, Position
from .table import Row, Table, is_blank
from .vols import ImpliedVols

Numbering = Callable[[list[object]], Mapping[str, int]]
"""Given the cells of the asset column, returns each asset's number by the `key` of its name."""
Value = TypeVar("Value")

_MOST_MESSAGES = 100  # keeps the error readable when every row is wrong in its own way


class Conventions(NamedTuple):
    """What the user has said about how the table is written."""

    headings: Headings
    today: date | None
    decimal: str | None
    dayfirst: bool | None


class Reader:
    """Reads a table. `names` are the keys of the assets' names, and `vols` are the model's.

    Attributes
    ----------
    positions
    notes
        Sentences that say what was skipped, ignored or inferred.
    """

    def __init__(
        self,
        table: Table,
        given: Conventions,
        names: Collection[str],
        numbering: Numbering,
        vols: np.ndarray,
    ) -> None:
        if not table.rows:
            raise ValueError(f"{table.name} has no rows; pass at least one position")
        self._table, self._columns = table, Columns(table, given.headings, names)
        self._columns.check_complete(several_assets=len(vols) > 1)
        self._layout = layout = Layout(table, self._columns, names)
        self._cells = cells = Cells(table, self._columns, layout.rows, given.decimal)
        layout.drop_unlabelled_total(cells.numerals)
        self._assets = numbering(cells.all("asset"))
        self._maturities = Maturities(cells, given.today, given.dayfirst)
        self._vols = ImpliedVols(cells, vols)
        self._errors = list(layout.errors)
        self.positions = tuple(filter(None, map(self._position, layout.rows)))
        if self._errors:
            raise ValueError(_error_report(table, self._errors))
        if not self.positions:
            raise ValueError(f"{table.name} has no rows of positions; pass at least one")
        self.notes = self._notes()
        check_reading(cells, self.positions)

    def _position(self, row: Row) -> Position | None:
        """Read a row, and record its errors. The result is valid only if there were none."""
        if error := self._layout.row_error(row):
            self._errors.append((row.label, error))
            return None

        def attempt(read: Callable[[Row], Value], placeholder: Value) -> Value:
            try:
                return read(row)
            except ValueError as error:
                self._errors.append((row.label, str(error)))
                return placeholder

        asset, side = attempt(self._asset, 0), attempt(self._side, 0)
        quantity, multiplier = attempt(self._quantity, 0.0), attempt(self._multiplier, 1.0)
        if not side:
            return Position(row.label, asset, side, 0.0, 0.0, quantity, multiplier)
        strike = attempt(self._strike, 0.0)
        maturity, expiry = attempt(self._maturities.read, None) or (0.0, None)
        vol = attempt(self._vols.read, None)
        return Position(row.label, asset, side, strike, maturity, quantity, multiplier, vol, expiry)

    def _asset(self, row: Row) -> int:
        if not self._columns.of["asset"]:
            return 0
        cell = self._cells.get(row, "asset")
        if (name := key(cell)) in self._assets:
            return self._assets[name]
        raise ValueError(f"asset={str(cell)!r} is unknown; {_advice(name, tuple(self._assets))}")

    def _side(self, row: Row) -> int:
        """1 for a call, -1 for a put, and 0 for stock."""
        cells = [row.cell(j) for j in self._columns.of["kind"] if not is_blank(row.cell(j))]
        kinds = {words.kind(cell) or check.choice("kind", key(cell), SIDES) for cell in cells}
        if len(sides := kinds & {"call", "put"}) == 1:
            return SIDES[sides.pop()]
        if not kinds:
            raise ValueError("kind is empty; fill it in")
        # Under a heading such as Asset class, "equity" with a strike and a maturity is an option.
        is_certain = len(self._columns.of["kind"]) == 1 and self._columns.rank("kind") <= words.OWN
        terms = (self._cells.get(row, field, needed=False) for field in ("strike", "maturity"))
        if kinds == {"stock"} and (is_certain or not all(terms)):
            return 0
        raise ValueError(
            f"the kind {shown(cells)} does not say whether this option is a call or a put; write "
            "that, or name its column, as in columns={'its name': 'kind'}"
        )

    def _quantity(self, row: Row) -> float:
        """The quantity, with the sign that a column of long and short gives it."""
        quantity = self._cells.numerals.read("quantity", self._cells.get(row, "quantity"))
        needs_side = bool(self._columns.of["side"] and self._columns.is_unsigned and quantity)
        if (cell := self._cells.get(row, "side", needs_side)) is None:
            return quantity
        if not (sign := words.side(cell)):
            raise ValueError(f"side={cell!r} is unknown; write long or short")
        if sign > 0 > quantity:
            raise ValueError(f"side={cell!r} goes against quantity={quantity:g}; correct one")
        return sign * abs(quantity)

    def _multiplier(self, row: Row) -> float:
        needed = bool(self._columns.of["multiplier"]) and self._cells.is_option(row)
        cell = self._cells.get(row, "multiplier", needed)
        return 1.0 if cell is None else self._cells.positive("multiplier", cell)

    def _strike(self, row: Row) -> float:
        return self._cells.positive("strike", self._cells.get(row, "strike"))

    def _notes(self) -> list[str]:
        table, columns = self._table, self._columns
        inferred = self._cells.numerals.note, self._maturities.dates.note, self._vols.note
        lists = {
            "Columns read": [
                f"{table.header[j]!r} as {role}"
                for j, role in sorted(columns.role.items())
                if key(table.header[j]) not in (role, "expiry")
            ],
            "Columns ignored": [repr(table.header[j]) for j in columns.ignored],
            "Sheets ignored": [repr(sheet) for sheet in table.other_sheets],
            "Skipped": [f"{table.cite(x)} ({why})" for why, x in self._layout.skipped.items()],
            "Read so that": [note for note in inferred if note],
        }
        return [f"{what}: {', '.join(items)}." for what, items in lists.items() if items]


@functools.lru_cache(maxsize=1024)  # thousands of rows may share one unknown name
def _advice(unknown: str, names: tuple[str, ...]) -> str:
    if names == tuple(map(str, range(len(names)))):
        return (
            f"count from 0 to {len(names) - 1}, or pass the names in the model's order, as "
            "assets=[...]"
        )
    close = difflib.get_close_matches(unknown, names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"the model has {shown(names)}"


def _error_report(table: Table, errors: list[tuple[Hashable, str]]) -> str:
    """One line for each distinct message, with all the rows that it applies to."""
    rows: dict[str, list[Hashable]] = {}
    for label, message in errors:
        rows.setdefault(message, []).append(label)
    messages = list(rows)
    lines = [f"{table.cite(rows[message])}: {message}" for message in messages[:_MOST_MESSAGES]]
    if omitted := set(messages[_MOST_MESSAGES:]):
        rest = dict.fromkeys(label for label, message in errors if message in omitted)
        lines.append(f"and other errors in {table.cite(list(rest))}")
    count = len({label for label, _ in errors})
    return "\n  ".join([f"{table.name} has {count:,} bad row{'s' if count > 1 else ''}:", *lines])
