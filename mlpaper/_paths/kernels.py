"""A machine's stages as kernels, and the pieces of a compiled loop that runs them on a tile."""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from .._compiler.formulas.machine import Kept, Machine
from .._compiler.formulas.nodes import (
    COLUMN,
    LANE,
    Node,
    is_known,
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
_MIXING_WORK = 0.02  # of one product, with its load


class Kernels:
    """`wanted` states are computed besides the outputs. Machines may share their `rows`.

    `pay` makes, from the rows, a stage of its own that writes so many `outputs`.
    """

    def __init__(
        self,
        machine: Machine,
        wanted: Iterable[Hashable] = (),
        rows: Rows | None = None,
        pay: Callable[[Rows], Any] | None = None,
        outputs: int = 0,
    ) -> None:
        self.machine = machine = machine.pruned(wanted)
        self.outputs = (outputs or len(machine.outputs)) * machine.columns
        self.rows = rows = {} if rows is None else rows
        for key in machine.start:
            rows.setdefault(key, len(rows))
        self._history = len(rows)
        dates = (
            range(-1, machine.dates.max() + 1) if machine.kept and machine.dates is not None else ()
        )
        for date in dates:
            rows |= {Kept(key, date): len(rows) + k for k, key in enumerate(machine.kept)}
        shared, paid = _split_by_column(machine.outputs)
        self.pay: Any = pay(rows) if pay else None
        self._stages = {
            "step": Stage(machine.step, machine.tape, rows),
            "watch": Stage(machine.watch, (), rows),
            "event": Stage(machine.event, [*machine.kept.values()], rows),
            "finish": Stage(shared, (), rows),
            "pay": self.pay or Stage({}, paid, rows),
        }
        self._records: dict[Any, tuple[np.ndarray, list[Any]]] = {}

    @property
    def borrowed(self) -> set[Hashable]:
        """The states that it reads, but does not start."""
        m = self.machine
        formulas = [f for stage in (m.step, m.watch, m.event, m.kept) for f in stage.values()]
        return {*states_in([*formulas, *m.outputs])} - m.start.keys()

    @functools.cached_property
    def works(self) -> dict[str, float]:
        """Declared, for one sample and one run of each stage."""
        mixed = 0 if self.machine.mixing is None else len(self.machine.mixing)
        return {name: stage.work for name, stage in self._stages.items()} | {
            "mix": _MIXING_WORK * mixed * (mixed + 1) / 2
        }

    def work(self, steps: int, finest: int, intervals: int) -> float:
        """Of one path of so many steps, when the finest has `finest`."""
        works = self.works
        ending = works["finish"] + self.machine.columns * works["pay"]
        return steps * works["step"] + finest * works["watch"] + intervals * works["event"] + ending

    def address(self, dtype: DType) -> int:
        """Of the record that `machine_at` reads. It is valid while this lives."""
        if dtype not in self._records:
            machine, mixing = self.machine, self.machine.mixing
            arrays = {
                "mixing": np.array(() if mixing is None else mixing, dtype, order="C"),
                "start_rows": np.array([self.rows[key] for key in machine.start], np.int64),
                "start_values": np.array([node.value for node in machine.start.values()], float),
                "dates": np.array(machine.dates if machine.kept else (), np.int64),
            }
            fields = {
                **{name: stage.address(dtype) for name, stage in self._stages.items()},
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


def _split_by_column(outputs: tuple[Node, ...]) -> tuple[dict[Any, Node], list[Node]]:
    """What is the same for every strike is computed once, and left in states."""
    shared = {
        id(arg): arg
        for node in ordered(outputs, is_known)
        if node.varies & COLUMN
        for arg in node.args
        if arg.args and arg.varies & (COLUMN | LANE) == LANE
    }
    rest = substituted(outputs, lambda x: state(("shared", id(x))) if id(x) in shared else None)
    return {("shared", key): node for key, node in shared.items()}, rest


def _mix(matrix: Memory, count: int, z: Memory, steps: int, stride: int, lanes: int) -> None:
    """In place, from the last row up; two rows at a time, which halves the loads."""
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
    if machine.mix:
        call(machine.mix, (machine.mixing, machine.mixed, z, steps, machine.factors * lanes, lanes))


@inline
def restart(machine: Record, x: Memory, lanes: int) -> None:
    rows, values = (
        pointer_at(machine.start_rows, np.int64),
        pointer_at(machine.start_values, np.float64),
    )
    for k in range(machine.started):
        row, value = at(x, rows[k] * lanes), splat(values[k], x)
        for i in range(0, lanes, WIDTH):
            store(row, i, value)


@inline
def coarsen(fine: Memory, coarse: Memory, coarse_steps: int, ratio: int, width: int) -> None:
    """Sum each run of `ratio` rows, perhaps in place. Coarse increments are never drawn afresh."""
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
    """`z` has the steps' noises, and `fine` those of `fineness` times as many."""
    stride = machine.factors * lanes
    if is_empty(machine.watch):
        strides = stride, machine.taped * lanes, lanes
        run(machine.step, interval, (t, h, scale, x, z, tape, *strides, steps, lanes))
        return
    for n in range(steps):
        now, own, within = t + n * h, at(z, n * stride), at(fine, n * fineness * stride)
        run(machine.step, interval, (now, h, scale, x, own, x, 0, 0, 0, 1, lanes))
        run(
            machine.watch,
            interval,
            (now, scale * scale, scale, x, within, x, stride, 0, 0, fineness, lanes),
        )


@inline
def end_interval(machine: Record, interval: int, x: Memory, lanes: int) -> None:
    date = pointer_at(machine.dates, np.int64)[interval] if machine.kept else 0
    history = at(x, (machine.history + date * machine.kept) * lanes)
    run(machine.event, interval, (0.0, 0.0, 0.0, x, x, history, 0, 0, lanes, 1, lanes))


@inline
def finish(machine: Record, x: Memory, out: Memory, stride: int, lanes: int) -> None:
    """Outputs are `stride` apart, and each has all its columns together."""
    run(machine.finish, 0, (0.0, 0.0, 0.0, x, x, x, 0, 0, 0, 1, lanes))
    apart = machine.columns * stride
    for k in range(machine.columns):
        run(machine.pay, k, (0.0, 0.0, 0.0, x, x, at(out, k * stride), 0, 0, apart, 1, lanes))
