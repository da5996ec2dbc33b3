"""The error that a run seeks, and its limits."""

import math
from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .._engine.tasks import Job
from .._limits import MOST_LEVELS, MOST_SAMPLES
from .._problems.base import Problem

MAX_COST = 1e13
PILOT = 512
FIRST_LEVELS = 3

_LARGEST_SIZE = 1 << 20


def stable_level(problem: Problem) -> int:
    """The coarsest level that can be evidence."""
    level, least = 0, problem.stable_size
    while problem.size(level) < least:
        level += 1
    return level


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
    scout: bool = True

    def __post_init__(self) -> None:
        for name in "tol", "rtol", "bias_share", "max_cost":
            if getattr(self, name) is not None and (name, self.max_cost) != ("max_cost", math.inf):
                below = 1 if name == "bias_share" else None
                check.assign(
                    self, **{name: check.number(name, getattr(self, name), above=0, below=below)}
                )
        if self.max_level is not None:
            check.assign(
                self,
                max_level=check.integer(
                    "max_level", self.max_level, at_least=1, at_most=MOST_LEVELS - 1
                ),
            )
        check.assign(
            self,
            pilot=check.integer("pilot", self.pilot, at_least=16, at_most=MOST_SAMPLES),
            drop_levels=check.flag("drop_levels", self.drop_levels),
            scout=check.flag("scout", self.scout),
        )

    def check_stopping(self, samples: object) -> None:
        if (self.tol is None and self.rtol is None) == (samples is None):
            raise ValueError(
                f"tol={self.tol!r}, rtol={self.rtol!r} and samples={samples!r} do not say when to "
                "stop; pass a tolerance, such as tol=1e-3, or samples, but not both"
            )

    def level_limit(self, job: Job) -> int:
        problem = job.problem
        doublings = math.log2(_LARGEST_SIZE / problem.size(0))
        limit = self.max_level or max(
            FIRST_LEVELS - 1, int(doublings / math.log2(problem.refinement))
        )
        # A user's ladder is not asked about levels that it may not have.
        while problem.size_name != "size" and limit > 1 and job.too_large(limit):
            limit -= 1
        return limit

    @property
    def given_max_cost(self) -> float:
        """The default guards against a tolerance of unforeseen cost; given samples need none."""
        return math.inf if self.max_cost == MAX_COST else self.max_cost

    @property
    def most_bias(self) -> float:
        """The largest share of the squared error that the bias may take."""
        return self.bias_share or 0.5

    def error(self, value: np.ndarray) -> np.ndarray:
        return np.maximum(self.tol or 1e-100, (self.rtol or 0) * np.abs(value))

    def variance_left(self, allowed: np.ndarray, bias: np.ndarray) -> np.ndarray:
        share = np.minimum(bias**2 / allowed, self.most_bias)
        return allowed * (1 - np.maximum(share, self.bias_share or 0))
