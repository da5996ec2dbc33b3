"""Whether two runs of a notebook agree, in their numbers, their verdicts and their figures."""

import hashlib
import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

_STDERRS = 5  # the gap allowed; it is wide since thousands of values are compared, some skewed
ROUNDING = 1e-4  # room for float32 on another processor, and far below any sampling error here
# With at least this many samples, a standard error counts for at most so many times its expected
# size. A fault that inflates the error bars therefore cannot hide behind them.
_ENOUGH_SAMPLES, _MAX_INFLATION = 32, 4
# Two pictures differ if more than so many pixels change by this much in a colour from 0 to 1.
_STRAY_PIXELS, _COLOUR_CHANGE = 8, 0.3


def digest(data: xr.Dataset) -> str:
    """A hash of a dataset's numbers, parameters and claims, which reveals an edit by hand."""
    text = [data.attrs.get(key) for key in ("parameters", "claims", "caption")]
    for name in sorted(map(str, data.variables)):
        text.append([name, data[name].dims, data[name].values.tolist()])
    return hashlib.sha256(json.dumps(text).encode()).hexdigest()[:16]


def on_points_of(full: xr.Dataset, quick: xr.Dataset) -> xr.Dataset:
    """Give `quick` the coordinates of `full` wherever the two differ only by rounding."""
    for name in quick.indexes.keys() & full.indexes.keys():
        ours, theirs = quick[name].values, full[name].values
        if ours.dtype.kind == theirs.dtype.kind == "f":
            same = np.isclose(ours[:, None], theirs, rtol=1e-12, atol=0)
            quick = quick.assign_coords({name: np.where(same.any(1), theirs[same.argmax(1)], ours)})
    return quick


def sample_gaps(
    quick: xr.Dataset, full: xr.Dataset, exact: Collection[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """For each variable, |quick - full| over the gap allowed, at the points that both runs have.

    The `exact` variables must agree to rounding. Any other variable `x` is compared only if there
    is an `x_stderr`, and must agree within sampling error. Times are never compared.
    """
    quick, full = xr.align(quick, full, join="inner")
    for name in map(str, quick.data_vars):
        compared = (name in exact or f"{name}_stderr" in quick) and "seconds" not in name
        if not compared or quick[name].dtype.kind not in "fi":
            continue
        if name not in full or full[name].dims != quick[name].dims:
            yield name, np.array([np.inf])
            continue
        largest = np.nanmax(abs(full[name].values), initial=1e-200)
        allowed = ROUNDING * abs(full[name]) + 1e-12 * largest
        if name not in exact:
            own, other = quick[f"{name}_stderr"], full[f"{name}_stderr"]
            if "samples" in quick and set(quick.samples.dims) <= set(own.dims):
                # A small sample of a heavy tail understates its own error.
                expected = other * np.sqrt(full.samples / quick.samples)
                own = np.maximum(own, expected)
                if quick.samples.min() >= _ENOUGH_SAMPLES:
                    own = np.minimum(own, _MAX_INFLATION * expected)
            allowed = allowed + _STDERRS * np.hypot(own, other)
        gaps = (abs(quick[name] - full[name]) / allowed).values.ravel()
        vanished = np.isnan(gaps).all() and full[name].notnull().any()
        yield name, np.array([np.inf]) if vanished else gaps[~np.isnan(gaps)]


def changed_claims(
    old: Sequence[Mapping[str, object]], new: Sequence[Mapping[str, object]]
) -> list[str]:
    """The statements of the claims that were added, removed or changed by more than rounding."""

    def same(one: object, other: object) -> bool:
        if isinstance(one, float) and isinstance(other, float):
            return math.isclose(one, other, rel_tol=ROUNDING, abs_tol=1e-9)
        return one == other

    before, after = ({str(claim["statement"]): claim for claim in claims} for claims in (old, new))
    return [
        statement
        for statement in before | after
        if statement not in before
        or statement not in after
        or not all(same(before[statement].get(k), v) for k, v in after[statement].items())
    ]


def same_picture(one: np.ndarray, other: np.ndarray) -> bool:
    """True if two images differ only in the shading of edges. One moved marker is too much."""
    if one.shape != other.shape:
        return False
    return bool((np.abs(one - other).max(axis=-1) > _COLOUR_CHANGE).sum() <= _STRAY_PIXELS)
