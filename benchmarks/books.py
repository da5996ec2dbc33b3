"""Books of a desk's size, from a file to their value at risk."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import mlpaper as ml

from .harness import Row, side_by_side

_MODEL = ml.GBM(
    {f"A{j}": 100 for j in range(100)}, np.linspace(0.2, 0.4, 100), 0.03, correlation=0.4
)
_TODAY, _DAYS = np.datetime64("2026-12-18"), 10


def _saved(folder: str, positions: int) -> Path:
    generator, path = np.random.default_rng(0), Path(folder, f"{positions}.csv")
    rows = [
        f"A{k % 100},{generator.choice(['call', 'put'])},{generator.integers(80, 121)},"
        f"{_TODAY + generator.integers(1, 730)},{generator.integers(-10, 11)},100,"
        f"{generator.uniform(0.2, 0.4):.4f}"
        for k in range(positions)
    ]
    path.write_text("\n".join(["asset,kind,strike,expiry,quantity,multiplier,vol", *rows]))
    return path


def _at_risk(book: ml.Portfolio, tol: float) -> ml.Result:
    return ml.value_at_risk(ml.Loss(book, _DAYS / 365), tol=tol, seed=1, workers=1)


def large_book() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        load = partial(ml.Portfolio, _MODEL, _saved(folder, 10_000), today=_TODAY)
        book, (loading,) = load(), side_by_side(load, repeats=3)
    tol = 0.01 * _at_risk(book, 20_000).value
    (solving,) = side_by_side(partial(_at_risk, book, tol), repeats=3)
    measure = "value at risk to 1%, from a CSV file of 10,000 options on 100 assets"
    yield Row(measure, loading + solving, f"{loading:.2g} s of it loading", None, 5, " s")
