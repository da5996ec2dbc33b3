"""Nested expectations: a function of a loss that is itself an expectation, given a scenario."""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._compiler.kernel import Portable
from .._compiler.memory import Scratch
from .._compiler.simd import WIDTH
from .._core.facts import Facts
from .._core.problem import BlockFunction, Layout, Needs, Problem, at_most_two
from .._limits import MOST_ASSETS, MOST_NORMALS_HELD, MOST_STEPS
from .._paths.payoffs.base import Option
from .._paths.payoffs.options import Call, Digital
from .._random.directions import Directions
from .._random.sobol import shifted_normals
from .._random.stream import Stream

_SCENARIOS, _WIDENED, _WIDER, _MOST_WIDENED = 16, 1024, 3.0, 8
_MOST_STRATIFIED = 64  # inner normals; Sobol' points gain little in more
_MISSED = 0.02  # of the loss's spread
_TOO_FEW_INNER_SAMPLES = (
    "part of the inner mean lies in a tail too rare for {size}. It needs {stable} and more to "
    "compare with; allow more, or sample that tail under a drift of your own"
)


class ConditionalLoss(Portable, ABC):
    """A loss E[X | scenario], estimated by the mean of inner samples of X."""

    inner_samples: int
    antithetic: bool
    outer_normals: int

    def exceeds(self, threshold: Any) -> "NestedProblem":
        """The problem P(loss > threshold). A sequence of thresholds gives the whole curve."""
        return NestedProblem(
            self, Digital(check.numbers("threshold", threshold)), self.inner_samples
        )

    def excess(self, threshold: Any) -> "NestedProblem":
        """The problem E[max(loss - threshold, 0)]."""
        return NestedProblem(self, Call(check.numbers("threshold", threshold)), self.inner_samples)

    def check_sampling(self) -> None:
        check.assign(
            self,
            inner_samples=check.integer(
                "inner_samples", self.inner_samples, at_least=1, at_most=MOST_STEPS
            ),
            antithetic=check.flag("antithetic", self.antithetic),
        )

    @property
    def factors(self) -> int:
        """The leading outer normals, among which a direction is chosen."""
        return self.outer_normals

    @property
    def is_random(self) -> bool:
        return True

    @property
    def has_inner_noise(self) -> bool:
        return True

    @property
    def stable_samples(self) -> int:
        """The fewest inner samples that see what the inner mean is made of."""
        return 1

    def stabilised(self) -> "ConditionalLoss":
        return self

    @abstractmethod
    def dimension(self, inner_samples: int) -> int:
        """The normals of one scenario; the outer ones come first."""

    @abstractmethod
    def cost(self, inner_samples: int) -> float: ...

    @abstractmethod
    def half_means(
        self, inner_samples: int, stream: Stream, scratch: Scratch
    ) -> Callable[[int], np.ndarray]:
        """A function of a block: X's mean over each half of the inner samples, (2, samples)."""

    @abstractmethod
    def roughly(self, outer: np.ndarray) -> np.ndarray:
        """The loss for normals of shape (outer_normals or factors, samples), to steer by."""


def halves(inner_samples: int) -> np.ndarray:
    return np.array([inner_samples // 2, inner_samples - inner_samples // 2])


@dataclass(frozen=True)
class NestedProblem(Problem):
    """Level l has `inner_samples`·2ˡ inner samples. Its coarse output takes half of the same ones.

    With the loss's `antithetic`, that is averaged over both halves: (28) of Xu and Wang.
    """

    loss: ConditionalLoss
    payoff: Option
    inner_samples: int
    tag = "NestedProblem"
    refinement = 2

    @property
    def shape(self) -> tuple[int, ...]:
        return self.payoff.shape

    @functools.cached_property
    def facts(self) -> Facts:
        loss, is_users = self.loss, isinstance(self.loss, Nested)
        return Facts(
            unbiased=not loss.has_inner_noise,
            stable_size=lambda: loss.stable_samples,
            why_unstable=_TOO_FEW_INNER_SAMPLES,
            is_random=loss.is_random,
            has_kink=True,
            hit_size=1.0 if self.payoff.bounded else math.inf,
            streams=not is_users,
            calls_python=is_users,
            size_name="inner_samples",
        )

    def adapted(self, needs: Needs) -> "NestedProblem":
        loss = self.loss.stabilised() if needs.stable else self.loss
        return self if loss is self.loss else dataclasses.replace(self, loss=loss)

    def size(self, level: int) -> int:
        return self.inner_samples * 2**level

    def dimension(self, level: int) -> int:
        return self.loss.dimension(self.size(level))

    def cost(self, level: int, depth: int) -> float:
        return self.loss.cost(self.size(level)) + depth * math.prod(self.shape)

    def layout(self, level: int) -> Layout:
        if isinstance(loss := self.loss, Nested):  # Sobol' points make many normals from few
            return Layout(WIDTH, loss.outer_normals + loss.inner_normals * self.size(level))
        return Layout(WIDTH, self.dimension(level))

    def directions(self, level: int) -> Directions:
        return Directions(self.loss.outer_normals)

    def starting_at(self, size: int) -> "NestedProblem":
        return dataclasses.replace(self, inner_samples=size)

    def replace(self, **changes: Any) -> "NestedProblem":
        """A copy with some arguments of its loss changed."""
        loss = dataclasses.replace(self.loss, **changes)  # type: ignore[type-var]
        size = loss.inner_samples if "inner_samples" in changes else self.inner_samples
        return dataclasses.replace(self, loss=loss, inner_samples=size)

    def ladder(
        self, depth: int, stream: Stream, scratch: Scratch, outputs: Callable[[int, int, int], Any]
    ) -> BlockFunction:
        """Fine and coarse outputs from `outputs(samples, first half used, last half used)`."""
        out = scratch.take((at_most_two(depth), math.prod(self.shape), stream.capacity))

        def evaluate(samples: int) -> np.ndarray:
            out[0, :, :samples] = outputs(samples, 0, 1)
            if depth == 2:
                used = range(2 if self.loss.antithetic else 1)
                out[1, :, :samples] = sum(outputs(samples, half, half) for half in used) / len(used)
            return out

        return evaluate

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        size, (side, slope, jump, _) = self.size(level), self.payoff.profile
        means, strikes = (
            self.loss.half_means(size, stream, scratch),
            np.c_[np.ravel(self.payoff.strike)],
        )

        def outputs(samples: int, first: int, last: int) -> np.ndarray:
            distance = side * (pooled(means(samples), size, first, last) - strikes)
            return np.where(distance > 0, slope * distance + jump, 0 * distance)

        return self.ladder(depth, stream, scratch, outputs)


def pooled(half_means: np.ndarray, inner_samples: int, first: int, last: int) -> np.ndarray:
    counts = halves(inner_samples)
    return (
        sum(counts[h] * half_means[h] for h in range(first, last + 1))
        / counts[first : last + 1].sum()
    )


@dataclass(frozen=True)
class Nested(ConditionalLoss):
    """Your own loss, E[X | scenario], from two functions in NumPy.

    Parameters
    ----------
    outer : function
        From normals of shape (outer_normals, n) to n scenarios, in any form.
    inner : function
        From those scenarios and normals of shape (inner_normals, m, n) to X, of shape (m, n).
    inner_samples : int
        m on level 0.
    antithetic : bool
        Whether the coarse output averages both halves of the inner samples.
    sobol : bool, optional
        Whether the inner normals are Sobol' points, digitally shifted afresh for each scenario.
        Each keeps its law, but they are not independent. By default they are independent, unless
        `estimate` or a risk measure chooses.
    """

    outer: Callable[[np.ndarray], Any]
    inner: Callable[[Any, np.ndarray], np.ndarray]
    outer_normals: int = 1
    inner_normals: int = 1
    _: KW_ONLY
    inner_samples: int = 32
    antithetic: bool = True
    sobol: bool | None = dataclasses.field(default=None, metadata=check.ADDED)

    def __post_init__(self) -> None:
        for name in "outer", "inner":
            check.instance(name, getattr(self, name), Callable, "a function of NumPy arrays")
            count = getattr(self, f"{name}_normals")
            count = check.integer(f"{name}_normals", count, at_least=1, at_most=MOST_NORMALS_HELD)
            check.assign(self, **{f"{name}_normals": count})
        self.check_sampling()
        if self.sobol is not None and check.flag("sobol", self.sobol):
            check.integer("inner_normals", self.inner_normals, at_least=1, at_most=MOST_ASSETS)
        self.mean(np.zeros((self.outer_normals, 5)), np.zeros((self.inner_normals, 3, 5)))

    def dimension(self, inner_samples: int) -> int:
        return self.outer_normals + self.inner_normals * (1 if self.sobol else inner_samples)

    def cost(self, inner_samples: int) -> float:
        return 3.0 * (self.outer_normals + self.inner_normals * inner_samples)

    @property
    def may_take_sobol(self) -> bool:
        return self.sobol is None and self.inner_normals <= _MOST_STRATIFIED

    def mean(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = check.real("inner", self.inner(self.outer(outer.copy()), inner.copy()))
        if values.shape != inner.shape[1:]:
            raise ValueError(
                f"inner={self.inner!r} returned shape {values.shape} for normals of shape "
                f"{inner.shape}; return one for each inner sample and scenario, {inner.shape[1:]}"
            )
        return values.sum(axis=0) / max(len(values), 1)

    @functools.cached_property
    def stable_samples(self) -> int:
        """How far out the inner mean still lies, by widened normals in a few scenarios."""
        count, generator = self.inner_normals, np.random.default_rng(0)
        if count > _MOST_WIDENED:
            return 1
        outer = generator.standard_normal((self.outer_normals, _SCENARIOS))
        z = generator.standard_normal((count, 2 * _WIDENED))
        z[:, _WIDENED:] *= _WIDER
        ratios = np.exp((0.5 - 0.5 / _WIDER**2) * (z**2).sum(axis=0)) / _WIDER**count
        weights = 1 / (1 + ratios) / (1 / (1 + ratios)).sum()
        try:
            with np.errstate(all="ignore"):
                values = self.inner(self.outer(outer), z[:, :, None].repeat(_SCENARIOS, axis=2))
        except Exception:
            return 1  # these normals are of our choosing
        values = np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)
        spread = np.median(values[:_WIDENED], axis=0).std() + values[:_WIDENED].mean(axis=0).std()
        deviations = values - np.median(values[:_WIDENED], axis=0)
        order = np.argsort(-np.abs(deviations), axis=0, kind="stable")
        chances = weights[order].cumsum(axis=0)
        beyond = (weights[order] * np.take_along_axis(deviations, order, axis=0)).cumsum(axis=0)
        rarest = np.where(np.abs(beyond) > _MISSED * spread, chances, 1).min(axis=0)
        return int(1 / max(np.median(rarest), 1e-15)) if spread else 1

    def split(
        self, stream: Stream, samples: int, inner_samples: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The block's outer and inner normals."""
        z = stream.draw_block()[:, :samples].astype(np.float64, copy=False)
        if self.sobol:
            return z[: self.outer_normals], shifted_normals(z[self.outer_normals :], inner_samples)
        inner = z[self.outer_normals :].reshape(-1, self.inner_normals, samples)
        return z[: self.outer_normals], inner.swapaxes(0, 1)

    def half_means(
        self, inner_samples: int, stream: Stream, scratch: Scratch
    ) -> Callable[[int], np.ndarray]:
        def means(samples: int) -> np.ndarray:
            outer, inner = self.split(stream, samples, inner_samples)
            parts = np.split(inner, [inner_samples // 2], axis=1)
            return np.array([self.mean(outer, part) for part in parts])

        return functools.partial(stream.once, (id(self), inner_samples), means)

    def roughly(self, outer: np.ndarray) -> np.ndarray:
        inner = np.random.default_rng(0).standard_normal((self.inner_normals, 256, 1))
        return self.mean(outer, np.broadcast_to(inner, (*inner.shape[:2], outer.shape[1])))
