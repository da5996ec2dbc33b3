"""The bias: the sum of the means of the levels that were left out.

If the mean of level l is a·rˡ, then the levels beyond the finest, L, add up to a·rᴸ·r/(1 - r). Here
r = m⁻ᵖ for the refinement m and the weak order p; see Giles (2008), Multilevel Monte Carlo path
simulation, section 4.2. The means are noisy, and only tend to that law. So a·rᴸ is fitted to
several levels by weighted least squares, and the fit's own variance is counted in the bias.

There are two models. Usually the means are taken to follow *one power*, whose order may be lower
than the declared one. If the problem says that a lower order q is possible, a slow term can hide
behind a fast one for several levels. The means are then fitted by *two powers*, a·hᵖ + b·h^q.
"""

from typing import NamedTuple

import numpy as np

from .problem import Problem

_LEVELS = 3  # in a fit of one power; the finest alone can be near zero where the means change sign
_LOWEST_ORDER = 0.3  # below any that the papers or the calibration have met
_ORDER_SPREAD = 0.25  # the prior's standard deviation of the order, relative to the declared one
_MISFIT = 0.05  # how far a level's mean may stray from a pure power, relative to its size


class _Fit(NamedTuple):
    """Each field has an entry for each output."""

    decay: np.ndarray
    """The ratio r of successive means."""
    square: np.ndarray
    """The square of the fitted bias."""
    variance: np.ndarray
    """The variance of the fitted bias."""
    lasting: np.ndarray
    """The part of that variance which comes from misfit, and which no samples remove."""


class Bias:
    """The bias, from the level means and their standard errors, over (level, output).

    The finest level comes last. The last `used` levels are part of the estimate, and any before
    them only serve the fit.

    Attributes
    ----------
    size
        The root-mean-square bias, which a result reports and the tolerance must cover.
    likely
        The part of `size` that a further level would shrink. More samples shrink the rest.
    proven
        The least bias that any one of the last levels implies, two standard errors allowed for.
    noise_by_level
        Each level's part in the variance of a fit of two powers. It is None for one power.
    """

    def __init__(self, problem: Problem, means: np.ndarray, errors: np.ndarray, used: int) -> None:
        self._refinement, self._order = float(problem.refinement), problem.facts.weak_order
        last = slice(-min(_LEVELS, max(used, 1)), None)
        self._sizes, self._errors = _sizes(means[last], errors[last]), errors[last]
        self._distances = np.arange(len(self._sizes))[::-1, None]  # from the finest level
        self.noise_by_level: np.ndarray | None = None
        fit = self._one_power()
        # Where the means change sign, a fit comes out too small. A level that stands out does not.
        self.proven = self._beyond_noise(fit.decay)
        if problem.facts.least_order < self._order:
            fit, self.noise_by_level = self._two_powers(means, errors, problem.facts.least_order)
        self.decay = fit.decay
        self.size = np.maximum(np.sqrt(fit.square + fit.variance), self.proven)
        # The square of a noisy fit is too large by its variance. Misfit counts as shrinkable, or
        # the driver would sample for ever to be rid of it.
        shrinkable = np.maximum(fit.square - fit.variance, 0) + 2 * fit.lasting
        self.likely = np.maximum(np.sqrt(shrinkable), self.proven)

    @property
    def least(self) -> np.ndarray:
        """What `proven` would be if the means fell as fast as the declared order allows."""
        return self._beyond_noise(self._refinement**-self._order)

    def growth(self, rounding: np.ndarray, margin: float = 0.0) -> float:
        """The largest ratio, over the outputs, of the finest mean to the one before it.

        A finest mean that is lost in noise or `rounding` counts as zero. The one before is raised
        by `margin` standard errors.
        """
        sizes, errors = self._sizes, self._errors
        if len(sizes) < 2:
            return 0.0
        clear = sizes[-1] > 3 * errors[-1] + 10 * rounding
        before = np.maximum(sizes[-2] + margin * errors[-2], 1e-9 * sizes[-1].clip(1e-200))
        return float((clear * sizes[-1] / before).max())

    def _beyond_noise(self, decay: np.ndarray | float) -> np.ndarray:
        sure = np.maximum(self._sizes - 2 * self._errors, 0) * decay**self._distances
        return sure.max(axis=0) * decay / (1 - decay)

    def _one_power(self) -> _Fit:
        """Fit each of a grid of orders, and average the fits by their posterior probabilities.

        The prior is a half normal law, whose peak is at the declared order.
        """
        declared = self._order
        orders = np.linspace(min(_LOWEST_ORDER, declared), declared, 15)[:, None]
        decays = self._refinement**-orders
        unit = np.maximum((np.abs(self._sizes) + self._errors).max(axis=0), 1e-300)
        sizes, errors = self._sizes / unit, self._errors / unit
        weights = 1 / (errors**2 + (_MISFIT * sizes) ** 2 + 1e-30)
        design = decays[:, None] ** -self._distances  # over (order, level, output)
        precision = (weights * design**2).sum(axis=1)
        finest = (weights * design * sizes).sum(axis=1) / precision
        chi_squared = (weights * (sizes - finest[:, None] * design) ** 2).sum(axis=1)
        chi_squared += ((orders - declared) / (_ORDER_SPREAD * declared)) ** 2
        posterior = np.exp((chi_squared.min(axis=0) - chi_squared) / 2)
        posterior /= posterior.sum(axis=0)
        tails = posterior * (decays / (1 - decays)) ** 2 * unit**2
        square, variance = (tails * finest**2).sum(axis=0), (tails / precision).sum(axis=0)
        return _Fit((posterior * decays).sum(axis=0), square, variance, _MISFIT**2 * square)

    def _two_powers(
        self, means: np.ndarray, errors: np.ndarray, slow_order: float
    ) -> tuple[_Fit, np.ndarray]:
        """A Bayesian linear fit of the two terms on the finest level, and each level's noise in it.

        The unit is the size that the slow term would need to explain the means alone. In that
        unit, the prior standard deviations are 10 for the fast term and 1 for the slow one.
        """
        decays = self._refinement ** -np.array([self._order, slow_order])
        distances = np.arange(len(means))[::-1, None]
        design, tails = decays**-distances, decays / (1 - decays)
        unit = np.maximum(((np.abs(means) + errors) / design[:, 1:])[-_LEVELS:].max(axis=0), 1e-300)
        means, errors = means / unit, errors / unit
        # Higher powers make a level stray from the model, the more so the further it is from the
        # finest and the nearer to the first stable one. If such levels were trusted, they would
        # pass for a slow term and call for needless levels.
        misfit = _MISFIT * 1.3**distances + 0.3 * self._refinement ** -distances[::-1]
        misfit = misfit * np.maximum(np.abs(means), 1e-3 * design[:, 1:])
        # The second set of weights is for a fit without sampling noise, whose variance lasts.
        weights = 1 / (np.array([errors**2, 0 * errors]) + misfit**2)
        precisions = np.einsum("nlk,li,lj->nkij", weights, design, design) + np.diag([0.01, 1.0])
        covariances = np.linalg.inv(precisions)
        variance, lasting = covariances @ tails @ tails * unit**2
        terms = np.einsum("kij,lk,lj->ki", covariances[0], weights[0] * means, design) * tails
        decay = np.abs(terms) @ decays / np.maximum(np.abs(terms).sum(axis=1), 1e-300)
        noises = (design @ (covariances[0] @ tails).T * weights[0] * errors * unit) ** 2
        return _Fit(decay.clip(*decays), (terms.sum(axis=1) * unit) ** 2, variance, lasting), noises


def _sizes(means: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The absolute means. But one that is lost in noise keeps its sign relative to the others.

    Its absolute value would make noise pass for bias.
    """
    scores = means / np.maximum(errors, 1e-9 * np.abs(means) + 1e-300)
    aligned = means * np.where(scores.sum(axis=0) < 0, -1, 1)
    return np.where(np.abs(scores) > 2, np.abs(means), aligned)
