"""A transform turns a problem into another, which is usually cheaper to sample."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .._compiler.memory import Scratch
from .._random.directions import Directions
from .._random.stream import Stream
from .facts import Facts
from .problem import BlockFunction, Layout, Needs, Problem, Tuning


@dataclass(frozen=True)
class Transformed(Problem):
    """A problem that is like its `inner` one, except where a subclass says otherwise.

    A transform must keep the levels telescoping: the coarse output of a level has the mean of the
    fine output of the level below. The inner problem's outputs may already be weighted or averaged,
    so only their means can be relied on. A transform must therefore be linear in them.
    """

    inner: Problem
    stays_outermost: ClassVar[bool] = False
    """True of a drift, which is fitted to whatever it samples. Later transforms go inside it."""

    @property
    def refinement(self) -> int:  # type: ignore[override]
        return self.inner.refinement

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape

    @functools.cached_property
    def facts(self) -> Facts:
        return self.inner.facts

    def size(self, level: int) -> int:
        return self.inner.size(level)

    def dimension(self, level: int) -> int:
        return self.inner.dimension(level)

    def cost(self, level: int, depth: int) -> float:
        return self.inner.cost(level, depth)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        return self.inner.block_function(level, stream, scratch, depth)

    def layout(self, level: int) -> Layout:
        return self.inner.layout(level)

    def directions(self, level: int) -> Directions:
        return self.inner.directions(level)

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        return self.inner.by_importance(level, normals)

    def starting_at(self, size: int) -> Self:
        return self.with_inner(lambda inner: inner.starting_at(size))

    def adapted(self, needs: Needs) -> Problem:
        return self.with_inner(lambda inner: inner.adapted(needs))

    def tuned(self, level: int, depth: int, tuning: Tuning) -> tuple[Problem, float]:
        """Only the outermost transform is tuned, so a drift inside this one would be lost."""
        if any(isinstance(inner, Transformed) and inner.stays_outermost for inner in self.inners):
            raise TypeError(f"{type(self).__name__} wraps a drift; make it with `transformed`")
        return self, 0.0

    def for_quadrature(self) -> Problem:
        return self.with_inner(lambda inner: inner.for_quadrature())

    def replace(self, **changes: object) -> Self:
        """A copy with some arguments changed in the problem under all the transforms."""
        return self.with_inner(lambda inner: inner.replace(**changes))

    def with_inner(self, change: Callable[[Any], Problem]) -> Self:
        """The same transform of `change(inner)`."""
        inner = change(self.inner)
        return self if inner is self.inner else dataclasses.replace(self, inner=inner)

    @property
    def inners(self) -> tuple[Problem, ...]:
        """The problems directly under this one. Only a stack has several."""
        return (self.inner,)


def transformed(problem: Problem, transform: Callable[[Problem], Problem]) -> Problem:
    """`transform(problem)`, but inside any drift that the problem has."""
    if isinstance(problem, Transformed) and problem.stays_outermost:
        return problem.with_inner(transform)
    return transform(problem)


def originals(problem: Problem) -> list[Problem]:
    """The problems under all the transforms."""
    if not isinstance(problem, Transformed):
        return [problem]
    return [original for inner in problem.inners for original in originals(inner)]
