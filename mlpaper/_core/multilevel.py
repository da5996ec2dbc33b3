"""Multilevel Monte Carlo and quasi-Monte Carlo."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor

from .. import _checks as check
from .._limits import MOST_LEVELS
from .._random.approximate import ApproximateNormals
from .goal import MAX_COST, Goal
from .options import FilePath, Running, make_job, split_options
from .problem import Problem, check_problem
from .result import Result
from .richardson import extrapolated
from .run import run, warned
from .transform import originals


def mlmc(
    problem: Problem,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    samples: Sequence[int | Sequence[int]] | None = None,
    seconds: float | None = None,
    normals: str | ApproximateNormals = "exact",
    richardson: int = 0,
    seed: int | None = None,
    max_level: int | None = None,
    max_cost: float = MAX_COST,
    pilot: int | None = None,
    bias_share: float | None = None,
    drop_levels: bool = True,
    scout: bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    resume: Result | FilePath | None = None,
    checkpoint: FilePath | None = None,
) -> Result:
    """Estimate E[P] as E[P₀] + Σ E[Pₗ - Pₗ₋₁], spending the fewest samples on the finest levels.

    Parameters
    ----------
    problem : Problem
        Such as `Paths(model, payoff)`.
    tol, rtol : float, optional
        The root-mean-square error wanted, bias included, is max(tol, rtol·|value|). It holds for
        each output.
    samples : sequence, optional
        In place of a tolerance, the number of samples on each level; with approximate normals, a
        pair (cheap, correction) for each level.
    seconds : float, optional
        For a `Simulator`, the wall time to spend on the least error; or, beside a tolerance, a
        limit. No call is begun that should end later.
    normals : {"exact", "dyadic", "quantised", "polynomial"}, or an approximation of any size
        An approximation splits each level into a cheap term and a correction. It adds no bias.
    richardson : 0, 1 or 2
        Extrapolate each level with so many finer grids, on the same Brownian path.
    seed : int, optional
        Fixes every bit of the answer, whoever does the work. Drawn afresh if not given.
    max_level : int, optional
        The finest level allowed; by default the last with at most 2²⁰ steps.
    max_cost : float
        The most steps to spend, pilots included. If the tolerance would cost more, they buy the
        least error that they can. At the default limit, such a run stops at once instead.
    pilot : int, optional
        Samples with which each term of the first three levels starts: 512, or 10 of a `Simulator`.
    bias_share : float, optional
        A fixed share of the squared tolerance for the bias. By default the split is the cheapest.
    drop_levels : bool
        Whether to leave out coarse levels that cost more than they save, or are unstable.
    scout : bool
        Whether to look for what the samples have not seen. Without it the error bar rests on the
        samples alone, as in the papers, and can miss a rare event.
    workers : int, optional
        Threads; by default one for each core, within a container's quota. With an executor, how
        many tasks it runs at once; by default a Dask cluster is followed as its size changes.
        For a `Simulator` they are processes, and by default there is none but this one.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
    progress : bool, optional
        By default a bar appears on long runs in a terminal or a live notebook.
    resume : Result or path, optional
        An earlier run of the same problem, all of whose samples are kept.
    checkpoint : path, optional
        A file that is kept up to date, and from which the same call goes on if it is run again.

    Warns
    -----
    ConvergenceWarning
        If any of `result.checks` fails. The result then has `converged=False`.

    Raises
    ------
    Interrupted
        On Ctrl-C, with the partial result.
    SimulatorError
        If a call of a `Simulator` fails, likewise.

    References
    ----------
    Giles (2008), Multilevel Monte Carlo path simulation.
    Giles and Sheridan-Methven (2022), Analysis of nested multilevel Monte Carlo using approximate
    normal random variables, section 3.2.
    """
    goal = Goal(tol, rtol, max_level, max_cost, pilot, bias_share, drop_levels, scout, seconds)
    running = Running(workers, executor, progress, resume, checkpoint)
    goal.check_stopping(samples)
    job = make_job(extrapolated(problem, richardson), running.seed(seed), normals)
    result, outcome = run("mlmc", job, goal, running, samples)
    return warned(result, outcome.failure)


def mlqmc(
    problem: Problem,
    tol: float | None = None,
    *,
    samples: Sequence[int] | None = None,
    richardson: int = 0,
    scrambles: int | None = None,
    seed: int | None = None,
    **options: object,
) -> Result:
    """`mlmc` on scrambled Sobol' points, through a Brownian bridge.

    Each level has 16, 32, 64 or 128 independent `scrambles`, whose spread gives the standard error.
    The default is 32; a `Simulator` takes any number from 8, and by default 10. Fewer are quicker,
    and measure it less sharply. `samples` count the points of all of them.
    The options are those of `mlmc`, but for `normals`.

    References
    ----------
    Giles and Waterhouse (2009), Multilevel quasi-Monte Carlo path simulation.
    """
    goal, running = split_options(sobol_options(options) | {"tol": tol})
    goal.check_stopping(samples)
    problem = extrapolated(problem, richardson)
    job = make_job(problem, running.seed(seed), quasi=True, scrambles=scrambles)
    result, outcome = run("mlqmc", job, goal, running, samples)
    return warned(result, outcome.failure)


def sobol_options(options: dict[str, object]) -> dict[str, object]:
    if (normals := options.pop("normals", "exact")) != "exact":
        raise ValueError(
            f"normals={normals!r} does not go with Sobol' points: the correction for it would "
            "converge more slowly than they do. Leave it out, or use mlmc"
        )
    return options


def fixed_allocation(problem: Problem, finest: int) -> list[int]:
    """The `samples` for levels 0 to L = `finest` under which a central limit theorem holds.

    Nₗ = m²ᴸ·(m - 1)·T·L/mˡ for the refinement m and maturity T: (5.10) of Kebaier and Lelong, with
    all aₗ = 1 and weak order 1. Their confidence interval is `result.interval(bias=False)`.
    """
    check_problem(problem)
    finest, m = check.integer("finest", finest, at_least=1, at_most=MOST_LEVELS), problem.refinement
    total = m ** (2 * finest) * (m - 1) * getattr(originals(problem)[0], "maturity", 1.0) * finest
    return [max(2, math.ceil(total / m**level)) for level in range(finest + 1)]
