"""Where a simulator's samples go: to a tolerance, or within the work that a budget leaves."""

import numpy as np

from .._engine.tasks import Term
from .allocation import MOST_LEVELS_AHEAD, by_term, efforts_ahead, term_efforts
from .evidence import Evidence

_LEAST_STEP = 0.03  # of the count that lags most, since each round tallies all the samples again


def allocate_sparingly(evidence: Evidence, variance: np.ndarray) -> dict[Term, int]:
    """No count more than doubles. A pilot that was more than its share leaves the others less."""
    now, costs, power = evidence.counts, evidence.costs, evidence.power
    precaution, ideal = evidence.variances - evidence.seen_variances, now
    weights = np.ones_like(precaution)
    if not np.isnan(evidence.bias).any() and (noises := evidence.fit.noise_by_level) is not None:
        # Samples also take the noise out of the bias, which leaves more of the tolerance.
        last = slice(-evidence.differences, None)
        noises = noises[last] * (noises[last].sum(axis=0) < variance)
        weights[last] += noises / (evidence.level_errors[last] ** 2).clip(1e-300)
        variance = variance + noises.sum(axis=0)
    for _ in range(2 * len(now) + 4):
        # The precaution shrinks as samples come, and faster than the rest.
        counts, short = np.maximum(ideal, now), ideal >= np.minimum(1, (ideal / now).max()) * now
        fading = precaution * ((now / counts) ** (2 - power))[:, None]
        relative = (weights * (evidence.seen_variances + fading) / variance).max(axis=1)
        efforts, left = (
            term_efforts(evidence, relative, now, costs),
            1 - (relative / now)[~short].sum(),
        )
        ideal = efforts / costs * (efforts[short].sum() / max(left, 0.1)) ** (1 / power)
    furthest = ideal / now == (ideal / now).max()
    if evidence.quasi:
        return by_term(evidence, _doubled(evidence, furthest | (ideal > np.sqrt(2) * now)))
    # A long step stops short, since the bias and the variances often shrink on the way.
    ideal = np.maximum(0.85 * ideal, np.minimum(1.005 * ideal, 1.1 * now))
    least = now * (1 + _LEAST_STEP * furthest)
    return by_term(evidence, np.ceil(np.clip(ideal, least, 2 * now)))


def _doubled(evidence: Evidence, chosen: np.ndarray) -> np.ndarray:
    """The next counts at which Sobol' points are balanced."""
    points = evidence.counts / evidence.scrambles
    return np.where(chosen, 2 ** np.floor(np.log2(2 * points)), points) * evidence.scrambles


def afford(evidence: Evidence, work: float) -> dict[Term, int]:
    """Counts on the way to the least variance that so much more work can buy."""
    now, costs = evidence.counts, evidence.costs
    variances = evidence.variances.max(axis=1) if not evidence.blind else 1 / costs
    rates, short = term_efforts(evidence, variances, now, costs) / costs, np.ones(len(now), bool)
    for _ in now:
        ideal = rates * (work + now[short] @ costs[short]) / (rates[short] @ costs[short])
        if not (short & (ideal > now)).any():
            break
        short &= ideal > now
    # Those that lag most go first, so that the counts are in proportion whenever time runs out.
    ideal = np.where(short, ideal, now)
    most = _doubled(evidence, short) if evidence.quasi else 2 * now
    lagging = ideal / now >= (ideal / now).max() / 2
    counts = np.where(lagging, np.clip(ideal, now, most), now)
    unit = np.where(evidence.quasi & (counts > evidence.scrambles), evidence.scrambles, 1)
    return by_term(evidence, counts - counts % unit)


def levels_worth(evidence: Evidence, bias: np.ndarray, work: float, spare_levels: int) -> int:
    """How many more levels give the least error for so much more work."""
    extra = np.arange(min(spare_levels, MOST_LEVELS_AHEAD) + 1)
    efforts = term_efforts(
        evidence, evidence.variances.max(axis=1), evidence.counts, evidence.costs
    )
    added, pilots = efforts_ahead(evidence, efforts, extra)
    total = np.maximum(evidence.counts @ evidence.costs + work - pilots, 1e-300)
    with np.errstate(over="ignore", divide="ignore"):
        variances = (efforts.sum() + added) ** (1 + evidence.power) / total**evidence.power
    errors = variances + ((bias * evidence.fit.decay ** extra[:, None]) ** 2).max(axis=1)
    return int(np.where(pilots <= work, errors, np.inf).argmin())
