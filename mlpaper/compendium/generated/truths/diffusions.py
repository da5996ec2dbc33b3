"""The laws of diffusions that a user writes down.

Laplace transforms in time are inverted by the fixed Talbot method of Abate and Valkó,
"Multi-precision Laplace transform inversion".
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import expm, solve_banded
from scipy.special import exprel

from .laws import Law, checked, cir, from_density, normal


def talbot(time: float, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights: f(time) is the real part of Σ weight·(Laplace transform at point)."""
    angle, radius = np.arange(1, terms) * np.pi / terms, 0.4 * terms / time
    cot = 1 / np.tan(angle)
    points = radius * np.append(1, angle * (cot + 1j))
    slopes = np.append(0.5, 1 + 1j * (angle + (angle * cot - 1) * cot))
    return points, radius / terms * np.exp(time * points) * slopes


def oscillator(x0: list[float], stiffness: float, damping: float, noise: float, time: float) -> Law:
    """The law of x in x'' + damping·x' + stiffness·x = noise·W'. `x0` holds x and x' at first."""
    flow = expm(time * np.array([[0, 1], [-stiffness, -damping]]))[0]
    stationary = noise**2 / (2 * damping) * np.array([1 / stiffness, 1])
    return normal(flow @ x0, np.sqrt(stationary[0] - flow**2 @ stationary))


def three_halves(x0: float, kappa: float, theta: float, xi: float, time: float) -> Law:
    """The law of dX = kappa·X(theta - X) dt + xi·X^(3/2) dW, whose reciprocal is a CIR process."""
    inverse = cir(1 / x0, kappa * theta, (kappa + xi**2) / (kappa * theta), xi, time)

    def density(y: np.ndarray) -> np.ndarray:
        return inverse.value("density", np.exp(-y)) * np.exp(-y)  # CIR's density takes arrays

    low, high = -np.log(inverse.point(10)), -np.log(inverse.point(-30))
    return checked(
        from_density(density, low, high), from_density(density, low, high - (high - low) / 5)
    )


def two_valued(spot: float, level: float, below: float, above: float, time: float) -> Law:
    """The law of a driftless asset with one volatility `below` a level and another `above` it.

    The Laplace transform of its density is the Green's function of an equation whose coefficients
    are constant on each side.
    """
    start, log_level, std = np.log(spot / level), np.log(level), max(below, above) * np.sqrt(time)

    def with_terms(terms: int) -> Law:
        points, weights = talbot(time, terms)
        lower, upper = (np.sqrt(0.25 + 2 * points[:, None] / vol**2) for vol in (below, above))
        near, far, side = (upper, lower, 1) if start > 0 else (lower, upper, -1)

        def density(logs: np.ndarray) -> np.ndarray:
            y, x = logs - log_level, abs(start)
            reflected = (near - far) / (near + far) * np.exp(-near * (x + np.abs(y)))
            same = (np.exp(-near * np.abs(y - start)) + reflected) / (2 * near)
            across = np.exp(-near * x - far * np.abs(y)) / (near + far)
            green = (weights @ np.where(side * y > 0, same, across)).real
            return 2 * green * np.exp((start - y) / 2) / np.where(y > 0, above, below) ** 2

        reach, centre = std * (8 + std / 2), np.log(spot)
        return from_density(
            density, centre - reach, centre + reach, breaks=[log_level, centre], panels=60
        )

    return checked(with_terms(24), with_terms(20))


def additive(
    start: float,
    drift: Callable[[np.ndarray], np.ndarray],
    noise: float,
    time: float,
    box: tuple[float, float],
    logarithmic: bool = False,
) -> Law:
    """The law of Y, or of exp(Y) if `logarithmic`, where dY = drift(Y) dt + noise·dW.

    Y must hardly ever leave the `box`. The forward equation is discretised with exponentially
    fitted (Scharfetter–Gummel) fluxes, and extrapolated from two grids. It is solved through its
    Laplace transform, so there are no time steps.
    """
    reach = 9 * noise * np.sqrt(time) + abs(drift(np.array(start))) * time
    low, high = max(box[0], start - reach), min(box[1], start + reach)

    def solve(y: np.ndarray, terms: int) -> np.ndarray:
        h = y[1] - y[0]
        peclet, rate = 2 * h * drift(y[1:] - h / 2) / noise**2, noise**2 / (2 * h * h)
        up, down = np.append(rate / exprel(-peclet), 0), np.append(0, rate / exprel(peclet))
        source = (np.abs(y - start) < h / 2) / h + 0j
        parts = [
            weight * solve_banded((1, 1), np.array([-down, point + up + down, -up]), source)
            for point, weight in zip(*talbot(time, terms), strict=True)
        ]
        return np.sum(parts, axis=0).real

    def on_grid(cells: int, terms: int) -> Law:
        h = (high - low) / cells
        y = start + h * np.arange(round((low - start) / h), round((high - start) / h) + 1)
        halved = solve(np.linspace(y[0], y[-1], 2 * len(y) - 1), terms)[::2]
        density = make_interp_spline(y, (4 * halved - solve(y, terms)) / 3, 5)
        return from_density(density, y[0], y[-1], logarithmic=logarithmic)

    return checked(on_grid(1500, 22), on_grid(1000, 20))
