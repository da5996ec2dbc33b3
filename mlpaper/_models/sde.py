"""A user's own stochastic differential equation."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _checks as check
from .._jit.compiler import Portable
from .._jit.user_function import UserFunction
from .assets import Named
from .base import Scheme
from .sde_steps import STEPS
from .sde_survey import Coefficients, Survey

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
    rate : float
        Only discounts payoffs.

    Notes
    -----
    Functions of arithmetic, `abs`, and NumPy's `sqrt`, `exp`, `log`, `maximum` and `minimum` become
    vector code as fast as a built-in model's. Others are compiled by Numba if it can, and otherwise
    run as NumPy, with a warning. Compiling freezes the variables that they refer to.

    A payoff without `on` is written on the first component. The schemes are "euler"; "milstein",
    for one component; and "implicit", the linearised trapezoidal rule. A run to a tolerance that
    names none takes the last if a coefficient grows faster than linearly, or the drift
    oscillates stiffly.
    """

    x0: Any
    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    rate: float = 0.0
    # Kept by `dataclasses.replace`, so that a copy with another x0 has the same frozen functions.
    _compiled: Any = field(default=None, repr=False, compare=False, kw_only=True)
    first_is_the_asset = True

    def __post_init__(self) -> None:
        start = self.by_label({"x0": check.labelled("x0", self.x0)})
        check.assign(self, **start, rate=check.number("rate", self.rate))
        made_for = self.drift, self.diffusion, np.shape(self.x0)
        if self._compiled is None or self._compiled[0] != made_for:
            drift = UserFunction("drift", self.drift, self.x0, self.names)
            diffusion = UserFunction("diffusion", self.diffusion, self.x0, self.names)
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
        scalar = np.prod(self._compiled[2].shape) == 1
        return tuple(name for name in STEPS if scalar or name != "milstein")

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        if self.safe_scheme(maturity) == "implicit":
            return ("implicit",)
        explicit = self.schemes[-2::-1]
        stiff = self.stable_steps("euler", maturity) > _DEARER
        return ("implicit", *explicit) if stiff else explicit

    def safe_scheme(self, maturity: float) -> str:
        survey = self._survey(maturity)
        dear = survey.explicit_steps > _DEARER * survey.implicit_steps
        return "implicit" if dear or self._coefficients.superlinear else "euler"

    def stable_steps(self, scheme: str, maturity: float) -> int:
        survey = self._survey(maturity)
        return survey.implicit_steps if scheme == "implicit" else survey.explicit_steps

    def least_order(self, scheme: str, maturity: float) -> float:
        # Under superlinear growth the paths that go far are stiffer than the grid, and are tamed.
        return 0.5 if self.rough(maturity) or self._coefficients.superlinear else 1.0

    def rough(self, maturity: float) -> bool:
        return not all(map(self._is_regular, self._compiled[1:]))

    def may_explode(self, maturity: float) -> bool:
        stable = self.stable_steps("implicit", maturity)
        return self._coefficients.may_explode(self.discretise("implicit"), maturity, stable)

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        linearised = self._survey(maturity).linearised
        return linearised.responses(maturity - times) if linearised else None

    def discretise(self, scheme: str) -> Scheme:
        (advance, strong_order), (_, drift, diffusion) = STEPS[scheme], self._compiled
        size = self.assets
        columns = diffusion.shape[1] if len(diffusion.shape) == 2 else 1
        factors = columns if len(diffusion.shape) == 2 else size
        parameters = np.array([size, factors, 1 if factors == 1 else columns], float)
        room = size * (1 + columns) + 2 * (scheme == "milstein")
        work = drift.work + (2 * strong_order) * diffusion.work + 0.04 * size * (1 + columns)
        if scheme == "implicit":
            known = self._coefficients
            milstein = size * columns == 1 and self._is_regular(diffusion)
            parameters = np.concatenate([parameters, known.sizes, known.positive, [milstein]])
            strong_order, work = (
                strong_order * (1 + milstein),
                work + milstein * (diffusion.work + 0.3),
            )
            room += size * (size + 1) + 1
            work += size * (drift.work + 0.4 + 0.05 * size + 0.02 * size**2)
        return Scheme(
            advance,
            parameters=parameters,
            initial=np.append(self.x0, np.zeros(room)),
            factors=factors,
            weak_order=1.0,
            strong_order=strong_order,
            random=True,
            arithmetic=work,
            links=lambda dtype: [drift.address(dtype), diffusion.address(dtype)],
        )

    def _is_regular(self, function: UserFunction) -> bool:
        """Roots and quotients are harmless to states that cannot reach zero."""
        return function.regular or (function.traced and bool(self._coefficients.positive.all()))

    @functools.cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(np.atleast_1d(self.x0), *self._compiled[1:])

    @functools.cached_property
    def _survey(self) -> Callable[[float], Survey]:
        return functools.cache(
            lambda maturity: self._coefficients.survey(self.discretise, maturity)
        )
