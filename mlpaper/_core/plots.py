"""The plots that a result and a convergence report draw of themselves."""

import itertools
from collections.abc import Sequence

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

_MARKERS = "osD^vP*X"
_SOLID, _DASHED = "o-", "x--"
_MOST_LINEAR = 10  # values that span a larger ratio take a logarithmic axis


def plot_levels(levels: xr.Dataset, title: str) -> Figure:
    levels = abs(levels)
    if "output" in levels.dims:
        levels = levels.max("output")
    names = [name for name in ("variance", "mean", "samples") if name in levels]
    figure, axes = plt.subplots(1, len(names), figsize=(10, 3), layout="constrained")
    nested = "correction_samples" in levels
    for axis, name in zip(axes, names, strict=True):
        for prefix, label in [("", "level"), ("correction_", "correction")][: 1 + nested]:
            column = levels[prefix + name]
            axis.plot(levels.level, column.where(column > 0), "o-", label=label)
        if (levels[name] > 0).any():
            axis.set_yscale("log")
        axis.set(xlabel="level", ylabel="|mean|" if name == "mean" else name)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if nested:
        axes[0].legend()
    figure.suptitle(title)
    return _shown_once(figure)


def plot_report(problems: Sequence[tuple[str, xr.Dataset, xr.Dataset]]) -> Figure:
    """Six panels, in which each problem has a colour. It comes with its name, levels and runs."""
    with plt.rc_context(
        {"lines.markersize": 4, "legend.frameon": False, "legend.columnspacing": 1}
    ):
        figure, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
        for k, (name, levels, runs) in enumerate(problems):
            _draw_levels(axes.flat[:4], levels, f"C{k}", name)
            _draw_runs(axes.flat[4:], runs.mean("repeat"), f"C{k}")
        _label(axes.flat[:], problems[0][2].tol.values.tolist())
        if problems[0][0]:
            handles = axes.flat[3].get_lines()
            figure.legend(handles=handles, loc="outside upper center", ncols=4)
    return _shown_once(figure)


def _draw_levels(axes: Sequence[Axes], levels: xr.Dataset, colour: str, label: str) -> None:
    variance, mean, consistency, kurtosis = axes
    differences = levels.isel(level=slice(1, None))
    for axis, name in (variance, "variance"), (mean, "mean"):
        fine, sizes = abs(levels[f"fine_{name}"]), abs(differences[name])
        axis.plot(levels.level, fine.where(fine > 0), _DASHED, color=colour)
        errors = 2 * differences[f"{name}_stderr"]
        axis.errorbar(sizes.level, sizes.where(sizes > 0), errors, fmt=_SOLID, color=colour)
    consistency.plot(differences.level, differences.telescoping, _SOLID, color=colour)
    kurtosis.plot(differences.level, differences.kurtosis, _SOLID, color=colour, label=label)


def _draw_runs(axes: Sequence[Axes], runs: xr.Dataset, colour: str) -> None:
    samples, cost = axes
    for counts, marker in zip(runs.samples, itertools.cycle(_MARKERS)):
        samples.plot(runs.level, counts.where(counts > 0), f"{marker}-", color=colour)
    for name, style in ("cost", _SOLID), ("plain_cost", _DASHED):
        cost.plot(runs.tol, runs.tol**2 * runs[name], style, color=colour)


def _label(axes: Sequence[Axes], tolerances: list[float]) -> None:
    variance, mean, consistency, kurtosis, samples, cost = axes
    labels = "variance", "|mean|", "consistency (std. errors)", "kurtosis", "samples"
    for axis, label in zip(axes, labels, strict=False):
        axis.set(xlabel="level $l$", ylabel=label)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for axis in variance, mean, kurtosis, samples, cost:
        if axis.dataLim.y1 > _MOST_LINEAR * axis.dataLim.minposy:
            axis.set_yscale("log")
    consistency.axhspan(-3, 3, color="0.92", zorder=0)
    cost.set(xlabel="tolerance", ylabel="tolerance² × cost", xscale="log")
    cost.set_xticks(tolerances, [f"{tol:g}" for tol in tolerances])
    cost.xaxis.set_minor_locator(NullLocator())
    for axis in variance, mean:
        _legend(axis, {"$P_l$": _DASHED, "$P_l - P_{l-1}$": _SOLID})
    markers = zip(tolerances, itertools.cycle(_MARKERS))
    _legend(samples, {f"{tol:g}": f"{marker}-" for tol, marker in markers}, "tolerance")
    _legend(cost, {"plain, predicted": _DASHED, "multilevel": _SOLID})


def _legend(axis: Axes, styles: dict[str, str], title: str | None = None) -> None:
    """The legend lies above the panel, so that it covers nothing."""
    lines = [axis.plot([], [], style, color="0.3")[0] for style in styles.values()]
    axis.legend(
        lines,
        [*styles],
        title=title,
        fontsize=8,
        title_fontsize=8,
        ncols=4,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        handlelength=1.6,
        handletextpad=0.4,
    )


def _shown_once(figure: Figure) -> Figure:
    if "inline" in plt.get_backend():
        # Otherwise a notebook would show it twice: as an open figure, and as the cell's value.
        plt.close(figure)
    return figure
