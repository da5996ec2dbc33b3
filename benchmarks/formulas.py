"""Users' own contracts and models: how soon they are compiled, and how their work grows."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import mlpaper as ml
from mlpaper._compiler.formulas.codegen import compiled

from .harness import PEAK_MEMORY, Row, each, seconds, side_by_side, times

_VOLS, _RATE, _DATES, _VALUE = np.array([0.2, 0.25, 0.3]), 0.03, np.arange(1, 9) / 4, 88.558
_ASSETS = ml.GBM([100] * 3, _VOLS, _RATE, correlation=0.5)
_QUICK: dict[str, Any] = {"seed": 1, "workers": 1, "scout": False}


def _autocallable(s: np.ndarray, start: float = 100, floor: float = 0.7) -> list[float]:
    flows = [0.0] * 8
    for k in range(8):
        worst = min(s[k]) / start
        if worst >= 1:
            flows[k] = 100 + 2 * (k + 1)
            return flows
    flows[-1] = 100 * worst if worst < floor else 100
    return flows


def _in_numpy(paths: int, block: int = 1 << 12) -> tuple[float, float]:
    """The mean and variance: in logarithms, in place, and on blocks that stay in cache."""
    generator, sums = np.random.Generator(np.random.SFC64(1)), np.zeros(2)
    loadings = np.linalg.cholesky(np.where(np.eye(3), 1, 0.5)) * (0.5 * _VOLS[:, None])
    drift, discounts = (_RATE - _VOLS[:, None] ** 2 / 2) / 4, np.exp(-_RATE * _DATES)
    (z, move, logs), (worst, paid) = np.empty((3, 3, block)), np.empty((2, block))
    for _ in range(paths // block):
        logs[:], paid[:] = 0, 0
        alive = np.ones(block, bool)
        for k in range(8):
            logs += np.matmul(loadings, generator.standard_normal(out=z), out=move)
            logs += drift
            called = (logs.min(axis=0, out=worst) >= 0) & alive
            paid += called * ((102 + 2 * k) * discounts[k])
            alive ^= called
        paid += alive * np.where(worst < np.log(0.7), np.exp(worst), 1) * (100 * discounts[-1])
        sums += paid.sum(), np.einsum("i,i", paid, paid)
    mean, square = sums / (paths // block * block)
    return mean, square - mean**2


def autocallable() -> Iterator[Row]:
    problem, paths, tol = ml.Paths(_ASSETS, ml.Contract(_autocallable, _DATES)), 1 << 20, 0.01
    mean, variance = _in_numpy(paths)
    assert abs(mean - _VALUE) < 5 * (variance / paths) ** 0.5
    ours = partial(ml.mc, problem, samples=paths, steps=8, **_QUICK)
    numpy, time = side_by_side(partial(_in_numpy, paths), ours)
    measure = "against blocked NumPy"
    yield Row(f"the autocallable {measure}", numpy / time, each(time, numpy, paths, "path"), 5)

    nested = partial(ml.mlmc, problem, 2 * tol, normals="dyadic", **_QUICK)
    paths = int(variance / nested().stderr ** 2)
    numpy, time = side_by_side(partial(_in_numpy, paths), nested)
    yield Row("the same on approximate normals, for equal error", numpy / time, times(time, numpy))

    def estimates() -> list[float]:
        fresh = (ml.Paths(_ASSETS, ml.Contract(_autocallable, _DATES)) for _ in range(8))
        return [ml.estimate(p, tol, seed=seed, workers=1).value for seed, p in enumerate(fresh)]

    error = np.sqrt(np.mean((np.array(estimates()) - _VALUE) ** 2))
    numpy, time = side_by_side(partial(_in_numpy, int(variance / tol**2)), estimates, repeats=3)
    detail = f"{times(time / 8, numpy)}, with an error of {error:.2g}"
    yield Row(f"its `estimate` to {tol} {measure}", 8 * numpy / time, detail, 20)


def _network(size: int, coupling: Any) -> ml.Paths:
    model = ml.SDE(
        np.linspace(0.5, 1.5, size),
        lambda t, x: coupling(x) - x + np.tanh(x),
        lambda t, x: 0.2 * np.sqrt(1 + x * x),
    )
    return ml.Paths(model, lambda x: x.mean(axis=0))


def _correlated(size: int) -> ml.Paths:
    root = 0.2 * np.linalg.cholesky(np.where(np.eye(size), 1, 0.4))
    model = ml.SDE(np.ones(size), lambda t, x: 0.03 * x, lambda t, x: x[:, None] * root)
    return ml.Paths(model, lambda x: x.mean(axis=0))


def _worst_of(size: int, dates: int) -> ml.Paths:
    def cash_flows(s: np.ndarray) -> Any:
        return np.where(s.min() < 60, s[-1].min(), 100 + np.maximum(s[-1].mean() - 100, 0))

    model = ml.GBM([100] * size, 0.15, correlation=0.7)
    return ml.Paths(model, ml.Contract(cash_flows, np.arange(1, dates + 1) / dates))


def first_answers() -> Iterator[Row]:
    def answer(make: Any, *arguments: Any) -> None:
        ml.mlmc(make(*arguments), rtol=0.01, seed=1, workers=1)

    def ring(x: Any) -> Any:
        return 0.1 * (np.roll(x, 1) + np.roll(x, -1))

    answer(_network, 3, ring)
    answer(_worst_of, 2, 2)
    matrix = np.random.default_rng(0).normal(0, 0.02, (100, 100))
    for name, *case in (
        ("an `SDE` of 100 components in a ring", _network, 100, ring),
        ("the same with a dense matrix", _network, 100, matrix.__matmul__),
        ("an `SDE` with 100 by 100 volatilities", _correlated, 100),
        ("a contract on 100 assets and 12 dates", _worst_of, 100, 12),
    ):
        time = seconds(partial(answer, *case))
        yield Row(f"first answer for {name}", time, "`mlmc` to 1%", at_most=2, unit=" s")


def new_values() -> Iterator[Row]:
    def price(shift: float) -> None:
        dates, heston = _DATES * shift, ml.Heston(100 * shift, 0.04, 2, 0.04, 0.3 * shift, -0.7)
        for model, payoff in (
            (
                ml.GBM([100 * shift] * 3, _VOLS * shift, _RATE * shift, correlation=0.5 * shift),
                ml.Contract(partial(_autocallable, start=101 * shift, floor=0.7 * shift), dates),
            ),
            (heston, ml.Barrier(ml.Call(100 * shift), 80 * shift, dates=dates[: int(6 * shift)])),
            (ml.GBM(100, ml.Curve(dates, dates / 4)), ml.Put(np.arange(90, 100 * shift))),
            (ml.SDE(shift, lambda t, x: shift * (1 - x), lambda t, x: 0.2 * shift), ml.Call(shift)),
        ):
            ml.mlmc(ml.Paths(model, payoff, dates[-1]), samples=[100, 100], **_QUICK)

    price(1.05)
    before = compiled.cache_info().misses
    price(1.2)
    count = compiled.cache_info().misses - before
    yield Row("kernels compiled for new values, strikes and dates", count, "", at_most=0, unit="")


def greeks() -> Iterator[Row]:
    model = ml.GBM([100] * 20, np.linspace(0.15, 0.35, 20), _RATE, correlation=0.3)
    for scheme, steps in ("exact", 1), ("euler", 16):
        price = ml.Paths(model, ml.Call(100, on=ml.Basket([0.05] * 20)), scheme=scheme)
        samples = (1 << 21) // steps
        runs = (
            partial(ml.mc, problem, samples=samples, steps=steps, **_QUICK)
            for problem in (ml.sensitivity(price, ["spot", "vol"]), price)
        )
        many, one = side_by_side(*runs)
        measure = f"40 deltas and vegas of a basket against its price, `{scheme}` at {steps=}"
        yield Row(measure, many / one, each(many, one, samples, "sample"), at_most=6)


def _sized(kind: str, size: int) -> ml.Result:
    """A whole `estimate`, from the making of its problem."""
    times = np.sort(np.random.default_rng(0).uniform(0, 1, size))
    payoff = {
        "even fixings": ml.Call(100, on=ml.Average(fixings=np.arange(1, size + 1) / size)),
        "uneven fixings": ml.Call(100, on=ml.Average(fixings=times)),
        "strikes": ml.Call(np.linspace(50, 150, size)),
    }[kind]
    return ml.estimate(ml.Paths(ml.GBM(100, 0.2, _RATE), payoff), 0.01, seed=1, workers=1)


def growth() -> Iterator[Row]:
    for kind, size in ("even fixings", 252), ("uneven fixings", 252), ("strikes", 1000):
        few, many = side_by_side(*(partial(_sized, kind, n) for n in (size, 10 * size)), repeats=3)
        measure = f"`estimate` with {10 * size:,} {kind}"
        yield Row(f"{measure} against {size:,}", many / few, times(many, few), at_most=12)
        script = f"import {__name__} as m; m._sized({kind!r}, {10 * size})\n{PEAK_MEMORY}"
        peak = float(subprocess.check_output([sys.executable, "-c", script]))
        yield Row("its peak memory", peak, "", at_most=500, unit=" MB")
