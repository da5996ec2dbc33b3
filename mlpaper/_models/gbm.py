"""Geometric Brownian motion."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._formulas.machine import Machine
from .._formulas.nodes import H, Node, increment, state
from .assets import Assets
from .base import Scheme
from .stability import explicit_steps
from .timeline import Timeline


def _euler(s: Node, h: Node, dw: Node, *, drift: Node, vol: Node) -> Node:
    return s + s * (drift * h + vol * dw)


def _milstein(s: Node, h: Node, dw: Node, *, drift: Node, vol: Node) -> Node:
    noise = vol * dw
    return s + s * ((drift - 0.5 * vol**2) * h + noise * (1 + 0.5 * noise))


def _exact(s: Node, h: Node, dw: Node, *, drift: Node, vol: Node) -> Node:
    return s * np.exp((drift - 0.5 * vol**2) * h + vol * dw)


_SCHEMES = {"euler": (_euler, 0.5), "milstein": (_milstein, 1.0), "exact": (_exact, 1.0)}
_WIDEST = 15  # the mean then lies further out than scouts go


@dataclass(frozen=True)
class GBM(Assets):
    """Geometric Brownian motion, dS = (rate - dividend)·S dt + vol·S dW.

    `spot`, `vol` and `dividend` are numbers, or sequences with one for each asset. `correlation`
    is a matrix, or one number for all pairs; without it the assets are independent. The schemes
    are "euler", "milstein" and "exact", which has no error at the grid points. A `Curve` can
    stand for a volatility, the rate or a dividend.
    """

    spot: Any
    vol: Any
    rate: Any = 0.0
    dividend: Any = 0.0
    correlation: Any = None
    schemes, positive_scheme = tuple(_SCHEMES), "exact"

    def __post_init__(self) -> None:
        self.check_assets(vol={"at_least": 0})

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        return "exact", "milstein"

    def stable_steps(self, scheme: str, maturity: float) -> int:
        if scheme == "exact":
            return 1
        return explicit_steps(
            self.growth(maturity), self.over("vol", maturity).max() ** 2, maturity
        )

    def least_order(self, scheme: str, maturity: float) -> float:
        """Exact steps leave only the error of an average between them."""
        return 2.0 if scheme == "exact" else 1.0

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        vols = self.over("vol", maturity).sum(axis=1)
        return vols[np.searchsorted(self.pieces(maturity), times)][None] if np.ptp(vols) else None

    def infinite_variance(self, maturity: float) -> str | None:
        lengths = np.diff(self.pieces(maturity), prepend=0)
        spread = (lengths @ self.over("vol", maturity) ** 2).max() ** 0.5
        return f"vol·√maturity={spread:.3g} puts it beyond reach" if spread > _WIDEST else None

    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        (formula, strong_order), start, step = _SCHEMES[scheme], {}, {}
        for j in range(self.assets):
            own = self.symbols(timeline, j, "spot", "vol")
            start[j] = own.pop("spot")
            step[j] = formula(state(j), H, increment(j), **own)
        vols = self.over("vol", timeline.maturity)
        shiftable = scheme == "exact" and vols.all()
        return Scheme(
            Machine(start, step, self.assets, self.mixing),
            weak_order=self.least_order(scheme, timeline.maturity),
            strong_order=strong_order,
            logarithmic=scheme == "exact",
            random=bool(vols.any()),
            own_noises=[{j: 1.0} for j in range(self.assets)] if shiftable else None,
        )
