"""The compiled loop that steps fine and coarse paths on the same Brownian motion."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import boolean, float64

from .._jit.compiler import Kernel, inline
from .._jit.memory import INT, Scratch, array_of, at, call
from .._jit.simd import WIDTH, load, splat, store
from .._models.base import Scheme
from .._random.stream import STREAMS, Stream, draw
from .base import BlockFunction

_BYTES_AT_ONCE = 1 << 14


@inline
def restart(initial: Any, states: int, x: Any, lanes: int) -> None:
    for state in range(states):
        value = splat(initial[state], x)
        for i in range(0, lanes, WIDTH):
            store(x, state * lanes + i, value)


@inline
def coarsen(z: Any, coarse_steps: int, ratio: int, width: int) -> None:
    """Sum each run of `ratio` rows, in place. Coarse increments are never drawn afresh."""
    for n in range(coarse_steps):
        rows, target = at(z, n * ratio * width), at(z, n * width)
        for i in range(0, width, WIDTH):
            store(target, i, load(rows, i) + load(rows, width + i))
        for m in range(2, ratio - 1, 2):
            for i in range(0, width, WIDTH):
                pair = load(rows, m * width + i) + load(rows, (m + 1) * width + i)
                store(target, i, load(target, i) + pair)
        if ratio % 2:
            for i in range(0, width, WIDTH):
                store(target, i, load(target, i) + load(rows, (ratio - 1) * width + i))


def _simulate(
    streams: Any,
    advance: int,
    parameters: Any,
    initial: Any,
    h: float,
    steps: int,
    ratio: int,
    summed: bool,
    x: Any,
    z: Any,
    statistic: int,
    weights: Any,
    pay: int,
    terms: Any,
    factor: float,
    out: Any,
) -> None:
    stream, p, normals = streams[0], at(parameters, 0), at(z, 0)
    (chunk, factors, lanes), (depth, outputs, stride) = z.shape, out.shape
    scale, path_size = np.sqrt(h), len(initial) * lanes
    for start in range(0, stream.samples, lanes):
        for path in range(depth):
            restart(initial, len(initial), at(x, path * path_size), lanes)
        for first in range(0, steps, chunk):
            count, step = min(chunk, steps - first), h
            draw(stream, normals, count * factors)
            for path in range(depth):
                if path:
                    count, step = count // ratio, step * ratio
                if path and summed:
                    coarsen(normals, count, ratio, factors * lanes)
                state = at(x, path * path_size)
                call(advance, (p, first * h, step, scale, state, normals, None, count, lanes))
        for path in range(depth):
            state, target = at(x, path * path_size), at(out, path * outputs * stride + start)
            if statistic:
                call(statistic, (at(weights, 0), state, lanes))
            call(pay, (at(terms, 0), factor, state, target, outputs, stride, lanes))


@functools.cache
def _kernel(dtype: Any) -> Kernel:
    doubles, cube = array_of(np.float64), array_of(dtype, 3)
    model, payoff = (
        (INT, doubles, doubles, float64, INT, INT, boolean),
        (INT, doubles, INT, doubles, float64),
    )
    return Kernel(_simulate, STREAMS, *model, cube, cube, *payoff, cube)


class Grids(NamedTuple):
    """`depth` time grids: one of `steps` steps, then each `ratio` times coarser than the last."""

    maturity: float
    steps: int
    ratio: int
    depth: int


class Outputs(NamedTuple):
    """How final states become `rows` outputs: a statistic, if any, and then a payoff kernel."""

    statistic: tuple[int, np.ndarray]
    pay: Kernel
    terms: np.ndarray
    factor: float
    rows: int


def simulation(
    scheme: Scheme, grids: Grids, outputs: Outputs, stream: Stream, scratch: Scratch
) -> BlockFunction:
    span, dtype = grids.ratio ** (grids.depth - 1), stream.dtype
    span_bytes = span * scheme.factors * stream.lanes * np.dtype(dtype).itemsize
    chunk = min(grids.steps, span * max(1, _BYTES_AT_ONCE // span_bytes))
    out = scratch.take((grids.depth, outputs.rows, stream.capacity), dtype)
    arguments = (
        stream.record,
        scheme.advance(dtype, False).address,
        scheme.linked(dtype),
        scheme.initial,
        grids.maturity / grids.steps,
        grids.steps,
        grids.ratio,
        scheme.wrapped is None,
        scratch.take((grids.depth, len(scheme.initial), stream.lanes), dtype),
        scratch.take((chunk, scheme.factors, stream.lanes), dtype),
        *outputs.statistic,
        outputs.pay.address,
        outputs.terms,
        outputs.factor,
        out,
    )
    run = _kernel(dtype).run

    def evaluate(samples: int) -> np.ndarray:
        run(*arguments)
        return out

    return evaluate
