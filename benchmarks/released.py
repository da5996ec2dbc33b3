"""Each kernel of the first release against today's. It needs git and the repository's history.

Each version runs in a process of its own, which times the case whose name it is sent.
"""

import inspect
import math
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mlpaper as ml

from .harness import ROOT, Row, pin, release, seconds

_MOST = 1.1
_NEWER = ("log_euler", "implicit", "nv", "platen")
_SECONDS, _REPEATS, _FEW = 0.05, 11, 256


def _cases() -> dict[str, dict[str, tuple[Any, str]]]:
    """By group and name: a problem and its normals."""
    gbm, heston = ml.GBM(100, 0.2, 0.05), ml.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9)
    call, digital, basket = ml.Call(100), ml.Digital(100), ml.Call(100, on=ml.Basket([0.2] * 5))
    several = {
        "GBM": ml.GBM([100] * 5, 0.2, correlation=0.3),
        "Heston": ml.Heston([100] * 5, 0.04, 2, 0.04, 0.3, -0.7, correlation=0.3),
        "LocalVol": ml.LocalVol([100] * 5, correlation=0.3),
    }
    models = {
        "GBM": gbm,
        "Heston": heston,
        "CIR": ml.CIR(100, 0.5, 100, 2),
        "LocalVol": ml.LocalVol(100),
        "SDE": ml.SDE(100, lambda t, x: 0.5 * (100 - x), lambda t, x: 2 * np.sqrt(np.abs(x))),
    }
    records = {
        "Asian": ml.Call(100, on=ml.Average()),
        "geometric Asian": ml.Call(100, on=ml.Average(geometric=True)),
        "fixings": ml.Call(100, on=ml.Average(fixings=np.arange(1, 17) / 16)),
        "barrier": ml.Barrier(call, 85),
        "lookback": ml.Lookback(),
    }

    def case(
        model: Any, payoff: Any, change: Any = None, normals: str = "exact", **terms: Any
    ) -> Any:
        paths = ml.Paths(model, payoff, steps=terms.pop("steps", 32), **terms)
        return change(paths) if change else paths, normals

    return {
        "schemes": {
            f"{name}, {scheme}": case(model, call, scheme=scheme)
            for name, model in models.items()
            for scheme in model.schemes
            if scheme not in _NEWER and (name, scheme) != ("CIR", "exact")
        },
        "baskets": {name: case(model, basket) for name, model in several.items()}
        | {"40 assets": case(ml.GBM([100] * 40, 0.2, correlation=0.3), ml.Call(100, on=ml.Max()))},
        "payoffs of the path": {
            f"{name}, {scheme}": case(gbm, payoff, scheme=scheme)
            for name, payoff in records.items()
            for scheme in gbm.schemes
        }
        | {f"{name}, Heston": case(heston, payoff) for name, payoff in records.items()},
        "short paths": {
            "call": case(gbm, call, steps=1),
            "digital": case(gbm, digital, steps=1),
            "50 strikes": case(gbm, ml.Call(np.linspace(80, 120, 50)), steps=1),
            "Heston": case(heston, call, steps=1),
            "basket": case(several["GBM"], basket, steps=1),
        },
        "approximate normals": {
            "GBM": case(gbm, call, normals="dyadic"),
            "Heston": case(heston, call, normals="dyadic"),
            "basket": case(several["GBM"], basket, normals="dyadic"),
        },
        "smoothing and drifts": {
            "digital": case(gbm, digital, ml.smooth),
            "digital, one step": case(gbm, digital, ml.smooth, steps=1),
            "call": case(gbm, call, ml.smooth),
            "Heston digital": case(heston, digital, ml.smooth),
            "LocalVol digital": case(models["LocalVol"], digital, ml.smooth),
            "basket": case(several["GBM"], basket, ml.smooth),
            "Asian": case(gbm, records["Asian"], ml.smooth),
            "delta": case(gbm, call, lambda paths: ml.sensitivity(paths, "spot")),
            "drift": case(gbm, ml.Call(130), ml.importance),
        },
    }


def _serve() -> None:
    assert Path(ml.__file__).resolve().is_relative_to(Path.cwd().resolve())
    pin()
    warnings.simplefilter("ignore")
    cases = {f"{group}: {k}": v for group, own in _cases().items() for k, v in own.items()}
    quiet: dict[str, Any] = (
        {"scout": False} if "scout" in inspect.signature(ml.mlmc).parameters else {}
    )
    for line in sys.stdin:
        name, count = line.rsplit(maxsplit=1)
        (problem, normals), samples = cases[name], int(count)
        counts = [n if normals == "exact" else (n, 32) for n in (2 * samples, samples)]
        run = partial(ml.mlmc, problem, samples=counts, normals=normals, seed=1, workers=1, **quiet)
        print(seconds(run), flush=True)


def _timed(server: subprocess.Popen[str], name: str, samples: int) -> float:
    assert server.stdin and server.stdout
    print(name, samples, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def _ratio(servers: list[subprocess.Popen[str]], name: str) -> float:
    """Of the times for many samples less those for a few, which leaves the kernels alone."""
    samples = _FEW
    fixed = max(min(_timed(server, name, _FEW) for _ in range(3)) for server in servers)
    while min(_timed(servers[0], name, samples) for _ in range(2)) < _SECONDS + 2 * fixed:
        samples *= 2
    rounds = [
        [[_timed(server, name, n) for n in (_FEW, samples)] for server in servers]
        for _ in range(_REPEATS)
    ]
    then, now = np.diff(np.min(rounds, axis=0)).ravel()
    return now / then


def kernels() -> Iterator[Row]:
    with release() as folder, ExitStack() as stack:
        script = f"import sys; sys.path.append({str(ROOT)!r}); import {__name__} as m; m._serve()"
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        servers = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", script], cwd=at, **pipes))
            for at in (folder, ROOT)
        ]
        for group, cases in _cases().items():
            ratios = {name: _ratio(servers, f"{group}: {name}") for name in cases}
            worst, mean = max(ratios, key=ratios.__getitem__), math.prod(ratios.values())
            missed = [name for name in cases if ratios[name] > _MOST] or [worst]
            detail = (
                f"{'; '.join(missed)}. Mean of all {len(cases)}: {mean ** (1 / len(cases)):.2f}×"
            )
            yield Row(f"{group}, the worst case", ratios[worst], detail, at_most=_MOST)
