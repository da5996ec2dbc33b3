"""Error against work for single-grid methods, from real runs on one thread."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mlpaper as ml

from .._problems.base import Problem
from .claims import Claim
from .style import draw

_GROWTH = 3
_MEASURES = {"seconds": "CPU time (s)", "work": "work (steps)"}
_Run = tuple[ml.Result, float]


def error_against_work(
    sampled: Problem, smoothed: Problem, grids: Sequence[int], most_work: float, seed: int
) -> xr.Dataset:
    """`mc` and `asgq`, with and without Richardson, on every grid and at growing effort.

    Only runs that no cheaper run beats are kept. The relative error of `mc` is the grid's bias
    plus the half-width of the 95% interval. That of `asgq` is its distance from the exact value,
    or a larger run's if that is worse, so that no lucky cancellation counts.
    """
    truth, rows = ml.reference_value(sampled), []
    for richardson, suffix in enumerate(["", " + Richardson"]):
        methods: dict[str, Callable[[int], Iterator[_Run]]] = {
            "MC": partial(_sampling, sampled, richardson, truth, most_work, seed),
            "ASGQ": partial(_quadrature, smoothed, richardson, truth, most_work),
        }
        for method, runs in methods.items():
            found = [(run.cost, error, n, run.seconds) for n in grids for run, error in runs(n)]
            best = np.inf
            for work, error, steps, seconds in sorted(found):
                if error < 0.95 * best:
                    best = error
                    rows.append((method + suffix, work, error / truth, steps, seconds))
    names = ("method", "work", "error", "steps", "seconds")
    return xr.Dataset(
        {n: ("run", list(c)) for n, c in zip(names, zip(*rows, strict=True), strict=True)}
    )


def _timed(run: Callable[[], ml.Result]) -> ml.Result:
    """The fastest of a few repeats, if it is short; the first may include compilation."""
    first = run()
    repeats = [run() for _ in range(2)] if first.cost < 3e6 else []
    return min([first, *repeats], key=lambda result: result.seconds)


def _sampling(
    problem: Problem, richardson: int, truth: float, most_work: float, seed: int, steps: int
) -> Iterator[_Run]:
    run = partial(
        ml.mc, problem, steps=steps, richardson=richardson, seed=seed, workers=1, scout=False
    )
    runs = [_timed(partial(run, samples=1000))]
    while (
        runs[-1].cost * _GROWTH < most_work and abs(runs[-1].value - truth) < 10 * runs[-1].stderr
    ):
        runs.append(_timed(partial(run, samples=1000 * _GROWTH ** len(runs))))
    bias = max(abs(runs[-1].value - truth), runs[-1].stderr)
    return ((result, bias + 1.96 * result.stderr) for result in runs)


def _quadrature(
    problem: Problem, richardson: int, truth: float, most_work: float, steps: int
) -> Iterator[_Run]:
    run = partial(ml.asgq, problem, steps=steps, richardson=richardson, scout=False)
    runs, points = [], 8
    with warnings.catch_warnings(action="ignore", category=ml.ConvergenceWarning):
        while points < most_work / 3000:
            runs.append(_timed(partial(run, rtol=1e-5, max_points=points)))
            if runs[-1].stderr < abs(runs[-1].value - truth) / 10:
                break
            points *= _GROWTH
    errors = [abs(result.value - truth) for result in runs]
    # Nothing vouches for the last run unless it settled, or the one before it was as good.
    errors[-1] = errors[-1] if runs[-1].stderr < errors[-1] else max(errors[-2:])
    return ((result, max(errors[k:])) for k, result in enumerate(runs))


def effort(data: xr.Dataset, method: str, error: float, measure: str = "work") -> float:
    """What a method needs for a relative error, interpolated; infinite if no run gets there."""
    runs = data.isel(run=data.method == method)
    needed = np.interp(-np.log(error), -np.log(runs.error), np.log(runs[measure]), right=np.inf)
    return float(np.exp(needed))


def best_of(data: xr.Dataset, family: str, error: float) -> str:
    return min([family, f"{family} + Richardson"], key=lambda method: effort(data, method, error))


def effort_ratio(data: xr.Dataset, error: float, measure: str) -> float:
    """ASGQ's effort over Monte Carlo's, each in its better configuration, in percent."""
    asgq, mc = (effort(data, best_of(data, f, error), error, measure) for f in ("ASGQ", "MC"))
    return 100 * asgq / mc if np.isfinite(mc) else np.nan


def ratio_claims(data: xr.Dataset, error: float, percent: float) -> list[Claim]:
    statement = f"ASGQ over MC at {error:.1%} error, in % of"
    work = Claim.about(f"{statement} work", percent, effort_ratio(data, error, "work"))
    time = Claim.about(f"{statement} CPU time", percent, effort_ratio(data, error, "seconds"))
    return [
        work.if_it_differs(
            "The paper measures time, which in our runs is mostly a fixed overhead."
        ),
        time.if_it_differs(
            "Our Monte Carlo is compiled and takes milliseconds, so the grid's bookkeeping decides."
        ).by_the_clock(),
    ]


def richardson_claim(data: xr.Dataset, family: str, helps: bool) -> Claim:
    plain, extrapolated = (effort(data, family + s, 0.01) for s in ("", " + Richardson"))
    statement = f"{family}'s work for 1% error, with Richardson over without"
    rule = Claim.at_most if helps else Claim.at_least
    if np.isinf(plain) and np.isfinite(extrapolated):
        claim = rule(statement, 1, extrapolated / data.work[data.method == family].max())
        return claim.noting("An upper bound: without it, no run reached 1%.")
    steps = (
        int(data.steps[(data.method == family) & (data.error <= 0.01)].min())
        if np.isfinite(plain)
        else 0
    )
    return rule(statement, 1, extrapolated / plain).if_it_differs(
        f"Without it, a grid of {steps} reaches 1%, so the two are about to cross; see the figure."
    )


def work_precision_figure(data: xr.Dataset, groups: Sequence[Sequence[str]], mark: float) -> Figure:
    """Time and work against error: a row for each group of methods, and a line at `mark`."""
    size = (9, 0.6 + 3 * len(groups))
    figure, axes = plt.subplots(len(groups), 2, figsize=size, squeeze=False, sharex=True)
    for row, methods in zip(axes, groups, strict=True):
        for axis, (measure, label) in zip(row, _MEASURES.items(), strict=True):
            for method in methods:
                runs = data.isel(run=data.method == method)
                draw(axis, method, runs.error, runs[measure])
            axis.axvline(mark, color="0.55", linewidth=1, linestyle="--", label=f"{mark:.1%}")
            axis.set(xscale="log", yscale="log", ylabel=label)
        row[1].legend()
    for axis in axes[-1]:
        axis.set_xlabel("total relative error")
    return figure
