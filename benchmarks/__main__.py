"""Run the benchmarks whose names hold any of the words given, and update docs/performance.md."""

import importlib
import inspect
import os
import re
import sys
from pathlib import Path

import llvmlite.binding as llvm
import numba
import numpy as np

_MODULES = (
    *("experts", "suite", "normals", "engine", "formulas", "released", "checks"),
    *("smoothing", "nested_risk", "books", "importance", "work"),
    *("peers", "simulators", "cluster"),
)
_PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
_HEADER = ["| measure | measured | target | met | detail |", "|---|---|---|---|---|"]


def _machine() -> str:
    features = llvm.get_host_cpu_features()
    vectors = next((name for name in ("avx512f", "avx2", "neon") if features.get(name)), "other")
    return (
        f"{os.cpu_count()} cores of {llvm.get_host_cpu_name()} with {vectors} vectors; "
        f"NumPy {np.__version__}, Numba {numba.__version__}."
    )


def main(words: list[str]) -> None:
    # Some modules need the peers, so only those that are named are imported.
    for name in words if words and {*words} <= {*_MODULES} else _MODULES:
        module = importlib.import_module(f"benchmarks.{name}")
        groups = [
            f
            for f in vars(module).values()
            if inspect.isgeneratorfunction(f) and f.__name__[0] != "_"
        ]
        chosen = [f for f in groups if not words or any(w in f"{name}.{f.__name__}" for w in words)]
        lines = []
        for group in chosen:
            for row in group():
                lines.append(f"| {' | '.join(row.cells())} |")
                print(lines[-1], flush=True)
        if chosen == groups:
            table = "\n".join(
                [f"<!-- {name} -->", *_HEADER, *lines, "", _machine(), "<!-- end -->"]
            )
            page = _PAGE.read_text(encoding="utf-8")
            before, after = re.split(f"<!-- {name} -->.*?<!-- end -->", page, flags=re.DOTALL)
            _PAGE.write_text(before + table + after, encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
