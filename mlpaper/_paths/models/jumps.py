"""Jumps at the times of a Poisson process. `jump_loop.py` draws them, and steps between them."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, pdtrc

from ... import _checks as check
from ... import _labels as labels
from ..._compiler.formulas.coefficient import Coefficient, Returned
from ..._compiler.formulas.nodes import Value, state
from ..._core.saving.recipe import Recipe, recipe_of
from ..._limits import MOST_JUMPS
from .size_law import ACCURACY, SizeLaw, size_at

HAS_JUMPED, SIZE = state("has jumped"), state("size of the jump")
"""1 and the jump's size if a step starts with a jump, and otherwise both are 0."""
_FURTHEST = 12  # standard deviations of the normal that gives the number of jumps
_HEAVY = 1e-3  # a moment counts as infinite if this share of it lies beyond the table of sizes


@dataclass(frozen=True)
class Jumps:
    """Jumps at random times, for the `jumps=` of `GBM`, `Heston` and `SDE`.

    Parameters
    ----------
    intensity : float
        The mean number of jumps in a year. Their times are those of a Poisson process.
    size : SciPy law, or float
        The law of each jump's size, in the old style or the new, continuous or discrete. Under
        `GBM` and `Heston` the size is the jump of the log price, and the drift is lowered so that
        the mean price is what it would be without jumps.
    effect : function, optional
        For an `SDE`, `effect(t, x, size)` is the state after a jump, compiled as the drift is. By
        default the size is added to the first component. The drift is not changed.

    Notes
    -----
    Each path's grid holds its own jumps, and fine and coarse paths share them. So a scheme keeps
    its orders, and the levels keep their rate of variance decay.

    References
    ----------
    Xia and Giles (2012), Multilevel path simulation for jump-diffusion SDEs.

    Examples
    --------
    >>> from scipy import stats
    >>> crashes = Jumps(0.1, stats.norm(-0.9, 0.45))
    """

    intensity: float
    size: object
    effect: Callable[..., ArrayLike] | None = None
    # The table of `size`, with the law that it was made from. `dataclasses.replace` keeps it.
    _table: tuple[object, SizeLaw] | None = field(
        default=None, repr=False, compare=False, kw_only=True
    )

    def __post_init__(self) -> None:
        check.assign(self, intensity=check.number("intensity", self.intensity, at_least=0))
        if self.effect is not None:
            check.instance("effect", self.effect, Callable, "a function of (t, x, size)")
        if not self._table or self._table[0] is not self.size:
            check.assign(self, _table=(self.size, SizeLaw.of(self.size)))

    @property
    def law(self) -> SizeLaw:
        assert self._table
        return self._table[1]

    @functools.cached_property
    def compensator(self) -> float:
        """The rate at which a price would grow by its jumps alone: intensity·(E[exp(size)] - 1)."""
        growth = self.law.mean(np.exp, ACCURACY)
        if not math.isfinite(growth):
            raise ValueError(
                f"size={self.size!r} has so heavy an upper tail that E[exp(size)] is infinite or "
                "beyond reach, so no drift can compensate it; pass the law of the log price's "
                "jump, with a lighter tail"
            )
        return self.intensity * (growth - 1)

    def lacks_moment(self, function: Callable[[np.ndarray], np.ndarray]) -> bool:
        """True if E[function(size)] is infinite, or comes from sizes too rare to be sampled."""
        return self.intensity > 0 and not math.isfinite(self.law.mean(function, _HEAVY))

    def thresholds(self, maturity: float) -> np.ndarray:
        """A path has more than k jumps if a standard normal is above entry k."""
        mean = self.intensity * maturity
        if mean > MOST_JUMPS:
            raise ValueError(
                f"intensity={self.intensity:g} gives {mean:,.0f} jumps by maturity={maturity:g}, "
                f"above the limit of {MOST_JUMPS:,}; write the many small ones as a diffusion"
            )
        counts = np.arange(mean + _FURTHEST * mean**0.5 + 50)
        thresholds = -ndtri(pdtrc(counts, mean))
        return thresholds[thresholds < _FURTHEST]

    def recipe(self) -> Recipe:
        """A saved run knows the law by some of its quantiles, since SciPy's laws have no name."""
        quantiles: Recipe = [float(size_at(*self.law, score)) for score in range(-12, 13)]
        fields = {"intensity": self.intensity, "size": quantiles, "effect": recipe_of(self.effect)}
        return {"tag": "Jumps", **fields}


class Effect(Coefficient):
    """A user's `effect(t, x, size)`. Its inputs are the time, the state and then the size."""

    arguments = "t, x, size"

    def __init__(
        self, jumps: Jumps, x0: float | Sequence[float], names: labels.Names | None
    ) -> None:
        assert jumps.effect
        self._is_scalar, self._law = not np.ndim(x0), jumps.law
        super().__init__("effect", jumps.effect, np.append(x0, size_at(*jumps.law, 0.0)), names)

    def _apply(self, function: Callable[..., Returned], t: Value, x: Value) -> Returned:
        inputs = np.asanyarray(x)
        return function(t, inputs[0] if self._is_scalar else inputs[:-1], inputs[-1])

    def _described(self, inputs: np.ndarray) -> str:
        return f"t={inputs[0]:.10g}, x={inputs[1:-1].squeeze()}, size={inputs[-1]:.10g}"

    def inputs_at(self, states: np.ndarray) -> np.ndarray:
        scores = np.random.default_rng(0).laplace(0, 3, states[:, :1].shape)
        sizes = np.vectorize(functools.partial(size_at, *self._law))(scores)
        return np.concatenate([states, sizes], axis=1)
