"""Whether a saved record was made by this simulator, and whether workers compute what we do.

Inputs and fidelities are compared by checksums. A function cannot be, since it may read a file or
run a program. So a few of its calls are repeated.
"""

import math
import re
import warnings
import zlib

import numpy as np
from scipy.special import ndtr, ndtri

from .._core.sampling.job import Job
from .._core.sampling.workers import WORKERS_DIFFER
from .._core.saving.record import Place, Record
from .arguments import request
from .callers import Callers
from .calls import Reply, call
from .failures import aligned, failure_in, shown
from .inputs import Inputs
from .simulator import Simulator

_NUMBERS_DRAWN = 1 << 16
_WIDER, _FARTHEST = 1.75, 5.0  # in deviations, so that the draws reach the tails
_ROUNDING = 1e-7
_MOST_CHECKING_SECONDS = 5.0
_NEGLIGIBLE = 0.1  # of the spread over the count, which is about the least error of Sobol' points
_NOISE = 10  # on five calls, chance gives a larger ratio once in 20,000 times
_DIFFERENT = "the earlier run is of a different problem: {}. Pass the same one, or start afresh"


def marks(problem: Simulator, level: int) -> list[float]:
    """Checksums of a level's fidelity, as it prints, and of its inputs."""
    return [_label(problem.fidelity(level)), _checksum(problem.inputs_of(level))]


def _label(thing: object) -> int:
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


def recognise(job: Job, callers: Callers) -> int:
    """Raise unless the job's simulator would have made its record. Returns the calls repeated.

    If calls that had failed now succeed, the record forgets all its failures.
    """
    problem = job.problem
    assert isinstance(problem, Simulator)
    record, finest = problem.record, np.inf if problem.finest is None else problem.finest
    about, same_ladder = record.about, True
    for level, (*_, label, inputs) in enumerate(about["marks"]):
        if level <= finest:
            about["marks"][level] = ours = marks(problem, level)
            same_ladder &= ours[0] == label
            if not (
                abs(ours[1] - inputs) < _ROUNDING
                # Release 6083150 took SciPy's new laws for discrete once they had a pmf.
                or abs(_checksum(problem.inputs_of(level), True) - inputs) < _ROUNDING
            ):
                raise ValueError(_DIFFERENT.format(f"it had other inputs on level {level}"))
    places = _telling_places(record, finest) if problem.verify or not same_ladder else []
    replies = _repeat(job, callers, places)
    if difference := _difference(record, replies, problem.skip_failures):
        if not same_ladder:
            raise ValueError(_DIFFERENT.format(f"it had other fidelities, and {difference}"))
        if not _is_noise(record, replies, _repeat(job, callers, places)):
            raise ValueError(
                f"{_DIFFERENT.format(difference)}; if it is the same, but does not repeat its "
                "outputs, give the Simulator verify=False"
            )
        warnings.warn(
            "the simulator does not repeat its own outputs, so a small change in it since the "
            "earlier run would go unseen. Give it verify=False to vouch that it is the same",
            stacklevel=1,
        )
    if problem.skip_failures and (problem.verify or about.get("timeout") != problem.timeout):
        retried = _repeat(job, callers, _failed_places(record, finest))
        if mended := {at: r for at, r in retried.items() if not failure_in(r, record.shape)}:
            record.forget_failures()
        for place, (output, seconds, *_) in mended.items():
            record.add(place, seconds, output)
    about["timeout"] = problem.timeout
    return len(replies)


def _repeat(job: Job, callers: Callers, places: list[Place]) -> dict[Place, Reply]:
    assert isinstance(job.problem, Simulator)
    replies = callers.calls(request(job, place) for place in places)
    return {place: aligned(reply, job.problem.record) for place, reply in replies}


def _difference(record: Record, replies: dict[Place, Reply], may_fail: bool) -> str | None:
    """The first reply that differs from the record, in words.

    If calls `may_fail`, a failure is let pass as long as some others succeed and agree.
    """
    whole = {at: reply for at, reply in replies.items() if not failure_in(reply, record.shape)}
    for place, (output, _, trouble, *_) in (whole if may_fail and whole else replies).items():
        before = record.outputs[place.level][place[1:]]
        if place not in whole or _differ(record, place, output, before):
            return (
                f"on level {place.solved_on} its function gave {shown(before.squeeze())}, and for "
                f"the same x this one {trouble or f'gives {shown(output)}'}"
            )
    return None


def _is_noise(record: Record, first: dict[Place, Reply], second: dict[Place, Reply]) -> bool:
    """True if two repeats of the same calls differ about as much as they differ from the record."""
    rows = [
        [record.outputs[at.level][at[1:]], first[at][0].ravel(), second[at][0].ravel()]
        for at in first
        if not (failure_in(first[at], record.shape) or failure_in(second[at], record.shape))
    ]
    if not rows:
        return False
    saved, one, other = np.swapaxes(rows, 0, 1)
    changes, noises = (np.linalg.norm(one - x, axis=0) for x in (saved, other))
    return bool((changes <= _NOISE * noises + _ROUNDING * np.abs(saved).max(axis=0)).all())


def _differ(record: Record, place: Place, one: np.ndarray, other: np.ndarray) -> bool:
    """True unless the two outputs agree to rounding, or to far less than the error bar."""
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
