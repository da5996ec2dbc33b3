"""Paths whose formulas were rewritten into another machine with the same expectation."""

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._compiler.memory import Scratch
from ..._core.facts import Facts
from ..._core.problem import BlockFunction, Layout, Needs, Problem
from ..._core.transform import Transformed
from ..._random.directions import Directions
from ..._random.stream import Stream
from ..kernels import Kernels
from ..path_loop import simulation
from ..payoffs.contract import Contract
from ..payoffs.kinks import Kink
from ..problem import Paths
from ..time_shapes import time_shapes


class Controls(NamedTuple):
    """`kernels` give the payoff, then some outputs whose `means` are known."""

    kernels: Kernels
    means: np.ndarray


@dataclass(frozen=True)
class Conditioned(Transformed):
    """The payoff's mean over some normal variables, in closed form, given the others."""

    inner: Paths

    def __post_init__(self) -> None:
        _ = self.kernels

    @abstractmethod
    def _build(self) -> Kernels:
        """Its outputs are the payoff; the same mean of the statistic itself; and perhaps others."""

    @abstractmethod
    def _means(self) -> np.ndarray | None:
        """Of the outputs after the first, if they are known."""

    @functools.cached_property
    def kernels(self) -> Kernels:
        return self.inner.once(type(self), self._build)

    @property
    def controls(self) -> Controls | None:
        return None if (means := self._means()) is None else Controls(self.kernels, means)

    @property
    def kink(self) -> Kink:
        kinks: Any = self.inner.kinks
        return kinks[0]

    @property
    def discount(self) -> float:
        """A contract's formula has its discounts in it."""
        return 1.0 if isinstance(self.inner.payoff, Contract) else self.inner.discount_factor

    @functools.cached_property
    def facts(self) -> Facts:
        return self.inner.facts.but(
            has_kink=False, is_analytic=True, accuracy=1e-10, is_random=self._is_random
        )

    @abstractmethod
    def _is_random(self) -> bool:
        """False if nothing random is left after conditioning."""

    def dimension(self, level: int) -> int:
        return self.size(level) * self._factors

    @functools.cached_property
    def _factors(self) -> int:
        return self.kernels.machine.factors

    def cost(self, level: int, depth: int) -> float:
        return self.dimension(level) + self.inner.stepping(level, depth, [(1.0, self.kernels)])

    def layout(self, level: int) -> Layout:
        return Layout(self.inner.lanes_for(level, self.kernels), self.inner.dimension(level))

    def directions(self, level: int) -> Directions:
        paths = self.inner
        scheme = replace(paths.discretised, machine=self.kernels.machine)
        factors, shapes = time_shapes(paths.model, scheme, paths.grid(level), paths.maturity)
        return Directions(factors, shapes[:2])  # what is left is smooth, and has no narrow regions

    def adapted(self, needs: Needs) -> Problem:
        # Functions that are left in Python show no structure to condition on.
        return self if needs.in_python else super().adapted(needs)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        every = simulation(self.kernels, self.inner.grids(level, depth), stream, scratch)
        return lambda samples: np.ascontiguousarray(every(samples)[:, : math.prod(self.shape)])


class Unsuitable(ValueError):
    """A problem lacks the structure that a transform needs; the message says which."""
