"""The expectation of a payoff over the one normal y, between the roots that `line` finds.

The integrals of a digital and a density have closed forms. So has a call's, once the statistic is a
Hermite series. Let Iₖ be the integral of hₖ(y)φ(y - b) from r to infinity. Integration by parts
gives Iₖ = (hₖ₋₁(r)φ(r - b) + bIₖ₋₁)/√k.

Whatever the series or the roots miss is added back at the sample's own y, which is standard normal
too. The result is therefore unbiased for any model, and smooth wherever the model is.
"""

import numpy as np
from numba import float64

from ..._compiler.elementary import normal_cdf, normal_density, normal_tail
from ..._compiler.kernel import Kernel, inline, subroutine
from ..._compiler.kinds import Lanes, Memory, Record
from ..._compiler.memory import DOUBLES, INT
from ..._compiler.simd import WIDTH, load, maximum, minimum, splat, store, where
from .line import (
    FALL,
    LINE,
    REACH,
    RISE,
    TERMS,
    next_root,
    series_at,
    series_mean,
    survey,
    value_at,
)

# The weight exp(-x) suits a normal tail best when a unit of x is this long.
_LAGUERRE_UNIT = 0.25
_SLOPE_STEP = 1e-5  # of the central difference for the slope at a root, which a density needs
_PATCH_STEP = 0.02  # wide, so that a kink in the statistic itself passes the root gradually


def laguerre_rule(nodes: int | None) -> np.ndarray:
    """The number of nodes, then pairs of node and weight for an integral over (0, ∞)."""
    if nodes is None:
        return np.zeros(1)
    x, weights = np.polynomial.laguerre.laggauss(nodes)
    return np.append(nodes, _LAGUERRE_UNIT * np.column_stack([x, weights * np.exp(x)]))


@subroutine
def _laguerre_tail(line: Record, rule: Memory, root: Lanes, constant: float, slope: float) -> Lanes:
    """∫ (constant + slope·statistic)·φ from the root away from zero, by Gauss–Laguerre.

    This is (2.14) of Bayer, Ben Hammouda and Tempone, Numerical smoothing and hierarchical
    approximations for efficient option pricing and density estimation.
    """
    outward, integral = where(root < 0.0, -1.0, splat(1.0, root)), splat(0.0, root)
    for k in range(int(rule[0])):
        y, height = root + outward * rule[1 + 2 * k], splat(constant, root)
        if slope != 0:
            height += slope * value_at(line, maximum(minimum(y, REACH), -REACH))
        integral += rule[2 + 2 * k] * height * normal_density(y)
    return integral


@inline
def _series_tail(line: Record, root: Lanes, mass: Lanes) -> Lanes:
    """∫ series·φ from the root away from the tilt. `mass` is ∫ φ from the root away from zero."""
    tilt = load(line.tilt, 0)
    part = normal_tail(root - tilt) if line.tilted else mass
    edge = normal_density(root - tilt)
    previous, current = splat(0.0, root), where(root < tilt, -edge, edge)
    integral = load(line.series, 0) * part
    for k in range(TERMS - 1):
        part = RISE[k] * current + (RISE[k] * tilt) * part
        integral += load(line.series, (k + 1) * WIDTH) * part
        previous, current = current, (RISE[k] * root) * current - FALL[k] * previous
    return integral


@subroutine
def _patch(line: Record, strike: float, root: Lanes, sample: Lanes) -> Lanes:
    """A term of mean zero that cancels the jump or kink, at a root, of what the series misses.

    A difference of two samples would otherwise hold part of its mean in a very narrow band of y.
    """
    gap, rise = strike - series_at(line, root), splat(0.0, root)
    if line.matched > 1:
        before, after = root - _PATCH_STEP, root + _PATCH_STEP
        rise = value_at(line, after) - series_at(line, after)
        rise = (rise - value_at(line, before) + series_at(line, before)) * (0.5 / _PATCH_STEP)
    beyond = where(root < sample, normal_cdf(root), -normal_cdf(-root))
    return rise * normal_density(root) - beyond * (gap + rise * (sample - root))


def _preintegrate(
    line: Record,
    terms: Memory,
    rule: Memory,
    factor: float,
    own: Memory,
    out: Memory,
    outputs: int,
    stride: int,
) -> None:
    """Write `factor` times the payoff's mean over y, in a row of `out` for each strike.

    `terms` holds the payoff's `Profile` and then the strikes. `own` holds the samples' own y.
    """
    side, slope, jump, spike = terms[0], terms[1] * terms[0], terms[2], terms[3]
    sample = load(own, 0)
    value, zero = survey(line, sample), splat(0.0, sample)
    nan = 0.0 * value  # zero, unless the statistic is not finite at some node
    for i in range(line.count):
        nan += 0.0 * load(line.values, i * WIDTH)
    by_series = slope != 0 and rule[0] == 0
    fitted, peak = (series_at(line, sample), load(line.tilt, 0)) if by_series else (value, zero)
    # Far out on a steep statistic, mere rounding would look like a tail.
    fitted = where(abs(value - fitted) < 1e-12 * abs(value), value, fitted)
    whole = slope * series_mean(line) if slope != 0 else zero
    for k in range(outputs):
        strike = terms[4 + k]
        constant = jump - slope * strike
        # The roots tell whether the option pays at y = 0, at the peak of series·φ, and at the
        # sample's own y.
        # Every integral runs from a root outwards, so that a small one keeps its digits.
        pays_centre = where(side * (load(line.values, 0) - strike) > 0.0, 1.0, zero)
        pays_peak = pays_sample = pays_centre
        integral, done, nearest, more = nan, zero, zero + REACH, True
        while more:
            done, root, direction, more = next_root(line, side, strike, done)
            if spike != 0:
                rise = value_at(line, root + _SLOPE_STEP) - value_at(line, root - _SLOPE_STEP)
                height = (2 * _SLOPE_STEP * spike) * normal_density(root) / abs(rise)
                integral += where(direction == 0.0, 0.0, height)
                continue
            outward = where(root < 0.0, -direction, direction)
            if rule[0]:
                integral += outward * _laguerre_tail(line, rule, root, constant, slope)
            else:
                mass = normal_tail(root)
                integral += outward * constant * mass
                if by_series:
                    outward = where(root < peak, -direction, direction)
                    integral += outward * slope * _series_tail(line, root, mass)
            if by_series and line.matched and not (line.use_series or line.identifies):
                integral += direction * slope * _patch(line, strike, root, sample)
            pays_centre += where(root < 0.0, direction, 0.0)
            pays_peak += where(root < peak, direction, 0.0)
            pays_sample += where(root < sample, direction, 0.0)
            nearest = where(direction == 0.0, nearest, minimum(nearest, abs(root - sample)))
        if spike == 0:
            pays = where(side * (value - strike) > 0.0, 1.0, zero)
            pays = where(nearest < 1e-6, pays_sample, pays)  # that close, the root's error decides
            missed = pays * (constant + slope * value) - pays_sample * (constant + slope * fitted)
            integral += pays_centre * constant + pays_peak * whole + missed
        store(out, k * stride, factor * integral)


PREINTEGRATE = Kernel(_preintegrate, LINE, DOUBLES, DOUBLES, float64, DOUBLES, DOUBLES, INT, INT)
"""`(line, payoff parameters, Laguerre rule, factor, the samples' own y, out, outputs, stride)`."""
