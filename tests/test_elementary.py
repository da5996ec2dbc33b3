"""The vector functions that kernels use, against NumPy in float64."""

import numba
import numpy as np
import pytest

from mlpaper._compiler.elementary import exp, log
from mlpaper._compiler.simd import WIDTH, load, store


@numba.njit
def exp_and_log(x, exps, logs):
    for i in range(0, len(x), WIDTH):
        store(exps, i, exp(load(x, i)))
        store(logs, i, log(load(exps, i)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exp_and_log_are_good_to_a_few_units_in_the_last_place(dtype):
    limits, generator = np.finfo(dtype), np.random.default_rng(1)
    x = generator.uniform(-1, 1, 1 << 14) ** 5 * (-np.log(limits.tiny) - 1)
    x = np.append(x, [-np.inf, -1e4, 1e4, np.inf, np.nan] + [0] * 11).astype(dtype)
    exps, logs = np.empty((2, len(x)), dtype)
    exp_and_log(x, exps, logs)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(exps, np.exp(x.astype(float)), rtol=3 * limits.eps)
    exact = np.log(exps[:-WIDTH].astype(float))
    np.testing.assert_allclose(logs[:-WIDTH], exact, rtol=3 * limits.eps)
