"""Convergence rates, fitted with their uncertainty."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class PowerLaw(NamedTuple):
    power: float
    stderr: float
    """Where the points scatter more than their errors explain, the excess counts as error too."""
    noise: float
    """The part of `stderr` that comes from the points' own errors."""


def fit_power(x: ArrayLike, y: ArrayLike, stderr: ArrayLike = 0.0) -> tuple[float, float]:
    """The exponent p in |y| ≈ c·xᵖ, and its standard error."""
    return power_law(x, y, stderr)[:2]


def power_law(x: ArrayLike, y: ArrayLike, stderr: ArrayLike = 0.0) -> PowerLaw:
    """Fit |y| ≈ c·xᵖ by iteratively reweighted least squares.

    A point that stands out from its noise is fitted by its logarithm. A point that is lost in noise
    is fitted by its value, since its logarithm would be biased. The result is NaN if fewer than two
    points stand out.
    """
    logs, values, errors = np.broadcast_arrays(np.log(np.asarray(x, float)), y, stderr)
    clear = np.abs(values) > 3 * errors
    if clear.sum() < 2:
        return PowerLaw(np.nan, np.nan, np.nan)
    # A faint point keeps its sign: its size alone would overstate it.
    sizes = np.where(clear, np.abs(values), values * np.sign(values[clear][-1]))
    design = np.stack([logs - logs.mean(), np.ones_like(logs)], axis=1)
    fit, misfit = np.linalg.lstsq(design[clear], np.log(sizes[clear]))[0], 1e-9
    # Damped Gauss–Newton steps. `misfit` is the relative scatter that the errors do not explain,
    # and is adjusted until χ² per degree of freedom is 1.
    for _ in range(150):
        model = np.exp(np.clip(design @ fit, -150, 150))
        residuals = np.where(clear, np.log(np.where(clear, sizes / model, 1)), sizes / model - 1)
        shares = errors / np.where(clear, sizes, model)
        weights = 1 / (shares**2 + misfit**2)
        covariance = np.linalg.inv(design.T @ (design * weights[:, None]))
        fit = fit + np.clip(covariance @ design.T @ (weights * residuals) / 2, -0.2, 0.2)
        if len(logs) > 2:
            excess = np.sqrt(weights @ residuals**2 / (len(logs) - 2))
            misfit = max(misfit * np.clip(excess, 0.5, 4), 1e-9)
    noise = np.linalg.norm(design @ covariance[0] * weights * shares)
    return PowerLaw(float(fit[0]), float(np.sqrt(covariance[0, 0])), float(noise))
