"""The error model for expensive samples, which are too few for a normal interval or for scouts.

It differs from that for cheap samples in three ways.

- The interval is Student's, with the degrees of freedom of Satterthwaite (1946), An approximate
  distribution of estimates of variance components.
- The deviations that a term may have missed are guessed from the terms below it, and sparingly,
  since each sample that the guess calls for is expensive.
- A skewed term gets an allowance. Cochran's rule says that an interval needs 28 + 25·skewness²
  samples; see Sugden, Smith and Jones (2000), Cochran's rule for simple random sampling.
"""

from dataclasses import dataclass

import numpy as np

from .._core.evidence import ROUNDING, UNSEEN_DEVIATIONS, Evidence
from .._core.sampling.job import Term
from .._core.sampling.moments import Moments
from .._core.sampling.tally import Tally
from .._core.tails import NEGLIGIBLE
from .simulator import Simulator

_SYMMETRIC, _SKEWED = 28, 25  # Cochran's rule
_MOST_FOR_SKEW = 1000  # samples; one outlier among N has the skewness √N, so the rule never ends
_FIRST_FEW = 100
_ABRUPT = 0.01  # a median deviation over the last level's; a scheme of order 4 leaves about 0.02


@dataclass(frozen=True)
class CallTally(Tally):
    """A tally with two more things that the first samples show, for each output."""

    repeats: np.ndarray | None = None
    """True if the output took some value twice, so that it changes in steps."""
    usual: np.ndarray | None = None
    """The median deviation of the difference."""


def tally_of(outputs: np.ndarray, scrambles: int = 0) -> CallTally:
    """The tally of outputs over (sample, side, output), which are NaN where a sample failed.

    A failed sample is put at the mean of the others, and their deviations count for as much more.
    """
    repeats = (np.diff(np.sort(outputs[:_FIRST_FEW, 0], axis=0), axis=0) == 0).any(axis=0)
    if not (kept := np.isfinite(outputs[..., 0]).all(axis=1)).all():
        mean = outputs[kept].mean(axis=0)
        outputs = mean + np.where(kept[:, None, None], outputs - mean, 0) / kept.mean()
    sides = [outputs[:, 0] - outputs[:, 1:].sum(axis=1), *outputs.swapaxes(0, 1)]
    sums = None
    if 0 < scrambles < len(outputs):  # the scrambles of a single point are independent samples
        sums = np.array([x.reshape(-1, scrambles, x.shape[1]).sum(axis=0).T for x in sides[:2]])
    first = sides[0][kept][:_FIRST_FEW]
    usual = np.median(np.abs(first - np.median(first, axis=0)), axis=0)
    return CallTally([*map(_moments_of, sides)], len(outputs), sums, repeats, usual)


def _moments_of(samples: np.ndarray) -> Moments:
    mean = samples[0] + (samples - samples[0]).mean(axis=0)
    deviations = samples - mean
    squares = deviations * deviations
    sums = [(squares * factor).sum(axis=0) for factor in (1, deviations, squares)]
    extremes = samples.min(axis=0), samples.max(axis=0)
    return Moments(np.array([np.full_like(mean, len(samples)), mean, *sums, *extremes]))


class CallEvidence(Evidence):
    """Here an output is `unvaried` if it was the same in every sample, whether zero or not."""

    problem: Simulator
    _first_change: np.ndarray | float = 0.0
    """The variance that a first change would add to the unvaried outputs. Most of those are
    constants, such as a boundary value, so it counts in `stderr` but no samples are spent on it."""

    def _guess_deviations(self, seen: np.ndarray) -> np.ndarray:
        largest = self._shared_deviations(seen, False)[0]
        deviations = seen.copy()
        deviations[0] = largest
        for index in range(1, len(seen)):
            deviations[index] = self._of_difference(index, seen, deviations[index - 1])

        # A skewed term's first samples understate its mean and its variance together. The skew of
        # a difference shows in the sum only as far as the difference holds the sum's variance.
        errors = self.seen_variances / self.counts[:, None]
        shares = errors / errors.sum(axis=0).clip(1e-300)
        shares[0] = 1
        for_skew = _SKEWED / UNSEEN_DEVIATIONS * (self._skewness * shares) ** 2
        deviations = np.sqrt(deviations**2 + for_skew * self.seen_variances)

        self.unvaried = (seen <= ROUNDING * np.abs(self.means).max(axis=0)).all(axis=0)
        first_change = UNSEEN_DEVIATIONS * (deviations / self.counts[:, None]) ** 2
        self._first_change = self.unvaried * first_change.sum(axis=0)
        return deviations * ~self.unvaried

    def _of_difference(self, index: int, seen: np.ndarray, guess_below: np.ndarray) -> np.ndarray:
        """The deviation that a difference may have missed, given that of the term below."""
        tally, first = self.tallies[index], self.tallies[0]
        own, below, ratio = seen[index], seen[index - 1], self.problem.refinement
        # A tally that was read from a file, and not made afresh, lacks these two.
        repeats, usual = getattr(first, "repeats", True), getattr(tally, "usual", 0.0)
        if self.problem.converges:
            # Deviations fall as they have been falling, by between the refinement and its square.
            fall = np.clip(seen[index - 2] / below.clip(1e-300), ratio, ratio**2)
            expected = below / (fall if index > 1 else ratio)
            agrees, by_event = own == 0, repeats
        else:
            expected = below / ratio
            agrees, by_event = usual <= _ABRUPT * below, repeats | (index > 1)
            if index > 1:
                # A model that is hardly closer than the last is no finer grid. Like the first
                # difference, its difference may be as large as the output's own deviations.
                is_other_model = own > below / np.sqrt(ratio)
                expected = np.maximum(expected, is_other_model * seen[0] / ratio)
        # A level that has mostly agreed with the last may differ by an event that is yet to come.
        # That is as large as below if the output changes in steps, or the level is another model.
        unmet = agrees * guess_below / np.where(by_event, 1, ratio)
        return np.max([own, expected, unmet], axis=0)

    @property
    def _skewness(self) -> np.ndarray:
        """The skewness of each term, or 0 where it varies only by rounding."""
        count, mean, squares, cubes = np.stack([t.difference.table[:4] for t in self.tallies], 1)
        squares = np.where(squares > count * (ROUNDING * mean) ** 2, squares, np.inf)
        return cubes / squares * np.sqrt(count / squares)

    @property
    def too_skewed(self) -> list[Term]:
        """The terms that carry much of the error, on too few samples for Cochran's rule."""
        errors, counts = self.seen_variances / self.counts[:, None], self.counts.copy()
        carries = errors > errors.sum(axis=0) / 2
        # The coarsest level always counts, and its law shows in the next two levels as well.
        carries[0], counts[0] = True, counts[:3].sum()
        enough = np.minimum(_SYMMETRIC + _SKEWED * self._skewness**2, _MOST_FOR_SKEW)
        matters = self.variance > (NEGLIGIBLE * self.tolerance) ** 2
        lacking = (matters & carries & (counts[:, None] < enough)).any(axis=1)
        return [self.terms[index] for index in np.flatnonzero(lacking)]

    @property
    def stderr(self) -> np.ndarray:
        return np.hypot(super().stderr, np.sqrt(self._first_change))

    @property
    def replicates(self) -> int:
        """Satterthwaite's degrees of freedom, plus one, for the output that has fewest.

        A term with heavy tails has fewer than its count, since its variance rests on a few samples.
        """
        if self.nothing_seen:
            return 0
        counts, varied = self.counts[:, None], ~self.unvaried
        kurtoses = np.nan_to_num([tally.difference.kurtosis for tally in self.tallies])
        most = np.minimum(counts, self.samples.job.scrambles or np.inf) - 1
        freedom = np.minimum(2 * counts / np.maximum(kurtoses[:, varied] - 1, 1), most)
        shares = (self.variances / counts / self.variance.clip(1e-300))[:, varied]
        return 1 + int(1e-6 + 1 / (shares**2 / freedom).sum(axis=0).max())

    @property
    def lacks_spread(self) -> bool:
        return self.nothing_seen

    def describe_spread(self) -> str:
        if self.nothing_seen:
            return (
                f"none of {self.counts.sum():,.0f} samples differed from the rest, so the error is "
                "unknown. The output is constant, or changes rarely; raise pilot, or return a "
                "smooth output and use cdf"
            )
        if (unvaried := np.flatnonzero(self.unvaried)).size:
            return (
                f"outputs {np.array2string(unvaried, threshold=12)} never varied; their stderr "
                "allows for a change not yet seen, and is not held to the tolerance"
            )
        return "the samples varied"

    @property
    def allowances(self) -> float:
        """Here they only show a want of samples, which further levels would not mend."""
        return 0.0

    @property
    def cost_growth(self) -> float:
        if self.finest < 1:
            return super().cost_growth
        return max(self.problem.cost(self.finest, 1) / self.problem.cost(self.finest - 1, 1), 1.0)
