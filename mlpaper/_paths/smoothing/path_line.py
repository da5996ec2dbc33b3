"""The compiled loop of a smoothed path problem: store a tile's normals, and replay its paths."""

import numpy as np
from numba import float64

from ..._compiler.formulas.stage import is_empty
from ..._compiler.kernel import Kernel, inline
from ..._compiler.kinds import Memory, Record
from ..._compiler.memory import INT, Scratch, array_of, at, call, layout, pointer_at
from ..._compiler.simd import WIDTH, load, splat, store
from ..._core.problem import BlockFunction
from ..._methods.preintegration import line
from ..._methods.preintegration.integrals import PREINTEGRATE
from ..._random.stream import STREAMS, Stream, draw_doubles
from ..grid import Grids
from ..kernels import coarsen, correlate, end_interval, finish, machine_at, restart, take_steps
from ..payoffs.kinks import Kink
from .replays import Replay

# `own` is each sample's own y. `sizes` has three numbers for each interval: the length of its
# finest step, the square root of that length, and the weight of such a step in the end point.
_PATH = layout(
    vectors="own",
    integers="record line intervals knots counts sizes fineness direction x z coarse tape replayed",
)


@inline
def _walk(path: Record, machine: Record, z: Memory) -> None:
    """Run a machine from the start to the maturity, on the noises `z`."""
    x, fine = pointer_at(path.x, np.float64), pointer_at(path.z, np.float64)
    tape = pointer_at(path.tape, np.float64)
    knots, sizes = pointer_at(path.knots, np.float64), pointer_at(path.sizes, np.float64)
    fineness, width = path.fineness, machine.factors * WIDTH
    restart(machine, x, WIDTH)
    if is_empty(machine.step) and is_empty(machine.event) and not machine.taped:
        return
    done = 0
    for interval in range(path.intervals):
        steps = pointer_at(path.counts, np.int64)[interval]
        t, h, scale = knots[interval], sizes[3 * interval] * fineness, sizes[3 * interval + 1]
        own, within = at(z, done * width), at(fine, done * fineness * width)
        taped = at(tape, done * machine.taped * WIDTH)
        take_steps(machine, interval, t, h, scale, x, own, within, taped, steps, fineness, WIDTH)
        end_interval(machine, interval, x, WIDTH)
        done += steps


def _statistic(path: Record, y: Memory, out: Memory) -> None:
    """Write the statistic of the recorded paths at one vector of y."""
    machine, x = machine_at(path.line), pointer_at(path.x, np.float64)
    store(x, 0, load(y, 0))
    _walk(path, machine, pointer_at(path.replayed, np.float64))
    finish(machine, x, out, WIDTH, WIDTH)


_STATISTIC = line.line_kernel(_statistic, _PATH)


@inline
def _take_out_y(path: Record, counts: Memory, factors: int) -> None:
    """Store the samples' own y and subtract it from the normals, which leaves a Brownian bridge."""
    z, direction = pointer_at(path.z, np.float64), pointer_at(path.direction, np.float64)
    sizes, y = pointer_at(path.sizes, np.float64), splat(0.0, z)
    for removing in False, True:
        first = 0
        for interval in range(len(counts)):
            last = first + counts[interval] * factors
            for f in range(factors):
                weight = direction[f] * sizes[3 * interval + 2]
                for i in range((first + f) * WIDTH, last * WIDTH, factors * WIDTH):
                    if removing:
                        store(z, i, load(z, i) - weight * y)
                    else:
                        y += weight * load(z, i)
            first = last
    store(path.own, 0, y)


def _smooth(
    streams: Memory,
    paths: Memory,
    lines: Memory,
    preintegrate: int,
    counts: Memory,
    steps: int,
    ratio: int,
    terms: Memory,
    rule: Memory,
    factor: float,
    out: Memory,
) -> None:
    stream, path = streams[0], paths[0]
    record, (depth, outputs, stride) = machine_at(path.record), out.shape
    z, coarse = pointer_at(path.z, np.float64), pointer_at(path.coarse, np.float64)
    finest = counts[0]
    for start in range(0, stream.samples, WIDTH):
        draw_doubles(stream, z, steps * record.factors)
        _take_out_y(path, finest, record.factors)
        correlate(record, z, steps, WIDTH)
        noises, path.fineness = z, 1
        for grid in range(depth):
            if grid:
                path.fineness *= ratio
                coarsen(noises, coarse, steps // path.fineness, ratio, record.factors * WIDTH)
                noises = coarse
            path.counts = counts.ctypes.data + 8 * grid * path.intervals
            path.replayed = path.tape if record.taped else path.coarse if grid else path.z
            _walk(path, record, noises)
            payoff = at(terms, 0), at(rule, 0), factor
            target = at(out, grid * outputs * stride + start)
            call(preintegrate, (lines[0], *payoff, at(path.own, 0), target, outputs, stride))


_SMOOTH = Kernel(
    _smooth,
    *(STREAMS, array_of(_PATH), array_of(line.LAYOUT), INT, array_of(np.int64, 2), INT, INT),
    *(array_of(np.float64), array_of(np.float64), float64, array_of(np.float64, 3)),
)


def smoothed_paths(
    replay: Replay,
    kink: Kink,
    grids: Grids,
    rule: np.ndarray,
    factor: float,
    flags: dict[str, int],
    stream: Stream,
    scratch: Scratch,
) -> tuple[BlockFunction, np.ndarray]:
    """A block function for the payoff's integral over y, times `factor`, and its line's record.

    `rule` comes from `laguerre_rule`, and `flags` are fields of `line.LAYOUT`.
    """
    (grid, ratio, depth), machine = grids, replay.record.machine
    z, h = scratch.take((grid.steps, machine.factors, WIDTH)), np.diff(grid.knots) / grid.counts
    coarse = scratch.take((grid.steps // ratio, *z.shape[1:])) if replay.line.machine.watch else z
    path = scratch.record(
        _PATH,
        record=replay.record.address(np.float64),
        line=replay.line.address(np.float64),
        intervals=len(h),
        knots=grid.knots,
        sizes=np.transpose([h, np.sqrt(h), np.sqrt(h / grid.knots[-1])]),
        direction=replay.direction,
        x=scratch.take((len(replay.line.rows), WIDTH)).ctypes.data,
        z=z.ctypes.data,
        coarse=coarse.ctypes.data,
        tape=scratch.take((grid.steps, len(machine.tape), WIDTH)).ctypes.data,
    )
    flags = flags | {"identifies": stream.identifies, "calls": 0}
    lines = scratch.record(line.LAYOUT, line=_STATISTIC.address, context=path.ctypes.data, **flags)
    terms = np.append(kink.profile, kink.strike)
    counts = grid.counts // ratio ** np.arange(depth)[:, None]
    out = scratch.take((depth, np.size(kink.strike), stream.capacity))
    arguments = path, lines, PREINTEGRATE.address, counts, grid.steps, ratio, terms, rule, factor

    def evaluate(samples: int, alive: Replay = replay) -> np.ndarray:
        """`alive` holds the replay, since `path` has only the addresses of its code and tables."""
        _SMOOTH.run(stream.record, *arguments, out)
        if kink.constant:
            out[..., :samples] += kink.constant
        return out

    return evaluate, lines
