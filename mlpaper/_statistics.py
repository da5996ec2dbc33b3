"""What an option is written on: one number computed from the assets."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from . import _checks as check
from . import _labels as labels
from ._jit.compiler import Kernel
from ._jit.elementary import exp
from ._jit.memory import DOUBLES, INT, pointer_to
from ._jit.simd import WIDTH, load, maximum, store
from ._models import watched
from ._models.base import Model, Scheme


class Statistic(ABC):
    def aligned(self, model: Model) -> "Statistic":
        """The same, with whatever it holds for each asset in the model's order."""
        return self

    def watching(self, scheme: Scheme, model: Model, maturity: float) -> Scheme:
        """The scheme, made to keep whatever the statistic needs of the path."""
        return scheme

    def natural_steps(self, maturity: float) -> int:
        """The coarsest grid that suits it."""
        return 1

    @abstractmethod
    def compiled(self, scheme: Scheme, model: Model, dtype: Any) -> tuple[Kernel, np.ndarray]:
        """A kernel `(parameters, x, lanes)`, which overwrites x's first row, and its parameters."""


def _weighted(p: Any, x: Any, lanes: int) -> None:
    for i in range(0, lanes, WIDTH):
        value = p[1] * load(x, i)
        for j in range(1, int(p[0])):
            value += p[1 + j] * load(x, j * lanes + i)
        store(x, i, value)


def _extreme(p: Any, x: Any, lanes: int) -> None:
    sign = p[1]
    for i in range(0, lanes, WIDTH):
        value = sign * load(x, i)
        for j in range(1, int(p[0])):
            other = sign * load(x, j * lanes + i)
            value = maximum(value, other) + 0.0 * other  # the product passes on a NaN
        store(x, i, sign * value)


def _recorded(p: Any, x: Any, lanes: int) -> None:
    """`p`: the record's row, its sign, whether it is a logarithm, its weight and the asset's."""
    for i in range(0, lanes, WIDTH):
        record = p[1] * load(x, int(p[0]) * lanes + i)
        store(x, i, p[3] * (exp(record) if p[2] else record) + p[4] * load(x, i))


@functools.cache
def _kernel(function: Any, dtype: Any) -> Kernel:
    return Kernel(function, DOUBLES, pointer_to(dtype), INT)


@dataclass(frozen=True)
class Basket(Statistic):
    """Σ weights·S at maturity. Weights of both signs make a spread. Labels name their assets."""

    weights: Any

    def __post_init__(self) -> None:
        weights = check.labelled("weights", self.weights)
        check.assign(self, weights=weights if isinstance(weights, tuple) else (weights,))

    def aligned(self, model: Model) -> "Basket":
        weights = labels.aligned("weights", self.weights, model.names)
        return self if weights is self.weights else replace(self, weights=weights)

    def compiled(self, scheme: Scheme, model: Model, dtype: Any) -> tuple[Kernel, np.ndarray]:
        if len(self.weights) != (assets := model.assets):
            raise ValueError(
                f"weights={self.weights} does not fit a model of {assets} assets; pass one for each"
            )
        return _kernel(_weighted, dtype), np.append(assets, self.weights)


@dataclass(frozen=True)
class Max(Statistic):
    """The highest of the assets at maturity."""

    def compiled(self, scheme: Scheme, model: Model, dtype: Any) -> tuple[Kernel, np.ndarray]:
        return _kernel(_extreme, dtype), np.array([model.assets, 1.0])


@dataclass(frozen=True)
class Min(Statistic):
    """The lowest of the assets at maturity."""

    def compiled(self, scheme: Scheme, model: Model, dtype: Any) -> tuple[Kernel, np.ndarray]:
        return _kernel(_extreme, dtype), np.array([model.assets, -1.0])


def check_one_asset(what: str, model: Model) -> None:
    if model.assets > 1 and not model.first_is_the_asset:
        raise ValueError(f"{what} follows one asset, but the model has {model.assets}; pass one")


@dataclass(frozen=True)
class Average(Statistic):
    """The asset's arithmetic or geometric average: over all time, or on the `fixings`, in years."""

    geometric: bool = False
    fixings: Any = None

    def __post_init__(self) -> None:
        check.assign(self, geometric=check.flag("geometric", self.geometric))
        if self.fixings is not None:
            times = check.numbers("fixings", self.fixings, at_least=0)
            check.assign(self, fixings=times if isinstance(times, tuple) else (times,))

    def natural_steps(self, maturity: float) -> int:
        """One that holds every fixing, if there is a small one. Otherwise they are interpolated."""
        shares = [time / maturity for time in self.fixings or ()]
        steps = math.lcm(*(Fraction(share).limit_denominator(2000).denominator for share in shares))
        return steps if steps <= 2000 and self._lies_on(steps, maturity) else 2 * len(shares)

    def is_exact_on(self, steps: int, maturity: float) -> bool:
        """Whether exact steps of the logarithm give the average's own law."""
        return self._lies_on(steps, maturity) if self.fixings else self.geometric

    def _lies_on(self, steps: int, maturity: float) -> bool:
        places = np.array(self.fixings or ()) / maturity * steps
        return bool((np.abs(places - places.round()) < 1e-9).all())

    def watching(self, scheme: Scheme, model: Model, maturity: float) -> Scheme:
        check_one_asset("Average", model)
        if self.fixings and max(self.fixings) > maturity * (1 + 1e-12):
            raise ValueError(
                f"fixings={self.fixings} go past maturity={maturity}; pass times in years"
            )
        if self.geometric and scheme.initial[0] <= 0:
            raise ValueError("geometric=True needs a positive asset; take the arithmetic average")
        # The bridge's own area is worth its cost only if the scheme's error does not drown it.
        continuous = watched.AREA if scheme.strong_order >= 1 else watched.TRAPEZOIDS
        mode = watched.FIXINGS if self.fixings else continuous
        return watched.watched(scheme, mode, self.geometric, 1, 0.5 / maturity, self.fixings or ())

    def compiled(self, scheme: Scheme, model: Model, dtype: Any) -> tuple[Kernel, np.ndarray]:
        return _kernel(_recorded, dtype), np.array(
            [watched.record_row(scheme), 1.0, self.geometric, 1, 0]
        )


@dataclass(frozen=True)
class Rebound(Statistic):
    """How far the asset ends above its minimum (`side` 1), or below its maximum (-1)."""

    side: float

    def watching(self, scheme: Scheme, model: Model, maturity: float) -> Scheme:
        check_one_asset("Lookback", model)
        return watched.watched(scheme, watched.EXTREME, scheme.logarithmic, self.side)

    def compiled(self, scheme: Scheme, model: Model, dtype: Any) -> tuple[Kernel, np.ndarray]:
        row, side = watched.record_row(scheme), self.side
        return _kernel(_recorded, dtype), np.array([row, side, scheme.logarithmic, -side, side])
