"""The two standard pictures of a multilevel method: its levels, and its work against tolerance."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator

import mlpaper as ml

from .._problems.base import Problem
from .._rates import fit_power
from .claims import Claim, with_error
from .style import draw, slope

_NOISE = 1e-24  # a variance below this is rounding error
_FITTED_TOLERANCES = 4


def draw_levels(axis: Axes, method: str, levels: xr.Dataset, name: str, **options: Any) -> None:
    """One statistic from `diagnose` against level, on a logarithmic axis."""
    shown = levels.where(levels.variance > _NOISE) if "mean" not in name else levels
    draw(axis, method, levels.level, abs(shown[name]), shown.get(f"{name}_stderr"), **options)
    axis.set(xlabel=r"level $\ell$", yscale="log")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))


def level_slope(
    axis: Axes, values: xr.DataArray, rate: float, above: float = 3, linestyle: str = "--"
) -> None:
    """The line ∝ 2^(-rate·level), through a point `above` times the third value from the end."""
    level, anchor = values.level[1:], abs(values[-3])
    line = above * anchor * 2.0 ** (-rate * (level - anchor.level))
    power = f"{-rate:g}".removesuffix("1") if abs(rate) == 1 else f"{-rate:g}"
    slope(axis, level, line, rf"$\propto 2^{{{power}\ell}}$", linestyle)


def convergence_figure(levels: xr.Dataset, method: str, beta: float) -> Figure:
    """Variance, mean, cost and kurtosis against level, with the slopes that the paper claims."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 5.6))
    differences = levels.isel(level=slice(1, None))
    labels = {
        "variance": "variance",
        "mean": "|mean|",
        "cost": "cost (steps)",
        "kurtosis": "kurtosis",
    }
    for axis, (name, label), rate in zip(axes.flat, labels.items(), (beta, 1, -1, 0), strict=True):
        draw_levels(axis, method, differences, name, label=r"$P_\ell-P_{\ell-1}$")
        if name in ("variance", "mean"):
            draw_levels(axis, method, levels, f"fine_{name}", label=r"$P_\ell$", ls=":", mfc="w")
        if rate:
            level_slope(axis, levels[name], rate, above=0.35)
        axis.set_ylabel(label)
        axis.legend()
    axes[1, 1].set(yscale="linear", ylim=(0, None))
    return figure


def convergence_claims(levels: xr.Dataset, beta: float, kurtosis: float) -> list[Claim]:
    finest = levels.isel(level=-1)
    return [
        Claim.rate("weak rate α", 1, levels.alpha, levels.alpha_stderr),
        Claim.rate("variance rate β", beta, levels.beta, levels.beta_stderr),
        Claim.rate("cost rate γ", 1, levels.gamma, levels.gamma_stderr).if_it_differs(
            "Our declared cost includes a root search that does not grow with the level."
        ),
        Claim.about(
            "kurtosis on the finest level", kurtosis, finest.kurtosis, finest.kurtosis_stderr
        ).noting(f"At {int(finest.steps)} steps."),
    ]


def complexity(
    problems: Mapping[str, Problem],
    tolerances: Sequence[float],
    repeats: int,
    seed: int,
    **options: Any,
) -> xr.Dataset:
    """Real runs of `mlmc` on the whole ladder and without scouts, as the papers have it."""
    runs = [
        ml.mlmc(problem, tol, seed=seed + repeat, drop_levels=False, scout=False, **options)
        for problem in problems.values()
        for tol in tolerances
        for repeat in range(repeats)
    ]
    shape, dims = (len(problems), len(tolerances), repeats), ("variant", "tol", "repeat")
    fields = {
        n: (dims, np.reshape([getattr(r, n) for r in runs], shape)) for n in ("cost", "value")
    }
    data = xr.Dataset(fields, coords={"variant": list(problems), "tol": list(tolerances)})
    error = data.cost.std("repeat", ddof=1) / np.sqrt(repeats)
    return data.assign(work=data.cost.mean("repeat"), work_stderr=error)


def complexity_order(run: xr.Dataset, logarithm: bool = False) -> tuple[float, float]:
    """p in work ∝ tol⁻ᵖ, or ∝ tol⁻ᵖ·log²(tol), over the tightest tolerances."""
    run = run.isel(tol=slice(-_FITTED_TOLERANCES, None))
    divisor = np.log(run.tol) ** 2 if logarithm else 1
    return fit_power(1 / run.tol, run.work / divisor, run.work_stderr / divisor)


def draw_complexity(axis: Axes, data: xr.Dataset, claimed: Mapping[str, float | None]) -> None:
    """`claimed` gives some methods' reference orders; None stands for tol⁻²·log²(tol)."""
    for method in data.variant.values:
        run = data.sel(variant=method)
        draw(axis, method, run.tol, run.work, run.work_stderr)
    for (method, order), style in zip(claimed.items(), ("--", ":"), strict=False):
        line = data.tol**-order if order else (np.log(data.tol) / data.tol) ** 2
        label = rf"\mathrm{{tol}}^{{-{order or 2:g}}}" + ("" if order else r"\log^2\mathrm{tol}")
        level = 0.5 * data.work.sel(variant=method)[-1] / line[-1]
        slope(axis, data.tol, level * line, rf"$\propto{label}$", style)
    axis.set(xscale="log", yscale="log", xlabel="tolerance", ylabel="work (steps)")
    axis.xaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    axis.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf)))
    axis.legend()


def summary_row(
    method: str, levels: xr.Dataset, run: xr.Dataset, logarithm: bool
) -> dict[str, str]:
    """A method's line in a table of rates."""
    finest, order = levels.isel(level=-1), with_error(*complexity_order(run, logarithm))
    rates = {"α": "alpha", "β": "beta", "γ": "gamma"}
    return {
        "method": method,
        "finest steps": str(int(finest.steps)),
        "kurtosis": with_error(finest.kurtosis, finest.kurtosis_stderr),
        **{s: with_error(levels[name], levels[f"{name}_stderr"]) for s, name in rates.items()},
        "work": f"tol^-({order})" + (" log² tol" if logarithm else ""),
    }
