"""A scheme that also keeps track of its first asset's path: its average, extreme or survival.

Between two grid points the path is taken for a Brownian bridge with the volatility frozen, in
logarithms if the scheme steps them. A coarse path is interpolated to the fine grid with the fine
increments before that is applied, which keeps the scheme's rate of variance decay (Giles, 2008,
Improved multilevel Monte Carlo convergence using the Milstein scheme).
"""

import dataclasses
from typing import Any

import numpy as np

from .._jit.compiler import inline
from .._jit.elementary import exp, log, normal_cdf
from .._jit.memory import at, call
from .._jit.simd import WIDTH, load, maximum, minimum, splat, sqrt, store, where
from .base import Scheme
from .steppers import kernels, normal

# From SURVIVAL on a mode needs the bridge, and from EXTREME on one more normal a step.
TRAPEZOIDS, FIXINGS, SURVIVAL, TOUCH, EXTREME, AREA = range(6)
# Parameters: the inner kernel; these settings; the fixing times; and the inner parameters.
_MODE, _LOGS, _SIDE, _LEVEL, _STATES, _FACTORS, _FIXINGS, _TIMES = range(1, 9)


@inline
def _tiny(like: Any) -> Any:
    """Far below any price or variance that the precision can hold."""
    return where(splat(1e-300, like) > 0.0, splat(1e-300, like), 1e-30)


@inline
def _seen(p: Any, asset: Any) -> Any:
    return log(maximum(asset, _tiny(asset))) if p[_LOGS] else asset


@inline
def _step(p: Any, t: float, h: float, scale: float, x: Any, z: Any, lanes: int) -> None:
    call(int(p[0]), (at(p, _TIMES + int(p[_FIXINGS])), t, h, scale, x, z, None, 1, lanes))


@inline
def _measure_loadings(p: Any, t: float, h: float, x: Any, work: Any, lanes: int) -> None:
    """The volatility on each factor, by central differences of the scheme's own step."""
    states, factors = int(p[_STATES]), int(p[_FACTORS])
    loadings, z, trial = at(work, factors * lanes), work, at(work, 2 * factors * lanes)
    for factor in range(factors):
        for sign in (1.0, -1.0):
            for i in range(0, states * lanes, WIDTH):
                store(trial, i, load(x, i))
            for i in range(0, factors * lanes, WIDTH):
                store(z, i, splat(0.25 * sign if i // lanes == factor else 0.0, x))
            _step(p, t, h, np.sqrt(h), trial, z, lanes)
            for i in range(factor * lanes, (factor + 1) * lanes, WIDTH):
                moved = _seen(p, load(trial, i - factor * lanes)) * (2 * sign / np.sqrt(h))
                store(loadings, i, moved if sign > 0 else moved + load(loadings, i))


@inline
def _watch_bridges(
    p: Any,
    scale: float,
    record: Any,
    z: Any,
    shift: Any,
    first: int,
    ratio: int,
    before: Any,
    after: Any,
    work: Any,
    lanes: int,
    i: int,
) -> Any:
    factors, side = int(p[_FACTORS]), p[_SIDE]
    width, loadings = factors + (p[_MODE] >= EXTREME), at(work, factors * lanes)
    variance, trend = _tiny(before), after - before
    for f in range(factors):
        loading = scale * load(loadings, f * lanes + i)
        variance, trend = variance + loading * loading, trend - loading * load(work, f * lanes + i)
    for k in range(ratio):
        end, row = before + trend * (1 / ratio), (first + k) * width
        for f in range(factors):
            end += scale * load(loadings, f * lanes + i) * normal(z, shift, row, f, lanes, i)
        if p[_MODE] == AREA:
            bulge = sqrt(variance * (1 / 3)) * normal(z, shift, row, factors, lanes, i)
            record += (scale * scale * p[_LEVEL]) * (before + end + bulge)
        elif p[_MODE] == EXTREME:
            chance = normal_cdf(normal(z, shift, row, factors, lanes, i))
            depth = -2.0 * log(maximum(chance, _tiny(chance)))
            reach = sqrt((end - before) * (end - before) + variance * depth)
            record = minimum(0.5 * (side * (before + end) - reach), record)
        else:
            gaps = maximum(side * (before - p[_LEVEL]), 0.0) * maximum(
                side * (end - p[_LEVEL]), 0.0
            )
            exponent = -2.0 * gaps / variance
            # Each is kept by itself, since a very small one is lost in 1 minus the other.
            if p[_MODE] == TOUCH:
                record += (1.0 - record) * exp(exponent)
            else:
                record *= 1.0 - exp(maximum(exponent, -80.0))
        before = end
    return record


@inline
def _fixing_weights(p: Any, t: float, h: float) -> tuple[float, float]:
    """Of a step's two ends, for the fixings within it."""
    early = late = 0.0
    for k in range(int(p[_FIXINGS])):
        share = (p[_TIMES + k] - t) / h
        if (share > 1e-9 or t == 0) and share <= 1 + 1e-9:
            early, late = early + 1 - share, late + share
    return early / p[_FIXINGS], late / p[_FIXINGS]


def _advance(
    p: Any, t: float, h: float, scale: float, x: Any, z: Any, shift: Any, steps: int, lanes: int
) -> None:
    """After the inner states come the record, the value last seen, and working rows."""
    mode, factors, ratio = p[_MODE], int(p[_FACTORS]), round(h / (scale * scale))
    width, record = factors + (mode >= EXTREME), at(x, int(p[_STATES]) * lanes)
    last, work = at(record, lanes), at(record, 2 * lanes)
    for n in range(steps):
        if mode >= SURVIVAL:
            _measure_loadings(p, t + n * h, h, x, work, lanes)
        for f in range(factors):
            for i in range(0, lanes, WIDTH):
                summed = normal(z, shift, n * ratio * width, f, lanes, i)
                for k in range(1, ratio):
                    summed += normal(z, shift, (n * ratio + k) * width, f, lanes, i)
                store(work, f * lanes + i, summed)
        _step(p, t + n * h, h, scale, x, work, lanes)
        early, late = (
            _fixing_weights(p, t + n * h, h) if mode == FIXINGS else (h * p[_LEVEL], h * p[_LEVEL])
        )
        for i in range(0, lanes, WIDTH):
            before, after, kept = load(last, i), _seen(p, load(x, i)), load(record, i)
            if mode >= SURVIVAL:
                kept = _watch_bridges(
                    p, scale, kept, z, shift, n * ratio, ratio, before, after, work, lanes, i
                )
            else:
                kept += early * before + late * after
            store(record, i, where(load(x, i) == load(x, i), kept, np.nan))
            store(last, i, after)


_ADVANCE = kernels(_advance)


def record_row(scheme: Scheme) -> int:
    """Where a watched scheme keeps its record: side·extreme, an average or a probability."""
    return int(scheme.parameters[_STATES - 1])


def watched(
    inner: Scheme, mode: int, logs: bool, side: float = 1.0, level: float = 0.0, fixings: Any = ()
) -> Scheme:
    """`side` is 1 to watch downwards and -1 upwards. `level` is the barrier, or 1/(2·maturity)."""
    start, extra = np.log(inner.initial[0]) if logs else inner.initial[0], int(mode >= EXTREME)
    record = {EXTREME: side * start, SURVIVAL: 1.0}.get(mode, 0.0)
    seen_level = np.log(max(level, 1e-300)) if logs and mode in (SURVIVAL, TOUCH) else level
    states, bridged = len(inner.initial), mode >= SURVIVAL
    room = np.zeros(inner.factors + (inner.factors + states) * bridged)
    directions = np.eye(inner.factors) if inner.asset_directions is None else inner.asset_directions
    replays = 1 + 2 * inner.factors * bridged
    watching = {SURVIVAL: 1, TOUCH: 1, EXTREME: 3, AREA: 0.4}.get(mode, 0)
    return dataclasses.replace(
        inner,
        advance=_ADVANCE,
        parameters=np.array(
            [mode, logs, side, seen_level, states, inner.factors, len(fixings), *fixings], float
        ),
        initial=np.concatenate([inner.initial, [record, start], room]),
        factors=inner.factors + extra,
        arithmetic=replays * (inner.arithmetic + 0.15 + 0.5 * logs) + watching,
        asset_directions=np.pad(directions, [(0, 0), (0, extra)]),
        links=lambda dtype: [inner.advance(dtype, False).address],
        growths=None,
        wrapped=inner,
        blend=inner.blend
        and (inner.blend[0], watched(inner.blend[1], mode, logs, side, level, fixings)),
    )
