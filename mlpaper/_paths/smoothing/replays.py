"""Split a machine so that a path's statistic is cheap to evaluate at many values of one normal y.

The formulas show which states y moves, and which terms are linear in y. All that does not depend on
y is computed once for each path and recorded on a tape. Only the rest is replayed for each y.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.linearity import Line, is_flat, lines_in
from ..._compiler.formulas.machine import Formulas, Machine
from ..._compiler.formulas.nodes import (
    LANE,
    SCALE,
    ZERO,
    H,
    Node,
    build,
    given,
    noise,
    ordered,
    state,
    states_in,
    substituted,
)
from ..._compiler.formulas.stage import Rows
from ..kernels import Kernels
from ..payoffs.path import log_growth

Y = "y"
"""The key of the state that holds y, in the first row."""


class Replay(NamedTuple):
    """`record` runs once for each path. `line` runs once for each y, and reads the record's tape.

    y moves the standardised end points of the Brownian motions along `direction`.
    """

    record: Kernels
    line: Kernels
    direction: np.ndarray


def split_by_y(machine: Machine, direction: np.ndarray, maturity: float) -> Replay:
    """The machine, split into the part that does not depend on y and the part that does."""
    machine, loadings = machine.pruned(), direction / np.sqrt(maturity)
    if machine.mixing is not None:
        loadings[: len(machine.mixing)] = machine.mixing @ loadings[: len(machine.mixing)]
    slopes = [given(x) * H / SCALE if abs(x) * maturity**0.5 > 1e-14 else ZERO for x in loadings]
    unsplit = machine.watch or any(node.op == "call" for node in ordered(machine.step.values()))
    record, line = (_whole if unsplit else _split)(machine, slopes)
    rows: Rows = {Y: 0}
    kernels = Kernels(line, rows=rows)
    return Replay(Kernels(record, kernels.borrowed, rows), kernels, direction)


def _whole(machine: Machine, slopes: list[Node]) -> tuple[Machine, Machine]:
    """An empty record, and a line that repeats the whole path with y added to its noises."""

    def shifted(formulas: Formulas) -> Formulas:
        moved = substituted(
            formulas.values(),
            lambda x: x + slopes[x.detail] * state(Y) if x.op == "noise" else None,
        )
        return dict(zip(formulas, moved, strict=True))

    line = replace(machine, step=shifted(machine.step), watch=shifted(machine.watch), mixing=None)
    return Machine({}, {}, machine.factors, machine.mixing), line


def _split(machine: Machine, slopes: list[Node]) -> tuple[Machine, Machine]:
    """A record that tapes a and b for each term a + b·y, and a line that reads them as noises."""
    moved = {*machine.event, *states_in([*machine.event.values(), *machine.kept.values()])}
    while True:
        lines = _lines(machine.step, slopes, moved)
        found = {key for key, node in machine.step.items() if not is_flat(lines[id(node)])}
        if found <= moved:
            break
        moved |= found

    def part(formulas: Formulas, moving: bool) -> Formulas:
        return {key: node for key, node in formulas.items() if (key in moved) == moving}

    fixed_start, fixed_step = part(machine.start, False), part(machine.step, False)
    record = Machine(fixed_start, fixed_step, machine.factors, machine.mixing)
    steps = part(machine.step, True)
    growths = {key: log_growth(node, key) for key, node in steps.items()}
    linear = {key: ab for key, g in growths.items() if g is not None and (ab := lines[id(g)])}
    if len(linear) == len(steps) and not (machine.event or machine.kept):
        return _in_logarithms(machine, record, linear)
    tape: dict[int, tuple[Node, Node]] = {}

    def taped(node: Node) -> Node:
        if not node.varies & LANE:
            return node
        return tape.setdefault(id(node), (node, noise(len(tape))))[1]

    new: dict[int, Node] = {}

    def replayed(node: Node) -> Node:
        if id(node) not in new:
            line = lines[id(node)]
            new[id(node)] = taped(line[0]) + taped(line[1]) * state(Y) if line else node
        return new[id(node)]

    for node in ordered(steps.values(), lambda x: lines[id(x)] is not None):
        if node.args and lines[id(node)] is None:
            new[id(node)] = build(node.op, tuple(map(replayed, node.args)), node.detail)
    steps = {key: replayed(node) for key, node in steps.items()}
    start = part(machine.start, True)
    line = replace(machine, start=start, step=steps, factors=len(tape), mixing=None)
    return replace(record, tape=tuple(node for node, _ in tape.values())), line


def _in_logarithms(
    machine: Machine, record: Machine, growths: dict[Hashable, Line]
) -> tuple[Machine, Machine]:
    """The record and the line, if every step multiplies a moving state by exp(a + b·y).

    The final state is then its value at y = 0 times exp(y·Σb), so the line takes no steps.
    """
    start, step, ends = dict(record.start), dict(record.step), {}
    for key, (growth, slope) in growths.items():
        start[key], step[key] = machine.start[key], state(key) * np.exp(growth)
        start[Y, key], step[Y, key] = ZERO, state((Y, key)) + slope
        ends[key] = state(key) * np.exp(state((Y, key)) * state(Y))
    outputs = substituted(
        machine.outputs, lambda x: ends.get(x.detail) if x.op == "state" else None
    )
    return replace(record, start=start, step=step), Machine({}, {}, 0, outputs=tuple(outputs))


def _lines(step: Formulas, slopes: list[Node], moved: set[Hashable]) -> dict[int, Line | None]:
    """Each node as a + b·y. It is None if it is nonlinear, or reads a state that y has `moved`."""

    def seed(node: Node) -> Line | None:
        if node.op == "noise":
            return node, slopes[node.detail]
        return None if node.detail in moved else (node, ZERO)

    return lines_in(step.values(), seed)
