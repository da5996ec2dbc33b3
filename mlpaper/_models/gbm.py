"""Geometric Brownian motion."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._jit.compiler import inline
from .base import Model, Scheme, scalar_advance


@inline
def _euler(p: Any, x: Any, h: float, scale: float, z: Any) -> Any:
    drift, vol, _ = p
    return x + x * (drift * h + (vol * scale) * z)


@inline
def _milstein(p: Any, x: Any, h: float, scale: float, z: Any) -> Any:
    drift, vol, _ = p
    noise = (vol * scale) * z
    return x + x * ((drift - 0.5 * vol * vol) * h + noise * (1.0 + 0.5 * noise))


_SCHEMES = {"euler": (scalar_advance(_euler), 0.5), "milstein": (scalar_advance(_milstein), 1.0)}


@dataclass(frozen=True)
class GBM(Model):
    """Geometric Brownian motion, dS = (rate - dividend)·S dt + vol·S dW.

    Its schemes are "euler" and "milstein".
    """

    spot: float
    vol: float
    rate: float = 0.0
    dividend: float = 0.0
    schemes = tuple(_SCHEMES)

    def __post_init__(self) -> None:
        check.assign(
            self,
            spot=check.number("spot", self.spot, above=0),
            vol=check.number("vol", self.vol, at_least=0),
            rate=check.number("rate", self.rate),
            dividend=check.number("dividend", self.dividend),
        )

    def discretise(self, scheme: str) -> Scheme:
        advance, strong_order = _SCHEMES[scheme]
        return Scheme(
            advance,
            parameters=np.array([self.rate - self.dividend, self.vol, 0]),
            initial=np.array([self.spot]),
            factors=1,
            weak_order=1.0,
            strong_order=strong_order,
            random=self.vol > 0,
        )
