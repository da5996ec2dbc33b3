"""The schemes of a user's equation.

Parameters: the two kernels; the numbers of states, factors and the diffusion's columns; then, for
the implicit scheme, each state's typical size, whether each stays positive, and whether to add
Milstein's term. After the states, x has room for the drift, the diffusion and other work.
"""

from typing import Any

import numpy as np

from .._jit.compiler import inline
from .._jit.memory import at, call
from .._jit.simd import WIDTH, load, maximum, minimum, store
from .steppers import kernels, normal

_MOST_MOVE = 0.9  # of a state that stays positive, in one step
_NUDGE = 1e-3  # of a state, for the drift's Jacobian; float32 can take it


@inline
def _noise(p: Any, diffusion: Any, z: Any, shift: Any, n: int, j: int, lanes: int, i: int) -> Any:
    factors, columns = int(p[3]), int(p[4])
    first, row = j if columns < factors else 0, at(diffusion, j * columns * lanes)
    noise = load(row, i) * normal(z, shift, n * factors, first, lanes, i)
    for k in range(1, columns):
        noise += load(row, k * lanes + i) * normal(z, shift, n * factors, k, lanes, i)
    return noise


def _euler(
    p: Any, t: float, h: float, scale: float, x: Any, z: Any, shift: Any, steps: int, lanes: int
) -> None:
    size = int(p[2])
    drift, diffusion = at(x, size * lanes), at(x, 2 * size * lanes)
    for n in range(steps):
        call(int(p[0]), (p, t + n * h, x, drift, lanes))
        call(int(p[1]), (p, t + n * h, x, diffusion, lanes))
        for j in range(size):
            for i in range(0, lanes, WIDTH):
                moved = load(x, j * lanes + i) + h * load(drift, j * lanes + i)
                noise = _noise(p, diffusion, z, shift, n, j, lanes, i)
                store(x, j * lanes + i, moved + scale * noise)


def _milstein(
    p: Any, t: float, h: float, scale: float, x: Any, z: Any, shift: Any, steps: int, lanes: int
) -> None:
    """For one state, with a difference in place of the diffusion's derivative."""
    drift, diffusion, ahead, there, root = (
        at(x, lanes),
        at(x, 2 * lanes),
        at(x, 3 * lanes),
        at(x, 4 * lanes),
        np.sqrt(h),
    )
    for n in range(steps):
        call(int(p[0]), (p, t + n * h, x, drift, lanes))
        call(int(p[1]), (p, t + n * h, x, diffusion, lanes))
        for i in range(0, lanes, WIDTH):
            store(ahead, i, load(x, i) + (0.1 * root) * load(diffusion, i))
        call(int(p[1]), (p, t + n * h, ahead, there, lanes))
        for i in range(0, lanes, WIDTH):
            dw, b = scale * normal(z, shift, n, 0, lanes, i), load(diffusion, i)
            correction = (load(there, i) - b) * (5 / root) * (dw * dw - h)
            store(x, i, load(x, i) + h * load(drift, i) + b * dw + correction)


@inline
def _solve(matrix: Any, vector: Any, size: int, lanes: int, i: int) -> None:
    """Gaussian elimination in place. A pivot under ½ is a fast-growing mode, and is held back."""
    for k in range(size):
        row = at(matrix, k * size * lanes + i)
        store(row, k * lanes, 1.0 / maximum(load(row, k * lanes), 0.5))
        for j in range(k + 1, size):
            other = at(matrix, j * size * lanes + i)
            factor = load(other, k * lanes) * load(row, k * lanes)
            for c in range((k + 1) * lanes, size * lanes, lanes):
                store(other, c, load(other, c) - factor * load(row, c))
            known = factor * load(vector, k * lanes + i)
            store(vector, j * lanes + i, load(vector, j * lanes + i) - known)
    for k in range(size - 1, -1, -1):
        row, value = at(matrix, k * size * lanes + i), load(vector, k * lanes + i)
        for c in range((k + 1) * lanes, size * lanes, lanes):
            value -= load(row, c) * load(vector, c + i)
        store(vector, k * lanes + i, value * load(row, k * lanes))


def _implicit(
    p: Any, t: float, h: float, scale: float, x: Any, z: Any, shift: Any, steps: int, lanes: int
) -> None:
    """Linearised trapezoids: (I - ½hJ)·ΔX = h·drift + diffusion·ΔW, with J = ∂drift/∂X.

    One state with one factor and a smooth diffusion gets Milstein's term too.
    """
    size, columns = int(p[2]), int(p[4])
    drift, diffusion = at(x, size * lanes), at(x, 2 * size * lanes)
    there = at(diffusion, size * columns * lanes)
    kept, matrix = at(there, size * lanes), at(there, (size + 1) * lanes)
    for n in range(steps):
        middle = t + (n + 0.5) * h
        call(int(p[0]), (p, middle, x, drift, lanes))
        call(int(p[1]), (p, middle, x, diffusion, lanes))
        for k in range(size):
            state = at(x, k * lanes)
            for i in range(0, lanes, WIDTH):
                store(kept, i, load(state, i))
                store(state, i, load(state, i) + _NUDGE * (abs(load(state, i)) + p[5 + k]))
            call(int(p[0]), (p, middle, x, there, lanes))
            for i in range(0, lanes, WIDTH):
                weight = (0.5 * h) / (load(state, i) - load(kept, i))
                store(state, i, load(kept, i))
                for j in range(size):
                    fall = load(drift, j * lanes + i) - load(there, j * lanes + i)
                    store(matrix, (j * size + k) * lanes + i, weight * fall + 1.0 * (j == k))
        if p[5 + 2 * size]:
            for i in range(0, lanes, WIDTH):
                store(kept, i, load(x, i) + _NUDGE * (abs(load(x, i)) + p[5]))
            call(int(p[1]), (p, middle, kept, there, lanes))
            for i in range(0, lanes, WIDTH):
                dw, b = scale * normal(z, shift, n, 0, lanes, i), load(diffusion, i)
                slope = (load(there, i) - b) / (load(kept, i) - load(x, i))
                store(drift, i, load(drift, i) + (0.5 / h) * b * slope * (dw * dw - h))
        for i in range(0, lanes, WIDTH):
            for j in range(size):
                noise = _noise(p, diffusion, z, shift, n, j, lanes, i)
                store(drift, j * lanes + i, h * load(drift, j * lanes + i) + scale * noise)
            _solve(matrix, drift, size, lanes, i)
            for j in range(size):
                before = load(x, j * lanes + i)
                change = load(drift, j * lanes + i)
                if p[5 + size + j]:
                    # Cut alike on both sides, so that a wild noise adds nothing to the mean.
                    change = minimum(maximum(change, -_MOST_MOVE * before), _MOST_MOVE * before)
                store(x, j * lanes + i, before + change)


# A scheme's `advance` and strong order.
STEPS = {
    "euler": (kernels(_euler), 0.5),
    "milstein": (kernels(_milstein), 1.0),
    "implicit": (kernels(_implicit), 0.5),
}
