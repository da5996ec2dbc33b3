"""The CPU time of an estimate, which another busy process disturbs less than its wall time."""

import time
from collections.abc import Callable
from typing import NamedTuple, ParamSpec

import mlpaper as ml

P = ParamSpec("P")


class Timed(NamedTuple):
    result: ml.Result
    seconds: float


def timed(estimator: Callable[P, ml.Result], *arguments: P.args, **options: P.kwargs) -> Timed:
    """Call the estimator, and return its result with the CPU seconds that it took."""
    started = time.process_time()
    result = estimator(*arguments, **options)
    return Timed(result, time.process_time() - started)
