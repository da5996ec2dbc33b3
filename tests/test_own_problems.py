import math

import numpy as np
import pytest
from helpers import SIGMAS, assert_agrees
from published import CASES, published_problem
from scipy.interpolate import make_interp_spline
from scipy.stats import norm

import mlpaper as ml

GBM = ml.GBM(100, 0.2, 0.05)
NORMALS = np.random.default_rng(1).standard_normal((16, 50))


def terminal(model, scheme=None):
    problem = ml.Paths(model, lambda x: x, scheme=scheme, discount=False)
    return problem.evaluate(3, NORMALS[: problem.dimension(3)], depth=2)


class Table:
    """Something that needs plain numbers."""

    spline = make_interp_spline([0, 1], [0.2, 0.2], k=1)

    def vol(self, x):
        return self.spline(x) * x


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda t, x: 0.2 * x,
        lambda t, x: np.sqrt(0.04 * x**2) * np.exp(np.log(x) - np.log(np.maximum(x, 1))),
        lambda t, x: 0.2 * abs(x) ** 1.5 / x**0.5 + 0 * t,
        lambda t, x: 0.2 * x if x > 0 else math.sin(x),
    ],
)
def test_a_users_gbm_is_the_built_in_one(diffusion):
    np.testing.assert_allclose(
        terminal(ml.SDE(100, lambda t, x: 0.05 * x, diffusion)), terminal(GBM)
    )


def test_what_cannot_be_compiled_runs_as_numpy_with_one_notice():
    table = Table()
    with pytest.warns(UserWarning, match="diffusion cannot be compiled") as notices:
        model = ml.SDE(100, lambda t, x: 0.05 * x, lambda t, x: table.vol(x), rate=0.05)
        result = ml.mlmc(ml.smooth(ml.Paths(model, ml.Digital(100))), 1e-2, seed=1)
    assert len(notices) == 1
    np.testing.assert_allclose(terminal(model), terminal(GBM))
    assert_agrees(result, ml.reference_value(ml.Paths(GBM, ml.Digital(100))))


def traced(t, x):
    root = np.sqrt(np.maximum(x[1], 0))
    return np.array([[-0.6 * x[0], 0.8 * x[0]], [0.5, 0]]) * root


def branching(t, x):
    root = math.sqrt(max(x[1], 0.0))
    return np.array([[-0.6 * x[0] * root, 0.8 * x[0] * root], [0.5 * root, 0.0]])


@pytest.mark.parametrize("diffusion", [traced, branching])
def test_a_users_heston_is_the_built_in_one(diffusion):
    model = ml.SDE([1, 0.04], lambda t, x: [0 * x[0], 2 * (0.05 - np.maximum(x[1], 0))], diffusion)
    np.testing.assert_allclose(
        terminal(model)[:, :1], terminal(ml.Heston(1, 0.04, 2, 0.05, 0.5, -0.6))
    )


def test_time_enters_and_components_may_have_their_own_noise():
    model = ml.SDE([0, 1], lambda t, x: [t, -x[1]], lambda t, x: [2 * t, 0.5])
    result = ml.mlmc(ml.Paths(model, lambda x: [x[0], x[0] ** 2, x[0] * x[1]]), 5e-3, seed=1)
    assert_agrees(result, [0.5, 0.25 + 4 / 3, 0.5 / np.e])


def test_milstein_needs_no_derivative():
    model = ml.SDE(100, lambda t, x: 0.05 * x, lambda t, x: 0.2 * x)
    np.testing.assert_allclose(terminal(model, "milstein"), terminal(GBM, "milstein"))


def test_smoothing_densities_greeks_and_drifts_on_a_users_sde():
    model = ml.SDE(1, lambda t, x: -x, lambda t, x: 0.5)
    law = norm(np.exp(-1), 0.5 * np.sqrt((1 - np.exp(-2)) / 2))
    for problem, truth in (
        (ml.smooth(ml.Paths(model, ml.Density([0, 0.5]))), law.pdf([0, 0.5])),
        (ml.importance(ml.Paths(model, ml.Digital(2), steps=8)), law.sf(2)),
        (ml.sensitivity(ml.Paths(model, ml.Digital(0.5)), "x0"), law.pdf(0.5) * np.exp(-1)),
    ):
        assert_agrees(ml.mlmc(problem, rtol=0.02, seed=1), truth)


def test_a_nan_in_a_users_function_is_reported():
    model = ml.SDE(0.1, lambda t, x: np.log(x), lambda t, x: 1.0)
    with pytest.raises(FloatingPointError, match="on level 1"):
        ml.mlmc(ml.Paths(model, ml.Call(0)), 0.1, seed=1)


def geometric_ladder(level, z):
    """Tends to E[exp(Σ zₖ/2ᵏ⁺¹)] = exp(1/6)."""
    return np.exp(0.5 ** np.arange(1, len(z) + 1) @ z)


@pytest.mark.parametrize("estimator", [ml.mlmc, ml.mlqmc, ml.mc, ml.estimate])
def test_a_problem_from_one_function(estimator):
    problem = ml.Levels(geometric_ladder, normals=lambda level: level + 1, order=2)
    assert_agrees(estimator(problem, 1e-3, seed=1), np.exp(1 / 6))
    assert_agrees(estimator(ml.importance(problem), 1e-3, seed=1), np.exp(1 / 6))


def giles_style(level, n, generator=np.random.default_rng(1)):  # noqa: B008
    dw = generator.standard_normal((2**level, n)) / np.sqrt(2**level)
    fine = np.prod(1 + 0.05 / len(dw) + 0.2 * dw, axis=0)
    y = fine - (np.prod(1 + 0.1 / len(dw) + 0.2 * (dw[::2] + dw[1::2]), axis=0) if level else 0)
    return [*((y**p).sum() for p in (1, 2, 3, 4)), fine.sum(), fine @ fine], n * 2**level


def test_an_existing_level_function(capsys):
    problem = ml.LevelFunction(giles_style)
    assert_agrees(ml.mlmc(problem, 3e-4), np.exp(0.05))
    levels = ml.diagnose(problem, 6, 20_000, show=True)
    built_in = ml.diagnose(
        ml.Paths(ml.GBM(1, 0.2, 0.05), lambda x: x, discount=False), 6, 20_000, seed=1
    )
    for name in "variance", "kurtosis", "fine_variance":
        assert (abs(levels[name] - built_in[name]) < 3 * SIGMAS * built_in[f"{name}_stderr"]).all()
    assert (abs(levels.telescoping) < SIGMAS).all()
    assert f"{levels.variance[5]:.3e}" in capsys.readouterr().out


PATH_DEPENDENT = [n for n in CASES if any(word in n for word in ("asian", "barrier", "lookback"))]


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
@pytest.mark.parametrize("name", PATH_DEPENDENT)
def test_path_dependent_prices_on_every_scheme(name, scheme):
    problem, value, rounding = published_problem(name, scheme=scheme)
    assert_agrees(ml.mlmc(problem, rtol=4e-3, seed=1), value, rounding)


@pytest.mark.parametrize(
    ("payoff", "beta"),
    # Giles (2008), Improved multilevel Monte Carlo convergence using the Milstein scheme.
    [(ml.Call(100, on=ml.Average()), 2), (ml.Lookback(), 1.9), (ml.Barrier(ml.Call(100), 85), 1.5)],
)
@pytest.mark.parametrize("model", [GBM, ml.SDE(100, lambda t, x: 0.05 * x, lambda t, x: 0.2 * x)])
def test_bridges_keep_milsteins_rates(payoff, beta, model):
    levels = ml.diagnose(ml.Paths(model, payoff, scheme="milstein"), 7, 20_000, fit_from=3, seed=1)
    assert levels.beta > beta - 0.15 - SIGMAS * levels.beta_stderr
    assert (abs(levels.telescoping) < SIGMAS).all()


def test_the_bridges_area_makes_a_geometric_average_exact_in_one_step():
    problem, value, rounding = published_problem("asian_geometric_continuous", scheme="exact")
    assert_agrees(ml.qmc(problem, 1e-4, steps=1, seed=1), value, rounding)
    assert (ml.diagnose(problem, 4, 1000, seed=1).variance[1:] < 1e-20).all()


def test_the_bridges_area_gains_an_order_on_an_arithmetic_average():
    problem = ml.Paths(GBM, ml.Call(100, on=ml.Average()), scheme="exact")
    levels = ml.diagnose(problem, 7, 20_000, fit_from=3, seed=1)
    assert abs(levels.beta - 3) < 0.15 + SIGMAS * levels.beta_stderr
    assert (abs(levels.telescoping) < SIGMAS).all()


def test_fixings_off_every_grid():
    times = np.array([0.1 * np.pi, np.sqrt(0.5), 0.9])
    mean, spread = (
        np.log(100) + 0.03 * times.mean(),
        0.2 * np.sqrt(np.minimum.outer(times, times).mean()),
    )
    problem = ml.Paths(GBM, ml.Digital(105, on=ml.Average(True, times)), discount=False)
    assert_agrees(ml.mlmc(ml.smooth(problem), 1e-3, seed=1), norm.sf(np.log(105), mean, spread))


def test_in_and_out_make_the_plain_option_under_heston():
    plain = ml.Paths(ml.Heston(100, 0.04, 2, 0.04, 0.3, -0.5), ml.Put([95, 105]), scheme="qe")
    both = [plain.replace(payoff=ml.Barrier(plain.payoff, 110, f"up_{k}")) for k in ("in", "out")]
    values = [problem.evaluate(3, NORMALS) for problem in (plain, *both)]
    np.testing.assert_allclose(values[1] + values[2], values[0], atol=1e-12)
    assert (abs(ml.diagnose(both[0], 5, 20_000, seed=1).telescoping) < SIGMAS).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ml.SDE(1, lambda x: x, lambda t, x: x), r"drift=.* a function of \(t, x\)"),
        (lambda: ml.SDE([1, 1], lambda t, x: 0.0, lambda t, x: x), r"drift returns shape \(\)"),
        (lambda: ml.SDE(1, lambda t, x: x, lambda t, x: [x, x]), "diffusion returns shape"),
        (lambda: ml.LocalVol(100, 0.2), "vol=0.2 is no volatility surface"),
        (lambda: ml.Levels(lambda level, z: z.sum(), 3), "one value for each column"),
        (lambda: ml.mlmc(ml.LevelFunction(lambda level, n: [0] * 6), 1), r"return \(sums, cost\)"),
        (lambda: ml.Barrier(ml.Call(100), 90, "down"), "kind='down'"),
        (lambda: ml.Paths(GBM, ml.Call(1, on=ml.Average(fixings=[1, 2]))), "past maturity"),
        (lambda: ml.Paths(ml.GBM([1, 1], 0.2), ml.Lookback()), "follows one asset"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
