"""Assess: what the samples so far say of the value, its variance and its bias.

The value is the sum of the terms' means. A term with N samples adds

    V/N + 2·(d/N)² + u²

to the variance of that sum. V is the variance of its samples. The second part allows for two more
deviations of the size d that the term or its neighbours have shown. It is the "plus two" rule for a
proportion, of Agresti and Coull (1998), Approximate is better than "exact" for interval estimation
of binomial proportions. The third part, u, is what scouts found beyond the samples; see `tails.py`.

The bias is fitted in `bias.py`, to the differences of a *ladder* of three levels or more. Usually
those are the terms of the value. But the value may start higher up the ladder, and even come from
its finest grid alone. The differences below it then only measure the bias.
"""

import dataclasses
import functools

import numpy as np

from .bias import Bias
from .goal import FIRST_LEVELS, Goal
from .problem import stable_level
from .sampling.job import Kind, Term
from .sampling.sampler import Samples
from .tails import NEGLIGIBLE, assess_tails
from .telescoping import mismatch

UNSEEN_DEVIATIONS = 2
ROUNDING = 1e-13
"""A deviation under this share of the mean is taken to be rounding."""

_LONG_DRIFT = 1.5  # deviations; under a longer one the weights have a variance of about 10 or more
_MOST_SOBOL_POWER = 1.6  # a faster fall seldom lasts, so no forecast counts on it


class Evidence:
    """The error model for cheap samples. Arrays are over (term, output), or over output.

    Attributes
    ----------
    terms, levels, counts, costs, means
        The terms of the estimate, coarsest first. A cost is that of one sample.
    seen_variances
        V for each term: the variance of its mean times its count, as the samples show it.
    deviations
        d for each term. It is guessed, unless it is given.
    variances
        `seen_variances`, with the allowances for what the samples may have missed.
    expected_variances
        `seen_variances`, with what the unseen tails will add by the end of the run.
    variance
        The variance of `value`.
    unvaried
        True for each output that is random, and yet was zero in every sample and scout.
    surely_zero
        True if everything was zero on so many samples that a first hit could not matter.
    """

    def __init__(self, samples: Samples, goal: Goal, deviations: np.ndarray | None = None) -> None:
        self.samples, self.goal, self.problem = samples, goal, samples.job.problem
        self.terms = samples.terms
        self.levels = np.array([term.level for term in self.terms])
        self.coarsest, self.finest = samples.coarsest, self.terms[-1].level
        self.stable = stable_level(self.problem)
        self._first_terms = self.levels.searchsorted(np.arange(self.coarsest, self.finest + 1))
        self.costs = np.array([samples.costs[term] for term in self.terms])

        self.tallies = [samples.tallies[term] for term in self.terms]
        moments = [tally.difference for tally in self.tallies]
        self.counts = np.array([each.count for each in moments], float)
        self.means = np.array([each.mean for each in moments])
        self.value = self.means.sum(axis=0)
        self.seen_variances = np.array([tally.variance() for tally in self.tallies])
        # With Sobol' points, these are what independent samples would have had.
        self.plain_variances = np.array([each.variance for each in moments])
        self.tails = assess_tails(samples, self.value, goal)
        self.tolerance = self.tails.tolerance

        self.unvaried, self.surely_zero = np.zeros(len(self.value), bool), False
        seen = np.array([each.deviation for each in moments])
        if deviations is None:
            self.deviations = self._guess_deviations(seen)
        else:
            self.deviations = np.maximum(deviations, seen)
        counts = self.counts[:, None]
        self.variances = (
            self.seen_variances
            + UNSEEN_DEVIATIONS / counts * self.deviations**2
            + counts * self.tails.unseen**2
        )
        self.variance = (self.variances / counts).sum(axis=0)
        self.expected_variances = self.seen_variances + self.tails.to_come

    def by_level(self, by_term: np.ndarray) -> np.ndarray:
        """Add up the terms of each level. There are two with approximate normals."""
        return np.add.reduceat(by_term, self._first_terms)

    # The sampling error.

    def _guess_deviations(self, seen: np.ndarray) -> np.ndarray:
        facts = self.problem.facts
        if not facts.is_random:
            return np.zeros_like(seen)
        scouts = [scouts for scouts, _ in self.tails.scouted.values()]
        found = np.any([each.found_anything for each in scouts], axis=0)
        # A known spike counts before any sample meets it. A drift that leads to it weighs it down.
        spike = facts.spike * np.exp(-(self.samples.longest_drift**2) / 2)
        shares = float(self.problem.refinement) ** (self.coarsest - self.levels[:, None])
        deviations = np.maximum(self._shared_deviations(seen, found), shares * spike)
        self.unvaried = ~(self.means.any(axis=0) | self.plain_variances.any(axis=0) | found)
        # The "plus two" rule also bounds a probability that no sample has met.
        if self.unvaried.all() and scouts:
            one_hit = facts.hit_size / self.counts.min()
            if (one_hit < NEGLIGIBLE**2 * self.tolerance).all():
                self.surely_zero, self.unvaried[:] = True, False
                return deviations + facts.hit_size
        return deviations

    def _shared_deviations(self, seen: np.ndarray, found: np.ndarray | bool) -> np.ndarray:
        """How large a missed deviation of each term might be, going by the other terms too.

        A term that has not varied takes the largest deviation of any term. An output that has not
        varied on any term takes its own size. If that is zero and no scout has `found` anything
        either, it takes the largest deviation of the other outputs.
        """
        # Fine and coarse outputs may rightly agree to rounding, but the output itself may not.
        seen[0] *= seen[0] > ROUNDING * np.abs(self.value)
        # A correction may have seen nothing but float32's rounding, so it sets no scale.
        main = [term.kind != Kind.CORRECTION for term in self.terms]
        largest = seen[main].max(axis=0)
        if not self.problem.facts.is_analytic:  # or else it is a constant, and needs no samples
            sizes = np.abs(self.means[main]).max(axis=0)
            largest = np.where(largest > ROUNDING * sizes, largest, sizes)
        largest = np.where((largest > 0) | found, largest, largest.max())
        deviations = np.where(seen > 0, seen, largest)
        for index, term in enumerate(self.terms):
            if term.kind == Kind.CORRECTION:
                # Where approximate normals move a sample across a jump, it is the whole jump.
                deviations[index] = np.maximum(deviations[index], deviations[index - 1])
            elif term.level > self.coarsest:
                # A level may not yet have met the event that makes the level below vary.
                below = seen[self.levels == term.level - 1].max(axis=0)
                deviations[index] = np.maximum(deviations[index], below / self.problem.refinement)
        return deviations

    @property
    def nothing_seen(self) -> bool:
        """True if no output has varied, which says nothing of how large a change might be."""
        return bool(self.unvaried.all())

    @property
    def lacks_spread(self) -> bool:
        """True if the error is unknown, or if it must be a share of an output that is zero."""
        only_relative = self.goal.rtol and not self.goal.tol
        return bool(self.unvaried.any()) if only_relative else self.nothing_seen

    def describe_spread(self) -> str:
        if self.nothing_seen:
            return (
                f"all {self.counts.sum():,.0f} samples were zero, so the error is unknown. The "
                "payoff is zero or very rare; check the strike, or pass importance(problem)"
            )
        if self.lacks_spread:
            return (
                f"outputs {np.flatnonzero(self.unvaried).tolist()} were zero in every sample, "
                "so rtol alone cannot be met. Pass tol as well"
            )
        if self.surely_zero:
            return "all samples and scouts were zero; stderr allows for two that are not"
        return "the samples or the scouts were not all zero"

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(self.variance) + (np.inf if self.nothing_seen else 0)

    @property
    def level_errors(self) -> np.ndarray:
        """The standard error of each level's mean."""
        return np.sqrt(self.by_level(self.variances / self.counts[:, None]))

    @property
    def replicates(self) -> int:
        """One more than the degrees of freedom of the variance, or 0 if they are many."""
        job = self.samples.job
        return job.scrambles if job.quasi else 0

    @functools.cached_property
    def power(self) -> float:
        """The power p for which a term's mean is expected to have a variance ∝ 1/Nᵖ.

        It is 1 for independent samples. For Sobol' points it comes from their gain so far over
        independent samples, averaged over the terms by their share of the work.
        """
        job = self.samples.job
        if not job.quasi:
            return 1.0
        scale = (self.tolerance / self.tolerance.min()) ** 2
        plain, ours = (
            ((variances + self.tails.to_come) / scale).max(axis=1) + 1e-300
            for variances in (self.plain_variances, self.seen_variances)
        )
        points = np.maximum(self.counts / job.scrambles, 2)
        powers = 1 + (np.log(plain) - np.log(ours)) / np.log(points)
        weights = np.sqrt(ours * self.costs)
        return float(np.average(powers.clip(1, _MOST_SOBOL_POWER), weights=weights))

    # The bias.

    @property
    def ladder(self) -> "Evidence":
        """The evidence of the sum whose differences measure the bias. It may be this one."""
        return self._longer_sum or self

    @functools.cached_property
    def _longer_sum(self) -> "Evidence | None":
        """If this sum is too short, the last longer one that the run has sampled."""
        highest = self.finest + 1 - FIRST_LEVELS
        starts = [t.level for t in self.samples.tallies if t.depth == 1 and t.level <= highest]
        if self.coarsest <= highest or not starts or self.problem.facts.finest is not None:
            return None
        return type(self)(dataclasses.replace(self.samples, coarsest=max(starts)), self.goal)

    @property
    def differences(self) -> int:
        """How many levels are the difference of two stable grids, and so say something of bias."""
        return max(self.finest - max(self.ladder.coarsest, self.stable), 0)

    @functools.cached_property
    def bias(self) -> np.ndarray:
        """The size of the sum of the levels left out. It is NaN if no difference shows it."""
        facts = self.problem.facts
        if facts.unbiased:
            return self.rounding
        if not self.differences or facts.finest is not None:
            return np.full_like(self.value, np.nan)
        size = np.maximum(self.fit.size, np.sqrt(self.fit.likely**2 + self.bias_noise))
        return np.maximum(size, self.tails.beyond) + self.rounding

    @property
    def bias_noise(self) -> np.ndarray:
        """The variance that the finest difference adds to the bias, unless the value counts it."""
        if self.finest > self.coarsest or not self.differences:
            return np.zeros_like(self.value)
        return (self.bias_weight * self.ladder.level_errors[-1]) ** 2

    @property
    def bias_weight(self) -> np.ndarray:
        """The ratio of the bias to the finest difference, for an order of at most 2, and at most 1.

        A higher order is not counted on, since the finest difference is what would disprove it. A
        ratio above 1 would ask more of that difference than a telescoping sum does.
        """
        decay = np.clip(self.fit.decay, self.problem.refinement**-2.0, 0.5)
        return decay / (1 - decay)

    @property
    def rounding(self) -> np.ndarray:
        """The error of the problem's own arithmetic."""
        return self.problem.facts.accuracy * np.abs(self.value) + self.problem.facts.floor

    @property
    def likely_bias(self) -> np.ndarray:
        """The part of the bias that further levels would remove. The rest is sampling noise."""
        return np.maximum(self.fit.likely, self.tails.beyond)

    @functools.cached_property
    def fit(self) -> Bias:
        if self.ladder is not self:
            return self.ladder.fit
        last = slice(-max(self.differences, 1), None)
        means, errors = self.by_level(self.means)[last], self.level_errors[last]
        for terms in reversed(self.dropped):
            tallies = [self.samples.tallies[term] for term in terms]
            mean = sum(tally.difference.mean for tally in tallies)
            variance = sum(tally.variance() / tally.difference.count for tally in tallies)
            # A dropped level has no scouts, so the next one's error stands in for what it missed.
            floor = errors[0] * self.counts[self._first_terms[1]] / tallies[0].difference.count
            error = np.maximum(np.sqrt(variance), np.minimum(floor, errors[0]) / 2)
            means, errors = np.vstack([mean, means]), np.vstack([error, errors])
        return Bias(self.problem, means, errors, self.differences)

    @functools.cached_property
    def dropped(self) -> list[list[Term]]:
        """The differences up to the coarsest level, by level, if the fit of the bias needs them.

        They no longer add to the value. But they have many samples, and pin down the faster term.
        """
        dropped: list[list[Term]] = []
        if self.differences and self.problem.facts.least_order < self.problem.facts.weak_order:
            for level in range(self.coarsest, self.stable, -1):
                terms = [t for t in self.samples.tallies if (t.level, t.depth) == (level, 2)]
                if not terms:
                    break
                dropped.insert(0, sorted(terms))
        return dropped

    # Whether the levels behave as a multilevel method assumes.

    @functools.cached_property
    def mismatch(self) -> str | None:
        """Why the levels do not telescope, if they are the user's own and do not.

        Under a long drift the outputs themselves are badly sampled, so they are not compared.
        """
        if not self.problem.facts.own_ladder or self.samples.longest_drift > _LONG_DRIFT:
            return None
        return mismatch(dict(zip(self.terms, self.tallies, strict=True)), self.tolerance)

    @property
    def means_grow(self) -> bool:
        """True if the finest mean is clearly no smaller than the last, so the bias has no bound."""
        return self.differences > 1 and self.fit.growth(self.rounding) > 0.95

    @property
    def allowances(self) -> np.ndarray | float:
        """The variance that was added for what the samples may have missed."""
        return 0.0 if self.surely_zero else self.variances - self.seen_variances

    @property
    def paths_disagree(self) -> bool:
        """True if fine and coarse outputs still differ about as much as they vary at all.

        Such coarse levels may all miss a rare event alike, so their small means prove nothing.
        A difference that is small beside the value itself hides no such event.
        """
        # Some differences never fall, as for a density. Fine grids are trusted all the same.
        if self.problem.size(self.finest) >= 64 * self.problem.size(self.stable):
            return False
        ladder = self.ladder
        variances = ladder.by_level(ladder.plain_variances + ladder.allowances)
        return bool((variances[-1] > 0.5 * variances.max(axis=0) + 0.1 * self.value**2).any())

    @property
    def cost_growth(self) -> float:
        """The expected ratio of the next level's cost to the finest one's."""
        return float(self.problem.refinement)
