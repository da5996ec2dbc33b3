"""The joint density of several assets, by (6.3) of Bayer, Ben Hammouda and Tempone."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..._compiler.memory import Scratch
from ..._core.facts import Facts
from ..._core.problem import BlockFunction
from ..._core.transform import Transformed
from ..._random.stream import Stream
from ..grid import Grid
from ..payoffs.options import Density
from ..problem import Paths

_NUDGE = 1e-6  # the step in y of the differences that give the Jacobian
_FAR, _MOST_ITERATIONS = 18.0, 60  # Newton's method gives up beyond this y, or so many steps


@dataclass(frozen=True)
class JointDensity(Transformed):
    """A sample is φ(y)/|det ∂S/∂y|, at the normals y that take the assets S to the point."""

    inner: Paths
    tag = "JointDensity"

    def __post_init__(self) -> None:
        grid = self.inner.grid_of(max(16, min(self.inner.facts.stable_size, 1 << 14)))
        bridges = np.random.default_rng(0).standard_normal((grid.steps, self.inner.factors, 8))
        jacobians = self._linearise(grid, bridges, np.zeros((len(self._directions), 8)))[1]
        square = jacobians.shape[1] == jacobians.shape[2]
        rows = jacobians / np.maximum(np.linalg.norm(jacobians, axis=2, keepdims=True), 1e-300)
        if not square or np.linalg.svd(rows, compute_uv=False).min() < 1e-5:
            raise ValueError(
                f"model={self.inner.model!r} has assets without noise of their own, so their joint "
                "density cannot be found; drop those that are perfectly correlated or not random"
            )

    @functools.cached_property
    def facts(self) -> Facts:
        return self.inner.facts.but(
            has_kink=False, accuracy=_NUDGE, streams=False, single_precision=False
        )

    def cost(self, level: int, depth: int) -> float:
        replays = 5 * (len(self._directions) + 1) * math.prod(self.shape)
        return replays * (self.inner.cost(level, depth) + 20)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        assert isinstance(self.inner.payoff, Density)
        points, directions = np.atleast_2d(self.inner.payoff.strike), self._directions
        out = scratch.take((depth, len(points), stream.capacity))

        def evaluate(samples: int) -> np.ndarray:
            z = stream.draw_block()[:, :samples].astype(float)
            z = z.reshape(self.size(level), -1, samples)
            weights = self.inner.grid(level).weights
            ends = np.einsum("df,dg,gn->fn", directions, directions, np.tensordot(weights, z, 1))
            z -= weights[:, None, None] * ends
            for below in range(depth):
                if below:
                    z = z.reshape(-1, self.refinement, *z.shape[1:]).sum(1) / self.refinement**0.5
                grid = self.inner.grid(level - below)
                for k, point in enumerate(points):
                    out[below, k, :samples] = self._density(grid, z, point)
            return out

        return evaluate

    @property
    def _directions(self) -> np.ndarray:
        return self.inner.discretised.own_directions

    def _linearise(
        self, grid: Grid, bridges: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The assets, shape (samples, d), and their Jacobians in y, shape (samples, d, d)."""
        values = []
        for nudge in np.vstack([np.zeros(len(y)), _NUDGE * np.eye(len(y))]):
            shift = np.einsum("df,dn->fn", self._directions, y + nudge[:, None])
            normals = bridges + grid.weights[:, None, None] * shift
            values.append(self.inner.underlying(normals.reshape(-1, y.shape[1]), grid).T)
        return values[0], np.stack([(v - values[0]) / _NUDGE for v in values[1:]], axis=2)

    def _density(self, grid: Grid, bridges: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The samples at one point, by damped Newton steps. A root out of reach gives zero."""
        y, busy = np.zeros((len(point), bridges.shape[2])), np.arange(bridges.shape[2])
        density = np.zeros(len(busy))
        for _ in range(_MOST_ITERATIONS):
            assets, jacobians = self._linearise(grid, bridges[:, :, busy], y[:, busy])
            volume = np.abs(np.linalg.det(jacobians))
            jacobians[volume == 0] = np.eye(len(point))
            step = np.linalg.solve(jacobians, (point - assets)[..., None])[..., 0].T
            length = np.linalg.norm(step, axis=0)
            y[:, busy] += step / np.maximum(length / 2, 1)
            found = length < 1e-7
            height = np.exp(-0.5 * (y[:, busy[found]] ** 2).sum(axis=0)) / volume[found]
            density[busy[found]] = height / (2 * np.pi) ** (len(point) / 2)
            density[busy[np.isnan(length)]] = np.nan
            near = np.abs(y[:, busy]).max(axis=0) < _FAR
            busy = busy[(length >= 1e-7) & (volume > 0) & near]
            if not len(busy):
                break
        return density
