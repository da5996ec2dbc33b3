"""The compiled loop for paths with jumps, on grids that hold each path's own jumps.

See Xia and Giles (2012), Multilevel path simulation for jump-diffusion SDEs.

A step of the coarsest grid spans some fine steps, which are its *slots*. Each jump within it
starts another copy of the slots, which takes over what comes after the jump. The slot that the jump
falls in is split by a Brownian bridge, and slots that are left with nothing are skipped. Every slot
has its length and its jump as further noises. Those add up as increments do, so the coarse paths
come from sums of slots, as they do without jumps.

A sample's first normals give its jumps on every level, so that scouts, drifts and Sobol' points can
steer them. They are, in order:

1. the number of jumps N;
2. the size that is furthest out in either tail of its law;
3. the sum of the normal scores of the other sizes;
4. and 5. the times of the first two jumps that are drawn;
6. the seed of the pseudo-random numbers for all the rest.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._compiler.formulas.functions import where
from .._compiler.formulas.machine import Formulas, Machine
from .._compiler.formulas.nodes import SCALE, ZERO, H, Node, noise, state, substituted
from .._compiler.kernel import Kernel, inline, subroutine
from .._compiler.kinds import Memory, Record
from .._compiler.memory import INT, Scratch, array_of, at, layout, pointer_at
from .._compiler.simd import WIDTH, load, splat, store
from .._core.problem import BlockFunction
from .._random.bits import scramble
from .._random.stream import STREAMS, Stream, draw_doubles
from .grid import JUMP_NORMALS, Grids
from .kernels import Kernels, correlate, end_interval, finish, machine_at, restart, step_paths
from .models.jumps import HAS_JUMPED, SIZE
from .models.size_law import size_at

_LENGTH, _FLAG, _SIZE, _EXTRA = range(4)  # the places of a slot's further noises, and their number
_CLOCK = "clock"
_SLIVER = 1e-12  # the least share of a slot on either side of a jump
_ROOT_HALF = math.sqrt(0.5)
# `times` and `sizes` are over (lane, jump), and a lane's times end with infinity. For each lane,
# `coming` has the index of its next jump, `due` that jump's time, and `seeds` its random state.
_TILE = layout(integers="lanes factors span most times sizes coming due seeds")


def between_jumps(machine: Machine) -> Machine:
    """The machine for slots, whose lengths differ from path to path."""
    length, flag, size = (noise(machine.factors + k) for k in range(_EXTRA))
    h, root = SCALE * SCALE * length, np.sqrt(length)
    jump = {HAS_JUMPED.detail: flag, SIZE.detail: size}

    def in_a_step(x: Node) -> Node | None:
        return jump.get(x.detail) if x.op == "state" else {"time": clock, "step": h}.get(x.op)

    def in_a_bridge(x: Node) -> Node | None:
        """A bridge takes its noises to be standard normals, and its length to be `SCALE`²."""
        return x / root if x.op == "noise" else {"scale": SCALE * root, "step": h}.get(x.op)

    def unless_empty(formulas: Formulas, changed: Callable[[Node], Node | None]) -> Formulas:
        pairs = zip(formulas, substituted(formulas.values(), changed), strict=True)
        return {key: where(length > 0, new, state(key)) for key, new in pairs}

    clock = state(_CLOCK)
    return replace(
        machine,
        start=machine.start | {_CLOCK: ZERO},
        step=unless_empty(machine.step | {_CLOCK: clock + H}, in_a_step),
        watch=unless_empty(machine.watch, in_a_bridge),
        factors=machine.factors + _EXTRA,
    )


@inline
def _uniform(tile: Record, lane: int) -> float:
    """A lane's next pseudo-random number, strictly between 0 and 1."""
    seeds = pointer_at(tile.seeds, np.uint64)
    seeds[lane] = scramble(seeds[lane], 1)
    return (np.int64(seeds[lane] >> np.uint64(12)) + 0.5) * 2.0**-52


@subroutine
def _normal(tile: Record, lane: int) -> float:
    """A lane's next pseudo-random normal, by Marsaglia's polar method."""
    square = 1.0
    while square >= 1:
        u, v = 2 * _uniform(tile, lane) - 1, 2 * _uniform(tile, lane) - 1
        square = u * u + v * v
    return u * math.sqrt(-2 * math.log(square) / square)


@inline
def _draw_scores(
    tile: Record, lane: int, furthest: float, rest: float, scores: Memory, n: int
) -> None:
    """The scores of n independent sizes, of which the first is furthest out.

    The least of n two-sided tail probabilities is 1 - (1 - p)^(1/n), for a uniform p. Given that,
    the others are uniform above it. Their normals are centred noise plus a share of their sum.
    """
    least = math.erfc(abs(furthest) * _ROOT_HALF)
    if n > 1:
        least, mean = -math.expm1(math.log1p(-least) / n), 0.0
        for k in range(1, n):
            scores[k] = _normal(tile, lane) if n > 2 else 0.0
            mean += scores[k] / (n - 1)
        for k in range(1, n):
            z = scores[k] - mean + rest / math.sqrt(n - 1)
            tail = least + (1 - least) * math.erfc(abs(z) * _ROOT_HALF)
            scores[k] = math.copysign(math.log(tail), z)
    scores[0] = math.copysign(math.log(least), furthest)


@subroutine
def _draw_jumps(
    tile: Record,
    z: Memory,
    thresholds: np.ndarray,
    edges: np.ndarray,
    values: np.ndarray,
    maturity: float,
) -> None:
    """Each lane's jumps in the order of their times, from its first normals `z`."""
    for lane in range(tile.lanes):
        times = at(pointer_at(tile.times, np.float64), lane * tile.most)
        sizes = at(pointer_at(tile.sizes, np.float64), lane * tile.most)
        # The seed leaves out the last bits, which another processor may round differently.
        pointer_at(tile.seeds, np.int64)[lane] = np.int64(z[5, lane] * 2.0**36)
        count, gone = np.searchsorted(thresholds, z[0, lane]), 0.0
        if count:
            _draw_scores(tile, lane, z[1, lane], z[2, lane], sizes, count)
        times[count] = np.inf
        # The later times are drawn from the last one back, so only the first two need sorting.
        for k in range(count - 1, -1, -1):
            if k < 2:
                share = 0.5 * math.erfc(-z[3 + k, lane] * _ROOT_HALF)
            else:
                gone += math.log(_uniform(tile, lane)) / (k - 1)
                share = math.exp(gone)
            time, size, place = maturity * min(share, 1 - 1e-9), size_at(edges, values, sizes[k]), k
            while times[place + 1] < time:
                times[place], sizes[place], place = times[place + 1], sizes[place + 1], place + 1
            times[place], sizes[place] = time, size
        pointer_at(tile.coming, np.int64)[lane] = lane * tile.most
        pointer_at(tile.due, np.float64)[lane] = times[0]


@inline
def _split(tile: Record, lane: int, place: float, size: float, old: Memory, new: Memory) -> None:
    """Move what follows a jump from one copy of a lane's slots to the next copy.

    The jump is `place` fine steps from the start of the first slot.
    """
    lanes, factors, slot = tile.lanes, tile.factors, min(int(place), tile.span - 1)
    width = (factors + _EXTRA) * lanes
    for i in range((slot + 1) * width, tile.span * width, lanes):
        new[i], old[i] = old[i], 0.0
    before, after = at(old, slot * width), at(new, slot * width)
    length = before[(factors + _LENGTH) * lanes]
    share = min(max((slot + 1 - place) / length, _SLIVER), 1 - _SLIVER)
    spread = math.sqrt(length * share * (1 - share))
    for row in range(factors + 1):  # the noises, and then the length
        bridge = spread * _normal(tile, lane) if row < factors else 0.0
        after[row * lanes] = share * before[row * lanes] + bridge
        before[row * lanes] -= after[row * lanes]
    after[(factors + _FLAG) * lanes], after[(factors + _SIZE) * lanes] = 1.0, size


@subroutine
def _fill_slots(tile: Record, z: Memory, t: float, h: float, slots: Memory) -> int:
    """Write the slots of the coarsest step from `t`, whose fine normals are `z`.

    The result is the number of copies of them, which is one more than the most jumps of a lane.
    """
    lanes, factors = tile.lanes, tile.factors
    width, copies, end = (factors + _EXTRA) * lanes, 1, t + tile.span * h
    for slot in range(tile.span):
        own = at(slots, slot * width)
        for i in range(0, factors * lanes, WIDTH):
            store(own, i, load(z, slot * factors * lanes + i))
        for i in range(0, _EXTRA * lanes, WIDTH):
            store(own, factors * lanes + i, splat(1.0 if i < lanes else 0.0, own))
    coming, due = pointer_at(tile.coming, np.int64), pointer_at(tile.due, np.float64)
    times, sizes = pointer_at(tile.times, np.float64), pointer_at(tile.sizes, np.float64)
    size = tile.span * width
    for lane in range(lanes):
        copy = 0
        while due[lane] < end:
            copy += 1
            if copy == copies:
                copies += 1
                for i in range(copy * size, copies * size, WIDTH):
                    store(slots, i, splat(0.0, slots))
            new, place = at(slots, copy * size + lane), max((due[lane] - t) / h, 0.0)
            _split(tile, lane, place, sizes[coming[lane]], at(new, -size), new)
            coming[lane] += 1
            due[lane] = times[coming[lane]]
    return copies


def _simulate(
    streams: Memory,
    tiles: Memory,
    address: int,
    knots: Memory,
    counts: Memory,
    ratio: int,
    thresholds: np.ndarray,
    edges: np.ndarray,
    values: np.ndarray,
    x: Memory,
    z: Memory,
    slots: Memory,
    out: Memory,
) -> None:
    """Like the loop of `path_loop`, but for one coarsest step at a time."""
    stream, tile, machine = streams[0], tiles[0], machine_at(address)
    (depth, outputs, stride), lanes, span = out.shape, tile.lanes, tile.span
    path_size, fine, coarse = x.shape[1] * lanes, at(slots, 0), at(slots, slots.shape[1])
    for start in range(0, stream.samples, lanes):
        draw_doubles(stream, at(z, 0), JUMP_NORMALS)
        _draw_jumps(tile, z, thresholds, edges, values, knots[-1])
        for path in range(depth):
            restart(machine, at(x, path * path_size), lanes)
        for interval in range(len(counts)):
            h = (knots[interval + 1] - knots[interval]) / counts[interval]
            for first in range(0, counts[interval], span):
                t = knots[interval] + first * h
                draw_doubles(stream, at(z, 0), span * tile.factors)
                steps = span * _fill_slots(tile, at(z, 0), t, h, fine)
                correlate(machine, fine, steps, lanes)
                step_paths(machine, interval, t, h, ratio, x, fine, coarse, steps)
            for path in range(depth):
                end_interval(machine, interval, at(x, path * path_size), lanes)
        for path in range(depth):
            target = at(out, path * outputs * stride + start)
            finish(machine, at(x, path * path_size), target, stride, lanes)


_ROW, _TABLE, _CUBE = (array_of(np.float64, dimensions) for dimensions in (1, 2, 3))
_SIMULATE = Kernel(
    _simulate,
    *(STREAMS, array_of(_TILE), INT, _ROW, array_of(np.int64), INT),
    *(_ROW, _ROW, _TABLE, _CUBE, _TABLE, _TABLE, _CUBE),
)


def simulation_with_jumps(
    kernels: Kernels, grids: Grids, stream: Stream, scratch: Scratch
) -> BlockFunction:
    """A block function that gives the machine's outputs on each grid. It computes in float64."""
    (grid, ratio, depth), factors, lanes = grids, kernels.machine.factors, stream.lanes
    assert grid.jumps
    kernels, thresholds = kernels.rewritten(between_jumps), grid.thresholds
    span, most = ratio ** (depth - 1), len(thresholds) + 1
    rows = {"times": most, "sizes": most, "coming": 1, "due": 1, "seeds": 1}
    addresses = {name: scratch.take((count, lanes)).ctypes.data for name, count in rows.items()}
    tile = scratch.record(_TILE, lanes=lanes, factors=factors, span=span, most=most, **addresses)
    x = scratch.take((depth, len(kernels.rows), lanes))
    z = scratch.take((max(span * factors, JUMP_NORMALS), lanes))
    slots = scratch.take((2, most * span * (factors + _EXTRA) * lanes))  # fine ones, and their sums
    out = scratch.take((depth, kernels.outputs, stream.capacity))
    tables = grid.knots, grid.counts, ratio, thresholds, *grid.jumps.law

    def evaluate(samples: int) -> np.ndarray:
        _SIMULATE.run(stream.record, tile, kernels.address(np.float64), *tables, x, z, slots, out)
        return out.astype(stream.dtype, copy=False)

    return evaluate
