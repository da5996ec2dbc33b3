"""The compiled loop that fills in a skeleton's bridges, and drops the paths that have ended.

It keeps two tiles. The *whole* tile has a lane for each sample, and holds the prices on all dates.
The *live* tile holds only the present states of the paths that go on, side by side, so that the
steps waste no lanes.
"""

import numpy as np

from ..._compiler.formulas.stage import run
from ..._compiler.kernel import Kernel, inline
from ..._compiler.kinds import Memory, Record
from ..._compiler.memory import array_of, at, layout, pointer_at
from ..._compiler.simd import WIDTH, load, store
from ..._random.bits import fill_columns, scramble
from ..._random.exact import invert_words
from ..._random.stream import PIECE, STREAMS, draw_doubles
from ..kernels import coarsen, correlate, finish, machine_at, restart, take_steps

# `samples` has the sample of each live lane, and `generators` its four words of random state.
# `left` has the part of each Brownian increment of the span that is still to come.
TILES = layout(
    integers="""
        machine knots counts ratio chunk depth rows count lanes steps_taken
        whole live left samples generators z sums words kept places
    """
)


@inline
def _narrow(rows: Memory, count: int, tiles: Record, going_on: int, lanes: int) -> None:
    """Keep the lanes in `places`, in rows of `lanes` numbers. The last path fills up its vector."""
    places = pointer_at(tiles.places, np.int64)
    for row in range(count):
        for i in range(going_on):
            rows[row * lanes + i] = rows[row * tiles.lanes + places[i]]
        for i in range(going_on, lanes):
            rows[row * lanes + i] = rows[row * lanes + going_on - 1]


@inline
def _spread(live: Memory, rows: int, tiles: Record, whole: Memory, width: int) -> None:
    """Copy some rows of the live tile to their samples' lanes in the whole tile."""
    samples = pointer_at(tiles.samples, np.int64)
    for row in range(rows):
        source, target = at(live, row * tiles.lanes), at(whole, row * width)
        for i in range(tiles.count):
            target[samples[i]] = source[i]


@inline
def _bridge(stream: Record, tiles: Record, steps: int, h: float, time_left: float) -> None:
    """The normals of the next steps, given the increments that are left of the span.

    With the time τ left, a step takes h/τ of what is left, and has the variance h·(τ - h)/τ.
    """
    z, left = pointer_at(tiles.z, np.float64), pointer_at(tiles.left, np.float64)
    words, factors = pointer_at(tiles.words, np.uint64), machine_at(tiles.machine).factors
    width = factors * tiles.lanes
    fill_columns(pointer_at(tiles.generators, np.uint64), words, steps * factors, tiles.lanes)
    for start in range(0, steps * width, PIECE):
        invert_words(at(words, start), stream.work, at(z, start), min(PIECE, steps * width - start))
    root = np.sqrt(h)
    for n in range(steps):
        tau, row = time_left - n * h, at(z, n * width)
        pull, spread = root / tau, np.sqrt(1 - h / tau) if tau > h * (1 + 1e-9) else 0.0
        for i in range(0, width, WIDTH):
            normal = pull * load(left, i) + spread * load(row, i)
            store(row, i, normal)
            store(left, i, load(left, i) - root * normal)


@inline
def _cross(stream: Record, tiles: Record, interval: int, span_end: float, width: int) -> None:
    """Take the live paths of every grid through one interval, and store their prices."""
    machine, lanes, ratio = machine_at(tiles.machine), tiles.lanes, tiles.ratio
    knots, count = pointer_at(tiles.knots, np.float64), pointer_at(tiles.counts, np.int64)[interval]
    live, whole = pointer_at(tiles.live, np.float64), pointer_at(tiles.whole, np.float64)
    fine, coarse = pointer_at(tiles.z, np.float64), pointer_at(tiles.sums, np.float64)
    h, kept = (knots[interval + 1] - knots[interval]) / count, pointer_at(tiles.kept, np.float64)
    for first in range(0, count, tiles.chunk):
        steps, t = min(tiles.chunk, count - first), knots[interval] + first * h
        _bridge(stream, tiles, steps, h, span_end - t)
        correlate(machine, fine, steps, lanes)
        noises, fineness = fine, 1
        for path in range(tiles.depth):
            if path:
                steps, fineness = steps // ratio, fineness * ratio
                coarsen(noises, coarse, steps, ratio, machine.factors * lanes)
                noises = coarse
            x, step, scale = at(live, path * machine.started * lanes), h * fineness, np.sqrt(h)
            take_steps(
                machine, interval, t, step, scale, x, noises, fine, x, steps, fineness, lanes
            )
    date = pointer_at(machine.dates, np.int64)[interval] if machine.kept else 0
    for path in range(tiles.depth):
        x = at(live, path * machine.started * lanes)
        run(machine.event, interval, (0.0, 0.0, 0.0, x, x, kept, 0, 0, lanes, 1, lanes))
        row = path * tiles.rows + machine.history + date * machine.kept
        _spread(kept, machine.kept, tiles, at(whole, row * width), width)
    tiles.steps_taken += count * lanes


@inline
def _drop_ended(tiles: Record, has_ended: int, width: int) -> None:
    """Drop each sample whose contract has ended on all its grids."""
    whole, ended = pointer_at(tiles.whole, np.float64), pointer_at(tiles.z, np.float64)
    samples, places = pointer_at(tiles.samples, np.int64), pointer_at(tiles.places, np.int64)
    for path in range(tiles.depth):
        x, out = at(whole, path * tiles.rows * width), at(ended, path * width)
        run(has_ended, 0, (0.0, 0.0, 0.0, x, x, out, 0, 0, width, 1, width))
    going_on = 0
    for i in range(tiles.count):
        is_over = True
        for path in range(tiles.depth):
            is_over &= ended[path * width + samples[i]] == 1
        places[going_on] = i
        going_on += not is_over
    lanes, states = going_on + -going_on % WIDTH, tiles.depth * machine_at(tiles.machine).started
    _narrow(pointer_at(tiles.live, np.int64), states, tiles, going_on, lanes)
    _narrow(pointer_at(tiles.generators, np.int64), 4, tiles, going_on, lanes)
    _narrow(samples, 1, tiles, going_on, lanes)
    tiles.count, tiles.lanes = going_on, lanes


def _simulate(streams: Memory, records: Memory, spans: Memory, given: Memory, out: Memory) -> None:
    """A row of `spans` has its first interval, the next span's, and the stage that finds ends."""
    stream, tiles = streams[0], records[0]
    machine, width, (depth, outputs, stride) = machine_at(tiles.machine), stream.lanes, out.shape
    live, whole = pointer_at(tiles.live, np.float64), pointer_at(tiles.whole, np.float64)
    samples, left = pointer_at(tiles.samples, np.int64), pointer_at(tiles.left, np.float64)
    knots, generators = pointer_at(tiles.knots, np.float64), pointer_at(tiles.generators, np.uint64)
    seeds, states = pointer_at(given[-1].ctypes.data, np.uint64), machine.started
    for start in range(0, stream.samples, width):
        draw_doubles(stream, at(given, 0), len(given))
        tiles.count = tiles.lanes = width
        for i in range(width):
            samples[i] = i
            for word in range(4):
                generators[word * width + i] = scramble(scramble(seeds[i], 0), word)
        for path in range(depth):
            restart(machine, at(live, path * states * width), width)
        for span in range(len(spans)):
            first, last, has_ended = spans[span, 0], spans[span, 1], spans[span, 2]
            root = np.sqrt(knots[last] - knots[first])
            for k in range(machine.factors):
                for i in range(tiles.lanes):
                    left[k * tiles.lanes + i] = root * given[span * machine.factors + k, samples[i]]
            for interval in range(first, last):
                _cross(stream, tiles, interval, knots[last], width)
            for path in range(depth):
                x = at(live, path * states * tiles.lanes)
                _spread(x, states, tiles, at(whole, path * tiles.rows * width), width)
            if has_ended:
                _drop_ended(tiles, has_ended, width)
            if not tiles.count:
                break
        for path in range(depth):
            target = at(out, path * outputs * stride + start)
            finish(machine, at(whole, path * tiles.rows * width), target, stride, width)


SIMULATE = Kernel(
    _simulate,
    *(STREAMS, array_of(TILES), array_of(np.int64, 2)),
    *(array_of(np.float64, 2), array_of(np.float64, 3)),
)
