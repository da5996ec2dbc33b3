"""The terms of the telescoping sum, and the job that says how to sample them."""

import functools
import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..._limits import MOST_NORMALS, MOST_NORMALS_HELD, MOST_STEPS
from ..._random.approximate import ApproximateNormals
from ..goal import FIRST_LEVELS
from ..problem import Problem
from ..transform import Transformed

_SOBOL_WORK = 1.2  # the extra work of one Sobol' coordinate and its Brownian bridge


class Kind(IntEnum):
    EXACT = 0
    """The fine output minus the coarse one, on exact normals."""
    CHEAP = 1
    """That difference on approximate normals, in float32."""
    CORRECTION = 2
    """The exact difference minus the cheap one, on shared uniforms."""


class Term(NamedTuple):
    """One expectation in the telescoping sum. Each `replicate` has a stream of its own.

    Its `depth` is 1 on the coarsest level, and 2 where the level below is subtracted.
    """

    level: int
    depth: int
    kind: Kind = Kind.EXACT
    replicate: int = 0


@dataclass(frozen=True)
class Job:
    """All that a worker needs in order to sample any term.

    Jobs with different `purpose` are independent, though they share a seed. With `scrambles`,
    the samples are Sobol' points, and each point is taken under so many independent scrambles.
    """

    problem: Problem
    seed: int
    normals: ApproximateNormals | None = None
    purpose: int = 0
    scrambles: int = 0

    @property
    def quasi(self) -> bool:
        return self.scrambles > 0

    @property
    def outputs(self) -> int:
        return math.prod(self.problem.shape)

    @property
    def fewest_levels(self) -> int:
        """How few levels the value may come from.

        A user's ladder is tested on its whole sum, and a drift would have to be sought afresh.
        """
        is_drifted = isinstance(self.problem, Transformed) and self.problem.stays_outermost
        keeps_the_sum = not self.quasi or self.problem.facts.own_ladder or is_drifted
        return FIRST_LEVELS if keeps_the_sum else 1

    def terms(self, level: int, coarsest: int = 0) -> list[Term]:
        is_split = self.normals is not None and self.problem.facts.is_random
        kinds = [Kind.CHEAP, Kind.CORRECTION] if is_split else [Kind.EXACT]
        return [Term(level, 1 if level == coarsest else 2, kind) for kind in kinds]

    def cost(self, term: Term) -> float:
        """The declared work of one sample."""
        problem = self.problem
        exact = problem.cost(term.level, term.depth)
        if self.quasi and not problem.facts.why_no_normals:
            return exact + _SOBOL_WORK * (problem.dimension(term.level) + 1)
        if self.normals is None or term.kind == Kind.EXACT:
            return exact
        normals = problem.dimension(term.level)
        arithmetic = (exact - normals) / (2 if problem.facts.single_precision else 1)
        cheap = self.normals.relative_cost * normals + arithmetic
        return cheap if term.kind == Kind.CHEAP else exact + cheap

    def too_large(self, level: int) -> str | None:
        """The limit that a sample of this level would pass, in words, if there is one."""
        problem, facts = self.problem, self.problem.facts
        if facts.finest is not None and level > facts.finest:
            return f"level {level} is beyond the last of the fidelities, level {facts.finest}"
        size = f"{facts.size_name}={problem.size(level):,}"
        if not facts.own_ladder and problem.size(level) > MOST_STEPS:
            return f"level {level} has {size}, above the limit of {MOST_STEPS:,}"
        most = MOST_NORMALS if facts.streams and not self.quasi else MOST_NORMALS_HELD
        if (normals := problem.layout(level).numbers) > most:
            return f"a sample at {size} takes {normals:,} normals, above the limit of {most:,}"
        return None

    def check_size(self, level: int) -> None:
        if reason := self.too_large(level):
            facts = self.problem.facts
            fewer = "levels" if facts.own_ladder else f"{facts.size_name} or levels"
            raise ValueError(f"{reason}; pass fewer {fewer}")

    def key(self, *name: int) -> np.ndarray:
        """The key of the random stream with this name."""
        return _key(self.seed, self.purpose, *name)


@functools.lru_cache(maxsize=256)
def _key(seed: int, *name: int) -> np.ndarray:
    return np.random.SeedSequence(seed, spawn_key=name).generate_state(2, np.uint64)
