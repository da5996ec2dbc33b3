"""The loops that turn a model's formula for one step into a scheme's kernel."""

import functools
from collections.abc import Callable
from typing import Any

from numba import float64, types
from numba.extending import overload

from .._jit.compiler import Kernel, inline
from .._jit.memory import DOUBLES, INT, at, pointer_to
from .._jit.simd import WIDTH, load, store
from .base import Advance


def normal(z: Any, shift: Any, first: int, factor: int, lanes: int, i: int) -> Any:
    """Row `first + factor` of z at lane i, shifted if there is a shift."""


@overload(normal, jit_options={"forceinline": True}, strict=False)
def _normal(z: Any, shift: Any, first: Any, factor: Any, lanes: Any, i: Any) -> Any:
    if isinstance(shift, types.NoneType):
        return lambda z, shift, first, factor, lanes, i: load(z, (first + factor) * lanes + i)
    return lambda z, shift, first, factor, lanes, i: (
        load(z, (first + factor) * lanes + i) + load(shift, factor * lanes + i)
    )


@inline
def correlated(
    loadings: Any, count: int, z: Any, shift: Any, first: int, lanes: int, i: int
) -> Any:
    """The combination of a step's first `count` factors with these weights."""
    mixed = loadings[0] * normal(z, shift, first, 0, lanes, i)
    for factor in range(1, count):
        mixed += loadings[factor] * normal(z, shift, first, factor, lanes, i)
    return mixed


def kernels(advance: Callable[..., None]) -> Advance:
    """`Scheme.advance` from one function that serves every variant."""

    @functools.cache
    def kernel(dtype: Any, shifted: bool) -> Kernel:
        rows = pointer_to(dtype)
        shift = rows if shifted else types.none
        return Kernel(advance, DOUBLES, float64, float64, float64, rows, rows, shift, INT, INT)

    return kernel


def single_asset(step: Any) -> Advance:
    """For one state and one factor, with three parameters and `step(p, x, h, scale, z)`."""

    def advance(
        p: Any, t: float, h: float, scale: float, x: Any, z: Any, shift: Any, steps: int, lanes: int
    ) -> None:
        parameters = p[0], p[1], p[2]
        # A few steps at a time stay in registers, yet are short enough to overlap the next lanes'.
        run = steps if lanes == WIDTH else 4
        for first in range(0, steps, run):
            for i in range(0, lanes, WIDTH):
                state = load(x, i)
                for n in range(first, min(first + run, steps)):
                    state = step(parameters, state, h, scale, normal(z, shift, n, 0, lanes, i))
                store(x, i, state)

    return kernels(advance)


def many_assets(step: Any) -> Advance:
    """The same step for each asset. The parameters are laid out by `assets.table`."""

    def advance(
        p: Any, t: float, h: float, scale: float, x: Any, z: Any, shift: Any, steps: int, lanes: int
    ) -> None:
        assets = int(p[0])
        for n in range(steps):
            for j in range(assets):
                own = at(p, 1 + j * (3 + assets))
                parameters, row = (own[0], own[1], own[2]), at(x, j * lanes)
                for i in range(0, lanes, WIDTH):
                    noise = correlated(at(own, 3), j + 1, z, shift, n * assets, lanes, i)
                    store(row, i, step(parameters, load(row, i), h, scale, noise))

    return kernels(advance)
