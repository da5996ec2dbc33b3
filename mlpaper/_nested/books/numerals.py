"""Reads numbers as people write them. The decimal mark is inferred for a whole table."""

import functools
import math
import re
from collections import Counter
from decimal import Decimal
from numbers import Real

from .words import CURRENCIES

_MARKS = {".": "point", ",": "comma"}
_CURRENCY = re.compile(rf"\s*(?:{CURRENCIES})\s*")
_NEGATIVE = re.compile(r"\((.+)\)|-\s?(.+)|(.+?)\s?-")  # (5), -5 or 5-


def _pattern(decimal: str) -> re.Pattern[str]:
    """Matches an unsigned number with this decimal mark, and any usual grouping of digits."""
    other = "," if decimal == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{other} '’])\d{{3}}(?:(?P=mark)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""  # India's 12,34,567
    whole = rf"(?P<whole>\d*|{grouped}{lakhs})"
    return re.compile(rf"{whole}(?:[{decimal}](?P<part>\d*))?(?P<power>[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {decimal: _pattern(decimal) for decimal in _MARKS}


@functools.lru_cache(maxsize=1 << 16)
def _readings(text: str) -> dict[str, float]:
    """The value of a text under each decimal mark that fits it. A percent sign is dropped."""
    text = re.sub("[−–‒]", "-", _CURRENCY.sub("", text, count=1)).removesuffix("%").strip()
    text = re.sub(r"(?<=\d[.,])--?$", "0", text)  # 48,- is a round amount
    sign, digits = 1, text.removeprefix("+")
    if match := _NEGATIVE.fullmatch(text):
        sign, digits = -1, match[1] or match[2] or match[3]
    found = {}
    for decimal, pattern in _PATTERNS.items():
        match = pattern.fullmatch(digits)
        if match and (match["whole"] or match["part"]):
            whole = re.sub(r"\D", "", match["whole"])
            found[decimal] = sign * float(f"{whole}.{match['part'] or ''}{match['power'] or ''}")
    return found


def is_number(cell: object) -> bool:
    return bool(_readings(cell)) if isinstance(cell, str) else isinstance(cell, Real | Decimal)


def is_negative(cell: object) -> bool:
    if isinstance(cell, str):
        return any(value < 0 for value in _readings(cell).values())
    return isinstance(cell, Real | Decimal) and bool(cell < 0)


def is_ambiguous(cell: object) -> bool:
    """True for text such as 1.200, whose value depends on the decimal mark."""
    return isinstance(cell, str) and len(set(_readings(cell).values())) > 1


def _votes(cells: list[object]) -> Counter[str]:
    """For each decimal mark, the number of cells that fit that mark alone."""
    readings = (_readings(cell) for cell in cells if isinstance(cell, str))
    return Counter(next(iter(found)) for found in readings if len(found) == 1)


class Numerals:
    """Reads numbers with the `decimal` mark that was given, or that the table's numbers imply.

    The cells that are `used` in positions decide first, and then the `prices` in ignored columns.
    If neither decides, `assume_point` reads 1.200 as 1.2. Even then, 1,200 is refused.

    Attributes
    ----------
    note
        An example of how an ambiguous number was read, if there was one.
    """

    def __init__(
        self, decimal: str | None, used: list[object], prices: list[object], assume_point: bool
    ) -> None:
        if decimal not in (None, *_MARKS):
            raise ValueError(f"decimal={decimal!r} is no decimal mark; pass '.' or ','")
        votes = _votes(used) or _votes(prices)
        self._mixed = decimal is None and len(votes) > 1
        self._decimal = decimal or max(votes, key=lambda mark: (votes[mark], mark), default=None)
        if self._decimal is None and assume_point and not any("," in str(cell) for cell in used):
            self._decimal = "."
        self._why = f"decimal={decimal!r} is given" if decimal else "other numbers have"
        self.note: str | None = None

    def read(self, name: str, cell: object, percent: bool = False) -> float:
        """The finite number in a cell. With `percent`, 25% is accepted and gives 25."""
        if isinstance(cell, str) and (found := _readings(cell)) and (percent or cell[-1] != "%"):
            value = self._chosen(name, cell, found)
        else:
            try:
                value = float(None if isinstance(cell, bool) else cell)  # type: ignore[arg-type]
            except (ValueError, TypeError):
                raise ValueError(f"{name}={cell!r} is not a number; correct it") from None
        if not math.isfinite(value):
            raise ValueError(f"{name}={cell!r} is out of range; write a finite number")
        return value

    def _chosen(self, name: str, cell: str, found: dict[str, float]) -> float:
        if len(set(found.values())) == 1 and len(found) == 2:
            return found["."]
        if len(found) == 2 and (self._decimal is None or self._mixed):
            raise ValueError(
                f"{name}={cell!r} could be {found['.']:.12g} or {found[',']:.12g}, and the other "
                "numbers do not settle it; pass decimal='.' for the first or decimal=',' for the "
                "second"
            )
        if self._decimal not in found:
            mark = _MARKS[self._decimal or "."]
            raise ValueError(
                f"{name}={cell!r} is not a number with a decimal {mark}, as {self._why}; write all "
                "numbers in one way"
            )
        if len(found) == 2:
            self.note = self.note or f"{cell} is {found[self._decimal]:.12g}"
        return found[self._decimal]
