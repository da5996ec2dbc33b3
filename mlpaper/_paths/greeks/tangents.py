"""A machine whose outputs are the derivatives of another's.

Pathwise derivatives miss a jump in the payoff. If there is one, each interval's noise gets the
drift that leaves the assets at its end where they were, so that nothing jumps; and the payoff is
weighted by what that drift does to the noise's density. This is integration by parts, as in
Fournié, Lasry, Lebuchoux, Lions and Touzi (1999), Applications of Malliavin calculus to Monte
Carlo methods in finance.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._compiler.formulas.derivatives import JUMPS, Shift, Tangent, tangents
from ..._compiler.formulas.functions import total
from ..._compiler.formulas.machine import Formulas, Kept, Machine
from ..._compiler.formulas.nodes import (
    SCALE,
    ZERO,
    H,
    Node,
    T,
    Value,
    as_node,
    given,
    increment,
    is_literal,
    noise,
    state,
)
from ..models.timeline import Label, Timeline


class Jump(Exception):
    """Some derivative jumps: in the model's own step if `in_step`."""

    def __init__(self, label: Any, in_step: bool) -> None:
        self.label, self.in_step = label, in_step


@dataclass(frozen=True)
class Slope:
    """The key of a state's derivative, in the first or second `turn` of differentiation."""

    of: Hashable
    by: Any
    turn: Any


class Seeds:
    """How the inputs and parameters move with each label."""

    def __init__(
        self, labels: Sequence[Label], timeline: Timeline, mixing: np.ndarray | None
    ) -> None:
        self.labels, self._timeline = dict.fromkeys(labels), timeline
        self._inverse = None if mixing is None else np.linalg.pinv(mixing @ mixing.T)
        self.regular = mixing is None or np.linalg.cond(mixing) < 1e6
        """Whether the correlation has an inverse."""
        self._starts, self._ends = tangents([timeline.starts, timeline.ends], self._parameter)

    def dual(self, factor: int) -> dict[int, Value]:
        """The weights of the noises in the one that is correlated with this factor's alone."""
        if self._inverse is None or factor >= len(self._inverse):
            return {factor: 1.0}
        return {k: given(weight) for k, weight in enumerate(self._inverse[factor])}

    def __call__(self, node: Node) -> Tangent:
        if node.op == "noise":
            pairs = (x for x in self.labels if x.name == "correlation" and x.asset == node.detail)
            return {
                x: total(w * noise(k) for k, w in self.dual(x.point or 0).items()) for x in pairs
            }
        if node.op not in ("time", "step", "scale"):
            return self._parameter(node)
        start, length, found = (
            self._timeline.starts,
            self._timeline.ends - self._timeline.starts,
            {},
        )
        for label in self._starts | self._ends:
            shift = self._starts.get(label, ZERO)
            stretch = (self._ends.get(label, ZERO) - shift) / length
            moves = {"time": shift + (T - start) * stretch, "step": H * stretch}
            found[label] = moves.get(node.op, 0.5 * stretch * SCALE)
        return found

    def _parameter(self, node: Node) -> Tangent:
        partials = node.detail(self.labels) if node.op == "given" and node.detail else {}
        return {
            label: given(x) if np.ndim(x) or x != 1 else as_node(x) for label, x in partials.items()
        }


class _Slopes:
    """The states that hold derivatives. There is one only where some formula can move it."""

    def __init__(self, seed: Callable[[Node], Tangent], turn: Any) -> None:
        self._seed, self._turn = seed, turn
        self.labels: dict[Any, dict[Any, None]] = {}
        self.grown = True

    def key(self, key: Any, label: Any) -> Any:
        if isinstance(key, Kept):
            return Kept(self.key(key.key, label), key.date)
        return Slope(key, label, self._turn)

    def of(self, key: Any) -> Tangent:
        own = ("kept", key.key) if isinstance(key, Kept) else key
        return {label: state(self.key(key, label)) for label in self.labels.get(own, ())}

    def tangents(
        self, nodes: Any, states: Callable[[Any], Tangent], in_step: bool = False
    ) -> list[Tangent]:
        found = tangents(nodes, lambda x: states(x.detail) if x.op == "state" else self._seed(x))
        for label in (label for tangent in found for label, d in tangent.items() if d is JUMPS):
            raise Jump(label, in_step)
        return found

    def written(self, found: dict[Any, Tangent], kept: bool = False) -> Formulas:
        formulas: Formulas = {}
        for key, tangent in found.items():
            labels = self.labels.setdefault(("kept", key) if kept else key, {})
            self.grown |= not tangent.keys() <= labels.keys()
            labels |= dict.fromkeys(tangent)
            formulas |= {self.key(key, label): tangent.get(label, ZERO) for label in labels}
        return formulas

    def stage(self, formulas: Formulas, in_step: bool = False) -> Formulas:
        return self.written(
            dict(zip(formulas, self.tangents(formulas.values(), self.of, in_step), strict=True))
        )


def differentiated(
    machine: Machine,
    seeds: Seeds,
    by: Sequence[Sequence[Label]],
    turn: int,
    own_noises: list[dict[int, Value]] | None = None,
    baselines: Sequence[Value] = (),
) -> Machine:
    """Its outputs are, for each of the machine's, the derivatives `by` some labels.

    With `own_noises` the assets are held at the knots. Each output's weight then multiplies its
    difference from a baseline, which lowers the variance.
    """
    machine = machine.pruned(range(len(own_noises or ())))
    shifts = [Shift(j, turn) for j in range(len(own_noises or ()))]

    def shifted(node: Node) -> Tangent:
        pairs = zip(shifts, own_noises or (), strict=True) if node.op == "noise" else ()
        return {shift: own[node.detail] * H / SCALE for shift, own in pairs if node.detail in own}

    slopes = _Slopes(lambda node: seeds(node) | shifted(node), turn)
    start = slopes.stage(machine.start)
    while slopes.grown:
        slopes.grown = False
        step, watch = slopes.stage(machine.step, True), slopes.stage(machine.watch, True)
        drifts = [_drift(slopes.of(shift.asset), shift) for shift in shifts]
        arrived = {key: _held(slopes.of(key), key, drifts) for key in machine.start}
        events = slopes.tangents(
            [*machine.event.values(), *machine.kept.values()], arrived.__getitem__
        )
        ended = arrived | dict(zip(machine.event, events, strict=False))
        event = slopes.written(ended if shifts else {key: ended[key] for key in machine.event})
        kept = slopes.written(
            dict(zip(machine.kept, events[len(machine.event) :], strict=True)), True
        )

    def at_end(key: Any) -> Tangent:
        return {k: d for k, d in slopes.of(key).items() if key not in ended or k in ended[key]}

    found = slopes.tangents(machine.outputs, at_end)
    step, event = machine.step | step, machine.event | event
    weights: dict[Label, Any] = {}
    if own_noises:
        weights = _weigh(step, event, slopes, drifts, shifted, own_noises, seeds, turn)
    levels = baselines or [0.0] * len(found)
    outputs = [
        tangent.get(label, ZERO) + (output - level) * weights.get(label, ZERO)
        for output, tangent, labels, level in zip(machine.outputs, found, by, levels, strict=True)
        for label in labels
    ]
    start = dict.fromkeys([*step, *watch, *event], ZERO) | machine.start | start
    stages = {
        "watch": machine.watch | watch,
        "kept": machine.kept | kept,
        "step": step,
        "event": event,
    }
    return replace(machine, start=start, **stages, outputs=tuple(outputs))  # type: ignore[arg-type]


def _drift(asset: Tangent, shift: Shift) -> Tangent:
    """By each label, the drift in an asset's own noise that undoes its move."""
    inverse = -1 / asset[shift]
    return {label: move * inverse for label, move in asset.items() if not isinstance(label, Shift)}


def _held(tangent: Tangent, key: Any, drifts: list[Tangent]) -> Tangent:
    if isinstance(key, int) and key < len(drifts):
        return {}
    held = {label: d for label, d in tangent.items() if not isinstance(label, Shift)}
    for shift, response in tangent.items():
        for label, drift in drifts[shift.asset].items() if isinstance(shift, Shift) else ():
            held[label] = held.get(label, ZERO) + response * drift
    return held


def _weigh(
    step: Formulas,
    event: Formulas,
    slopes: _Slopes,
    drifts: list[Tangent],
    shifted: Callable[[Node], Tangent],
    own_noises: list[dict[int, Value]],
    seeds: Seeds,
    turn: int,
) -> dict[Label, Any]:
    """Add the states that sum, over intervals and assets, div(drift) - drift·noise."""
    wanted = [move.detail for j in range(len(drifts)) for move in slopes.of(j).values()]
    needed, second = Machine(step, step, 0).pruned(wanted).step, _Slopes(shifted, (turn, "shift"))
    while second.grown:
        second.grown = False
        curvatures = second.stage(needed, True)
    sums = {
        f: ("noise", f, turn) for f in {k for own in own_noises for f in own for k in seeds.dual(f)}
    }
    step |= curvatures | {key: state(key) + increment(f) for f, key in sums.items()}
    event |= dict.fromkeys([*curvatures, *sums.values()], ZERO)
    terms: dict[Label, Any] = {}
    for j, (drift, own) in enumerate(zip(drifts, own_noises, strict=True)):
        score = total(
            a * total(b * state(sums[k]) for k, b in seeds.dual(f).items()) for f, a in own.items()
        )
        for (label, size), change in zip(
            drift.items(), second.tangents(drift.values(), second.of), strict=True
        ):
            terms[label] = terms.get(label, ZERO) + change.get(Shift(j, turn), ZERO) - size * score
    weights = {
        label: state(Slope("weight", label, turn))
        for label, term in terms.items()
        if not is_literal(term, 0)
    }
    event |= {weight.detail: weight + terms[label] for label, weight in weights.items()}
    return weights
