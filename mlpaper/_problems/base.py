"""The one protocol that every estimator samples."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._formulas.user_function import UserFunction
from .._jit.callback import raise_callback_error
from .._jit.compiler import Portable
from .._jit.memory import Scratch
from .._random.directions import Directions
from .._random.given import GivenStream
from .._random.stream import Stream, tile_lanes

BlockFunction = Callable[[int], np.ndarray]
"""Evaluates the stream's current block of so many samples.

Returns an array of shape (depth, outputs, stream.capacity): the outputs of the level, then those
of coarser levels on the same normals. The next call overwrites it.
"""


class Problem(Portable, ABC):
    """An expectation, approached through levels whose size grows by `refinement` each."""

    size_name: ClassVar[str] = "steps"
    takes_normals: ClassVar[bool] = True
    dear: ClassVar[bool] = False
    """Whether samples are too dear for scouts and rehearsals, and so few that it shows."""
    first_samples: ClassVar[int] = 512
    later_samples: ClassVar[int] = 512
    """Those with which the first levels start; and one that is added, which has those to go by."""
    refinement: int

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the value; () for one number."""

    @property
    @abstractmethod
    def weak_order(self) -> float:
        """The order at which the bias should fall with the size. Drivers trust no higher one."""

    @abstractmethod
    def size(self, level: int) -> int:
        """How finely a level resolves the problem, such as its number of time steps."""

    @abstractmethod
    def dimension(self, level: int) -> int:
        """How many normals one sample takes."""

    @abstractmethod
    def cost(self, level: int, depth: int) -> float:
        """The declared work of one sample of `depth` levels, where drawing one normal is 1."""

    @abstractmethod
    def is_random(self, level: int) -> bool:
        """False only if every sample of the level is known to be the same."""

    @abstractmethod
    def starting_at(self, size: int) -> "Problem":
        """The same problem with a level 0 of this size."""

    @abstractmethod
    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        """Set up the evaluation of `depth` levels, from `level` down, on `stream`'s normals."""

    def require_normals(self, what: str) -> None:
        """Raises if it cannot be evaluated on whatever normals `what` would choose."""
        return

    @property
    def finest(self) -> int | None:
        """The last level of a ladder that ends, whose mean is then the answer."""
        return None

    @property
    def converges(self) -> bool:
        """False if the levels are just models, whose differences need not fall."""
        return True

    @property
    def cost_unit(self) -> str:
        return "steps"

    @property
    def has_kink(self) -> bool:
        """Whether the outputs are known not to be smooth functions of the normals."""
        return False

    @property
    def is_analytic(self) -> bool:
        """Whether they are known to hide no jump, so that one which does not vary is constant."""
        return False

    @property
    def caveat(self) -> str | None:
        """A warning of an error that no level removes, and that the error bar cannot show."""
        return None

    @property
    def flaw(self) -> str | None:
        """Why the problem is probably not the one that was meant. No run of it converges."""
        return None

    @property
    def calls_python(self) -> bool:
        """Whether a sample runs the user's own Python, which a worker may run differently."""
        return False

    @property
    def hit_size(self) -> float:
        """About how large the output would be, if it has been zero so far and then is not."""
        return np.inf

    @property
    def accuracy(self) -> float:
        """The relative error of its own arithmetic, which no number of samples averages away."""
        return 1e-14

    @property
    def floor(self) -> np.ndarray | float:
        """The same in absolute terms, for each output."""
        return 0.0

    @property
    def unbiased(self) -> bool:
        """Whether every level is known to have the limit's own expectation."""
        return False

    @property
    def least_order(self) -> float:
        """The lowest order at which the bias might fall, for all that is known of the problem."""
        return self.weak_order

    @property
    def stable_size(self) -> int:
        """The least size at which a level resembles the limit. Smaller ones are no evidence."""
        return 1

    @property
    def infinite_variance(self) -> str | None:
        """Why the output has no variance, and what to do, if that is known."""
        return None

    @property
    def conditioned(self) -> bool:
        """Whether an output is a mean given the grid's points, so that finer grids spread it."""
        return False

    @property
    def lookout_size(self) -> int:
        """A size, cheap enough to scout, whose tails are the limit's; 0 if none is known."""
        return 0

    @property
    def held_whole(self) -> bool:
        """Whether all the normals of a sample are in memory at once."""
        return True

    def numbers_held(self, level: int) -> int:
        """The normals of a sample that is held whole, with any that it makes from its own."""
        return self.dimension(level)

    def stabilised(self) -> "Problem":
        """The same problem, with a scheme whose paths cannot explode if that was left open."""
        return self

    @property
    def labels(self) -> tuple[str, ...] | None:
        """A name for each output, if they have names."""
        return None

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        """Those of the user's that are traced, or were tried."""
        return ()

    def in_python(self) -> "Problem":
        """The same problem with those run as they are, so that they raise where they fail."""
        return self

    def as_released(self) -> "Problem":
        """The same problem as the first release sampled it, for that release's saved runs."""
        return self

    def cheap_cost(self, level: int, depth: int, normal: float) -> float:
        """The same on approximate normals, each of which costs `normal`."""
        return self.cost(level, depth) - (1 - normal) * self.dimension(level)

    def shaped(self, outputs: np.ndarray) -> Any:
        """A flat array of outputs as the user sees it: a float, or an array."""
        return outputs.reshape(self.shape) if self.shape else float(outputs[0])

    def lanes(self, level: int) -> int:
        """How many samples its kernel takes at a time."""
        return tile_lanes(self.dimension(level))

    def by_importance(self, level: int, normals: np.ndarray) -> np.ndarray:
        """The level's normals, from as many others whose first rows matter most."""
        return normals

    def directions(self, level: int) -> Directions:
        """Along which drifts and scouts move the normals."""
        return Directions(self.dimension(level))

    def tuned(self, level: int, depth: int, tuning: "Tuning") -> tuple["Problem", float]:
        """This problem fitted to one term, and the work of fitting it."""
        return self, 0.0

    def remarks(self) -> dict[str, np.ndarray]:
        """What a result should show of a tuned problem."""
        return {}

    def for_extrapolation(self, order: int) -> "Problem":
        """The same problem, told that each level will be asked for with so many more below it."""
        return self

    def for_quadrature(self) -> "Problem":
        """The same problem, without any short cut that only random sampling makes up for."""
        return self

    def evaluate(self, level: int, normals: np.ndarray, depth: int = 1) -> np.ndarray:
        """Outputs of shape (depth, outputs, samples), for normals of shape (dimension, samples)."""
        return self.evaluator(level, normals.shape[1], Scratch(), depth)(normals)

    def evaluator(
        self, level: int, capacity: int, scratch: Scratch, depth: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        """`evaluate`, set up once for many blocks. Each overwrites the outputs of the last."""
        stream = GivenStream(self.dimension(level), capacity, self.lanes(level), scratch)
        function = self.block_function(level, stream, scratch, depth)

        def evaluate(normals: np.ndarray) -> np.ndarray:
            samples = stream.give(normals)
            values = function(samples)[..., :samples]
            raise_callback_error()
            return values

        return evaluate


class Tuning(NamedTuple):
    """What fitting a problem to a term can draw on."""

    below: Problem | None
    """The nearest term's fitted problem."""
    planned: int
    """About how many samples will be taken."""
    key: np.ndarray
    """That of a random stream which nothing else uses."""
    afford: Callable[[float], None]
    """Raises if so much more work would pass the run's limit."""
    tolerance: Callable[[np.ndarray], np.ndarray] = np.ones_like
    """The error that is allowed in outputs of these means."""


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
    """For a problem that has only a fine and a coarse output."""
    if depth > 2:
        raise ValueError(
            "richardson needs more levels at once than this problem offers; pass richardson=0, or "
            "richardson=1 with steps"
        )
    return depth
