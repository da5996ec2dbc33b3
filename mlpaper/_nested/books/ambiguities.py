"""Looks for columns that were ignored but may matter, or that may have been misunderstood."""

import difflib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ... import _checks as check
from ..._labels import key
from . import words
from .cells import Cells
from .contradictions import contradictions
from .numerals import is_number
from .position import Position

_CURRENCY = re.compile(words.CURRENCIES)
_SHORT = re.compile(r"short (call|put|stock|pos|opt)|short$")


class _Ambiguity(NamedTuple):
    column: int
    reason: str
    """Continues the sentence "the column 'X' ..."."""
    role: str | None = None
    """The role that the column may have. Without one, the ambiguity is only a warning."""


def check_reading(cells: Cells, positions: Sequence[Position]) -> None:
    """Warn of each ambiguity, and refuse a file in which one could change the positions.

    A DataFrame or a list of dicts is never refused here, so that programs keep running.
    """
    table, errors = cells.table, []
    all_long = not cells.columns.of["side"] and all(p.quantity >= 0 for p in positions)
    found = [_about_ignored(cells, column, all_long) for column in cells.columns.unexplained]
    for column, reason, role in filter(None, [*found, *_about_quantity(cells, positions)]):
        heading = table.header[column]
        message = f"{table.name}: the column {heading!r} {reason}"
        ignore = f"columns={{{heading!r}: None}}"
        choose = f"say which with columns={{{heading!r}: {role!r}}} or {ignore}"
        if not role:
            check.warn(f"{message}; silence this with {ignore}")
        elif table.is_file:
            errors.append(f"{message}; {choose}")
        else:
            check.warn(f"{message}; {choose}")
    if all_long:
        kept = {id(row) for row in cells.rows}
        for row in *table.title, *table.rows:
            if id(row) not in kept and any(_SHORT.match(key(x).lstrip("# ")) for x in row.filled):
                place = f"{table.name}, {table.unit} {row.label}"
                check.warn(f"{place} says short, but every position is read as long")
    if table.is_file:
        errors += contradictions(cells, positions)
    if errors:
        raise ValueError("\n".join(errors))
    if len({m[0] for x in cells.all("strike") if (m := _CURRENCY.search(str(x)))}) > 1:
        check.warn(f"{table.name} has strikes in several currencies, which are not converted")


def _about_ignored(cells: Cells, column: int, all_long: bool) -> _Ambiguity | None:
    """The most serious sign, in its heading or its cells, that an ignored column matters."""
    columns, heading = cells.columns, cells.table.header[column]
    texts = {key(cell) for row in cells.rows if (cell := row.cell(column)) is not None}
    if not texts:
        return None
    hints, numbers = words.hints(heading), cells.option_numbers(column)
    says_short = all(map(words.side, texts)) and -1 in map(words.side, texts) and texts != {"s"}
    if all_long and ("side" in hints or says_short or any(map(_SHORT.match, texts))):
        return _Ambiguity(column, "is ignored, but may say which positions are short", "side")
    if "quantity" in hints and len(numbers) and columns.rank("quantity") == words.LOOSE:
        return _Ambiguity(column, "is ignored, but may be the quantity", "quantity")
    if "asset" in hints and not columns.of["asset"] and len(texts) > 1:
        return _Ambiguity(column, "is ignored, but may name several assets", "asset")
    if not columns.of["multiplier"] and (numbers != 1).any():
        if "multiplier" in hints or difflib.get_close_matches(key(heading), ["multiplier"], 1, 0.8):
            return _Ambiguity(column, "is ignored, but may be the multiplier", "multiplier")
        if len(numbers) > 1 and set(numbers) == {100} and "price" not in hints:
            return _Ambiguity(column, "is ignored, but is 100 for every option, like a multiplier")
    if "vol" in hints and not columns.of["vol"] and any(map(is_number, texts)):
        return _Ambiguity(column, "is ignored; if it has implied volatilities, map it to 'vol'")
    american_or_bermudan = "style" in hints and any(text[0] in "ab" for text in texts)
    if american_or_bermudan or texts & {"american", "amerikanisch"}:
        return _Ambiguity(column, "is ignored, and all options are valued as European")
    if "barrier" in hints and len(numbers):
        return _Ambiguity(column, "is ignored, and all options are valued without barriers")
    if "currency" in hints and len(texts) > 1 and not len(numbers):
        return _Ambiguity(column, "has several currencies, but amounts are not converted")
    return None


def _about_quantity(cells: Cells, positions: Sequence[Position]) -> Iterator[_Ambiguity]:
    """Signs that the quantity is something else, or that it already includes the multiplier."""
    columns, header = cells.columns, cells.table.header
    column = columns.of["quantity"][0]
    if column in columns.given:
        return
    quantities, multipliers = np.array([(p.quantity, p.multiplier) for p in positions]).T
    if columns.rank("quantity") == words.LOOSE:
        if len(quantities) > 1 and (np.diff(quantities, prepend=0) == 1).all():
            yield _Ambiguity(column, "is read as the quantity, but may number the rows", "quantity")
        elif any(_CURRENCY.search(str(x)) for x in [header[column], *cells.all("quantity")]):
            yield _Ambiguity(column, "is read as the quantity, but may be money", "quantity")
    if (multipliers == 1).all() or (scale := columns.of["multiplier"][0]) in columns.given:
        return
    # Exchanges that trade in lots often give the quantity in shares.
    whole_lots = "lot" in key(header[scale]) and not (quantities % multipliers).any()
    lots_elsewhere = any(
        np.allclose(np.abs(cells.numbers(j, cells.rows)) * multipliers, np.abs(quantities))
        for j in columns.unexplained
        if "quantity" in words.hints(header[j])
    )
    if whole_lots or lots_elsewhere or "shares" in words.hints(header[column]):
        yield _Ambiguity(scale, "is applied, but the quantity may include it already", "multiplier")
    elif any(not p.side and p.multiplier != 1 for p in positions):
        check.warn(
            f"{cells.table.name}: stock with a multiplier other than 1 is multiplied by it; to "
            f"silence this, pass columns={{{header[scale]!r}: 'multiplier'}}"
        )
