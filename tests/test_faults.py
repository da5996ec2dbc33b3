"""Full disks, damaged files, upgrades and workers: nothing is lost, and nothing is misread."""

import errno
import importlib
import itertools
import multiprocessing
import os
import subprocess
import sys
import threading
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import upgraded
import xarray as xr
from helpers import assert_agrees
from scipy import stats

import mlpaper as ml
from mlpaper._compiler.formulas.merging import merging
from mlpaper._simulators.sampler import CallSampler

CALL = ml.Paths(ml.GBM(100, 0.2), ml.Call(100))


def rising(level, x):
    return x * (1 + 0.5**level)


@pytest.mark.parametrize("problem", [CALL, ml.Simulator(rising, stats.norm(1), order=1)])
def test_a_full_disk_keeps_the_last_checkpoint_and_the_run(problem, tmp_path, monkeypatch):
    path = tmp_path / "run.nc"
    first = ml.mlmc(problem, 0.3, seed=1, checkpoint=path)

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match=r"No space left.*The run goes on"):
        later = ml.mlmc(problem, 0.1, checkpoint=path)
    assert later.converged and later.stderr < 0.1
    assert ml.load(path).value == first.value
    assert not [name for name in os.listdir(tmp_path) if name.startswith(".")]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_is_cut_short_does_not_crash_python(tmp_path):
    script = f"""
import resource, signal, mlpaper as ml
problem = ml.Paths(ml.GBM(100, 0.2), ml.Call(100))
ml.mlmc(problem, 0.1, seed=1)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
print(ml.mlmc(problem, 0.1, seed=1, checkpoint={str(tmp_path / "run.nc")!r}).converged)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "True\n"), done.stderr
    assert "could not be written" in done.stderr and not os.listdir(tmp_path)


def test_an_unwritable_folder_is_not_called_missing(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(ValueError, match="no permission"):
        ml.mlmc(CALL, 0.1, checkpoint=tmp_path / "run.nc")
    with pytest.raises(ValueError, match="make its folder"):
        ml.mlmc(CALL, 0.1, checkpoint=tmp_path / "absent" / "run.nc")


def test_a_flipped_bit_anywhere_is_found(tmp_path):
    path, result = tmp_path / "run.nc", ml.mlmc(CALL, 0.1, seed=1)
    result.save(path)
    assert xr.load_dataset(path).value == result.value
    whole = path.read_bytes()
    value = whole.index(np.float64(result.value).tobytes())
    for place in value + 6, *np.random.default_rng(0).integers(len(whole) - 22, size=50):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        with pytest.raises(ValueError, match="checksum"):
            ml.load(path)


@pytest.mark.parametrize(("damaged", "empty"), [("*.nbi", True), ("*.nbc", True), ("*.nbc", False)])
def test_a_damaged_file_in_the_cache_of_kernels_is_replaced(damaged, empty, tmp_path):
    script = "from mlpaper._core.sampling.moments import Moments as M; M.empty(1).add(M.empty(1))"
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "check": True}
    subprocess.run(command, **options)
    (file,) = tmp_path.rglob(damaged)
    flipped = bytearray(file.read_bytes())
    flipped[len(flipped) // 5] ^= 16
    file.write_bytes(wrong := b"" if empty else flipped)
    subprocess.run(command, **options)
    assert file.read_bytes() != wrong


@pytest.mark.parametrize("seed", [2, 3])
def test_every_round_of_a_simulator_makes_progress(seed, monkeypatch):
    rounds, reach = [], CallSampler.reach
    monkeypatch.setattr(CallSampler, "reach", lambda *a, **k: rounds.append(reach(*a, **k)))
    work, powers = [1e-4, 1e-3, 1e-2, 0.1, 1], range(1, 6)
    ensemble = ml.Simulator(lambda power, x: x**power, stats.uniform(), work, fidelities=powers)
    assert_agrees(ml.mlmc(ensemble, 0.02, seed=seed), 1 / 6)
    assert len(rounds) < 100


@pytest.mark.parametrize("python", [11, 13])
@pytest.mark.parametrize("name", upgraded.PROBLEMS)
def test_a_run_of_the_last_release_goes_on_under_any_python(name, python, tmp_path):
    with zipfile.ZipFile(upgraded.ARCHIVE) as archive:
        old = ml.load(archive.extract(f"{name}_{python}.nc", tmp_path))
    problem, tol = upgraded.PROBLEMS[name]
    new = ml.mlmc(problem(), tol / 1.5, resume=old)
    assert new.cost > old.cost or new.value == old.value
    assert_agrees(old, new.value, slack=2 * tol)


def test_an_edit_is_still_told_from_an_upgrade(tmp_path, monkeypatch):
    run = ml.mlmc(ml.Levels(upgraded.ladder, 4, order=0.5), 0.2, seed=1)
    assert run._state.identity.recipe["problem"]["function"]["numbers"] == [0.5, 0.7, 2.5]
    small = ml.mlmc(ml.Paths(ml.GBM(1e-14, 0.2), ml.Digital(3e-14)), 1e-3, seed=1)
    with pytest.raises(ValueError, match="different problem"):
        ml.mlmc(ml.Paths(ml.GBM(1e-14, 0.2), ml.Digital(4e-14)), 1e-3, resume=small)


def test_branches_are_merged_however_lines_are_laid_out():
    # fmt: off
    def flags(s):
        a = 0; b = a  # noqa: E702
        rises = [
            y - x
            for x, y in itertools.pairwise(s)
        ]
        for rise in rises:
            if rise > 0:
                b = b + 1
        return b
    # fmt: on

    assert merging(flags.__code__) is not None


@pytest.fixture
def module(tmp_path, monkeypatch):
    """A user's module, whose setting has been changed since it was imported."""
    (tmp_path / "cooling.py").write_text(
        "RATE = 1.0\ndef solve(level, x):\n    return RATE * x + 0.5**level\n"
        "def ladder(level, z):\n    return RATE * z[0] ** 2 + 0.5**level\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    found = importlib.import_module("cooling")
    found.RATE = 2.0
    yield found
    del sys.modules["cooling"]


def test_a_setting_that_workers_lose_is_refused_and_their_calls_forgotten(module):
    problem = ml.Simulator(module.solve, stats.norm(5), lambda level: 2**level, order=1)
    with pytest.raises(ValueError, match=r"a worker's call gave.*setting") as caught:
        ml.mlmc(problem, 0.1, seed=1, workers=2)
    assert_agrees(ml.mlmc(problem, 0.1, resume=caught.value.result), 10)


def test_a_setting_that_an_executor_loses_is_refused(module):
    module.RATE = 1.0
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pool.submit(int).result()
        module.RATE = 2.0
        with pytest.raises(ValueError, match="a worker's samples"):
            ml.mlmc(ml.Levels(module.ladder, 1), 1e-3, seed=1, executor=pool)


def test_a_reused_worker_gets_a_classes_new_values_and_names_a_missing_module(tmp_path):
    class Settings:
        gain = 0

    problem = ml.Simulator(lambda level, x: Settings.gain + x / 100, stats.norm(), [1])
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        pool.submit(int).result()
        for Settings.gain in 1, 2, 1:
            assert_agrees(ml.mlmc(problem, 0.05, seed=1, executor=pool), Settings.gain)
        (tmp_path / "only_here.py").write_text("def solve(level, x):\n    return x")
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(tmp_path)
            absent = ml.Simulator(importlib.import_module("only_here").solve, stats.norm(), [1])
            with pytest.raises(ml.SimulatorError, match=r"could not be loaded.*only_here"):
                ml.mlmc(absent, 0.1, executor=pool)


class Solver:
    """It keeps work space between its steps, so threads must not share it."""

    def __call__(self, level, x):
        self.space = x
        time.sleep(1e-3)
        return self.space * x


def test_the_threads_of_a_cluster_have_a_solver_each():
    distributed = pytest.importorskip("distributed")
    problem = ml.Simulator(Solver(), stats.norm(), [1], verify=False)
    options = {"processes": False, "dashboard_address": None, "n_workers": 1}
    with distributed.Client(threads_per_worker=4, **options) as client:
        shared = ml.mlmc(problem, samples=[200], seed=1, executor=client)
    assert shared.value == ml.mlmc(problem, samples=[200], seed=1).value


def test_threads_that_clash_in_one_solver_are_found():
    problem = ml.Simulator(Solver(), stats.norm(), [1])
    with ThreadPoolExecutor(4) as pool, pytest.raises(ValueError, match="work space"):
        ml.mlmc(problem, samples=[200], seed=1, executor=pool)


def test_levels_whose_threads_clash_run_on_one():
    seen = []

    def ladder(level, z):
        seen.append(threading.current_thread() is threading.main_thread())
        return z[0] ** 2 * seen[-1]

    with pytest.warns(UserWarning, match="several threads"):
        result = ml.mlmc(ml.Levels(ladder, 1), samples=[3_000_000], seed=1, workers=2)
    assert_agrees(result, 1)
    assert not all(seen)


@pytest.mark.filterwarnings("error")
def test_workers_that_differ_in_one_call_of_a_hundred_are_found_and_forgotten(tmp_path):
    def capped_only_here(_, x):
        is_here = threading.current_thread() is threading.main_thread()
        return min(np.exp(x), 10 if is_here else np.inf)

    problem = ml.Simulator(capped_only_here, stats.norm(), [1])
    options = {"seed": 1, "checkpoint": tmp_path / "run.nc"}
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="a worker's call gave"):
        ml.mlmc(problem, 0.01, executor=pool, **options)
    assert ml.mlmc(problem, 0.01, **options).value == ml.mlmc(problem, 0.01, seed=1).value
