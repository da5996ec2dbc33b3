"""Decides which rows are positions, and which are titles, totals, comments or footnotes."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable
from contextlib import suppress

from ..._labels import key
from . import words
from .columns import Columns
from .numerals import Numerals, is_number
from .table import Row, Table, is_blank


class Layout:
    """Sorts the rows. A row is skipped only if it cannot be a badly written position.

    Attributes
    ----------
    rows
        The rows that must be read as positions.
    skipped
        The labels of the other rows, by the reason for skipping them.
    errors
        The label and a message for each row above the header that looks like a position.
    """

    def __init__(self, table: Table, columns: Columns, assets: Collection[str]) -> None:
        self._table, self._columns, self._assets = table, columns, assets
        self.rows: list[Row] = []
        self.skipped: dict[str, list[Hashable]] = defaultdict(list)
        self.errors: list[tuple[Hashable, str]] = []
        for row in table.title:
            if self._is_like_a_position(row) and not self._is_comment(row):
                error = "this stands above the header, but looks like a position"
                self.errors.append((row.label, f"{error}; move it below, or put # before it"))
            else:
                self.skipped["title"].append(row.label)
        last = max((k for k, row in enumerate(table.rows) if self._kind(row)), default=math.inf)
        for place, row in enumerate(table.rows):
            if reason := self._reason_to_skip(row, after_last_position=place > last):
                self.skipped[reason].append(row.label)
            else:
                self.rows.append(row)
        widths = Counter(len(row.cells) for row in self.rows)
        self._usual_width = max(widths, key=widths.__getitem__, default=0)

    def drop_unlabelled_total(self, numerals: Numerals) -> None:
        """Skip a last row that has no asset or kind, if its quantity is the sum of the others."""
        if len(self.rows) < 3 or self._kind(self.rows[-1]) or self._cells(self.rows[-1], "asset"):
            return
        with suppress(ValueError, IndexError):
            *parts, total = (numerals.read("", self._cells(x, "quantity")[0]) for x in self.rows)
            if math.isclose(math.fsum(parts), total, abs_tol=1e-9):
                self.skipped["total"].append(self.rows.pop().label)

    def row_error(self, row: Row) -> str | None:
        """A message if a row as a whole is wrong: it says "Total", or its cells are shifted."""
        table, count, wanted = self._table, len(row.cells), len(self._table.header)
        for column, cell in enumerate(row.cells if table.is_file else ()):
            heading = table.header[column] if column < wanted else None
            if words.is_total(cell) and "asset" not in words.roles(heading):
                return f"this says {cell!r}, but looks like a position; delete the row or that word"
        # In a text file, a separator too many or too few moves numbers into other columns.
        if not table.separator or count == wanted:
            return None
        if count > wanted:
            harmless = not any(row.cells[wanted:]) and count == self._usual_width
            remedy = f"put quotation marks round any cell that holds {table.separator!r}"
        else:
            is_stock = self._kind(row) == "stock" and not self._cells(row, "strike", "maturity")
            harmless = is_stock or not any(is_number(x.cell(count)) for x in self.rows[:100])
            remedy = "write a separator for each empty cell too"
        return None if harmless else f"this has {count} cells and the header {wanted}; {remedy}"

    def _reason_to_skip(self, row: Row, after_last_position: bool) -> str | None:
        has_asset = any(key(cell) in self._assets for cell in self._cells(row, "asset"))
        if self._is_comment(row) and not has_asset:
            return "comment"
        if self._kind(row):
            return None
        if any(map(words.mentions_total, row.filled)) and self._is_total(row, has_asset):
            return "total"
        if not self._table.is_file:
            return None
        if [key(x) for x in row.filled] == [key(x) for x in self._table.header if x is not None]:
            return "repeated header"
        if not any(re.search(r"[^\W_]", str(cell)) for cell in row.filled):  # no letter or digit
            return "rule"
        terms = self._cells(row, "strike", "quantity")
        has_terms = any(is_number(cell) or words.is_error(cell) for cell in terms)
        if after_last_position and not (has_asset or has_terms or self._is_like_a_position(row)):
            return "footnote"
        return None

    def _is_total(self, row: Row, has_asset: bool) -> bool:
        """Whether a row that mentions "total" is one. Total is also the name of a company."""
        others = [x for x in row.filled if x not in self._cells(row, "asset")]
        unknown_kind = any(not words.mentions_total(x) for x in self._cells(row, "kind"))
        position_in_one_cell = len(row.filled) == 1 and self._is_like_a_position(row)
        if position_in_one_cell or (unknown_kind and self._cells(row, "asset")):
            return False
        return not has_asset or any(map(words.is_total, others))

    def _is_like_a_position(self, row: Row) -> bool:
        """True if a row, split at any separator, has a number and either an asset or a kind."""
        parts = [x.strip() for cell in row.filled for x in re.split("[,;|]", str(cell))]
        tokens = [token for part in parts for token in part.split()]
        has_asset = any(key(x) in self._assets and not is_number(x) for x in [*parts, *row.filled])
        has_kind = len(parts) > 2 and any(words.kind(x) not in (None, "option") for x in parts)
        mentions_option = any(len(x) > 1 and words.is_call_or_put(x) for x in tokens)
        is_in_prose = mentions_option and any(key(x) in self._assets for x in tokens)
        return (has_asset or has_kind or is_in_prose) and any(map(is_number, tokens))

    def _is_comment(self, row: Row) -> bool:
        first = str(row.cell(0))
        is_error = words.is_error(first) and len(row.filled) > 1
        return self._table.is_file and first.startswith("#") and not is_error

    def _kind(self, row: Row) -> str | None:
        return next(filter(None, map(words.kind, self._cells(row, "kind"))), None)

    def _cells(self, row: Row, *fields: str) -> list[object]:
        found = (row.cell(column) for field in fields for column in self._columns.of[field])
        return [cell for cell in found if not is_blank(cell)]
