import math
from dataclasses import dataclass, field

import numpy as np
import pytest
from helpers import Ladder, assert_agrees
from scipy.stats import norm

import mlpaper as ml
from mlpaper._methods.rates import fit_power

HESTON = ml.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9)


@dataclass(frozen=True)
class Integrand(Ladder):
    """`difference(z)` of as many normals as steps. It remembers the points it was given."""

    seen: list = field(default_factory=list)

    def dimension(self, level):
        return self.size(level)

    def block_function(self, level, stream, scratch, depth):
        def evaluate(samples):
            z = stream.draw_block()
            self.seen.extend(map(tuple, z[:, :samples].T))
            return self.difference(z)[None, None]

        return evaluate


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9])
def test_the_error_is_within_its_estimate_and_no_point_is_used_twice(tol):
    weights = 0.5 ** np.arange(1, 7)
    problem = Integrand(lambda z: np.exp(weights @ z))
    result = ml.asgq(problem, tol, steps=6, scout=False)
    assert abs(result.value - np.exp(weights @ weights / 2)) <= result.stderr <= tol
    assert len(set(problem.seen)) == len(problem.seen) == result.levels.samples


def test_points_go_to_the_coordinates_that_matter():
    problem = Integrand(lambda z: np.exp(z[0]) + 1e-9 * z[1:].sum(axis=0) ** 2)
    # Refining every pair of coordinates once would take 80,000 points.
    assert ml.asgq(problem, 1e-6, steps=200).levels.samples < 3000


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda z: 1 + (z[0] * z[3]) ** 2, 2),
        (lambda z: (z[0] * z[1] * z[2] * z[4]) ** 2, 1),
        (lambda z: np.cos(0.3 * z[1] * z[2]), 1.09**-0.5),
        (lambda z: z[0] ** 2 * (z[0] ** 2 - 3) + 1, 1),
        (lambda z: z[0] ** 4 * (z[0] ** 2 - 3), 6),
    ],
)
def test_differences_that_vanish_at_the_origin_do_not_stop_it(function, expected):
    assert ml.asgq(Integrand(function), 1e-4, steps=5).value == pytest.approx(expected, abs=1e-4)


def test_mixed_differences_are_products_for_a_product():
    def rule(points, rate):
        nodes, weights = np.polynomial.hermite_e.hermegauss(points)
        return weights @ np.exp(rate * nodes) / weights.sum()

    problem = Integrand(lambda z: np.exp(z[0] + 0.5 * z[2]))
    first, other, mixed, idle = ml.mixed_differences(
        problem, [[2], [0, 0, 1], [2, 0, 1], [0, 1]], steps=3
    )
    assert (first, other) == pytest.approx((rule(5, 1) - rule(3, 1), rule(3, 0.5) - 1))
    assert (mixed, idle) == pytest.approx((first * other, 0))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda z: np.exp(z.sum(axis=0)), {"max_points": 300}, "raise max_points=300"),
        (lambda z: np.abs(z[0] - 0.3), {}, "too rough"),
        (lambda z: 1.0 * (z[0] > 50), {}, "every node gave zero"),
        (lambda z: z[0] + 1e6 * (z[1:3] > 3).all(axis=0), {}, "tail too rare"),
    ],
)
def test_failure_is_never_silent(function, options, message):
    with pytest.warns(ml.ConvergenceWarning, match=message):
        result = ml.asgq(Integrand(function), 1e-6, steps=4, **options)
    assert not result.converged
    assert result.levels.samples <= options.get("max_points", np.inf)


def test_a_kink_is_refused():
    with pytest.raises(ValueError, match=r"pass smooth\(problem\)"):
        ml.asgq(ml.Paths(HESTON, ml.Call(100)), 1e-3, steps=2)


@pytest.mark.parametrize("richardson", [0, 1, 2])
def test_richardson_raises_the_order(richardson):
    problem = ml.Paths(ml.GBM(1, 0, rate=0.3), lambda x: x, discount=False)
    steps = np.array([4, 8, 16])
    values = [ml.asgq(problem, 1e-9, steps=n, richardson=richardson).value for n in steps]
    assert fit_power(1 / steps, values - np.exp(0.3))[0] == pytest.approx(1 + richardson, abs=0.1)


@pytest.mark.parametrize("richardson", [0, 1, 2])
@pytest.mark.parametrize(
    "problem",
    [
        ml.Paths(HESTON, ml.Digital([95, 105]), scheme="ou"),
        ml.Paths(ml.GBM([1, 1], 0.3, correlation=0.3), ml.Put(2, on=ml.Basket([1, 1]))),
    ],
)
def test_quadrature_and_sampling_agree_on_one_grid(problem, richardson):
    grid = {"steps": 1, "richardson": richardson}
    quadrature = ml.asgq(ml.smooth(problem), 1e-4, **grid)
    assert_agrees(ml.mc(problem, samples=2_000_000, seed=1, **grid), quadrature.value, 1e-4)


def test_the_papers_heston_call_to_a_twentieth_of_a_percent():
    problem = ml.smooth(ml.Paths(HESTON, ml.Call(100), scheme="ou"))
    result = ml.asgq(problem, rtol=1e-3, steps=2, richardson=2)
    assert result.value == pytest.approx(6.332542, rel=5e-4)


def test_mc_with_richardson_chooses_its_own_grid():
    problem = ml.Paths(ml.GBM(1, 0.2, 0.5), lambda x: x)
    plain, extrapolated = (ml.mc(problem, 5e-4, richardson=r, seed=1) for r in (0, 1))
    assert_agrees(extrapolated, 1)
    assert extrapolated.cost < plain.cost / 3


def test_a_function_that_bends_only_in_the_tail_is_not_taken_for_linear():
    capped = ml.Paths(ml.GBM(100, 0.2), lambda s: np.minimum(s, 160))
    with pytest.warns(ml.ConvergenceWarning, match="too rough"):
        result = ml.asgq(capped, tol=1e-6, steps=1)
    assert abs(result.value - (100 - 20 * (norm.pdf(3) - 3 * norm.sf(3)))) < 3 * result.stderr


@pytest.mark.parametrize(
    ("vols", "correlation", "strike"), [([1.0, 1.0], -0.5, 100), ([1.0, 0.33], 0.0, 300)]
)
def test_roughness_in_the_smoothed_normal_is_not_overlooked(vols, correlation, strike):
    model = ml.GBM([100, 100], vols, correlation=correlation)
    problem = ml.Paths(model, ml.Call(strike, on=ml.Basket([0.5, 0.5])), 9, scheme="exact")
    with pytest.warns(ml.ConvergenceWarning, match="use estimate"):
        ml.asgq(ml.smooth(problem, [1, 0.05]), 0.25, steps=1)


def test_a_few_points_are_not_padded_to_a_whole_tile():
    seen = []

    @np.vectorize
    def diffusion(t, x):
        seen.append(x)
        return 0.2 * math.tanh(float(x))

    with pytest.warns(UserWarning, match="runs as Python"):
        model = ml.SDE(1.0, lambda t, x: 0 * x, diffusion)
    problem = ml.Paths(model, lambda x: x * x, scheme="euler")
    ml.asgq(problem, 1e-4, steps=2, scout=False)  # the first run also surveys the model
    seen.clear()
    result = ml.asgq(problem, 1e-4, steps=2, scout=False)
    assert 0 < len(seen) < 10 * result.levels.samples


def test_rounding_does_not_choose_among_equal_differences():
    """As on another processor, whose last bits differ."""

    def run(seed):
        generator = np.random.default_rng(seed)

        def symmetric(z):
            exact = np.cos(0.4 * z).prod(axis=0) + z[0] * z[1] * np.exp(0.3 * z[2])
            return exact * (1 + 1e-15 * generator.standard_normal(z.shape[1]))

        results = [ml.asgq(Integrand(symmetric), tol, steps=6) for tol in (1e-2, 1e-4, 1e-6)]
        return [(int(result.levels.samples[0]), round(result.value, 11)) for result in results]

    assert run(1) == run(2) == run(3)
