"""A notebook's link to the workflow: what it reads, and what it leaves behind."""

import json
from collections.abc import Collection, Iterable
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.image import imread

from .agreement import changed_claims, digest, same_picture, sample_gaps
from .claim_tables import ClaimsDisplay
from .claims import Claim
from .files import ENGINE, atomically, dataset_path, product_paths, project_root
from .style import use_style
from .table import Table

AGREES = "This run agrees with the committed full-scale results, which are shown from here on."
OUT_OF_STEP = "Out of step:"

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
        self._by_hand = output is None
        self._committed: dict[str, str] = {}
        use_style()

    @property
    def parameters(self) -> dict[str, Any]:
        """Those of the results that are shown."""
        return json.loads(self._committed["parameters"]) if self._committed else self._parameters

    def read(self, name: str) -> xr.Dataset:
        if name not in self._upstream:
            raise ValueError(f"name={name!r} is not declared; add it to the parameter `upstream`")
        return xr.load_dataset(self._source / dataset_path(name), engine=ENGINE)

    def full_scale(self, measured: xr.Dataset, exact: Collection[str] = ()) -> xr.Dataset:
        """The results to draw and judge. In the workflow they are `measured` itself.

        By hand they are the committed ones, provided that `measured` agrees with them: within its
        `_stderr` twin for each variable that has one, and to rounding for the `exact` variables.
        A notebook without parameters samples nothing, so all of its variables are exact.
        """
        path = self._source / dataset_path(self._name)
        if not self._by_hand or not path.exists():
            return measured
        full = xr.load_dataset(path, engine=ENGINE)
        gaps = dict(
            sample_gaps(measured, full, exact if self._parameters else list(map(str, measured)))
        )
        if apart := [name for name, gap in gaps.items() if (gap > 1).any()]:
            fault = f"this run and the committed data disagree on {', '.join(apart)}"
        elif not any(gap.size for gap in gaps.values()):
            fault = "this run shares no value with the committed data"
        elif full.attrs.get("digest") != digest(full):
            fault = "the committed data has been edited"
        else:
            print(AGREES)
            self._committed = dict(full.attrs)
            return full
        print(OUT_OF_STEP, f"{fault}. What follows shows this run.")
        return measured

    def save(
        self, data: xr.Dataset, shown: Figure | Table, claims: Iterable[Claim], caption: str = ""
    ) -> ClaimsDisplay:
        """Write the dataset with its claims, and the figure or table. Returns the claims."""
        claims = list(claims)
        data = data.drop_attrs(deep=False).assign_attrs(
            parameters=json.dumps(self.parameters),
            versions=json.dumps({library: version(library) for library in _LIBRARIES}),
            claims=json.dumps([asdict(claim) for claim in claims]),
            caption=" ".join(caption.split()),
        )
        data.attrs["digest"] = digest(data)
        for product in map(Path, product_paths(self._name)):
            if self._committed and product.suffix == ".pdf":
                continue
            with atomically(self._target / product) as path:
                if path.suffix == ".nc":
                    data.to_netcdf(path, engine=ENGINE)
                elif isinstance(shown, Table):
                    path.write_text(
                        shown.csv() if path.suffix == ".csv" else f"{shown!r}\n", "utf-8"
                    )
                else:
                    shown.savefig(path, metadata=_NO_METADATA[path.suffix])
        if self._committed:
            for stale in self._stale(data):
                print(OUT_OF_STEP, f"the committed {stale} is not what the committed data gives.")
        return ClaimsDisplay(claims, fresh=not self._committed)

    def _stale(self, data: xr.Dataset) -> list[str]:
        old, new = (json.loads(attrs["claims"]) for attrs in (self._committed, data.attrs))
        stale = [f"verdict on {statement!r}" for statement in changed_claims(old, new)]
        if data.caption != self._committed["caption"]:
            stale.append("caption")
        for product in product_paths(self._name)[1:]:
            kept, made = self._source / product, self._target / product
            if kept.suffix == ".png":
                same = kept.exists() and same_picture(imread(kept), imread(made))
            else:
                same = kept.suffix == ".pdf" or (kept.exists() and _text(kept) == _text(made))
            stale += [] if same else [product]
        return stale


def _text(path: Path) -> str:
    return path.read_text("utf-8")
