"""Any SciPy law of one variable, as a table of its quantiles that a kernel can read.

The quantile is tabulated against the *score* s, which is -log(2·(1 - u)) for a probability u above
½, and log(2u) below. So the table is as accurate far out in a tail as near the median. It holds a
parabola for each cell, and a cell is halved until its parabola fits or its probability is
negligible. That also finds the steps of a discrete law, and the gaps of a mixture.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import NamedTuple

import numpy as np

from ..._compiler.kernel import inline
from .stability import Numbers

ACCURACY = 1e-7
"""A bound on the relative error that the table leaves in an expectation."""
_SCORES = np.arange(2.0, 77.0, 2.0)  # the last is a tail of 10⁻³³, or 12 standard deviations
_LEAST_REACH = 20  # a law must give its quantiles at least to this score, a tail of 10⁻⁹
_MOST_SUMMED = 30
_CELL_ERROR = 1e-11  # a cell's probability times its relative error
# A parabola is tested at this share of its cell, where a cubic is furthest from it. The share is
# irrational, so that the even steps of a discrete law cannot pass for a line.
_TESTED = 0.5 - 12**-0.5
_MOST_CELLS = 1 << 15  # that are halved at once; only a law with a vast number of atoms has more

Quantiles = Callable[[np.ndarray], np.ndarray]


class SizeLaw(NamedTuple):
    edges: np.ndarray
    """The scores between the cells, and at both ends."""
    values: np.ndarray
    """The quantiles at the start, the middle and the end of each cell, over (cell, 3)."""

    @classmethod
    def of(cls, law: object) -> "SizeLaw":
        """The table of a number, or of a SciPy law of the old style or the new."""
        # Far out in a tail, SciPy warns of quantiles that it cannot find. They are left out.
        with warnings.catch_warnings(action="ignore"):
            quantiles = _quantiles(law)
            low, high = (_reach(law, quantiles, side) for side in (-1, 1))
            return _tabulated(quantiles, np.arange(low, high + 0.5))

    def mean(self, function: Callable[[np.ndarray], np.ndarray], slack: float) -> float:
        """E[function(size)], for a function that is not negative.

        It is infinite if the tails beyond the table would hold more than the share `slack` of it.
        """
        nodes, weights = np.polynomial.legendre.leggauss(6)
        shares, widths = (nodes[:, None] + 1) / 2, np.diff(self.edges)
        masses = weights[:, None] * widths / 4 * np.exp(-np.abs(self.edges[:-1] + shares * widths))
        with np.errstate(over="ignore", invalid="ignore"):
            inside = (masses * function(np.asarray(parabola(self.values.T, shares)))).sum()
            beyond = function(self.values.flat[[0, -1]]) @ np.exp(-np.abs(self.edges[[0, -1]])) / 2
        return float(inside + beyond) if beyond <= slack * inside else np.inf


@inline
def parabola(values: np.ndarray, share: Numbers) -> Numbers:
    """The parabola through three evenly spaced values, at a share of the way along."""
    start, middle, end = values[0], values[1], values[2]
    return start + share * (end - start + 2 * (share - 1) * (start - 2 * middle + end))


@inline
def size_at(edges: np.ndarray, values: np.ndarray, score: float) -> float:
    """The quantile at a score. It is constant beyond the table."""
    cell = min(max(int(np.searchsorted(edges, score)), 1), len(values)) - 1
    share = min(max((score - edges[cell]) / (edges[cell + 1] - edges[cell]), 0.0), 1.0)
    return float(parabola(values[cell], share))


def _quantiles(law: object) -> Quantiles:
    """The law's quantile as a function of the score."""
    if isinstance(law, Real) and not isinstance(law, bool):
        return lambda scores: np.full(scores.shape, float(law))
    lower = getattr(law, "ppf", None) or getattr(law, "icdf", None)
    upper = getattr(law, "isf", None) or getattr(law, "iccdf", None)
    remedy = "pass a number, or a SciPy law of one variable, such as scipy.stats.norm(-0.1, 0.2)"
    if lower is None or upper is None:
        raise TypeError(f"size={law!r} has no quantile function; {remedy}")
    try:
        median = lower(0.5)
    except TypeError as error:
        raise TypeError(f"size={law!r} lacks its parameters ({error}); {remedy}") from None
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(f"size={law!r} has the median {median}; {remedy}")

    def quantiles(scores: np.ndarray) -> np.ndarray:
        tails, values = np.exp(-np.abs(scores)) / 2, np.empty(scores.shape)
        for side, function in (scores <= 0, lower), (scores > 0, upper):
            if side.any():
                values[side] = function(tails[side])
        return values

    return quantiles


def _reach(law: object, quantiles: Quantiles, side: int) -> float:
    """The furthest score on one side up to which the quantiles are finite and in order."""
    reach, last = 0.0, -np.inf
    # SciPy may sum a discrete law's terms up to 1 - tail, and never ends if that rounds to 1.
    is_summed = side > 0 and hasattr(law, "pmf") and hasattr(law, "isf")
    with suppress(ValueError, RuntimeError):  # SciPy's search for a quantile has failed
        for score in _SCORES[(_MOST_SUMMED if is_summed else np.inf) >= _SCORES]:
            value = side * quantiles(np.array([side * score]))[0]
            if not last <= value < np.inf:
                break
            reach, last = score, value
    if reach < _LEAST_REACH:
        raise ValueError(
            f"size={law!r} gives no finite quantile for a tail of {np.exp(-reach - 2) / 2:.0e}, "
            "so rare jumps would be lost; pass another law, or a truncated one"
        )
    return side * reach


def _tabulated(quantiles: Quantiles, edges: np.ndarray) -> SizeLaw:
    low, median, high = quantiles(np.array([-1.0, 0.0, 1.0]))
    starts, width, done = edges[:-1], 1.0, []
    values = quantiles(starts[:, None] + [0, 0.5, 1])
    while len(starts):
        places = starts + _TESTED * width
        errors = np.abs(quantiles(places) - parabola(values.T, _TESTED))
        sizes = high - low + np.abs(values - median).max(axis=1)
        wrong = errors * width * np.exp(-np.abs(places)) > _CELL_ERROR * sizes
        wrong &= wrong.sum() < _MOST_CELLS
        done.append(np.column_stack([starts, values])[~wrong])
        starts, (first, middle, last), width = starts[wrong], values[wrong].T, width / 2
        early, late = quantiles(starts + np.array([[0.5], [1.5]]) * width)
        starts = np.append(starts, starts + width)
        values = np.hstack([[first, early, middle], [middle, late, last]]).T
    cells = np.concatenate(done)
    cells = cells[cells[:, 0].argsort()]
    return SizeLaw(np.append(cells[:, 0], edges[-1]), np.ascontiguousarray(cells[:, 1:]))
