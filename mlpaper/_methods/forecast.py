"""The samples that a run is predicted to take on each level."""

import numpy as np

from .._core.allocation import MOST_LEVELS_AHEAD, cheapest_plan, efforts
from .._core.evidence import Evidence
from .._core.policy import policy_for


def predicted_samples(evidence: Evidence, cost: float) -> dict[int, int]:
    """The count of each level in a run of this whole cost. It is at least the count so far."""
    counts, pilot = evidence.by_level(evidence.counts), policy_for(evidence.problem).later_samples
    if 0 < cost < np.inf:
        allowed, growth = evidence.tolerance**2, evidence.cost_growth
        by_term = efforts(evidence, (evidence.expected_variances / allowed).max(axis=1))
        effort, shares = evidence.by_level(by_term), evidence.by_level(by_term / evidence.costs)
        if evidence.differences and evidence.problem.facts.finest is None:
            bias = evidence.likely_bias
            more_levels, _ = cheapest_plan(evidence, allowed, bias, MOST_LEVELS_AHEAD, pilot)
            ahead = np.arange(1, more_levels + 1)
            shares = np.append(shares, shares[-1] / growth**ahead)
            effort = np.append(effort, np.full(more_levels, effort[-1]))
            counts = np.append(counts, np.full(more_levels, pilot))
        counts = np.maximum(counts, cost * shares / max(effort.sum(), 1e-300))
    return dict(enumerate(map(int, counts), evidence.coarsest))
