"""A user's own stochastic differential equation.

Its steps are in `sde_steps.py` and `sde_structure.py`. Facts such as its stable step are found by
simulation in `sde_survey.py`. That is costly, so each is found on first use and then cached.
"""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._compiler.formulas.coefficient import Coefficient
from ..._compiler.formulas.functions import where
from ..._compiler.formulas.machine import Formulas, Machine
from ..._compiler.formulas.nodes import SMOOTH, H, Node, increment, state
from ..._compiler.kernel import Portable
from . import sde_steps
from .assets import Named, PerAsset
from .base import Properties, Scheme
from .boundaries import Boundary, Ends, boundaries_of, checked_ends, confined
from .boundary_survey import boundary_steps, repulsion
from .curves import Floats, Rate, number_or_curve
from .jumps import HAS_JUMPED, SIZE, Effect, Jumps
from .sde_steps import Equation
from .sde_structure import platen
from .sde_survey import Coefficients, Survey
from .timeline import Timeline, time_unit
from .traps import Trap
from .walk import Walker

_MOST_CHECKED_STEPS = 1 << 14  # of the paths on which compiled functions are checked
_MOST_PROBED = 64  # states times noises, beyond which "platen" is slow to compile and to run
_IMPLICIT_COST = 4  # the implicit scheme must save this many Euler steps for each of its own

# `discretise` corrects the orders that depend on the structure of the equation.
_PROPERTIES = {
    "euler": Properties(),
    "milstein": Properties(strong_order=1.0),
    "platen": Properties(conditionally_gaussian=True, antithetic=True),
    "implicit": Properties(implicit=True),
}


class _Compiled(NamedTuple):
    """The traced drift, diffusion and any effect of jumps, and what they were made from."""

    made_for: tuple[object, ...] = ()
    functions: tuple[Coefficient, ...] = ()


@dataclass(frozen=True)
class SDE(Portable, Named):
    """dX = drift(t, X) dt + diffusion(t, X) dW, from plain Python functions.

    Parameters
    ----------
    x0 : float, or a sequence of d floats
    drift : function
        Returns a value shaped like `x0`.
    diffusion : function
        Returns a value shaped like `x0`, for an independent Brownian motion in each component, or
        a matrix of d rows, with a column for each independent Brownian motion.
    rate : float or Curve
        Only discounts payoffs.
    breaks : sequence of float
        Times at which the functions change suddenly. Every grid holds them. Most such times are
        found even if they are not given.
    jumps : Jumps, optional
    absorb, reflect : (low, high), optional
        Boundaries of the first component, where either end may be None. At an absorbing one, all
        the components stop for good. A jump beyond a boundary ends on it. Touches between grid
        points are counted, which gives weak order 1 if the coefficients are smooth there.
        See also `ExitTime`.

    Notes
    -----
    The functions are traced into vector code as fast as a built-in model's, with their branches,
    tables and calls of `math` and NumPy. That freezes the variables that they refer to. One that
    cannot be traced, or whose trace differs from it on some paths, runs as Python, with a warning.

    A payoff without `on` is written on the first component. The schemes are "euler"; "milstein",
    for one component; "platen", for compiled functions, which has weak order 2 if the noises
    commute; and "implicit", the linearised trapezoidal rule. If no scheme is named, a run to a
    tolerance takes "implicit" when a coefficient grows faster than linearly, or when the drift
    oscillates stiffly.

    A path that reaches a state with no drift and no noise, such as a population of zero, stays.
    If it should stop where its noise does not die out, pass `absorb`.
    """

    x0: PerAsset
    drift: Callable[..., ArrayLike]
    diffusion: Callable[..., ArrayLike]
    rate: Rate = 0.0
    breaks: float | Floats = field(default=(), metadata=check.ADDED)
    _: KW_ONLY
    jumps: Jumps | None = field(default=None, metadata=check.ADDED)
    absorb: Ends = field(default=None, metadata=check.ADDED)
    reflect: Ends = field(default=None, metadata=check.ADDED)
    # Kept by `dataclasses.replace`, so that a copy with another x0 has the same frozen functions.
    _compiled: _Compiled = field(default=_Compiled(), repr=False, compare=False)
    # Of the implicit scheme. Only a saved run of an earlier release has another; see `_legacy.py`.
    _least_pivot: float = field(default=0.5, repr=False)
    first_is_the_asset = True

    def __post_init__(self) -> None:
        start = self.by_label({"x0": check.labelled("x0", self.x0)})
        check.assign(self, **start, rate=number_or_curve("rate", self.rate))
        given = [self.breaks] if np.isscalar(self.breaks) else self.breaks
        breaks = check.times("breaks", given, increasing=False) if check.any_given(given) else ()
        check.assign(self, breaks=breaks)
        check.assign(self, **{n: checked_ends(n, getattr(self, n)) for n in ("absorb", "reflect")})
        _ = self.boundaries  # raises if they do not fit each other or the start
        if self.jumps is not None:
            check.instance("jumps", self.jumps, Jumps, "such as Jumps(intensity, size)")
        shape, effect = np.shape(start["x0"]), self.jumps and self.jumps.effect
        made_for = self.drift, self.diffusion, effect, shape
        if self._compiled.made_for != made_for:
            drift = Coefficient("drift", self.drift, start["x0"], self.names)
            diffusion = Coefficient("diffusion", self.diffusion, start["x0"], self.names)
            traced = [drift, diffusion]
            if self.jumps and effect:
                traced.append(Effect(self.jumps, start["x0"], self.names))
            check.assign(self, _compiled=_Compiled(made_for, tuple(traced)))
        drift, diffusion, *effects = self.functions
        for function in drift, *effects:
            if function.shape != shape:
                raise ValueError(
                    f"{function.name} returns shape {function.shape}; return that of x0, {shape}"
                )
        if diffusion.shape[:1] != shape or len(diffusion.shape) > 2 * len(shape):
            raise ValueError(
                f"diffusion returns shape {diffusion.shape}; return that of x0, {shape}, or for a "
                "sequence x0 a matrix with a row for each component"
            )

    @property
    def assets(self) -> int:
        return self.functions[0].size

    @functools.cached_property
    def boundaries(self) -> tuple[Boundary, ...]:
        return boundaries_of(self.absorb, self.reflect, self._start[0])

    @property
    def _noises(self) -> int:
        shape = self.functions[1].shape
        return shape[1] if len(shape) == 2 else self.assets

    @property
    def _is_scalar(self) -> bool:
        """True if there is one state and one noise."""
        return self.assets * self._noises == 1

    @property
    def schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        applies = {"milstein": self._is_scalar, "platen": all(f.flat for f in self.functions[:2])}
        return tuple(name for name in _PROPERTIES if applies.get(name, True))

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        if self._needs_implicit_steps(maturity):
            return ("implicit",)
        # Across a jump of the diffusion, Milstein's difference is a large false noise.
        diffusion = self.functions[1]
        corrects = self._is_scalar and (diffusion.continuous or not diffusion.flat)
        others: tuple[str, ...] = ("milstein", "euler") if corrects else ("euler",)
        explicit, implicit, *_ = self._survey(maturity)
        if explicit > _IMPLICIT_COST:  # implicit steps help against the drift, but not the noise
            others = ("implicit", *others) if implicit < explicit else (*others, "implicit")
        # Platen's scheme probes the coefficients, which must be compiled and have no jump.
        small = self.assets * self._noises <= _MOST_PROBED
        if not (small and all(function.continuous for function in self.functions[:2])):
            return others
        # The probes can leave a rough function's domain, and the order is no higher there.
        return (*others, "platen") if self.rough(maturity) else ("platen", others[0])

    def safe_scheme(self, maturity: float) -> str:
        return "implicit" if self._needs_implicit_steps(maturity) else "euler"

    def _needs_implicit_steps(self, maturity: float) -> bool:
        survey = self._survey(maturity)
        stiff = survey.explicit_steps > _IMPLICIT_COST * survey.implicit_steps
        return stiff or self._coefficients(maturity).superlinear

    def stable_steps(self, scheme: str, maturity: float) -> int:
        survey = self._survey(maturity)
        steps = survey.implicit_steps if _PROPERTIES[scheme].implicit else survey.explicit_steps
        along = self._coefficients(maturity).along_the_first
        with np.errstate(all="ignore"):
            return max(steps, boundary_steps(self.boundaries, along, self._start[0], maturity))

    def flaw(self, maturity: float) -> str | None:
        along = self._coefficients(maturity).along_the_first
        with np.errstate(all="ignore"):
            return repulsion(self.boundaries, along, self._start[0])

    def least_order(self, scheme: str, maturity: float) -> float:
        # Under superlinear growth the paths that go far are stiffer than the grid, and are tamed.
        return 0.5 if self.rough(maturity) or self._coefficients(maturity).superlinear else 1.0

    def rough(self, maturity: float) -> bool:
        return not all(map(self._is_regular, self.functions))

    def _is_regular(self, function: Coefficient) -> bool:
        """Roots and quotients are harmless if no state can reach zero."""
        return function.regular or (function.continuous and all(self._coefficients(1).positive))

    def may_explode(self, maturity: float) -> bool:
        walker, steps = functools.partial(self._walker, maturity), self._survey(maturity)
        return self._coefficients(maturity).may_explode(walker, steps.implicit_steps)

    def caveat(self, scheme: str, maturity: float) -> str | None:
        if self.boundaries or not self.rough(maturity) or not self._survey(maturity).sticks:
            return None
        ends = "(0, None)" if self._start[0] > 0 else "(None, 0)"
        return (
            "paths step past zero and stick there, with no drift and no noise. That leaves a bias "
            f"of order √h, which is slow to remove; to stop them at zero, pass absorb={ends}"
        )

    def infinite_variance(self, maturity: float) -> str | None:
        adds_sizes = self.jumps and not self.jumps.effect and len(self.boundaries) < 2
        if self.jumps and adds_sizes and self.jumps.lacks_moment(lambda size: size.clip(0) ** 2):
            return "the jumps have so heavy an upper tail that the state has no second moment"
        return None

    def jump(self, timeline: Timeline) -> Formulas:
        x, effects = [*map(state, range(self.assets))], self.functions[2:]
        if not effects:
            return {0: x[0] + SIZE} if self.jumps else {}
        pairs = enumerate(zip(effects[0].on([timeline.time, *x, SIZE]), x, strict=True))
        return {j: where(HAS_JUMPED > 0, after, before, SMOOTH) for j, (after, before) in pairs}

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        linearised = self._survey(maturity).linearised
        return linearised.responses(maturity - times) if linearised else None

    def change_times(self, maturity: float) -> np.ndarray:
        return np.concatenate([self.breaks, *(f.breaks(maturity) for f in self.functions)])

    @property
    def functions(self) -> tuple[Coefficient, ...]:
        return self._compiled.functions

    def with_functions(self, change: Callable[[Coefficient], Coefficient]) -> Self:
        functions = tuple(map(change, self.functions))
        copy = replace(self, _compiled=self._compiled._replace(functions=functions))
        check.assign(copy, _in_unit=self._in_unit, _survey=self._survey, _traps=self._traps)
        return copy

    def check_functions(self, maturity: float) -> None:
        @functools.cache
        def states() -> np.ndarray:
            scheme = self.safe_scheme(maturity)
            steps = max(32, 1 << self.stable_steps(scheme, maturity).bit_length())
            return self._walker(maturity, scheme).visited(min(steps, _MOST_CHECKED_STEPS))

        agree = [function.check_on(maturity, states) for function in self.functions]
        if not all(agree):  # what was learnt from a wrong trace is void
            for cache in "_in_unit", "_survey", "_traps", "_walker":
                vars(self).pop(cache, None)

    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        drift, diffusion, *_ = self.functions
        x, dw = [*map(state, range(self.assets))], [*map(increment, range(self._noises))]
        make = {
            "euler": self._euler,
            "milstein": self._milstein,
            "platen": self._platen,
            "implicit": self._implicit,
        }
        return make[scheme](Equation(drift, diffusion, timeline.time, x, dw), timeline)

    def _euler(self, equation: Equation, timeline: Timeline) -> Scheme:
        scheme = self._scheme("euler", sde_steps.euler(equation, H), equation, timeline)
        shiftable = self._is_scalar and self._is_regular(equation.diffusion)
        return replace(scheme, own_noises=[{0: 1.0}] if shiftable else None)

    def _milstein(self, equation: Equation, timeline: Timeline) -> Scheme:
        return self._scheme("milstein", sde_steps.milstein(equation, H), equation, timeline)

    def _platen(self, equation: Equation, timeline: Timeline) -> Scheme:
        step = platen(equation, H, starts_positive=self._start[0] > 0 and not self.jumps)
        return replace(
            self._scheme("platen", step.after, equation, timeline),
            weak_order=2.0 if step.commutes and not self.rough(timeline.maturity) else 1.0,
            strong_order=1.0 if self._is_scalar else 0.5,
            logarithmic=step.logarithmic,
            asset_directions=step.asset_directions,
        )

    def _implicit(self, equation: Equation, timeline: Timeline) -> Scheme:
        corrected = self._is_scalar and self._is_regular(equation.diffusion)
        known = self._coefficients(timeline.maturity)
        after = sde_steps.implicit(
            equation, H, known.sizes, known.positive, corrected, self._least_pivot
        )
        scheme = self._scheme("implicit", after, equation, timeline)
        return replace(scheme, strong_order=1.0 if corrected else 0.5)

    def _scheme(
        self, name: str, after: list[Node], equation: Equation, timeline: Timeline
    ) -> Scheme:
        """The scheme whose step ends at `after`, unless an absorbing state stops it."""
        start = {j: timeline.parameter(x0, "x0", j) for j, x0 in enumerate(self._start)}
        step: Formulas = dict(enumerate(after))
        for trap in self._traps(timeline.maturity):
            step[trap.component] = trap.stopped(equation, step[trap.component])
        return Scheme(Machine(start, step, self._noises), **vars(_PROPERTIES[name]))

    @property
    def _start(self) -> np.ndarray:
        return np.array(self.x0, ndmin=1)

    def _coefficients(self, maturity: float) -> Coefficients:
        return self._in_unit(time_unit(maturity))

    # These caches are cached properties, so that `Portable` leaves them out of a pickle.

    @functools.cached_property
    def _in_unit(self) -> Callable[[float], Coefficients]:
        drift, diffusion, *_ = self.functions
        terms = self._start, drift, diffusion, self.boundaries, bool(self.jumps)
        return functools.cache(functools.partial(Coefficients, *terms))

    @functools.cached_property
    def _traps(self) -> Callable[[float], list[Trap]]:
        return functools.cache(lambda maturity: self._coefficients(maturity).traps(maturity))

    @functools.cached_property
    def _survey(self) -> Callable[[float], Survey]:
        @functools.cache
        def survey(maturity: float) -> Survey:
            walker = functools.partial(self._walker, maturity)
            return self._coefficients(maturity).survey(
                walker, maturity, self.change_times(maturity)
            )

        return survey

    @functools.cached_property
    def _walker(self) -> Callable[[float, str], Walker]:
        @functools.lru_cache(maxsize=4)
        def walker(maturity: float, scheme: str) -> Walker:
            machine = self.discretise(scheme, Timeline(maturity)).machine
            machine = replace(machine, step=confined(self.boundaries, machine.step))
            return Walker(machine, range(self.assets), maturity)

        return walker
