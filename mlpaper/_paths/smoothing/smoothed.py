"""Numerical smoothing: integrate the payoff over one normal, between its kinks or jumps.

The payoff is a function of one statistic of the path, such as the final price. The normal y is a
combination of the Brownian motions' end points. Given the other normals, the statistic is a
function of y, and the payoff is integrated between the roots of statistic = strike. The integral is
a smooth function of the other normals.

See Bayer, Ben Hammouda and Tempone, Numerical smoothing and hierarchical approximations for
efficient option pricing and density estimation.
"""

import dataclasses
import functools
import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._compiler.callback import raise_callback_error
from ..._compiler.formulas.nodes import ordered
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
from ..._random.given import GivenStream
from ..._random.stream import Stream
from ..grid import Grid
from ..kernels import Kernels
from ..path_loop import simulated
from ..payoffs.statistics import Extreme, Rebound
from ..problem import Paths
from .joint_density import JointDensity
from .path_line import smoothed_paths
from .replays import Replay, split_by_y
from .rough_density import RoughDensity, is_rough

_PROBE_STEPS = 8
# Evaluations are counted on grids up to so many steps, or up to a stable one. Finer ones are alike.
_COUNTED_STEPS, _MOST_COUNTED_STEPS = 128, 1024
_UNUSUAL = 2  # a count on so few samples is noisy, so it replaces the usual cost only if far above
_CALL_WORK, _PYTHON_WORK = 1.0, 2000.0  # of an evaluation, besides that of its formulas


def smooth_paths(
    problem: Paths, direction: str | ArrayLike | None = None, laguerre: int | None = None
) -> Problem:
    if reason := problem.why_not_smooth:
        raise ValueError(
            f"payoff={problem.payoff!r} cannot be smoothed, since {reason}; use it as it is"
        )
    if problem.is_joint_density:
        if direction is not None or laguerre:
            raise ValueError(
                f"direction={direction!r} and laguerre={laguerre!r} do not apply to a joint "
                "density, which solves for every asset's own factor; leave them out"
            )
        joint = JointDensity(problem)  # raises if the assets have no joint density
        return RoughDensity(problem) if is_rough(problem) else joint
    along = _direction(problem, direction)
    if is_rough(problem, along):
        return RoughDensity(problem)
    return SmoothedPaths(problem, tuple(along.tolist()), laguerre)


def _probed(problem: Paths) -> tuple[Paths, Grid]:
    """The problem under a stable scheme, and a grid on which its paths resemble the model's."""
    problem = problem.adapted(Needs(stable=True))
    steps = max(_PROBE_STEPS, min(problem.size(0), 256), min(problem.facts.stable_size, 4096))
    return problem, problem.grid_of(steps)


def _statistic(problem: Paths, grid: Grid, normals: np.ndarray) -> np.ndarray:
    outputs = [problem.kink().statistic]
    kernels = problem.once("statistic", lambda: Kernels(problem.priced[0].giving(outputs)))
    return simulated(kernels, normals, grid)[0]


def path_gradients(problem: Paths) -> np.ndarray:
    """The statistic's slope in each factor's end point, over (factor, path), on fixed paths."""
    problem, grid = _probed(problem)
    return gradients(functools.partial(_statistic, problem, grid), problem.factors, grid.weights)


def path_change(problem: Paths, moved: Paths) -> np.ndarray:
    """The change in the statistic on fixed paths, when the model becomes that of `moved`."""
    problem, grid = _probed(problem)
    normals = fixed_paths(problem.factors, grid.steps).reshape(-1, PROBES)
    after = _statistic(moved.replace(scheme=problem.scheme), grid, normals)
    return np.nan_to_num(after - _statistic(problem, grid, normals))


def _direction(problem: Paths, direction: str | ArrayLike | None) -> np.ndarray:
    """The unit vector of the weights that the factors' end points have in y."""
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
    """True if roots must be found to full precision, as quadrature and differences need."""
    matched: int = dataclasses.field(default=0, repr=False)
    """How many derivatives will be taken of the samples, up to 2."""
    tag = "SmoothedPaths"

    def __post_init__(self) -> None:
        if len(self.direction) != self.inner.factors:  # the scheme was changed
            check.assign(self, direction=tuple(_direction(self.inner, None).tolist()))

    @functools.cached_property
    def facts(self) -> Facts:
        accuracy = 1e-9 if self._thorough else 3e-8
        return self.inner.facts.but(
            has_kink=False, accuracy=accuracy, streams=False, single_precision=False
        )

    def cost(self, level: int, depth: int) -> float:
        outputs = math.prod(self.shape)
        # The statistic is evaluated at the nodes of its series, or else at a few and near a root.
        evaluations, overhead = (17, 25 + 20 * outputs) if self._thorough else (9, 15)
        overhead += outputs * (self.laguerre or 0) // 2  # a node costs one exponential
        work = functools.partial(self.inner.stepping_work, level, depth)

        def with_evaluations(count: int) -> float:
            return self.inner.drawing_work(level) + sum(
                work(record) + count * work(line) + depth * overhead
                for record, line, _ in self._replays
            )

        # A statistic that turns or is flat in y takes up to a hundred times as many evaluations.
        searching = sum(self._search_work(level - below) for below in range(depth))
        usual, counted = with_evaluations(evaluations), with_evaluations(0) + searching
        return counted if counted > _UNUSUAL * usual else usual

    def _search_work(self, level: int) -> float:
        """The work of the evaluations that one path takes, from their number on fixed normals."""
        inner = self.inner
        fine_enough = max(_COUNTED_STEPS, min(inner.facts.stable_size, _MOST_COUNTED_STEPS))
        counted = next(k for k in range(level + 1) if k == level or self.size(k) >= fine_enough)
        key = "evaluations", self.direction, self.laguerre, self._thorough, self.matched
        counts = inner.once((key, self.size(counted)), lambda: self._evaluations(counted))
        each = _CALL_WORK + _PYTHON_WORK * self._python_calls * self.size(level)
        pairs = zip(counts, self._replays, strict=True)
        return sum(n * (inner.stepping_work(level, 1, replay.line) + each) for n, replay in pairs)

    @functools.cached_property
    def _python_calls(self) -> int:
        """In a step. Each takes as long for one vector as for a whole tile of plain paths."""
        return sum(x.op == "call" for x in ordered(self._replays[0].line.machine.step.values()))

    def _evaluations(self, level: int) -> list[float]:
        """For each part, how often the statistic is evaluated for a vector of samples."""
        vectors = min(max(_COUNTED_STEPS // self.size(level), 2), 8)
        scratch, shape = Scratch(), (self.dimension(level), vectors * WIDTH)
        stream, counts = GivenStream(*shape, WIDTH, scratch), []
        normals = np.random.default_rng(0).standard_normal(shape)
        for part, line in self._parts(level, stream, scratch, 1):
            with suppress(Exception):  # the run itself reports what the functions raise
                part(stream.give(normals))
                raise_callback_error()
            counts.append(float(line["calls"][0]) / vectors)
        return counts

    def layout(self, level: int) -> Layout:
        return Layout(WIDTH, self.dimension(level))

    def for_quadrature(self) -> "SmoothedPaths":
        if isinstance(getattr(self.inner.payoff, "on", None), Extreme | Rebound):
            raise ValueError("a path's extreme is too rough for sparse grids; use mlqmc")
        return dataclasses.replace(self, careful=True, matched=2)

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        # y takes the least important normal, since it drives only what the integral missed.
        factors = len(self.direction)
        ends = np.concatenate([normals[: factors - 1], normals[-1:]])
        ends = np.einsum("ij,jk->ik", rotation(np.array(self.direction)), ends)
        return self.inner.by_importance(level, np.concatenate([ends, normals[factors - 1 : -1]]))

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        parts = zip(self.inner.priced, self._parts(level, stream, scratch, depth), strict=True)
        return weighted_sum(stream, [(priced.weight, part) for priced, (part, _) in parts])

    def _parts(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> list[tuple[BlockFunction, np.ndarray]]:
        inner = self.inner
        return [
            smoothed_paths(
                replay,
                inner.kink(k),
                inner.grids(level, depth),
                laguerre_rule(self.laguerre),
                inner.kink_discount,
                {"thorough": self._thorough, "matched": self.matched},
                stream,
                scratch,
            )
            for k, replay in enumerate(self._replays)
        ]

    @functools.cached_property
    def _replays(self) -> list[Replay]:
        inner, direction = self.inner, np.array(self.direction)
        machines = (p.giving([inner.kink(k).statistic]) for k, p in enumerate(inner.priced))
        replays = (split_by_y(machine, direction, inner.maturity) for machine in machines)
        return inner.once(("replays", self.direction), lambda: list(replays))

    def adapted(self, needs: Needs) -> Problem:
        inner = self.inner.adapted(needs)
        # In a function that is left in Python, no kink can be found.
        return self if isinstance(inner.kinks, str) else self.with_inner(lambda _: inner)

    @functools.cached_property
    def _thorough(self) -> bool:
        """True if the statistic's Hermite series is needed. One sampled digital needs none."""
        profile = self.inner.kink().profile
        return bool(self.careful or profile.slope or profile.spike or math.prod(self.shape) > 1)
