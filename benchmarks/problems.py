"""The problems of the benchmarks, with their true values."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

import mlpaper as ml

from .harness import Run

HESTON = {"v0": 0.04, "kappa": 2.0, "theta": 0.04, "xi": 0.3, "rho": -0.7, "rate": 0.03}
HESTON_CALL = 9.242521074  # by Fourier inversion
# These are our own, to within a few units of their last digit.
ASIAN_12, CONTINUOUS_ASIAN = 6.1560408, 5.763088
AUTOCALLABLE, DAILY_NOTE, BEST_OF = 88.5526, 92.038, 3.2721

SMILE = (
    [30, 45, 60, 70, 80, 90, 100, 110, 125, 150, 200],
    [0.52, 0.44, 0.37, 0.33, 0.295, 0.265, 0.24, 0.225, 0.215, 0.22, 0.24],
)


def ladder(
    solve: Callable[..., ml.Result], make: Callable[[], ml.Paths], tolerances: Iterable[float]
) -> list[Run]:
    """Runs from loose to tight, each on a problem made afresh."""

    def value(tol: float, seed: int) -> float:
        return float(solve(make(), tol, seed=seed, workers=1).value)

    runs: list[Run] = [partial(value, tol) for tol in tolerances]
    for run in runs[: len(runs) // 2 + 1]:  # compiles whatever is tried
        run(0)
    return runs


def around(error: float) -> list[float]:
    return [factor * error for factor in (2.8, 2.0, 1.4, 1.0, 0.7, 0.5, 0.35)]


def heston_call(**changes: float) -> ml.Paths:
    return ml.Paths(ml.Heston(100, **HESTON | changes), ml.Call(100))  # type: ignore[arg-type]


def asian(fixings: int | None) -> ml.Paths:
    dates = np.arange(1, fixings + 1) / fixings if fixings else None
    return ml.Paths(ml.GBM(100, 0.2, 0.05), ml.Call(100, on=ml.Average(fixings=dates)))


def autocallable() -> ml.Paths:
    """That of docs/contracts.md."""

    def cash_flows(s: np.ndarray) -> list[float]:
        flows = [0.0] * 8
        for k in range(8):
            worst = min(s[k]) / 100
            if worst >= 1:
                flows[k] = 100 + 2 * (k + 1)
                return flows
        flows[-1] = 100 * worst if worst < 0.7 else 100
        return flows

    model = ml.GBM([100] * 3, [0.2, 0.25, 0.3], 0.03, correlation=0.5)
    return ml.Paths(model, ml.Contract(cash_flows, np.arange(1, 9) / 4))


def daily_note() -> ml.Paths:
    """A two-year note on the worst of three, with memory coupons and a daily knock-in at 60."""

    def cash_flows(s: np.ndarray) -> list[float]:
        flows, is_knocked_in, owed = [0.0] * 504, s.min() < 60, 0.0
        for day in range(62, 504, 63):
            worst, owed = min(s[day]), owed + 2
            if worst >= 70:
                flows[day], owed = owed, 0.0
            if worst >= 100 or day == 503:
                flows[day] += worst if is_knocked_in and worst < 100 else 100
                break
        return flows

    model = ml.LocalVol([100] * 3, lambda t, s: np.interp(s, *SMILE), 0.03, correlation=0.5)
    return ml.Paths(model, ml.Contract(cash_flows, np.arange(1, 505) / 252))


def best_of() -> ml.Paths:
    """The call on the best of five Heston assets, of Kebaier and Lelong."""
    model = ml.Heston([100] * 5, 0.04, 2, 0.04, 0.25, 0.2, 0.03, correlation=0.5)
    return ml.Paths(model, ml.Call(140, ml.Max()))
