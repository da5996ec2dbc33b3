"""Several problems as one, on the same normals."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._compiler.memory import Scratch
from .._core.facts import Facts
from .._core.problem import BlockFunction, Layout, Problem, require_normals
from .._core.transform import Transformed
from .._random.directions import Directions
from .._random.stream import Stream
from .importance import Importance


def stack(*problems: Problem) -> Problem:
    """One problem whose outputs are those of all these, end to end, on shared normals.

    Methods can then be compared without independent noise. Problems on one `Loss` also share the
    work of its inner samples.
    """
    for problem in problems:
        require_normals(problem, "a stack")
        if isinstance(problem, Importance):
            raise ValueError("a drift would change the shared normals; use importance(stack(...))")
    if not problems:
        raise ValueError("stack has no problems; pass some")
    return Stacked(problems[0], problems)


@dataclass(frozen=True)
class Stacked(Transformed):
    """The `parts` side by side. `inner` is the first, and answers for what they have in common."""

    parts: tuple[Problem, ...]
    names: tuple[str, ...] | None = dataclasses.field(default=None, repr=False)
    tag = "Stacked"

    def __post_init__(self) -> None:
        if len({(p.size(0), p.refinement, p.dimension(0), p.dimension(1)) for p in self.parts}) > 1:
            raise ValueError(
                f"the {len(self.parts)} problems cannot share normals; pass some with the same "
                "levels and the same number of normals on each, as by an equal steps="
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(math.prod(part.shape) for part in self.parts),)

    @functools.cached_property
    def facts(self) -> Facts:
        parts = [part.facts for part in self.parts]
        joined = {name: functools.partial(self._joined, name) for name in ("floor", "spike")}
        return Facts(parts, **joined, labels=self._labels, single_precision=False)

    def _joined(self, fact: str) -> np.ndarray:
        each = ((getattr(part.facts, fact), math.prod(part.shape)) for part in self.parts)
        return np.concatenate([np.broadcast_to(value, outputs) for value, outputs in each])

    def directions(self, level: int) -> Directions:
        return max((part.directions(level) for part in self.parts), key=lambda found: found.size)

    def cost(self, level: int, depth: int) -> float:
        return sum(part.cost(level, depth) for part in self.parts)

    def layout(self, level: int) -> Layout:
        lanes, numbers = zip(*(part.layout(level) for part in self.parts), strict=True)
        return Layout(min(lanes), max(numbers))

    @property
    def inners(self) -> tuple[Problem, ...]:
        return self.parts

    def _labels(self) -> tuple[str, ...] | None:
        if self.names or not any(part.facts.labels for part in self.parts):
            return self.names
        each = [part.facts.labels or [""] * math.prod(part.shape) for part in self.parts]
        return tuple(label or str(k) for k, label in enumerate(itertools.chain(*each)))

    def with_inner(self, change: Callable[[Problem], Problem]) -> "Stacked":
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
