"""Kebaier and Lelong's comparison: four estimators on fixed allocations, error against time."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import mlpaper as ml

from .claims import Claim
from .style import draw

VARIANTS = ("MC", "MC+IS", "ML", "ML+IS")
_REFERENCE_EFFORT = 4


def error_against_time(problem: ml.Paths, finest: int, finest_mc: int, seed: int) -> xr.Dataset:
    """One run of each variant for L = 2 to `finest`, on one thread, drift search included.

    Monte Carlo takes n = mᴸ steps and n² samples. A run's root-mean-square error joins its standard
    error to its grid's bias, which is the sum of the finer level means of a larger reference run.
    """
    counts = ml.fixed_allocation(problem, finest)
    counts = [_REFERENCE_EFFORT * n for n in (*counts, counts[-1] // problem.refinement)]
    reference = ml.mlmc(ml.importance(problem), samples=counts, seed=seed + 1)
    means, drifted = reference.levels["mean"].values, ml.importance(problem, pilot="paper")
    fields = {
        name: np.full((len(VARIANTS), finest - 1), np.nan) for name in ("error", "work", "seconds")
    }
    for column, level in enumerate(range(2, finest + 1)):
        steps, bias = problem.size(level), abs(means[level + 1 :].sum()) + reference.bias
        for row, variant in enumerate(VARIANTS):
            chosen = drifted if "IS" in variant else problem
            runs: list[ml.Result] = []
            while len(runs) < (3 if level < 4 else 1) and ("ML" in variant or level <= finest_mc):
                options: dict[str, Any] = {"seed": seed, "workers": 1, "scout": False}
                if "ML" in variant:
                    runs.append(
                        ml.mlmc(chosen, samples=ml.fixed_allocation(problem, level), **options)
                    )
                else:
                    runs.append(ml.mc(chosen, steps=steps, samples=steps**2, **options))
            if runs:
                run = min(runs, key=lambda result: result.seconds)
                values = np.hypot(run.stderr, bias), run.cost, run.seconds
                for field, value in zip(fields.values(), values, strict=True):
                    field[row, column] = value
    return xr.Dataset(
        {name: (("variant", "finest"), field) for name, field in fields.items()}
        | {
            "reference": reference.value,
            "reference_error": np.hypot(reference.stderr, reference.bias),
        },
        coords={"variant": list(VARIANTS), "finest": np.arange(2, finest + 1)},
    )


def error_figure(data: xr.Dataset) -> Figure:
    figure, axes = plt.subplots(1, 2, figsize=(9.5, 4), sharey=True)
    labels = {"seconds": "CPU time (s)", "work": "work (steps)"}
    for axis, (measure, label) in zip(axes, labels.items(), strict=True):
        for variant in VARIANTS:
            draw(axis, variant, data[measure].sel(variant=variant), data.error.sel(variant=variant))
        axis.axhline(
            data.reference_error, color="0.55", lw=1, ls=":", label="the reference's error"
        )
        axis.set(xscale="log", yscale="log", xlabel=label)
    axes[0].set_ylabel("root-mean-square error")
    axes[1].legend()
    return figure


def speed_up(data: xr.Dataset, slow: str, fast: str, measure: str) -> float:
    """At the smallest error that both reach, interpolated between their runs."""
    runs = [data.sel(variant=variant).dropna("finest") for variant in (slow, fast)]
    error = max(float(run.error.min()) for run in runs)
    efforts = [np.interp(-np.log(error), -np.log(run.error), np.log(run[measure])) for run in runs]
    return float(np.exp(efforts[0] - efforts[1]))


def speed_claims(data: xr.Dataset, paper: float, wording: str) -> list[Claim]:
    why = (
        "The paper's pilot rule about doubles the work, and a drift gains little on the fine "
        "levels, which its allocation makes the noisiest."
    )
    statement = f"speed-up of ML+IS over ML ({wording}), in"
    claims = [
        Claim.about(f"{statement} work", paper, round(speed_up(data, "ML", "ML+IS", "work"), 2)),
        Claim.about(
            f"{statement} CPU time", paper, round(speed_up(data, "ML", "ML+IS", "seconds"), 2)
        ).by_the_clock(),
    ]
    return [
        *(claim.if_it_differs(why) for claim in claims),
        Claim.at_least(
            "speed-up of ML over MC, in work", 1, round(speed_up(data, "MC", "ML", "work"), 2)
        ),
    ]
