"""Kebaier and Lelong's comparison: estimators on fixed allocations, error against time."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mlpaper as ml

from .claims import ERRORS, Claim
from .fits import ratio
from .stopwatch import Timed
from .style import draw, label_panels

VARIANTS = ("MC", "MC+IS", "ML", "ML+IS", "ML+IS, our pilot")
PILOTS = {"the paper's pilot": "ML+IS", "our pilot": "ML+IS, our pilot"}
_RESAMPLES, _MOST_LEVELS = 200, 8


def error_against_time(found: Mapping[tuple[str, int, int], Timed]) -> xr.Dataset:
    """The means of runs that are keyed by their variant, finest level and repeat, for m = 4.

    A run's root-mean-square error joins its standard error to its grid's bias: the finer level
    means of all the runs, continued at order 1.
    """
    finest = np.unique([level for _, level, _ in found])
    runs = np.full((3, len(VARIANTS), len(finest), 1 + max(k for *_, k in found)), np.nan)
    sums, weights = np.zeros((2, finest[-1] + 1))
    for (variant, level, repeat), (result, spent) in found.items():
        place = VARIANTS.index(variant), level - finest[0], repeat
        runs[:, *place] = result.value, result.stderr, spent
        if "ML" in variant:
            sums[: level + 1] += (result.levels.samples * result.levels["mean"]).values
            weights[: level + 1] += result.levels.samples.values
    means = sums / weights
    bias = np.array([means[level + 1 :].sum() for level in finest]) + means[-1] / 3
    value, stderr, seconds = (xr.DataArray(x, dims=("variant", "finest", "repeat")) for x in runs)
    error, counts = np.hypot(stderr, bias[:, None]), value.count("repeat")
    data = xr.Dataset(coords={"variant": list(VARIANTS), "finest": finest})
    for name, each in ("error", error), ("seconds", seconds):
        data[name] = each.mean("repeat")
        data[f"{name}_stderr"] = each.std("repeat", ddof=1) / np.sqrt(counts)
    noise = np.sqrt((stderr**2).mean("repeat") / counts)
    return data.assign(value=value.mean("repeat"), value_stderr=noise).rename(
        error_stderr="error_spread"
    )


def level_variances(runs: Mapping[str, Sequence[ml.Result]]) -> xr.Dataset:
    """From a run without a drift and one with, for each choice of problem."""
    rows = []
    for both in runs.values():
        row = xr.Dataset()
        for name, result in zip(("plain", "drifted"), both, strict=True):
            levels = result.levels
            row[name] = levels.variance
            row[f"{name}_stderr"] = levels.variance * np.sqrt(
                (levels.kurtosis - 1) / levels.samples
            )
        rows.append(row)
    return xr.concat(rows, "choice").assign_coords(choice=list(runs)).assign(samples=levels.samples)


def _resampled(statistic: Callable[..., float], *measured: tuple[Any, Any]) -> tuple[float, float]:
    """A statistic of positive measurements, and its spread when they move within their errors."""
    generator, pairs = np.random.default_rng(0), [np.array(pair, float) for pair in measured]
    moved = [
        statistic(
            *(x * np.exp(error / x * generator.standard_normal(len(x))) for x, error in pairs)
        )
        for _ in range(_RESAMPLES)
    ]
    return statistic(*(x for x, _ in pairs)), float(np.std(moved))


def _cost_at(error: float, errors: np.ndarray, costs: np.ndarray) -> float:
    """On the line through the runs, continued by a tenth of a level so that its ends count."""
    logs, wanted = -np.log(errors), -np.log(error)
    k = int(np.clip(np.searchsorted(logs, wanted), 1, len(logs) - 1))
    share = (wanted - logs[k - 1]) / (logs[k] - logs[k - 1])
    return costs[k - 1] * (costs[k] / costs[k - 1]) ** share if -0.1 < share < 1.1 else np.nan


def paper_count(finest: int, drifted: bool) -> float:
    """The cost of a run by the paper's section 7.1: its time steps, and 15 for a pilot sample."""
    steps = 4.0 ** np.arange(finest + 1)
    samples = 3 * finest * 16.0**finest / steps
    pilot = np.minimum(samples * steps / (steps + 15), 500_000)
    return float(samples @ steps + drifted * pilot @ (steps + 15))


def counted_speed_up(data: xr.Dataset, error: float) -> tuple[float, float]:
    """With the paper's pilot at one error, from the real runs' errors and that count."""
    runs = [data.sel(variant=variant) for variant in ("ML", "ML+IS")]
    slow, fast = (
        np.array([paper_count(k, drifted) for k in data.finest.values]) for drifted in (False, True)
    )
    pairs = [(run.error, run.error_spread) for run in runs]
    return _resampled(lambda a, b: _cost_at(error, a, slow) / _cost_at(error, b, fast), *pairs)


def speed_up(data: xr.Dataset, slow: str, fast: str, error: float) -> tuple[float, float]:
    """In CPU time at one error, from the real runs."""
    runs = [
        data.sel(variant=variant).dropna("finest", subset=["error"]) for variant in (slow, fast)
    ]
    pairs = [
        pair
        for run in runs
        for pair in ((run.error, run.error_spread), (run.seconds, run.seconds_stderr))
    ]
    return _resampled(lambda a, b, c, d: _cost_at(error, a, b) / _cost_at(error, c, d), *pairs)


def ceiling(data: xr.Dataset, choice: str, error: float) -> tuple[float, float]:
    """The speed-up that the level variances allow, were the drift free and the bias nil.

    The allocation is the paper's, for m = 4. Beyond the measured levels a variance falls fourfold.
    """

    def cost(variances: np.ndarray) -> float:
        scaled = variances * 4.0 ** np.arange(len(variances))
        scaled, finest = (
            np.pad(scaled, (0, _MOST_LEVELS + 1 - len(scaled)), "edge"),
            np.arange(1, _MOST_LEVELS + 1),
        )
        costs = np.array([paper_count(k, False) for k in finest.tolist()])
        return _cost_at(error, np.sqrt(scaled.cumsum()[1:] * (finest + 1) / costs), costs)

    levels = data.sel(choice=choice)
    pairs = [(levels[name], levels[f"{name}_stderr"]) for name in ("plain", "drifted")]
    return _resampled(lambda plain, drifted: cost(plain) / cost(drifted), *pairs)


def variance_ratio(data: xr.Dataset, choice: str, finest: int) -> tuple[float, float]:
    """The variance of the whole estimator on the paper's allocation, without a drift over with."""
    levels = data.sel(choice=choice, level=slice(finest))
    weights = 4.0**levels.level.values
    pairs = [(levels[name], levels[f"{name}_stderr"]) for name in ("plain", "drifted")]
    return _resampled(lambda plain, drifted: weights @ plain / (weights @ drifted), *pairs)


def speed_claim(
    data: xr.Dataset,
    paper: float,
    errors: Sequence[float],
    *,
    bound: bool = False,
) -> Claim:
    """The paper's factor at all these errors: with either pilot, and at best for each choice.

    It is a `bound` where the paper gives a range, and otherwise approximate.
    """
    rule: Any = Claim.at_least if bound else partial(Claim.about, side="at least")
    span = " to ".join(dict.fromkeys(f"{error:.1g}" for error in (errors[0], errors[-1])))
    statement = f"speed-up of ML+IS over ML, at errors of {span}"

    def at_each(wanted: Sequence[float], measure: Callable[..., Any], *given: str) -> Claim:
        cases = {f"{e:.1g}": rule(statement, paper, *measure(data, *given, e)) for e in wanted}
        return Claim.throughout(cases).without_note()

    options, least = {}, float(data.error.sel(variant="ML").min())
    if reached := [error for error in errors if error >= least]:
        options["the paper's pilot, counted"] = at_each(reached, counted_speed_up)
        ours = at_each(reached, speed_up, "ML", "ML+IS, our pilot")
        options["our pilot, timed"] = ours.by_the_clock()
    for choice in data.choice.values:
        options[f"a free drift with {choice}"] = at_each(errors, ceiling, choice).by_prediction()
    parameter = data.choice.values[0].split(" =")[0]
    claim = Claim.over(f"the pilot, and {parameter}" if reached else parameter, options)
    return claim.noting(f"The real runs stop at {least:.2g}.") if least > min(errors) else claim


def ordering_claims(data: xr.Dataset) -> list[Claim]:
    """Who wins, at the smallest error that both reach."""

    def beats(slow: str, fast: str, statement: str) -> Claim:
        error = float(data.error.sel(variant=[slow, fast]).min("finest").max())
        return Claim.ordering(
            statement, "faster", *speed_up(data, slow, fast, error)
        ).by_the_clock()

    pilots = {
        name: beats("ML", variant, "CPU time of ML over ML+IS") for name, variant in PILOTS.items()
    }
    pairs = {"no drift": ("MC", "ML"), "a drift": ("MC+IS", "ML+IS")}
    levels = {name: beats(*both, "CPU time of MC over ML") for name, both in pairs.items()}
    return [
        Claim.over("the pilot", pilots),
        Claim.throughout(levels).noting("At the smallest error that both reach."),
    ]


def error_figure(data: xr.Dataset, paper: float, title: str) -> tuple[Figure, str]:
    """With its caption."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4))
    for variant in VARIANTS:
        run = data.sel(variant=variant)
        label = "ML+IS, the paper's pilot" if variant == "ML+IS" else variant
        draw(
            left,
            variant,
            run.seconds,
            run.error,
            run.error_spread,
            xerr=ERRORS * run.seconds_stderr,
            label=label,
        )
    left.set(xscale="log", yscale="log", xlabel="CPU time (s)", ylabel="root-mean-square error")
    left.legend()
    gains, count = ratio(data, data, "plain", "drifted"), data.sizes["choice"]
    gains = gains.where(ERRORS * gains.stderr < gains.value)
    for k, (choice, marker) in enumerate(zip(data.choice.values, "osD^v", strict=False)):
        gain, shade = gains.sel(choice=choice), plt.get_cmap("cividis")(0.8 * k / max(count - 1, 1))
        level = data.level + 0.06 * (k - (count - 1) / 2)
        right.errorbar(
            level, gain.value, ERRORS * gain.stderr, marker=marker, color=shade, label=choice
        )
    right.axhline(paper, color="0.5", ls="--", lw=1, label="the paper's speed-up")
    right.set(
        xlabel=r"level $\ell$", ylabel="variance without a drift over with", xticks=data.level
    )
    right.set_ylim(0, 1.15 * max(float(gains.value.max()), 1.4 * paper))
    right.legend(ncols=2, loc="upper right")
    label_panels([left, right])
    figure.suptitle(title)
    caption = f"""{title}. (a) Error against time on the paper's allocations, for L = 2, 3, …; each
    marker is a mean over seeds. (b) The factor by which the best drift cuts each level's variance,
    for several values of what the paper leaves open. Bars are 95% intervals, and a point whose
    bar would reach zero is left out."""
    return figure, caption
