"""The expected payoff of a path, with more time steps on each level."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._jit.memory import Scratch
from .._models.base import Model, Scheme
from .._payoffs import Payoff, on_arrays, pay_kernel
from .._random.stream import Stream
from .base import BlockFunction, Problem
from .simulation import Simulation


@dataclass(frozen=True)
class Paths(Problem):
    """E[payoff(X(maturity))], where level l takes `steps`·`refinement`ˡ time steps.

    Parameters
    ----------
    model : GBM or CIR
    payoff : Call, Put, Digital or function
        A function gets an array of terminal values and returns an array of as many payoffs, or
        several such rows. One written for a single number works too, but slowly.
    maturity : float
    scheme : str, optional
        One of `model.schemes`; by default the first.
    refinement : int
        The ratio of the numbers of steps on successive levels.
    steps : int
        The number of steps on level 0.
    discount : bool
        Whether to multiply by exp(-model.rate·maturity).
    """

    model: Model
    payoff: Payoff | Callable[..., Any]
    maturity: float = 1.0
    _: KW_ONLY
    scheme: str | None = None
    refinement: int = 2
    steps: int = 1
    discount: bool = True

    def __post_init__(self) -> None:
        check.instance("model", self.model, Model, "a model, such as GBM(spot=100, vol=0.2)")
        if isinstance(self.payoff, type) or not callable(self.payoff):
            check.instance("payoff", self.payoff, Payoff, "a function, or such as Call(strike=100)")
        schemes = self.model.schemes
        check.assign(
            self,
            maturity=check.number("maturity", self.maturity, above=0),
            scheme=schemes[0]
            if self.scheme is None
            else check.choice("scheme", self.scheme, schemes),
            refinement=check.integer("refinement", self.refinement, at_least=2),
            steps=check.integer("steps", self.steps, at_least=1),
            discount=check.flag("discount", self.discount),
        )
        _ = self.shape

    @functools.cached_property
    def discretised(self) -> Scheme:
        return self.model.discretise(str(self.scheme))

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        if isinstance(self.payoff, Payoff):
            return self.payoff.shape
        with np.errstate(all="ignore"):
            returned = np.shape(self._function(self._typical))
        if returned[-1:] != self._typical.shape or len(returned) > 2:
            raise ValueError(
                f"payoff={self.payoff!r} returned shape {returned} for {self._typical.size} "
                "terminal values; return one payoff for each (np.maximum, not np.max)"
            )
        return returned[:-1]

    @property
    def weak_order(self) -> float:
        return self.discretised.weak_order

    @property
    def discount_factor(self) -> float:
        return math.exp(-self.model.rate * self.maturity) if self.discount else 1.0

    def size(self, level: int) -> int:
        return self.steps * self.refinement**level

    def dimension(self, level: int) -> int:
        return self.size(level) * self.discretised.factors

    def cost(self, level: int) -> float:
        return self.size(level) + (self.size(level - 1) if level else 0)

    def is_random(self, level: int) -> bool:
        return self.discretised.random

    def starting_at(self, size: int) -> "Paths":
        return dataclasses.replace(self, steps=size)

    def block_function(self, level: int, stream: Stream, scratch: Scratch) -> BlockFunction:
        ratio = self.refinement if level else 1
        paths = Simulation(
            self.discretised, self.maturity, self.size(level), ratio, stream, scratch
        )
        outputs, factor = math.prod(self.shape), self.discount_factor
        if isinstance(self.payoff, Payoff):
            return paths.paying(pay_kernel(stream.dtype), self.payoff.parameters, factor, outputs)

        terminal = paths.paying(pay_kernel(stream.dtype, copy=True), np.empty(0), 1.0, 1)
        out = scratch.take((2 if level else 1, outputs, stream.capacity), stream.dtype)

        def evaluate(samples: int) -> np.ndarray:
            for x, payoffs in zip(terminal(samples), out, strict=True):
                # A NaN is reported with its level, so NumPy's own warning would only be noise.
                with np.errstate(all="ignore"):
                    np.multiply(self._function(x[0, :samples]), factor, out=payoffs[:, :samples])
            return out

        return evaluate

    @property
    def _typical(self) -> np.ndarray:
        return self.discretised.initial[0] * np.linspace(0.9, 1.1, 7)

    @functools.cached_property
    def _function(self) -> Callable[..., Any]:
        assert callable(self.payoff)
        return on_arrays(self.payoff, self._typical)
