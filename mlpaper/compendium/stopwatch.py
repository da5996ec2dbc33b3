"""The CPU time of an estimate, which another busy process disturbs less than its wall time."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import mlpaper as ml


class Timed(NamedTuple):
    result: ml.Result
    seconds: float


def timed(estimator: Callable[..., ml.Result], *arguments: Any, **options: Any) -> Timed:
    started = time.process_time()
    result = estimator(*arguments, **options)
    return Timed(result, time.process_time() - started)
