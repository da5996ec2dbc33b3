"""Checks a file against itself: an ignored column may show that the file was misread.

Each check yields a column and a reason, which continues the sentence "the column 'X' ...".
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ..._labels import key
from . import words
from .cells import Cells
from .numerals import is_number
from .position import Position
from .table import is_blank

Findings = Iterator[tuple[int, str]]
Contract = tuple[float, ...]
"""An asset, a side, a strike and a maturity."""

_OPTION_CODE = re.compile(r"[A-Z]{1,6} *\d{6}[CP]\d")  # as on exchanges in the United States
_FALSE = re.compile("false|no?|0[.,0]*")
_MOST_ROWS_COMPARED = 50  # bounds the time taken to compare every pair of columns


def contradictions(cells: Cells, positions: Sequence[Position]) -> Iterator[str]:
    """A message for the first finding of each check. `positions` match `cells.rows` one to one."""
    for check in _missing_multiplier, _listed_twice, _closed_trades:
        if finding := next(check(cells, positions), None):
            column, reason = finding
            heading = cells.table.header[column]
            yield (
                f"{cells.table.name}: the column {heading!r} {reason}; or, if the book is right as "
                f"it stands, pass columns={{{heading!r}: None}}"
            )


def _missing_multiplier(cells: Cells, positions: Sequence[Position]) -> Findings:
    """Finds a value that is a multiple of quantity times price, or codes of listed options."""
    options = [k for k, position in enumerate(positions) if position.side][:_MOST_ROWS_COMPARED]
    if cells.columns.of["multiplier"] or not options:
        return
    remedy = "but there is no multiplier. Add a column named multiplier"
    rows = [cells.rows[k] for k in options]
    quantities = np.abs([positions[k].quantity for k in options])
    numbers = {column: np.abs(cells.numbers(column, rows)) for column in cells.columns.unexplained}
    for value in numbers:
        factors = {
            _whole_factor(numbers[value], quantities * numbers[price]): cells.table.header[price]
            for price in numbers
            if price != value
        }
        if 1 not in factors and (factor := max(factors, default=0)):
            yield value, f"is {factor} times the quantity times {factors[factor]!r}, {remedy}"
    for column in cells.columns.unexplained:
        if all(_OPTION_CODE.search(str(row.cell(column))) for row in rows):
            yield column, f"has the codes of contracts, which are for 100 shares, {remedy}"


def _whole_factor(values: np.ndarray, bases: np.ndarray) -> int:
    """The whole number n with values = n * bases to 1%, wherever neither is NaN; otherwise 0."""
    known = (bases > 0) & (values >= 0)
    if not known.any():
        return 0
    ratios = values[known] / bases[known]
    # Rows that are all alike fit some factor by accident, so only the usual factors count then.
    factors = [round(ratios.mean())] if len(set(bases[known])) > 1 else [1, 100]
    return next((factor for factor in factors if np.allclose(ratios, factor, rtol=0.01)), 0)


def _listed_twice(cells: Cells, positions: Sequence[Position]) -> Findings:
    """Finds a tag, such as "Summary", whose rows are the sums of the other rows by contract."""
    contracts: list[Contract] = [(p.asset, p.side, p.strike, p.maturity) for p in positions]
    if len(set(contracts)) == len(contracts) or len(contracts) < 3:
        return
    for column in cells.columns.unexplained:
        tags = [key(row.cell(column) or "") for row in cells.rows]
        commonest = sorted(set(tags), key=tags.count)[-3:]
        for tag in [*commonest, ""] if "" in tags else commonest:
            totals, lots = defaultdict[Contract, float](float), defaultdict[Contract, float](float)
            for own_tag, contract, position in zip(tags, contracts, positions, strict=True):
                (totals if own_tag == tag else lots)[contract] += position.units
            adds_up = lots and all(np.isclose(totals[c], lots[c]) for c in lots)
            if adds_up and _is_no_coincidence(tag, tags, contracts):
                reason = (
                    f"shows that the rows which {f'say {tag!r}' if tag else 'are empty'} there are "
                    "the totals of the others, so positions would count twice. Keep only the "
                    "totals or only the lots"
                )
                yield column, reason


def _is_no_coincidence(tag: str, tags: list[str], contracts: list[Contract]) -> bool:
    """True if the rows with `tag` look like totals, apart from adding up.

    Adding up is not enough. Two accounts may hold the same positions, and one trade may be as
    large as two others.
    """
    has_two_tags = len(set(tags)) == 2
    if has_two_tags and any("summary" in words.hints(each) for each in set(tags)):
        return True
    totals = [c for c, own_tag in zip(contracts, tags, strict=True) if own_tag == tag]
    split_contracts = sum(count > 2 for count in Counter(contracts).values())
    enough_splits = split_contracts >= (1 if has_two_tags else 2)
    return len(set(totals)) == len(totals) and (not tag or enough_splits)


def _closed_trades(cells: Cells, positions: Sequence[Position]) -> Findings:
    """Finds a status, a closing date or a flag that marks some rows as closed, but not all."""
    for column in cells.columns.unexplained:
        hints = words.hints(cells.table.header[column])
        texts = ["" if is_blank(row.cell(column)) else key(row.cell(column)) for row in cells.rows]
        closed = words.say_closed(texts)
        if "closed" in hints or {"close", "date"} <= hints:
            closed = [bool(text) and not _FALSE.fullmatch(text) for text in texts]
        elif "open" in hints and not any(map(is_number, set(texts) - {"0", "1"})):
            closed = [c or bool(_FALSE.fullmatch(x)) for c, x in zip(closed, texts, strict=True)]
        rows = [p.row for p, c in zip(positions, closed, strict=True) if c and p.quantity]
        if rows and not all(closed):
            yield column, f"marks {cells.table.cite(rows)} as closed. Delete closed trades"
