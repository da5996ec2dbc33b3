"""Find the values of one normal y at which a statistic crosses a strike, in each lane.

The statistic is a black box: a kernel `line(context, y, out)`. It is evaluated at a few nodes. If
it is not monotone on those, it is scanned densely and its turning points are located. It is taken
to be monotone between the final nodes, so each change of sign brackets one root.

The statistic is also fitted by the series exp(by - b²/2)·Σ cₖhₖ(y), where the hₖ are orthonormal
Hermite polynomials. The tilt b is zero unless the statistic grows too fast for polynomials, as a
price does over a long time.
"""

import math
from collections.abc import Callable

import numba
import numpy as np

from ..._compiler.elementary import exp, log
from ..._compiler.kernel import Kernel, inline, subroutine
from ..._compiler.kinds import Lanes, Memory, Record
from ..._compiler.memory import DOUBLES, at, call
from ..._compiler.simd import WIDTH, any_lane, load, maximum, minimum, splat, store, where

REACH = 9.0  # a normal lies beyond it with probability 1e-19
TERMS = 16  # of the Hermite series

_SPARSE = np.array([-REACH, -1.0, 1.0, REACH])
_DENSE = np.linspace(-REACH, REACH, 73)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(TERMS)
_NORMS = np.sqrt([float(math.factorial(k)) for k in range(TERMS)])
_INTERPOLATION = np.ascontiguousarray(
    (np.polynomial.hermite_e.hermevander(_NODES, TERMS - 1) / _NORMS).T * _WEIGHTS / _WEIGHTS.sum()
)
# Orthonormal Hermite polynomials obey h[k+1] = RISE[k]·y·h[k] - FALL[k]·h[k-1].
RISE = 1 / np.sqrt(np.arange(1.0, TERMS + 1))
FALL = np.sqrt(np.arange(TERMS)) * RISE
_GOLDEN = (3 - math.sqrt(5)) / 2
_LEAST_TILT, _MOST_TILT = 0.3, 30.0  # a smaller tilt is not needed, and a larger one overflows
_LEFT, _RIGHT = 6, 9  # the nodes, at ±1.16, that give the tilt

LAYOUT = np.dtype(
    [
        ("y", np.float64, WIDTH),  # the argument of the kernel `line`
        ("out", np.float64, WIDTH),  # its result
        ("nodes", np.float64, len(_DENSE) * WIDTH),  # the values of y that were scanned
        ("values", np.float64, len(_DENSE) * WIDTH),  # the statistic at the nodes
        ("series", np.float64, TERMS * WIDTH),  # the Hermite coefficients
        ("flattened", np.float64, TERMS * WIDTH),  # the values without their tilt
        ("tilt", np.float64, WIDTH),
        ("tilted", np.int64),  # true if any lane has a tilt
        ("count", np.int64),  # the number of nodes
        ("use_series", np.int64),  # true if the series is accurate enough to replace the kernel
        ("calls", np.int64),  # of the kernel so far, from which a cost is declared
        ("line", np.int64),  # the address of the kernel
        ("context", np.int64),  # the address of its first argument
        ("thorough", np.int64),  # true to fit the series even if a sparse scan is monotone
        ("matched", np.int64),  # 1 to cancel the jump of the series' error at roots, 2 its kink too
        ("identifies", np.int64),  # true to give the outputs by which saved runs are recognised
    ],
    align=True,
)
LINE = numba.from_dtype(LAYOUT)


def line_kernel(function: Callable[[Record, Memory, Memory], None], context: np.dtype) -> Kernel:
    """The kernel of `function(context, y, out)`, which writes the statistic at a vector of y."""
    return Kernel(function, numba.from_dtype(context), DOUBLES, DOUBLES)


@inline
def series_at(line: Record, y: Lanes) -> Lanes:
    previous, current, value = splat(0.0, y), splat(1.0, y), load(line.series, 0)
    for k in range(1, TERMS):
        previous, current = current, (RISE[k - 1] * y) * current - FALL[k - 1] * previous
        value += load(line.series, k * WIDTH) * current
    return value * _growth(load(line.tilt, 0), y) if line.tilted else value


@inline
def _growth(tilt: Lanes, y: Lanes) -> Lanes:
    return exp(tilt * (y - 0.5 * tilt))


@inline
def series_mean(line: Record) -> Lanes:
    """The expectation of the series over y."""
    mean, tilt = load(line.series, 0), load(line.tilt, 0)
    moment = splat(1.0, mean)
    for k in range(1, TERMS if line.tilted else 1):
        moment *= RISE[k - 1] * tilt
        mean += load(line.series, k * WIDTH) * moment
    return mean


@subroutine
def _from_series(line: Record) -> None:
    store(line.out, 0, series_at(line, load(line.y, 0)))


@inline
def value_at(line: Record, y: Lanes) -> Lanes:
    """The statistic at y, from the series if that is accurate enough."""
    store(line.y, 0, y)
    if line.use_series:
        _from_series(line)
    else:
        line.calls += 1
        call(line.line, (line.context, at(line.y, 0), at(line.out, 0)))
    return load(line.out, 0)


@subroutine
def _record_at(line: Record, index: int, y: Lanes) -> None:
    """Make y the node of this index, and the last node so far."""
    store(line.nodes, index * WIDTH, y)
    store(line.values, index * WIDTH, value_at(line, y))
    line.count = index + 1


@inline
def _record(line: Record, index: int, node: float) -> None:
    _record_at(line, index, splat(node, line.y))


@subroutine
def _is_monotone(line: Record) -> bool:
    up = down = splat(0.0, line.y)
    for i in range(1, line.count):
        step = load(line.values, i * WIDTH) - load(line.values, (i - 1) * WIDTH)
        up, down = maximum(up, step), maximum(down, -step)
    return not any_lane(minimum(up, down) > 1e-13 * (up + down))


@subroutine
def _interpolate(values: Memory, series: Memory) -> None:
    """The Hermite coefficients of the polynomial with these values at the Gauss–Hermite nodes."""
    for k in range(TERMS):
        coefficient = splat(0.0, values)
        for i in range(TERMS):
            coefficient += _INTERPOLATION[k, i] * load(values, i * WIDTH)
        store(series, k * WIDTH, coefficient)


@subroutine
def _interpolate_tilted(line: Record, tilt: Lanes) -> None:
    for i in range(TERMS):
        flattened = load(line.values, (i + 1) * WIDTH) / _growth(tilt, _NODES[i])
        store(line.flattened, i * WIDTH, flattened)
    _interpolate(at(line.flattened, 0), at(line.series, 0))
    # A steep tilt magnifies the late terms, so their rounding must go.
    for k in range(WIDTH, TERMS * WIDTH, WIDTH):
        term = load(line.series, k)
        store(line.series, k, where(abs(term) > 1e-13 * abs(load(line.series, 0)), term, 0.0))


@subroutine
def _log_error(line: Record, tilt: Lanes) -> Lanes:
    """The logarithm of the series' relative error, estimated from its last four terms."""
    moment, squares = splat(1.0, tilt), splat(1e-200, tilt)
    for k in range(1, TERMS):
        moment *= RISE[k - 1] * tilt
        if k >= TERMS - 4:
            term = load(line.series, k * WIDTH) / load(line.series, 0)
            squares += term * term * (1.0 + moment * moment)
    return 0.5 * log(where(squares < 1e200, squares, 1e200))


@inline
def _ramp(x: Lanes) -> Lanes:
    """A smooth step from 0 at x = 0 to 1 at x = 1."""
    x = minimum(maximum(x, 0.0), 1.0)
    return x * x * (3.0 - 2.0 * x)


@subroutine
def _try_tilting(line: Record) -> None:
    """Take out the statistic's growth, in each lane as far as that leaves a better series.

    A sudden switch would put a jump in the samples, and a spike in their derivatives.
    """
    ratio = load(line.values, (_RIGHT + 1) * WIDTH) / load(line.values, (_LEFT + 1) * WIDTH)
    tilt = log(where((ratio > 1e-300) & (ratio < 1e300), ratio, 1.0)) / (2 * _NODES[_RIGHT])
    tilt = where(abs(tilt) < _MOST_TILT, tilt * _ramp(abs(tilt) / _LEAST_TILT - 1.0), 0.0)
    if not any_lane(abs(tilt) > 0.0):
        return
    plain = _log_error(line, 0.0 * tilt)
    _interpolate_tilted(line, tilt)
    share = _ramp((plain - _log_error(line, tilt)) / 3)
    if any_lane(share < 1.0):
        _interpolate_tilted(line, share * tilt)
    store(line.tilt, 0, share * tilt)
    line.tilted = any_lane(abs(share * tilt) > 0.0)


@subroutine
def _fit_series(line: Record, sample: Lanes, value: Lanes) -> None:
    """Fit the series, and test it at the sample's own y, where the statistic has this `value`."""
    for i in range(TERMS):
        _record(line, i + 1, _NODES[i])
    _interpolate(at(line.values, WIDTH), at(line.series, 0))
    spread = abs(load(line.series, WIDTH)) + abs(load(line.series, 2 * WIDTH))
    error = abs(series_at(line, sample) - value)
    for k in TERMS - 2, TERMS - 1:
        error += abs(load(line.series, k * WIDTH))
    line.use_series = not any_lane(~(error < 1e-8 * spread))
    if line.thorough and not (line.use_series or line.identifies):
        _try_tilting(line)
    # The tilt moves the statistic's own weight, and the roots that matter, outwards.
    _record_at(line, 0, minimum(load(line.tilt, 0), 0.0) - REACH)
    _record_at(line, TERMS + 1, maximum(load(line.tilt, 0), 0.0) + REACH)


@subroutine
def _move_to_turns(line: Record) -> None:
    """Move each node that is higher or lower than both neighbours to the turning point itself."""
    done = splat(0.0, line.y)
    while True:
        index, low, best, high, value, sign = done * 0.0, done, done, done, done, done * 0.0
        for i in range(line.count - 2, 0, -1):
            here = load(line.values, i * WIDTH)
            before = here - load(line.values, (i - 1) * WIDTH)
            after = here - load(line.values, (i + 1) * WIDTH)
            clear = abs(before + after) > 1e-12 * abs(here)
            turns = (before * after >= 0.0) & (abs(before) > 0.0) & clear & (done < i)
            index, value = where(turns, i, index), where(turns, here, value)
            sign = where(turns, before, sign)
            low = where(turns, load(line.nodes, (i - 1) * WIDTH), low)
            best = where(turns, load(line.nodes, i * WIDTH), best)
            high = where(turns, load(line.nodes, (i + 1) * WIDTH), high)
        if not any_lane(index > 0.0):
            return
        for _ in range(22):  # golden-section search
            far = where(high - best > best - low, high, low)
            y = where(index > 0.0, best + _GOLDEN * (far - best), 0.0)
            tried = value_at(line, y)
            better = sign * (tried - value) > 0.0
            best, loser = where(better, y, best), where(better, best, y)
            value = where(better, tried, value)
            low, high = where(loser < best, loser, low), where(loser > best, loser, high)
        for i in range(1, line.count - 1):
            store(line.nodes, i * WIDTH, where(index == i, best, load(line.nodes, i * WIDTH)))
            store(line.values, i * WIDTH, where(index == i, value, load(line.values, i * WIDTH)))
        done = where(index > 0.0, index, line.count)


@inline
def survey(line: Record, sample: Lanes) -> Lanes:
    """Set the nodes and their values. Returns the statistic at `sample`, a vector of y."""
    line.use_series = line.tilted = False
    store(line.tilt, 0, splat(0.0, sample))
    value = value_at(line, sample)
    if not line.thorough:
        for i in range(len(_SPARSE)):
            _record(line, i, _SPARSE[i])
        if _is_monotone(line):
            return value
    _fit_series(line, sample, value)
    if not _is_monotone(line):
        for i in range(len(_DENSE)):
            _record(line, i, _DENSE[i])
        _move_to_turns(line)
    return value


@inline
def next_root(
    line: Record, side: float, strike: float, done: Lanes
) -> tuple[Lanes, Lanes, Lanes, bool]:
    """The first root after node `done`, as (node, y, direction, whether any lane has another).

    The direction is +1 where side·(statistic - strike) turns positive, -1 where it ceases to be,
    and 0 in a lane with no such root.
    """
    zero = splat(0.0, done)
    index, found, low, high, at_low, at_high = zero + line.count, zero, zero, zero, zero, zero + 1.0
    right = side * (load(line.values, (line.count - 1) * WIDTH) - strike)
    for i in range(line.count - 1, 0, -1):
        left = side * (load(line.values, (i - 1) * WIDTH) - strike)
        crosses = ((left > 0.0) ^ (right > 0.0)) & (done < i)
        if any_lane(crosses):
            index, found = where(crosses, i, index), found + where(crosses, 1.0, zero)
            low = where(crosses, load(line.nodes, (i - 1) * WIDTH), low)
            high = where(crosses, load(line.nodes, i * WIDTH), high)
            at_low, at_high = where(crosses, left, at_low), where(crosses, right, at_high)
        right = left
    direction = where(found > 0.0, where(at_high > 0.0, 1.0, zero - 1.0), 0.0)
    root = zero
    if any_lane(found > 0.0):
        root = _secant(line, side, strike, low, high, at_low, at_high)
    return index, root, direction, any_lane(found > 1.0)


@inline
def _secant(
    line: Record, side: float, strike: float, low: Lanes, high: Lanes, at_low: Lanes, at_high: Lanes
) -> Lanes:
    """The secant method, kept inside the bracket by bisection."""
    rising, nearer = at_high > 0.0, abs(at_low) < abs(at_high)
    y, at_y = where(nearer, low, high), where(nearer, at_low, at_high)
    last, at_last = where(nearer, high, low), where(nearer, at_high, at_low)
    root, busy, tolerance = y, high > low, 1e-13 if line.thorough else 1e-8
    negligible = np.inf * abs(at_y) if line.identifies else 1e-10 * abs(at_y)
    for iteration in range(100):
        step = at_y * (y - last) / (at_last - at_y)
        inside = (y + step >= low) & (y + step <= high)
        if iteration > 10 and iteration % 2:
            inside = inside & (abs(step) < 1e-6)
        root = where(busy, where(inside, y + step, 0.5 * (low + high)), root)
        # The next error is about the product of the last two.
        settled = inside & (abs(step) * (abs(y - last) + 1e-3) < tolerance)
        # From a far point on a steep statistic, a short step proves nothing.
        settled = settled & ~((abs(y - last) > 0.1) & (abs(at_y) > negligible))
        busy = busy & ~settled & (high - low > 1e-12)
        if not any_lane(busy):
            break
        last, at_last, y, at_y = y, at_y, root, side * (value_at(line, root) - strike)
        below = (at_y > 0.0) ^ rising
        low, high = where(below, y, low), where(below, high, y)
    return root
