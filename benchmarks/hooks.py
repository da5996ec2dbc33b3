"""A user's own step against ours, and jumps and boundaries against NumPy."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import stats

import mlpaper as ml

from .harness import Row, side_by_side, times

_BLOCK, _SEEDS = 1 << 13, 8
_SCRIPT = """
import mlpaper as ml
step = lambda t, s, h, dw, *, vol: s * (1 + 0.05 * h + vol * dw + vol**2 * (dw**2 - h) / 2)
model = ml.Model(100, step, parameters={"vol": 0.2}, strong_order=1, rate=0.05)
ml.estimate(ml.Paths(model, ml.Call(100)), tol=0.01, seed=1)
"""
_DATES, _RATE, _VOL, _INTENSITY, _MEAN, _SPREAD = 12, 0.05, 0.2, 1.0, -0.1, 0.15
_START, _TOP, _MATURITY = 0.2, 0.8, 2.0


def _milstein(t: float, s: float, h: float, dw: float, *, drift: float, vol: float) -> float:
    noise = vol * dw
    return s + s * ((drift - 0.5 * vol**2) * h + noise * (1 + 0.5 * noise))


def own_step() -> Iterator[Row]:
    def own() -> ml.Paths:
        numbers = {"drift": _RATE, "vol": _VOL}
        model = ml.Model(100, _milstein, parameters=numbers, strong_order=1, rate=_RATE)
        return ml.Paths(model, ml.Call(100))

    def ours() -> ml.Paths:
        return ml.Paths(ml.GBM(100, _VOL, _RATE), ml.Call(100), scheme="milstein")

    # Each run makes its model anew, so tracing the step and measuring its orders are counted.
    runs = {
        "`mlmc` to tol 1e-3": lambda make: ml.mlmc(make(), 1e-3, seed=1, workers=1),
        "10⁶ paths of 256 steps": lambda make: ml.mc(
            make(), samples=10**6, steps=256, seed=1, workers=1
        ),
    }
    for name, run in runs.items():
        theirs, built_in = side_by_side(partial(run, own), partial(run, ours))
        detail = times(theirs, built_in)
        yield Row(
            f"a `Model` against `GBM` with the same step: {name}",
            theirs / built_in,
            detail,
            None,
            1.2,
        )


def first_answer() -> Iterator[Row]:
    run = partial(subprocess.run, [sys.executable, "-c", _SCRIPT], check=True)
    (spent,) = side_by_side(run, repeats=4)
    yield Row(
        "import and price a call on a `Model` in a new process",
        spent,
        "with the library's kernels cached",
        None,
        2,
        " s",
    )


def _merton_asians(generator: np.random.Generator) -> np.ndarray:
    """A block of payoffs from exact steps. The block's jumps are drawn together, and scattered."""
    h, growth = 1 / _DATES, _RATE - _VOL**2 / 2 - _INTENSITY * np.expm1(_MEAN + _SPREAD**2 / 2)
    logs = generator.standard_normal((_DATES, _BLOCK))
    logs *= _VOL * np.sqrt(h)
    logs += growth * h
    count = generator.poisson(_INTENSITY * _BLOCK)
    np.add.at(
        logs.reshape(-1),
        generator.integers(logs.size, size=count),
        generator.normal(_MEAN, _SPREAD, count),
    )
    for date in range(1, _DATES):
        logs[date] += logs[date - 1]
    return 100 * np.exp(-_RATE) * np.maximum(np.exp(logs, out=logs).mean(axis=0) - 1, 0)


def _exit_times(h: float, generator: np.random.Generator) -> np.ndarray:
    """A block of exit times from exact steps with bridges. A path is dropped once it has left."""
    x, left = np.full(8 * _BLOCK, _START), []
    for _ in range(round(_MATURITY / h)):
        y = x + generator.normal(h, np.sqrt(h), len(x))
        # A bridge touches the nearer end if the product of its gaps is under an exponential time.
        gaps = np.minimum(x * y, (_TOP - x) * (_TOP - y))
        stays = gaps > generator.exponential(h / 2, len(x))
        x = y[stays]
        left.append(len(y) - len(x))
        if not len(x):
            break
    return np.repeat([*(h * (np.arange(len(left)) + 0.5)), _MATURITY], [*left, len(x)])


def _exit_time_bias(h: float) -> float:
    """The bias of counting an exit at the middle of its step, from the chance of being alive."""
    t, k = np.arange(0, _MATURITY + h / 2, h)[1:, None], np.pi / _TOP * np.arange(1, 400)
    weights = (
        2 / _TOP * np.sin(k * _START) * k * (1 - np.cos(k * _TOP) * np.exp(_TOP)) / (1 + k * k)
    )
    alive = np.append(1, np.exp(-_START - (1 + k * k) * t / 2) @ weights)
    return float(np.trapezoid(alive, dx=h)) - _mean_exit_time()


def _mean_exit_time() -> float:
    return float(_TOP * np.expm1(-2 * _START) / np.expm1(-2 * _TOP) - _START)


Sampler = Callable[[np.random.Generator], np.ndarray]


def _against_numpy(
    name: str, problem: ml.Paths, tol: float, truth: float, baselines: dict[Sampler, float]
) -> Row:
    """NumPy gets for free the best of the `baselines`, whose biases are given, and its samples.

    Its time is that of 100 blocks, scaled to the number that reaches the tolerance.
    """
    generator, costs = np.random.Generator(np.random.SFC64(1)), {}
    results = [ml.estimate(problem, tol, seed=seed, workers=1) for seed in range(_SEEDS)]
    error = np.sqrt(np.mean([(result.value - truth) ** 2 for result in results]))

    def hundred(block: Sampler) -> Callable[[], object]:
        return lambda: [block(generator).sum() for _ in range(100)]

    def ours() -> None:
        for seed in range(_SEEDS):
            ml.estimate(problem, tol, seed=seed, workers=1)

    spent, *each = side_by_side(ours, *map(hundred, baselines), repeats=3)
    # NumPy need only match the error that we achieve, if that is above the tolerance.
    for (block, bias), seconds in zip(baselines.items(), each, strict=True):
        samples = np.concatenate([block(generator) for _ in range(100)])
        assert abs(samples.mean() - bias - truth) < 5 * samples.std() / np.sqrt(samples.size)
        costs[block] = seconds * samples.var() / samples.size / (max(tol, error) ** 2 - bias**2)
    numpy, spent = min(costs.values()), spent / _SEEDS
    detail = f"{times(spent, numpy)}; our error is {error / tol:.2f} of the tolerance"
    return Row(f"{name} against NumPy, tol {tol:g}", numpy / spent, detail, 20)


def merton_asian() -> Iterator[Row]:
    model = ml.GBM(100, _VOL, _RATE, jumps=ml.Jumps(_INTENSITY, stats.norm(_MEAN, _SPREAD)))
    asian = ml.Paths(model, ml.Call(100, on=ml.Average(fixings=np.arange(1, _DATES + 1) / _DATES)))
    truth = ml.estimate(asian, 1e-4, seed=100).value  # NumPy's mean is checked against it
    for tol in 1e-2, 1e-3:
        yield _against_numpy("a Merton Asian", asian, tol, truth, {_merton_asians: 0.0})


def exit_time() -> Iterator[Row]:
    model = ml.SDE(_START, lambda t, x: 1, lambda t, x: 1, absorb=(0, _TOP))
    problem, steps = ml.Paths(model, ml.ExitTime(), _MATURITY), 0.05 * 0.8 ** np.arange(12)
    for tol in 1e-4, 1e-5:
        usable = [h for h in steps if abs(_exit_time_bias(h)) < 0.8 * tol][:3]
        baselines: dict[Sampler, float] = {
            partial(_exit_times, h): _exit_time_bias(h) for h in usable
        }
        yield _against_numpy("a mean exit time", problem, tol, _mean_exit_time(), baselines)
