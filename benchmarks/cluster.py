"""A Dask cluster of worker processes on this machine."""

import time
from collections.abc import Iterator
from typing import Any

from distributed import Client, LocalCluster

import mlpaper as ml

from .harness import Row, times

_CALL = ml.Paths(ml.GBM(100, 0.2, 0.05), ml.Call(100))


def _run(workers: int) -> tuple[float, float]:
    """Wall time, and the processor time of the driver and scheduler."""
    options: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        ml.mlmc(_CALL, 5e-3, seed=1, executor=client)
        started = time.process_time()
        result = ml.mlmc(_CALL, 2.7e-4, seed=1, executor=client)
        return result.seconds, time.process_time() - started


def dask() -> Iterator[Row]:
    (one, _), (two, driving) = _run(1), _run(2)
    detail = f"{times(two, one)}; one driver could feed {one / driving:.0f} cores (predicted)"
    yield Row("two one-thread Dask workers against one", one / two, detail, 1.6)
