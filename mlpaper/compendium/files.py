"""Where the compendium's files are, and how they are written. Standard library only."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Final

ENGINE: Final = "h5netcdf"
GALLERY = "figures/README.md"
OPENING = "0_introduction"  # the notebook that opens a paper's folder


def project_root() -> Path:
    """The checkout that holds the working directory, or else the one that holds this package."""
    here = Path.cwd()
    return next(
        (folder for folder in (here, *here.parents) if (folder / "Snakefile").exists()),
        Path(__file__).parents[2],
    )


def dataset_path(name: str) -> str:
    return f"data/{name}.nc"


def product_paths(name: str) -> list[str]:
    """What the notebook `folder/stem` makes, relative to an output folder."""
    folder, stem = name.split("/")
    if folder == "tutorial" or stem == OPENING:
        return []
    endings = ("md", "csv") if stem.startswith("table_") else ("png", "pdf")
    return [dataset_path(name), *(f"figures/{name}.{ending}" for ending in endings)]


def findings_in(gallery: str, heading: str) -> str:
    """The gallery's account of one paper, without its heading and citation."""
    section = gallery.partition(f"\n### {heading}\n\n")[2].partition("\n##")[0]
    return section.partition("\n\n")[2].strip()


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
    staging = project_root() / "build" / "staging"
    path.parent.mkdir(parents=True, exist_ok=True)
    staging.mkdir(parents=True, exist_ok=True)
    if staging.stat().st_dev != path.parent.stat().st_dev:
        staging = path.parent
    with tempfile.TemporaryDirectory(dir=staging, prefix=".") as folder:
        yield Path(folder, path.name)
        os.replace(Path(folder, path.name), path)
