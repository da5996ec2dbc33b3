"""The Heston model of stochastic volatility. Its steps are in `heston_steps.py`.

The second moment of the asset is exp(A + B·v0), where B solves the Riccati equation
B' = ½ξ²B² + (2ρξ - κ)·B + 1 from B = 0. It is infinite once B has blown up (Andersen and Piterbarg,
Moment explosions in stochastic volatility models).
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ... import _checks as check
from ..._compiler.formulas.functions import held
from ..._compiler.formulas.linearity import lines_in
from ..._compiler.formulas.machine import Formulas, Machine
from ..._compiler.formulas.nodes import ONE, SCALE, ZERO, H, Node, Value, increment, state
from .assets import Assets, Correlation, PerAsset
from .base import Scheme
from .curves import Rate
from .heston_fourier import exceedance
from .heston_steps import METHODS, VARIANTS, Asset, Method, sum_of_squares
from .jumps import Jumps
from .square_root import SquareRoot, can_split, is_near_the_switch
from .stability import explicit_steps, square_root_order
from .timeline import Timeline

_SQUARE_ROOT = "kappa", "theta", "xi"
_VARIANCE = "v0", *_SQUARE_ROOT, "rho"
_MOST_OU_FACTORS = _MOST_FIRST_STEPS = 64


def _explosion_time(kappa: float, xi: float, rho: float) -> float:
    """When B blows up, for constant parameters."""
    b = 2 * rho * xi - kappa
    discriminant = b * b - 2 * xi * xi
    root = math.sqrt(abs(discriminant))
    if discriminant < 0:
        return 2 * math.atan2(root, b) / root
    if b <= 0:
        return math.inf
    return 2 * math.atanh(root / b) / root if root else 2 / b


def _explodes(lengths: np.ndarray, kappa: np.ndarray, xi: np.ndarray, rho: np.ndarray) -> bool:
    """True if B blows up, for parameters that are constant on intervals of these lengths.

    B is the ratio of the two components of a linear system, and blows up when the second is zero.
    """
    from scipy.linalg import expm

    ratio = np.array([0.0, 1.0])
    for length, k, x, r in np.transpose([lengths, kappa, xi, rho])[::-1]:
        parts = math.ceil(length * (k + x)) + 1  # so short that none can hold two zeros
        flow = expm(np.array([[2 * r * x - k, 1], [-0.5 * x * x, 0]]) * length / parts)
        for _ in range(parts):
            ratio = flow @ ratio
            if ratio[1] <= 0:
                return True
            ratio /= ratio[1]
    return False


def _volatilities(step: Node, rho: Node) -> list[Value] | None:
    """The volatility on each noise of a single asset whose step is s·exp(growth).

    The growth's slope in the second noise holds the variance's average over the whole step, which
    can be far from the variance at its start.
    """
    if (np.abs(rho.value) == 1).any():
        return None
    growth = step.args[1].args[0]
    lines = lines_in([growth], lambda x: (x, ONE if (x.op, x.detail) == ("noise", 1) else ZERO))
    second = lines[id(growth)][1] / SCALE
    return [second * (rho / np.sqrt(1 - rho**2)), second]


@dataclass(frozen=True)
class Heston(Assets):
    """dS = (rate - dividend)·S dt + √v·S dB and dv = kappa·(theta - v) dt + xi·√v dW.

    B and W have correlation `rho`. With several assets `correlation` is that of the B's, and each
    W is `rho` times its own B plus a Brownian motion independent of all else.

    The schemes are "full_truncation", "partial_truncation" and "reflection" (Euler steps that
    differ at negative variances); "abr" and "qe" (moment matching); "nv" (Ninomiya–Victoir, of weak
    order 2, which becomes "qe" if n = 4·kappa·theta/xi² is below 1); and "ou", which writes the
    variance of one asset as a sum of n squared Ornstein–Uhlenbeck processes, for sparse grids.

    A `Curve` can stand for any parameter but `spot`, `v0` and `correlation`. One asset may have
    `jumps`, as in Bates's model; see `Jumps`.
    """

    spot: PerAsset
    v0: PerAsset
    kappa: PerAsset
    theta: PerAsset
    xi: PerAsset
    rho: PerAsset
    rate: Rate = 0.0
    dividend: PerAsset = 0.0
    correlation: Correlation = None
    jumps: Jumps | None = field(default=None, kw_only=True, metadata=check.ADDED)
    schemes = tuple(METHODS)
    positive_scheme = "qe"

    def __post_init__(self) -> None:
        bounds = {name: {"at_least": 0.0} for name in ("v0", *_SQUARE_ROOT)}
        self.check_assets(**bounds, rho={"at_least": -1, "at_most": 1})

    def _method(self, scheme: str, maturity: float) -> Method:
        """Where the splitting of second order does not apply, QE steps stand in for it."""
        method = (METHODS | VARIANTS)[scheme]
        if method.properties.weak_order == 2 and not self._can_split(maturity):
            return METHODS["qe"]
        return method

    def _can_split(self, maturity: float) -> bool:
        _, kappa, theta, xi, _ = self._variance(maturity)
        return can_split(kappa, theta, xi)

    def violates_feller(self, maturity: float) -> bool:
        """True if xi² > 2·kappa·theta at some time, so that a variance can reach zero."""
        _, kappa, theta, xi, _ = self._variance(maturity)
        return bool((xi**2 > 2 * kappa * theta).any())

    def stable_steps(self, scheme: str, maturity: float) -> int:
        v0, kappa, theta, _, _ = self._variance(maturity)
        method = METHODS[scheme]
        if method.properties.logarithmic:
            return explicit_steps(-kappa / 2, 0.0, maturity)
        rates = np.append(-kappa / (2 if method.as_squares else 1), self.growth(maturity))
        return explicit_steps(rates, max(v0.max(), theta.max()), maturity)

    def first_steps(self, scheme: str, maturity: float) -> int:
        """Enough that a step's noise is at most five times the variance, in any unit of time."""
        v0, _, theta, xi, _ = self._variance(maturity)
        for_xi = xi.max() ** 2 * maturity / (25 * max(v0.max(), theta.max()) or math.inf)
        return max(self.stable_steps(scheme, maturity), min(math.ceil(for_xi), _MOST_FIRST_STEPS))

    def least_order(self, scheme: str, maturity: float) -> float:
        method = self._method(scheme, maturity)
        if method.feller_share is None:
            # A step's average variances overstate the covariance of two assets, by a share O(h).
            return method.properties.weak_order if self.mixing is None else 1.0
        v0, kappa, theta, xi, _ = self._variance(maturity)
        order = square_root_order(v0, kappa, theta, xi, maturity)
        return order * method.feller_share if order < 1 else order

    def infinite_variance(self, maturity: float) -> str | None:
        if reason := super().infinite_variance(maturity):
            return reason
        _, kappa, _, xi, rho = self._variance(maturity)
        if len(kappa) > 1:
            lengths = np.diff(self.piece_ends(maturity), prepend=0)
            if any(_explodes(lengths, *own) for own in zip(kappa.T, xi.T, rho.T, strict=True)):
                return "the asset's second moment explodes before then"
            return None
        soonest = min(map(_explosion_time, kappa[0], xi[0], rho[0]))
        if soonest > maturity:
            return None
        return f"the asset's second moment explodes after {soonest:.3g} years"

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        return ("nv", "qe") if self._can_split(maturity) else ("qe",)

    def differentiable_scheme(self, scheme: str, maturity: float) -> str:
        """A QE step from a variance of zero to zero has no noise, which derivatives divide by."""
        is_qe = self._method(scheme, maturity) is METHODS["qe"]
        return "floored_qe" if is_qe and self.violates_feller(maturity) else scheme

    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        v0, kappa, theta, xi, rho = self._variance(timeline.maturity)
        method, count = self._method(scheme, timeline.maturity), self.assets
        start: Formulas = {}
        step: Formulas = {}
        own_noises = []
        for j in range(count):
            start[j] = timeline.parameter(self.value_of("spot", j), "spot", j)
            start["v", j] = timeline.parameter(self.value_of("v0", j), "v0", j)
            asset, noises = self._asset(timeline, j)
            step[j], step["v", j] = method.step(asset, state(j), state(("v", j)), H)
            own_noises.append(noises)

        logarithmic, perfectly_correlated = method.properties.logarithmic, (abs(rho) == 1).any()
        shiftable = logarithmic and not perfectly_correlated and (kappa * theta).all()
        splits = (METHODS | VARIANTS)[scheme].properties.weak_order == 2
        switching = _SQUARE_ROOT if splits and is_near_the_switch(kappa, theta, xi) else ()
        general = Scheme(
            Machine(start, step, 2 * count, self.mixing),
            random=bool((v0 + kappa * theta).any()),
            asset_directions=self._asset_directions(rho[-1]),
            volatilities=_volatilities(step[0], asset.rho) if logarithmic and count == 1 else None,
            own_noises=own_noises if shiftable else None,
            hidden=("rho", *switching) if perfectly_correlated else switching,
            switching=switching,
            **vars(method.properties),
        )
        return self._as_squares(general, asset) if method.as_squares and xi.any() else general

    def _asset(self, timeline: Timeline, j: int) -> tuple[Asset, dict[int, Value]]:
        """Asset j's symbols, and its entry in `Scheme.own_noises`."""
        drift, kappa, theta, xi, rho = self.symbols(timeline, j, *_SQUARE_ROOT, "rho").values()
        variance, apart = SquareRoot(kappa, theta, xi), np.sqrt(1 - rho**2)
        first, second = increment(j), increment(self.assets + j)
        if self.assets == 1:
            # The variance has the first noise, as in the paper on numerical smoothing.
            return Asset(drift, variance, rho, first, apart * second), {1: 1.0}
        # The assets have the first noises, which are the ones that `correlation` mixes.
        dv, rest = held(rho * first + apart * second), apart**2 * first - rho * apart * second
        return Asset(drift, variance, rho, dv, rest), {j: apart, self.assets + j: -rho}

    def _asset_directions(self, rho: np.ndarray) -> np.ndarray:
        """The combinations of independent normals that are orthogonal to every variance's noise."""
        first, second = (1.0, 0.0) if self.assets == 1 else (rho, np.sqrt(1 - rho**2))
        of_variances = np.hstack([np.c_[first] * self.loadings, second * np.eye(self.assets)])
        return np.linalg.svd(of_variances)[2][self.assets :]

    def caveat(self, scheme: str, maturity: float) -> str | None:
        if not METHODS[scheme].as_squares or not self.piecewise("xi", maturity).any():
            return None
        n = self._ou_factors()
        if n.is_integer():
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
        """v0, kappa, theta, xi and rho, each over (piece, asset)."""
        return [self.piecewise(name, maturity) for name in _VARIANCE]

    def variance_parameters(self) -> list[float]:
        """The first asset's v0, kappa, theta, xi and rho, as `heston_fourier` takes them."""
        return [float(value[0, 0]) for value in self._variance()]

    def _forward_call(self, maturity: float) -> float:
        """The value of a call struck at the forward, as a share of the forward."""
        variance = self.variance_parameters()
        return exceedance(1.0, maturity, variance, 1) - exceedance(1.0, maturity, variance, 0)

    def _ou_factors(self) -> float:
        """n = 4·kappa·theta/xi², the number of squares whose sum has the variance's law."""
        if not all(isinstance(self.value_of(name, 0), float) for name in _SQUARE_ROOT):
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

    def _as_squares(self, general: Scheme, asset: Asset) -> Scheme:
        """For a fractional n, this blends the whole numbers on either side (Remark C.1)."""
        n, spot, v0 = self._ou_factors(), general.machine.start[0], general.machine.start["v", 0]
        dw = [increment(k) for k in range(math.ceil(n) + 1)]

        def with_squares(count: int) -> Scheme:
            keys = [0, *(("root", k) for k in range(count))]
            s, *roots = map(state, keys)
            start: Formulas = {key: np.sqrt(v0 / count) if key else spot for key in keys}
            step = dict(zip(keys, sum_of_squares(asset, s, roots, H, dw), strict=True))
            return replace(
                general,
                machine=Machine(start, step, len(dw)),
                asset_directions=np.eye(len(dw))[-1:],
                hidden=(*general.hidden, *_SQUARE_ROOT),
            )

        blend = None if n.is_integer() else (n % 1, with_squares(math.ceil(n)))
        return replace(with_squares(math.floor(n)), blend=blend)
