"""One run of the driver, from its job to its result. An interruption loses no samples."""

import dataclasses
import time
import warnings
from collections.abc import Callable

import numpy as np

from .driver import Outcome, drive, spend, use_up_budget
from .evidence import Evidence
from .goal import Goal
from .messages import described_checks
from .options import FilePath, Running, given_counts
from .policy import policy_for
from .problem import shaped, stabilised
from .result import MAY_BIAS, ConvergenceWarning, Interrupted, Result
from .sampling.job import Job, Kind
from .sampling.sampler import Sampler
from .saving.identity import Identity, State, continued
from .saving.journal import kept_going
from .verdict import Budget

# Seconds until the first checkpoint, between later ones, and between those that a journal links.
_FIRST_CHECKPOINT, _LATER_CHECKPOINTS, _WITH_JOURNAL = 1.0, 10.0, 120.0


def run(
    method: str,
    job: Job,
    goal: Goal,
    running: Running,
    samples: object = None,
    grid_bias: np.ndarray | None = None,
    spent: float = 0.0,
    budget: Budget | None = None,
) -> tuple[Result, Outcome]:
    """Sample to the goal, or take the user's `samples`.

    With a `grid_bias` only level 0 is sampled. That is its bias, and NaN if it is unknown.
    `spent` is the work that went into choosing the run, and counts towards `max_cost`.
    """
    started, goal = time.perf_counter(), policy_for(job.problem).checked_goal(job.problem, goal)
    earlier, is_multilevel = running.earlier(), grid_bias is None
    if earlier:
        if earlier._state is None:
            raise ValueError(
                f"a result of {earlier.method} holds no samples to go on from; start afresh"
            )
        job, identity = continued(job, is_multilevel, earlier._state.identity)
    else:
        if samples is None and is_multilevel:
            job = dataclasses.replace(job, problem=stabilised(job.problem))
        identity = Identity.of(job, is_multilevel)
    counts = given_counts(job, samples)

    with running.sampler(job, goal, spent) as sampler:
        sampler.deadline = started + (goal.seconds or np.inf)
        if earlier and earlier._state:
            sampler.restore(earlier._state.ledger)

        def saved_result(outcome: Outcome | None = None) -> Result:
            state = State(identity, sampler.ledger.copy())
            result = _result(method, sampler, goal, outcome, grid_bias, state)
            if running.checkpoint is not None:
                with kept_going(running.checkpoint):
                    result.save(running.checkpoint)
                    if sampler.journal:
                        sampler.journal.clear()
            return result

        if running.checkpoint is not None:
            _save_regularly(sampler, running.checkpoint, saved_result)
        known_bias = None if grid_bias is None else np.nan_to_num(grid_bias)
        try:
            if counts:
                outcome = spend(sampler, goal, counts)
            else:
                outcome = drive(sampler, goal, known_bias, budget)
                if not (budget or goal.seconds):
                    outcome = use_up_budget(sampler, goal, outcome, known_bias)
        except KeyboardInterrupt:
            raise Interrupted(saved_result()) from None
        except Exception as error:
            if sampler.tallies or sampler.ledger.record:
                vars(error)["result"] = saved_result()
                error.add_note(
                    "The samples so far are in this exception's `result`, for `resume=`."
                )
            raise
        return saved_result(outcome), outcome


def pilot_run(
    job: Job, goal: Goal, running: Running, spent: float = 0.0, budget: Budget | None = None
) -> tuple[Outcome, float]:
    """A run whose samples only serve to choose another. Returns its outcome and its cost."""
    job = dataclasses.replace(job, problem=stabilised(job.problem))
    goal = policy_for(job.problem).checked_goal(job.problem, goal)
    with running.sampler(job, goal, spent) as sampler:
        outcome = drive(sampler, goal, budget=budget)
        return outcome if budget else use_up_budget(sampler, goal, outcome), sampler.cost


def warned(result: Result, failure: str | None) -> Result:
    """The result, after a warning of any failure. The warning points at the estimator's caller."""
    for note in result._notes:
        if note.endswith(MAY_BIAS):
            warnings.warn(f"{result.method}: {note}.", stacklevel=3)
    if failure:
        message = f"{result.method} did not converge: {failure}."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


def with_rough_value(result: Result, pilot: Outcome | None) -> Result:
    """If no budget was left for the run itself, the value that a pilot run had found."""
    if pilot and pilot.verdict and np.isnan(result.value).all():
        return _with_value(result, pilot.verdict.evidence)
    return result


def _save_regularly(sampler: Sampler, path: FilePath, save: Callable[[], object]) -> None:
    sampler.open_journal(path)
    if sampler.journal:
        save()  # a journal is only read beside its checkpoint
    due = time.monotonic() + (_WITH_JOURNAL if sampler.journal else _FIRST_CHECKPOINT)

    def save_if_due() -> None:
        nonlocal due
        if time.monotonic() > due:
            save()
            due = time.monotonic() + (_WITH_JOURNAL if sampler.journal else _LATER_CHECKPOINTS)

    sampler.watcher = save_if_due


def _result(
    method: str,
    sampler: Sampler,
    goal: Goal,
    outcome: Outcome | None,
    grid_bias: np.ndarray | None,
    state: State,
) -> Result:
    """The result of a run. Without an outcome, it is what the samples so far amount to."""
    job, problem = sampler.job, sampler.job.problem
    unknown = shaped(problem, np.full(job.outputs, np.nan))
    result = Result(
        *(unknown, unknown, unknown, False, sampler.whole_cost, sampler.seconds, job.seed, method),
        labels=problem.facts.labels,
        _unit=problem.facts.cost_unit,
        _state=state,
    )
    if outcome and outcome.verdict:
        evidence, checks = outcome.verdict.evidence, described_checks(outcome.verdict)
        result = dataclasses.replace(result, converged=not outcome.failure, checks=checks)
    elif not outcome and sampler.has_estimate:
        evidence = policy_for(problem).error_model(sampler.samples(), goal)
    else:
        return result
    return dataclasses.replace(
        _with_value(result, evidence, grid_bias),
        _columns=_columns(sampler, evidence),
        _notes=sampler.notes(evidence.terms),
        _replicates=evidence.replicates,
    )


def _with_value(result: Result, evidence: Evidence, bias: np.ndarray | None = None) -> Result:
    return dataclasses.replace(
        result,
        value=shaped(evidence.problem, evidence.value),
        stderr=shaped(evidence.problem, evidence.stderr),
        bias=shaped(evidence.problem, evidence.bias if bias is None else bias),
    )


def _columns(sampler: Sampler, evidence: Evidence) -> dict[str, np.ndarray]:
    """The arrays of `Result.levels`."""
    problem, levels = evidence.problem, range(evidence.coarsest, evidence.finest + 1)
    columns = {"level": np.array(levels)}
    if not sampler.ledger.record:  # the levels of a simulator have no size that we know of
        columns[problem.facts.size_name] = np.array([problem.size(level) for level in levels])
    shape = (-1,) if problem.shape else ()
    for term, tally, cost in zip(evidence.terms, evidence.tallies, evidence.costs, strict=True):
        row = {
            "samples": np.array(tally.difference.count),
            "mean": tally.difference.mean.reshape(shape),
            "variance": tally.variance().reshape(shape),
            "kurtosis": tally.difference.kurtosis.reshape(shape),
            "cost": cost,
        }
        if term.kind == Kind.CORRECTION:
            row = {f"correction_{name}": value for name, value in row.items()}
        for name, value in (row | sampler.columns(term)).items():
            column = columns.get(name, np.zeros((len(levels), *value.shape), value.dtype))
            # A user's problem may have more normals, and so a longer drift, on finer levels.
            if value.ndim and len(value) > column.shape[1]:
                column = np.pad(column, [(0, 0), (0, len(value) - column.shape[1])])
            column[term.level - evidence.coarsest] = value
            columns[name] = column
    columns["mean"] = columns["mean"] + columns.get("correction_mean", 0)
    return columns
