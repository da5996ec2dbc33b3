"""Nested expectations: E[f(L)], where the loss L = E[X | scenario] is itself an expectation.

Level l replaces L by the mean of m·2ˡ inner samples of X. Its coarse output uses half of the same
samples. The antithetic coarse output averages f over both halves, so the difference between the
levels vanishes wherever f is linear. See Giles and Haji-Ali, Multilevel nested simulation for
efficient risk estimation.
"""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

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

# `Nested.stable_samples` probes the inner tail in `_SCENARIOS` scenarios. It takes `_WIDENED` inner
# samples with normals that are `_WIDER` times as spread out, and as many plain ones. With more
# than `_MOST_WIDENED` inner normals, the weights of such samples are too uneven to tell anything.
_SCENARIOS, _WIDENED, _WIDER, _MOST_WIDENED = 16, 1024, 3.0, 8
_MISSED = 0.02  # a tail matters if it moves the inner mean by this share of the loss's spread
_MOST_STRATIFIED = 64  # inner normals; with more, Sobol' points gain little
_TOO_FEW_INNER_SAMPLES = (
    "part of the inner mean lies in a tail too rare for {size}. It needs {stable} and more to "
    "compare with; allow more, or sample that tail under a drift of your own"
)


class ConditionalLoss(Portable, ABC):
    """A loss E[X | scenario], estimated by the mean of inner samples of X."""

    inner_samples: int
    antithetic: bool
    outer_normals: int
    is_random = True

    def exceeds(self, threshold: ArrayLike) -> "NestedProblem":
        """The problem P(loss > threshold). A sequence of thresholds gives the whole curve."""
        payoff = Digital(check.numbers("threshold", threshold))
        return NestedProblem(self, payoff, self.inner_samples)

    def excess(self, threshold: ArrayLike) -> "NestedProblem":
        """The problem E[max(loss - threshold, 0)]."""
        return NestedProblem(self, Call(check.numbers("threshold", threshold)), self.inner_samples)

    def check_sampling(self) -> None:
        count = check.integer("inner_samples", self.inner_samples, at_least=1, at_most=MOST_STEPS)
        antithetic = check.flag("antithetic", self.antithetic)
        check.assign(self, inner_samples=count, antithetic=antithetic)

    @property
    def factors(self) -> int:
        """How many leading outer normals may be combined into a direction for smoothing."""
        return self.outer_normals

    @property
    def has_inner_noise(self) -> bool:
        return True

    @property
    def stable_samples(self) -> int:
        """The fewest inner samples that reach the tails on which the inner mean depends."""
        return 1

    def stabilised(self) -> "ConditionalLoss":
        """The same loss, in a form that does not depend on rare inner samples, if it has one."""
        return self

    @abstractmethod
    def dimension(self, inner_samples: int) -> int:
        """How many normals one scenario takes. The outer ones come first."""

    @abstractmethod
    def cost(self, inner_samples: int) -> float: ...

    @abstractmethod
    def half_means(
        self, inner_samples: int, stream: Stream, scratch: Scratch
    ) -> Callable[[int], np.ndarray]:
        """A function that evaluates a block of samples, given their number.

        It returns the mean of X over each half of the inner samples, with shape (2, samples).
        """

    @abstractmethod
    def roughly(self, outer: np.ndarray) -> np.ndarray:
        """An approximate loss, to guide searches. `outer` has `outer_normals` or `factors` rows."""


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

    def replace(self, **changes: object) -> "NestedProblem":
        """A copy with some arguments of its loss changed."""
        loss = dataclasses.replace(self.loss, **changes)  # type: ignore[type-var]
        size = loss.inner_samples if "inner_samples" in changes else self.inner_samples
        return dataclasses.replace(self, loss=loss, inner_samples=size)

    def fine_and_coarse(
        self, depth: int, stream: Stream, scratch: Scratch, outputs: Callable[..., np.ndarray]
    ) -> BlockFunction:
        """The block function that couples two levels.

        `outputs(samples, first, last)` gives the payoffs from halves `first` to `last` of the inner
        samples, which are numbered 0 and 1.
        """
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
        means = self.loss.half_means(size, stream, scratch)
        strikes = np.reshape(self.payoff.strike, (-1, 1))

        def outputs(samples: int, first: int, last: int) -> np.ndarray:
            distance = side * (pooled(means(samples), size, first, last) - strikes)
            # A loss that is NaN must stay so, hence `0 * distance`.
            return np.where(distance > 0, slope * distance + jump, 0 * distance)

        return self.fine_and_coarse(depth, stream, scratch, outputs)


def pooled(half_means: np.ndarray, inner_samples: int, first: int, last: int) -> np.ndarray:
    """The mean over halves `first` to `last`. The second half has any odd sample."""
    counts = np.array([inner_samples // 2, inner_samples - inner_samples // 2])
    total = sum(counts[h] * half_means[h] for h in range(first, last + 1))
    return total / counts[first : last + 1].sum()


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
        The number m of inner samples on level 0.
    antithetic : bool
        Whether the coarse output averages both halves of the inner samples.
    sobol : bool, optional
        Whether the inner normals are Sobol' points, digitally shifted afresh for each scenario.
        Each keeps its law, but they are not independent. By default they are independent, unless
        `estimate` or a risk measure chooses.
    """

    outer: Callable[[np.ndarray], object]
    inner: Callable[..., np.ndarray]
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
        """The mean of X over the inner samples, for each scenario."""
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
        """One over the probability of the rarest tail that still moves the inner mean.

        The tails are explored by importance sampling, with widened normals, in a few scenarios.
        """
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
            return 1  # the user's functions need not work this far out
        values = np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)
        spread = np.median(values[:_WIDENED], axis=0).std() + values[:_WIDENED].mean(axis=0).std()
        deviations = values - np.median(values[:_WIDENED], axis=0)
        # From the most extreme sample inwards: the tail's probability, and its part of the mean.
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
