"""Calls, puts, digitals, densities and lookbacks."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ... import _checks as check
from ... import _labels as labels
from ..._compiler.formulas.functions import maximum, poisoned, where
from ..._compiler.formulas.nodes import Node, Value, given
from ..._limits import MOST_OUTPUTS
from ..models.base import Process
from .base import Option, Strikes
from .kinks import Profile
from .statistics import Rebound, Statistic


@dataclass(frozen=True)
class Call(Option):
    """max(x - strike, 0), where x is the asset or the statistic `on`.

    As for every payoff, a sequence of strikes gives a value for each, on shared paths.
    """

    strike: Strikes
    on: Statistic | None = None

    def pays(self, x: Node, strike: Value) -> Node:
        return maximum(x - strike, 0)


@dataclass(frozen=True)
class Put(Option):
    """max(strike - x, 0)."""

    strike: Strikes
    on: Statistic | None = None

    def pays(self, x: Node, strike: Value) -> Node:
        return maximum(strike - x, 0)


@dataclass(frozen=True)
class Digital(Option):
    """`cash` if x ends above the strike, or, with `below`, if it ends below."""

    strike: Strikes
    cash: float = 1.0
    below: bool = False
    on: Statistic | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check.assign(
            self, cash=check.number("cash", self.cash), below=check.flag("below", self.below)
        )

    def pays(self, x: Node, strike: Value) -> Node:
        return poisoned(where(x < strike if self.below else x > strike, given(self.cash), 0.0), x)


@dataclass(frozen=True)
class Density(Option):
    """The probability density of x at one point or on a grid. It needs `smooth`.

    For several assets and no `on`, it is their joint density, and a point has a coordinate for
    each asset; a table has a row for each point. A density is never discounted.
    """

    at: float | Collection[object]
    on: Statistic | None = None

    def __post_init__(self) -> None:
        at = _points(self.at)
        check.assign(self, at=at, strike=at)
        self._check_statistic()

    def aligned(self, model: Process) -> Self:
        at = self.at
        if not isinstance(at, tuple):
            return super().aligned(model)
        if self.on or model.assets == 1:
            if isinstance(keys := labels.of(at), labels.Keys):
                # On a grid labels mean nothing, so a dict's keys may be the points. This says so.
                check.numbers("at", dict(zip(keys, at, strict=True)))
            return super().aligned(model)
        if len(self.shape) == 2:
            at = tuple(labels.aligned("at", point, model.names) for point in at)
        elif not model.first_is_the_asset:
            at = labels.aligned("at", at, model.names)
        elif labels.overlap(labels.of(at), model.names):
            at = (labels.aligned("at", at, model.names),)  # labelled by component: one point
        return replace(self, at=at)

    def is_joint(self, model: Process) -> bool:
        """True if this is the joint density of several assets."""
        if self.on or model.assets == 1:
            return False
        return not model.first_is_the_asset or len(self.shape) == 2

    def fit(self, model: Process, maturity: float) -> None:
        if not self.is_joint(model):
            super().fit(model, maturity)

    def pays(self, x: Node, strike: Value) -> Node:
        raise ValueError(
            f"payoff={self!r} has infinite variance as it stands; pass smooth(problem)"
        )

    @property
    def profile(self) -> Profile:
        return Profile(side=1.0, spike=1.0)


def _points(at: object) -> float | tuple[object, ...]:
    """One number, a flat tuple or a tuple of points. Only the model can say what labels mean."""
    if not check.is_collection(at):
        return check.number("at", at)
    if sum(len(axis) > 1 for axis in labels.axes(at)) == 2:
        return tuple(check.rows("at", at, MOST_OUTPUTS))
    items = labels.entries("at", at, MOST_OUTPUTS)
    if not any(map(check.is_collection, items)):
        return check.labelled("at", items, MOST_OUTPUTS)
    if isinstance(at, Mapping):  # of columns
        columns = [check.numbers("at", column) for column in items]
        if len(set(map(np.shape, columns))) > 1:
            raise ValueError("at has columns of different lengths; make them alike")
        return tuple(
            labels.attach(point, labels.of(items)) for point in np.array(columns).T.tolist()
        )
    return tuple(check.rows("at", items, MOST_OUTPUTS))


@dataclass(frozen=True)
class Lookback(Option):
    """A floating strike, monitored continuously.

    A "call" pays the final price less the lowest; a "put" pays the highest less the final.
    """

    kind: str = "call"

    def __post_init__(self) -> None:
        side = 1.0 if check.choice("kind", self.kind, ["call", "put"]) == "call" else -1.0
        check.assign(self, strike=0.0, on=Rebound(side))

    def pays(self, x: Node, strike: Value) -> Node:
        return maximum(x - strike, 0)
