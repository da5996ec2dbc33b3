"""Richardson extrapolation: a combination of grids in which the leading terms of the bias cancel.

If the bias of Pₗ is c·m⁻ᵖˡ plus higher powers, for the refinement m and the weak order p, then
(mᵖ·Pₗ₊₁ - Pₗ)/(mᵖ - 1) lacks that term. A second round does the same with the order p + 1.

Talay and Tubaro (1990), Expansion of the global error for numerical schemes solving stochastic
differential equations.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .._compiler.memory import Scratch
from .._random.directions import Directions
from .._random.stream import Stream
from .facts import Facts
from .problem import BlockFunction, Layout, Needs, Problem, check_problem, require_normals
from .transform import Transformed, transformed


def extrapolated(problem: Problem, richardson: int) -> Problem:
    """What an estimator's `richardson` argument makes of its problem."""
    check_problem(problem)
    order = check.integer("richardson", richardson, at_least=0, at_most=2)
    if not order:
        return problem
    require_normals(problem, "richardson")
    needs = Needs(extrapolation=order)
    return transformed(problem, lambda inner: Extrapolated(inner.adapted(needs), order))


@dataclass(frozen=True)
class Extrapolated(Transformed):
    """Level l combines the inner levels l to l + `order`, on one Brownian path."""

    order: int
    tag = "Extrapolated"

    @functools.cached_property
    def facts(self) -> Facts:
        inner = self.inner.facts

        def least_order() -> float:
            # A term that is slower than the declared one, or between whole powers, survives.
            cancels = inner.whole_powers and inner.least_order >= inner.weak_order
            return inner.weak_order + self.order if cancels else inner.least_order

        return inner.but(weak_order=inner.weak_order + self.order, least_order=least_order)

    def dimension(self, level: int) -> int:
        return self.inner.dimension(level + self.order)

    def cost(self, level: int, depth: int) -> float:
        return self.inner.cost(level + self.order, depth + self.order)

    def layout(self, level: int) -> Layout:
        return self.inner.layout(level + self.order)

    def directions(self, level: int) -> Directions:
        return self.inner.directions(level + self.order)

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        return self.inner.by_importance(level + self.order, normals)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        grids = self.inner.block_function(level + self.order, stream, scratch, depth + self.order)
        gains = [self.refinement ** (self.inner.facts.weak_order + k) for k in range(self.order)]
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
