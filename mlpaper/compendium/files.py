"""Where the compendium's files are, and how they are read and written.

It needs the standard library alone, so that the Snakefile can load it.
"""

import ast
import difflib
import json
import os
import re
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Final

ENGINE: Final = "h5netcdf"
GALLERY = "figures/README.md"
OPENING = "0_introduction"  # the notebook that opens a paper's folder
CONTROLS = ("full_scale", "output", "upstream", "variant", "workers")
"""The parameters that say how a notebook is run, and not what it computes."""


def project_root() -> Path:
    """The checkout that holds the working directory, or else the one that holds this package."""
    here = Path.cwd()
    return next(
        (folder for folder in (here, *here.parents) if (folder / "Snakefile").exists()),
        Path(__file__).parents[2],
    )


def dataset_path(name: str) -> str:
    return f"data/{name}.nc"


def times_path(name: str) -> str:
    return f"times/{name}.nc"


def variant_folder(variant: str) -> str:
    """A variant's folder. Its name starts with a letter, or Snakemake would read 0.60 as 0.6."""
    if not re.fullmatch(r"[^\W\d][\w.=-]{0,99}", variant):
        raise ValueError(
            f"variant={variant!r} cannot name a folder; use up to 100 letters, digits and "
            "underscores that start with a letter, such as high_vol"
        )
    return f"variants/{variant}"


def product_paths(name: str) -> list[str]:
    """The files that the notebook `folder/stem` writes, relative to an output folder."""
    folder, stem = name.split("/")
    if folder == "tutorial" or stem == OPENING:
        return []
    endings = ("md", "csv") if stem.startswith("table_") else ("png", "pdf")
    return [dataset_path(name), *(f"figures/{name}.{ending}" for ending in endings)]


def code_cells(notebook: Path, tag: str = "") -> list[str]:
    """The source of a notebook's code cells, or of only those with a `tag`."""
    return [
        "".join(cell["source"])
        for cell in json.loads(notebook.read_bytes())["cells"]
        if cell["cell_type"] == "code" and (not tag or tag in cell["metadata"].get("tags", ()))
    ]


def literals(line: ast.stmt) -> dict[str, object]:
    """{name: value} for a statement of the form `name = literal`, and {} for any other."""
    if isinstance(line, ast.Assign) and isinstance(line.targets[0], ast.Name):
        with suppress(ValueError):
            return {line.targets[0].id: ast.literal_eval(line.value)}
    return {}


def parameter_defaults(notebook: Path) -> dict[str, object]:
    defaults: dict[str, object] = {}
    for line in ast.parse("\n".join(code_cells(notebook, "parameters"))).body:
        if not literals(line):
            raise ValueError(
                f"{notebook}: `{ast.unparse(line)}` is in the parameters cell; keep that cell to "
                "lines of the form `name = literal`"
            )
        defaults |= literals(line)
    return defaults


def known(what: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is among the `choices`. Otherwise raise, and suggest the nearest."""
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value), choices, n=1)
    remedy = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"
    raise ValueError(f"{value!r} is not a known {what}; {remedy}")


def findings_in(gallery: str, heading: str) -> str:
    """The gallery's account of one paper, without its heading and citation."""
    section = gallery.partition(f"\n### {heading}\n\n")[2].partition("\n##")[0]
    return section.partition("\n\n")[2].strip()


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` once the writing has succeeded."""
    staging = project_root() / "build" / "staging"
    path.parent.mkdir(parents=True, exist_ok=True)
    staging.mkdir(parents=True, exist_ok=True)
    if staging.stat().st_dev != path.parent.stat().st_dev:  # a rename cannot cross file systems
        staging = path.parent
    with tempfile.TemporaryDirectory(dir=staging, prefix=".") as folder:
        yield Path(folder, path.name)
        os.replace(Path(folder, path.name), path)
