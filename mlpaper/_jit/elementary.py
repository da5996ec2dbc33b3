"""Elementary functions on vectors, since calls to the C library do not vectorise."""

import math
from typing import Any

import numpy as np

from . import coefficients as fitted
from .compiler import inline
from .simd import any_lane, convert, maximum, minimum, reinterpret, splat, sqrt, where

_MANTISSA = (1 << 52) - 1
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ONE = int(np.float64(1.0).view(np.int64))
_TWO_52 = int(np.float64(2.0**52).view(np.int64))
_LOG_2 = math.log(2)
_LOG_2_HIGH, _LOG_2_LOW = 0.693359375, -2.1219444005469057e-4
_PEAK = 1 / math.sqrt(2 * math.pi)
_CENTRE_ENDS, _TAIL_ENDS = 7.0, 36.0


@inline
def polynomial(coefficients: Any, x: Any) -> Any:
    value = splat(coefficients[-1], x)
    for k in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[k]
    return value


@inline
def log_reduced(x: Any) -> tuple[Any, Any]:
    """(s, e) with x = 2ᵉ(1 + s)/(1 - s), for positive, normal x: the first half of a logarithm."""
    # Adding 1 - √½ to the bits makes the exponent roll over at √2, not at 2.
    bits = reinterpret(x, np.uint64) + (_ONE - _ROOT_HALF)
    exponent = reinterpret((bits >> 52) | _TWO_52, np.float64) - (2.0**52 + 1023)
    mantissa = reinterpret((bits & _MANTISSA) + _ROOT_HALF, np.float64)
    return (mantissa - 1.0) / (mantissa + 1.0), exponent


@inline
def log_finished(s: Any, exponent: Any) -> Any:
    return s * polynomial(fitted.LOG, s * s) + exponent * _LOG_2


@inline
def log(x: Any) -> Any:
    """For positive, normal numbers of either precision."""
    s, exponent = log_reduced(convert(x, np.float64))
    return convert(log_finished(s, exponent), x)


@inline
def exp(x: Any) -> Any:
    """For either precision. It is zero below -708, and infinite above 709.4."""
    wide = minimum(maximum(convert(x, np.float64), -709.0), 710.0)
    # Adding 1.5·2⁵² rounds to a whole number, and leaves it in the low bits.
    shifted = wide * (1 / _LOG_2) + (1.5 * 2.0**52 + 1023)
    whole = shifted - (1.5 * 2.0**52 + 1023)
    rest = (wide - whole * _LOG_2_HIGH) - whole * _LOG_2_LOW
    power = reinterpret(reinterpret(shifted, np.uint64) << 52, np.float64)
    return convert(polynomial(fitted.EXP, rest) * power, x)


@inline
def normal_density(x: Any) -> Any:
    return exp(-0.5 * x * x) * _PEAK


@inline
def normal_tail(x: Any) -> Any:
    """Φ(-|x|), accurate relative to its own size."""
    size = minimum(abs(convert(x, np.float64)), 40.0)
    ratio = polynomial(fitted.MILLS, size) / polynomial(fitted.MILLS_DIVISOR, size)
    return convert(ratio * exp(-0.5 * size * size), x)


@inline
def normal_cdf(x: Any) -> Any:
    tail = normal_tail(x)
    return where(x > 0.0, 1.0 - tail, tail)


@inline
def quantile(centre: Any, depth: Any) -> Any:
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
