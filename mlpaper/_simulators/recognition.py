"""Whether a record is of this simulator, found with as few calls as possible."""

import math
import re
import zlib
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._engine.tasks import Job
from .._engine.workers import WORKERS_DIFFER
from .._problems.inputs import Inputs
from .._problems.record import Place, Record
from .._problems.simulator import Simulator
from .arguments import request
from .callers import Callers
from .calls import Reply, call
from .failures import aligned, failure_in, shown
from .fingerprint import fingerprint

_NUMBERS_DRAWN = 1 << 16
_WIDER, _FARTHEST = 1.75, 5.0  # in deviations, so that the draws reach the tails
_ROUNDING = 1e-7
_MOST_CHECKING_SECONDS = 5.0
_NEGLIGIBLE = 0.1  # of the spread over the count, which is about the least error of Sobol' points
_DIFFERENT = "the earlier run is of a different problem: {}. Pass the same one, or start afresh"


def marks(problem: Simulator, level: int) -> list[Any]:
    """Digests of a level's fidelity, whole and as it prints, and a sum for its inputs."""
    fidelity = problem.fidelity(level)
    return [fingerprint(fidelity), _label(fidelity), _checksum(problem.inputs_of(level))]


def _label(thing: Any) -> int:
    return zlib.crc32(re.sub(r" at 0x\w+", "", ascii(thing)).encode())


def _checksum(inputs: Inputs, every_pmf: bool = False) -> float:
    """Moves with any name or distribution, but hardly with another machine's rounding."""
    count = max(min(_NUMBERS_DRAWN // inputs.dimension, 256), 2)
    normals = ndtri(_fixed_uniforms(count * inputs.dimension)).reshape(count, -1)
    values = inputs.values(ndtr((_WIDER * normals).clip(-_FARTHEST, _FARTHEST)))
    numbers = np.nan_to_num(np.append(values, inputs.chances(values, every_pmf))).clip(
        -1e200, 1e200
    )
    # Like a logarithm, so that small units count as much as any; and a shift adds up.
    terms = (1 + _fixed_uniforms(numbers.size)) * np.arcsinh(1e30 * numbers)
    return math.fsum(terms) + _label(inputs.names) / 2**16


def _fixed_uniforms(count: int) -> np.ndarray:
    return ((np.random.PCG64(0).random_raw(count) >> np.uint64(12)) + 0.5) * 2.0**-52


def recognise(job: Job, callers: Callers, function_print: str) -> None:
    """Raises unless the job's simulator would have made its record. Mended failures are dropped."""
    problem = job.problem
    assert isinstance(problem, Simulator)
    about, finest = problem.record.about, np.inf if problem.finest is None else problem.finest
    unchanged, same_ladder = function_print in about["prints"], True
    for level, (fidelity, label, inputs) in enumerate(about["marks"]):
        if level <= finest:
            about["marks"][level] = ours = marks(problem, level)
            unchanged &= ours[0] == fidelity
            same_ladder &= ours[1] == label
            if not (
                abs(ours[2] - inputs) < _ROUNDING
                # Release 6083150 took SciPy's new laws for discrete once they had a pmf.
                or abs(_checksum(problem.inputs_of(level), True) - inputs) < _ROUNDING
            ):
                raise ValueError(_DIFFERENT.format(f"it had other inputs on level {level}"))
    record = problem.record
    if not same_ladder or (problem.verify and not unchanged):
        replies = _repeat(job, callers, _telling_places(record, finest))
        _compare(record, replies, problem.skip_failures, same_ladder)
        about["edited"] = about.get("edited", 0) + len(replies)
    if problem.skip_failures and not (unchanged and about.get("timeout") == problem.timeout):
        replies = _repeat(job, callers, _failed_places(record, finest))
        if mended := {at: r for at, r in replies.items() if not failure_in(r, record.shape)}:
            record.forget_failures()
        for place, (output, seconds, *_) in mended.items():
            record.add(place, seconds, output)
    about["timeout"] = problem.timeout


def _repeat(job: Job, callers: Callers, places: list[Place]) -> dict[Place, Reply]:
    assert isinstance(job.problem, Simulator)
    replies = callers.calls(request(job, place) for place in places)
    return {place: aligned(reply, job.problem.record) for place, reply in replies}


def _compare(
    record: Record, replies: dict[Place, Reply], may_fail: bool, same_ladder: bool
) -> None:
    """A difference that the error bar dwarfs is let pass, and a failure if the rest agree."""
    whole = {at: reply for at, reply in replies.items() if not failure_in(reply, record.shape)}
    for place, (output, _, trouble, *_) in (whole if may_fail and whole else replies).items():
        before = record.outputs[place.level][place[1:]]
        if place not in whole or _differ(record, place, output, before):
            difference = (
                f"on level {place.solved_on} its function gave {shown(before.squeeze())}, and for "
                f"the same x this one {trouble or f'gives {shown(output)}'}"
            )
            if not same_ladder:
                raise ValueError(_DIFFERENT.format(f"it had other fidelities, and {difference}"))
            raise ValueError(
                f"{_DIFFERENT.format(difference)}; if it is the same, but does not repeat its "
                "outputs, give the Simulator verify=False"
            )


def _differ(record: Record, place: Place, one: np.ndarray, other: np.ndarray) -> bool:
    outputs = record.outputs[place.level][:, place.side]
    scale, most = np.nanmax(np.abs(outputs), axis=0), max(map(len, record.outputs.values()))
    allowed = _ROUNDING * (scale + _ROUNDING * scale.max())
    allowed += _NEGLIGIBLE * np.nanstd(outputs, axis=0) / most
    return bool((abs(one.ravel() - other.ravel()) > allowed).any())


def check_workers(job: Job, made: list[Place]) -> None:
    """Raises, and forgets the calls that workers have `made`, if this process gives other outputs.

    A few are repeated here, the cheapest first, within a tenth of the time that they all took.
    """
    problem = job.problem
    assert isinstance(problem, Simulator)
    record, ordered = problem.record, sorted(made, key=lambda place: (place.solved_on, place))
    seconds = {place: record.seconds[place.level][place[1:]] for place in ordered}
    left = min(max(sum(seconds.values()) / 10, seconds[ordered[0]], 0.05), _MOST_CHECKING_SECONDS)
    on_each_level = {place.solved_on: place for place in ordered}.values()
    # A setting that acts on few calls, such as a cap, is likeliest to act on the extremes.
    cheapest = [place for place in ordered if place.solved_on == ordered[0].solved_on]
    totals = [record.outputs[place.level][place[1:]].sum() for place in cheapest]
    extremes = cheapest[np.argmax(totals)], cheapest[np.argmin(totals)]
    for place in dict.fromkeys([*extremes, ordered[0], *on_each_level]):
        if (left := left - seconds[place]) < 0:
            return
        theirs = record.outputs[place.level][place[1:]]
        ours = aligned(call(problem.function, *request(job, place)[1:]), record)
        if failure_in(ours, record.shape):  # the solver may run only on the workers
            return
        if not _differ(record, place, ours[0], theirs):
            continue
        again = aligned(call(problem.function, *request(job, place)[1:]), record)
        if failure_in(again, record.shape) or _differ(record, place, ours[0], again[0]):
            return  # it does not even agree with itself
        message = (
            f"on level {place.solved_on} a worker's call gave {shown(theirs.squeeze())}, and for "
            f"the same x this process gives {shown(ours[0])}. {WORKERS_DIFFER}; or, if both are "
            "right, give the Simulator verify=False"
        )
        for level, *at in made:
            record.seconds[level][*at], record.outputs[level][*at] = np.nan, np.nan
        raise ValueError(message)


def _failed_places(record: Record, finest: float) -> list[Place]:
    """One on each level that has any, to show whether the function has been mended."""
    places = (
        Place(level, sample, side)
        for level, outputs in record.outputs.items()
        for sample, side in np.argwhere(
            np.isnan(outputs[..., 0]) & np.isfinite(record.seconds[level])
        ).tolist()
        if level <= finest
    )
    return [*{place.solved_on: place for place in places}.values()]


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
