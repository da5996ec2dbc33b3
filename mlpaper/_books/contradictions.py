"""Checks of a file against itself: what its ignored columns show of how it was read."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from .._labels import key
from . import words
from .cells import Cells
from .numerals import is_number
from .position import Position
from .report import spans
from .table import is_nothing

_OPTION_CODE = re.compile(r"[A-Z]{1,6} *\d{6}[CP]\d")  # as on exchanges in the United States
_NO = {"false", "no", "n", "0"}
_MOST_COMPARED = 50  # rows


def self_contradictions(cells: Cells, positions: Sequence[Position]) -> list[str]:
    """A message for each. `positions` are those of `cells.rows`."""
    found = [*_uncounted_multiplier(cells, positions)][:1]
    for check in _listed_twice, _ended:
        found += itertools.islice(check(cells, positions), 1)
    return [
        f"{cells.table.name}: the column {heading!r} {reason}; or, if the book is right as it "
        f"stands, pass columns={{{heading!r}: None}}"
        for column, reason in found
        for heading in [cells.table.header[column]]
    ]


def _uncounted_multiplier(cells: Cells, positions: Sequence[Position]) -> Iterator[tuple[int, str]]:
    """A value that is a constant times the quantity times a price; or an exchange's code."""
    options = [(row, p) for row, p in zip(cells.rows, positions, strict=True) if p.side]
    if cells.columns.of["multiplier"] or not (options := options[:_MOST_COMPARED]):
        return
    remedy = "but there is no multiplier. Add a column named multiplier"
    numbers = {}
    for column in cells.columns.unexplained:
        with suppress(ValueError):
            numbers[column] = np.abs([cells.number("", row(column)) for row, _ in options])
    quantities, factors = np.abs([p.quantity for _, p in options]), {}
    for value, price in itertools.permutations(numbers, 2):
        bases = quantities * numbers[price]
        ratios = numbers[value][bases > 0] / bases[bases > 0]
        # Rows that are all alike fit any factor, so it must then be the usual one.
        factor = round(ratios.mean()) if len(set(bases[bases > 0])) > 1 else 100
        if ratios.size and factor and np.allclose(ratios, factor, rtol=0.01):
            factors[factor] = value, cells.table.header[price]
    if 1 in factors:
        return
    for factor, (value, price) in factors.items():
        yield value, f"is {factor} times the quantity times {price!r}, {remedy}"
    for column in cells.columns.unexplained:
        if all(_OPTION_CODE.search(str(row(column))) for row, _ in options):
            yield column, f"has the codes of contracts, which are for 100 shares, {remedy}"


def _listed_twice(cells: Cells, positions: Sequence[Position]) -> Iterator[tuple[int, str]]:
    """The rows with one word in a column hold the totals of the others, contract by contract."""
    contracts = [(p.asset, p.side, p.strike, p.maturity) for p in positions]
    if len(set(contracts)) == len(contracts) or len(contracts) < 3:
        return
    for column in cells.columns.unexplained:
        marks = [key(row(column) or "") for row in cells.rows]
        for word in sorted(set(marks), key=marks.count)[-3:] + [""] * ("" in marks):
            totals: defaultdict[tuple[float, ...], float] = defaultdict(float)
            rest: defaultdict[tuple[float, ...], float] = defaultdict(float)
            for mark, contract, position in zip(marks, contracts, positions, strict=True):
                (totals if mark == word else rest)[contract] += position.units
            once_each = len(totals) == marks.count(word)
            if once_each and rest and all(np.isclose(totals.get(c, 0), rest[c]) for c in rest):
                said = f"say {word!r}" if word else "are empty"
                yield (
                    column,
                    (
                        f"shows that the rows which {said} there are the totals of the others, so "
                        "positions would count twice. Keep only the totals or only the lots"
                    ),
                )


def _ended(cells: Cells, positions: Sequence[Position]) -> Iterator[tuple[int, str]]:
    """A word such as closed; a closing date or price on only some rows; or a flag for open."""
    for column in cells.columns.unexplained:
        hints, held = words.hints(cells.table.header[column]), [row(column) for row in cells.rows]
        ended = [*map(words.says_ended, held)]
        if "closing" in hints:
            ended = [not (is_nothing(cell) or key(cell) in _NO) for cell in held]
        elif "open" in hints and sum(map(is_number, {*map(key, held)} - {"0", "1"})) == 0:
            ended = [end or key(cell) in _NO for end, cell in zip(ended, held, strict=True)]
        rows = [p.row for p, end in zip(positions, ended, strict=True) if end and p.quantity]
        if rows:
            yield column, f"marks {spans(cells.table.unit, rows)} as closed. Delete closed trades"
