"""Single-level Monte Carlo."""

import dataclasses
from typing import Any

import numpy as np

from .. import _checks as check
from .._engine.sampler import Sampler, make_job
from .._problems.base import Problem
from .._random.approximate import ApproximateNormals
from .._result import Result
from .._transforms.richardson import extrapolated
from .driver import MAX_COST, PILOT, Goal, drive
from .mlmc import spend
from .report import one_stopping_rule, report, warned

# With cost proportional to steps and bias to their inverse, this share of tol² is cheapest.
_BIAS_SHARE = 1 / 3


def mc(
    problem: Problem,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    samples: Any = None,
    steps: int | None = None,
    richardson: int = 0,
    normals: str | ApproximateNormals = "exact",
    seed: int | None = None,
    workers: int | None = None,
    max_level: int | None = None,
    max_cost: float = MAX_COST,
    pilot: int = PILOT,
    progress: bool | None = None,
) -> Result:
    """Estimate E[P] by the average of independent samples on one grid.

    Parameters
    ----------
    steps : int, optional
        The number of time steps. If it is given, the tolerance covers the sampling error only and
        the result's bias is NaN. If not, a rough multilevel run measures the bias and chooses the
        grid, and the tolerance covers all error.
    richardson : 0, 1 or 2
        Extrapolate with so many finer grids, on the same Brownian paths. `steps` is the coarsest.
    samples : int, optional
        In place of a tolerance; needs `steps`. With approximate normals, (cheap, correction).

    The other parameters, and the warnings, are those of `mlmc`.
    """
    job = make_job(problem, seed, normals)
    problem = extrapolated(problem, richardson)
    job = dataclasses.replace(job, problem=problem)
    one_stopping_rule(tol, rtol, samples)
    goal = Goal.checked(problem, tol, rtol, max_level, max_cost, pilot, drop_levels=False)
    survey, bias = None, np.zeros(job.outputs)
    if steps is not None:
        steps = check.integer("steps", steps, at_least=1)
    elif samples is not None:
        raise ValueError(f"samples={samples!r} needs a grid; pass steps too, such as steps=64")
    else:
        with Sampler(dataclasses.replace(job, purpose=1), workers, progress) as survey:
            steps, bias = _choose_grid(survey, goal)

    job = dataclasses.replace(job, problem=problem.starting_at(steps))
    with Sampler(job, workers, progress) as sampler:
        if samples is None:
            evidence, failure = drive(sampler, goal, known_bias=bias)
        else:
            evidence, failure = spend(sampler, [samples])
    bias = bias if survey else evidence.bias
    return warned(report("mc", sampler, evidence, failure, bias, survey), failure)


def _choose_grid(survey: Sampler, goal: Goal) -> tuple[int, np.ndarray]:
    """The coarsest grid whose bias leaves enough of the tolerance, and that bias."""
    rough = dataclasses.replace(goal, tol=2 * goal.tol, rtol=2 * goal.rtol)
    evidence, failure = drive(survey, rough)
    allowed, level = _BIAS_SHARE * goal.error(evidence.value) ** 2, evidence.finest
    bias = evidence.bias
    if failure:
        return evidence.problem.size(level), bias
    while level < goal.max_level and (bias**2 > allowed).any():
        level, bias = level + 1, bias * evidence.decay
    steps_down = np.abs(evidence.by_level(evidence.means)) + evidence.level_errors
    while 0 < level <= evidence.finest and ((bias + steps_down[level]) ** 2 <= allowed).all():
        level, bias = level - 1, bias + steps_down[level]
    return evidence.problem.size(level), bias
