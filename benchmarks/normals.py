"""Normal variables, written into a buffer that stays in the first cache."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

from mlpaper import DyadicNormals
from mlpaper._compiler.memory import Scratch, at
from mlpaper._compiler.simd import WIDTH, load, store
from mlpaper._random.approximate import dyadic_transform
from mlpaper._random.exact import EXACT, invert_words
from mlpaper._random.stream import PIECE, Stream, draw

from .harness import Row, each, side_by_side

_COUNT = 1 << 21
_BUFFER = 1 << 14


@numba.njit(nogil=True)
def _draw(streams: Any, out: Any, count: int = _COUNT) -> None:
    for _ in range(count // len(out)):
        draw(streams[0], at(out, 0), len(out) // streams[0].lanes)


@numba.njit
def _exact(words: Any, work: Any, out: Any) -> None:
    for start in range(0, _COUNT, PIECE):
        invert_words(at(words, start % len(words)), work, at(out, 0), PIECE)


@numba.njit
def _dyadic(uniforms: Any, table: Any, out: Any) -> None:
    for start in range(0, _COUNT, len(out)):
        # The inputs change as in a real run, so the processor cannot learn their branches.
        source, shift = at(uniforms, start % len(uniforms)), (start * 40503) % (1 << 24) & ~1
        for i in range(0, len(out), WIDTH):
            store(out, i, dyadic_transform(load(source, i) ^ shift, at(table, 0), 0))


def draw_on_threads(threads: int) -> None:
    """A fixed number of normals, shared among threads that never touch Python."""

    def share(_: int) -> None:
        scratch = Scratch()
        stream = Stream(EXACT, 1, _COUNT, scratch)
        stream.start(0, _COUNT)
        _draw(stream.record, scratch.take(1024), 200 * _COUNT // threads)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(share, range(threads)))


def generation() -> Iterator[Row]:
    scratch, generator = Scratch(), np.random.default_rng(1)
    stream, out = Stream(EXACT, 1, _COUNT, scratch, (1, 2)), scratch.take(_BUFFER)
    stream.start(0, _COUNT)
    numpy, ours = side_by_side(
        lambda: [generator.standard_normal(out=out) for _ in range(_COUNT // _BUFFER)],
        lambda: _draw(stream.record, out),
        repeats=30,
    )
    measure = "exact normals, uniforms included, against"
    yield Row(f"{measure} NumPy", numpy / ours, each(ours, numpy, _COUNT, "number"), at_least=4)
    try:
        import mkl_random
    except ImportError:
        return
    state = mkl_random.RandomState(1, brng="SFMT19937")
    mkl, ours = side_by_side(
        lambda: [state.standard_normal(_BUFFER, method="ICDF") for _ in range(_COUNT // _BUFFER)],
        lambda: _draw(stream.record, out),
        repeats=30,
    )
    yield Row(f"{measure} MKL", mkl / ours, each(ours, mkl, _COUNT, "number"), at_least=1)


def transforms() -> Iterator[Row]:
    scratch, generator = Scratch(), np.random.default_rng(1)
    words, uniforms = scratch.take(_BUFFER, np.uint64), scratch.take(4096, np.int32)
    words[:] = generator.bit_generator.random_raw(_BUFFER)
    uniforms[:] = generator.integers(-(1 << 24), 1 << 24, len(uniforms)) | 1
    work, doubles, floats = scratch.take(2 * PIECE), scratch.take(PIECE), scratch.take(1024, "f4")
    table = DyadicNormals().table
    exact, dyadic = side_by_side(
        lambda: _exact(words, work, doubles), lambda: _dyadic(uniforms, table, floats), repeats=100
    )
    detail = each(dyadic, exact, _COUNT, "number")
    yield Row("dyadic transform against our exact one", exact / dyadic, detail, at_least=7)
