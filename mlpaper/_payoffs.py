"""Payoffs: a kink or a jump at a strike, or any function of the terminal value."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from . import _checks as check
from . import _labels as labels
from ._jit.compiler import Kernel, inline
from ._jit.memory import DOUBLES, INT, at, pointer_to
from ._jit.simd import WIDTH, load, maximum, store, where
from ._limits import MOST_OUTPUTS
from ._models import watched
from ._models.base import Model, Scheme
from ._statistics import Rebound, Statistic, check_one_asset


class Profile(NamedTuple):
    """`jump + slope·d` where d = `side`·(x - strike) is positive, plus `spike`·δ(d)."""

    side: float
    slope: float = 0.0
    jump: float = 0.0
    spike: float = 0.0


class Payoff(ABC):
    """A function of the statistic `on`, at one strike or at many."""

    strike: Any
    on: Statistic | None

    def __post_init__(self) -> None:
        check.assign(self, strike=check.numbers("strike", self.strike))
        self._check_statistic()

    def _check_statistic(self) -> None:
        if self.on is not None:
            check.instance("on", self.on, Statistic, "such as Basket([0.5, 0.5]) or Max()")

    @property
    @abstractmethod
    def profile(self) -> Profile: ...

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.strike)

    @property
    def parameters(self) -> np.ndarray:
        """What kernels read: the profile, then the strikes."""
        return np.append(self.profile, self.strike)

    def aligned(self, model: Model) -> "Payoff":
        """The same, with whatever it holds for each asset in the model's order."""
        on = self.on and self.on.aligned(model)
        return self if on is self.on else replace(self, on=on)  # type: ignore[type-var]

    def watching(self, scheme: Scheme, model: Model, maturity: float) -> Scheme:
        """The scheme, made to keep whatever the payoff needs of the path."""
        return self.on.watching(scheme, model, maturity) if self.on else scheme


@dataclass(frozen=True)
class Call(Payoff):
    """max(x - strike, 0), where x is the asset or the statistic `on`.

    As for every payoff, a sequence of strikes gives a value for each, on shared paths.
    """

    strike: Any
    on: Statistic | None = None

    @property
    def profile(self) -> Profile:
        return Profile(side=1.0, slope=1.0)


@dataclass(frozen=True)
class Put(Payoff):
    """max(strike - x, 0)."""

    strike: Any
    on: Statistic | None = None

    @property
    def profile(self) -> Profile:
        return Profile(side=-1.0, slope=1.0)


@dataclass(frozen=True)
class Digital(Payoff):
    """`cash` if x ends above the strike, or, with `below`, if it ends below."""

    strike: Any
    cash: float = 1.0
    below: bool = False
    on: Statistic | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check.assign(
            self, cash=check.number("cash", self.cash), below=check.flag("below", self.below)
        )

    @property
    def profile(self) -> Profile:
        return Profile(side=-1.0 if self.below else 1.0, jump=self.cash)


@dataclass(frozen=True)
class Density(Payoff):
    """The probability density of x at one point or on a grid. It needs `smooth`.

    For several assets and no `on`, it is their joint density, and a point has a coordinate for
    each asset; a table has a row for each point. A density is never discounted.
    """

    at: Any
    on: Statistic | None = None

    def __post_init__(self) -> None:
        at = _points(self.at)
        check.assign(self, at=at, strike=at)
        self._check_statistic()

    def aligned(self, model: Model) -> Payoff:
        at = self.at
        if self.on or model.assets == 1:
            if isinstance(keys := labels.of(at), labels.Keys):
                check.numbers(
                    "at", dict(zip(keys, at, strict=True))
                )  # a grid, so keys may be meant
            return super().aligned(model)
        if len(self.shape) == 2:
            at = tuple(labels.aligned("at", point, model.names) for point in at)
        elif not model.first_is_the_asset:
            at = labels.aligned("at", at, model.names)
        elif labels.overlap(labels.of(at), model.names):
            at = (labels.aligned("at", at, model.names),)  # no grid, since it names the components
        return replace(self, at=at)

    @property
    def profile(self) -> Profile:
        return Profile(side=1.0, spike=1.0)


def _points(at: Any) -> Any:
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
class Lookback(Payoff):
    """A floating strike, monitored continuously.

    A "call" pays the final price less the lowest; a "put" pays the highest less the final.
    """

    kind: str = "call"

    def __post_init__(self) -> None:
        side = 1.0 if check.choice("kind", self.kind, ["call", "put"]) == "call" else -1.0
        check.assign(self, strike=0.0, on=Rebound(side))

    @property
    def profile(self) -> Profile:
        return Profile(side=1.0, slope=1.0)


@dataclass(frozen=True)
class Barrier(Payoff):
    """A call, put or digital that dies ("out") or starts ("in") if the asset touches `level`.

    `kind` is "down_out", "down_in", "up_out" or "up_in". Monitoring is continuous, with no rebate.
    """

    payoff: Payoff
    level: float
    kind: str = "down_out"

    def __post_init__(self) -> None:
        check.instance("payoff", self.payoff, Call | Put | Digital, "a Call, Put or Digital")
        if self.payoff.on is not None:
            raise ValueError(f"payoff={self.payoff!r} is not on the asset itself; leave out on=")
        check.choice("kind", self.kind, ["down_out", "down_in", "up_out", "up_in"])
        check.assign(
            self, level=check.number("level", self.level), strike=self.payoff.strike, on=None
        )

    @property
    def profile(self) -> Profile:
        return self.payoff.profile

    def watching(self, scheme: Scheme, model: Model, maturity: float) -> Scheme:
        check_one_asset("Barrier", model)
        side = 1.0 if self.kind.startswith("down") else -1.0
        if side * (scheme.initial[0] - self.level) <= 0:
            raise ValueError(
                f"level={self.level} is already touched at the spot {scheme.initial[0]:g} for "
                f"kind={self.kind!r}; move it, or change the kind"
            )
        mode = watched.SURVIVAL if self.kind.endswith("out") else watched.TOUCH
        return watched.watched(scheme, mode, scheme.logarithmic, side, self.level)

    def terms(self, scheme: Scheme) -> np.ndarray:
        """What `pay_barrier` reads: the row of the chance that it pays, then `parameters`."""
        return np.append(watched.record_row(scheme), self.parameters)


@inline
def pay(p: Any, factor: float, x: Any, out: Any, outputs: int, stride: int, lanes: int) -> None:
    side, slope, jump = p[0], p[1] * factor, p[2] * factor
    for k in range(outputs):
        row, offset = at(out, k * stride), -side * p[4 + k]
        if jump == 0:
            for i in range(0, lanes, WIDTH):
                store(row, i, slope * maximum(side * load(x, i) + offset, 0.0))
        else:
            for i in range(0, lanes, WIDTH):
                distance = side * load(x, i) + offset
                # Multiplying the distance, even by zero, lets a NaN through to be reported.
                store(row, i, where(distance > 0.0, slope * distance + jump, 0.0 * distance))


def pay_barrier(
    p: Any, factor: float, x: Any, out: Any, outputs: int, stride: int, lanes: int
) -> None:
    pay(at(p, 1), factor, x, out, outputs, stride, lanes)
    for k in range(outputs):
        for i in range(0, lanes, WIDTH):
            alive = load(x, int(p[0]) * lanes + i)
            store(out, k * stride + i, alive * load(out, k * stride + i))


def copy_rows(
    p: Any, factor: float, x: Any, out: Any, outputs: int, stride: int, lanes: int
) -> None:
    for k in range(outputs):
        for i in range(0, lanes, WIDTH):
            store(out, k * stride + i, load(x, k * lanes + i))


@functools.cache
def pay_kernel(function: Any, dtype: Any) -> Kernel:
    """`function` writes outputs from final states: `factor` times a payoff, or the states."""
    rows = pointer_to(dtype)
    return Kernel(function, DOUBLES, float64, rows, rows, INT, INT, INT)


def on_arrays(function: Callable[..., Any], typical: np.ndarray) -> Callable[..., Any]:
    """`function`, made to take arrays if it was written for one sample at a time."""
    with np.errstate(all="ignore"), suppress(TypeError, ValueError):
        function(typical.copy())
        if not _mixes_samples(function, typical[..., :1]):
            return function
    one_by_one = np.vectorize(function, [float], signature="(d)->()" if typical.ndim > 1 else None)
    return lambda x: one_by_one(x.T)


def _mixes_samples(function: Callable[..., Any], centre: np.ndarray) -> bool:
    """Whether a sample's payoff depends on the others in its array, as with a bare np.min."""
    noise = np.random.default_rng(0).uniform(-1, 1, (*centre.shape[:-1], 64))
    probe = centre + np.where(centre, centre, 1) * np.expm1(noise * np.geomspace(0.02, 2, 64))
    try:
        together = np.asarray(function(probe.copy()), float)
        alone = np.concatenate([function(one) for one in np.split(probe, 64, axis=-1)], axis=-1)
    except (ArithmeticError, IndexError, TypeError, ValueError):
        return False  # it is for the run to say whether the function is ever asked so much
    return together.shape == alone.shape and not np.allclose(together, alone, equal_nan=True)
