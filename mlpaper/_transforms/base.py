"""A problem that is like another one, except where a subclass says otherwise."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._formulas.user_function import UserFunction
from .._problems.base import Problem
from .._random.directions import Directions


@dataclass(frozen=True)
class Transformed(Problem):
    inner: Problem

    @property
    def size_name(self) -> str:  # type: ignore[override]
        return self.inner.size_name

    @property
    def refinement(self) -> int:  # type: ignore[override]
        return self.inner.refinement

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape

    @property
    def weak_order(self) -> float:
        return self.inner.weak_order

    @property
    def has_kink(self) -> bool:
        return self.inner.has_kink

    @property
    def is_analytic(self) -> bool:
        return self.inner.is_analytic

    @property
    def caveat(self) -> str | None:
        return self.inner.caveat

    @property
    def flaw(self) -> str | None:
        return self.inner.flaw

    @property
    def calls_python(self) -> bool:
        return any(core.calls_python for core in self.cores)

    @property
    def hit_size(self) -> float:
        return self.inner.hit_size

    @property
    def accuracy(self) -> float:
        return self.inner.accuracy

    @property
    def floor(self) -> np.ndarray | float:
        return self.inner.floor

    @property
    def unbiased(self) -> bool:
        return self.inner.unbiased

    @property
    def least_order(self) -> float:
        return self.inner.least_order

    @property
    def stable_size(self) -> int:
        return self.inner.stable_size

    @property
    def infinite_variance(self) -> str | None:
        return self.inner.infinite_variance

    @property
    def conditioned(self) -> bool:
        return self.inner.conditioned

    @property
    def lookout_size(self) -> int:
        return self.inner.lookout_size

    @property
    def held_whole(self) -> bool:
        return self.inner.held_whole

    def size(self, level: int) -> int:
        return self.inner.size(level)

    def dimension(self, level: int) -> int:
        return self.inner.dimension(level)

    def numbers_held(self, level: int) -> int:
        return max(self.dimension(level), self.inner.numbers_held(level))

    def cost(self, level: int, depth: int) -> float:
        return self.inner.cost(level, depth)

    def is_random(self, level: int) -> bool:
        return self.inner.is_random(level)

    def lanes(self, level: int) -> int:
        return self.inner.lanes(level)

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        return self.inner.by_importance(level, normals)

    def directions(self, level: int) -> Directions:
        return self.inner.directions(level)

    @property
    def labels(self) -> tuple[str, ...] | None:
        return self.inner.labels

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return self.inner.functions

    def stabilised(self) -> Self:
        return self._changed(lambda inner: inner.stabilised())

    def in_python(self) -> Problem:
        return self._changed(lambda inner: inner.in_python())

    def as_released(self) -> Problem:
        return self._changed(lambda inner: inner.as_released())

    def _changed(self, change: Callable[[Any], Problem]) -> Self:
        inner = change(self.inner)
        return self if inner is self.inner else dataclasses.replace(self, inner=inner)

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments of its `Paths` changed."""
        return self._changed(lambda inner: inner.replace(**changes))

    @property
    def cores(self) -> list[Problem]:
        """The problems under all the transforms."""
        return self.inner.cores if isinstance(self.inner, Transformed) else [self.inner]

    def starting_at(self, size: int) -> Self:
        return self._changed(lambda inner: inner.starting_at(size))

    def for_extrapolation(self, order: int) -> Self:
        return self._changed(lambda inner: inner.for_extrapolation(order))

    def for_quadrature(self) -> Self:
        return self._changed(lambda inner: inner.for_quadrature())
