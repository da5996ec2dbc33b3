"""The standard figures and claims for a multilevel method: its levels, and its work by tolerance.

With P_ℓ the output on level ℓ, the rates are those of Giles, "Multilevel Monte Carlo methods":

    |E[P_ℓ - P_ℓ₋₁]| ∝ 2^(-αℓ),   Var[P_ℓ - P_ℓ₋₁] ∝ 2^(-βℓ),   cost of a sample ∝ 2^(γℓ).

A dataset of levels may hold a `twin_mean`. That is the same level mean, estimated from the smoothed
problem, whose samples have far less noise.
"""

from collections.abc import Callable, Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

import mlpaper as ml

from .._core.problem import Problem
from .claims import ERRORS, Claim, with_error
from .fits import Fit, decay, fit_rate, pair, ratio
from .stopwatch import Timed, timed
from .style import COLOURS, draw, guide, label_panels
from .work import WORK_LABEL, counted_work, on_any_weights, tabulate, weighted

_NOISE = 1e-24  # a variance below this is rounding error
_FITTED_LEVELS = 4  # a rate is fitted on so many of the finest levels
_PRECISE = 0.05  # a level mean with a larger relative standard error is left out of a fit
_TIMINGS = 9  # of each level
_GROWING = ("cost", "seconds")  # the statistics that grow with the level
_FINEST_LEVELS = range(6, 11)  # the candidates, where a paper does not name its finest level


def with_timings(data: xr.Dataset, problem: Problem, timed_steps: int, seed: int) -> xr.Dataset:
    """The level statistics from `diagnose`, with the CPU seconds of one sample on each level.

    Each timing simulates about `timed_steps` time steps. The rates that `diagnose` fitted are
    dropped.
    """
    seconds = np.empty((_TIMINGS, data.sizes["level"]))
    for turn, level in np.ndindex(seconds.shape):  # levels take turns, so all meet the same load
        # To time one level of differences, give the level below it only two samples.
        count = max(timed_steps // problem.size(max(level, 3)), 16)
        part = problem.starting_at(problem.size(max(level - 1, 0)))
        samples = [2, count] if level else [count]
        run = timed(ml.mlmc, part, samples=samples, seed=seed, workers=1, scout=False)
        seconds[turn, level] = run.seconds / count
    # Divide out the machine's load in each turn, which scales all levels alike and so does not
    # affect a rate. Medians ignore the few timings that are interrupted.
    seconds /= np.median(seconds / np.median(seconds, axis=0), axis=1, keepdims=True)
    low, typical, high = np.percentile(seconds, [25, 50, 75], axis=0)
    kept = data[[name for name in data if data[name].dims]]
    return kept.assign(
        cost_stderr=0 * kept.cost,
        seconds=("level", typical),
        seconds_stderr=("level", (high - low) / np.sqrt(_TIMINGS)),
    )


def draw_levels(axis: Axes, method: str, levels: xr.Dataset, name: str, **options: object) -> None:
    """Draw one statistic against level. Where it is lost in noise, an arrow marks its bound."""
    if "mean" not in name and name not in _GROWING:
        levels = levels.where(levels.variance > _NOISE)
    sizes, errors = abs(levels[name]), levels[f"{name}_stderr"]
    clear = sizes > 1.25 * ERRORS * errors
    draw(axis, method, levels.level, sizes.where(clear), errors.where(clear), **options)
    tops = (sizes + ERRORS * errors).where(~clear)
    axis.plot(levels.level, tops, ls="none", marker="$↧$", ms=8, mew=0, color=COLOURS[method])
    axis.set(xlabel=r"level $\ell$", yscale="log")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))


def level_slope(axis: Axes, values: xr.DataArray, rate: float, shift: float = 2) -> None:
    """Draw the line ∝ 2^(-rate·level), clear of `values` by the factor `shift`."""
    power = {1.0: "-", -1.0: ""}.get(rate, f"{-rate:g}")
    label = rf"$2^{{{power}\ell}}$"
    guide(axis, 2.0**values.level, values, -rate, label, shift, at=values.level)


def convergence_figure(levels: xr.Dataset, method: str, beta: float, title: str) -> Figure:
    """Variance, mean, work and kurtosis against level, with the slopes that the paper claims."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 6))
    differences = levels.isel(level=slice(1, None))
    labels = {
        "variance": "variance",
        "mean": "|mean|",
        "cost": "counted work of a sample",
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
            known = _precise_levels(differences, name).isel(level=slice(-6, None))
            level_slope(axis, known[name], rate, 0.5)
        axis.set_ylabel(label)
    figure.legend(*axes[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    axes[1, 1].set(yscale="linear", ylim=(0, None))
    label_panels(axes.flat)
    figure.suptitle(title)
    return figure


def _precise_levels(levels: xr.Dataset, name: str) -> xr.Dataset:
    """For a mean, the levels on which it is known to 5%, if two are. Otherwise all the levels."""
    known = levels[f"{name}_stderr"] < _PRECISE * abs(levels[name])
    return levels.isel(level=known) if "mean" in name and known.sum() > 1 else levels


def level_rate(levels: xr.Dataset, name: str) -> tuple[Fit, str]:
    """A statistic's rate on the four finest precise levels, and a sentence that names them."""
    name = "twin_mean" if name == "mean" and "twin_mean" in levels else name
    used = _precise_levels(levels.isel(level=slice(1, None)), name).level[-_FITTED_LEVELS:].values
    fit = decay(levels, name, used[0], used[-1])
    sign = -1 if name in _GROWING else 1
    return fit._replace(value=sign * fit.value), f"Levels {used[0]} to {used[-1]}."


def rate_claims(levels: xr.Dataset, beta: float, source: str) -> list[Claim]:
    """The claims on α, β and γ. Counted steps give γ = 1 by construction, so γ is only timed."""
    claims = []
    for statement, name, paper, rival in [
        ("weak rate α", "mean", 1, 0.5),
        ("variance rate β", "variance", beta, 1.5 - beta),
    ]:
        fit, window = level_rate(levels, name)
        claims.append(Claim.rate(statement, paper, *fit, rival=rival).noting(window).citing(source))
    if "twin_mean" in levels:
        claims[0] = claims[0].citing("").noting("It is tallied once, with the smoothed samples.")
    gamma = level_rate(levels, "seconds")[0]
    return [*claims, Claim.measured("cost rate γ", "1", gamma.value, gamma.stderr).citing(source)]


def on_any_finest_level(
    measured: xr.Dataset,
    rule: Callable[[str, float, float, float], Claim],
    statement: str,
    paper: float,
    name: str = "",
) -> Claim:
    """A claim about the finest level, where the paper does not say which level that is."""
    levels = [k for k in _FINEST_LEVELS if k in measured.level] or measured.level.values[-1:]
    options = {
        f"level {k}": rule(statement, paper, *pair(measured.sel(level=k), name)) for k in levels
    }
    return Claim.over("the finest level", options)


def own_seeds(seed: int, tol: float, repeats: int) -> list[int]:
    """Seeds that differ with the tolerance, so that the points of a curve are independent."""
    return [seed + 1000 * repeat + round(-20 * np.log(tol)) for repeat in range(repeats)]


def work_by_tolerance(
    found: Mapping[tuple[str, float], Sequence[Timed]], plain: Problem | None = None
) -> xr.Dataset:
    """The means of repeated runs, which are keyed by their method and tolerance.

    `work` is the time steps of all fine and coarse paths, pilot samples included. `counted` is the
    `counted_work`, for which `plain` is the problem without smoothing.
    """
    rows = {}
    for (method, tol), repeated in found.items():
        for repeat, (result, seconds) in enumerate(repeated):
            levels = result.levels
            rows[method, tol, repeat] = {
                "work": levels.samples @ (levels.steps * np.where(levels.level > 0, 1.5, 1)),
                "seconds": seconds,
                "value": result.value,
                "counted": counted_work(result, plain),
            }
    methods, tols, repeats = (list(dict.fromkeys(labels)) for labels in zip(*rows, strict=True))
    runs = tabulate(rows, variant=methods, tol=sorted(tols, reverse=True), repeat=repeats)
    count = len(repeats)
    data = xr.Dataset({"samples": count}, {dim: runs[dim] for dim in ("weights", "variant", "tol")})
    for name, values in runs.items():
        data[name] = values.mean("repeat", skipna=False)
        data[f"{name}_stderr"] = values.std("repeat", ddof=1, skipna=False) / np.sqrt(count)
    # A few runs say little about their own spread, which the tolerance bounds.
    return data.assign(value_stderr=0 * data.value + data.tol / np.sqrt(count))


def _complexity_order(
    tolerances: xr.DataArray, work: xr.DataArray, stderr: xr.DataArray, logarithm: bool
) -> tuple[Fit, float]:
    """Fit p in work ∝ tol⁻ᵖ, or with `logarithm` in tol⁻ᵖ·log² tol. Also return a rival value of p.

    Smoothed MLMC should cost tol⁻²·log² tol, and plain MLMC tol^-2.5. Over a short range the two
    laws look alike. The rival is the p that this fit would find if the other law were true.
    """
    logs = np.log(tolerances) ** 2
    steepening = fit_rate(1 / tolerances, logs).value
    divisor, rival = (logs, 2.5 - steepening) if logarithm else (1, 2 + steepening)
    return fit_rate(1 / tolerances, work / divisor, stderr / divisor), rival


def _tightest_decade(run: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """The tolerances within a factor of 10 of the least, with their work and its standard error."""
    run = run.dropna("tol", subset=["work"])
    run = run.isel(tol=run.tol <= 10.01 * run.tol.min())
    name = "counted" if "counted" in run else "work"
    return run.tol, weighted(run)[name], weighted(run)[f"{name}_stderr"]


def order_claim(
    method: str, tolerances: xr.DataArray, work: xr.DataArray, stderr: xr.DataArray
) -> Claim:
    """The claim on the order of the work of plain MLMC, or on its bound for smoothed MLMC."""
    smoothed, statement = "smoothed" in method, f"order of the work of {method}"
    fit, rival = _complexity_order(tolerances, work, stderr, smoothed)
    if smoothed:
        return Claim.rate(f"{statement}, over log² tol", 2, *fit, rival=rival, side="at most")
    return Claim.nearest(statement, 2.5, fit, (rival, 3))


def complexity_claim(data: xr.Dataset, method: str) -> Claim:
    """The `order_claim` for the real runs of a method, on their tightest decade of tolerances."""
    runs = data.sel(variant=method)
    tol = _tightest_decade(runs)[0]
    # A fixed overhead says nothing about an order, and would only flatten the curve.
    claim = on_any_weights(runs, lambda run: order_claim(method, *_tightest_decade(run)), False)
    return claim.noting(f"Tolerances {tol[0]:.2g} to {tol[-1]:.2g}.")


def on_any_levels(levels: xr.Dataset, rule: Callable[[float, float], Claim]) -> Claim:
    """A claim on the variance rate, where the paper does not say which levels it was fitted on.

    For each finest level from 4 on, we fit all the levels up to it, and also the last three. A bend
    in the curve shows as a difference between these fits, so their misfit is ignored.
    """
    ends = levels.level.values[levels.level >= min(4, levels.level[-1])]
    windows = [(first, last) for last in ends for first in (1, max(last - 2, 1))]
    options = {f"levels {a} to {b}": rule(*decay(levels, "variance", a, b)[:2]) for a, b in windows}
    return Claim.over("the levels", options).without_note()


def _saving_at_tightest(data: xr.Dataset, method: str, name: str) -> tuple[float, float, float]:
    """The tightest tolerance of both methods, MLMC's cost over `method`'s there, and its error."""
    both = data.sel(variant=["MLMC", method]).dropna("tol", subset=["work"]).isel(tol=-1)
    return float(both.tol), *pair(ratio(both.isel(variant=0), both.isel(variant=1), name))


def saving_claim(data: xr.Dataset, method: str) -> Claim:
    """The claim that `method` needs less work than plain MLMC, at their tightest tolerance."""

    def judge(runs: xr.Dataset) -> Claim:
        saving = _saving_at_tightest(runs, method, "counted")[1:]
        return Claim.ordering(f"work of MLMC over {method}", "smoothing wins", *saving)

    tol = _saving_at_tightest(data, method, "work")[0]
    return on_any_weights(data, judge).noting(f"At a tolerance of {tol:.2g}.")


def timed_saving(data: xr.Dataset, method: str) -> Claim:
    """The ratio of `saving_claim`, in CPU time and without a verdict."""
    tol, *saving = _saving_at_tightest(data, method, "seconds")
    return Claim.measured(f"time of MLMC over {method}, at {tol:.2g}", "–", *saving)


def complexity_figure(data: xr.Dataset, title: str) -> Figure:
    """Time steps and counted work against the tolerance, with the slopes that the paper claims."""
    data = weighted(data)
    figure, axes = plt.subplots(1, 2, figsize=(9.5, 4.2))
    labels = {"work": "time steps simulated", "counted": WORK_LABEL}
    for axis, (name, label) in zip(axes, labels.items(), strict=True):
        for method in data.variant.values:
            run = data.sel(variant=method).dropna("tol", subset=[name])
            draw(axis, method, run.tol, run[name], run[f"{name}_stderr"])
        axis.set(xscale="log", yscale="log", xlabel="tolerance", ylabel=label)
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.tick_params(which="minor", labelbottom=False)
    if "MLMC" in data.variant:
        tol, work, _ = _tightest_decade(data.sel(variant="MLMC"))
        guide(axes[1], tol, work, -2.5, r"tol$^{-2.5}$", 2)
    if others := [method for method in data.variant.values if method != "MLMC"]:
        tol, work, _ = _tightest_decade(data.sel(variant=others).min("variant"))
        guide(axes[1], (np.log(tol) / tol) ** 2, work, 1, r"tol$^{-2}\log^2$tol", 0.5, at=tol)
    axes[0].legend()
    label_panels(axes)
    figure.suptitle(title)
    return figure


def _rate_text(fit: Fit) -> str:
    return with_error(*fit[:2]) if fit.stderr else f"{fit.value:.2f}"


def summary_row(method: str, levels: xr.Dataset, runs: xr.Dataset) -> dict[str, str]:
    """A method's line in a table of rates."""
    smoothed = "smoothed" in method
    order = _complexity_order(*_tightest_decade(runs.sel(variant=method)), smoothed)[0]
    kurtosis = levels.sel(level=min(8, int(levels.level[-1])))
    rates = {"α": "mean", "β": "variance", "γ (counted)": "cost"}
    return {
        "method": method,
        f"kurtosis at {int(kurtosis.steps)} steps": with_error(*pair(kurtosis, "kurtosis")),
        **{rate: _rate_text(level_rate(levels, name)[0]) for rate, name in rates.items()},
        "work": f"tol^-({with_error(*order[:2])})" + (" log² tol" if smoothed else ""),
    }
