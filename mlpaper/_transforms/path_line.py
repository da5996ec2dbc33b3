"""The compiled loop of a smoothed path problem: store a tile's normals, and replay its paths."""

from typing import Any

import numpy as np
from numba import float64

from .._jit.compiler import Kernel
from .._jit.memory import INT, Scratch, array_of, at, call, pointer_at
from .._jit.simd import WIDTH, load, splat, store
from .._models.base import Scheme
from .._problems.base import BlockFunction
from .._problems.simulation import Grids, coarsen
from .._random.stream import STREAMS, Stream, draw_doubles
from . import line
from .preintegration import PREINTEGRATE
from .replays import PATH, Replay


def _smooth(
    streams: Any,
    paths: Any,
    lines: Any,
    record: int,
    preintegrate: int,
    steps: int,
    h: float,
    ratio: int,
    terms: Any,
    rule: Any,
    factor: float,
    out: Any,
) -> None:
    stream, path = streams[0], paths[0]
    factors, (depth, outputs, stride) = path.factors, out.shape
    z, direction = pointer_at(path.z, np.float64), pointer_at(path.direction, np.float64)
    for start in range(0, stream.samples, WIDTH):
        draw_doubles(stream, z, steps * factors)
        # Taking out the mean increment along the direction leaves a Brownian bridge.
        mean = splat(0.0, z)
        for f in range(factors):
            for row in range(f, steps * factors, factors):
                mean += (direction[f] / steps) * load(z, row * WIDTH)
        for f in range(factors):
            for row in range(f, steps * factors, factors):
                store(z, row * WIDTH, load(z, row * WIDTH) - direction[f] * mean)
        store(path.own, 0, mean * np.sqrt(steps))
        path.h, path.scale, path.steps, path.loading = h, np.sqrt(h), steps, 1 / np.sqrt(steps)
        for grid in range(depth):
            if grid:
                path.h, path.steps = path.h * ratio, path.steps // ratio
            if grid and path.summed:
                path.loading *= ratio
                coarsen(z, path.steps, ratio, factors * WIDTH)
            if record:
                call(record, (path,))
            payoff, target = (
                (at(terms, 0), at(rule, 0), factor),
                at(out, grid * outputs * stride + start),
            )
            call(preintegrate, (lines[0], *payoff, at(path.own, 0), target, outputs, stride))


_SMOOTH = Kernel(
    _smooth,
    *(STREAMS, array_of(PATH), array_of(line.LAYOUT), INT, INT),
    *(INT, float64, INT),
    *(array_of(np.float64), array_of(np.float64), float64, array_of(np.float64, 3)),
)


def smoothed_paths(
    scheme: Scheme,
    replay: Replay,
    assets: int,
    grids: Grids,
    statistic: tuple[int, np.ndarray],
    direction: np.ndarray,
    payoff: tuple[np.ndarray, np.ndarray, float],
    care: dict[str, int],
    stream: Stream,
    scratch: Scratch,
) -> BlockFunction:
    """`payoff` is the payoff's parameters, the Laguerre rule and the discount factor.

    `care` has the line's flags.
    """
    z = scratch.take((grids.steps, scheme.factors, WIDTH))
    x = scratch.take((len(scheme.initial) + replay.rows(assets, grids.steps), WIDTH))
    path = scratch.record(
        PATH,
        assets=assets,
        states=len(scheme.initial),
        factors=scheme.factors,
        advance=replay.advance(scheme)(np.float64, True).address,
        parameters=scheme.linked(np.float64),
        summed=scheme.wrapped is None,
        initial=scheme.initial,
        statistic=statistic[0],
        weights=statistic[1],
        direction=direction,
        x=x.ctypes.data,
        z=z.ctypes.data,
        shift=np.empty((scheme.factors, WIDTH)),
    )
    lines = scratch.record(line.LAYOUT, line=replay.line.address, context=path.ctypes.data, **care)
    out = scratch.take((grids.depth, len(payoff[0]) - 4, stream.capacity))
    run, grid = _SMOOTH.run, (grids.steps, grids.maturity / grids.steps, grids.ratio)
    stages = replay.record.address if replay.record else 0, PREINTEGRATE.address

    def evaluate(samples: int) -> np.ndarray:
        run(stream.record, path, lines, *stages, *grid, *payoff, out)
        return out

    return evaluate
