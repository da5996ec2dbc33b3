"""`estimate` and users' models against other libraries and our own alternatives."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import qmcpy

import mlpaper as ml

from .harness import Row, least_time, seconds, side_by_side, times
from .problems import CONTINUOUS_ASIAN, asian, ladder
from .quantlib_peer import HESTON, HESTON_CALL, QUADRATIC_EXPONENTIAL, heston_call

_GBM = ml.GBM(100, 0.2, 0.05)
_LOOSE_TO_TIGHT = (2.0, 1.4, 1.0, 0.7, 0.5, 0.35)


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


def _qmcpy_mlmc_time(error: float, rough: float = 0.05, seeds: int = 32) -> float:
    """Its runs are long, so rough ones find its best setting and its achieved error over `tol`."""
    trials = []
    for coarsest in 1, 2, 4:
        started = time.perf_counter()
        values = np.array([_qmcpy(False, coarsest, rough, s) for s in range(1, seeds + 1)])
        squared = np.mean((values - CONTINUOUS_ASIAN) ** 2)
        trials.append(((time.perf_counter() - started) * squared, coarsest, squared**0.5 / rough))
    _, coarsest, achieved = min(trials)
    return seconds(partial(_qmcpy, False, coarsest, error / achieved, 1))


def against_qmcpy() -> Iterator[Row]:
    ladders = [
        ladder(partial(ml.mlmc, normals=normals), lambda: asian(None).replace(scheme="exact"), 5e-3)
        for normals in ("dyadic", "exact")
    ]
    ours = least_time(ladders, CONTINUOUS_ASIAN, 5e-3, 16)
    theirs = _qmcpy_mlmc_time(5e-3)
    yield Row(
        "`mlmc` against QMCPy's `CubMLMC`, arithmetic Asian call to 5e-3",
        theirs / ours,
        times(ours, theirs),
        20,
    )
    for error in 1e-3, 2e-4:
        runs = ladder(ml.estimate, lambda: asian(None), error)
        settings = [[partial(_qmcpy, True, c, f * error) for f in _LOOSE_TO_TIGHT] for c in (4, 8)]
        best = [least_time(s, CONTINUOUS_ASIAN, error, n) for s, n in (([runs], 16), (settings, 4))]
        measure = f"`estimate` against QMCPy's `CubMLQMC`, the same to {error:g}"
        yield Row(measure, best[1] / best[0], times(*best), 100)


def against_quantlib() -> Iterator[Row]:
    error, run = 1e-3 * HESTON_CALL, partial(heston_call, QUADRATIC_EXPONENTIAL)
    runs = ladder(ml.estimate, lambda: ml.Paths(HESTON, ml.Call(100)), error)
    ours = least_time([runs], HESTON_CALL, error, 16)
    # Pseudo-random error is known once a grid's bias and spread are, which spares hours of runs.
    random = np.inf
    for steps in 8, 16, 32:
        bias = run(steps, 1 << 19, 1, sobol=True) - HESTON_CALL
        started = time.perf_counter()
        values = [run(steps, 1000, seed, antithetic=True) for seed in range(1, 151)]
        batch = (time.perf_counter() - started) / len(values)
        if abs(bias) < error:
            random = min(random, batch * np.var(values, ddof=1) / (error**2 - bias**2))
    measure = "`estimate` against QuantLib's Heston call"
    predicted = f"{times(ours, random)}, predicted"
    yield Row(f"{measure} to 0.1%, pseudo-random", random / ours, predicted, 100)
    # Its Sobol' points are not randomised, so the error is taken over neighbouring counts.
    ladders = [
        [
            lambda seed, n=n, steps=steps: run(steps, int(n * 2 ** (seed / 4)), 1, sobol=True)
            for n in 2 ** np.arange(9, 19)
        ]
        for steps in (8, 4, 16)
    ]
    sobol = least_time(ladders, HESTON_CALL, error, 4)
    yield Row(f"{measure} to 0.1%, Sobol'", sobol / ours, times(ours, sobol), 50)


def against_our_own() -> Iterator[Row]:
    digital = ml.Paths(HESTON, ml.Digital(100))
    ours = least_time(
        [ladder(ml.estimate, lambda: ml.Paths(HESTON, ml.Digital(100)), 1e-4)],
        ml.reference_value(digital),
        1e-4,
        16,
    )
    plain = ml.mlmc(digital, 1e-4, seed=1, workers=1)
    measure = "`estimate` against plain `mlmc`, Heston digital to 1e-4"
    yield Row(measure, plain.seconds / ours, times(ours, plain.seconds), 300)

    for name, problem, tol in (
        ("Heston digital", digital, 5e-6),
        (
            "Feller-violating call",
            ml.Paths(ml.Heston(100, 0.04, 0.5, 0.04, 1, -0.9), ml.Call(100), 2),
            6e-3,
        ),
    ):
        chosen = partial(ml.estimate, problem, tol, seed=1, workers=1)
        # Generous, or a good choice would be dropped for a high prediction.
        finished, limit = [], 30 * chosen().cost
        for scheme in problem.model.promising_schemes(problem.maturity):
            paths = problem.replace(scheme=scheme)
            for variant in paths, ml.smooth(paths), ml.condition(paths):
                for estimator in ml.mlqmc, partial(ml.mlmc, normals="dyadic"):
                    for richardson in 0, 1, 2:
                        run = partial(estimator, variant, tol, richardson=richardson, seed=1)
                        with warnings.catch_warnings(action="ignore"):
                            result = run(max_cost=limit, workers=1)
                        if result.converged:
                            finished.append(partial(run, workers=1))
        # Timed afresh, since the runs above may have compiled kernels.
        ours, *explicit = side_by_side(chosen, *finished, repeats=2)
        best = min(explicit)
        measure = f"`estimate` against the best explicit choice, {name}"
        yield Row(measure, ours / best, times(ours, best), at_most=2)


def own_models() -> Iterator[Row]:
    def diffusion(t: float, x: np.ndarray) -> Any:
        root = np.sqrt(np.maximum(x[1], 0))
        return [[-0.9 * root * x[0], 0.19**0.5 * root * x[0]], [0.1 * root, 0]]

    for name, built_in, own in (
        ("GBM", _GBM, ml.SDE(100, lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, 0.05)),
        (
            "Heston",
            HESTON,
            ml.SDE([100, 0.04], lambda t, x: [0, 0.0025 - np.maximum(x[1], 0)], diffusion),
        ),
    ):
        runs = (
            partial(ml.mlmc, ml.Paths(m, ml.Call(100)), 8e-3, seed=1, workers=1)
            for m in (built_in, own)
        )
        ours, theirs = side_by_side(*runs)
        yield Row(
            f"a user's `SDE` against the built-in {name}",
            theirs / ours,
            times(theirs, ours),
            at_most=1.5,
        )
