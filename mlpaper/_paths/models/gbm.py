"""Geometric Brownian motion, with Euler's, Milstein's and exact steps.

Each step is a function that `Model` could take as it is.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ... import _checks as check
from ..._compiler.formulas.machine import Machine
from ..._compiler.formulas.nodes import H, Node, T, increment, state
from .assets import Assets, Correlation, PerAsset
from .base import Properties, Scheme
from .jumps import Jumps
from .stability import explicit_steps
from .timeline import Timeline

# With a larger vol·√maturity, the mean comes from paths further out than the tail probes go.
_WIDEST_SPREAD = 15


def _euler(t: Node, s: Node, h: Node, dw: Node, *, drift: Node, vol: Node) -> Node:
    return s + s * (drift * h + vol * dw)


def _milstein(t: Node, s: Node, h: Node, dw: Node, *, drift: Node, vol: Node) -> Node:
    noise = vol * dw
    return s + s * ((drift - 0.5 * vol**2) * h + noise * (1 + 0.5 * noise))


def _exact(t: Node, s: Node, h: Node, dw: Node, *, drift: Node, vol: Node) -> Node:
    return s * np.exp((drift - 0.5 * vol**2) * h + vol * dw)


_STEPS = {"euler": _euler, "milstein": _milstein, "exact": _exact}
_PROPERTIES = {
    "euler": Properties(),
    "milstein": Properties(strong_order=1.0),
    "exact": Properties(
        weak_order=2.0,
        strong_order=1.0,
        exact=True,
        positive=True,
        logarithmic=True,
        conditionally_gaussian=True,
    ),
}


@dataclass(frozen=True)
class GBM(Assets):
    """Geometric Brownian motion, dS = (rate - dividend)·S dt + vol·S dW.

    `spot`, `vol` and `dividend` are numbers, or sequences with one for each asset. `correlation`
    is a matrix, or one number for all pairs; without it the assets are independent. The schemes
    are "euler", "milstein" and "exact", which has no error at the grid points. A `Curve` can
    stand for a volatility, the rate or a dividend. One asset may have `jumps`; see `Jumps`.
    """

    spot: PerAsset
    vol: PerAsset
    rate: Any = 0.0
    dividend: PerAsset = 0.0
    correlation: Correlation = None
    jumps: Jumps | None = field(default=None, kw_only=True, metadata=check.ADDED)
    schemes = tuple(_STEPS)
    positive_scheme = "exact"

    def __post_init__(self) -> None:
        self.check_assets(vol={"at_least": 0})

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        return "exact", "milstein"

    def stable_steps(self, scheme: str, maturity: float) -> int:
        if _PROPERTIES[scheme].exact:
            return 1
        variance = self.piecewise("vol", maturity).max() ** 2
        return explicit_steps(self.growth(maturity), variance, maturity)

    def least_order(self, scheme: str, maturity: float) -> float:
        return _PROPERTIES[scheme].weak_order

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        vols = self.piecewise("vol", maturity).sum(axis=1)
        if not np.ptp(vols):
            return None
        return vols[np.searchsorted(self.piece_ends(maturity), times)][None]

    def infinite_variance(self, maturity: float) -> str | None:
        lengths = np.diff(self.piece_ends(maturity), prepend=0)
        spread = (lengths @ self.piecewise("vol", maturity) ** 2).max() ** 0.5
        if spread > _WIDEST_SPREAD:
            return f"vol·√maturity={spread:.3g} puts it beyond reach"
        return super().infinite_variance(maturity)

    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        declared, start, step = _PROPERTIES[scheme], {}, {}
        for j in range(self.assets):
            parameters = self.symbols(timeline, j, "spot", "vol")
            start[j] = parameters.pop("spot")
            step[j] = _STEPS[scheme](T, state(j), H, increment(j), **parameters)
        vols = self.piecewise("vol", timeline.maturity)
        shiftable = declared.logarithmic and vols.all()
        return Scheme(
            Machine(start, step, self.assets, self.mixing),
            random=bool(vols.any()),
            own_noises=[{j: 1.0} for j in range(self.assets)] if shiftable else None,
            **vars(declared),
        )
