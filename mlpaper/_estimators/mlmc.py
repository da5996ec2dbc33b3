"""Multilevel Monte Carlo, plain or nested."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _checks as check
from .._engine.sampler import Sampler, make_job
from .._engine.tasks import Job, Term
from .._problems.base import Problem
from .._random.approximate import ApproximateNormals
from .._result import Result
from .driver import MAX_COST, PILOT, Goal, all_zero, drive
from .evidence import Evidence
from .report import one_stopping_rule, report, warned


def mlmc(
    problem: Problem,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    samples: Sequence[Any] | None = None,
    normals: str | ApproximateNormals = "exact",
    seed: int | None = None,
    workers: int | None = None,
    max_level: int | None = None,
    max_cost: float = MAX_COST,
    pilot: int = PILOT,
    bias_share: float | None = None,
    drop_levels: bool = True,
    progress: bool | None = None,
) -> Result:
    """Estimate E[P] as E[P₀] + Σ E[Pₗ - Pₗ₋₁], spending the fewest samples on the dearest levels.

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
    normals : {"exact", "dyadic", "quantised", "polynomial"}, or an approximation of any size
        An approximation splits each level into a cheap term and a correction. It adds no bias.
    seed : int, optional
        Fixes every bit of the answer, for any number of workers. Drawn afresh if not given.
    workers : int, optional
        Threads; by default one for each core.
    max_level : int, optional
        The finest level allowed; by default the last with at most 2²⁰ steps.
    max_cost : float
        A run that is predicted to cost more steps than this stops at once.
    pilot : int
        Samples with which each term of the first three levels starts.
    bias_share : float, optional
        A fixed share of the squared tolerance for the bias. By default the split is the cheapest.
    drop_levels : bool
        Whether to leave out coarse levels that cost more than they save.
    progress : bool, optional
        By default a bar appears on long runs in a terminal or a live notebook.

    Warns
    -----
    ConvergenceWarning
        If a limit is reached or every sample is zero. The result then has `converged=False`.

    References
    ----------
    Giles (2008), Multilevel Monte Carlo path simulation.
    Giles and Sheridan-Methven (2022), Analysis of nested multilevel Monte Carlo using approximate
    normal random variables, section 3.2.
    """
    job = make_job(problem, seed, normals)
    one_stopping_rule(tol, rtol, samples)
    limits = {"max_level": max_level, "max_cost": max_cost, "pilot": pilot}
    choices = {"bias_share": bias_share, "drop_levels": drop_levels}
    return warned(*run_mlmc(job, tol, rtol, samples, workers, progress, **limits, **choices))


def run_mlmc(
    job: Job,
    tol: float | None,
    rtol: float | None = None,
    samples: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    **goal: Any,
) -> tuple[Result, str | None]:
    """The result, and why it did not converge."""
    checked = Goal.checked(job.problem, tol, rtol, **goal)
    with Sampler(job, workers, progress) as sampler:
        evidence, failure = drive(sampler, checked) if samples is None else spend(sampler, samples)
    return report("mlmc", sampler, evidence, failure, evidence.bias), failure


def spend(sampler: Sampler, samples: Any) -> tuple[Evidence, str | None]:
    """`drive`'s counterpart for a given allocation."""
    sampler.reach(_allocation(sampler.job, samples))
    evidence = Evidence(sampler)
    return evidence, all_zero(evidence) if evidence.blind else None


def _allocation(job: Job, samples: Any) -> dict[Term, int]:
    """Counts by term from a user's counts by level."""
    if isinstance(samples, str) or not np.iterable(samples) or not (rows := list(samples)):
        raise ValueError(f"samples={samples!r} lists no levels; pass such as [10000, 1000, 100]")
    counts = {}
    for level, row in enumerate(rows):
        name = f"samples[{level}]"
        if job.normals and np.shape(row) != (2,):
            raise ValueError(
                f"{name}={row!r} is not a pair; with approximate normals pass (cheap, correction)"
            )
        for term, count in zip(job.terms(level), row if job.normals else [row], strict=False):
            counts[term] = check.integer(name, count, at_least=2)
    return counts
