"""Build the book. It runs no notebook, and needs no network.

    python -m workflow.book RESULTS TARGET

RESULTS holds `notebooks/` and `figures/`: the checkout, or a folder that the workflow has filled.
From the checkout a broken link is an error; elsewhere a warning, so that it costs no run its book.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

from .sources import write_sources


def build(results: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".") as folder:
        sources, pages, trees = (Path(folder, name) for name in ("sources", "pages", "trees"))
        write_sources(results, sources)
        options = ["-q", "-c", str(Path(__file__).parent), "-d", str(trees)]
        if build_main([*options, *["-W"] * (results == Path()), str(sources), str(pages)]):
            raise SystemExit(f"{target} was not written; mend the faults above")
        shutil.rmtree(target, ignore_errors=True)
        pages.rename(target)


if __name__ == "__main__":
    build(*map(Path, sys.argv[1:]))
