"""What a payoff can ask of a path: its values on dates, along its steps, and between them.

Between two grid points the path is taken for a Brownian bridge in some chart, with the volatility
frozen. A coarse path is interpolated to the fine grid with the fine increments before that is
applied, which keeps the scheme's rate of variance decay (Giles, 2008, Improved multilevel Monte
Carlo convergence using the Milstein scheme).
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._formulas.functions import TINY, total
from .._formulas.machine import Formulas, Kept
from .._formulas.nodes import (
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
from .._models.base import Model, Scheme
from .._models.timeline import Timeline
from .charts import LOGS, PRICES, Chart, levelling

Update = Callable[..., Any]
"""Takes what is seen, then the records; returns the new record, or a tuple of them."""


class Fixing(NamedTuple):
    """The end of an interval: the first asset then, and how many of the dates fall on it."""

    asset: Node
    dates: Node
    discount: Value


class Bridge(NamedTuple):
    """The first asset, in some chart, over one of the finest steps."""

    before: Node
    after: Node
    variance: Node


class Path:
    """Each question adds states to the scheme. `assets` are their values at maturity."""

    def __init__(
        self, scheme: Scheme, model: Model, timeline: Timeline, discounted: bool, levelled: bool
    ) -> None:
        self._scheme, self.timeline, self._levelled = scheme, timeline, levelled
        self._rate: Any = model.rate if discounted else None
        machine = scheme.machine
        self.assets = [state(j) for j in range(model.assets)]
        self.start = machine.start[0]
        self.strong_order, self._factors = scheme.strong_order, machine.factors
        self._start, self._step = dict(machine.start), dict(machine.step)
        self._watch: Formulas = {}
        self._event: Formulas = {}
        self._kept: Formulas = {}
        self._dates: np.ndarray | None = None

    def scheme(self) -> Scheme:
        """The scheme, made to keep all that was asked for."""
        scheme, extra = self._scheme, self._factors - self._scheme.factors
        stages: Any = {
            "start": self._start,
            "step": self._step,
            "watch": self._watch,
            "event": self._event,
            "kept": self._kept,
            "dates": self._dates,
            "factors": self._factors,
        }
        directions = scheme.asset_directions
        if extra:
            directions = np.eye(scheme.factors) if directions is None else directions
            directions = np.pad(directions, [(0, 0), (0, extra)])
        recorded = len(self._start) > len(scheme.machine.start) or bool(self._kept)
        machine = replace(scheme.machine, **stages)
        return replace(scheme, machine=machine, asset_directions=directions, recorded=recorded)

    @functools.cached_property
    def chart(self) -> Chart:
        """That in which a bridge's extremes are nearest the asset's."""
        if self._scheme.logarithmic or not self._levelled or self.strong_order < 1:
            return LOGS if self._scheme.logarithmic else PRICES
        loadings = [self._loading(PRICES, factor) for factor in range(self._scheme.factors)]
        return levelling(loadings, self._start, self.timeline.maturity)

    def discount(self, date: float | None = None) -> Value:
        """From a date, by default the maturity."""
        if self._rate is None or date == 0:
            return 1.0
        return self._discount(self.timeline.accrued_by(self._rate, date or self.timeline.maturity))

    def step_discount(self) -> Node:
        """From the middle of the step that a bridge is part of."""
        return self._record("discount", 1.0, self._step, self._discount_within(T + 0.5 * H))

    def step_interest(self) -> Value:
        """By how much the discount falls over a step."""
        if self._rate is None:
            return 0.0
        return self.timeline.parameter(self._rate, "rate") * H * self._discount_within(T + 0.5 * H)

    def step_variance(self, chart: Chart) -> Node:
        """Of the first asset, in a chart."""
        return TINY + H * total(self._loading(chart, f) ** 2 for f in range(self._scheme.factors))

    def history(self, dates: Sequence[float]) -> list[list[Node]]:
        """All the assets on each date."""
        places, assets = self.timeline.places(dates).tolist(), range(len(self.assets))
        slots = {place: k for k, place in enumerate(sorted({*places} - {0, len(self.timeline)}))}
        self._dates = np.array([slots.get(k + 1, -1) for k in range(len(self.timeline))])
        self._kept = dict(enumerate(self.assets))
        ends = {0: [self._start[j] for j in assets], len(self.timeline): self.assets}
        return [
            ends.get(place) or [state(Kept(j, slots[place])) for j in assets] for place in places
        ]

    def on_dates(self, dates: Sequence[float], update: Update, *starts: Value) -> Any:
        """The last records, if `update` gets a `Fixing` at the end of every interval."""
        now, later = self.timeline.counts(dates)
        if now.value:
            starts = _several(update(Fixing(self.start, now, 1.0), *map(as_node, starts)))
        fixing = Fixing(self.assets[0], later, self._discount_within(self.timeline.ends))
        return self._records(self._event, update, fixing, starts)

    def on_steps(self, chart: Chart, update: Update, *starts: Value) -> Any:
        """The same if it gets the first asset, in a chart, at both ends of every step."""
        return self._records(self._step, update, self._ends(chart), starts)

    def on_bridges(self, chart: Chart, update: Update, *starts: Value) -> Any:
        """The same if it gets every `Bridge`."""
        (before, after), factors = self._ends(chart), range(self._scheme.factors)
        loadings = [self._loading(chart, factor) for factor in factors]
        trend = after - before - total(loadings[f] * increment(f) for f in factors)
        variance = TINY + total((SCALE * loading) ** 2 for loading in loadings)
        # The step leaves these for the bridges within it.
        here, trend, variance, *loadings = (
            self._record(("bridge", k), 0.0, self._step, formula)
            for k, formula in enumerate(
                [before, trend * (SCALE * SCALE / H), variance, *(SCALE * x for x in loadings)]
            )
        )
        self._watch[here.detail] = there = (
            here + trend + total(loadings[f] * noise(f) for f in factors)
        )
        return self._records(self._watch, update, Bridge(here, there, variance), starts)

    def extra_normal(self) -> Node:
        """One more for each bridge."""
        self._factors += 1
        return noise(self._factors - 1)

    def _discount(self, accrued: Node) -> Any:
        return np.exp(self.timeline.elapsed(self._rate) - accrued)

    def _discount_within(self, time: Node) -> Value:
        return (
            1.0 if self._rate is None else self._discount(self.timeline.accrued(self._rate, time))
        )

    def _record(self, key: Any, start: Value, stage: Formulas, formula: Value) -> Node:
        self._start[key], stage[key] = as_node(start), as_node(formula)
        return state(key)

    def _records(self, stage: Formulas, update: Update, seen: Any, starts: Sequence[Value]) -> Any:
        keys = [("record", len(self._start) + k) for k in range(len(starts))]
        updated = _several(update(seen, *map(state, keys)))
        records = [
            self._record(k, s, stage, f) for k, s, f in zip(keys, starts, updated, strict=True)
        ]
        return records if len(records) > 1 else records[0]

    def _ends(self, chart: Chart) -> tuple[Node, Node]:
        if chart is PRICES:
            return self.assets[0], self._step[0]
        growth = log_growth(self._step[0], 0) if chart is LOGS else None
        after = chart(self._step[0]) if growth is None else state("charted") + growth
        return self._record("charted", chart(self.start), self._step, after), after

    def _loading(self, chart: Chart, factor: int) -> Node:
        """The volatility on one factor: unless it is known, a central difference of the step."""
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


def log_growth(formula: Node, key: Any) -> Node | None:
    """g, if the formula is a state times exp(g)."""
    if formula.op != "multiply":
        return None
    before, factor = formula.args
    return (
        factor.args[0] if (before.op, before.detail, factor.op) == ("state", key, "exp") else None
    )


def _several(records: Any) -> tuple[Any, ...]:
    return records if isinstance(records, tuple) else (records,)
