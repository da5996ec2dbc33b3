"""Elementary functions on vectors, since calls to the C library do not vectorise.

Each function reduces its argument, and evaluates a polynomial or a ratio from `coefficients.py`:

    exp x = 2ᵏ·exp r,                       where x = k·log 2 + r and |r| ≤ log(2)/2
    log x = e·log 2 + log((1 + s)/(1 - s)), where x = 2ᵉ(1 + s)/(1 - s) and |s| ≤ 3 - √8
    Φ(-x) = exp(-x²/2)·R(x),                where R is Mills' ratio divided by √(2π)

Φ⁻¹(u) is fitted in the variable -log(4u(1 - u)), as in Giles, "Approximating the erfinv function".
"""

import math
from collections.abc import Callable

import numpy as np
from numba.extending import overload

from . import coefficients as fitted
from .kernel import inline
from .kinds import Lanes
from .simd import Vector, any_lane, convert, maximum, minimum, reinterpret, splat, sqrt, where

_MANTISSA = (1 << 52) - 1
# The bit patterns of some floats.
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_NARROW_ROOT_HALF = int(np.float32(math.sqrt(0.5)).view(np.int32))
_ONE = int(np.float64(1.0).view(np.int64))
_TWO_52 = int(np.float64(2.0**52).view(np.int64))
LOG_2 = math.log(2)
# These sum to log 2. The first has few bits, so its product with an exponent is exact.
LOG_2_HIGH, LOG_2_LOW = 0.693359375, -2.1219444005469057e-4
_PEAK = 1 / math.sqrt(2 * math.pi)
_CENTRE_ENDS, _TAIL_ENDS = 7.0, 36.0  # the ranges of `depth` on which the quantile was fitted


@inline
def polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """Horner's rule, with the constant term first in `coefficients`."""
    value = splat(coefficients[-1], x)
    for k in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[k]
    return value


@inline
def log_reduced(x: Lanes) -> tuple[Lanes, Lanes]:
    """The first half of a float64 logarithm: (s, e) such that x = 2ᵉ(1 + s)/(1 - s)."""
    # Adding 1 - √½ to the bits makes the exponent roll over at √2, not at 2.
    bits = reinterpret(x, np.uint64) + (_ONE - _ROOT_HALF)
    exponent = reinterpret((bits >> 52) | _TWO_52, np.float64) - (2.0**52 + 1023)
    mantissa = reinterpret((bits & _MANTISSA) + _ROOT_HALF, np.float64)
    return (mantissa - 1.0) / (mantissa + 1.0), exponent


@inline
def log_finished(s: Lanes, exponent: Lanes) -> Lanes:
    """The second half of a float64 logarithm, from the results of `log_reduced`."""
    return s * polynomial(fitted.LOG, s * s) + exponent * LOG_2


def log(x: Lanes) -> Lanes:
    """The logarithm, in either precision, of positive numbers that are not subnormal."""
    raise NotImplementedError


@overload(log, jit_options={"forceinline": True}, strict=False)
def _log(x: Vector) -> Callable[[Lanes], Lanes]:
    def narrow(x: Lanes) -> Lanes:
        bits = reinterpret(x, np.int32) - _NARROW_ROOT_HALF
        mantissa = reinterpret((bits & ((1 << 23) - 1)) + _NARROW_ROOT_HALF, np.float32)
        s = (mantissa - 1.0) / (mantissa + 1.0)
        return s * polynomial(fitted.NARROW_LOG, s * s) + convert(bits >> 23, x) * LOG_2

    return narrow if x.dtype.bitwidth == 32 else lambda x: log_finished(*log_reduced(x))


def exp(x: Lanes) -> Lanes:
    """The exponential, in either precision. Within a factor 2 of its limits it is 0 or inf."""
    raise NotImplementedError


@overload(exp, jit_options={"forceinline": True}, strict=False)
def _exp(x: Vector) -> Callable[[Lanes], Lanes]:
    real, integer, digits, bias, series = {
        32: (np.float32, np.uint32, 23, 127, fitted.NARROW_EXP),
        64: (np.float64, np.uint64, 52, 1023, fitted.EXP),
    }[x.dtype.bitwidth]
    # Adding this rounds a number to an integer k, and leaves k + bias in the low bits.
    rounder = 1.5 * 2.0**digits + bias

    def implementation(x: Lanes) -> Lanes:
        x = minimum(maximum(x, -bias * LOG_2), (bias + 1) * LOG_2)
        shifted = x * (1 / LOG_2) + rounder
        whole = shifted - rounder
        rest = (x - whole * LOG_2_HIGH) - whole * LOG_2_LOW
        return polynomial(series, rest) * reinterpret(reinterpret(shifted, integer) << digits, real)

    return implementation


@inline
def normal_density(x: Lanes) -> Lanes:
    return exp(-0.5 * x * x) * _PEAK


@inline
def normal_tail(x: Lanes) -> Lanes:
    """Φ(-|x|), accurate relative to its own size."""
    size = minimum(abs(convert(x, np.float64)), 40.0)
    ratio = polynomial(fitted.MILLS, size) / polynomial(fitted.MILLS_DIVISOR, size)
    return convert(ratio * exp(-0.5 * size * size), x)


@inline
def normal_cdf(x: Lanes) -> Lanes:
    tail = normal_tail(x)
    return where(x > 0.0, 1.0 - tail, tail)


@inline
def quantile(centre: Lanes, depth: Lanes) -> Lanes:
    """Φ⁻¹(u), from `centre` = 2u - 1 and `depth` = -log(4u(1 - u))."""
    z = centre * polynomial(fitted.QUANTILE_CENTRE, depth)
    z = z / polynomial(fitted.QUANTILE_CENTRE_DIVISOR, depth)
    if any_lane(depth > _CENTRE_ENDS):
        root = sqrt(depth)
        r = root - 2.5
        size = polynomial(fitted.QUANTILE_TAIL, r) / polynomial(fitted.QUANTILE_TAIL_DIVISOR, r)
        if any_lane(depth > _TAIL_ENDS):
            r = root - 6.0
            far = polynomial(fitted.QUANTILE_FAR, r) / polynomial(fitted.QUANTILE_FAR_DIVISOR, r)
            size = where(depth > _TAIL_ENDS, far, size)
        z = where(depth > _CENTRE_ENDS, where(centre < 0.0, -size, size), z)
    return z
