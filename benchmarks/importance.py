"""The models of Kebaier and Lelong, and importance sampling."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.stats import norm

import mlpaper as ml

from .harness import Row, each, side_by_side, times

_LOCAL = ml.LocalVol([100] * 5, "smile", 0.05, correlation=0.3)
_TEN = ml.Heston([100] * 10, 0.04, 2, 0.04, 0.01, -0.2, 0.03, correlation=0.3)
_FIVE = ml.Heston([100] * 5, 0.04, 2, 0.04, 0.25, 0.2, 0.03, correlation=0.5)
_CASES = {
    "local-volatility basket": (
        ml.Paths(_LOCAL, ml.Call(100, ml.Basket([0.2] * 5)), refinement=4),
        1.5e-2,
    ),
    "Heston basket": (ml.Paths(_TEN, ml.Call(100, ml.Basket([0.1] * 10)), refinement=4), 3e-3),
    "Heston best-of": (ml.Paths(_FIVE, ml.Call(140, ml.Max()), refinement=4), 1e-2),
}
_STEPS, _SAMPLES, _BLOCK = 64, 1 << 14, 1 << 11


def _numpy_local_vol() -> None:
    generator, h = np.random.Generator(np.random.SFC64(1)), 1 / _STEPS
    z, noise, vol = np.empty((3, 5, _BLOCK))
    for _ in range(_SAMPLES // _BLOCK):
        s = np.full((5, _BLOCK), 100.0)
        for t in np.arange(_STEPS) * h:
            mix = 0.6 * np.exp(-0.05 * np.sqrt(t) - 0.1 * t) * np.sqrt(h) * _LOCAL.loadings
            np.matmul(mix, generator.standard_normal(out=z), out=noise)
            np.square(np.subtract(s, 100 * np.exp(-0.05 * t), out=vol), out=vol)
            vol *= -0.001 * np.exp(0.1 * t)
            noise *= np.subtract(1.2 * np.exp(0.1 * t), np.exp(vol, out=vol), out=vol)
            noise += 1 + 0.05 * h
            s *= noise


def _numpy_heston() -> None:
    generator, h = np.random.Generator(np.random.SFC64(1)), 1 / _STEPS
    z, noise, root = np.empty((2, 10, _BLOCK // 2)), *np.empty((2, 10, _BLOCK // 2))
    for _ in range(2 * _SAMPLES // _BLOCK):
        s, v = np.full_like(root, 100.0), np.full_like(root, 0.04)
        for _ in range(_STEPS):
            generator.standard_normal(out=z)
            np.matmul(np.sqrt(h) * _TEN.loadings, z[0], out=noise)
            v += np.multiply(np.maximum(v, 0, out=root), -2 * h, out=z[0])
            noise *= np.sqrt(root, out=root)
            z[1] *= root
            z[1] *= 0.01 * np.sqrt(0.96 * h)
            z[1] += 2 * 0.04 * h
            v += z[1]
            v += np.multiply(noise, -0.002, out=z[0])
            noise += 1 + 0.03 * h
            s *= noise


def path_steps() -> Iterator[Row]:
    for name, baseline in (
        ("local-volatility basket", _numpy_local_vol),
        ("Heston basket", _numpy_heston),
    ):
        run = partial(
            ml.mc, _CASES[name][0], steps=_STEPS, samples=_SAMPLES, seed=1, workers=1, scout=False
        )
        numpy, ours = side_by_side(baseline, run, repeats=8)
        yield Row(
            f"steps of the {name} against NumPy",
            numpy / ours,
            each(ours, numpy, _STEPS * _SAMPLES, "step"),
            4,
        )


def adaptive_runs() -> Iterator[Row]:
    run = partial(ml.mlmc, seed=1, workers=1)
    for name, (problem, tol) in _CASES.items():
        plain, drifted = side_by_side(
            partial(run, problem, tol), partial(run, ml.importance(problem), tol), repeats=3
        )
        yield Row(
            f"`mlmc` with a drift against without, {name}, tol {tol:g}",
            plain / drifted,
            times(drifted, plain),
            2,
        )
    rare = ml.Paths(ml.GBM(100, 0.2, 0.05), ml.Call(100 * np.exp(0.03 + 0.2 * norm.isf(1e-4))))
    drifted = side_by_side(partial(run, ml.importance(rare), rtol=0.01))[0]
    # The real run would take twenty minutes; work grows about like 1/rtol².
    plain = 25 * run(rare, rtol=0.05).seconds
    yield Row(
        "the same, a call that pays with probability 1e-4, rtol 0.01",
        plain / drifted,
        f"{times(drifted, plain)}, predicted from rtol 0.05",
        100,
    )
