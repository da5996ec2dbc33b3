"""Black boxes: what the library adds to their time, and what it gains."""

import json
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import mlpaper as ml

from .harness import ROOT, Row, seconds, side_by_side, times

_CALL_SECONDS, _COARSEST_ERROR = 0.005, 0.1
_INPUTS = [stats.lognorm(0.5), stats.norm(1, 1)]


def _output(level: int, x: np.ndarray) -> float:
    """Of order 2, like a solver in two dimensions whose work grows fourfold a level."""
    return float(x[0] * (1 + _COARSEST_ERROR * 4.0**-level * x[1]))


def _work(level: int) -> float:
    return _CALL_SECONDS * 4**level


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
        inside[0], file = 0.0, Path(folder, "run.nc")
        whole = seconds(lambda: ml.mlmc(problem, 0.01, seed=1, checkpoint=file))
    measure = "our overhead on a simulator of 5 ms a call, with a checkpoint"
    yield Row(measure, 100 * (whole / inside[0] - 1), times(whole, inside[0]), None, 5, "%")


def processes() -> Iterator[Row]:
    problem = ml.Simulator(_solver(), _INPUTS, _work, order=2)
    two, one = (ml.mlmc(problem, 0.012, seed=1, workers=count) for count in (2, 1))
    busy = [float(run.levels.seconds @ run.levels.samples) for run in (two, one)]
    detail = f"{times(two.seconds, one.seconds)}; in the calls, {times(*busy)}"
    yield Row(
        "two processes against one on a simulator, their start included",
        one.seconds / two.seconds,
        detail,
        1.8,
    )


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
    result = ml.estimate(flow, tol, seed=1)
    each = np.where(biases < tol, calls * ml.variance(result).value / (tol**2 - biases**2), np.inf)
    measure = f"`estimate` on the tutorial's flow to {tol:g}, against plain Monte Carlo (predicted)"
    yield Row(measure, each.min() / result.seconds, times(result.seconds, each.min()), 20)
