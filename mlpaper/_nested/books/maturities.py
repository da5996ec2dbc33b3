"""Reads times to maturity, which may be written as years, days or expiry dates."""

import re
from datetime import date, timedelta

import numpy as np

from ..._labels import key
from .cells import Cells
from .dates import Dates, from_number
from .numerals import is_number
from .table import Row
from .words import LOOSE

_DAYS_A_YEAR = 365
_MOST_YEARS = 100  # a larger number must be a date, unless the column's unit is given
_LIKELY_YEARS = 10  # a larger number is suspect: 30 and 91.3 may be days, and 18.06 a date
_DAY_AND_MONTH = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d")


class Maturities:
    """Reads the maturities of one table. A column that may be years or days is reported at once."""

    def __init__(self, cells: Cells, today: date | None, dayfirst: bool | None) -> None:
        self._cells, self._today = cells, today
        self._examples: dict[str, str] = {}
        table, columns, expiries = cells.table, cells.columns, cells.all("maturity")
        others = [row.cell(column) for column in columns.ignored for row in cells.rows]
        others += [cell for row in table.title for cell in row.filled]
        self.dates = Dates(today, dayfirst, expiries, others)
        # A spreadsheet that expects the month first leaves 18/06/2027 as text, and turns
        # 05/03/2027 into the 3rd of May. So dates that stand among such text cannot be trusted.
        self._has_text_dates = table.is_file and any(
            isinstance(x, str) and _DAY_AND_MONTH.match(x) for x in expiries
        )
        for column in columns.of["maturity"]:
            numbers = cells.option_numbers(column)
            longest, whole = numbers.max(initial=0), not (numbers % 1).any()
            if columns.role[column] != "maturity" or longest > _MOST_YEARS:
                continue
            may_be_days = longest > _LIKELY_YEARS and (whole or table.is_file)
            may_be_months = columns.rank("maturity") == LOOSE and whole and longest > 1  # Tenor: 3
            if may_be_days or may_be_months:
                cells.report_ambiguous(column, f"numbers up to {longest:g}", "years", "days")

    def read(self, row: Row) -> tuple[float, date | None]:
        """A row's maturity in years, and its expiry date if it has one."""
        column, cell = self._cells.find(row, "maturity")
        table, role = self._cells.table, self._cells.columns.role[column]
        name = key(table.header[column])
        if isinstance(cell, timedelta | np.timedelta64):
            cell, role = float(np.timedelta64(cell) / np.timedelta64(1, "D")), "days"
        if expiry := self.dates.read(name, cell):
            return self._years_until(expiry, name, cell), expiry
        may_be_month = role == "maturity" and table.is_file and re.match(r"0\d", str(cell))  # 06.27
        if may_be_month or (isinstance(cell, str) and not is_number(cell)):
            raise ValueError(f"{name}={cell!r} is no date or number; write it as YYYY-MM-DD")
        number = self._cells.numerals.read(name, cell)
        if role == "days" and number >= 0:
            return number / _DAYS_A_YEAR, None
        if number <= _MOST_YEARS or role == "years":
            return self._cells.positive(name, number), None
        if not (expiry := from_number(number)):
            remedy = "write it as YYYY-MM-DD"
            if number < _MOST_YEARS * _DAYS_A_YEAR:
                remedy += f", or pass columns={{{table.header[column]!r}: 'days'}} or 'years'"
            raise ValueError(
                f"{name}={number:.12g} is neither a date nor a maturity of up to {_MOST_YEARS} "
                f"years; {remedy}"
            )
        if table.counts_from_1904 and number < 1e6:  # a count of days, and not 20270618
            raise ValueError(
                f"{name}={number:.12g} may count days from 1900 or, as this workbook does, "
                "from 1904; format the cell as a date"
            )
        return self._years_until(expiry, name, cell), expiry

    def _years_until(self, expiry: date, name: str, cell: object) -> float:
        if self._has_text_dates and isinstance(cell, date) and 12 >= cell.day != cell.month:
            raise ValueError(
                f"{name}={expiry} stands among dates that the spreadsheet left as text, so it may "
                "have swapped this day and month; check it, and make them all dates"
            )
        if not self._today:
            # Every row quotes the same example, so that the rows are reported together.
            example = self._examples.setdefault(name, f"{cell} for {expiry}")
            raise ValueError(
                f"{name} holds dates, such as {example}; pass the day of the valuation, as "
                "today='YYYY-MM-DD'"
            )
        if expiry < self._today:
            raise ValueError(
                f"{name}={expiry} is before today={self._today}; correct it, or delete the row"
            )
        return (expiry - self._today).days / _DAYS_A_YEAR
