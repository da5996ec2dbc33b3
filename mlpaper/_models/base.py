"""What a model offers: named schemes, each a compiled step over a tile of paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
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
    logarithmic
        Whether it steps the assets' logarithms, which are then linear along `asset_directions`.
    asset_directions
        Orthonormal rows: combinations of factors that move the assets but no other state, so that
        paths are smooth along them. None if all do.
    growths
        If a step multiplies each asset by a + b·y, when the normals move y·shift along
        `asset_directions`: an `advance` that writes a and b after x's states, by asset and step.
    blend
        A weight and a second scheme, on the same normals, whose expectation is mixed in.
    links
        For a precision, the addresses of the kernels that `advance` calls.
    wrapped
        The scheme that this one steps and watches. Even on a coarse grid it is then given the
        finest grid's normals, and sums them itself.
    """

    advance: Advance
    parameters: np.ndarray
    initial: np.ndarray
    factors: int
    weak_order: float
    strong_order: float
    random: bool
    arithmetic: float = 0.05
    logarithmic: bool = False
    asset_directions: np.ndarray | None = None
    growths: Advance | None = None
    blend: "tuple[float, Scheme] | None" = None
    links: Callable[[Any], list[int]] = lambda dtype: []
    wrapped: "Scheme | None" = None

    def parts(self) -> list[tuple[float, "Scheme"]]:
        return [(1 - self.blend[0], self), self.blend] if self.blend else [(1.0, self)]

    def linked(self, dtype: Any) -> np.ndarray:
        """What the kernel reads: the links, the parameters, then the same of a wrapped scheme."""
        wrapped: Any = self.wrapped.linked(dtype) if self.wrapped else []
        return np.concatenate([self.links(dtype), self.parameters, wrapped])


class Model(ABC):
    schemes: ClassVar[tuple[str, ...]]
    """The names that `discretise` accepts; the first is the default."""

    first_is_the_asset: ClassVar[bool] = False
    """Whether a payoff without `on` is written on the first of several components."""
    rate: float

    @property
    def assets(self) -> int:
        return 1

    @property
    def names(self) -> tuple[Any, ...] | None:
        """The assets' names, in order, if its parameters had labels."""
        return getattr(self, "_names", None)

    @abstractmethod
    def discretise(self, scheme: str) -> Scheme: ...

    @abstractmethod
    def stable_steps(self, scheme: str, maturity: float) -> int:
        """The fewest steps whose paths resemble the model's. Coarser grids are no evidence."""

    def first_steps(self, scheme: str, maturity: float) -> int:
        """A good guess at the cheapest level 0."""
        return self.stable_steps(scheme, maturity)

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        """Those worth a trial, the likeliest first."""
        return self.schemes[::-1]

    def safe_scheme(self, maturity: float) -> str:
        """The default, unless its paths can explode."""
        return self.schemes[0]

    def least_order(self, scheme: str, maturity: float) -> float:
        """The lowest weak order that the coefficients leave possible."""
        return 1.0

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        """How much shocks at these times move the end value, a row a factor; None if all alike."""
        return None

    def rough(self, maturity: float) -> bool:
        """Whether the asset's own coefficients may have a jump or an infinite slope."""
        return False

    def may_explode(self, maturity: float) -> bool:
        """Whether some of the equation's own paths reach infinity by then."""
        return False

    def infinite_variance(self, maturity: float) -> str | None:
        """Why an asset has no second moment, if that is known."""
        return None

    def caveat(self, scheme: str, maturity: float) -> str | None:
        """An error of the scheme that finer steps do not remove, if it has one."""
        return None
