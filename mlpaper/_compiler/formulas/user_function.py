"""A user's function as a formula. It is traced if possible, and otherwise called in Python."""

import copy
import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from ..._checks import real, warn
from .arrays import symbols
from .lifting import Lifter
from .nodes import Node, T, Untraceable, Value, apply, state
from .operations import OPERATIONS
from .program import Flat, flatten
from .singularities import singularities
from .tracing import TooManyBranches, Trace

# For each attempt at tracing: whether to merge branches, and the most routes to try.
_ATTEMPTS = (False, 8), (True, 3000), (False, 3000)
_TRACER_VERSION = 1  # digests in saved runs are compared only if they have this version
_FEWEST_CHECKED, _MOST_CHECKED = 32, 256  # samples in a check, each of which is a call in Python
_PYTHON_WORK = 400.0  # the cost of one call, about a microsecond, in units of one normal


class NotFinite(FloatingPointError):
    """A user's function gave NaN or infinity for a finite state."""


class UserFunction:
    """A user's function from a vector of `inputs` to a vector of `outputs`.

    Tracing freezes the variables that the function refers to at their present values. A subclass
    defines `_call` and `_described`, which adapt these vectors to the function's own signature.
    """

    timed = False
    """True if the first input is the time."""

    def __init__(
        self, name: str, function: Callable[..., object], inputs: int, outputs: int
    ) -> None:
        self.name, self._function, self._inputs, self.size = name, function, inputs, outputs
        self._strict, self._merged = False, False
        self.draws = False
        """True if the function draws its own random numbers, which a trace would freeze."""
        self._checked: set[Hashable] = set()
        self._singular: dict[int, tuple[int, int]] = {}
        self.flat: Flat | None = None
        """The traced program, or None if the function runs as Python."""
        try:
            self.flat, self._merged = self._trace()
        except Untraceable as reason:
            self._give_up(str(reason))

    def _call(self, function: Callable[..., object], inputs: np.ndarray) -> Sequence[Any]:
        """Call `function` on one vector of numbers or symbols, and return a flat list."""
        raise NotImplementedError

    def _described(self, inputs: np.ndarray) -> str:
        """One vector of inputs, as an error message should show it."""
        raise NotImplementedError

    def on(self, inputs: Sequence[Value]) -> list[Node]:
        """The function's values, as formulas of these inputs."""
        if self.flat:
            return self.flat.on(inputs, self._singular)
        values = apply("call", *inputs, detail=self)
        return [apply("item", values, detail=k) for k in range(self.size)]

    @property
    def work(self) -> float:
        """The declared cost of one sample if the function runs as Python."""
        return _PYTHON_WORK + 20 * (self._inputs + self.size)

    @property
    def digest(self) -> str | None:
        """A hash of the trace, after a tag. Only digests with equal tags can be compared."""
        if not self.flat:
            return None
        numbers = np.concatenate([self.flat.leaves["given"], *self.flat.leaves["table"]])
        text = repr((self.flat.program, self.flat.leaves["state"], [f"{x:.10g}" for x in numbers]))
        tag = f"{_TRACER_VERSION}{'m' if self._merged else ''}"
        return f"{tag}:{hashlib.sha256(text.encode()).hexdigest()[:16]}"

    def __call__(self, *inputs: float | np.ndarray) -> np.ndarray:
        """Run the original on numbers or rows of samples. The result is over (value, sample)."""
        broadcast = np.array(np.broadcast_arrays(*inputs), float)
        rows = broadcast.reshape(len(inputs), -1)
        with np.errstate(all="ignore"):
            values = self._in_python(rows)
        wrong = ~np.isfinite(values).all(axis=0) & np.isfinite(rows).all(axis=0)
        if self._strict and wrong.any():
            shown, sample = values[:, wrong.argmax()].squeeze(), rows[:, wrong.argmax()]
            raise NotFinite(f"{self.name} gives {shown} at {self._described(sample)}")
        return values.reshape(self.size, *broadcast.shape[1:])

    def at(self, rows: np.ndarray) -> np.ndarray:
        """The values over (value, sample) at trial inputs, with NaN where the function raises."""
        if not self.flat:
            return self._in_python_or_nan(rows)
        values = np.empty((self.size, *rows.shape[1:]))
        for k, value in enumerate(self.flat.at(rows)):
            values[k] = value
        return values

    def check(self, occasion: Hashable, visited: Callable[[], np.ndarray]) -> bool:
        """Compare the trace with the original on the `visited` inputs, once for each occasion.

        If the two differ, this warns, and the function runs as Python from then on. The result is
        False if formulas made by `on` are now out of date, either for that reason or because the
        inputs reveal a new singularity.
        """
        if not self.flat or occasion in self._checked:
            return True
        self._checked.add(occasion)
        rows = visited()
        rows = rows[:, (np.abs(rows) < 1e100).all(axis=0)]
        singular = self._singular
        self._singular = singular | singularities(self.flat, rows)
        rows = rows if self.timed else rows[:, _covering_samples(self.flat, rows)]
        ours, theirs = self.at(rows), self._in_python_or_nan(rows)
        sizes = np.abs(np.nan_to_num(theirs, posinf=0, neginf=0))
        slack = 1e-9 * (sizes + np.median(sizes, axis=1, keepdims=True))
        slack += 1e-13 * sizes.max(initial=0)
        with np.errstate(all="ignore"):
            same = (np.abs(ours - theirs) <= slack) | ~(np.isfinite(ours) | np.isfinite(theirs))
        if same.all() or self._was_edited():
            return singular == self._singular
        output, sample = np.argwhere(~same)[0]
        self._give_up(
            f"at {self._described(rows[:, sample])} its trace gives {ours[output, sample]:.10g}, "
            f"where Python gives {theirs[output, sample]:.10g}"
        )
        return False

    def bound(self, size: float) -> float:
        """A bound on the values for inputs up to this size. It is inf if none is known."""
        return self.flat.bound([size] * self._inputs) if self.flat else np.inf

    def strictly(self) -> Self:
        """A copy that runs as Python, and raises at the first value that is not finite."""
        if self.flat and self._was_edited():
            return self
        other = copy.copy(self)
        other.flat, other._strict = None, True
        return other

    def _in_python(self, rows: np.ndarray) -> np.ndarray:
        values = np.full((rows.shape[1], self.size), np.nan)
        for sample in np.flatnonzero(~np.isnan(rows).any(axis=0)):
            inputs = rows[:, sample]
            try:
                values[sample] = self._real_values(inputs)
            except Exception as error:
                error.add_note(f"{self.name} was called at {self._described(inputs)}")
                raise
        return values.T

    def _in_python_or_nan(self, rows: np.ndarray) -> np.ndarray:
        values = np.full((self.size, rows.shape[1]), np.nan)
        with np.errstate(all="ignore"):
            for sample, inputs in enumerate(rows.T):
                with suppress(Exception):
                    values[:, sample] = self._real_values(inputs)
        return values

    def _real_values(self, inputs: np.ndarray) -> Sequence[float] | np.ndarray:
        values = self._call(self._function, inputs.copy())
        return values if all(isinstance(x, float) for x in values) else real(self.name, values)

    def _symbols(self) -> list[Node]:
        return [T if self.timed and not k else state(k) for k in range(self._inputs)]

    def _trace(self) -> tuple[Flat, bool]:
        """The traced program, and whether its branches were merged."""
        inputs, failure = symbols(np.array(self._symbols(), object)), Untraceable()

        def run(function: Callable[..., object]) -> Sequence[Value]:
            return self._call(function, inputs.copy())

        for merge, most_routes in _ATTEMPTS:
            lifter = Lifter(merge)
            lifted = functools.partial(run, lifter(self._function))
            try:
                with np.errstate(all="ignore"):
                    return flatten(Trace(most_routes).explore(lifted, self.size)), merge
            except Untraceable as reason:
                failure = reason
                if not merge and not isinstance(reason, TooManyBranches):
                    break
            finally:
                if lifter.has_drawn():
                    self.draws = True
                    raise Untraceable("it draws random numbers of its own, which no seed repeats")
        raise failure

    def _was_edited(self) -> bool:
        """True if a variable that the function refers to has changed since it was traced.

        Two fresh traces must agree. If they do not, the function changes with every call.
        """
        now, again = copy.copy(self), copy.copy(self)
        try:
            (now.flat, _), (again.flat, _) = self._trace(), self._trace()
        except Untraceable:
            return True
        return self.digest != now.digest == again.digest

    def _give_up(self, reason: str) -> None:
        """Drop the trace, so that the function runs as Python."""
        self.flat = None
        warn(f"{self.name} cannot be compiled, so it runs as Python, many times slower: {reason}")


def _covering_samples(flat: Flat, rows: np.ndarray) -> np.ndarray:
    """The indices of the first few samples, and of one for each route through the comparisons."""
    code, count = flat.program.instructions, rows.shape[1]
    places = tuple(k for k, i in enumerate(code) if i.op in OPERATIONS and OPERATIONS[i.op].boolean)
    outcomes = flat.values_of(places, rows)
    weights = np.random.default_rng(0).uniform(1, 2, len(places))
    # A random combination of the outcomes tells the routes apart.
    routes = sum(map(np.multiply, weights, outcomes), np.zeros(count))
    firsts = np.sort(np.unique(routes, return_index=True)[1])[: min(_MOST_CHECKED, count // 2)]
    return np.union1d(firsts, np.arange(min(_FEWEST_CHECKED, count)))
