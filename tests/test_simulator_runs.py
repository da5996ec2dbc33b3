"""Black boxes that fail, hang, run elsewhere and are killed."""

import functools
import math
import os
import shutil
import subprocess
import sys
import time
import warnings
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import SIGMAS
from scipy import stats

import mlpaper as ml

INPUTS = [stats.norm(), stats.uniform()]
COUNTS = [40, 20, 10]


def solver(trouble=None, where=lambda level, x: level == 1 and x[1] > 0.8):
    """Sent by value, so that no other process imports the tests."""

    def function(level, x):
        if trouble and where(level, x):
            return trouble()
        return x[0] * (1 + 0.1 * 4.0**-level) + x[1]

    return function


def simulator(function, **options):
    return ml.Simulator(function, INPUTS, lambda level: 4**level, **options)


@pytest.fixture(scope="module")
def unbroken():
    return ml.mlmc(simulator(solver()), samples=COUNTS, seed=1)


@pytest.mark.parametrize(
    ("trouble", "options", "message"),
    [
        (lambda: 1 / 0, {}, "raised ZeroDivisionError"),
        (lambda: sys.exit(3), {}, "raised SystemExit"),
        (lambda: math.nan, {}, "returned nan"),
        (lambda: [1, 2], {"skip_failures": True}, r"returned shape \(2,\)"),
        (lambda: None, {"skip_failures": True}, "returned None"),
        (lambda: 1j, {}, "returned 1j"),
        (lambda: time.sleep(99), {"timeout": 1}, "longer than timeout=1"),
        (lambda: os._exit(7), {"timeout": 60}, "exit code 7"),
    ],
)
def test_a_failure_names_its_call_and_keeps_the_rest(unbroken, trouble, options, message):
    with pytest.raises(ml.SimulatorError, match=f"on level 1 the simulator.*{message}.*x=") as info:
        ml.mlmc(simulator(solver(trouble), **options), samples=COUNTS, seed=1)
    error, calls, mended = info.value, [], solver()
    assert error.level == 1 and error.x[1] > 0.8
    made = sum(np.isfinite(s).sum() for s in error.result._state[1].record.seconds.values())
    problem = simulator(lambda level, x: calls.append(level) or mended(level, x))
    assert ml.mlmc(problem, samples=COUNTS, resume=error.result).value == unbroken.value
    assert made > 0 and 100 - made < len(calls) <= 100 - made + 4  # and a few to compare


def test_a_missing_level_can_be_mended_with_fidelities():
    function = lambda level, x: x[0] / 100 + [0.4, 0.2, 0.1][level]  # noqa: E731
    with pytest.raises(ml.SimulatorError, match=r"fidelities=range\(3\)") as info:
        ml.mlmc(simulator(function), 0.01, seed=1)
    assert isinstance(info.value.__cause__, IndexError)
    result = ml.mlmc(simulator(function, fidelities=range(3)), 0.01, resume=info.value.result)
    assert abs(result.value - 0.1) < SIGMAS * result.stderr


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mlqmc])
def test_skipped_samples_are_counted_and_warned_of(estimator):
    failed = []
    function = solver(lambda: failed.append(1) or math.nan, lambda k, x: k == 0 and x[1] > 0.6)
    with pytest.warns(UserWarning, match="may bias the answer"):
        result = estimator(simulator(function, skip_failures=True), 0.05, seed=1)
    assert result.levels.failed.sum() == len(failed) and "skipped" in repr(result)
    assert abs(result.value - 0.3) < SIGMAS * result.stderr + result.bias
    with pytest.warns(UserWarning, match="may bias the answer"):
        variance = ml.variance(result)
    assert abs(variance.value - 1.03) < SIGMAS * variance.stderr
    with pytest.raises(ml.SimulatorError):
        estimator(simulator(function), 0.05, resume=result)


def test_the_error_bar_counts_only_the_samples_that_succeeded():
    problem = ml.Simulator(
        lambda _, x: x[0] if x[1] < 0.25 else np.inf, INPUTS, [1], skip_failures=True
    )
    with pytest.warns(UserWarning, match="skipped"):
        result = ml.mlmc(problem, samples=[4000], seed=1)
    assert result.stderr == pytest.approx(1 / math.sqrt(1000), rel=0.15)


def test_a_level_that_always_fails_is_not_skipped_for_ever():
    problem = simulator(solver(lambda: 1 / 0, lambda level, x: level == 2), skip_failures=True)
    with pytest.raises(ml.SimulatorError, match="Nearly all samples"):
        ml.mlmc(problem, 0.1, seed=1)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_hung_program_is_killed_and_the_run_goes_on(tmp_path):
    pid = tmp_path / "pid"
    hang = lambda: os.system(f"echo $$ > {pid}; exec sleep 99")  # noqa: E731
    function = solver(hang, lambda level, x: not pid.exists())
    with pytest.warns(UserWarning, match="1 of 70 samples failed"):
        ml.mlmc(simulator(function, timeout=1, skip_failures=True), samples=COUNTS, seed=1)
    status = Path("/proc", pid.read_text().strip(), "status")
    assert not status.exists() or "zombie" in status.read_text()


def test_a_crash_among_quick_calls_loses_no_other():
    rare = lambda level, x: x[1] > 0.99  # noqa: E731
    options = {"skip_failures": True, "fidelities": [0]}
    with pytest.warns(UserWarning, match="skipped"):
        pilot = ml.mlmc(simulator(solver(), **options), samples=[5], seed=1)
        runs = [
            ml.mlmc(
                simulator(solver(trouble, rare), **options), samples=[150], resume=pilot, workers=n
            )
            for trouble, n in ((lambda: os._exit(1), 2), (lambda: math.nan, 1))
        ]
    assert runs[0].value == runs[1].value


def test_processes_give_the_same_bits_though_they_print(unbroken, tmp_path):
    quiet = solver()

    def noisy(level, x):
        print("solving")
        (tmp_path / str(os.getpid())).touch()
        while len(os.listdir(tmp_path)) < 2:
            time.sleep(0.01)
        return quiet(level, x)

    problem = simulator(noisy, timeout=60)
    assert ml.mlmc(problem, samples=COUNTS, seed=1, workers=2).value == unbroken.value
    assert len({*os.listdir(tmp_path)} - {str(os.getpid())}) == 2


def test_executors_give_the_same_bits_and_keep_the_time_limit(unbroken, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = {"processes": False, "dashboard_address": None, "n_workers": 1}
    with ThreadPoolExecutor(2) as pool, distributed.Client(**cluster) as client:
        for executor in pool, client:
            options = {"samples": COUNTS, "seed": 1, "executor": executor}
            path = tmp_path / type(executor).__name__
            assert ml.mlmc(simulator(solver()), checkpoint=path, **options).value == unbroken.value
            with pytest.raises(ml.SimulatorError, match="longer than timeout"):
                ml.mlmc(simulator(solver(lambda: time.sleep(9)), timeout=0.5), **options)


KILLED = """
import os, sys
from scipy import stats
import mlpaper as ml

def function(level, x):
    with open("calls", "a") as file:
        if file.tell() == 20 * 150 and not os.path.exists("died"):
            open("died", "w").close()
            os._exit(9)
        file.write(f"{level} {x:17.12f}\\n")
    return x * (1 + 0.1 * 4.0**-level)

problem = ml.Simulator(function, stats.norm(), lambda level: 4**level)
result = ml.mlmc(problem, 0.05, checkpoint="run.nc")
print(result.value.hex(), result.seed)
"""


def test_a_kill_loses_no_finished_call(tmp_path):
    def run():
        command = [sys.executable, "-c", KILLED]
        found = os.environ | {"PYTHONPATH": str(Path(ml.__file__).parents[1])}
        return subprocess.run(command, cwd=tmp_path, env=found, capture_output=True)

    assert run().returncode == 9
    with open(tmp_path / "run.nc.journal", "ab") as journal:
        journal.write(b'0badc0de ["cut sh')
    value, seed = run().stdout.split()
    calls = (tmp_path / "calls").read_text().splitlines()
    assert len(set(calls)) > 150 and not (tmp_path / "run.nc.journal").exists()
    assert len(calls) - len(set(calls)) <= 9 + 2  # those that check the function
    problem = ml.Simulator(lambda k, x: x * (1 + 0.1 * 4.0**-k), stats.norm(), lambda k: 4**k)
    assert ml.mlmc(problem, 0.05, seed=int(seed)).value == float.fromhex(value.decode())


def test_another_runs_journal_is_ignored(unbroken, tmp_path):
    path, journal, calls = tmp_path / "run.nc", tmp_path / "run.nc.journal", []

    def copying(level, x):
        if len(calls) == 99:
            shutil.copy(journal, tmp_path / "stale")
        return calls.append(1) or 1000 + x[0]

    ml.mlmc(simulator(copying), samples=COUNTS, seed=1, checkpoint=path)
    ml.mlmc(simulator(solver()), samples=[5, 5, 5], seed=1).save(path)
    shutil.copy(tmp_path / "stale", journal)
    assert ml.mlmc(simulator(solver()), samples=COUNTS, checkpoint=path).value == unbroken.value


def test_ctrl_c_keeps_the_finished_calls(unbroken):
    calls, function = [], solver()

    def interrupted(level, x):
        if len(calls) == 70 and not calls.append(None):
            raise KeyboardInterrupt
        return calls.append(level) or function(level, x)

    with pytest.raises(ml.Interrupted) as info:
        ml.mlmc(simulator(interrupted), samples=COUNTS, seed=1)
    vouched = simulator(interrupted, verify=False)
    result = ml.mlmc(vouched, samples=COUNTS, resume=info.value.result)
    assert result.value == unbroken.value and len(calls) == 101


class Rarely:
    def __init__(self, chance):
        self.ppf = lambda u: 1.0 * (u > 1 - chance)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"a": stats.norm(1), "b": stats.norm(3)}, {"b": stats.norm(1), "a": stats.norm(3)}),
        (stats.bernoulli(0.001), stats.bernoulli(0.00101)),
        (stats.poisson([2, 3]), stats.poisson([2, 3.0001])),
        (Rarely(0.001), Rarely(0.003)),
        (stats.norm(101325, 1), stats.norm(101325.01, 1)),
        (stats.norm(101325, 1), stats.norm(101325, 1.01)),
        (stats.truncnorm(-5, 4), stats.truncnorm(-5, 4.5)),
        (stats.norm(np.full(5000, 300.0)), stats.norm(300 + 0.01 * (np.arange(5000) == 77))),
    ],
)
def test_changed_inputs_are_not_resumed(before, after):
    def run(inputs, **options):
        return ml.mlmc(ml.Simulator(lambda *_: 1.0, inputs, [1]), samples=[10], **options)

    with warnings.catch_warnings(action="ignore"):
        earlier = run(before, seed=1)
        assert run(before, resume=earlier).value == 1
        with pytest.raises(ValueError, match="other inputs"):
            run(after, resume=earlier)


def test_inputs_may_be_written_otherwise_and_differ_by_rounding():
    def run(inputs, **options):
        problem = ml.Simulator(lambda level, x: x[0].sum() + x[1], inputs, [1])
        return ml.mlmc(problem, samples=[10], **options)

    scales = np.linspace(1, 2, 5000)
    earlier = run([stats.norm(1, scales), stats.bernoulli(0.3)], seed=1)
    again = [stats.norm(loc=1, scale=np.nextafter(scales, 3)), stats.bernoulli(p=0.1 + 0.2)]
    assert run(again, resume=earlier).value == earlier.value


def test_vouching_for_a_solver_does_not_let_its_fidelities_change():
    def run(fidelities, **options):
        function = lambda n, x: x * (1 + 1 / n)  # noqa: E731
        problem = ml.Simulator(function, stats.norm(1), fidelities=fidelities, verify=False)
        return ml.mlmc(problem, samples=[10] * len(fidelities), **options)

    earlier = run([1, 2, 4], seed=1)
    assert run([1, 2, 4.0], resume=earlier).value == earlier.value
    with pytest.raises(ValueError, match="other fidelities"):
        run([1, 2, 64], resume=earlier)


def test_a_changed_simulator_is_not_resumed():
    load = np.ones(3)
    function = lambda level, x: load.sum() * x[0] + x[1] / 2**level  # noqa: E731
    inputs = [stats.norm(1e9, 1e8), stats.uniform(0, 1e-12)]
    earlier = ml.mlmc(ml.Simulator(function, inputs, [1, 2]), samples=[10, 10], seed=1)
    options = {"samples": [20, 10], "resume": earlier}
    with pytest.raises(ValueError, match="other inputs"):
        ml.mlmc(ml.Simulator(function, [inputs[0], stats.uniform(0, 2e-12)], [1, 2]), **options)
    load[1] = 2
    with pytest.raises(ValueError, match="its function gave"):
        ml.mlmc(ml.Simulator(function, inputs, [1, 2]), **options)
    earlier = ml.mlmc(simulator(solver(), fidelities=[0, 1]), samples=[10, 10], seed=1)
    with pytest.raises(ValueError, match="on level 1 its function gave"):
        ml.mlmc(simulator(solver(), fidelities=[0, 2]), samples=[20, 10], resume=earlier)


class Private:
    def __init__(self, k):
        self._k = k

    def __call__(self, level, x):
        return self._k * x[0]


@pytest.mark.parametrize(
    "make",
    [
        Private,
        lambda k: functools.partial(lambda level, x, k: k * x[0], k=k),
        lambda k: lambda level, x: max(10 + x[0], 9 * (k - 1)),  # it changes the lowest few alone
    ],
)
def test_a_changed_parameter_is_noticed_wherever_it_is_kept(make):
    earlier = ml.mlmc(simulator(make(1)), samples=[40, 10], seed=1)
    same = ml.mlmc(simulator(make(1)), samples=[40, 10], resume=earlier)
    assert same.value == earlier.value and "3 earlier calls were repeated" in repr(same)
    with pytest.raises(ValueError, match="its function gave"):
        ml.mlmc(simulator(make(2)), samples=[40, 10], resume=earlier)


def test_a_change_outside_the_function_is_noticed(tmp_path, monkeypatch):
    def run(k):
        Path("k").write_text(str(k))
        problem = simulator(lambda level, x: np.loadtxt("k") * x[0])
        return ml.mlmc(problem, samples=[10, 5], seed=1, checkpoint="run.nc")

    monkeypatch.chdir(tmp_path)
    assert run(1).value == run(1).value
    with pytest.raises(ValueError, match="its function gave"):
        run(2)


def test_a_solver_that_does_not_repeat_itself_need_not_lose_its_run():
    def run(noise, shift=0, verify=True, **options):
        function = lambda level, x: x[0] + shift + noise * random.normal()  # noqa: E731
        return ml.mlmc(simulator(function, verify=verify), samples=[20, 10], **options)

    random = np.random.default_rng(1)
    earlier = run(0, seed=1)
    assert run(1e-5, resume=earlier).value == earlier.value
    with pytest.warns(UserWarning, match="does not repeat its own outputs.*verify=False"):
        assert run(0.1, resume=earlier).value == earlier.value
    with pytest.raises(ValueError, match="its function gave"):
        run(0.1, shift=3, resume=earlier)
    assert run(0.1, verify=False, resume=earlier).value == earlier.value


def test_skipped_samples_are_made_once_the_function_is_mended(tmp_path):
    def run(*trouble, **options):
        problem = ml.Simulator(solver(*trouble), INPUTS, [1, 4, 16], skip_failures=True)
        return ml.mlmc(problem, samples=COUNTS, seed=1, **options)

    often, path = lambda level, x: x[1] > 0.6, tmp_path / "run.nc"
    with pytest.warns(UserWarning, match="skipped"):
        earlier = run(lambda: math.nan, often, checkpoint=path)
        assert run(lambda: 1 / 0, often, checkpoint=path).value == earlier.value
        partly = run(lambda: 1 / 0, lambda level, x: not level and x[1] > 0.6, checkpoint=path)
    assert earlier.levels.failed[2] > 0 == partly.levels.failed[2]
    assert run(checkpoint=path).value == run().value != earlier.value


def test_a_failure_waits_for_the_calls_in_flight():
    ended = []

    def function(level, x):
        time.sleep(0.02 if x[1] > 0.7 else 0.1)
        return math.nan if x[1] > 0.7 else ended.append(level) or x[0]

    with ThreadPoolExecutor(8) as pool, pytest.raises(ml.SimulatorError) as info:
        ml.mlmc(ml.Simulator(function, INPUTS, [1]), samples=[60], seed=1, executor=pool)
    assert 0 < len(ended) == info.value.result.cost < 30


def test_a_broken_executor_stops_the_run_though_failures_are_skipped():
    class Breaking:
        submitted = 0

        def submit(self, function, *arguments):
            self.submitted += 1
            if self.submitted > 30:
                raise BrokenExecutor
            (future := Future()).set_result(function(*arguments))
            return future

    with pytest.raises(ml.SimulatorError, match="lost a worker") as info:
        ml.mlmc(simulator(solver(), skip_failures=True), 0.1, executor=Breaking(), seed=1)
    assert info.value.result.cost == 10 * 20 + 5 * 5


def test_diagnose_goes_on_from_a_failure():
    with pytest.raises(ml.SimulatorError) as info:
        ml.diagnose(simulator(solver(lambda: math.nan)), seed=1)
    assert info.value.result.cost >= 20 * 80
    levels = ml.diagnose(simulator(solver()), resume=info.value.result)
    assert levels["mean"].equals(ml.diagnose(simulator(solver()), seed=1)["mean"])
