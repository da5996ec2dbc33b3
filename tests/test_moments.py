import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlpaper._core.sampling.moments import Moments


def accumulate(values, cuts=()):
    total = Moments.empty(1)
    for piece in np.split(values, sorted(cuts)):
        if len(piece):
            part = Moments.empty(1)
            part.add_block(np.ascontiguousarray(piece).reshape(1, 1, -1), len(piece))
            total.add(part)
    return total


def two_pass(values):
    values = values.astype(np.longdouble)
    deviations = values - values.mean()
    sums = [(deviations**p).sum() for p in (2, 3, 4)]
    return np.array([len(values), values.mean(), *sums, values.min(), values.max()], float)


@given(
    count=st.integers(50, 5000),
    cuts=st.lists(st.integers(0, 5000), max_size=4),
    offset=st.sampled_from([0, 1, -1e8]),
    scale=st.sampled_from([1e-20, 1, 1e20]),
)
def test_any_split_gives_the_two_pass_moments(count, cuts, offset, scale):
    values = scale * (offset + np.random.default_rng(count).exponential(size=count))
    np.testing.assert_allclose(accumulate(values, cuts).table[:, 0], two_pass(values), rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
@pytest.mark.parametrize("noise", [0, 1e-12, 1])
def test_float32_survives_extreme_scales_and_late_outliers(scale, noise):
    values = noise * np.random.default_rng(1).exponential(size=100_003)
    values[50_000::997] = 5
    values = (scale * values).astype(np.float32)
    np.testing.assert_allclose(accumulate(values).table[:, 0], two_pass(values), rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_constant_has_exactly_zero_variance(dtype):
    moments = accumulate(np.full(1001, 0.1, dtype), [300])
    assert (moments.mean[0], moments.variance[0]) == (dtype(0.1), 0)
    assert np.isnan(moments.kurtosis[0])


def test_a_block_gives_differences_or_either_side_and_ignores_padding():
    values = np.random.default_rng(1).normal(size=(2, 3, 128))
    for row, expected in (None, values[0] - values[1]), (0, values[0]), (1, values[1]):
        moments = Moments.empty(3)
        moments.add_block(values, 101, row)
        np.testing.assert_allclose(moments.variance, expected[:, :101].var(axis=1, ddof=1))
