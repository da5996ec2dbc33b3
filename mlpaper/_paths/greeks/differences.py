"""One derivative of an expectation, as a difference of smoothed payoffs on shared normals."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._compiler.memory import Scratch
from ..._compiler.simd import WIDTH
from ..._core.facts import Facts
from ..._core.problem import BlockFunction, Problem, weighted_sum
from ..._core.transform import Transformed
from ..._methods.stack import Stacked
from ..._random.stream import Stream
from ..models.own import Model
from ..models.timeline import Label, time_unit
from ..payoffs.options import Digital
from ..payoffs.statistics import Extreme, Max, Min
from ..problem import Paths
from ..smoothing.smoothed import SmoothedPaths, path_change, path_gradients, smooth_paths
from . import parameters
from .bumps import ADVICE, STENCILS

# The step, relative to the scale on which the value varies. The truncation error is about 1e-6.
_BUMP = 2e-3
_OTHER_STEPS = 0.6, 1.5  # multiples of the step, whose results show the error of the difference
_MOST_PROBED = 4096  # the most time steps on which that error is measured
_STATES = ("spot", "x0")
_RATES = ("rate", "dividend", "kappa", "xi")
_POSITIVE = (*_STATES, "vol", "sigma", "v0", "theta")  # each is its own scale


def differences(problem: Problem, labels: Sequence[Label], order: int, single: bool) -> Problem:
    """The derivatives by plain parameters, as central differences of the smoothed payoff."""
    smoothed = smooth_paths(problem) if isinstance(problem, Paths) else problem
    if not isinstance(smoothed, SmoothedPaths):
        raise ValueError(
            f"problem={problem!r} has no sensitivities; pass Paths with a call, put or digital"
        )
    smoothed = dataclasses.replace(smoothed, careful=True, matched=order)
    parts = tuple(Sensitivity(smoothed, x.name, order, x.asset or 0) for x in labels)
    _ = [part.bumped for part in parts]  # raises if a parameter cannot move both ways
    names = parameters.names(smoothed.inner.model, smoothed, labels)
    return parts[0] if single else Stacked(parts[0], parts, names)


def can_difference(paths: Paths, labels: Sequence[Label]) -> bool:
    """True if the payoff can be smoothed, and every parameter is a plain number."""
    return all(parameters.is_plain(paths, x) for x in labels) and not paths.why_not_smooth


def keeps_a_kink(paths: Paths) -> bool:
    """True if smoothing leaves a kink, where two assets or two dates change places."""
    on = getattr(paths.payoff, "on", None)
    several = isinstance(on, Extreme) or (isinstance(on, Max | Min) and paths.model.assets > 1)
    return several and isinstance(paths.payoff, Digital)


@dataclass(frozen=True)
class Sensitivity(Transformed):
    """A central difference of smoothed problems, by one number of the model."""

    inner: SmoothedPaths
    parameter: str
    order: int
    asset: int
    tag = "Sensitivity"

    def __post_init__(self) -> None:
        paths = self.inner.inner
        if self.parameter in paths.discretised.switching:
            raise ValueError(
                f"parameter={self.parameter!r} cannot be used: scheme={paths.scheme_name!r} is "
                "not smooth in it near 4·kappa·theta = xi²; leave scheme out"
            )

    @functools.cached_property
    def facts(self) -> Facts:
        facts = self.inner.facts.but(accuracy=_BUMP**2, floor=self._floor, advice=ADVICE)
        if self.order == 2 and keeps_a_kink(self.inner.inner):
            return facts.but(
                caveat="second differences of a digital on an extreme have spikes that the error "
                "bar can miss. Start afresh, for exact derivatives"
            )
        return facts

    def _floor(self) -> np.ndarray:
        """The error from rounding and truncation, measured by taking other steps.

        The median ignores the few samples that have a kink between the steps. The variance counts
        those.
        """
        size = min(self.facts.stable_size, _MOST_PROBED)
        level = next(k for k in range(64) if self.size(k) >= size)
        normals = np.random.default_rng(0).standard_normal((self.dimension(level), WIDTH))
        with np.errstate(all="ignore"):
            ours, *others = (
                sum(weight * problem.evaluate(level, normals)[0] for weight, problem in stencil)
                for stencil in (
                    self.bumped,
                    *(self._stencil(k * self._scale) for k in _OTHER_STEPS),
                )
            )
            return np.nan_to_num(np.median(np.abs(np.array(others) - ours), axis=2).max(axis=0))

    def cost(self, level: int, depth: int) -> float:
        return len(self.bumped) * self.inner.cost(level, depth)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        bumped = self._stencil(self._saved_scale) if stream.identifies else self.bumped
        parts = [(w, p.block_function(level, stream, scratch, depth)) for w, p in bumped]
        return weighted_sum(stream, parts)

    @functools.cached_property
    def bumped(self) -> list[tuple[float, SmoothedPaths]]:
        """The finite difference, as weights and problems."""
        return self._stencil(self._scale)

    @functools.cached_property
    def _size(self) -> float:
        return parameters.magnitude(self.inner.inner.model, self.parameter, self.asset)

    @functools.cached_property
    def _gradients(self) -> np.ndarray:
        return path_gradients(self.inner.inner)

    @functools.cached_property
    def _scale(self) -> float:
        """The change in the parameter over which the value changes appreciably.

        For an initial state, or a parameter of a `Model`, this is at most the change that moves the
        statistic as far as one standard deviation of the noise does.
        """
        paths, size = self.inner.inner, self._size
        is_own = isinstance(paths.model, Model) and self.parameter in paths.model.parameters
        signed = self.parameter == "x0" and paths.model.first_is_the_asset
        least = 0.01 / (time_unit(paths.maturity) if self.parameter in _RATES else 1)
        is_own_scale = is_own or (self.parameter in _POSITIVE and not signed)
        scale = size if size and is_own_scale else max(size, least)
        if not (is_own or self.parameter in _STATES):
            return scale
        noises = np.linalg.norm(self._gradients, axis=0)
        if signed:  # such a state has no scale of its own
            scale = max(size, np.median(noises)) or scale
        step = 1e-6 * scale
        slopes = np.abs(path_change(paths, self._moved(step).inner)) / step
        if not (counted := (slopes > 0) & (noises > 0)).any():
            return scale
        return min(scale, np.median(noises[counted] / slopes[counted]))

    @property
    def _saved_scale(self) -> float:
        """The scale of earlier releases, whose outputs identify a saved run.

        If that scale is far from `_scale`, the saved samples are inaccurate, and must not be
        recognised.
        """
        scale = max(self._size, 0.01)
        if self.parameter in _STATES:
            scale = min(scale, float(np.linalg.norm(self._gradients.mean(axis=1))) or scale)
        return scale if 1e-4 < scale / self._scale < 30 else self._scale

    def _stencil(self, scale: float) -> list[tuple[float, SmoothedPaths]]:
        step = float(_BUMP * scale)
        return [(w / step**self.order, self._moved(k * step)) for w, k in STENCILS[self.order]]

    def _moved(self, step: float) -> SmoothedPaths:
        paths = self.inner.inner
        try:
            moved = parameters.bumped(paths, self.parameter, self.asset, step)
            if moved.dimension(0) != paths.dimension(0):
                raise ValueError(f"the scheme {paths.scheme!r} changes its number of factors")
        except ValueError as error:
            raise ValueError(
                f"parameter={self.parameter!r} cannot be moved both ways ({error}); take the "
                "derivative further from that limit, or with another scheme"
            ) from None
        return dataclasses.replace(self.inner, inner=moved)
