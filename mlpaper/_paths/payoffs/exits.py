"""Paths within boundaries, and the time at which they are absorbed.

A path may touch a boundary between two grid points. To ignore that would leave a bias of order √h.
So each step is watched as a Brownian bridge, whose extreme is sampled. A path that touches an
absorbing boundary stays there (Gobet, 2000, Weak approximation of killed diffusion using Euler
schemes). One that passes a reflecting boundary is pushed back by as much as it passed it (Lépingle,
1995, Euler scheme for reflected stochastic differential equations).

A sampled step watches only the boundary that is nearer to its two ends. The chance of reaching the
other falls exponentially with the number of steps, and counts as bias.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._compiler.formulas.functions import at_least, maximum, normal_tail, poisoned, total, where
from ..._compiler.formulas.nodes import KINK, ONE, SCALE, SMOOTH, ZERO, H, Node, Value, given, state
from ..models.base import Process, Scheme
from ..models.boundaries import Boundary, clipped, confined, is_absorbed, unless_absorbed
from ..models.timeline import Timeline
from .base import Payoff
from .charts import Chart
from .kinks import Kink
from .path import Bridge, Path, Update

_SERIES_FROM = 8.0  # from here on, six terms of its series give Mills' ratio to 2e-7


class ConfinedPath(Path):
    """A path of a model with boundaries.

    If it is `weighted`, a touch between grid points does not stop it, but lowers its chance of
    being alive. Then only `lifetime`, the mean time until absorption, has a meaning.
    """

    has_free_bridges = False

    def __init__(
        self, scheme: Scheme, model: Process, timeline: Timeline, discounted: bool, weighted: bool
    ) -> None:
        scheme = replace(scheme, weak_order=1.0, own_noises=None, conditionally_gaussian=False)
        super().__init__(scheme, model, timeline, discounted, levelled=True)
        self._boundaries = boundaries = model.boundaries
        self._jump = self._jump and confined(boundaries, self._jump)
        self._step = unless_absorbed(boundaries, self._step)
        chart, after = self.chart, self._step[0]
        self._side = self._record("side", 1.0, self._step, self._nearer_side(chart))
        self._absorbs = self._of_the_nearer(lambda each: each.absorbs)
        if weighted:
            self.lifetime = poisoned(self._lifetime(chart), self.assets[0])
        if not weighted or self._absorbs is not True:
            self._sample_touches(chart, after, stops=not weighted)
        self._step[0] = clipped(boundaries, after)

    def on_bridges(self, chart: Chart, update: Update, *starts: Value) -> list[Node]:
        raise ValueError(
            "the payoff watches the path between grid points, where absorb= and reflect= change "
            "its law; give the payoff dates=, or make its barrier an absorbing end"
        )

    def _nearer_side(self, chart: Chart) -> Value:
        if len(self._boundaries) == 1:
            return self._boundaries[0].side
        low, high = (chart(given(each.level)) for each in self._boundaries)
        before, after = self._ends(chart)
        # Where the choice switches, a touch of either boundary is as likely.
        return where(before + after < low + high, 1.0, -1.0, KINK)

    def _of_the_nearer(self, value: Callable[[Boundary], Value]) -> Value:
        first, *others = map(value, self._boundaries)
        return where(self._side > 0, first, others[0], KINK) if others else first

    def _sample_touches(self, chart: Chart, after: Node, stops: bool) -> None:
        """Track how far the step's bridges pass the boundary, and move the step's end by that."""
        normal, end = self.extra_normal(), self._record("end", 0.0, self._step, after)
        level = self._of_the_nearer(lambda each: given(each.level))
        edge = self._of_the_nearer(lambda each: each.side * chart(given(each.level)))

        def deepen(bridge: Bridge, depth: Node) -> list[Node]:
            return [maximum(depth, edge - bridge.lowest(self._side, normal))]

        (depth,) = super().on_bridges(chart, deepen, 0.0)
        self._step[depth.detail], depth = ZERO, self._watch[depth.detail]
        stopped = where(depth > 0, level, end) if stops else end
        pushed = chart.price(chart(end) + self._side * depth)
        self._watch[0] = clipped(self._boundaries, where(self._absorbs, stopped, pushed, KINK))

    def _lifetime(self, chart: Chart) -> Node:
        """The mean time until absorption, given the grid points.

        A step's bridges add up the chance of a touch and the time that is lost by it, for each
        absorbing boundary apart. The next step takes them off. Only a step that touches both
        boundaries is miscounted.
        """
        absorbing = [each for each in self._boundaries if each.absorbs]

        def update(bridge: Bridge, *records: Node) -> list[Node]:
            updated: list[Node] = []
            for each, touched, lost in zip(absorbing, records[::2], records[1::2], strict=True):
                chance, share = _touch(bridge, each.side, chart(given(each.level)))
                newly = (1 - touched) * where(self._absorbs, chance, 0.0, KINK)
                updated += touched + newly, lost + SCALE * SCALE * (touched + newly * (1 - share))
            return updated

        records = super().on_bridges(chart, update, *[0.0] * 2 * len(absorbing))
        self._step |= {record.detail: ZERO for record in records}
        alive, touched, lost = state("alive"), total(records[::2]), total(records[1::2])
        still = where(is_absorbed(self._boundaries), 0.0, alive * (1 - touched), KINK)
        lifetime = state("lifetime") - alive * lost
        self._record("alive", 1.0, self._step, still)
        self._record("lifetime", 0.0, self._step, lifetime + still * H)
        return lifetime


def _touch(bridge: Bridge, side: float, edge: Node) -> tuple[Node, Node]:
    """A bridge's chance of touching an edge, and the mean share of its time before it does.

    If its ends are x and y standard deviations inside the edge, those are exp(-2xy) and
    x·R(x + |y|), where R is Mills' ratio.
    """
    unit = side / np.sqrt(bridge.variance)
    x, y = maximum((bridge.before - edge) * unit, 0), (bridge.after - edge) * unit
    return np.exp(at_least(-2 * x * maximum(y, 0), -80.0)), x * _mills_ratio(x + abs(y))


def _mills_ratio(x: Node) -> Node:
    """Φ(-x)/φ(x), for x ≥ 0."""
    inverse, series = 1 / x, ONE
    for odd in 9, 7, 5, 3, 1:
        series = 1 - odd * inverse * inverse * series
    near = normal_tail(x) * np.exp(0.5 * x * x) * math.sqrt(math.tau)
    return where(x < _SERIES_FROM, near, inverse * series, SMOOTH)


@dataclass(frozen=True)
class ExitTime(Payoff):
    """The time at which an `SDE` with `absorb=` is absorbed, or the maturity if that is sooner.

    It is never discounted. The work grows with the maturity, so take one that few paths outlive,
    and no longer.

    Examples
    --------
    >>> import mlpaper as ml
    >>> walk = ml.SDE(0.2, lambda t, x: 1, lambda t, x: 1, absorb=(0, 0.8))
    >>> mean_time = ml.Paths(walk, ExitTime(), maturity=2)
    """

    @property
    def bounded(self) -> bool:
        return True

    def fit(self, model: Process, maturity: float) -> None:
        if not any(each.absorbs for each in model.boundaries):
            raise ValueError(
                f"model={model!r} has no absorbing boundary, which ExitTime needs; pass an SDE "
                "with absorb=(low, high)"
            )

    def underlying(self, path: Path) -> list[Node]:
        assert isinstance(path, ConfinedPath)
        return [path.lifetime]

    def value(self, path: Path, underlying: list[Node]) -> Value:
        return underlying[0]

    def kink(self, underlying: list[Node], value: Node) -> Kink | str:
        return "an exit time has no strike"
