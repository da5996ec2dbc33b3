"""A user's own stochastic differential equation."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .. import _checks as check
from .._formulas.coefficient import Coefficient
from .._formulas.machine import Formulas, Machine
from .._formulas.nodes import H, Node, increment, state
from .._jit.compiler import Portable
from .assets import Named
from .base import Scheme
from .curves import number_or_curve
from .sde_steps import Equation, euler, implicit, milstein
from .sde_structure import platen
from .sde_survey import Coefficients, Survey
from .timeline import Timeline, time_unit
from .traps import Trap
from .walk import Walker

_MOST_CHECKED_STEPS = 1 << 14
_MOST_PROBED = 64  # states times noises, beyond which "platen" is slow to compile and to run
_DEARER = 4  # the implicit scheme must save this many Euler steps for each of its own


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
        Times at which the functions change suddenly, for the grid to hold. Most are found without.

    Notes
    -----
    The functions are traced into vector code as fast as a built-in model's, with their branches,
    tables and calls of `math` and NumPy. That freezes the variables that they refer to. One that
    cannot be traced, or whose trace differs from it on some paths, runs as Python, with a warning.

    A payoff without `on` is written on the first component. The schemes are "euler"; "milstein",
    for one component; "platen", for compiled functions, which has weak order 2 if the noises
    commute; and "implicit", the linearised trapezoidal rule. A run to a tolerance that names none
    takes the last if a coefficient grows faster than linearly, or the drift oscillates stiffly.
    A path that reaches a state with no drift and no noise, such as a population of zero, stays.
    """

    x0: Any
    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    rate: Any = 0.0
    breaks: Any = field(default=(), metadata=check.ADDED)
    # Kept by `dataclasses.replace`, so that a copy with another x0 has the same frozen functions.
    _compiled: Any = field(default=None, repr=False, compare=False, kw_only=True)
    first_is_the_asset = True

    def __post_init__(self) -> None:
        start = self.by_label({"x0": check.labelled("x0", self.x0)})
        check.assign(self, **start, rate=number_or_curve("rate", self.rate))
        given = [self.breaks] if np.isscalar(self.breaks) else self.breaks
        check.assign(
            self, breaks=check.times("breaks", given, False) if check.any_given(given) else ()
        )
        made_for = self.drift, self.diffusion, np.shape(self.x0)
        if self._compiled is None or self._compiled[0] != made_for:
            drift = Coefficient("drift", self.drift, self.x0, self.names)
            diffusion = Coefficient("diffusion", self.diffusion, self.x0, self.names)
            check.assign(self, _compiled=(made_for, drift, diffusion))
        shape, (_, drift, diffusion) = np.shape(self.x0), self._compiled
        if drift.shape != shape:
            raise ValueError(f"drift returns shape {drift.shape}; return that of x0, {shape}")
        if diffusion.shape[:1] != shape or len(diffusion.shape) > 2 * len(shape):
            raise ValueError(
                f"diffusion returns shape {diffusion.shape}; return that of x0, {shape}, or for a "
                "sequence x0 a matrix with a row for each component"
            )

    @property
    def assets(self) -> int:
        return int(np.size(self.x0))

    @property
    def schemes(self) -> tuple[str, ...]:  # type: ignore[override]
        lacks = {
            "milstein": np.prod(self._compiled[2].shape) > 1,
            "platen": not all(function.flat for function in self.functions),
        }
        return tuple(n for n in ("euler", "milstein", "platen", "implicit") if not lacks.get(n))

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        if self.safe_scheme(maturity) == "implicit":
            return ("implicit",)
        explicit = [name for name in ("milstein", "euler") if name in self.schemes]
        stiff = self.stable_steps("euler", maturity) > _DEARER
        others = ("implicit", *explicit) if stiff else tuple(explicit)
        small = self.assets * self._noises <= _MOST_PROBED
        if "platen" not in self.schemes or not small:
            return others
        if not self.rough(maturity):
            return "platen", others[0]
        # Its probes can leave a rough function's domain, and it is of no higher order there.
        return (*others, "platen") if all(f.continuous for f in self.functions) else others

    @property
    def _noises(self) -> int:
        shape = self._compiled[2].shape
        return shape[1] if len(shape) == 2 else self.assets

    def safe_scheme(self, maturity: float) -> str:
        survey = self._survey(maturity)
        dear = survey.explicit_steps > _DEARER * survey.implicit_steps
        return "implicit" if dear or self._examined(maturity).superlinear else "euler"

    def stable_steps(self, scheme: str, maturity: float) -> int:
        survey = self._survey(maturity)
        return survey.implicit_steps if scheme == "implicit" else survey.explicit_steps

    def least_order(self, scheme: str, maturity: float) -> float:
        # Under superlinear growth the paths that go far are stiffer than the grid, and are tamed.
        return 0.5 if self.rough(maturity) or self._examined(maturity).superlinear else 1.0

    def rough(self, maturity: float) -> bool:
        return not all(map(self._is_regular, self._compiled[1:]))

    def may_explode(self, maturity: float) -> bool:
        stable = self.stable_steps("implicit", maturity)
        return self._examined(maturity).may_explode(
            functools.partial(self._walker, maturity), stable
        )

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        linearised = self._survey(maturity).linearised
        return linearised.responses(maturity - times) if linearised else None

    def jumps(self, maturity: float) -> np.ndarray:
        return np.concatenate([self.breaks, *(f.breaks(maturity) for f in self.functions)])

    @property
    def functions(self) -> tuple[Coefficient, ...]:
        return self._compiled[1:]

    def with_functions(self, change: Callable[[Coefficient], Coefficient]) -> Self:
        copy = replace(self, _compiled=(self._compiled[0], *map(change, self.functions)))
        check.assign(
            copy, _coefficients=self._coefficients, _survey=self._survey, _traps=self._traps
        )
        return copy

    def check_functions(self, maturity: float) -> None:
        @functools.cache
        def states() -> np.ndarray:
            scheme = self.safe_scheme(maturity)
            steps = min(
                max(32, 1 << self.stable_steps(scheme, maturity).bit_length()), _MOST_CHECKED_STEPS
            )
            return self._walker(maturity, scheme).visited(steps)

        agree = [function.check_on(maturity, states) for function in self.functions]
        for name in () if all(agree) else ("_coefficients", "_survey", "_traps", "_walker"):
            vars(self).pop(name, None)

    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        (drift, diffusion), size, factors = self.functions, self.assets, self._noises
        start = {j: timeline.parameter(x0, "x0", j) for j, x0 in enumerate(np.ravel(self.x0))}
        x, dw = [*map(state, range(size))], [*map(increment, range(factors))]
        arguments, second_order = (
            (Equation(drift, diffusion), timeline.time, x, H, dw),
            scheme == "milstein",
        )
        if scheme == "platen":
            step = platen(*arguments, positive=start[0].value > 0)
            return Scheme(
                Machine(start, self._stopped(step.after, timeline), factors),
                weak_order=2.0 if step.commutes and not self.rough(timeline.maturity) else 1.0,
                strong_order=1.0 if size * factors == 1 else 0.5,
                random=True,
                logarithmic=step.logarithmic,
                asset_directions=step.own,
            )
        if scheme == "implicit":
            second_order = size * factors == 1 and self._is_regular(diffusion)
            known = self._examined(timeline.maturity)
            after = implicit(
                *arguments, sizes=known.sizes, positive=known.positive, corrected=second_order
            )
        else:
            after = (milstein if second_order else euler)(*arguments)
        shiftable = scheme == "euler" and size * factors == 1 and self._is_regular(diffusion)
        return Scheme(
            Machine(start, self._stopped(after, timeline), factors),
            weak_order=1.0,
            strong_order=1.0 if second_order else 0.5,
            random=True,
            own_noises=[{0: 1.0}] if shiftable else None,
        )

    @functools.cached_property
    def _walker(self) -> Callable[[float, str], Walker]:
        @functools.lru_cache(maxsize=4)
        def walker(maturity: float, scheme: str) -> Walker:
            machine = self.discretise(scheme, Timeline(maturity)).machine
            return Walker(machine, range(self.assets), maturity)

        return walker

    def _is_regular(self, function: Coefficient) -> bool:
        """Roots and quotients are harmless to states that cannot reach zero."""
        return function.regular or (function.continuous and bool(self._examined(1).positive.all()))

    @functools.cached_property
    def _coefficients(self) -> Callable[[float], Coefficients]:
        return functools.cache(
            functools.partial(Coefficients, np.atleast_1d(self.x0), *self._compiled[1:])
        )

    def _examined(self, maturity: float) -> Coefficients:
        return self._coefficients(time_unit(maturity))

    @functools.cached_property
    def _traps(self) -> Callable[[float], list[Trap]]:
        return functools.cache(lambda maturity: self._examined(maturity).traps(maturity))

    def _stopped(self, after: list[Node], timeline: Timeline) -> Formulas:
        step: Formulas = dict(enumerate(after))
        equation, x = Equation(*self.functions), [*map(state, range(self.assets))]
        for trap in self._traps(timeline.maturity):
            step[trap.component] = trap.stopped(equation, timeline.time, x, step[trap.component])
        return step

    @functools.cached_property
    def _survey(self) -> Callable[[float], Survey]:
        return functools.cache(
            lambda maturity: self._examined(maturity).survey(
                functools.partial(self._walker, maturity), maturity, self.jumps(maturity)
            )
        )
