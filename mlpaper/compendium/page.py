"""A notebook's link to the workflow: what it reads, and what it leaves behind."""

import json
import textwrap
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
from .display import rendered, show_rendered, show_table
from .files import ENGINE, atomically, dataset_path, product_paths, project_root
from .prose import OUT_OF_STEP
from .style import use_style
from .table import Table

AGREES = "This run agrees with the committed full-scale results, which are shown from here on."

_LIBRARIES = ("mlpaper", "numba", "numpy", "scipy")
_NO_METADATA = {"Creator": None, "Producer": None, "CreationDate": None}


class Page:
    """The notebook `notebooks/<name>.ipynb`.

    Parameters
    ----------
    output
        The folder that the workflow passes. Opened by hand a notebook gets None: it then writes
        under `build/by_hand` and reads the committed data. "mine" does the same, but shows
        the notebook's own run.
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
        folder = None if output == "mine" else output
        self._source, self._target = root / (folder or "."), root / (folder or "build/by_hand")
        self._swaps = output is None
        self._committed: dict[str, str] = {}
        self._shown: Figure | Table | None = None
        self._picture, self._caption = b"", ""
        use_style()

    @property
    def parameters(self) -> dict[str, Any]:
        """Those of the results that are shown."""
        return json.loads(self._committed["parameters"]) if self._committed else self._parameters

    @property
    def shows_committed(self) -> bool:
        """Whether the results are the committed ones, which the notebook's text describes."""
        return bool(self._committed)

    def read(self, name: str) -> xr.Dataset:
        if name not in self._upstream:
            raise ValueError(f"name={name!r} is not declared; add it to the parameter `upstream`")
        return xr.load_dataset(self._source / dataset_path(name), engine=ENGINE)

    def full_scale(
        self, measured: xr.Dataset, exact: Collection[str] = (), unshared: Collection[str] = ()
    ) -> xr.Dataset:
        """The results to draw and judge. In the workflow they are `measured` itself.

        By hand they are the committed ones, provided that `measured` agrees with them: within its
        `_stderr` twin for each variable that has one, and to rounding for the `exact` variables.
        A notebook without parameters samples nothing, so all of its variables are exact. Only along
        the `unshared` coordinates may the run have points that the committed data lacks.
        """
        path = self._source / dataset_path(self._name)
        if not self._swaps or not path.exists():
            return measured
        full = xr.load_dataset(path, engine=ENGINE)
        gaps = dict(
            sample_gaps(measured, full, exact if self._parameters else list(map(str, measured)))
        )
        if apart := [name for name, gap in gaps.items() if (gap > 1).any()]:
            fault = f"this run and the committed data disagree on {', '.join(apart)}"
        elif not any(gap.size for gap in gaps.values()):
            fault = "this run shares no value with the committed data"
        elif beyond := sorted(set(_further(measured, full)) - set(unshared)):
            fault = f"the committed data lacks some of this run's {', '.join(beyond)}"
        elif full.attrs.get("digest") != digest(full):
            fault = "the committed data has been edited"
        else:
            print(AGREES)
            return self._adopted(full)
        print(OUT_OF_STEP, f"{fault}. What follows shows this run.")
        return measured

    def committed(self, measured: xr.Dataset) -> xr.Dataset:
        """Like `full_scale`, for a quick run too small to be compared with anything."""
        path = self._source / dataset_path(self._name)
        if not self._swaps or not path.exists():
            return measured
        print("The committed full-scale results are shown from here on.")
        return self._adopted(xr.load_dataset(path, engine=ENGINE))

    def _adopted(self, full: xr.Dataset) -> xr.Dataset:
        self._committed = dict(full.attrs)
        if larger := [
            f"{k} = {v}" for k, v in self.parameters.items() if v != self._parameters.get(k)
        ]:
            print(textwrap.fill(f"They have {'; '.join(larger)}.", 90))
        if self._parameters:
            print('To see this run instead, as after any change, set output = "mine".')
        return full

    def show(self, shown: Figure | Table, caption: str) -> None:
        """Put the figure or table in the notebook, exactly as `save` will write it."""
        self._shown, self._caption = shown, " ".join(caption.split())
        if isinstance(shown, Table):
            show_table(shown, caption)
        else:
            self._picture = rendered(shown)
            show_rendered(shown, self._picture, caption)

    def save(
        self, data: xr.Dataset, shown: Figure | Table, claims: Iterable[Claim], caption: str = ""
    ) -> ClaimsDisplay:
        """Write the dataset with its claims, and the figure or table. Returns the claims."""
        claims = list(claims)
        data = data.drop_attrs(deep=False).assign_attrs(
            parameters=json.dumps(self.parameters),
            versions=json.dumps({library: version(library) for library in _LIBRARIES}),
            claims=json.dumps([asdict(claim) for claim in claims]),
            caption=" ".join(caption.split()) or self._caption,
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
                elif path.suffix == ".png":
                    path.write_bytes(self._picture if shown is self._shown else rendered(shown))
                else:
                    shown.savefig(path, metadata=_NO_METADATA)
        if self._committed:
            for stale in self._stale(data):
                print(OUT_OF_STEP, f"the committed {stale} is not what the committed data gives.")
        return ClaimsDisplay(claims, fresh=not self._committed)

    def _stale(self, data: xr.Dataset) -> list[str]:
        old, new = (json.loads(attrs["claims"]) for attrs in (self._committed, data.attrs))
        stale = [f"verdict on {statement!r}" for statement in changed_claims(old, new)]
        if data.caption != self._committed.get("caption", ""):
            stale.append("caption")
        for product in product_paths(self._name)[1:]:
            kept, made = self._source / product, self._target / product
            if kept.suffix == ".png":
                same = kept.exists() and same_picture(imread(kept), imread(made))
            else:
                same = kept.suffix == ".pdf" or (kept.exists() and _text(kept) == _text(made))
            stale += [] if same else [product]
        return stale


def _further(measured: xr.Dataset, full: xr.Dataset) -> list[str]:
    shared = measured.indexes.keys() & full.indexes.keys()
    return [str(k) for k in shared if not measured.indexes[k].isin(full.indexes[k]).all()]


def _text(path: Path) -> str:
    return path.read_text("utf-8")
