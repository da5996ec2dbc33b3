"""Local volatility."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .. import _checks as check
from .._formulas.coefficient import Coefficient
from .._formulas.functions import at_least, where
from .._formulas.machine import Machine
from .._formulas.nodes import SMOOTH, H, Node, given, increment, state
from .assets import Assets
from .base import Scheme
from .curves import Surface
from .second_order import change
from .stability import SCAN, cycle_steps, explicit_steps, resolving_steps
from .timeline import Timeline
from .walk import Walker

_SMILE_BOUND = 0.72
_NEAR_ZERO = 1e-32  # of the spot


def _smile(t: Node, s: Node, *, centre: Node, growth: Node) -> Node:
    """(7.3) of Kebaier and Lelong, where `growth` is exp(rate·t)."""
    height, gap = 0.6 * np.exp(-0.05 * np.sqrt(t)), growth * s - centre
    return 1.2 * height - height * np.exp(-0.1 * t) * np.exp(-0.001 * gap * gap)


def _euler(s: Node, h: Node, dw: Node, *, drift: Node, vol: Node, floor: Node) -> Node:
    return s + s * (drift * h + vol * dw)


def _log_euler(s: Node, h: Node, dw: Node, *, drift: Node, vol: Node, floor: Node) -> Node:
    return _grown(s, drift * h + vol * (dw - 0.5 * h * vol), floor)


def _grown(s: Node, growth: Node, floor: Node) -> Node:
    """A price that an unbounded volatility drives to zero stays just above it."""
    return at_least(s * np.exp(at_least(growth, -50.0)), floor)


def _platen(
    s: Node, h: Node, dw: Node, *, drift: Node, vol: Callable[[Node], Node], floor: Node
) -> tuple[Node, Node]:
    """In the logarithm. It also gives the volatility at the start."""

    def row(price: Node) -> list[Node]:
        own = vol(price)
        return [drift - 0.5 * own * own, own]

    def probe(moves: list[Node]) -> list[Node]:
        return row(_grown(s, trend * h + spread * moves[0], floor))

    trend, spread = now = row(s)
    euler = trend * h + spread * dw
    # Where the volatility runs away within a step, the terms of second order mean nothing.
    rest = change(now, probe, np.ones((1, 1)), h, [dw]) - euler
    return _grown(s, euler - at_least(-at_least(rest, -1.0), -1.0), floor), spread


def _tamed(vol: Callable[[Node, Node], Node], spot: Node, t: Node, s: Node) -> Node:
    """Above the spot, a step's variance is at most 1.

    The model's own prices come straight back from where the volatility is huge. A step with all
    that variance would take them to zero instead, a bias that hardly falls with the step.
    """
    own = vol(t, s)
    return where(s > spot, -at_least(-own, -1 / np.sqrt(H)), own, SMOOTH)


_SCHEMES = {"euler": _euler, "log_euler": _log_euler}


@functools.lru_cache(maxsize=16)
def _through_time(function: Coefficient, maturity: float, *spots: float) -> np.ndarray:
    return _along(function, maturity * SCAN, spots)


def _along(function: Coefficient, times: np.ndarray, spots: Iterable[float]) -> np.ndarray:
    return np.hstack([function.along(times, np.array([s])) for s in sorted(set(spots))])


@functools.lru_cache(maxsize=16)
def _steps_in_time(function: Coefficient, maturity: float, spot: float, *breaks: float) -> int:
    """A factor that changes in time may be hidden at the spot, so prices around it are tried."""
    spread = min(np.sqrt(np.mean(_through_time(function, maturity, spot) ** 2) * maturity), 1) / 2
    spots, shares = spot * np.exp([-spread, 0, spread]), np.array(breaks) / maturity
    variances = _through_time(function, maturity, *spots) ** 2
    scale = variances.mean(axis=0)
    return max(
        resolving_steps(variances, 0.02 * scale, shares),
        cycle_steps(lambda t: _along(function, maturity * t, spots) ** 2, scale, shares),
    )


@functools.lru_cache(maxsize=16)
def _is_unbounded(function: Coefficient, maturity: float, spot: float) -> bool:
    """Whether the volatility keeps growing with the price."""
    near, far = (
        np.abs(function.at(np.array([maturity * SCAN, np.full(len(SCAN), price)])))
        for price in spot * np.exp([6.0, 12.0])
    )
    return not (far <= 1.5 * near).all()


@functools.lru_cache(maxsize=16)
def _runs_away(function: Coefficient, maturity: float, spot: float) -> bool:
    """Whether such a volatility brings the highest prices within six deviations."""
    logs, gap = np.linspace(0, 24, 385, retstep=True)
    vols = np.abs(function.tried(maturity / 2, spot * np.exp(logs)[None]))
    with np.errstate(all="ignore"):
        return bool(gap * (1 / vols).sum() < 6 * maturity**0.5)


@functools.lru_cache(maxsize=16)
def _absorbed(function: Coefficient, maturity: float, spot: float) -> bool:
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

    `vol` is a function of the time and one asset's price, compiled as those of `SDE` are; or a
    `Surface`; or "smile", Kebaier and Lelong's
    0.6·(1.2 - exp(-0.1t - 0.001(S·exp(rate·t) - s)²))·exp(-0.05√t), with s the asset's spot.
    The other parameters are those of `GBM`.

    The schemes are "euler"; "log_euler", which steps the logarithm and so stays positive; and
    "platen", which does so with weak order 2. "log_euler" is the default where the noise vol·S
    dies out at zero and zero is within reach, as under CEV with an exponent above 0, and where the
    volatility grows with the price so fast that paths run away. Elsewhere Euler's
    prices cross zero as the equation says.
    """

    spot: Any
    vol: Any = "smile"
    rate: Any = 0.0
    dividend: Any = 0.0
    correlation: Any = None
    # The smile's centres, or the compiled function. A copy with another spot keeps the surface.
    _surface: Any = field(default=None, repr=False, compare=False, kw_only=True)
    schemes = (*_SCHEMES, "platen")

    def __post_init__(self) -> None:
        self.check_assets()
        if self._surface is not None and self._surface[0] == (self.vol, self.assets):
            return
        function = None
        if isinstance(self.vol, Surface):
            pass
        elif callable(self.vol):
            function = Coefficient("vol", self.vol, self.each("spot")[0])
            if function.shape:
                raise ValueError(f"vol returns shape {function.shape}; return one number a price")
        elif not (isinstance(self.vol, str) and self.vol == "smile"):
            raise ValueError(
                f'vol={self.vol!r} is no volatility surface; pass vol(t, x), a Surface or "smile"'
            )
        check.assign(self, _surface=((self.vol, self.assets), function, self.each("spot")))

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        if self._absorbs(maturity):
            return ("log_euler",)
        if self.positive_scheme and all(function.continuous for function in self.functions):
            return "platen", "log_euler"
        return tuple(_SCHEMES)

    def means(self, times: np.ndarray) -> np.ndarray | None:
        """Under a volatility that grows without bound, a price can lose part of its mean."""
        return None if self._has(_is_unbounded, times[-1]) else super().means(times)

    def _has(self, trait: Callable[[Coefficient, float, float], bool], maturity: float) -> bool:
        spot = float(self.each("spot").max())
        return any(trait(function, float(maturity), spot) for function in self.functions)

    @property
    def positive_scheme(self) -> str | None:
        spot = self.each("spot").min()
        prices = spot * np.exp([[-24.0, -12.0]])
        noises = (prices[0] * np.abs(f.tried(0.0, prices)) for f in self.functions)
        return "log_euler" if all(low <= 0.5 * high for low, high in noises) else None

    def safe_scheme(self, maturity: float) -> str:
        """Euler steps leave zero again, with a bias that falls too slowly for any level to show."""
        return "log_euler" if self._absorbs(maturity) or self._is_wild(maturity) else "euler"

    def _absorbs(self, maturity: float) -> bool:
        return any(_absorbed(f, maturity, float(self.each("spot").min())) for f in self.functions)

    def _is_wild(self, maturity: float) -> bool:
        return self._has(_is_unbounded, maturity) and self._has(_runs_away, maturity)

    def stable_steps(self, scheme: str, maturity: float) -> int:
        growth, vols = self.growth(maturity), self._vols(maturity)
        if vols is None:
            return explicit_steps(growth, _SMILE_BOUND**2, maturity)
        variances = (vols**2).mean(axis=0)
        breaks, spot = self.jumps(maturity), float(self.each("spot")[0])
        return max(
            explicit_steps(growth, variances.max(), maturity),
            resolving_steps(vols**2, 0.02 * variances, breaks / maturity),
            *(
                _steps_in_time(f, maturity, spot, *breaks)
                for f in self.functions
                if not f.autonomous
            ),
        )

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        vols = self._vols(maturity)
        if vols is None or not np.ptp(vols[:, 0]):
            return None
        return np.interp(times / maturity, SCAN, vols[:, 0])[None]

    def _vols(self, maturity: float) -> np.ndarray | None:
        """A user's volatility through time, at the lowest and highest spots."""
        function, spots = self._surface[1], self.each("spot")
        if isinstance(self.vol, Surface):
            surface, ends = self.vol, (spots.min(), spots.max())
            columns = np.transpose([surface(t, ends) for t in surface.times])
            return np.transpose([np.interp(maturity * SCAN, surface.times, c) for c in columns])
        return function and _through_time(
            function, maturity, float(spots.min()), float(spots.max())
        )

    def rough(self, maturity: float) -> bool:
        return not all(function.regular for function in self.functions)

    def least_order(self, scheme: str, maturity: float) -> float:
        function = self._surface[1]
        if function and (not function.regular or self._is_wild(maturity)):
            return 0.5
        # A kink in the price, or the smile's √t, leaves a term below the second order.
        return 1.5 if scheme == "platen" and self.vol == "smile" else 1.0

    def jumps(self, maturity: float) -> np.ndarray:
        own = [function.breaks(maturity) for function in self.functions]
        return np.concatenate(
            [super().jumps(maturity), self.vol.times if isinstance(self.vol, Surface) else (), *own]
        )

    @property
    def functions(self) -> tuple[Coefficient, ...]:
        return (self._surface[1],) if self._surface[1] else ()

    def with_functions(self, change: Callable[[Coefficient], Coefficient]) -> Self:
        made_for, function, centres = self._surface
        return replace(self, _surface=(made_for, function and change(function), centres))

    def check_functions(self, maturity: float) -> None:
        def prices() -> np.ndarray:
            machine = self.discretise("log_euler", Timeline(maturity)).machine
            ends = sorted({*self.each("spot").argsort(kind="stable")[[0, -1]].tolist()})
            return np.concatenate(
                [Walker(machine, [j], maturity).visited(32) for j in ends], axis=2
            )

        for function in self.functions:
            function.check_on(maturity, prices)

    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        start, step = {}, {}
        for j in range(self.assets):
            own = self.symbols(timeline, j, "spot")
            start[j], t = own.pop("spot"), timeline.time
            own["floor"] = given(_NEAR_ZERO * start[j].value)
            vol = functools.partial(self._vol, timeline, j)
            if scheme != "euler" and self._has(_is_unbounded, timeline.maturity):
                vol = functools.partial(_tamed, vol, given(start[j].value))
            if scheme == "platen":
                middle = functools.partial(vol, t + 0.5 * H)
                step[j], spread = _platen(state(j), H, increment(j), vol=middle, **own)
            else:
                step[j] = _SCHEMES[scheme](state(j), H, increment(j), vol=vol(t, state(j)), **own)
        return Scheme(
            Machine(start, step, self.assets, self.mixing),
            weak_order=2.0 if scheme == "platen" else 1.0,
            strong_order=1.0 if scheme == "platen" else 0.5,
            random=True,
            volatilities=[spread] if scheme == "platen" and self.assets == 1 else None,
            own_noises=[{j: 1.0} for j in range(self.assets)] if scheme == "log_euler" else None,
        )

    def _vol(self, timeline: Timeline, asset: int, t: Node, s: Node) -> Node:
        """With a parallel shift of zero, to take derivatives by."""
        _, function, centres = self._surface
        if isinstance(self.vol, Surface):
            vol = self.vol.formula(t, s)
        elif function:
            vol = function.on([t, s])[0]
        else:
            growth = np.exp(timeline.accrued(self.rate, t))
            vol = _smile(t, s, centre=given(centres[asset]), growth=growth)
        return vol + timeline.parameter(0.0, "vol", asset)
