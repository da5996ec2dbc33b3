"""Reads a book of positions from a table, or from a file as people save it.

`read_book` is the entry point. It works in five stages:

1. `files` or `table` turns the source into a `Table`: a header and rows of cells.
2. `columns` decides which column holds which field, with the vocabulary of `words`.
3. `layout` sets aside the rows that are not positions, such as titles and totals.
4. `reader` turns each remaining row into a `Position`. `numerals`, `dates`, `maturities` and
   `vols` infer the conventions, such as the decimal mark, from the table as a whole.
5. `ambiguities` and `contradictions` look for signs that the result is not what the user meant.

The rule throughout is that a file is never read by a silent guess. If a file can be read in two
ways, it is refused, and the message names the option that chooses between them.
"""

import io
import os
from collections.abc import Collection, Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from .columns import Heading, Headings
from .dates import valuation_date
from .files import from_file
from .listing import listing
from .position import Position
from .reader import Conventions, Numbering, Reader
from .table import from_records

__all__ = ["Book", "Position", "listing", "read_book"]


class Book(NamedTuple):
    positions: tuple[Position, ...]
    today: date | None
    notes: list[str]
    """Sentences that say what was skipped, ignored or inferred."""
    unit: str
    """What `Position.row` counts: "line" for a text file, and otherwise "row"."""


def read_book(
    source: object,
    names: Collection[str],
    numbering: Numbering,
    model_vols: np.ndarray,
    *,
    today: object,
    columns: Mapping[Heading, str | None] | None,
    decimal: str | None,
    dayfirst: bool | None,
    sheet: str | int | None,
    encoding: str | None,
) -> Book:
    """Read a path, an open file, a DataFrame or a sequence of dicts.

    `names` are the assets' names, each normalised by `key`. `Portfolio` documents the keywords.
    """
    given = Conventions(Headings(columns), valuation_date(today), decimal, dayfirst)
    if isinstance(source, str | os.PathLike | io.IOBase):
        table = from_file(source, given.headings.fit, names, sheet, encoding)
    else:
        table = from_records(source)
    reader = Reader(table, given, names, numbering, model_vols)
    return Book(reader.positions, given.today, reader.notes, table.unit)
