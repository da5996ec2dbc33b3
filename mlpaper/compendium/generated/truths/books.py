"""The loss of a book of options on one asset or two, by quadrature over the scenarios.

Given the second asset's normal, the loss is piecewise monotone in the first asset's. On each piece
it exceeds a threshold on an interval, whose probability is a difference of normal tails. The second
normal is integrated by the trapezoidal rule.
"""

from itertools import pairwise
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from .laws import Law, NoTruth, black, checked, phi


class Row(TypedDict):
    """A position, as `Portfolio` takes it."""

    asset: int
    kind: str
    quantity: float
    strike: NotRequired[float]
    maturity: NotRequired[float]


class Holding(NamedTuple):
    """One asset, and the rows of the book that are on it."""

    spot: float
    vol: float
    rows: list[Row]

    def value(self, spot: np.ndarray, rate: float, time: float) -> np.ndarray:
        """The Black–Scholes value of the rows at `time`, for each of the asset's prices."""
        total = np.zeros(spot.shape)
        for row in self.rows:
            price = spot
            if row["kind"] != "stock":
                left = row["maturity"] - time
                forward, std = spot * np.exp(rate * left), max(self.vol * np.sqrt(left), 1e-12)
                price = np.exp(-rate * left) * black(row["kind"], forward, std, row["strike"])
            total = total + row["quantity"] * price
        return total


def book_loss(
    holdings: list[Holding], rho: float, rate: float, drift: float, horizon: float
) -> Law:
    """The law of the loss at the horizon, for the kinds "above" and "call" only.

    Its `point(z)` is the exact quantile at the probability Φ(z).
    """
    today = np.sum([holding.value(np.array(holding.spot), rate, 0) for holding in holdings])
    rho = rho if len(holdings) > 1 else 0
    cond_std = np.sqrt(1 - rho**2)  # the first asset's normal has this std, given the second's

    def minus_value(holding: Holding, z: np.ndarray) -> np.ndarray:
        forward, std = holding.spot * np.exp(drift * horizon), holding.vol * np.sqrt(horizon)
        return -holding.value(forward * np.exp(std * (z - std / 2)), rate, horizon)

    def on_grid(nodes: int) -> Law:
        z = np.linspace(-9, 9, 16 * nodes + 1)
        # The loss is today + first + rest. `other` holds the nodes of the second asset's normal.
        first = minus_value(holdings[0], z)
        other, rest, weights = np.zeros(1), np.zeros(1), np.ones(1)
        if len(holdings) > 1:
            other = z[::16]
            rest, weights = minus_value(holdings[1], other), phi(other) * (other[1] - other[0])
        turns = np.flatnonzero(np.diff(np.diff(first) > 0)) + 1
        if len(turns) > 100:
            raise NoTruth("the book's value is flat to rounding")

        def above(threshold: float) -> float:
            chance = 0.0
            for i, j in pairwise([0, *turns, len(z) - 1]):
                side = 1 if first[j] > first[i] else -1
                losses, normals = first[i : j + 1][::side], z[i : j + 1][::side]
                root = np.interp(threshold - today - rest, losses, normals)
                ends = np.array([root, np.full_like(root, normals[-1])])
                tails = ndtr(side * (rho * other - ends) / cond_std)
                chance += weights @ (tails[0] - tails[1])
            return chance

        def value(kind: str, threshold: float) -> float:
            if kind == "above":
                return above(threshold)
            every = 12 if len(holdings) > 1 else 1
            mass = phi((z[::every, None] - rho * other) / cond_std) * (z[every] - z[0]) / cond_std
            excess = np.maximum(first[::every, None] + rest + (today - threshold), 0)
            return (mass * excess).sum(0) @ weights

        def point(z_score: float) -> float:
            low, high = today + first.min() + rest.min(), today + first.max() + rest.max()
            pad = 1e-9 * (high - low)
            if not pad > 0:
                raise NoTruth("the loss is zero")
            tail = ndtr(-z_score)
            return brentq(lambda c: above(c) - tail, low - pad, high + pad, xtol=1e-300, disp=False)

        return Law(value, point)

    return checked(on_grid(1200), on_grid(850))
