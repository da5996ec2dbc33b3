"""What the samples of one term have shown."""

import functools
from dataclasses import dataclass

import numpy as np

from .moments import Moments


@dataclass(frozen=True)
class Tally:
    """The moments of a term, and the place that its random stream has reached.

    Attributes
    ----------
    moments
        Those of the difference. Those of its two *sides*, the fine and the coarse output, may
        follow; they can rest on fewer samples.
    blocks
        The number of the next block.
    sums
        For Sobol' points, the sums of the difference and of the fine side over each scramble.
    """

    moments: list[Moments]
    blocks: int
    sums: np.ndarray | None = None

    @property
    def difference(self) -> Moments:
        return self.moments[0]

    def variance(self, side: int = 0) -> np.ndarray:
        """The variance of the mean, times the count. Independent samples have it as their own."""
        if self.sums is None:
            return self.moments[side].variance
        return self._between_scrambles[side]

    @functools.cached_property
    def _between_scrambles(self) -> np.ndarray:
        assert self.sums is not None
        return self.sums.var(axis=2, ddof=1) * self.sums.shape[2] / self.difference.count

    def plus(self, later: "Tally") -> "Tally":
        """A new tally of both, so that an interruption never leaves one half updated."""
        moments = [Moments(known.table.copy()) for known in self.moments]
        for known, new in zip(moments, later.moments, strict=False):
            known.add(new)
        sums = None if self.sums is None or later.sums is None else self.sums + later.sums
        return Tally(moments + later.moments[len(moments) :], later.blocks, sums)
