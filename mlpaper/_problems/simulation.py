"""The compiled loop that steps a fine and a coarse path on the same Brownian motion."""

import functools
from typing import Any

import numpy as np
from numba import float64

from .._jit.compiler import Kernel, inline
from .._jit.memory import INT, Scratch, array_of, at, call
from .._jit.simd import WIDTH, load, splat, store
from .._models.base import Scheme
from .._random.stream import STREAMS, Stream, draw
from .base import BlockFunction

_BYTES_AT_ONCE = 1 << 14


@inline
def restart(initial: Any, x: Any, lanes: int) -> None:
    for state in range(len(initial)):
        value = splat(initial[state], x)
        for i in range(0, lanes, WIDTH):
            store(x, state * lanes + i, value)


@inline
def coarsen(z: Any, out: Any, coarse_steps: int, ratio: int, width: int) -> None:
    """Sum each run of `ratio` rows. Coarse increments are never drawn afresh, so levels couple."""
    for n in range(coarse_steps):
        rows, target = at(z, n * ratio * width), at(out, n * width)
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
    x: Any,
    z: Any,
    pay: int,
    terms: Any,
    factor: float,
    out: Any,
) -> None:
    stream, p, normals = streams[0], at(parameters, 0), at(z, 0)
    (chunk, factors, lanes), (paths, outputs, stride) = z.shape, out.shape
    fine, coarse, scale = at(x, 0), at(x, len(initial) * lanes), np.sqrt(h)
    for start in range(0, stream.samples, lanes):
        restart(initial, fine, lanes)
        if paths == 2:
            restart(initial, coarse, lanes)
        for first in range(0, steps, chunk):
            count, t = min(chunk, steps - first), first * h
            draw(stream, normals, count * factors)
            call(advance, (p, t, h, scale, fine, normals, count, lanes))
            if paths == 2:
                coarsen(normals, normals, count // ratio, ratio, factors * lanes)
                call(advance, (p, t, h * ratio, scale, coarse, normals, count // ratio, lanes))
        for path in range(paths):
            state, target = (
                at(x, path * len(initial) * lanes),
                at(out, path * outputs * stride + start),
            )
            call(pay, (at(terms, 0), factor, state, target, outputs, stride, lanes))


@functools.cache
def _kernel(dtype: Any) -> Kernel:
    doubles, cube = array_of(np.float64), array_of(dtype, 3)
    model, payoff = (INT, doubles, doubles, float64, INT, INT), (INT, doubles, float64)
    return Kernel(_simulate, STREAMS, *model, cube, cube, *payoff, cube)


class Simulation:
    """Paths of `steps` steps, each with a partner `ratio` times coarser unless `ratio` is 1."""

    def __init__(
        self,
        scheme: Scheme,
        maturity: float,
        steps: int,
        ratio: int,
        stream: Stream,
        scratch: Scratch,
    ) -> None:
        self._stream, self._scratch, self._paths = stream, scratch, min(ratio, 2)
        coarse_step = ratio * scheme.factors * stream.lanes * np.dtype(stream.dtype).itemsize
        chunk = min(steps, ratio * max(1, _BYTES_AT_ONCE // coarse_step))
        self._arguments = (
            stream.record,
            scheme.advance(stream.dtype).address,
            scheme.parameters,
            scheme.initial,
            maturity / steps,
            steps,
            ratio,
            scratch.take((2, len(scheme.initial), stream.lanes), stream.dtype),
            scratch.take((chunk, scheme.factors, stream.lanes), stream.dtype),
        )

    def paying(self, pay: Kernel, terms: np.ndarray, factor: float, outputs: int) -> BlockFunction:
        stream = self._stream
        out = self._scratch.take((self._paths, outputs, stream.capacity), stream.dtype)
        run, arguments = _kernel(stream.dtype).run, (*self._arguments, pay.address, terms, factor)

        def evaluate(samples: int) -> np.ndarray:
            run(*arguments, out)
            return out

        return evaluate
