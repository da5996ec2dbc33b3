"""The loss of a book of options on one asset or two, by quadrature over the scenarios."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from .laws import Law, NoTruth, checked, lognormal, phi


class Holding(NamedTuple):
    """One asset, and the rows of the book that are on it."""

    spot: float
    vol: float
    rows: list[dict[str, Any]]

    def value(self, spot: Any, rate: float, time: float) -> Any:
        total = 0.0
        for row in self.rows:
            price = spot
            if row["kind"] != "stock":
                left = row["maturity"] - time
                law = lognormal(spot * np.exp(rate * left), max(self.vol * np.sqrt(left), 1e-12))
                price = np.exp(-rate * left) * law.value(row["kind"], row["strike"])
            total = total + row["quantity"] * price
        return total


def book_loss(
    holdings: list[Holding], rho: float, rate: float, drift: float, horizon: float
) -> Law:
    """It values "above" and "call" only. Its `point` is the quantile of so many deviations."""
    today = sum(holding.value(holding.spot, rate, 0) for holding in holdings)
    rho = rho if len(holdings) > 1 else 0
    own = np.sqrt(1 - rho**2)

    def owed(holding: Holding, z: np.ndarray) -> np.ndarray:
        law = lognormal(holding.spot * np.exp(drift * horizon), holding.vol * np.sqrt(horizon))
        return -holding.value(law.point(z), rate, horizon)  # type: ignore[arg-type]

    def on_grid(nodes: int) -> Law:
        z = np.linspace(-9, 9, 16 * nodes + 1)
        first, other, rest, weights = owed(holdings[0], z), np.zeros(1), np.zeros(1), np.ones(1)
        if len(holdings) > 1:
            other = z[::16]
            rest, weights = owed(holdings[1], other), phi(other) * (other[1] - other[0])
        turns = np.flatnonzero(np.diff(np.diff(first) > 0)) + 1
        if len(turns) > 100:
            raise NoTruth("the book's value is flat to rounding")

        def above(threshold: float) -> float:
            chance = 0.0
            for i, j in pairwise([0, *turns, len(z) - 1]):
                side = 1 if first[j] > first[i] else -1
                losses, normals = first[i : j + 1][::side], z[i : j + 1][::side]
                root = np.interp(threshold - today - rest, losses, normals)
                tails = ndtr(side * (rho * other - np.array([root, 0 * root + normals[-1]])) / own)
                chance += weights @ (tails[0] - tails[1])
            return chance

        def value(kind: str, threshold: float) -> float:
            if kind == "above":
                return above(threshold)
            every = 12 if len(holdings) > 1 else 1
            given = phi((z[::every, None] - rho * other) / own) * (z[every] - z[0]) / own
            excess = np.maximum(first[::every, None] + rest + (today - threshold), 0)
            return (given * excess).sum(0) @ weights

        def point(deviations: float) -> float:
            low, high = today + first.min() + rest.min(), today + first.max() + rest.max()
            pad = 1e-9 * (high - low)
            if not pad > 0:
                raise NoTruth("the loss is zero")
            return brentq(
                lambda c: above(c) - ndtr(-deviations),
                low - pad,
                high + pad,
                xtol=1e-300,
                disp=False,
            )

        return Law(value, point)

    return checked(on_grid(1200), on_grid(850))
