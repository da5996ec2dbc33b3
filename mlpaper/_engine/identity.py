"""What a run sampled, so that it is only ever continued on the same thing."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._jit.callback import raise_callback_error
from .._jit.memory import Scratch
from .._jit.simd import WIDTH
from .._problems.levels import LevelFunction
from .._problems.portfolio import Portfolio
from .._random.exact import EXACT
from .._random.stream import Stream
from .tasks import Job


class Identity(NamedTuple):
    """`probe` holds outputs on fixed normals: they tell apart functions that look alike."""

    description: str
    probe: np.ndarray

    @classmethod
    def of(cls, job: Job, level: int) -> "Identity":
        problem, probe = job.problem, np.zeros(1)
        if not isinstance(problem, LevelFunction):
            scratch = Scratch()
            stream = Stream(EXACT, problem.dimension(level), WIDTH, scratch, lanes=WIDTH)
            evaluate = problem.block_function(level, stream, scratch, level + 1)
            stream.start(0, WIDTH)
            probe = evaluate(WIDTH).ravel().copy()
            raise_callback_error()
        points = "Sobol' points" if job.quasi else job.normals or "exact normals"
        return cls(
            f"{_describe(problem)} on {points}, {'multi' if level else 'single-'}level", probe
        )

    def matches(self, other: "Identity") -> bool:
        """Up to another processor's rounding."""
        if self.description != other.description or self.probe.shape != other.probe.shape:
            return False
        scale = np.nanmax(np.abs(self.probe), initial=0)
        return np.allclose(self.probe, other.probe, rtol=0, atol=1e-7 * scale, equal_nan=True)


def _describe(thing: Any) -> str:
    if isinstance(thing, Portfolio):
        return _describe((thing.model, [position[1:] for position in thing.positions]))
    if dataclasses.is_dataclass(thing):
        names = (field.name for field in dataclasses.fields(thing) if field.repr)
        fields = ", ".join(f"{name}={_describe(getattr(thing, name))}" for name in names)
        return f"{type(thing).__name__}({fields})"
    if isinstance(thing, tuple | list):
        return f"[{', '.join(map(_describe, thing))}]"
    if callable(thing):
        return f"function{_describe(_constants(thing))}"
    return f"{round(thing, 12):.10g}" if isinstance(thing, float) else repr(thing)


def _constants(function: Any) -> list[float]:
    """The numbers that a function holds or refers to. Its code differs between Python versions."""
    if not hasattr(function, "__code__") or not hasattr(function, "__globals__"):
        return []
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    found = [*function.__code__.co_consts, *(function.__defaults__ or ()), *named, *cells]
    return sorted(
        float(value) for value in found if isinstance(value, int | float) and abs(value) > 0
    )
