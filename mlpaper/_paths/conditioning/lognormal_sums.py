"""The mean, over one standard normal y, of a payoff on the sum Σ termₖ·exp(bₖ·y).

Every bₖ is positive, so the sum meets the strike at one root r. Then P(y > r) = Φ(-r), and
E[exp(bₖ·y); y > r] = exp(bₖ²/2)·Φ(bₖ - r).
"""

import functools
from collections.abc import Sequence

import numpy as np
from numba import float64

from ..._compiler.elementary import exp, log, normal_cdf, normal_density
from ..._compiler.formulas.stage import Stage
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
"""The number of control variates. Control p is the mean over y of Σ tiltₖᵖ·termₖ·exp(bₖ·y)."""
_REACH, _TINY = 30.0, 1e-300  # roots are sought within ±_REACH standard deviations
_WORK = 2.6  # for each term: two or three exponentials and a distribution function


@inline
def _wide(x: Memory, index: int) -> Lanes:
    """A vector from the tile, in double precision."""
    return convert(load(x, index), np.float64)


@inline
def _root(
    terms: Memory, count: int, lanes: int, unit: Lanes, own: Lanes, strike: float, tolerance: float
) -> tuple[Lanes, Lanes]:
    """The y at which the sum equals the strike, and the slope of the sum's logarithm there.

    Halley's method is applied to the logarithm, which is convex. The terms are given at the
    sample's `own` y, so the first iteration needs no exponential.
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
    """The kernel of `SumStage`. It has the arguments of every stage's kernel, and ignores some."""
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
    tables = DOUBLES, DOUBLES, pointer_to(np.int64)
    return Kernel(_pay, *tables, *[float64] * 3, *[tile] * 3, *[INT] * 5)


class SumStage(Stage):
    """A machine's last stage, which writes the conditional payoff and the control variates.

    `rows` are the tile's rows for the first term, for y, and for the variance of y. The terms
    follow each other, and after each comes its logarithm's covariance with y. `slopes` are
    estimates of the bₖ. Centred and scaled, they are the `tilts` that weight the control variates.
    """

    def __init__(
        self, kink: Kink, discount: float, slopes: np.ndarray, rows: Sequence[int]
    ) -> None:
        super().__init__({}, (), {})  # it has no formulas
        self.tilts = (slopes - slopes.mean()) / max(np.ptp(slopes), 1e-3 * slopes.max())
        side, *sizes = kink.profile
        # After a step of size d the root is off by about d³. A call's price is off by about d⁶.
        tolerance = 1e-5 if kink.profile.spike else 1e-3 if kink.profile.jump else 0.03
        numbers = [side, *(discount * size for size in sizes), kink.constant, tolerance]
        self._arrays = (
            np.append(numbers, self.tilts),
            np.array(kink.strike, float, ndmin=1),
            np.array([rows[0], len(slopes), *rows[1:]], np.int64),
        )
        self._tables: dict[DType, np.ndarray] = {}
        self.work = _WORK * len(slopes) + 5

    def address(self, dtype: DType) -> int:
        p, strikes, rows = (array.ctypes.data for array in self._arrays)
        table = np.array([1, _kernel(dtype).address, p, strikes, 8, rows], np.int64)
        return int(self._tables.setdefault(dtype, table).ctypes.data)
