"""The book of Xu and Wang, with sixteen assets."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mlpaper as ml
from mlpaper.compendium.nested_risk import paper_book, paper_method, paper_problem

from .harness import Row, each, seconds, side_by_side, times

_ASSETS = 16


def _numpy_inner(scenarios: int, inner: int) -> None:
    """The inner loop alone, in place, on blocks that stay in cache."""
    generator = np.random.Generator(np.random.SFC64(1))
    loadings = np.sqrt(0.3 * 0.08) * paper_book(_ASSETS).model.loadings
    z, x, spots = np.empty((_ASSETS, inner)), np.empty((_ASSETS, inner)), np.full(_ASSETS, 100.0)
    for _ in range(scenarios):
        np.matmul(loadings, generator.standard_normal(out=z), out=x)
        np.exp(x, out=x)
        np.maximum(x, (95 / spots)[:, None], out=x)
        spots @ x.sum(axis=1)


def inner_samples() -> Iterator[Row]:
    scenarios, inner = 512, 1024
    run = partial(
        ml.mc,
        paper_problem(_ASSETS),
        steps=inner,
        samples=scenarios,
        seed=1,
        workers=1,
        scout=False,
    )
    numpy, ours = side_by_side(partial(_numpy_inner, scenarios, inner), run, repeats=10)
    detail = each(ours, numpy, scenarios * inner * _ASSETS, "sample")
    yield Row("inner asset-samples against NumPy", numpy / ours, detail, 3)


def whole_runs() -> Iterator[Row]:
    best = ml.smooth(paper_problem(_ASSETS, antithetic=True, sobol=True, correlated=False))
    for method, name, tol, target in (
        ("smoothed AMLMC", "the paper's smoothed AMLMC", 5e-4, 10),
        ("MLMC", "standard nested MLMC", 1e-3, 100),
    ):
        run, theirs = partial(ml.mlmc, seed=1, workers=1), paper_method(_ASSETS, method)
        run(theirs, 0.1)
        ours, slow = side_by_side(partial(run, best, tol))[0], seconds(partial(run, theirs, tol))
        yield Row(
            f"our defaults against {name}, tol {tol:g}", slow / ours, times(ours, slow), target
        )
