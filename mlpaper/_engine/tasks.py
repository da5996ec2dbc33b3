"""Terms of an estimator, and the tasks that sample them.

How a request is cut into blocks and tasks depends on declared work alone, and a block's normals
on its key alone. So the result does not depend on who runs which task.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._jit.memory import Scratch
from .._jit.simd import WIDTH
from .._problems.base import BlockFunction, Problem
from .._random.approximate import ApproximateNormals
from .._random.exact import EXACT
from .._random.stream import Source, Stream
from .moments import Moments

_BLOCK_WORK, _TASK_WORK = 1 << 20, 1 << 21
# A block's outputs should stay in cache, but cheap samples need more of them to hide Python.
_EXACT_OUTPUTS, _CHEAP_OUTPUTS = 1 << 16, 1 << 19


class Kind(IntEnum):
    EXACT = 0
    """Fine minus coarse, on exact normals."""
    CHEAP = 1
    """The same on approximate normals, in float32."""
    CORRECTION = 2
    """The exact difference minus the cheap one, on shared uniforms."""


class Term(NamedTuple):
    """One expectation in the telescoping sum. Each `replicate` has a stream of its own.

    Its `depth` is 1 on the coarsest level, and 2 where the level below is subtracted.
    """

    level: int
    depth: int
    kind: Kind = Kind.EXACT
    replicate: int = 0


@dataclass(frozen=True)
class Job:
    """All that a worker needs in order to sample any term.

    Jobs of different `purpose` are independent, though they share a seed.
    """

    problem: Problem
    seed: int
    normals: ApproximateNormals | None = None
    purpose: int = 0

    @property
    def outputs(self) -> int:
        return math.prod(self.problem.shape)

    def terms(self, level: int, coarsest: int = 0) -> list[Term]:
        split = self.normals is not None and self.problem.is_random(level)
        kinds = [Kind.CHEAP, Kind.CORRECTION] if split else [Kind.EXACT]
        return [Term(level, 1 if level == coarsest else 2, kind) for kind in kinds]

    def cost(self, term: Term) -> float:
        exact = self.problem.cost(term.level, term.depth)
        if self.normals is None or term.kind == Kind.EXACT:
            return exact
        cheap = self.problem.cheap_cost(term.level, term.depth, self.normals.relative_cost)
        return cheap if term.kind == Kind.CHEAP else exact + cheap

    def entropy(self, *key: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(self.purpose, *key))

    def tasks(self, term: Term, first_block: int, samples: int, sides: bool) -> Iterator["Task"]:
        cost, room = self.cost(term), _CHEAP_OUTPUTS if term.kind == Kind.CHEAP else _EXACT_OUTPUTS
        block = max(WIDTH, min(int(_BLOCK_WORK / cost), room // (self.outputs * term.depth)))
        lanes = self.problem.lanes(term.level)
        block -= block % (lanes if block >= lanes else WIDTH)
        blocks = max(1, int(_TASK_WORK / (block * cost)))
        for index, start in enumerate(range(0, samples, block * blocks)):
            count = min(block * blocks, samples - start)
            first = first_block + index * blocks
            yield Task(self, term, first, min(block, count), count, count * cost, sides)


@dataclass(frozen=True)
class Task:
    """`samples` samples of a term, in consecutive blocks of `block_size`.

    It returns the moments of the difference; with `sides`, then those of the fine output and of
    the coarse one.
    """

    job: Job
    term: Term
    first_block: int
    block_size: int
    samples: int
    work: float
    sides: bool

    @property
    def next_block(self) -> int:
        return self.first_block - (-self.samples // self.block_size)

    def run(self, scratch: Scratch) -> list[Moments]:
        scratch.release()
        job, (level, depth, kind, _) = self.job, self.term
        key = job.entropy(*self.term).generate_state(2, np.uint64)
        sources: list[Source] = [] if kind == Kind.CHEAP else [EXACT]
        if job.normals and kind != Kind.EXACT:
            sources.append(job.normals)
        stages: list[tuple[Stream, BlockFunction]] = []
        dimension, lanes = job.problem.dimension(level), job.problem.lanes(level)
        for source in sources:
            coupled = kind != Kind.CHEAP
            stream = Stream(source, dimension, self.block_size, scratch, key, coupled, lanes)
            stages.append((stream, job.problem.block_function(level, stream, scratch, depth)))

        rows = [None, *range(depth * self.sides)]
        moments = [Moments.empty(job.outputs) for _ in rows]
        for block, start in enumerate(range(0, self.samples, self.block_size), self.first_block):
            samples, results = min(self.block_size, self.samples - start), []
            for stream, evaluate in stages:
                stream.start(block, samples)
                results.append(evaluate(samples))
            if kind == Kind.CORRECTION:
                with np.errstate(invalid="ignore"):
                    results[0][..., :samples] -= results[1][..., :samples]
            for tally, row in zip(moments, rows, strict=True):
                tally.add_block(results[0], samples, row)
        if not np.isfinite(moments[0].table).all():
            raise FloatingPointError(self._not_finite())
        return moments

    def _not_finite(self) -> str:
        problem, level = self.job.problem, self.term.level
        precision = "" if self.term.kind == Kind.EXACT else ', or use normals="exact" (float64)'
        return (
            f"a sample on level {level} ({problem.size_name}={problem.size(level)}) is NaN, "
            "infinite or too large to square twice. Make the payoff finite wherever a discrete "
            f"path can end, or raise the problem's {problem.size_name}{precision}"
        )
