"""Where samples go, which levels are worth having, and what the whole run will cost.

Let term l have the variance Vₗ and the cost Cₗ a sample. The least cost at which the variances of
the means add up to ε² is (Σ√(Vₗ·Cₗ))²/ε², with Nₗ ∝ √(Vₗ/Cₗ) samples. We call √(Vₗ·Cₗ)/ε the term's
*effort*. See Giles (2015), Multilevel Monte Carlo methods, section 1.3.

With Sobol' points a mean has the variance a/Nᵖ, for some p ≥ 1. The same argument then gives the
effort e = (a·Cᵖ/ε²)^(1/(1 + p)), the least cost (Σe)^(1 + 1/p), and counts N = (e/C)·(Σe)^(1/p).
With several outputs, each term counts the output that needs most.
"""

import itertools

import numpy as np

from .evidence import Evidence
from .goal import FIRST_LEVELS
from .sampling.job import Term

MOST_LEVELS_AHEAD = 30
# A count grows at most by these factors in one round: the first if its variance has been measured,
# and the second while that is mostly an allowance, which fades as samples come.
_GROWTH, _CAUTIOUS_GROWTH = 16, 2
_MOST_DOUBLINGS = 3  # of Sobol' points; their gain is hard to foresee, so a long step overshoots
_LONG_ROUND = 3e6  # steps; a longer round is split, to see whether its second half is needed
# The share of the squared error that goes to the noise in the bias, if the value is from one grid.
_BIAS_NOISE = 0.15
_FEW_OUTLIERS = 3  # a variance that rests on fewer samples is unsure by over half its size


def efforts(evidence: Evidence, variances: np.ndarray) -> np.ndarray:
    """Each term's effort, for variances (in units of ε²) whose last axis is the term."""
    p = evidence.power
    return (variances * evidence.counts ** (p - 1) * evidence.costs**p) ** (1 / (1 + p))


def by_term(evidence: Evidence, counts: np.ndarray) -> dict[Term, int]:
    return dict(zip(evidence.terms, map(int, counts), strict=True))


def allocate(evidence: Evidence, variance: np.ndarray) -> dict[Term, int]:
    """The next counts, on the way to those that reach `variance` at the least cost."""
    relative, now = (evidence.variances / variance).max(axis=1), evidence.counts
    effort = efforts(evidence, relative)
    ideal = effort / evidence.costs * effort.sum() ** (1 / evidence.power)
    if evidence.samples.job.quasi:
        # Sobol' points are balanced in powers of two. At least one count must double.
        doublings = np.clip(np.round(np.log2(np.maximum(ideal / now, 1))), 0, _MOST_DOUBLINGS)
        if now * 2**doublings @ evidence.costs > _LONG_ROUND:
            doublings -= doublings > 1
        if not doublings.any():
            doublings[np.argmax(ideal / now)] = 1
        return by_term(evidence, 2 ** (np.ceil(np.log2(now)) + doublings))
    measured = relative <= 2 * (evidence.seen_variances / variance).max(axis=1)
    counts = np.clip(ideal * 1.005, 1, now * np.where(measured, _GROWTH, _CAUTIOUS_GROWTH))
    # Rounding up to seven bits spares last rounds of a few samples each, and keeps the counts
    # the same on a processor that rounds differently.
    unit = 2 ** np.maximum(np.floor(np.log2(counts)) - 6, 0)
    return by_term(evidence, np.ceil(counts / unit) * unit)


def measure_bias(evidence: Evidence, allowed: np.ndarray) -> dict[Term, int]:
    """More samples of the finest difference, if it is no part of the value and is too noisy."""
    excess = (evidence.bias_noise / (_BIAS_NOISE * allowed)).max()
    if excess <= 1:
        return {}
    ladder = evidence.ladder
    doublings = np.clip(np.round(np.log2(excess) / ladder.power), 1, _MOST_DOUBLINGS)
    return {ladder.terms[-1]: int(ladder.counts[-1] * 2**doublings)}


def sharpen_bias(evidence: Evidence) -> dict[Term, int]:
    """Twice the samples on the levels whose noise does most to blur the estimate of the bias."""
    samples, evidence = evidence.samples, evidence.ladder
    levels = range(evidence.finest - evidence.differences + 1, evidence.finest + 1)
    groups = [[term for term in evidence.terms if term.level == level] for level in levels]
    if (noises := evidence.fit.noise_by_level) is None:
        chosen = groups[-FIRST_LEVELS:]
    else:
        groups = [*evidence.dropped, *groups]
        costs = [sum(samples.count(t) * samples.costs[t] for t in terms) for terms in groups]
        gains = (noises / evidence.tolerance**2).max(axis=1) / costs
        chosen = [groups[k] for k in np.flatnonzero(gains >= gains.max() / 3)]
    return {term: 2 * samples.count(term) for terms in chosen for term in terms}


def dilute_outliers(evidence: Evidence) -> dict[Term, int]:
    """Twice the samples on each term whose variance matters, and rests on a very few of them.

    If k of N samples make up all the variance, the kurtosis is N/k.
    """
    kurtosis = np.array([tally.difference.kurtosis for tally in evidence.tallies])
    counts = evidence.counts[:, None]
    matters = evidence.variances / counts > evidence.tolerance**2
    doubtful = (matters & (_FEW_OUTLIERS * kurtosis > counts)).any(axis=1)
    doubled = by_term(evidence, 2 * evidence.counts)
    return dict(itertools.compress(doubled.items(), doubtful))


def cheapest_plan(
    evidence: Evidence, allowed: np.ndarray, bias: np.ndarray, spare_levels: int, pilot: int
) -> tuple[int, float]:
    """How many levels to add, and the predicted cost of the whole run if they are added.

    Each further level shrinks the `bias` by the fitted decay, and so leaves more of the `allowed`
    squared error to the variance. It also takes an effort of its own, and `pilot` samples. Of the
    plans whose bias is within its share, the cheapest is chosen. If there is none, the deepest is.
    """
    goal, extra = evidence.goal, np.arange(min(spare_levels, MOST_LEVELS_AHEAD) + 1)
    biases = bias * evidence.fit.decay ** extra[:, None] if spare_levels else bias[None]
    variances = evidence.expected_variances / goal.variance_left(allowed, biases)[:, None]
    effort = evidence.by_level(efforts(evidence, variances.max(axis=2)).T)  # over (level, plan)
    added, pilots = efforts_ahead(evidence, effort, extra, pilot) if spare_levels else (0.0, 0.0)
    costs = (effort.sum(axis=0) + added) ** (1 + 1 / evidence.power) + pilots
    feasible = (biases**2 <= goal.most_bias * allowed).all(axis=1)
    best = int(np.where(feasible, costs, np.inf).argmin()) if feasible.any() else len(costs) - 1
    return best, float(costs[best])


def efforts_ahead(
    evidence: Evidence, effort: np.ndarray, extra: np.ndarray, pilot: int
) -> tuple[np.ndarray, np.ndarray]:
    """The effort that so many `extra` levels would add, and the work of their pilot samples.

    Each is taken to need the effort of the finest difference so far, as with Euler's scheme.
    """
    ladder, each = evidence.ladder, effort[-1]
    if evidence.finest == evidence.coarsest and ladder is not evidence:
        each = efforts(ladder, (ladder.expected_variances / ladder.tolerance**2).max(axis=1))[-1]
    pilots = (np.cumsum(evidence.cost_growth**extra) - 1) * pilot * ladder.costs[-1]
    return extra * each, pilots


def worth_starting_at(evidence: Evidence, more_levels: int, cost: float) -> dict[int, float]:
    """The work that would be saved by starting the sum at a finer level, for each level that saves.

    A level alone can take less effort than the coarsest level and all the differences up to it.
    With Sobol' points even the finest can, since they gain little on differences. Its difference
    must then still be sampled, but only for the bias. `more_levels` and `cost` are those of the
    cheapest plan.
    """
    samples, p = evidence.samples, evidence.power
    effort = efforts(evidence, evidence.expected_variances.T).T
    has_bias, to_cost = evidence.problem.facts.finest is None, 1 + 1 / p
    kept = samples.job.fewest_levels if has_bias else 1
    last = min(evidence.finest, evidence.finest + more_levels + 1 - kept)
    savings = {}
    for level in range(evidence.coarsest + 1, last + 1):
        index, replaced = int(evidence.levels.searchsorted(level)), evidence.levels <= level
        term, tally, before = (
            evidence.terms[index],
            evidence.tallies[index],
            effort[replaced].sum(0),
        )
        if len(tally.moments) < 2 or not before.all():
            continue
        # Two standard errors are added to the variance. If it rests on no sample, this is NaN.
        margin = 1 + 2 * np.sqrt(tally.moments[1].kurtosis / tally.moments[1].count)
        variance = tally.variance(1) * margin + evidence.tails.to_come[replaced].sum(axis=0)
        alone = (variance * evidence.counts[index] ** (p - 1)) * samples.cost_alone(term) ** p
        alone = alone ** (1 / (1 + p))
        if has_bias and kept == 1 and level == evidence.finest:
            # The noise has a fixed share of the error, so costs add up here, and not efforts.
            noise = evidence.bias_weight**2 * (1 - _BIAS_NOISE) / _BIAS_NOISE
            alone = (alone**to_cost + effort[-1] ** to_cost * noise ** (1 / p)) ** (1 / to_cost)
        if (alone < before).all():
            share = 1 - (1 - (before - alone) / effort.sum(axis=0)) ** to_cost
            # The samples on the replaced terms are lost, and about as many must be taken anew.
            lost = 2 * evidence.counts[replaced] @ evidence.costs[replaced]
            savings[level] = share.min() * cost - lost
    return {level: saved for level, saved in savings.items() if saved > 0}
