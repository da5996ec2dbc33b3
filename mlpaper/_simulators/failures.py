"""What can be wrong with a simulator's reply, and the error that reports it."""

import numpy as np

from .. import _labels as labels
from .._core.result import Result
from .._core.saving.record import Record
from .._limits import MOST_OUTPUTS
from .arguments import Request
from .calls import Reply
from .simulator import Simulator

_LARGEST = 1e70  # the fourth power of an output is summed, and must not overflow


class SimulatorError(RuntimeError):
    """A call of a `Simulator` failed.

    Attributes
    ----------
    level, x
        The call's arguments: `function(error.level, error.x)` repeats it.
    result : Result
        The samples so far, for `resume=`.
    """

    level: object
    x: object
    result: Result


def simulator_error(problem: Simulator, request: Request, reply: Reply) -> SimulatorError:
    """The exception to raise for a call that failed."""
    (place, level, x), remedy = request, reply.remedy
    if remedy is None:
        remedy = "Mend it and resume, or give the Simulator skip_failures=True"
        lacking = str(reply.trouble).startswith(("raised IndexError", "raised KeyError"))
        untried = problem.record.usual_seconds(place.solved_on) is None
        if problem.finest is None and level and lacking and untried:
            remedy += f"; or, if it has no such level, fidelities=range({level})"
    fidelity = "" if problem.finest is None else f" (fidelity {shown(level)})"
    error = SimulatorError(
        f"on level {place.solved_on}{fidelity} the simulator {reply.trouble}, for x={shown(x)}. "
        f"{remedy}. This exception's `level` and `x` repeat the call."
    )
    error.level, error.x = level, x
    if isinstance(reply.cause, BaseException):
        error.__cause__ = reply.cause
    elif reply.cause:
        error.add_note(f"In the worker:\n{reply.cause}")
    return error


def _aligned(reply: Reply, record: Record) -> Reply:
    """The reply with its output in the order of the run's first labels, if it has the same ones."""
    names = reply.labels
    if names is None or names == (first := record.about.setdefault("labels", names)):
        return reply
    if (places := labels.order(tuple(names), tuple(first or ()))) is None:
        record.about["labels"] = None  # they change with the level, as a grid's coordinates may
        return reply
    output = reply.output.ravel()[places].reshape(record.shape or reply.output.shape)
    return reply._replace(output=output)


def checked(reply: Reply, record: Record) -> Reply:
    """The reply, with a `trouble` if its output is not finite or does not fit the record."""
    if reply.trouble:
        return reply
    reply = _aligned(reply, record)
    output, shape = reply.output, record.shape
    if not (np.abs(output).max() if output.ndim else abs(float(output))) < _LARGEST:
        return reply._replace(trouble=f"returned {shown(output)}, which is not finite or too large")
    if output.shape == shape or (shape is None and output.size <= MOST_OUTPUTS):
        return reply
    before = "" if shape is None else f", where another call returned shape {shape}"
    return reply._replace(
        trouble=f"returned shape {output.shape}{before}",
        remedy=f"Return the same quantities on every level, at most {MOST_OUTPUTS:,}, such as the "
        "solution at fixed points",
    )


def shown(value: object) -> str:
    """A value as a message shows it, cut short if it is long."""
    if isinstance(value, np.ndarray):
        return np.array2string(value, 10**6, separator=", ", threshold=20)
    with np.printoptions(threshold=20):
        text = repr(value)
    return text if len(text) < 600 else f"{text[:600]}…"
