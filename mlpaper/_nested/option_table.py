"""A book's options in the order that the kernels want: sampled, priced one by one, in series."""

from collections.abc import Sequence

import numpy as np

from .series import PRICING_WORK, TERM_WORK, Series


class OptionTable:
    """The tables of growths and options that `book_kernels` describes, sorted for the kernels.

    `priced` marks the options that are valued by Black–Scholes, unless one of the `series` has
    them.

    Attributes
    ----------
    options, growths
        How many there are outside the series.
    sampled_growths
        How many growths the inner samples need. They come first.
    work
        The declared work of all that is not sampled.
    fields
        The fields of a `BOOK` that describe these tables. They hold addresses, so keep this object.
    """

    def __init__(
        self,
        growths: np.ndarray,
        options: np.ndarray,
        priced: np.ndarray | bool = False,
        series: Sequence[Series] = (),
    ) -> None:
        # Group 0 is sampled, group 1 is priced, and each later group is one series.
        group = np.broadcast_to(priced, len(options)).astype(int)
        for number, one in enumerate(series, 2):
            group[one.options] = number
        growth, edges = options[:, 1].astype(int), np.bincount(group, minlength=2).cumsum()
        sampled = np.isin(np.arange(len(growths)), growth[group == 0])
        order = np.argsort(~sampled, kind="stable")
        self._growths, self._options = growths[order], options.copy()
        self._options[:, 1] = np.argsort(order)[growth]
        self._options = self._options[np.argsort(group, kind="stable")]
        self._coefficients = np.concatenate([[], *(one.coefficients for one in series)])
        terms = np.array([len(one.coefficients) for one in series], int)
        columns = [one.asset for one in series], edges[1:-1], edges[2:]
        scales = [1 / one.reach for one in series]
        self._series = np.column_stack([*columns, scales, terms.cumsum() - terms, terms])
        self.options, far_options = int(edges[1]), int(edges[1] - edges[0])
        self.growths, self.sampled_growths = len(set(growth[group < 2])), int(sampled.sum())
        self.work = PRICING_WORK * far_options + TERM_WORK * int(terms.sum())
        self.fields = {
            "growths": self.sampled_growths,
            "growth_table": self._growths.ctypes.data,
            "options": self.options - far_options,
            "far_options": far_options,
            "option_table": self._options.ctypes.data,
            "series": len(series),
            "series_table": self._series.ctypes.data,
            "coefficients": self._coefficients.ctypes.data,
        }
