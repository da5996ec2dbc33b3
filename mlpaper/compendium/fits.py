"""The numbers that claims are judged on: fitted rates and ratios, with their sampling error."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._methods.rates import power_law
from .claims import ERRORS


class Fit(NamedTuple):
    """The exponent of a fitted power law."""

    value: float
    stderr: float
    """The standard error that follows from the sampling errors of the points."""
    misfit: float
    """The further uncertainty, beyond `ERRORS` standard errors, if the points are off the line."""


def fit_rate(x: ArrayLike, y: ArrayLike, stderr: ArrayLike = 0.0) -> Fit:
    """The exponent p in |y| ≈ c·xᵖ."""
    fit = power_law(x, y, stderr)
    return Fit(fit.power, fit.noise, max(fit.stderr - ERRORS * fit.noise, 0))


def decay(levels: xr.Dataset, name: str, first: int = 1, last: int | None = None) -> Fit:
    """The rate p in |statistic| ∝ size⁻ᵖ, fitted on the levels from `first` to `last`.

    A level's size is its number of steps or of inner samples.
    """
    used = levels.sel(level=slice(first, last))
    size = used["inner_samples" if "inner_samples" in used else "steps"]
    return fit_rate(1 / size, used[name], used[f"{name}_stderr"])


def ratio(top: xr.Dataset, bottom: xr.Dataset, name: str, other: str = "") -> xr.Dataset:
    """`top[name]` over `bottom[other]`, with its standard error if the two are independent.

    By default `other` is `name`.
    """
    other = other or name
    value = top[name] / bottom[other]
    relative_errors = top[f"{name}_stderr"] / top[name], bottom[f"{other}_stderr"] / bottom[other]
    return xr.Dataset({"value": value, "stderr": abs(value) * np.hypot(*relative_errors)})


def pair(measured: xr.Dataset, name: str = "") -> tuple[float, float]:
    """The value and standard error of the scalar statistic `name`, or of a `ratio` if unnamed."""
    names = (name, f"{name}_stderr") if name else ("value", "stderr")
    return float(measured[names[0]]), float(measured[names[1]])


def pooled(ratios: xr.Dataset) -> tuple[float, float]:
    """The mean of independent ratios, and its standard error."""
    return float(ratios.value.mean()), float(np.linalg.norm(ratios.stderr) / ratios.stderr.size)
