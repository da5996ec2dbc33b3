"""Looks up a position's cells by field, and reads their numbers."""

from contextlib import suppress

import numpy as np

from ... import _checks as check
from ..._labels import key
from . import words
from .columns import Columns
from .numerals import Numerals, is_ambiguous
from .table import Row, Table, is_blank


class Cells:
    """A table whose columns are assigned. `rows` are the rows that should be positions."""

    def __init__(
        self, table: Table, columns: Columns, rows: list[Row], decimal: str | None
    ) -> None:
        self.table, self.columns, self.rows = table, columns, rows
        term_columns = columns.of["strike"] + columns.of["maturity"] + columns.of["vol"]
        terms = [row.cell(j) for row in filter(self.is_option, rows) for j in term_columns]
        counts = self.all("quantity", "multiplier")
        price_columns = [j for j in columns.ignored if "price" in words.hints(table.header[j])]
        prices = [row.cell(j) for row in rows for j in price_columns] if table.is_file else []
        # Signs that a point may group thousands: 1.200 shares, a strike of 1.200, or 18.06.2027.
        points_may_group = any(map(is_ambiguous, counts)) or any(
            (is_ambiguous(x) and str(x).endswith("0")) or str(x).count(".") == 2 for x in terms
        )
        assume_point = not table.is_file or (table.separator == "," and not points_may_group)
        self.numerals = Numerals(decimal, terms + counts, prices, assume_point)

    def all(self, *fields: str) -> list[object]:
        """The filled cells of some fields, over all positions."""
        columns = [column for field in fields for column in self.columns.of[field]]
        return [cell for row in self.rows for j in columns if (cell := row.cell(j)) is not None]

    def find(self, row: Row, field: str, needed: bool = True) -> tuple[int, object]:
        """The column and the cell that hold a field in a row, or (-1, None) if it is blank."""
        found = []
        for column in self.columns.of[field]:
            cell = row.cell(column)
            if not is_blank(cell) or (field == "asset" and cell is not None):  # NA is a ticker
                found.append((column, cell))
        for column, cell in found[1:]:
            if key(cell) != key(found[0][1]):
                first, other = self.table.header[found[0][0]], self.table.header[column]
                raise ValueError(
                    f"the column {other!r} comes twice; keep one"
                    if key(first) == key(other)
                    else f"{first!r} and {other!r} could both be the {field}, and differ; ignore "
                    f"one, as in columns={{{other!r}: None}}"
                )
        if needed and not found:
            raise ValueError(f"{field} is empty; fill it in")
        return found[0] if found else (-1, None)

    def get(self, row: Row, field: str, needed: bool = True) -> object:
        return self.find(row, field, needed)[1]

    def positive(self, name: str, cell: object, percent: bool = False) -> float:
        if (value := self.numerals.read(name, cell, percent)) <= 0:
            raise ValueError(f"{name}={value!r} is out of range; write a number above 0")
        return value

    def is_option(self, row: Row) -> bool:
        return any(words.is_call_or_put(row.cell(j)) for j in self.columns.of["kind"])

    def numbers(self, column: int, rows: list[Row]) -> np.ndarray:
        """The numbers in a column, with NaN for each cell that cannot be read as one."""
        found = np.full(len(rows), np.nan)
        for place, row in enumerate(rows):
            with suppress(ValueError):
                found[place] = self.numerals.read("", row.cell(column))
        return found

    def option_numbers(self, column: int) -> np.ndarray:
        """The numbers that options have in a column, without the cells that cannot be read."""
        found = self.numbers(column, list(filter(self.is_option, self.rows)))
        return found[~np.isnan(found)]

    def report_ambiguous(self, column: int, found: str, assumed: str | None, other: str) -> None:
        """A column could have two roles. Refuse a file; for any other table, only warn."""
        heading = self.table.header[column]
        message = (
            f"{self.table.name}: the column {heading!r} has {found}, which could mean two things; "
            f"pass columns={{{heading!r}: {assumed!r}}} or columns={{{heading!r}: {other!r}}}"
        )
        if self.table.is_file:
            raise ValueError(message)
        check.warn(f"{message}. The first is assumed")
