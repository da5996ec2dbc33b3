"""A notebook's results on disk. Times have a file of their own, since no rerun repeats them."""

import json
import platform
from dataclasses import asdict
from pathlib import Path

import llvmlite.binding as llvm
import xarray as xr

from .agreement import digest
from .claims import Claim
from .files import ENGINE, atomically, dataset_path, times_path


def this_processor() -> str:
    return f"{llvm.get_host_cpu_name()} ({platform.machine()})"


def load(folder: Path, name: str) -> xr.Dataset:
    """The dataset of the notebook `name`, with its times and its timed claims put back."""
    data = xr.load_dataset(folder / dataset_path(name), engine=ENGINE)
    path = folder / times_path(name)
    if not path.exists():
        return data
    times = xr.load_dataset(path, engine=ENGINE)
    if times.digest != data.attrs.get("digest"):  # the times belong to another run
        return data
    claims = json.dumps(json.loads(data.claims) + json.loads(times.claims))
    return data.assign(times.data_vars).assign_attrs(times.attrs, claims=claims)


def claims_of(data: xr.Dataset) -> list[Claim]:
    return [Claim(**claim) for claim in json.loads(data.attrs["claims"])]


def is_edited(folder: Path, name: str) -> bool:
    """True if the stored dataset no longer matches the hash that was saved with it."""
    data = xr.load_dataset(folder / dataset_path(name), engine=ENGINE)
    return data.attrs.get("digest") != digest(data)


def store(
    data: xr.Dataset, claims: list[Claim], folder: Path, name: str, processor: str, drawn: bool
) -> None:
    """Write a dataset and its claims, with the times and timed claims in a second file.

    `drawn` says whether the notebook's figure or table shows a time.
    """
    timed = [key for key in data.data_vars if "seconds" in str(key)]
    judged = [asdict(claim) for claim in claims if not claim.timed]
    clocked = [asdict(claim) for claim in claims if claim.timed]
    kept = data.drop_vars(timed).assign_attrs(claims=json.dumps(judged))
    kept.attrs["digest"] = digest(kept)
    with atomically(folder / dataset_path(name)) as path:
        kept.to_netcdf(path, engine=ENGINE)
    if not (timed or clocked):
        (folder / times_path(name)).unlink(missing_ok=True)
        return
    times = data[timed].drop_attrs(deep=False)
    times.attrs = {"processor": processor, "claims": json.dumps(clocked), "digest": kept.digest}
    with atomically(folder / times_path(name)) as path:
        times.assign_attrs(times_drawn=int(drawn)).to_netcdf(path, engine=ENGINE)
