"""Problems of known answer on which error bars are apt to fail, and their runs over many seeds."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.fft import dst
from scipy.stats import norm

import mlpaper as ml

from .._core.problem import Problem


class Case(NamedTuple):
    run: Callable[..., ml.Result]
    """The estimator's call, which lacks only `seed` and `workers`."""
    truth: float
    tol: float


def _case(
    estimator: Callable[..., ml.Result],
    problem: Problem | ml.Loss,
    tol: float,
    truth: float | None = None,
    **options: object,
) -> Case:
    """Without a `truth`, the problem must have a reference value."""
    if truth is None:
        assert isinstance(problem, Problem)
        truth = ml.reference_value(problem)
    return Case(partial(estimator, problem, tol=tol, **options), truth, tol)


def _inlet_pressure(level: int, x: np.ndarray) -> float:
    """The pressure that drives a unit flux through a column whose log resistance is Brownian.

    It is the midpoint rule for ∫ exp(W(s)) ds over [0, 1], whose mean is 2(√e - 1). The normals
    `x` weight the sine modes of W, and there are as many cells as modes.
    """
    frequencies = (np.arange(len(x)) + 0.5) * np.pi
    motion = dst(x / frequencies, type=4) / np.sqrt(2)  # at the cells' centres
    return float(np.exp(motion).mean())


def _sign_changing(level: int, z: np.ndarray) -> np.ndarray:
    """Levels whose means change sign, and nearly vanish on level 3. The limit is 0."""
    h = 2.0**-level
    return 0.2 * h * (1 - 2.7 * h) + z[0] * (0.3 + 0.1 * h)


def _down_and_out(spot: float, barrier: float, vol: float, rate: float) -> float:
    """The price of an at-the-money down-and-out call over one year, by the reflection principle."""

    def call(start: float) -> float:
        return ml.reference_value(ml.Paths(ml.GBM(start, vol, rate), ml.Call(spot)))

    return call(spot) - (barrier / spot) ** (2 * rate / vol**2 - 1) * call(barrier**2 / spot)


def _short_call_risks(level: float) -> tuple[ml.Loss, float, float]:
    """A loss that rises with its one normal, and its value at risk and shortfall by quadrature."""
    option = {"asset": 0, "kind": "call", "strike": 100, "maturity": 0.25, "quantity": -1}
    loss = ml.Loss(ml.Portfolio(ml.GBM(100, 0.3, 0.03), [option]), horizon=0.04, drift=0.08)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    z = norm.ppf(level) + 3.5 * (1 + nodes)
    shortfall = 3.5 * weights @ (loss.roughly(z[None]) * norm.pdf(z)) / (1 - level)
    return loss, float(loss.roughly(np.array([[norm.ppf(level)]]))[0]), float(shortfall)


def cases() -> dict[str, Case]:
    """The cases, each named by its estimator and by what makes it hard."""
    gbm, calm = ml.GBM(100, 0.2, 0.05), ml.Heston(1, 0.04, 1, 0.0025, 0.1, -0.9)
    call, digital = ml.Paths(gbm, ml.Call(100)), ml.Paths(gbm, ml.Digital(100))
    feller = ml.Paths(ml.Heston(100, 0.04, 0.5, 0.04, 1, -0.9), ml.Call(100), maturity=2)
    rare = ml.Paths(gbm, ml.Digital(100 * np.exp(0.03 + 0.2 * norm.isf(1e-6))))
    far_heston = ml.Paths(ml.Heston(100, 0.04, 2, 0.04, 0.3, -0.5), ml.Call(180))
    wings = [ml.Paths(gbm, payoff) for payoff in (ml.Call(230), ml.Put(48))]
    strangle = ml.Paths(gbm, lambda s: np.maximum(s - 230, 0) + np.maximum(48 - s, 0))
    barrier = ml.Paths(gbm, ml.Barrier(ml.Call(100), 98))
    heston_digital = ml.Paths(calm, ml.Digital(1), scheme="ou")
    asian = ml.Paths(ml.GBM(2, 0.5, 0.05), ml.Call(2, on=ml.Average()))
    rare_value, far_value = ml.reference_value(rare), ml.reference_value(far_heston)
    wing_value = sum(map(ml.reference_value, wings))
    barrier_value = _down_and_out(100, 98, 0.2, 0.05)
    column = ml.Simulator(_inlet_pressure, lambda k: norm(np.zeros(4 << k)), lambda k: 4 << k)
    pressure = 2 * math.expm1(0.5)
    loss, at_risk, shortfall = _short_call_risks(0.99)
    noisy = ml.Loss(loss.book, 0.04, 0.08, sobol=False)
    return {
        "mlmc: call, loose": _case(ml.mlmc, call, 0.5),
        "mlmc: call, tight": _case(ml.mlmc, call, 0.01),
        "mlmc: plain digital, loose": _case(ml.mlmc, digital, 2e-2),
        "mlmc: plain digital, tight": _case(ml.mlmc, digital, 1.5e-3),
        "mlmc: rare digital, no drift": _case(ml.mlmc, ml.Paths(gbm, ml.Digital(190)), 2e-4),
        "mlmc: means change sign": _case(ml.mlmc, ml.Levels(_sign_changing, 1), 2e-3, 0.0),
        "mlmc: Feller violated": _case(ml.mlmc, feller, 0.1),
        "mlmc: barrier near the spot": _case(ml.mlmc, barrier, 0.03, barrier_value),
        "mlmc: density": _case(
            ml.mlmc, ml.smooth(heston_digital.replace(payoff=ml.Density(1))), 0.03
        ),
        "mlmc: nested probability": _case(ml.mlmc, noisy.exceeds(at_risk), 2e-3, 0.01),
        "mlmc: Bakhvalov uniforms": _case(ml.mlmc, call, 0.01, normals="dyadic"),
        "mlmc: Bakhvalov, digital": _case(ml.mlmc, digital, 1e-3, normals="dyadic"),
        "mlmc: drift, chance 1e-6": _case(ml.mlmc, ml.importance(rare), 0.05 * rare_value),
        "mlmc: drift, far Heston call": _case(ml.mlmc, ml.importance(far_heston), 0.05 * far_value),
        "mlmc: drifts, far strangle": _case(
            ml.mlmc, ml.importance(strangle), 0.03 * wing_value, wing_value
        ),
        "mc: call": _case(ml.mc, call, 0.05),
        "mc: digital, Richardson": _case(ml.mc, digital, 3e-3, richardson=1),
        "qmc: call, few points": _case(ml.qmc, call, 0.1),
        "qmc: Heston digital": _case(ml.qmc, ml.smooth(heston_digital), 1e-3, richardson=1),
        "mlqmc: plain digital": _case(ml.mlqmc, digital, 1e-3),
        "mlqmc: Milstein call": _case(ml.mlqmc, call.replace(scheme="milstein"), 3e-3),
        "estimate: Feller violated": _case(ml.estimate, feller, 0.02),
        "estimate: barrier near the spot": _case(ml.estimate, barrier, 2e-3, barrier_value),
        "estimate: Heston digital": _case(ml.estimate, ml.Paths(calm, ml.Digital(1)), 2e-4),
        # Linetsky (2004), Spectral expansions for Asian (average price) options, case 5.
        "estimate: Asian call": _case(ml.estimate, asian, 2e-5, 0.2464156905),
        "mlmc: simulator, tens of samples": _case(ml.mlmc, column, 0.2, pressure),
        "estimate: simulator": _case(ml.estimate, column, 0.02, pressure),
        "value_at_risk": _case(ml.value_at_risk, loss, 0.03, at_risk, level=0.99),
        "expected_shortfall": _case(ml.expected_shortfall, loss, 0.03, shortfall, level=0.99),
    }


def calibrate(case: Case, seeds: range) -> xr.Dataset:
    """Run a case on each seed, and return the root-mean-square error in units of its tolerance.

    That error, and the coverage of the 95% intervals, are taken over the runs that converged.
    """
    with warnings.catch_warnings(action="ignore", category=ml.ConvergenceWarning):
        runs = [case.run(seed=seed, workers=1) for seed in seeds]
    converged = [run for run in runs if run.converged]
    squares = np.array([(run.value - case.truth) / case.tol for run in converged]) ** 2
    covered = [low <= case.truth <= high for low, high in (run.interval() for run in converged)]
    error = np.sqrt(squares.mean())
    return xr.Dataset(
        {
            "error": error,
            "error_stderr": squares.std() / np.sqrt(len(squares)) / (2 * error),
            "coverage": np.mean(covered),
            "converged": len(converged) / len(runs),
            "cost": np.mean([run.cost for run in runs]),
        }
    )


def calibrate_named(name: str, seeds: range) -> xr.Dataset:
    """`calibrate` a case by its name, since its functions cannot be sent to a worker process."""
    return calibrate(cases()[name], seeds)
