"""Reads implied volatilities, which people write as fractions or as percentages."""

import numpy as np

from ..._labels import key
from .cells import Cells
from .table import Row

_FRACTIONS_UP_TO = 1.0  # a column with a median up to this holds fractions
_PERCENTS_FROM = 5.0  # a column with a median of at least this holds percentages
_MOST_FRACTION = 10.0  # among fractions, a larger value is probably a stray percentage
_MOST_TIMES_MODEL = 5.0  # as fractions, values are plausible up to this multiple of the model's


class ImpliedVols:
    """Reads the volatilities of one table, whose scale is inferred from the column's median.

    For a median between 1 and 5, the heading or the `model`'s volatilities must decide.
    """

    def __init__(self, cells: Cells, model: np.ndarray) -> None:
        self._cells, self._percent, self._given = cells, False, False
        self.note: str | None = None
        if columns := cells.columns.of["vol"]:
            self._given = columns[0] in cells.columns.given
            self._percent = cells.columns.role[columns[0]] == "vol %"
            # A workbook stores 25% as 0.25, so there even the role "vol %" does not give the scale.
            in_workbook = cells.table.is_file and not cells.table.separator
            must_infer = not self._given or (self._percent and in_workbook)
            if must_infer and (values := cells.option_numbers(columns[0])).any():
                self._percent = self._holds_percentages(columns[0], values[values != 0], model)

    def read(self, row: Row) -> float | None:
        if (cell := self._cells.get(row, "vol", needed=False)) is None:
            return None
        value = self._cells.positive("vol", cell, percent=True)
        if str(cell).endswith("%"):
            return value / 100
        vol = value / 100 if self._percent else value
        if not self._given and (vol > _MOST_FRACTION or (self._percent and value < 1)):
            raise ValueError(
                f"vol={cell!r} is out of scale with the others, which are "
                f"{'percentages' if self._percent else 'fractions'}; write it with a percent sign"
            )
        if self._percent:
            self.note = self.note or f"a volatility of {value:g} is {vol:g}"
        return vol

    def _holds_percentages(self, column: int, values: np.ndarray, model: np.ndarray) -> bool:
        typical, cells = float(np.median(values)), self._cells
        may_be_volume = key(cells.table.header[column]).strip(".") == "vol"
        if may_be_volume and not self._given and values.max() > 1 and not (values % 1).any():
            cells.report_ambiguous(column, f"whole numbers up to {values.max():g}", None, "vol %")
            cells.columns.ignore("vol")
            return False
        like_the_model = typical < _MOST_TIMES_MODEL * np.median(model)
        if self._percent:
            return not (typical < _PERCENTS_FROM and like_the_model)
        if _FRACTIONS_UP_TO < typical < _PERCENTS_FROM and not like_the_model:
            cells.report_ambiguous(column, f"numbers such as {typical:g}", "vol", "vol %")
        return typical >= _PERCENTS_FROM
