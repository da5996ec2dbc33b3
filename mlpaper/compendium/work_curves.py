"""The work that a method needs for a given error, read from the runs of a `Sweep`.

A run's total error is the bias of its time grid plus its own error; see `work_precision`. This
module makes the claims and figures that compare methods by that work.
"""

from collections.abc import Callable, Sequence
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .claims import ERRORS, Claim
from .fits import Fit, fit_rate
from .style import COLOURS, draw, guide, label_panels
from .work import COUNT, WITH_OVERHEAD, WORK_LABEL, on_any_weights, weighted

_RESAMPLES = 24  # random changes of the biases, which give a ratio of costs its standard error
_SIGNIFICANT = 5  # a bias of fewer standard errors is too uncertain to balance a run against
_COARSEST = {1: "from one step", 2: "from two steps"}


class Curve:
    """One method's runs, as arrays by time grid and run, from the grid of `coarsest` steps on.

    `measure` names the variable that serves as the cost.
    """

    def __init__(
        self, data: xr.Dataset, method: str, coarsest: int = 1, measure: str = "work"
    ) -> None:
        runs = weighted(data).sel(variant=method, steps=slice(coarsest, None))
        self.steps = runs.steps.values
        self.costs, self.own = runs[measure].values, runs.own_error.values
        self.bias, self.bias_stderr = np.abs(runs.bias.values), runs.bias_stderr.values
        self._is_monte_carlo = "MC" in method

    def _cost_on_grid(self, row: int, own_error: float) -> float:
        """The least cost of an own error on one grid. For Monte Carlo it is interpolated."""
        good = np.flatnonzero(self.own[row] <= own_error)
        if not len(good):
            return np.inf
        if not self._is_monte_carlo or not good[0]:
            return float(self.costs[row, good[0]])
        between = np.s_[row, good[0] - 1 : good[0] + 1]
        errors, costs = np.log(self.own[between]), np.log(self.costs[between])
        return float(np.exp(np.interp(-np.log(own_error), -errors, costs)))

    def cheapest(self, error: float, bias: np.ndarray) -> float:
        """The least cost of a total error on any grid; infinite if no run gets there."""
        return min(self._cost_on_grid(row, error - size) for row, size in enumerate(bias))

    def balanced(self, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each grid, the total error and the cost when the run's own error equals the bias.

        The cost is infinite if no run is that accurate, or if the bias is lost in its noise.
        """
        costs = np.array([self._cost_on_grid(row, size) for row, size in enumerate(bias)])
        return 2 * bias, np.where(self.bias > _SIGNIFICANT * self.bias_stderr, costs, np.inf)

    def between_balanced(self, error: float, bias: np.ndarray) -> float:
        """The cost of a total error, interpolated between the points that `balanced` gives."""
        errors, costs = self.balanced(bias)
        kept = _pareto_front(errors, costs)
        if not kept:
            return np.inf
        logs = -np.log(errors[kept]), np.log(costs[kept])
        return float(np.exp(np.interp(-np.log(error), *logs, right=np.inf)))

    def resampled(self, statistic: Callable[[np.ndarray], float], seed: int) -> np.ndarray:
        """The statistic of the measured biases, then of biases moved at random by their errors."""
        shifts = np.random.default_rng(seed).standard_normal((_RESAMPLES, len(self.bias)))
        biases = [self.bias, *np.abs(self.bias + shifts * self.bias_stderr)]
        return np.array([statistic(bias) for bias in biases])

    def order(self) -> Fit:
        """p in cost ∝ error⁻ᵖ, on the three finest balanced grids."""
        errors, costs = self.balanced(self.bias)
        used = np.flatnonzero(np.isfinite(costs))[-3:]
        if len(used) < 3:
            return Fit(np.nan, np.nan, np.nan)
        relative_errors = self.bias_stderr[used] / self.bias[used]
        return fit_rate(1 / errors[used], costs[used], costs[used] * relative_errors)


Reading = Callable[[Curve, float, np.ndarray], float]
"""A way to read the cost of an error off a curve, given the biases of its grids."""


def _pareto_front(errors: np.ndarray, costs: np.ndarray) -> list[int]:
    """The points, from the cheapest on, that each cut the error by at least a tenth."""
    kept: list[int] = []
    for k in np.lexsort((errors, costs)):
        if np.isfinite(costs[k] + errors[k]) and (not kept or errors[k] < 0.9 * errors[kept[-1]]):
            kept.append(k)
    return kept


def advantage(
    data: xr.Dataset,
    slow: str,
    fast: str,
    error: float,
    measure: str = "work",
    coarsest: int = 1,
    reading: Reading = Curve.cheapest,
) -> tuple[float, float]:
    """The cost of `slow` over that of `fast` at a total error, with its standard error.

    A method that never reaches the error is charged its most expensive run, which understates the
    gap. If neither method reaches it, the ratio is NaN.
    """
    costs, reached = [], False
    for seed, method in enumerate((slow, fast)):
        curve = Curve(data, method, coarsest, measure)
        resampled = curve.resampled(partial(reading, curve, error), seed)
        reached |= np.isfinite(resampled[0])
        costs.append(np.minimum(resampled, np.nanmax(curve.costs)))
    if not reached:
        return np.nan, np.nan
    ratios = costs[0] / costs[1]
    return float(ratios[0]), float(ratios[0] * np.log(ratios[1:]).std())


def richardson_claim(data: xr.Dataset, family: str, helps: bool, error: float = 0.01) -> Claim:
    """The claim that extrapolation `helps` a family of methods at this error, or that it hurts.

    The paper gives neither its grids nor how it splits the error, so we try two choices of each.
    """
    extrapolated = f"{family} + Richardson"
    slow, fast = (family, extrapolated) if helps else (extrapolated, family)
    statement = f"work for {100 * error:g}% error, {slow} over {fast}"
    words = "Richardson wins" if helps else "Richardson loses"
    readings = {"the cheapest split": Curve.cheapest, "an even split": Curve.between_balanced}

    def judged(reading: Reading, coarsest: int) -> Claim:
        def judge(runs: xr.Dataset) -> Claim:
            found = advantage(runs, slow, fast, error, "counted", coarsest, reading)
            return Claim.ordering(statement, words, *found)

        return on_any_weights(data, judge).without_note()

    options = {
        f"{split}, {grid}": judged(reading, coarsest)
        for split, reading in readings.items()
        for coarsest, grid in _COARSEST.items()
    }
    split = "how the error is split between the grid's bias and the run's own error"
    return Claim.over(f"{split}, the coarsest grid and {COUNT}", options)


def comparison_claims(
    data: xr.Dataset, methods: Sequence[str], error: float, percent: float, source: str
) -> list[Claim]:
    """The claims that the second of two `methods` needs only `percent` of the first one's work.

    They are the paper's speed-up, our own check that there is any speed-up, and the ratios of
    times.
    """
    slow, fast = methods
    what = f"for {error:.1%} error, {slow} over {fast}"

    def on_any_grid(runs: xr.Dataset, rule: Callable[[float, float], Claim]) -> Claim:
        options = {
            grid: rule(*advantage(runs, slow, fast, error, "counted", coarsest))
            for coarsest, grid in _COARSEST.items()
        }
        return Claim.over("the coarsest grid", options).without_note()

    factor = partial(Claim.speed_up, f"work {what}", 100 / percent)
    ahead = partial(Claim.ordering, f"sparse grids are ahead {what}", "over 1")
    paper, wins = (on_any_weights(data, partial(on_any_grid, rule=r)) for r in (factor, ahead))
    times = [
        Claim.measured(
            f"time {what}, {grid}",
            f"{100 / percent:.3g}",
            advantage(data, slow, fast, error, "seconds", coarsest)[0],
        )
        for coarsest, grid in _COARSEST.items()
    ]
    paper = paper.noting("Each range covers a coarsest grid of one step and of two.")
    return [paper.citing(source), wins.without_note(), *times]


def _draw_curve(
    axis: Axes, data: xr.Dataset, method: str, coarsest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the runs that no cheaper run beats, and return their errors and costs.

    Grids may only get finer along the curve. The first run on each is labelled with its steps.
    """
    curve = Curve(data, method, coarsest, "counted")
    errors = (curve.bias[:, None] + curve.own).ravel()
    grids = np.indices(curve.own.shape)[0].ravel()
    kept = [k for k in _pareto_front(errors, curve.costs.ravel()) if errors[k] < 0.12]
    kept = [k for place, k in enumerate(kept) if grids[k] == grids[kept[place:]].min()]
    errors, grids, costs = errors[kept], grids[kept], curve.costs.ravel()[kept]
    for k in np.flatnonzero(np.diff(grids, prepend=-1)):
        below = "Richardson" in method
        axis.annotate(
            str(curve.steps[grids[k]]),
            (errors[k], costs[k]),
            (-4, -4) if below else (4, 3),
            textcoords="offset points",
            ha="right" if below else "left",
            va="top" if below else "bottom",
            color=COLOURS[method],
            fontsize=8,
        )
    draw(axis, method, errors, costs, xerr=ERRORS * curve.bias_stderr[grids])
    axis.set(xscale="log", yscale="log", xlabel="total relative error", ylabel=WORK_LABEL)
    return errors, costs


def _panel(
    axis: Axes,
    data: xr.Dataset,
    methods: Sequence[str],
    mark: float,
    coarsest: int = 1,
    slopes: bool = True,
) -> None:
    """Draw the methods' curves, and ring the least work at which each has the error `mark`."""
    drawn = {method: _draw_curve(axis, data, method, coarsest) for method in methods}
    for family, power, shift in ("MC", -3, 8), ("ASGQ", -1, 0.3):
        points = np.hstack([np.empty((2, 0)), *(drawn[m] for m in methods if m.startswith(family))])
        errors, costs = points[:, points[0].argsort()]
        near = (errors > mark / 2.5) & (errors < 3 * mark)
        if slopes and near.sum() > 1:
            guide(axis, errors[near], costs[near], power, rf"error$^{{{power}}}$", shift)
    for method in methods:
        curve = Curve(data, method, coarsest, "counted")
        least = curve.cheapest(mark, curve.bias)
        axis.plot(mark, least, "o", markersize=11, fillstyle="none", color=COLOURS[method])
    axis.axvline(mark, color="0.55", linewidth=1, linestyle=":", label=f"{100 * mark:g}% error")


def richardson_figure(data: xr.Dataset, title: str, coarsest: int = 1) -> tuple[Figure, str]:
    """Work against error with and without extrapolation, and the figure's caption."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), sharex=True)
    for axis, family in zip(axes, ("MC", "ASGQ"), strict=True):
        _panel(axis, data, [family, f"{family} + Richardson"], 0.01, coarsest)
        axis.set_title({"MC": "Monte Carlo", "ASGQ": "smoothed sparse grids"}[family])
    handles = {}  # by label, since both panels mark the same error
    for axis in axes:
        lines, labels = axis.get_legend_handles_labels()
        handles.update(dict(zip(labels, lines, strict=True)))
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=5)
    label_panels(axes)
    figure.suptitle(title)
    return figure, f"{title}: work against error, with and without extrapolation. {_CAPTION}"


def comparison_figure(
    data: xr.Dataset, methods: Sequence[str], mark: float, title: str
) -> tuple[Figure, str]:
    """Work against error without and with Python's overhead, and the figure's caption."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.8), sharex=True)
    _panel(axes[0], data, methods, mark)
    _panel(axes[1], weighted(data, WITH_OVERHEAD), methods, mark, slopes=False)
    axes[0].set_title("the methods' own work")
    axes[1].set_title("with Python's overhead")
    label_panels(axes)
    figure.suptitle(title)
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=len(methods) + 1)
    added = "Panel (b) adds a fixed count for each call, and for each point of a sparse grid."
    return figure, f"{title}: sparse grids against Monte Carlo. {_CAPTION} {added}"


_CAPTION = """Each marker is a real run that no cheaper one beats; a number gives the time steps of
its grid, and of those to its left. The error is the grid's bias plus Monte Carlo's 95% half-width,
or plus the quadrature error. Bars are the 95% intervals of the bias. A ring is the least work that
reaches the marked error on any grid, which the verdicts compare; a sparse grid comes only in whole
runs, so its ring can be off the line. The dashed slopes are those of section 4.1, without
extrapolation."""
