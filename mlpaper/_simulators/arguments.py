"""The arguments of a simulator's calls. They depend only on the seed and the sample's place."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from .._compiler.simd import WIDTH
from .._core.sampling.job import Job
from .._core.saving.record import Place
from .._random.sobol import sobol_normals
from .._random.stream import round_up
from .simulator import Simulator

Request = tuple[Place, object, object]
"""A place, with the level and the x to call the function with."""

_INPUTS_HELD, _SAMPLES_HELD = 1 << 18, 1 << 10  # at most so many are drawn at once
_LEAST_UNIFORM = 2.0**-53


def requests(job: Job, level: int, wanted: np.ndarray, first: int = 0) -> Iterator[Request]:
    """A request for each true entry of `wanted`, whose axes are (sample - `first`, side)."""
    problem, samples, sides = job.problem, np.flatnonzero(wanted.any(axis=1)), len(wanted.T)
    assert isinstance(problem, Simulator)
    inputs = [problem.inputs_of(level - side) for side in range(sides)]
    fidelities = [problem.fidelity(level - side) for side in range(sides)]
    batch = max(min(_INPUTS_HELD // problem.dimension(level), _SAMPLES_HELD), 1)
    for run in np.split(samples, np.flatnonzero(np.diff(samples) > 1) + 1):
        for start in run[::batch].tolist():
            count = min(batch, int(run[-1]) + 1 - start)
            uniforms = _uniforms(job, level, first + start, count)
            values = [each.values(uniforms) for each in inputs]
            for row, side in np.argwhere(wanted[start : start + count]).tolist():
                x = inputs[side].argument(values[side][row])
                yield Place(level, first + start + row, side), fidelities[side], x


def request(job: Job, place: Place) -> Request:
    wanted = np.arange(place.side + 1)[None] == place.side
    return next(requests(job, place.level, wanted, place.sample))


def _uniforms(job: Job, level: int, first: int, count: int) -> np.ndarray:
    """Uniforms of shape (samples, inputs).

    With Sobol' points, successive samples take every scramble of one point, and then the next
    point.
    """
    dimension, key = job.problem.dimension(level), job.key(level)
    if job.quasi:
        point, skipped = divmod(first, job.scrambles)
        points, lanes = -(-(skipped + count) // job.scrambles), round_up(job.scrambles, WIDTH)
        z = sobol_normals(point, key, np.empty((dimension, points * lanes)), lanes)
        z = z.reshape(dimension, points, lanes)[..., : job.scrambles].reshape(dimension, -1)
        uniforms = ndtr(z[:, skipped : skipped + count].T)
    else:
        bits = np.random.PCG64(key).advance(first * dimension).random_raw((count, dimension))
        uniforms = (bits >> np.uint64(11)) * _LEAST_UNIFORM
    return uniforms.clip(_LEAST_UNIFORM, 1 - _LEAST_UNIFORM)
