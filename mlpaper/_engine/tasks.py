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
from .._random.stream import Source, Stream, tile_lanes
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
    """One expectation in the telescoping sum. Each `replicate` has a stream of its own."""

    level: int
    kind: Kind = Kind.EXACT
    replicate: int = 0


@dataclass(frozen=True)
class Job:
    """All that a worker needs in order to sample any term.

    With `sides`, the fine and the coarse outputs get moments of their own, after the difference.
    Jobs of different `purpose` are independent, though they share a seed.
    """

    problem: Problem
    seed: int
    normals: ApproximateNormals | None = None
    sides: bool = False
    purpose: int = 0

    @property
    def outputs(self) -> int:
        return math.prod(self.problem.shape)

    def terms(self, level: int) -> list[Term]:
        if self.normals is None or not self.problem.is_random(level):
            return [Term(level)]
        return [Term(level, Kind.CHEAP), Term(level, Kind.CORRECTION)]

    def cost(self, term: Term) -> float:
        cheap = self.normals.relative_cost if self.normals else 0.0
        return self.problem.cost(term.level) * (1.0, cheap, 1.0 + cheap)[term.kind]

    def tasks(self, term: Term, first_block: int, samples: int) -> Iterator["Task"]:
        cost, room = self.cost(term), _CHEAP_OUTPUTS if term.kind == Kind.CHEAP else _EXACT_OUTPUTS
        room //= self.outputs * (2 if term.level else 1)
        block = max(WIDTH, min(int(_BLOCK_WORK / cost), room))
        lanes = tile_lanes(self.problem.dimension(term.level))
        block -= block % (lanes if block >= lanes else WIDTH)
        blocks = max(1, int(_TASK_WORK / (block * cost)))
        for index, start in enumerate(range(0, samples, block * blocks)):
            count = min(block * blocks, samples - start)
            yield Task(self, term, first_block + index * blocks, min(block, count), count)


@dataclass(frozen=True)
class Task:
    """`samples` samples of a term, in consecutive blocks of `block_size`."""

    job: Job
    term: Term
    first_block: int
    block_size: int
    samples: int

    @property
    def next_block(self) -> int:
        return self.first_block - (-self.samples // self.block_size)

    @property
    def work(self) -> float:
        return self.samples * self.job.cost(self.term)

    def run(self, scratch: Scratch) -> list[Moments]:
        scratch.release()
        job, (level, kind, _) = self.job, self.term
        entropy = np.random.SeedSequence(job.seed, spawn_key=(job.purpose, *self.term))
        key = entropy.generate_state(2, np.uint64)
        sources: list[Source] = [] if kind == Kind.CHEAP else [EXACT]
        if job.normals and kind != Kind.EXACT:
            sources.append(job.normals)
        stages: list[tuple[Stream, BlockFunction]] = []
        for source in sources:
            dimension = job.problem.dimension(level)
            stream = Stream(source, dimension, self.block_size, scratch, key, kind != Kind.CHEAP)
            stages.append((stream, job.problem.block_function(level, stream, scratch)))

        rows = [None, 0, 1][: 3 if level else 2] if job.sides else [None]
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
