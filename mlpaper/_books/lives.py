"""How long options have left, from years, days or expiry dates."""

import re
from datetime import date, timedelta
from typing import Any

import numpy as np

from .._labels import key
from .cells import Cells
from .dates import Dates, from_number
from .numerals import is_number
from .table import Row

_DAYS_A_YEAR, _DAY_AND_MONTH = 365, re.compile(r"\d\d?[-/.]\d\d?[-/.]\d")
_MOST_YEARS, _LIKELY_YEARS = 100, 10  # 30 and 91.3 are more likely days, and 18.06 a date


class Lives:
    def __init__(self, cells: Cells, today: date | None, dayfirst: Any) -> None:
        self._cells, self._today, self._examples = cells, today, dict[str, str]()
        others = [*cells.ignored, *(cell for row in cells.table.title for cell in row.filled)]
        self.dates = Dates(today, dayfirst, cells.all("maturity"), others)
        texts = (x for x in cells.all("maturity") if isinstance(x, str))
        self._half_converted = cells.table.is_file and any(map(_DAY_AND_MONTH.match, texts))
        for column in cells.columns.of["maturity"]:
            lives, loose = cells.of_options(column), cells.columns.is_loose("maturity")
            longest, whole = lives.max(initial=0), not (lives % 1).any()
            if cells.columns.role[column] != "maturity" or longest > _MOST_YEARS:
                continue
            long = longest > _LIKELY_YEARS and (whole or cells.table.is_file)
            if long or (loose and whole and longest > 1):  # a tenor of 3 may be months
                cells.doubt(column, f"numbers up to {longest:g}", "years", "days")

    def __call__(self, row: Row) -> tuple[float, date | None]:
        """In years, and the date if there is one."""
        column, cell = self._cells.find(row, "maturity")
        heading, role = self._cells.table.header[column], self._cells.columns.role[column]
        name = key(heading)
        if isinstance(cell, timedelta | np.timedelta64):
            cell, role = float(np.timedelta64(cell) / np.timedelta64(1, "D")), "days"
        if not (expiry := self.dates(name, cell)):
            padded = (
                role == "maturity" and self._cells.table.is_file and re.match(r"0\d", str(cell))
            )
            if padded or (isinstance(cell, str) and not is_number(cell)):  # 06.27 is a month
                raise ValueError(f"{name}={cell!r} is no date or number; write it as YYYY-MM-DD")
            number = self._cells.number(name, cell)
            if role == "days" and number >= 0:
                return number / _DAYS_A_YEAR, None
            if number <= _MOST_YEARS or role == "years":
                return self._cells.positive(name, number), None
            if not (expiry := from_number(number)):
                in_days = f", or pass columns={{{heading!r}: 'days'}} or 'years'"
                in_days *= number < _MOST_YEARS * _DAYS_A_YEAR
                raise ValueError(
                    f"{name}={number:.12g} is neither a date nor a life of up to {_MOST_YEARS} "
                    f"years; write it as YYYY-MM-DD{in_days}"
                )
            if self._cells.table.counts_from_1904 and number < 1e6:
                raise ValueError(
                    f"{name}={number:.12g} may count days from 1900 or, as this workbook does, "
                    "from 1904; format the cell as a date"
                )
        if self._half_converted and isinstance(cell, date) and 12 >= cell.day != cell.month:
            raise ValueError(
                f"{name}={expiry} stands among dates that the spreadsheet left as text, so it may "
                "have swapped this day and month; check it, and make them all dates"
            )
        if not self._today:
            example = self._examples.setdefault(name, f"{cell} for {expiry}")  # one for all rows
            raise ValueError(
                f"{name} holds dates, such as {example}; pass the day of the valuation, as "
                "today='YYYY-MM-DD'"
            )
        if expiry < self._today:
            raise ValueError(
                f"{name}={expiry} is before today={self._today}; correct it, or delete the row"
            )
        return (expiry - self._today).days / _DAYS_A_YEAR, expiry
