"""What a book's reading may have missed: what was ignored, or taken for another thing."""

import difflib
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._labels import key
from . import words
from .cells import Cells
from .contradictions import self_contradictions
from .numerals import is_number
from .position import Position

_MONEY, _SHORT = re.compile(words.CURRENCIES), re.compile(r"short (call|put|stock|pos|opt)|short$")


class _Doubt(NamedTuple):
    column: int
    reason: str
    meaning: str | None = None
    """What the column may hold, if a file is to be refused until the user has said."""


def raise_doubts(cells: Cells, positions: Sequence[Position]) -> None:
    """A table in a program only gets warnings, since it may be older than these checks."""
    table, grave = cells.table, []
    doubts = [_about_ignored(cells, positions, column) for column in cells.columns.unexplained]
    for column, reason, meaning in filter(None, [*doubts, *_about_used(cells, positions)]):
        heading = table.header[column]
        ways = " or ".join(
            f"columns={{{heading!r}: {x!r}}}" for x in dict.fromkeys([meaning, None])
        )
        message = f"{table.name}: the column {heading!r} {reason}; say which with {ways}"
        if meaning and table.is_file:
            grave.append(message)
        else:
            check.warn(message if meaning else message.replace("say which", "silence this"))
    if _is_all_long(cells, positions):
        kept = {id(row) for row in cells.rows}
        for row in *table.title, *(row for row in table.rows if id(row) not in kept):
            if any(_SHORT.match(key(cell).lstrip("# ")) for cell in row.filled):
                check.warn(f"{table.name}, {table.unit} {row.label} says short, but all is long")
    grave += self_contradictions(cells, positions) if table.is_file else []
    if grave:
        raise ValueError("\n".join(grave))
    if len({m[0] for x in cells.all("strike") if (m := _MONEY.search(str(x)))}) > 1:
        check.warn(f"{table.name} has strikes in several currencies, which are added as they stand")


def _is_all_long(cells: Cells, positions: Sequence[Position]) -> bool:
    return not cells.columns.of["side"] and all(position.quantity >= 0 for position in positions)


def _about_ignored(cells: Cells, positions: Sequence[Position], column: int) -> _Doubt | None:
    columns, heading = cells.columns, cells.table.header[column]
    held = {key(cell) for row in cells.rows if (cell := row(column)) is not None}
    hints, numbers = words.hints(heading), cells.of_options(column)
    if not held:
        return None
    unsigned = _is_all_long(cells, positions)
    says_short = all(map(words.side, held)) and -1 in map(words.side, held) and held != {"s"}
    if unsigned and ("side" in hints or says_short or any(map(_SHORT.match, held))):
        return _Doubt(column, "is ignored, but may say which positions are short", "side")
    if "quantity" in hints and len(numbers) and columns.is_loose("quantity"):
        return _Doubt(column, "is ignored, but may be the quantity", "quantity")
    if "asset" in hints and not columns.of["asset"] and len(held) > 1:
        return _Doubt(column, "is ignored, but may name several assets", "asset")
    if not columns.of["multiplier"] and len(numbers) and (numbers != 1).any():
        if "multiplier" in hints or difflib.get_close_matches(key(heading), ["multiplier"], 1, 0.8):
            return _Doubt(column, "is ignored, but may be the multiplier", "multiplier")
        if len(numbers) > 1 and set(numbers) == {100} and "price" not in hints:
            return _Doubt(column, "is ignored, but has 100 for every option, as a multiplier would")
    if "vol" in hints and not columns.of["vol"] and any(map(is_number, held)):
        return _Doubt(
            column, "is ignored; if it has implied volatilities, give it the meaning 'vol'"
        )
    if held & {"american", "amerikanisch"} or (
        "style" in hints and any(cell[0] in "ab" for cell in held)
    ):
        return _Doubt(column, "is ignored, and all options are valued as European")
    if "barrier" in hints and len(numbers):
        return _Doubt(column, "is ignored, and all options are valued without barriers")
    if "currency" in hints and len(held) > 1 and not len(numbers):
        return _Doubt(column, "has several currencies, but amounts are added as they stand")
    return None


def _about_used(cells: Cells, positions: Sequence[Position]) -> Iterator[_Doubt]:
    columns, column = cells.columns, cells.columns.of["quantity"][0]
    if columns.is_given(column):
        return
    quantities, multipliers = np.array([(p.quantity, p.multiplier) for p in positions]).T
    hints = words.hints(cells.table.header[column])
    if columns.is_loose("quantity"):
        if len(quantities) > 1 and (np.diff(quantities, prepend=0) == 1).all():
            yield _Doubt(column, "is taken for the quantity, but may number the rows", "quantity")
        elif any(
            _MONEY.search(str(x)) for x in [cells.table.header[column], *cells.all("quantity")]
        ):
            yield _Doubt(column, "is taken for the quantity, but may be money", "quantity")
    if (multipliers == 1).all() or columns.is_given(scale := columns.of["multiplier"][0]):
        return
    # Exchanges that trade in lots often count the quantity in shares.
    in_lots = "lot" in key(cells.table.header[scale]) and not (quantities % multipliers).any()
    counted = in_lots or "shares" in hints
    for other in columns.unexplained:
        with suppress(ValueError):
            lots = np.abs([cells.number("", row(other)) for row in cells.rows])
            is_lots = "quantity" in words.hints(cells.table.header[other])
            counted |= is_lots and np.allclose(lots * multipliers, np.abs(quantities))
    if counted:
        yield _Doubt(scale, "is applied, but the quantity may include it already", "multiplier")
    elif any(not p.side and p.multiplier != 1 for p in positions):
        check.warn(
            f"{cells.table.name}: stock with a multiplier other than 1 is multiplied by it; to "
            f"silence this, pass columns={{{cells.table.header[scale]!r}: 'multiplier'}}"
        )
