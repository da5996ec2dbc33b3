"""The even grids of runs saved before grids held event times, so that those runs can go on."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._compiler.formulas.functions import lookup, rank
from .._compiler.formulas.nodes import H, Node, T, given
from .payoffs.path import Path
from .payoffs.statistics import Average


def interpolating(payoff: Any) -> Any:
    return replace(payoff, on=_InterpolatedAverage(payoff.on.geometric, payoff.on.fixings))


class _InterpolatedAverage(Average):
    """A fixing is read off the line between the grid points around it."""

    def _of_fixings(self, path: Path) -> Any:
        times = np.sort(self.fixings)
        sums, first = np.append(0, times.cumsum()), np.count_nonzero(times == 0)
        before, by_end = (rank(times, T + share * H) for share in (1e-9, 1 + 1e-9))
        late = (lookup(sums, by_end) - lookup(sums, before) - (by_end - before) * T) / H

        def add(ends: tuple[Node, Node], so_far: Node) -> Any:
            return so_far + (by_end - before - late) * ends[0] + late * ends[1]

        start = given(first) * self.chart(path.start)
        return path.on_steps(self.chart, add, start) / given(len(times))
