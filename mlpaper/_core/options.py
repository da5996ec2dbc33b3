"""From the arguments of an estimator to a job, a goal, and the way to run it."""

import dataclasses
import os
import secrets
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks as check
from .. import _labels as labels
from .._limits import MOST_LEVELS, MOST_OUTPUTS, MOST_SAMPLES
from .._random.approximate import ApproximateNormals, approximation
from .goal import Goal
from .policy import policy_for
from .problem import Problem, check_problem, require_normals
from .result import Result, load
from .sampling.job import Job, Term
from .sampling.sampler import Sampler

FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Running:
    """The options of `mlmc` that leave the answer as it is."""

    workers: int | None = None
    executor: Executor | None = None
    progress: bool | None = None
    resume: Result | FilePath | None = None
    checkpoint: FilePath | None = None

    def sampler(self, job: Job, goal: Goal, spent: float = 0.0) -> Sampler:
        sampler = policy_for(job.problem).sampler(job, self.workers, self.progress, self.executor)
        sampler.tolerance, sampler.spent = goal.error, spent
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
        check.instance("resume", self.resume, str | os.PathLike, "a result, or its file")
        return load(self.resume)

    def seed(self, given: int | None) -> int | None:
        """The seed to run with. A run that is continued keeps its own."""
        earlier = self.earlier()
        if earlier and given not in (None, earlier.seed):
            raise ValueError(f"seed={given} is not the earlier run's, {earlier.seed}; leave it out")
        return earlier.seed if earlier else given


def split_options(options: Mapping[str, Any]) -> tuple[Goal, Running]:
    running, goal = ([field.name for field in dataclasses.fields(k)] for k in (Running, Goal))
    for name, value in options.items():
        if name not in running + goal:
            known = ", ".join(running + goal)
            raise TypeError(f"{name}={value!r} is not an option; choose from {known}")
    return (
        Goal(**{name: value for name, value in options.items() if name in goal}),
        Running(**{name: value for name, value in options.items() if name in running}),
    )


def make_job(
    problem: Problem,
    seed: int | None,
    normals: str | ApproximateNormals = "exact",
    quasi: bool = False,
    scrambles: int | None = None,
) -> Job:
    check_problem(problem)
    seed = secrets.randbits(63) if seed is None else check.integer("seed", seed, at_least=0)
    job = Job(problem, seed, approximation(normals))
    if job.normals:
        require_normals(problem, "other normals")
    if quasi:
        scrambles = policy_for(problem).checked_scrambles(problem, scrambles)
        job = dataclasses.replace(job, scrambles=scrambles)
    if job.outputs > MOST_OUTPUTS:
        raise ValueError(f"problem has {job.outputs:,} outputs; pass at most {MOST_OUTPUTS:,}")
    job.check_size(0)
    if problem.facts.caveat:
        warnings.warn(f"{problem.facts.caveat}.", stacklevel=3)
    return job


def given_counts(job: Job, samples: object) -> dict[Term, int] | None:
    """The count of each term, from the user's `samples` by level."""
    if samples is None:
        return None
    is_list = np.iterable(samples) and not isinstance(samples, str)
    rows = labels.entries("samples", samples, MOST_LEVELS, flat=False) if is_list else ()
    if not rows:
        raise ValueError(f"samples={samples!r} lists no levels; pass such as [10000, 1000, 100]")
    if len(rows) <= (job.problem.facts.finest or 0):
        raise ValueError(
            f"samples={samples!r} stops short of the fidelities; pass a count for each"
        )
    counts = {}
    for level, row in enumerate(rows):
        name = f"samples[{level}]"
        if job.normals and np.shape(row) != (2,):
            raise ValueError(
                f"{name}={row!r} is not a pair; with approximate normals pass (cheap, correction)"
            )
        for term, count in zip(job.terms(level), row if job.normals else [row], strict=False):
            counts[term] = check.integer(name, count, at_least=2, at_most=MOST_SAMPLES)
    return counts
