"""Conditional Monte Carlo: sample E[P | Z] in place of the payoff P, for some of the normals Z.

The expectation is the same, the variance is smaller, and the payoff's kink or jump is gone. Each
kind of conditioning rewrites the formulas of the paths into another machine.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.machine import Formulas, Machine
from ..._compiler.formulas.nodes import Node, states_in
from ..._compiler.memory import Scratch
from ..._core.facts import Facts
from ..._core.problem import BlockFunction, Layout, Needs, Problem
from ..._core.transform import Transformed
from ..._random.directions import Directions
from ..._random.stream import Stream
from ..kernels import Kernels
from ..path_loop import simulation
from ..payoffs.path import log_growth
from ..problem import Paths
from ..time_shapes import time_shapes


class Controls(NamedTuple):
    """Control variates. `kernels` give the payoff, and then the controls with these `means`."""

    kernels: Kernels
    means: np.ndarray


@dataclass(frozen=True)
class Conditioned(Transformed):
    """The payoff's mean over some normal variables, in closed form, given the others."""

    inner: Paths

    def __post_init__(self) -> None:
        _ = self.kernels  # raises `Unsuitable` if the paths lack the structure

    @abstractmethod
    def _build(self) -> Kernels:
        """Kernels for the conditional means of the payoff, and then of some control variates."""

    @abstractmethod
    def _means(self) -> np.ndarray | None:
        """The exact expectations of the control variates, if they are known."""

    @functools.cached_property
    def kernels(self) -> Kernels:
        return self.inner.once(type(self), self._build)

    @property
    def controls(self) -> Controls | None:
        return None if (means := self._means()) is None else Controls(self.kernels, means)

    @functools.cached_property
    def facts(self) -> Facts:
        facts = self.inner.facts.but(has_kink=False, accuracy=max(1e-10, self.inner.facts.accuracy))
        if self.inner.model.jumps:
            return facts
        return facts.but(is_analytic=True, is_random=self._is_random)

    @abstractmethod
    def _is_random(self) -> bool:
        """False if nothing random is left after conditioning."""

    def dimension(self, level: int) -> int:
        return self.inner.grid(level).dimension(self.kernels.machine.factors)

    def cost(self, level: int, depth: int) -> float:
        return self.dimension(level) + self.inner.stepping_work(level, depth, self.kernels)

    def layout(self, level: int) -> Layout:
        return Layout(self.inner.lanes(level, self.kernels.machine), self.inner.dimension(level))

    def directions(self, level: int) -> Directions:
        paths = self.inner
        scheme = replace(paths.discretised, machine=self.kernels.machine)
        # A smooth integrand has no narrow regions to seek.
        return time_shapes(paths.model, scheme, paths.grid(level), paths.maturity, kept=2)

    def adapted(self, needs: Needs) -> Problem:
        # Functions that are left in Python show no structure to condition on.
        return self if needs.in_python else super().adapted(needs)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        every = simulation(self.kernels, self.inner.grids(level, depth), stream, scratch)
        return lambda samples: np.ascontiguousarray(every(samples)[:, : math.prod(self.shape)])


def lognormal_steps(machine: Machine, assets: Sequence[int]) -> tuple[list[Node], Formulas]:
    """Each asset's growth in logarithms, and the other states' steps. None may read an asset."""
    found = (log_growth(machine.step[j], j) for j in assets)
    growths = [growth for growth in found if growth is not None]
    others = {key: node for key, node in machine.step.items() if key not in assets}
    if len(growths) < len(assets) or {*assets} & {*states_in([*growths, *others.values()])}:
        raise Unsuitable("the scheme's steps are not lognormal")
    return growths, others


class Unsuitable(ValueError):
    """A problem lacks the structure that a transform needs; the message says which."""
