"""Richardson extrapolation: combine grids so that the leading terms of the bias cancel."""

import math
from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .._jit.memory import Scratch
from .._problems.base import BlockFunction, Problem
from .._random.directions import Directions
from .._random.stream import Stream
from .base import Transformed
from .importance import inside_drift


def extrapolated(problem: Problem, richardson: int) -> Problem:
    """What an estimator's `richardson` argument makes of its problem."""
    check.instance("problem", problem, Problem, "a problem, such as Paths(model, payoff)")
    order = check.integer("richardson", richardson, at_least=0, at_most=2)
    if order:
        problem.require_normals("richardson")
    return inside_drift(
        problem,
        lambda inner: Extrapolated(inner.for_extrapolation(order), order) if order else inner,
    )


@dataclass(frozen=True)
class Extrapolated(Transformed):
    """Level l combines the inner levels l to l + `order`, on one Brownian path."""

    order: int

    @property
    def weak_order(self) -> float:
        return self.inner.weak_order + self.order

    @property
    def least_order(self) -> float:
        """A slower term than the declared one survives extrapolation."""
        inner = self.inner
        if any(getattr(core, "has_bridges", False) for core in self.cores):
            return inner.least_order  # a barrier's bias also has terms between whole powers
        return inner.least_order if inner.least_order < inner.weak_order else self.weak_order

    def dimension(self, level: int) -> int:
        return self.inner.dimension(level + self.order)

    def cost(self, level: int, depth: int) -> float:
        return self.inner.cost(level + self.order, depth + self.order)

    def cheap_cost(self, level: int, depth: int, normal: float) -> float:
        return self.inner.cheap_cost(level + self.order, depth + self.order, normal)

    def is_random(self, level: int) -> bool:
        return self.inner.is_random(level + self.order)

    def lanes(self, level: int) -> int:
        return self.inner.lanes(level + self.order)

    def directions(self, level: int) -> Directions:
        return self.inner.directions(level + self.order)

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        return self.inner.by_importance(level + self.order, normals)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        grids = self.inner.block_function(level + self.order, stream, scratch, depth + self.order)
        gains = [self.refinement ** (self.inner.weak_order + k) for k in range(self.order)]
        scale = 1 / math.prod(1 - 1 / gain for gain in gains)

        def evaluate(samples: int) -> np.ndarray:
            out = grids(samples)
            used = out[..., :samples]
            with np.errstate(invalid="ignore"):
                for done, gain in enumerate(gains):
                    for row in range(len(out) - 1 - done):
                        used[row] -= used[row + 1] * (1 / gain)
            used[:depth] *= scale
            return out[:depth]

        return evaluate
