"""The time that the checks add to easy problems, against release 6083150, which lacks them."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

import mlpaper as ml

from .harness import ROOT, Row, pin, release, seconds, times

if TYPE_CHECKING:  # this module also runs under the release, which has no such folder
    from mlpaper._core.problem import Problem

_SEEDS, _ROUNDS = 8, 9


def _euler(level: int, z: np.ndarray) -> tuple[np.ndarray, ...]:
    dw = z / np.sqrt(len(z))
    return tuple(np.maximum(np.prod(1 + 0.2 * w, axis=0) - 1, 0) for w in (dw, dw[::2] + dw[1::2]))


def _cliquet() -> ml.Paths:
    rises = ml.Contract(lambda s: np.clip(s[1:] / s[:-1] - 1, 0, 0.1).sum(), [0, 1, 2, 3])
    return ml.Paths(ml.GBM(100, 0.2), rises)


def _seasonal() -> ml.Paths:
    model = ml.SDE(1.0, lambda t, x: np.sin(2 * np.pi * t) - x, lambda t, x: 0.3)
    return ml.Paths(model, ml.Call(0.3))


_PROBLEMS: dict[str, Callable[[], "Problem"]] = {
    "a Heston call": lambda: ml.Paths(ml.Heston(100, 0.04, 2, 0.04, 0.3, -0.7), ml.Call(100)),
    "a function of the price": lambda: ml.Paths(ml.GBM(100, 0.2), lambda x: np.minimum(x, 110)),
    "a contract": _cliquet,
    "its vega": lambda: ml.sensitivity(_cliquet(), "vol"),
    "an SDE with a season": _seasonal,
    "an SDE with a root": lambda: ml.Paths(
        ml.SDE(1.0, lambda t, x: 1 - x, lambda t, x: 0.4 * np.sqrt(np.abs(x))), ml.Call(1)
    ),
    "levels": lambda: ml.Levels(_euler, lambda level: 2 << level),
    "a simulator": lambda: ml.Simulator(
        lambda level, x: x * (1 + 0.1 / 2**level), stats.norm(5), lambda level: 2**level, order=1
    ),
}


def _run(name: str) -> None:
    for seed in range(_SEEDS):
        ml.estimate(_PROBLEMS[name](), rtol=3e-3, seed=seed, workers=1)


def _serve() -> None:
    pin()
    for line in sys.stdin:
        print(seconds(partial(_run, line.strip())) / _SEEDS, flush=True)


def _timed(server: subprocess.Popen[str], name: str) -> float:
    assert server.stdin and server.stdout
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def easy_problems() -> Iterator[Row]:
    script = f"import sys; sys.path.append({str(ROOT)!r}); import {__name__} as m; m._serve()"
    command, pipe = [sys.executable, "-c", script], subprocess.PIPE
    with release("6083150") as folder, ExitStack() as stack:
        servers = [
            stack.enter_context(
                subprocess.Popen(command, cwd=at, stdin=pipe, stdout=pipe, text=True)
            )
            for at in (folder, ROOT)
        ]
        for name in _PROBLEMS:
            rounds = [[_timed(server, name) for server in servers] for _ in range(_ROUNDS)]
            then, now = np.min(rounds, axis=0)
            yield Row(name, now / then, times(now, then), at_most=1.1)
