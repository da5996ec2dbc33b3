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
from .columns import Columns, Headings
from .dates import DAYS_A_YEAR, Dates, from_number
from .layout import Layout
from .numerals import Numerals
from .report import refusal, spans
from .table import Row, Table, is_nothing

SIDES = {"call": 1, "put": -1, "stock": 0}
_MOST_YEARS, _MOST_WHOLE_YEARS = 100, 10
_FRACTIONS_UP_TO, _PERCENTS_FROM = 1.0, 5.0  # a typical implied volatility, as it is written


class Position(NamedTuple):
    row: Any
    asset: int
    side: int
    """1 for a call, -1 for a put, 0 for stock."""
    strike: float
    maturity: float
    quantity: float
    multiplier: float = 1.0
    vol: float | None = None
    """Its own implied volatility."""
    expiry: date | None = None

    @property
    def units(self) -> float:
        return self.quantity * self.multiplier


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
        self._table, self._given, self._vols = table, given, vols
        self._columns = columns = Columns(table, given.headings, names)
        needed = ["asset"] * (len(vols) > 1) + ["kind", "quantity"]
        kinds = {words.kind(cell) for column in columns.of["kind"] for cell in table.column(column)}
        columns.check_complete(needed + ["strike", "maturity"] * bool(kinds & {"call", "put"}))
        layout = Layout(table, columns, names)
        self._rows, self.notes = layout.rows, list[str]()
        self._settle_notation()
        layout.drop_bare_totals(self._number)
        self._assets = numbering(self._all("asset"))
        self._options = [row for row in self._rows if self._is_option(row)]
        self._check_years()
        self._vol_scale = self._settle_vols()
        self.positions = self._read(layout)
        self._take_notes(layout)

    def _read(self, layout: Layout) -> tuple[Position, ...]:
        positions, faults = [], list(layout.faults)
        for row in self._rows:
            misaligned = layout.misalignment(row)
            found: list[str] = [misaligned] if misaligned else []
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

    def _cell(self, row: Row, family: str, needed: bool = True) -> tuple[int, Any]:
        """The column and what it holds. Several columns of one meaning must agree."""
        empty = (lambda cell: cell is None) if family == "asset" else is_nothing
        found = [(j, row(j)) for j in self._columns.of[family] if not empty(row(j))]
        for column, cell in found[1:]:
            if key(cell) != key(found[0][1]):
                first, other = (self._table.header[j] for j in (found[0][0], column))
                raise ValueError(
                    f"the column {other!r} comes twice; keep one"
                    if key(first) == key(other)
                    else f"{first!r} and {other!r} could both be the {family}, and differ; ignore "
                    f"one, as in columns={{{other!r}: None}}"
                )
        if needed and not found:
            raise ValueError(f"{family} is empty; fill it in")
        return found[0] if found else (-1, None)

    def _asset(self, row: Row) -> int:
        if not self._columns.of["asset"]:
            return 0
        cell = self._cell(row, "asset")[1]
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
        # Beside an empty column for put or call, "equity" may be an option's class of asset.
        terms = (self._cell(row, family, False)[1] for family in ("strike", "maturity"))
        if kinds == {"stock"} and (len(self._columns.of["kind"]) == 1 or not all(terms)):
            return 0
        raise ValueError(
            f"the kind {shown(cells)} is not just one of call, put and stock; say which"
        )

    def _quantity(self, row: Row) -> float:
        quantity = self._number("quantity", self._cell(row, "quantity")[1])
        if (cell := self._cell(row, "side", False)[1]) is None:
            return quantity
        if not (side := words.side(cell)):
            raise ValueError(f"side={cell!r} is unknown; write long or short")
        if side > 0 > quantity:
            raise ValueError(f"side={cell!r} goes against quantity={quantity:g}; correct one")
        return side * abs(quantity)

    def _multiplier(self, row: Row) -> float:
        needed = bool(self._columns.of["multiplier"]) and self._is_option(row)
        cell = self._cell(row, "multiplier", needed)[1]
        return 1.0 if cell is None else self._positive("multiplier", cell)

    def _strike(self, row: Row) -> float:
        return self._positive("strike", self._cell(row, "strike")[1])

    def _positive(self, name: str, cell: Any, percent: bool = False) -> float:
        if (value := self._number(name, cell, percent)) <= 0:
            raise ValueError(f"{name}={value!r} is out of range; write a number above 0")
        return value

    def _life(self, row: Row) -> tuple[float, date | None]:
        """In years, and the date if there is one."""
        (column, cell), today = self._cell(row, "maturity"), self._given.today
        role, name = self._columns.role[column], key(self._table.header[column])
        if not (expiry := self._date(name, cell)):
            number = self._years_or_days(name, cell)
            if role == "days" and number >= 0:
                return number / DAYS_A_YEAR, None
            if 0 < number <= _MOST_YEARS or (role == "years" and number > 0):
                return number, None
            if not (expiry := from_number(number)):
                raise ValueError(
                    f"{name}={number!r} is neither a date nor a life of up to {_MOST_YEARS} years; "
                    f"correct it or, for days, pass columns={{{self._table.header[column]!r}: 'days'}}"
                )
        if not today:
            raise ValueError(
                f"{name} holds dates, such as {self._first_date(expiry)}; pass the day of the "
                "valuation, as today='YYYY-MM-DD'"
            )
        if expiry < today:
            raise ValueError(f"{name}={expiry} is before today={today}; correct it, or delete it")
        return (expiry - today).days / DAYS_A_YEAR, expiry

    def _first_date(self, expiry: date) -> date:
        """One example for all rows, so that they share one message."""
        return vars(self).setdefault("_example", expiry)  # type: ignore[no-any-return]

    def _years_or_days(self, name: str, cell: Any) -> float:
        if isinstance(cell, np.timedelta64) or hasattr(cell, "total_seconds"):
            raise ValueError(f"{name} holds durations; write dates, or numbers of years")
        try:
            return self._number(name, cell)
        except ValueError as error:
            if "is not a number;" not in str(error):
                raise
        raise ValueError(f"{name}={cell!r} is no date or number of years; write it as YYYY-MM-DD")

    def _vol(self, row: Row) -> float | None:
        if (cell := self._cell(row, "vol", False)[1]) is None:
            return None
        value, scale = self._positive("vol", cell, percent=True), self._vol_scale
        if str(cell).endswith("%"):
            return value / 100
        stray = value > 2 * _PERCENTS_FROM if scale == 1 else not _FRACTIONS_UP_TO <= value <= 1000
        if stray and not self._is_given("vol"):
            raise ValueError(
                f"vol={cell!r} is out of scale with the others, which are "
                f"{'fractions' if scale == 1 else 'percentages'}; write it with a percent sign"
            )
        return value / scale

    def _settle_notation(self) -> None:
        table, given = self._table, self._given
        spare = [row(j) for row in self._rows for j in self._columns.ignored]
        numbers = self._all("strike", "quantity", "multiplier", "vol")
        expiries = self._all("maturity")
        self._date = Dates(
            given.today,
            given.dayfirst,
            expiries,
            [*spare, *(x for r in table.title for x in r.filled)],
        )
        dotted = any(isinstance(x, str) and x.count(".") == 2 for x in expiries)
        plain = not table.is_file or (table.separator == "," and not dotted)
        self._number = Numerals(given.decimal, numbers + expiries, spare, plain)

    def _check_years(self) -> None:
        """30, 60 and 90 are more likely days."""
        for column in self._columns.of["maturity"]:
            lives = self._values(column)
            if self._columns.role[column] == "maturity" and len(lives) and not (lives % 1).any():
                if _MOST_WHOLE_YEARS < lives.max() <= _MOST_YEARS:
                    self._doubt(column, f"whole numbers up to {lives.max():g}", "years", "days")

    def _settle_vols(self) -> float:
        """What a number without a percent sign is divided by."""
        if not (columns := self._columns.of["vol"]):
            return 1
        percent, values = self._columns.role[columns[0]] == "vol %", self._values(columns[0])
        if self._is_given("vol") or not values.any():
            return 100 if percent else 1
        typical = float(np.median(values[values != 0]))
        like_the_model = typical < 5 * np.median(self._vols)
        if key(self._table.header[columns[0]]).strip(".") == "vol" and not percent:
            if values.max() > 1 and not (values % 1).any():  # perhaps the volume of trade
                self._doubt(columns[0], f"whole numbers up to {values.max():g}", None, "vol %")
                self._columns.ignore("vol")
                return 1
        # A spreadsheet's 25% is the number 0.25, whatever its heading says.
        if typical <= _FRACTIONS_UP_TO and (like_the_model or not percent):
            return 1
        if typical < _PERCENTS_FROM and not percent:
            if not like_the_model:
                self._doubt(columns[0], f"numbers such as {typical:g}", "vol", "vol %")
            return 1
        self.notes.append(
            f"Implied volatilities are percentages: {typical:g} is {typical / 100:g}."
        )
        return 100

    def _doubt(self, column: int, found: str, meaning: str | None, other: str) -> None:
        """A file is refused. A table in a program keeps its first meaning, with a warning."""
        heading = self._table.header[column]
        message = (
            f"{self._table.name}: the column {heading!r} has {found}, which could mean two things; "
            f"pass columns={{{heading!r}: {meaning!r}}} or columns={{{heading!r}: {other!r}}}"
        )
        if self._table.is_file:
            raise ValueError(message)
        check.warn(f"{message}. The first is assumed")

    def _values(self, column: int) -> np.ndarray:
        """The options' plain numbers in a column. Bad cells are reported with their rows."""
        found = []
        for row in self._options:
            try:
                found.append(self._number("", row(column)))
            except ValueError:
                continue
        return np.array(found)

    def _take_notes(self, layout: Layout) -> None:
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
            "Skipped": skipped,
            "Read so that": [note for note in (self._number.note, self._date.note) if note],
        }
        self.notes[:0] = [f"{what}: {', '.join(items)}." for what, items in lists.items() if items]
        for doubt in columns.doubts():
            check.warn(f"{table.name}: {doubt}")

    def _is_given(self, family: str) -> bool:
        return self._given.headings.is_given(self._table.header[self._columns.of[family][0]])

    def _is_option(self, row: Row) -> bool:
        return any(words.kind(row(j)) in ("call", "put") for j in self._columns.of["kind"])

    def _all(self, *families: str) -> list[Any]:
        places = [column for family in families for column in self._columns.of[family]]
        return [cell for row in self._rows for j in places if (cell := row(j)) is not None]


@functools.lru_cache(maxsize=1024)
def _suggestion(name: str, names: tuple[str, ...]) -> str:
    close = difflib.get_close_matches(name, names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"the model has {shown(names)}"
