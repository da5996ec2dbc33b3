"""The coordinate in which a path is taken for a Brownian bridge between two grid points.

A bridge has one volatility, as an Euler step has. Under a step of strong order 1 the volatility
changes with the price, and the chance of a touch is then off until steps are much shorter than the
way to the barrier: a bias that hides from coarse levels. So the price is first mapped to where its
volatility is about level (Lamperti's map).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._formulas.functions import TINY, at_least, log_of_positive, poisoned
from .._formulas.machine import Formulas
from .._formulas.nodes import Node, given
from .._formulas.program import flatten

# Relative changes of the volatility over one deviation of the end point.
_LEAST_BEND, _MOST_BEND = 0.02, 3.0
_WIDTH = 0.3  # in those deviations: paths may pass the pole, and must not race there


class Chart:
    """The price itself."""

    def __call__(self, price: Node) -> Any:
        return price

    def stretch(self, price: Node) -> Any:
        """The price's move for a unit move of the coordinate."""
        return 1.0

    def price(self, coordinate: Node) -> Any:
        return coordinate


class _Logarithm(Chart):
    def __call__(self, price: Node) -> Any:
        return poisoned(log_of_positive(at_least(price, TINY)), price)

    def price(self, coordinate: Node) -> Any:
        return np.exp(coordinate)


@dataclass(frozen=True, eq=False)
class _InverseSinh(Chart):
    """A logarithm of the distance from the pole, which is straight within `width` of it."""

    pole: Node
    width: Node

    def __call__(self, price: Node) -> Any:
        return LOGS((price - self.pole + self.stretch(price)) / self.width)

    def stretch(self, price: Node) -> Any:
        return np.hypot(price - self.pole, self.width)  # type: ignore[call-overload]

    def price(self, coordinate: Node) -> Any:
        return self.pole + self.width * np.sinh(coordinate)


PRICES, LOGS = Chart(), _Logarithm()


def levelling(loadings: Sequence[Node], start: Formulas, maturity: float) -> Chart:
    """The chart for a first asset with these volatilities, which are formulas of the states."""
    flat, spot, h = flatten([*loadings]), float(start[0].value), 1e-8 * maturity

    def volatility(price: float) -> float:
        states = [price if key == 0 else start[key].value for key in flat.leaves["state"]]
        leaves: Any = {"state": np.reshape(states, (-1, 1)), "column": np.c_[firsts]}
        leaves |= {"time": [0.0], "step": [h], "scale": [h**0.5]}
        values = flat.program.evaluate(flat.leaves | leaves)
        return float(np.linalg.norm([np.mean(value) for value in values]))

    firsts = [column[0] for column in flat.leaves["column"]]
    if not 0 < (deviation := volatility(spot) * maturity**0.5) < np.inf:
        return PRICES
    low, high = (volatility(spot + k * 1e-3 * deviation) for k in (-1, 1))
    bend = np.clip((high - low) / (high + low + TINY) / 1e-3, -_MOST_BEND, _MOST_BEND)
    if not abs(bend) > _LEAST_BEND:
        return PRICES
    return _InverseSinh(given(spot - deviation / bend.round(4)), given(_WIDTH * deviation))
