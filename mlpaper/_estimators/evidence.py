"""What the samples so far say about the value, its variance and its bias."""

import functools
from typing import Any

import numpy as np

from .._engine.sampler import Sampler
from .._engine.tasks import Kind
from .._random.sobol import REPLICATES

# A variance counts this many deviations that were not seen, as the "plus two" rule does for a
# proportion. It changes nothing for a well-sampled term, and keeps a rarely hit one honest.
_UNSEEN, _UNSEEN_IN_HEAVY_TAILS = 2, 32

_SOBOL_POWER = 1.6
_LEVELS_FOR_BIAS = 3
_LOWEST_ORDER, _ORDER_DOUBT = 0.3, 0.25
_SETTLED_SIZE = 64  # from this many times level 0's size on, levels are trusted though they differ
_MISFIT = 0.05  # how far a level's mean may stray from a pure power law


class Evidence:
    """A snapshot of a sampler. Arrays are over (term or level, output)."""

    def __init__(self, sampler: Sampler) -> None:
        self.problem = sampler.job.problem
        self.coarsest = sampler.ledger.coarsest
        self.terms = sorted(
            term
            for term in sampler.tallies
            if term.level >= self.coarsest and (term.depth == 1) == (term.level == self.coarsest)
        )
        self.levels = np.array([term.level for term in self.terms])
        self.finest = int(self.levels[-1])
        self._first_terms = self.levels.searchsorted(np.arange(self.coarsest, self.finest + 1))
        self.costs = np.array([sampler.sample_cost(term) for term in self.terms])
        moments = [sampler.tallies[term].difference for term in self.terms]
        self.counts = np.array([m.count for m in moments], float)
        self.means = np.array([m.mean for m in moments])
        self.seen_variances = np.array([sampler.tallies[term].variance() for term in self.terms])
        self.quasi = sampler.job.quasi
        self._plain_variances = np.array([m.variance for m in moments])
        self.power = self._sobol_power() if self.quasi else 1.0
        """A term's mean is expected to have a variance ∝ 1/count to this power."""
        self.value = self.means.sum(axis=0)

        random = np.array([self.problem.is_random(term.level) for term in self.terms])
        jumps = self._jumps(np.array([m.typical_jump for m in moments])) * random[:, None]
        self.blind = bool(random.any() and not jumps.any())
        """Whether every sample was zero, which says nothing of how large the others are."""
        heavy = [sampler.job_for(term).problem.heavy_tailed for term in self.terms]
        unseen = np.where(heavy, _UNSEEN_IN_HEAVY_TAILS, _UNSEEN) / self.counts
        self.variances = self.seen_variances + unseen[:, None] * jumps**2
        self.variance = (self.variances / self.counts[:, None]).sum(axis=0)

    def _sobol_power(self) -> float:
        """From the gain so far over independent samples, on the terms that matter most."""
        plain, ours = (v.max(axis=1) + 1e-300 for v in (self._plain_variances, self.seen_variances))
        powers = 1 + np.log(plain / ours) / np.log(np.maximum(self.counts / REPLICATES, 2))
        return float(np.average(powers.clip(1, _SOBOL_POWER), weights=np.sqrt(ours * self.costs)))

    def _jumps(self, own: np.ndarray) -> np.ndarray:
        """How large an unseen deviation of each term might be, going by the other terms too."""
        # A correction may have seen nothing but float32's rounding, so it sets no scale.
        main = [term.kind != Kind.CORRECTION for term in self.terms]
        widest = own[main].max(axis=0)
        widest = np.where(widest > 0, widest, np.abs(self.means[main]).max(axis=0))
        widest = np.where(widest > 0, widest, widest.max())
        if not widest.any():
            return np.zeros_like(own)
        jumps = np.where(own > 0, own, widest)
        for index, term in enumerate(self.terms):
            if term.kind == Kind.CORRECTION:
                jumps[index] = np.maximum(jumps[index], jumps[index - 1])
            elif term.level > self.levels[0]:
                below = own[self.levels == term.level - 1].max(axis=0)
                jumps[index] = np.maximum(jumps[index], below / self.problem.refinement)
        return jumps

    @property
    def never_hit(self) -> np.ndarray:
        """Which outputs are random, and yet were zero in every sample."""
        return (self.variance > 0) & ~self.means.any(axis=0) & ~self._plain_variances.any(axis=0)

    @property
    def rounding(self) -> np.ndarray:
        return self.problem.accuracy * np.abs(self.value)

    def by_level(self, by_term: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_term, self._first_terms)

    @property
    def level_errors(self) -> np.ndarray:
        return np.sqrt(self.by_level(self.variances / self.counts[:, None]))

    @functools.cached_property
    def _last_differences(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sizes and errors of the last few level means, and their distances from the finest.

        A mean lost in noise keeps its sign against the others', or noise would pass for bias.
        """
        count = min(self.finest - self.coarsest, _LEVELS_FOR_BIAS)
        means, errors = self.by_level(self.means)[-count:], self.level_errors[-count:]
        scores = means / np.maximum(errors, 1e-9 * np.abs(means) + 1e-300)
        aligned = means * np.where(scores.sum(axis=0) < 0, -1, 1)
        return (
            np.where(np.abs(scores) > 2, np.abs(means), aligned),
            errors,
            np.arange(count)[::-1, None],
        )

    def _fit(self, decay: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The finest level's |mean|, its variance and χ², if means shrink by `decay` a level."""
        sizes, errors, distances = self._last_differences
        unit = np.maximum((np.abs(sizes) + errors).max(axis=0), 1e-300)
        weights = 1 / ((errors / unit) ** 2 + (_MISFIT * sizes / unit) ** 2 + 1e-30)
        growth = decay[..., None, :] ** -distances
        precision = (weights * growth**2).sum(axis=-2)
        finest = (weights * growth * sizes / unit).sum(axis=-2) / precision
        misfit = (weights * (sizes / unit - finest[..., None, :] * growth) ** 2).sum(axis=-2)
        return finest * unit, unit**2 / precision, misfit

    @functools.cached_property
    def _orders(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ratio of successive means, the bias² that the means show, and that of their noise.

        All are averaged over the orders that the samples allow. The declared order is the
        likeliest beforehand, and no higher one is believed.
        """
        declared, refinement = self.problem.weak_order, float(self.problem.refinement)
        orders = np.linspace(min(_LOWEST_ORDER, declared), declared, 15)[:, None]
        decays = refinement**-orders
        finest, variance, misfit = self._fit(decays)
        misfit = misfit + ((orders - declared) / (_ORDER_DOUBT * declared)) ** 2
        weights = np.exp((misfit.min(axis=0) - misfit) / 2)
        weights /= weights.sum(axis=0)
        tails = weights * (decays / (1 - decays)) ** 2
        return (weights * decays).sum(0), (tails * finest**2).sum(0), (tails * variance).sum(0)

    @property
    def decay(self) -> np.ndarray:
        return self._orders[0]

    @property
    def means_grow(self) -> bool:
        """Whether the finest mean is clearly no smaller than the last: the bias has no bound."""
        sizes, errors, _ = self._last_differences
        clear = sizes[-1] > 3 * errors[-1] + 10 * self.rounding
        return len(sizes) > 1 and bool((clear & (sizes[-1] > 0.95 * sizes[-2])).any())

    @property
    def paths_disagree(self) -> bool:
        """Whether fine and coarse outputs still differ about as much as they vary at all.

        Levels that coarse may all miss a rare event alike, so their small means prove nothing.
        """
        variances = self.by_level(self._plain_variances + self.variances - self.seen_variances)
        unsettled = variances[-1] > 0.5 * variances.max(axis=0) + 0.1 * self.value**2
        return bool(unsettled.any()) and self.problem.size(
            self.finest
        ) < _SETTLED_SIZE * self.problem.size(0)

    def _beyond_noise(self, decay: Any) -> np.ndarray:
        sizes, errors, distances = self._last_differences
        finest = (np.maximum(sizes - 2 * errors, 0) * decay**distances).max(axis=0)
        return finest * decay / (1 - decay)

    @functools.cached_property
    def proven_bias(self) -> np.ndarray:
        """The part of the bias that sampling noise cannot explain."""
        return self._beyond_noise(self.decay)

    @property
    def least_bias(self) -> np.ndarray:
        """The same if the declared order holds."""
        return self._beyond_noise(self.problem.refinement**-self.problem.weak_order)

    @functools.cached_property
    def bias(self) -> np.ndarray:
        """The sum of the levels left out, in size. NaN with one level alone.

        The last few levels all have a say, so one mean that happens to be near zero hides nothing.
        """
        if self.finest == self.coarsest:
            return np.full_like(self.value, np.nan)
        _, shown, noise = self._orders
        return np.maximum(np.sqrt(shown + noise), self.proven_bias) + self.rounding

    @property
    def likely_bias(self) -> np.ndarray:
        """The part of the bias that a further level would shrink; more samples shrink the rest."""
        _, shown, noise = self._orders
        return np.maximum(np.sqrt(np.maximum(shown - noise, 0)), self.proven_bias)
