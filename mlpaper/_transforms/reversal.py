"""Antithetic paths (Giles and Szpruch): a fine path's twin takes its steps backwards."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from .. import _checks as check
from .._jit.memory import Scratch
from .._problems.base import BlockFunction, Problem
from .._problems.paths import Paths
from .._random.stream import Stream
from .base import Transformed
from .importance import inside_drift


def antithetic(problem: Problem) -> Problem:
    """The same expectation, with each fine path averaged with a twin on the same coarse path.

    The twin takes the fine increments within each coarse step in reverse order. What the coarse
    path misses to first order, such as the Lévy areas, then cancels. With `scheme="platen"` and a
    smooth payoff, the level variance falls like h² though the noises do not commute.

    References
    ----------
    Giles and Szpruch (2014), Antithetic multilevel Monte Carlo estimation for multi-dimensional
    SDEs without Lévy area simulation.
    """
    check.instance("problem", problem, Problem, "a problem, such as Paths(model, payoff)")
    cores = problem.cores if isinstance(problem, Transformed) else [problem]
    if not all(isinstance(core, Paths) for core in cores):
        raise ValueError(
            f"problem={problem!r} has no time steps to reverse; pass Paths, or for a nested loss "
            "its own antithetic=True"
        )
    return inside_drift(problem, lambda p: p if isinstance(p, Antithetic) else Antithetic(p))


@dataclass(frozen=True)
class Antithetic(Transformed):
    alone: int = field(default=1, repr=False)
    """The depth of a level by itself. It has no twin, which would hide its range from scouts."""

    @property
    def held_whole(self) -> bool:
        return True

    def cost(self, level: int, depth: int) -> float:
        if depth <= self.alone:
            return self.inner.cost(level, depth)
        twin = self.inner.cost(level, self._twins(depth)) - 0.7 * self.dimension(level)
        return self.inner.cost(level, depth) + twin

    def for_extrapolation(self, order: int) -> "Antithetic":
        return replace(self, alone=1 + order)

    def as_released(self) -> Problem:
        return self

    def _twins(self, depth: int) -> int:
        """The coarsest path is its own twin, unless it looks at the fine increments."""
        return depth if self._has_bridges else depth - 1

    @functools.cached_property
    def _has_bridges(self) -> bool:
        return any(isinstance(c, Paths) and c.discretised.machine.watch for c in self.cores)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        if depth <= self.alone:
            return self.inner.block_function(level, stream, scratch, depth)
        own, twin = (
            self.inner.evaluator(level, stream.capacity, scratch, rows)
            for rows in (depth, self._twins(depth))
        )
        steps, span = self.size(level), self.refinement ** (depth - 1)

        def evaluate(samples: int) -> np.ndarray:
            normals = stream.draw_block()
            values = own(normals)
            backwards = normals.reshape(steps // span, span, -1)[:, ::-1]
            twins = twin(backwards.reshape(normals.shape))
            with np.errstate(invalid="ignore"):
                values[: len(twins)] += twins
            values[: len(twins)] *= 0.5
            return np.ascontiguousarray(values)

        return evaluate
