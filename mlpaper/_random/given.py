"""A stream of normals that the caller supplies, such as the nodes of a sparse grid."""

import numpy as np

from .._compiler.kinds import Memory, Record
from .._compiler.memory import Scratch, pointer_at
from .._compiler.simd import WIDTH, load, store
from .stream import Stream, fill_kernel, next_row, round_up


def _fill(stream: Record, out: Memory, rows: int) -> None:
    table, lanes = pointer_at(stream.table, np.float64), stream.lanes
    for row in range(rows):
        first = stream.row * stream.table_size + stream.tile * lanes
        for i in range(0, lanes, WIDTH):
            store(out, row * lanes + i, load(table, first + i))
        next_row(stream)


class _Given:
    dtype = np.float64
    fill = fill_kernel(_fill, np.float64)
    table = np.empty(0)


class GivenStream(Stream):
    def __init__(self, dimension: int, capacity: int, lanes: int, scratch: Scratch) -> None:
        super().__init__(_Given(), dimension, capacity, scratch, lanes=lanes)

    def give(self, normals: np.ndarray) -> int:
        """Start a block with these normals, over (dimension, sample). Return how many samples."""
        samples = normals.shape[1]
        if samples % self.lanes:
            padded = np.empty((len(normals), round_up(samples, self.lanes)))
            padded[:, :samples], padded[:, samples:] = normals, normals[:, -1:]
            normals = padded
        self._table = table = np.ascontiguousarray(normals, np.float64)
        self.record["table"], self.record["table_size"] = table.ctypes.data, table.shape[1]
        self.start(0, samples)
        return samples

    def draw_block(self) -> np.ndarray:
        """Return the given normals without a copy, unless a drift has been added to the stream."""
        as_given = self.record["fill"][0] == _Given.fill.address
        return self._table if as_given else super().draw_block()
