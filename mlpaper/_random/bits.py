"""Random bits, from eight xoshiro256++ generators that run side by side in one vector.

The generator is from Blackman and Vigna (2021), "Scrambled linear pseudorandom number generators".
It is seeded by SplitMix64, from Steele, Lea and Flood (2014), "Fast splittable pseudorandom number
generators".
"""

import numpy as np

from .._compiler.kernel import inline
from .._compiler.kinds import Memory
from .._compiler.memory import at
from .._compiler.simd import WIDTH, load_half, store

GENERATORS = WIDTH // 2
STATE_WORDS = 4 * GENERATORS

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inline
def scramble(key: np.uint64, counter: int) -> np.uint64:
    """Output number `counter` of SplitMix64 seeded with `key`."""
    x = key + _GOLDEN * np.uint64(counter)
    x = (x ^ (x >> np.uint64(30))) * _MULTIPLIERS[0]
    x = (x ^ (x >> np.uint64(27))) * _MULTIPLIERS[1]
    return x ^ (x >> np.uint64(31))


@inline
def keyed_word(key: Memory, counter: int) -> np.uint64:
    """A random word for a 128-bit key and a counter."""
    return scramble(scramble(key[0], counter) ^ key[1], 1)


@inline
def _fill(state: Memory, apart: int, out: Memory, count: int, stride: int) -> None:
    """Write `count` vectors of words, `stride` apart. The four vectors of `state` lie `apart`."""
    a, b = load_half(state, 0), load_half(state, apart)
    c, d = load_half(state, 2 * apart), load_half(state, 3 * apart)
    for i in range(count):
        both = a + d
        store(out, i * stride, ((both << 23) | (both >> 41)) + a)
        shifted = b << 17
        c ^= a
        d ^= b
        b ^= c
        a ^= d
        c ^= shifted
        d = (d << 45) | (d >> 19)
    store(state, 0, a)
    store(state, apart, b)
    store(state, 2 * apart, c)
    store(state, 3 * apart, d)


@inline
def fill_words(state: Memory, out: Memory, count: int) -> None:
    """Write `count` random 64-bit words, a multiple of `GENERATORS`, and advance `state`."""
    _fill(state, GENERATORS, out, count // GENERATORS, GENERATORS)


@inline
def fill_columns(states: Memory, out: Memory, rows: int, lanes: int) -> None:
    """Write rows of words, each lane from a generator of its own. `states` has four rows."""
    for i in range(0, lanes, GENERATORS):
        _fill(at(states, i), lanes, at(out, i), rows, lanes)
