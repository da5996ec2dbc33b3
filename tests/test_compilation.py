"""What only a new process can show: other processors, and edits to the source."""

import multiprocessing
import os
import pickletools
import platform
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest
from helpers import ROOT, assert_agrees, black_scholes
from numba import cloudpickle

import mlpaper as ml
from mlpaper._compiler.tables import register_entries
from mlpaper._core.sampling.job import Job
from mlpaper._core.sampling.tasks import tasks
from mlpaper._core.sampling.workers import run_task

ESTIMATE = """
import mlpaper as ml
problem = ml.Paths(ml.GBM(1, 0.2, 0.05), ml.Call(1))
print(ml.mlmc(problem, samples=[(300_000, 3000), (9000, 900)], normals="dyadic", seed=1).value)
"""
ASSEMBLY = """
import numba
from mlpaper import DyadicNormals
fill = DyadicNormals.fill
compiled = numba.njit(fill._signature, _nrt=False)(fill._function)
print(compiled.inspect_asm(compiled.signatures[0]))
"""
NBVAL = ["-m", "pytest", "--nbval", "--nbval-current-env", "-p", "no:cacheprovider"]


def python(*arguments, cwd=ROOT, check=True, **environment):
    command, environment = [sys.executable, *arguments], os.environ | environment
    return subprocess.run(
        command, cwd=cwd, env=environment, check=check, capture_output=True, text=True
    )


def test_the_portable_kernels_give_the_same_answer():
    native = float(python("-c", ESTIMATE).stdout)
    portable = float(python("-c", ESTIMATE, NUMBA_CPU_NAME="generic").stdout)
    assert portable == pytest.approx(native, rel=1e-6)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="compiles for x86")
def test_with_avx512_the_dyadic_table_is_read_from_a_register():
    target = {"NUMBA_CPU_NAME": "skylake-avx512", "NUMBA_CPU_FEATURES": "+avx2,+fma,+avx512f"}
    assembly = python("-c", ASSEMBLY, **target).stdout
    assert any("vpermps" in line and "zmm" in line for line in assembly.splitlines())
    assert "gather" not in assembly


def test_a_small_change_to_the_euler_step_is_recompiled_and_fails_nbval(tmp_path):
    pytest.importorskip("nbval", reason="the library is being tested alone")
    notebook = "notebooks/approximate_normals/fig_5_1_gbm_variances.ipynb"
    (tmp_path / notebook).parent.mkdir(parents=True)
    shutil.copy(ROOT / notebook, tmp_path / notebook)
    shutil.copytree(ROOT / "mlpaper", tmp_path / "mlpaper")
    for folder in "data", "figures":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    here = {"cwd": tmp_path, "PYTHONPATH": str(tmp_path)}
    python(*NBVAL, notebook, **here)

    # The step is in another file than the cached kernel that it is compiled into.
    source = tmp_path / "mlpaper/_paths/models/gbm.py"
    before = source.read_text()
    source.write_text(before.replace("(drift * h + vol", "(drift * h * 1.1 + vol"))
    assert source.read_text() != before
    changed = python(*NBVAL, notebook, check=False, **here)
    assert changed.returncode == 1
    assert "mismatch 'stdout'" in changed.stdout
    # So refreshing the notebook's outputs would not hide it.
    assert "committed data disagree on" in changed.stdout


class Counting(ProcessPoolExecutor):
    sent = 0

    def submit(self, *arguments):
        self.sent += 1
        return super().submit(*arguments)


@pytest.fixture(scope="module")
def other_processor():
    """A worker without vector registers for tables."""
    if not register_entries():
        pytest.skip("this processor reads tables as the generic one does")
    with Counting(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("NUMBA_CPU_NAME", "generic")
            patch.delenv("NUMBA_CPU_FEATURES", raising=False)
            assert pool.submit(register_entries).result() == 0
        yield pool


@pytest.mark.parametrize("normals", ["dyadic", "quantised", "polynomial"])
def test_a_worker_on_another_processor_gives_the_same_answer(normals, other_processor):
    problem = ml.Paths(ml.GBM(100, 0.2, 0.05), ml.Call(100), scheme="exact")
    options = {"samples": [(40_000_000, 100_000)], "normals": normals, "seed": 1, "workers": 1}
    here, before = ml.mlmc(problem, **options), other_processor.sent
    there = ml.mlmc(problem, executor=other_processor, **options)
    assert other_processor.sent > before
    assert there.value == pytest.approx(here.value, rel=1e-5)
    assert_agrees(there, black_scholes(problem.payoff, 100, 0.2, 0.05))


def _loss():
    option = {"asset": 0, "kind": "call", "strike": 100, "maturity": 1, "quantity": 1}
    return ml.Loss(ml.Portfolio(ml.GBM(100, 0.2), [option]), 0.1)


@pytest.mark.parametrize(
    ("make", "normals"),
    [
        (lambda: ml.Paths(ml.GBM(100, 0.2), ml.Call(100)), ml.DyadicNormals),
        (lambda: ml.Paths(ml.GBM(100, 0.2), ml.Call(100, ml.Average())), ml.QuantisedNormals),
        (lambda: ml.Paths(ml.GBM(100, 0.2), lambda x: x), ml.PolynomialNormals),
        (lambda: ml.Paths(ml.SDE(1, lambda t, x: -x, lambda t, x: x), ml.Call(1)), None),
        (lambda: ml.Paths(ml.LocalVol(100), ml.Call(100)), None),
        (lambda: ml.sensitivity(ml.Paths(ml.GBM(100, 0.2), ml.Call(100)), "spot"), None),
        (lambda: ml.importance(ml.Paths(ml.GBM(100, 0.2), ml.Call(100))), None),
        (lambda: _loss().exceeds(1), None),
    ],
)
def test_running_a_task_leaves_nothing_in_it_that_would_travel(make, normals):
    def contents(task):
        """Every number and array in its pickle. Text is shared differently from time to time."""
        operations = pickletools.genops(cloudpickle.dumps(task))
        return [x for op, x, _ in operations if any(s in op.name for s in ("INT", "LONG", "BYTE"))]

    job = Job(make(), 1, normals and normals())
    task = next(tasks(job, job.terms(1)[-1], 0, 64, True))
    before = contents(task)
    run_task(task)
    assert contents(task) == before
