"""Randomised Sobol' points, as normals.

A coordinate of point n is the exclusive or of that coordinate's direction numbers vₖ, over the bits
k that are set in n. The direction numbers are SciPy's copy of those of Joe and Kuo (2008),
"Constructing Sobol sequences with better two-dimensional projections". The points are randomised
by a digital shift, or by the scramble of Burley (2020), "Practical hash-based Owen scrambling".
"""

import functools
from pathlib import Path

import numpy as np
import scipy
from scipy.special import ndtr

from .._compiler.elementary import normal_cdf
from .._compiler.kernel import Kernel, inline
from .._compiler.kinds import Lanes, Memory
from .._compiler.memory import INT, array_of, at
from .._compiler.simd import WIDTH, convert, load, minimum, reinterpret, reversed_bits, splat, store
from .bits import keyed_word
from .exact import inverse_normal_cdf, invert_words
from .stream import PIECE

BITS = 53
"""The binary digits of each coordinate."""
SCRAMBLES = 2 * WIDTH
"""The default number of independent randomisations, whose spread gives the error bar."""
_MOST_ROWS = 2048  # coordinates whose direction numbers are kept in memory
_SOBOL_ROWS = 512  # later coordinates matter little, and are pseudo-random


@functools.cache
def _joe_and_kuo() -> tuple[np.ndarray, np.ndarray]:
    """The primitive polynomials and their initial direction numbers.

    SciPy's file is read directly, since importing `scipy.stats` takes longer than most runs do.
    """
    with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        return table["poly"][:_MOST_ROWS], table["vinit"][:_MOST_ROWS]


@functools.lru_cache(maxsize=64)
def direction_numbers(dimension: int, columns: int) -> np.ndarray:
    """The direction numbers for 2^columns points, over (coordinate, column), of `BITS` bits."""
    polynomials, starts = _joe_and_kuo()
    rows = [[1] * columns]
    for polynomial, start in zip(polynomials[1:dimension].tolist(), starts[1:], strict=False):
        degree = polynomial.bit_length() - 1
        row = start[: min(degree, columns)].tolist()
        while len(row) < columns:  # the recurrence of the primitive polynomial
            number = row[-degree]
            for k in range(1, degree + 1):
                number ^= (polynomial >> (degree - k) & 1) * row[-k] << k
            row.append(number)
        rows.append(row)
    return np.array(rows, np.uint64) << np.arange(BITS - 1, BITS - 1 - columns, -1, dtype=np.uint64)


@inline
def sobol_point(numbers: Memory, index: int) -> np.uint64:
    """One coordinate of a point, from that coordinate's direction numbers."""
    point, k = np.uint64(0), 0
    while index:
        if index & 1:
            point ^= numbers[k]
        index, k = index >> 1, k + 1
    return point


@inline
def shift_from_normal(z: Lanes) -> Lanes:
    """Turn a normal into `BITS` uniform bits, for a digital shift."""
    uniform = minimum(normal_cdf(z), 1 - 2.0**-BITS)
    return reinterpret(convert(uniform * 2.0**BITS, np.int64), np.uint64)


@inline
def as_word(uniform: Lanes) -> Lanes:
    """Turn `BITS` uniform bits into the sign and the tail that `exact.invert_words` reads."""
    upper = uniform >> (BITS - 1)
    return (uniform ^ (0 - upper)) & ((1 << (BITS - 1)) - 1) | ((upper ^ 1) << 63)


@inline
def _scrambled(point: Lanes, seed: Lanes) -> Lanes:
    """Owen's nested scramble of 32 digits, by Burley's hash with Vegdahl's constants.

    With the bits reversed, each step lets a digit depend only on the seed and on earlier digits.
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
    (rows, samples), scrambles = out.shape, len(seeds)
    for row in range(rows):
        for lane in range(scrambles):
            seeds[lane] = keyed_word(key, row * scrambles + lane) >> np.uint64(32)
        point, last = np.uint64(0), 0
        for start in range(0, samples, PIECE):
            size = min(PIECE, samples - start)
            for i in range(0, size, scrambles):
                index = first + (start + i) // scrambles
                if row < len(numbers):
                    # A point is linear in the bits of its index, so only changed bits count.
                    point ^= sobol_point(at(numbers, row * numbers.shape[1]), index ^ last)
                else:
                    point = keyed_word(key, -1 - (row << 32) - index)
                last = index
                for lane in range(0, scrambles, WIDTH):
                    seed = load(seeds, lane)
                    high = _scrambled(splat(point >> np.uint64(BITS - 32), seed), seed)
                    # Only 32 digits are scrambled. The rest are a hash of those.
                    low = ((high ^ seed) * 0x2C1B3C6D) >> (64 - BITS)
                    bits = convert(high, np.uint64) << (BITS - 32) | convert(low, np.uint64)
                    store(words, i + lane, as_word(bits))
            invert_words(words, work, at(out, row * samples + start), size)


_SCRAMBLED_NORMALS = Kernel(
    _scrambled_normals,
    *(array_of(np.uint64, 2), array_of(np.uint64), INT),
    *(array_of(np.uint32), array_of(np.uint64), array_of(np.float64), array_of(np.float64, 2)),
)


def sobol_normals(
    first: int, key: np.ndarray, out: np.ndarray, scrambles: int = SCRAMBLES
) -> np.ndarray:
    """Fill `out` with the points from number `first` on, as normals.

    `out` has shape (dimension, points·scrambles). The scrambles of one point are adjacent.
    """
    dimension, points = len(out), out.shape[1] // scrambles
    rows = min(1 << (dimension - 1).bit_length(), _SOBOL_ROWS)
    numbers = direction_numbers(rows, max(12, (first + points - 1).bit_length()))
    seeds, words = np.empty(scrambles, np.uint32), np.empty(PIECE, np.uint64)
    _SCRAMBLED_NORMALS.run(numbers, key, first, seeds, words, np.empty(2 * PIECE), out)
    return out


def shifted_normals(seeds: np.ndarray, count: int) -> np.ndarray:
    """The first `count` points, as normals over (coordinate, point, sample).

    Each sample's digital shift comes from its `seeds`, which are normals over (coordinate, sample).
    """
    points = np.zeros((len(seeds), 1), np.uint64)
    for numbers in direction_numbers(len(seeds), max(1, (count - 1).bit_length())).T:
        points = np.hstack([points, points ^ numbers[:, None]])
    shifts = (np.minimum(ndtr(seeds), 1 - 2.0**-BITS) * 2.0**BITS).astype(np.uint64) | np.uint64(1)
    return inverse_normal_cdf((points[:, :count, None] ^ shifts[:, None]) * 2.0**-BITS)
