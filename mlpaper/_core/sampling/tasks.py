"""Tasks: pieces of sampling that take a few milliseconds, and that any worker can run.

A term's samples come in *blocks*. A block's normals depend only on the seed, the term and the
block's number. How samples are cut into blocks and tasks depends only on declared work. So the
result does not depend on who runs which task.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..._compiler.callback import raise_callback_error
from ..._compiler.formulas.user_function import NotFinite
from ..._compiler.memory import Scratch
from ..._compiler.simd import WIDTH
from ..._random.exact import EXACT
from ..._random.sobol import sobol_normals
from ..._random.stream import Source, Stream
from ..problem import BlockFunction, Needs
from .job import Job, Kind, Term
from .moments import Moments
from .tally import Tally

_BLOCK_WORK, _TASK_WORK, _MOST_BLOCKS = 1 << 20, 1 << 21, 64
# A block's outputs should stay in cache, but cheap samples need more of them to hide Python.
_EXACT_OUTPUTS, _CHEAP_OUTPUTS = 1 << 16, 1 << 19
_SOBOL_COORDINATES = 1 << 17  # of one block, for the same reason


def tasks(job: Job, term: Term, first_block: int, samples: int, sides: bool) -> Iterator["Task"]:
    """Cut so many more `samples` of a term into tasks. With Sobol' points, a block is one point."""
    problem, cost = job.problem, job.cost(term)
    room = _CHEAP_OUTPUTS if term.kind == Kind.CHEAP else _EXACT_OUTPUTS
    if job.quasi:
        room = min(room, _SOBOL_COORDINATES * term.depth // problem.dimension(term.level))
    unit = job.scrambles or WIDTH
    block = max(unit, min(int(_BLOCK_WORK / cost), room // (job.outputs * term.depth)))
    tile = math.lcm(unit, problem.layout(term.level).lanes)
    block -= block % (tile if block >= tile else unit)
    size = block * max(1, min(int(_TASK_WORK / (block * cost)), _MOST_BLOCKS))
    for start in range(0, samples, size):
        count, first = min(size, samples - start), first_block + start // (job.scrambles or block)
        yield Task(job, term, first, min(block, count), count, count * cost, sides)


@dataclass(frozen=True)
class Task:
    """So many `samples` of a term. With `sides`, the fine and coarse outputs are tallied too."""

    job: Job
    term: Term
    first_block: int
    block_size: int
    samples: int
    work: float
    sides: bool

    @property
    def block_sizes(self) -> list[int]:
        return [min(self.block_size, left) for left in range(self.samples, 0, -self.block_size)]

    def run(self, scratch: Scratch) -> Tally:
        tally, problem = self._tally(scratch), self.job.problem
        if tally.difference.is_finite:
            return tally
        # The user's functions, run as they were written, either say where they fail or do not fail.
        if problem.facts.infinite_variance:
            raise self.not_finite()
        if (original := problem.adapted(Needs(in_python=True))) is problem:
            raise self.not_finite()
        job = dataclasses.replace(self.job, problem=original)
        try:
            tally = dataclasses.replace(self, job=job)._tally(scratch)
        except NotFinite as cause:
            raise FloatingPointError(f"{cause}, so {self.not_finite()}") from None
        if not tally.difference.is_finite:
            raise self.not_finite()
        warnings.warn(
            "a compiled function is not finite on some paths where the original is, so those "
            "samples run as Python, many times slower; write it without try and except",
            stacklevel=1,
        )
        return tally

    def _tally(self, scratch: Scratch) -> Tally:
        sample = self._from_points if self.job.quasi else self._from_streams
        tally = sample(self.block_sizes, scratch)
        raise_callback_error()
        return tally

    def _moments(self, blocks: Iterable[tuple[np.ndarray, int]]) -> list[Moments]:
        rows = [None, *range(self.term.depth * self.sides)]
        moments = [Moments.empty(self.job.outputs) for _ in rows]
        for values, samples in blocks:
            for tally, row in zip(moments, rows, strict=True):
                tally.add_block(values, samples, row)
        return moments

    def _from_streams(self, sizes: list[int], scratch: Scratch) -> Tally:
        job, (level, depth, kind, _) = self.job, self.term
        sources: list[Source] = [] if kind == Kind.CHEAP else [EXACT]
        if job.normals and kind != Kind.EXACT:
            sources.append(job.normals)
        stages: list[tuple[Stream, BlockFunction]] = []
        shape, key = (job.problem.dimension(level), self.block_size), job.key(*self.term)
        for source in sources:
            stream = Stream(
                source, *shape, scratch, key, kind != Kind.CHEAP, job.problem.layout(level).lanes
            )
            stages.append((stream, job.problem.block_function(level, stream, scratch, depth)))

        def evaluate(block: int, samples: int) -> tuple[np.ndarray, int]:
            results = []
            for stream, function in stages:
                stream.start(block, samples)
                results.append(function(samples))
            if kind == Kind.CORRECTION:
                with np.errstate(invalid="ignore"):
                    results[0][..., :samples] -= results[1][..., :samples]
            return results[0], samples

        blocks = itertools.starmap(evaluate, enumerate(sizes, self.first_block))
        return Tally(self._moments(blocks), self.first_block + len(sizes))

    def _from_points(self, sizes: list[int], scratch: Scratch) -> Tally:
        problem, (level, depth, *_), key = self.job.problem, self.term, self.job.key(*self.term)
        scrambles, dimension = self.job.scrambles, problem.dimension(level)
        sums, point = np.zeros((2, self.job.outputs, scrambles)), self.first_block
        room = scratch.take(dimension * self.block_size)
        outputs_of = problem.evaluator(level, self.block_size, scratch, depth)

        def evaluate(samples: int) -> tuple[np.ndarray, int]:
            nonlocal point
            normals = sobol_normals(
                point, key, room[: dimension * samples].reshape(dimension, -1), scrambles
            )
            values = np.ascontiguousarray(outputs_of(problem.by_importance(level, normals)))
            with np.errstate(invalid="ignore"):
                totals = values.reshape(depth, len(sums[0]), -1, scrambles).sum(axis=2)
                sums[:] += totals[0] - totals[1:].sum(axis=0), totals[0]
            point += samples // scrambles
            return values, samples

        return Tally(self._moments(map(evaluate, sizes)), point, sums)

    def not_finite(self) -> FloatingPointError:
        problem, level = self.job.problem, self.term.level
        if cause := problem.facts.infinite_variance:
            return FloatingPointError(f"a sample on level {level} is NaN or too large: {cause}")
        name = problem.facts.size_name
        precision = "" if self.term.kind == Kind.EXACT else ', or use normals="exact" (float64)'
        return FloatingPointError(
            f"a sample on level {level} ({name}={problem.size(level)}) is NaN, infinite or too "
            "large to square twice: either a path blew up, or a function is not finite wherever a "
            f"discrete path can go. Mend the function, or raise the problem's {name}{precision}"
        )
