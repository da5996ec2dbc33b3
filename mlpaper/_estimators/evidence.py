"""What the samples and the scouts so far say about the value, its variance and its bias."""

import functools

import numpy as np

from .._engine.sampler import Sampler
from .._engine.tasks import Kind, Term
from .bias import Bias
from .goal import Goal, stable_level
from .telescoping import mismatch

# A variance counts this many more deviations of the size that it has seen, as the "plus two" rule
# does for a proportion. Larger ones are for the scouts to find.
_UNSEEN = 2
# Cochran's rule, after Sugden, Smith and Jones: an interval needs 28 + 25·skewness² samples.
_SYMMETRIC, _SKEWED, _MOST_FOR_SKEW = 28, 25, 1000
_ABRUPT = 0.01  # a median deviation over the last level's; a scheme of order 4 leaves about 0.02
_ROUNDING = 1e-13
_ZEROS_TRUSTED = 1 << 14  # samples
_SHORT_DRIFT = 1.5  # deviations; the weights then have a variance under 10
_SOBOL_POWER = 1.6
_NEGLIGIBLE = 0.3  # of the tolerance
_SETTLED_SIZE = 64  # from this many times the stable size on, levels are trusted though they differ


class Evidence:
    """A snapshot of a sampler. Arrays are over (term or level, output).

    Attributes
    ----------
    seen_variances
        Those of the terms' means, times their counts.
    unseen
        The mean of what lies beyond each term's lowest and highest sample, by the scouts.
    beyond
        What scouts on a grid finer than the finest found beyond all that; it counts as bias.
    false_tail
        Whether the coarsest grid has a tail that matters and that a fine grid lacks.
    jumps
        How large a deviation each term may have missed; guessed, unless it is given.
    never_hit
        Which outputs are random, and yet were zero in every sample and scout; or, of a simulator,
        never varied.
    all_zero
        Whether everything was zero on so many samples that a first hit would hardly move the mean.
    unvaried
        The variance that a first change would add to the latter. Most are constants, such as a
        boundary value, so it counts in `stderr` but no dear samples are spent on it.
    variances
        `seen_variances`, with what may have been missed within that range and beyond it.
    to_come, expected_variances
        What the unseen will add to `seen_variances` by the time the goal is reached; and the sum.
    """

    def __init__(self, sampler: Sampler, goal: Goal, jumps: np.ndarray | None = None) -> None:
        self.problem, self.quasi = sampler.job.problem, sampler.job.quasi
        self.coarsest, self.scrambles = sampler.ledger.coarsest, sampler.job.scrambles
        self._tallies, self._longest_drift = dict(sampler.tallies), sampler.longest_drift
        self.terms = sorted(
            term
            for term in sampler.tallies
            if term.level >= self.coarsest and (term.depth == 1) == (term.level == self.coarsest)
        )
        self.levels = np.array([term.level for term in self.terms])
        self.finest, self.stable = int(self.levels[-1]), stable_level(self.problem)
        self._first_terms = self.levels.searchsorted(np.arange(self.coarsest, self.finest + 1))
        self.costs = np.array([sampler.sample_cost(term) for term in self.terms])
        tables = np.array([sampler.tallies[term].difference.table for term in self.terms])
        self.counts, self.means = tables[:, 0, 0], tables[:, 1]
        self.value, counts = self.means.sum(axis=0), self.counts[:, None]
        self.seen_variances = np.array([sampler.tallies[term].variance() for term in self.terms])
        self._plain_variances = tables[:, 2] / np.maximum(counts - 1, 1)

        self._hear_scouts(sampler, goal, tables[:, 5:])

        own = _deviations(tables)
        self._kurtoses = counts * own**2 / np.where(own > 0, tables[:, 2], 1)
        self.unvaried, self.never_hit = np.zeros_like(self.value), np.zeros(len(self.value), bool)
        self.all_zero = False
        self.jumps = self._guess_jumps(tables, own) if jumps is None else np.maximum(jumps, own)
        self.variances = (
            self.seen_variances + _UNSEEN / counts * self.jumps**2 + counts * self.unseen**2
        )
        self.variance = (self.variances / counts).sum(axis=0)

        self.expected_variances = self.seen_variances + self.to_come
        self.power = self._sobol_power() if self.quasi else 1.0
        """A term's mean is expected to have a variance ∝ 1/count to this power."""

    def _guess_jumps(self, tables: np.ndarray, own: np.ndarray) -> np.ndarray:
        random = np.array([self.problem.is_random(term.level) for term in self.terms])
        found = np.any([scouts.found_anything for scouts, _ in self.scouted.values()], axis=0)
        jumps = self._jumps(own, found) * random[:, None]
        if not self.problem.dear:
            self.never_hit = random.any() & ~(tables[:, 1:3].any(axis=(0, 1)) | found)
            if self.blind and self.scouted and self.counts[0] >= _ZEROS_TRUSTED:
                # As the "plus two" rule bounds a proportion that no sample has met.
                size = self.problem.hit_size
                if (size / self.counts.min() < _NEGLIGIBLE**2 * self.tolerance).all():
                    self.all_zero, self.never_hit[:] = True, False
                    return jumps + size * random[:, None]
            return jumps
        jumps = self._simulator_jumps(own, jumps[0])
        self.never_hit = (own <= _ROUNDING * np.abs(self.means).max(axis=0)).all(axis=0)
        unseen = _UNSEEN * (jumps / self.counts[:, None]) ** 2
        self.unvaried = self.never_hit * unseen.sum(axis=0)
        return jumps * ~self.never_hit

    def _simulator_jumps(self, own: np.ndarray, coarsest: np.ndarray) -> np.ndarray:
        """Like `_jumps`, but sparing, since each sample that they call for is dear."""
        tallies = [self._tallies[term] for term in self.terms]
        jumps, least = own.copy(), self.problem.refinement
        # The coarse sides of the next levels are further looks at the coarsest one's tails.
        sides = [_deviations(tally.moments[2].table) for tally in tallies[1:3]]
        jumps[0] = np.max([coarsest, *sides], axis=0)
        for k in range(1, len(own)):
            # They fall as they have been falling, by between the refinement and its square.
            fall = np.clip(own[k - 2] / own[k - 1].clip(1e-300), least, least**2)
            fall = fall if k > 1 and self.problem.converges else least
            # A level that has mostly agreed with the last may differ by an event not yet met: if
            # the output takes steps, or if the level is another model and not just a finer grid.
            abrupt = tallies[k].usual <= _ABRUPT * own[k - 1]
            agrees = own[k] == 0 if self.problem.converges else abrupt
            by_event = tallies[0].repeats | (k > 1 and not self.problem.converges)
            unseen = agrees * jumps[k - 1] / np.where(by_event, 1, least)
            jumps[k] = np.max([own[k], own[k - 1] / fall, unseen], axis=0)
            if k > 1 and not self.problem.converges:
                # One that is hardly closer than the last is no finer grid, so like the first
                # difference it may take the output's own size.
                is_other = own[k] > own[k - 1] / np.sqrt(least)
                jumps[k] = np.maximum(jumps[k], is_other * own[0] / least)
        # A skewed term's first samples understate its mean and its variance together. That of a
        # difference shows in the sum as far as it holds the sum's variance.
        seen = self.seen_variances / self.counts[:, None]
        shares = seen / seen.sum(axis=0).clip(1e-300)
        shares[0] = 1
        skews = np.array([*map(self._skewness, range(len(own)))])
        return np.sqrt(jumps**2 + _SKEWED / _UNSEEN * (skews * shares) ** 2 * self.seen_variances)

    def _skewness(self, index: int) -> np.ndarray:
        """Of a term; 0 where it varies only by rounding."""
        count, mean, squares, cubes = self._tallies[self.terms[index]].difference.table[:4]
        squares = np.where(squares > count * (_ROUNDING * mean) ** 2, squares, np.inf)
        return cubes / squares * np.sqrt(count / squares)

    @property
    def lacking_tails(self) -> list[Term]:
        """A simulator's terms that carry much of the error, on too few samples for their skew."""
        matters = self.variance > (_NEGLIGIBLE * self.tolerance) ** 2
        seen, lacking = self.seen_variances / self.counts[:, None], []
        for index, term in enumerate(self.terms):
            enough = np.minimum(_SYMMETRIC + _SKEWED * self._skewness(index) ** 2, _MOST_FOR_SKEW)
            # The coarsest level's law shows in the next two as well.
            count = self.counts[index] if index else self.counts[:3].sum()
            carries = not index or seen[index] > seen.sum(axis=0) / 2
            lacking += [term] * bool((matters & carries & (count < enough)).any())
        return lacking

    def _hear_scouts(self, sampler: Sampler, goal: Goal, extremes: np.ndarray) -> None:
        # A cheap term and its correction together span the range of their level.
        extremes = self.by_level(extremes)[self.levels - self.coarsest]
        self.scouted = {
            index: (scouts, scouts.unseen(extremes[index]))
            for index, term in enumerate(self.terms)
            if (scouts := sampler.scouts.get(term[:2]))
        }
        self.unseen = np.zeros_like(self.means)
        for index, (_, unseen) in self.scouted.items():
            self.unseen[index] = unseen.mean
        self.beyond, spanned = np.zeros_like(self.value), extremes[self._first_terms].sum(axis=0)
        if lookout := sampler.scouts.get(sampler.lookout or (0, 0)):
            explained = self.unseen.sum(axis=0)
            if self.problem.conditioned:
                explained = explained + lookout.room(self.value)
            self.beyond = np.maximum(lookout.unseen(spanned).mean - 2 * explained, 0)
        self.tolerance = goal.error(np.abs(self.value) + self.unseen.sum(axis=0) + self.beyond)
        self.to_come, negligible = np.zeros_like(self.means), _NEGLIGIBLE * self.tolerance
        for index, (scouts, unseen) in self.scouted.items():
            if (unseen.mean > negligible).any():
                self.to_come[index] = scouts.variance_to_come(extremes[index], negligible)
        self.false_tail = False
        if lookout and self.problem.lookout_size and self.to_come[0].any():
            finer = lookout.unseen(extremes[0]).mean
            self.false_tail = bool((self.unseen[0] > np.maximum(negligible, 10 * finer)).any())
        if lookout and self.problem.size(self.finest) >= self.problem.lookout_size:
            # The ladder has reached the lookout's grid, so the differences have missed it.
            missing = self.levels > self.coarsest
            self.unseen[missing] += self.beyond / np.sqrt(missing.sum())
            if (self.beyond > negligible).any():
                self.to_come[missing] += (
                    lookout.variance_to_come(spanned, negligible) / missing.sum()
                )
            self.beyond = np.zeros_like(self.value)

    @property
    def _scale(self) -> np.ndarray:
        """What each output's variance is to be compared with, in proportion."""
        return (self.tolerance / self.tolerance.min()) ** 2

    def _sobol_power(self) -> float:
        """From the gain so far over independent samples, on the terms that matter most."""
        plain, ours = (
            ((v + self.to_come) / self._scale).max(axis=1) + 1e-300
            for v in (self._plain_variances, self.seen_variances)
        )
        gains = np.log(plain) - np.log(ours)
        powers = 1 + gains / np.log(np.maximum(self.counts / self.scrambles, 2))
        return float(np.average(powers.clip(1, _SOBOL_POWER), weights=np.sqrt(ours * self.costs)))

    def _jumps(self, own: np.ndarray, found: np.ndarray) -> np.ndarray:
        """How large a missed deviation of each term might be, going by the other terms too.

        `own` are each term's `_deviations`. Fine and coarse outputs may rightly agree to rounding;
        but an output that varies by no more than that has shown no spread. One that not even scouts
        `found` borrows the others'.
        """
        own[0] *= own[0] > _ROUNDING * np.abs(self.value)
        # A correction may have seen nothing but float32's rounding, so it sets no scale.
        main = [term.kind != Kind.CORRECTION for term in self.terms]
        widest = own[main].max(axis=0)
        sizes = np.abs(self.means[main]).max(axis=0) * (not self.problem.is_analytic)
        widest = np.where(widest > _ROUNDING * sizes, widest, sizes)
        widest = np.where((widest > 0) | found, widest, widest.max())
        jumps = np.where(own > 0, own, widest)
        for index, term in enumerate(self.terms):
            if term.kind == Kind.CORRECTION:
                jumps[index] = np.maximum(jumps[index], jumps[index - 1])
            elif term.level > self.levels[0]:
                below = own[self.levels == term.level - 1].max(axis=0)
                jumps[index] = np.maximum(jumps[index], below / self.problem.refinement)
        return jumps

    @property
    def blind(self) -> bool:
        """Whether everything was zero, which says nothing of how large the rest is."""
        return bool(self.never_hit.all())

    @property
    def stderr(self) -> np.ndarray:
        return np.sqrt(self.variance + self.unvaried) + (np.inf if self.blind else 0)

    @property
    def replicates(self) -> int:
        """One more than the degrees of freedom of the variance, or 0 if they are many.

        For a simulator they are Satterthwaite's, and those of the output that has fewest. A term
        with heavy tails has fewer, since its variance rests on a few samples.
        """
        if not self.problem.dear:
            return self.scrambles if self.quasi else 0
        if self.blind:
            return 0
        counts, varied = self.counts[:, None], ~self.never_hit
        freedom = 2 * counts / np.maximum(self._kurtoses[:, varied] - 1, 1)
        freedom = np.minimum(
            freedom, np.minimum(counts, self.scrambles if self.quasi else np.inf) - 1
        )
        shares = (self.variances / counts / self.variance.clip(1e-300))[:, varied]
        return 1 + int(1e-6 + 1 / (shares**2 / freedom).sum(axis=0).max())

    @property
    def cost_growth(self) -> float:
        """From the finest level to the next."""
        if not self.problem.dear or self.finest < 1:
            return float(self.problem.refinement)
        return max(self.problem.cost(self.finest, 1) / self.problem.cost(self.finest - 1, 1), 1.0)

    @property
    def rounding(self) -> np.ndarray:
        return self.problem.accuracy * np.abs(self.value) + self.problem.floor

    def by_level(self, by_term: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_term, self._first_terms)

    @property
    def level_errors(self) -> np.ndarray:
        return np.sqrt(self.by_level(self.variances / self.counts[:, None]))

    @property
    def differences(self) -> int:
        """How many levels are the difference of two stable grids, and so say something of bias."""
        return max(self.finest - max(self.coarsest, self.stable), 0)

    @functools.cached_property
    def fit(self) -> Bias:
        last = slice(-max(self.differences, 1), None)
        means, errors = self.by_level(self.means)[last], self.level_errors[last]
        for terms in self.dropped[::-1]:
            tallies = [self._tallies[term] for term in terms]
            mean = sum(tally.difference.mean for tally in tallies)
            variance = sum(tally.variance() / tally.difference.count for tally in tallies)
            # The next level's error stands in for what so few samples may have missed.
            floor = errors[0] * self.counts[self._first_terms[1]] / tallies[0].difference.count
            error = np.maximum(np.sqrt(variance), np.minimum(floor, errors[0]) / 2)
            means, errors = np.vstack([mean, means]), np.vstack([error, errors])
        return Bias(self.problem, means, errors, self.differences)

    @functools.cached_property
    def dropped(self) -> list[list[Term]]:
        """The terms of the levels just below, which no longer add to the value but show bias."""
        dropped: list[list[Term]] = []
        if self.differences and self.problem.least_order < self.problem.weak_order:
            for level in range(self.coarsest, self.stable, -1):
                if not (terms := [term for term in self._tallies if term[:2] == (level, 2)]):
                    break
                dropped.insert(0, sorted(terms))
        return dropped

    @functools.cached_property
    def bias(self) -> np.ndarray:
        """The sum of the levels left out, in size. NaN without a difference to judge it by."""
        if self.problem.unbiased:
            return self.rounding
        if not self.differences or self.problem.finest is not None:
            return np.full_like(self.value, np.nan)
        return np.maximum(self.fit.size, self.beyond) + self.rounding

    @functools.cached_property
    def mismatch(self) -> str | None:
        """Why the levels do not telescope. Only those of a user's own ladder can fail to.

        Under a long drift the outputs themselves are badly sampled, and are no evidence.
        """
        if self.problem.size_name != "size" or self._longest_drift > _SHORT_DRIFT:
            return None
        return mismatch({term: self._tallies[term] for term in self.terms}, self.tolerance)

    @property
    def likely_bias(self) -> np.ndarray:
        return np.maximum(self.fit.likely, self.beyond)

    @property
    def means_grow(self) -> bool:
        """Whether the finest mean is clearly no smaller than the last: the bias has no bound."""
        return self.differences > 1 and self.fit.growth(self.rounding) > 0.95

    @property
    def paths_disagree(self) -> bool:
        """Whether fine and coarse outputs still differ about as much as they vary at all.

        Levels that coarse may all miss a rare event alike, so their small means prove nothing.
        """
        # A simulator's precautions are a want of samples, which further levels would not mend.
        only_seen = self.problem.dear or self.all_zero
        precautions = 0 if only_seen else self.variances - self.seen_variances
        variances = self.by_level(self._plain_variances + precautions)
        unsettled = variances[-1] > 0.5 * variances.max(axis=0) + 0.1 * self.value**2
        size, settled = self.problem.size, _SETTLED_SIZE
        return bool(unsettled.any()) and size(self.finest) < settled * size(self.stable)


def _deviations(table: np.ndarray) -> np.ndarray:
    """The size of those that carry the variance in a table of moments: a rare jump's, or √3·σ."""
    squares, fourths = table[..., 2, :], table[..., 4, :]
    return np.sqrt(fourths / np.where(squares > 0, squares, 1))
