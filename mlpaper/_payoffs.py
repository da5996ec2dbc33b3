"""Payoffs: a kink or a jump at a strike, or any function of the terminal value."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import float64

from . import _checks as check
from ._jit.compiler import Kernel
from ._jit.memory import DOUBLES, INT, at, pointer_to
from ._jit.simd import WIDTH, load, maximum, store, where
from ._statistics import Statistic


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
    each asset. A density is never discounted.
    """

    at: Any
    on: Statistic | None = None

    def __post_init__(self) -> None:
        if np.iterable(self.at) and any(np.ndim(point) for point in self.at):
            at: Any = tuple(check.numbers(f"at[{i}]", point) for i, point in enumerate(self.at))
            if len({np.shape(point) for point in at}) > 1:
                raise ValueError(f"at={at} has points of different lengths; make them alike")
        else:
            at = check.numbers("at", self.at)
        check.assign(self, at=at, strike=at)
        self._check_statistic()

    @property
    def profile(self) -> Profile:
        return Profile(side=1.0, spike=1.0)


def _pay(p: Any, factor: float, x: Any, out: Any, outputs: int, stride: int, lanes: int) -> None:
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


def _copy(p: Any, factor: float, x: Any, out: Any, outputs: int, stride: int, lanes: int) -> None:
    for k in range(outputs):
        for i in range(0, lanes, WIDTH):
            store(out, k * stride + i, load(x, k * lanes + i))


@functools.cache
def pay_kernel(dtype: Any, copy: bool = False) -> Kernel:
    """Writes `factor` times a `Payoff` of the row x; with `copy`, the rows of x themselves."""
    rows = pointer_to(dtype)
    return Kernel(_copy if copy else _pay, DOUBLES, float64, rows, rows, INT, INT, INT)


def on_arrays(function: Callable[..., Any], typical: np.ndarray) -> Callable[..., Any]:
    """`function`, made to take arrays if it was written for one number at a time."""
    try:
        with np.errstate(all="ignore"):
            function(typical.copy())
    except (TypeError, ValueError):
        one_by_one = np.vectorize(
            function, [float], signature="(d)->()" if typical.ndim > 1 else None
        )
        return lambda x: one_by_one(x.T)
    return function
