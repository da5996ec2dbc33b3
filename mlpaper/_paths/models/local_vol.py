"""Local volatility: the model and its steps. `local_vol_survey.py` examines a user's function."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._compiler.formulas.coefficient import Coefficient
from ..._compiler.formulas.derivatives import tangents
from ..._compiler.formulas.functions import at_least, where
from ..._compiler.formulas.machine import Machine
from ..._compiler.formulas.nodes import SMOOTH, ZERO, H, Node, Value, given, increment, state
from . import local_vol_survey as survey
from .assets import Assets, Correlation, PerAsset
from .base import Properties, Scheme
from .curves import Rate, Surface
from .second_order import platen_change
from .stability import NEGLIGIBLE_CHANGE, SCAN, explicit_steps, resolving_steps
from .timeline import Label, Timeline
from .walk import Walker

_SMILE_BOUND = 0.72  # the smile's highest volatility
_NEAR_ZERO = 1e-32  # the lowest price of a logarithmic step, as a share of the spot

Volatility = Callable[[Node, Node], Node]


def _smile(t: Node, s: Node, *, centre: Node, growth: Node) -> Node:
    """(7.3) of Kebaier and Lelong, where `growth` is exp(rate·t)."""
    height, gap = 0.6 * np.exp(-0.05 * np.sqrt(t)), growth * s - centre
    return 1.2 * height - height * np.exp(-0.1 * t) * np.exp(-0.001 * gap * gap)


def _tamed(vol: Volatility, spot: Node, t: Node, s: Node) -> Node:
    """The volatility, capped above the spot so that a step's variance is at most 1.

    The model's own prices come straight back from where the volatility is huge. A step with all
    that variance would take them to zero instead, a bias that hardly falls with the step.
    """
    uncapped = vol(t, s)
    return where(s > spot, -at_least(-uncapped, -1 / np.sqrt(H)), uncapped, SMOOTH)


class _Asset(NamedTuple):
    """One asset's symbols. Each step returns the new price, and the volatility that it used."""

    s: Node
    dw: Node
    drift: Node
    vol: Volatility
    floor: Node

    def euler(self, t: Node, h: Node) -> tuple[Node, Node]:
        vol = self.vol(t, self.s)
        return self.s + self.s * (self.drift * h + vol * self.dw), vol

    def log_euler(self, t: Node, h: Node) -> tuple[Node, Node]:
        vol = self.vol(t, self.s)
        return self._grown(self.drift * h + vol * (self.dw - 0.5 * h * vol)), vol

    def milstein(self, t: Node, h: Node) -> tuple[Node, Node]:
        """Milstein's step of the logarithm. Its extra term is clipped to ±1, like Platen's."""
        vol = self.vol(t, self.s)
        (slopes,) = tangents([vol], lambda x: {0: self.s} if x is self.s else {}, jumps=False)
        extra = 0.5 * vol * slopes.get(0, ZERO) * (self.dw * self.dw - h)
        euler = self.drift * h + vol * (self.dw - 0.5 * h * vol)
        return self._grown(euler - at_least(-at_least(extra, -1.0), -1.0)), vol

    def platen(self, t: Node, h: Node) -> tuple[Node, Node]:
        """Platen's step of the logarithm, with the time held at the middle of the step."""
        middle = t + 0.5 * h

        def coefficients(price: Node) -> list[Node]:
            vol = self.vol(middle, price)
            return [self.drift - 0.5 * vol * vol, vol]

        def probe(moves: list[Node]) -> list[Node]:
            return coefficients(self._grown(trend * h + vol * moves[0]))

        trend, vol = coefficients(self.s)
        euler = trend * h + vol * self.dw
        correction = platen_change([trend, vol], probe, np.ones((1, 1)), h, [self.dw]) - euler
        # Where the volatility runs away within a step, the terms of second order mean nothing.
        # So they are clipped to ±1.
        return self._grown(euler - at_least(-at_least(correction, -1.0), -1.0)), vol

    def _grown(self, growth: Node) -> Node:
        """s·exp(growth). A price that an unbounded volatility drives to zero stays just above."""
        return at_least(self.s * np.exp(at_least(growth, -50.0)), self.floor)


_STEPS = {name: getattr(_Asset, name) for name in ("euler", "log_euler", "milstein", "platen")}
# The positive steps are not declared `logarithmic`, since they do not have the form s·exp(growth).
_PROPERTIES = {
    "euler": Properties(),
    "log_euler": Properties(positive=True),
    "milstein": Properties(strong_order=1.0, positive=True),
    "platen": Properties(weak_order=2.0, strong_order=1.0, positive=True, antithetic=True),
}


class _Frozen(NamedTuple):
    """What a copy with another spot must keep, if it is to have the same volatility surface."""

    made_for: tuple[object, ...] = ()
    """The argument `vol`, and the number of assets."""
    function: Coefficient | None = None
    centres: tuple[float, ...] = ()
    """The first spots, on which the smile is centred."""


@dataclass(frozen=True)
class LocalVol(Assets):
    """dS = (rate - dividend)·S dt + vol(t, S)·S dW, for one asset or several.

    `vol` is a function of the time and one asset's price, compiled as those of `SDE` are; or a
    `Surface`; or "smile", Kebaier and Lelong's
    0.6·(1.2 - exp(-0.1t - 0.001(S·exp(rate·t) - s)²))·exp(-0.05√t), with s the asset's spot.
    The other parameters are those of `GBM`.

    The schemes are "euler"; "log_euler", which steps the logarithm and so stays positive;
    "milstein", which does so with strong order 1; and "platen", with weak order 2 as well.
    "log_euler" is the default where the noise vol·S dies out at zero and zero is within reach, as
    under CEV with an exponent above 0, and where the volatility grows with the price so fast that
    paths run away. Elsewhere Euler's prices cross zero as the equation says.
    """

    spot: PerAsset
    vol: Callable[..., ArrayLike] | Surface | str = "smile"
    rate: Rate = 0.0
    dividend: PerAsset = 0.0
    correlation: Correlation = None
    _surface: _Frozen = field(default=_Frozen(), repr=False, compare=False, kw_only=True)
    # What a bump has added to each asset's volatility.
    _shifts: tuple[float, ...] = field(default=(), repr=False, kw_only=True)
    schemes = tuple(_STEPS)

    def __post_init__(self) -> None:
        self.check_assets()
        made_for, function = (self.vol, self.assets), None
        if self._surface.made_for == made_for:
            return
        if callable(self.vol) and not isinstance(self.vol, Surface):
            function = Coefficient("vol", self.vol, self.each("spot")[0])
            if function.shape:
                raise ValueError(f"vol returns shape {function.shape}; return one number a price")
        elif not (isinstance(self.vol, Surface) or self._is_smile):
            raise ValueError(
                f'vol={self.vol!r} is no volatility surface; pass vol(t, x), a Surface or "smile"'
            )
        check.assign(self, _surface=_Frozen(made_for, function, tuple(self.each("spot"))))

    @property
    def _is_smile(self) -> bool:
        return isinstance(self.vol, str) and self.vol == "smile"

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        if self._is_absorbed(maturity):
            return ("log_euler",)
        if self.positive_scheme and all(function.continuous for function in self.functions):
            return "platen", "log_euler"
        return "euler", "log_euler"

    def fine_scheme(self, maturity: float) -> str | None:
        return "milstein" if "platen" in self.promising_schemes(maturity) else None

    def means(self, times: np.ndarray) -> np.ndarray | None:
        """Under an unbounded volatility the price may be only a local martingale."""
        return None if self._is_unbounded(times[-1]) else super().means(times)

    @property
    def positive_scheme(self) -> str | None:
        spot = self.each("spot").min()
        return "log_euler" if all(survey.stays_positive(f, spot) for f in self.functions) else None

    def safe_scheme(self, maturity: float) -> str:
        """Euler steps leave zero again, with a bias that falls too slowly for any level to show."""
        return "log_euler" if self._is_absorbed(maturity) or self._runs_away(maturity) else "euler"

    def _is_absorbed(self, maturity: float) -> bool:
        spot = float(self.each("spot").min())
        return any(survey.is_absorbed(f, maturity, spot) for f in self.functions)

    def _is_unbounded(self, maturity: float) -> bool:
        spot = float(self.each("spot").max())
        return any(survey.is_unbounded(f, float(maturity), spot) for f in self.functions)

    def _runs_away(self, maturity: float) -> bool:
        spot = float(self.each("spot").max())
        return any(survey.runs_away(f, float(maturity), spot) for f in self.functions)

    def stable_steps(self, scheme: str, maturity: float) -> int:
        growth, vols = self.growth(maturity), self._vols_in_time(maturity)
        if vols is None:
            return explicit_steps(growth, _SMILE_BOUND**2, maturity)
        variances = (vols**2).mean(axis=0)
        breaks, spot = self.change_times(maturity), float(self.each("spot")[0])
        timed = (function for function in self.functions if not function.autonomous)
        return max(
            explicit_steps(growth, variances.max(), maturity),
            resolving_steps(vols**2, NEGLIGIBLE_CHANGE * variances, breaks / maturity),
            *(survey.steps_in_time(function, maturity, spot, *breaks) for function in timed),
        )

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        vols = self._vols_in_time(maturity)
        if vols is None or not np.ptp(vols[:, 0]):
            return None
        return np.interp(times / maturity, SCAN, vols[:, 0])[None]

    def _vols_in_time(self, maturity: float) -> np.ndarray | None:
        """The volatility over (time in `SCAN`, lowest and highest spot). None for the smile."""
        spots = float(self.each("spot").min()), float(self.each("spot").max())
        if isinstance(self.vol, Surface):
            columns = np.transpose([self.vol(t, spots) for t in self.vol.times])
            return np.transpose([np.interp(maturity * SCAN, self.vol.times, c) for c in columns])
        return survey.scanned(self.functions[0], maturity, *spots) if self.functions else None

    def rough(self, maturity: float) -> bool:
        return not all(function.regular for function in self.functions)

    def least_order(self, scheme: str, maturity: float) -> float:
        if self.rough(maturity) or self._runs_away(maturity):
            return 0.5
        # A kink in the price, or the smile's √t, leaves a term below the second order.
        return min(_PROPERTIES[scheme].weak_order, 1.5 if self._is_smile else 1.0)

    def moved(self, label: Label, step: float) -> Self:
        if label.name != "vol":
            return super().moved(label, step)
        shifts = np.add(self._shifts or 0.0, step * (np.arange(self.assets) == label.asset))
        return replace(self, _shifts=tuple(shifts.tolist()))

    def change_times(self, maturity: float) -> np.ndarray:
        of_table = self.vol.times if isinstance(self.vol, Surface) else ()
        of_functions = [function.breaks(maturity) for function in self.functions]
        return np.concatenate([super().change_times(maturity), of_table, *of_functions])

    @property
    def functions(self) -> tuple[Coefficient, ...]:
        return (self._surface.function,) if self._surface.function else ()

    def with_functions(self, change: Callable[[Coefficient], Coefficient]) -> Self:
        function = change(self.functions[0]) if self.functions else None
        return replace(self, _surface=self._surface._replace(function=function))

    def check_functions(self, maturity: float) -> None:
        def prices() -> np.ndarray:
            machine = self.discretise("log_euler", Timeline(maturity)).machine
            extremes = sorted({*self.each("spot").argsort(kind="stable")[[0, -1]].tolist()})
            visits = [Walker(machine, [j], maturity).visited(32) for j in extremes]
            return np.concatenate(visits, axis=2)

        for function in self.functions:
            function.check_on(maturity, prices)

    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        declared, start, step = _PROPERTIES[scheme], {}, {}
        for j in range(self.assets):
            drift, start[j] = self.symbols(timeline, j, "spot").values()
            vol: Volatility = functools.partial(self._vol, timeline, j)
            if declared.positive and self._is_unbounded(timeline.maturity):
                vol = functools.partial(_tamed, vol, given(start[j].value))
            asset = _Asset(state(j), increment(j), drift, vol, given(_NEAR_ZERO * start[j].value))
            step[j], used = _STEPS[scheme](asset, timeline.time, H)
        # The higher terms are quadratic in the noise, so it need not move a price upwards.
        shiftable = declared.positive and declared.strong_order < 1
        own_noises: list[dict[int, Value]] = [{j: 1.0} for j in range(self.assets)]
        return Scheme(
            Machine(start, step, self.assets, self.mixing),
            volatilities=[used] if declared.strong_order == 1 and self.assets == 1 else None,
            own_noises=own_noises if shiftable else None,
            **vars(declared),
        )

    def _vol(self, timeline: Timeline, asset: int, t: Node, s: Node) -> Node:
        """The volatility plus a parallel shift, which is the parameter that vega moves."""
        if isinstance(self.vol, Surface):
            vol = self.vol.formula(t, s)
        elif self.functions:
            (vol,) = self.functions[0].on([t, s])
        else:
            growth = np.exp(timeline.accrued(self.rate, t))
            vol = _smile(t, s, centre=given(self._surface.centres[asset]), growth=growth)
        return vol + timeline.parameter(self._shifts[asset] if self._shifts else 0.0, "vol", asset)
