"""A density where the paths are too rough for roots: a kernel that narrows with the time step.

If a coefficient jumps, or a square root reaches zero, the statistic jumps and folds as y moves. The
roots that are found then hold only part of the density, in some cases under half.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..._compiler.memory import Scratch
from ..._core.facts import Facts
from ..._core.problem import BlockFunction, Needs
from ..._core.transform import Transformed
from ..._methods.preintegration.direction import PROBES, fixed_paths, gradients, steepest_direction
from ..._random.stream import Stream
from ..path_loop import simulation
from ..payoffs.options import Density
from ..problem import Paths

_Y = np.linspace(-8, 8, 257)
_STEPS, _MOST_STEPS = 64, 1024
_NEIGHBOURS = 4  # so many cells of the scan, on each side of a root, count as near it
# A cell is rough if its slopes and its rise differ by more than `_MISMATCH`. A density is rough if
# more than `_ROUGH_SHARE` of the cells near its roots are.
_MISMATCH, _ROUGH_SHARE = 0.03, 2e-3
_WIDTH = 0.8  # the bandwidth over one step's noise; the kernel then blurs as the scheme does


def is_rough(problem: Paths, direction: np.ndarray | None = None) -> bool:
    """Whether this is a density that its roots along `direction` would get wrong."""
    if not isinstance(problem.payoff, Density) or not problem.model.rough(problem.maturity):
        return False
    return any(Scan(problem, row, direction).is_rough for row in range(len(_points(problem))))


def _points(problem: Paths) -> np.ndarray:
    """The points at which the density is wanted, over (coordinate, point)."""
    assert isinstance(problem.payoff, Density)
    coordinates = problem.model.assets if problem.is_joint_density else 1
    return np.reshape(problem.payoff.strike, (-1, coordinates)).T


class Scan:
    """One coordinate as a function of y, on fixed paths. Arrays are over (path, cell of `_Y`)."""

    def __init__(self, problem: Paths, row: int, direction: np.ndarray | None = None) -> None:
        self._problem, self._row = problem.adapted(Needs(stable=True)), row
        steps = min(max(_STEPS, 4 * self._problem.facts.stable_size), _MOST_STEPS)
        self._grid = problem.grid_of(steps)
        if direction is None:
            slopes = gradients(self._coordinate, problem.factors, self._grid.weights)
            direction = steepest_direction(slopes)
        self._direction = direction[:, None]
        self._values = self._along(_Y)
        self._rises = np.diff(self._values)
        self._points = _points(problem)[row]

    @property
    def is_rough(self) -> bool:
        """Whether, near the roots, the local slopes fail to add up to the statistic's rise."""
        slopes = (self._along(_Y + 1e-6) - self._values) * 1e6
        expected = 0.5 * (slopes[:, 1:] + slopes[:, :-1]) * (_Y[1] - _Y[0])
        wrong = np.abs(expected - self._rises) > _MISMATCH * np.abs(self._rises)
        nears = map(self._near, self._points)
        return any((wrong & near).sum() > _ROUGH_SHARE * near.sum() for near in nears)

    def noises(self) -> np.ndarray:
        """For each point, the typical move of the statistic in one step, times √steps."""
        last = np.abs(self._along(_Y, 1.0) - self._values)[:, 1:] * self._grid.steps**0.5
        # An average hardly feels its last step.
        sizes = np.maximum(last, np.abs(self._rises) / (_Y[1] - _Y[0]))
        chosen = (sizes[near if near.any() else ...] for near in map(self._near, self._points))
        return np.array([np.median(size[size > 0]) for size in chosen])

    def _near(self, point: float) -> np.ndarray:
        """A mask of the cells near which the statistic crosses the point."""
        crosses = np.pad(np.diff(self._values > point), [(0, 0), (_NEIGHBOURS, _NEIGHBOURS)])
        windows = np.lib.stride_tricks.sliding_window_view(crosses, 2 * _NEIGHBOURS + 1, axis=1)
        return np.asarray(windows.any(axis=2))

    def _coordinate(self, normals: np.ndarray) -> np.ndarray:
        return self._problem.underlying(normals, self._grid)[self._row]

    def _along(self, y: np.ndarray, last_shock: float = 0.0) -> np.ndarray:
        """The coordinate over (path, y), with `last_shock` added to the last step's normal."""
        scheme, direction, rows = self._problem.discretised, self._direction, []
        paths = fixed_paths(scheme.factors, self._grid.steps)
        weights = self._grid.weights[:, None, None]
        paths -= weights * direction * (weights * direction * paths).sum(axis=(0, 1))
        paths[-1] += last_shock * direction
        for path in range(PROBES):
            normals = paths[..., path, None] + weights * direction * y
            rows.append(self._coordinate(normals.reshape(-1, len(y))))
        return np.nan_to_num(np.array(rows), posinf=0, neginf=0).clip(-1e100, 1e100)


@dataclass(frozen=True)
class RoughDensity(Transformed):
    """A Gaussian kernel estimate of a density.

    The kernel's variance is proportional to the time step, so the differences between levels show
    its bias together with the scheme's.
    """

    inner: Paths
    tag = "RoughDensity"

    @functools.cached_property
    def facts(self) -> Facts:
        inner = self.inner.facts
        return inner.but(
            has_kink=False,
            weak_order=min(inner.weak_order, 1.0),
            least_order=lambda: min(inner.least_order, 1.0),
            stable_size=self._stable_size,
        )

    def _stable_size(self) -> int:
        """A price's density may have a pole at zero, which the kernel must not reach."""
        paths, points = self.inner, _points(self.inner)
        if paths.model.first_is_the_asset or getattr(paths.payoff, "on", None):
            return paths.facts.stable_size
        ratios = self._widths[points > 0] / points[points > 0]
        return max(paths.facts.stable_size, math.ceil(min(ratios.max(initial=0), 1e4) ** 2))

    def cost(self, level: int, depth: int) -> float:
        return self.inner.cost(level, depth) + 8 * depth * self._widths.size

    def for_quadrature(self) -> "RoughDensity":
        raise ValueError("this model's paths are too rough for sparse grids; use estimate")

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        paths = self.inner
        statistic = simulation(paths.underlying_kernels, paths.grids(level, depth), stream, scratch)
        points = _points(paths)[..., None]
        steps = np.array([self.size(level - below) for below in range(depth)])
        widths = self._widths[..., None] / np.sqrt(steps).reshape(-1, 1, 1, 1)
        volumes = (widths * np.sqrt(2 * np.pi)).prod(axis=1)
        out = scratch.take((depth, points.shape[1], stream.capacity))

        def evaluate(samples: int) -> np.ndarray:
            ends = statistic(samples)[:, : len(points), None, :samples]
            with np.errstate(all="ignore"):
                halves = 0.5 * (((ends - points) / widths) ** 2).sum(axis=1)
                out[..., :samples] = np.exp(-halves.clip(max=200)) * (halves < 200) / volumes
            return out

        return evaluate

    @functools.cached_property
    def _widths(self) -> np.ndarray:
        """The bandwidths for a grid of one step, over (coordinate, point)."""
        rows = range(len(_points(self.inner)))
        return _WIDTH * np.array([Scan(self.inner, row).noises() for row in rows])
