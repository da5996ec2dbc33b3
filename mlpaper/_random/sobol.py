"""Sobol' points, from SciPy's direction numbers."""

import functools
from typing import Any

import numpy as np

from .._jit.compiler import inline
from .._jit.elementary import normal_cdf
from .._jit.simd import convert, minimum, reinterpret

BITS = 53


@functools.lru_cache(maxsize=64)
def direction_numbers(dimension: int, columns: int) -> np.ndarray:
    """Shape (dimension, columns), as integers of `BITS` bits: enough for 2^columns points."""
    from scipy.stats import qmc

    # In Gray-code order, point 2ᵏ⁺¹ - 1 is direction number k.
    engine, numbers = (
        qmc.Sobol(dimension, scramble=False),
        np.empty((dimension, columns), np.uint64),
    )
    engine.random(1)
    for k in range(columns):
        if k:
            engine.fast_forward(2**k - 1)
        numbers[:, k] = engine.random(1)[0] * 2.0**BITS
    return numbers


@inline
def sobol_point(numbers: Any, index: int) -> Any:
    """One coordinate of a point, from that coordinate's direction numbers."""
    point, k = np.uint64(0), 0
    while index:
        if index & 1:
            point ^= numbers[k]
        index, k = index >> 1, k + 1
    return point


@inline
def shift_from_normal(z: Any) -> Any:
    """Uniform bits for a digital shift."""
    return reinterpret(
        convert(minimum(normal_cdf(z), 1 - 2.0**-BITS) * 2.0**BITS, np.int64), np.uint64
    )


@inline
def as_word(uniform: Any) -> Any:
    """`BITS` uniform bits, as the sign and tail that `exact.invert_words` reads."""
    upper = uniform >> (BITS - 1)
    return (uniform ^ (0 - upper)) & ((1 << (BITS - 1)) - 1) | ((upper ^ 1) << 63)
