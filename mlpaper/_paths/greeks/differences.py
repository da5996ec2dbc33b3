"""One derivative of an expectation, as a difference of smoothed payoffs on shared normals."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from ..._compiler.memory import Scratch
from ..._compiler.simd import WIDTH
from ..._core.facts import Facts
from ..._core.problem import BlockFunction, weighted_sum
from ..._core.transform import Transformed
from ..._random.stream import Stream
from ..models.base import Model
from ..models.sde import SDE
from ..models.timeline import time_unit
from ..payoffs.options import Digital
from ..payoffs.statistics import Extreme, Max, Min
from ..problem import Paths
from ..smoothing.smoothed import SmoothedPaths, path_change, path_gradients

# Relative to the scale on which the value varies, so the differences are off by about 1e-6.
_BUMP = 2e-3
_OTHERS = 0.6, 1.5  # times the step
_MOST_PROBED = 4096  # steps
_STATES = ("spot", "x0")
_RATES = ("rate", "dividend", "kappa", "xi")
_POSITIVE = (*_STATES, "vol", "sigma", "v0", "theta")  # and in proportion to the problem's units


def differenced(smoothed: SmoothedPaths, parameter: str, order: int, asset: int) -> "Sensitivity":
    result = Sensitivity(
        dataclasses.replace(smoothed, careful=True, matched=order), parameter, order, asset
    )
    _ = result.bumped
    return result


def keeps_a_kink(paths: Paths) -> bool:
    """Whether the smoothed payoff has one where two assets or two dates change places."""
    on = getattr(paths.payoff, "on", None)
    several = isinstance(on, Extreme) or (isinstance(on, Max | Min) and paths.model.assets > 1)
    return several and isinstance(paths.payoff, Digital)


def parameter_place(model: Model, name: str, asset: int) -> tuple[np.ndarray, np.ndarray, float]:
    """A parameter's values, a mask for the one that moves, and that one's size."""
    current = np.array(getattr(model, name))
    if model.assets > 1 and name != "rate":
        current = np.broadcast_to(current, model.assets)
    unit = np.eye(current.size)[asset % current.size].reshape(current.shape)
    return current, unit, abs(float((current * unit).sum()))


@dataclass(frozen=True)
class Sensitivity(Transformed):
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
        facts = self.inner.facts.but(accuracy=_BUMP**2, floor=self._floor)
        if self.order == 2 and keeps_a_kink(self.inner.inner):
            return facts.but(
                caveat="second differences of a digital on an extreme have spikes that the error "
                "bar can miss. Start afresh, for exact derivatives"
            )
        return facts

    def _floor(self) -> np.ndarray:
        """Other steps give other differences, by their rounding and their truncation.

        The median leaves out the few samples with a kink in between, which the variance counts.
        """
        level = next(
            k for k in range(64) if self.size(k) >= min(self.facts.stable_size, _MOST_PROBED)
        )
        normals = np.random.default_rng(0).standard_normal((self.dimension(level), WIDTH))
        with np.errstate(all="ignore"):
            ours, *others = (
                sum(weight * problem.evaluate(level, normals)[0] for weight, problem in stencil)
                for stencil in (self.bumped, *(self._stencil(k * self._scale) for k in _OTHERS))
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
    def _place(self) -> tuple[np.ndarray, np.ndarray, float]:
        return parameter_place(self.inner.inner.model, self.parameter, self.asset)

    @functools.cached_property
    def _gradients(self) -> np.ndarray:
        return path_gradients(self.inner.inner)

    @functools.cached_property
    def _scale(self) -> float:
        """For a state, no more than moves the statistic as far as one deviation of the noise."""
        current, unit, size = self._place
        paths = self.inner.inner
        signed = self.parameter == "x0" and isinstance(paths.model, SDE)
        least = 0.01 / (time_unit(paths.maturity) if self.parameter in _RATES else 1)
        scale = size if size and self.parameter in _POSITIVE and not signed else max(size, least)
        if self.parameter not in _STATES:
            return scale
        noises = np.linalg.norm(self._gradients, axis=0)
        if signed:  # such a state has no scale of its own
            scale = max(size, np.median(noises)) or scale
        step = 1e-6 * scale
        slopes = np.abs(path_change(paths, self._with(current + step * unit).inner)) / step
        if not (counted := (slopes > 0) & (noises > 0)).any():
            return scale
        return min(scale, np.median(noises[counted] / slopes[counted]))

    @property
    def _saved_scale(self) -> float:
        """The one by which saved runs are known, unless it was so far out that they are wrong."""
        scale = max(self._place[2], 0.01)
        if self.parameter in _STATES:
            scale = min(scale, float(np.linalg.norm(self._gradients.mean(axis=1))) or scale)
        return scale if 1e-4 < scale / self._scale < 30 else self._scale

    def _stencil(self, scale: float) -> list[tuple[float, SmoothedPaths]]:
        (current, unit, _), step = self._place, _BUMP * scale
        stencil = {1: -0.5 * np.array([1, 0, -1]) / step, 2: np.array([1, -2, 1]) / step**2}
        return [
            (float(weight), self._with(current + offset * step * unit))
            for offset, weight in zip((-1, 0, 1), stencil[self.order], strict=True)
            if weight
        ]

    def _with(self, value: np.ndarray) -> SmoothedPaths:
        paths = self.inner.inner
        try:
            model = dataclasses.replace(paths.model, **{self.parameter: value.tolist()})  # type: ignore[type-var]
            moved = dataclasses.replace(paths, model=model)
            if moved.dimension(0) != paths.dimension(0):
                raise ValueError(f"the scheme {paths.scheme!r} changes its number of factors")
        except ValueError as error:
            raise ValueError(
                f"parameter={self.parameter!r} cannot be moved both ways ({error}); take the "
                "derivative further from that limit, or with another scheme"
            ) from None
        return dataclasses.replace(self.inner, inner=moved)
