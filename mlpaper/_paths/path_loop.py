"""The compiled loop that steps fine and coarse paths on the same Brownian motion."""

import functools

import numpy as np

from .._compiler.callback import raise_callback_error
from .._compiler.kernel import Kernel
from .._compiler.kinds import DType, Memory
from .._compiler.memory import INT, Scratch, array_of, at
from .._core.problem import BlockFunction
from .._random.given import GivenStream
from .._random.stream import STREAMS, Stream, draw, tile_lanes
from .grid import Grid, Grids
from .jump_loop import simulation_with_jumps
from .kernels import (
    Kernels,
    correlate,
    end_interval,
    finish,
    machine_at,
    restart,
    step_paths,
)

_BYTES_AT_ONCE = 1 << 14  # normals are drawn in chunks that stay in the first-level cache


def _simulate(
    streams: Memory,
    address: int,
    knots: Memory,
    counts: Memory,
    ratio: int,
    x: Memory,
    z: Memory,
    sums: Memory,
    out: Memory,
) -> None:
    """Simulate a block of samples, one tile at a time.

    `x` holds the states, over (path, row, lane). `z` takes a chunk of fine noises, and `sums` takes
    the coarse ones.
    """
    stream, machine, fine, coarse = streams[0], machine_at(address), at(z, 0), at(sums, 0)
    (chunk, factors, lanes), (depth, outputs, stride) = z.shape, out.shape
    path_size = x.shape[1] * lanes
    for start in range(0, stream.samples, lanes):
        for path in range(depth):
            restart(machine, at(x, path * path_size), lanes)
        for interval in range(len(counts)):
            h = (knots[interval + 1] - knots[interval]) / counts[interval]
            for first in range(0, counts[interval], chunk):
                steps, t = min(chunk, counts[interval] - first), knots[interval] + first * h
                draw(stream, fine, steps * factors)
                correlate(machine, fine, steps, lanes)
                step_paths(machine, interval, t, h, ratio, x, fine, coarse, steps)
            for path in range(depth):
                end_interval(machine, interval, at(x, path * path_size), lanes)
        for path in range(depth):
            target = at(out, path * outputs * stride + start)
            finish(machine, at(x, path * path_size), target, stride, lanes)


@functools.cache
def _kernel(dtype: DType) -> Kernel:
    grids, cube = (array_of(np.float64), array_of(np.int64), INT), array_of(dtype, 3)
    return Kernel(_simulate, STREAMS, INT, *grids, cube, cube, cube, cube)


def simulation(kernels: Kernels, grids: Grids, stream: Stream, scratch: Scratch) -> BlockFunction:
    """A block function that gives the machine's outputs on each of the grids."""
    if grids.finest.jumps:
        return simulation_with_jumps(kernels, grids, stream, scratch)
    (grid, ratio, depth), machine, dtype = grids, kernels.machine, stream.dtype
    span = ratio ** (depth - 1)
    span_bytes = span * machine.factors * stream.lanes * np.dtype(dtype).itemsize
    chunk = min(grid.steps, span * max(1, _BYTES_AT_ONCE // span_bytes))
    out = scratch.take((depth, kernels.outputs, stream.capacity), dtype)
    x = scratch.take((depth, len(kernels.rows), stream.lanes), dtype)
    z = scratch.take((chunk, machine.factors, stream.lanes), dtype)
    sums = scratch.take(z.shape, dtype) if machine.watch else z
    run = _kernel(dtype).run

    def evaluate(samples: int) -> np.ndarray:
        run(stream.record, kernels.address(dtype), grid.knots, grid.counts, ratio, x, z, sums, out)
        return out

    return evaluate


def simulated(kernels: Kernels, normals: np.ndarray, grid: Grid) -> np.ndarray:
    """The outputs, shape (outputs, samples), for normals of shape (dimension, samples)."""
    scratch, samples = Scratch(), normals.shape[1]
    stream = GivenStream(len(normals), samples, tile_lanes(len(normals)), scratch)
    stream.give(normals)
    values = simulation(kernels, Grids(grid), stream, scratch)(samples)[0, :, :samples]
    raise_callback_error()
    return values
