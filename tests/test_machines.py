"""Other people's machines: containers, clusters, read-only folders and how we are installed."""

import re
import socket
import sys
import tempfile
import threading
import time
import tomllib
import warnings
from concurrent.futures import Future
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from helpers import ROOT
from numba.core import caching

from mlpaper._compiler import kernel as compiler
from mlpaper._compiler.memory import array_of
from mlpaper._core.sampling import cores, workers
from workflow.sockets import socket_folder


@pytest.mark.parametrize(
    ("memberships", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "10000 100000"}, 1),
        ("0::/a", {"a/cpu.max": "9900000 100000"}, 64),
        ("2:cpu,cpuacct:/docker/x", {"cpu/cpu.cfs_quota_us": "4", "cpu/cpu.cfs_period_us": "2"}, 2),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("", {}, 64),
    ],
)
def test_threads_keep_to_a_containers_quota(memberships, files, expected, tmp_path, monkeypatch):
    for name, text in {"own": memberships, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert workers.Workers(None).count == expected


def test_a_cluster_is_followed_as_it_grows_and_shrinks(monkeypatch):
    def in_flight_comes_to(count):
        deadline = time.monotonic() + 30
        while sum(not f.done() for f in futures) != count and time.monotonic() < deadline:
            time.sleep(0.005)
        time.sleep(0.05)
        assert sum(not f.done() for f in futures) == count

    def submit(*_, **__):
        futures.append(Future())
        return futures[-1]

    monkeypatch.setattr(workers, "RECOUNT_SECONDS", 0.002)
    threads, futures = {"a": 2}, []
    pool = workers.Workers(None, SimpleNamespace(nthreads=lambda: dict(threads), submit=submit))
    run = pool.run([SimpleNamespace(work=1e9)] * 100, 1e11)
    threading.Thread(target=lambda: [next(run) for _ in range(33)], daemon=True).start()
    in_flight_comes_to(4)
    threads["b"] = 14  # while the first task is still running
    in_flight_comes_to(32)
    del threads["b"]
    time.sleep(0.05)
    for future in futures[:32]:
        future.set_result([None])
    in_flight_comes_to(4)
    futures[32].set_result([None])


def _double(x):
    x[0] *= 2


def doubled():
    """By a new kernel, with how often it came from the cache."""
    x, run = np.ones(1), compiler.Kernel(_double, array_of(np.float64)).run
    run(x)
    return x[0], sum(run.stats.cache_hits.values())


@pytest.fixture
def numba_settings(tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
        compiler._warn_of_no_cache.cache_clear()
        yield patch
    numba.config.reload_config()


@pytest.mark.parametrize(
    "setting", ["NUMBA_OPT=0", "NUMBA_BOUNDSCHECK=1", "NUMBA_LOOP_VECTORIZE=0"]
)
def test_a_kernel_compiled_under_other_settings_is_not_reused(setting, numba_settings):
    name, value = setting.split("=")
    numba_settings.setenv(name, value)
    assert doubled() == (2, 0)
    numba_settings.delenv(name)
    assert doubled() == (2, 0)
    assert doubled() == (2, 1)


@pytest.mark.parametrize(
    ("owner", "method"), [(caching.os, "makedirs"), (caching.IndexDataCacheFile, "save")]
)
def test_kernels_run_where_nothing_can_be_written(owner, method, numba_settings):
    def refuse(*_, **__):
        raise PermissionError

    numba_settings.setattr(owner, method, refuse)
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert doubled() == (2, 0)
    with warnings.catch_warnings(action="error"):
        assert doubled() == (2, 0)


def test_without_the_compiler_the_error_explains(numba_settings):
    numba_settings.setenv("NUMBA_DISABLE_JIT", "1")
    with pytest.raises(RuntimeError, match=r"NUMBA_DISABLE_JIT is set.*unset it"):
        doubled()


@pytest.mark.skipif(sys.platform == "win32", reason="kernels use ports there")
def test_sockets_fit_under_a_long_tmpdir(tmp_path, monkeypatch):
    (long := tmp_path / ("x" * 94)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(long))
    with socket_folder() as folder, socket.socket(socket.AF_UNIX) as server:
        server.bind(f"{folder}/k-10")
        assert server.getsockname().startswith(folder)


def name_of(requirement):
    return re.match(r"[\w-]+", requirement)[0].lower()


def pins(path):
    return {name_of(line) for line in (ROOT / path).read_text().splitlines()}


PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def test_the_peers_are_locked_apart_from_everything_else():
    ours = PROJECT["dependencies"] + EXTRAS["compendium"] + EXTRAS["dask"] + EXTRAS["test"]
    assert set(map(name_of, ours)) <= pins("requirements.lock")
    assert set(map(name_of, EXTRAS["bench"])) <= pins("benchmarks/peers.lock")
    assert pins("benchmarks/peers.lock").isdisjoint(pins("requirements.lock"))


def test_the_conda_environment_is_in_step_with_pyproject_and_the_makefile():
    text = (ROOT / "environment.yml").read_text()
    python, *packages, _ = re.findall(r"^  - (\S+[^:\s])$", text.split("dependencies:")[1], re.M)
    assert set(packages) <= {*PROJECT["dependencies"], *EXTRAS["compendium"]}
    named = {"numpy", "scipy", "matplotlib", "jupyter", "papermill", "nbval", "xarray"}
    assert set(map(name_of, packages)) >= named
    oldest, beyond = re.fullmatch(r"python>=3\.(\d+),<3\.(\d+)", python).groups()
    assert PROJECT["requires-python"] == f">=3.{oldest}"
    assert f"(3, {oldest}) <= sys.version_info < (3, {beyond})" in (ROOT / "Makefile").read_text()
