"""A user's own stochastic differential equation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _checks as check
from .._jit.memory import at, call
from .._jit.simd import WIDTH, load, store
from .._jit.user_function import UserFunction
from .assets import Named
from .base import Scheme
from .steppers import kernels, normal


def _euler(
    p: Any, t: float, h: float, scale: float, x: Any, z: Any, shift: Any, steps: int, lanes: int
) -> None:
    """Parameters: the two kernels, then the numbers of states, factors and the diffusion's columns.

    After the states, x has room for the drift and the diffusion.
    """
    size, factors, columns = int(p[2]), int(p[3]), int(p[4])
    drift, diffusion = at(x, size * lanes), at(x, 2 * size * lanes)
    for n in range(steps):
        call(int(p[0]), (p, t + n * h, x, drift, lanes))
        call(int(p[1]), (p, t + n * h, x, diffusion, lanes))
        for j in range(size):
            first = j if columns < factors else 0
            for i in range(0, lanes, WIDTH):
                noise = load(diffusion, j * columns * lanes + i) * normal(
                    z, shift, n * factors, first, lanes, i
                )
                for k in range(1, columns):
                    noise += load(diffusion, (j * columns + k) * lanes + i) * normal(
                        z, shift, n * factors, k, lanes, i
                    )
                store(
                    x,
                    j * lanes + i,
                    load(x, j * lanes + i) + h * load(drift, j * lanes + i) + scale * noise,
                )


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


_SCHEMES = {"euler": (kernels(_euler), 0.5), "milstein": (kernels(_milstein), 1.0)}


@dataclass(frozen=True)
class SDE(Named):
    """dX = drift(t, X) dt + diffusion(t, X) dW, from plain Python functions.

    Parameters
    ----------
    x0 : float, or a sequence of d floats
    drift : function
        Returns a value shaped like `x0`.
    diffusion : function
        Returns a value shaped like `x0`, for an independent Brownian motion in each component, or
        a matrix of d rows, with a column for each independent Brownian motion.
    rate : float
        Only discounts payoffs.

    Notes
    -----
    Functions of arithmetic, `abs`, and NumPy's `sqrt`, `exp`, `log`, `maximum` and `minimum` become
    vector code as fast as a built-in model's. Others are compiled by Numba if it can, and otherwise
    run as NumPy, with a warning. Compiling freezes the variables that they refer to.

    A payoff without `on` is written on the first component. The schemes are "euler" and, for one
    component, "milstein".
    """

    x0: Any
    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    rate: float = 0.0
    # Kept by `dataclasses.replace`, so that a copy with another x0 has the same frozen functions.
    _compiled: Any = field(default=None, repr=False, compare=False, kw_only=True)
    first_is_the_asset = True

    def __post_init__(self) -> None:
        start = self.by_label({"x0": check.labelled("x0", self.x0)})
        check.assign(self, **start, rate=check.number("rate", self.rate))
        made_for = self.drift, self.diffusion, np.shape(self.x0)
        if self._compiled is None or self._compiled[0] != made_for:
            drift = UserFunction("drift", self.drift, self.x0)
            check.assign(
                self,
                _compiled=(made_for, drift, UserFunction("diffusion", self.diffusion, self.x0)),
            )
        shape, (_, drift, diffusion) = np.shape(self.x0), self._compiled
        if drift.shape != shape:
            raise ValueError(f"drift returns shape {drift.shape}; return that of x0, {shape}")
        if diffusion.shape[:1] != shape or len(diffusion.shape) > 2 * len(shape):
            raise ValueError(
                f"diffusion returns shape {diffusion.shape}; return that of x0, {shape}, or for a "
                "sequence x0 a matrix with a row for each component"
            )

    @property
    def assets(self) -> int:
        return int(np.size(self.x0))

    @property
    def schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(_SCHEMES)[: 2 if np.prod(self._compiled[2].shape) == 1 else 1]

    def discretise(self, scheme: str) -> Scheme:
        (advance, strong_order), (_, drift, diffusion), size = (
            _SCHEMES[scheme],
            self._compiled,
            self.assets,
        )
        columns = diffusion.shape[1] if len(diffusion.shape) == 2 else 1
        factors = columns if len(diffusion.shape) == 2 else size
        return Scheme(
            advance,
            parameters=np.array([size, factors, 1 if factors == 1 else columns], float),
            initial=np.append(self.x0, np.zeros(size * (1 + columns) + 2 * (scheme == "milstein"))),
            factors=factors,
            weak_order=1.0,
            strong_order=strong_order,
            random=True,
            arithmetic=drift.work
            + (2 * strong_order) * diffusion.work
            + 0.04 * size * (1 + columns),
            links=lambda dtype: [drift.address(dtype), diffusion.address(dtype)],
        )
