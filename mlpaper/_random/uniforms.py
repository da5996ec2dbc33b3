"""24-bit uniforms for approximate normals: coupled to the exact normals, or pairwise independent.

A uniform is stored as an odd integer s with |s| < 2²⁴, which float32 holds exactly. The sign of s
is the sign of the normal, and |s|/2²⁵ is the probability of the tail beyond that normal.

Uncoupled uniforms use Bakhvalov's trick. Tiles come in groups that share a pool A of uniforms, and
lane i of tile j gets A[row, i] xor B[row, j], where B is random too. Any two samples are then
independent, and so are all the uniforms within one sample. Means and variances are therefore those
of independent sampling, at the cost of one instruction for each number. Groups are independent.
"""

from collections.abc import Callable

import numpy as np

from .._compiler.kernel import Kernel, inline
from .._compiler.kinds import Lanes, Memory, Record
from .._compiler.memory import at, pointer_at
from .._compiler.simd import WIDTH, convert, load, load_half, reinterpret, store
from .bits import fill_words, scramble
from .stream import PIECE, fill_kernel, next_row

BITS = 24


@inline
def _refill(stream: Record, pool: Memory) -> None:
    """Draw a row of new uniforms. A coupled one takes a whole word, as an exact normal does."""
    words = stream.words
    if stream.coupled:
        for start in range(0, stream.lanes, PIECE):
            size = min(PIECE, stream.lanes - start)
            fill_words(stream.state, words, size)
            for i in range(0, size, WIDTH):
                word = load(words, i)
                tail = (convert(word >> (52 - BITS), np.int32) & ((1 << BITS) - 1)) | 1
                sign = convert(word >> 32, np.int32) >> 31
                store(pool, start + i, (tail ^ sign) - sign)
    else:
        for start in range(0, stream.lanes, PIECE):
            size = min(PIECE, stream.lanes - start)
            fill_words(stream.state, words, size // 2)
            for i in range(0, size, WIDTH):
                halves = reinterpret(load_half(words, i // 2), np.int32)
                store(pool, start + i, (halves >> (31 - BITS)) | 1)


def approximate_fill(transform: Callable[[Lanes, Memory, int], Lanes]) -> Kernel:
    """The kernel that draws `transform(uniforms, table, table_size)` for a stream."""

    def fill(stream: Record, out: Memory, rows: int) -> None:
        table, size, lanes = pointer_at(stream.table, np.float32), stream.table_size, stream.lanes
        for row in range(rows):
            pool = pointer_at(stream.pool, np.int32)
            if stream.reuse > 1:
                pool = at(pool, stream.row * lanes)
            shift = np.int64(0)
            if np.uint32(stream.tile) % np.uint32(stream.reuse) == 0:
                _refill(stream, pool)
            else:
                word = scramble(stream.shift_key, stream.tile * stream.dimension + stream.row)
                shift = (np.int64(word) >> (63 - BITS)) & ~1
            target = at(out, row * lanes)
            for i in range(0, lanes, WIDTH):
                store(target, i, transform(load(pool, i) ^ shift, table, size))
            next_row(stream)

    return fill_kernel(fill, np.float32)
