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


class Profile(NamedTuple):
    """A payoff that is `jump + slope·d` where d = `side`·(x - strike) is positive, else zero."""

    side: float
    slope: float
    jump: float


@dataclass(frozen=True)
class Payoff(ABC):
    """An option on one strike, or on many at once."""

    strike: Any

    def __post_init__(self) -> None:
        check.assign(self, strike=check.numbers("strike", self.strike))

    @property
    @abstractmethod
    def profile(self) -> Profile: ...

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.strike)

    @property
    def parameters(self) -> np.ndarray:
        """What `pay_kernel` reads."""
        return np.append(self.profile, self.strike)


@dataclass(frozen=True)
class Call(Payoff):
    """max(x - strike, 0). A sequence of strikes gives a value for each, on shared paths."""

    @property
    def profile(self) -> Profile:
        return Profile(side=1.0, slope=1.0, jump=0.0)


@dataclass(frozen=True)
class Put(Payoff):
    """max(strike - x, 0). A sequence of strikes gives a value for each, on shared paths."""

    @property
    def profile(self) -> Profile:
        return Profile(side=-1.0, slope=1.0, jump=0.0)


@dataclass(frozen=True)
class Digital(Payoff):
    """`cash` if x ends above the strike, or, with `below`, if it ends below."""

    cash: float = 1.0
    below: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check.assign(
            self, cash=check.number("cash", self.cash), below=check.flag("below", self.below)
        )

    @property
    def profile(self) -> Profile:
        return Profile(side=-1.0 if self.below else 1.0, slope=0.0, jump=self.cash)


def _pay(p: Any, factor: float, x: Any, out: Any, outputs: int, stride: int, lanes: int) -> None:
    side, slope, jump = p[0], p[1] * factor, p[2] * factor
    for k in range(outputs):
        row, offset = at(out, k * stride), -side * p[3 + k]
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
        return np.vectorize(function, otypes=[np.float64])
    return function
