"""From a finished run to its result."""

import warnings
from typing import Any

import numpy as np

from .._engine.sampler import Sampler
from .._engine.tasks import Kind
from .._result import ConvergenceWarning, Result
from .evidence import Evidence


def one_stopping_rule(tol: float | None, rtol: float | None, samples: Any) -> None:
    if (tol is None and rtol is None) == (samples is None):
        raise ValueError(
            f"tol={tol!r}, rtol={rtol!r} and samples={samples!r} do not say when to stop; "
            "pass a tolerance, such as tol=1e-3, or samples, but not both"
        )


def warned(result: Result, failure: str | None) -> Result:
    """For a public estimator to return: it warns its caller of any failure."""
    if failure:
        message = f"{result.method} did not converge: {failure}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


def report(
    method: str,
    sampler: Sampler,
    evidence: Evidence,
    failure: str | None,
    bias: np.ndarray,
    earlier: Sampler | None = None,
) -> Result:
    """`earlier` is a run that prepared this one, and counts towards its cost and time."""
    shaped = sampler.job.problem.shaped
    return Result(
        value=shaped(evidence.value),
        stderr=shaped(np.sqrt(evidence.variance) + (np.inf if evidence.blind else 0)),
        bias=shaped(bias),
        converged=failure is None,
        cost=sampler.cost + (earlier.cost if earlier else 0),
        seconds=(earlier or sampler).seconds,
        seed=sampler.job.seed,
        method=method,
        _columns=_columns(sampler, evidence),
    )


def _columns(sampler: Sampler, evidence: Evidence) -> dict[str, np.ndarray]:
    problem, levels = evidence.problem, np.arange(evidence.coarsest, evidence.finest + 1)
    columns = {"level": levels, problem.size_name: np.array([*map(problem.size, levels.tolist())])}
    for index, term in enumerate(evidence.terms):
        moments = sampler.tallies[term].difference
        prefix = "correction_" if term.kind == Kind.CORRECTION else ""
        for name, value in {
            "samples": np.int64(moments.count),
            "mean": moments.mean.reshape(problem.shape),
            "variance": moments.variance.reshape(problem.shape),
            "kurtosis": moments.kurtosis.reshape(problem.shape),
            "cost": evidence.costs[index],
        }.items():
            column = np.zeros((len(levels), *np.shape(value)), value.dtype)
            columns.setdefault(prefix + name, column)[term.level - levels[0]] = value
    columns["mean"] = columns["mean"] + columns.get("correction_mean", 0)
    return columns
