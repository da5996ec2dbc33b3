"""Whether a saved record was made by this simulator, and whether workers compute what we do.

Inputs and fidelities are compared by checksums. A function cannot be, since it may read a file or
run a program. So a few of its calls are repeated.
"""

import math
import re
import zlib

import numpy as np
from scipy.special import fdtri, ndtr, ndtri

from .. import _checks as check
from .._core.sampling.job import Job
from .._core.sampling.workers import WORKERS_DIFFER
from .._core.saving.record import Place, Record
from .arguments import request
from .callers import Callers
from .calls import Reply, call
from .failures import checked, shown
from .inputs import Inputs
from .simulator import Simulator

_NUMBERS_DRAWN = 1 << 16  # for the checksum of a level's inputs
_WIDER, _FARTHEST = 1.75, 5.0  # in standard deviations, so that the draws reach the tails
_ROUNDING = 1e-7
_MOST_CHECKING_SECONDS = 5.0
# Outputs agree if they differ by this share of σ/N, about the least error of N Sobol' points.
_NEGLIGIBLE = 0.1
_FALSE_REFUSALS = 1e-3  # of a noisy function that has not changed, in an F-test
_DIFFERENT = "the earlier run is of a different problem: {}. Pass the same one, or start afresh"


def marks(problem: Simulator, level: int) -> list[float]:
    """Checksums of a level's fidelity, as it prints, and of its inputs."""
    return [_label(problem.fidelity(level)), _checksum(problem.inputs_of(level))]


def _label(thing: object) -> int:
    return zlib.crc32(re.sub(r" at 0x\w+", "", ascii(thing)).encode())


def _checksum(inputs: Inputs, every_pmf: bool = False) -> float:
    """A number that changes with any name or distribution, but hardly with a machine's rounding."""
    count = max(min(_NUMBERS_DRAWN // inputs.dimension, 256), 2)
    normals = ndtri(_fixed_uniforms(count * inputs.dimension)).reshape(count, -1)
    values = inputs.values(ndtr((_WIDER * normals).clip(-_FARTHEST, _FARTHEST)))
    numbers = np.append(values, inputs.chances(values, every_pmf))
    numbers = np.nan_to_num(numbers).clip(-1e200, 1e200)
    # arcsinh acts as a logarithm, so that inputs in small units count as much as any.
    # The weights are all positive, so that a shift of a distribution does not cancel.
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
                # Files of release 6083150 treat SciPy's new-style continuous laws as discrete.
                or abs(_checksum(problem.inputs_of(level), True) - inputs) < _ROUNDING
            ):
                raise ValueError(_DIFFERENT.format(f"it had other inputs on level {level}"))
    places = _places_to_repeat(record, finest) if problem.verify or not same_ladder else []
    replies = _repeat(job, callers, places)
    if difference := _difference(record, replies, problem.skip_failures):
        if not same_ladder:
            raise ValueError(_DIFFERENT.format(f"it had other fidelities, and {difference}"))
        if not _is_noise(record, replies, _repeat(job, callers, places)):
            raise ValueError(
                f"{_DIFFERENT.format(difference)}; if it is the same, but does not repeat its "
                "outputs, give the Simulator verify=False"
            )
        check.warn(
            "the simulator does not repeat its own outputs, so a change in it of a few times its "
            "noise would go unseen, and make the answer wrong. Start afresh if you have edited it; "
            "if not, give it verify=False"
        )
    if problem.skip_failures and (problem.verify or about.get("timeout") != problem.timeout):
        retried = _repeat(job, callers, _failed_places(record, finest))
        if mended := {at: r for at, r in retried.items() if not r.trouble}:
            record.forget_failures()
        for place, reply in mended.items():
            record.add(place, reply.seconds, reply.output)
    about["timeout"] = problem.timeout
    return len(replies)


def _repeat(job: Job, callers: Callers, places: list[Place]) -> dict[Place, Reply]:
    assert isinstance(job.problem, Simulator)
    replies = callers.calls(request(job, place) for place in places)
    return {place: checked(reply, job.problem.record) for place, reply in replies}


def _saved(record: Record, place: Place) -> np.ndarray:
    return record.outputs[place.level][place.sample, place.side]


def _difference(record: Record, replies: dict[Place, Reply], may_fail: bool) -> str | None:
    """The first reply that differs from the record, in words.

    If calls `may_fail`, failures are ignored as long as some other calls succeed and agree.
    """
    succeeded = {place: reply for place, reply in replies.items() if not reply.trouble}
    for place, reply in (succeeded if may_fail and succeeded else replies).items():
        before = _saved(record, place)
        if reply.trouble or _differ(record, place, reply.output, before):
            return (
                f"on level {place.solved_on} its function gave {shown(before.squeeze())}, and for "
                f"the same x this one {reply.trouble or f'gives {shown(reply.output)}'}"
            )
    return None


def _is_noise(record: Record, first: dict[Place, Reply], second: dict[Place, Reply]) -> bool:
    """True if two repeats of the same calls differ about as much as they differ from the record."""
    rows = [
        [_saved(record, place), first[place].output.ravel(), second[place].output.ravel()]
        for place in first
        if not (first[place].trouble or second[place].trouble)
    ]
    if not rows:
        return False
    saved, one, other = np.swapaxes(rows, 0, 1)
    changes, noises = (np.linalg.norm(one - x, axis=0) for x in (saved, other))
    ratio = np.sqrt(fdtri(len(rows), len(rows), 1 - _FALSE_REFUSALS / saved.shape[1]))
    return bool((changes <= ratio * noises + _ROUNDING * np.abs(saved).max(axis=0)).all())


def _differ(record: Record, place: Place, one: np.ndarray, other: np.ndarray) -> bool:
    """True unless the two outputs agree to rounding, or to far less than the error bar."""
    outputs = record.outputs[place.level][:, place.side]
    scale, most = np.nanmax(np.abs(outputs), axis=0), max(map(len, record.outputs.values()))
    allowed = _ROUNDING * (scale + _ROUNDING * scale.max())
    allowed += _NEGLIGIBLE * np.nanstd(outputs, axis=0) / most
    return bool((abs(one.ravel() - other.ravel()) > allowed).any())


def check_workers(job: Job, made: list[Place]) -> None:
    """Raise if this process gives other outputs than the workers gave for the calls `made`.

    A few of those calls are repeated here, the cheapest first, within a tenth of the time that they
    all took. If one differs, the record forgets them all.
    """
    problem = job.problem
    assert isinstance(problem, Simulator)
    record, ordered = problem.record, sorted(made, key=lambda place: (place.solved_on, place))
    seconds = {place: record.seconds[place.level][place[1:]] for place in ordered}
    left = min(max(sum(seconds.values()) / 10, seconds[ordered[0]], 0.05), _MOST_CHECKING_SECONDS)
    on_each_level = {place.solved_on: place for place in ordered}.values()
    # A setting that acts on few calls, such as a cap, is likeliest to act on the extremes.
    cheapest = [place for place in ordered if place.solved_on == ordered[0].solved_on]
    totals = [_saved(record, place).sum() for place in cheapest]
    extremes = cheapest[np.argmax(totals)], cheapest[np.argmin(totals)]
    for place in dict.fromkeys([*extremes, ordered[0], *on_each_level]):
        if (left := left - seconds[place]) < 0:
            return
        theirs = _saved(record, place)
        ours = checked(call(problem.function, *request(job, place)[1:]), record)
        if ours.trouble:  # the solver may run only on the workers
            return
        if not _differ(record, place, ours.output, theirs):
            continue
        again = checked(call(problem.function, *request(job, place)[1:]), record)
        if again.trouble or _differ(record, place, ours.output, again.output):
            return  # the function does not even agree with itself
        message = (
            f"on level {place.solved_on} a worker's call gave {shown(theirs.squeeze())}, and for "
            f"the same x this process gives {shown(ours.output)}. {WORKERS_DIFFER}; or, if both "
            "are right, give the Simulator verify=False"
        )
        for level, *at in made:
            record.seconds[level][*at], record.outputs[level][*at] = np.nan, np.nan
        raise ValueError(message)


def _failed_places(record: Record, finest: float) -> list[Place]:
    """One failed call on each level that has any, to show whether the function has been mended."""
    places = (
        Place(level, sample, side)
        for level, outputs in record.outputs.items()
        for sample, side in np.argwhere(
            np.isnan(outputs[..., 0]) & np.isfinite(record.seconds[level])
        ).tolist()
        if level <= finest
    )
    return [*{place.solved_on: place for place in places}.values()]


def _places_to_repeat(record: Record, finest: float) -> list[Place]:
    """The calls to repeat.

    On the coarsest level they are those with the least and the greatest output, and some between.
    On each finer level there is one, with the least and the greatest output by turns.
    """
    places: dict[int, list[Place]] = {}
    for level, outputs in sorted(record.outputs.items()):
        for side in (1, 0) if level <= finest else ():
            totals = outputs[:, side].sum(axis=1)
            ranked = np.argsort(totals, kind="stable")[: np.isfinite(totals).sum()]
            if len(ranked) and level - side not in places:
                count = np.clip(len(ranked) // 20, 2, 9)
                spread = np.linspace(0, len(ranked) - 1, count, dtype=int)
                chosen = ranked[spread] if not places else ranked[[-((level - side) % 2)]]
                places[level - side] = [Place(level, k, side) for k in np.unique(chosen).tolist()]
    return [place for some in places.values() for place in some]
