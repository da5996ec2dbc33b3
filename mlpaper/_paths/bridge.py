"""The Brownian bridge: a path built from its end point, then ever finer details."""

import functools
from collections import deque
from dataclasses import replace

import numpy as np

from .._compiler.kernel import Kernel
from .._compiler.kinds import Memory
from .._compiler.memory import array_of, at
from .._compiler.simd import WIDTH, load, store
from .grid import JUMP_NORMALS, Grid


@functools.lru_cache(maxsize=32)
def _splits(steps: int) -> np.ndarray:
    """The bisections of the grid, widest first, as rows of the indices (start, middle, end)."""
    splits, pending = [], deque([(0, steps)])
    while pending:
        start, end = pending.popleft()
        if end - start > 1:
            middle = (start + end) // 2
            splits.append((start, middle, end))
            pending += (start, middle), (middle, end)
    return np.array(splits, np.int64).reshape(-1, 3)


def _build(splits: Memory, times: Memory, normals: Memory, out: Memory) -> None:
    # A row of `out` holds the sum of the increments from there to the next row already written.
    steps, width = out.shape
    whole, end_point = width - width % WIDTH, np.sqrt(times[steps])
    for i in range(width):
        out[0, i] = end_point * normals[0, i]
    for k in range(steps - 1):
        start, middle, end = splits[k, 0], splits[k, 1], splits[k, 2]
        share = (times[middle] - times[start]) / (times[end] - times[start])
        spread = np.sqrt(share * (times[end] - times[middle]))
        left, right = at(out, start * width), at(out, middle * width)
        detail = at(normals, (k + 1) * width)
        for i in range(0, whole, WIDTH):
            both = load(left, i)
            first = share * both + spread * load(detail, i)
            store(left, i, first)
            store(right, i, both - first)
        for i in range(whole, width):
            last = share * left[i] + spread * detail[i]
            left[i], right[i] = last, left[i] - last


_BUILD = Kernel(_build, array_of(np.int64, 2), array_of(np.float64), *[array_of(np.float64, 2)] * 2)


def brownian_bridge(normals: np.ndarray, grid: Grid) -> np.ndarray:
    """Standard increments from bridge coefficients; both have a row for each step and factor.

    The map is orthogonal, so independent normals stay independent. The normals of any jumps come
    first, but their seed takes the last coefficient, since it gains nothing from a good one.
    """
    if grid.jumps:
        steps = brownian_bridge(normals[JUMP_NORMALS - 1 : -1], replace(grid, jumps=None))
        return np.concatenate([normals[: JUMP_NORMALS - 1], normals[-1:], steps])
    coefficients = np.ascontiguousarray(normals, np.float64).reshape(grid.steps, -1)
    increments, even = np.empty_like(coefficients), grid.stretch == 1
    times = np.arange(grid.steps + 1.0) if even else np.append(0, grid.shares.cumsum())
    _BUILD.run(_splits(grid.steps), times, coefficients, increments)
    if not even:
        increments /= np.sqrt(np.diff(times))[:, None]
    return increments.reshape(normals.shape)
