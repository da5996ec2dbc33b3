"""Reads dates as people write them. The order of day and month is inferred for a whole table.

A general parser such as dateutil's will not do. It returns one guess where we need every possible
reading, it takes "Mar 2027" and "2027-13-01" for days, and it knows only English months.
"""

import functools
import re
import unicodedata
from contextlib import suppress
from datetime import date, datetime, timedelta

import numpy as np

from ... import _checks as check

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
_TIME_OF_DAY = re.compile(r"(?i)(?:T|,? )\d{1,2}:\d\d.*")
_WEEKDAY = re.compile(r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_IN_FIGURES = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?", re.ASCII)  # 18/06/2027
# 18-Jun-27, June 18th, 2027 or 2027 Jun 18
_IN_WORDS = re.compile(r"(\d*)(?:st|nd|rd|th)?\W*([a-z]{3,})\W*(\d+)(?:st|nd|rd|th)?\W*(\d*)")
_WITHIN_TEXT = re.compile(r"(?<![\d./-])\d{1,2}([-/.])\d{1,2}\1\d{4}(?!\d)")  # As of 18/12/2026
_SERIAL_ZERO = date(1899, 12, 30)  # spreadsheets count days from here
_SERIALS = range(30_000, 80_000)  # the years 1982 to 2119
_ANY_ORDER = "any"


def _date(year: str, month: str | int, day: str) -> date | None:
    """None if there is no such day. A year of two digits is in this century."""
    with suppress(ValueError):
        if len(year) in (2, 4) and len(day) <= 2:
            return date(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day))
    return None


@functools.lru_cache(maxsize=1 << 14)
def _readings(text: str) -> dict[str, date]:
    """The dates that a text could mean, under the orders "dmy", "mdy" and "ymd".

    A text that shows its own order, such as 2027-06-18, has one reading, under `_ANY_ORDER`.
    """
    text = _TIME_OF_DAY.sub("", _WEEKDAY.sub("", text)).replace(" de ", " ")
    text = re.sub(r"^(\d{4})[年년] ?(\d+)[月월] ?(\d+)[日일]$", r"\1-\2-\3", text)
    text = re.sub(r"^(20\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)
    unaccented = unicodedata.normalize("NFKD", text.lower()).encode("ascii", "ignore").decode()
    found = {}
    if match := _IN_FIGURES.fullmatch(text):
        a, _, b, c = match.groups()
        if len(a) == 4:
            found = {_ANY_ORDER: _date(a, b, c)}
        else:
            found = {"dmy": _date(c, b, a), "mdy": _date(c, a, b), "ymd": _date(a, b, c)}
    elif match := _IN_WORDS.fullmatch(unaccented):
        before, name, after, last = match.groups()
        months = [k for k, names in enumerate(_MONTHS, 1) if f" {name}" in f" {names}"]
        if len(months) == 1 and bool(before) != bool(last):
            year, day = (before, after) if len(before) == 4 else (last or after, before or after)
            found = {_ANY_ORDER: _date(year, months[0], day)}
    return {order: day for order, day in found.items() if day}


def from_number(number: float) -> date | None:
    """The date for a spreadsheet's count of days, or for digits such as 20270618."""
    if int(number) in _SERIALS:
        return _SERIAL_ZERO + timedelta(int(number))
    text = str(int(number))
    return _date(text[:4], text[4:6], text[6:]) if re.fullmatch(r"(19|2[01])\d{6}", text) else None


def valuation_date(today: object) -> date | None:
    """The user's `today=` as a date. It must have only one reading."""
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
    """Reads dates in the order that `dayfirst` gives, or that the table's own dates imply.

    Attributes
    ----------
    note
        An example of how an ambiguous date was read, if there was one.
    """

    def __init__(
        self, today: date | None, dayfirst: object, expiries: list[object], others: list[object]
    ) -> None:
        self.note: str | None = None
        if dayfirst is None:
            self._orders = _possible_orders(today, expiries, others)
        else:
            self._orders = ["dmy" if check.flag("dayfirst", dayfirst) else "mdy"]

    def read(self, name: str, cell: object) -> date | None:
        """The date in a cell, or None if the cell is not written as a date."""
        if isinstance(cell, np.datetime64):
            cell = cell.astype("datetime64[D]").item()
        if isinstance(cell, date):
            return cell.date() if isinstance(cell, datetime) else cell
        found = _readings(cell) if isinstance(cell, str) else {}
        if not found or _ANY_ORDER in found:
            return found.get(_ANY_ORDER)
        days = list(dict.fromkeys(found[order] for order in self._orders if order in found))
        if len(days) > 1:
            raise ValueError(
                f"{name}={cell!r} could be {' or '.join(map(str, days))}, and the other dates do "
                "not settle it; pass dayfirst=True or dayfirst=False"
            )
        if any(order not in found for order in self._orders):
            raise ValueError(
                f"{name}={cell!r} has its day and month in another order than the other dates, or "
                "than dayfirst says; write all dates in one way"
            )
        if len({day for order, day in found.items() if order != "ymd"}) > 1:
            self.note = self.note or f"{cell} is {days[0]}"
        return days[0]


def _possible_orders(today: date | None, expiries: list[object], others: list[object]) -> list[str]:
    """The orders that fit the most `expiries`. Dates within the `others` cells break a tie."""
    texts = [x for x in expiries if isinstance(x, str) and _readings(x).keys() - {_ANY_ORDER}]
    orders = ["dmy", "mdy", "ymd"]
    # Year first, 18/06/27 is a day in 2018. A book does not hold options that have expired.
    if today and any(_readings(text).get("ymd", today) < today for text in texts):
        orders.remove("ymd")
    counts = {order: sum(order in _readings(text) for text in texts) for order in orders}
    orders = [order for order in orders if counts[order] == max(counts.values())]
    if not texts or len(orders) == 1:
        return orders
    separators = {match[2] for text in texts if (match := _IN_FIGURES.search(text))}
    matches = (m for cell in others if isinstance(cell, str) for m in _WITHIN_TEXT.finditer(cell))
    other_dates = [match[0] for match in matches if match[1] in separators]
    orders = [o for o in orders if all(o in _readings(x) for x in other_dates)] or orders
    # Countries that write 03.04.2027, with points, put the day first.
    return ["dmy"] if separators == {"."} and orders == ["dmy", "mdy"] else orders
