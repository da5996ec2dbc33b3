"""A user's function as a formula: traced if that gives the same values, else called as it is."""

import copy
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._checks import real, warn
from .lifting import Lifter
from .nodes import Node, T, Untraceable, apply, state
from .operations import OPERATIONS
from .program import Flat, flatten
from .singularities import singularities
from .tracing import TooManyBranches, Trace, as_symbols

# Whether to merge branches, and how many ways through those that remain to allow.
_ATTEMPTS = (False, 8), (True, 3000), (False, 3000)
_TRACER_VERSION = 1  # saved runs compare traces only if this is the same
_FEWEST_TRIED, _MOST_TRIED = 32, 256
_PYTHON_WORK = 400.0  # of one call, about a microsecond


class NotFinite(FloatingPointError):
    """A user's function gave NaN or infinity for a finite state."""


class UserFunction:
    """The variables that it refers to are frozen at their present values, if it is traced.

    Subclasses say how a flat array of inputs becomes its arguments, and its result a flat list.
    """

    timed = False
    """Whether the first input is the time."""

    def __init__(self, name: str, function: Any, inputs: int, outputs: int) -> None:
        self.name, self._function, self._inputs, self.size = name, function, inputs, outputs
        self._strict, self._merged = False, False
        self.draws = False
        """Whether it draws random numbers of its own, which a trace would freeze."""
        self._checked: set[Any] = set()
        self._singular: dict[int, tuple[int, int]] = {}
        self.flat: Flat | None = None
        try:
            self.flat, self._merged = self._trace()
        except Untraceable as reason:
            self._give_up(str(reason))

    def _call(self, function: Callable[..., Any], inputs: np.ndarray) -> Sequence[Any]:
        raise NotImplementedError

    def _described(self, inputs: np.ndarray) -> str:
        raise NotImplementedError

    def on(self, inputs: Sequence[Any]) -> list[Node]:
        """Its values, as formulas of these inputs."""
        if self.flat:
            return self.flat.on(inputs, self._singular)
        values = apply("call", *inputs, detail=self)
        return [apply("item", values, detail=k) for k in range(self.size)]

    @property
    def work(self) -> float:
        return _PYTHON_WORK + 20 * (self._inputs + self.size)

    @property
    def digest(self) -> str | None:
        """Of all that it computes, after a tag that says which other digests are comparable."""
        if not self.flat:
            return None
        numbers = np.concatenate([self.flat.leaves["given"], *self.flat.leaves["table"]])
        text = repr((self.flat.program, self.flat.leaves["state"], [f"{x:.10g}" for x in numbers]))
        tag = f"{_TRACER_VERSION}{'m' * self._merged}"
        return f"{tag}:{hashlib.sha256(text.encode()).hexdigest()[:16]}"

    def __call__(self, *inputs: Any) -> np.ndarray:
        """In Python, shape (size, samples), for inputs that are rows of samples or numbers."""
        rows = np.array(np.broadcast_arrays(*inputs), float)
        with np.errstate(all="ignore"):
            values = self._in_python(rows.reshape(len(rows), -1))
        wrong = ~np.isfinite(values).all(axis=0) & np.isfinite(rows).all(axis=0)
        if self._strict and wrong.any():
            shown, sample = (
                values[:, wrong.argmax()].squeeze(),
                rows.reshape(len(rows), -1)[:, wrong.argmax()],
            )
            raise NotFinite(f"{self.name} gives {shown} at {self._described(sample)}")
        return values.reshape(self.size, *rows.shape[1:])

    def at(self, rows: np.ndarray) -> np.ndarray:
        """The values, shape (size, samples), at inputs of our own choosing; NaN where it raises."""
        if not self.flat:
            return self._tried(rows)
        values = np.empty((self.size, *rows.shape[1:]))
        for k, value in enumerate(self.flat.at(rows)):
            values[k] = value
        return values

    def check(self, occasion: Any, visited: Callable[[], np.ndarray]) -> bool:
        """Compare it with the original on some inputs, once for each occasion.

        If they differ it warns, and runs as Python from now on. It returns False if formulas made
        from it are out of date, for that reason or for a singularity that the inputs show.
        """
        if not self.flat or occasion in self._checked:
            return True
        self._checked.add(occasion)
        rows = visited()
        rows = rows[:, (np.abs(rows) < 1e100).all(axis=0)]
        singular = self._singular
        self._singular = singular | singularities(self.flat, rows)
        rows = rows if self.timed else rows[:, _telling(self.flat, rows)]
        ours, theirs = self.at(rows), self._tried(rows)
        sizes = np.abs(np.nan_to_num(theirs, posinf=0, neginf=0))
        slack = 1e-9 * (sizes + np.median(sizes, axis=1, keepdims=True)) + 1e-13 * sizes.max(
            initial=0
        )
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
        """The most that it gives at states up to this size; inf if that is unknown."""
        return self.flat.bound([size] * self._inputs) if self.flat else np.inf

    def strictly(self) -> Any:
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

    def _tried(self, rows: np.ndarray) -> np.ndarray:
        values = np.full((self.size, rows.shape[1]), np.nan)
        with np.errstate(all="ignore"):
            for sample, inputs in enumerate(rows.T):
                try:
                    values[:, sample] = self._real_values(inputs)
                except Exception:
                    continue
        return values

    def _real_values(self, inputs: np.ndarray) -> Sequence[float] | np.ndarray:
        values = self._call(self._function, inputs.copy())
        return values if all(isinstance(x, float) for x in values) else real(self.name, values)

    def _symbols(self) -> list[Node]:
        return [T if self.timed and not k else state(k) for k in range(self._inputs)]

    def _trace(self) -> tuple[Flat, bool]:
        inputs, failure = self._symbols(), Untraceable()
        for merge, most_ways in _ATTEMPTS:
            function = (lifter := Lifter(merge))(self._function)

            def run(function: Any = function) -> Sequence[Any]:
                return self._call(function, as_symbols(inputs))

            try:
                with np.errstate(all="ignore"):
                    return flatten(Trace().explore(run, self.size, most_ways)), merge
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
        """Whether its variables have other values by now, though it repeats itself."""
        now, again = copy.copy(self), copy.copy(self)
        try:
            (now.flat, _), (again.flat, _) = self._trace(), self._trace()
        except Untraceable:
            return True
        return self.digest != now.digest == again.digest

    def _give_up(self, reason: str) -> None:
        self.flat = None
        warn(f"{self.name} cannot be compiled, so it runs as Python, many times slower: {reason}")


def _telling(flat: Flat, rows: np.ndarray) -> np.ndarray:
    """Some samples, and one for each way in which the trace's comparisons come out."""
    code, count = flat.program.instructions, rows.shape[1]
    places = tuple(k for k, i in enumerate(code) if i.op in OPERATIONS and OPERATIONS[i.op].truth)
    outcomes = flat.values_of(places, rows)
    weights = np.random.default_rng(0).uniform(1, 2, len(places))
    ways = sum(map(np.multiply, weights, outcomes), np.zeros(count))
    firsts = np.sort(np.unique(ways, return_index=True)[1])[: min(_MOST_TRIED, count // 2)]
    return np.union1d(firsts, np.arange(min(_FEWEST_TRIED, count)))
