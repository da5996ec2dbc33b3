"""The Heston model of stochastic volatility."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .assets import Assets
from .base import Scheme
from .heston_fourier import exceedance
from .heston_steps import ORNSTEIN_UHLENBECK, STEPS
from .stability import explicit_steps, square_root_order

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


@dataclass(frozen=True)
class Heston(Assets):
    """dS = (rate - dividend)·S dt + √v·S dB and dv = kappa·(theta - v) dt + xi·√v dW.

    B and W have correlation `rho`. With several assets `correlation` is that of the B's, and each
    W is `rho` times its own B plus a Brownian motion independent of all else.

    The schemes are "full_truncation", "partial_truncation" and "reflection" (Euler steps that
    differ at negative variances); "abr" and "qe" (moment matching); and "ou", which writes the
    variance of one asset as a sum of n = 4·kappa·theta/xi² squared Ornstein–Uhlenbeck processes.
    Use "qe" when 2·kappa·theta is well below xi², and "ou" for sparse grids.
    """

    spot: Any
    v0: Any
    kappa: Any
    theta: Any
    xi: Any
    rho: Any
    rate: float = 0.0
    dividend: Any = 0.0
    correlation: Any = None
    schemes = (*STEPS, "ou")

    def __post_init__(self) -> None:
        bounds = {name: {"at_least": 0.0} for name in ("v0", "kappa", "theta", "xi")}
        self.check_assets(**bounds, rho={"at_least": -1, "at_most": 1})

    def stable_steps(self, scheme: str, maturity: float) -> int:
        v0, kappa, theta, _, _ = self._variance()
        if scheme == "qe":
            return explicit_steps(-kappa / 2, 0.0, maturity)
        rates = np.append(-kappa / (1 + (scheme == "ou")), self.rate - self.each("dividend"))
        return explicit_steps(rates, max(v0.max(), theta.max()), maturity)

    def first_steps(self, scheme: str, maturity: float) -> int:
        wild = math.ceil(self.each("xi").max() ** 2 * maturity)
        return max(self.stable_steps(scheme, maturity), wild)

    def least_order(self, scheme: str, maturity: float) -> float:
        v0, kappa, theta, xi, _ = self._variance()
        order = 1.0 if scheme in ("qe", "ou") else square_root_order(v0, kappa, theta, xi, maturity)
        return order / 2 if scheme == "reflection" and order < 1 else order

    def infinite_variance(self, maturity: float) -> str | None:
        _, kappa, _, xi, rho = self._variance()
        soonest = min(map(_explosion_time, kappa, xi, rho))
        if soonest > maturity:
            return None
        return f"the asset's second moment explodes after {soonest:.3g} years"

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        """Euler steps are cheap, but their bias falls slowly if the variance often nears zero."""
        v0, kappa, theta, xi, _ = self._variance()
        calm = (xi**2 <= np.maximum(kappa * theta, v0 / 2)).all()
        return ("qe", "full_truncation") if calm else ("qe",)

    def discretise(self, scheme: str) -> Scheme:
        drift, (v0, kappa, theta, xi, rho) = self.rate - self.each("dividend"), self._variance()
        apart, count = np.sqrt(1 - rho**2), self.assets
        # How (shared, private) factors make the variance's increment and the asset's own. One
        # asset has the variance's first, as in the smoothing paper.
        mix = (1.0, 0.0, 0.0, apart) if count == 1 else (rho, apart, apart**2, -rho * apart)
        driving = np.hstack([np.c_[mix[0]] * self.loadings, mix[1] * np.eye(count)])
        advance, growths, arithmetic = STEPS.get(scheme, STEPS["full_truncation"])
        general = Scheme(
            advance,
            parameters=self.table(drift, kappa, theta, xi, rho, *mix),
            initial=np.concatenate([self.each("spot"), v0]),
            factors=2 * count,
            weak_order=1.0,
            strong_order=0.5,
            logarithmic=scheme == "qe",
            random=bool((v0 + kappa * theta).any()),
            arithmetic=count * (arithmetic + 0.02 * (count - 1)),
            asset_directions=np.linalg.svd(driving)[2][count:],
            growths=growths,
        )
        # With ξ = 0 the variance is not random, and needs no factors.
        return self._as_squares(general) if scheme == "ou" and xi.any() else general

    def caveat(self, scheme: str, maturity: float) -> str | None:
        if scheme != "ou" or not self.each("xi").any() or (n := self._ou_factors()).is_integer():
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

    def _variance(self) -> list[np.ndarray]:
        return [self.each(name) for name in ("v0", "kappa", "theta", "xi", "rho")]

    def variance_parameters(self) -> list[float]:
        """Those of the first asset, as `heston_fourier` takes them."""
        return [float(value[0]) for value in self._variance()]

    def _forward_call(self, maturity: float) -> float:
        variance = self.variance_parameters()
        return exceedance(1.0, maturity, variance, 1) - exceedance(1.0, maturity, variance, 0)

    def _ou_factors(self) -> float:
        _, kappa, theta, xi, _ = self._variance()
        n = round(float(4 * kappa[0] * theta[0] / xi[0] ** 2), 9) if self.assets == 1 else math.nan
        if not 1 <= n <= _MOST_OU_FACTORS:
            found = f"n={n:.4g}" if self.assets == 1 else f"there are {self.assets} assets"
            raise ValueError(
                f'scheme="ou" needs one asset, and n = 4·kappa·theta/xi² from 1 to '
                f'{_MOST_OU_FACTORS}, but {found}; use scheme="qe"'
            )
        return n

    def _as_squares(self, general: Scheme) -> Scheme:
        """For a fractional n, the blend of the whole numbers on either side (Remark C.1)."""
        n = self._ou_factors()
        (spot, v0), (_, drift, kappa, _, xi, rho) = general.initial, general.parameters[:6]
        factors = math.ceil(n) + 1

        def with_squares(count: int) -> Scheme:
            return replace(
                general,
                advance=ORNSTEIN_UHLENBECK,
                parameters=np.array([drift, kappa, xi, rho, count, factors]),
                initial=np.append(spot, np.full(factors - 1, np.sqrt(v0 / count))),
                factors=factors,
                arithmetic=0.15 * factors + (0.3 if n > 1 else 0),
                asset_directions=np.eye(factors)[-1:],
                growths=None,
            )

        blend = None if n.is_integer() else (n % 1, with_squares(math.ceil(n)))
        return replace(with_squares(math.floor(n)), blend=blend)
