"""Numerical smoothing (Bayer, Ben Hammouda and Tempone): integrate over one normal exactly."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._jit.memory import Scratch
from .._jit.simd import WIDTH
from .._payoffs.contract import Contract
from .._payoffs.kinks import Kink
from .._payoffs.statistics import Extreme, Rebound
from .._problems.base import BlockFunction, Problem, weighted_sum
from .._problems.grid import Grid
from .._problems.nested import NestedProblem
from .._problems.paths import Paths
from .._random.stream import Stream
from .base import Transformed
from .direction import PROBES, fixed_paths, given_direction, gradients, main_direction, rotation
from .importance import inside_drift
from .joint_density import JointDensity
from .nested_smoothing import smooth_nested
from .path_line import smoothed_paths
from .preintegration import laguerre_rule
from .replays import Replay, replay
from .rough_density import RoughDensity, is_rough

_PROBE_STEPS = 8


def smooth(problem: Problem, direction: Any = None, *, laguerre: int | None = None) -> Problem:
    """The same expectation, with the payoff's kink or jump integrated out.

    One normal variable y, a combination of the Brownian motions' end points, is singled out. For
    each sample of the rest, every y at which the payoff has its kink is found, and the payoff is
    integrated over y between them. A density whose paths are too rough for that gets a kernel.

    Parameters
    ----------
    problem : Problem
        Paths with a call, put, digital or density, or with a contract that is one call, put or
        digital on some formula of the path; or a nested loss's `exceeds` or `excess`.
    direction : "equal", "first" or array_like, optional
        The weight in y of each of the scheme's independent Brownian motions, or of each outer
        normal. By default y follows the payoff's average gradient, which also suits spreads.
        For paths, "equal" is Bayer, Ben Hammouda and Tempone's choice: equal weights on the
        motions that drive only the assets. For a portfolio, "first" is Xu and Wang's: the first
        asset, which must be independent of the rest and is priced by Black–Scholes.
    laguerre : int, optional
        Integrate by the paper's two-sided Gauss–Laguerre rule with so many nodes a side, whose
        error is not in the error bar. By default the integrals are in closed form, and add none.

    References
    ----------
    Bayer, Ben Hammouda and Tempone, Numerical smoothing and hierarchical approximations for
    efficient option pricing and density estimation, sections 2.2 and 6.2.
    """
    check.instance("problem", problem, Problem, "a problem, such as Paths(model, payoff)")
    if laguerre is not None:
        laguerre = check.integer("laguerre", laguerre, at_least=1, at_most=128)
    return inside_drift(problem, lambda inner: _smoothed(inner, direction, laguerre))


def _smoothed(problem: Problem, direction: Any, laguerre: int | None) -> Problem:
    problem = getattr(problem, "as_differences", lambda: None)() or problem
    if isinstance(problem, Transformed) and not problem.has_kink:
        if direction is not None or laguerre:
            raise ValueError(
                f"direction={direction!r} and laguerre={laguerre!r} cannot change a problem that "
                "is smooth already; pass them to the first call of smooth"
            )
        return problem
    if isinstance(problem, NestedProblem):
        return smooth_nested(problem, direction, laguerre)
    if not isinstance(problem, Paths):
        raise ValueError(
            f"problem={problem!r} does not say where its kink is; smooth needs Paths with a payoff "
            "such as Call, Put, Digital or Density, and goes inside control, antithetic and rotate"
        )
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
    problem = problem.stabilised()
    steps = max(_PROBE_STEPS, min(problem.size(0), 256), min(problem.stable_size, 4096))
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


def _direction(problem: Paths, direction: Any) -> np.ndarray:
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

    def __post_init__(self) -> None:
        if len(self.direction) != self.inner.discretised.factors:  # under another scheme
            check.assign(self, direction=tuple(_direction(self.inner, None).tolist()))

    @property
    def has_kink(self) -> bool:
        return False

    @property
    def held_whole(self) -> bool:
        return True

    @property
    def accuracy(self) -> float:
        return 1e-9 if self._thorough else 3e-8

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

    def lanes(self, level: int) -> int:
        return WIDTH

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

    def in_python(self) -> Problem:
        inner = self.inner.in_python()
        return (
            self
            if inner is self.inner or isinstance(inner.kinks, str)
            else dataclasses.replace(self, inner=inner)
        )

    @functools.cached_property
    def _thorough(self) -> bool:
        """Only a sampled digital at one strike can do without the statistic's Hermite series."""
        profile = self._kinks[0].profile
        return bool(self.careful or profile.slope or profile.spike or math.prod(self.shape) > 1)
