"""One row of a book."""

from datetime import date
from typing import Any, NamedTuple

SIDES = {"call": 1, "put": -1, "stock": 0}


class Position(NamedTuple):
    row: Any
    asset: int
    side: int
    """1 for a call, -1 for a put, 0 for stock."""
    strike: float
    maturity: float
    quantity: float
    multiplier: float = 1.0
    vol: float | None = None
    """Its own implied volatility."""
    expiry: date | None = None

    @property
    def units(self) -> float:
        return self.quantity * self.multiplier
