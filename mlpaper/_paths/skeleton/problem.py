"""A path with many dates, as a skeleton of a few dates with pseudo-random bridges between."""

import functools
import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._compiler.formulas.nodes import as_node
from ..._compiler.formulas.stage import Stage
from ..._compiler.memory import Scratch
from ..._core.facts import Facts
from ..._core.problem import BlockFunction, Layout, Problem, check_problem
from ..._core.sampling.steering import fixed_normals
from ..._core.transform import Transformed, transformed
from ..._random.directions import Directions
from ..._random.given import GivenStream
from ..._random.stream import Stream
from ..bridge import brownian_bridge
from ..grid import Grid
from ..kernels import Kernels
from ..payoffs.base import Payoff
from ..payoffs.options import Density
from ..problem import Paths
from ..time_shapes import time_shapes
from .endings import Endings
from .loop import SIMULATE, TILES

_SPANS = 16  # of equal length; no more ends of the contract are watched either
_FEWEST_INTERVALS = 4 * _SPANS
_LANES = 112  # enough to stay nearly full as paths end, and not a power of two
_BRIDGE_WORK = 1.6  # of a normal within a bridge, with the copy of the price that it leads to


def skeleton(problem: Problem) -> Problem:
    """The same expectation, with normals for only about 16 of a path's many dates.

    Sobol' points gain little on the details of a path, and cost more than pseudo-random numbers.
    So a sample's normals give the Brownian motions on those dates, and its last normal seeds the
    pseudo-random bridges between them. A path is not stepped once its `Contract` has ended, which
    means that its function has returned, or has chosen a branch that reads no later price.

    It needs `Paths` with 64 dates or more, and an option or a contract.
    """
    check_problem(problem)
    return transformed(
        problem, lambda p: p if isinstance(p, Skeleton) else Skeleton(cast(Paths, p))
    )


def has_skeleton(problem: Problem) -> bool:
    return (
        isinstance(problem, Paths)
        and len(problem.timeline) >= _FEWEST_INTERVALS
        and isinstance(problem.payoff, Payoff)
        and not isinstance(problem.payoff, Density)
        and not (problem.discretised.blend or problem.model.jumps)
    )


@dataclass(frozen=True)
class Skeleton(Transformed):
    inner: Paths
    tag = "Skeleton"

    def __post_init__(self) -> None:
        if not has_skeleton(self.inner):
            raise ValueError(
                f"problem={self.inner!r} has no skeleton. That needs Paths as they are, with an "
                f"option or a contract on {_FEWEST_INTERVALS} dates or more, and no jumps; "
                "leave it out"
            )

    @functools.cached_property
    def facts(self) -> Facts:
        return self.inner.facts.but(streams=False, single_precision=False)

    @property
    def _kernels(self) -> Kernels:
        return self.inner.kernels[0][1]

    @property
    def _ends(self) -> dict[int, Stage | None]:
        """The knot at the end of each span, and the stage that finds the paths that have ended."""
        return self.inner.once("spans", self._find_ends)

    def _find_ends(self) -> dict[int, Stage | None]:
        machine, intervals = self._kernels.machine, len(self.inner.timeline)
        endings, stages = Endings(machine.outputs[0]), {}
        every = math.ceil(len(endings.dates) / _SPANS) or 1
        for date in endings.dates[every - 1 :: every]:
            knot = int(np.argmax(machine.dates == date)) + 1
            stages[knot] = Stage({}, [as_node(endings.has_ended(date))], self._kernels.rows)
        even = [intervals * k // _SPANS for k in range(1, _SPANS + 1)]
        return {knot: stages.get(knot) for knot in sorted({*even, *stages})}

    @functools.cached_property
    def _grid(self) -> Grid:
        """The grid that takes one step for each span."""
        return Grid(self.inner.timeline.knots[[0, *self._ends]], np.ones(len(self._ends), np.int64))

    def dimension(self, level: int) -> int:
        return self._grid.steps * self.inner.factors + 1

    def layout(self, level: int) -> Layout:
        return Layout(_LANES, self.dimension(level))

    def directions(self, level: int) -> Directions:
        paths = self.inner
        return time_shapes(paths.model, paths.discretised, self._grid, paths.maturity)

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        return np.vstack([brownian_bridge(normals[:-1], self._grid), normals[-1]])

    def for_quadrature(self) -> Problem:
        return self.inner

    def cost(self, level: int, depth: int) -> float:
        paths = self.inner
        whole = paths.cost(level, depth) + (_BRIDGE_WORK - 1) * paths.dimension(level)
        return self.dimension(level) + whole * paths.once("lifetime", self._lifetime)

    def _lifetime(self) -> float:
        """The share of its steps that a path takes on average, in sixteenths."""
        if not any(self._ends.values()):
            return 1.0
        scratch = Scratch()
        stream = GivenStream(self.dimension(0), _LANES, _LANES, scratch)
        evaluate, tiles = self._simulation(0, stream, scratch, 1)
        evaluate(stream.give(fixed_normals(self.dimension(0), _LANES)))
        return math.ceil(16 * int(tiles["steps_taken"][0]) / (_LANES * self.size(0))) / 16

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        return self._simulation(level, stream, scratch, depth)[0]

    def _simulation(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> tuple[BlockFunction, np.ndarray]:
        kernels, grid, ends, lanes = self._kernels, self.inner.grid(level), self._ends, stream.lanes
        machine, chunk = kernels.machine, self.refinement ** (depth - 1)
        chunk *= max(min(grid.counts.max(), 8) // chunk, 1)
        noises = max(chunk * machine.factors, depth)
        rows = {
            "live": depth * len(machine.start),
            "left": machine.factors,
            "generators": 4,
            "kept": len(machine.kept),
            **dict.fromkeys(("samples", "places"), 1),
            **dict.fromkeys(("z", "sums", "words"), noises),
        }
        whole = scratch.take((depth, len(kernels.rows), lanes))
        whole.fill(1.0)  # a path that has ended leaves its later prices as they are
        tiles = scratch.record(
            TILES,
            machine=kernels.address(np.float64),
            knots=grid.knots,
            counts=grid.counts,
            ratio=self.refinement,
            chunk=chunk,
            depth=depth,
            rows=len(kernels.rows),
            steps_taken=0,
            whole=whole.ctypes.data,
            **{name: scratch.take((count, lanes)).ctypes.data for name, count in rows.items()},
        )
        stages = [stage.address(np.float64) if stage else 0 for stage in ends.values()]
        spans = np.column_stack([[0, *ends][:-1], [*ends], stages]).astype(np.int64)
        given = scratch.take((self.dimension(level), lanes))
        out = scratch.take((depth, kernels.outputs, stream.capacity))

        def evaluate(samples: int) -> np.ndarray:
            SIMULATE.run(stream.record, tiles, spans, given, out)
            return out

        return evaluate, tiles
