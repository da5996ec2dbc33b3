"""The expected payoff of a path, with more time steps on each level."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from .. import _checks as check
from .. import _labels as labels
from .._formulas.nodes import LANE
from .._formulas.user_function import UserFunction
from .._jit.memory import Scratch
from .._limits import MOST_STEPS
from .._models.assets import Assets
from .._models.base import Model, Scheme
from .._models.curves import mistaken_times
from .._payoffs.barrier import Barrier
from .._payoffs.base import Option, Payoff
from .._payoffs.contract import Contract
from .._payoffs.kinks import Kink
from .._payoffs.options import Density
from .._payoffs.statistics import Average, Max, Min
from .._payoffs.terminal import Terminal, on_arrays, paying
from .._random.directions import Directions
from .._random.stream import Stream, tile_lanes
from . import heavy_tails, released
from .base import BlockFunction, Problem, weighted_sum
from .bridge import brownian_bridge
from .grid import Grid
from .kernels import Kernels
from .path_loop import Grids, simulated, simulation
from .pricing import Priced, Pricing
from .probe import roaming_normals
from .scheme_choice import is_on_dates, needed_scheme, promising_schemes
from .time_shapes import time_shapes

# Tiles of many rows are narrow, to stay in cache, and no power of two, so that rows do not collide.
_MANY_ROWS, _NARROW_LANES = 32, 48
_ABSURD_STEPS = 500  # for a stable grid, which means a variance of 250 in the log price


@dataclass(frozen=True)
class Paths(Problem):
    """The expected payoff, where level l takes `steps`·`refinement`ˡ time steps.

    Every level's grid holds the payoff's dates, and the times at which the model changes.

    Parameters
    ----------
    model : Model
    payoff : Payoff or function
        A function gets an array of terminal values, with a row an asset if there are several, and
        returns one payoff a sample, or several such rows. One written for a single sample works
        too, but slowly.
    maturity : float, optional
        In years: by default 1, or a contract's last date.
    scheme : str, optional
        One of `model.schemes`; by default the first, or whichever `estimate` finds best. A
        `Contract` takes one that keeps prices positive, if the model has one.
    refinement : int
        The ratio of the numbers of steps on successive levels.
    steps : int, optional
        The number of steps on level 0: by default 1, or enough to hold those times. A number that
        cannot hold them is rounded up to one that can; `size(0)` shows it.
    discount : bool
        Whether to discount each payment at the model's rate.
    """

    model: Model
    payoff: Payoff | Callable[..., Any]
    maturity: float = None  # type: ignore[assignment]
    _: KW_ONLY
    scheme: str | None = None
    refinement: int = 2
    steps: int | None = None
    discount: bool = True
    # These are kept by `dataclasses.replace`, and hidden from saved runs.
    _pricing: Any = field(default=None, repr=False, compare=False)
    _default_steps: int | None = field(default=None, repr=False, compare=False)
    _released: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        check.instance("model", self.model, Model, "a model, such as GBM(spot=100, vol=0.2)")
        if isinstance(self.payoff, type) or not callable(self.payoff):
            check.instance("payoff", self.payoff, Payoff, "a function, or such as Call(strike=100)")
        if self.scheme is not None:
            check.choice("scheme", self.scheme, self.model.schemes)
        last = self.payoff.dates[-1] if isinstance(self.payoff, Contract) else 1.0
        check.assign(
            self,
            maturity=check.number(
                "maturity", last if self.maturity is None else self.maturity, above=0
            ),
            refinement=check.integer("refinement", self.refinement, at_least=2, at_most=1 << 12),
            discount=check.flag("discount", self.discount),
        )
        if self.steps is not None:
            check.assign(
                self, steps=check.integer("steps", self.steps, at_least=1, at_most=MOST_STEPS)
            )
        terms = self.maturity, self.discount, self._released
        if is_new := not (self._pricing and self._pricing.serves(self.model, self.payoff, *terms)):
            self._fit_payoff()
            self.model.check_functions(self.maturity)
            check.assign(self, _pricing=Pricing(self.model, self.payoff, *terms))
        if self.steps is None:
            steps = Grid.holding(self._pricing.timeline.knots).steps
            check.assign(self, steps=steps, _default_steps=steps)
        _ = self.discretised, self.shape
        if self.scheme and self.scheme == self.model.dates_scheme and not self.is_on_dates:
            raise ValueError(
                f"scheme={self.scheme!r} gives this model's law on dates only, which is not enough "
                f"for payoff={self.payoff!r}; leave scheme out"
            )
        for function in getattr(self.payoff, "functions", ()) if is_new else ():
            if not function.check(self.maturity, self.visited):
                self._pricing.forget()

    def _fit_payoff(self) -> None:
        if not isinstance(self.payoff, Payoff):
            labels.check_function("payoff", self.payoff, self.model.names)
            return
        is_new = not self._pricing or self._pricing.payoff is not self.payoff
        check.assign(self, payoff=self.payoff.aligned(self.model))
        self.payoff.fit(self.model, self.maturity)
        if is_new and isinstance(on := self.payoff.on, Max | Min) and self.model.assets == 1:
            over_time = "Highest" if on == Max() else "Lowest"
            check.warn(
                f"on={on!r} picks among the assets at maturity, so with one asset it changes "
                f"nothing; for the {over_time.lower()} price over time write on={over_time}()"
            )

    def visited(self) -> np.ndarray:
        """What the payoff acts on, on ordinary paths and on some as far out as a long run goes."""
        paths = self.stabilised()
        grid = paths.grid_of(max(paths.size(0), min(paths.stable_size, 1024)))
        normals = roaming_normals(grid, paths.discretised.factors)
        return paths.underlying(normals, grid)

    @property
    def priced(self) -> list[Priced]:
        return self._pricing.priced(self.scheme_name)

    @property
    def differentiable(self) -> list[Priced]:
        return self._pricing.priced(
            self.model.differentiable_scheme(self.scheme_name, self.maturity)
        )

    @property
    def discretised(self) -> Scheme:
        return self.priced[0].scheme

    @property
    def timeline(self) -> Any:
        return self._pricing.timeline

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        """`make()`, shared among the copies that differ only in their grids."""
        return self._pricing.once((self.scheme_name, key), make)

    @property
    def kinks(self) -> list[Kink] | str:
        """One for each of `priced`, for smoothing; or why there are none."""
        if not isinstance(payoff := self.payoff, Payoff):
            return "a function does not say where its kink is, as a Call or a Contract does"
        found = self.once(
            "kinks",
            lambda: [payoff.kink(p.underlying, p.scheme.machine.outputs[0]) for p in self.priced],
        )
        return found[0] if isinstance(found[0], str) else found

    @property
    def is_joint_density(self) -> bool:
        return isinstance(self.payoff, Density) and self.payoff.is_joint(self.model)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        payoff, assets = self.payoff, self.model.assets
        if isinstance(payoff, Payoff):
            point = (assets,) if self.is_joint_density else ()
            grid = payoff.shape[: len(payoff.shape) - len(point)]
            if grid + point != payoff.shape or len(grid) > 1:
                raise ValueError(
                    f"at={getattr(payoff, 'at', None)} does not fit the model; pass "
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
        """A bridge's volatility is frozen, which is good to the first order only."""
        scheme = self.discretised
        return (
            min(scheme.weak_order, 1.0) if self.has_bridges or self._released else scheme.weak_order
        )

    @functools.cached_property
    def has_bridges(self) -> bool:
        on = getattr(self.payoff, "on", None)
        return bool(self.discretised.machine.watch) and not isinstance(on, Average)

    @property
    def has_kink(self) -> bool:
        return isinstance(self.payoff, Payoff)

    @functools.cached_property
    def caveat(self) -> str | None:
        return self.model.caveat(self.scheme_name, self.maturity)

    @functools.cached_property
    def flaw(self) -> str | None:
        model, maturity = self.model, self.maturity
        if isinstance(model, Assets) and maturity > 1000 and self._variance_is_absurd:
            return f"maturity={maturity:g} looks like a date or days; pass times in years from now"
        drawing = self._pricing.once("drawing", lambda: [f.name for f in self.functions if f.draws])
        if drawing:
            return (
                f"{drawing[0]} draws random numbers of its own, which no seed repeats and no "
                "scout can reach, so the error bar may miss a rare one. Return its mean over "
                "them, or make each noise a part of the model"
            )
        return mistaken_times(model, maturity)

    @property
    def _variance_is_absurd(self) -> bool:
        return self.model.stable_steps(self.model.schemes[0], self.maturity) > _ABSURD_STEPS

    @property
    def calls_python(self) -> bool:
        return not isinstance(self.payoff, Payoff) or not all(f.flat for f in self.functions)

    @functools.cached_property
    def hit_size(self) -> float:
        """The most that is paid while the state is within the spots and the payoff's numbers."""
        payoff, start, flat = self.payoff, self.discretised.machine.start, None
        if isinstance(payoff, Option):
            (_, slope, jump, spike), rebate = payoff.profile, abs(getattr(payoff, "rebate", 0))
            if not slope:
                return math.inf if spike else abs(jump) + rebate
            numbers = [*np.ravel(payoff.strike), rebate]
        elif self.functions and (flat := self.functions[-1].flat):
            numbers = [*flat.leaves["given"], *(abs(x).max() for x in flat.leaves["table"])]
        else:
            return math.inf
        spots = [start[j].value for j in range(self.model.assets)]
        size = float(np.nanmax(np.abs([*numbers, *spots])))
        return (self.functions[-1].bound(size) if flat else size) or math.inf

    @property
    def unbiased(self) -> bool:
        """Exact steps have exact bridges too."""
        return (
            self.scheme_name == "exact"
            and getattr(self.payoff, "exact", True)
            and not self._misses_events
        )

    @property
    def _misses_events(self) -> bool:
        return self._released and Grid.holding(self._pricing.events.knots, self.size(0)).stretch > 1

    @functools.cached_property
    def least_order(self) -> float:
        return min(self.model.least_order(self.scheme_name, self.maturity), self.weak_order)

    @functools.cached_property
    def stable_size(self) -> int:
        steps = self.model.stable_steps(self.scheme_name, self.maturity)
        if self._misses_events:  # coarser grids can all miss them alike
            shortest = np.diff(self._pricing.events.knots).min() / self.maturity
            return max(steps, 256, min(math.ceil(2 / shortest), 1 << 14))
        return math.ceil(steps * self._grid.stretch) if 1 < steps <= MOST_STEPS else steps

    @functools.cached_property
    def infinite_variance(self) -> str | None:
        return heavy_tails.infinite_variance(self.model, self.payoff, self.maturity)

    @property
    def conditioned(self) -> bool:
        return isinstance(self.payoff, Barrier) and not self.payoff.dates

    @property
    def lookout_size(self) -> int:
        return 0 if self.scheme_name == "exact" else max(64, 8 * self.stable_size)

    def stabilised(self) -> "Paths":
        safe = self.scheme or self._needed_scheme or self.model.safe_scheme(self.maturity)
        return self if safe == self.scheme_name else self.replace(scheme=safe)

    @property
    def scheme_name(self) -> str:
        return self.scheme or self._needed_scheme or self.model.schemes[0]

    @property
    def promising_schemes(self) -> tuple[str, ...]:
        return promising_schemes(self.model, self.payoff, self.maturity)

    @property
    def is_on_dates(self) -> bool:
        return is_on_dates(self.payoff, self.discretised.machine)

    @functools.cached_property
    def _needed_scheme(self) -> str | None:
        return needed_scheme(self.model, self.payoff)

    @property
    def discount_factor(self) -> float:
        return float(self.priced[0].discount.value)

    @property
    def has_default_steps(self) -> bool:
        return self.size(0) == self.grid_of(1).steps

    @functools.cached_property
    def _grid(self) -> Grid:
        return self.grid_of(self.steps or 1)

    def grid_of(self, steps: int) -> Grid:
        """One of at least so many steps."""
        return self._pricing.once(("grid", steps), lambda: Grid.holding(self.timeline.knots, steps))

    def grid(self, level: int) -> Grid:
        return self._pricing.once(
            ("grid", self.steps, self.refinement**level),
            lambda: self._grid.refined(self.refinement**level),
        )

    def grids(self, level: int, depth: int) -> Grids:
        return Grids(self.grid(level), self.refinement, depth)

    def size(self, level: int) -> int:
        return self._grid.steps * self.refinement**level

    def dimension(self, level: int) -> int:
        return self.size(level) * self._factors

    @functools.cached_property
    def _factors(self) -> int:
        return self.discretised.factors

    @functools.cached_property
    def kernels(self) -> list[tuple[float, Kernels]]:
        return self._pricing.kernels(self.scheme_name)

    def cost(self, level: int, depth: int) -> float:
        return self.drawing(level) + self.stepping(level, depth, self.kernels)

    def cheap_cost(self, level: int, depth: int, normal: float) -> float:
        return normal * self.drawing(level) + self.stepping(level, depth, self.kernels) / 2

    def stepping(self, level: int, depth: int, parts: list[tuple[float, Kernels]]) -> float:
        """The declared work of a sample's paths."""
        finest, intervals = self.size(level), len(self._grid.counts)
        return sum(
            finest * kernels.works["mix"]
            + sum(
                kernels.work(self.size(level - below), finest, intervals) for below in range(depth)
            )
            for _, kernels in parts
        )

    def drawing(self, level: int) -> float:
        """The declared work of a sample's normals and outputs."""
        return len(self.kernels) * (self.dimension(level) + 0.2 * math.prod(self.shape))

    def is_random(self, level: int) -> bool:
        scheme = self.discretised
        return scheme.random and any(output.varies & LANE for output in scheme.machine.outputs)

    def starting_at(self, size: int) -> "Paths":
        return dataclasses.replace(self, steps=size, _default_steps=None)

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        own = self.payoff.functions if isinstance(self.payoff, Payoff) else (self.terminal,)
        return (*self.model.functions, *own)

    def in_python(self) -> "Paths":
        model, payoff = self.model.with_functions(UserFunction.strictly), self.payoff
        if isinstance(payoff, Payoff):
            payoff = payoff.with_functions(UserFunction.strictly)
        if model is self.model and payoff is self.payoff:
            return self
        pricing = Pricing(model, payoff, self.maturity, self.discount, self._released)
        vars(pricing)["events"] = self._pricing.events
        return self.replace(model=model, payoff=payoff, _pricing=pricing)

    def as_released(self) -> "Paths":
        times, on = getattr(self.payoff, "event_times", ()), getattr(self.payoff, "on", None)
        is_newer = getattr(self.model, "curves", ()) or (times and not isinstance(on, Average))
        is_same = len(self.timeline) == 1 and not self.discretised.machine.watch
        if is_newer or getattr(on, "past", ()) or is_same:
            return self
        steps = released.first_steps(times, self.maturity) if times else 1
        return self.replace(
            steps=steps if self.steps == self._default_steps else self.steps, _released=True
        )

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        return brownian_bridge(normals, self.grid(level))

    @property
    def held_whole(self) -> bool:
        return False

    def lanes(self, level: int) -> int:
        return self.lanes_for(level, self.kernels[0][1])

    def lanes_for(self, level: int, kernels: Kernels) -> int:
        if any(function.flat is None for function in self.model.functions):
            return 1024
        if len(kernels.rows) > _MANY_ROWS:
            return _NARROW_LANES
        # A step's calls, one an asset, need wide tiles to hide them.
        several = 1 < self._factors <= 6 and self.size(level) <= 1024
        return max(tile_lanes(self.dimension(level)), 256 if several else 0)

    def directions(self, level: int) -> Directions:
        return time_shapes(self.model, self.discretised, self.grid(level), self.maturity)

    def replace(self, **changes: Any) -> "Paths":
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **changes)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        if isinstance(self.payoff, Density):
            raise ValueError(
                f"payoff={self.payoff!r} has infinite variance as it stands; pass smooth(problem)"
            )
        grids = self.grids(level, depth)
        parts = [(w, simulation(kernels, grids, stream, scratch)) for w, kernels in self.kernels]
        if not isinstance(self.payoff, Payoff):
            size = depth, math.prod(self.shape), stream.capacity
            pay = functools.partial(paying, self._function, self.discount_factor)
            parts = [(w, pay(part, scratch.take(size, stream.dtype))) for w, part in parts]
        return weighted_sum(stream, parts)

    def underlying(self, normals: np.ndarray, grid: Grid) -> np.ndarray:
        """What the payoff acts on, shape (rows, samples), for normals on any grid."""
        return simulated(self._pricing.unpaid(self.scheme_name), normals, grid)

    def statistic(self, normals: np.ndarray, grid: Grid) -> np.ndarray:
        """The same for the one quantity in which the payoff has its kink."""
        kink: Any = self.kinks[0]
        kernels = self.once("statistic", lambda: Kernels(self.priced[0].giving([kink.statistic])))
        return simulated(kernels, normals, grid)[0]

    def unpaid(self, grids: Grids, stream: Stream, scratch: Scratch) -> BlockFunction:
        return simulation(self._pricing.unpaid(self.scheme_name), grids, stream, scratch)

    @property
    def _typical(self) -> np.ndarray:
        assets = self.model.assets
        start = [self.discretised.machine.start[j].value for j in range(assets)]
        values = np.outer(start, np.linspace(0.9, 1.1, assets + 6))
        return values if assets > 1 else values[0]

    @functools.cached_property
    def _function(self) -> Callable[..., Any]:
        assert callable(self.payoff)
        return self._pricing.once(
            "function", functools.partial(on_arrays, self.payoff, self._typical)
        )

    @property
    def terminal(self) -> Terminal:
        """The trace of a payoff that is a function, as it is now."""
        takes_arrays = self._function is self.payoff
        return Terminal(self.payoff, self.model.assets, math.prod(self.shape), takes_arrays)
