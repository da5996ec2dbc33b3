"""The suite of twelve, in calls that the first release takes too, and in about five seconds."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import mlpaper as ml

TUTORIALS_CALL = 9.242521074  # by Fourier inversion
ASIAN_12, CONTINUOUS_ASIAN = 6.1560408, 5.763088  # our own, to their last digits


class Case(NamedTuple):
    make: Callable[[], Any]
    tol: float
    truth: float
    """Exact, or else our own to a fifth of the tolerance or better."""
    solve: Callable[..., ml.Result] = ml.estimate


def ladder(
    solve: Callable[..., ml.Result], make: Callable[[], Any], error: float
) -> list[Callable[[int], float]]:
    """Runs from loose to tight around `error`, each on a problem made afresh."""

    def value(tol: float, seed: int) -> float:
        return float(solve(make(), tol, seed=seed, workers=1).value)

    for seed in range(2):  # compiles whatever is tried
        value(error, seed)
    return [partial(value, factor * error) for factor in (2.0, 1.4, 1.0, 0.7, 0.5, 0.35)]


def tutorials_heston(payoff: Any) -> ml.Paths:
    return ml.Paths(ml.Heston(100, 0.04, 2, 0.04, 0.3, -0.7, 0.03), payoff)


def asian(fixings: int | None) -> ml.Paths:
    dates = fixings and np.arange(1, fixings + 1) / fixings
    return ml.Paths(ml.GBM(100, 0.2, 0.05), ml.Call(100, on=ml.Average(fixings=dates)))


def _cev(t: float, s: float) -> float:
    return 0.25 * (s / 100) ** -0.5


def _hedged_book() -> ml.Loss:
    """Short calls and puts on ten assets, with the stock that cancels each asset's delta."""
    model = ml.GBM([100] * 10, np.linspace(0.2, 0.4, 10), 0.03, correlation=0.4)
    rows = [
        {"asset": j, "kind": kind, "strike": strike, "maturity": maturity, "quantity": -1}
        for j in range(10)
        for kind in ("call", "put")
        for strike in (90, 100, 110)
        for maturity in (0.5, 1.0)
    ]
    value, moves = ml.Portfolio(model, rows).value, 0.01 * np.eye(10)
    deltas = (value(100 + moves) - value(100 - moves)) / 0.02
    rows += [{"asset": j, "kind": "stock", "quantity": -d} for j, d in enumerate(deltas)]
    return ml.Loss(ml.Portfolio(model, rows), 10 / 252)


def _shortfall(loss: ml.Loss, tol: float, **options: Any) -> ml.Result:
    return ml.expected_shortfall(loss, tol=tol, **options)


SUITE = {
    "the tutorial's Heston call": Case(
        lambda: tutorials_heston(ml.Call(100)), 1e-3, TUTORIALS_CALL
    ),
    "the README's digital": Case(lambda: tutorials_heston(ml.Digital(100)), 4e-5, 0.56322594),
    "a Heston put, ξ = 1.46": Case(
        lambda: ml.Paths(ml.Heston(100, 0.04, 0.33, 0.04, 1.46, 0.3), ml.Put(100), 0.5),
        1.5e-2,
        3.5583443,
    ),
    "a Heston down-and-in call, ξ = 1.25": Case(
        lambda: ml.Paths(
            ml.Heston(100, 0.04, 2.5, 0.04, 1.25, 0), ml.Barrier(ml.Call(111), 90, "down_in")
        ),
        2e-2,
        0.886,
    ),
    "a ten-year CIR call": Case(
        lambda: ml.Paths(ml.CIR(0.065, 0.32, 0.05, 0.224), ml.Call(0.095), 10), 1.8e-5, 0.01163
    ),
    "an Asian with 12 fixings": Case(lambda: asian(12), 3e-5, ASIAN_12),
    "an Asian with 252 fixings": Case(lambda: asian(252), 6e-4, 5.78179),
    "the local-volatility basket": Case(
        lambda: ml.Paths(
            ml.LocalVol([100] * 5, "smile", 0.05, correlation=0.3),
            ml.Call(100, ml.Basket([0.2] * 5)),
        ),
        1.5e-2,
        7.8096,
    ),
    "the Heston best-of": Case(
        lambda: ml.Paths(
            ml.Heston([100] * 5, 0.04, 2, 0.04, 0.25, 0.2, 0.03, correlation=0.5),
            ml.Call(140, ml.Max()),
        ),
        7e-3,
        3.2722,
    ),
    "a barrier under a user's CEV": Case(
        lambda: ml.Paths(ml.LocalVol(100, _cev, 0.03), ml.Barrier(ml.Call(100), 85)), 2e-3, 9.9964
    ),
    "the density of a user's Ornstein–Uhlenbeck process": Case(
        lambda: ml.Paths(ml.SDE(1, lambda t, x: -12 * x, lambda t, x: 1.0), ml.Density(0.1)),
        2.5e-3,
        1.7334318,
    ),
    "the shortfall of a hedged book of 120 options": Case(_hedged_book, 3.0, 86.76, _shortfall),
}
