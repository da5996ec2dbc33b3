"""What a payoff can ask of a path: its values on dates, along its steps, and between them.

Between two grid points the path is treated as a Brownian bridge in some `Chart`, with a frozen
volatility. A coarse path is first interpolated to the fine grid with the fine
increments, which keeps the scheme's rate of variance decay (Giles, 2008, Improved multilevel Monte
Carlo convergence using the Milstein scheme).
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.functions import TINY, at_least, log_of_positive, normal_cdf, total
from ..._compiler.formulas.machine import Formulas, Kept
from ..._compiler.formulas.nodes import (
    SCALE,
    ZERO,
    H,
    Node,
    T,
    Value,
    as_node,
    increment,
    noise,
    state,
    substituted,
)
from ..models.base import Process, Scheme
from ..models.curves import Curve, Floats
from ..models.timeline import Timeline
from .charts import LOGS, PRICES, Chart, lamperti

Update = Callable[..., Sequence[Node]]
"""Takes what is seen of the path, followed by the records, and returns the new records."""


class Fixing(NamedTuple):
    """The end of an interval: the first asset, the number of dates there, and the discount."""

    asset: Node
    dates: Node
    discount: Value


class Bridge(NamedTuple):
    """The first asset, in some chart, over one of the finest steps."""

    before: Node
    after: Node
    variance: Node

    def lowest(self, side: Value, normal: Node) -> Node:
        """A sample of the minimum of `side` times the bridge, from an independent normal.

        A bridge from a to b with variance v has the minimum ½(a + b - √((b - a)² - 2v·log U)),
        where U is uniform.
        """
        depth = -2 * log_of_positive(at_least(normal_cdf(normal), TINY))
        reach = np.sqrt((self.after - self.before) ** 2 + self.variance * depth)
        return 0.5 * (side * (self.before + self.after) - reach)


class Path:
    """Lets a payoff add *records* to a scheme: states such as a running minimum or a sum.

    `assets` are the assets' states, which in a payoff's value stand for the prices at maturity.
    `start` is the first asset's spot. If not `levelled`, bridges use neither Lamperti's transform
    nor the scheme's own volatilities, as old saved runs require.
    """

    has_free_bridges = True
    """True if nothing happens to the path between grid points, so a payoff may watch it there."""

    def __init__(
        self, scheme: Scheme, model: Process, timeline: Timeline, discounted: bool, levelled: bool
    ) -> None:
        self._scheme, self.timeline, self._levelled = scheme, timeline, levelled
        self._rate: float | Curve | None = model.rate if discounted else None
        machine = scheme.machine
        self.assets = [state(j) for j in range(model.assets)]
        self.start = machine.start[0]
        self.strong_order, self._factors = scheme.strong_order, machine.factors
        self._start, self._step = dict(machine.start), dict(machine.step)
        self._jump = model.jump(timeline)
        self._watch: Formulas = {}
        self._event: Formulas = {}
        self._kept: Formulas = {}
        self._dates: np.ndarray | None = None

    def scheme(self) -> Scheme:
        """The scheme, with all the records that have been asked for."""
        scheme, extra = self._scheme, self._factors - self._scheme.factors
        machine = replace(
            scheme.machine,
            start=self._start,
            step=_after_jump(self._step, self._jump) if self._jump else self._step,
            watch=self._watch,
            event=self._event,
            kept=self._kept,
            dates=self._dates,
            factors=self._factors,
        )
        if self._jump:  # the number of jumps changes with the length of time
            scheme = replace(scheme, antithetic=False, hidden=(*scheme.hidden, "time", "maturity"))
        directions = scheme.asset_directions
        if extra:
            directions = np.eye(scheme.factors) if directions is None else directions
            directions = np.pad(directions, [(0, 0), (0, extra)])
        recorded = len(self._start) > len(scheme.machine.start) or bool(self._kept)
        return replace(scheme, machine=machine, asset_directions=directions, recorded=recorded)

    @functools.cached_property
    def chart(self) -> Chart:
        """The chart in which a bridge's extremes are closest to those of the asset."""
        if self._scheme.logarithmic or not self._levelled or self.strong_order < 1:
            return LOGS if self._scheme.logarithmic else PRICES
        return lamperti(self._loadings(PRICES), self._start, self.timeline.maturity)

    def discount(self, date: float | None = None) -> Value:
        """The discount factor from a date, by default the maturity."""
        if self._rate is None or date == 0:
            return 1.0
        accrued = self.timeline.accrued_by(self._rate, date or self.timeline.maturity)
        return np.exp(self.timeline.elapsed(self._rate) - accrued)

    def step_discount(self) -> Node:
        """The discount factor from the middle of the step that a bridge is part of."""
        return self._record("discount", 1.0, self._step, self._discount_within(T + 0.5 * H))

    def step_interest(self) -> Value:
        """By how much the discount falls over a step."""
        if self._rate is None:
            return 0.0
        return self.timeline.parameter(self._rate, "rate") * H * self._discount_within(T + 0.5 * H)

    def step_variance(self, chart: Chart) -> Node:
        """The variance of the first asset over a step, in a chart."""
        return TINY + H * total(loading**2 for loading in self._loadings(chart))

    def history(self, dates: Floats) -> list[list[Node]]:
        """All the assets on each date."""
        places, assets = self.timeline.places(dates).tolist(), range(len(self.assets))
        slots = {place: k for k, place in enumerate(sorted({*places} - {0, len(self.timeline)}))}
        self._dates = np.array([slots.get(k + 1, -1) for k in range(len(self.timeline))])
        self._kept = dict(enumerate(self.assets))
        ends = {0: [self._start[j] for j in assets], len(self.timeline): self.assets}
        return [
            ends.get(place) or [state(Kept(j, slots[place])) for j in assets] for place in places
        ]

    def on_dates(self, dates: Floats, update: Update, *starts: Value) -> list[Node]:
        """Records that begin at `starts`, and see a `Fixing` at the end of every interval."""
        now, later = self.timeline.counts(dates)
        if now.value:
            starts = tuple(update(Fixing(self.start, now, 1.0), *map(as_node, starts)))
        fixing = Fixing(self.assets[0], later, self._discount_within(self.timeline.ends))
        return self._records(self._event, update, fixing, starts)

    def on_steps(
        self, chart: Chart, update: Callable[[tuple[Node, Node], Node], Node], start: Value
    ) -> Node:
        """One record that sees the first asset, in a chart, at both ends of every step."""
        ends = self._ends(chart)
        key = "record", len(self._start)
        return self._record(key, start, self._step, update(ends, state(key)))

    def on_bridges(self, chart: Chart, update: Update, *starts: Value) -> list[Node]:
        """Records that begin at `starts`, and see every `Bridge`."""
        (before, after), loadings = self._ends(chart), self._loadings(chart)
        trend = after - before - total(b * increment(k) for k, b in enumerate(loadings))
        # A step stores these for the bridges that lie within it. They are rates, since jumps give
        # those bridges different lengths.
        stored = [before, trend / H, *loadings]
        here, trend, *loadings = (
            self._record(("bridge", k), 0.0, self._step, value) for k, value in enumerate(stored)
        )
        variance = TINY + total((SCALE * b) ** 2 for b in loadings)  # b² might overflow float32
        there = (
            here + trend * (SCALE * SCALE) + total(b * increment(k) for k, b in enumerate(loadings))
        )
        self._watch[here.detail] = there
        return self._records(self._watch, update, Bridge(here, there, variance), starts)

    def extra_normal(self) -> Node:
        """A new standard normal for each bridge, independent of the path at the grid points."""
        self._factors += 1
        return noise(self._factors - 1)

    def _discount_within(self, time: Node) -> Value:
        if self._rate is None:
            return 1.0
        return np.exp(self.timeline.elapsed(self._rate) - self.timeline.accrued(self._rate, time))

    def _record(self, key: Hashable, start: Value, stage: Formulas, formula: Value) -> Node:
        self._start[key], stage[key] = as_node(start), as_node(formula)
        return state(key)

    def _records(
        self, stage: Formulas, update: Update, seen: Fixing | Bridge, starts: Sequence[Value]
    ) -> list[Node]:
        keys = [("record", len(self._start) + k) for k in range(len(starts))]
        updated = zip(keys, starts, update(seen, *map(state, keys)), strict=True)
        return [self._record(key, start, stage, formula) for key, start, formula in updated]

    def _ends(self, chart: Chart) -> tuple[Node, Node]:
        """The first asset before and after a step. A record saves mapping both to the chart."""
        if chart is PRICES:
            return self.assets[0], self._step[0]
        growth = log_growth(self._step[0], 0) if chart is LOGS else None
        only_steps_move_it = self.has_free_bridges and not self._jump
        before = state("charted") if only_steps_move_it else chart(self.assets[0])
        after = chart(self._step[0]) if growth is None else before + growth
        if only_steps_move_it:
            self._record("charted", chart(self.start), self._step, after)
        return before, after

    def _loadings(self, chart: Chart) -> list[Node]:
        return [self._loading(chart, factor) for factor in range(self._scheme.factors)]

    def _loading(self, chart: Chart, factor: int) -> Node:
        """The first asset's volatility on one noise, in a chart.

        Unless the scheme declares it, it is a central difference of the step in that noise.
        """
        moved, root, stretch = self._step[0], np.sqrt(H), chart.stretch(self.assets[0])
        if self._levelled and (known := self._scheme.volatilities):
            return as_node(known[factor] * (1.0 if chart is LOGS else self.assets[0] / stretch))
        if chart is LOGS:
            growth = log_growth(moved, 0)
            moved, stretch = chart(moved) if growth is None else growth, 1.0

        def shocked(size: float) -> Node:
            shock = size * root / SCALE
            return substituted(
                [moved],
                lambda x: (shock if x.detail == factor else ZERO) if x.op == "noise" else None,
            )[0]

        return (shocked(0.25) - shocked(-0.25)) * (2 / root) * (1 / stretch)


def _after_jump(step: Formulas, jump: Formulas) -> Formulas:
    """The step from the states that a jump at its start leads to."""
    moved = substituted(step.values(), lambda x: jump.get(x.detail) if x.op == "state" else None)
    after = dict(zip(step, moved, strict=True))
    for key in jump:
        size = log_growth(jump[key], key)
        if size is not None and log_growth(step[key], key) is not None:
            # This keeps the form that conditioning looks for, and saves an exponential.
            after[key] = state(key) * np.exp(after[key].args[1].args[0] + size)
    return after


def log_growth(formula: Node, key: Hashable) -> Node | None:
    """g, if the formula is the state `key` times exp(g)."""
    if formula.op != "multiply":
        return None
    before, factor = formula.args
    matches = (before.op, before.detail, factor.op) == ("state", key, "exp")
    return factor.args[0] if matches else None
