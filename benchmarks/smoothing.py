"""Heston paths, smoothing and sparse grids."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import mlpaper as ml
from mlpaper._core.sampling.steering import Steered
from mlpaper._methods.sparse_grids.asgq import _Integrand

from .harness import Row, each, seconds, side_by_side, times
from .quantlib_peer import FULL_TRUNCATION, HESTON, HESTON_CALL, heston_call

_DIGITAL = ml.Paths(ml.GBM(100, 0.2), ml.Digital(100))


def heston_steps() -> Iterator[Row]:
    problem, steps, samples = ml.Paths(HESTON, ml.Call(100), scheme="full_truncation"), 64, 30_000
    theirs, ours = side_by_side(
        lambda: heston_call(FULL_TRUNCATION, steps, samples, 1),
        lambda: ml.mc(problem, steps=steps, samples=samples, seed=1, workers=1, scout=False),
    )
    detail = each(ours, theirs, steps * samples, "step")
    yield Row("Heston steps against QuantLib, full truncation", theirs / ours, detail, 20)


def smoothed_sample() -> Iterator[Row]:
    for name, problem in ("GBM", _DIGITAL), ("Heston", ml.Paths(HESTON, ml.Digital(100))):
        run = partial(ml.mc, steps=64, samples=100_000, seed=1, workers=1, scout=False)
        plain, smoothed = side_by_side(
            partial(run, problem), partial(run, ml.smooth(problem)), repeats=8
        )
        measure = f"a smoothed {name} digital sample against a plain one, 64 steps"
        yield Row(measure, smoothed / plain, each(smoothed, plain, 100_000, "sample"), at_most=2)


def smoothed_run() -> Iterator[Row]:
    run = partial(ml.mlmc, tol=1e-4, seed=1, workers=1)
    smoothed = side_by_side(partial(run, ml.smooth(_DIGITAL)))[0]
    plain = seconds(partial(run, _DIGITAL))
    yield Row(
        "smoothed against plain `mlmc`, GBM digital, tol 1e-4",
        plain / smoothed,
        times(smoothed, plain),
        50,
    )


def _total_and_evaluating(run: Callable[[], object]) -> tuple[float, float]:
    """The time of an `asgq` run, and the part spent on the integrand at nodes and at scouts."""
    spells = []

    def timed(owner: type, name: str) -> Any:
        method = getattr(owner, name)

        def wrapper(*arguments: Any) -> Any:
            start = time.perf_counter()
            values = method(*arguments)
            spells.append(time.perf_counter() - start)
            return values

        return patch.object(owner, name, wrapper)

    with timed(_Integrand, "__call__"), timed(Steered, "differences"):
        return seconds(run), sum(spells)


def sparse_grids() -> Iterator[Row]:
    """Each side takes its best scheme, grid and order of extrapolation."""
    allowed, problem = 5e-4 * HESTON_CALL, ml.Paths(HESTON, ml.Call(100))
    smoothed = ml.smooth(problem.replace(scheme="ou"))
    quadratures, samplings = [], []
    for richardson, steps in (2, 1), (2, 2), (1, 8), (1, 16):
        grid = {"richardson": richardson, "steps": steps}
        # A tolerance counts only if the tighter ones are within the error too.
        for tol in 2.0 ** np.arange(-7, -1) if richardson == 2 else ():
            run = partial(ml.asgq, smoothed, tol, steps=steps, richardson=richardson)
            if abs(run().value - HESTON_CALL) > allowed:
                break
            quadratures.append(run)
        for scheme in "full_truncation", "ou":
            plain = problem.replace(scheme=scheme)
            bias = ml.qmc(ml.smooth(plain), allowed / 6, seed=1, **grid).value - HESTON_CALL
            if abs(bias) < 0.9 * allowed:
                tol = np.sqrt(allowed**2 - bias**2)
                samplings.append(partial(ml.mc, plain, tol, seed=1, workers=1, **grid))  # type: ignore[arg-type]
    best = side_by_side(*quadratures, *samplings)
    ours, sampled = min(best[: len(quadratures)]), min(best[len(quadratures) :])
    yield Row(
        "`asgq` against `mc`, both extrapolated, Heston call to 0.05%",
        sampled / ours,
        times(ours, sampled),
        20,
    )
    total, evaluating = min(_total_and_evaluating(quadratures[best.index(ours)]) for _ in range(10))
    yield Row(
        "the share of that `asgq` run spent outside the integrand",
        100 * (1 - evaluating / total),
        f"{total - evaluating:.3g} s of {total:.3g} s",
        at_most=50,
        unit="%",
    )
