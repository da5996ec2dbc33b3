"""Error against work for estimators whose samples are fixed in advance, with and without a drift.

This is the comparison in section 7 of Kebaier and Lelong, "Coupling importance sampling and
multilevel Monte Carlo using sample average approximation". Level ℓ has 4^ℓ time steps. In the names
of the methods, ML is multilevel Monte Carlo and IS is importance sampling.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import starmap

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mlpaper as ml

from .._core.problem import Problem
from .claims import ERRORS, Claim
from .fits import ratio
from .stopwatch import Timed
from .style import draw, label_panels
from .work import COUNT, WORK_LABEL, counted_work, on_any_weights, tabulate, weighted

PILOTS = {"the paper's pilot": "ML+IS", "our pilot": "ML+IS, our pilot"}
_WITH_AND_WITHOUT = {"without a drift": ("MC", "ML"), "with a drift": ("MC+IS", "ML+IS")}
# `Page.full_scale` compares two runs only in the variables that have a `_stderr`.
_STDERR_NAMES = {"error": "error_spread", "seconds": "seconds_stderr", "counted": "counted_spread"}
_RESAMPLES = 200  # random changes of the measurements, which give a statistic its standard error
_MOST_LEVELS = 8  # the finest level of a predicted run


def error_against_time(
    found: Mapping[tuple[str, int, int], Timed], plain: Problem | None = None
) -> xr.Dataset:
    """The mean error, time and work of runs, which are keyed by method, finest level and repeat.

    A run's root-mean-square error combines its standard error with the bias of its finest grid.
    That bias is the sum of the finer level means, pooled over all runs and extrapolated at weak
    order 1. `plain` is the problem without a drift.
    """
    variants, levels, repeats = (list(dict.fromkeys(labels)) for labels in zip(*found, strict=True))
    finest, rows = sorted(levels), {}
    sums, samples = np.zeros((2, finest[-1] + 1))
    for (variant, level, repeat), (result, seconds) in found.items():
        rows[variant, level, repeat] = {
            "value": result.value,
            "stderr": result.stderr,
            "seconds": seconds,
            "counted": counted_work(result, plain),
        }
        if result.levels.sizes["level"] > 1:
            sums[: level + 1] += (result.levels.samples * result.levels["mean"]).values
            samples[: level + 1] += result.levels.samples.values
    means = sums / samples
    bias = np.array([means[level + 1 :].sum() for level in finest]) + means[-1] / 3
    runs = tabulate(rows, variant=variants, finest=finest, repeat=sorted(repeats))
    runs["error"] = np.hypot(runs.stderr, bias[:, None])
    data, counts = xr.Dataset(), runs.value.count("repeat")
    for name, stderr_name in _STDERR_NAMES.items():
        data[name] = mean = runs[name].mean("repeat")
        squares = ((runs[name] / mean - 1) ** 2).sum("repeat")
        relative = (squares / (counts - 1).where(counts > 1)) ** 0.5
        # A single run is given the relative spread of the level before, which overstates its own.
        data[stderr_name] = mean * relative.fillna(relative.shift(finest=1)) / np.sqrt(counts)
    noise = np.sqrt((runs.stderr**2).mean("repeat") / counts)
    return data.assign(value=runs.value.mean("repeat"), value_stderr=noise)


def level_variances(runs: Mapping[str, Sequence[ml.Result]]) -> xr.Dataset:
    """The level variances of pairs of runs, the first without a drift and the second with one.

    The keys of `runs` name the choices of a parameter that the paper leaves open, as in "ρ = 0.3".
    """
    rows = []
    for both in runs.values():
        row = xr.Dataset()
        for name, result in zip(("plain", "drifted"), both, strict=True):
            levels = result.levels
            relative_error = np.sqrt((levels.kurtosis - 1) / levels.samples)
            row[name], row[f"{name}_stderr"] = levels.variance, levels.variance * relative_error
        rows.append(row)
    return xr.concat(rows, "choice").assign_coords(choice=list(runs)).assign(samples=levels.samples)


def _resampled(
    statistic: Callable[..., float], *measured: tuple[xr.DataArray, xr.DataArray]
) -> tuple[float, float]:
    """A statistic of positive vectors, and its standard error by a lognormal bootstrap.

    Each of `measured` is one argument of the statistic, with the standard errors of its entries.
    """
    generator = np.random.default_rng(0)
    arrays = [np.array(pair, float) for pair in measured]

    def perturbed(x: np.ndarray, error: np.ndarray) -> np.ndarray:
        relative = np.divide(error, x, out=np.zeros(len(x)), where=error > 0)
        return x * np.exp(relative * generator.standard_normal(len(x)))

    moved = np.array([statistic(*starmap(perturbed, arrays)) for _ in range(_RESAMPLES)])
    kept = moved[np.isfinite(moved)]  # a few may move beyond the last run
    stderr = float(kept.std()) if 2 * len(kept) > _RESAMPLES else np.nan
    return statistic(*(x for x, _ in arrays)), stderr


def _cost_at(error: float, errors: np.ndarray, costs: np.ndarray) -> float:
    """The cost of an error, interpolated in logarithms between the runs.

    It is NaN if the error lies more than a tenth of a level beyond the first or the last run.
    """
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
    """The cost of `slow` over that of `fast` at one error, with its standard error.

    The costs are those of the real runs, and their `measure` is "seconds" or "counted".
    """
    pairs = []
    for variant in slow, fast:
        runs = weighted(data).sel(variant=variant).dropna("finest", subset=["error"])
        pairs += [(runs[name], runs[_STDERR_NAMES[name]]) for name in ("error", measure)]
    return _resampled(lambda *x: _cost_at(error, *x[:2]) / _cost_at(error, *x[2:]), *pairs)


def _predicted_speed_up(data: xr.Dataset, choice: str, error: float) -> tuple[float, float]:
    """The speed-up with our pilot that a choice's level variances predict, if there is no bias.

    Samples are allocated as in the paper. Beyond the measured levels, the variance falls fourfold
    with each level. The drift multiplies the work by the same factor as in the nearest real run.
    """
    finest, work = np.arange(1, _MOST_LEVELS + 1), weighted(data).counted
    steps = np.array([paper_count(k, False) for k in finest.tolist()])
    markup = work.sel(variant=PILOTS["our pilot"]) / work.sel(variant="ML")

    def cost(variances: np.ndarray, costs: np.ndarray) -> float:
        scaled = variances * 4.0 ** np.arange(len(variances))
        scaled = np.pad(scaled, (0, _MOST_LEVELS + 1 - len(scaled)), "edge")
        return _cost_at(error, np.sqrt(scaled.cumsum()[1:] * (finest + 1) / steps), costs)

    levels, drifted_work = data.sel(choice=choice), steps * np.interp(finest, data.finest, markup)
    pairs = [(levels[name], levels[f"{name}_stderr"]) for name in ("plain", "drifted")]
    return _resampled(
        lambda plain, drifted: cost(plain, steps) / cost(drifted, drifted_work), *pairs
    )


def variance_ratio(data: xr.Dataset, choice: str, finest: int) -> tuple[float, float]:
    """The estimator's variance without a drift over that with one, on the paper's allocation."""
    levels = data.sel(choice=choice, level=slice(finest))
    weights = 4.0**levels.level.values
    pairs = [(levels[name], levels[f"{name}_stderr"]) for name in ("plain", "drifted")]
    return _resampled(lambda plain, drifted: weights @ plain / (weights @ drifted), *pairs)


def real_speed_claims(
    data: xr.Dataset, statement: str, paper: float, errors: Sequence[float]
) -> dict[str, Claim]:
    """For each pilot, the claim that real runs show the paper's speed-up at all these errors."""
    gain = partial(speed_up, slow="ML", measure="counted")
    return {
        pilot: _speed_up_throughout(data, statement, paper, errors, partial(gain, fast=variant))
        for pilot, variant in PILOTS.items()
    }


def _speed_up_throughout(
    data: xr.Dataset,
    statement: str,
    paper: float,
    errors: Sequence[float],
    gain: Callable[..., tuple[float, float]],
) -> Claim:
    """The claim that `gain(data, error=...)` reaches the paper's factor, on any weights."""

    def judge(runs: xr.Dataset) -> Claim:
        cases = {f"{e:.1g}": Claim.speed_up(statement, paper, *gain(runs, error=e)) for e in errors}
        return Claim.throughout(cases).without_note()

    return on_any_weights(data, judge).without_note()


def speed_claim(
    data: xr.Dataset, paper: float, errors: Sequence[float], *, bound: bool = False
) -> Claim:
    """The claim that a drift gives the paper's speed-up at all these errors.

    It is judged on the real runs with either pilot, and on the prediction for each choice. Set
    `bound` if the paper gives a range, of which `paper` is the lower end.
    """
    span = " to ".join(dict.fromkeys(f"{error:.1g}" for error in (errors[0], errors[-1])))
    statement = f"speed-up of ML+IS over ML, at errors of {span}"
    least = float(data.error.sel(variant="ML").min())
    reached = [error for error in errors if error >= least]
    options = real_speed_claims(data, statement, paper, reached) if reached else {}
    for choice in data.choice.values:
        gain = partial(_predicted_speed_up, choice=choice)
        claim = _speed_up_throughout(data, statement, paper, errors, gain)
        options[f"predicted for our pilot and {choice}"] = claim.by_prediction()
    parameter = data.choice.values[0].split(" =")[0]
    claim = Claim.over(f"{'the pilot, ' if reached else ''}{parameter} and {COUNT}", options)
    claim = replace(claim, paper=f"{paper:g} or more") if bound else claim
    return claim.noting(f"The real runs stop at {least:.2g}.") if least > min(errors) else claim


def _least_shared_error(data: xr.Dataset, slow: str, fast: str) -> float:
    return float(data.error.sel(variant=[slow, fast]).min("finest").max())


def ordering_claims(data: xr.Dataset) -> list[Claim]:
    """The claims that ML+IS beats ML and that ML beats MC, at the least error that both reach."""

    def beats(slow: str, fast: str, statement: str) -> Claim:
        def judge(runs: xr.Dataset) -> Claim:
            gain = speed_up(runs, slow, fast, _least_shared_error(runs, slow, fast), "counted")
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
    """The comparisons of `ordering_claims`, in CPU time and without a verdict."""
    claims = []
    for slow, fast in [*(("ML", v) for v in PILOTS.values()), *_WITH_AND_WITHOUT.values()]:
        error = _least_shared_error(data, slow, fast)
        statement = f"time of {slow} over {fast}, at an error of {error:.2g}"
        claims.append(Claim.measured(statement, "–", *speed_up(data, slow, fast, error)))
    return claims


def error_figure(data: xr.Dataset, paper: float, title: str) -> tuple[Figure, str]:
    """Error against work, beside each level's gain from the drift; and the figure's caption."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4))
    for variant in data.variant.values:
        run = weighted(data).sel(variant=variant)
        label = "ML+IS, the paper's pilot" if variant == "ML+IS" else variant
        work_bars = ERRORS * run.counted_spread
        draw(left, variant, run.counted, run.error, run.error_spread, xerr=work_bars, label=label)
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
