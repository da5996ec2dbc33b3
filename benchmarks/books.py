"""Books of a desk's size, from a file to their value at risk."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import mlpaper as ml

from .harness import Row, side_by_side, times

_MODEL = ml.GBM(
    {f"A{j}": 100 for j in range(100)}, np.linspace(0.2, 0.4, 100), 0.03, correlation=0.4
)
_TODAY, _DAYS = np.datetime64("2026-12-18"), 10


def _saved(folder: str, positions: int, soonest: int) -> Path:
    generator, path = np.random.default_rng(0), Path(folder, f"{positions}.csv")
    rows = [
        f"A{k % 100},{generator.choice(['call', 'put'])},{generator.integers(80, 121)},"
        f"{_TODAY + generator.integers(soonest, 730)},{generator.integers(-10, 11)},100,"
        f"{generator.uniform(0.2, 0.4):.4f}"
        for k in range(positions)
    ]
    path.write_text("\n".join(["asset,kind,strike,expiry,quantity,multiplier,vol", *rows]))
    return path


def _at_risk(book: ml.Portfolio, tol: float) -> ml.Result:
    return ml.value_at_risk(ml.Loss(book, _DAYS / 365), tol=tol, seed=1, workers=1)


def large_books() -> Iterator[Row]:
    load = partial(ml.Portfolio, _MODEL, today=_TODAY)
    for soonest, which in (_DAYS, ""), (1, ", some expiring sooner"):
        with tempfile.TemporaryDirectory() as folder:
            paths = [_saved(folder, positions, soonest) for positions in (10_000, 1000)]
            books = [*map(load, paths)]
            if not which:
                (loading,) = side_by_side(partial(load, paths[0]), repeats=3)
                yield Row("loading 10,000 positions", loading, "from CSV", at_most=5, unit=" s")
        sizes = [_at_risk(book, 200 * len(book.positions) ** 0.5).value for book in books]
        for share in 0.01, 0.002:
            runs = (partial(_at_risk, b, share * x) for b, x in zip(books, sizes, strict=True))
            large, small = side_by_side(*runs, repeats=3)
            measure = f"value at risk to {share:.1%}, 10,000 positions over 1,000{which}"
            yield Row(measure, large / small, times(large, small), at_most=12)
