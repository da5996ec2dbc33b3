"""The sum of the levels left out, from the means of the last few that were sampled."""

import numpy as np

from .problem import Problem

_LEVELS = 3
_LOWEST_ORDER, _ORDER_DOUBT = 0.3, 0.25
_MISFIT = 0.05  # how far a level's mean may stray from a pure power law


class Bias:
    """From level means and their errors, over (level, output), the finest last.

    The last `used` levels are part of the estimate; any before them only serve the fit.

    Attributes
    ----------
    decay
        The ratio of successive means.
    size
        The bias, with its own uncertainty.
    likely
        The part of it that a further level would shrink; more samples shrink the rest.
    proven, least
        The part that sampling noise cannot explain; and the same if the declared order holds.
    noise_by_level
        Each level's part in the square of the uncertainty, if the fit is of two terms.
    """

    def __init__(self, problem: Problem, means: np.ndarray, errors: np.ndarray, used: int) -> None:
        self._refinement, self._order = float(problem.refinement), problem.facts.weak_order
        last = slice(-min(_LEVELS, max(used, 1)), None)
        self._sizes, self._errors = _sizes(means[last], errors[last]), errors[last]
        self.noise_by_level: np.ndarray | None = None
        self._distances = np.arange(len(self._sizes))[::-1, None]
        fit = np.array(self._one_term())
        self.proven = self._beyond_noise(fit[0])
        if (least_order := problem.facts.least_order) < self._order:
            *slower, self.noise_by_level = self._two_terms(means, errors, least_order)
            # The finest levels alone are noisier, and only overrule with what they prove.
            fit = np.where(fit[1] - 4 * fit[2] > slower[1] + slower[2], fit, slower)
        self.decay, shown, noise, lasting = fit
        self.size = np.maximum(np.sqrt(shown + noise), self.proven)
        self.likely = np.maximum(np.sqrt(np.maximum(shown - noise, 0) + 2 * lasting), self.proven)

    @property
    def least(self) -> np.ndarray:
        return self._beyond_noise(self._refinement**-self._order)

    def growth(self, rounding: np.ndarray, margin: float = 0.0) -> float:
        """The largest ratio of a finest mean that stands out to the last, plus `margin` errors."""
        sizes, errors = self._sizes, self._errors
        if len(sizes) < 2:
            return 0.0
        clear = sizes[-1] > 3 * errors[-1] + 10 * rounding
        last = np.maximum(sizes[-2] + margin * errors[-2], 1e-9 * sizes[-1].clip(1e-200))
        return float((clear * sizes[-1] / last).max())

    def _beyond_noise(self, decay: np.ndarray | float) -> np.ndarray:
        finest = (np.maximum(self._sizes - 2 * self._errors, 0) * decay**self._distances).max(
            axis=0
        )
        return finest * decay / (1 - decay)

    def _one_term(self) -> tuple[np.ndarray, ...]:
        """The decay; and the bias² that the means show, that of their noise, and the part of that
        which is misfit and outlasts any sampling; for one power of h.

        All are averaged over the orders that the samples allow. The declared order is the
        likeliest beforehand, and no higher one is believed.
        """
        sizes, errors, declared = self._sizes, self._errors, self._order
        orders = np.linspace(min(_LOWEST_ORDER, declared), declared, 15)[:, None]
        decays = self._refinement**-orders
        unit = np.maximum((np.abs(sizes) + errors).max(axis=0), 1e-300)
        weights = 1 / ((errors / unit) ** 2 + (_MISFIT * sizes / unit) ** 2 + 1e-30)
        growth = decays[:, None] ** -self._distances
        precision = (weights * growth**2).sum(axis=1)
        finest = (weights * growth * sizes / unit).sum(axis=1) / precision
        misfit = (weights * (sizes / unit - finest[:, None] * growth) ** 2).sum(axis=1)
        misfit += ((orders - declared) / (_ORDER_DOUBT * declared)) ** 2
        chances = np.exp((misfit.min(axis=0) - misfit) / 2)
        chances /= chances.sum(axis=0)
        tails = chances * (decays / (1 - decays)) ** 2 * unit**2
        shown = (tails * finest**2).sum(0)
        return (chances * decays).sum(0), shown, (tails / precision).sum(0), _MISFIT**2 * shown

    def _two_terms(
        self, means: np.ndarray, errors: np.ndarray, slow_order: float
    ) -> tuple[np.ndarray, ...]:
        """The same for a·hᵖ + b·h^q, where the declared term may hide a slower one for a while.

        Beforehand b is about as large as would explain the means alone. A level may stray further
        from the fit, the nearer it is to the stable grid and the further from the finest.
        """
        decays = self._refinement ** -np.array([self._order, slow_order])
        distances = np.arange(len(means))[::-1, None]
        design, tails = decays**-distances, decays / (1 - decays)
        unit = np.maximum(((np.abs(means) + errors) / design[:, 1:])[-_LEVELS:].max(axis=0), 1e-300)
        means, errors = means / unit, errors / unit
        stray = _MISFIT * 1.3**distances + 0.3 * self._refinement ** -distances[::-1]
        stray = stray * np.maximum(np.abs(means), 1e-3 * design[:, 1:])
        weights = 1 / (np.array([errors**2, 0 * errors]) + stray**2)
        precisions = np.einsum("nlk,li,lj->nkij", weights, design, design) + np.diag([0.01, 1.0])
        covariances = np.linalg.inv(precisions)
        noise, lasting = covariances @ tails @ tails * unit**2
        terms = np.einsum("kij,lk,lj->ki", covariances[0], weights[0] * means, design) * tails
        decay = np.abs(terms) @ decays / np.maximum(np.abs(terms).sum(axis=1), 1e-300)
        parts = (design @ (covariances[0] @ tails).T * weights[0] * errors * unit) ** 2
        return decay.clip(*decays), (terms.sum(axis=1) * unit) ** 2, noise, lasting, parts


def _sizes(means: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """A mean lost in noise keeps its sign against the others', or noise would pass for bias."""
    scores = means / np.maximum(errors, 1e-9 * np.abs(means) + 1e-300)
    aligned = means * np.where(scores.sum(axis=0) < 0, -1, 1)
    return np.where(np.abs(scores) > 2, np.abs(means), aligned)
