"""Twelve problems, today against the first release. It needs git and the repository's history."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .harness import ROOT, Row, least_time, pin, release, seconds, side_by_side, times
from .problems import SUITE, ladder

_THEIR_SEEDS, _OUR_SEEDS = 3, 8
_README = """
import mlpaper as ml
model = ml.Heston(spot=100, v0=0.04, kappa=2, theta=0.04, xi=0.3, rho=-0.7, rate=0.03)
ml.estimate(ml.Paths(model, ml.Digital(strike=100), maturity=1.0), tol=1e-4, seed=1).interval(0.95)
"""


def _record() -> None:
    """Print each case's times and values, under whichever release was imported."""
    pin()
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in SUITE}
    for name, (make, tol, _, solve) in SUITE.items():
        for seed in range(_THEIR_SEEDS + 1):
            started = time.perf_counter()
            value = solve(make(), tol, seed=seed, workers=1).value
            found[name].append((time.perf_counter() - started, value))
    print(json.dumps(found))


def twelve() -> Iterator[Row]:
    with release() as folder:
        script = f"import sys; sys.path.append({str(ROOT)!r}); import {__name__} as m; m._record()"
        found = json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=folder))
    # A few runs say little of one case's error, so all of them give its ratio to the tolerance.
    errors = [(value - c.truth) / c.tol for name, c in SUITE.items() for _, value in found[name]]
    achieved, ratios = math.sqrt(np.mean(np.square(errors))), []
    for name, (make, tol, truth, solve) in SUITE.items():
        theirs = float(np.median([spent for spent, _ in found[name][1:]]))  # the first compiles
        error = achieved * tol
        ours = least_time([ladder(solve, make, error)], truth, error, _OUR_SEEDS)
        ratios.append(theirs / ours)
        yield Row(f"{name}, tol {tol:g}", ratios[-1], times(ours, theirs), 1)
    mean = math.prod(ratios) ** (1 / len(ratios))
    yield Row("their geometric mean", mean, f"at an achieved error of {achieved:.2f}·tol", 20)


def start_up() -> Iterator[Row]:
    with release() as folder, tempfile.TemporaryDirectory() as caches:

        def example(at: Path, cache: str) -> None:
            # Python's own bytecode is there after any installation.
            own = {
                "NUMBA_CACHE_DIR": f"{caches}/{cache}",
                "PYTHONPYCACHEPREFIX": f"{caches}/python",
            }
            environment = os.environ | own | {"PYTHONDONTWRITEBYTECODE": ""}
            subprocess.run([sys.executable, "-c", _README], cwd=at, env=environment, check=True)

        example(folder, "then")
        example(ROOT, "now")
        cached = side_by_side(lambda: example(folder, "then"), lambda: example(ROOT, "now"))
        cold = seconds(lambda: example(folder, "one")), seconds(lambda: example(ROOT, "other"))
    for state, (theirs, ours) in ("kernels cached", cached), ("nothing cached", cold):
        yield Row(
            f"import and the README's example, {state}", theirs / ours, times(ours, theirs), 2
        )
