"""A path and its payoff as a state machine, whose transitions are formulas."""

import functools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .nodes import COLUMN, Node, ordered, states_in

Formulas = dict[Any, Node]
"""Maps the keys of some states to their new values. The keys of the assets are 0, 1, 2…"""


class Kept(NamedTuple):
    """The key of the state that holds the value of `Machine.kept[key]` on one date."""

    key: Hashable
    date: int


@dataclass(frozen=True, eq=False)
class Machine:
    """Formulas for how the states of a path start, change and give the outputs.

    Event times, such as a contract's dates, cut time into intervals, which are cut into steps.

    Attributes
    ----------
    start
        The initial value of every state.
    step
        The update for one step, which may read that step's noises.
    factors
        The number of noises in a step.
    mixing
        A lower triangular matrix that correlates the first noises.
    watch
        An update that follows `step`. It runs once for each step of the finest grid that lies
        within the step, and reads the noises of that fine step.
    event
        The update at the end of each interval.
    kept
        Values to remember at the end of an interval. They are read through `Kept` states.
    dates
        For each interval, the date under which `kept` is stored, or -1 if it is not stored.
    outputs
        Functions of the final states. Each gives one output for each of the `columns`.
    columns
        The length of the array parameters in `outputs`, such as the number of strikes.
    tape
        Values that are recorded at every step.
    """

    start: Formulas
    step: Formulas
    factors: int
    mixing: np.ndarray | None = None
    watch: Formulas = field(default_factory=dict)
    event: Formulas = field(default_factory=dict)
    kept: Formulas = field(default_factory=dict)
    dates: np.ndarray | None = None
    outputs: tuple[Node, ...] = ()
    columns: int = 1
    tape: tuple[Node, ...] = ()

    @functools.cached_property
    def rows(self) -> int:
        """The numbers that one path holds: its states, and what it keeps of its dates."""
        dates = 0 if self.dates is None else int(self.dates.max()) + 2
        return len(self.start) + dates * len(self.kept)

    def pruned(self, wanted: Iterable[Hashable] = ()) -> "Machine":
        """A copy with only the states that the outputs, the tape and the `wanted` states need."""
        live: set[Hashable] = set()
        kept: set[Hashable] = set()
        found = {*wanted, *states_in([*self.outputs, *self.tape])}
        seen: set[int] = set()  # so that no node is visited once for each state that reads it
        while found:
            live |= found
            new = {key.key for key in found if isinstance(key, Kept)} - kept
            kept |= new
            roots = [self.kept[key] for key in new & self.kept.keys()]
            for formulas in self.step, self.watch, self.event:
                roots += [formulas[key] for key in found & formulas.keys()]
            nodes = ordered(roots, lambda node: node.varies <= COLUMN or id(node) in seen)
            seen.update(map(id, nodes))
            found = {node.detail for node in nodes if node.op == "state"} - live

        def only(formulas: Formulas, keys: set[Hashable] = live) -> Formulas:
            return {key: node for key, node in formulas.items() if key in keys}

        start, step, watch, event = map(only, (self.start, self.step, self.watch, self.event))
        return replace(
            self, start=start, step=step, watch=watch, event=event, kept=only(self.kept, kept)
        )
