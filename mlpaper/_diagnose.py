"""How a problem's levels behave: the numbers behind a convergence plot."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import Executor
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from . import _checks as check
from . import _labels as labels
from ._core.evidence import ROUNDING
from ._core.goal import Goal
from ._core.options import FilePath, Running, make_job
from ._core.problem import Problem
from ._core.result import Result
from ._core.run import run, warned
from ._core.sampling.job import Job, Kind, Term
from ._core.sampling.moments import Moments
from ._core.sampling.tally import Tally
from ._core.tables import level_dataset, text_table
from ._limits import MOST_LEVELS, MOST_SAMPLES
from ._methods.rates import fit_power
from ._random.approximate import ApproximateNormals
from ._simulators.evidence import tally_of
from ._simulators.simulator import Simulator

if TYPE_CHECKING:
    import xarray as xr

_BATCHES = 16  # a level's samples are split into so many, for the jackknife error of the kurtosis
_Batches = dict[tuple[int, Kind], list[Tally]]


def diagnose(
    problem: Problem,
    levels: int | None = None,
    samples: int | Sequence[int] | None = None,
    *,
    normals: str | ApproximateNormals = "exact",
    fit_from: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    show: bool = False,
    resume: Result | FilePath | None = None,
    checkpoint: FilePath | None = None,
) -> "xr.Dataset":
    """Measure levels 0 to `levels` - 1, and fit their rates.

    Parameters
    ----------
    levels : int, optional
        By default 6. For a `Simulator` the default is 4, or all its fidelities.
    samples : int, or one int for each level, optional
        By default 100,000, or 20 for a `Simulator`.
    normals : str or approximation
        An approximation adds the cheap term and the correction, measured beside the exact level.
    fit_from : int, optional
        The first level in the fits: by default 2, or 1 if there are under five levels.
    show : bool
        Also print the convergence table that users of Giles' codes know.

    The other parameters are those of `mlmc`; `resume` and `checkpoint` only for a `Simulator`.

    Returns
    -------
    xarray.Dataset
        Over `level`: `mean`, `variance` and `kurtosis` of fine minus coarse; the same three with
        the prefix `fine_`, and with `cheap_` and `correction_` for approximate normals; `cost` of
        one sample; and `telescoping`, the gap in standard errors between a level's coarse mean
        and the fine mean below it, which should be within about ±3.
        `alpha`, `beta` and `gamma` fit |mean| ∝ hᵅ, variance ∝ hᵝ and cost ∝ 1/hᵞ to the step h.
        Each statistic and rate has a twin with the suffix `_stderr`.
    """
    running = Running(workers, executor, progress, resume, checkpoint)
    job = make_job(problem, running.seed(seed), normals)
    is_simulator = isinstance(problem, Simulator)
    if not is_simulator and (resume is not None or checkpoint is not None):
        raise ValueError("resume= and checkpoint= are for a Simulator here; leave them out")
    if levels is None:
        finest = problem.facts.finest
        levels = finest + 1 if finest is not None else 4 if is_simulator else 6
    levels = check.integer("levels", levels, at_least=1, at_most=40)
    first = (2 if levels >= 5 else 1) if fit_from is None else fit_from
    first = check.integer("fit_from", first, at_least=1)
    usual, least = (20, 5) if is_simulator else (100_000, 2 * _BATCHES)
    counts = _counts(usual if samples is None else samples, levels, least)
    kinds = list(Kind) if job.normals else [Kind.EXACT]
    if isinstance(problem, Simulator):
        job, batches = _simulator_batches(problem, job, counts, running)
    else:
        batches = _batches(job, counts, kinds, running)
    problem = job.problem

    def measure(kind: Kind, side: int, start: int = 0) -> dict[str, np.ndarray]:
        """Each statistic by level, of the difference (`side` 0), the fine (1) or the coarse (2)."""
        rows = [
            _statistics([tally.moments[side] for tally in batches[level, kind]])
            for level in range(start, levels)
        ]
        names, shape = rows[0] if rows else {}, (len(rows), -1)[: 1 + len(problem.shape)]
        return {n: np.reshape([row[n] for row in rows], shape) for n in names}

    size_name = problem.facts.size_name
    taken = [sum(t.difference.count for t in batches[k, Kind.EXACT]) for k in range(levels)]
    columns = {
        "level": np.arange(levels),
        size_name: np.array([problem.size(level) for level in range(levels)]),
        "samples": np.array(taken),
        "cost": np.array([job.cost(_term(level)) for level in range(levels)], float),
        **measure(Kind.EXACT, 0),
    }
    columns |= {f"fine_{name}": column for name, column in measure(Kind.EXACT, 1).items()}
    for kind in kinds[1:]:
        columns |= {f"{kind.name.lower()}_{name}": each for name, each in measure(kind, 0).items()}
    coarse = measure(Kind.EXACT, 2, start=1)
    columns["telescoping"] = _telescoping(columns, coarse, problem.facts.accuracy)
    dataset = level_dataset(columns).assign_attrs(seed=str(job.seed))
    dataset = dataset.assign(_rates(dataset.isel(level=slice(first, None)), size_name))
    if show:
        for output in range(dataset.sizes.get("output", 1)):
            print(convergence_table(dataset.isel(output=output, missing_dims="ignore")))
    return dataset


def _batches(job: Job, counts: list[int], kinds: list[Kind], running: Running) -> _Batches:
    terms = {
        (level, kind): [_term(level, kind, batch) for batch in range(_BATCHES)]
        for level in range(len(counts))
        for kind in kinds
    }
    with running.sampler(job, Goal()) as sampler:
        wanted = {t: (counts[t.level] + t.replicate) // _BATCHES for t in chain(*terms.values())}
        sampler.reach_given(wanted, np.inf, sides=True)
    return {key: [sampler.tallies[term] for term in some] for key, some in terms.items()}


def _simulator_batches(
    problem: Simulator, job: Job, counts: list[int], running: Running
) -> tuple[Job, _Batches]:
    """The job, with the shape and the costs that it has learnt, and batches of the good samples."""
    if problem.fidelities is not None:
        used = slice(len(counts))
        work = problem.work[used] if isinstance(problem.work, tuple) else problem.work
        problem = dataclasses.replace(problem, fidelities=problem.fidelities[used], work=work)
    job = dataclasses.replace(job, problem=problem)
    result = warned(run("diagnose", job, Goal(), running, counts)[0], None)
    assert result._state and result._state.ledger.record
    record, batches = result._state.ledger.record, _Batches()
    for level in range(len(counts)):
        count = max(counts[level], result._columns["samples"][level])
        outputs = record.outputs[level][:count, : _term(level).depth]
        outputs = outputs[np.isfinite(outputs).all(axis=(1, 2))]
        parts = np.array_split(outputs, min(_BATCHES, len(outputs)))
        batches[level, Kind.EXACT] = [tally_of(part) for part in parts]
    return dataclasses.replace(job, problem=problem.recorded_in(record)), batches


def convergence_table(levels: "xr.Dataset") -> str:
    """`check` is the telescoping gap in units of three standard errors: it should be under 1."""
    columns = {
        "ave(Pf-Pc)": levels["mean"],
        "ave(Pf)": levels.fine_mean,
        "var(Pf-Pc)": levels.variance,
        "var(Pf)": levels.fine_variance,
        "kurtosis": levels.kurtosis,
        "check": abs(levels.telescoping) / 3,
        "cost": levels.cost,
    }
    rows = [[str(k), *(f"{c[k]:.3e}" for c in columns.values())] for k in levels.level.values]
    rates = (
        f"{r} = {levels[r]:.2f} ± {levels[f'{r}_stderr']:.2f}" for r in ("alpha", "beta", "gamma")
    )
    return f"{text_table([['l', *columns], *rows])}\n\n{', '.join(rates)}"


def _term(level: int, kind: Kind = Kind.EXACT, batch: int = 0) -> Term:
    return Term(level, 2 if level else 1, kind, batch)


def _counts(samples: object, levels: int, least: int) -> list[int]:
    several = check.is_collection(samples)
    counts = labels.entries("samples", samples, MOST_LEVELS) if several else [samples] * levels
    if len(counts) != levels:
        raise ValueError(f"samples={samples!r} does not fit levels={levels}; pass one a level")
    return [
        check.integer("samples", count, at_least=least, at_most=MOST_SAMPLES) for count in counts
    ]


def _merged(batches: list[Moments]) -> Moments:
    merged = Moments.empty(batches[0].table.shape[1])
    for batch in batches:
        merged.add(batch)
    return merged


def _statistics(batches: list[Moments]) -> dict[str, np.ndarray]:
    whole = _merged(batches)
    # The kurtosis's error would need eighth moments, so it comes from leaving out each batch.
    others = [_merged(batches[:b] + batches[b + 1 :]).kurtosis for b in range(len(batches))]
    spread = np.sqrt(np.maximum(np.nan_to_num(whole.kurtosis) - 1, 0) / whole.count)
    return {
        "mean": whole.mean,
        "mean_stderr": np.sqrt(whole.variance / whole.count),
        "variance": whole.variance,
        "variance_stderr": whole.variance * spread,
        "kurtosis": whole.kurtosis,
        "kurtosis_stderr": np.std(others, axis=0) * np.sqrt(len(batches) - 1),
    }


def _telescoping(
    columns: dict[str, np.ndarray], coarse: dict[str, np.ndarray], accuracy: float
) -> np.ndarray:
    """The gap, in standard errors, between each level's coarse mean and the fine mean below."""
    scores = np.zeros_like(columns["mean"])
    if coarse:
        below = columns["fine_mean"][:-1]
        error = np.hypot(coarse["mean_stderr"], columns["fine_mean_stderr"][:-1])
        rounding = max(accuracy, 1e-12) * np.abs(below)
        scores[1:] = (coarse["mean"] - below) / (error + rounding + 1e-300)
    return scores


def is_rounding(levels: "xr.Dataset") -> "xr.DataArray":
    """True for a level whose fine and coarse outputs agree to rounding, as an exact scheme's do."""
    squares = levels.fine_variance + levels.fine_mean**2
    return levels.variance + levels["mean"] ** 2 <= ROUNDING**2 * squares


def _rates(fitted: "xr.Dataset", size_name: str) -> dict[str, "xr.DataArray"]:
    import xarray as xr

    rates = {}
    for rate, name, sign in ("alpha", "mean", -1), ("beta", "variance", -1), ("gamma", "cost", 1):
        errors = fitted.get(f"{name}_stderr", 0 * fitted[name])
        errors = errors.where(~is_rounding(fitted) | (name == "cost"), abs(fitted[name]) + errors)
        power, rates[f"{rate}_stderr"] = xr.apply_ufunc(
            fit_power,
            fitted[size_name].variable,
            fitted[name],
            errors,
            input_core_dims=[["level"]] * 3,
            output_core_dims=[[], []],
            vectorize=True,
        )
        rates[rate] = sign * power
    return dict(sorted(rates.items()))
