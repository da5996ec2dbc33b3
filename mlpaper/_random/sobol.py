"""Sobol' points, from SciPy's direction numbers."""

import functools

import numpy as np

from .._jit.compiler import Kernel, inline
from .._jit.elementary import normal_cdf
from .._jit.kinds import Lanes, Memory, Word
from .._jit.memory import INT, array_of, at
from .._jit.simd import WIDTH, convert, load, minimum, reinterpret, reversed_bits, splat, store
from .bits import keyed_word
from .exact import invert_words
from .stream import PIECE

BITS = 53
REPLICATES = 2 * WIDTH
_SOBOL_ROWS = 512  # later coordinates matter little, and are pseudo-random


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
def sobol_point(numbers: Memory, index: int) -> Word:
    """One coordinate of a point, from that coordinate's direction numbers."""
    point, k = np.uint64(0), 0
    while index:
        if index & 1:
            point ^= numbers[k]
        index, k = index >> 1, k + 1
    return point


@inline
def shift_from_normal(z: Lanes) -> Word:
    """Uniform bits for a digital shift."""
    return reinterpret(
        convert(minimum(normal_cdf(z), 1 - 2.0**-BITS) * 2.0**BITS, np.int64), np.uint64
    )


@inline
def as_word(uniform: Word) -> Word:
    """`BITS` uniform bits, as the sign and tail that `exact.invert_words` reads."""
    upper = uniform >> (BITS - 1)
    return (uniform ^ (0 - upper)) & ((1 << (BITS - 1)) - 1) | ((upper ^ 1) << 63)


@inline
def _scrambled(point: Word, seed: Word) -> Word:
    """Owen's nested scramble, by hashing (Burley, 2020, with Vegdahl's constants).

    On reversed bits, each step lets a digit depend only on the seed and the digits before it.
    """
    x = reversed_bits(point)
    x ^= x * 0x3D20ADEA
    x += seed
    x *= (seed >> 16) | 1
    x ^= x * 0x05526C56
    x ^= x * 0x53A22864
    return reversed_bits(x)


def _scrambled_normals(
    numbers: Memory,
    key: Memory,
    first: int,
    seeds: Memory,
    words: Memory,
    work: Memory,
    out: Memory,
) -> None:
    rows, samples = out.shape
    for row in range(rows):
        for lane in range(REPLICATES):
            seeds[lane] = keyed_word(key, row * REPLICATES + lane) >> np.uint64(32)
        point, last = np.uint64(0), 0
        for start in range(0, samples, PIECE):
            size = min(PIECE, samples - start)
            for i in range(0, size, REPLICATES):
                index = first + (start + i) // REPLICATES
                if row < len(numbers):
                    point ^= sobol_point(at(numbers, row * numbers.shape[1]), index ^ last)
                else:
                    point = keyed_word(key, -1 - (row << 32) - index)
                last = index
                for lane in range(0, REPLICATES, WIDTH):
                    seed = load(seeds, lane)
                    high = _scrambled(splat(point >> np.uint64(BITS - 32), seed), seed)
                    low = ((high ^ seed) * 0x2C1B3C6D) >> (64 - BITS)
                    bits = convert(high, np.uint64) << (BITS - 32) | convert(low, np.uint64)
                    store(words, i + lane, as_word(bits))
            invert_words(words, work, at(out, row * samples + start), size)


_SCRAMBLED_NORMALS = Kernel(
    _scrambled_normals,
    *(array_of(np.uint64, 2), array_of(np.uint64), INT),
    *(array_of(np.uint32), array_of(np.uint64), array_of(np.float64), array_of(np.float64, 2)),
)


def sobol_normals(first: int, key: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Fill `out`, of shape (dimension, points·REPLICATES): each point under each scramble."""
    dimension, points = len(out), out.shape[1] // REPLICATES
    rows = min(1 << (dimension - 1).bit_length(), _SOBOL_ROWS)
    numbers = direction_numbers(rows, max(12, (first + points - 1).bit_length()))
    seeds = np.empty(REPLICATES, np.uint32)
    _SCRAMBLED_NORMALS.run(
        numbers, key, first, seeds, np.empty(PIECE, np.uint64), np.empty(2 * PIECE), out
    )
    return out
