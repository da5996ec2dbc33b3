"""Whole runs of `mlmc` on the call of Giles and Sheridan-Methven, and the time to start."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

import mlpaper as ml

from .harness import Row, seconds, side_by_side, times

_CALL = ml.Paths(ml.GBM(1, 0.2, 0.05), ml.Call(1), refinement=4, discount=False)
_SCRIPT = """
import mlpaper as ml
model = ml.Heston(spot=100, v0=0.04, kappa=2, theta=0.04, xi=0.3, rho=-0.7, rate=0.03)
ml.estimate(ml.Paths(model, ml.Call(100)), tol=0.01, seed=1)
"""


def _numpy_mlmc(counts: Sequence[int], block: int = 1 << 14) -> float:
    """The same estimator in place, on cache-sized blocks, given its allocation for free."""
    generator, value = np.random.Generator(np.random.SFC64(1)), 0.0
    for level, count in enumerate(counts):
        steps, ratio = 4**level, 4 if level else 1
        z, sums = np.empty((ratio, min(block, count))), np.zeros(2)
        for start in range(0, count, block):
            z = z if count - start >= z.shape[1] else np.empty((ratio, count - start))
            fine, coarse = np.ones((2, z.shape[1]))
            for _ in range(steps // ratio):
                generator.standard_normal(out=z)
                z *= 0.2 / np.sqrt(steps)
                z += 1 + 0.05 / steps
                for factor in z:
                    fine *= factor
                if level:
                    coarse *= z.sum(axis=0) - (ratio - 1)
            y = np.maximum(fine, 1, out=fine)
            y -= np.maximum(coarse, 1, out=coarse)
            sums += y.sum(), np.einsum("i,i", y, y)
        value += sums[0] / count
    return value


def against_numpy() -> Iterator[Row]:
    run = partial(ml.mlmc, _CALL, tol=3e-5, seed=1, workers=1)
    result = run()
    counts = result.levels.samples.values.tolist()
    assert abs(_numpy_mlmc(counts) - result.value) < 6 * result.stderr
    numpy, ours = side_by_side(lambda: _numpy_mlmc(counts), run, repeats=5)
    yield Row("`mlmc` against blocked NumPy, tol 3e-5", numpy / ours, times(ours, numpy), 4)


def nesting_and_threads() -> Iterator[Row]:
    runs = [
        partial(ml.mlmc, _CALL, tol=8e-6, seed=1, normals=normals, workers=workers)
        for normals in ("exact", "dyadic")
        for workers in (1, 2)
    ]
    exact, exact_two, nested, nested_two = side_by_side(*runs, repeats=3)
    yield Row(
        "approximate against exact normals, tol 8e-6", exact / nested, times(nested, exact), 6
    )
    gains = exact / exact_two, nested / nested_two
    detail = "{:.3g}× with exact normals, and {:.3g}× with approximate ones".format(*gains)
    yield Row("two threads against one, the lesser gain", min(gains), detail, 1.8)


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        run = partial(subprocess.run, [sys.executable, "-c", _SCRIPT], env=environment, check=True)
        first, later = seconds(run), side_by_side(run, repeats=3)[0]
    detail = f"{first:.2g} s the first time, which compiles"
    yield Row("import and price the Heston call in a new process", later, detail, None, 3, " s")
