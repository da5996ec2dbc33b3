"""How the time of a first run grows with the size of a problem, its compilation included."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mlpaper as ml
from mlpaper._core.problem import Problem

from .harness import Row, seconds, times


def _run(problem: Problem) -> None:
    ml.mlmc(problem, samples=[2048, 512, 256], seed=1, workers=1, scout=False)


def _implicit(components: int) -> None:
    start = np.linspace(0.5, 1, components)
    model = ml.SDE(start, lambda t, x: x.mean() - x**3, lambda t, x: 0.3 + 0 * x)
    _run(ml.Paths(model, ml.Call(0.5), scheme="implicit", steps=4))


def _correlations(assets: int) -> None:
    model = ml.GBM([100.0] * assets, 0.2, correlation=0.3)
    basket = ml.Paths(model, ml.Call(100, ml.Basket([1 / assets] * assets)))
    _run(ml.sensitivity(basket, "correlation"))


def ten_times_the_size() -> Iterator[Row]:
    """The targets are the growth of the arithmetic: linear for a mean field, and for the pairs."""
    for name, run, size, arithmetic in (
        ("an implicit mean-field `SDE` of 370 components over 37", _implicit, 37, 10),
        ("a basket's Greeks by correlation, 100 assets over 10", _correlations, 10, 110),
    ):
        run(3)
        small, large = (seconds(partial(run, count)) for count in (size, 10 * size))
        yield Row(name, large / small, times(large, small), at_most=arithmetic)
