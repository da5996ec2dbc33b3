"""Which rows are positions, and which are titles, totals and footnotes."""

import math
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from .._labels import key
from . import words
from .columns import Columns
from .numerals import Numerals, is_number
from .table import Row, Table, is_nothing


class Layout:
    """A row is skipped only if it cannot be a position that was written badly."""

    def __init__(self, table: Table, columns: Columns, assets: Collection[str]) -> None:
        self._table, self._columns, self._assets = table, columns, assets
        self.skipped: dict[str, list[Any]] = {}
        self.faults: list[tuple[Any, str]] = []
        for row in table.title:
            if self._is_like_a_position(row) and not self._is_comment(row):
                fault = "this stands above the header, but looks like a position"
                self.faults.append((row.label, f"{fault}; move it below, or put # before it"))
            else:
                self._skip("title", row)
        last = max((k for k, row in enumerate(table.rows) if self._kind(row)), default=math.inf)
        self.rows = [row for k, row in enumerate(table.rows) if self._keeps(row, k > last)]
        self._width = Counter(len(row.cells) for row in self.rows).most_common(1)

    def drop_bare_totals(self, numerals: Numerals) -> None:
        """A row with no asset or kind, whose quantity is the sum of all the others."""
        if len(self.rows) < 3 or self._kind(last := self.rows[-1]) or self._cells(last, "asset"):
            return
        with suppress(ValueError, IndexError):
            *held, total = (numerals("", self._cells(row, "quantity")[0]) for row in self.rows)
            if math.isclose(math.fsum(held), total, abs_tol=1e-9):
                self._skip("total", self.rows.pop())

    def fault(self, row: Row) -> str | None:
        """What is wrong with a row as a whole."""
        for column, cell in enumerate(row.cells if self._table.is_file else ()):
            heading = self._table.header[column : column + 1]
            if words.is_total(cell) and "asset" not in words.roles(*heading or [None]):
                return f"this says {cell!r}, but is like a position; delete it, or that word"
        return self._misalignment(row)

    def _misalignment(self, row: Row) -> str | None:
        """In a text file, a separator too many or too few moves numbers into other columns."""
        table, count, wanted = self._table, len(row.cells), len(self._table.header)
        if not table.separator or count == wanted:
            return None
        if count > wanted:
            fits = not any(row.cells[wanted:]) and count == self._width[0][0]
            remedy = f"put quotation marks round any cell that holds {table.separator!r}"
        else:
            fits = self._kind(row) == "stock" and not self._cells(row, "strike", "maturity")
            fits = fits or not any(is_number(other(count)) for other in self.rows[:100])
            remedy = "write a separator for each empty cell too"
        return None if fits else f"this has {count} cells and the header {wanted}; {remedy}"

    def _keeps(self, row: Row, after_last: bool) -> bool:
        named = any(key(cell) in self._assets for cell in self._cells(row, "asset"))
        if self._is_comment(row) and not named:
            return self._skip("comment", row)
        if self._kind(row):
            return True
        if any(map(words.says_total, row.filled)) and self._is_total(row, named):
            return self._skip("total", row)
        if not self._table.is_file:
            return True
        if [*map(key, row.filled)] == [key(x) for x in self._table.header if x is not None]:
            return self._skip("repeated header", row)
        if not any(re.search(r"[^\W_]", str(cell)) for cell in row.filled):
            return self._skip("rule", row)
        terms = self._cells(row, "strike", "quantity")
        has_terms = any(is_number(cell) or words.is_error(cell) for cell in terms)
        if after_last and not (named or has_terms or self._is_like_a_position(row)):
            return self._skip("footnote", row)
        return True

    def _is_total(self, row: Row, named: bool) -> bool:
        """Total is also a company, and a row of it may merely lack its kind."""
        others = [x for x in row.filled if x not in self._cells(row, "asset")]
        unknown_kind = any(not words.says_total(x) for x in self._cells(row, "kind"))
        in_one_cell = len(row.filled) == 1 and self._is_like_a_position(row)
        if in_one_cell or (unknown_kind and self._cells(row, "asset")):
            return False
        return not named or any(map(words.is_total, others))

    def _is_like_a_position(self, row: Row) -> bool:
        """Whatever its separator, it has a number, and an asset or a kind."""
        parts = [x.strip() for cell in row.filled for x in re.split("[,;|]", str(cell))]
        tokens = [token for part in parts for token in part.split()]
        says_kind = any(len(x) > 1 and words.kind(x) in ("call", "put") for x in tokens)
        has_asset = any(key(x) in self._assets and not is_number(x) for x in [*parts, *row.filled])
        has_kind = len(parts) > 2 and any(words.kind(x) not in (None, "option") for x in parts)
        is_written_out = says_kind and any(key(x) in self._assets for x in tokens)
        return (has_asset or has_kind or is_written_out) and any(map(is_number, tokens))

    def _is_comment(self, row: Row) -> bool:
        first = str(row(0))
        is_error = words.is_error(first) and len(row.filled) > 1
        return self._table.is_file and first.startswith("#") and not is_error

    def _kind(self, row: Row) -> str | None:
        return next(filter(None, map(words.kind, self._cells(row, "kind"))), None)

    def _cells(self, row: Row, *families: str) -> list[Any]:
        found = (row(column) for family in families for column in self._columns.of[family])
        return [cell for cell in found if not is_nothing(cell)]

    def _skip(self, what: str, row: Row) -> bool:
        self.skipped.setdefault(what, []).append(row.label)
        return False
