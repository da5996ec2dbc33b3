"""Several problems as one, on the same normals."""

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._formulas.user_function import UserFunction
from .._jit.memory import Scratch
from .._problems.base import BlockFunction, Problem
from .._random.directions import Directions
from .._random.stream import Stream
from .base import Transformed
from .importance import Importance


def stack(*problems: Problem) -> Problem:
    """One problem whose outputs are those of all these, end to end, on shared normals.

    Methods can then be compared without independent noise. Problems on one `Loss` also share the
    work of its inner samples.
    """
    for problem in problems:
        check.instance("problem", problem, Problem, "problems, such as Paths(model, payoff)")
        problem.require_normals("a stack")
        if isinstance(problem, Importance):
            raise ValueError("a drift would change the shared normals; use importance(stack(...))")
    if not problems:
        raise ValueError("stack has no problems; pass some")
    return Stacked(problems[0], problems)


@dataclass(frozen=True)
class Stacked(Transformed):
    parts: tuple[Problem, ...]
    names: tuple[str, ...] | None = dataclasses.field(default=None, repr=False)
    formerly: Callable[["Stacked"], Problem] | None = dataclasses.field(default=None, repr=False)
    """Gives what an earlier release sampled in its place."""

    def __post_init__(self) -> None:
        if len({(p.size(0), p.refinement, p.dimension(0), p.dimension(1)) for p in self.parts}) > 1:
            raise ValueError(
                f"the {len(self.parts)} problems cannot share normals; pass some with the same "
                "levels and the same number of normals on each, as by an equal steps="
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(math.prod(part.shape) for part in self.parts),)

    @property
    def weak_order(self) -> float:
        return min(part.weak_order for part in self.parts)

    @property
    def has_kink(self) -> bool:
        return any(part.has_kink for part in self.parts)

    @property
    def is_analytic(self) -> bool:
        return all(part.is_analytic for part in self.parts)

    @property
    def caveat(self) -> str | None:
        return next((part.caveat for part in self.parts if part.caveat), None)

    @property
    def flaw(self) -> str | None:
        return next(filter(None, (part.flaw for part in self.parts)), None)

    @property
    def hit_size(self) -> float:
        return max(part.hit_size for part in self.parts)

    @property
    def accuracy(self) -> float:
        return max(part.accuracy for part in self.parts)

    @property
    def floor(self) -> np.ndarray:
        return np.concatenate([np.broadcast_to(p.floor, math.prod(p.shape)) for p in self.parts])

    @property
    def unbiased(self) -> bool:
        return all(part.unbiased for part in self.parts)

    @property
    def least_order(self) -> float:
        return min(part.least_order for part in self.parts)

    @property
    def stable_size(self) -> int:
        return max(part.stable_size for part in self.parts)

    @property
    def infinite_variance(self) -> str | None:
        return next(filter(None, (part.infinite_variance for part in self.parts)), None)

    @property
    def conditioned(self) -> bool:
        return any(part.conditioned for part in self.parts)

    @property
    def lookout_size(self) -> int:
        return max(part.lookout_size for part in self.parts)

    @property
    def held_whole(self) -> bool:
        return any(part.held_whole for part in self.parts)

    def directions(self, level: int) -> Directions:
        return max((part.directions(level) for part in self.parts), key=lambda found: found.size)

    def cost(self, level: int, depth: int) -> float:
        return sum(part.cost(level, depth) for part in self.parts)

    def is_random(self, level: int) -> bool:
        return any(part.is_random(level) for part in self.parts)

    def lanes(self, level: int) -> int:
        return min(part.lanes(level) for part in self.parts)

    @property
    def cores(self) -> list[Problem]:
        return [c for p in self.parts for c in (p.cores if isinstance(p, Transformed) else [p])]

    @property
    def labels(self) -> tuple[str, ...] | None:
        if self.names or not any(part.labels for part in self.parts):
            return self.names
        each = [part.labels or [""] * math.prod(part.shape) for part in self.parts]
        return tuple(label or str(k) for k, label in enumerate(itertools.chain(*each)))

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        return tuple(function for part in self.parts for function in part.functions)

    def as_released(self) -> Problem:
        return self.formerly(self) if self.formerly else super().as_released()

    def _changed(self, change: Callable[[Any], Problem]) -> "Stacked":
        parts = tuple(map(change, self.parts))
        same = all(map(operator.is_, parts, self.parts))
        return self if same else dataclasses.replace(self, inner=parts[0], parts=parts)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        parts = [part.block_function(level, stream, scratch, depth) for part in self.parts]
        out = scratch.take((depth, *self.shape, stream.capacity))

        def evaluate(samples: int) -> np.ndarray:
            values = []
            for part in parts:
                stream.rewind()
                values.append(part(samples)[..., :samples])
            np.concatenate(values, axis=1, out=out[..., :samples])
            return out

        return evaluate
