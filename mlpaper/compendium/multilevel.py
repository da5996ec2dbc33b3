"""The two standard pictures of a multilevel method: its levels, and its work against tolerance."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

import mlpaper as ml

from .._problems.base import Problem
from .claims import ERRORS, Claim, with_error
from .fits import Fit, decay, fit_rate, pair, ratio
from .stopwatch import Timed, timed
from .style import COLOURS, draw, guide, label_panels

_NOISE = 1e-24  # a variance below this is rounding error
_FITTED_LEVELS, _WELL_KNOWN = 4, 0.05
_TIMINGS = 9
_FINEST_LEVELS = range(6, 11)  # from which a paper that names none may have taken its own


def with_timings(data: xr.Dataset, problem: Problem, timed_steps: int, seed: int) -> xr.Dataset:
    """What `diagnose` gave, with a sample's CPU time in place of its declared cost and rates."""
    seconds = np.empty((_TIMINGS, data.sizes["level"]))
    for turn, level in np.ndindex(seconds.shape):  # levels take turns, so all meet the same load
        # With a level 0 of two samples, the run is all but one level of differences.
        count = max(timed_steps // problem.size(max(level, 3)), 16)
        part = problem.starting_at(problem.size(max(level - 1, 0)))
        samples = [2, count] if level else [count]
        run = timed(ml.mlmc, part, samples=samples, seed=seed, workers=1, scout=False)
        seconds[turn, level] = run.seconds / count
    # Medians, since a few timings are interrupted; the load of a whole turn is no noise in a rate.
    seconds /= np.median(seconds / np.median(seconds, axis=0), axis=1, keepdims=True)
    low, typical, high = np.percentile(seconds, [25, 50, 75], axis=0)
    kept = data[[name for name in data if data[name].dims and name != "cost"]]
    return kept.assign(
        seconds=("level", typical), seconds_stderr=("level", (high - low) / np.sqrt(_TIMINGS))
    )


def draw_levels(axis: Axes, method: str, levels: xr.Dataset, name: str, **options: Any) -> None:
    """One statistic against level. Where its interval includes zero, an arrow marks the top."""
    if "mean" not in name and "seconds" not in name:
        levels = levels.where(levels.variance > _NOISE)
    sizes, errors = abs(levels[name]), levels[f"{name}_stderr"]
    clear = sizes > 1.25 * ERRORS * errors
    draw(axis, method, levels.level, sizes.where(clear), errors.where(clear), **options)
    tops = (sizes + ERRORS * errors).where(~clear)
    axis.plot(levels.level, tops, ls="none", marker="$↧$", ms=8, mew=0, color=COLOURS[method])
    axis.set(xlabel=r"level $\ell$", yscale="log")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))


def level_slope(axis: Axes, values: xr.DataArray, rate: float, shift: float = 2) -> None:
    """The line ∝ 2^(-rate·level), clear of `values` by the factor `shift`."""
    power = {1: "-", -1: ""}.get(rate, f"{-rate:g}")  # type: ignore[call-overload]
    label = rf"$2^{{{power}\ell}}$"
    guide(axis, 2.0**values.level, values, -rate, label, shift, at=values.level)


def convergence_figure(levels: xr.Dataset, method: str, beta: float, title: str) -> Figure:
    """Variance, mean, time and kurtosis against level, with the slopes that the paper claims."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 6))
    differences = levels.isel(level=slice(1, None))
    labels = {
        "variance": "variance",
        "mean": "|mean|",
        "seconds": "CPU time of a sample (s)",
        "kurtosis": "kurtosis",
    }
    for axis, (name, label), rate in zip(axes.flat, labels.items(), (beta, 1, -1, 0), strict=True):
        if name in ("variance", "mean"):
            own = {"color": "0.55", "ls": ":", "marker": "o", "ms": 7, "mfc": "none"}
            draw_levels(axis, method, levels, f"fine_{name}", label=r"$P_\ell$", **own)
        draw_levels(axis, method, differences, name, label=r"$P_\ell-P_{\ell-1}$")
        if name == "mean" and "twin_mean" in levels:
            name, twin = "twin_mean", r"$P_\ell-P_{\ell-1}$, by the smoothed samples"
            draw_levels(axis, "smoothed MLMC", differences, name, label=twin)
        if rate:
            known = _well_known(differences, name).isel(level=slice(-6, None))
            level_slope(axis, known[name], rate, 0.5)
        axis.set_ylabel(label)
    figure.legend(*axes[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    axes[1, 1].set(yscale="linear", ylim=(0, None))
    label_panels(axes.flat)
    figure.suptitle(title)
    return figure


def _well_known(levels: xr.Dataset, name: str) -> xr.Dataset:
    """The levels that know a mean to 5%. Other statistics are never lost in their noise."""
    known = levels[f"{name}_stderr"] < _WELL_KNOWN * abs(levels[name])
    return levels.isel(level=known) if "mean" in name and known.sum() > 1 else levels


def level_rate(levels: xr.Dataset, name: str) -> tuple[Fit, str]:
    """How fast a statistic falls on the four finest levels that know it, and which those are."""
    name = "twin_mean" if name == "mean" and "twin_mean" in levels else name
    used = _well_known(levels.isel(level=slice(1, None)), name).level[-_FITTED_LEVELS:].values
    fit = decay(levels, name, used[0], used[-1])
    sign = -1 if name == "seconds" else 1
    return fit._replace(value=sign * fit.value), f"Levels {used[0]} to {used[-1]}."


def rate_claims(levels: xr.Dataset, beta: float, source: str) -> list[Claim]:
    claims = []
    for statement, name, paper, rival in [
        ("weak rate α", "mean", 1, 0.5),
        ("variance rate β", "variance", beta, 1.5 - beta),
        ("cost rate γ", "seconds", 1, 1.5),
    ]:
        fit, window = level_rate(levels, name)
        claim = Claim.rate(statement, paper, *fit, rival=rival).noting(window).citing(source)
        claims.append(claim.by_the_clock() if name == "seconds" else claim)
    return claims


def on_any_finest_level(
    measured: xr.Dataset, rule: Any, statement: str, paper: float, name: str = ""
) -> Claim:
    """A claim about the finest level, where the paper does not say which that is."""
    levels = [
        level for level in _FINEST_LEVELS if level in measured.level
    ] or measured.level.values[-1:]
    options = {
        f"level {k}": rule(statement, paper, *pair(measured.sel(level=k), name)) for k in levels
    }
    return Claim.over("the finest level", options)


def own_seeds(seed: int, tol: float, repeats: int) -> list[int]:
    """Different for each tolerance, so that the points of a curve are independent."""
    return [seed + 1000 * repeat + round(-20 * np.log(tol)) for repeat in range(repeats)]


def work_by_tolerance(found: Mapping[tuple[str, float], Sequence[Timed]]) -> xr.Dataset:
    """The means of repeated runs, which are keyed by their method and tolerance.

    The work is a count of the time steps of all fine and coarse paths, pilots included.
    """
    methods = list(dict.fromkeys(method for method, _ in found))
    every, repeats = sorted({tol for _, tol in found}, reverse=True), max(map(len, found.values()))
    runs = np.full((3, len(methods), len(every), repeats), np.nan)
    for (method, tol), repeated in found.items():
        for repeat, (result, seconds) in enumerate(repeated):
            levels = result.levels
            steps = levels.samples @ (levels.steps * np.where(levels.level > 0, 1.5, 1))
            runs[:, methods.index(method), every.index(tol), repeat] = steps, seconds, result.value
    data = xr.Dataset(coords={"variant": methods, "tol": every}).assign(samples=repeats)
    for name, values in zip(("work", "seconds", "value"), runs, strict=True):
        data[name] = ("variant", "tol"), values.mean(axis=-1)
        data[f"{name}_stderr"] = ("variant", "tol"), values.std(axis=-1, ddof=1) / np.sqrt(repeats)
    # A few runs say little about their own spread, which the tolerance bounds.
    return data.assign(value_stderr=0 * data.value + data.tol / np.sqrt(repeats))


def complexity_order(
    tolerances: xr.DataArray, work: xr.DataArray, stderr: Any, logarithm: bool
) -> tuple[Fit, float]:
    """p in work ∝ tol⁻ᵖ, or in tol⁻ᵖ·log² tol; and what the other of the two laws would give.

    Those are tol⁻²·log² tol and tol^-2.5, which over a short range can look much alike.
    """
    logs = np.log(tolerances) ** 2
    steepening = fit_rate(1 / tolerances, logs).value
    divisor, rival = (logs, 2.5 - steepening) if logarithm else (1, 2 + steepening)
    return fit_rate(1 / tolerances, work / divisor, stderr / divisor), rival


def tightest_decade(run: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    run = run.dropna("tol", subset=["work"])
    run = run.isel(tol=run.tol <= 10.01 * run.tol.min())
    return run.tol, run.work, run.work_stderr


def order_claim(method: str, tolerances: xr.DataArray, work: xr.DataArray, stderr: Any) -> Claim:
    """The paper's order for the work of plain or smoothed MLMC. The second is a bound."""
    smoothed, statement = "smoothed" in method, f"order of the work of {method}"
    fit, rival = complexity_order(tolerances, work, stderr, smoothed)
    if smoothed:
        return Claim.rate(f"{statement}, over log² tol", 2, *fit, rival=rival, side="at most")
    return Claim.nearest(statement, 2.5, fit, (rival, 3))


def complexity_claim(data: xr.Dataset, method: str) -> Claim:
    """On the tightest decade of real runs."""
    runs = tightest_decade(data.sel(variant=method))
    return order_claim(method, *runs).noting(f"Tolerances {runs[0][0]:.2g} to {runs[0][-1]:.2g}.")


def on_any_levels(levels: xr.Dataset, rule: Callable[[float, float], Claim]) -> Claim:
    """A variance rate, where the paper does not say which levels it was read from.

    For each finest level from 4 on, that may be all the levels up to it, or the last three. A bend
    shows as a difference between those, so it is not charged again as misfit.
    """
    ends = levels.level.values[levels.level >= min(4, levels.level[-1])]
    windows = [(first, last) for last in ends for first in (1, max(last - 2, 1))]
    options = {f"{a}–{b}": rule(*decay(levels, "variance", a, b)[:2]) for a, b in windows}
    return Claim.over("the levels", options).without_note()


def saving_claim(data: xr.Dataset, method: str) -> Claim:
    both = data.sel(variant=["MLMC", method]).dropna("tol", subset=["work"]).isel(tol=-1)
    plain, smoothed = both.isel(variant=0), both.isel(variant=1)
    claim = Claim.ordering(
        f"CPU time of MLMC over {method}",
        "smoothing wins",
        *pair(ratio(plain, smoothed, "seconds")),
    )
    steps = with_error(*pair(ratio(plain, smoothed, "work")))
    return claim.noting(f"At tol = {both.tol:.2g}; in time steps {steps}.").by_the_clock()


def complexity_figure(data: xr.Dataset, title: str) -> Figure:
    figure, axes = plt.subplots(1, 2, figsize=(9.5, 4.2))
    for axis, name, label in zip(
        axes, ("work", "seconds"), ("time steps simulated", "CPU time (s)"), strict=True
    ):
        for method in data.variant.values:
            run = data.sel(variant=method).dropna("tol")
            draw(axis, method, run.tol, run[name], run[f"{name}_stderr"])
        axis.set(xscale="log", yscale="log", xlabel="tolerance", ylabel=label)
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.tick_params(which="minor", labelbottom=False)
    if "MLMC" in data.variant:
        tol, work, _ = tightest_decade(data.sel(variant="MLMC"))
        guide(axes[0], tol, work, -2.5, r"tol$^{-2.5}$", 2)
    tol, work, _ = tightest_decade(data.drop_sel(variant="MLMC", errors="ignore").min("variant"))
    guide(axes[0], (np.log(tol) / tol) ** 2, work, 1, r"tol$^{-2}\log^2$tol", 0.5, at=tol)
    axes[1].legend()
    label_panels(axes)
    figure.suptitle(title)
    return figure


def summary_row(method: str, levels: xr.Dataset, runs: xr.Dataset) -> dict[str, str]:
    """A method's line in a table of rates."""
    smoothed = "smoothed" in method
    order = complexity_order(*tightest_decade(runs.sel(variant=method)), smoothed)[0]
    kurtosis = levels.sel(level=min(8, int(levels.level[-1])))
    rates = {"α": "mean", "β": "variance", "γ (timed)": "seconds"}
    return {
        "method": method,
        f"kurtosis at {int(kurtosis.steps)} steps": with_error(*pair(kurtosis, "kurtosis")),
        **{rate: with_error(*level_rate(levels, name)[0][:2]) for rate, name in rates.items()},
        "work": f"tol^-({with_error(*order[:2])})" + (" log² tol" if smoothed else ""),
    }
