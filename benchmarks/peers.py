"""Time against error, for us and for other libraries. It also draws the README's picture."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import qmcpy

import mlpaper as ml

from . import expert_pages, quantlib_peer
from .harness import Row, Run, least_time, times
from .picture import Times, draw
from .problems import CONTINUOUS_ASIAN, HESTON_CALL, asian, heston_call, ladder

_ERRORS = 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4
_TOLERANCES = 0.08 * 2.0 ** -np.arange(0, 11.5, 0.5)
_OURS, _OUR_MLMC = "mlpaper, estimate", "mlpaper, mlmc"


def _curve(settings: list[list[Run]], truth: float, seeds: int) -> Times:
    return {error: least_time(settings, truth, error, seeds) for error in _ERRORS}


def _ours(make: Callable[[], ml.Paths], scheme: str, truth: float) -> dict[str, Times]:
    """`mlmc` is given the scheme of second order, and approximate normals."""
    nested = partial(ml.mlmc, normals="dyadic")
    plain = ladder(nested, lambda: make().replace(scheme=scheme), _TOLERANCES[:13])
    return {
        _OURS: _curve([ladder(ml.estimate, make, _TOLERANCES)], truth, 48),
        _OUR_MLMC: _curve([plain], truth, 12),
    }


def _quantlib_random() -> Times:
    """Its error is known once a grid's bias and spread are, which spares hours of runs."""
    grids = []
    for steps in 4, 8, 16, 32:
        bias = quantlib_peer.heston_call(steps, 1 << 20, 1, sobol=True) - HESTON_CALL
        started = time.perf_counter()
        values = [quantlib_peer.heston_call(steps, 1000, seed) for seed in range(1, 151)]
        grids.append((bias, (time.perf_counter() - started) * np.var(values, ddof=1) / 150))
    return {
        error: min((x / (error**2 - b**2) for b, x in grids if abs(b) < error), default=math.inf)
        for error in _ERRORS[:3]
    }


def _quantlib_sobol(steps: int, count: int, seed: int) -> float:
    """Its Sobol' points are not randomised, so the error is taken over neighbouring counts."""
    return quantlib_peer.heston_call(steps, int(count * 2 ** (seed / 4)), 1, sobol=True)


def _qmcpy(quasi: bool, coarsest: int, tol: float, seed: int) -> float:
    points = (
        qmcpy.DigitalNetB2(seed=seed, replications=16) if quasi else qmcpy.IIDStdUniform(seed=seed)
    )
    option = qmcpy.FinancialOption(
        points,
        option="ASIAN",
        asian_mean="ARITHMETIC",
        volatility=0.2,
        start_price=100,
        strike_price=100,
        interest_rate=0.05,
        d_coarsest=coarsest,
    )
    with warnings.catch_warnings(action="ignore"):
        criterion = (qmcpy.CubMLQMC if quasi else qmcpy.CubMLMC)(option, rmse_tol=tol)
        return float(criterion.integrate()[0])


def _on_the_heston_call() -> dict[str, Times]:
    counts = [1 << bits for bits in range(8, 21)]
    sobol: list[list[Run]] = [
        [partial(_quantlib_sobol, s, n) for n in counts] for s in (16, 8, 4, 32)
    ]
    page: list[list[Run]] = [
        [partial(expert_pages.heston_call, steps, n) for n in counts[: 3 + steps.bit_length()]]
        for steps in (12, 24, 48, 80, 160)
    ]
    return _ours(heston_call, "nv", HESTON_CALL) | {
        "an expert's page, no error bar": _curve(page, HESTON_CALL, 48),
        "QuantLib, Sobol'": _curve(sobol, HESTON_CALL, 4),
        "QuantLib, pseudo-random (predicted)": _quantlib_random(),
    }


def _on_the_asian() -> dict[str, Times]:
    def theirs(quasi: bool, *coarsest: int) -> Times:
        settings = [[partial(_qmcpy, quasi, c, tol) for tol in _TOLERANCES] for c in coarsest]
        return _curve([[*runs] for runs in settings], CONTINUOUS_ASIAN, 6)

    return _ours(partial(asian, None), "exact", CONTINUOUS_ASIAN) | {
        "QMCPy, CubMLQMC": theirs(True, 8, 4),
        "QMCPy, CubMLMC": theirs(False, 2, 4),
    }


def against_other_libraries() -> Iterator[Row]:
    call, average = _on_the_heston_call(), _on_the_asian()
    draw({"A call under Heston's model": call, "An Asian call, averaged over all time": average})
    for name, curves, ours, peer, error, target in (
        ("the Heston call", call, _OURS, "QuantLib, Sobol'", 1e-2, 50),
        ("the Heston call", call, _OURS, "QuantLib, pseudo-random (predicted)", 1e-2, 100),
        ("the Asian", average, _OURS, "QMCPy, CubMLQMC", 1e-3, 100),
        ("the Asian", average, _OUR_MLMC, "QMCPy, CubMLMC", 1e-2, 20),
    ):
        pair = curves[ours][error], curves[peer][error]
        measure = f"`{ours.split()[1]}` on {name} to {error:g}, against {peer}"
        yield Row(measure, pair[1] / pair[0], times(*pair), target)
