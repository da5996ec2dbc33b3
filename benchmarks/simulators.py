"""Black boxes: what the library adds to their time, how well it spends it, and what it gains."""

import json
import math
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import mlpaper as ml
from mlpaper.compendium.calibration import calibrate, cases

from .harness import ROOT, Row, seconds, side_by_side, times

_CALL_SECONDS, _RUN_SECONDS, _COARSEST_ERROR = 0.005, 60, 0.1
_INPUTS = [stats.lognorm(0.5), stats.norm(1, 1)]
_MEAN, _SQUARE = math.exp(1 / 8), math.exp(1 / 2)  # of the first input


def _output(level: int, x: np.ndarray) -> float:
    """Of order 2, like a solver in two dimensions whose work grows fourfold a level."""
    return float(x[0] * (1 + _COARSEST_ERROR * 4.0**-level * x[1]))


def _work(level: int) -> float:
    return _CALL_SECONDS * 4**level


def _least_work(variance: float, finest: int) -> float:
    """For one who knows each level's variance, and needs no pilot and no whole samples."""
    a, levels = _COARSEST_ERROR, np.arange(1, finest + 1)
    coarsest = _SQUARE * (1 + 2 * a + 2 * a * a) - (_MEAN * (1 + a)) ** 2
    variances = (3 * a * 4.0**-levels) ** 2 * (2 * _SQUARE - _MEAN**2)
    efforts = np.sqrt(np.append(coarsest, 1.25 * 4.0**levels * variances) * _CALL_SECONDS)
    return float(efforts.sum() ** 2 / variance)


def _least_of_all(tol: float) -> float:
    """For one who knows the biases too, and so the best finest level."""
    left = tol**2 - (_MEAN * _COARSEST_ERROR * 4.0 ** -np.arange(9)) ** 2
    return min(_least_work(left[level], level) for level in range(9) if left[level] > 0)


_TOL = float(min(np.geomspace(1e-3, 0.1, 500), key=lambda t: abs(_least_of_all(t) - _RUN_SECONDS)))


def _busy(turns: int) -> int:
    return sum(range(turns))


def _solver() -> Callable[[int, np.ndarray], float]:
    """`_output`, after as much arithmetic in Python as `_work` declares."""
    turns = int(1e6 * _CALL_SECONDS / side_by_side(lambda: _busy(10**6))[0])

    def solve(level: int, x: np.ndarray) -> float:
        sum(range(turns * 4**level))
        return float(x[0] * (1 + _COARSEST_ERROR * 4.0**-level * x[1]))

    return solve


def overhead() -> Iterator[Row]:
    solve, inside = _solver(), [0.0]

    def model(level: int, x: np.ndarray) -> float:
        started = time.perf_counter()
        solve(0, x)
        inside[0] += time.perf_counter() - started
        return _output(level, x)

    problem = ml.Simulator(model, _INPUTS, order=2)
    with tempfile.TemporaryDirectory() as folder:
        ml.mlmc(problem, 0.5, checkpoint=Path(folder, "imports.nc"))
        for name, file in ("", None), (", with a checkpoint", Path(folder, "run.nc")):
            inside[0] = 0.0
            whole = seconds(lambda file=file: ml.mlmc(problem, 0.01, seed=1, checkpoint=file))  # type: ignore[misc]
            share = 100 * (whole / inside[0] - 1)
            measure = f"our overhead on a model of 5 ms a call{name}"
            yield Row(measure, share, times(whole, inside[0]), at_most=5, unit="%")


def allocation() -> Iterator[Row]:
    for name, order in ("", 2), (", its order not declared", None):
        problem = ml.Simulator(_output, _INPUTS, _work, order=order)
        runs = [ml.mlmc(problem, _TOL, seed=seed) for seed in range(50)]
        works = np.array([run.cost for run in runs])
        least = [_least_work(_TOL**2 - run.bias**2, int(run.levels.level[-1])) for run in runs]
        for measure, ratios, target in (
            (
                f"work of `mlmc` in a minute's run{name}, against known variances",
                works / least,
                1.3,
            ),
            ("the same against known biases too", works / _least_of_all(_TOL), None),
        ):
            detail = f"over 50 seeds; from {ratios.min():.2f} to {ratios.max():.2f}"
            yield Row(measure, ratios.mean(), detail, at_most=target)


def processes() -> Iterator[Row]:
    problem = ml.Simulator(_solver(), _INPUTS, _work, order=2)
    rounds = [[ml.mlmc(problem, _TOL, seed=1, workers=count) for count in (2, 1)] for _ in range(3)]
    two, one = (min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True))
    busy = [float(run.levels.seconds @ run.levels.samples) for run in (two, one)]
    detail = f"{times(two.seconds, one.seconds)}; in the calls, {times(*busy)}"
    yield Row(
        "two processes against one, their start included", one.seconds / two.seconds, detail, 1.8
    )
    turns = [10**8] * 10
    with ProcessPoolExecutor(2) as pool:
        together, alone = side_by_side(
            lambda: list(pool.map(_busy, turns)), lambda: list(map(_busy, turns)), repeats=3
        )
    yield Row("two processes against one, bare", alone / together, "no library; above 2 is noise")


def tutorial() -> Iterator[Row]:
    notebook = ROOT / "notebooks" / "tutorial" / "8_an_expensive_simulator.ipynb"
    cells = json.loads(notebook.read_text("utf-8"))["cells"]
    page: dict[str, Any] = {}
    exec(
        "".join(next(c for c in cells if "solver" in c["metadata"].get("tags", ()))["source"]), page
    )
    flow, tol = ml.Simulator(page["flux"], page["weights"], order=2), 2e-3
    levels = ml.diagnose(flow, 5, [200, 400, 200, 100, 30], seed=2)
    means, costs = levels["mean"].values, levels.cost.values
    biases = np.cumsum(np.append(means[1:], means[-1] / 3)[::-1])[::-1]
    calls = abs(np.cumsum(costs * (-1) ** np.arange(5)))  # a level's own share of its pairs' time
    for estimator, target in (ml.estimate, 20), (ml.mlmc, None):
        result = estimator(flow, tol, seed=1)
        each = np.where(
            biases < tol, calls * ml.variance(result).value / (tol**2 - biases**2), np.inf
        )
        measure = (
            f"`{estimator.__name__}` against plain Monte Carlo, the tutorial's flow to {tol:g}"
        )
        detail = f"{times(result.seconds, each.min())}, predicted on level {each.argmin()}"
        yield Row(measure, each.min() / result.seconds, detail, target)


def coverage() -> Iterator[Row]:
    for name, case in cases().items():
        if "simulator" in name:
            row = calibrate(case, range(200))
            detail = f"RMSE {float(row.error):.2f}·tol, at tol {case.tol:g}"
            measure = f"coverage of the 95% interval over 200 seeds; {name}"
            yield Row(measure, 100 * float(row.coverage), detail, 92, unit="%")
