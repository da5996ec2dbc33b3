"""Geometric Brownian motion."""

from dataclasses import dataclass
from typing import Any

from .._jit.compiler import inline
from .._jit.elementary import exp
from .assets import Assets
from .base import Scheme
from .stability import explicit_steps
from .steppers import many_assets, single_asset


@inline
def _euler(p: Any, x: Any, h: float, scale: float, z: Any) -> Any:
    drift, vol, _ = p
    return x + x * (drift * h + (vol * scale) * z)


@inline
def _milstein(p: Any, x: Any, h: float, scale: float, z: Any) -> Any:
    drift, vol, _ = p
    noise = (vol * scale) * z
    return x + x * ((drift - 0.5 * vol * vol) * h + noise * (1.0 + 0.5 * noise))


@inline
def _exact(p: Any, x: Any, h: float, scale: float, z: Any) -> Any:
    drift, vol, _ = p
    return x * exp((drift - 0.5 * vol * vol) * h + (vol * scale) * z)


_WIDEST = 15  # the mean then lies further out than scouts go
_SCHEMES = {
    name: (single_asset(step), many_assets(step), strong_order)
    for name, step, strong_order in [
        ("euler", _euler, 0.5),
        ("milstein", _milstein, 1.0),
        ("exact", _exact, 1.0),
    ]
}


@dataclass(frozen=True)
class GBM(Assets):
    """Geometric Brownian motion, dS = (rate - dividend)·S dt + vol·S dW.

    `spot`, `vol` and `dividend` are numbers, or sequences with one for each asset. `correlation`
    is a matrix, or one number for all pairs; without it the assets are independent. The schemes
    are "euler", "milstein" and "exact", which has no error at the grid points.
    """

    spot: Any
    vol: Any
    rate: float = 0.0
    dividend: Any = 0.0
    correlation: Any = None
    schemes = tuple(_SCHEMES)

    def __post_init__(self) -> None:
        self.check_assets(vol={"at_least": 0})

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        return "exact", "milstein"

    def stable_steps(self, scheme: str, maturity: float) -> int:
        if scheme == "exact":
            return 1
        growth = self.rate - self.each("dividend")
        return explicit_steps(growth, self.each("vol").max() ** 2, maturity)

    def infinite_variance(self, maturity: float) -> str | None:
        spread = self.each("vol").max() * maturity**0.5
        return f"vol·√maturity={spread:.3g} puts it beyond reach" if spread > _WIDEST else None

    def discretise(self, scheme: str) -> Scheme:
        single, many, strong_order = _SCHEMES[scheme]
        table = self.table(self.rate - self.each("dividend"), self.each("vol"), 0.0)
        return Scheme(
            single if self.assets == 1 else many,
            parameters=table[1:] if self.assets == 1 else table,
            initial=self.each("spot").copy(),
            factors=self.assets,
            weak_order=1.0,
            strong_order=strong_order,
            logarithmic=scheme == "exact",
            random=bool(self.each("vol").any()),
            arithmetic=self.assets * (0.02 * (self.assets + 2) + 0.45 * (scheme == "exact")),
        )
