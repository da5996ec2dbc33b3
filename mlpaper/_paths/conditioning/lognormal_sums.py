"""The mean over one normal y of a payoff on Σ termₖ·exp(bₖ·y), as a machine's last stage."""

import functools

import numpy as np
from numba import float64

from ..._compiler.elementary import exp, log, normal_cdf, normal_density
from ..._compiler.kernel import Kernel, inline
from ..._compiler.kinds import DType, Lanes, Memory
from ..._compiler.memory import DOUBLES, INT, at, pointer_to
from ..._compiler.simd import (
    WIDTH,
    any_lane,
    convert,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from ..payoffs.kinks import Kink

CONTROLS = 3
"""The sum's own mean over y, with its terms weighted by the powers 0, 1 and 2 of their `tilts`."""
_REACH, _TINY = 30.0, 1e-300
_WORK = 2.6  # of a term: two or three exponentials and a distribution function


@inline
def _wide(x: Memory, index: int) -> Lanes:
    return convert(load(x, index), np.float64)


@inline
def _root(
    terms: Memory, count: int, lanes: int, unit: Lanes, own: Lanes, strike: float, tolerance: float
) -> tuple[Lanes, Lanes]:
    """By Halley's method on the sum's logarithm, which is convex; and that logarithm's slope.

    The terms are given at y = `own`, so the first round takes no exponential.
    """
    y, slope, target = own, own, np.log(max(strike, _TINY))
    for turn in range(100):
        whole = first = second = steepest = splat(0.0, own)
        for k in range(0, 2 * count * lanes, 2 * lanes):
            term, b = _wide(terms, k), unit * _wide(terms, k + lanes)
            if turn:
                term *= exp(minimum(b * (y - own), 600.0))
            whole, first, second = whole + term, first + term * b, second + term * b * b
            steepest = maximum(steepest, b)
        whole = maximum(whole, _TINY)
        slope = maximum(first / whole, 1e-100)
        step, bend = (target - log(whole)) / slope, second / whole - slope * slope
        if turn < 4:
            step /= minimum(maximum(1.0 + 0.5 * step * bend / slope, 0.5), 2.0)
        moved = minimum(maximum(y + step, -_REACH), _REACH) - y
        y, slope = y + moved, slope + bend * moved
        if turn and not any_lane(abs(moved) * (1.0 + steepest) > tolerance):
            break
    return y, slope


def _pay(
    p: Memory,
    strikes: Memory,
    rows: Memory,
    _t: float,
    _h: float,
    _scale: float,
    x: Memory,
    _z: Memory,
    out: Memory,
    _z_step: int,
    _out_step: int,
    out_row: int,
    _steps: int,
    lanes: int,
) -> None:
    side, slope, jump, spike, constant = p[0], p[1], p[2], p[3], p[4]
    strike, count = strikes[0], rows[1]
    for i in range(0, lanes, WIDTH):
        terms = at(x, rows[0] * lanes + i)
        unit = 1.0 / sqrt(maximum(_wide(x, rows[3] * lanes + i), 1e-200))
        own = unit * _wide(x, rows[2] * lanes + i)
        root, steepness = _root(terms, count, lanes, unit, own, strike, p[5])
        mean = tilted = bent = partial = splat(0.0, own)
        for k in range(count):
            b, tilt = unit * _wide(terms, (2 * k + 1) * lanes), p[6 + k]
            term = _wide(terms, 2 * k * lanes) * exp(b * (0.5 * b - own))
            mean, tilted, bent = mean + term, tilted + tilt * term, bent + tilt * tilt * term
            if slope:
                partial += term * normal_cdf(side * (b - root))
        mass = normal_cdf(-side * root)
        value = slope * side * (partial - strike * mass) + jump * mass
        if spike:
            height = normal_density(root) / (steepness * max(strike, _TINY))
            value = where(abs(root) < _REACH - 1, spike * height, 0.0)
        value = where(side * root < _REACH - 1e-6, value, 0.0)
        store(out, i, convert(value + constant + 0.0 * mean, out))
        store(out, out_row + i, convert(mean, out))
        store(out, 2 * out_row + i, convert(tilted, out))
        store(out, 3 * out_row + i, convert(bent, out))


@functools.cache
def _kernel(dtype: DType) -> Kernel:
    tile = pointer_to(dtype)
    return Kernel(
        _pay, DOUBLES, DOUBLES, pointer_to(np.int64), *[float64] * 3, *[tile] * 3, *[INT] * 5
    )


class SumStage:
    """Stands in for a `Stage`. The tile's rows from `first` on hold each term, then its covariance
    with y; `y` and `square` are the rows of y and of its variance. `slopes` are rough b's."""

    def __init__(
        self,
        kink: Kink,
        discount: float,
        slopes: np.ndarray,
        first: int,
        y: int,
        square: int,
    ) -> None:
        self.tilts = (slopes - slopes.mean()) / max(np.ptp(slopes), 1e-3 * slopes.max())
        side, *sizes = kink.profile
        # The last step's error is about its cube, and a call's price feels the square of that.
        tolerance = 1e-5 if kink.profile.spike else 1e-3 if kink.profile.jump else 0.03
        self._arrays = (
            np.array(
                [side, *(discount * size for size in sizes), kink.constant, tolerance, *self.tilts]
            ),
            np.array(kink.strike, float, ndmin=1),
            np.array([first, len(slopes), y, square], np.int64),
        )
        self._tables: dict[DType, np.ndarray] = {}
        self.work = _WORK * len(slopes) + 5

    def address(self, dtype: DType) -> int:
        p, strikes, rows = (array.ctypes.data for array in self._arrays)
        table = np.array([1, _kernel(dtype).address, p, strikes, 8, rows], np.int64)
        return int(self._tables.setdefault(dtype, table).ctypes.data)
