"""Run generated problems, and record how each went."""

import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

import mlpaper as ml

from .problems import Generated, problem

WRONG = 4
"""A converged run is wrong if it is more than so many tolerances from the truth."""


class Trial(NamedTuple):
    problem: Generated
    got: str
    message: str
    """The warnings, or the exception."""
    seconds: float
    converged: bool = False
    raised: bool = False
    error: float = np.nan
    """The signed error of the worst output, in units of tol."""
    mean_square: float = np.nan
    covered: float = np.nan
    """The share of the outputs whose 95% interval holds the truth."""
    cost: float = np.nan

    @property
    def wrong(self) -> bool:
        return self.converged and not abs(self.error) <= WRONG

    @property
    def failed(self) -> bool:
        return self.wrong or not self.converged

    @property
    def line(self) -> str:
        """The problem's source with its outcome as a comment, ready to paste. It holds no time."""
        p = self.problem
        if self.converged:
            verdict = f"{'WRONG by ' if self.wrong else ''}{self.error:+.3g} tol"
        else:
            verdict = "raised" if self.raised else "not converged"
        kind = p.kind if p.finite_variance else f"{p.kind}, infinite variance"
        about = f"{p.family} {p.number}, {kind}"
        return f"{p.source}  # truth {_text(p.truth)}, got {self.got}: {verdict} ({about})"


def _text(values: ArrayLike, digits: int = 5) -> str:
    texts = [f"{value:.{digits}g}" for value in np.ravel(values)]
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"


def attempt(seed: int, index: int, tight: bool = False) -> Trial:
    """Run one generated problem. An exception is recorded in the trial, and is not raised."""
    p, start = problem(seed, index, tight), time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = eval(p.source, {"ml": ml, "np": np, "stats": stats})
        except ml.Interrupted:
            raise
        except Exception as error:
            message = " ".join(f"{type(error).__name__}: {error}".split())
            return Trial(p, "nothing", message, time.perf_counter() - start, raised=True)
    seconds = time.perf_counter() - start
    messages = dict.fromkeys(" ".join(str(warning.message).split()) for warning in caught or ())
    with np.errstate(all="ignore"):
        truth, (low, high) = np.array(p.truth), map(np.ravel, result.interval(0.95))
        errors = (np.ravel(result.value) - truth) / p.tol
        return Trial(
            p,
            f"{_text(result.value)} ± {_text((high - low) / 2, 2)}",
            " ".join(messages),
            seconds,
            converged=bool(result.converged),
            error=float(errors[np.argmax(np.abs(errors))]),
            mean_square=float(np.mean(errors**2)),
            covered=float(np.mean((low - p.accuracy <= truth) & (truth <= high + p.accuracy))),
            cost=float(result.cost),
        )


def trials(
    seed: int, indices: Iterable[int], processes: int = 1, tight: bool = False
) -> Iterator[Trial]:
    """Run the problems with these indices, and yield their trials in order as they finish."""
    if processes == 1:
        yield from map(partial(attempt, seed, tight=tight), indices)
        return
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        yield from pool.map(partial(attempt, seed, tight=tight), indices)
