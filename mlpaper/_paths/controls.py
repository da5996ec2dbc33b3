"""Control variates: replace the payoff P by P - β·(C - E[C]), where E[C] is known.

The controls C are the final prices, or their conditional means. The multiples β come from a
least-squares regression on a pilot run. See Glasserman, Monte Carlo Methods in Financial
Engineering, section 4.1.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from .._compiler.formulas.nodes import state
from .._compiler.memory import Scratch
from .._core.facts import Facts
from .._core.problem import BlockFunction, Problem, check_problem
from .._core.sampling.steering import fixed_normals
from .._core.transform import Transformed, originals, transformed
from .._random.stream import Stream
from .conditioning.base import Conditioned, Controls
from .grid import roaming_normals
from .kernels import Kernels
from .path_loop import simulated, simulation
from .payoffs.base import Payoff
from .payoffs.options import Density
from .problem import Paths

_PILOT, _PILOT_STEPS = 512, 8  # the paths on which the multiples are fitted, and their least steps
_MOST_WORK = 1e7  # a pilot run that would cost more is skipped, and no control is used
_MOST_CONTROLS, _MOST_OUTPUTS = 32, 256
_MOST_KURTOSIS = 15  # beyond this, the pilot run cannot measure a control's variance
_LEAST_EXPLAINED = 0.2  # a smaller share of the variance may be an accident of a few rare payoffs


def control(problem: Problem) -> Problem:
    """The same expectation, less a multiple of the assets' departure from their exact means.

    The multiple is fitted on fixed paths that no run uses, and is the same on every level, so it
    adds no bias. It is zero where it would not help. After `condition` the control is the
    conditional mean of the asset or the sum, and a call whose tail is too heavy to sample becomes
    the put, by parity.
    """
    check_problem(problem)
    return transformed(problem, lambda p: p if isinstance(p, Controlled) else Controlled(p))


def control_helps(problem: Problem) -> bool:
    """True if `control` applies to the problem, and finds a multiple that is not zero."""
    return _controls_of(problem) is not None and Controlled(problem).helps


def _controls_of(problem: Problem) -> Controls | None:
    controls = None
    if isinstance(problem, Conditioned):
        controls = problem.controls
    elif isinstance(problem, Paths):
        controls = problem.once("controls", lambda: _final_assets(problem))
    fits = controls and math.prod(problem.shape) * len(controls.means) <= _MOST_OUTPUTS
    return controls if fits else None


@dataclass(frozen=True)
class Controlled(Transformed):
    tag = "Controlled"

    def __post_init__(self) -> None:
        _ = self._controls

    @property
    def _paths(self) -> Paths:
        (paths,) = originals(self)
        assert isinstance(paths, Paths)
        return paths

    @functools.cached_property
    def _controls(self) -> Controls:
        if not (controls := _controls_of(self.inner)):
            raise ValueError(
                f"problem={self.inner!r} has no control variate. That needs Paths, or "
                f"condition(Paths), with a built-in payoff or a Contract on up to {_MOST_CONTROLS} "
                f"assets whose means are known, and up to {_MOST_OUTPUTS} outputs times assets; "
                "leave it out, or put it inside antithetic and rotate"
            )
        return controls

    @property
    def helps(self) -> bool:
        return bool(self._multiples.any())

    @functools.cached_property
    def facts(self) -> Facts:
        inner = self.inner.facts

        def infinite_variance() -> str | None:
            by_parity = isinstance(self.inner, Conditioned) and self.helps
            return None if by_parity else inner.infinite_variance

        def floor() -> np.ndarray:
            return inner.floor + 1e-13 * np.abs(self._multiples) @ np.abs(self._controls.means)

        return inner.but(infinite_variance=infinite_variance, floor=floor)

    @functools.cached_property
    def _multiples(self) -> np.ndarray:
        """The multiples β, over (output, control)."""
        return self._paths.once(("multiples", type(self.inner)), self._fit)

    def _fit(self) -> np.ndarray:
        paths, (kernels, means), outputs = self._paths, self._controls, math.prod(self.shape)
        multiples = np.zeros((outputs, len(means)))
        steps = 1 if paths.facts.unbiased else max(_PILOT_STEPS, 2 * paths.facts.stable_size)
        work = self.inner.cost(0, 1) * max(steps / self.size(0), 1)
        if _PILOT * work > _MOST_WORK or not self.inner.facts.is_random:
            return multiples
        grid = paths.grid_of(steps)
        normals = fixed_normals(grid.dimension(kernels.machine.factors), _PILOT)
        with np.errstate(all="ignore"):
            samples = simulated(kernels, normals, grid)
            samples = samples - samples.mean(axis=1, keepdims=True)
            values, controls = samples[:outputs], samples[outputs::outputs]
            kurtosis = (controls**4).mean(axis=1) / controls.var(axis=1) ** 2
        conditioned = isinstance(self.inner, Conditioned)
        # An asset's fourth moment explodes at about half the time of its second.
        explodes = bool(paths.model.infinite_variance(2 * paths.maturity))
        if explodes or not np.isfinite(controls).all():
            if conditioned and paths.kink().profile.side > 0:  # parity turns the call into a put
                multiples[:, 0] = paths.kink_discount * paths.kink().profile.slope
            return multiples
        multiples = _regression(values, controls)
        if (kurtosis[: 1 if conditioned else None] > _MOST_KURTOSIS).any():
            # A control with heavy tails is kept only if it also helps on extreme paths.
            far = simulated(kernels, roaming_normals(grid, kernels.machine.factors), grid)
            with np.errstate(all="ignore"):
                left = far[:outputs] - multiples @ (far[outputs::outputs] - means[:, None])
                helps = np.abs(left).sum(axis=1) < np.abs(far[:outputs]).sum(axis=1)
            multiples *= helps[:, None]
        return multiples

    def cost(self, level: int, depth: int) -> float:
        return self.inner.cost(level, depth) + 0.3 * depth * self._multiples.size

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        if not self.helps:
            return self.inner.block_function(level, stream, scratch, depth)
        (kernels, means), outputs = self._controls, math.prod(self.shape)
        both = simulation(kernels, self._paths.grids(level, depth), stream, scratch)
        out = scratch.take((depth, outputs, stream.capacity), stream.dtype)
        weights: np.ndarray = np.insert(-self._multiples, 0, 1, axis=1).astype(stream.dtype)
        constants = (self._multiples @ means)[:, None].astype(stream.dtype)

        def evaluate(samples: int) -> np.ndarray:
            found = both(samples)[..., :samples].reshape(depth, -1, outputs, samples)
            np.einsum("ck,dkcn->dcn", weights, found, out=out[..., :samples])
            out[..., :samples] += constants
            return out

        return evaluate


def _regression(values: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """The least-squares multiples, over (value, control), for centred rows of samples.

    They are zero for a value whose variance the controls hardly explain.
    """
    count, sizes = len(controls), np.maximum(controls.std(axis=1), 1e-300)[:, None]
    sizes = np.maximum(sizes, 1e-9 * sizes.max())
    controls, values = controls / sizes, np.nan_to_num(values, posinf=0, neginf=0)
    products = np.einsum("in,jn->ij", controls, np.vstack([controls, values])) / values.shape[1]
    fitted = np.linalg.solve(products[:, :count] + 1e-9 * np.eye(count), products[:, count:])
    explained = (fitted * products[:, count:]).sum(axis=0)
    by_chance = _LEAST_EXPLAINED + 2 * count / values.shape[1]
    return (fitted / sizes * (explained > by_chance * values.var(axis=1))).T


def _final_assets(paths: Paths) -> Controls | None:
    """The assets at maturity as controls, if their means are known and the payoff is compiled."""
    means, payoff = paths.model.means(np.array([paths.maturity])), paths.payoff
    if means is None or means.size > _MOST_CONTROLS or paths.discretised.blend:
        return None
    if not isinstance(payoff, Payoff) or isinstance(payoff, Density):
        return None
    machine = paths.discretised.machine
    outputs = (*machine.outputs, *map(state, range(means.size)))
    return Controls(Kernels(replace(machine, outputs=outputs)), means[0])
