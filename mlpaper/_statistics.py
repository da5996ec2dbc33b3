"""What an option is written on: one number computed from the assets."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _checks as check
from ._jit.compiler import Kernel
from ._jit.memory import DOUBLES, INT, pointer_to
from ._jit.simd import WIDTH, load, maximum, store


class Statistic(ABC):
    @abstractmethod
    def compiled(self, assets: int, dtype: Any) -> tuple[Kernel, np.ndarray]:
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


@functools.cache
def _kernel(function: Any, dtype: Any) -> Kernel:
    return Kernel(function, DOUBLES, pointer_to(dtype), INT)


@dataclass(frozen=True)
class Basket(Statistic):
    """Σ weights·S at maturity. Weights of both signs make a spread."""

    weights: Any

    def __post_init__(self) -> None:
        weights = check.numbers("weights", self.weights)
        check.assign(self, weights=weights if isinstance(weights, tuple) else (weights,))

    def compiled(self, assets: int, dtype: Any) -> tuple[Kernel, np.ndarray]:
        if len(self.weights) != assets:
            raise ValueError(
                f"weights={self.weights} does not fit a model of {assets} assets; pass one for each"
            )
        return _kernel(_weighted, dtype), np.append(assets, self.weights)


@dataclass(frozen=True)
class Max(Statistic):
    """The highest of the assets at maturity."""

    def compiled(self, assets: int, dtype: Any) -> tuple[Kernel, np.ndarray]:
        return _kernel(_extreme, dtype), np.array([assets, 1.0])


@dataclass(frozen=True)
class Min(Statistic):
    """The lowest of the assets at maturity."""

    def compiled(self, assets: int, dtype: Any) -> tuple[Kernel, np.ndarray]:
        return _kernel(_extreme, dtype), np.array([assets, -1.0])
