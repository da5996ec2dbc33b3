"""Local volatility."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _checks as check
from .._jit.compiler import Kernel, inline
from .._jit.elementary import exp
from .._jit.memory import at, call
from .._jit.simd import WIDTH, load, maximum, store
from .._jit.user_function import UserFunction, row_kernel
from .assets import Assets
from .base import Advance, Scheme
from .stability import SCAN, explicit_steps, resolving_steps
from .steppers import correlated, kernels

_SMILE_BOUND, _TINY = 0.72, 1e-30


def _smile(p: Any, t: float, x: Any, out: Any, lanes: int) -> None:
    """(7.3) of Kebaier and Lelong. `p` is the asset's drift, its centre s, and the rate."""
    height, growth, depth = 0.6 * np.exp(-0.05 * np.sqrt(t)), np.exp(p[2] * t), np.exp(-0.1 * t)
    for i in range(0, lanes, WIDTH):
        gap = growth * load(x, i) - p[1]
        store(out, i, 1.2 * height - (height * depth) * exp(-0.001 * gap * gap))


@functools.cache
def _smile_kernel(dtype: Any) -> Kernel:
    return row_kernel(_smile, dtype)


@inline
def _euler(x: Any, vol: Any, growth: float, h: float, dw: Any) -> Any:
    return x + x * (growth + vol * dw)


@inline
def _log_euler(x: Any, vol: Any, growth: float, h: float, dw: Any) -> Any:
    # A price that an unbounded volatility drives to zero stays just above it.
    return maximum(x * exp(maximum(growth + vol * (dw - (0.5 * h) * vol), -50.0)), _TINY)


def _advance(step: Any) -> Advance:
    """Parameters: the volatility's kernel, then `Assets.table`. x has one spare row."""

    def advance(
        p: Any, t: float, h: float, scale: float, x: Any, z: Any, shift: Any, steps: int, lanes: int
    ) -> None:
        assets = int(p[1])
        vol = at(x, assets * lanes)
        for n in range(steps):
            for j in range(assets):
                own, row = at(p, 2 + j * (3 + assets)), at(x, j * lanes)
                call(int(p[0]), (own, t + n * h, row, vol, lanes))
                growth = own[0] * h
                for i in range(0, lanes, WIDTH):
                    dw = scale * correlated(at(own, 3), j + 1, z, shift, n * assets, lanes, i)
                    store(row, i, step(load(row, i), load(vol, i), growth, h, dw))

    return kernels(advance)


# A scheme's `advance`, and the declared work that it adds to a step of one asset.
_SCHEMES = {"euler": (_advance(_euler), 0.0), "log_euler": (_advance(_log_euler), 0.5)}


@functools.lru_cache(maxsize=16)
def _through_time(function: UserFunction, maturity: float, *spots: float) -> np.ndarray:
    return np.hstack([function.along(maturity * SCAN, np.array([s])) for s in sorted(set(spots))])


@functools.lru_cache(maxsize=16)
def _absorbed(function: UserFunction, maturity: float, spot: float) -> bool:
    """Whether the price's noise dies out at zero, and zero is within six deviations."""
    logs, gap = np.linspace(-24, 0, 97, retstep=True)
    prices = spot * np.exp(logs)
    for t in maturity * np.array([0.1, 0.5, 0.9]):
        vols = np.abs(function.tried(t, prices[None]))
        with np.errstate(all="ignore"):
            noises, distance = prices * vols, gap * (1 / vols).sum()
        if noises[0] < 0.5 * noises[len(logs) // 2] and distance < 6 * maturity**0.5:
            return True
    return False


@dataclass(frozen=True)
class LocalVol(Assets):
    """dS = (rate - dividend)·S dt + vol(t, S)·S dW, for one asset or several.

    `vol` is a function of the time and one asset's price, compiled as those of `SDE` are. Or it is
    "smile", Kebaier and Lelong's 0.6·(1.2 - exp(-0.1t - 0.001(S·exp(rate·t) - s)²))·exp(-0.05√t),
    with s the asset's spot. The other parameters are those of `GBM`.

    The schemes are "euler" and "log_euler", which steps the logarithm and so stays positive.
    The latter is the default where the noise vol·S dies out at zero, as under CEV with an exponent
    above 0. Elsewhere prices cross zero as the equation says, except under "log_euler".
    """

    spot: Any
    vol: Any = "smile"
    rate: float = 0.0
    dividend: Any = 0.0
    correlation: Any = None
    # The smile's centres, or the compiled function. A copy with another spot keeps the surface.
    _surface: Any = field(default=None, repr=False, compare=False, kw_only=True)
    schemes = tuple(_SCHEMES)

    def __post_init__(self) -> None:
        self.check_assets()
        if self._surface is not None and self._surface[0] == (self.vol, self.assets):
            return
        function = None
        if callable(self.vol):
            function = UserFunction("vol", self.vol, self.each("spot")[0])
            if function.shape:
                raise ValueError(f"vol returns shape {function.shape}; return one number a price")
        elif not (isinstance(self.vol, str) and self.vol == "smile"):
            raise ValueError(
                f'vol={self.vol!r} is no volatility surface; pass vol(t, x) or "smile"'
            )
        check.assign(self, _surface=((self.vol, self.assets), function, self.each("spot")))

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        return ("log_euler",) if self.safe_scheme(maturity) == "log_euler" else self.schemes

    def safe_scheme(self, maturity: float) -> str:
        """Euler steps leave zero again, with a bias that falls too slowly for any level to show."""
        function, spot = self._surface[1], float(self.each("spot").min())
        return "log_euler" if function and _absorbed(function, maturity, spot) else "euler"

    def stable_steps(self, scheme: str, maturity: float) -> int:
        growth, vols = self.rate - self.each("dividend"), self._vols(maturity)
        if vols is None:
            return explicit_steps(growth, _SMILE_BOUND**2, maturity)
        variances = (vols**2).mean(axis=0)
        steps = explicit_steps(growth, variances.max(), maturity)
        return max(steps, resolving_steps(vols**2, 0.02 * variances))

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        vols = self._vols(maturity)
        if vols is None or not np.ptp(vols[:, 0]):
            return None
        return np.interp(times / maturity, SCAN, vols[:, 0])[None]

    def _vols(self, maturity: float) -> np.ndarray | None:
        """A user's volatility through time, at the lowest and highest spots."""
        function, spots = self._surface[1], self.each("spot")
        return function and _through_time(
            function, maturity, float(spots.min()), float(spots.max())
        )

    def rough(self, maturity: float) -> bool:
        return self.least_order("euler", maturity) < 1

    def least_order(self, scheme: str, maturity: float) -> float:
        function = self._surface[1]
        return 0.5 if function and not function.regular else 1.0

    def discretise(self, scheme: str) -> Scheme:
        _, function, centres = self._surface
        advance, extra = _SCHEMES[scheme]
        return Scheme(
            advance,
            parameters=self.table(self.rate - self.each("dividend"), centres, self.rate),
            initial=np.append(self.each("spot"), 0.0),
            factors=self.assets,
            weak_order=1.0,
            strong_order=0.5,
            random=True,
            arithmetic=self.assets
            * ((function.work if function else 0.5) + extra + 0.02 * (self.assets + 4)),
            links=lambda dtype: [
                function.address(dtype) if function else _smile_kernel(dtype).address
            ],
        )
