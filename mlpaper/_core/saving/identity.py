"""What a run sampled, so that it is only ever continued on the same thing."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from ..._compiler.callback import raise_callback_error
from ..._compiler.memory import Scratch
from ..._compiler.simd import WIDTH
from ..._random.exact import EXACT
from ..._random.stream import Stream
from ..problem import stabilised
from ..sampling.job import Job
from ..sampling.sampler import Ledger
from .recipe import Recipe, as_text, job_recipe, same_recipe

_MOST_SHOWN = 600  # characters of a recipe, in an error message


class Identity(NamedTuple):
    recipe: Recipe
    """What was sampled. Files before format version 3 have a description, which is a string."""
    probe: np.ndarray
    """The outputs on fixed normals. They tell apart functions that look alike."""
    traces: tuple[str, ...] = ()
    """A digest of each traced function. It shows an edit even where the probe does not go."""

    @classmethod
    def of(cls, job: Job, is_multilevel: bool) -> "Identity":
        problem, level, probe = job.problem, int(is_multilevel), np.zeros(1)
        if not problem.facts.why_no_normals:
            job.check_size(level)
            scratch = Scratch()
            stream = Stream(EXACT, problem.dimension(level), WIDTH, scratch, lanes=WIDTH)
            stream.identifies = True
            evaluate = problem.block_function(level, stream, scratch, level + 1)
            stream.start(0, WIDTH)
            probe = evaluate(WIDTH).ravel().copy()
            raise_callback_error()
        traces = tuple(function.digest or "" for function in problem.facts.functions)
        return cls(job_recipe(job, is_multilevel), probe, traces)

    def computes_like(self, other: "Identity") -> bool:
        """True if the traces and the probes agree, up to another processor's rounding."""
        for ours, theirs in zip(self.traces, other.traces, strict=False):
            # What precedes the colon says how a digest was made. Only like ones can be compared.
            if ours != theirs and ours.partition(":")[0] == theirs.partition(":")[0]:
                return False
        if self.probe.shape != other.probe.shape:
            return False
        scale = np.abs(self.probe).max(initial=0, where=np.isfinite(self.probe))
        return np.allclose(self.probe, other.probe, rtol=0, atol=1e-7 * scale, equal_nan=True)


class State(NamedTuple):
    """What a result keeps so that its run can go on."""

    identity: Identity
    ledger: Ledger


def continued(job: Job, is_multilevel: bool, saved: Identity) -> tuple[Job, Identity]:
    """The form of the job that the saved run sampled, and its identity. Raises if there is none."""
    # This is the core's only use of the rest of the package: old files name its classes.
    from ... import _legacy

    problems = itertools.chain(
        [job.problem],
        map(stabilised, [job.problem]),
        _legacy.earlier_forms(job, saved.recipe),
    )
    is_old, difference = isinstance(saved.recipe, str), None
    for problem in problems:
        form = dataclasses.replace(job, problem=problem)
        ours = job_recipe(form, is_multilevel)
        if same_recipe(saved.recipe, ours) or _legacy.describes(saved.recipe, ours):
            if (identity := Identity.of(form, is_multilevel)).computes_like(saved):
                return form, identity
            difference = "its functions give other values"
    if difference is None:
        ours = job_recipe(job, is_multilevel)
        texts = [as_text(saved.recipe), as_text(ours)]
        if is_old:
            texts = [str(saved.recipe), _legacy.description(ours)]
        difference = "it sampled\n  {}\nbut this would\n  {}\n".format(*_where_they_differ(texts))
    raise ValueError(
        f"the earlier run is of a different problem: {difference}. Pass the same problem, "
        "estimator and grid, or start afresh"
    )


def _where_they_differ(texts: list[str]) -> list[str]:
    """Short texts whole, and of long ones the part around their first difference."""
    same = itertools.takewhile(lambda pair: pair[0] == pair[1], zip(*texts, strict=False))
    start = max(len([*same]) - _MOST_SHOWN // 2, 0)
    if max(map(len, texts)) <= _MOST_SHOWN:
        start = 0
    end = start + _MOST_SHOWN
    return ["…" * (start > 0) + text[start:end] + "…" * (len(text) > end) for text in texts]
