"""What can be wrong with a simulator's reply, and how that is told."""

from typing import Any, NamedTuple

import numpy as np

from .. import _labels as labels
from .._core.saving.record import Record
from .._limits import MOST_OUTPUTS
from .arguments import Request
from .calls import Reply
from .simulator import Simulator

LOST = "was running when the executor lost a worker"
NOT_LOADED = "could not be loaded by a worker"
_LARGEST = 1e70  # its fourth power is summed


class SimulatorError(RuntimeError):
    """A call of a `Simulator` failed.

    Attributes
    ----------
    level, x
        Its arguments: `function(error.level, error.x)` repeats it.
    result : Result
        The samples so far, for `resume=`.
    """

    level: Any
    x: Any
    result: Any


class Failure(NamedTuple):
    """One that has a `remedy` of its own is no fault of the sample, and is never skipped."""

    trouble: str
    cause: Any = None
    remedy: str | None = None

    def error(self, problem: Simulator, request: Request) -> SimulatorError:
        (place, level, x), remedy = request, self.remedy
        if remedy is None:
            remedy = "Mend it and resume, or give the Simulator skip_failures=True"
            lacking = self.trouble.startswith(("raised IndexError", "raised KeyError"))
            untried = problem.record.usual_seconds(place.solved_on) is None
            if problem.finest is None and level and lacking and untried:
                remedy += f"; or, if it has no such level, fidelities=range({level})"
        fidelity = "" if problem.finest is None else f" (fidelity {shown(level)})"
        error = SimulatorError(
            f"on level {place.solved_on}{fidelity} the simulator {self.trouble}, for x={shown(x)}. "
            f"{remedy}. This exception's `level` and `x` repeat the call."
        )
        error.level, error.x = level, x
        if isinstance(self.cause, BaseException):
            error.__cause__ = self.cause
        elif self.cause:
            error.add_note(f"In the worker:\n{self.cause}")
        return error


def aligned(reply: Reply, record: Record) -> Reply:
    """With its output in the order of the first labels, if it has the same ones."""
    output, *rest, names = reply
    if names is None or names == (first := record.about.setdefault("labels", names)):
        return reply
    if (places := labels.order(tuple(names), tuple(first or ()))) is None:
        record.about["labels"] = None  # as a grid's coordinates may, they change with the level
        return reply
    return output.ravel()[places].reshape(record.shape or output.shape), *rest, first  # type: ignore[return-value]


def failure_in(reply: Reply, shape: tuple[int, ...] | None) -> Failure | None:
    """`shape` is that of earlier outputs, if there have been any."""
    output, _, trouble, cause, _ = reply
    if trouble and trouble.startswith(NOT_LOADED):
        return Failure(trouble, cause, "Install on the workers all that the function imports")
    if trouble == LOST:
        return Failure(
            trouble, cause, "If the function can crash, pass workers in place of executor"
        )
    if trouble:
        return Failure(trouble, cause)
    if isinstance(output, str):
        return Failure(f"returned {output}", None, "Return a real number, or an array of them")
    if not (np.abs(output).max() if output.ndim else abs(float(output))) < _LARGEST:
        return Failure(f"returned {shown(output)}, which is not finite or too large")
    if output.shape == shape or (shape is None and output.size <= MOST_OUTPUTS):
        return None
    before = "" if shape is None else f", where another call returned shape {shape}"
    return Failure(
        f"returned shape {output.shape}{before}",
        None,
        f"Return the same quantities on every level, at most {MOST_OUTPUTS:,}, such as the "
        "solution at fixed points",
    )


def shown(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, 10**6, separator=", ", threshold=20)
    with np.printoptions(threshold=20):
        text = repr(value)
    return text if len(text) < 600 else f"{text[:600]}…"
