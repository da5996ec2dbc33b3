"""Checks of a file against itself: what its ignored columns show of how it was read."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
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
_NO = re.compile("false|no?|0[.,0]*")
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
    numbers = {
        column: np.array([_size(cells, row(column)) for row, _ in options])
        for column in cells.columns.unexplained
    }
    quantities = np.abs([p.quantity for _, p in options])
    for value in numbers:
        factors = {
            _factor(numbers[value], quantities * numbers[price]): cells.table.header[price]
            for price in numbers
            if price != value
        }
        if 1 not in factors and (factor := max(factors, default=0)):
            yield value, f"is {factor} times the quantity times {factors[factor]!r}, {remedy}"
    for column in cells.columns.unexplained:
        if all(_OPTION_CODE.search(str(row(column))) for row, _ in options):
            yield column, f"has the codes of contracts, which are for 100 shares, {remedy}"


def _size(cells: Cells, cell: object) -> float:
    with suppress(ValueError):
        return abs(cells.number("", cell))
    return np.nan


def _factor(values: np.ndarray, bases: np.ndarray) -> int:
    """The whole number by which the bases give the values, wherever both are known; or 0."""
    if not (known := (bases > 0) & (values >= 0)).any():
        return 0
    ratios = values[known] / bases[known]
    # Rows that are all alike fit any factor, so it must then be the usual one, or none.
    factors = [round(ratios.mean())] if len(set(bases[known])) > 1 else [1, 100]
    return next((factor for factor in factors if np.allclose(ratios, factor, rtol=0.01)), 0)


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
            adds_up = rest and all(np.isclose(totals.get(c, 0), rest[c]) for c in rest)
            if adds_up and _is_no_coincidence(word, marks, contracts):
                said = f"say {word!r}" if word else "are empty"
                yield (
                    column,
                    (
                        f"shows that the rows which {said} there are the totals of the others, so "
                        "positions would count twice. Keep only the totals or only the lots"
                    ),
                )


def _is_no_coincidence(word: str, marks: list[str], contracts: Sequence[Hashable]) -> bool:
    """Two accounts may hold the same positions, and one trade may be as large as two others."""
    if any("summary" in words.hints(mark) for mark in set(marks)) and len(set(marks)) == 2:
        return True
    totals = [c for c, mark in zip(contracts, marks, strict=True) if mark == word]
    split = sum(count > 2 for count in Counter(contracts).values())
    return len(set(totals)) == len(totals) and (not word or split + (len(set(marks)) == 2) > 1)


def _ended(cells: Cells, positions: Sequence[Position]) -> Iterator[tuple[int, str]]:
    """A status, a closing date or price, or a flag for open, that sets some of the rows apart."""
    for column in cells.columns.unexplained:
        hints, held = words.hints(cells.table.header[column]), [row(column) for row in cells.rows]
        texts = ["" if is_nothing(cell) else key(cell) for cell in held]
        ended = words.ended(texts)
        if "closed" in hints or {"close", "date"} <= hints:
            ended = [bool(text) and not _NO.fullmatch(text) for text in texts]
        elif "open" in hints and not any(map(is_number, {*texts} - {"0", "1"})):
            ended = [end or bool(_NO.fullmatch(x)) for end, x in zip(ended, texts, strict=True)]
        rows = [p.row for p, end in zip(positions, ended, strict=True) if end and p.quantity]
        if rows and not all(ended):
            yield column, f"marks {spans(cells.table.unit, rows)} as closed. Delete closed trades"
