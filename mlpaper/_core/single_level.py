"""Monte Carlo and quasi-Monte Carlo on one grid."""

import dataclasses
import time
from collections.abc import Sequence

import numpy as np

from .. import _checks as check
from .._limits import MOST_STEPS
from .._random.approximate import ApproximateNormals
from .._random.sobol import SCRAMBLES
from .driver import Outcome, finest_allowed
from .goal import Goal
from .multilevel import sobol_options
from .options import Running, make_job, split_options
from .problem import Problem, stabilised
from .result import Result
from .richardson import extrapolated
from .run import pilot_run, run, warned, with_rough_value
from .sampling.job import Job
from .tables import Check, Checks

# With cost proportional to steps and bias to their inverse, this share of tol² is cheapest.
_BIAS_SHARE = 1 / 3
_SURVEY_SHARE = 0.4  # of the user's max_cost


def mc(
    problem: Problem,
    tol: float | None = None,
    *,
    samples: int | Sequence[int] | None = None,
    steps: int | None = None,
    richardson: int = 0,
    normals: str | ApproximateNormals = "exact",
    seed: int | None = None,
    **options: object,
) -> Result:
    """Estimate E[P] by the average of independent samples on one grid.

    Parameters
    ----------
    steps : int, optional
        The number of time steps, or of inner samples. If it is given, the tolerance covers the
        sampling error only and the result's bias is NaN. If not, a rough multilevel run measures
        the bias and chooses the grid, and the tolerance covers all error.
    richardson : 0, 1 or 2
        Extrapolate with so many finer grids, on the same Brownian paths. `steps` is the coarsest.
    samples : int, optional
        In place of a tolerance; needs `steps`. With approximate normals, (cheap, correction).

    The other options, `rtol` among them, and the warnings are those of `mlmc`.
    """
    goal, running = split_options(options | {"tol": tol})
    job = make_job(extrapolated(problem, richardson), running.seed(seed), normals)
    return warned(*_on_one_grid("mc", job, goal, running, samples, steps))


def qmc(
    problem: Problem,
    tol: float | None = None,
    *,
    samples: int | None = None,
    steps: int | None = None,
    richardson: int = 0,
    scrambles: int = SCRAMBLES,
    seed: int | None = None,
    **options: object,
) -> Result:
    """`mc` on scrambled Sobol' points, through a Brownian bridge; see `mlqmc`."""
    goal, running = split_options(sobol_options(options) | {"tol": tol})
    problem = extrapolated(problem, richardson)
    job = make_job(problem, running.seed(seed), quasi=True, scrambles=scrambles)
    return warned(*_on_one_grid("qmc", job, goal, running, samples, steps))


def _on_one_grid(
    method: str, job: Job, goal: Goal, running: Running, samples: object, steps: int | None
) -> tuple[Result, str | None]:
    goal.check_stopping(samples)
    started, problem, size_name = time.perf_counter(), job.problem, job.problem.facts.size_name
    problem.starting_at(problem.size(0))  # a problem that has no single levels refuses here
    bias, survey, spent = np.full(job.outputs, np.nan), Outcome(None), 0.0
    if steps is not None:
        steps = check.integer("steps", steps, at_least=1, at_most=MOST_STEPS)
    elif samples is not None:
        raise ValueError(f"samples={samples!r} needs a grid; pass steps too, such as steps=64")
    elif (old := running.earlier()) and size_name in old._columns and np.isfinite(old.bias).all():
        # Another survey might choose another grid.
        steps, bias = int(old._columns[size_name][0]), np.ravel(old.bias)
    else:
        # The survey is a multilevel run to twice the tolerance, which measures the bias.
        problem = stabilised(problem)
        most = min(goal.max_cost, _SURVEY_SHARE * goal.given_max_cost)
        rough = dataclasses.replace(goal.loosened(2), max_cost=most)
        survey, spent = pilot_run(dataclasses.replace(job, purpose=1), rough, running)
        level, bias = _choose_level(survey, goal) or (0, bias)
        steps = problem.size(level)

    job = dataclasses.replace(job, problem=problem.starting_at(steps))
    counts = None if samples is None else [samples]
    result, (_, failure, _) = run(method, job, goal, running, counts, bias, spent)
    checks = result.checks
    if survey.failure:
        failure = f"in the survey that measures the bias, {survey.failure}"
        checks = Checks((*checks, Check("survey", False, survey.failure)))
    return dataclasses.replace(
        with_rough_value(result, survey),
        converged=not failure,
        cost=result.cost + spent,
        seconds=time.perf_counter() - started,
        checks=checks,
    ), failure


def _choose_level(survey: Outcome, goal: Goal) -> tuple[int, np.ndarray] | None:
    """The coarsest level whose bias leaves enough of the tolerance, and that bias.

    If the budget cannot meet the tolerance, the bias need only be small beside the noise.
    """
    if not survey.verdict:
        return None
    evidence, job = survey.verdict.evidence.ladder, survey.verdict.evidence.samples.job
    level, bias, left = evidence.finest, evidence.bias, goal.given_max_cost - evidence.samples.cost
    if survey.failure and not evidence.goal.given_max_cost < survey.forecast < np.inf:
        return level, bias

    def allowed(level: int) -> np.ndarray:
        noise = evidence.seen_variances[0] * job.cost(job.terms(level, level)[0]) / left
        wanted = min(_BIAS_SHARE, goal.most_bias) * goal.error(evidence.value) ** 2
        # Sobol' points gain as they grow in number, so their noise is overrated here.
        return wanted if job.quasi and not survey.failure else np.maximum(wanted, noise / 2)

    while level < finest_allowed(job, goal) and (bias**2 > allowed(level)).any():
        level, bias = level + 1, bias * evidence.fit.decay
    steps_up = np.abs(evidence.by_level(evidence.means)) + evidence.level_errors
    while max(evidence.coarsest, evidence.stable) < level <= evidence.finest:
        coarser = bias + steps_up[level - evidence.coarsest]
        if (coarser**2 > allowed(level - 1)).any():
            break
        level, bias = level - 1, coarser
    return level, bias
