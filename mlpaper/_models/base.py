"""What a model offers: named schemes, each a formula for one step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from .._formulas.coefficient import Coefficient
from .._formulas.machine import Machine
from .._formulas.nodes import Value
from .timeline import Timeline


@dataclass(frozen=True)
class Scheme:
    """A discretised model.

    Attributes
    ----------
    random
        False if the paths do not depend on the normals.
    logarithmic
        Whether it steps the assets' logarithms, so that a path is a bridge in those.
    asset_directions
        Orthonormal rows: combinations of factors that move the assets but no other state, so that
        paths are smooth along them. None if all do.
    own_noises
        For each asset, the weights of the noises whose drift moves it alone, and always upwards.
        None if there are none.
    volatilities
        Of the first asset's logarithm over a step, on each noise, for the bridge within that step.
        None if they are to be measured on the step's formula.
    blend
        A weight and a second scheme, on the same normals, whose expectation is mixed in.
    hidden
        The parameters that matter in some way that the formulas do not show.
    recorded
        Whether it keeps more of a path than its end.
    """

    machine: Machine
    weak_order: float
    strong_order: float
    random: bool
    logarithmic: bool = False
    asset_directions: np.ndarray | None = None
    own_noises: list[dict[int, Value]] | None = None
    volatilities: list[Value] | None = None
    blend: "tuple[float, Scheme] | None" = None
    hidden: tuple[str, ...] = ()
    recorded: bool = False

    @property
    def factors(self) -> int:
        return self.machine.factors

    def parts(self) -> list[tuple[float, "Scheme"]]:
        return [(1 - self.blend[0], self), self.blend] if self.blend else [(1.0, self)]


class Model(ABC):
    schemes: ClassVar[tuple[str, ...]]
    """The names that `discretise` accepts; the first is the default."""

    first_is_the_asset: ClassVar[bool] = False
    """Whether a payoff without `on` is written on the first of several components."""
    rate: Any

    @property
    def assets(self) -> int:
        return 1

    @property
    def names(self) -> tuple[Any, ...] | None:
        """The assets' names, in order, if its parameters had labels."""
        return getattr(self, "_names", None)

    @abstractmethod
    def discretise(self, scheme: str, timeline: Timeline) -> Scheme: ...

    def jumps(self, maturity: float) -> np.ndarray:
        """The times at which a coefficient changes suddenly."""
        return np.empty(0)

    @property
    def functions(self) -> tuple[Coefficient, ...]:
        """The user's own."""
        return ()

    def with_functions(self, change: Callable[[Coefficient], Coefficient]) -> Self:
        return self

    def check_functions(self, maturity: float) -> None:  # noqa: B027
        """Compare their traces with the originals, on states that paths visit."""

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

    @property
    def positive_scheme(self) -> str | None:
        """One whose prices stay positive, if the model's own do."""
        return None

    @property
    def dates_scheme(self) -> str | None:
        """One that is exact on dates, but whose noises are no Brownian path between them."""
        return None

    def differentiable_scheme(self, scheme: str, maturity: float) -> str:
        """The variant of a scheme that exact derivatives take."""
        return scheme

    def least_order(self, scheme: str, maturity: float) -> float:
        """The lowest weak order that the coefficients leave possible."""
        return 1.0

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        """How much shocks at these times move the end value, a row a factor; None if all alike."""
        return None

    def means(self, times: np.ndarray) -> np.ndarray | None:
        """The exact expectations over (time, asset), if they are known. The times increase."""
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
