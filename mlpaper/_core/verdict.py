"""Assess: the checks on which convergence rests. `messages.py` puts their outcome in words."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .evidence import Evidence
from .goal import FIRST_LEVELS
from .tails import is_unsure

Budget = Callable[[Evidence, float], float]
"""The work that a pilot run may spend, from its evidence and the predicted cost of a whole run."""


class Limits(NamedTuple):
    """What a run may do, beyond what its `Goal` says."""

    finest: int | None = None
    """The finest level that may be added. It is None if no level may be, as on given grids."""
    known_bias: np.ndarray | None = None
    """The bias of the given grids, which then counts against the tolerance."""
    budget: Budget | None = None
    """If there is one, the run stops early, with a forecast of its cost."""


class Verdict:
    """A run has converged if all the `checks` pass."""

    def __init__(self, evidence: Evidence, limits: Limits) -> None:
        self.evidence, self.goal, self.limits = evidence, evidence.goal, limits
        self.allowed = self.goal.error(evidence.value) ** 2
        """The squared error that is allowed."""

    @functools.cached_property
    def checks(self) -> dict[str, bool]:
        facts = self.evidence.problem.facts
        return {
            "stable grids": self.stable,
            "finite variance": not facts.infinite_variance,
            "spread": not self.evidence.lacks_spread,
            "precision": self.precise,
            "error": self.within_tolerance,
            "levels settle": self.settled,
            "tails": self.tails_measured,
            "telescoping": not self.evidence.mismatch,
            "well posed": not facts.flaw,
        }

    @property
    def passed(self) -> bool:
        return all(self.checks.values())

    @property
    def bias(self) -> np.ndarray:
        known = self.limits.known_bias
        return self.evidence.bias if known is None else known

    @property
    def excess(self) -> float:
        """The largest ratio of an output's error to its tolerance."""
        return float(np.sqrt((self.evidence.variance + self.bias**2) / self.allowed).max())

    @property
    def spare_levels(self) -> int:
        """How many more levels may be added."""
        return max((self.limits.finest or 0) - self.evidence.finest, 0)

    @property
    def within_tolerance(self) -> bool:
        """True if variance + bias² ≤ tol², and the bias takes no more than its share."""
        if not self.goal.has_tolerance:
            return True
        small_bias = self.bias**2 <= self.goal.most_bias * self.allowed
        small_variance = self.evidence.variance <= self.goal.variance_left(self.allowed, self.bias)
        return bool((small_bias & small_variance).all())

    @property
    def stable(self) -> bool:
        """True if enough levels resemble the limit for the bias to be judged."""
        evidence, finest = self.evidence, self.limits.finest
        if finest is None:
            # A given grid is only faulted if errors grow on it, at twice the stable step.
            return 2 * evidence.problem.size(evidence.finest) >= evidence.problem.facts.stable_size
        return evidence.differences >= min(FIRST_LEVELS - 1, max(finest - evidence.stable, 1))

    @functools.cached_property
    def settled(self) -> bool:
        """True if the levels have begun to converge, as the fit of the bias assumes."""
        if self.limits.finest is None:
            return True
        evidence = self.evidence
        return not (evidence.means_grow or (self.spare_levels and evidence.paths_disagree))

    @property
    def precise(self) -> bool:
        """True if the problem's own arithmetic is good to half the tolerance."""
        small = self.evidence.rounding**2 <= self.allowed / 4
        return not self.goal.has_tolerance or bool(small.all())

    @property
    def tails_measured(self) -> bool:
        """True if the scouts have measured what lies beyond the samples, and it is small."""
        small = (self.evidence.tails.unseen**2).sum(axis=0) <= self.allowed
        return not self.unsure_scouts and (not self.goal.has_tolerance or bool(small.all()))

    @functools.cached_property
    def unsure_scouts(self) -> list[tuple[int, int]]:
        """The level and depth of each set of scouts that should look again."""
        evidence = self.evidence
        error = evidence.tolerance if self.goal.has_tolerance else np.sqrt(evidence.variance)
        unsure = set()
        for index, (scouts, found) in evidence.tails.scouted.items():
            term = evidence.terms[index]
            if is_unsure(scouts, found, term.depth == 1, error):
                unsure.add((term.level, term.depth))
        if not evidence.seen_variances.any():  # then only the tail probe may know of the event
            probe, seen = evidence.samples.tail_probe, np.array([evidence.value] * 2)
            if probe and is_unsure(probe, probe.unseen(seen), True, error):
                unsure |= {key for key, each in evidence.samples.scouts.items() if each is probe}
        return sorted(unsure)
