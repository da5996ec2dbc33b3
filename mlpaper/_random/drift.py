"""Importance sampling: a shift of a stream's normals, and the likelihood ratio that corrects it.

A rare event may be reached in several ways, so there may be several shifts μᵣ, called routes.
Route r is taken by a share pᵣ of the lanes of each vector. A sample with coordinates x has weight

    1 / Σᵣ pᵣ·exp(μᵣ·x - |μᵣ|²/2),

the ratio of the true density to that of the mixture. This is at most 1/pᵣ times the weight that
route r alone would give. See Owen and Zhou (2000), "Safe and effective importance sampling".
"""

import functools
from collections.abc import Callable

import numpy as np

from .._compiler.elementary import exp
from .._compiler.kernel import Kernel, inline
from .._compiler.kinds import DType, Memory, Record
from .._compiler.memory import INT, Scratch, array_of, at, call, layout, pointer_at, record_reader
from .._compiler.simd import WIDTH, convert, load, splat, store
from .directions import Directions
from .stream import Stream, fill_kernel, next_row

# `fill` is the address of the source's own kernel. `factors`, `steps`, `shapes` and `routes` are
# counts. The other fields are the addresses of arrays:
#   profiles  the shapes, over (step, shape)
#   shifts    the route of each lane, over (direction, lane)
#   sums      the coordinates of each sample of the tile so far, over (direction, sample)
#   table     for each route, log(pᵣ) - |μᵣ|²/2 and then μᵣ
#   weights   the weight of each sample of the block
_DRIFT = layout(integers="fill factors steps shapes profiles shifts sums routes table weights")
_drift_at = record_reader(_DRIFT)


@inline
def _weigh(drift: Record, lanes: int, out: Memory) -> None:
    """Write the weight of each sample of a tile, once all its coordinates are summed."""
    sums, table = pointer_at(drift.sums, np.float64), pointer_at(drift.table, np.float64)
    size = drift.shapes * drift.factors
    for i in range(0, lanes, WIDTH):
        mixture = splat(0.0, sums)
        for route in range(drift.routes):
            row = at(table, route * (1 + size))
            exponent = splat(row[0], sums)
            for k in range(size):
                exponent += row[1 + k] * load(sums, k * lanes + i)
            mixture += exp(exponent)
        store(out, i, 1.0 / mixture)


def _fill(stream: Record, out: Memory, rows: int) -> None:
    """Draw rows from the stream's own source, shift them, and add them to the coordinates."""
    drift, lanes, first, tile = _drift_at(stream.drift), stream.lanes, stream.row, stream.tile
    call(drift.fill, (stream, out, rows))
    sums, shifts = pointer_at(drift.sums, np.float64), pointer_at(drift.shifts, np.float64)
    factors, moved_rows = drift.factors, drift.factors * drift.steps
    step, factor = first // factors, first % factors
    for row in range(first, min(first + rows, moved_rows)):
        z = at(out, (row - first) * lanes)
        heights = at(pointer_at(drift.profiles, np.float64), step * drift.shapes)
        whole_shift = splat(0.0, sums)
        for shape in range(drift.shapes):
            whole_shift += heights[shape] * load(shifts, (shape * factors + factor) * WIDTH)
        for shape in range(drift.shapes):
            total, height = at(sums, (shape * factors + factor) * lanes), heights[shape]
            # The whole shift is added in the first pass over the row.
            shift = convert(whole_shift * (1.0 if shape == 0 else 0.0), out)
            for i in range(0, lanes, WIDTH):
                moved = load(z, i) + shift
                store(z, i, moved)
                added = height * convert(moved, sums)
                store(total, i, added + load(total, i) if step else added)
        factor += 1
        if factor == factors:
            step, factor = step + 1, 0
    if first < moved_rows <= first + rows:
        _weigh(drift, lanes, at(pointer_at(drift.weights, np.float64), tile * lanes))
    # Some sources advance the row and the tile and some do not, so both are set here.
    stream.row, stream.tile = first + rows - 1, tile
    next_row(stream)


def _multiply(values: Memory, weights: Memory, samples: int) -> None:
    depth, outputs, stride = values.shape
    for row in range(0, depth * outputs * stride, stride):
        for i in range(0, samples, WIDTH):
            store(values, row + i, load(values, row + i) * convert(load(weights, i), values))


@functools.cache
def _kernels(dtype: DType) -> tuple[Kernel, Kernel]:
    multiply = Kernel(_multiply, array_of(dtype, 3), array_of(np.float64), INT)
    return fill_kernel(_fill, dtype), multiply


def lane_routes(count: int) -> np.ndarray:
    """Which of `count` routes each lane of a vector takes."""
    return np.arange(WIDTH) % count


def shift_stream(
    stream: Stream, routes: np.ndarray, directions: Directions, scratch: Scratch
) -> Callable[[np.ndarray, int], np.ndarray]:
    """Shift the stream's normals from now on. Each row of `routes` is a shift along `directions`.

    The function that is returned multiplies a block's values by their weights, in place.
    """
    lanes, weights = lane_routes(len(routes)), scratch.take(stream.capacity)
    constants = np.log(np.bincount(lanes) / WIDTH) - 0.5 * (routes**2).sum(axis=1)
    drift = scratch.record(
        _DRIFT,
        fill=stream.record["fill"][0],
        factors=directions.factors,
        steps=directions.shapes.shape[1],
        shapes=len(directions.shapes),
        profiles=directions.shapes.T,
        shifts=routes[lanes].T,
        sums=scratch.take((directions.size, stream.lanes)).ctypes.data,
        routes=len(routes),
        table=np.column_stack([constants, routes]),
        weights=weights.ctypes.data,
    )
    stream.record["drift"] = drift.ctypes.data
    stream.record["fill"] = _kernels(stream.dtype)[0].address

    def weigh(values: np.ndarray, samples: int) -> np.ndarray:
        dtype: DType = values.dtype.type
        _kernels(dtype)[1].run(values, weights, samples)
        return values

    return weigh
