"""What the scouts say of the tails that the samples have not reached.

Scouts are weighted samples from a much wider law; see `sampling/scouts.py`. If a term's samples
span [a, b], its scouts estimate E[distance of the term from [a, b]]. That is the part of the mean
which the samples cannot have seen, and it is counted in the standard error.

Differences of coarse levels can all miss a tail that only fine grids have. So one more set of
scouts, the *tail probe*, looks at the output itself on a fine grid. What it finds beyond the
range of all the levels together is counted as bias.
"""

from typing import NamedTuple

import numpy as np

from .goal import Goal
from .sampling.sampler import Samples
from .sampling.scouts import Scouts, Unseen

NEGLIGIBLE = 0.3
"""An error under this share of the tolerance adds under 5% to the root-mean-square error."""

_ENOUGH_SCOUTS = 10  # a mean of fewer weighted values can be off by more than its own size
_MOST_LOOKS = 4
# Scouts look again if one of them hints at this share of the tolerance. The first look at the
# coarsest level has no rays to follow, so it may find a region only far from its nearest point.
_HINT, _FIRST_HINT = 0.1, 0.01
_RAREST = 1e-6  # the probability of an event that must be found, if it matters


class Tails(NamedTuple):
    """Arrays are over (term, output), or over output."""

    scouted: dict[int, tuple[Scouts, Unseen]]
    """The scouts of each term that has any, by its index, with what they found."""
    unseen: np.ndarray
    """The mean of what lies beyond each term's lowest and highest sample."""
    to_come: np.ndarray
    """The variance that the unseen will add to each term, once it has been sampled."""
    beyond: np.ndarray
    """What the tail probe found beyond all the levels."""
    tolerance: np.ndarray
    """The error that is allowed, if the value turns out to include all of that."""
    coarsest_misleads: bool
    """True if the coarsest grid has a tail that matters and that a fine grid lacks."""


def assess_tails(samples: Samples, value: np.ndarray, goal: Goal) -> Tails:
    terms, problem = samples.terms, samples.job.problem
    levels = np.array([term.level for term in terms]) - samples.coarsest
    # A cheap term and its correction together span the range of their level.
    ranges = np.zeros((levels[-1] + 1, 2, len(value)))
    np.add.at(ranges, levels, [samples.tallies[term].difference.extremes for term in terms])
    whole_range = ranges.sum(axis=0)

    scouted, unseen = {}, np.zeros((len(terms), len(value)))
    for index, term in enumerate(terms):
        if scouts := samples.scouts.get((term.level, term.depth)):
            scouted[index] = scouts, scouts.unseen(ranges[levels[index]])
            unseen[index] = scouted[index][1].mean

    probe, beyond = samples.tail_probe, np.zeros_like(value)
    if probe:
        explained = unseen.sum(axis=0)
        if problem.facts.is_conditional_mean:  # finer grids spread it, and that is no bias
            explained = explained + probe.room(value)
        beyond = np.maximum(probe.unseen(whole_range).mean - explained, 0)

    tolerance = goal.error(np.abs(value) + unseen.sum(axis=0) + beyond)
    to_come, negligible = np.zeros_like(unseen), NEGLIGIBLE * tolerance
    for index, (scouts, found) in scouted.items():
        if (found.mean > negligible).any():
            to_come[index] = scouts.variance_to_come(ranges[levels[index]], negligible)

    misleads = False
    if probe and problem.facts.tail_probe_size and to_come[0].any():
        # An example is the pole that Euler's paths of 1/X have where they cross zero.
        on_fine_grid = probe.unseen(ranges[0]).mean
        misleads = bool((unseen[0] > np.maximum(negligible, 10 * on_fine_grid)).any())
    if probe and levels[-1] and problem.size(terms[-1].level) >= problem.facts.tail_probe_size:
        # The levels have reached the probe's grid. What it found is no bias, then: it lies in
        # the differences, whose samples have missed it.
        differences = levels > 0
        unseen[differences] += beyond / np.sqrt(differences.sum())
        if (beyond > negligible).any():
            variance = probe.variance_to_come(whole_range, negligible)
            to_come[differences] += variance / differences.sum()
        beyond = np.zeros_like(value)
    return Tails(scouted, unseen, to_come, beyond, tolerance, misleads)


def is_unsure(scouts: Scouts, found: Unseen, is_coarsest: bool, error: np.ndarray) -> bool:
    """True if the scouts saw signs of more than they could measure, compared with `error`."""
    is_first = is_coarsest and scouts.looks == 1
    hinted = found.hint > (_FIRST_HINT if is_first else _HINT) * error
    unsure = hinted & (found.effective < _ENOUGH_SCOUTS)
    if is_coarsest and scouts.size > 2 and scouts.looks < _MOST_LOOKS - 1:
        # In several dimensions a second region can lie behind one that is well measured.
        unsure |= hinted & is_first
        # A corner is first found far from its nearest point, with a weight that says nothing. So
        # any output that would matter at the rarest probability is followed.
        unsure |= _RAREST * found.largest > NEGLIGIBLE * error
    return bool(unsure.any()) and scouts.looks < _MOST_LOOKS
