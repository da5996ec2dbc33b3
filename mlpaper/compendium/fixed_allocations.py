"""Kebaier and Lelong's comparison: estimators on fixed allocations, error against work."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mlpaper as ml

from .._problems.base import Problem
from .claims import ERRORS, Claim
from .fits import ratio
from .stopwatch import Timed
from .style import draw, label_panels
from .work import COUNT, WEIGHTS, WORK_LABEL, counted_work, on_any_weights, weighted

PILOTS = {"the paper's pilot": "ML+IS", "our pilot": "ML+IS, our pilot"}
_WITH_AND_WITHOUT = {"without a drift": ("MC", "ML"), "with a drift": ("MC+IS", "ML+IS")}
_RESAMPLES, _MOST_LEVELS = 200, 8


def error_against_time(
    found: Mapping[tuple[str, int, int], Timed], plain: Problem | None = None
) -> xr.Dataset:
    """The means of runs that are keyed by their variant, finest level and repeat, for m = 4.

    A run's root-mean-square error joins its standard error to its grid's bias: the finer level
    means of all the runs, continued at order 1. `plain` is the problem without a drift.
    """
    variants = list(dict.fromkeys(variant for variant, *_ in found))
    finest = np.unique([level for _, level, _ in found])
    runs = np.full((3, len(variants), len(finest), 1 + max(k for *_, k in found)), np.nan)
    work = np.full((len(WEIGHTS), *runs.shape[1:]), np.nan)
    sums, weights = np.zeros((2, finest[-1] + 1))
    for (variant, level, repeat), (result, spent) in found.items():
        place = variants.index(variant), level - finest[0], repeat
        runs[:, *place] = result.value, result.stderr, spent
        work[:, *place] = counted_work(result, plain)
        if result.levels.sizes["level"] > 1:
            sums[: level + 1] += (result.levels.samples * result.levels["mean"]).values
            weights[: level + 1] += result.levels.samples.values
    means = sums / weights
    bias = np.array([means[level + 1 :].sum() for level in finest]) + means[-1] / 3
    value, stderr, seconds = (xr.DataArray(x, dims=("variant", "finest", "repeat")) for x in runs)
    error, counts = np.hypot(stderr, bias[:, None]), value.count("repeat")
    data = xr.Dataset(coords={"variant": variants, "finest": finest, "weights": list(WEIGHTS)})
    counted = xr.DataArray(work, dims=("weights", *value.dims))
    for name, each in ("error", error), ("seconds", seconds), ("counted", counted):
        data[name] = mean = each.mean("repeat")
        share = (((each / mean - 1) ** 2).sum("repeat") / (counts - 1).where(counts > 1)) ** 0.5
        # A single run is given the relative spread of the level before, which overstates its own.
        data[f"{name}_stderr"] = mean * share.fillna(share.shift(finest=1)) / np.sqrt(counts)
    noise = np.sqrt((stderr**2).mean("repeat") / counts)
    return data.assign(value=value.mean("repeat"), value_stderr=noise).rename(
        error_stderr="error_spread", counted_stderr="counted_spread"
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
    shares = [np.divide(error, x, out=np.zeros(len(x)), where=error > 0) for x, error in pairs]
    moved = np.array(
        [
            statistic(
                *(
                    x * np.exp(share * generator.standard_normal(len(x)))
                    for (x, _), share in zip(pairs, shares, strict=True)
                )
            )
            for _ in range(_RESAMPLES)
        ]
    )
    kept = moved[np.isfinite(moved)]  # a few may move beyond the last run
    spread = float(kept.std()) if 2 * len(kept) > _RESAMPLES else np.nan
    return statistic(*(x for x, _ in pairs)), spread


def _cost_at(error: float, errors: np.ndarray, costs: np.ndarray) -> float:
    """On the line through the runs, continued by a tenth of a level so that its ends count."""
    if len(errors) < 2:
        return np.nan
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


def speed_up(
    data: xr.Dataset, slow: str, fast: str, error: float, measure: str = "seconds"
) -> tuple[float, float]:
    """At one error, from the real runs. The `measure` is "seconds" or "counted"."""
    runs = [
        weighted(data).sel(variant=variant).dropna("finest", subset=["error"])
        for variant in (slow, fast)
    ]
    spread = {"seconds": "seconds_stderr", "counted": "counted_spread"}[measure]
    pairs = [
        pair
        for run in runs
        for pair in ((run.error, run.error_spread), (run[measure], run[spread]))
    ]
    return _resampled(lambda a, b, c, d: _cost_at(error, a, b) / _cost_at(error, c, d), *pairs)


def predicted_speed_up(data: xr.Dataset, choice: str, error: float) -> tuple[float, float]:
    """The speed-up with our pilot that a choice's level variances give, if the bias is nil.

    The allocation is the paper's, for m = 4. Beyond the measured levels a variance falls fourfold.
    The drift adds as much to the work as in the real runs, and beyond them as in the nearest.
    """
    finest, work = np.arange(1, _MOST_LEVELS + 1), weighted(data).counted
    steps = np.array([paper_count(k, False) for k in finest.tolist()])
    markup = work.sel(variant=PILOTS["our pilot"]) / work.sel(variant="ML")

    def cost(variances: np.ndarray, costs: np.ndarray) -> float:
        scaled = variances * 4.0 ** np.arange(len(variances))
        scaled = np.pad(scaled, (0, _MOST_LEVELS + 1 - len(scaled)), "edge")
        return _cost_at(error, np.sqrt(scaled.cumsum()[1:] * (finest + 1) / steps), costs)

    levels, dearer = data.sel(choice=choice), steps * np.interp(finest, data.finest, markup)
    pairs = [(levels[name], levels[f"{name}_stderr"]) for name in ("plain", "drifted")]
    return _resampled(lambda plain, drifted: cost(plain, steps) / cost(drifted, dearer), *pairs)


def variance_ratio(data: xr.Dataset, choice: str, finest: int) -> tuple[float, float]:
    """The variance of the whole estimator on the paper's allocation, without a drift over with."""
    levels = data.sel(choice=choice, level=slice(finest))
    weights = 4.0**levels.level.values
    pairs = [(levels[name], levels[f"{name}_stderr"]) for name in ("plain", "drifted")]
    return _resampled(lambda plain, drifted: weights @ plain / (weights @ drifted), *pairs)


def real_speed_claims(
    data: xr.Dataset, statement: str, paper: float, errors: Sequence[float]
) -> dict[str, Claim]:
    """The paper's factor at all these errors, in the counted work of real runs with each pilot."""

    def judge(runs: xr.Dataset, fast: str) -> Claim:
        return _at_each(
            statement, paper, errors, partial(speed_up, runs, "ML", fast, measure="counted")
        )

    return {
        pilot: on_any_weights(data, partial(judge, fast=variant)).without_note()
        for pilot, variant in PILOTS.items()
    }


def _at_each(
    statement: str,
    paper: float,
    errors: Sequence[float],
    measure: Callable[[float], tuple[float, float]],
) -> Claim:
    cases = {f"{error:.1g}": Claim.speed_up(statement, paper, *measure(error)) for error in errors}
    return Claim.throughout(cases).without_note()


def speed_claim(
    data: xr.Dataset,
    paper: float,
    errors: Sequence[float],
    *,
    bound: bool = False,
) -> Claim:
    """The paper's factor at all these errors: with either pilot, and predicted for each choice.

    It is a `bound` where the paper gives a range, of which `paper` is the lower end.
    """
    span = " to ".join(dict.fromkeys(f"{error:.1g}" for error in (errors[0], errors[-1])))
    statement = f"speed-up of ML+IS over ML, at errors of {span}"
    options, least = {}, float(data.error.sel(variant="ML").min())
    if reached := [error for error in errors if error >= least]:
        options = real_speed_claims(data, statement, paper, reached)

    def predicted(runs: xr.Dataset, choice: str) -> Claim:
        return _at_each(statement, paper, errors, partial(predicted_speed_up, runs, choice))

    for choice in data.choice.values:
        claim = on_any_weights(data, partial(predicted, choice=choice)).without_note()
        options[f"predicted for our pilot and {choice}"] = claim.by_prediction()
    parameter = data.choice.values[0].split(" =")[0]
    claim = Claim.over(f"{'the pilot, ' * bool(reached)}{parameter} and {COUNT}", options)
    claim = replace(claim, paper=f"{paper:g} or more") if bound else claim
    return claim.noting(f"The real runs stop at {least:.2g}.") if least > min(errors) else claim


def _least_shared(data: xr.Dataset, slow: str, fast: str) -> float:
    return float(data.error.sel(variant=[slow, fast]).min("finest").max())


def ordering_claims(data: xr.Dataset) -> list[Claim]:
    """Who wins, at the smallest error that both reach."""

    def beats(slow: str, fast: str, statement: str) -> Claim:
        def judge(runs: xr.Dataset) -> Claim:
            gain = speed_up(runs, slow, fast, _least_shared(runs, slow, fast), "counted")
            return Claim.ordering(statement, "faster", *gain)

        return on_any_weights(data, judge).without_note()

    pilots = {
        name: beats("ML", variant, "work of ML over ML+IS") for name, variant in PILOTS.items()
    }
    levels = {name: beats(*both, "work of MC over ML") for name, both in _WITH_AND_WITHOUT.items()}
    return [
        Claim.over(f"the pilot and {COUNT}", pilots),
        Claim.throughout(levels).noting("At the smallest error that both reach."),
    ]


def timed_speed_ups(data: xr.Dataset) -> list[Claim]:
    """The same comparisons by the clock."""
    return [
        Claim.measured(
            f"time of {slow} over {fast}, at an error of {error:.2g}",
            "–",
            *speed_up(data, slow, fast, error),
        )
        for slow, fast in [*(("ML", v) for v in PILOTS.values()), *_WITH_AND_WITHOUT.values()]
        for error in [_least_shared(data, slow, fast)]
    ]


def error_figure(data: xr.Dataset, paper: float, title: str) -> tuple[Figure, str]:
    """With its caption."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4))
    for variant in data.variant.values:
        run = weighted(data).sel(variant=variant)
        label = "ML+IS, the paper's pilot" if variant == "ML+IS" else variant
        draw(
            left,
            variant,
            run.counted,
            run.error,
            run.error_spread,
            xerr=ERRORS * run.counted_spread,
            label=label,
        )
    left.set(xscale="log", yscale="log", xlabel=WORK_LABEL, ylabel="root-mean-square error")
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
    caption = f"""{title}. (a) Error against work on the paper's allocations, for L = 2, 3, …; each
    marker is a mean over seeds. Our pilot has a least size, which outweighs the shortest runs.
    (b) The factor by which the best drift cuts each level's variance,
    for several values of what the paper leaves open. Bars are 95% intervals, and a point whose
    bar would reach zero is left out."""
    return figure, caption
