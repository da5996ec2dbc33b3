"""Antithetic paths (Giles and Szpruch): a fine path's twin takes its steps backwards."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from .._compiler.memory import Scratch
from .._core.facts import Facts
from .._core.problem import BlockFunction, Needs, Problem, check_problem
from .._core.transform import Transformed, originals, transformed
from .._random.stream import Stream
from .problem import Paths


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
    check_problem(problem)
    of_paths = all(isinstance(original, Paths) for original in originals(problem))
    if any(isinstance(original, Paths) and original.model.jumps for original in originals(problem)):
        raise ValueError(
            f"problem={problem!r} has jumps, and a twin would meet them on another coarse path; "
            "leave antithetic out"
        )
    if not of_paths or problem.dimension(1) != problem.refinement * problem.dimension(0):
        raise ValueError(
            f"problem={problem!r} has no time steps to reverse; pass Paths, or for a nested loss "
            "its own antithetic=True"
        )
    return transformed(problem, lambda p: p if isinstance(p, Antithetic) else Antithetic(p))


@dataclass(frozen=True)
class Antithetic(Transformed):
    alone: int = field(default=1, repr=False)
    """The depth of a sample that is no difference of levels: 1, or more under extrapolation.

    Such a sample has no twin, since averaging would hide its extreme values from the scouts.
    """
    tag = "Antithetic"

    @functools.cached_property
    def facts(self) -> Facts:
        return self.inner.facts.but(streams=False, single_precision=False)

    def cost(self, level: int, depth: int) -> float:
        if depth <= self.alone:
            return self.inner.cost(level, depth)
        # The twin reorders the normals, which costs about 0.3 of drawing them.
        twin = self.inner.cost(level, self._twin_depth(depth)) - 0.7 * self.dimension(level)
        return self.inner.cost(level, depth) + twin

    def adapted(self, needs: Needs) -> Problem:
        if needs.extrapolation:
            return replace(self, alone=1 + needs.extrapolation)
        return super().adapted(needs)

    def _twin_depth(self, depth: int) -> int:
        """How many paths need a twin. The coarsest needs none, unless it reads fine increments."""
        return depth if self._has_bridges else depth - 1

    @functools.cached_property
    def _has_bridges(self) -> bool:
        return any(isinstance(c, Paths) and c.discretised.machine.watch for c in originals(self))

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        if depth <= self.alone:
            return self.inner.block_function(level, stream, scratch, depth)
        own, twin = (
            self.inner.evaluator(level, stream.capacity, scratch, rows)
            for rows in (depth, self._twin_depth(depth))
        )
        steps, span = self.size(level), self.refinement ** (depth - 1)
        room = scratch.take(self.dimension(level) * stream.capacity)

        def evaluate(samples: int) -> np.ndarray:
            normals = stream.draw_block()
            values, backwards = own(normals), room[: normals.size].reshape(steps // span, span, -1)
            backwards[:] = normals.reshape(backwards.shape)[:, ::-1]
            twins = twin(backwards.reshape(normals.shape))
            with np.errstate(invalid="ignore"):
                values[: len(twins)] += twins
            values[: len(twins)] *= 0.5
            return np.ascontiguousarray(values)

        return evaluate
