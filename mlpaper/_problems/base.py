"""The one protocol that every estimator samples."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from .._jit.memory import Scratch
from .._random.stream import Stream

BlockFunction = Callable[[int], np.ndarray]
"""Evaluates the stream's current block of so many samples.

Returns an array of shape (2, outputs, stream.capacity) in the stream's precision: the fine
outputs, then the coarse ones. Level 0 has the fine ones only. The next call overwrites it.
"""


class Problem(ABC):
    """An expectation, approached through levels whose size grows by `refinement` each."""

    size_name: ClassVar[str] = "steps"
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
    def cost(self, level: int) -> float:
        """The declared work of one sample, fine and coarse together, in path steps."""

    @abstractmethod
    def is_random(self, level: int) -> bool:
        """False only if every sample of the level is known to be the same."""

    @abstractmethod
    def starting_at(self, size: int) -> "Problem":
        """The same problem with a level 0 of this size."""

    @abstractmethod
    def block_function(self, level: int, stream: Stream, scratch: Scratch) -> BlockFunction:
        """Set up the evaluation of a level on the normals of `stream`."""
