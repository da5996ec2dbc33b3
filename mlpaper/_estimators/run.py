"""One run of the driver, from its options to its result, losing nothing on the way."""

import dataclasses
import os
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks as check
from .._engine.identity import Identity, same_description
from .._engine.sampler import Sampler
from .._engine.tasks import Job, Kind
from .._problems.paths import Paths
from .._result import ConvergenceWarning, Interrupted, Result, load
from .._simulators.journal import Journal, kept_going
from .._simulators.sampler import SingleSampler
from .._tables import Checks
from .driver import Outcome, drive, spend
from .evidence import Evidence
from .goal import Goal
from .method import Method
from .notes import MAY_BIAS, notes
from .verdict import Verdict

_FIRST_CHECKPOINT, _LATER_CHECKPOINTS = 1.0, 10.0  # seconds
_JOURNAL_SECONDS = 120.0  # between checkpoints, where a journal keeps what comes between


@dataclass(frozen=True)
class Running:
    """The options of `mlmc` that leave the answer as it is."""

    workers: int | None = None
    executor: Any = None
    progress: bool | None = None
    resume: Any = None
    checkpoint: Any = None

    def sampler(self, job: Job, spent: float = 0.0) -> Sampler:
        kind = SingleSampler if job.problem.dear else Sampler
        sampler = kind(job, self.workers, self.progress, self.executor)
        sampler.spent = spent
        return sampler

    def earlier(self) -> Result | None:
        """The result to go on from: the checkpoint if there is one yet, or else `resume`."""
        if self.checkpoint is not None:
            path = Path(check.instance("checkpoint", self.checkpoint, str | os.PathLike, "a path"))
            if path.exists():
                return load(path)
            if not os.access(path.parent, os.W_OK):
                remedy = "make its folder first"
                if path.parent.is_dir():
                    remedy = "you have no permission to write in its folder, so choose another"
                raise ValueError(f"checkpoint={str(path)!r} cannot be written; {remedy}")
        if self.resume is None or isinstance(self.resume, Result):
            return self.resume
        return load(
            check.instance("resume", self.resume, str | os.PathLike, "a result, or its file")
        )

    def seed(self, given: int | None) -> int | None:
        """The seed to run with: an earlier run's, if it is to be continued."""
        earlier = self.earlier()
        if earlier and given not in (None, earlier.seed):
            raise ValueError(f"seed={given} is not the earlier run's, {earlier.seed}; leave it out")
        return earlier.seed if earlier else given


@dataclass
class Trial:
    """A run that stops when `drive`'s `budget` says so, and leaves here what it had seen."""

    budget: Callable[[float], float]
    sampler: Sampler | None = None
    verdict: Verdict | None = None


def split_options(options: dict[str, Any]) -> tuple[Goal, Running]:
    running = [field.name for field in dataclasses.fields(Running)]
    for name in options:
        if name not in (known := [*running, *(field.name for field in dataclasses.fields(Goal))]):
            raise TypeError(
                f"{name}={options[name]!r} is not an option; choose from {', '.join(known)}"
            )
    goal = Goal(**{name: value for name, value in options.items() if name not in running})
    return goal, Running(**{name: value for name, value in options.items() if name in running})


def warned(result: Result, failure: str | None) -> Result:
    """For a public estimator to return: it warns its caller of any failure."""
    if skipped := next((note for note in result._notes if note.endswith(MAY_BIAS)), None):
        warnings.warn(f"{result.method}: {skipped}.", stacklevel=3)
    if failure:
        message = f"{result.method} did not converge: {failure}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


def run(
    method: str,
    job: Job,
    goal: Goal,
    running: Running,
    samples: Any = None,
    grid_bias: Any = None,
    spent: float = 0.0,
    trial: Trial | None = None,
) -> tuple[Result, str | None]:
    """The result, and why it did not converge. With `grid_bias`, NaN if unknown, only level 0.

    `spent` is the work that went into choosing the run, and counts towards `max_cost`.
    """
    started, goal = time.perf_counter(), goal.suited_to(job.problem)
    earlier, level = running.earlier(), int(grid_bias is None)
    job = as_saved(job, earlier, level)
    if samples is None and level:
        job = stabilised(job, earlier)
    with running.sampler(job, spent) as sampler:
        if trial:
            trial.sampler = sampler
        job.check_size(level if job.problem.takes_normals else 0)
        sampler.deadline = started + (goal.seconds or np.inf)
        sampler.tolerance, identity = goal.error, Identity.of(job, level)
        if earlier:
            _continue(sampler, identity, earlier)
        journal, due = None, time.monotonic() + _FIRST_CHECKPOINT

        def result_of(outcome: Outcome | None = None) -> Result:
            result = _result(method, sampler, goal, outcome, grid_bias)
            result = dataclasses.replace(
                result,
                _state=(identity, sampler.snapshot()),
                _forecast=outcome.forecast if outcome else 0.0,
            )
            if running.checkpoint is not None:
                with kept_going(running.checkpoint):
                    result.save(running.checkpoint)
                    if journal:
                        journal.clear()
            return result

        def save_if_due() -> None:
            nonlocal due
            if time.monotonic() > due:
                result_of()
                due = time.monotonic() + (_JOURNAL_SECONDS if journal else _LATER_CHECKPOINTS)

        if isinstance(sampler, SingleSampler) and running.checkpoint is not None:
            sampler.journal = journal = Journal(running.checkpoint, sampler.record.about["run"])
            result_of()
            due += _JOURNAL_SECONDS
        sampler.watcher = None if running.checkpoint is None else save_if_due
        known_bias = None if grid_bias is None else np.nan_to_num(grid_bias)
        try:
            outcome = (
                drive(sampler, goal, known_bias, trial.budget if trial else None, in_earnest=True)
                if samples is None
                else spend(sampler, goal, samples)
            )
        except KeyboardInterrupt:
            raise Interrupted(result_of()) from None
        except Exception as error:
            if sampler.tallies or job.problem.dear:
                vars(error)["result"] = result_of()
                error.add_note(
                    "The samples so far are in this exception's `result`, for `resume=`."
                )
            raise
        if trial:
            trial.verdict = outcome.verdict
        return result_of(outcome), outcome.failure


def with_rough_value(result: Result, evidence: Evidence | None) -> Result:
    """If no budget was left for the run itself, what the trials before it found."""
    if evidence is None or not np.isnan(result.value).all():
        return result
    return dataclasses.replace(result, **_numbers(evidence))


def _numbers(evidence: Evidence, bias: Any = None) -> dict[str, Any]:
    shaped = evidence.problem.shaped
    return {
        "value": shaped(evidence.value),
        "stderr": shaped(evidence.stderr),
        "bias": shaped(evidence.bias if bias is None else bias),
    }


def stabilised(job: Job, earlier: Result | None = None, level: int = 1) -> Job:
    """On a scheme whose paths cannot explode, unless an earlier run of the job has to go on."""
    if earlier and earlier._state and earlier._state[0].describes(job, level):
        return job
    safe = dataclasses.replace(job, problem=job.problem.stabilised())
    if earlier and earlier._state and not earlier._state[0].describes(safe, level):
        # An earlier release may have chosen another scheme.
        scheme = Method.of_saved(earlier._state[0].description, job.problem).scheme
        cores = getattr(job.problem, "cores", [job.problem])
        if scheme and all(isinstance(c, Paths) and not c.scheme for c in cores):
            with suppress(ValueError):
                return dataclasses.replace(job, problem=Method(scheme).applied(job.problem))
    return safe


def as_saved(job: Job, earlier: Result | None, level: int) -> Job:
    """As the first release sampled it, if that is the only way to go on from the earlier run."""
    if not (earlier and earlier._state) or (older := job.problem.as_released()) is job.problem:
        return job
    saved, ways = earlier._state[0], (job, dataclasses.replace(job, problem=older))
    fitting = (way for way in ways if saved.describes(way, level))
    return next((way for way in fitting if Identity.of(way, level).matches(saved)), job)


def _continue(sampler: Sampler, identity: Identity, earlier: Result) -> None:
    if earlier._state is None:
        raise ValueError(
            f"a result of {earlier.method} holds no samples to go on from; start afresh"
        )
    before, ledger = earlier._state
    if not identity.matches(before):
        difference = (
            "its functions give other values"
            if same_description(before.description, identity.description)
            else "it sampled\n  {}\nbut this would\n  {}\n".format(*before.beside(identity))
        )
        raise ValueError(
            f"the earlier run is of a different problem: {difference}. Pass the same problem, "
            "estimator and grid, or start afresh"
        )
    sampler.restore(ledger)


def _result(
    method: str, sampler: Sampler, goal: Goal, outcome: Outcome | None, grid_bias: Any
) -> Result:
    """Without an outcome, what the samples so far amount to."""
    job, shaped = sampler.job, sampler.job.problem.shaped
    unknown = shaped(np.full(job.outputs, np.nan))
    result = Result(
        unknown,
        unknown,
        unknown,
        False,
        sampler.whole_cost,
        sampler.seconds,
        job.seed,
        method,
        labels=job.problem.labels,
        _unit=job.problem.cost_unit,
    )
    verdict = outcome and outcome.verdict
    if not sampler.has_estimate or (outcome and not verdict):
        return result
    evidence = verdict.evidence if verdict else Evidence(sampler, goal)
    return dataclasses.replace(
        result,
        **_numbers(evidence, grid_bias),
        converged=outcome is not None and outcome.failure is None,
        checks=verdict.checks() if verdict else Checks(),
        _columns=(columns := _columns(sampler, evidence)),
        _notes=notes(sampler, evidence, columns),
        _replicates=evidence.replicates,
    )


def _columns(sampler: Sampler, evidence: Evidence) -> dict[str, np.ndarray]:
    problem, levels = evidence.problem, np.arange(evidence.coarsest, evidence.finest + 1)
    columns = {"level": levels, problem.size_name: np.array([*map(problem.size, levels.tolist())])}
    shape = (-1,)[: len(problem.shape)]
    for index, term in enumerate(evidence.terms):
        tally = sampler.tallies[term]
        row = {
            "samples": np.array(tally.difference.count),
            "mean": tally.difference.mean.reshape(shape),
            "variance": tally.variance().reshape(shape),
            "kurtosis": tally.difference.kurtosis.reshape(shape),
            "cost": evidence.costs[index],
        }
        if isinstance(sampler, SingleSampler):
            columns.pop("size", None)
            row |= sampler.remarks(term)
        if term.kind == Kind.CORRECTION:
            row = {f"correction_{name}": value for name, value in row.items()}
        for name, value in (row | sampler.job_for(term).problem.remarks()).items():
            columns.setdefault(name, np.zeros((len(levels), *value.shape), value.dtype))
            # A user's problem may have more normals, and so a longer drift, on finer levels.
            if value.ndim and len(value) > columns[name].shape[1]:
                columns[name] = np.pad(
                    columns[name], [(0, 0), (0, len(value) - columns[name].shape[1])]
                )
            columns[name][term.level - levels[0]] = value
    columns["mean"] = columns["mean"] + columns.get("correction_mean", 0)
    return columns
