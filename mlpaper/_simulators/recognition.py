"""Whether a record is of this simulator, found with as few calls as possible."""

from typing import Any

import numpy as np

from .._engine.tasks import Job
from .._problems.record import Place, Record
from .._problems.simulator import Simulator
from .arguments import request
from .callers import Callers
from .calls import Reply
from .failures import failure_in, shown
from .fingerprint import fingerprint

_NUMBERS_DRAWN = 1 << 16
_ROUNDING = 1e-7
_NEGLIGIBLE = 0.1  # of the spread over the count, which is about the least error of Sobol' points
_NOISE_RATIO = 1000  # one normal is so many times another once in 1,600 draws
_DIFFERENT = "the earlier run is of a different problem: {}. Pass the same one, or start afresh"


def marks(problem: Simulator, level: int) -> list[Any]:
    """A digest of a level's fidelity, and a sum that shows a change in any of its inputs."""
    inputs = problem.inputs_of(level)
    count = max(min(_NUMBERS_DRAWN // inputs.dimension, 256), 2)
    bits = np.random.PCG64(0).random_raw((count, inputs.dimension))
    values = inputs.values(((bits >> np.uint64(12)) + 0.5) * 2.0**-52).ravel()
    # Like a logarithm, so that an input in small units counts as much as any.
    total = np.cos(np.arange(values.size)) @ np.arcsinh(1e30 * values.clip(-1e200, 1e200))
    return [fingerprint(problem.fidelity(level)), float(total)]


def recognise(job: Job, callers: Callers, function_print: str) -> None:
    """Raises unless the job's simulator would have made its record. Mended failures are dropped."""
    problem = job.problem
    assert isinstance(problem, Simulator)
    about, finest = problem.record.about, np.inf if problem.finest is None else problem.finest
    unchanged = function_print in about["prints"]
    for level, (fidelity, inputs) in enumerate(about["marks"]):
        if level <= finest:
            about["marks"][level] = ours = marks(problem, level)
            unchanged &= ours[0] == fidelity
            if not abs(ours[1] - inputs) < 1e-5:
                raise ValueError(_DIFFERENT.format(f"it had other inputs on level {level}"))
    if unchanged:
        return
    record = problem.record
    places = _telling_places(record, finest)
    for place, reply in _repeat(job, callers, places).items():
        _compare(job, callers, place, reply)
    failed = _cheapest_failure(record, finest) if problem.skip_failures else []
    for place, reply in _repeat(job, callers, failed).items():
        if not failure_in(reply, record.shape):
            record.forget_failures()
            record.add(place, reply[1], reply[0])
    about["edited"] = about.get("edited", 0) + len(places)


def _repeat(job: Job, callers: Callers, places: list[Place]) -> dict[Place, Reply]:
    return dict(callers.calls(request(job, place) for place in places))


def _compare(job: Job, callers: Callers, place: Place, reply: Reply) -> None:
    """A change is let pass if the error bar dwarfs it, or if the function never repeats itself."""
    assert isinstance(job.problem, Simulator)
    record = job.problem.record
    outputs = record.outputs[place.level][:, place.side]
    before, scale = outputs[place.sample], np.nanmax(np.abs(outputs), axis=0)
    allowed = _ROUNDING * (scale + _ROUNDING * scale.max())
    allowed += _NEGLIGIBLE * np.nanstd(outputs, axis=0) / len(record.outputs[min(record.outputs)])
    if not failure_in(reply, record.shape):
        now = reply[0].ravel()
        if (abs(now - before) <= allowed).all():
            return
        again = _repeat(job, callers, [place])[place]
        noise = 0 if failure_in(again, record.shape) else abs(again[0].ravel() - now)
        if (abs(now - before) <= allowed + _NOISE_RATIO * noise).all():
            return
    raise ValueError(
        _DIFFERENT.format(
            f"on level {place.solved_on} its function gave {shown(before.squeeze())}, and for the "
            f"same x this one {reply[2] or f'gives {shown(reply[0])}'}"
        )
    )


def _cheapest_failure(record: Record, finest: float) -> list[Place]:
    """If there is any. It shows whether the function has been mended."""
    failures = (
        Place(level, sample, side)
        for level, outputs in record.outputs.items()
        for sample, side in np.argwhere(
            np.isnan(outputs[..., 0]) & np.isfinite(record.seconds[level])
        ).tolist()
        if level <= finest
    )
    return sorted(failures, key=lambda place: place.solved_on)[:1]


def _telling_places(record: Record, finest: float) -> list[Place]:
    """To repeat: the coarsest level's extremes and some between, and one on each finer level."""
    places: dict[int, list[Place]] = {}
    for level, outputs in sorted(record.outputs.items()):
        for side in (1, 0) if level <= finest else ():
            totals = outputs[:, side].sum(axis=1)
            ranked = np.argsort(totals, kind="stable")[: np.isfinite(totals).sum()]
            if len(ranked) and level - side not in places:
                spread = np.linspace(
                    0, len(ranked) - 1, np.clip(len(ranked) // 20, 2, 9), dtype=int
                )
                chosen = ranked[spread] if not places else ranked[[-((level - side) % 2)]]
                places[level - side] = [Place(level, k, side) for k in np.unique(chosen).tolist()]
    return [place for some in places.values() for place in some]
