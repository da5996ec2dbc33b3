import io
import sys

import matplotlib.pyplot as plt
import pytest

import mlpaper as ml
from mlpaper._core.sampling import progress

PROBLEM = ml.Paths(ml.GBM(100, 0.2, 0.05), ml.Call(100))


def result(value, stderr, bias=0.0, converged=True):
    return ml.Result(value, stderr, bias, converged, cost=1, seconds=1, seed=1, method="mlmc")


def test_interval_is_the_normal_one_widened_by_the_bias():
    assert result(10, 1, 0.5).interval() == pytest.approx((7.540036, 12.459964))
    assert result(10, 1, float("nan")).interval(0.99) == pytest.approx((7.424171, 12.575829))
    with pytest.raises(ValueError, match=r"confidence=95\.0"):
        result(10, 1).interval(95)


@pytest.mark.parametrize(
    ("shown", "headline"),
    [
        (result(10.450583, 0.0012), "mlmc: 10.4506 ± 0.0012, converged"),
        (result(1.23456e-9, 2.1e-11), "mlmc: 1.235e-09 ± 2.1e-11, converged"),
        (result(0.0, float("inf"), converged=False), "mlmc: 0 ± inf, NOT CONVERGED"),
    ],
)
def test_a_value_is_printed_to_the_digits_that_its_error_supports(shown, headline):
    assert repr(shown).splitlines()[0] == headline


@pytest.mark.parametrize("normals", ["exact", "dyadic"])
@pytest.mark.parametrize("strike", [100, [90, 100]])
def test_results_print_and_plot(normals, strike):
    run = ml.mlmc(ml.Paths(PROBLEM.model, ml.Call(strike)), 0.1, normals=normals, seed=1)
    samples = run.levels.samples.values
    assert f"{samples[0]:,}" in repr(run)
    assert f"<td>{samples[0]:,}</td>" in run._repr_html_()
    figure = run.plot()
    assert figure.axes[2].lines[0].get_ydata().tolist() == samples.tolist()
    plt.close(figure)


@pytest.mark.parametrize(
    ("terminal", "asked", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_progress_shows_only_where_it_is_watched_or_asked_for(monkeypatch, terminal, asked, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    ml.mlmc(PROBLEM, 0.1, seed=1, progress=asked)
    assert ("step" in stream.getvalue()) == shown
