"""The expected payoff of a path, with more time steps on each level."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .. import _labels as labels
from .._jit.callback import raise_callback_error
from .._jit.memory import Scratch
from .._limits import MOST_STEPS
from .._models.base import Model, Scheme
from .._models.gbm import GBM
from .._payoffs import (
    Barrier,
    Call,
    Density,
    Lookback,
    Payoff,
    copy_rows,
    on_arrays,
    pay,
    pay_barrier,
    pay_kernel,
)
from .._random.directions import Directions, cosines, orthonormal
from .._random.given import GivenStream
from .._random.stream import Stream, tile_lanes
from .._statistics import Average, Min
from .base import BlockFunction, Problem, weighted_sum
from .bridge import brownian_bridge
from .simulation import Grids, Outputs, simulation

_MOST_DIRECTIONS = 12


@dataclass(frozen=True)
class Paths(Problem):
    """E[payoff(X(maturity))], where level l takes `steps`·`refinement`ˡ time steps.

    Parameters
    ----------
    model : Model
    payoff : Payoff or function
        A function gets an array of terminal values, with a row an asset if there are several, and
        returns one payoff a sample, or several such rows. One written for a single sample works
        too, but slowly.
    maturity : float
    scheme : str, optional
        One of `model.schemes`; by default the first, or whichever `estimate` finds best.
    refinement : int
        The ratio of the numbers of steps on successive levels.
    steps : int, optional
        The number of steps on level 0: by default 1, or enough to hold an average's fixings.
    discount : bool
        Whether to multiply by exp(-model.rate·maturity).
    """

    model: Model
    payoff: Payoff | Callable[..., Any]
    maturity: float = 1.0
    _: KW_ONLY
    scheme: str | None = None
    refinement: int = 2
    steps: int | None = None
    discount: bool = True

    def __post_init__(self) -> None:
        check.instance("model", self.model, Model, "a model, such as GBM(spot=100, vol=0.2)")
        if isinstance(self.payoff, type) or not callable(self.payoff):
            check.instance("payoff", self.payoff, Payoff, "a function, or such as Call(strike=100)")
        if self.scheme is not None:
            check.choice("scheme", self.scheme, self.model.schemes)
        check.assign(
            self,
            maturity=check.number("maturity", self.maturity, above=0),
            refinement=check.integer("refinement", self.refinement, at_least=2, at_most=1 << 12),
            discount=check.flag("discount", self.discount),
        )
        if isinstance(self.payoff, Payoff):
            check.assign(self, payoff=self.payoff.aligned(self.model))
        else:
            labels.check_function("payoff", self.payoff, self.model.names)
        on = getattr(self.payoff, "on", None)
        natural = on.natural_steps(self.maturity) if on else 1
        steps = natural if self.steps is None else self.steps
        check.assign(self, steps=check.integer("steps", steps, at_least=1, at_most=MOST_STEPS))
        _ = self.discretised, self.shape, self.statistic(np.float64)

    @functools.cached_property
    def discretised(self) -> Scheme:
        scheme, payoff = self.model.discretise(self._scheme_name), self.payoff
        return (
            payoff.watching(scheme, self.model, self.maturity)
            if isinstance(payoff, Payoff)
            else scheme
        )

    @property
    def has_barrier(self) -> bool:
        return isinstance(self.payoff, Barrier)

    @property
    def is_joint_density(self) -> bool:
        if not isinstance(self.payoff, Density) or self.payoff.on or self.model.assets == 1:
            return False
        return not self.model.first_is_the_asset or len(self.payoff.shape) == 2

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        payoff, assets = self.payoff, self.model.assets
        if isinstance(payoff, Payoff):
            point = (assets,) if self.is_joint_density else ()
            grid = payoff.shape[: len(payoff.shape) - len(point)]
            if grid + point != payoff.shape or len(grid) > 1:
                raise ValueError(
                    f"at={payoff.strike} does not fit the model; pass "
                    + (f"points of {assets} coordinates, or on=" if point else "a flat list")
                )
            return grid
        with np.errstate(all="ignore"):
            returned = np.shape(self._function(self._typical))
        if returned[-1:] != self._typical.shape[-1:] or len(returned) > 2:
            raise ValueError(
                f"payoff={payoff!r} returned shape {returned} for terminal values of shape "
                f"{self._typical.shape}; return one payoff a sample (np.maximum, not np.max)"
            )
        return returned[:-1]

    @property
    def weak_order(self) -> float:
        return self.discretised.weak_order

    @property
    def has_kink(self) -> bool:
        return isinstance(self.payoff, Payoff)

    @functools.cached_property
    def caveat(self) -> str | None:
        return self.model.caveat(self._scheme_name, self.maturity)

    @property
    def unbiased(self) -> bool:
        """Exact steps have exact bridges too; only an average can fall between them."""
        on = getattr(self.payoff, "on", None)
        exact_record = not isinstance(on, Average) or on.is_exact_on(self.size(0), self.maturity)
        return self.scheme == "exact" and exact_record

    @functools.cached_property
    def least_order(self) -> float:
        return self.model.least_order(self._scheme_name, self.maturity)

    @functools.cached_property
    def stable_size(self) -> int:
        return self.model.stable_steps(self._scheme_name, self.maturity)

    @functools.cached_property
    def infinite_variance(self) -> str | None:
        payoff, on = self.payoff, getattr(self.payoff, "on", None)
        bounded = isinstance(payoff, Payoff) and not payoff.profile.slope
        if not bounded and self.model.may_explode(self.maturity):
            return (
                "some paths blow up before the maturity, since the equation explodes if the noise "
                "pushes it far enough. Check its drift, or shorten the maturity"
            )
        if isinstance(payoff, Barrier):
            unbounded = isinstance(payoff.payoff, Call) and payoff.kind != "up_out"
        else:
            spares = getattr(on, "geometric", False) or min(getattr(on, "weights", [1])) <= 0
            spares = spares or (on == Min() and self.model.assets > 1)
            unbounded = isinstance(payoff, Call | Lookback) and not spares
        last = max(getattr(on, "fixings", None) or [self.maturity])
        if unbounded and (reason := self.model.infinite_variance(last)):
            return f"{reason}. Price a bounded payoff, such as the put, and use parity"
        return None

    @property
    def lookout_size(self) -> int:
        return 0 if self.scheme == "exact" else max(64, 8 * self.stable_size)

    def stabilised(self) -> "Paths":
        safe = self.scheme or self.model.safe_scheme(self.maturity)
        return self if safe == self._scheme_name else self.replace(scheme=safe)

    @property
    def _scheme_name(self) -> str:
        return self.scheme or self.model.schemes[0]

    @property
    def discount_factor(self) -> float:
        discounted = self.discount and not isinstance(self.payoff, Density)
        return math.exp(-self.model.rate * self.maturity) if discounted else 1.0

    def size(self, level: int) -> int:
        return int(self.steps or 1) * self.refinement**level

    def dimension(self, level: int) -> int:
        return self.size(level) * self.discretised.factors

    def cost(self, level: int, depth: int) -> float:
        return self.drawing(level) + self.stepping(level, depth)

    def cheap_cost(self, level: int, depth: int, normal: float) -> float:
        return normal * self.drawing(level) + self.stepping(level, depth) / 2

    def stepping(self, level: int, depth: int) -> float:
        """The declared work of a sample's time steps."""
        steps = sum(self.size(level - below) for below in range(depth))
        return len(self.discretised.parts()) * steps * self.discretised.arithmetic

    def drawing(self, level: int) -> float:
        """The declared work of a sample's normals and payoffs."""
        return len(self.discretised.parts()) * (self.dimension(level) + 0.2 * math.prod(self.shape))

    def is_random(self, level: int) -> bool:
        return self.discretised.random

    def starting_at(self, size: int) -> "Paths":
        return dataclasses.replace(self, steps=size)

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        return brownian_bridge(normals, self.size(level))

    @property
    def held_whole(self) -> bool:
        return False

    def lanes(self, level: int) -> int:
        # A step's calls, one an asset, need wide tiles to hide them.
        several = 1 < self.discretised.factors <= 6 and self.size(level) <= 1024
        return max(super().lanes(level), 256 if several else 0)

    def directions(self, level: int) -> Directions:
        scheme, steps = self.discretised, self.size(level)
        # Only the end points move GBM's assets; a path's record has its own shape in time.
        waves = 4 if scheme.wrapped else 1 if isinstance(self.model, GBM) else 2
        most = max(_MOST_DIRECTIONS // scheme.factors, 1)
        shapes = cosines(min(waves, most), steps)
        times = self.maturity * (np.arange(steps) + 0.5) / steps
        if steps > 1 and (responses := self.model.responses(times, self.maturity)) is not None:
            # Under mean reversion a rare event comes from the last shocks. The root is a longer
            # memory, for a noise that grows with the state.
            main = responses[np.argsort(-np.abs(responses).sum(axis=1))[:2]]
            profiles = [shapes[0], *main, np.sqrt(np.abs(main[0])), *shapes[1:]]
            shapes = orthonormal(profiles[: min(max(most, 2), steps)])
        return Directions(scheme.factors, shapes)

    def replace(self, **changes: Any) -> "Paths":
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def grids(self, level: int, depth: int) -> Grids:
        return Grids(self.maturity, self.size(level), self.refinement, depth)

    def statistic(self, dtype: Any, address: bool = False) -> tuple[int, np.ndarray]:
        """The address, if asked for, and parameters of the payoff's statistic; 0 for none."""
        if not isinstance(self.payoff, Payoff) or self.is_joint_density:
            return 0, np.empty(0)
        if self.payoff.on is None and self.model.assets > 1 and not self.model.first_is_the_asset:
            raise ValueError(
                f"payoff={self.payoff!r} does not say which of {self.model.assets} assets it is "
                "written on; pass on=Basket(weights), on=Max() or on=Min()"
            )
        if self.payoff.on is None:
            return 0, np.empty(0)
        kernel, parameters = self.payoff.on.compiled(self.discretised, self.model, dtype)
        return kernel.address if address else 0, parameters

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        if isinstance(self.payoff, Density):
            raise ValueError(
                f"payoff={self.payoff!r} has infinite variance as it stands; pass smooth(problem)"
            )
        grids, parts = self.grids(level, depth), self.discretised.parts()
        return weighted_sum(
            stream, [(w, self._paying(s, grids, stream, scratch)) for w, s in parts]
        )

    def underlying(self, scheme: Scheme, normals: np.ndarray) -> np.ndarray:
        """What the payoff acts on, shape (rows, samples), for normals of any number of steps."""
        scratch, samples = Scratch(), normals.shape[1]
        stream = GivenStream(len(normals), samples, tile_lanes(len(normals)), scratch)
        stream.give(normals)
        grids = Grids(self.maturity, len(normals) // scheme.factors, 2, 1)
        values = self.unpaid(scheme, grids, stream, scratch)(samples)[0, :, :samples]
        raise_callback_error()
        return values

    def unpaid(
        self, scheme: Scheme, grids: Grids, stream: Stream, scratch: Scratch
    ) -> BlockFunction:
        statistic, copy = self.statistic(stream.dtype, True), pay_kernel(copy_rows, stream.dtype)
        rows = 1 if statistic[0] else self.model.assets
        return simulation(
            scheme, grids, Outputs(statistic, copy, np.empty(0), 1.0, rows), stream, scratch
        )

    def _paying(
        self, scheme: Scheme, grids: Grids, stream: Stream, scratch: Scratch
    ) -> BlockFunction:
        count, factor = math.prod(self.shape), self.discount_factor
        if isinstance(self.payoff, Payoff):
            function, terms = pay, self.payoff.parameters
            if isinstance(self.payoff, Barrier):
                function, terms = pay_barrier, self.payoff.terms(scheme)
            statistic = self.statistic(stream.dtype, True)
            outputs = Outputs(statistic, pay_kernel(function, stream.dtype), terms, factor, count)
            return simulation(scheme, grids, outputs, stream, scratch)

        terminal = self.unpaid(scheme, grids, stream, scratch)
        out = scratch.take((grids.depth, count, stream.capacity), stream.dtype)

        def evaluate(samples: int) -> np.ndarray:
            for x, payoffs in zip(terminal(samples)[..., :samples], out, strict=True):
                # A NaN is reported with its level, so NumPy's own warning would only be noise.
                with np.errstate(all="ignore"):
                    values = self._function(x if len(x) > 1 else x[0])
                    np.multiply(values, factor, out=payoffs[:, :samples])
            return out

        return evaluate

    @property
    def _typical(self) -> np.ndarray:
        assets = self.model.assets
        values = np.outer(self.discretised.initial[:assets], np.linspace(0.9, 1.1, assets + 6))
        return values if assets > 1 else values[0]

    @functools.cached_property
    def _function(self) -> Callable[..., Any]:
        assert callable(self.payoff)
        return on_arrays(self.payoff, self._typical)
