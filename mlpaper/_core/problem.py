"""The one protocol that every estimator samples.

A problem is a ladder of approximations P₀, P₁, … to an output P, whose expectation is wanted. Each
is a function of standard normals. A sample of *depth* 1 is the output of one level. A sample of
depth 2 is the pair (Pₗ, Pₗ₋₁) on the same normals, and Richardson extrapolation asks for more.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._compiler.callback import raise_callback_error
from .._compiler.kernel import Portable
from .._compiler.memory import Scratch
from .._random.directions import Directions
from .._random.given import GivenStream
from .._random.stream import Stream, tile_lanes
from .facts import FACT_NAMES, Facts

BlockFunction = Callable[[int], np.ndarray]
"""A function that evaluates the stream's current block, given its number of samples.

It returns an array of shape (depth, outputs, stream.capacity): the outputs of the level, then those
of coarser levels on the same normals. Only the first columns are filled, one for each sample. The
array must be contiguous. The caller may write to it, and the next call overwrites it. The normals
of `stream.draw_block()` are not the function's own, and it must not write to them.
"""


class Layout(NamedTuple):
    """How the samples of a level lie in memory."""

    lanes: int
    """How many samples are worked on at a time."""
    numbers: int
    """The normals of one sample, with any that it makes from those that it draws."""


class Needs(NamedTuple):
    """What a run asks of a problem's form. None of these changes the expectation."""

    stable: bool = False
    """A scheme whose paths cannot explode, unless the user has named one."""
    in_python: bool = False
    """The user's functions run as they were written, so that they raise where they fail."""
    extrapolation: int = 0
    """Each level will be asked for together with so many more below it."""


class Tuning(NamedTuple):
    """What a problem can draw on when it is fitted to one level."""

    below: "Problem | None"
    """The problem as it was fitted to the nearest level."""
    planned: int
    """About how many samples will be taken."""
    key: np.ndarray
    """The key of a random stream that nothing else uses."""
    afford: Callable[[float], None]
    """A function that raises if so much more work would pass the run's limit."""
    tolerance: Callable[[np.ndarray], np.ndarray] = np.ones_like
    """The error that is allowed in outputs with given means."""


class Problem(Portable, ABC):
    """An expectation, approached through levels whose size grows by `refinement` each."""

    refinement: int

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the value: () for one number."""

    @functools.cached_property
    def facts(self) -> Facts:
        """What is known of the problem without sampling it."""
        return Facts()

    @abstractmethod
    def size(self, level: int) -> int:
        """How finely a level resolves the problem, such as its number of time steps."""

    @abstractmethod
    def dimension(self, level: int) -> int:
        """How many normals one sample takes."""

    @abstractmethod
    def cost(self, level: int, depth: int) -> float:
        """The declared work of one sample of `depth` levels. Drawing one normal costs 1."""

    @abstractmethod
    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        """Set up the evaluation of `depth` levels, from `level` down, on the stream's normals.

        `scratch.take(shape)` gives working memory that lasts as long as the function is in use.
        """

    @abstractmethod
    def starting_at(self, size: int) -> "Problem":
        """The same problem with a level 0 of this size."""

    def layout(self, level: int) -> Layout:
        dimension = self.dimension(level)
        return Layout(tile_lanes(dimension), dimension)

    def directions(self, level: int) -> Directions:
        """The combinations of the normals along which drifts and scouts seek rare events."""
        return Directions(self.dimension(level))

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        """An orthogonal map to the level's normals, from others whose first rows matter most.

        Sobol' points and sparse grids go through it. For paths it is the Brownian bridge.
        """
        return normals

    def adapted(self, needs: Needs) -> "Problem":
        """The problem in a form that meets these needs. It is itself if it meets them already."""
        return self

    def for_quadrature(self) -> "Problem":
        """The same problem, without any short cut whose error only random sampling averages out."""
        return self

    def tuned(self, level: int, depth: int, tuning: Tuning) -> tuple["Problem", float]:
        """The problem fitted to one level before that is sampled, and the work of fitting it."""
        return self, 0.0

    def evaluate(self, level: int, normals: np.ndarray, depth: int = 1) -> np.ndarray:
        """Outputs of shape (depth, outputs, samples), for normals of shape (dimension, samples)."""
        return self.evaluator(level, normals.shape[1], Scratch(), depth)(normals)

    def evaluator(
        self, level: int, capacity: int, scratch: Scratch, depth: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        """`evaluate`, set up once for many blocks. Each block overwrites the last one's outputs."""
        stream = GivenStream(self.dimension(level), capacity, self.layout(level).lanes, scratch)
        function = self.block_function(level, stream, scratch, depth)

        def evaluate(normals: np.ndarray) -> np.ndarray:
            samples = stream.give(normals)
            values = function(samples)[..., :samples]
            raise_callback_error()
            return values

        return evaluate

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            # Programs written for the releases read facts as attributes: `problem.weak_order`.
            if name in FACT_NAMES:
                return getattr(self.facts, name)
            return object.__getattribute__(self, name)


def check_problem(problem: object) -> None:
    check.instance("problem", problem, Problem, "a problem, such as Paths(model, payoff)")


def require_normals(problem: Problem, what: str) -> None:
    """Raise unless `problem` is one that can be evaluated on the normals that `what` chooses."""
    check_problem(problem)
    if reason := problem.facts.why_no_normals:
        raise ValueError(reason.format(what=what))


def stabilised(problem: Problem) -> Problem:
    return problem.adapted(Needs(stable=True))


def stable_level(problem: Problem) -> int:
    """The coarsest level that resembles the limit."""
    level = 0
    while problem.size(level) < problem.facts.stable_size:
        level += 1
    return level


def shaped(problem: Problem, outputs: np.ndarray) -> Any:
    """A flat array of outputs as the user sees it: a float, or an array of the problem's shape."""
    return outputs.reshape(problem.shape) if problem.shape else float(outputs[0])


def weighted_sum(stream: Stream, parts: Sequence[tuple[float, BlockFunction]]) -> BlockFunction:
    """A linear combination of block functions, each evaluated on the same normals."""
    (first_weight, first), *others = parts

    def evaluate(samples: int) -> np.ndarray:
        out = first(samples)
        out[..., :samples] *= first_weight
        for weight, part in others:
            stream.rewind()
            out[..., :samples] += weight * part(samples)[..., :samples]
        return out

    return evaluate if others or first_weight != 1 else first


def at_most_two(depth: int) -> int:
    """The depth, checked for a problem that has only a fine and a coarse output."""
    if depth > 2:
        raise ValueError(
            "richardson needs more levels at once than this problem offers; pass richardson=0, or "
            "richardson=1 with steps"
        )
    return depth
