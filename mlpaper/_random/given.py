"""Normals that somebody else chose, such as the nodes of a sparse grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._jit.memory import Scratch, pointer_at
from .._jit.simd import WIDTH, load, store
from .stream import Stream, fill_kernel, next_row, round_up


def _fill(stream: Any, out: Any, rows: int) -> None:
    table, lanes = pointer_at(stream.table, np.float64), stream.lanes
    for row in range(rows):
        first = stream.row * stream.table_size + stream.tile * lanes
        for i in range(0, lanes, WIDTH):
            store(out, row * lanes + i, load(table, first + i))
        next_row(stream)


@dataclass(frozen=True)
class _Given:
    table: np.ndarray
    dtype = np.float64
    fill = fill_kernel(_fill, np.float64)


def given_stream(normals: np.ndarray, lanes: int, scratch: Scratch) -> Stream:
    """A started stream whose one block is `normals`, of shape (dimension, samples)."""
    dimension, samples = normals.shape
    table = np.empty((dimension, round_up(samples, lanes)))
    table[:, :samples], table[:, samples:] = normals, normals[:, -1:]
    stream = Stream(_Given(table), dimension, samples, scratch, lanes=lanes)
    stream.start(0, samples)
    return stream
