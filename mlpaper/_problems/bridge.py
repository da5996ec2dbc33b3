"""The Brownian bridge: a path built from its end point, then ever finer details."""

import functools
from collections import deque
from typing import Any

import numpy as np

from .._jit.compiler import Kernel
from .._jit.memory import array_of


@functools.cache
def _splits(steps: int) -> np.ndarray:
    """Rows of (start, middle, end), widest first."""
    splits, pending = [], deque([(0, steps)])
    while pending:
        start, end = pending.popleft()
        if end - start > 1:
            middle = (start + end) // 2
            splits.append((start, middle, end))
            pending += (start, middle), (middle, end)
    return np.array(splits, np.int64).reshape(-1, 3)


def _build(splits: Any, normals: Any, out: Any) -> None:
    # A row of `out` holds the sum of the increments from there to the next row already written.
    steps, width = out.shape
    for i in range(width):
        out[0, i] = np.sqrt(steps) * normals[0, i]
    for k in range(steps - 1):
        start, middle, end = splits[k, 0], splits[k, 1], splits[k, 2]
        share = (middle - start) / (end - start)
        spread, left, right, detail = (
            np.sqrt(share * (end - middle)),
            out[start],
            out[middle],
            normals[k + 1],
        )
        for i in range(width):
            whole = left[i]
            left[i] = share * whole + spread * detail[i]
            right[i] = whole - left[i]


_BUILD = Kernel(_build, array_of(np.int64, 2), array_of(np.float64, 2), array_of(np.float64, 2))


def brownian_bridge(normals: np.ndarray, steps: int) -> np.ndarray:
    """Standard increments from bridge coefficients; both have a row for each step and factor.

    The map is orthogonal, so independent normals stay independent.
    """
    coefficients = np.ascontiguousarray(normals, np.float64).reshape(steps, -1)
    increments = np.empty_like(coefficients)
    _BUILD.run(_splits(steps), coefficients, increments)
    return increments.reshape(normals.shape)
