"""The cells of a book's rows, by what they mean."""

from contextlib import suppress
from typing import Any

import numpy as np

from .. import _checks as check
from .._labels import key
from . import words
from .columns import Columns
from .numerals import Numerals, is_open
from .table import Row, Table, is_nothing


class Cells:
    """`rows` are those of the table that should be positions."""

    def __init__(self, table: Table, columns: Columns, rows: list[Row], decimal: Any) -> None:
        self.table, self.columns, self.rows = table, columns, rows
        self.ignored = [row(column) for row in rows for column in columns.ignored]
        terms = columns.of["strike"] + columns.of["maturity"] + columns.of["vol"]
        used = [row(column) for row in filter(self.is_option, rows) for column in terms]
        counts = self.all("quantity", "multiplier")
        priced = [j for j in columns.ignored if "price" in words.hints(table.header[j])]
        prices = [row(j) for row in rows for j in priced] if table.is_file else []
        # In 1.200 shares, a strike of 1.200 or a file with 18.06.2027, points may mark thousands.
        suspect = any(map(is_open, counts)) or any(
            (is_open(x) and x.endswith("0")) or str(x).count(".") == 2 for x in used
        )
        plain = not table.is_file or (table.separator == "," and not suspect)
        self.number = Numerals(decimal, used + counts, prices, plain)

    def all(self, *families: str) -> list[Any]:
        places = [column for family in families for column in self.columns.of[family]]
        return [cell for row in self.rows for j in places if (cell := row(j)) is not None]

    def find(self, row: Row, family: str, needed: bool = True) -> tuple[int, Any]:
        """The column and what it holds. Several columns of one meaning must agree."""
        held = ((column, row(column)) for column in self.columns.of[family])
        found = [x for x in held if not (x[1] is None if family == "asset" else is_nothing(x[1]))]
        for column, cell in found[1:]:
            if key(cell) != key(found[0][1]):
                first, other = (self.table.header[j] for j in (found[0][0], column))
                raise ValueError(
                    f"the column {other!r} comes twice; keep one"
                    if key(first) == key(other)
                    else f"{first!r} and {other!r} could both be the {family}, and differ; ignore "
                    f"one, as in columns={{{other!r}: None}}"
                )
        if needed and not found:
            raise ValueError(f"{family} is empty; fill it in")
        return found[0] if found else (-1, None)

    def get(self, row: Row, family: str, needed: bool = True) -> Any:
        return self.find(row, family, needed)[1]

    def positive(self, name: str, cell: Any, percent: bool = False) -> float:
        if (value := self.number(name, cell, percent)) <= 0:
            raise ValueError(f"{name}={value!r} is out of range; write a number above 0")
        return value

    def is_option(self, row: Row) -> bool:
        return any(words.kind(row(j)) in ("call", "put") for j in self.columns.of["kind"])

    def of_options(self, column: int) -> np.ndarray:
        """Their plain numbers in a column. Bad cells are reported with their rows."""
        found = []
        for row in filter(self.is_option, self.rows):
            with suppress(ValueError):
                found.append(self.number("", row(column)))
        return np.array(found)

    def doubt(self, column: int, found: str, meaning: str | None, other: str) -> None:
        """A file is refused. A table in a program has the first meaning, with a warning."""
        heading = self.table.header[column]
        message = (
            f"{self.table.name}: the column {heading!r} has {found}, which could mean two things; "
            f"pass columns={{{heading!r}: {meaning!r}}} or columns={{{heading!r}: {other!r}}}"
        )
        if self.table.is_file:
            raise ValueError(message)
        check.warn(f"{message}. The first is assumed")
