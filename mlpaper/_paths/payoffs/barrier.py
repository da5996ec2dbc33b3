"""Options that die or start when the asset touches a level.

For a continuous barrier, a sample uses the probability of a touch given the path at the grid
points. A Brownian bridge of variance v, whose ends are x and y away from one barrier, touches it
with probability exp(-2xy/v). For two barriers the probability is a series of such images, or a
series in the corridor's eigenfunctions.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ... import _checks as check
from ..._compiler.formulas.functions import at_least, normal_cdf, rarely, total, where
from ..._compiler.formulas.nodes import SMOOTH, Node, Value, given
from ..models.base import Process
from ..models.curves import Floats
from .base import Option
from .charts import PRICES, Chart
from .kinks import Kink
from .options import Call, Digital, Put
from .path import Bridge, Fixing, Path
from .statistics import check_dates, check_single_asset

_KINDS = [f"{side}_{way}" for side in ("down", "up", "double") for way in ("out", "in")]
# The smoothness declared where a grid point crosses the barrier. The chance of survival has one
# continuous derivative there, since the bridges on both sides each give it a factor that vanishes.
_AT_THE_BARRIER = 1
# Eigenfunctions replace images once a bridge's variance is this share of the corridor's squared
# width. Both series are then good to 1e-9.
_NARROW = 0.5


@dataclass(frozen=True)
class Barrier(Option):
    """A call, put or digital that dies ("out") or starts ("in") if the asset touches `level`.

    Parameters
    ----------
    kind : str
        "down_out", "down_in", "up_out" or "up_in"; or "double_out" or "double_in", for which
        `level` is (low, high).
    dates : sequence of float, optional
        When the barrier is watched, in years; by default always, from now on.
    rebate : float
        Paid when an "out" option dies, or at maturity if an "in" option has not started.
    """

    payoff: Option
    level: float | Floats
    kind: str = "down_out"
    dates: Floats | None = field(default=None, metadata=check.ADDED)
    rebate: float = field(default=0.0, metadata=check.ADDED)
    _smooth_rebate: bool = field(default=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check.instance("payoff", self.payoff, Call | Put | Digital, "a Call, Put or Digital")
        if self.payoff.on is not None:
            raise ValueError(
                f"payoff={self.payoff!r} is not on the asset; leave out on=, or write a Contract"
            )
        double = check.choice("kind", self.kind, _KINDS).startswith("double")
        level = check.numbers("level", self.level)
        is_pair = isinstance(level, tuple) and len(level) == 2 and level[0] < level[1]
        if not (is_pair if double else isinstance(level, float)):
            wanted = "(low, high)" if double else 'one number, or kind="double_out" for two'
            raise ValueError(f"level={self.level!r} does not fit kind={self.kind!r}; pass {wanted}")
        check.assign(
            self, level=level, rebate=check.number("rebate", self.rebate), strike=self.payoff.strike
        )
        if self.dates is not None:
            check.assign(self, dates=check.times("dates", self.dates, increasing=False))

    @property
    def event_times(self) -> tuple[float, ...]:
        return tuple(self.dates or ())

    @property
    def exact(self) -> bool:
        """A rebate paid at the touch is biased, since that time is known only to within a step."""
        return bool(self.dates or not self.rebate or not self._dies)

    @property
    def bounded(self) -> bool:
        return self.payoff.bounded or (self.kind == "double_out" and not self.dates)

    @property
    def _dies(self) -> bool:
        return self.kind.endswith("out")

    def fit(self, model: Process, maturity: float) -> None:
        check_single_asset("Barrier", model)
        check_dates("dates", self.event_times, maturity)

    def pays(self, x: Node, strike: Value) -> Node:
        return self.payoff.pays(x, strike)

    def kink(self, underlying: list[Node], value: Node) -> Kink | str:
        return "a barrier has a kink or a jump wherever it is watched"

    def value(self, path: Path, underlying: list[Node]) -> Value:
        plain, rebate = super().value(path, underlying), given(self.rebate) if self.rebate else 0.0
        # The chances of no touch and of a touch, and the value of 1 paid at the touch.
        alive: Value
        touched: Value
        paid: Value
        if self.dates:
            alive, paid = path.on_dates(self.dates, self._on_a_date, 1.0, 0.0)
            touched = 1 - alive
        elif self._is_beyond(path.start).value:
            alive, touched, paid = 0.0, 1.0, 1.0
        else:
            alive, touched, paid = self._chances(path)
            paid = self._paid_smoothly(path, alive) if self._smooth_rebate else paid
        if self._dies:
            return alive * plain + rebate * paid
        return touched * plain + rebate * path.discount() * alive

    def _levels(self, chart: Chart = PRICES) -> list[Node]:
        return [chart(given(level)) for level in np.atleast_1d(self.level)]

    def _is_beyond(self, price: Node) -> Node:
        levels = self._levels()
        below, above = price <= levels[0], price >= levels[-1]
        return {"down": below, "up": above, "double": below | above}[self.kind.partition("_")[0]]

    def _on_a_date(self, fixing: Fixing, alive: Node, paid: Node) -> tuple[Node, Node]:
        dies = where((fixing.dates > 0) & self._is_beyond(fixing.asset), alive, 0.0)
        return alive - dies, paid + dies * fixing.discount

    def _chances(self, path: Path) -> list[Node]:
        """The chances of no touch and of a touch, and the value of 1 paid at the touch."""
        chart, discount = path.chart, path.step_discount()

        def update(bridge: Bridge, alive: Node, touched: Node, paid: Node) -> list[Node]:
            # Both chances are kept, since a tiny one would be lost in 1 minus the other.
            touch, rough = (self._touch(bridge, chart, least) for least in (-700.0, -80.0))
            touched = touched + (1 - touched) * touch
            return [alive * (1 - rough), touched, paid + alive * rough * discount]

        return path.on_bridges(chart, update, 1.0, 0.0, 0.0)

    def twice_differentiable(self) -> "Barrier":
        """This option, with its rebate written in a form that has second derivatives."""
        return self if self.exact else replace(self, _smooth_rebate=True)

    def _paid_smoothly(self, path: Path, alive: Node) -> Value:
        """The value of 1 paid at the touch, by parts: 1 - D(T)·alive(T) - ∫ rate·D(t)·alive(t) dt.

        The chance of living to a grid point has a kink in that point, which a second derivative
        would miss. The chance of living half a step longer has none.
        """
        levels, variance = self._levels(path.chart), path.step_variance(path.chart)

        def accrue(ends: tuple[Node, Node], so_far: Node) -> Node:
            reaches = [(ends[0] - level) * np.sqrt(2 / variance) for level in levels]
            lives = math.prod(2 * normal_cdf(reach) - 1 for reach in reaches)
            side = 1.0 if self.kind.startswith("down") else -1.0
            return so_far + side * alive * lives * path.step_interest()

        return 1 - path.discount() * alive - path.on_steps(path.chart, accrue, 0.0)

    def _touch(self, bridge: Bridge, chart: Chart, least: float) -> Node:
        """A bridge's chance of touching. No term is below exp(least), since denormals are slow."""
        (before, after, variance), levels = bridge, self._levels(chart)
        x, y = (
            levels[0] - end if self.kind.startswith("up") else end - levels[0]
            for end in (before, after)
        )
        steepness = -2 / variance

        def image(gaps: Node) -> Node:
            return np.exp(at_least(steepness * gaps, least))

        if len(levels) == 1:
            return image(where((x > 0) & (y > 0), x * y, 0.0, _AT_THE_BARRIER))
        width = levels[1] - levels[0]
        touch = total(image((k * width + x) * (k * width + y)) for k in range(-3, 3))
        touch -= total(image(k * width * (k * width + y - x)) for k in (-2, -1, 1, 2))
        # A long bridge in a narrow corridor needs many images, but few of the corridor's modes.
        rate = math.pi / width
        modes = total(
            np.sin(n * rate * x) * np.sin(n * rate * y) * np.exp(-0.5 * (n * rate) ** 2 * variance)
            for n in (1, 2)
        )
        scale = 2 / width * np.sqrt(2 * math.pi * variance)
        stays = scale * np.exp(0.5 * (y - x) ** 2 / variance) * modes
        touch = rarely(variance > _NARROW * width**2, 1 - stays, touch, SMOOTH)
        return where((x > 0) & (y > 0) & (x < width) & (y < width), touch, 1.0, _AT_THE_BARRIER)
