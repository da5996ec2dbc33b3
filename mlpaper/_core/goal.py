"""The error that a run seeks, and the limits within which it must stay."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .. import _checks as check
from .._limits import MOST_LEVELS

MAX_COST = 1e13
FIRST_LEVELS = 3
"""The levels of the pilot. They give two differences, the fewest that show a rate of decay."""


@dataclass(frozen=True)
class Goal:
    """The options of `mlmc` that decide the answer. See there for their meaning."""

    tol: float | None = None
    rtol: float | None = None
    max_level: int | None = None
    max_cost: float = MAX_COST
    pilot: int | None = None
    bias_share: float | None = None
    drop_levels: bool = True
    scout: bool = True
    seconds: float | None = None

    def __post_init__(self) -> None:
        for name in "tol", "rtol", "bias_share", "max_cost", "seconds":
            value, below = getattr(self, name), 1 if name == "bias_share" else None
            if value is not None and (name, value) != ("max_cost", math.inf):
                check.assign(self, **{name: check.number(name, value, above=0, below=below)})
        if self.max_level is not None:
            level = check.integer("max_level", self.max_level, at_least=1, at_most=MOST_LEVELS - 1)
            check.assign(self, max_level=level)
        for name in "drop_levels", "scout":
            check.assign(self, **{name: check.flag(name, getattr(self, name))})

    def check_stopping(self, samples: object) -> None:
        """Raise unless a tolerance, a time or the given `samples` say when to stop."""
        if self.seconds and samples is not None:
            raise ValueError(f"seconds={self.seconds} and samples={samples!r} disagree; pass one")
        if not self.seconds and self.has_tolerance == (samples is not None):
            raise ValueError(
                f"tol={self.tol!r}, rtol={self.rtol!r} and samples={samples!r} do not say when to "
                "stop; pass a tolerance, such as tol=1e-3, or samples, but not both; a "
                "Simulator also takes seconds"
            )

    @property
    def has_tolerance(self) -> bool:
        return self.tol is not None or self.rtol is not None

    @property
    def given_max_cost(self) -> float:
        """The user's own `max_cost`. The default only guards against a tolerance out of reach."""
        return math.inf if self.max_cost == MAX_COST else self.max_cost

    @property
    def most_bias(self) -> float:
        """The largest share of the squared error that the squared bias may take."""
        return self.bias_share or 0.5

    def loosened(self, factor: float) -> "Goal":
        tol, rtol = (given and factor * given for given in (self.tol, self.rtol))
        return replace(self, tol=tol, rtol=rtol)

    def error(self, value: np.ndarray) -> np.ndarray:
        """The root-mean-square error that is allowed: max(tol, rtol·|value|)."""
        return np.maximum(self.tol or 1e-100, (self.rtol or 0) * np.abs(value))

    def variance_left(self, allowed: np.ndarray, bias: np.ndarray) -> np.ndarray:
        """What the bias leaves to the variance, of the `allowed` squared error."""
        share = np.minimum(bias**2 / allowed, self.most_bias)
        return allowed * (1 - np.maximum(share, self.bias_share or 0))
