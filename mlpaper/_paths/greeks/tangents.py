"""A machine whose outputs are the derivatives of another's.

Pathwise derivatives miss a jump in the payoff. If there is one, each interval's noise gets the
drift that leaves the assets at its end where they were, so that nothing jumps; and the payoff is
weighted by what that drift does to the noise's density. This is integration by parts, as in
Fournié, Lasry, Lebuchoux, Lions and Touzi (1999), Applications of Malliavin calculus to Monte
Carlo methods in finance.
"""

import functools
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._compiler.formulas.derivatives import JUMPS, Shift, Tangent, tangents, tangents_by_inputs
from ..._compiler.formulas.functions import is_dense, product, total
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

Wanted = Sequence[tuple[int, Label]]
"""The derivatives to take, each as the index of an output and the label of a parameter."""


class Jump(Exception):
    """The derivative by `label` crosses a jump. `in_step` is True if that lies between dates."""

    def __init__(self, label: Hashable, in_step: bool) -> None:
        self.label, self.in_step = label, in_step


@dataclass(frozen=True)
class Slope:
    """The key of the state that holds the derivative `of` another state `by` a label.

    `degree` tells apart the states of the first and the second differentiation.
    """

    of: Hashable
    by: Hashable
    degree: Hashable


class Seeds:
    """A function from a leaf of a formula to its derivatives by the labels."""

    def __init__(
        self, labels: Sequence[Label], timeline: Timeline, mixing: np.ndarray | None
    ) -> None:
        self.labels, self._timeline = dict.fromkeys(labels), timeline
        self._inverse = None if mixing is None else np.linalg.pinv(mixing @ mixing.T)
        self.regular = mixing is None or np.linalg.cond(mixing) < 1e6
        """True if the correlation matrix has an inverse."""
        self._pairs: dict[int | None, list[Label]] = {}
        for label in labels:
            if label.name == "correlation" and label.point:
                self._pairs.setdefault(label.asset, []).append(label)
        self._starts, self._ends = tangents([timeline.starts, timeline.ends], self._parameter)

    def dual(self, factor: int) -> dict[int, Value]:
        """The weights of the noises in a combination that is correlated with this factor alone."""
        if self._inverse is None or factor >= len(self._inverse):
            return {factor: 1.0}
        return {k: given(weight) for k, weight in enumerate(self._inverse[factor])}

    def dual_sum(self, factor: int, term: Callable[[int], Node]) -> Node:
        """The sum of `term(k)` over the noises k, with the weights of `dual`."""
        return total(weight * term(k) for k, weight in self.dual(factor).items())

    @functools.cached_property
    def _dual_noises(self) -> list[Node]:
        """Each factor's `dual_sum` of the noises, which all of its correlations share."""
        if self._inverse is not None and is_dense(self._inverse):
            return product(self._inverse, map(noise, range(len(self._inverse))))
        last = max(label.point or 0 for pairs in self._pairs.values() for label in pairs)
        return [self.dual_sum(factor, noise) for factor in range(last + 1)]

    def __call__(self, node: Node) -> Tangent:
        if node.op == "noise":
            return {x: self._dual_noises[x.point or 0] for x in self._pairs.get(node.detail, ())}
        if node.op not in ("time", "step", "scale"):
            return self._parameter(node)
        # Moving today or the maturity shifts and stretches the intervals.
        start, length = self._timeline.starts, self._timeline.ends - self._timeline.starts
        found = {}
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
    """The states that hold derivatives. One is added only when a formula makes it nonzero."""

    def __init__(self, seed: Callable[[Node], Tangent], degree: Hashable) -> None:
        self._seed, self._degree = seed, degree
        self.labels: dict[Hashable, dict[Hashable, None]] = {}
        """For each state, the labels by which it has a derivative, as an ordered set."""
        self.grown = True

    def key(self, key: Hashable, label: Hashable) -> Hashable:
        if isinstance(key, Kept):
            return Kept(self.key(key.key, label), key.date)
        return Slope(key, label, self._degree)

    def of(self, key: Hashable) -> Tangent:
        """The states that hold one state's derivatives."""
        own = ("kept", key.key) if isinstance(key, Kept) else key
        return {label: state(self.key(key, label)) for label in self.labels.get(own, ())}

    def tangents(
        self, nodes: Collection[Node], states: Callable[[Hashable], Tangent], in_step: bool = False
    ) -> list[Tangent]:
        differentiate = tangents if in_step else tangents_by_inputs
        found = differentiate(
            nodes, lambda x: states(x.detail) if x.op == "state" else self._seed(x)
        )
        jumps = [label for tangent in found for label, d in tangent.items() if d is JUMPS]
        if jumps:
            raise Jump(jumps[0], in_step)
        return found

    def written(self, found: dict[Hashable, Tangent], kept: bool = False) -> Formulas:
        """Updates that store these derivatives. Any states that they need are added."""
        formulas: Formulas = {}
        for key, tangent in found.items():
            labels = self.labels.setdefault(("kept", key) if kept else key, {})
            self.grown |= not tangent.keys() <= labels.keys()
            labels |= dict.fromkeys(tangent)
            formulas |= {self.key(key, label): tangent.get(label, ZERO) for label in labels}
        return formulas

    def stage(self, formulas: Formulas, in_step: bool = False) -> Formulas:
        """Updates for the derivatives of the states that these formulas update."""
        found = self.tangents(formulas.values(), self.of, in_step)
        return self.written(dict(zip(formulas, found, strict=True)))


def differentiated(
    machine: Machine,
    seeds: Seeds,
    wanted: Wanted,
    degree: int,
    own_noises: Sequence[dict[int, Value]] = (),
    baselines: Sequence[Value] = (),
) -> Machine:
    """A machine whose outputs are the `wanted` derivatives of this machine's outputs.

    With `own_noises`, the assets are held still at the ends of the intervals, and weights carry
    their derivatives. A weight has mean zero, so it may multiply the output less a baseline, which
    lowers the variance.
    """
    machine = machine.pruned(range(len(own_noises)))
    shifts = [Shift(j, degree) for j in range(len(own_noises))]

    def shifted(node: Node, assets: Iterable[int] = range(len(shifts))) -> Tangent:
        moved = [j for j in assets if node.detail in own_noises[j]] if node.op == "noise" else ()
        return {shifts[j]: own_noises[j][node.detail] * H / SCALE for j in moved}

    slopes = _Slopes(lambda node: seeds(node) | shifted(node), degree)
    start = slopes.stage(machine.start)
    while slopes.grown:  # a new derivative may move further states, so repeat until none is new
        slopes.grown = False
        step, watch = slopes.stage(machine.step, True), slopes.stage(machine.watch, True)
        drifts = [_drift(slopes.of(shift.asset), shift) for shift in shifts]
        # The derivatives at the end of an interval: `arrived` before its event, `ended` after.
        arrived = {key: _held(slopes.of(key), key, drifts) for key in machine.start}
        count, at_event = len(machine.event), [*machine.event.values(), *machine.kept.values()]
        events = slopes.tangents(at_event, arrived.__getitem__)
        ended = arrived | dict(zip(machine.event, events[:count], strict=True))
        event = slopes.written(ended if shifts else {key: ended[key] for key in machine.event})
        kept = slopes.written(dict(zip(machine.kept, events[count:], strict=True)), kept=True)

    def at_end(key: Hashable) -> Tangent:
        return {k: d for k, d in slopes.of(key).items() if key not in ended or k in ended[key]}

    found = slopes.tangents(machine.outputs, at_end)
    step, event = machine.step | step, machine.event | event
    weights: dict[Label, Node] = {}
    if own_noises:
        weights = _weigh(step, event, slopes, drifts, shifted, own_noises, seeds, degree)
        # An update comes before those of the states that it reads. The kernel would otherwise
        # hold all their old values at once, which is slow to compile.
        step, event = dict(reversed(step.items())), dict(reversed(event.items()))
    levels = baselines or [0.0] * len(found)
    outputs = tuple(
        found[k].get(label, ZERO) + (machine.outputs[k] - levels[k]) * weights.get(label, ZERO)
        for k, label in wanted
    )
    start = dict.fromkeys([*step, *watch, *event], ZERO) | machine.start | start
    watch, kept = machine.watch | watch, machine.kept | kept
    return replace(
        machine, start=start, step=step, watch=watch, event=event, kept=kept, outputs=outputs
    )


def _drift(asset: Tangent, shift: Shift) -> Tangent:
    """For each label, the drift in an asset's own noise that cancels the asset's derivative."""
    inverse = -1 / asset[shift]
    return {label: move * inverse for label, move in asset.items() if not isinstance(label, Shift)}


def _held(tangent: Tangent, key: Hashable, drifts: list[Tangent]) -> Tangent:
    """A state's derivatives once the drifts are applied. A held asset has none."""
    if isinstance(key, int) and key < len(drifts):
        return {}
    held = {label: d for label, d in tangent.items() if not isinstance(label, Shift)}
    for shift, response in tangent.items():
        if isinstance(shift, Shift):
            for label, drift in drifts[shift.asset].items():
                held[label] = held.get(label, ZERO) + response * drift
    return held


def _weigh(
    step: Formulas,
    event: Formulas,
    slopes: _Slopes,
    drifts: list[Tangent],
    shifted: Callable[..., Tangent],
    own_noises: Sequence[dict[int, Value]],
    seeds: Seeds,
    degree: int,
) -> dict[Label, Node]:
    """The state that holds each label's weight. Its updates are added to `step` and `event`.

    The weight is the sum, over intervals and assets, of div(drift) - drift·noise.
    """
    plain, curvatures = Machine(dict(step), dict(step), 0), dict[Hashable, Node]()
    factors = {k for own in own_noises for f in own for k in seeds.dual(f)}
    sums = {f: ("noise", f, degree) for f in factors}
    terms: dict[Label, Node] = {}
    for j, (drift, own) in enumerate(zip(drifts, own_noises, strict=True)):
        # Only an asset's own shift enters its divergence. All shifts would take d times as long.
        needed = plain.pruned(move.detail for move in slopes.of(j).values()).step
        second, own_curvatures = (
            _Slopes(functools.partial(shifted, assets=[j]), (degree, "shift")),
            {},
        )
        while second.grown:
            second.grown = False
            own_curvatures = second.stage(needed, True)
        curvatures |= own_curvatures
        score = total(a * seeds.dual_sum(f, lambda k: state(sums[k])) for f, a in own.items())
        changes = second.tangents(drift.values(), second.of)
        for (label, size), change in zip(drift.items(), changes, strict=True):
            divergence = change.get(Shift(j, degree), ZERO)
            terms[label] = terms.get(label, ZERO) + divergence - size * score
    step |= curvatures | {key: state(key) + increment(f) for f, key in sums.items()}
    event |= dict.fromkeys([*curvatures, *sums.values()], ZERO)
    weights = {}
    for label, term in terms.items():
        if not is_literal(term, 0):
            key = Slope("weight", label, degree)
            weights[label] = state(key)
            event[key] = weights[label] + term
    return weights
