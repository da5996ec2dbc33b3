"""Whether a user's levels telescope: a level's coarse output has the mean of the fine one below.

If not, the sum of the levels converges to something else. This is the consistency check of Giles
(2015), Multilevel Monte Carlo methods, section 3.3, as a two-sample t-test.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .sampling.job import Term
from .sampling.tally import Tally

_FALSE_ALARMS = 1e-6  # for one look at all the levels and outputs; a long run takes about ten
_HARMLESS = 0.1  # of the tolerance


class _Side(NamedTuple):
    """The fine or the coarse outputs of a term."""

    mean: np.ndarray
    variance: np.ndarray
    """The variance of that mean."""
    samples: int
    freedom: int
    deviation: np.ndarray
    """The size of the deviations that carry the variance."""


def mismatch(tallies: dict[Term, Tally], tolerance: np.ndarray) -> str | None:
    """The first gap that chance cannot explain, in words. `tallies` are those of the estimate."""
    levels = [[*terms] for _, terms in itertools.groupby(sorted(tallies), lambda t: t.level)]
    for below, above in itertools.pairwise(levels):
        if any(len(tallies[term].moments) < 3 for term in above):
            return None
        fine = [_side(tallies[term], term.depth - 1) for term in below]
        coarse = [_side(tallies[term], 2) for term in above]
        sides, means = fine + coarse, [sum(x.mean for x in some) for some in (fine, coarse)]
        # A rare event that one side has met may still be to come on the other.
        deviation = np.max([side.deviation for side in sides], axis=0)
        error = np.sqrt(sum(side.variance + 2 * (deviation / side.samples) ** 2 for side in sides))
        chance = _FALSE_ALARMS / (2 * len(levels) * len(deviation))
        allowed = -stdtrit(max(min(side.freedom for side in sides), 1), chance) * error
        allowed += _HARMLESS * tolerance + 1e-7 * np.abs(means[0])
        if (gaps := np.abs(means[1] - means[0]) > allowed).any():
            before, after, noise = (np.ravel(x)[gaps.argmax()] for x in (*means, error))
            return (
                f"the levels do not telescope: the coarse output of level {above[0].level} has the "
                f"mean {after:.6g}, but the fine output of level {below[0].level} has "
                f"{before:.6g}, with a standard error of {noise:.2g}. Compute both in one way"
            )
    return None


def _side(tally: Tally, side: int) -> _Side:
    """`side` is 0 for the difference, 1 for the fine output and 2 for the coarse."""
    moments = tally.moments[side]
    deviation = np.fmax(moments.deviation, np.sqrt(moments.variance))  # the first may be unknown
    if tally.sums is None:
        count = moments.count
        return _Side(moments.mean, moments.variance / count, count, count - 1, deviation)
    sums = tally.sums[side] if side < 2 else tally.sums[1] - tally.sums[0]
    count, scrambles = tally.difference.count, sums.shape[1]
    means = sums * scrambles / count
    variance = means.var(axis=1, ddof=1) / scrambles
    return _Side(means.mean(axis=1), variance, count, scrambles - 1, deviation)
