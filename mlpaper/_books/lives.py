"""How long options have left, from years, days or expiry dates."""

from datetime import date, timedelta
from typing import Any

import numpy as np

from .._labels import key
from .cells import Cells
from .dates import Dates, from_number
from .numerals import is_number
from .table import Row

_DAYS_A_YEAR = 365
_MOST_YEARS, _MOST_WHOLE_YEARS = 100, 10  # 30, 60 and 90 are more likely days


class Lives:
    def __init__(self, cells: Cells, today: date | None, dayfirst: Any) -> None:
        self._cells, self._today, self._examples = cells, today, dict[str, str]()
        others = [*cells.ignored, *(cell for row in cells.table.title for cell in row.filled)]
        self.dates = Dates(today, dayfirst, cells.all("maturity"), others)
        for column in cells.columns.of["maturity"]:
            lives = cells.of_options(column)
            whole = cells.columns.role[column] == "maturity" and not (lives % 1).any()
            if whole and _MOST_WHOLE_YEARS < lives.max(initial=0) <= _MOST_YEARS:
                cells.doubt(column, f"whole numbers up to {lives.max():g}", "years", "days")

    def __call__(self, row: Row) -> tuple[float, date | None]:
        """In years, and the date if there is one."""
        column, cell = self._cells.find(row, "maturity")
        heading, role = self._cells.table.header[column], self._cells.columns.role[column]
        name = key(heading)
        if isinstance(cell, timedelta | np.timedelta64):
            cell, role = float(np.timedelta64(cell) / np.timedelta64(1, "D")), "days"
        if not (expiry := self.dates(name, cell)):
            if isinstance(cell, str) and not is_number(cell):
                raise ValueError(f"{name}={cell!r} is no date or number; write it as YYYY-MM-DD")
            number = self._cells.number(name, cell)
            if role == "days" and number >= 0:
                return number / _DAYS_A_YEAR, None
            if number <= _MOST_YEARS or role == "years":
                return self._cells.positive(name, number), None
            if not (expiry := from_number(number)):
                raise ValueError(
                    f"{name}={number:.12g} is neither a date nor a life of up to {_MOST_YEARS} "
                    f"years; correct it or, for days, pass columns={{{heading!r}: 'days'}}"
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
