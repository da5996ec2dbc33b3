"""Trials as a dataset, and a summary of each family's errors and coverage."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from .families import FAMILIES
from .trials import Trial


def as_dataset(trials: Sequence[Trial]) -> xr.Dataset:
    """One row for each trial. To keep the file small, its family is stored as an index."""
    names = [name for name in FAMILIES if any(t.problem.family == name for t in trials)]
    columns: dict[str, np.ndarray | list[bool]] = {
        "family_number": np.array([names.index(t.problem.family) for t in trials], np.int8),
        "plain": [t.problem.kind == "plain" for t in trials],
        "finite_variance": [t.problem.finite_variance for t in trials],
    }
    for name in "converged", "raised", "wrong":
        columns[name] = [getattr(t, name) for t in trials]
    for name in "error", "mean_square", "covered", "cost", "seconds":
        columns[name] = np.clip([getattr(t, name) for t in trials], -1e38, 1e38).astype(np.float32)
    return xr.Dataset(
        {name: ("problem", column) for name, column in columns.items()},
        {"problem": np.array([t.problem.number for t in trials], np.int32), "family": names},
    )


def summarise(data: xr.Dataset) -> xr.Dataset:
    """One row for each family, and a last row for "all".

    `rmse` (in units of tol) and `coverage` are over the converged runs. `plain` counts the plain
    problems of finite variance, and `plain_converged` is the share of them that converged.
    """

    def mean(values: xr.DataArray, chosen: xr.DataArray) -> float:
        return float(values.values[chosen.values].mean(dtype=float)) if chosen.any() else np.nan

    def row(part: xr.Dataset) -> xr.Dataset:
        counted = part.plain & part.finite_variance
        return xr.Dataset(
            {
                "problems": part.sizes["problem"],
                "converged": int(part.converged.sum()),
                "rmse": np.sqrt(mean(part.mean_square, part.converged)),
                "coverage": mean(part.covered, part.converged),
                "wrong": int(part.wrong.sum()),
                "raised": int(part.raised.sum()),
                "plain": int(counted.sum()),
                "plain_converged": mean(part.converged, counted),
            }
        )

    parts = [data.isel(problem=data.family_number.values == k) for k in range(data.sizes["family"])]
    table = xr.concat([row(part) for part in (*parts, data)], "family")
    return table.assign_coords(family=[*data.family.values, "all"])
