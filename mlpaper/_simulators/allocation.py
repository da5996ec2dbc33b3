"""The allocation for small samples: to a tolerance, or within the work that a deadline leaves.

The optimal counts are those of `_core/allocation.py`. But a pilot of ten samples can already be
more than a term's share, and the variances are rough, so the counts are approached in small steps.
"""

import numpy as np

from .._core.allocation import MOST_LEVELS_AHEAD, by_term, efforts, efforts_ahead
from .._core.evidence import Evidence
from .._core.sampling.job import Term

_LEAST_STEP = 0.03  # of the count that lags most, since each round tallies all the samples again


def for_small_samples(evidence: Evidence, variance: np.ndarray) -> dict[Term, int]:
    """The next counts on the way to `variance`. No count more than doubles."""
    now, costs, power = evidence.counts, evidence.costs, evidence.power
    allowances, ideal = evidence.variances - evidence.seen_variances, now
    weights = np.ones_like(allowances)
    if not np.isnan(evidence.bias).any() and (noises := evidence.fit.noise_by_level) is not None:
        # Samples also take the noise out of the bias, which leaves more of the tolerance.
        last = slice(-evidence.differences, None)
        noises = noises[last] * (noises[last].sum(axis=0) < variance)
        weights[last] += noises / (evidence.level_errors[last] ** 2).clip(1e-300)
        variance = variance + noises.sum(axis=0)
    # The counts are a fixed point, since the allowances fade as samples come, and since a term
    # that has more than its share leaves the others less to do.
    for _ in range(2 * len(now) + 4):
        lags = ideal >= np.minimum(1, (ideal / now).max()) * now
        faded = allowances * ((now / np.maximum(ideal, now)) ** (2 - power))[:, None]
        relative = (weights * (evidence.seen_variances + faded) / variance).max(axis=1)
        effort, left = efforts(evidence, relative), 1 - (relative / now)[~lags].sum()
        ideal = effort / costs * (effort[lags].sum() / max(left, 0.1)) ** (1 / power)
    lags_most = ideal / now == (ideal / now).max()
    if evidence.samples.job.quasi:
        return by_term(evidence, _doubled(evidence, lags_most | (ideal > np.sqrt(2) * now)))
    # A long step stops short, since the bias and the variances often shrink on the way.
    ideal = np.maximum(0.85 * ideal, np.minimum(1.005 * ideal, 1.1 * now))
    least = now * (1 + _LEAST_STEP * lags_most)
    return by_term(evidence, np.ceil(np.clip(ideal, least, 2 * now)))


def _doubled(evidence: Evidence, chosen: np.ndarray) -> np.ndarray:
    """For the `chosen` terms, the next counts at which Sobol' points are balanced."""
    scrambles = evidence.samples.job.scrambles
    points = evidence.counts / scrambles
    return np.where(chosen, 2 ** np.floor(np.log2(2 * points)), points) * scrambles


def within_work(evidence: Evidence, work: float) -> dict[Term, int]:
    """The next counts on the way to the least variance that so much more `work` can buy."""
    now, costs, scrambles = evidence.counts, evidence.costs, evidence.samples.job.scrambles
    variances = 1 / costs if evidence.nothing_seen else evidence.variances.max(axis=1)
    rates, lags = efforts(evidence, variances) / costs, np.ones(len(now), bool)
    for _ in now:
        ideal = rates * (work + now[lags] @ costs[lags]) / (rates[lags] @ costs[lags])
        if not (lags & (ideal > now)).any():
            break
        lags &= ideal > now
    # Those that lag most go first, so that the counts are in proportion whenever time runs out.
    ideal = np.where(lags, ideal, now)
    most = _doubled(evidence, lags) if scrambles else 2 * now
    counts = np.where(ideal / now >= (ideal / now).max() / 2, np.clip(ideal, now, most), now)
    unit = np.where(counts > scrambles, scrambles or 1, 1)
    return by_term(evidence, counts - counts % unit)


def levels_worth(
    evidence: Evidence, bias: np.ndarray | None, work: float, spare_levels: int, pilot: int
) -> int:
    """How many more levels give the least error for so much more `work`.

    If the `bias` is unknown, it is as many as the work can give `pilot` samples.
    """
    extra = np.arange(min(spare_levels, MOST_LEVELS_AHEAD) + 1)
    effort = efforts(evidence, evidence.variances.max(axis=1))
    added, pilots = efforts_ahead(evidence, effort, extra, pilot)
    if bias is None:
        return max(int((pilots <= work).sum()) - 1, 0)
    total = np.maximum(evidence.counts @ evidence.costs + work - pilots, 1e-300)
    with np.errstate(over="ignore", divide="ignore"):
        variances = (effort.sum() + added) ** (1 + evidence.power) / total**evidence.power
    errors = variances + ((bias * evidence.fit.decay ** extra[:, None]) ** 2).max(axis=1)
    return int(np.where(pilots <= work, errors, np.inf).argmin())
