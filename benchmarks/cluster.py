"""A Dask cluster of worker processes on this machine."""

import time
from collections.abc import Iterator
from typing import Any

from distributed import Client, LocalCluster

import mlpaper as ml

from .harness import Row, times

_CALL = ml.Paths(ml.GBM(100, 0.2, 0.05), ml.Call(100))


def _run(workers: int) -> tuple[float, float, int]:
    """Wall time, the processor time of the driver and scheduler, and the number of tasks."""
    options: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        ml.mlmc(_CALL, 5e-3, seed=1, executor=client)
        before, started = cluster.scheduler.n_tasks, time.process_time()
        result = ml.mlmc(_CALL, 2.7e-4, seed=1, executor=client)
        return result.seconds, time.process_time() - started, cluster.scheduler.n_tasks - before


def dask() -> Iterator[Row]:
    (one, _, _), (two, driving, tasks) = _run(1), _run(2)
    yield Row("two one-thread Dask workers against one", one / two, times(two, one), 1.6)
    detail = (
        f"{driving / tasks * 1e3:.0f} ms of driver and scheduler for a task of {one / tasks:.2f} s"
    )
    yield Row("cores that one driver can feed", one / driving, detail, unit="")
