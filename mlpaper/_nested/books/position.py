"""One row of a book."""

from collections.abc import Hashable
from datetime import date
from typing import NamedTuple

SIDES = {"call": 1, "put": -1, "stock": 0}


class Position(NamedTuple):
    row: Hashable
    """Where the position was read: a line of a file, or an index of a table."""
    asset: int
    """The asset's place in the model, from 0."""
    side: int
    """1 for a call, -1 for a put, 0 for stock. Long or short is the sign of `quantity`."""
    strike: float
    maturity: float
    """In years from today. Stock has a strike and a maturity of 0."""
    quantity: float
    multiplier: float = 1.0
    vol: float | None = None
    """The position's own implied volatility, or None to use the model's."""
    expiry: date | None = None

    @property
    def units(self) -> float:
        return self.quantity * self.multiplier
