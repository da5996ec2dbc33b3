"""Whole runs of `mlmc` on the call of Giles and Sheridan-Methven."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

import mlpaper as ml

from .harness import PEAK_MEMORY, Row, seconds, side_by_side, times
from .normals import draw_on_threads

_CALL = ml.Paths(ml.GBM(1, 0.2, 0.05), ml.Call(1), refinement=4, discount=False)
_SEEDS = 8
_SCRIPT = """
import mlpaper as ml
problem = ml.Paths(ml.GBM(1, 0.2, 0.05), ml.Call(1), refinement=4, discount=False)
print(ml.mlmc(problem, tol={tol}, seed=1, workers=1).cost)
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
    bare = [partial(draw_on_threads, threads) for threads in (1, 2)]
    exact, exact_two, nested, nested_two, one, two = side_by_side(*runs, *bare, repeats=2)
    yield Row("nested against exact `mlmc`, tol 8e-6", exact / nested, times(nested, exact), 6.7)
    measure = "two threads against one"
    yield Row(f"{measure}, exact", exact / exact_two, times(exact_two, exact), 1.8)
    yield Row(f"{measure}, nested", nested / nested_two, times(nested_two, nested), 1.8)
    yield Row(f"{measure}, a bare kernel", one / two, "what this machine allows")


def _in_new_process(tol: float, **environment: str) -> list[float]:
    command = [sys.executable, "-c", _SCRIPT.format(tol=tol) + PEAK_MEMORY]
    printed = subprocess.check_output(command, env=os.environ | environment)
    return [float(word) for word in printed.split()]


def start_up_and_memory() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        run = partial(_in_new_process, NUMBA_CACHE_DIR=cache)
        first, later = seconds(lambda: run(1e-3)), side_by_side(lambda: run(1e-3), repeats=3)[0]
        (small, low), (large, high) = run(3e-4), run(9e-6)
    measure = "import and a small estimate in a new process"
    yield Row(f"{measure}, compiling", first, "empty cache", at_most=20, unit=" s")
    yield Row(f"{measure}, compiled", later, "", at_most=3, unit=" s")
    detail = f"{low:.0f} MB for a run {large / small:,.0f} times cheaper"
    yield Row("peak memory, tol 9e-6", high, detail, at_most=500, unit=" MB")


def small_estimate() -> Iterator[Row]:
    best = side_by_side(lambda: ml.mlmc(_CALL, tol=1e-3, seed=1), repeats=30)[0]
    yield Row("a small estimate in a warm process", best * 1e3, "tol 1e-3", at_most=10, unit=" ms")


def _over_seeds(run: Callable[..., object]) -> None:
    for seed in range(_SEEDS):
        run(seed=seed)


def scouting() -> Iterator[Row]:
    """The target is met by either 25% or 3 ms."""
    heston = ml.Heston(100, 0.04, 2, 0.04, 0.3, -0.7, 0.03)
    basket = ml.Paths(
        ml.GBM([100] * 5, 0.2, correlation=0.3), ml.Call(100, on=ml.Basket([0.2] * 5))
    )
    for name, estimator, problem, tol in (
        ("`mlmc` of a call", ml.mlmc, _CALL, 1e-3),
        ("`estimate` of a basket", ml.estimate, basket, 1e-2),
        ("`estimate` of a Heston call", ml.estimate, ml.Paths(heston, ml.Call(100)), 1e-2),
        ("`estimate` of a Heston digital", ml.estimate, ml.Paths(heston, ml.Digital(100)), 1e-3),
    ):
        run = partial(estimator, problem, tol, workers=1)
        runs = (partial(_over_seeds, partial(run, scout=scout)) for scout in (True, False))
        on, off = (time / _SEEDS for time in side_by_side(*runs))
        most = round(max(3, 250 * off), 1)
        yield Row(
            f"time that scouts add to {name}", (on - off) * 1e3, times(on, off), None, most, " ms"
        )
