"""Text files and workbooks: their encoding, separator, sheet and header."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks as check
from .._labels import key, shown
from . import words, workbooks
from .table import Row, Table, cleaned

Fit = Callable[[list[Any]], int]
"""How many of a book's columns a row's cells name."""

_LONGEST_TITLE, _HEADER_FIT = 200, 2
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # a zip archive, and Excel before 2007
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp850"),
    *("mac_roman", "iso8859_2", "iso8859_15", "koi8_r", "cp932", "gb18030", "cp949", "cp950"),
)


def from_file(file: Any, fit: Fit, names: Collection[str], sheet: Any, encoding: Any) -> Table:
    """From a path or an open file. The keys of the assets' `names` show the right encoding."""
    if hasattr(file, "read"):
        name, data = Path(str(getattr(file, "name", "options"))).name, file.read()
        data, encoding = (data.encode(), None) if isinstance(data, str) else (data, encoding)
    elif (path := Path(file).expanduser()).is_file():
        name, data = path.name, path.read_bytes()
    else:
        raise FileNotFoundError(f"options={str(file)[:200]!r} is no file; pass the path of one")
    if data.startswith(_WORKBOOKS):
        return _from_workbook(name, data, fit, sheet)
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r} is for workbooks, and {name} is text; leave it out")
    if encoding is None:
        return _from_text(name, _decoded(data, fit, names), fit)
    try:
        text = data.decode(check.instance("encoding", encoding, str, "a name, such as 'cp1252'"))
    except (LookupError, UnicodeError) as error:
        raise ValueError(
            f"encoding={encoding!r} cannot read {name} ({error}); pass another, or none"
        ) from None
    return _from_text(name, text, fit)


def _decoded(data: bytes, fit: Fit, names: Collection[str]) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding, "replace")
    foreign = [name for name in names if not name.isascii()]
    with suppress(UnicodeError):
        whole = key(text := data.decode())
        # Two Chinese characters, say, can be valid UTF-8 by accident.
        likely = data.isascii() or not foreign or any(name in whole for name in foreign)
        if likely and data.count(0) <= len(data) / 8:
            return text
    import charset_normalizer

    def recognised(text: str) -> tuple[int, int]:
        whole, lines = key(text), text.splitlines()[:_LONGEST_TITLE]
        header = max(fit([*map(cleaned, re.split("[,;\t|]", line))]) for line in lines)
        return header, sum(name in whole for name in foreign)

    # A book has too few accents for statistics alone, but the right reading shows its names.
    guesses = [match.encoding for match in charset_normalizer.from_bytes(data)]
    wide = ["utf-16-le", "utf-16-be"] * (0 in data)
    encodings = dict.fromkeys(
        [*wide, *["utf_8"] * ("utf_8" in guesses), *_CODE_PAGES, *guesses, "utf_8"]
    )
    return max((data.decode(encoding, "replace") for encoding in encodings), key=recognised)


def _from_text(name: str, text: str, fit: Fit) -> Table:
    lines = list(io.StringIO(text, newline=None))
    top = lines[:_LONGEST_TITLE]
    separator = max(",;\t| ", key=lambda s: _header(list(_split(name, top, s, True)), fit)[0])
    table = _table(name, list(_split(name, lines, separator)), fit, separator)
    first = table.title[-1].label if table.title else 0
    if separator == " " and "  " in next(filter(str.strip, lines[first:])).strip():
        return _table(name, [*table.title, *_aligned(lines, first)], fit, separator)
    return table


def _split(name: str, lines: list[str], separator: str, trial: bool = False) -> Iterator[Row]:
    """Each row under the line on which it starts, since a quoted cell may span several."""
    tidy = (line.strip() + "\n" for line in lines) if separator == " " else lines
    reader, start = csv.reader(tidy, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > start and not trial:
                _check_quotes(
                    name, start, lines[start - 1 : reader.line_num], separator, len(cells)
                )
            yield Row(start, [*map(cleaned, cells)])
            start = reader.line_num + 1
    except csv.Error as error:
        if not trial:
            raise ValueError(
                f"{name}, line {start}: {error}; close any quotation mark there, or save the book "
                "as CSV or as a workbook"
            ) from None


def _check_quotes(name: str, start: int, lines: list[str], separator: str, cells: int) -> None:
    """A stray quotation mark would make the rows that follow it part of one cell."""
    whole_rows = [line.count(separator) >= cells - 1 > 1 for line in lines]
    if separator != " " and whole_rows[0] and any(whole_rows[1:]):
        raise ValueError(
            f"{name}, line {start}: a quotation mark opens there and takes in the rows up to "
            f"line {start + len(lines) - 1}; close it, or delete it"
        )


def _aligned(lines: list[str], first: int) -> Iterator[Row]:
    """Columns that spaces line up. Pieces with no heading, or only a word of one, are joined."""
    body = [line.rstrip() for line in lines[first:]]
    header, *rows = filter(None, body)
    # Rules and footnotes run across the gaps.
    rows = [row for row in rows if re.search(r"\w.*  \S", row)] or rows
    inked = np.zeros(max(map(len, body)) + 2, int)
    for line in header, *rows:
        inked[1 : len(line) + 1] |= [not character.isspace() for character in line]
    pieces = np.flatnonzero(np.diff(inked)).reshape(-1, 2)
    headed = [k for k, (a, b) in enumerate(pieces) if header[a:b].strip()]
    filled = [any(row[a:b].strip() for row in rows) for a, b in pieces]
    gaps, cuts = pieces[1:, 0] - pieces[:-1, 1], [0]
    for left, right in itertools.pairwise(headed):
        one_name = words.roles(header[pieces[left, 0] : pieces[right, 1]])
        if not one_name and (gaps[left:right].sum() > 1 or (filled[left] and filled[right])):
            cuts.append(pieces[left + 1 + gaps[left:right].argmax(), 0])
    for number, line in enumerate(body, first + 1):
        yield Row(number, [cleaned(line[a:b]) for a, b in itertools.pairwise([*cuts, None])])


def _from_workbook(name: str, data: bytes, fit: Fit, sheet: Any) -> Table:
    import python_calamine as calamine

    def rows(title: str) -> list[Row]:
        try:
            cells = (page := workbook.get_sheet_by_name(title)).to_python(skip_empty_area=False)
        except calamine.CalamineError as error:
            unread.append(
                f"{name}, sheet {title!r} cannot be read ({error}); delete any stray cell far "
                "below or to the right of its table"
            )
            return []
        for (top, left), (bottom, _) in page.merged_cell_ranges or workbooks.merged(data, title):
            for row in cells[top + 1 : bottom + 1]:  # a merged cell speaks for all its rows
                row[left : left + 1] = cells[top][left : left + 1]
        filled = (each for each in enumerate(cells, 1) if each[1].count("") < len(each[1]))
        return [Row(number, [*map(cleaned, row)]) for number, row in filled]

    unread: list[str] = []
    try:
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(workbooks.with_errors(data)))
        listed = [s for s in workbook.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        titles = [s.name for s in listed]
        if sheet is None:
            wanted = [s.name for s in listed if s.visible == calamine.SheetVisibleEnum.Visible]
        else:
            wanted = [title for title in titles if key(title) == key(sheet)]
            wanted = wanted or [title for place, title in enumerate(titles) if place == sheet]
        sheets = {title: rows(title) for title in wanted}
    except calamine.CalamineError as error:
        raise ValueError(
            f"{name} cannot be read as a workbook ({error}); save it again, with no password"
        ) from None
    if not sheets:
        raise ValueError(f"sheet={sheet!r} is not in {name}; pass one of {shown(titles)}")
    books = [title for title in sheets if _has_positions(sheets[title], fit)]
    for reason in unread:
        if not books:
            raise ValueError(reason)
        check.warn(f"{reason}, or pass sheet={books[0]!r}. It is ignored")
    if len(books) > 1:
        raise ValueError(
            f"{name} seems to have positions on the sheets {shown(books)}; choose one, as in "
            f"sheet={books[0]!r}"
        )
    title = (books or wanted)[0]
    table = _table(f"{name}, sheet {title!r}", sheets[title], fit, None)
    table.other_sheets = [other for other in titles if other != title]
    table.counts_from_1904 = workbooks.counts_from_1904(data)
    return table


def _has_positions(rows: list[Row], fit: Fit) -> bool:
    """A sheet that goes on from another may lack the header."""
    options = (row for row in rows if {"call", "put"} & {str(x).lower() for x in row.filled})
    return _header(rows, fit)[0] >= _HEADER_FIT or any(len(row.filled) > 3 for row in options)


def _header(rows: list[Row], fit: Fit) -> tuple[int, int]:
    """The best fit among the top rows, and the first that has it."""
    fits = [fit(row.cells) for row in rows[:_LONGEST_TITLE]] or [0]
    return max(fits), fits.index(max(fits))


def _table(name: str, rows: list[Row], fit: Fit, separator: str | None) -> Table:
    if not (rows := [row for row in rows if row.filled]):
        raise ValueError(f"{name} is empty; pass a file with a header and at least one position")
    best, place = _header(rows, fit)
    if best < _HEADER_FIT:
        start = " ".join(map(str, rows[0].filled))
        raise ValueError(
            f"{name} has no header that names its columns (it starts with {start[:80]!r}); add "
            "the line asset,kind,strike,expiry,quantity, or say what its own names mean, as in "
            "columns={'Nominal': 'quantity'}"
        )
    return Table(name, rows[place].cells, rows[place + 1 :], rows[:place], True, separator)
