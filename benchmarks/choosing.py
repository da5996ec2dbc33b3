"""What `estimate`'s own choices cost."""

import cProfile
import pstats
import re
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

import mlpaper as ml
from mlpaper.compendium.generated import problem

from .harness import Row, side_by_side
from .problems import heston_call

_SEED, _PROBLEMS, _MOST_WORK, _BUDGET = 31, 1500, 1e9, 2e8


def _timed(source: str, max_cost: float) -> tuple[ml.Result, float]:
    """The result, and the better time of two more runs, which compile nothing."""
    source = re.sub("max_cost=[^,]*", f"max_cost={max_cost:.0f}", source)
    run = partial(eval, source, {"ml": ml, "np": np, "stats": stats})
    return run(), side_by_side(run, repeats=2)[0]


def slower_than_mlmc(seed: int, count: int) -> tuple[list[tuple[float, float, str]], int]:
    """The plain problems on which `estimate` is too slow, with both times; and how many ran."""
    sources = [problem(seed, index).source for index in range(count)]
    sources, slower = [s for s in sources if s.startswith("ml.estimate(")], []
    for source in sources:
        _, ours = _timed(source, _MOST_WORK)
        if ours > 0.05:
            # Beyond this much work `mlmc` is surely the slower, and need not finish.
            plain = source.replace("ml.estimate(", "ml.mlmc(", 1)
            try:
                result, theirs = _timed(plain, 6e8 * ours)
            except ValueError:  # a density has no plain estimator
                continue
            if result.converged and ours > max(3 * theirs, theirs + 0.05):
                slower.append((ours, theirs, source))
    return slower, len(sources)


def against_plain_mlmc() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore"):
        slower, count = slower_than_mlmc(_SEED, _PROBLEMS)
    worst = max((ours / theirs for ours, theirs, _ in slower), default=3)
    yield Row(
        "generated problems on which `estimate` takes at most 3× the time of `mlmc`, or 50 ms more",
        100 * (1 - len(slower) / count),
        f"of {count}; the worst takes {worst:.2g}×",
        at_least=99,
        unit="%",
    )


def python_calls() -> Iterator[Row]:
    def small(v0: float) -> None:
        ml.estimate(heston_call(v0=v0), 0.01, seed=1, workers=1)

    (best,), profile = side_by_side(partial(small, 0.04), repeats=20), cProfile.Profile()
    profile.runcall(small, 0.041)
    calls = pstats.Stats(profile).total_calls  # type: ignore[attr-defined]
    detail = f"built-in ones included; it takes {best * 1e3:.2g} ms"
    measure = "Python calls for the Heston call to 0.01, with new parameters"
    yield Row(measure, calls, detail, at_most=10_000, unit="")


def exhausted_budget() -> Iterator[Row]:
    barrier = heston_call().replace(payoff=ml.Barrier(ml.Call(100), 90))

    def error(tol: float) -> float:
        with warnings.catch_warnings(action="ignore"):
            runs = [ml.estimate(barrier, tol, seed=seed, max_cost=_BUDGET) for seed in range(6)]
        return float(np.sqrt(np.mean([run.stderr**2 + run.bias**2 for run in runs])))

    errors = [error(tol) for tol in (1e-5, 0.002, 0.004, 0.006, 0.008, 0.011)]
    yield Row(
        "a Heston barrier's error bar on a fixed budget: the worst tolerance over the best",
        max(errors[:3]) / min(errors),
        f"{max(errors[:3]):.2g} against {min(errors):.2g}, for {_BUDGET:.0e} steps",
        at_most=1.5,
    )
