"""A table of text, as Markdown or CSV."""

import csv
import io
from collections.abc import Iterable, Mapping


class Table:
    """Each row maps the headings to its cells. The first row's keys make the header."""

    def __init__(self, rows: Iterable[Mapping[str, object]]) -> None:
        rows = list(rows)
        self._rows = [list(rows[0]), *([str(cell) for cell in row.values()] for row in rows)]

    def __repr__(self) -> str:
        header, *body = self._rows
        rows = [header, ["---"] * len(header), *body]
        return "\n".join(f"| {' | '.join(c.replace('|', '&#124;') for c in row)} |" for row in rows)

    def _repr_markdown_(self) -> str:
        return repr(self)

    def csv(self) -> str:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(self._rows)
        return text.getvalue()
