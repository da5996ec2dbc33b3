"""Numerical smoothing (Bayer, Ben Hammouda and Tempone): integrate over one normal exactly."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._compiler.memory import Scratch
from ..._compiler.simd import WIDTH
from ..._core.facts import Facts
from ..._core.problem import BlockFunction, Layout, Needs, Problem, weighted_sum
from ..._core.transform import Transformed
from ..._methods.preintegration.direction import (
    PROBES,
    fixed_paths,
    given_direction,
    gradients,
    main_direction,
    rotation,
)
from ..._methods.preintegration.integrals import laguerre_rule
from ..._random.stream import Stream
from ..grid import Grid
from ..payoffs.contract import Contract
from ..payoffs.kinks import Kink
from ..payoffs.statistics import Extreme, Rebound
from ..problem import Paths
from .joint_density import JointDensity
from .path_line import smoothed_paths
from .replays import Replay, replay
from .rough_density import RoughDensity, is_rough

_PROBE_STEPS = 8


def smooth_paths(
    problem: Paths, direction: str | ArrayLike | None = None, laguerre: int | None = None
) -> Problem:
    if isinstance(reason := problem.kinks, str):
        raise ValueError(
            f"payoff={problem.payoff!r} cannot be smoothed, which needs just one kink or jump: "
            f"{reason}; use the problem as it is"
        )
    if problem.is_joint_density:
        if direction is not None or laguerre:
            raise ValueError(
                f"direction={direction!r} and laguerre={laguerre!r} do not apply to a joint "
                "density, which solves for every asset's own factor; leave them out"
            )
        joint = JointDensity(problem)
        return RoughDensity(problem) if is_rough(problem) else joint
    along = _direction(problem, direction)
    if is_rough(problem, along):
        return RoughDensity(problem)
    return SmoothedPaths(problem, tuple(along.tolist()), laguerre)


def _probed(problem: Paths) -> tuple[Paths, Grid]:
    problem = problem.adapted(Needs(stable=True))
    steps = max(_PROBE_STEPS, min(problem.size(0), 256), min(problem.facts.stable_size, 4096))
    return problem, problem.grid_of(steps)


def path_gradients(problem: Paths) -> np.ndarray:
    """Of the statistic, over (factor, path), on some fixed paths."""
    problem, grid = _probed(problem)
    return gradients(
        lambda z: problem.statistic(z, grid), problem.discretised.factors, grid.weights
    )


def path_change(problem: Paths, moved: Paths) -> np.ndarray:
    """How far the statistic moves on the same paths, with the model of `moved`."""
    problem, grid = _probed(problem)
    normals = fixed_paths(problem.discretised.factors, grid.steps).reshape(-1, PROBES)
    before, after = (
        p.statistic(normals, grid) for p in (problem, moved.replace(scheme=problem.scheme))
    )
    return np.nan_to_num(after - before)


def _direction(problem: Paths, direction: str | ArrayLike | None) -> np.ndarray:
    scheme = problem.discretised
    if isinstance(direction, str):
        check.choice("direction", direction, ["equal"])
        return main_direction(np.ones(scheme.factors), scheme.asset_directions)
    if direction is not None:
        return given_direction(direction, scheme.factors, problem.model.names)
    if scheme.factors == 1:
        return np.ones(1)
    return main_direction(path_gradients(problem).mean(axis=1), scheme.asset_directions)


@dataclass(frozen=True)
class SmoothedPaths(Transformed):
    inner: Paths
    direction: tuple[float, ...]
    laguerre: int | None = None
    careful: bool = False
    matched: int = dataclasses.field(default=0, repr=False)
    """How many derivatives will be taken of the samples, up to 2."""
    tag = "SmoothedPaths"

    def __post_init__(self) -> None:
        if len(self.direction) != self.inner.discretised.factors:  # under another scheme
            check.assign(self, direction=tuple(_direction(self.inner, None).tolist()))

    @functools.cached_property
    def facts(self) -> Facts:
        accuracy = 1e-9 if self._thorough else 3e-8
        return self.inner.facts.but(
            has_kink=False, accuracy=accuracy, streams=False, single_precision=False
        )

    def cost(self, level: int, depth: int) -> float:
        inner, outputs, finest = self.inner, math.prod(self.shape), self.size(level)
        values, overhead = (17, 25 + 20 * outputs) if self._thorough else (9, 15)
        overhead += outputs * (self.laguerre or 0) // 2  # a node costs one exponential
        sizes, intervals = [self.size(level - below) for below in range(depth)], len(inner.timeline)
        return inner.drawing(level) + sum(
            finest * record.works["mix"]
            + sum(
                record.work(n, finest, intervals)
                + values * line.work(n, finest, intervals)
                + overhead
                for n in sizes
            )
            for record, line in self._replays
        )

    def layout(self, level: int) -> Layout:
        return Layout(WIDTH, self.dimension(level))

    def for_quadrature(self) -> "SmoothedPaths":
        if isinstance(getattr(self.inner.payoff, "on", None), Extreme | Rebound):
            raise ValueError("a path's extreme is too rough for sparse grids; use mlqmc")
        return dataclasses.replace(self, careful=True, matched=2)

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        # y goes last: it now only drives the part that smoothing missed, if there is one.
        factors = len(self.direction)
        ends = np.concatenate([normals[: factors - 1], normals[-1:]])
        ends = np.einsum("ij,jk->ik", rotation(np.array(self.direction)), ends)
        return self.inner.by_importance(level, np.concatenate([ends, normals[factors - 1 : -1]]))

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        inner, rule = self.inner, laguerre_rule(self.laguerre)
        care = {
            "thorough": self._thorough,
            "matched": self.matched,
            "identifies": stream.identifies,
        }
        # A contract's formula has its discounts in it.
        factor = 1.0 if isinstance(inner.payoff, Contract) else inner.discount_factor
        shared = (
            inner.grids(level, depth),
            np.array(self.direction),
            rule,
            factor,
            care,
            stream,
            scratch,
        )
        parts = zip(inner.priced, self._replays, self._kinks, strict=True)
        return weighted_sum(
            stream, [(p.weight, smoothed_paths(r, kink, *shared)) for p, r, kink in parts]
        )

    @functools.cached_property
    def _replays(self) -> list[Replay]:
        inner, direction = self.inner, np.array(self.direction)
        parts = zip(inner.priced, self._kinks, strict=True)
        return inner.once(
            ("replays", self.direction),
            lambda: [
                replay(p.giving([kink.statistic]), direction, inner.maturity) for p, kink in parts
            ],
        )

    @property
    def _kinks(self) -> list[Kink]:
        kinks = self.inner.kinks
        assert not isinstance(kinks, str)
        return kinks

    def adapted(self, needs: Needs) -> Problem:
        inner = self.inner.adapted(needs)
        # In a function that is left in Python, no kink can be found.
        return self if isinstance(inner.kinks, str) else self.with_inner(lambda _: inner)

    @functools.cached_property
    def _thorough(self) -> bool:
        """Only a sampled digital at one strike can do without the statistic's Hermite series."""
        profile = self._kinks[0].profile
        return bool(self.careful or profile.slope or profile.spike or math.prod(self.shape) > 1)
