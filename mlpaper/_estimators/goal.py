"""The error that a run seeks, and its limits."""

import math
from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .._problems.base import Problem

MAX_COST = 1e13
PILOT = 512
FIRST_LEVELS = 3

_LARGEST_SIZE = 1 << 20


@dataclass(frozen=True)
class Goal:
    """The root-mean-square error wanted is max(tol, rtol·|value|). See `mlmc` for the rest."""

    tol: float | None = None
    rtol: float | None = None
    max_level: int | None = None
    max_cost: float = MAX_COST
    pilot: int = PILOT
    bias_share: float | None = None
    drop_levels: bool = True

    def __post_init__(self) -> None:
        for name in "tol", "rtol", "bias_share", "max_cost":
            if getattr(self, name) is not None and (name, self.max_cost) != ("max_cost", math.inf):
                below = 1 if name == "bias_share" else None
                check.assign(
                    self, **{name: check.number(name, getattr(self, name), above=0, below=below)}
                )
        if self.max_level is not None:
            check.assign(
                self, max_level=check.integer("max_level", self.max_level, at_least=1, at_most=60)
            )
        check.assign(
            self,
            pilot=check.integer("pilot", self.pilot, at_least=16),
            drop_levels=check.flag("drop_levels", self.drop_levels),
        )

    def check_stopping(self, samples: object) -> None:
        if (self.tol is None and self.rtol is None) == (samples is None):
            raise ValueError(
                f"tol={self.tol!r}, rtol={self.rtol!r} and samples={samples!r} do not say when to "
                "stop; pass a tolerance, such as tol=1e-3, or samples, but not both"
            )

    def level_limit(self, problem: Problem) -> int:
        doublings = math.log2(_LARGEST_SIZE / problem.size(0))
        return self.max_level or max(
            FIRST_LEVELS - 1, int(doublings / math.log2(problem.refinement))
        )

    @property
    def most_bias(self) -> float:
        """The largest share of the squared error that the bias may take."""
        return self.bias_share or 0.5

    def error(self, value: np.ndarray) -> np.ndarray:
        return np.maximum(self.tol or 1e-100, (self.rtol or 0) * np.abs(value))

    def variance_left(self, allowed: np.ndarray, bias: np.ndarray) -> np.ndarray:
        share = np.minimum(bias**2 / allowed, self.most_bias)
        return allowed * (1 - np.maximum(share, self.bias_share or 0))
