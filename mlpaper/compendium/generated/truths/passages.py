"""Paths that stop at a level: on dates, or as soon as they touch it."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import solve_banded

from .diffusions import talbot
from .laws import agreed, gauss, phi


def survivors(
    growth: float, vol: float, dates: np.ndarray, wall: float, side: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Before each date, the log returns of a GBM's paths and their masses, by quadrature.

    A path stops on the first date on which it is above the log return `wall` (`side` 1), or below.
    """
    logs, mass = np.zeros(1), np.ones(1)
    gaps = np.diff(dates, prepend=0)
    for date, gap in zip(dates, gaps, strict=True):
        yield logs, mass
        centre, spread = (growth - vol**2 / 2) * date, vol * np.sqrt(date)
        edges = centre + spread * np.linspace(-9, 9 + spread, int(20 * np.sqrt(date / gaps.min())))
        y, weights = gauss(np.union1d(edges[side * (edges - wall) < 0], wall))
        moves = (y[:, None] - logs - (growth - vol**2 / 2) * gap) / (vol * np.sqrt(gap))
        logs, mass = y, weights * (phi(moves) @ mass) / (vol * np.sqrt(gap))


def discounted_touch(growth: float, vol: float, rate: float, wall: float, time: float) -> float:
    """E[exp(-rate·τ); τ < time] for a GBM's first touch of the log return `wall`."""
    t, weights = gauss(np.append(0, np.geomspace(1e-7 * time, time, 300)))
    gap = (wall - (growth - vol**2 / 2) * t) / (vol * np.sqrt(t))
    return float(weights @ (np.exp(-rate * t) * abs(wall) / (vol * t**1.5) * phi(gap)))


def staying_below(
    start: float, drift: Callable[[np.ndarray], np.ndarray], wall: float, low: float, time: float
) -> float:
    """The chance that dY = drift(Y) dt + dW stays below the wall, by the backward equation.

    Paths must hardly ever reach `low`. The solution is inverted from its Laplace transform.
    """

    def on_grid(cells: int) -> float:
        y, h = np.linspace(low, wall, cells + 1, retstep=True)
        up, down = (0.5 / h**2 + side * drift(y[:-1]) / (2 * h) for side in (1, -1))
        down[0] = 0
        chances = sum(
            weight
            * solve_banded(
                (1, 1),
                np.array([-np.roll(up, 1), point + up + down, -np.roll(down, -1)]),
                np.ones(cells, complex),
            )
            for point, weight in zip(*talbot(time, 20), strict=True)
        )
        return float(np.interp(start, y, np.append(np.real(chances), 0)))

    return agreed(on_grid(6000), on_grid(4000))
