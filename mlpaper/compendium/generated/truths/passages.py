"""First passages: paths that stop at a level, either on dates or as soon as they touch it."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import solve_banded

from .diffusions import talbot
from .laws import agreed, gauss_legendre, phi, side_of


def survivors(
    growth: float, vol: float, dates: np.ndarray, barrier: float, side: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each date, the log returns up to the date before, of a GBM's paths that have not stopped.

    They are yielded as quadrature nodes with their probabilities. A path stops on the first date on
    which its log return is above `barrier` (`side` 1), or below it.
    """
    logs, mass = np.zeros(1), np.ones(1)
    gaps = np.diff(dates, prepend=0)
    for date, gap in zip(dates, gaps, strict=True):
        yield logs, mass
        centre, std = (growth - vol**2 / 2) * date, vol * np.sqrt(date)
        edges = centre + std * np.linspace(-9, 9 + std, int(20 * np.sqrt(date / gaps.min())))
        y, weights = gauss_legendre(np.union1d(edges[side * (edges - barrier) < 0], barrier))
        moves = (y[:, None] - logs - (growth - vol**2 / 2) * gap) / (vol * np.sqrt(gap))
        logs, mass = y, weights * (phi(moves) @ mass) / (vol * np.sqrt(gap))


def discounted_touch(growth: float, vol: float, rate: float, barrier: float, time: float) -> float:
    """E[exp(-rate·τ); τ < time], where τ is the time at which a GBM's log return hits `barrier`."""
    t, weights = gauss_legendre(np.append(0, np.geomspace(1e-7 * time, time, 300)))
    gap = (barrier - (growth - vol**2 / 2) * t) / (vol * np.sqrt(t))
    return float(weights @ (np.exp(-rate * t) * abs(barrier) / (vol * t**1.5) * phi(gap)))


def staying_below(
    start: float, drift: Callable[[np.ndarray], np.ndarray], barrier: float, low: float, time: float
) -> float:
    """The probability that dY = drift(Y) dt + dW stays below `barrier`, by the backward equation.

    Paths must hardly ever reach `low`. The equation is solved through its Laplace transform.
    """

    def on_grid(cells: int) -> float:
        y, h = np.linspace(low, barrier, cells + 1, retstep=True)
        up, down = (0.5 / h**2 + side * drift(y[:-1]) / (2 * h) for side in (1, -1))
        down[0] = 0
        chances = np.zeros(cells)
        for point, weight in zip(*talbot(time, 20), strict=True):
            bands = np.array([-np.roll(up, 1), point + up + down, -np.roll(down, -1)])
            chances += (weight * solve_banded((1, 1), bands, np.ones(cells, complex))).real
        return float(np.interp(start, y, np.append(chances, 0)))

    return agreed(on_grid(6000), on_grid(4000))


def within_boundaries(
    drift: Callable[[np.ndarray], np.ndarray],
    noise: Callable[[np.ndarray], np.ndarray],
    ends: tuple[float, float],
    absorbs: tuple[bool, bool],
    time: float,
    kind: str,
    strike: float = 0.0,
) -> float:
    """An option on dX = drift(X) dt + noise(X) dW from 0, whose `ends` absorb or else reflect.

    The `kind` "time" gives the mean time until absorption, or until the maturity. The backward
    equation is solved through its Laplace transform, with each cell's average of the payoff.
    """

    def on_grid(cells: int, terms: int) -> float:
        x, h = np.linspace(*ends, cells + 1, retstep=True)
        up, down = (0.5 * (noise(x) / h) ** 2 + side * drift(x) / (2 * h) for side in (1, -1))
        up[0], down[-1] = (
            (up[0] + down[0]) * (1 - absorbs[0]),
            (up[-1] + down[-1]) * (1 - absorbs[1]),
        )
        down[0] = up[-1] = 0
        inside = side_of(kind) * (x - strike)
        pays = np.maximum(inside, 0) if kind in ("call", "put") else np.clip(inside / h + 0.5, 0, 1)
        values = np.zeros(cells + 1)
        for point, weight in zip(*talbot(time, terms), strict=True):
            bands = np.array([-np.roll(up, 1), point + up + down, -np.roll(down, -1)])
            source = (up + down > 0) / point if kind == "time" else pays + 0j
            values += (weight * solve_banded((1, 1), bands, source)).real
        return float(np.interp(0, x, values))

    return agreed(on_grid(8000, 24), on_grid(5000, 20))
