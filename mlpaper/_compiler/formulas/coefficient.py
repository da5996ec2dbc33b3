"""A coefficient f(t, x) that a user gives to a model, and the times at which it jumps."""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ... import _labels as labels
from .derivatives import is_continuous
from .lifting import Lifter
from .nodes import KINK, LANE, TIME, Node, Value, ordered
from .program import flatten
from .user_function import UserFunction

Returned = TypeVar("Returned")
_SWITCHES = ("less", "less_equal", "equal", "floor")
_KINKS = ("maximum", "minimum", "absolute")
_NEAR = 1e-7  # the distance from a break at which its sides are compared, relative to the maturity
# The search for breaks starts from this many cells of time: fewer if each costs a call in Python.
_CELLS, _CELLS_IN_PYTHON = 1 << 14, 1 << 12
_MOST_BREAKS = 1 << 13  # a function with more breaks is treated as having none


class Coefficient(UserFunction):
    """A drift, a diffusion or a volatility. `shape` is that of its value at the `typical` state.

    A subclass with other `arguments` packs them into the state, and unpacks them in `_apply`.
    """

    timed, arguments, hint = True, "t, x", ""
    varying = slice(1, None)
    """The inputs that differ from path to path."""

    def __init__(
        self,
        name: str,
        function: Callable[..., ArrayLike],
        typical: float | Sequence[float] | np.ndarray,
        names: labels.Names | None = None,
    ) -> None:
        self._typical = state = np.array(typical, float)
        where = self._described(np.append(0.0, state))
        try:
            returned = self._apply(function, 0.0, state.copy() if state.ndim else float(state))
            value = check.real(name, returned).astype(float)
        except Exception as error:
            raise ValueError(
                f"{name}={function!r} fails at {where} ({error!r}); pass a function of "
                f"({self.arguments}) that returns numbers{self.hint}"
            ) from error
        if not np.isfinite(value).all():
            raise ValueError(f"{name} gives {value} at {where}; it must be finite there")
        labels.check_function(name, function, names, returned)
        self.shape = value.shape
        self._takes_rows: bool | None = None
        self._breaks: dict[float, np.ndarray] = {}
        super().__init__(name, function, 1 + state.size, value.size)
        self.check(None, lambda: np.append(0.0, state)[:, None])

    def _call(self, function: Callable[..., object], inputs: np.ndarray) -> Sequence[Value]:
        t = inputs[0] if isinstance(inputs[0], Node) else float(inputs[0])
        value = self._apply(function, t, inputs[1:] if self._typical.ndim else inputs[1])
        return np.asarray(value, object).ravel().tolist()

    def _apply(self, function: Callable[..., Returned], t: Value, x: Value) -> Returned:
        return function(t, x)

    def _formulas(self) -> list[Node]:
        return self.on(self._symbols())

    def inputs_at(self, states: np.ndarray) -> np.ndarray:
        """The inputs to check at some states of the model, both over (visit, component, path)."""
        return states

    def _described(self, inputs: np.ndarray) -> str:
        return f"t={inputs[0]:.10g}, x={inputs[1:].reshape(self._typical.shape)}"

    @property
    def work(self) -> float:
        """The declared cost in Python. It is fixed before we know if the function takes arrays."""
        return 20.0 * self.size**0.5

    @property
    def autonomous(self) -> bool:
        """True if the function is known not to depend on the time."""
        return bool(self.flat and not self.flat.leaves["time"])

    @property
    def continuous(self) -> bool:
        """True if the function is known to be continuous in the state."""
        return bool(self.flat) and self._smoothness[0]

    @property
    def regular(self) -> bool:
        """True if the function is known to have no jump and no infinite slope."""
        return self.continuous and not self._smoothness[1]

    @functools.cached_property
    def _smoothness(self) -> tuple[bool, bool]:
        """Whether the trace is continuous, and whether its slope may be infinite."""
        values = self._formulas()
        may_be_steep = any(
            node.op in ("sqrt", "log") or (node.op == "divide" and node.args[1].varies)
            for node in ordered(values)
        )
        return is_continuous(values), may_be_steep

    def along(self, times: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The values at one state, over (time, value). NaN and infinity are replaced by zero."""
        values = self.at(np.vstack([times, np.repeat(state[:, None], len(times), 1)]))
        return np.nan_to_num(values.T, posinf=0, neginf=0)

    def tried(self, t: float, states: np.ndarray) -> np.ndarray:
        """The values, shape (*shape, samples), at states of shape (components, samples)."""
        return self.at(np.vstack([np.full(states.shape[1], t), states])).reshape(*self.shape, -1)

    def check_on(self, maturity: float, visited: Callable[[], np.ndarray]) -> bool:
        """Run `check` on the `visited` states, which are over (visit, component, path).

        The times are spread over the whole maturity, with one more between each pair of breaks.
        """

        def inputs() -> np.ndarray:
            states = self.inputs_at(visited())
            jitter = np.random.default_rng(0).random(states[:, 0].shape)
            shares = np.arange(len(states))[:, None] + jitter
            edges = np.concatenate([[0], self.breaks(maturity)[:256], [maturity]])
            times = np.append(maturity * shares / len(states), (edges[1:] + edges[:-1]) / 2)
            columns = np.moveaxis(states, 1, 0).reshape(states.shape[1], -1)
            return np.vstack([times, columns[:, np.arange(len(times)) % columns.shape[1]]])

        return self.check(maturity, inputs)

    def breaks(self, maturity: float) -> np.ndarray:
        """The times at which the trace jumps or kinks. Without a trace, only jumps are found."""
        if maturity not in self._breaks:
            self._breaks[maturity] = self._find_breaks(maturity)
        return self._breaks[maturity]

    def _give_up(self, reason: str) -> None:
        lifter = Lifter(merge=False)
        with suppress(Exception):  # on symbols it may have failed before it drew
            self._call(lifter(self._function), np.append(0.0, self._typical))
        if self.draws or lifter.has_drawn():
            raise ValueError(
                f"{self.name} draws random numbers of its own, whose effect would depend on the "
                "step; make each noise a column of an SDE's diffusion or one of a Model's noises=, "
                "and a random constant one of its states"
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
        values = self._formulas()
        nodes = ordered(values)
        switches = _switches_in_time(nodes)
        if not switches:
            return np.empty(0)
        flat, mix = flatten(switches), weights.uniform(1, 2, len(switches))
        found = _jumps(
            lambda t: sum(map(np.multiply, mix, flat.at([t])), np.zeros_like(t)), maturity, True
        )
        # Keep the breaks that change something. In int(365 * t) == 100, most days do not.
        used = [*values, *(arg for n in nodes if n.varies & LANE for arg in n.args)]
        around = found + _NEAR * maturity * np.c_[[-2, -1, 1, 2]]
        changed = np.zeros(len(found), bool)
        for signal in flatten([n for n in used if n.varies == TIME]).at([around]):
            changed |= (signal != signal[0]).any(axis=0)
        return found[changed]

    def _in_python(self, rows: np.ndarray) -> np.ndarray:
        """Call the function once on all the samples if it takes arrays, or else on each in turn.

        The first call on arrays is checked against every sample, and each later call against one.
        """
        one_by_one = functools.partial(UserFunction._in_python, self)
        spreads = np.ptp(rows, axis=1)
        if not spreads.any():  # as at the start of every path
            return one_by_one(rows[:, :1]).repeat(rows.shape[1], axis=1)
        # Only samples that differ in every component can show that whole rows are handled right.
        if self._takes_rows is False or not (self._takes_rows or spreads[self.varying].all()):
            return one_by_one(rows)
        tested = slice(1 if self._takes_rows else None)
        values, agree = one_by_one(rows[:, tested]), False
        with suppress(Exception):
            x = rows[1:].reshape(*self._typical.shape, -1).copy()
            t = rows[0].copy() if spreads[0] else float(rows[0, 0])  # jumps give each its own
            returned = self._apply(self._function, t, x)
            entries = _broadcast(returned, len(self.shape), rows.shape[1])
            together = check.real(self.name, entries).astype(float).reshape(self.size, -1)
            agree = np.allclose(together[:, tested], values, rtol=1e-9, atol=0, equal_nan=True)
        self._takes_rows = agree
        return together if agree else one_by_one(rows)


def _is_switch(node: Node) -> bool:
    return node.op in _SWITCHES


def _switches_in_time(nodes: list[Node]) -> list[Node]:
    """Step functions of the time alone, which switch where these nodes may jump or kink."""
    smooth: set[int] = set()
    for node in nodes:
        # The sides of a smooth choice meet, as where a series takes over from a closed form.
        if node.op == "where" and node.detail > KINK:
            smooth.update(map(id, ordered(node.args[:1], _is_switch)))
    timed = [node for node in nodes if node.varies == TIME and id(node) not in smooth]
    kinks = [n.args[0] < (0 if n.op == "absolute" else n.args[1]) for n in timed if n.op in _KINKS]
    return [*filter(_is_switch, timed), *kinks]


def _broadcast(value: Any, depth: int, count: int) -> np.ndarray | list:
    """Broadcast each entry of a list, nested to this depth, to `count` samples."""
    if not depth:
        return np.broadcast_to(value, count)
    return [_broadcast(item, depth - 1, count) for item in value]


def _jumps(
    signal: Callable[[np.ndarray], np.ndarray], maturity: float, stepwise: bool
) -> np.ndarray:
    """The times at which `signal` jumps, found by bisection of a grid of cells.

    Halving a cell roughly halves a smooth change but leaves a jump whole, so a half is kept if it
    holds most of its cell's change. If the signal is `stepwise`, every change is a jump.
    """
    times = np.linspace(0, maturity * (1 - 1e-12), 1 + (_CELLS if stepwise else _CELLS_IN_PYTHON))
    times[0] = 1e-12 * maturity
    values = np.nan_to_num(signal(times))
    least = 0 if stepwise else 1e-9 * np.abs(values).max()
    # Each column is a cell: its two ends, and the values there.
    cells = np.array([times[:-1], times[1:], values[:-1], values[1:]])
    cells = cells[:, np.abs(cells[3] - cells[2]) > least]
    for _ in range(40):
        if not 0 < cells.shape[1] <= _MOST_BREAKS:
            return np.empty(0)
        low, high, at_low, at_high = cells
        middle = (low + high) / 2
        at_middle = np.nan_to_num(signal(middle))
        cells = np.hstack([[low, middle, at_low, at_middle], [middle, high, at_middle, at_high]])
        share = 0 if stepwise else 0.6 * np.tile(np.abs(at_high - at_low), 2)
        cells = cells[:, np.abs(cells[3] - cells[2]) > np.maximum(share, least)]
    return np.unique(cells[1])
