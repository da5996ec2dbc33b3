"""Dates as people write them. Whether the day comes first is settled for the whole table."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from .. import _checks as check

_MONTHS = (
    "january januar janvier enero gennaio",
    "february februar fevrier febrero febbraio",
    "march marz mrz mars marzo",
    "april avril abril aprile",
    "may mai mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august aout agosto",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
)
_CLOCK = re.compile(r"(?i)(?:T|,? )\d{1,2}:\d\d.*")
_WEEKDAY = re.compile(r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_IN_FIGURES = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?", re.ASCII)
_IN_WORDS = re.compile(r"(\d*)(?:st|nd|rd|th)?\W*([a-z]{3,})\W*(\d+)(?:st|nd|rd|th)?\W*(\d*)")
_WITHIN_TEXT = re.compile(r"(?<![\d./-])\d{1,2}([-/.])\d{1,2}\1\d{4}(?!\d)")
_SERIAL_ZERO, _SERIALS = date(1899, 12, 30), range(30_000, 80_000)  # 1982 to 2119


def _date(year: str, month: Any, day: str) -> date | None:
    with suppress(ValueError):
        if len(year) in (2, 4) and len(day) <= 2:
            return date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
    return None


@functools.lru_cache(maxsize=1 << 14)
def _readings(text: str) -> dict[str, date]:
    """By the order of day, month and year; under "" if the text itself shows that."""
    text, found = _CLOCK.sub("", _WEEKDAY.sub("", text)).replace(" de ", " "), {}
    text = re.sub(r"^(\d{4})[年년] ?(\d+)[月월] ?(\d+)[日일]$", r"\1-\2-\3", text)
    text = re.sub(r"^(20\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)
    letters = unicodedata.normalize("NFKD", text.lower()).encode("ascii", "ignore").decode()
    if m := _IN_FIGURES.fullmatch(text):
        a, _, b, c = m.groups()
        orders = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
        found = {"": _date(a, b, c)} if len(a) == 4 else {k: _date(*x) for k, x in orders.items()}
    elif m := _IN_WORDS.fullmatch(letters):
        a, name, b, c = m.groups()
        months = [k for k, x in enumerate(_MONTHS, 1) if f" {name}" in f" {x}"]
        if len(months) == 1 and bool(a) != bool(c):
            year, day = (c, b) if c else (a, b) if len(a) == 4 else (b, a)
            found = {"": _date(year, months[0], day)}
    return {order: day for order, day in found.items() if day}


def from_number(number: float) -> date | None:
    """A spreadsheet's count of days, or digits such as 20270618."""
    if int(number) in _SERIALS:
        return _SERIAL_ZERO + timedelta(int(number))
    text = str(int(number))
    return _date(text[:4], text[4:6], text[6:]) if re.fullmatch(r"(19|2[01])\d{6}", text) else None


def _as_date(cell: Any) -> date | None:
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[D]").item()
    return cell.date() if isinstance(cell, datetime) else cell if isinstance(cell, date) else None


def valuation_date(today: Any) -> date | None:
    if today is None:
        return None
    text = str(today).strip()
    days: set[date | None] = {day for order, day in _readings(text).items() if order != "ymd"}
    if text.isdecimal():
        days = {from_number(int(text))}
    if len(days) != 1 or (day := days.pop()) is None:
        raise ValueError(f"today={today!r} is not clearly a date; pass one as in '2026-12-18'")
    return day


class Dates:
    """Reads dates in the order that was given, or that fits the most `expiries`.

    Where several fit alike, dates within the `others` decide. Points are taken to follow the day.
    """

    def __init__(
        self, today: date | None, dayfirst: Any, expiries: list[Any], others: Iterable[Any]
    ) -> None:
        self.note: str | None = None
        if dayfirst is not None:
            self._orders = ["dmy" if check.flag("dayfirst", dayfirst) else "mdy"]
            return
        texts = [x for x in expiries if isinstance(x, str) and _readings(x).keys() - {""}]
        self._orders = _fitting(["dmy", "mdy", "ymd"], texts)
        # 18/06/27 can be read as a day in 2018, but a book does not hold that.
        if today and any(_readings(x).get("ymd", today) < today for x in texts):
            self._orders = _fitting(["dmy", "mdy"], texts)
        if texts and len(self._orders) > 1:
            marks = {m[2] for x in texts if (m := _IN_FIGURES.search(x))}
            within = (_WITHIN_TEXT.finditer(x) for x in others if isinstance(x, str))
            found = [m[0] for m in itertools.chain.from_iterable(within) if m[1] in marks]
            shown = [o for o in self._orders if all(o in _readings(x) for x in found)]
            self._orders = shown or self._orders
            if marks == {"."} and self._orders == ["dmy", "mdy"]:
                self._orders = ["dmy"]

    def __call__(self, name: str, cell: Any) -> date | None:
        """None for a cell that is not written as a date."""
        if not isinstance(cell, str):
            return _as_date(cell)
        found = _readings(cell)
        if not found or "" in found:
            return found.get("")
        days = list(dict.fromkeys(found[order] for order in self._orders if order in found))
        if len(days) > 1:
            raise ValueError(
                f"{name}={cell!r} could be {' or '.join(map(str, days))}, and the other dates do "
                "not settle it; pass dayfirst=True or dayfirst=False"
            )
        if not days or not found.keys() >= set(self._orders):
            raise ValueError(
                f"{name}={cell!r} has its day and month in another order than the other dates, or "
                "than dayfirst says; write all dates in one way"
            )
        if len({day for order, day in found.items() if order != "ymd"}) > 1:
            self.note = self.note or f"{cell} is {days[0]}"
        return days[0]


def _fitting(orders: list[str], texts: list[str]) -> list[str]:
    counts = {order: sum(order in _readings(text) for text in texts) for order in orders}
    return [order for order in orders if counts[order] == max(counts.values())]
