"""A notebook's link to the workflow: the datasets that it reads and the files that it writes.

A notebook has small default parameters, so that it runs in seconds. The workflow runs it at full
scale, and those results are committed. A `Page` tells four kinds of run apart:

- In the workflow, a notebook shows and saves its own results.
- Opened by hand and unchanged, it checks its small run against the committed results, and then
  shows the committed ones.
- A variant has a name, or another model than the paper's. It shows its own results without
  verdicts, and writes to a folder of its own.
- A copy has run code that is not in the notebook's file. It gives no verdicts and saves nothing.
"""

import json
import textwrap
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import cast

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.image import imread

import mlpaper as ml

from . import datasets
from .agreement import changed_claims, on_points_of, same_picture, sample_gaps
from .claim_tables import ClaimsDisplay
from .claims import NOT_JUDGED, TOO_SMALL, Claim
from .display import rendered, show_rendered, show_table
from .files import atomically, dataset_path, product_paths, project_root, variant_folder
from .parameters import Parameters
from .prose import OUT_OF_STEP
from .style import use_style
from .table import Table

AGREES = "This run agrees with the committed full-scale results, which are shown from here on."

_PAPER_FOLDERS = (".", "build/full", "build/quick")
_RUN_IT_FIRST = "run that notebook first, with the same variant and the parameters that it shares"
_SMALL = " (a small run)"
_NO_METADATA = {"Creator": None, "Producer": None, "CreationDate": None}


class Page:
    """The notebook `notebooks/<name>.ipynb`. `Page.of` makes one from the notebook's parameters.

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
        self, name: str, output: str | None, upstream: Iterable[str] = (), **parameters: object
    ) -> None:
        self._name, self._upstream, self._given = name, list(upstream), parameters
        self._root, self._by_hand = project_root(), output is None
        self._folder = None if output is None or output == "mine" else self._root / output
        self._cell: Parameters | None = None  # the parameters cell, known only through `Page.of`
        self._read: dict[str, dict[str, str]] = {}  # the attributes of each dataset that was read
        self._committed: dict[str, str] = {}  # the committed dataset's attributes, if it is shown
        self._shown: Figure | Table | None = None
        self._picture, self._caption, self._times_drawn = b"", "", False
        use_style()

    @classmethod
    def of(cls, name: str, names: Mapping[str, object]) -> "Page":
        """The page of the notebook `name`. `names` is its `globals()`, which hold its parameters.

        The run is a variant if its model is not the paper's, or if its parameter `variant` is set.
        """
        output, upstream = names.get("output"), names.get("upstream", ())
        page = cls(name, cast(str | None, output), cast(Iterable[str], upstream))
        page._cell = Parameters(name, names)
        page._target()  # refuses a wrong folder before anything is sampled
        return page

    @property
    def parameters(self) -> dict[str, object]:
        """The parameters of the results that are shown, which may be the committed ones."""
        return (
            json.loads(self._committed["parameters"]) if self._committed else self._own_parameters
        )

    @property
    def shows_committed(self) -> bool:
        """Whether the results are the committed ones, which the notebook's text describes."""
        return bool(self._committed)

    @property
    def is_variant(self) -> bool:
        return bool(self._variant)

    def read(self, name: str) -> xr.Dataset:
        """Load the dataset of an upstream notebook. A variant reads only that variant's data."""
        if name not in self._upstream:
            raise ValueError(f"name={name!r} is not declared; add it to the parameter `upstream`")
        folder = self._target() if self.is_variant else self._folder or self._root
        if self.is_variant and not (folder / dataset_path(name)).exists():
            raise ValueError(f"this variant has no results of {name}; {_RUN_IT_FIRST}")
        data = datasets.load(folder, name)
        for key, theirs in json.loads(data.attrs.get("model", "{}")).items():
            if self._cell and (ours := self._cell.model.get(key, theirs)) != theirs:
                raise ValueError(
                    f"{key}={ours!r}, but the results of {name} have {key}={theirs!r}; "
                    + _RUN_IT_FIRST
                )
        self._read[name] = dict(data.attrs)
        return data

    def full_scale(
        self, measured: xr.Dataset, exact: Collection[str] = (), unshared: Collection[str] = ()
    ) -> xr.Dataset:
        """The results to draw and judge. In the workflow they are `measured` itself.

        In a notebook that is run by hand and unchanged, they are the committed results, provided
        that `measured` agrees with those. A variable `x` must agree within `x_stderr`, if there is
        one.

        Parameters
        ----------
        exact
            The variables that must agree to rounding. In a notebook that only reads, all must.
        unshared
            The coordinates along which `measured` may have points that the committed data lacks.
        """
        if not self._may_show_committed():
            return measured
        full = datasets.load(self._root, self._name)
        exact = list(map(str, measured)) if self._only_reads else exact
        aligned = on_points_of(full, measured)
        gaps = dict(sample_gaps(aligned, full, exact))
        apart = [name for name, gap in gaps.items() if (gap > 1).any()]
        beyond = sorted(_coordinates_beyond(aligned, full) - set(unshared))
        if apart:
            fault = f"this run and the committed data disagree on {', '.join(apart)}"
        elif not any(gap.size for gap in gaps.values()):
            fault = "this run shares no value with the committed data"
        elif beyond:
            fault = f"the committed data lacks some of this run's {', '.join(beyond)}"
        elif datasets.is_edited(self._root, self._name):
            fault = "the committed data has been edited"
        else:
            print(AGREES)
            return self._adopt(full)
        print(OUT_OF_STEP, f"{fault}. What follows shows this run.")
        return measured

    def committed(self, measured: xr.Dataset) -> xr.Dataset:
        """Like `full_scale`, for a quick run too small to be compared with anything."""
        if not self._may_show_committed():
            return measured
        print("The committed full-scale results are shown from here on.")
        return self._adopt(datasets.load(self._root, self._name))

    def show(self, shown: Figure | Table, caption: str, timed: bool = False) -> None:
        """Put the figure or table in the notebook, exactly as `save` will write it.

        Set `timed` if it shows a time. A figure then names the processor in its title.
        """
        self._shown, self._times_drawn = shown, timed
        self._caption = " ".join(caption.split())
        self._stamp(shown)
        if isinstance(shown, Table):
            show_table(shown, caption)
        else:
            self._picture = rendered(shown)
            show_rendered(shown, self._picture, caption)

    def save(
        self, data: xr.Dataset, shown: Figure | Table, claims: Iterable[Claim], caption: str = ""
    ) -> ClaimsDisplay:
        """Write the dataset with its claims, and the figure or table. Returns the claims."""
        claims = [claim.withheld(self._withheld) if self._withheld else claim for claim in claims]
        display = ClaimsDisplay(claims, self._processor)
        if self._is_copy:
            self._refuse_copy()
            return display
        versions = {library: version(library) for library in ("numba", "numpy", "scipy")}
        data = data.drop_attrs(deep=False).assign_attrs(
            parameters=json.dumps(self.parameters),
            versions=json.dumps({"mlpaper": ml.__version__} | versions),
            caption=" ".join(caption.split()) or self._caption,
        )
        if self._cell:
            model = json.dumps(self._cell.model)
            data.attrs |= {"model": model, "variant": self._variant, "withheld": self._withheld}
        # Without `Page.of` a notebook has not said what it draws, so any of its times may be.
        target, drawn = self._target(), self._times_drawn or not self._cell
        datasets.store(data, claims, target, self._name, self._processor, drawn)
        self._write(shown, target)
        if self._committed:
            for stale in self._stale(claims, data.caption):
                print(OUT_OF_STEP, f"the committed {stale} is not what the committed data gives.")
        return display

    @property
    def _own_parameters(self) -> dict[str, object]:
        return self._cell.values if self._cell else self._given

    @property
    def _only_reads(self) -> bool:
        """True if the notebook samples nothing, and only presents other notebooks' results."""
        return (
            bool(self._upstream) and "seed" not in self._own_parameters
            if self._cell
            else not self._given
        )

    @property
    def _is_copy(self) -> bool:
        return bool(self._cell and self._cell.other_code_ran)

    @property
    def _variant(self) -> str:
        """A variant's name and changes, as a label. It is empty for the paper's own experiment."""
        inherited = [attrs["variant"] for attrs in self._read.values() if attrs.get("variant")]
        if not self._cell or not (self._cell.changes or self._cell.variant):
            return inherited[0] if inherited else ""
        name = f"Variant {self._cell.variant}" if self._cell.variant else "A variant"
        changes = "; ".join(self._cell.changes) or "no parameter of this notebook is changed"
        small = self._cell.too_small or any(label.endswith(_SMALL) for label in inherited)
        return f"{name}: {changes}{_SMALL if small else ''}"

    @property
    def _withheld(self) -> str:
        """The words that replace every verdict, or "" if this run may give verdicts."""
        if self._committed:
            return self._committed.get("withheld", "")
        if self.is_variant or self._is_copy:
            return NOT_JUDGED
        small = any(attrs.get("withheld") == TOO_SMALL for attrs in self._read.values())
        return TOO_SMALL if small or (self._cell and self._cell.too_small) else ""

    @property
    def _processor(self) -> str:
        """The processor on which the times that are shown were measured."""
        sources = [self._committed, *(self._read.values() if self._only_reads else ())]
        named = (attrs["processor"] for attrs in sources if "processor" in attrs)
        return next(named, datasets.this_processor())

    def _target(self) -> Path:
        """The folder to write to. A variant is refused the folders of the paper's results."""
        if not self.is_variant:
            return self._folder or self._root / "build/by_hand"
        name = self._cell.variant if self._cell else None
        # This is not the workflow's folder, or Snakemake would take these files as up to date.
        own = self._root / "build/by_hand" / variant_folder("unnamed" if name is None else name)
        if self._folder and self._folder.resolve() in [
            (self._root / folder).resolve() for folder in _PAPER_FOLDERS
        ]:
            raise ValueError(
                f"output={str(self._folder)!r} holds the paper's results, and this run is not the "
                f"paper's ({self._variant}); give it a name in `variant`, and leave `output` out. "
                f"If the paper's own values were wrong, delete {dataset_path(self._name)} first"
            )
        return self._folder or own

    def _may_show_committed(self) -> bool:
        """Whether the committed results may replace this run's. A copy or variant says why not."""
        self._committed = {}
        if self._is_copy:
            print(f"This is not the code of {self._name}, so it shows its own run, unjudged.")
        elif self.is_variant:
            print(f"{self._variant}. The results below are its own; the text is about the paper's.")
        elif self._by_hand and (not self._cell or self._cell.are_the_defaults):
            return (self._root / dataset_path(self._name)).exists()
        return False

    def _adopt(self, full: xr.Dataset) -> xr.Dataset:
        """Switch to the committed results, and print how their parameters differ."""
        self._committed = dict(full.attrs)
        if larger := [
            f"{k} = {v}" for k, v in self.parameters.items() if v != self._own_parameters.get(k)
        ]:
            print(textwrap.fill(f"They have {'; '.join(larger)}.", 90))
        if not self._only_reads:
            print('To see this run instead, as after any change, set output = "mine".')
        return full

    def _refuse_copy(self) -> None:
        words = (
            f"Nothing is saved, since code has run that is not in notebooks/{self._name}.ipynb. "
            "For other parameters make a variant, and for other code give a copy its own name in "
            "`Page.of`. After an edit, save and restart the notebook."
        )
        if self._folder:
            raise ValueError(words)
        print(textwrap.fill(words, 90))

    def _stamp(self, shown: Figure | Table) -> None:
        """Add the variant and the processor to a figure's title, since it may be seen alone."""
        lines = [self._variant, f"Timed on {self._processor}" if self._times_drawn else ""]
        if isinstance(shown, Figure) and any(lines):
            lines = [textwrap.fill(line, 90) for line in lines if line]
            shown.suptitle("\n".join([shown.get_suptitle(), *lines]).strip())

    def _write(self, shown: Figure | Table, target: Path) -> None:
        if shown is not self._shown:
            self._stamp(shown)
        for product in map(Path, product_paths(self._name)[1:]):
            if self._committed and product.suffix == ".pdf":
                continue
            with atomically(target / product) as path:
                if isinstance(shown, Table):
                    labelled = f"{self._variant}\n\n{shown!r}".strip() + "\n"
                    text = shown.csv() if path.suffix == ".csv" else labelled
                    path.write_text(text, "utf-8")
                elif path.suffix == ".png":
                    path.write_bytes(self._picture if shown is self._shown else rendered(shown))
                else:
                    shown.savefig(path, metadata=_NO_METADATA)

    def _stale(self, claims: list[Claim], caption: str) -> list[str]:
        """The committed verdicts, caption and files that differ from those just made."""
        old, new = json.loads(self._committed["claims"]), list(map(asdict, claims))
        stale = [f"verdict on {statement!r}" for statement in changed_claims(old, new)]
        if caption != self._committed.get("caption", ""):
            stale.append("caption")
        for product in product_paths(self._name)[1:]:
            kept, made = self._root / product, self._target() / product
            if kept.suffix == ".png":
                same = kept.exists() and same_picture(imread(kept), imread(made))
            else:
                same = kept.suffix == ".pdf" or (kept.exists() and _text(kept) == _text(made))
            if not same:
                stale.append(product)
        return stale


def _coordinates_beyond(measured: xr.Dataset, full: xr.Dataset) -> set[str]:
    """The coordinates along which `measured` has a point that `full` lacks."""
    shared = measured.indexes.keys() & full.indexes.keys()
    return {str(k) for k in shared if not measured.indexes[k].isin(full.indexes[k]).all()}


def _text(path: Path) -> str:
    return path.read_text("utf-8")
