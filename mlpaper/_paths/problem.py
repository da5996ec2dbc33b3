"""The expected payoff of a path, with more time steps on each level."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from .. import _checks as check
from .. import _labels as labels
from .._compiler.formulas.machine import Machine
from .._compiler.formulas.user_function import UserFunction
from .._compiler.memory import Scratch
from .._core.facts import Facts
from .._core.problem import BlockFunction, Layout, Needs, Problem, weighted_sum
from .._limits import MOST_STEPS
from .._random.directions import Directions
from .._random.stream import Stream, tile_lanes
from .bridge import brownian_bridge
from .facts import path_facts
from .grid import Grid, Grids, roaming_normals
from .kernels import Kernels
from .models.base import Process, Scheme
from .models.timeline import Timeline
from .path_loop import simulated, simulation
from .payoffs.base import Payoff
from .payoffs.contract import Contract
from .payoffs.kinks import Kink
from .payoffs.options import Density
from .payoffs.statistics import Average, Max, Min
from .payoffs.terminal import Function, Terminal, on_arrays, paying
from .pricing import Made, Priced, Pricing
from .time_shapes import time_shapes

# A tile with many rows is narrow, so that it stays in cache. Its width is not a power of two,
# which would make its rows compete for the same cache lines.
_MANY_ROWS, _NARROW_LANES = 32, 48
_JUMP_WORK = 120.0  # of drawing one jump and splitting a step there, which is scalar code


@dataclass(frozen=True)
class Paths(Problem):
    """The expected payoff, where level l takes `steps`·`refinement`ˡ time steps.

    Every level's grid holds the payoff's dates, and the times at which the model changes.

    Parameters
    ----------
    model : GBM, Heston, LocalVol, CIR, SDE or Model
    payoff : Payoff or function
        A function gets an array of terminal values, with a row for each asset if there are several.
        It returns one payoff for each sample, or several such rows. A function that is written for
        a single sample works too, but slowly.
    maturity : float, optional
        In years: by default 1, or a contract's last date.
    scheme : str, optional
        One of `model.schemes`; by default the first, or whichever `estimate` finds best. A
        `Contract` takes one that keeps prices positive, if the model has one.
    refinement : int
        The ratio of the numbers of steps on successive levels.
    steps : int, optional
        The number of steps on level 0: by default 1, or enough to hold the dates and changes. A
        number that cannot hold them is rounded up to one that can; `size(0)` shows it.
    discount : bool
        Whether to discount each payment at the model's rate.
    """

    model: Process
    payoff: Payoff | Function
    maturity: float = None  # type: ignore[assignment]
    _: KW_ONLY
    scheme: str | None = None
    refinement: int = 2
    steps: int | None = None
    discount: bool = True
    # These are fields so that `dataclasses.replace` keeps them. Saved runs do not describe them.
    # `_released` asks for the even grids of release 78388f7, to resume a run that it saved.
    _pricing: Pricing = field(default=None, repr=False, compare=False)  # type: ignore[assignment]
    _default_steps: int | None = field(default=None, repr=False, compare=False)
    _released: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        check.instance("model", self.model, Process, "a model, such as GBM(spot=100, vol=0.2)")
        if isinstance(self.payoff, type) or not callable(self.payoff):
            check.instance("payoff", self.payoff, Payoff, "a function, or such as Call(strike=100)")
        if self.scheme is not None:
            check.choice("scheme", self.scheme, self.model.schemes)
        maturity = self.maturity
        if maturity is None:
            maturity = self.payoff.dates[-1] if isinstance(self.payoff, Contract) else 1.0
        check.assign(
            self,
            maturity=check.number("maturity", maturity, above=0),
            refinement=check.integer("refinement", self.refinement, at_least=2, at_most=1 << 12),
            discount=check.flag("discount", self.discount),
        )
        if self.steps is not None:
            steps = check.integer("steps", self.steps, at_least=1, at_most=MOST_STEPS)
            check.assign(self, steps=steps)
        old, terms = self._pricing, (self.maturity, self.discount, self._released)
        same_inputs = old and old.model is self.model and old.payoff is self.payoff
        is_new = not (same_inputs and old.terms == terms)
        if is_new:
            self._fit_payoff()
            self.model.check_functions(self.maturity)
            check.assign(self, _pricing=Pricing(self.model, self.payoff, terms))
        if self.steps is None:
            steps = Grid.holding(self._pricing.timeline.knots).steps
            check.assign(self, steps=steps, _default_steps=steps)
        # These raise if the model does not fit the payoff or the maturity.
        _ = self.discretised, self.shape, self._grid.thresholds
        if not self.discretised.brownian and not self.is_on_dates:
            raise ValueError(
                f"scheme={self.scheme!r} gives this model's law on dates only, which is not enough "
                f"for payoff={self.payoff!r}; leave scheme out"
            )
        if is_new and isinstance(self.payoff, Payoff):
            for function in self.payoff.functions:
                if not function.check(self.maturity, self.visited):
                    self._pricing.forget()

    def _fit_payoff(self) -> None:
        """Check that the payoff suits the model, and put its weights in the model's order."""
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
        """The payoff's inputs on ordinary paths, and on paths as extreme as a long run meets."""
        paths = self.adapted(Needs(stable=True))
        grid = paths.grid_of(max(paths.size(0), min(paths.facts.stable_size, 1024)))
        normals = roaming_normals(grid, paths.factors)
        return paths.underlying(normals, grid)

    @property
    def priced(self) -> list[Priced]:
        """The payoff's formulas under each part of the scheme. Most schemes have one part."""
        return self._pricing.priced(self.scheme_name)

    @property
    def differentiable(self) -> list[Priced]:
        """Like `priced`, under the variant of the scheme that suits pathwise derivatives."""
        scheme = self.model.differentiable_scheme(self.scheme_name, self.maturity)
        return self._pricing.priced(scheme)

    @property
    def discretised(self) -> Scheme:
        return self.priced[0].scheme

    @property
    def timeline(self) -> Timeline:
        return self._pricing.timeline

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """The result of `make()`, cached for all copies that differ only in their grids."""
        return self._pricing.once((self.scheme_name, key), make)

    @property
    def kinks(self) -> list[Kink] | str:
        """The payoff's kink or jump under each of `priced`, or why it has no single one."""
        payoff = self.payoff
        if not isinstance(payoff, Payoff):
            return "a function does not say where its kink is, as a Call or a Contract does"
        found = self.once(
            "kinks",
            lambda: [payoff.kink(p.underlying, p.scheme.machine.outputs[0]) for p in self.priced],
        )
        return found[0] if isinstance(found[0], str) else [k for k in found if isinstance(k, Kink)]

    @property
    def why_not_smooth(self) -> str | None:
        """The reason why `smooth` does not apply, if it does not."""
        if self.model.jumps:
            return "its search for the kink cannot follow jumps, though `condition` often can"
        if self.model.boundaries:
            return "boundaries give a path a kink or a jump in every step"
        return (
            f"it needs just one kink or jump: {self.kinks}" if isinstance(self.kinks, str) else None
        )

    def kink(self, part: int = 0) -> Kink:
        """The kink under one part of the scheme, for a payoff that is known to have one."""
        kink = self.kinks[part]
        assert isinstance(kink, Kink)
        return kink

    @property
    def kink_discount(self) -> float:
        """The factor on the payment that `kink` describes. A contract's is discounted already."""
        return 1.0 if isinstance(self.payoff, Contract) else self.discount_factor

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

    @functools.cached_property
    def facts(self) -> Facts:
        return path_facts(self)

    @functools.cached_property
    def has_bridges(self) -> bool:
        """True if the payoff watches the path between grid points, by a Brownian bridge."""
        on = getattr(self.payoff, "on", None)
        return bool(self.discretised.machine.watch) and not isinstance(on, Average)

    def adapted(self, needs: Needs) -> "Paths":
        if needs.in_python:
            return self._in_python()
        if needs.stable:
            safe = self.scheme or self._needed_scheme or self.model.safe_scheme(self.maturity)
            return self if safe == self.scheme_name else self.replace(scheme=safe)
        return self

    @property
    def scheme_name(self) -> str:
        return self.scheme or self._needed_scheme or self.model.schemes[0]

    @property
    def promising_schemes(self) -> tuple[str, ...]:
        """The schemes that are worth a trial with this payoff, the likeliest first."""
        promising = self.model.promising_schemes(self.maturity)
        if isinstance(self.payoff, Density) and self.model.rough(self.maturity):
            promising = tuple(name for name in promising if not self.under(name).singular_at_zero)
        if needed := self._needed_scheme:
            return (promising[0] if self.under(promising[0]).positive else needed,)
        return promising

    def under(self, scheme: str) -> Scheme:
        """The model and the payoff, discretised by the named scheme."""
        return self._pricing.priced(scheme)[0].scheme

    @property
    def is_on_dates(self) -> bool:
        """True if the payoff needs only samples of the assets on dates."""
        machine = self.discretised.machine
        by_steps = any(isinstance(key, tuple) and key[0] == "record" for key in machine.step)
        return not (by_steps or machine.watch or isinstance(self.payoff, Density))

    @functools.cached_property
    def _needed_scheme(self) -> str | None:
        """A contract may take a price's logarithm, or divide by it, so prices must be positive."""
        return self.model.positive_scheme if isinstance(self.payoff, Contract) else None

    @property
    def discount_factor(self) -> float:
        return float(self.priced[0].discount.value)

    @property
    def has_default_steps(self) -> bool:
        """True if level 0 is the coarsest grid that holds the event times."""
        return self.size(0) == self.grid_of(1).steps

    @functools.cached_property
    def _grid(self) -> Grid:
        return self.grid_of(self.steps or 1)

    def grid_of(self, steps: int) -> Grid:
        """A grid of at least `steps` steps that holds the event times."""

        def make() -> Grid:
            grid = Grid.holding(self.timeline.knots, steps)
            return dataclasses.replace(grid, jumps=self.model.jumps)

        return self._pricing.once(("grid", steps), make)

    def grid(self, level: int) -> Grid:
        factor = self.refinement**level
        return self._pricing.once(("grid", self.steps, factor), lambda: self._grid.refined(factor))

    def grids(self, level: int, depth: int) -> Grids:
        return Grids(self.grid(level), self.refinement, depth)

    def size(self, level: int) -> int:
        return self._grid.steps * self.refinement**level

    def dimension(self, level: int) -> int:
        return self._grid.dimension(self.factors * self.refinement**level)

    @functools.cached_property
    def factors(self) -> int:
        """The number of normals that one step takes."""
        return self.discretised.factors

    @functools.cached_property
    def kernels(self) -> list[tuple[float, Kernels]]:
        """The weight and the kernels of each part of the scheme."""
        return self.once(
            "kernels", lambda: [(p.weight, Kernels(p.scheme.machine)) for p in self.priced]
        )

    def cost(self, level: int, depth: int) -> float:
        stepping = sum(self.stepping_work(level, depth, kernels) for _, kernels in self.kernels)
        return self.drawing_work(level) + stepping

    def stepping_work(self, level: int, depth: int, kernels: Kernels) -> float:
        """The declared work of running `kernels` on the paths of one sample."""
        sizes = [self.size(level - below) for below in range(depth)]
        if jumps := self.mean_jumps:
            # A tile takes one more coarse step for each jump of the path that has most in it.
            more = min(jumps * self.lanes(level, kernels.machine), 2 * jumps + 2 * sizes[-1])
            sizes = [math.ceil(size * (1 + more / sizes[-1])) for size in sizes]
        return kernels.work(sizes, len(self._grid.counts)) + _JUMP_WORK * jumps

    @property
    def mean_jumps(self) -> float:
        return self.model.jumps.intensity * self.maturity if self.model.jumps else 0.0

    def drawing_work(self, level: int) -> float:
        """The declared work of a sample's normals and outputs. Many outputs overflow the cache."""
        return len(self.kernels) * (self.dimension(level) + 0.2 + 1.2 * (math.prod(self.shape) - 1))

    def starting_at(self, size: int) -> "Paths":
        return self.replace(steps=size, _default_steps=None)

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        """The user's functions as they are now: the model's, and then the payoff's."""
        own = self.payoff.functions if isinstance(self.payoff, Payoff) else (self.terminal,)
        return (*self.model.functions, *own)

    def _in_python(self) -> "Paths":
        """A copy that calls the user's functions as they were written, without compiling them."""
        model, payoff = self.model.with_functions(UserFunction.strictly), self.payoff
        if isinstance(payoff, Payoff):
            payoff = payoff.with_functions(UserFunction.strictly)
        if model is self.model and payoff is self.payoff:
            return self
        pricing = Pricing(model, payoff, self._pricing.terms)
        pricing.events = self._pricing.events
        return self.replace(model=model, payoff=payoff, _pricing=pricing)

    def for_quadrature(self) -> "Paths":
        if self.model.jumps or self.model.boundaries:
            raise ValueError("jumps and boundaries are too rough for sparse grids; use mlqmc")
        return self

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        return brownian_bridge(normals, self.grid(level))

    def layout(self, level: int) -> Layout:
        return Layout(self.lanes(level, self.discretised.machine), self.dimension(level))

    def lanes(self, level: int, machine: Machine) -> int:
        """The number of samples in a tile."""
        if any(function.flat is None for function in self.model.functions):
            return 1024  # to spread the cost of calling back into Python
        if machine.rows > _MANY_ROWS or self.model.jumps:  # all lanes wait for any lane's jump
            return _NARROW_LANES
        # A step calls one kernel for each asset. Wide tiles spread the cost of those calls.
        several = 1 < self.factors <= 6 and self.size(level) <= 1024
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
        """The payoff's inputs, over (input, sample), for normals on any grid."""
        return simulated(self.underlying_kernels, normals, grid)

    @property
    def underlying_kernels(self) -> Kernels:
        first = self.priced[0]
        return self.once("underlying", lambda: Kernels(first.giving(first.underlying)))

    @property
    def _typical(self) -> np.ndarray:
        """A few terminal values near the spots, on which to try a payoff that is a function."""
        assets = self.model.assets
        start = [self.discretised.machine.start[j].value for j in range(assets)]
        values = np.outer(start, np.linspace(0.9, 1.1, assets + 6))
        return values if assets > 1 else values[0]

    @functools.cached_property
    def _function(self) -> Function:
        """The user's payoff function, made to take arrays."""
        assert callable(self.payoff)
        make = functools.partial(on_arrays, self.payoff, self._typical)
        return self._pricing.once("function", make)

    @property
    def terminal(self) -> Terminal:
        """A fresh trace of a payoff that is a function. Edits to the function show in it."""
        takes_arrays = self._function is self.payoff
        return Terminal(self.payoff, self.model.assets, math.prod(self.shape), takes_arrays)
