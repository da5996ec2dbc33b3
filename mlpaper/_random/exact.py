"""Exact normals, by inversion: Z = Φ⁻¹(U), where U is uniform on (0, 1)."""

import numpy as np
from numpy.typing import ArrayLike

from .._compiler.elementary import log_finished, log_reduced, quantile
from .._compiler.kernel import Kernel, inline
from .._compiler.kinds import Memory, Record
from .._compiler.memory import INT, array_of, at
from .._compiler.simd import WIDTH, load, load_half, minimum, reinterpret, store
from .bits import fill_words
from .stream import PIECE, fill_kernel, round_up

_SIGN, _MANTISSA = np.uint64(1 << 63), (1 << 52) - 1
_ONE = int(np.float64(1.0).view(np.int64))


@inline
def _finish(work: Memory, out: Memory, count: int) -> None:
    """Turn 2u - 1 in `out` into Φ⁻¹(u), given the reduced logarithm of 4u(1 - u) in `work`."""
    # Several short loops overlap better in the processor than one long one.
    for i in range(0, count, WIDTH // 2):
        store(work, i, -log_finished(load_half(work, i), load_half(work, PIECE + i)))
    for i in range(0, count, WIDTH):
        store(out, i, quantile(load(out, i), load(work, i)))


@inline
def invert_words(words: Memory, work: Memory, out: Memory, count: int) -> None:
    """Turn up to `PIECE` random words into normals.

    A word's top bit is the sign of the normal z. Its low 52 bits give P(|Z| > |z|).
    """
    for i in range(0, count, WIDTH):
        word = load(words, i)
        tails = reinterpret((word & _MANTISSA) | _ONE, np.float64) - (1 - 2.0**-53)
        s, exponent = log_reduced(tails * (2.0 - tails))
        store(work, i, s)
        store(work, PIECE + i, exponent)
        store(out, i, reinterpret(reinterpret(1.0 - tails, np.uint64) | (word & _SIGN), np.float64))
    _finish(work, out, count)


def _fill(stream: Record, out: Memory, rows: int) -> None:
    count = rows * stream.lanes
    for start in range(0, count, PIECE):
        size = min(PIECE, count - start)
        fill_words(stream.state, stream.words, size)
        invert_words(stream.words, stream.work, at(out, start), size)


class _Exact:
    dtype = np.float64
    fill = fill_kernel(_fill, np.float64)
    table = np.empty(0)


EXACT = _Exact()


def _invert(values: Memory, work: Memory, count: int) -> None:
    for start in range(0, count, PIECE):
        piece, size = at(values, start), min(PIECE, count - start)
        for i in range(0, size, WIDTH):
            u = load(piece, i)
            tail = minimum(u, 1.0 - u)
            # 4u(1 - u) is scaled by 2⁶⁰, since `log_reduced` cannot take subnormal numbers.
            s, exponent = log_reduced(tail * 2.0**62 * (1.0 - tail))
            store(work, i, s)
            store(work, PIECE + i, exponent - 60.0)
            store(piece, i, 2.0 * u - 1.0)
        _finish(work, piece, size)


_INVERT = Kernel(_invert, array_of(np.float64), array_of(np.float64), INT)


def as_uniforms(u: ArrayLike) -> np.ndarray:
    values = np.asarray(u, np.float64)
    if values.size and not (values.min() >= 0 and values.max() <= 1):
        bad = values[~((values >= 0) & (values <= 1))].flat[0]
        raise ValueError(f"u holds {bad}, which is not a probability; pass values from 0 to 1")
    return values


def inverse_normal_cdf(u: ArrayLike) -> np.ndarray:
    """Φ⁻¹(u), to a relative error below 1e-14, by the routine behind the engine's exact normals.

    Parameters
    ----------
    u : array_like
        Probabilities from 0 to 1, of any shape.
    """
    values = as_uniforms(u)
    padded = np.full(round_up(values.size, WIDTH), 0.5)
    z = padded[: values.size].reshape(values.shape)
    z[...] = values
    _INVERT.run(padded, np.empty(2 * PIECE), padded.size)
    z[values == 0], z[values == 1] = -np.inf, np.inf
    return z[()]
