"""Numbers as people write them. Which mark is the decimal one is settled for the whole table."""

import functools
import math
import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

from .words import CURRENCIES

_MARKS = {".": "point", ",": "comma"}
_MONEY = re.compile(rf"\s*(?:{CURRENCIES})\s*")
_SIGNED = re.compile(r"\((?P<a>.+)\)|-\s?(?P<b>.+)|(?P<c>.+?)\s?-")


def _pattern(decimal: str) -> re.Pattern[str]:
    other = "," if decimal == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{other} '’])\d{{3}}(?:(?P=mark)\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" * (decimal == ".")
    whole = rf"(?P<whole>\d*|{grouped}{lakhs})"
    return re.compile(rf"{whole}(?:[{decimal}](?P<part>\d*))?(?P<power>[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {decimal: _pattern(decimal) for decimal in _MARKS}


@functools.lru_cache(maxsize=1 << 16)
def _readings(text: str) -> dict[str, float]:
    """Its value under each decimal mark that it fits. A percent sign is the caller's to heed."""
    text = re.sub("[−–‒]", "-", _MONEY.sub("", text, count=1)).removesuffix("%").strip()
    text = re.sub(r"(?<=\d[.,])--?$", "0", text)  # 48,- is a round amount
    sign, digits = (-1, m[m.lastgroup or ""]) if (m := _SIGNED.fullmatch(text)) else (1, text)
    found = {}
    for decimal, pattern in _PATTERNS.items():
        m = pattern.fullmatch(digits.removeprefix("+") if sign > 0 else digits)
        if m and (m["whole"] or m["part"]):
            whole = re.sub(r"\D", "", m["whole"])
            found[decimal] = sign * float(f"{whole}.{m['part'] or ''}{m['power'] or ''}")
    return found


def is_number(cell: Any) -> bool:
    return bool(_readings(cell)) if isinstance(cell, str) else isinstance(cell, Real | Decimal)


def is_negative(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(value < 0 for value in _readings(cell).values())
    return is_number(cell) and bool(cell < 0)


def is_open(cell: Any) -> bool:
    """Whether it is one number with a decimal point, and another with a comma."""
    return isinstance(cell, str) and len(set(_readings(cell).values())) > 1


def _votes(cells: Iterable[Any]) -> Counter[str]:
    readings = (_readings(cell) for cell in cells if isinstance(cell, str))
    return Counter(next(iter(found)) for found in readings if len(found) == 1)


class Numerals:
    """Reads numbers with the `decimal` mark that was given, or that only some cells can have.

    The cells that are `used` decide before the `prices`. If none does, a `plain` table has a
    point in 1.200, as a program would write it; but 1,200 stays open.
    """

    def __init__(self, decimal: Any, used: list[Any], prices: Iterable[Any], plain: bool) -> None:
        if decimal not in (None, *_MARKS):
            raise ValueError(f"decimal={decimal!r} is no decimal mark; pass '.' or ','")
        votes = _votes(used) or _votes(prices)
        self._mixed = decimal is None and len(votes) > 1
        self._decimal = decimal or max(votes, key=lambda mark: (votes[mark], mark), default=None)
        if self._decimal is None and plain and not any("," in str(cell) for cell in used):
            self._decimal = "."
        self._why = f"decimal={decimal!r} is given" if decimal else "other numbers have"
        self.note: str | None = None

    def __call__(self, name: str, cell: Any, percent: bool = False) -> float:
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
