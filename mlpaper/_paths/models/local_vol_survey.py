"""What a user's local volatility σ(t, S) shows of itself when it is tried at many points.

Distances are measured in Lamperti's coordinate ∫ dS/(σS), in which the noise is a standard Brownian
motion. A price is within reach if it is under six standard deviations away in that coordinate.
"""

import functools

import numpy as np

from ..._compiler.formulas.coefficient import Coefficient
from .stability import NEGLIGIBLE_CHANGE, SCAN, cycle_steps, resolving_steps


def _along(vol: Coefficient, times: np.ndarray, *spots: float) -> np.ndarray:
    return np.hstack([vol.along(times, np.array([spot])) for spot in sorted(set(spots))])


def _is_within_reach(vols: np.ndarray, gap: float, maturity: float) -> bool:
    """For the far end of log prices that are `gap` apart, and have these volatilities."""
    with np.errstate(all="ignore"):
        return bool(gap * (1 / vols).sum() < 6 * maturity**0.5)


@functools.lru_cache(maxsize=16)
def scanned(vol: Coefficient, maturity: float, *spots: float) -> np.ndarray:
    """The volatility over (time in `SCAN`, distinct spot)."""
    return _along(vol, maturity * SCAN, *spots)


@functools.lru_cache(maxsize=16)
def steps_in_time(vol: Coefficient, maturity: float, spot: float, *breaks: float) -> int:
    """The steps that resolve the volatility's changes in time.

    A factor that changes in time may vanish at the spot, so prices around the spot are tried too.
    """
    spread = min(np.sqrt(np.mean(scanned(vol, maturity, spot) ** 2) * maturity), 1) / 2
    spots, shares = spot * np.exp([-spread, 0, spread]), np.array(breaks) / maturity
    variances = scanned(vol, maturity, *spots) ** 2
    scale = variances.mean(axis=0)
    return max(
        resolving_steps(variances, NEGLIGIBLE_CHANGE * scale, shares),
        cycle_steps(lambda t: _along(vol, maturity * t, *spots) ** 2, scale, shares),
    )


@functools.lru_cache(maxsize=16)
def is_unbounded(vol: Coefficient, maturity: float, spot: float) -> bool:
    """True if the volatility keeps growing with the price."""
    near, far = (
        np.abs(vol.at(np.array([maturity * SCAN, np.full(len(SCAN), price)])))
        for price in spot * np.exp([6.0, 12.0])
    )
    return not (far <= 1.5 * near).all()


@functools.lru_cache(maxsize=16)
def runs_away(vol: Coefficient, maturity: float, spot: float) -> bool:
    """True if the volatility is unbounded, and brings huge prices within reach."""
    if not is_unbounded(vol, maturity, spot):
        return False
    logs, gap = np.linspace(0, 24, 385, retstep=True)
    vols = np.abs(vol.tried(maturity / 2, spot * np.exp(logs)[None]))
    return _is_within_reach(vols, float(gap), maturity)


def stays_positive(vol: Coefficient, spot: float) -> bool:
    """True if the noise σS dies out towards zero at time 0."""
    prices = spot * np.exp([-24.0, -12.0])
    lower, higher = prices * np.abs(vol.tried(0.0, prices[None]))
    return bool(lower <= 0.5 * higher)


@functools.lru_cache(maxsize=16)
def is_absorbed(vol: Coefficient, maturity: float, spot: float) -> bool:
    """True if, at some time, the noise σS dies out towards zero and zero is within reach."""
    logs, gap = np.linspace(-24, 0, 97, retstep=True)
    prices = spot * np.exp(logs)
    for t in maturity * np.array([0.1, 0.5, 0.9]):
        vols = np.abs(vol.tried(t, prices[None]))
        with np.errstate(all="ignore"):
            noises = prices * vols
        if noises[0] < 0.5 * noises[len(logs) // 2] and _is_within_reach(
            vols, float(gap), maturity
        ):
            return True
    return False
