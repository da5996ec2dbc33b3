"""Saving, resuming, surviving a kill, and running elsewhere."""

import dataclasses
import functools
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import released
import second_release
import xarray as xr
from helpers import assert_agrees, double_well

import mlpaper as ml
from mlpaper._core.saving.identity import Identity

GBM = ml.GBM(100, 0.2, 0.05)
CALL = ml.Paths(GBM, ml.Call(100))
STRIKES = ml.Paths(GBM, ml.Call([100, 140]))
NOT_ON_WINDOWS = pytest.mark.skipif(sys.platform == "win32", reason="needs signals or a fork")
SAVED = Path(__file__).with_name("saved")
LONG_CALL = ml.Paths(ml.GBM(100, 0.6), ml.Call(100), 10, scheme="exact")
BEST_OF = ml.Paths(ml.GBM([100, 100], [0.2, 0.3], correlation=0.3), ml.Call(100, on=ml.Max()))
FAR_ASIAN = ml.Call(120, on=ml.Average())
RUNS = {
    "mlmc": lambda tol=0.05, **more: ml.mlmc(CALL, tol, **more),
    "nested": lambda tol=0.05, **more: ml.mlmc(STRIKES, tol, normals="dyadic", **more),
    "drifted_mlqmc": lambda tol=0.02, **more: ml.mlqmc(ml.importance(STRIKES), tol, **more),
    "mc": lambda tol=0.05, **more: ml.mc(CALL, tol, steps=4, **more),
}


def same(first, second):
    fields = ("value", "stderr", "bias")
    equal = all(
        np.array_equal(getattr(first, f), getattr(second, f), equal_nan=True) for f in fields
    )
    return equal and first.levels.identical(second.levels)


@pytest.mark.parametrize(
    "run",
    [
        *(lambda run=run: run(seed=2**100) for run in RUNS.values()),
        lambda: ml.estimate(CALL, 0.01),
        lambda: ml.asgq(ml.smooth(CALL), 0.01, steps=2),
        lambda: ml.value_at_risk(
            ml.Nested(lambda z: z[0], lambda y, z: y + 0.1 * z[0]), 0.9, tol=0.1
        ),
    ],
)
def test_a_result_comes_back_whole_and_opens_with_xarray_alone(run, tmp_path):
    result = run()
    result.save(tmp_path / "run.nc")
    loaded = ml.load(tmp_path / "run.nc")
    assert same(loaded, result)
    assert (repr(loaded), loaded.seed, loaded.seconds) == (
        repr(result),
        result.seed,
        result.seconds,
    )
    assert loaded.checks == result.checks != ()
    assert np.array_equal(xr.load_dataset(tmp_path / "run.nc")["value"], result.value)
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


@pytest.mark.parametrize("name", RUNS)
def test_files_of_format_version_1_open_and_resume(name):
    path = SAVED / f"version_1_{name}.nc"
    old, stored = ml.load(path), xr.load_dataset(path)
    assert stored.format_version == 1
    assert np.array_equal(old.value, stored["value"])
    assert np.allclose(old.levels["mean"].sum("level"), old.value)
    tighter = RUNS[name](tol=0.01, resume=path)
    assert_agrees(old, tighter.value)
    assert tighter.cost > old.cost


@pytest.mark.parametrize(
    ("name", "problem", "truth"),
    [
        # New runs of these take another scheme, start on a finer level, shape their drift, tilt
        # their series and patch it.
        ("double_well", lambda: ml.Paths(double_well(), lambda x: x * x, 5, steps=64), 0.83244),
        ("stiff", lambda: ml.Paths(ml.CIR(0.2, 6, 1, 0.5), ml.Call(1)), None),
        ("drifted_asian", lambda: ml.importance(CALL.replace(payoff=FAR_ASIAN)), None),
        ("long_call", lambda: ml.smooth(LONG_CALL), None),
        ("best_of_delta", lambda: ml.sensitivity(BEST_OF, "spot", asset=0), 0.360358),  # by Stulz
    ],
)
def test_version_1_resumes_where_a_new_run_would_differ(name, problem, truth):
    old = ml.load(SAVED / f"version_1_{name}.nc")
    tighter = ml.mlmc(problem(), old.stderr / 2, resume=old)
    assert_agrees(old, truth or tighter.value)
    assert_agrees(
        tighter, truth or ml.mlqmc(problem(), old.stderr / 8, seed=1).value, old.stderr / 2
    )
    before, after = (result._state[1].tallies for result in (old, tighter))
    assert all(after[term].difference.count >= before[term].difference.count for term in before)


@pytest.mark.filterwarnings('ignore:scheme="ou"')
@pytest.mark.parametrize("name", released.PROBLEMS)
def test_every_kind_of_problem_resumes_a_run_of_the_first_release(name, tmp_path):
    with zipfile.ZipFile(released.ARCHIVE) as archive:
        old = ml.load(archive.extract(f"{name}.nc", tmp_path))
    more = [3 * count for count in released.SAMPLES]
    missed = name in ("vol_that_jumps", "irrational", "too_few_steps")  # times, by their grids
    with pytest.warns(ml.ConvergenceWarning, match="steps over") if missed else nullcontext():
        new = ml.mlmc(released.PROBLEMS[name](), samples=more, resume=old, scout=False)
    assert new.levels.samples.values.tolist() == more
    assert_agrees(dataclasses.replace(old, bias=0), new.value)


@pytest.mark.parametrize(
    ("name", "bare"),
    [
        ("smooth_heston", lambda: ml.Paths(released.HESTON, ml.Digital(100))),
        ("qe_lookback", lambda: ml.Paths(released.HESTON, ml.Lookback())),
        ("drifted", lambda: ml.Paths(released.ONE, ml.Call(160))),
        ("loss", released.PROBLEMS["loss"]),
    ],
)
def test_estimate_goes_on_from_a_checkpoint_whose_method_it_would_not_choose(name, bare, tmp_path):
    with zipfile.ZipFile(released.ARCHIVE) as archive:
        old = ml.load(path := archive.extract(f"{name}.nc", tmp_path))
    new = ml.estimate(bare(), old.stderr / 2, checkpoint=path)
    assert (new.converged, new.method) == (True, "mlmc")
    assert all(term in new._state[1].tallies for term in old._state[1].tallies)


def test_estimate_goes_on_from_its_own_checkpoint(tmp_path):
    problem, path = ml.Paths(released.HESTON, ml.Call(100)), tmp_path / "run.nc"
    first = ml.estimate(problem, 1e-2, seed=1, checkpoint=path)
    assert ml.load(path).value == first.value
    tighter = ml.estimate(problem, 2e-3, checkpoint=path)
    assert [*tighter.alternatives] == [*first.alternatives]
    assert tighter.stderr < 2e-3 < first.stderr


def test_a_file_of_format_version_2_opens_and_resumes():
    path = SAVED / "version_2_drifted_mlqmc.nc"
    old = ml.load(path)
    assert xr.load_dataset(path).format_version == 2
    assert len(old.checks) == 7
    assert_agrees(old, RUNS["drifted_mlqmc"](tol=0.01, resume=path).value)


def test_bad_files_get_clear_errors(tmp_path):
    def saved(data):
        data.to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
        return (tmp_path / "other.nc").read_bytes()

    good = (SAVED / "version_1_mlmc.nc").read_bytes()
    newer = xr.load_dataset(SAVED / "version_1_mlmc.nc").assign_attrs(format_version=99)
    for content, message in (
        (good[: len(good) // 2], "cut short"),
        (b"", "cut short"),
        (b"value,stderr\n1,2\n", "not netCDF"),
        (saved(xr.Dataset({"value": 1.0})), "no result of mlpaper"),
        (saved(newer), "version 99.*upgrade"),
    ):
        (path := tmp_path / "bad.nc").write_bytes(content)
        for use in ml.load, lambda path: RUNS["mlmc"](checkpoint=path):
            with pytest.raises(ValueError, match=message):
                use(path)
        assert path.read_bytes() == content
    with pytest.raises(ValueError, match="make its folder"):
        RUNS["mlmc"](checkpoint=tmp_path / "missing/run.nc")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    first = RUNS["mlmc"](seed=1)
    first.save(path := tmp_path / "run.nc")
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        RUNS["mlmc"](seed=2).save(path)
    assert same(ml.load(path), first)


@pytest.mark.parametrize("name", RUNS)
def test_resuming_keeps_every_sample(name):
    first = RUNS[name](seed=1)
    before = repr(first)
    assert same(RUNS[name](resume=first), first)
    tighter = RUNS[name](tol=0.01, resume=first)
    assert np.all(np.hypot(tighter.stderr, np.nan_to_num(tighter.bias)) <= 0.01)
    assert tighter.seed == 1
    assert repr(first) == before
    old, new = (result._state[1].tallies for result in (first, tighter))
    assert all(new[term].difference.count >= old[term].difference.count for term in old)


def test_resuming_draws_only_what_is_missing():
    drawn = []
    problem = ml.Paths(GBM, lambda s: drawn.append(len(s)) or s)
    first = ml.mc(problem, samples=5000, steps=1, seed=1, scout=False)
    drawn.clear()
    second = ml.mc(problem, samples=7000, steps=1, resume=first, scout=False)
    assert 2000 <= sum(drawn) < 2500  # some go to checking that the problem is the same
    assert second.value != first.value


def test_resuming_something_else_is_refused():
    def far_call(strike):
        return ml.Paths(GBM, lambda s: np.maximum(s - strike, 0))

    first = RUNS["mlmc"](seed=1)
    for other in (
        lambda: ml.mlmc(CALL.replace(payoff=ml.Call(101)), 0.01, resume=first),
        lambda: ml.mlmc(CALL.replace(scheme="milstein"), 0.01, resume=first),
        lambda: ml.mlmc(CALL, 0.01, normals="dyadic", resume=first),
        lambda: ml.mlqmc(CALL, 0.01, resume=first),
        lambda: ml.mc(CALL, 0.01, steps=1, resume=first),
        lambda: ml.mlmc(far_call(171), 0.01, resume=ml.mlmc(far_call(170), 0.05)),
        lambda: ml.mlmc(ml.Paths(GBM, np.sqrt), 0.01, resume=ml.mlmc(ml.Paths(GBM, np.cbrt), 0.05)),
    ):
        with pytest.raises(ValueError, match="different problem"):
            other()
    with pytest.raises(ValueError, match="seed=2 is not the earlier run's"):
        RUNS["mlmc"](seed=2, resume=first)


LONG_RUN = """
import sys, mlpaper as ml
from mlpaper._core import run
run._FIRST_CHECKPOINT = run._LATER_CHECKPOINTS = 0.05
problem = ml.importance(ml.Paths(ml.GBM(100, 0.2, 0.05), ml.Call(100)))
ml.mlmc(problem, 1.5e-3, seed=1, workers=1, checkpoint=sys.argv[1])
"""


def test_a_checkpoint_survives_kill_9_and_gives_the_unbroken_answer(tmp_path):
    path = tmp_path / "run.nc"
    process = subprocess.Popen([sys.executable, "-c", LONG_RUN, path])
    while not (path.exists() and ml.load(path).cost > 2e7):
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert not ml.load(path).converged
    resumed = ml.mlmc(ml.importance(CALL), 1.5e-3, checkpoint=path)
    assert same(resumed, ml.mlmc(ml.importance(CALL), 1.5e-3, seed=1))
    assert same(resumed, ml.load(path))


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@NOT_ON_WINDOWS
@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_is_prompt_and_keeps_the_samples(workers):
    RUNS["mlmc"]()
    started = time.monotonic()
    threading.Timer(0.5, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        ml.mlmc(CALL, 2e-4, seed=1, workers=workers)
    assert time.monotonic() - started < 5  # the whole run would take minutes
    assert not caught.value.result.converged
    assert_agrees(caught.value.result, 10.450584)


def test_an_error_late_in_a_run_keeps_the_samples():
    problem = ml.Paths(GBM, lambda s: np.where(s > 230, np.nan, s))
    with pytest.raises(FloatingPointError) as caught:
        ml.mlmc(problem, 1e-3, seed=1)
    assert caught.value.result.cost > 1000


def test_global_random_state_is_untouched():
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    ml.estimate(ml.Paths(ml.GBM([1, 1], 0.2), ml.Digital(3, on=ml.Max())), rtol=0.05)
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before  # noqa: NPY002


def value_for(seed):
    return ml.mlmc(ml.smooth(CALL), 0.01, seed=seed).value


@NOT_ON_WINDOWS
@pytest.mark.filterwarnings("ignore:.*fork")
def test_calls_from_several_threads_and_after_a_fork():
    expected = [value_for(seed) for seed in range(4)]
    fork = multiprocessing.get_context("fork")
    for pool in ThreadPoolExecutor(4), ProcessPoolExecutor(2, mp_context=fork):
        with pool:
            assert list(pool.map(value_for, range(4))) == expected


def notebook_problem():
    """Functions that belong to no importable module, as in a notebook."""
    cell = {"__name__": "__main__"}
    exec("import numpy as np\nrate = 0.05\nvol = lambda t, x: 0.2 * x if x > 0 else 0.0", cell)
    exec("drift = lambda t, x: rate * x\npay = lambda x: np.maximum(x - 100, 0)", cell)
    return ml.importance(ml.Paths(ml.SDE(100, cell["drift"], cell["vol"]), cell["pay"]))


def test_any_executor_gives_the_same_bits_with_few_tasks_in_flight():
    class Counting(ProcessPoolExecutor):
        def __init__(self):
            super().__init__(2, mp_context=multiprocessing.get_context("spawn"))
            self.futures, self.most = [], 0

        def submit(self, *arguments):
            self.futures.append(super().submit(*arguments))
            self.most = max(self.most, sum(not future.done() for future in self.futures))
            return self.futures[-1]

    with Counting() as pool:
        remote = ml.mlmc(notebook_problem(), 2e-3, seed=1, executor=pool)
    assert same(remote, ml.mlmc(notebook_problem(), 2e-3, seed=1))
    assert 1 < pool.most <= 4 < len(pool.futures)


def test_dask_gives_the_same_bits_though_a_worker_is_killed():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        victim, finished, killed = next(iter(client.run(os.getpid).values())), [], []
        submit = client.submit

        def submit_and_kill(*arguments, **options):
            finished.append(submit(*arguments, **options))
            if not killed and len(finished) > 4 and finished[0].done():
                killed.append(os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM)))
            return finished[-1]

        client.submit = submit_and_kill
        remote = ml.mlmc(notebook_problem(), 2e-3, seed=1, executor=client)
    assert killed
    assert same(remote, ml.mlmc(notebook_problem(), 2e-3, seed=1))


def test_a_result_of_one_level_resumes():
    result = ml.mlmc(CALL, 0.05, resume=ml.mlmc(CALL, samples=[1000], seed=1))
    assert result.converged
    assert_agrees(result, ml.reference_value(CALL))


class FarCall:
    def __init__(self, strike):
        self.strike = strike

    def __call__(self, s):
        return np.maximum(s - self.strike, 0)


@pytest.mark.parametrize(
    "payoff",
    [
        FarCall,
        lambda k: FarCall(k).__call__,
        lambda k: functools.partial(lambda s, strike: np.maximum(s - strike, 0), strike=k),
        lambda k: lambda s, terms={"strike": k}: np.maximum(s - terms["strike"], 0),
    ],
)
def test_a_far_strike_is_told_apart_wherever_the_function_holds_it(payoff):
    first = ml.mlmc(ml.Paths(GBM, payoff(170)), 0.05, seed=1)
    assert ml.mlmc(ml.Paths(GBM, payoff(170)), 0.04, resume=first).converged
    with pytest.raises(ValueError, match="different problem"):
        ml.mlmc(ml.Paths(GBM, payoff(175)), 0.04, resume=first)


def test_an_infinite_output_in_the_probe_does_not_make_all_problems_alike():
    one, other = (Identity("", np.array([np.inf, value])) for value in (1.0, 2.0))
    assert one.computes_like(one)
    assert not one.computes_like(other)


def test_mc_resumes_on_the_grid_that_it_chose():
    first = ml.mc(CALL, 0.03, seed=1)
    looser = ml.mc(CALL, 0.5, resume=first)
    assert same(looser, first)


@pytest.mark.filterwarnings("ignore:.*may bias the answer")
@pytest.mark.parametrize("name", second_release.RUNS)
def test_every_kind_of_run_goes_on_from_a_checkpoint_of_the_second_release(name, tmp_path):
    with zipfile.ZipFile(second_release.ARCHIVE) as archive:
        old = ml.load(path := archive.extract(f"{name}.nc", tmp_path))
    estimator, problem, tol = second_release.RUNS[name]
    # A run on one grid keeps that grid, and so its bias.
    new = estimator(problem(), tol / (1 if "own_grid" in name else 1.5), checkpoint=path)
    before, after = (result._state[1].tallies for result in (old, new))
    assert all(after[term].difference.count >= before[term].difference.count for term in before)
    assert new.seed == 1
    assert_agrees(old, new.value, slack=2 * tol)
    # The file now has today's format, and goes on from that too.
    assert estimator(problem(), tol, checkpoint=path).seed == 1


def test_a_problem_made_of_numpy_integers_is_saved(tmp_path):
    ladder = ml.Levels(lambda k, z: z[0], 1, refinement=np.int64(2), first=np.int64(1))
    ml.mlmc(ladder, samples=[20, 20], seed=1).save(tmp_path / "run.nc")
    assert ml.load(tmp_path / "run.nc").converged
