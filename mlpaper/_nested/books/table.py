"""A header and rows of cells, in the same form for every source.

A cell has the type `object`, since a DataFrame can hold anything. An empty cell is None.
"""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._labels import key

# Deletes invisible characters, and turns full-width ones into ASCII. Unicode's NFKC would do the
# latter, but it would also turn 100¹, a number with a footnote mark, into 1001.
_PLAIN_CHARACTERS = dict.fromkeys(map(ord, "\x00\x1a\u200b\u200e\u200f\u2060\ufeff")) | {
    wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)
}
_KEPT_AS_TEXT = re.compile(r"""(?:="|')([-+\d].*?)"?""")  # Excel's ="007" and '007
_BLANKS = {"", "-", "--", "–", "—", "na", "n/a", "n.a.", "none", "null", "nan", "nat", "<na>"}


class Row(NamedTuple):
    label: Hashable
    """The row's line in a file, or its index in a table."""
    cells: list[object]

    def cell(self, column: int) -> object:
        """The cell in a column, or None if the row ends before that column."""
        return self.cells[column] if column < len(self.cells) else None

    @property
    def filled(self) -> list[object]:
        return [cell for cell in self.cells if cell is not None]


@dataclass
class Table:
    """The cells of a book, already `cleaned`.

    Attributes
    ----------
    name
        What error messages call the table.
    title
        The rows above the header.
    separator
        The character between the cells of a text file; None for any other source.
    counts_from_1904
        True if a workbook numbers its days from 1904, and not from 1900.
    """

    name: str
    header: list[object]
    rows: list[Row]
    title: list[Row] = field(default_factory=list)
    is_file: bool = False
    separator: str | None = None
    other_sheets: list[str] = field(default_factory=list)
    counts_from_1904: bool = False

    @property
    def unit(self) -> str:
        return "line" if self.separator else "row"

    def column(self, number: int) -> list[object]:
        """The cells of a column that are not blank."""
        return [cell for row in self.rows if not is_blank(cell := row.cell(number))]

    def cite(self, labels: list[Hashable]) -> str:
        """Name some rows in a message, as in "lines 2, 5-9"."""
        parts = []
        # Consecutive row numbers all differ from their places in the list by the same amount.
        runs = itertools.groupby(
            enumerate(labels), lambda x: x[1] - x[0] if type(x[1]) is int else x
        )
        for _, group in runs:
            run = [str(label) for _, label in group]
            parts += [f"{run[0]}-{run[-1]}"] if len(run) > 3 else run
        return f"{self.unit}{'s' if len(labels) > 1 else ''} {', '.join(parts)}"


def cleaned(cell: object) -> object:
    """A cell without stray spaces or invisible characters, or None if it is empty."""
    if not isinstance(cell, str):
        return None if str(cell) in ("None", "nan", "NaT", "<NA>") else cell
    text = " ".join(unicodedata.normalize("NFC", cell).translate(_PLAIN_CHARACTERS).split())
    match = _KEPT_AS_TEXT.fullmatch(text)
    return match[1] if match else text or None


def is_blank(cell: object) -> bool:
    """True if a cell is empty, or holds a placeholder such as "-" or "n/a"."""
    return cell is None or (isinstance(cell, str) and cell.lower() in _BLANKS)


def from_records(options: object) -> Table:
    """A table from a DataFrame, or from dicts that may differ in the case or order of keys."""
    if hasattr(options, "iterrows"):
        records = options.iterrows()
    elif isinstance(options, Iterable) and not isinstance(options, bytes | Mapping):
        records = enumerate(options)
    else:
        raise TypeError(
            f"options={options!r:.80} is not a table; pass a file's path, a DataFrame or a list "
            "of dicts"
        )
    table = Table("options", [], [])
    # A heading may be repeated, so a column is known by its heading and which occurrence it is.
    places: dict[tuple[str, int], int] = {}
    for label, record in records:
        if not hasattr(record, "items"):
            raise TypeError(f"options, row {label}: {record!r} has no column names; pass a dict")
        cells, seen = {}, Counter[str]()
        for heading, value in record.items():
            name = key(heading)
            seen[name] += 1
            place = places.setdefault((name, seen[name]), len(places))
            if place == len(table.header):
                table.header.append(heading)
            cells[place] = cleaned(value)
        row = Row(label, [cells.get(place) for place in range(len(places))])
        if row.filled:
            table.rows.append(row)
    return table
