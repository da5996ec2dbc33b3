"""Whether two sets of results agree: samples, stored verdicts and pictures."""

import hashlib
import json
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import xarray as xr

_ERRORS = 5  # thousands of values are compared, some of them skewed
ROUNDING = 1e-4  # room for float32 on another processor, and far below any sampling error here
_ENOUGH, _INFLATED = 32, 4
_SHADE, _STRAY_PIXELS = 0.3, 8


def digest(data: xr.Dataset) -> str:
    """Of a dataset's numbers, parameters and claims, so that an edit by hand shows."""
    text = [data.attrs.get(key) for key in ("parameters", "claims", "caption")]
    for name in sorted(map(str, data.variables)):
        text.append([name, data[name].dims, data[name].values.tolist()])
    return hashlib.sha256(json.dumps(text).encode()).hexdigest()[:16]


def on_points_of(full: xr.Dataset, quick: xr.Dataset) -> xr.Dataset:
    """`quick`, with the coordinates of `full` where only a processor's rounding differs."""
    for name in quick.indexes.keys() & full.indexes.keys():
        ours, theirs = quick[name].values, full[name].values
        if ours.dtype.kind == theirs.dtype.kind == "f":
            same = np.isclose(ours[:, None], theirs, rtol=1e-12, atol=0)
            quick = quick.assign_coords({name: np.where(same.any(1), theirs[same.argmax(1)], ours)})
    return quick


def sample_gaps(
    quick: xr.Dataset, full: xr.Dataset, exact: Collection[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """For each variable, the gaps where both runs have a value, in units of what is allowed.

    Those with a twin `_stderr` are compared within it, and the `exact` ones within rounding.
    """
    quick, full = xr.align(quick, full, join="inner")
    for name in map(str, quick.data_vars):
        compared = (name in exact or f"{name}_stderr" in quick) and "seconds" not in name
        if not compared or quick[name].dtype.kind not in "fi":
            continue
        if name not in full or full[name].dims != quick[name].dims:
            yield name, np.array([np.inf])
            continue
        allowed = ROUNDING * abs(full[name]) + 1e-12 * np.nanmax(
            abs(full[name].values), initial=1e-200
        )
        if name not in exact:
            own, other = quick[f"{name}_stderr"], full[f"{name}_stderr"]
            if "samples" in quick and set(quick.samples.dims) <= set(own.dims):
                # A small sample of a heavy tail understates its own error; a fault may inflate it.
                expected = other * np.sqrt(full.samples / quick.samples)
                own = np.maximum(own, expected)
                if quick.samples.min() >= _ENOUGH:
                    own = np.minimum(own, _INFLATED * expected)
            allowed = allowed + _ERRORS * np.hypot(own, other)
        gaps = (abs(quick[name] - full[name]) / allowed).values.ravel()
        vanished = np.isnan(gaps).all() and full[name].notnull().any()
        yield name, np.array([np.inf]) if vanished else gaps[~np.isnan(gaps)]


def changed_claims(old: list[dict[str, Any]], new: list[dict[str, Any]]) -> list[str]:
    """The statements of the claims that are not the same in both."""

    def same(one: Any, other: Any) -> bool:
        numbers = isinstance(one, float) and isinstance(other, float)
        return math.isclose(one, other, rel_tol=ROUNDING, abs_tol=1e-9) if numbers else one == other

    before, after = ({claim["statement"]: claim for claim in claims} for claims in (old, new))
    return [
        statement
        for statement in before | after
        if statement not in before
        or statement not in after
        or not all(same(before[statement].get(k), v) for k, v in after[statement].items())
    ]


def same_picture(one: np.ndarray, other: np.ndarray) -> bool:
    """Up to the shading of edges, which rounding can change. One moved marker is too much."""
    if one.shape != other.shape:
        return False
    return bool((np.abs(one - other).max(axis=-1) > _SHADE).sum() <= _STRAY_PIXELS)
