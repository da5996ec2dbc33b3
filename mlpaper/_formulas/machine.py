"""A path and its payoff, as formulas for how some states start, change and end."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .nodes import Node, states_in

Formulas = dict[Any, Node]
"""A new value for each of some states, by their keys. The assets' keys are 0, 1, 2…"""


class Kept(NamedTuple):
    """The key of the state that holds what `Machine.kept[key]` was on a date."""

    key: Hashable
    date: int


@dataclass(frozen=True, eq=False)
class Machine:
    """Time is cut into intervals, and each of those into steps.

    Attributes
    ----------
    start
        Every state's first value.
    step
        Runs for each step, on the step's `factors` noises.
    mixing
        A lower triangle that correlates the first noises.
    watch
        Runs after `step`, for each of the finest grid's steps within it, on that step's noises.
    event
        Runs at the end of each interval.
    kept, dates
        What is remembered at the end of each interval, and under which date: -1 for none.
    outputs
        Of the last states. Each gives one output for each of the `columns`.
    tape
        What `step` writes down at each step.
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

    def pruned(self, wanted: Iterable[Hashable] = ()) -> "Machine":
        """Without the states that neither the outputs, the tape nor those `wanted` depend on."""
        live: set[Hashable] = set()
        kept: set[Hashable] = set()
        found = {*wanted, *states_in([*self.outputs, *self.tape])}
        while found:
            live |= found
            new = {key.key for key in found if isinstance(key, Kept)} - kept
            kept |= new
            roots = [
                f[key] for f in (self.step, self.watch, self.event) for key in found & f.keys()
            ]
            found = {*states_in(roots + [self.kept[key] for key in new & self.kept.keys()])} - live

        def only(formulas: Formulas, keys: set[Hashable] = live) -> Formulas:
            return {key: node for key, node in formulas.items() if key in keys}

        stages: Any = {
            name: only(getattr(self, name)) for name in ("start", "step", "watch", "event")
        }
        return replace(self, **stages, kept=only(self.kept, kept))
