"""Whether the counted work that the compendium judges on tracks CPU time."""

from collections.abc import Callable, Iterator
from functools import partial

import mlpaper as ml
from mlpaper._core.problem import Problem
from mlpaper.compendium.nested_risk import paper_method
from mlpaper.compendium.work import USUAL, WEIGHTS, WITH_OVERHEAD, counted_work

from .harness import Row, side_by_side

_Run = Callable[[], ml.Result]
_HESTON = ml.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9)
_DIGITALS = {
    "GBM": ml.Paths(ml.GBM(100, 0.2), ml.Digital(100)),
    "Heston": ml.Paths(_HESTON, ml.Digital(100), scheme="ou"),
}
_mlmc = partial(ml.mlmc, seed=1, workers=1, scout=False)


def _compared(name: str, plain: Problem, slow: _Run, fast: _Run, richardson: int = 0) -> Row:
    """The factor between the ratio of two runs' times and that of their counts, with overhead."""
    first, second = (counted_work(run(), plain, richardson) for run in (slow, fast))
    counted = dict(zip(WEIGHTS, first / second, strict=True))
    before, after = side_by_side(slow, fast, repeats=3)
    gap = before / after / counted[WITH_OVERHEAD]
    detail = (
        f"{before / after:.3g} by the clock; {counted[WITH_OVERHEAD]:.3g} counted with overhead, "
        f"and {counted[USUAL]:,.4g} without"
    )
    return Row(name, max(gap, 1 / gap), detail, at_most=2)


def sparse_grids() -> Iterator[Row]:
    for (model, plain), samples, rtol in zip(
        _DIGITALS.items(), (200_000, 5_000_000), (1e-3, 1e-4), strict=True
    ):
        yield _compared(
            f"Monte Carlo over a smoothed sparse grid, {model} digital",
            plain,
            partial(
                ml.mc, plain, steps=2, richardson=1, samples=samples, seed=1, workers=1, scout=False
            ),
            partial(ml.asgq, ml.smooth(plain), steps=2, richardson=1, rtol=rtol, scout=False),
            richardson=1,
        )


def smoothing() -> Iterator[Row]:
    run = partial(_mlmc, tol=4e-4, drop_levels=False)
    for (model, plain), nodes in zip(_DIGITALS.items(), (8, 32), strict=True):
        yield _compared(
            f"plain over smoothed MLMC, {model} digital, {nodes} Laguerre nodes",
            plain,
            partial(run, plain),
            partial(run, ml.smooth(plain, laguerre=nodes)),
        )


def nested_risk() -> Iterator[Row]:
    run = partial(_mlmc, tol=2e-3, drop_levels=False)
    plain, smoothed = (paper_method(4, method) for method in ("MLMC", "smoothed AMLMC"))
    name = "MLMC over smoothed AMLMC, a book of four calls"
    yield _compared(name, plain, partial(run, plain), partial(run, smoothed))


def drifts() -> Iterator[Row]:
    model = ml.LocalVol([100] * 5, "smile", 0.05, correlation=0.3)
    plain = ml.Paths(model, ml.Call(100, ml.Basket([0.2] * 5)), refinement=4)
    run = partial(_mlmc, samples=ml.fixed_allocation(plain, 4))
    for name, pilot in ("the paper's pilot", "paper"), ("our pilot", None):
        yield _compared(
            f"the same samples without a drift over with, {name}",
            plain,
            partial(run, plain),
            partial(run, ml.importance(plain, pilot=pilot)),
        )


def approximate_normals() -> Iterator[Row]:
    plain = ml.Paths(ml.GBM(1, 0.2, 0.05), ml.Call(1), refinement=4)
    exact, cheap = (partial(_mlmc, plain, 3e-5, normals=name) for name in ("exact", "dyadic"))
    counted = exact().cost / cheap().cost
    before, after = side_by_side(exact, cheap, repeats=3)
    gap = before / after / counted
    detail = f"{before / after:.3g} by the clock; {counted:.3g} counted without overhead"
    yield Row("exact over dyadic normals, a call", max(gap, 1 / gap), detail, at_most=2)
