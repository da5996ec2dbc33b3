"""Positions' own implied volatilities, which people write as fractions or as percentages."""

import numpy as np

from .._labels import key
from .cells import Cells
from .table import Row

# A column's median is a fraction up to the first, and a percentage from the second on.
_FRACTIONS_UP_TO, _PERCENTS_FROM = 1.0, 5.0
_MOST_FRACTION, _LIKE_THE_MODEL = 10.0, 5.0


class ImpliedVols:
    """Between the two, the heading or the `model`'s volatilities must settle it."""

    def __init__(self, cells: Cells, model: np.ndarray) -> None:
        self._cells, self._percent, self._given = cells, False, False
        self.note: str | None = None
        if columns := cells.columns.of["vol"]:
            self._given = cells.columns.is_given(columns[0])
            self._percent = cells.columns.role[columns[0]] == "vol %"
            in_workbook = cells.table.is_file and not cells.table.separator
            is_open = not self._given or (self._percent and in_workbook)
            if is_open and (values := cells.of_options(columns[0])).any():
                self._percent = self._settled(columns[0], values[values != 0], model)

    def __call__(self, row: Row) -> float | None:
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

    def _settled(self, column: int, values: np.ndarray, model: np.ndarray) -> bool:
        typical, cells = float(np.median(values)), self._cells
        may_be_volume = key(cells.table.header[column]).strip(".") == "vol"
        if may_be_volume and not self._given and values.max() > 1 and not (values % 1).any():
            cells.doubt(column, f"whole numbers up to {values.max():g}", None, "vol %")
            cells.columns.ignore("vol")
            return False
        like_the_model = typical < _LIKE_THE_MODEL * np.median(model)
        if self._percent:  # a spreadsheet's 25% is the number 0.25, whatever its heading says
            return not (typical < _PERCENTS_FROM and like_the_model)
        if _FRACTIONS_UP_TO < typical < _PERCENTS_FROM and not like_the_model:
            cells.doubt(column, f"numbers such as {typical:g}", "vol", "vol %")
        return typical >= _PERCENTS_FROM
