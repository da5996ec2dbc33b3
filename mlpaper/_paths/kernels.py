"""A machine compiled to kernels, and the pieces of the loops that run those kernels.

The loops work on a tile: an array `x` with a row for each state, and a column (a lane) for each
sample. The noises `z` have a row for each step and factor. Compiled code finds the kernels and
their sizes in a C record, which `machine_at` reads.
"""

import functools
from collections.abc import Callable, Collection, Hashable

import numpy as np

from .._compiler.formulas.machine import Formulas, Kept, Machine
from .._compiler.formulas.nodes import (
    COLUMN,
    LANE,
    Node,
    ordered,
    state,
    states_in,
    substituted,
)
from .._compiler.formulas.stage import Rows, Stage, is_empty, run
from .._compiler.kernel import Kernel, inline
from .._compiler.kinds import DType, Memory, Record
from .._compiler.memory import INT, at, call, layout, pointer_at, pointer_to, record_reader
from .._compiler.simd import WIDTH, load, splat, store

_MACHINE = layout(
    integers="""
        step watch event finish pay mix mixing mixed factors taped columns
        started start_rows start_values history kept dates
    """
)
machine_at = record_reader(_MACHINE)
_MIXING_WORK = 0.02  # the work of one product in `_mix`, with its load


class Kernels:
    """The compiled stages of a machine.

    Parameters
    ----------
    machine
        The formulas. States that no output needs are dropped.
    wanted
        States to compute although no output needs them.
    rows
        The row of each state in the tile. Two machines that run on one tile share this.
    pay
        Takes the rows, and makes a hand-written last stage to replace the machine's outputs.
    outputs
        The number of outputs that such a stage writes for each column.
    """

    def __init__(
        self,
        machine: Machine,
        wanted: Collection[Hashable] = (),
        rows: Rows | None = None,
        pay: Callable[[Rows], Stage] | None = None,
        outputs: int = 0,
    ) -> None:
        self._like_this = functools.partial(Kernels, wanted=[*wanted], pay=pay, outputs=outputs)
        self._rewritten: dict[Callable[[Machine], Machine], Kernels] = {}
        self.machine = machine = machine.pruned(wanted)
        self.outputs = (outputs or len(machine.outputs)) * machine.columns
        self.rows = rows = {} if rows is None else rows
        for key in machine.start:
            rows.setdefault(key, len(rows))
        self._history = len(rows)
        if machine.kept and machine.dates is not None:
            for date in range(-1, machine.dates.max() + 1):  # date -1 takes what is not stored
                rows |= {Kept(key, date): len(rows) + k for k, key in enumerate(machine.kept)}
        shared, paid = _split_by_column(machine.outputs)
        self.stages = {
            "step": Stage(machine.step, machine.tape, rows),
            "watch": Stage(machine.watch, (), rows),
            "event": Stage(machine.event, [*machine.kept.values()], rows),
            "finish": Stage(shared, (), rows),
            "pay": pay(rows) if pay else Stage({}, paid, rows),
        }
        self._records: dict[DType, tuple[np.ndarray, list[np.ndarray]]] = {}

    def rewritten(self, change: Callable[[Machine], Machine]) -> "Kernels":
        """The kernels of the changed machine. They last as long as these."""
        if change not in self._rewritten:
            self._rewritten.setdefault(change, self._like_this(change(self.machine)))
        return self._rewritten[change]

    @property
    def borrowed(self) -> set[Hashable]:
        """The states that the machine reads, but that another machine must set."""
        m = self.machine
        formulas = [f for stage in (m.step, m.watch, m.event, m.kept) for f in stage.values()]
        return {*states_in([*formulas, *m.outputs])} - m.start.keys()

    @property
    def instructions(self) -> int:
        """The length of the formulas that must be compiled."""
        programs = {program for stage in self.stages.values() for program in stage.programs}
        return sum(len(program.instructions) for program in programs)

    @functools.cached_property
    def works(self) -> dict[str, float]:
        """The declared work of running each stage once for one sample."""
        mixed = 0 if self.machine.mixing is None else len(self.machine.mixing)
        return {name: stage.work for name, stage in self.stages.items()} | {
            "mix": _MIXING_WORK * mixed * (mixed + 1) / 2
        }

    def work(self, sizes: list[int], intervals: int) -> float:
        """The declared work of one sample, which has a path for each of `sizes`, finest first."""
        works, finest = self.works, sizes[0]
        watching, events = finest * works["watch"], intervals * works["event"]
        ending = works["finish"] + self.machine.columns * works["pay"]
        paths = sum(steps * works["step"] + watching + events + ending for steps in sizes)
        return finest * works["mix"] + paths

    def address(self, dtype: DType) -> int:
        """The address of the record that `machine_at` reads. It lasts as long as this object."""
        if dtype not in self._records:
            machine, mixing = self.machine, self.machine.mixing
            arrays = {
                "mixing": np.array(() if mixing is None else mixing, dtype, order="C"),
                "start_rows": np.array([self.rows[key] for key in machine.start], np.int64),
                "start_values": np.array([node.value for node in machine.start.values()], float),
                "dates": np.array(machine.dates if machine.kept else (), np.int64),
            }
            fields = {
                **{name: stage.address(dtype) for name, stage in self.stages.items()},
                **{name: array.ctypes.data for name, array in arrays.items()},
                "mix": 0 if mixing is None else _mixer(dtype).address,
                "mixed": len(arrays["mixing"]),
                "factors": machine.factors,
                "taped": len(machine.tape),
                "columns": machine.columns,
                "started": len(machine.start),
                "history": self._history + len(machine.kept),
                "kept": len(machine.kept),
            }
            record = np.array([tuple(fields[name] for name in _MACHINE.names or ())], _MACHINE)
            self._records.setdefault(dtype, (record, [*arrays.values()]))
        return int(self._records[dtype][0].ctypes.data)


def _split_by_column(outputs: tuple[Node, ...]) -> tuple[Formulas, list[Node]]:
    """Formulas for new states that hold what all strikes share, and the outputs from those."""
    shared = {
        id(arg): arg
        for node in ordered(outputs, lambda x: x.varies & (COLUMN | LANE) != COLUMN | LANE)
        if node.varies & COLUMN and node.varies & LANE
        for arg in node.args
        if arg.args and arg.varies & (COLUMN | LANE) == LANE
    }
    if not shared:
        return {}, [*outputs]
    rest = substituted(outputs, lambda x: state(("shared", id(x))) if id(x) in shared else None)
    return {("shared", key): node for key, node in shared.items()}, rest


def _mix(matrix: Memory, count: int, z: Memory, steps: int, stride: int, lanes: int) -> None:
    """Multiply the noises of each step by a lower triangular matrix, in place.

    Rows are done from the last one up, so that none is overwritten while it is still needed. Taking
    two at a time halves the loads.
    """
    for first in range(0, steps * stride, stride):
        for i in range(first, first + lanes, WIDTH):
            for j in range(count - 1, 0, -2):
                lower, upper = at(matrix, j * count), at(matrix, (j - 1) * count)
                one, other = lower[j] * load(z, j * lanes + i), splat(0.0, z)
                for k in range(j):
                    normal = load(z, k * lanes + i)
                    one, other = one + lower[k] * normal, other + upper[k] * normal
                store(z, j * lanes + i, one)
                store(z, (j - 1) * lanes + i, other)


@functools.cache
def _mixer(dtype: DType) -> Kernel:
    return Kernel(_mix, pointer_to(dtype), INT, pointer_to(dtype), INT, INT, INT)


@inline
def correlate(machine: Record, z: Memory, steps: int, lanes: int) -> None:
    """Turn independent normals into the correlated noises of the model, in place."""
    if machine.mix:
        call(machine.mix, (machine.mixing, machine.mixed, z, steps, machine.factors * lanes, lanes))


@inline
def restart(machine: Record, x: Memory, lanes: int) -> None:
    """Set every state to its initial value."""
    rows = pointer_at(machine.start_rows, np.int64)
    values = pointer_at(machine.start_values, np.float64)
    for k in range(machine.started):
        row, value = at(x, rows[k] * lanes), splat(values[k], x)
        for i in range(0, lanes, WIDTH):
            store(row, i, value)


@inline
def coarsen(fine: Memory, coarse: Memory, coarse_steps: int, ratio: int, width: int) -> None:
    """Sum the fine noises within each coarse step. `coarse` may be the same array as `fine`."""
    for n in range(coarse_steps):
        rows, target = at(fine, n * ratio * width), at(coarse, n * width)
        for i in range(0, width, WIDTH):
            store(target, i, load(rows, i) + load(rows, width + i))
        for m in range(2, ratio - 1, 2):
            for i in range(0, width, WIDTH):
                pair = load(rows, m * width + i) + load(rows, (m + 1) * width + i)
                store(target, i, load(target, i) + pair)
        if ratio % 2:
            for i in range(0, width, WIDTH):
                store(target, i, load(target, i) + load(rows, (ratio - 1) * width + i))


@inline
def take_steps(
    machine: Record,
    interval: int,
    t: float,
    h: float,
    scale: float,
    x: Memory,
    z: Memory,
    fine: Memory,
    tape: Memory,
    steps: int,
    fineness: int,
    lanes: int,
) -> None:
    """Advance the states `x` by some steps of length `h`, from the time `t`.

    `z` holds the noises of these steps, and `fine` the noises of the finest grid, which has
    `fineness` times as many steps. Any noise times `scale` is a Brownian increment.
    """
    stride = machine.factors * lanes
    if is_empty(machine.watch):
        strides = stride, machine.taped * lanes, lanes
        run(machine.step, interval, (t, h, scale, x, z, tape, *strides, steps, lanes))
        return
    for n in range(steps):
        now, own, within = t + n * h, at(z, n * stride), at(fine, n * fineness * stride)
        run(machine.step, interval, (now, h, scale, x, own, x, 0, 0, 0, 1, lanes))
        watching = now, scale * scale, scale, x, within, x, stride, 0, 0, fineness, lanes
        run(machine.watch, interval, watching)


@inline
def step_paths(
    machine: Record,
    interval: int,
    t: float,
    h: float,
    ratio: int,
    x: Memory,
    fine: Memory,
    sums: Memory,
    steps: int,
) -> None:
    """Take the fine path through some steps of length `h`, and the coarser paths with it.

    `x` holds the states, over (path, row, lane). `sums` takes the coarse noises.
    """
    (depth, rows, lanes), noises, fineness, scale = x.shape, fine, 1, np.sqrt(h)
    for path in range(depth):
        if path:
            steps, fineness = steps // ratio, fineness * ratio
            coarsen(noises, sums, steps, ratio, machine.factors * lanes)
            noises = sums
        own, step = at(x, path * rows * lanes), h * fineness
        take_steps(
            machine, interval, t, step, scale, own, noises, fine, own, steps, fineness, lanes
        )


@inline
def end_interval(machine: Record, interval: int, x: Memory, lanes: int) -> None:
    """Apply the event at the end of an interval, and store the values that it keeps."""
    date = pointer_at(machine.dates, np.int64)[interval] if machine.kept else 0
    history = at(x, (machine.history + date * machine.kept) * lanes)
    run(machine.event, interval, (0.0, 0.0, 0.0, x, x, history, 0, 0, lanes, 1, lanes))


@inline
def finish(machine: Record, x: Memory, out: Memory, stride: int, lanes: int) -> None:
    """Write the outputs as rows that are `stride` apart. The columns of one output are adjacent."""
    run(machine.finish, 0, (0.0, 0.0, 0.0, x, x, x, 0, 0, 0, 1, lanes))
    apart = machine.columns * stride
    for k in range(machine.columns):
        run(machine.pay, k, (0.0, 0.0, 0.0, x, x, at(out, k * stride), 0, 0, apart, 1, lanes))
