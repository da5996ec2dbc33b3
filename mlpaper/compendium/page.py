"""A notebook's link to the workflow: what it reads, and what it leaves behind."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from .claims import Claim, ClaimsDisplay
from .files import ENGINE, atomically, dataset_path, product_paths, project_root
from .style import use_style
from .table import Table

_LIBRARIES = ("mlpaper", "numba", "numpy", "scipy")
_NO_METADATA = {
    ".png": {"Software": None},
    ".pdf": {"Creator": None, "Producer": None, "CreationDate": None},
}


class Page:
    """The notebook `notebooks/<name>.ipynb`.

    Parameters
    ----------
    output
        The folder that the workflow passes. Opened by hand a notebook gets None: it then writes
        under `build/by_hand` and reads the committed data.
    upstream
        The notebooks whose datasets it may read; the workflow runs them first.
    **parameters
        Stored with the dataset.
    """

    def __init__(
        self, name: str, output: str | None, upstream: Iterable[str] = (), **parameters: Any
    ) -> None:
        root = project_root()
        self._name, self._upstream, self._parameters = name, list(upstream), parameters
        self._source, self._target = root / (output or "."), root / (output or "build/by_hand")
        use_style()

    def read(self, name: str) -> xr.Dataset:
        if name not in self._upstream:
            raise ValueError(f"name={name!r} is not declared; add it to the parameter `upstream`")
        return xr.load_dataset(self._source / dataset_path(name), engine=ENGINE)

    def save(
        self, data: xr.Dataset, shown: Figure | Table, claims: Iterable[Claim]
    ) -> ClaimsDisplay:
        """Write the dataset with its claims, and the figure or table. Returns the claims."""
        claims = list(claims)
        data = data.drop_attrs(deep=False).assign_attrs(
            parameters=json.dumps(self._parameters),
            versions=json.dumps({library: version(library) for library in _LIBRARIES}),
            claims=json.dumps([asdict(claim) for claim in claims]),
        )
        for product in map(Path, product_paths(self._name)):
            with atomically(self._target / product) as path:
                if path.suffix == ".nc":
                    data.to_netcdf(path, engine=ENGINE)
                elif isinstance(shown, Table):
                    path.write_text(
                        shown.csv() if path.suffix == ".csv" else f"{shown!r}\n", "utf-8"
                    )
                else:
                    shown.savefig(path, metadata=_NO_METADATA[path.suffix])
        return ClaimsDisplay(claims)
