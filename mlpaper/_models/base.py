"""What a model offers: named schemes, each a compiled step over a tile of paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._jit.compiler import Kernel

Advance = Callable[[Any, bool], Kernel]
"""A kernel `(parameters, t, h, scale, x, z, shift, steps, lanes)`, by precision and use of `shift`.

It takes `steps` steps of size `h` from time `t`, in place. `x` has a row for each state
variable, the assets first. `z` has a row for each step and factor, and `shift` one for each factor
or is None. `scale * (z + shift)` are the increments of independent Brownian motions.
"""


@dataclass(frozen=True)
class Scheme:
    """A discretised model.

    Attributes
    ----------
    random
        False if the paths do not depend on the normals.
    arithmetic
        The declared work of one step, where drawing one normal is 1.
    asset_directions
        Orthonormal rows: combinations of factors that move the assets but no other state, so that
        paths are smooth along them. None if all do.
    blend
        (weight, parameters, initial state) of a second run whose expectation is mixed in.
    """

    advance: Advance
    parameters: np.ndarray
    initial: np.ndarray
    factors: int
    weak_order: float
    strong_order: float
    random: bool
    arithmetic: float = 0.05
    asset_directions: np.ndarray | None = None
    blend: tuple[float, np.ndarray, np.ndarray] | None = None

    def parts(self) -> list[tuple[float, "Scheme"]]:
        if self.blend is None:
            return [(1.0, self)]
        weight, parameters, initial = self.blend
        return [(1 - weight, self), (weight, replace(self, parameters=parameters, initial=initial))]


class Model(ABC):
    schemes: ClassVar[tuple[str, ...]]
    """The names that `discretise` accepts; the first is the default."""

    rate: float

    @property
    def assets(self) -> int:
        return 1

    @abstractmethod
    def discretise(self, scheme: str) -> Scheme: ...

    def caveat(self, scheme: str, maturity: float) -> str | None:
        """An error of the scheme that finer steps do not remove, if it has one."""
        return None
