"""Derivatives of an expectation, from smoothed payoffs on shared normals."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .. import _labels as labels
from .._jit.memory import Scratch
from .._jit.simd import WIDTH
from .._models.sde import SDE
from .._problems.base import BlockFunction, Problem, weighted_sum
from .._random.stream import Stream
from .base import Transformed
from .importance import inside_drift
from .smoothing import SmoothedPaths, path_change, path_gradients, smooth

# Relative to the scale on which the value varies, so the differences are off by about 1e-6.
_BUMP = 2e-3
_OTHERS = 0.6, 1.5  # times the step
_MOST_PROBED = 4096  # steps
_STATES = ("spot", "x0")
_POSITIVE = (*_STATES, "vol", "sigma", "v0", "theta")  # and in proportion to the problem's units


def sensitivity(
    problem: Problem, parameter: str, order: int = 1, *, asset: int | str | None = None
) -> Problem:
    """The problem whose expectation is a derivative of this one's.

    Delta is `sensitivity(problem, "spot")`, gamma the same with `order=2`, and vega
    `sensitivity(problem, "vol")`. The problem is smoothed first, if it is not already. Each sample
    is then a smooth function of the parameter, so its central difference has bounded variance.

    Parameters
    ----------
    parameter : str
        The name of any number of the model, such as "spot", "vol", "v0" or "rate".
    order : 1 or 2
    asset : int or str, optional
        Which asset's parameter, by name or counting from 0, if the model has several.
    """
    return inside_drift(problem, lambda inner: _derivative(inner, parameter, order, asset))


def _derivative(problem: Problem, parameter: str, order: int, asset: int | str | None) -> Problem:
    smoothed = smooth(problem)
    if not isinstance(smoothed, SmoothedPaths):
        raise ValueError(
            f"problem={problem!r} has no sensitivities; pass Paths with a call, put or digital, "
            "and order=2 for a second derivative"
        )
    model = smoothed.inner.model
    fields = {f.name: getattr(model, f.name) for f in dataclasses.fields(model)}  # type: ignore[arg-type]
    names = [
        n
        for n, v in fields.items()
        if isinstance(v, float | tuple) and n != "correlation" and n[0] != "_"
    ]
    check.choice("parameter", parameter, names)
    if asset is None and model.assets > 1 and not model.first_is_the_asset and parameter != "rate":
        raise ValueError(f"asset=None does not say whose {parameter}; pass asset=0 for the first")
    asset = labels.position("asset", asset, model.names)
    asset = check.integer("asset", asset or 0, at_least=0, at_most=model.assets - 1)
    order = check.integer("order", order, at_least=1, at_most=2)
    smoothed = dataclasses.replace(smoothed, careful=True, matched=order)
    result = Sensitivity(smoothed, parameter, order, asset)
    _ = result.bumped
    return result


@dataclass(frozen=True)
class Sensitivity(Transformed):
    inner: SmoothedPaths
    parameter: str
    order: int
    asset: int

    @property
    def accuracy(self) -> float:
        return _BUMP**2

    @functools.cached_property
    def floor(self) -> np.ndarray:
        """Other steps give other differences, by their rounding and their truncation.

        The median leaves out the few samples with a kink in between, which the variance counts.
        """
        level = next(k for k in range(64) if self.size(k) >= min(self.stable_size, _MOST_PROBED))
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
        """The parameter's values, a mask for the one that moves, and that one's size."""
        model = self.inner.inner.model
        current = np.array(getattr(model, self.parameter))
        if model.assets > 1 and self.parameter != "rate":
            current = np.broadcast_to(current, model.assets)
        unit = np.eye(current.size)[self.asset % current.size].reshape(current.shape)
        return current, unit, abs(float((current * unit).sum()))

    @functools.cached_property
    def _gradients(self) -> np.ndarray:
        return path_gradients(self.inner.inner)

    @functools.cached_property
    def _scale(self) -> float:
        """For a state, no more than moves the statistic as far as one deviation of the noise."""
        current, unit, size = self._place
        paths = self.inner.inner
        signed = self.parameter == "x0" and isinstance(paths.model, SDE)
        scale = size if size and self.parameter in _POSITIVE and not signed else max(size, 0.01)
        if self.parameter not in _STATES:
            return scale
        step = 1e-6 * scale
        slopes = np.abs(path_change(paths, self._with(current + step * unit).inner)) / step
        noises = np.linalg.norm(self._gradients, axis=0)
        if not (counted := (slopes > 0) & (noises > 0)).any():
            return scale
        if signed and not size:
            scale = np.median(noises[counted])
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
