"""The convergence report."""

import numpy as np
import pytest
import xarray as xr
from helpers import SIGMAS, black_scholes
from matplotlib import pyplot as plt
from scipy import stats

import mlpaper as ml

CALL = ml.Paths(ml.GBM(100, 0.2, 0.05), ml.Call(100))
# Level l is z + 2⁻ˡ: its bias is 2⁻ˡ and its variance 1, and a sample costs 1 + 2ˡ.
LADDER = ml.Levels(lambda level, z: z[0] + 2.0**-level, 1)


@pytest.fixture(scope="module")
def report():
    problems = {"Euler": CALL, "Milstein": CALL.replace(scheme="milstein")}
    return ml.convergence_report(problems, [0.02, 0.1], levels=6, samples=20_000, repeats=2, seed=1)


def test_the_levels_are_those_of_diagnose(report):
    own, theirs = report.levels.sel(problem="Euler"), ml.diagnose(CALL, 6, 20_000, seed=1)
    for name in theirs.data_vars:
        np.testing.assert_array_equal(own[name], theirs[name])
    np.testing.assert_allclose(report.levels.beta, [1, 2], atol=0.2)


def test_the_runs_are_independent_and_can_be_repeated(report):
    runs = report.runs
    assert runs.value.dims == ("problem", "tol", "repeat")
    assert (abs(runs.value - black_scholes(CALL.payoff, 100, 0.2, 0.05)) < SIGMAS * runs.tol).all()
    assert len(np.unique(runs.value)) == runs.value.size
    one = runs.sel(problem="Milstein", tol=0.02, repeat=1)
    again = ml.mlmc(CALL.replace(scheme="milstein"), 0.02, seed=int(one.seed))
    assert (again.value, again.cost) == (one.value, one.cost)
    np.testing.assert_array_equal(one.samples.sel(level=again.levels.level), again.levels.samples)
    assert one.samples.sum() == again.levels.samples.sum()


def test_plain_monte_carlo_gets_its_cheapest_grid():
    runs = ml.convergence_report(LADDER, [0.1, 0.003], levels=4, samples=100_000, seed=1).runs
    levels = np.arange(20)[:, None]
    room = runs.tol.values**2 - 4.0**-levels
    costs = np.where(room > 0, (1 + 2.0**levels) / room, np.inf)
    np.testing.assert_allclose(runs.plain_cost, costs.min(axis=0), 0.2)


def test_a_level_function_is_not_charged_for_a_coarse_path_that_plain_samples_lack():
    generator = np.random.default_rng(1)

    def sums(level, count):
        z = generator.standard_normal(count)
        fine = z + 2.0**-level
        y = fine - (z + 2.0 ** (1 - level)) * (level > 0)
        return [*((y**k).sum() for k in (1, 2, 3, 4)), fine.sum(), fine @ fine], count * (
            3 * 2**level // 2
        )

    runs = ml.convergence_report(ml.LevelFunction(sums), 0.01, levels=4, seed=1, workers=1).runs
    level = runs.plain_level.item()
    assert runs.plain_cost.item() == pytest.approx(2**level / (1e-4 - 4.0**-level), 0.15)


def test_an_exact_scheme_saves_nothing():
    runs = ml.convergence_report(CALL.replace(scheme="exact"), 0.01, levels=3, seed=1).runs
    assert runs.plain_level == 0
    assert 0.7 < runs.plain_cost / runs.cost < 1.05


def test_unstable_grids_and_mere_rounding_are_not_fitted_or_drawn():
    stiff = ml.Paths(ml.SDE(1.0, lambda t, x: -30 * x, lambda t, x: 1), np.square, scheme="euler")
    problems = {"stiff": stiff, ("exact", 1): CALL.replace(scheme="exact")}
    report = ml.convergence_report(problems, 0.05, samples=5000, seed=1)
    assert report.levels.stable[0].values.tolist() == [False] * 5 + [True] * 6
    assert 2 < report.levels.beta[0] < 3
    assert np.isnan(report.levels.beta[1])
    assert "The levels up to 4 are unstable" in repr(report)
    low, high = (figure := report.plot()).axes[0].get_ylim()
    assert 1e-12 < low < high < 1e4
    plt.close(figure)


def test_it_shows_itself(report):
    text, page = repr(report), report._repr_html_()
    assert all(word in text for word in ("Euler", "Milstein", "kurtosis", "beta", "prediction"))
    assert 'src="data:image/png' in page
    assert "samples by level" in page
    variance, *_, cost = (figure := report.plot()).axes
    np.testing.assert_array_equal(variance.lines[1].get_ydata(), report.levels.variance[0, 1:])
    euler = report.runs.sel(problem="Euler").mean("repeat")
    np.testing.assert_allclose(cost.lines[1].get_ydata(), euler.tol**2 * euler.plain_cost)
    plt.close(figure)


def test_it_takes_problems_of_any_kind_and_shape_together(tmp_path):
    nested = ml.Nested(lambda z: z, lambda y, z: y[0] + z[0]).excess(0)
    simulator = ml.Simulator(lambda level, x: x + 4.0**-level, stats.norm(), lambda level: 4**level)
    strikes = CALL.replace(payoff=ml.Call([130, 100]), steps=2)
    problems = {"ladder": LADDER, "nested": nested, "simulator": simulator, "strikes": strikes}
    problems |= {
        "three": CALL.replace(payoff=ml.Call([150, 170, 160])),
        "drift": ml.importance(strikes),
    }
    report = ml.convergence_report(problems, [0.1, 0.05], levels=3, samples=200, seed=1)
    assert report.runs.converged.all()
    assert np.isfinite(report.runs.plain_cost).all()
    assert "strikes, output 1" in repr(report)
    plt.close(report.plot())
    report.runs.to_netcdf(tmp_path / "runs.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "runs.nc"), report.runs)


@pytest.mark.parametrize(
    ("problem", "tolerances", "options", "message"),
    [
        ({}, [0.1], {}, "problem={}"),
        ([CALL], [0.1], {}, "problem="),
        ({"a": CALL, "b": 3}, [0.1], {}, "problem=3"),
        (CALL, [], {}, "tolerances="),
        (CALL, [0.1, 0], {}, r"tolerances\[1\]=0"),
        (CALL, [0.1], {"repeats": 0}, "repeats=0"),
        (CALL, [0.1], {"levels": 0}, "levels=0"),
        (CALL, [0.1], {"seed": -1}, "seed=-1"),
        (CALL, [0.1], {"checkpoint": "a.nc"}, "leave it out"),
        (CALL, [0.1], {"worker": 1}, "not an option"),
    ],
)
def test_bad_input_is_refused(problem, tolerances, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ml.convergence_report(problem, tolerances, **options)
