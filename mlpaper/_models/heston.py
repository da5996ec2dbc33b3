"""The Heston model of stochastic volatility."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._formulas.functions import held
from .._formulas.lines import lines_in
from .._formulas.machine import Formulas, Machine
from .._formulas.nodes import ONE, SCALE, ZERO, H, Node, Value, increment, state
from .assets import Assets
from .base import Scheme
from .heston_fourier import exceedance
from .heston_steps import STEPS, VARIANTS, squares
from .square_root import is_near_the_switch, splits
from .stability import explicit_steps, square_root_order
from .timeline import Timeline

_VARIANCE = "v0", "kappa", "theta", "xi", "rho"
_MOST_OU_FACTORS = 64


def _explosion_time(kappa: float, xi: float, rho: float) -> float:
    """When E[S²] becomes infinite (Andersen and Piterbarg, 2007, Moment explosions in stochastic
    volatility models): the time in which B' = ½ξ²B² + bB + 1 runs from zero to infinity."""
    b = 2 * rho * xi - kappa
    discriminant = b * b - 2 * xi * xi
    root = math.sqrt(abs(discriminant))
    if discriminant < 0:
        return 2 * math.atan2(root, b) / root
    if b <= 0:
        return math.inf
    return 2 * math.atanh(root / b) / root if root else 2 / b


def _explodes(lengths: np.ndarray, kappa: np.ndarray, xi: np.ndarray, rho: np.ndarray) -> bool:
    """The same for parameters that change: B is a ratio, whose divisor then passes zero."""
    from scipy.linalg import expm

    ratio = np.array([0.0, 1.0])
    for length, k, x, r in np.transpose([lengths, kappa, xi, rho])[::-1]:
        parts = math.ceil(length * (k + x)) + 1  # each is under half a turn
        flow = expm(np.array([[2 * r * x - k, 1], [-0.5 * x * x, 0]]) * length / parts)
        for _ in range(parts):
            if (ratio := flow @ ratio)[1] <= 0:
                return True
            ratio /= ratio[1]
    return False


def _volatilities(step: Node, rho: Node) -> list[Value] | None:
    """From the variance's average over the whole step, which can be far from where it began."""
    if (np.abs(rho.value) == 1).any():
        return None
    growth = step.args[1].args[0]
    lines = lines_in([growth], lambda x: (x, ONE if (x.op, x.detail) == ("noise", 1) else ZERO))
    own = lines[id(growth)][1] / SCALE
    return [own * (rho / np.sqrt(1 - rho**2)), own]


@dataclass(frozen=True)
class Heston(Assets):
    """dS = (rate - dividend)·S dt + √v·S dB and dv = kappa·(theta - v) dt + xi·√v dW.

    B and W have correlation `rho`. With several assets `correlation` is that of the B's, and each
    W is `rho` times its own B plus a Brownian motion independent of all else.

    The schemes are "full_truncation", "partial_truncation" and "reflection" (Euler steps that
    differ at negative variances); "abr" and "qe" (moment matching); "nv" (Ninomiya–Victoir, of weak
    order 2, which becomes "qe" if n = 4·kappa·theta/xi² is below 1); and "ou", which writes the
    variance of one asset as a sum of n squared Ornstein–Uhlenbeck processes, for sparse grids.

    A `Curve` can stand for any parameter but `spot`, `v0` and `correlation`.
    """

    spot: Any
    v0: Any
    kappa: Any
    theta: Any
    xi: Any
    rho: Any
    rate: Any = 0.0
    dividend: Any = 0.0
    correlation: Any = None
    schemes, positive_scheme = (*STEPS, "ou"), "qe"

    def __post_init__(self) -> None:
        bounds = {name: {"at_least": 0.0} for name in ("v0", "kappa", "theta", "xi")}
        self.check_assets(**bounds, rho={"at_least": -1, "at_most": 1})

    def stable_steps(self, scheme: str, maturity: float) -> int:
        v0, kappa, theta, _, _ = self._variance(maturity)
        if scheme in ("qe", "nv"):
            return explicit_steps(-kappa / 2, 0.0, maturity)
        rates = np.append(-kappa / (1 + (scheme == "ou")), self.growth(maturity))
        return explicit_steps(rates, max(v0.max(), theta.max()), maturity)

    def first_steps(self, scheme: str, maturity: float) -> int:
        wild = math.ceil(self.over("xi", maturity).max() ** 2 * maturity)
        return max(self.stable_steps(scheme, maturity), wild)

    def least_order(self, scheme: str, maturity: float) -> float:
        v0, kappa, theta, xi, _ = self._variance(maturity)
        if scheme == "nv":
            return 2.0 if splits(kappa, theta, xi) else 1.0
        order = 1.0 if scheme in ("qe", "ou") else square_root_order(v0, kappa, theta, xi, maturity)
        return order / 2 if scheme == "reflection" and order < 1 else order

    def infinite_variance(self, maturity: float) -> str | None:
        _, kappa, _, xi, rho = self._variance(maturity)
        if len(kappa) > 1:
            lengths = np.diff(self.pieces(maturity), prepend=0)
            explodes = any(
                _explodes(lengths, *own) for own in zip(kappa.T, xi.T, rho.T, strict=True)
            )
            return "the asset's second moment explodes before then" if explodes else None
        soonest = min(map(_explosion_time, kappa[0], xi[0], rho[0]))
        if soonest > maturity:
            return None
        return f"the asset's second moment explodes after {soonest:.3g} years"

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        _, kappa, theta, xi, _ = self._variance(maturity)
        return ("nv", "qe") if splits(kappa, theta, xi) else ("qe",)

    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        v0, kappa, theta, xi, rhos = self._variance(timeline.maturity)
        unsteady = scheme == "nv" and is_near_the_switch(kappa, theta, xi)
        scheme = "qe" if scheme == "nv" and not splits(kappa, theta, xi) else scheme
        formula, count = (STEPS | VARIANTS).get(scheme, STEPS["full_truncation"]), self.assets
        start: Formulas = {}
        step: Formulas = {}
        own_noises: list[dict[int, Value]] = []
        for j in range(count):
            own = self.symbols(timeline, j, "spot", *_VARIANCE)
            start[j], start["v", j] = own.pop("spot"), own.pop("v0")
            rho, first, second = own["rho"], increment(j), increment(count + j)
            apart = np.sqrt(1 - rho**2)
            # One asset has the variance's noise first, as in the smoothing paper.
            if count == 1:
                dv, rest = first, apart * second
                own_noises.append({1: 1.0})
            else:
                dv, rest = (
                    held(rho * first + apart * second),
                    apart**2 * first - rho * apart * second,
                )
                own_noises.append({j: apart, count + j: -rho})
            step[j], step["v", j] = formula(state(j), state(("v", j)), H, dv, rest, **own)
        mix = (1.0, 0.0) if count == 1 else (rhos[-1], np.sqrt(1 - rhos[-1] ** 2))
        driving = np.hstack([np.c_[mix[0]] * self.loadings, mix[1] * np.eye(count)])
        logarithmic = scheme.endswith(("qe", "nv"))
        shiftable = logarithmic and (abs(rhos) < 1).all() and (kappa * theta).all()
        general = Scheme(
            Machine(start, step, 2 * count, self.mixing),
            weak_order=2.0 if scheme == "nv" else 1.0,
            strong_order=0.5,
            logarithmic=logarithmic,
            random=bool((v0 + kappa * theta).any()),
            asset_directions=np.linalg.svd(driving)[2][count:],
            volatilities=_volatilities(step[0], rho) if logarithmic and count == 1 else None,
            own_noises=own_noises if shiftable else None,
            hidden=("rho",) * bool((abs(rhos) == 1).any()) + ("kappa", "theta", "xi") * unsteady,
        )
        # With ξ = 0 the variance is not random, and needs no factors.
        return self._as_squares(general, timeline) if scheme == "ou" and xi.any() else general

    def differentiable_scheme(self, scheme: str, maturity: float) -> str:
        """A QE step from zero to zero has no noise, by which derivatives would divide."""
        _, kappa, theta, xi, _ = self._variance(maturity)
        scheme = "qe" if scheme == "nv" and not splits(kappa, theta, xi) else scheme
        return "floored_qe" if scheme == "qe" and (xi**2 > 2 * kappa * theta).any() else scheme

    def caveat(self, scheme: str, maturity: float) -> str | None:
        if (
            scheme != "ou"
            or not self.over("xi", maturity).any()
            or (n := self._ou_factors()).is_integer()
        ):
            return None
        theta, share = self.each("theta")[0], n % 1
        models = [replace(self, theta=theta * k / n) for k in (math.floor(n), math.ceil(n))]
        low, high, true = (model._forward_call(maturity) for model in (*models, self))
        return (
            f'scheme="ou" needs a whole n = 4·kappa·theta/xi², but n={n:.4g}, so it interpolates '
            f"between {math.floor(n)} and {math.ceil(n)}. That error, "
            f"{((1 - share) * low + share * high) / true - 1:+.1e} of an at-the-money call, "
            'does not shrink with the step and is not in the error bar. Use scheme="qe" to avoid it'
        )

    def _variance(self, maturity: float = math.inf) -> list[np.ndarray]:
        """Each over (piece, asset)."""
        return [self.over(name, maturity) for name in _VARIANCE]

    def variance_parameters(self) -> list[float]:
        """Those of the first asset, as `heston_fourier` takes them."""
        return [float(value[0, 0]) for value in self._variance()]

    def _forward_call(self, maturity: float) -> float:
        variance = self.variance_parameters()
        return exceedance(1.0, maturity, variance, 1) - exceedance(1.0, maturity, variance, 0)

    def _ou_factors(self) -> float:
        if not all(isinstance(self.of(name, 0), float) for name in ("kappa", "theta", "xi")):
            raise ValueError('scheme="ou" takes no Curve for kappa, theta or xi; use scheme="qe"')
        _, kappa, theta, xi, _ = self.variance_parameters()
        n = round(4 * kappa * theta / xi**2, 9) if self.assets == 1 else math.nan
        if not 1 <= n <= _MOST_OU_FACTORS:
            found = f"n={n:.4g}" if self.assets == 1 else f"there are {self.assets} assets"
            raise ValueError(
                f'scheme="ou" needs one asset, and n = 4·kappa·theta/xi² from 1 to '
                f'{_MOST_OU_FACTORS}, but {found}; use scheme="qe"'
            )
        return n

    def _as_squares(self, general: Scheme, timeline: Timeline) -> Scheme:
        """For a fractional n, the blend of the whole numbers on either side (Remark C.1)."""
        n, own = self._ou_factors(), self.symbols(timeline, 0, "spot", "v0", "kappa", "xi", "rho")
        spot, v0, factors = own.pop("spot"), own.pop("v0"), math.ceil(n) + 1

        def with_squares(count: int) -> Scheme:
            keys = [0, *(("root", k) for k in range(count))]
            s, *roots = map(state, keys)
            noises = [*map(increment, range(count))]
            after = squares(s, roots, H, noises, increment(factors - 1), **own)
            start: Formulas = {key: np.sqrt(v0 / count) if key else spot for key in keys}
            return replace(
                general,
                machine=Machine(start, dict(zip(keys, after, strict=True)), factors),
                asset_directions=np.eye(factors)[-1:],
                hidden=(*general.hidden, "kappa", "theta", "xi"),
            )

        blend = None if n.is_integer() else (n % 1, with_squares(math.ceil(n)))
        return replace(with_squares(math.floor(n)), blend=blend)
