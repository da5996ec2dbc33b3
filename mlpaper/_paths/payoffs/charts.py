"""Charts: coordinates in which a path between two grid points is close to a Brownian bridge.

A bridge has one volatility, as an Euler step has. Under a step of strong order 1 the volatility
changes with the price, and the chance of a touch is then off until steps are much shorter than the
way to the barrier: a bias that hides from coarse levels. So the price is first mapped to where its
volatility is about constant (an approximation of Lamperti's transform).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._compiler.formulas.functions import TINY, at_least, log_of_positive, poisoned
from ..._compiler.formulas.machine import Formulas
from ..._compiler.formulas.nodes import Node, Value, given
from ..._compiler.formulas.program import flatten

# The "bend" is the volatility's relative change over one standard deviation of the end point.
# Below the least, no chart is worth its cost. Above the most, the pole would be too near the spot.
_LEAST_BEND, _MOST_BEND = 0.02, 3.0
_WIDTH = 0.3  # in standard deviations; it keeps the chart's slope finite for paths at the pole


class Chart:
    """Maps a price to a coordinate, and back by `price`. This base class is the identity."""

    def __call__(self, price: Node) -> Node:
        return price

    def stretch(self, price: Node) -> Value:
        """The price's move for a unit move of the coordinate."""
        return 1.0

    def price(self, coordinate: Node) -> Node:
        return coordinate


class _Logarithm(Chart):
    def __call__(self, price: Node) -> Node:
        return poisoned(log_of_positive(at_least(price, TINY)), price)

    def price(self, coordinate: Node) -> Node:
        return np.exp(coordinate)


@dataclass(frozen=True, eq=False)
class _InverseSinh(Chart):
    """arcsinh((price - pole)/width): logarithmic far from the pole, and linear near it.

    The pole is the price at which the volatility, extended as a straight line, would be zero.
    """

    pole: Node
    width: Node

    def __call__(self, price: Node) -> Node:
        return LOGS((price - self.pole + self.stretch(price)) / self.width)

    def stretch(self, price: Node) -> Value:
        gap = price - self.pole
        return np.sqrt(gap * gap + self.width * self.width)

    def price(self, coordinate: Node) -> Node:
        return self.pole + self.width * np.sinh(coordinate)


PRICES, LOGS = Chart(), _Logarithm()


def lamperti(loadings: Sequence[Node], start: Formulas, maturity: float) -> Chart:
    """The chart for a first asset with these volatilities, which are formulas of the states."""
    flat, spot, h = flatten([*loadings]), float(start[0].value), 1e-8 * maturity
    firsts = [column[0] for column in flat.leaves["column"]]  # parameters on the first interval

    def volatility(price: float) -> float:
        states = [price if key == 0 else start[key].value for key in flat.leaves["state"]]
        arrays = {"state": np.reshape(states, (-1, 1)), "column": np.c_[firsts]}
        times = {"time": [0.0], "step": [h], "scale": [h**0.5]}
        values = flat.program.evaluate({**flat.leaves, **arrays, **times})
        return float(np.linalg.norm([np.mean(value) for value in values]))

    deviation = volatility(spot) * maturity**0.5
    if not 0 < deviation < np.inf:
        return PRICES
    low, high = (volatility(spot + k * 1e-3 * deviation) for k in (-1, 1))
    bend = np.clip((high - low) / (high + low + TINY) / 1e-3, -_MOST_BEND, _MOST_BEND)
    if not abs(bend) > _LEAST_BEND:
        return PRICES
    return _InverseSinh(given(spot - deviation / bend.round(4)), given(_WIDTH * deviation))
