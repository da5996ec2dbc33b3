"""Many options on one asset, as one Chebyshev series in its log price.

The options' total Black–Scholes value is interpolated at Chebyshev points, and the series is cut
where its coefficients become negligible. A scenario then costs the same however many positions a
book has. See Trefethen, Approximation Theory and Approximation Practice.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from .portfolio import black_scholes

PRICING_WORK, TERM_WORK = 3.0, 0.04  # of one Black–Scholes value, and of one term of a series
_REACH = 10.0  # standard deviations of the price at the horizon; beyond, each option is priced
_ACCURACY = 1e-10  # of the value's range over three standard deviations
_FEWEST_OPTIONS, _MOST_TERMS = 8, 1024


class Series(NamedTuple):
    asset: int
    options: np.ndarray
    """The rows of the option table that the series replaces."""
    reach: float
    """The series' variable is log(price/median)/reach, which must lie between -1 and 1."""
    coefficients: np.ndarray


def fitted(assets: np.ndarray, growths: np.ndarray, options: np.ndarray) -> list[Series]:
    """A series for each asset where that is cheaper, from the tables of `book_kernels`."""
    found, (medians, spreads) = [], assets[:, :2].T
    asset, growth, side, strike, quantity = options.T
    _, mean, spread = growths[growth.astype(int)].T
    for j in np.flatnonzero(spreads):
        rows, reach = np.flatnonzero((asset == j) & (spread > 0)), _REACH * spreads[j]
        rows = rows[np.argsort(-spread[rows], kind="stable")]
        # A kink that is smoothed over s has coefficients like exp(-(k·s/reach)²/2).
        terms = np.ceil(8 * reach / spread[rows] + 2 * reach + 24)
        # The work saved if the series takes the first 1, 2, ... options, the smoothest first.
        saved = PRICING_WORK * np.arange(1, len(rows) + 1) - TERM_WORK * terms
        saved = saved[terms <= _MOST_TERMS]
        if len(saved) < _FEWEST_OPTIONS or saved.max() <= 0:
            continue
        rows, count = rows[: saved.argmax() + 1], int(terms[saved.argmax()])
        x, values = np.cos(np.pi * (np.arange(count) + 0.5) / count), np.zeros(count)
        for part in np.array_split(rows[:, None], 1 + len(rows) * count // (1 << 18)):
            forwards = medians[j] * np.exp(reach * x + mean[part] + spread[part] ** 2 / 2)
            worth = black_scholes(side[part], forwards, strike[part], spread[part])
            values += (quantity[part] * worth).sum(axis=0)
        coefficients = dct(values) / count
        coefficients[0] /= 2
        left_out = np.abs(coefficients[::-1]).cumsum()[::-1]
        kept = (left_out > _ACCURACY * np.ptp(values[np.abs(x) < 3 / _REACH])).sum()
        if 0 < kept <= count - 4 and np.isfinite(left_out[0]):
            found.append(Series(int(j), rows, reach, coefficients[:kept]))
    return found
