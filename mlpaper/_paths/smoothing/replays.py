"""A path's statistic for many values of one normal y, with all that y does not move done once.

The formulas say which states y moves, and where they are linear in it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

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
    """`record` runs once a path, and `line` once for each y: on the record's tape, if any."""

    record: Kernels
    line: Kernels


def replay(machine: Machine, direction: np.ndarray, maturity: float) -> Replay:
    """y moves the standardised end points of the Brownian motions along `direction`."""
    machine, loadings = machine.pruned(), direction / np.sqrt(maturity)
    if machine.mixing is not None:
        loadings[: len(machine.mixing)] = machine.mixing @ loadings[: len(machine.mixing)]
    slopes = [given(x) * H / SCALE if abs(x) * maturity**0.5 > 1e-14 else ZERO for x in loadings]
    unsplit = machine.watch or any(node.op == "call" for node in ordered(machine.step.values()))
    record, line = (_whole if unsplit else _split)(machine, slopes)
    rows: Rows = {Y: 0}
    kernels = Kernels(line, rows=rows)
    return Replay(Kernels(record, kernels.borrowed, rows), kernels)


def _whole(machine: Machine, slopes: list[Node]) -> tuple[Machine, Machine]:
    def shifted(formulas: Formulas) -> Formulas:
        moved = substituted(
            formulas.values(),
            lambda x: x + slopes[x.detail] * state(Y) if x.op == "noise" else None,
        )
        return dict(zip(formulas, moved, strict=True))

    line = replace(machine, step=shifted(machine.step), watch=shifted(machine.watch), mixing=None)
    return Machine({}, {}, machine.factors, machine.mixing), line


def _split(machine: Machine, slopes: list[Node]) -> tuple[Machine, Machine]:
    moved = {*machine.event, *states_in([*machine.event.values(), *machine.kept.values()])}
    while True:
        lines = _lines(machine.step, slopes, moved)
        found = {key for key, node in machine.step.items() if not is_flat(lines[id(node)])}
        if found <= moved:
            break
        moved |= found

    def part(formulas: Formulas, moving: bool) -> Formulas:
        return {key: node for key, node in formulas.items() if (key in moved) == moving}

    record = Machine(
        part(machine.start, False), part(machine.step, False), machine.factors, machine.mixing
    )
    steps = part(machine.step, True)
    growths = {key: log_growth(node, key) for key, node in steps.items()}
    if not (machine.event or machine.kept) and all(
        g is not None and lines[id(g)] for g in growths.values()
    ):
        return _in_logarithms(machine, record, {key: lines[id(g)] for key, g in growths.items()})
    tape: dict[int, tuple[Node, Node]] = {}

    def taped(node: Node) -> Node:
        return (
            tape.setdefault(id(node), (node, noise(len(tape))))[1] if node.varies & LANE else node
        )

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
    line = replace(
        machine, start=part(machine.start, True), step=steps, factors=len(tape), mixing=None
    )
    return replace(record, tape=tuple(node for node, _ in tape.values())), line


def _in_logarithms(
    machine: Machine, record: Machine, growths: dict[Any, Any]
) -> tuple[Machine, Machine]:
    """Then the end is its value at y = 0 times the exponential of a multiple of y."""
    start, step, ends = dict(record.start), dict(record.step), {}
    for key, (growth, slope) in growths.items():
        start[key], step[key] = machine.start[key], state(key) * np.exp(growth)
        start[Y, key], step[Y, key] = ZERO, state((Y, key)) + slope
        ends[key] = state(key) * np.exp(state((Y, key)) * state(Y))
    outputs = substituted(
        machine.outputs, lambda x: ends.get(x.detail) if x.op == "state" else None
    )
    return replace(record, start=start, step=step), Machine({}, {}, 0, outputs=tuple(outputs))


def _lines(step: Formulas, slopes: list[Node], moved: set[Any]) -> dict[int, Line | None]:
    def seed(node: Node) -> Line | None:
        if node.op == "noise":
            return node, slopes[node.detail]
        return None if node.detail in moved else (node, ZERO)

    return lines_in(step.values(), seed)
