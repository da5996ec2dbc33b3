"""The numbers that claims are judged on: fitted rates and ratios, with their sampling error."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._rates import power_law
from .claims import ERRORS


class Fit(NamedTuple):
    value: float
    stderr: float
    """From the points' own errors alone."""
    misfit: float
    """How far their scatter about the line puts the exponent in doubt, beyond that interval."""


def fit_rate(x: ArrayLike, y: ArrayLike, stderr: ArrayLike = 0.0) -> Fit:
    """The exponent p in |y| ≈ c·xᵖ."""
    fit = power_law(x, y, stderr)
    return Fit(fit.power, fit.noise, max(fit.stderr - ERRORS * fit.noise, 0))


def decay(levels: xr.Dataset, name: str, first: int = 1, last: int | None = None) -> Fit:
    """How fast a statistic falls with the steps or inner samples, from level `first` to `last`."""
    used = levels.sel(level=slice(first, last))
    size = used["inner_samples" if "inner_samples" in used else "steps"]
    return fit_rate(1 / size, used[name], used[f"{name}_stderr"])


def ratio(top: xr.Dataset, bottom: xr.Dataset, name: str, other: str = "") -> xr.Dataset:
    """Of the statistic `name` in `top` to the same, or `other`, in `bottom`."""
    other = other or name
    value = top[name] / bottom[other]
    shares = top[f"{name}_stderr"] / top[name], bottom[f"{other}_stderr"] / bottom[other]
    return xr.Dataset({"value": value, "stderr": abs(value) * np.hypot(*shares)})


def pair(measured: xr.Dataset, name: str = "") -> tuple[float, float]:
    """A single statistic, or a `ratio`, and its standard error."""
    names = (name, f"{name}_stderr") if name else ("value", "stderr")
    return float(measured[names[0]]), float(measured[names[1]])


def pooled(ratios: xr.Dataset) -> tuple[float, float]:
    """The mean of independent ratios, and its standard error."""
    return float(ratios.value.mean()), float(np.linalg.norm(ratios.stderr) / ratios.stderr.size)
