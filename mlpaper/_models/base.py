"""What a model offers: named schemes, each a compiled step over a tile of paths."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numba import float64

from .._jit.compiler import Kernel
from .._jit.memory import DOUBLES, INT, pointer_to
from .._jit.simd import WIDTH, load, store


@dataclass(frozen=True)
class Scheme:
    """A discretised model.

    Attributes
    ----------
    advance
        For a precision, the kernel `(parameters, t, h, scale, x, z, steps, lanes)`. It takes
        `steps` steps of size `h` from time `t`, in place. `x` has a row for each state variable,
        the assets first. `z` has `factors` rows a step, and `scale * z` are the increments of
        independent Brownian motions.
    random
        False if the paths do not depend on `z`.
    """

    advance: Callable[[Any], Kernel]
    parameters: np.ndarray
    initial: np.ndarray
    factors: int
    weak_order: float
    strong_order: float
    random: bool


class Model(ABC):
    schemes: ClassVar[tuple[str, ...]]
    """The names that `discretise` accepts; the first is the default."""

    rate: float

    @property
    def assets(self) -> int:
        return 1

    @abstractmethod
    def discretise(self, scheme: str) -> Scheme: ...


def advance_kernels(advance: Callable[..., None]) -> Callable[[Any], Kernel]:
    """`Scheme.advance` from one function that serves both precisions."""

    @functools.cache
    def kernel(dtype: Any) -> Kernel:
        rows = pointer_to(dtype)
        return Kernel(advance, DOUBLES, float64, float64, float64, rows, rows, INT, INT)

    return kernel


def scalar_advance(step: Any) -> Callable[[Any], Kernel]:
    """`Scheme.advance` for one state, one factor and `step((p0, p1, p2), x, h, scale, z)`."""

    def advance(
        p: Any, t: float, h: float, scale: float, x: Any, z: Any, steps: int, lanes: int
    ) -> None:
        parameters = p[0], p[1], p[2]
        # Four steps at a time stay in registers, yet are short enough to overlap the next lanes'.
        for n in range(0, steps - 3, 4):
            for i in range(0, lanes, WIDTH):
                state = load(x, i)
                for m in range(4):
                    state = step(parameters, state, h, scale, load(z, (n + m) * lanes + i))
                store(x, i, state)
        for n in range(steps - steps % 4, steps):
            for i in range(0, lanes, WIDTH):
                store(x, i, step(parameters, load(x, i), h, scale, load(z, n * lanes + i)))

    return advance_kernels(advance)
