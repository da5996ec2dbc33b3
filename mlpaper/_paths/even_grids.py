"""Averages on even grids that miss the fixings. Only runs saved by release 78388f7 need them."""

from dataclasses import replace

import numpy as np

from .._compiler.formulas.functions import lookup, rank
from .._compiler.formulas.nodes import H, Node, T, given
from .payoffs.base import Payoff
from .payoffs.path import Path
from .payoffs.statistics import Average


def interpolating(payoff: Payoff) -> Payoff:
    """An option on an average, with fixings that need not lie on the grid."""
    assert isinstance(payoff.on, Average)
    average = _InterpolatedAverage(payoff.on.geometric, payoff.on.fixings)
    return replace(payoff, on=average)  # type: ignore[type-var]


class _InterpolatedAverage(Average):
    """An average whose fixings are interpolated linearly between grid points."""

    def _of_fixings(self, path: Path) -> Node:
        times = np.sort(self.fixings)
        sums, first = np.append(0, times.cumsum()), np.count_nonzero(times == 0)
        before, by_end = (rank(times, T + share * H) for share in (1e-9, 1 + 1e-9))
        # The total weight of the step's end, over the fixings that fall within the step.
        late = (lookup(sums, by_end) - lookup(sums, before) - (by_end - before) * T) / H

        def add(ends: tuple[Node, Node], so_far: Node) -> Node:
            return so_far + (by_end - before - late) * ends[0] + late * ends[1]

        start = given(first) * self.chart(path.start)
        return path.on_steps(self.chart, add, start) / given(len(times))
