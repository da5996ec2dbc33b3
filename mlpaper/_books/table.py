"""Cells under a header, wherever they came from."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._labels import key

# Invisible characters go, and full-width ones narrow. NFKC would also turn 100¹ into 1001.
_PLAINER = dict.fromkeys(map(ord, "\x00\x1a\u200b\u200e\u200f\u2060\ufeff")) | {
    wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)
}
_KEPT_AS_TEXT = re.compile(r"""(?:="|')([-+\d].*?)"?""")  # how people protect 007 from Excel
_NOTHING = {"", "-", "--", "–", "—", "na", "n/a", "n.a.", "none", "null", "nan", "nat", "<na>"}


class Row(NamedTuple):
    label: Any
    """Its line in a file, or its index in a table."""
    cells: list[Any]

    def __call__(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else None

    @property
    def filled(self) -> list[Any]:
        return [cell for cell in self.cells if cell is not None]


@dataclass
class Table:
    """An empty cell is None, and text is stripped.

    Attributes
    ----------
    title
        The rows above the header.
    separator
        Of a text file's cells.
    counts_from_1904
        Whether a workbook numbers its days from 1904, and not from 1900.
    """

    name: str
    header: list[Any]
    rows: list[Row]
    title: list[Row] = field(default_factory=list)
    is_file: bool = False
    separator: str | None = None
    other_sheets: list[str] = field(default_factory=list)
    counts_from_1904: bool = False

    @property
    def unit(self) -> str:
        return "line" if self.separator else "row"

    def column(self, number: int) -> list[Any]:
        """The cells that hold something."""
        return [cell for row in self.rows if not is_nothing(cell := row(number))]


def cleaned(cell: Any) -> Any:
    if isinstance(cell, str):
        text = " ".join(unicodedata.normalize("NFC", cell).translate(_PLAINER).split())
        return (m[1] if (m := _KEPT_AS_TEXT.fullmatch(text)) else text) or None
    return None if str(cell) in ("None", "nan", "NaT", "<NA>") else cell


def is_nothing(cell: Any) -> bool:
    """Whether a cell is empty, or holds what people type for that."""
    return cell is None or (isinstance(cell, str) and cell.lower() in _NOTHING)


def from_records(options: Any) -> Table:
    """From a DataFrame, or from dicts that may each spell the columns in their own way."""
    records: Iterable[tuple[Any, Any]]
    if hasattr(options, "iterrows"):
        records = options.iterrows()
    elif isinstance(options, Iterable) and not isinstance(options, bytes | Mapping):
        records = enumerate(options)
    else:
        raise TypeError(
            f"options={options!r:.80} is not a table; pass a file's path, a DataFrame or a list "
            "of dicts"
        )
    table, places = Table("options", [], []), dict[tuple[str, int], int]()
    for label, record in records:
        if not hasattr(record, "items"):
            raise TypeError(f"options, row {label}: {record!r} has no column names; pass a dict")
        cells, seen = {}, Counter[str]()
        for column, value in record.items():
            seen[name := key(column)] += 1
            if (place := places.setdefault((name, seen[name]), len(places))) == len(table.header):
                table.header.append(column)
            cells[place] = cleaned(value)
        if (row := Row(label, [*map(cells.get, range(len(places)))])).filled:
            table.rows.append(row)
    return table
