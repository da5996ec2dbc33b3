"""A stream supplies a problem's kernel with normals, whatever their source.

A block of samples is processed in tiles of `lanes` samples. For each tile a kernel must draw
exactly `dimension` rows of `lanes` normals. It draws a few rows at a time, so its memory does not
grow with the level.
"""

import functools
from collections.abc import Callable
from typing import Protocol

import numba
import numpy as np
from numpy.typing import ArrayLike

from .._compiler.kernel import Kernel, inline
from .._compiler.kinds import DType, Memory, Record
from .._compiler.memory import (
    INT,
    Scratch,
    array_of,
    at,
    call,
    pointer_at,
    pointer_to,
    record_reader,
)
from .._compiler.simd import WIDTH, convert, load, store
from .bits import STATE_WORDS, keyed_word

MOST_LANES = 1024
PIECE = 256
"""Normals are made in pieces of this many, so that the working arrays stay in the L1 cache."""
_ROWS_AT_ONCE = 16  # that `draw_block` asks its source for
PLACE_WORDS = STATE_WORDS + 2

# With Bakhvalov's trick (see uniforms.py), the tiles of a group are only pairwise independent.
# A block must keep enough independent groups for the central limit theorem to apply.
_FEWEST_GROUPS, _MOST_REUSE = 16, 32

_LAYOUT = np.dtype(
    [
        ("state", np.uint64, STATE_WORDS),  # of the generators
        ("words", np.uint64, PIECE),  # this and the next are working arrays
        ("work", np.float64, 2 * PIECE),
        ("key", np.uint64, 2),
        ("shift_key", np.uint64),  # seeds the shifts of Bakhvalov's trick
        ("fill", np.int64),  # address of the source's kernel
        ("drift", np.int64),  # address of what `drift.shift_stream` adds
        ("table", np.int64),  # address of the source's numbers
        ("table_size", np.int64),
        ("pool", np.int64),  # address of working memory, for one tile of uniforms or one row
        ("coupled", np.int64),  # whether approximate normals follow the exact ones' uniforms
        ("narrow", np.int64),  # whether the normals are float32
        ("dimension", np.int64),
        ("samples", np.int64),
        ("lanes", np.int64),
        ("reuse", np.int64),  # tiles in a group that shares one pool of uniforms
        ("tile", np.int64),  # this and the next say which normals come next
        ("row", np.int64),
    ],
    align=True,
)
STREAM = numba.from_dtype(_LAYOUT)
STREAMS = array_of(_LAYOUT)
stream_at = record_reader(_LAYOUT)


class Source(Protocol):
    """A kind of normal variable, such as exact or approximate, that a stream can draw."""

    @property
    def dtype(self) -> DType: ...

    @property
    def fill(self) -> Kernel:
        """A kernel made by `fill_kernel`."""

    @property
    def table(self) -> np.ndarray:
        """The numbers that the kernel finds at `stream.table`."""


def fill_kernel(function: Callable[[Record, Memory, int], None], dtype: DType) -> Kernel:
    """`function(stream, out, rows)` must write the next `rows` rows of `stream.lanes` normals."""
    return Kernel(function, STREAM, pointer_to(dtype), INT)


@inline
def draw(stream: Record, out: Memory, rows: int) -> None:
    """Write the next `rows` rows of normals to `out`."""
    call(stream.fill, (stream, out, rows))


@inline
def draw_doubles(stream: Record, out: Memory, rows: int) -> None:
    """`draw`, for a kernel that works in float64 whatever the source."""
    draw(stream, out, rows)
    if stream.narrow:
        floats = pointer_at(out, np.float32)
        # Widen in place, from the end, so that no float is overwritten before it is read.
        for i in range(rows * stream.lanes - WIDTH, -1, -WIDTH):
            store(out, i, convert(load(floats, i), out))


@inline
def save_place(stream: Record, place: Memory) -> None:
    """Save the stream's position, in `PLACE_WORDS` words, for `return_to_place`."""
    for word in range(STATE_WORDS):
        place[word] = stream.state[word]
    place[STATE_WORDS], place[STATE_WORDS + 1] = stream.tile, stream.row


@inline
def return_to_place(stream: Record, place: Memory) -> None:
    """Go back to a saved position, from which the same normals follow again."""
    for word in range(STATE_WORDS):
        stream.state[word] = place[word]
    stream.tile, stream.row = place[STATE_WORDS], place[STATE_WORDS + 1]


@inline
def next_row(stream: Record) -> None:
    stream.row += 1
    if stream.row == stream.dimension:
        stream.row = 0
        stream.tile += 1


def _start(streams: Memory, block: int, samples: int, lanes: int, reuse: int) -> None:
    stream = streams[0]
    first = block * (STATE_WORDS + 1)
    for word in range(STATE_WORDS):
        stream.state[word] = keyed_word(stream.key, first + word)
    stream.shift_key = keyed_word(stream.key, first + STATE_WORDS)
    stream.samples, stream.lanes, stream.reuse = samples, lanes, reuse
    stream.tile, stream.row = 0, 0


_START = Kernel(_start, STREAMS, INT, INT, INT, INT)


def _draw_block(streams: Memory, rows: Memory, out: Memory) -> None:
    stream, (dimension, stride), (chunk, lanes) = streams[0], out.shape, rows.shape
    for start in range(0, stream.samples, lanes):
        for first in range(0, dimension, chunk):
            draw(stream, at(rows, 0), min(chunk, dimension - first))
            for row in range(min(chunk, dimension - first)):
                for i in range(0, lanes, WIDTH):
                    store(out, (first + row) * stride + start + i, load(rows, row * lanes + i))


@functools.cache
def _block_kernel(dtype: DType) -> Kernel:
    return Kernel(_draw_block, STREAMS, array_of(dtype, 2), array_of(dtype, 2))


def tile_lanes(dimension: int) -> int:
    """The samples in a tile: enough to hide the cost of a call, few enough for the L1 cache."""
    if dimension <= 1:
        return MOST_LANES
    return 256 if dimension <= 64 else 64


def round_up(count: int, multiple: int) -> int:
    return count + -count % multiple


class Stream:
    """Blocks of up to `capacity` samples, each sample with `dimension` normals.

    The normals of a block are determined by `key` and by the block's number. With `coupled`,
    approximate normals come from the same uniforms as the exact normals of a stream with that key.
    Otherwise samples may share random bits, by Bakhvalov's trick (see `uniforms.py`).
    """

    identifies = False
    """True if the outputs are used to recognise a saved run. Such outputs must not change between
    releases, so a problem then leaves out later refinements that do not change its mean."""

    def __init__(
        self,
        source: Source,
        dimension: int,
        capacity: int,
        scratch: Scratch,
        key: ArrayLike = (0, 0),
        coupled: bool = True,
        lanes: int | None = None,
    ) -> None:
        self.dtype, self.dimension, self._coupled = source.dtype, dimension, coupled
        self.lanes = min(lanes or tile_lanes(dimension), round_up(capacity, WIDTH))
        self.capacity = round_up(capacity, self.lanes)
        pool_rows = dimension if self._reuse(capacity) > 1 else 1
        self._table, self._pool = source.table, scratch.take((pool_rows, self.lanes), np.int32)
        self.record = scratch.take(1, _LAYOUT)
        for field, value in {
            "key": key,
            "fill": source.fill.address,
            "table": self._table.ctypes.data,
            "table_size": self._table.shape[-1],
            "pool": self._pool.ctypes.data,
            "coupled": coupled,
            "narrow": source.dtype == np.float32,
            "dimension": dimension,
        }.items():
            self.record[field] = value

    def start(self, block: int, samples: int) -> None:
        """Begin the block with this number."""
        self._block = block, samples, self.lanes, self._reuse(samples)
        self._computed: dict[object, np.ndarray] = {}
        self.rewind()

    def rewind(self) -> None:
        """Go back to the start of the block, to draw the same normals again."""
        _START.run(self.record, *self._block)

    def once(self, key: object, compute: Callable[[int], np.ndarray], samples: int) -> np.ndarray:
        """`compute(samples)`, unless a problem has already computed `key` on this block."""
        if key not in self._computed:
            self._computed[key] = compute(samples)
        return self._computed[key]

    def draw_block(self) -> np.ndarray:
        """The whole block at once, shape (dimension, capacity), for a problem written in NumPy."""
        out: np.ndarray = np.zeros((self.dimension, self.capacity), self.dtype)
        rows: np.ndarray = np.empty((_ROWS_AT_ONCE, self.lanes), self.dtype)
        _block_kernel(self.dtype).run(self.record, rows, out)
        return out

    def _reuse(self, samples: int) -> int:
        """The number of tiles that share one pool of uniforms."""
        groups_allow = samples // self.lanes // _FEWEST_GROUPS
        return 1 if self._coupled else max(1, min(groups_allow, _MOST_REUSE))
