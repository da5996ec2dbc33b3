"""The coarsest grid on which a scheme follows its model.

A grid must meet two kinds of condition. It must follow each mode exp(λt) of the linearised drift,
for as long as that mode remembers a shock. And it must resolve the coefficients' changes in time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Numbers = np.ndarray | float
SCAN = (np.arange(512) + np.random.default_rng(0).random(512)) / 512
"""Shares of the maturity at which coefficients are examined: uneven, so no cycle hides in them."""
NEGLIGIBLE_CHANGE = 0.02
"""A coefficient may vary within a step by this share of its scale, with no finer grid for that."""
_SLIGHT = 1e-3  # a cycle under this share of a coefficient's scale is ignored
_CELLS = 4 ** np.arange(1, 10)  # the numbers of steps at which cycles are looked for
_LAGS = np.random.default_rng(1).uniform(0.25, 1, 32)  # as shares of such a step
ENDLESS = 1 << 62
"""A number of steps which means that no grid is fine enough."""


def explicit_steps(rates: Numbers, variance: float, maturity: float) -> int:
    """The fewest Euler steps, where the drift's Jacobian has the eigenvalues `rates`.

    A step multiplies a mode by 1 + hλ where it should by exp(hλ), which is off by ½|hλ|². Summed
    over the steps that the mode remembers, that must stay under ½. For mean reversion this says
    that hκ ≤ 1; an oscillation needs far more. `variance` is that of the noise relative to the
    state, and a step should not take more than ½ of it.
    """
    sizes = np.abs(rates)
    return _whole(maturity * max(np.max(sizes**2 * _memory(rates, maturity)), 2 * variance))


def implicit_steps(rates: np.ndarray, variance: float, maturity: float) -> int:
    """The fewest trapezoidal steps, by the argument of `explicit_steps`.

    Such a step is off by |hλ|³/12, and overshoots if |hλ| > 2.
    """
    sizes = np.abs(rates)
    pace = np.maximum(np.sqrt(sizes**3 * _memory(rates, maturity) / 6), sizes / 2)
    return _whole(maturity * max(pace.max(), 2 * variance))


def time_steps(
    rates: Callable[[np.ndarray], tuple[np.ndarray, ...]], maturity: float, breaks: np.ndarray
) -> int:
    """The steps that resolve how a drift and a variance change in time, between the `breaks`.

    `rates` takes shares of the maturity, and gives the two, each over (time, component).
    """
    drifts, variances = rates(SCAN)
    values, variance = np.hstack([drifts, variances]), variances.mean(axis=0)
    # A change that moves the state by a small part of its spread does not count.
    scale = np.append(np.sqrt(variance / maturity), variance)
    scale += 1e-6 * np.abs(values).max(axis=0) + 1e-150
    return max(
        resolving_steps(values, NEGLIGIBLE_CHANGE * scale, breaks / maturity),
        cycle_steps(lambda shares: np.hstack(rates(shares)), scale, breaks / maturity),
    )


def resolving_steps(values: np.ndarray, least: Numbers, breaks: np.ndarray) -> int:
    """The steps that follow coefficients given at `SCAN`, over (time, coefficient).

    A coefficient's standard deviation within steps may be half of that over all time, or `least`
    if that is more. Coarser grids could all miss a season or an event, and so agree on a wrong
    value. A jump at one of the `breaks`, which are shares of the maturity, needs no steps.
    """
    allowed = np.maximum(values.std(axis=0) / 2 * (1 + 1e-3), least)
    if len(breaks):
        parts = np.split(values, np.searchsorted(SCAN, np.unique(breaks)))
        values = np.concatenate([part - part.mean(axis=0) for part in parts if len(part)])
    for steps in 2 ** np.arange(len(values).bit_length()):
        within = values.reshape(steps, -1, values.shape[1]).var(axis=1).mean(axis=0)
        if not (within > allowed**2).any():
            break
    return int(steps)


def cycle_steps(
    values_at: Callable[[np.ndarray], np.ndarray], scale: Numbers, breaks: np.ndarray
) -> int:
    """The steps that resolve any cycle in some coefficients, however small beside their trend.

    Grids in step with a cycle all see it at one phase, and so agree on a wrong value. A second
    difference in time falls 16-fold with a quarter of the lag once all is resolved, and not at all
    while the lag spans a cycle. `values_at` takes shares of the maturity, and gives an array over
    (time, coefficient). Differences that are slight beside `scale` do not count, nor do those
    across `breaks`.
    """
    times = 0.25 + SCAN[::16] / 2 + np.multiply.outer([-1, 0, 1], _LAGS / _CELLS[:, None])
    values, pieces = values_at(times.ravel()), np.sort(breaks).searchsorted(times)
    bends = np.abs(np.diff(values.reshape(*times.shape, -1), 2, axis=0)[0])
    bends = (bends * (pieces[0] == pieces[2])[..., None]).mean(axis=1)
    unresolved = (bends[1:] > np.maximum(bends[:-1] / 4, _SLIGHT * scale)).any(axis=1)
    return int(_CELLS[1:][unresolved].max(initial=1))


def _memory(rates: Numbers, maturity: float) -> np.ndarray:
    """For how long each mode remembers a shock: its decay time, or at most the maturity."""
    return 1 / np.maximum(-np.asarray(rates).real, 1 / maturity)


def _whole(steps: float) -> int:
    return max(math.ceil(steps * (1 - 1e-6)), 1) if steps < ENDLESS else ENDLESS


class Linearised(NamedTuple):
    """A model as dX = jacobian·X dt + noise dW, for its first component's response to a shock."""

    jacobian: np.ndarray
    noise: np.ndarray

    def responses(self, lags: np.ndarray) -> np.ndarray:
        """The response to a shock in each noise after each lag, over (noise, lag)."""
        # A nudge keeps apart the equal eigenvalues of, say, critical damping.
        nudge = 1e-6 * np.diag(np.arange(len(self.jacobian))) / lags.max()
        rates, modes = np.linalg.eig(self.jacobian - nudge)
        weights = modes[0][:, None] * np.linalg.lstsq(modes, self.noise.astype(modes.dtype))[0]
        exponents = rates[:, None] * lags
        return (weights.T @ np.exp(exponents - exponents.real.max())).real


def square_root_order(
    start: Numbers, kappa: Numbers, theta: Numbers, xi: Numbers, maturity: float
) -> float:
    """Euler's weak order for square-root processes: Feller's ratio, if they may well reach zero."""
    kappa = np.maximum(kappa, 1e-9 / maturity)
    lag, squared = -np.expm1(-kappa * maturity) / kappa, np.maximum(xi**2, 1e-200)
    reaches_zero = 2 * start * (1 - kappa * lag) / (squared * lag) < 3  # with a chance over e⁻³
    return float(np.where(reaches_zero, 2 * kappa * theta / squared, 1).clip(0.5, 1).min())
