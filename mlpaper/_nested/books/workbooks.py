"""Recovers what calamine, which reads the workbooks, does not report.

It returns error cells as empty ones, misses merged cells in ODS, and hides the date system.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ERRORS_AS_TEXT = {
    re.compile(rb'(<(?:\w+:)?c [^>]*\bt=)"e"'): rb'\1"str"',
    re.compile(rb'(?:office:string-value="" )?calcext:value-type="error"'): b"",
}
_FROM_1904 = re.compile(rb'date1904="(?:1|true)"|<table:null-date [^>]*"1904-')
_FROM_1904_IN_XLS = b"\x22\x00\x02\x00\x01\x00"  # the DATEMODE record


def _parts(data: bytes, names: str) -> dict[str, bytes]:
    """The files in a zip archive whose names match a pattern; none if `data` is no archive."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return {
                name: archive.read(name) for name in archive.namelist() if re.match(names, name)
            }
    except zipfile.BadZipFile:
        return {}


def with_errors_as_text(data: bytes) -> bytes:
    """A copy of a workbook in which errors such as #REF! are text, as in a CSV file."""
    sheets = _parts(data, r"xl/worksheets/|content\.xml")
    changed = dict(sheets)
    for error, text in _ERRORS_AS_TEXT.items():
        changed = {name: error.sub(text, part) for name, part in changed.items()}
    if changed == sheets:
        return data
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, part in (_parts(data, "") | changed).items():
            archive.writestr(name, part)
    return buffer.getvalue()


def counts_from_1904(data: bytes) -> bool:
    """True if a workbook numbers its days from 1904, and not from 1900."""
    parts = _parts(data, r"xl/workbook\.xml|content\.xml").values()
    return any(map(_FROM_1904.search, parts)) if data[:2] == b"PK" else _FROM_1904_IN_XLS in data


def merged(data: bytes, title: str) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    """The first and last cell of each range of an ODS sheet that is merged over several rows."""
    content = _parts(data, r"content\.xml").get("content.xml", b"")
    if b"number-rows-spanned" not in content:
        return
    for sheet in ElementTree.fromstring(content).iter(f"{_TABLE}table"):
        if sheet.get(f"{_TABLE}name") != title:
            continue
        top = 0
        for row in sheet.iter(f"{_TABLE}table-row"):
            left = 0
            for cell in row:
                if (rows := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                    yield (top, left), (top + rows - 1, left)
                left += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            top += int(row.get(f"{_TABLE}number-rows-repeated", 1))
