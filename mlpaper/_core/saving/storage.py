"""Results as netCDF files. docs/long_runs.md describes the format."""

import io
import json
import os
import tempfile
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..sampling.job import Kind, Term
from ..sampling.moments import Moments
from ..sampling.sampler import Ledger
from ..sampling.tally import Tally
from ..tables import Check, Checks, level_dataset
from .identity import Identity, State
from .journal import replay
from .record import Record

if TYPE_CHECKING:
    import xarray as xr

FORMAT, VERSION = "mlpaper result", 3

_ESTIMATES = ("value", "stderr", "bias")
_MOST_SIDES = 3
# HDF5 has no checksum for a scalar or an attribute, but it ignores what follows its own bytes.
_SEAL, _SEAL_DIGITS = b"mlpaper crc32 ", 8


def write(result: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Store the fields of a result."""
    import xarray as xr

    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"path={str(path)!r} is in no folder that exists; make the folder first"
        )
    data = level_dataset(result["_columns"]) if result["_columns"] else xr.Dataset()
    shape = np.shape(result["value"])
    for name in _ESTIMATES:
        data[name] = ("output", np.ravel(result[name])) if shape else ((), result[name])
    data.attrs = {
        "format": FORMAT,
        "format_version": VERSION,
        "method": result["method"],
        "converged": int(result["converged"]),
        "cost": float(result["cost"]),
        "seconds": result["seconds"],
        "seed": "" if result["seed"] is None else str(result["seed"]),
        "replicates": result["_replicates"],
        "call": result["call"] or "",
        "alternatives": json.dumps(result["alternatives"]),
        "checks": json.dumps(result["checks"]),
        "labels": json.dumps(result["labels"]),
        "cost_unit": result["_unit"],
        "notes": json.dumps(result["_notes"]),
        "bounds": np.array(result["_bounds"], float),
        "shape": json.dumps(shape),
        "columns": json.dumps(list(result["_columns"])),
    }
    if result["_state"]:
        _add_state(data, *result["_state"])
    content = _as_netcdf(data)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=f".{path.name}.") as folder:
        with open(whole := Path(folder, "result.nc"), "wb") as file:
            file.writelines([content, _seal(content)])
            file.flush()
            os.fsync(file.fileno())
        os.replace(whole, path)


def _as_netcdf(data: "xr.Dataset") -> bytes:
    """The bytes of the file. They are made in memory, since HDF5 can crash on a full disk."""
    import h5netcdf
    import xarray as xr

    checked = {
        name: {"fletcher32": True} for name, v in data.data_vars.items() if v.size and v.ndim
    }
    with h5netcdf.File(buffer := io.BytesIO(), "w") as file:
        data.dump_to_store(xr.backends.H5NetCDFStore(file, mode="w"), encoding=checked)
    return buffer.getvalue()


def _seal(content: bytes) -> bytes:
    return b"%s%0*x" % (_SEAL, _SEAL_DIGITS, zlib.crc32(content))


def _unsealed(file: bytes) -> bytes:
    """The file without its checksum. Raises if that is wrong. Older files have none."""
    end = len(file) - len(_SEAL) - _SEAL_DIGITS
    if not file.startswith(_SEAL, end):
        return file
    if file[end:] != _seal(file[:end]):
        raise ValueError("its checksum is wrong")
    return file[:end]


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields that `write` stored."""
    import xarray as xr

    if not Path(path).is_file():
        raise FileNotFoundError(f"path={str(path)!r} is not a file; check the name")
    try:
        data = xr.load_dataset(io.BytesIO(_unsealed(Path(path).read_bytes())), engine="h5netcdf")
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"path={str(path)!r} is cut short, damaged or not netCDF-4 ({error}); pass a file that "
            "Result.save wrote"
        ) from None
    if data.attrs.get("format") != FORMAT:
        raise ValueError(
            f"path={str(path)!r} holds no result of mlpaper; open it with xarray instead"
        )
    if (version := data.attrs.get("format_version", 0)) > VERSION:
        raise ValueError(
            f"path={str(path)!r} has format version {version}, and this mlpaper reads up to "
            f"{VERSION}; upgrade mlpaper"
        )
    try:
        fields = _fields(data)
    except KeyError as error:
        raise ValueError(
            f"path={str(path)!r} lacks {error}; pass the file as it was saved"
        ) from None
    if fields["_state"] and (record := fields["_state"].ledger.record):
        replay(path, record)
    return fields


def _fields(data: "xr.Dataset") -> dict[str, Any]:
    attrs = data.attrs
    shape = json.loads(attrs.get("shape", "null")) or data["value"].shape
    return {
        **{n: data[n].values.reshape(shape) if shape else float(data[n]) for n in _ESTIMATES},
        "converged": bool(attrs["converged"]),
        "cost": float(attrs["cost"]),
        "seconds": float(attrs["seconds"]),
        "seed": int(attrs["seed"]) if attrs["seed"] else None,
        "method": attrs["method"],
        "call": attrs["call"] or None,
        "alternatives": json.loads(attrs["alternatives"]),
        "checks": Checks(Check(*row) for row in json.loads(attrs.get("checks", "[]"))),
        "labels": tuple(json.loads(attrs.get("labels", "null")) or ()) or None,
        "_columns": {name: data[name].values for name in json.loads(attrs["columns"])},
        "_notes": tuple(json.loads(attrs.get("notes", "[]"))),
        "_bounds": tuple(map(float, attrs.get("bounds", (-np.inf, np.inf)))),
        "_unit": attrs.get("cost_unit", "steps"),
        "_replicates": int(attrs["replicates"]),
        "_state": _state(data) if "ledger" in attrs else None,
    }


def _add_state(data: "xr.Dataset", identity: Identity, ledger: Ledger) -> None:
    tallies = ledger.tallies
    data.attrs["recipe"] = json.dumps(identity.recipe)
    data.attrs["traces"] = json.dumps(identity.traces)
    data.attrs["ledger"] = json.dumps(
        {
            "coarsest": ledger.coarsest,
            "terms": [[*term, t.blocks, len(t.moments)] for term, t in tallies.items()],
            "plans": [[*key, count] for key, count in ledger.plans.items()],
            "wanted": [[*term, count] for term, count in ledger.wanted.items()],
            "looks": ledger.looks,
        }
    )
    data["probe"] = "probe_output", identity.probe
    moments = np.zeros((len(tallies), _MOST_SIDES, 7, np.size(data["value"])))
    for row, tally in zip(moments, tallies.values(), strict=True):
        row[: len(tally.moments)] = [side.table for side in tally.moments]
    data["moments"] = ("term", "side", "moment", "flat_output"), moments
    if ledger.record:
        _add_record(data, ledger.record)
    elif sums := [tally.sums for tally in tallies.values() if tally.sums is not None]:
        data["replicate_sums"] = ("term", "summed_side", "flat_output", "replicate"), np.array(sums)


def _add_record(data: "xr.Dataset", record: Record) -> None:
    counts = [[level, len(seconds)] for level, seconds in record.seconds.items()]
    data.attrs["record"] = json.dumps({"shape": record.shape, "counts": counts, **record.about})
    if counts:
        data["call_seconds"] = ("sample", "call"), np.concatenate([*record.seconds.values()])
        outputs = np.concatenate([*record.outputs.values()])
        data["call_outputs"] = ("sample", "call", "flat_output"), outputs


def _record(data: "xr.Dataset") -> Record:
    about = json.loads(data.attrs["record"])
    shape, start = about.pop("shape"), 0
    record = Record(None if shape is None else tuple(shape), about=about)
    for level, count in about.pop("counts"):
        record.seconds[level] = data["call_seconds"].values[start : start + count]
        record.outputs[level] = data["call_outputs"].values[start : start + count]
        start += count
    return record


def _state(data: "xr.Dataset") -> State:
    def term(level: int, depth: int, kind: int, replicate: int) -> Term:
        return Term(level, depth, Kind(kind), replicate)

    stored, sums = json.loads(data.attrs["ledger"]), data.get("replicate_sums")
    # Version 1 kept no extremes, and had no scouts.
    moments = Moments if data.attrs["format_version"] > 1 else Moments.without_extremes
    looks = [(level, depth) for level, depth in stored.get("looks", [])]
    tallies = {
        term(*name): Tally(
            [moments(table.copy()) for table in data["moments"].values[index, :sides]],
            blocks,
            None if sums is None else sums.values[index],
        )
        for index, (*name, blocks, sides) in enumerate(stored["terms"])
    }
    plans = {(level, depth): count for level, depth, count in stored["plans"]}
    wanted = {term(*name): count for *name, count in stored["wanted"]}
    identity = Identity(
        json.loads(data.attrs["recipe"]) if "recipe" in data.attrs else data.attrs["problem"],
        data["probe"].values,
        tuple(json.loads(data.attrs.get("traces", "[]"))),
    )
    record = _record(data) if "record" in data.attrs else None
    return State(identity, Ledger(stored["coarsest"], tallies, plans, wanted, looks, record))
