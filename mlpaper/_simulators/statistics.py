"""Other statistics of a simulator's output, from the samples that a run has kept."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from .. import _checks as check
from .._core.evidence import Evidence
from .._core.goal import Goal
from .._core.problem import shaped
from .._core.result import Result
from .._core.run import warned
from .._core.sampling.job import Job, Term
from .._core.sampling.sampler import Ledger, Samples
from .._core.saving.record import Record
from .._core.tables import Check, Checks
from .evidence import CallEvidence, tally_of
from .simulator import Simulator

_VAGUEST = 0.3  # a variance with a larger relative standard error has not converged
_NEIGHBOURS = 8  # the indicator of a point is smoothed over so many of the nearest pairs
_MOST_BLURRED = 1 << 14  # samples from which the bias of that smoothing is estimated
_ATOM = 0.01  # the share of samples with one value that is no accident of rounding


def variance(result: Result) -> Result:
    """The variance of a `Simulator`'s output, with its error, from the samples of a run.

    Each level adds the difference of two sample variances. The run's tolerance does not apply.

    Parameters
    ----------
    result : Result
        A run of a `Simulator`, or its saved file once loaded.

    References
    ----------
    Bierig and Chernov (2015), Convergence analysis of multilevel Monte Carlo variance estimators
    and application for random obstacle problems.
    """

    def squares(outputs: np.ndarray) -> np.ndarray:
        count = np.isfinite(outputs[:, 0, 0]).sum()
        return (outputs - np.nanmean(outputs, axis=0)) ** 2 * count / (count - 1)

    _kept(result)
    # Squares have their variance in the tails, where Sobol' points only seem to gain.
    evidence = _evidence(result, squares, np.shape(result.value), as_independent=True)
    found = _derived(result, "variance", evidence, evidence.value, np.inf)
    vague = np.sqrt(evidence.variance) > _VAGUEST * np.abs(evidence.value)
    if not (evidence.nothing_seen or vague.any()):
        return warned(found, None)
    failure = (
        f"its standard error is over {_VAGUEST:.0%} of it, and a tail that so few samples have "
        "not met could make it far larger. Resume the run with a tighter tolerance"
    )
    checks = Checks((*found.checks, Check("error", False, failure)))
    return warned(dataclasses.replace(found, converged=False, checks=checks), failure)


def cdf(result: Result, at: ArrayLike, *, output: int | tuple[int, ...] | None = None) -> Result:
    """The chance that a `Simulator`'s output is at most each of some values, from a run's samples.

    The error bars hold point by point. The run's tolerance does not apply to them.

    Parameters
    ----------
    result : Result
        A run of a `Simulator`, or its saved file once loaded.
    at : number, or list of numbers
    output : int or tuple, optional
        Which one, if there are several.
    """
    _kept(result)
    given = np.array(check.numbers("at", at))
    points, column = given.ravel(), _column(output, np.shape(result.value))
    plain = _evidence(result, lambda outputs: outputs[..., column, None], ())
    values = [_outputs(result, term)[..., column] for term in plain.terms]
    coarsest, *pairs = (each[np.isfinite(each[:, 0])] for each in values)
    has_atom = np.unique_counts(coarsest).counts.max() > max(_ATOM * len(coarsest), 1)

    def below(outputs: np.ndarray) -> np.ndarray:
        values = outputs[..., column]
        sharp = values.shape[1] == 1 or has_atom
        chances = [_below(values, p, 0 if sharp else _width(values, p)) for p in points]
        return np.where(np.isnan(values)[..., None], np.nan, np.stack(chances, axis=-1))

    # A missed deviation of the output counts only for the samples that it would carry past a point.
    reach, centres = plain.deviations + abs(plain.means), points - plain.means[1:].sum()
    ends = np.sort(coarsest[:, 0]).searchsorted([centres - reach, centres + reach])
    deviations = ((ends[1] - ends[0] + 1) / len(coarsest)) ** (0.5 if has_atom else 1)
    deviations[0] = 1
    evidence = _evidence(result, below, given.shape, deviations)
    blur = 0 if has_atom else _smoothing_bias(coarsest[:_MOST_BLURRED, 0], pairs, points)
    value, order = evidence.value.copy(), points.argsort()
    value[order] = isotonic_regression(value[order], weights=1 / evidence.variance[order]).x
    found = _derived(result, "cdf", evidence, value, 1.0, blur)
    labels = tuple(f"≤ {point:g}" for point in points) if given.ndim else None
    return warned(dataclasses.replace(found, labels=labels), None)


def _width(pairs: np.ndarray, point: float) -> float:
    """The distance over which to smooth the indicator of `point`, on a level with these pairs.

    Few pairs straddle a point, and each of them would make the unsmoothed curve jump.
    """
    distances = np.abs(point - pairs).min(axis=1)
    return float(np.sort(distances[np.isfinite(distances)])[:_NEIGHBOURS][-1])


def _below(values: np.ndarray, point: float, width: float) -> np.ndarray:
    """The indicator of `values <= point`, smoothed over `width` on each side."""
    if not width:
        return (values <= point).astype(float)
    near = ((point - values) / width).clip(-1, 1)
    return (1 + near * (2 - np.abs(near))) / 2


def _smoothing_bias(values: np.ndarray, levels: list[np.ndarray], points: np.ndarray) -> np.ndarray:
    """The bias of smoothing at each point, judged by adding each level's differences to `values`.

    These are the coarsest level's samples. The bias matters where the density changes within the
    width, as at the end of the output's range.
    """
    lost = np.zeros(len(points))
    for pairs in levels:
        moved = np.c_[values + np.resize(pairs[:, 0] - pairs[:, 1], len(values)), values]
        for k, point in enumerate(points):
            error = _below(moved, point, _width(pairs, point)) - (moved <= point)
            lost[k] += (error[:, 0] - error[:, 1]).mean()
        values = moved[:, 0]
    return lost


def _column(output: int | tuple[int, ...] | None, shape: tuple[int, ...]) -> int:
    places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    try:
        return int(places[() if output is None else output].item())
    except (IndexError, ValueError):
        remedy = f"pass an index into their shape, {shape}" if shape else "leave it out"
        raise ValueError(f"output={output!r} does not pick one of the outputs; {remedy}") from None


def _kept(result: Result) -> tuple[Ledger, Record]:
    """The run's ledger (its tallies) and its record (its outputs). Raises if it kept no outputs."""
    check.instance("result", result, Result, "the result of a run of a Simulator")
    if not (result._state and result._state.ledger.record):
        raise ValueError(
            f"result is of {result.method} on a problem whose samples are not kept; pass the "
            "result of a run of a Simulator"
        )
    if not result._columns:
        raise ValueError("result has too few samples for an estimate; resume its run first")
    return result._state.ledger, result._state.ledger.record


def _outputs(result: Result, term: Term) -> np.ndarray:
    """A term's outputs, of shape (samples, sides, outputs). Both sides are NaN if one failed."""
    ledger, record = _kept(result)
    count = ledger.tallies[term].difference.count
    outputs = record.outputs[term.level][:count, : term.depth]
    return np.where(np.isnan(outputs).any(axis=1, keepdims=True), np.nan, outputs)


def _evidence(
    result: Result,
    statistic: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, ...],
    deviations: np.ndarray | None = None,
    as_independent: bool = False,
) -> Evidence:
    """The multilevel estimate, with its errors, of the mean of a `statistic` of the outputs.

    The statistic takes and returns arrays of shape (samples, sides, outputs).
    """
    from scipy.stats import uniform

    ledger, record = _kept(result)
    about = record.about
    ladder = Simulator(
        print,  # never called
        uniform,
        fidelities=None if about["finest"] is None else range(about["finest"] + 1),
        refinement=about["refinement"],
        order=about["order"],
    ).recorded_in(Record(shape))
    scrambles = 0 if as_independent else about["scrambles"]
    tallies = {t: tally_of(statistic(_outputs(result, t)), scrambles) for t in ledger.tallies}
    job, costs = Job(ladder, 0, scrambles=scrambles), dict.fromkeys(tallies, 1.0)
    return CallEvidence(Samples(job, tallies, costs, ledger.coarsest), Goal(), deviations)


def _derived(
    result: Result,
    name: str,
    evidence: Evidence,
    value: np.ndarray,
    most: float,
    blur: ArrayLike = 0,
) -> Result:
    """The result for a statistic that lies between 0 and `most`. `blur` adds to its error."""
    problem = evidence.problem
    shape = (len(evidence.terms), -1)[: 1 + len(evidence.problem.shape)]
    columns = {key: result._columns[key] for key in ("level", "samples")} | {
        "mean": evidence.means.reshape(shape),
        "variance": evidence.seen_variances.reshape(shape),
    }
    return dataclasses.replace(
        result,
        value=shaped(problem, value.clip(0, most)),
        stderr=shaped(problem, np.hypot(evidence.stderr, blur)),
        bias=shaped(problem, evidence.bias),
        method=f"{name} from {result.method}",
        call=None,
        _columns=columns,
        _replicates=evidence.replicates,
        _state=None,
        _bounds=(0.0, most),
        checks=Checks(c for c in result.checks if c.name != "error"),
    )
