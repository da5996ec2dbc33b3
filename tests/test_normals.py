import numba
import numpy as np
import pytest
from helpers import SIGMAS, block_of_normals
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import mlpaper as ml
from mlpaper._random.bits import GENERATORS, fill_words
from mlpaper._random.exact import EXACT

APPROXIMATIONS = [
    ml.QuantisedNormals(),
    ml.QuantisedNormals(7),
    ml.DyadicNormals(),
    ml.DyadicNormals(1),
    ml.DyadicNormals(30),
    ml.PolynomialNormals(),
    ml.PolynomialNormals(1),
    ml.PolynomialNormals(31),
]


def test_bits_are_xoshiro256_plus_plus():
    state = np.repeat(np.array([1, 2, 3, 4], np.uint64), GENERATORS)
    out = np.empty((4, GENERATORS), np.uint64)
    numba.njit(lambda s, o: fill_words(s, o, o.size))(state, out)
    # The first outputs of Blackman and Vigna's generator from this state.
    assert (out.T == [41943041, 58720359, 3588806011781223, 3591011842654386]).all()


def test_inverse_cdf_matches_scipy_tails_included():
    generator = np.random.default_rng(1)
    tails = 10 ** generator.uniform(-15, -1, 50_000)
    near_half = 0.5 + tails * generator.choice([-1, 1], len(tails))
    far = 10 ** generator.uniform(-323, -1, 50_000)
    u = np.concatenate([generator.random(100_000), tails, 1 - tails, near_half, far])
    np.testing.assert_allclose(ml.inverse_normal_cdf(u), special.ndtri(u), rtol=1e-14, atol=0)


@given(st.floats(0, 1))
def test_inverse_cdf_of_any_probability(u):
    np.testing.assert_allclose(ml.inverse_normal_cdf(u), special.ndtri(u), rtol=1e-14, atol=0)


def test_inverse_cdf_keeps_shape_and_refuses_non_probabilities():
    assert ml.inverse_normal_cdf([[0, 0.5, 1]]).tolist() == [[-np.inf, 0, np.inf]]
    assert ml.inverse_normal_cdf([]).shape == (0,)
    for bad in (1.5, -0.1, np.nan):
        with pytest.raises(ValueError, match=f"u holds {bad}"):
            ml.inverse_normal_cdf([0.3, bad])


def test_exact_stream_is_normal_in_body_and_tails():
    z = block_of_normals(EXACT, 4, 1 << 20).ravel()
    assert stats.kstest(z[: 1 << 20], "norm").pvalue > 1e-5
    for power, mean, variance in (1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96):
        assert abs(np.mean(z**power) - mean) < SIGMAS * np.sqrt(variance / z.size)
    for tail in z > 3, z < -3, z > 4, z < -4:
        expected = z.size * special.ndtr(-np.floor(np.abs(z[tail]).min()))
        assert abs(tail.sum() - expected) < SIGMAS * np.sqrt(expected)


def test_lanes_blocks_and_keys_are_uncorrelated():
    z = block_of_normals(EXACT, 1, 1 << 18)[0]
    others = [np.roll(z, lag) for lag in (1, 2, 8, 16, 1024)] + [
        block_of_normals(EXACT, 1, 1 << 18, **change)[0]
        for change in ({"block": 1}, {"key": (2, 2)}, {"key": (1, 3)})
    ]
    for other in others:
        for power in 1, 2:
            assert abs(np.corrcoef(z**power, other**power)[0, 1]) < SIGMAS / np.sqrt(z.size)


@pytest.mark.parametrize(
    ("normals", "expected"),
    # Giles and Sheridan-Methven print 1.5e-4, 4e-5 and 2.6e-3; a separate computation gave these.
    [
        (ml.QuantisedNormals(1024), 1.49685e-4),
        (ml.DyadicNormals(16), 4.16243e-5),
        (ml.PolynomialNormals(7), 2.62551e-3),
    ],
)
def test_mean_squared_errors_are_the_published_ones(normals, expected):
    assert normals.error() == pytest.approx(expected, rel=1e-5)


def test_error_moments_match_adaptive_quadrature():
    normals = ml.DyadicNormals(2)
    pieces = [
        integrate.quad(lambda u: (normals(u) - special.ndtri(u)) ** 4, *ends)[0]
        for ends in [(0, 0.25), (0.25, 0.5)]
    ]
    assert normals.error(4) == pytest.approx(2 * sum(pieces), rel=1e-6)
    # The best line through the origin has slope √(3/π) in √12·(u - ½).
    assert ml.PolynomialNormals(1).error() == pytest.approx(1 - 3 / np.pi)


@pytest.mark.parametrize("normals", APPROXIMATIONS, ids=repr)
def test_kernel_computes_the_approximation_of_the_exact_streams_uniform(normals):
    exact, cheap = (block_of_normals(source, 3, 1 << 18) for source in (EXACT, normals))
    tail = (np.floor(special.ndtr(-np.abs(exact)) * 2**24) + 0.5) / 2**24
    assert cheap.dtype == np.float32
    np.testing.assert_allclose(cheap, -np.sign(exact) * normals(tail), atol=5e-5)


@pytest.mark.parametrize("normals", APPROXIMATIONS[::2], ids=repr)
def test_bakhvalov_normals_have_the_law_of_the_coupled_ones(normals):
    blocks = [block_of_normals(normals, 2, 1 << 15, block=b, coupled=False) for b in range(40)]
    z = np.concatenate(blocks, axis=1).astype(float)
    u = (np.arange(1 << 22) + 0.5) / (1 << 22)
    for function in (lambda x: x), np.square, (lambda x: x > 1.0):
        values = function(normals(u))
        assert abs(function(z).mean() - values.mean()) < SIGMAS * values.std() / np.sqrt(z.size)
    assert abs(np.mean(z[0] * z[1])) < SIGMAS / np.sqrt(z.shape[1])


def test_bakhvalov_reuses_bits_yet_block_means_vary_as_if_independent():
    normals, samples, blocks = ml.DyadicNormals(), 1 << 15, 500
    draws = (block_of_normals(normals, 2, samples, block=b, coupled=False) for b in range(blocks))
    means = np.array([[z[0].mean(), (z[0] * z[1]).mean()] for z in draws])
    assert np.abs(means.var(axis=0) * samples - 1).max() < SIGMAS * np.sqrt(2.5 / blocks)
    # Two tiles of a group differ by one shift, so their signs nearly all agree or disagree.
    z = block_of_normals(normals, 2, samples, coupled=False)[0]
    assert abs(np.mean(np.sign(z[:256]) * np.sign(z[256:512]))) > 0.9


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.QuantisedNormals(1), "intervals=1"),
        (lambda: ml.DyadicNormals(2.5), "intervals=2.5"),
        (lambda: ml.PolynomialNormals(4), "degree=4 is even"),
        (lambda: ml.DyadicNormals().error(3), "power=3"),
    ],
)
def test_bad_sizes_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
