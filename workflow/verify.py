"""Compare what the workflow has just made with what git has committed, and name what differs.

Times are left out, and so are the few pictures that show them.
"""

import io
import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.image import imread

from mlpaper.compendium import datasets
from mlpaper.compendium.agreement import ROUNDING, same_picture
from mlpaper.compendium.files import ENGINE, product_paths

_BUILT = Path("build/full")


def _committed(path: str) -> bytes | None:
    shown = subprocess.run(["git", "show", f"HEAD:./{path}"], capture_output=True, check=False)
    return None if shown.returncode else shown.stdout


def dataset_differences(old: xr.Dataset, new: xr.Dataset) -> Iterator[str]:
    if old.attrs["parameters"] != new.attrs["parameters"]:
        yield f"parameters {old.attrs['parameters']} became {new.attrs['parameters']}"
    for name in sorted(map(str, {*old.variables, *new.variables})):
        if (
            name not in old.variables
            or name not in new.variables
            or old[name].shape != new[name].shape
        ):
            yield f"{name} was added, removed or reshaped"
        elif "seconds" not in name and not _close(old, new, name):
            yield f"{name} has other values"
    before, after = (
        {c["statement"]: c["verdict"] for c in json.loads(d.attrs["claims"]) if not c["timed"]}
        for d in (old, new)
    )
    for statement in {**before, **after}:
        if before.get(statement) != after.get(statement):
            change = f"from {before.get(statement)} to {after.get(statement)}"
            yield f"the verdict on {statement!r} went {change}"


def _close(old: xr.Dataset, new: xr.Dataset, name: str) -> bool:
    before, after = old[name].values, new[name].values
    if before.dtype.kind != "f":
        return bool((before == after).all())
    floor = 1e-12 * np.abs(before[np.isfinite(before)]).max(initial=0)
    noise = np.nan_to_num(old[f"{name}_stderr"].values) if f"{name}_stderr" in old else 0
    return bool(np.isclose(after, before, ROUNDING, floor + 0.01 * noise, equal_nan=True).all())


def differences(name: str) -> Iterator[str]:
    paths = product_paths(name)[:2]
    data, shown = map(_committed, paths)
    if data is None or shown is None:
        yield "it is not committed"
        return
    old, new = (xr.load_dataset(f, engine=ENGINE) for f in (io.BytesIO(data), _BUILT / paths[0]))
    yield from dataset_differences(old, new)
    if datasets.load(_BUILT, name).attrs.get("times_drawn"):
        return
    if paths[1].endswith(".png"):
        if not same_picture(imread(io.BytesIO(shown)), imread(_BUILT / paths[1])):
            yield "the picture looks different"
    elif shown != (_BUILT / paths[1]).read_bytes():
        yield "the table reads differently"


if __name__ == "__main__":
    names = [name for name in sys.argv[1:] if product_paths(name)]
    found = [f"{name}: {difference}" for name in names for difference in differences(name)]
    print("\n".join(found) or f"All {len(names)} results equal the committed ones, timings aside.")
    sys.exit(bool(found))
