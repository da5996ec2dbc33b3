"""Reads a text file or a workbook into a table: finds its separator or sheet, and its header."""

import csv
import io
import itertools
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ... import _checks as check
from ..._labels import key, shown
from . import words, workbooks
from .table import Row, Table, cleaned

Fit = Callable[[list[object]], int]
"""Scores a row as a header, by the number of a book's main fields that its cells name."""

_LEAST_FIT = 2  # a header names at least this many fields
_LONGEST_TITLE = 200  # the header is sought in this many rows
_WORKBOOK_SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # a zip archive, and Excel before 2007
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp850"),
    *("mac_roman", "iso8859_2", "iso8859_15", "koi8_r", "cp932", "gb18030", "cp949", "cp950"),
)


def from_file(
    file: str | os.PathLike[str] | io.IOBase,
    fit: Fit,
    names: Collection[str],
    sheet: str | int | None,
    encoding: str | None,
) -> Table:
    """A table from a path or an open file. `names` are the keys of the assets' names."""
    if hasattr(file, "read"):
        name, data = Path(str(getattr(file, "name", "options"))).name, file.read()
        if isinstance(data, str):
            data, encoding = data.encode(), None
    elif (path := Path(file).expanduser()).is_file():
        name, data = path.name, path.read_bytes()
    else:
        raise FileNotFoundError(f"options={str(file)[:200]!r} is no file; pass the path of one")
    if data.startswith(_WORKBOOK_SIGNATURES):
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
    """The text of a file, in the encoding under which its header and the assets' names appear.

    A book has too few accents for charset_normalizer's best guess to be right. For example, it
    takes "Müller AG" in cp1252 for cp775.
    """
    import charset_normalizer.utils

    if marked := charset_normalizer.utils.identify_sig_or_bom(data)[0]:
        return data.decode(marked, "replace").removeprefix("\ufeff")
    foreign = [name for name in names if not name.isascii()]
    with suppress(UnicodeError):
        text = data.decode()
        whole = key(text)
        # Two Chinese characters, say, can be valid UTF-8 by accident. So can UTF-16 text.
        likely = data.isascii() or not foreign or any(name in whole for name in foreign)
        if likely and data.count(0) <= len(data) / 8:
            return text

    def recognised(text: str) -> tuple[int, int]:
        whole, lines = key(text), text.splitlines()[:_LONGEST_TITLE]
        header = max(fit([*map(cleaned, re.split("[,;\t|]", line))]) for line in lines)
        return header, sum(name in whole for name in foreign)

    guesses = [match.encoding for match in charset_normalizer.from_bytes(data)]
    wide = ["utf-16-le", "utf-16-be"] if 0 in data else []
    utf_8 = ["utf_8"] if "utf_8" in guesses else []
    encodings = dict.fromkeys([*wide, *utf_8, *_CODE_PAGES, *guesses, "utf_8"])  # ties go in order
    return max((data.decode(encoding, "replace") for encoding in encodings), key=recognised)


def _from_text(name: str, text: str, fit: Fit) -> Table:
    """Split the text at whichever separator gives the best header."""
    lines = list(io.StringIO(text, newline=None))
    top = lines[:_LONGEST_TITLE]
    separator = max(",;\t| ", key=lambda s: _header(list(_split(name, top, s, trial=True)), fit)[0])
    table = _table(name, list(_split(name, lines, separator)), fit, separator)
    first = table.title[-1].label if table.title else 0
    assert isinstance(first, int)  # the rows of a file are labelled by their lines
    if separator == " " and "  " in next(filter(str.strip, lines[first:])).strip():
        return _table(name, [*table.title, *_split_fixed_width(lines, first)], fit, separator)
    return table


def _split(name: str, lines: list[str], separator: str, trial: bool = False) -> Iterator[Row]:
    """Rows, each labelled by its first line. A `trial` of a separator raises no errors."""
    tidy = (line.strip() + "\n" for line in lines) if separator == " " else lines
    reader, start = csv.reader(tidy, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > start and not trial:
                spanned = lines[start - 1 : reader.line_num]
                _check_quotes(name, start, spanned, separator, len(cells))
            yield Row(start, [*map(cleaned, cells)])
            start = reader.line_num + 1
    except csv.Error as error:
        if not trial:
            raise ValueError(
                f"{name}, line {start}: {error}; close any quotation mark there, or save the book "
                "as CSV or as a workbook"
            ) from None


def _check_quotes(name: str, start: int, lines: list[str], separator: str, cells: int) -> None:
    """Refuse a quoted cell that spans `lines` which look like whole rows: its quote is a stray."""
    whole_rows = [line.count(separator) >= cells - 1 > 1 for line in lines]
    if separator != " " and whole_rows[0] and any(whole_rows[1:]):
        raise ValueError(
            f"{name}, line {start}: a quotation mark opens there and takes in the rows up to "
            f"line {start + len(lines) - 1}; close it, or delete it"
        )


def _split_fixed_width(lines: list[str], first: int) -> Iterator[Row]:
    """Rows from `lines[first:]`, whose columns are lined up with spaces.

    A *band* is a run of character positions at which some line has text. Each column is one band
    or several, because a heading or a name may have a space at the same position in every line.
    """
    body = [line.rstrip() for line in lines[first:]]
    header, *rows = filter(None, body)
    # Leave out rules and footnotes, which run across the gaps between columns.
    rows = [row for row in rows if re.search(r"\w.*  \S", row)] or rows
    has_text = np.zeros(max(map(len, body)) + 2, int)
    for line in header, *rows:
        has_text[1 : len(line) + 1] |= [not character.isspace() for character in line]
    bands = np.flatnonzero(np.diff(has_text)).reshape(-1, 2)
    headed = [k for k, (a, b) in enumerate(bands) if header[a:b].strip()]
    filled = [any(row[a:b].strip() for row in rows) for a, b in bands]
    gaps, cuts = bands[1:, 0] - bands[:-1, 1], [0]
    # Cut at the widest gap between two headings, unless they are two words of one heading.
    for left, right in itertools.pairwise(headed):
        one_heading = words.roles(header[bands[left, 0] : bands[right, 1]])
        if not one_heading and (gaps[left:right].sum() > 1 or (filled[left] and filled[right])):
            cuts.append(bands[left + 1 + gaps[left:right].argmax(), 0])
    for number, line in enumerate(body, first + 1):
        yield Row(number, [cleaned(line[a:b]) for a, b in itertools.pairwise([*cuts, None])])


def _from_workbook(name: str, data: bytes, fit: Fit, sheet: str | int | None) -> Table:
    """Read the `sheet` that was asked for, or else the one visible sheet that has positions."""
    import python_calamine as calamine

    def rows(title: str) -> list[Row]:
        try:
            page = workbook.get_sheet_by_name(title)
            cells = page.to_python(skip_empty_area=False)
        except calamine.CalamineError as error:
            unread.append(
                f"{name}, sheet {title!r} cannot be read ({error}); delete any stray cell far "
                "below or to the right of its table"
            )
            return []
        for (top, left), (bottom, _) in page.merged_cell_ranges or workbooks.merged(data, title):
            for row in cells[top + 1 : bottom + 1]:  # a merged cell applies to all its rows
                row[left : left + 1] = cells[top][left : left + 1]
        filled = ((k, row) for k, row in enumerate(cells, 1) if row.count("") < len(row))
        return [Row(number, [*map(cleaned, row)]) for number, row in filled]

    unread: list[str] = []
    try:
        workbook = calamine.load_workbook(io.BytesIO(workbooks.with_errors_as_text(data)))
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
    """True if a sheet has a header, or has options without one, as a continuation sheet may."""
    options = (row for row in rows if {"call", "put"} & {str(x).lower() for x in row.filled})
    return _header(rows, fit)[0] >= _LEAST_FIT or any(len(row.filled) > 3 for row in options)


def _header(rows: list[Row], fit: Fit) -> tuple[int, int]:
    """The best fit among the top rows, and the place of the first row that has that fit."""
    fits = [fit(row.cells) for row in rows[:_LONGEST_TITLE]] or [0]
    return max(fits), fits.index(max(fits))


def _table(name: str, rows: list[Row], fit: Fit, separator: str | None) -> Table:
    """Divide the rows of a file into its title, its header and its body."""
    if not (rows := [row for row in rows if row.filled]):
        raise ValueError(f"{name} is empty; pass a file with a header and at least one position")
    best, place = _header(rows, fit)
    if best < _LEAST_FIT:
        start = " ".join(map(str, rows[0].filled))
        raise ValueError(
            f"{name} has no header that names its columns (it starts with {start[:80]!r}); add "
            "the line asset,kind,strike,expiry,quantity, or say what its own names mean, as in "
            "columns={'Nominal': 'quantity'}"
        )
    return Table(name, rows[place].cells, rows[place + 1 :], rows[:place], True, separator)
