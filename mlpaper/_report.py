"""The tables and plots with which a paper on multilevel Monte Carlo tests its method.

They are those of Giles (2015), Multilevel Monte Carlo methods: the statistics of each level, and
the samples and the cost of runs to several tolerances.
"""

import base64
import functools
import html
import io
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from . import _checks as check
from ._core.bias import Bias
from ._core.multilevel import mlmc
from ._core.options import split_options
from ._core.problem import Problem, check_problem, stabilised, stable_level
from ._core.result import Result
from ._core.tables import SIZE_NAMES, text_table
from ._diagnose import convergence_table, diagnose, is_rounding

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_REPEATS = 10_000
_LEVELS = 6  # the stable ones that are measured by default
_SHOWN = "stderr", "bias", "cost", "plain cost"
_PREDICTED = "The cost of plain Monte Carlo is a prediction, for the one grid on which it is least."


@dataclass(frozen=True, repr=False, eq=False)
class ConvergenceReport:
    """What `convergence_report` measured. Print it, or show it in a notebook.

    Attributes
    ----------
    levels : xarray.Dataset
        The result of `diagnose`, and whether each level is `stable`.
    runs : xarray.Dataset
        Over `tol` and `repeat`: each run's `value`, `stderr`, `bias`, `converged`, `cost`,
        `seconds` and `seed`, and its `samples` on each `level` that is part of its value. Over
        `tol`: the predicted `plain_cost` of plain Monte Carlo, on the level `plain_level`.

    For a dict of problems, both have the dimension `problem` too. Of several outputs, the tables
    and the plots show the one with the largest variance.
    """

    levels: "xr.Dataset"
    runs: "xr.Dataset"

    def plot(self) -> "Figure":
        """Draw the levels' variances, means, consistency and kurtosis, and the runs' work.

        Error bars are two standard errors.
        """
        from ._core.plots import plot_report

        return plot_report([(name, _drawn(levels), runs) for name, levels, runs in self._each()])

    def __repr__(self) -> str:
        parts = []
        for name, levels, runs in self._each():
            parts += [name] * bool(name) + [
                convergence_table(levels),
                *_notes(levels),
                _runs_table(runs),
            ]
        return "\n\n".join([*parts, _PREDICTED])

    def _repr_html_(self) -> str:
        import matplotlib.pyplot as plt

        figure, picture = self.plot(), io.BytesIO()
        figure.savefig(picture, format="png", dpi=100)
        plt.close(figure)
        source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
        return f'<img src="{source}" alt="convergence plots"><pre>{html.escape(repr(self))}</pre>'

    def _each(self) -> Iterator[tuple[str, "xr.Dataset", "xr.Dataset"]]:
        """The name of each problem, with its levels and its runs for one output."""
        names = self.levels.problem.values.tolist() if "problem" in self.levels.dims else [None]
        for k, name in enumerate(names):
            levels = self.levels.isel(problem=k, missing_dims="ignore")
            runs = self.runs.isel(problem=k, missing_dims="ignore")
            words = [] if name is None else [str(name)]
            levels = levels.dropna("level", subset=["samples"])  # other problems may have more
            if "output" in levels.dims:
                output = int(levels.fine_variance.isel(level=-1).fillna(0).argmax("output"))
                levels, runs = levels.isel(output=output), runs.isel(output=output)
                words.append(f"output {output}")
            yield ", ".join(words), levels, runs


def convergence_report(
    problem: Problem | Mapping[str, Problem],
    tolerances: float | Sequence[float],
    *,
    levels: int | None = None,
    samples: int | Sequence[int] | None = None,
    repeats: int = 1,
    seed: int | None = None,
    **options: object,
) -> ConvergenceReport:
    """Measure a problem's levels with `diagnose`, and run `mlmc` to each of some tolerances.

    Parameters
    ----------
    problem : Problem, or a dict of them by name
    tolerances : sequence of float
    levels, samples : int, optional
        How many levels to measure, and on how many samples, as in `diagnose`. By default six
        stable levels are measured.
    repeats : int
        Independent runs for each tolerance.
    seed : int, optional
        Fixes all the runs. Every problem gets the same seeds.
    **options
        Of `mlmc`: `max_level`, `max_cost`, `pilot`, `bias_share`, `drop_levels`, `scout`,
        `workers`, `executor` and `progress`.

    Notes
    -----
    Plain Monte Carlo is not run. On level l it would cost C·V/(tol² - bias²), where C and V are the
    cost and the variance of one sample. The report gives the least of that over the levels. The
    cost of a multilevel run includes its pilot samples and its scouts.

    Examples
    --------
    >>> import mlpaper as ml
    >>> call = ml.Paths(ml.GBM(100, 0.2, rate=0.05), ml.Call(100))
    >>> report = convergence_report(call, [0.05, 0.02], levels=5, samples=10_000, seed=1)
    >>> report.runs.converged.all().item()
    True
    """
    import xarray as xr

    problems = (
        {str(k): x for k, x in problem.items()} if isinstance(problem, Mapping) else {"": problem}
    )
    for each in problems.values() or [problem]:
        check_problem(each)
    wanted = np.unique(check.numbers("tolerances", tolerances, above=0))[::-1]
    repeats = check.integer("repeats", repeats, at_least=1, at_most=_MOST_REPEATS)
    seed = secrets.randbits(63) if seed is None else check.integer("seed", seed, at_least=0)
    seeds = np.random.default_rng(seed).integers(1 << 53, size=(len(wanted), repeats))
    for name in options.keys() & {"tol", "rtol", "seconds", "resume", "checkpoint"}:
        raise TypeError(f"{name}={options[name]!r} does not suit a report's runs; leave it out")
    running = vars(split_options(options)[1])
    run, found = functools.partial(cast(Callable[..., Result], mlmc), **options), []
    for each in map(stabilised, problems.values()):
        stable = stable_level(each)
        fit_from = stable + 1 if stable > 1 else None
        count = stable + _LEVELS if stable and levels is None else levels
        measured = diagnose(each, count, samples, fit_from=fit_from, seed=seed, **running)
        measured["stable"] = measured.level >= stable
        found.append((measured, _runs(run, each, measured, wanted, seeds)))
    measured, runs = found[0]
    if isinstance(problem, Mapping):
        names = xr.DataArray([*problems], dims="problem", name="problem")
        measured, runs = (_joined(parts, names) for parts in zip(*found, strict=True))
    return ConvergenceReport(measured, runs.assign(samples=runs.samples.fillna(0).astype(int)))


def _runs(
    run: Callable[..., Result],
    problem: Problem,
    levels: "xr.Dataset",
    tolerances: np.ndarray,
    seeds: np.ndarray,
) -> "xr.Dataset":
    """A run for each of the `seeds`, which are over (tolerance, repeat). The tightest come last."""
    import xarray as xr

    rows = []
    for tol, own in zip(tolerances, seeds, strict=True):
        results = [run(problem, tol, seed=seed) for seed in own]
        rows.append(xr.concat([*map(_run_data, results)], "repeat", join="outer"))
    work = _plain_work(problem, levels, results[0], tolerances)
    runs = xr.concat(rows, "tol", join="outer").assign_coords(tol=tolerances)
    return runs.assign(
        plain_cost=("tol", work.min(axis=1)), plain_level=("tol", work.argmin(axis=1))
    )


def _run_data(result: Result) -> "xr.Dataset":
    import xarray as xr

    outputs = ("output",)[: np.ndim(result.value)]
    data = {name: (outputs, getattr(result, name)) for name in ("value", "stderr", "bias")}
    data |= {name: ((), getattr(result, name)) for name in ("converged", "cost", "seconds", "seed")}
    levels, counts = (result._columns.get(name, np.zeros(1, int)) for name in ("level", "samples"))
    return xr.Dataset(data | {"samples": ("level", counts)}, {"level": levels})


def _joined(parts: Sequence["xr.Dataset"], names: "xr.DataArray") -> "xr.Dataset":
    """The problems side by side. What only some of them have is NaN for the others."""
    import xarray as xr

    parts = [part.reset_coords([n for n in SIZE_NAMES if n in part.coords]) for part in parts]
    # Outputs need a coordinate, so that lists of different lengths can be aligned.
    parts = [
        part.assign_coords(output=part.output) if "output" in part.dims else part for part in parts
    ]
    return xr.concat(parts, names, data_vars="all", join="outer")


def _plain_work(
    problem: Problem, levels: "xr.Dataset", tightest: Result, tolerances: np.ndarray
) -> np.ndarray:
    """The cost of plain Monte Carlo, over (tolerance, level). Too much bias makes it infinite.

    The `tightest` run has measured its own differences best, and `diagnose` gives the others.
    """
    if not tightest._columns:
        return np.full((len(tolerances), 1), np.nan)
    run, names = tightest.levels, ["mean", "mean_stderr", "cost"]
    ladder = np.arange(int(run.level[-1]) + 1)
    differences = run.assign(mean_stderr=(run.variance / run.samples) ** 0.5).isel(
        level=slice(1, None)
    )
    known = differences[names].combine_first(levels[names]).reindex(level=ladder)
    means, errors = (known[name].values.reshape(len(ladder), -1) for name in names[:2])
    if problem.facts.why_no_normals:  # it knows only what a fine and a coarse output cost together
        signs, pairs = (-1) ** ladder, known.cost.values
        costs = np.fmax(signs * (signs * pairs).cumsum(), pairs / 2)
    else:
        costs = np.array([problem.cost(level, 1) for level in ladder.tolist()])
    variances = levels.fine_variance.where(levels.stable).values[
        np.minimum(ladder, levels.sizes["level"] - 1)
    ]
    room = tolerances[:, None, None] ** 2 - _biases(problem, means, errors) ** 2
    with np.errstate(all="ignore"):
        counts = np.where(room > 0, variances.reshape(means.shape) / room, np.inf).max(axis=2)
    return np.maximum(counts, 1) * costs


def _biases(problem: Problem, means: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each level's bias, from the means of the differences. All are over (level, output).

    It is what the means up to that level prove beyond their noise, or the sum from the levels above
    if that is less. So doubt favours plain Monte Carlo. The last of some fidelities has no bias.
    """
    biases, stable = np.zeros_like(means), stable_level(problem)
    for level in reversed(range(len(means) * (not problem.facts.unbiased))):
        last, found = slice(max(stable + 1, level - 2), level + 1), []
        if problem.facts.finest is None and level > stable + 1 and np.isfinite(means[last]).all():
            found.append(Bias(problem, means[last], errors[last], len(means[last])).proven)
        if level + 1 < len(means):
            found.append(np.abs(means[level + 1]) + biases[level + 1])
        biases[level] = np.fmin.reduce(found) if found else 0
    biases[: min(stable, len(means) - 1)] = np.inf
    return biases


def _drawn(levels: "xr.Dataset") -> "xr.Dataset":
    """The levels, without what would only stretch the axes: unstable grids, and mere rounding."""
    levels = levels.isel(level=levels.stable.values.astype(bool))
    names = ["mean", "mean_stderr", "variance", "variance_stderr", "kurtosis"]
    return levels.assign(levels[names].where(~is_rounding(levels)))


def _notes(levels: "xr.Dataset") -> Iterator[str]:
    if unstable := int((levels.stable == 0).sum()):
        yield f"The levels up to {unstable - 1} are unstable, so no fit, plot or run uses them."
    if np.isnan(levels.alpha + levels.beta):
        yield "A rate is nan if fewer than two of the fitted levels stand out from their noise."


def _runs_table(runs: "xr.Dataset") -> str:
    """With several repeats, each entry is their mean."""
    runs = runs.reindex(level=range(int(runs.level[-1]) + 1), fill_value=0)
    rows = [["tol", "value", *_SHOWN, "saving", "converged", "samples by level"]]
    for tol in runs.tol.values:
        own, digits = runs.sel(tol=tol).mean("repeat"), max(1 - int(np.floor(np.log10(tol))), 0)
        sizes = (f"{own[name.replace(' ', '_')]:.1e}" for name in _SHOWN)
        saving, converged = own.plain_cost / own.cost, "yes" if own.converged == 1 else "NO"
        counts = " ".join(f"{count:.0f}" for count in np.trim_zeros(own.samples.values, "b"))
        rows.append(
            [
                f"{tol:g}",
                f"{own.value:.{digits}f}",
                *sizes,
                f"{float(f'{saving:.2g}'):g}",
                converged,
                counts,
            ]
        )
    return text_table(rows)
