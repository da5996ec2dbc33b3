"""The level statistics of nested problems, with inner samples spent only where they matter.

A level difference Y is zero, or nearly, unless the scenario's loss is near the threshold. So each
scenario is kept with a probability p that falls with its distance from the threshold, and E[Yᵏ] is
estimated by the mean of Yᵏ·1(kept)/p. This is unbiased, and 200,000 scenarios cost as much as a few
thousand. Standard errors come from a jackknife over batches of scenarios.
"""

import functools

import numpy as np

from .._compiler.kernel import Kernel
from .._compiler.kinds import Memory, Record
from .._compiler.memory import Scratch, call, layout, pointer_at, record_reader
from .._compiler.simd import WIDTH, load, store
from .._core.problem import Problem
from .._random.exact import EXACT
from .._random.stream import Stream, fill_kernel, next_row

_BLOCK = 1024  # scenarios that are evaluated together
_BATCHES = 32  # of the jackknife
# A record that holds the stream's own fill function, and a table of outer normals with its rows.
_GIVEN = layout(integers="fill table rows")
_given_at = record_reader(_GIVEN)


def _fill(stream: Record, out: Memory, rows: int) -> None:
    """Fill `out` with random normals, and overwrite the outer normals with those of the table."""
    given, first, tile = _given_at(stream.drift), stream.row, stream.tile
    call(given.fill, (stream, out, rows))
    table = pointer_at(given.table, np.float64)
    for row in range(first, min(first + rows, given.rows)):
        store(out, (row - first) * WIDTH, load(table, row * _BLOCK + tile * WIDTH))
    stream.row, stream.tile = first + rows - 1, tile
    next_row(stream)


@functools.cache
def _kernel() -> Kernel:
    return fill_kernel(_fill, np.float64)


def _differences(problem: Problem, level: int, outer: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Fine minus coarse, by output and scenario, for given outer normals and random inner ones."""
    scratch, table = Scratch(), np.zeros((len(outer), _BLOCK))
    stream = Stream(EXACT, problem.dimension(level), _BLOCK, scratch, key, lanes=WIDTH)
    given = scratch.record(
        _GIVEN, fill=stream.record["fill"][0], table=table.ctypes.data, rows=len(outer)
    )
    stream.record["drift"], stream.record["fill"] = given.ctypes.data, _kernel().address
    evaluate = problem.block_function(level, stream, scratch, 2 if level else 1)
    blocks = [np.empty((*problem.shape, 0))]
    for block, start in enumerate(range(0, outer.shape[1], _BLOCK)):
        count = min(_BLOCK, outer.shape[1] - start)
        table[:, :count] = outer[:, start : start + count]
        stream.start(block, count)
        values = evaluate(count)[..., :count]
        blocks.append(values[0] - (values[1] if level else 0))
    return np.hstack(blocks)


def thinned_statistics(
    problem: Problem,
    level: int,
    outer: np.ndarray,
    probabilities: np.ndarray,
    generator: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The mean, variance and kurtosis of each output's level difference, with standard errors.

    Each column of `outer` is a scenario, which is kept with its entry of `probabilities`.
    """
    kept = np.flatnonzero(generator.random(len(probabilities)) < probabilities)
    values = _differences(problem, level, outer[:, kept], generator.integers(2**63, size=2))
    batches = np.arange(len(probabilities)) % _BATCHES
    powers = np.cumprod([values] * 4, axis=0) / probabilities[kept]
    sums = np.apply_along_axis(lambda row: np.bincount(batches[kept], row, _BATCHES), -1, powers)
    counts = np.bincount(batches)

    def central(raw: np.ndarray) -> np.ndarray:
        mean, second, third, fourth = raw
        variance = second - mean**2
        fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
        return np.array([mean, variance, fourth / np.where(variance > 0, variance, np.nan) ** 2])

    whole = central(sums.sum(axis=-1) / counts.sum())
    leave_one_out = central((sums.sum(axis=-1, keepdims=True) - sums) / (counts.sum() - counts))
    errors = leave_one_out.std(axis=-1) * np.sqrt(_BATCHES - 1)
    names = ["mean", "variance", "kurtosis", "mean_stderr", "variance_stderr", "kurtosis_stderr"]
    return dict(zip(names, [*whole, *errors], strict=True))
