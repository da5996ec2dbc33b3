"""Measure the tables that are named, or all of them, and write them into the docs."""

import importlib
import inspect
import itertools
import os
import re
import sys
from collections.abc import Iterator

import llvmlite.binding as llvm
import numba
import numpy as np

from .harness import ROOT, Row

# Each table's name in the docs, and the modules that give its rows.
_TABLES = {
    "experts": ("experts",),
    "peers": ("peers",),
    "choosing": ("choosing", "scaling"),
    "engine": ("engine", "books"),
    "hooks": ("hooks",),
    "simulators": ("simulators", "cluster"),
    "work": ("work",),
}
_HEADER = ["| measure | measured | target | met | detail |", "|---|---|---|---|---|"]


def _machine() -> str:
    features = llvm.get_host_cpu_features()
    vectors = next((name for name in ("avx512f", "avx2", "neon") if features.get(name)), "other")
    return (
        f"{os.cpu_count()} cores of {llvm.get_host_cpu_name()} with {vectors} vectors; "
        f"NumPy {np.__version__}, Numba {numba.__version__}."
    )


def _rows(name: str) -> Iterator[Row]:
    """The rows of every public generator in a module. Only the peers' module needs the peers."""
    for group in [*vars(importlib.import_module(f"benchmarks.{name}")).values()]:
        if inspect.isgeneratorfunction(group) and group.__name__[0] != "_":
            yield from group()


def main(names: list[str]) -> None:
    if unknown := {*names} - _TABLES.keys():
        sys.exit(f"There is no table {', '.join(unknown)}; choose from {', '.join(_TABLES)}.")
    for name in names or _TABLES:
        lines = [f"<!-- {name} -->", *_HEADER]
        for row in itertools.chain.from_iterable(map(_rows, _TABLES[name])):
            lines.append(f"| {' | '.join(row.cells())} |")
            print(lines[-1], flush=True)
        page = ROOT / "docs" / ("reproducing.md" if name == "work" else "performance.md")
        text, table = page.read_text("utf-8"), "\n".join([*lines, "", _machine(), "<!-- end -->"])
        before, after = re.split(f"<!-- {name} -->.*?<!-- end -->", text, flags=re.DOTALL)
        page.write_text(before + table + after, "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
