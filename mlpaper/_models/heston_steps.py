"""The Heston model's schemes, as in appendix C of Bayer, Ben Hammouda and Tempone.

A step takes `(drift, kappa, theta, xi, rho, decay, lag)`, where decay = exp(-κh) and
lag = (1 - decay)/κ. `dv` is the increment of the variance's Brownian motion, and the asset's is
`rho * dv + own`.
"""

from typing import Any

import numpy as np

from .._jit.compiler import inline
from .._jit.elementary import exp, log, normal_tail
from .._jit.memory import at
from .._jit.simd import WIDTH, any_lane, load, maximum, minimum, splat, sqrt, store, where
from .base import Advance
from .steppers import correlated, kernels, normal

_TINY = 1e-18  # its square is still a normal float32
_QE_SWITCH = 1.5


@inline
def _euler(
    p: Any, s: Any, kept: Any, reverting: Any, root: Any, h: float, dv: Any, own: Any
) -> Any:
    drift, kappa, theta, xi, rho, _, _ = p
    asset = s + s * (drift * h + root * (rho * dv + own))
    return asset, kept + (kappa * h) * (theta - reverting) + root * (xi * dv)


@inline
def _full_truncation(p: Any, s: Any, v: Any, h: float, dv: Any, own: Any) -> Any:
    positive = maximum(v, 0.0)
    return _euler(p, s, v, positive, sqrt(positive), h, dv, own)


@inline
def _partial_truncation(p: Any, s: Any, v: Any, h: float, dv: Any, own: Any) -> Any:
    return _euler(p, s, v, v, sqrt(maximum(v, 0.0)), h, dv, own)


@inline
def _reflection(p: Any, s: Any, v: Any, h: float, dv: Any, own: Any) -> Any:
    size = abs(v)
    return _euler(p, s, size, size, sqrt(size), h, dv, own)


@inline
def _abr(p: Any, s: Any, v: Any, h: float, dv: Any, own: Any) -> Any:
    """A lognormal variance with the right mean (Andersen and Brotherton-Ratcliffe), (C.1)."""
    drift, kappa, theta, xi, rho, decay, lag = p
    mean = maximum(decay * v + kappa * lag * theta, _TINY)
    spread = log(1.0 + (0.5 * xi * xi * lag * (1 + decay)) * v / (mean * mean))
    asset = s + s * (drift * h + sqrt(v) * (rho * dv + own))
    return asset, mean * exp(sqrt(spread * (1 / h)) * dv - 0.5 * spread)


@inline
def _qe(p: Any, s: Any, v: Any, h: float, dv: Any, own: Any) -> Any:
    """Andersen's quadratic-exponential scheme, arranged so that ξ never divides a small number."""
    drift, kappa, theta, xi, rho, decay, lag = p
    z, mean = dv * h**-0.5, maximum(decay * v + kappa * lag * theta, _TINY)
    unit_psi = ((decay * lag) * v + 0.5 * kappa * lag * lag * theta) / (mean * mean)
    psi = (xi * xi) * unit_psi
    room = 2.0 - minimum(psi, _QE_SWITCH)
    unit_c = sqrt(unit_psi / (room + sqrt(2.0 * room)))
    c = xi * unit_c
    scaled = mean / (1.0 + c * c)
    after = scaled * (1.0 + c * z) * (1.0 + c * z)
    surprise = scaled * unit_c * (2.0 * z + c * (z * z - 1.0))  # (after - mean)/ξ
    if any_lane(psi > _QE_SWITCH):
        alive, tail = 2.0 / (psi + 1.0), maximum(normal_tail(z), _TINY)
        exponential = mean / alive * maximum(log(alive / where(z > 0.0, tail, 1.0 - tail)), 0.0)
        after = where(psi > _QE_SWITCH, exponential, after)
        surprise = where(psi > _QE_SWITCH, (exponential - mean) * (1 / xi), surprise)
    average = 0.5 * (v + after)
    growth = drift * h - (0.5 * h) * average + (rho * (1 + 0.5 * kappa * h)) * surprise
    return s * exp(growth + sqrt(average) * own), after


@inline
def _increments(
    q: Any, mix: Any, j: int, assets: int, z: Any, shift: Any, first: int, lanes: int, i: int
) -> tuple[Any, Any]:
    shared = correlated(at(q, 9), j + 1, z, shift, first, lanes, i)
    private = normal(z, shift, first, assets + j, lanes, i)
    return mix[0] * shared + mix[1] * private, mix[2] * shared + mix[3] * private


def _advance(step: Any, growths: bool = False) -> Advance:
    """States: the assets, then their variances. Parameters: see `Heston.discretise`."""

    def advance(
        p: Any, t: float, h: float, scale: float, x: Any, z: Any, shift: Any, steps: int, lanes: int
    ) -> None:
        assets = int(p[0])
        for j in range(assets):
            q = at(p, 1 + j * (9 + assets))
            lag = -np.expm1(-q[1] * h) / q[1] if q[1] > 0 else h
            parameters = q[0], q[1], q[2], q[3], q[4], 1 - q[1] * lag, lag
            mix = q[5] * scale, q[6] * scale, q[7] * scale, q[8] * scale
            prices, variances = at(x, j * lanes), at(x, (assets + j) * lanes)
            for n in range(steps):
                first, pair = 2 * assets * n, at(x, 2 * (assets + j * steps + n) * lanes)
                for i in range(0, lanes, WIDTH):
                    dv, own = _increments(q, mix, j, assets, z, shift, first, lanes, i)
                    before = load(variances, i)
                    if growths:
                        unmoved = _increments(q, mix, j, assets, z, None, first, lanes, i)[1]
                        a, v = step(parameters, splat(1.0, x), before, h, dv, unmoved)
                        store(pair, i, a)
                        moved = step(parameters, splat(1.0, x), before, h, dv, own)[0]
                        store(pair, lanes + i, moved - a)
                    else:
                        s, v = step(parameters, load(prices, i), before, h, dv, own)
                        store(prices, i, s)
                    store(variances, i, v)

    return kernels(advance)


def _ornstein_uhlenbeck(
    p: Any, t: float, h: float, scale: float, x: Any, z: Any, shift: Any, steps: int, lanes: int
) -> None:
    """The variance as ΣXₖ², section C.3. States: the asset, then the Xₖ."""
    drift, kappa, xi, rho, count, factors = p[0], p[1], p[2], p[3], int(p[4]), int(p[5])
    apart = np.sqrt(1 - rho * rho) * scale
    for first in range(0, steps * factors, factors):
        for i in range(0, lanes, WIDTH):
            variance = along = factor = splat(0.0, x)
            for k in range(count):
                factor, noise = load(x, (1 + k) * lanes + i), normal(z, shift, first, k, lanes, i)
                variance, along = variance + factor * factor, along + factor * noise
                moved = factor * (1 - 0.5 * kappa * h) + (0.5 * xi * scale) * noise
                store(x, (1 + k) * lanes + i, moved)
            # One factor keeps its sign: the law is the same, and the path stays smooth in it.
            root = factor if count == 1 else sqrt(variance)
            own = root * (apart * normal(z, shift, first, factors - 1, lanes, i))
            s = load(x, i)
            store(x, i, s + s * (drift * h + (rho * scale) * along + own))


# A scheme's `advance` and `growths`, and the declared work of one step of one asset.
STEPS = {
    name: (_advance(step), None if step is _qe else _advance(step, growths=True), work)
    for name, step, work in [
        ("full_truncation", _full_truncation, 0.5),
        ("partial_truncation", _partial_truncation, 0.5),
        ("reflection", _reflection, 0.5),
        ("abr", _abr, 2.5),
        ("qe", _qe, 3.0),
    ]
}
ORNSTEIN_UHLENBECK = kernels(_ornstein_uhlenbeck)
