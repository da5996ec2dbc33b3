"""A user's `f(t, x)`, and the times at which it jumps."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .. import _checks as check
from .. import _labels as labels
from .derivatives import is_continuous
from .nodes import KINK, LANE, TIME, Node, ordered
from .program import flatten
from .user_function import UserFunction

_SWITCHES = ("less", "less_equal", "equal", "floor")
_KINKS = ("maximum", "minimum", "absolute")
_NEAR = 1e-7  # of the maturity
_CELLS, _CELLS_IN_PYTHON, _MOST_BREAKS = 1 << 14, 1 << 12, 1 << 13


class Coefficient(UserFunction):
    """`shape` is that of its value at `typical`, a state."""

    timed = True

    def __init__(self, name: str, function: Any, typical: Any, names: Any = None) -> None:
        self._typical = state = np.array(typical, float)
        try:
            returned = function(0.0, state.copy() if state.ndim else float(state))
            value = check.real(name, returned).astype(float)
        except Exception as error:
            raise ValueError(
                f"{name}={function!r} fails at t=0, x={typical} ({error!r}); pass a function of "
                "(t, x) that returns numbers"
            ) from error
        if not np.isfinite(value).all():
            raise ValueError(f"{name} gives {value} at t=0, x={typical}; it must be finite there")
        labels.check_function(name, function, names, returned)
        self.shape = value.shape
        self._takes_rows: bool | None = None
        self._breaks: dict[float, np.ndarray] = {}
        super().__init__(name, function, 1 + state.size, value.size)
        self.check(None, lambda: np.append(0.0, state)[:, None])

    def _call(self, function: Callable[..., Any], inputs: np.ndarray) -> Sequence[Any]:
        t = inputs[0] if isinstance(inputs[0], Node) else float(inputs[0])
        value = function(t, inputs[1:] if self._typical.ndim else inputs[1])
        return np.asarray(value, object).ravel().tolist()

    def _described(self, inputs: np.ndarray) -> str:
        return f"t={inputs[0]:.10g}, x={inputs[1:].reshape(self._typical.shape)}"

    @property
    def work(self) -> float:
        """Declared before it is known whether the function takes whole rows."""
        return 20.0 * self.size**0.5

    @property
    def autonomous(self) -> bool:
        """Whether it is known not to depend on the time."""
        return bool(self.flat and not self.flat.leaves["time"])

    @property
    def continuous(self) -> bool:
        """Whether it is known to have no jump in the state."""
        return bool(self.flat) and self._traits[0]

    @property
    def regular(self) -> bool:
        """Whether it is known to have no jump and no infinite slope."""
        return self.continuous and not self._traits[1]

    @functools.cached_property
    def _traits(self) -> tuple[bool, bool]:
        """Whether its trace is continuous, and whether it may be infinitely steep."""
        values = self.on(self._symbols())
        return is_continuous(values), any(
            node.op in ("sqrt", "log") or (node.op == "divide" and node.args[1].varies)
            for node in ordered(values)
        )

    def along(self, times: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The values in one state, over (time, value); NaN and infinity are taken for zero."""
        values = self.at(np.vstack([times, np.repeat(state[:, None], len(times), 1)]))
        return np.nan_to_num(values.T, posinf=0, neginf=0)

    def tried(self, t: float, states: np.ndarray) -> np.ndarray:
        """The values, shape (*shape, samples), at states of shape (components, samples)."""
        return self.at(np.vstack([np.full(states.shape[1], t), states])).reshape(*self.shape, -1)

    def check_on(self, maturity: float, visited: Callable[[], np.ndarray]) -> bool:
        """`check` on states over (visit, component, path), at times all over and between breaks."""

        def inputs() -> np.ndarray:
            states = visited()
            shares = np.arange(len(states))[:, None] + np.random.default_rng(0).random(
                states[:, 0].shape
            )
            edges = np.concatenate([[0], self.breaks(maturity)[:256], [maturity]])
            times = np.append(maturity * shares / len(states), (edges[1:] + edges[:-1]) / 2)
            flat = np.moveaxis(states, 1, 0).reshape(states.shape[1], -1)
            return np.vstack([times, flat[:, np.arange(len(times)) % flat.shape[1]]])

        return self.check(maturity, inputs)

    def breaks(self, maturity: float) -> np.ndarray:
        """Where its formula jumps or kinks in time; or without one, where its values jump."""
        if maturity not in self._breaks:
            self._breaks[maturity] = self._find_breaks(maturity)
        return self._breaks[maturity]

    def _give_up(self, reason: str) -> None:
        if self.draws:
            raise ValueError(
                f"{self.name} draws random numbers of its own, whose effect would depend on the "
                "step; make each noise a column of an SDE's diffusion, and a random constant one "
                "of its states"
            )
        self._breaks.clear()
        super()._give_up(reason)

    def _find_breaks(self, maturity: float) -> np.ndarray:
        weights = np.random.default_rng(0)
        if not self.flat:
            mix = weights.uniform(1, 2, self.size)
            return _jumps(lambda t: self.along(t, self._typical.ravel()) @ mix, maturity, False)
        if self.autonomous:
            return np.empty(0)
        nodes = ordered(values := self.on(self._symbols()))
        # The sides of these choices meet, as where a series takes over from a formula.
        idle = {
            id(n)
            for c in nodes
            if c.op == "where" and c.detail > KINK
            for n in ordered(c.args[:1], _is_switch)
        }
        timed = [n for n in nodes if n.varies == TIME and id(n) not in idle]
        switches = [n for n in timed if _is_switch(n)] + [
            n.args[0] < (0 if n.op == "absolute" else n.args[1]) for n in timed if n.op in _KINKS
        ]
        if not switches:
            return np.empty(0)
        flat, mix = flatten(switches), weights.uniform(1, 2, len(switches))
        found = _jumps(lambda t: sum(map(np.multiply, mix, flat.at([t]))), maturity, True)
        # Nothing comes of most switches of a day's number, if only some days are special.
        felt = [*values, *(arg for n in nodes if n.varies & LANE for arg in n.args)]
        around = found + _NEAR * maturity * np.c_[[-2, -1, 1, 2]]
        changed = np.zeros(len(found), bool)
        for signal in flatten([n for n in felt if n.varies == TIME]).at([around]):
            changed |= (signal != signal[0]).any(axis=0)
        return found[changed]

    def _in_python(self, rows: np.ndarray) -> np.ndarray:
        """Whole rows are trusted once they have agreed with single samples, and while they do."""
        one_by_one = functools.partial(UserFunction._in_python, self)
        if not (spreads := np.ptp(rows, axis=1)).any():  # as at the start of every path
            return one_by_one(rows[:, :1]).repeat(rows.shape[1], axis=1)
        if self._takes_rows is False or not (self._takes_rows or spreads[1:].all()):
            return one_by_one(rows)
        tested = slice(1 if self._takes_rows else None)
        values, agree = one_by_one(rows[:, tested]), False
        with suppress(Exception):
            x = rows[1:].reshape(*self._typical.shape, -1).copy()
            together = _spread(self._function(float(rows[0, 0]), x), len(self.shape), rows.shape[1])
            together = check.real(self.name, together).astype(float).reshape(self.size, -1)
            agree = np.allclose(together[:, tested], values, rtol=1e-9, atol=0, equal_nan=True)
        self._takes_rows = agree
        return together if agree else one_by_one(rows)


def _is_switch(node: Node) -> bool:
    return node.op in _SWITCHES


def _spread(value: Any, depth: int, count: int) -> Any:
    return (
        [_spread(item, depth - 1, count) for item in value]
        if depth
        else np.broadcast_to(value, count)
    )


def _jumps(signal: Callable[[np.ndarray], Any], maturity: float, stepwise: bool) -> np.ndarray:
    """Halve cells of time, and keep the halves that hold a change which halving does not shrink."""
    times = np.linspace(0, maturity * (1 - 1e-12), 1 + (_CELLS if stepwise else _CELLS_IN_PYTHON))
    times[0] = 1e-12 * maturity
    values = np.nan_to_num(signal(times))
    least = 0 if stepwise else 1e-9 * np.abs(values).max()
    cells = np.array([times[:-1], times[1:], values[:-1], values[1:]])
    cells = cells[:, np.abs(cells[3] - cells[2]) > least]
    for _ in range(40):
        if not 0 < cells.shape[1] <= _MOST_BREAKS:
            return np.empty(0)
        low, high, at_low, at_high = cells
        at_middle = np.nan_to_num(signal(middle := (low + high) / 2))
        cells = np.hstack([[low, middle, at_low, at_middle], [middle, high, at_middle, at_high]])
        share = 0 if stepwise else 0.6 * np.tile(np.abs(at_high - at_low), 2)
        cells = cells[:, np.abs(cells[3] - cells[2]) > np.maximum(share, least)]
    return np.unique(cells[1])
