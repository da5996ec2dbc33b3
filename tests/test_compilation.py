"""What only a new process can show: other processors, and edits to the source."""

import os
import platform
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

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
    notebook = "notebooks/approximate_normals/fig_5_1_gbm_variances.ipynb"
    (tmp_path / notebook).parent.mkdir(parents=True)
    shutil.copy(ROOT / notebook, tmp_path / notebook)
    shutil.copytree(ROOT / "mlpaper", tmp_path / "mlpaper")
    here = {"cwd": tmp_path, "PYTHONPATH": str(tmp_path)}
    python(*NBVAL, notebook, **here)

    # The step is in another file than the cached kernel that it is compiled into.
    source = tmp_path / "mlpaper/_models/gbm.py"
    before = source.read_text()
    source.write_text(before.replace("(drift * h + (vol", "(drift * h * 1.01 + (vol"))
    assert source.read_text() != before
    changed = python(*NBVAL, notebook, check=False, **here)
    assert changed.returncode == 1
    assert "mismatch 'stdout'" in changed.stdout
