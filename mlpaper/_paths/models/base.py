"""What a model offers: named schemes, each a formula for one step, and facts about its paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..._compiler.formulas.coefficient import Coefficient
from ..._compiler.formulas.machine import Formulas, Machine
from ..._compiler.formulas.nodes import Value
from .boundaries import Boundary
from .curves import raised
from .jumps import Jumps
from .timeline import Label, Timeline

_NO_NUMBERS = "drift", "diffusion", "breaks", "jumps", "absorb", "reflect"


@dataclass(frozen=True, kw_only=True)
class Properties:
    """What a scheme declares itself to be. The defaults describe Euler's scheme.

    Code that treats schemes differently asks for one of these, and never for a scheme's name.

    Attributes
    ----------
    weak_order, strong_order
        The orders for smooth coefficients and payoffs. `tests/test_schemes.py` fits them. For an
        exact scheme they describe what is left: the error of an average over time.
    exact
        True if steps of any length have the model's own law.
    brownian
        True if the noises are the increments of the model's Brownian motions. Otherwise the scheme
        says nothing of the path between grid points.
    implicit
        True if the drift is stepped implicitly.
    positive
        True if the assets cannot become negative.
    logarithmic
        True if the scheme steps the assets' logarithms. Between grid points a path is then a
        Brownian bridge in the logarithm.
    conditionally_gaussian
        True if the scheme is built to keep the first asset normal or lognormal, given the paths of
        the other states, whenever the model's asset is.
    antithetic
        True if a path is best averaged with its antithetic twin, whose fine increments are
        reversed within each coarse step. That cancels the leading term that the step omits.
    singular_at_zero
        True if a step that starts near zero has a pole in its density, or an atom.
    bends_its_noise
        True if the first asset's step may stop or turn its noise, so that it is no free bridge.
    """

    weak_order: float = 1.0
    strong_order: float = 0.5
    exact: bool = False
    brownian: bool = True
    implicit: bool = False
    positive: bool = False
    logarithmic: bool = False
    conditionally_gaussian: bool = False
    antithetic: bool = False
    singular_at_zero: bool = False
    bends_its_noise: bool = False


@dataclass(frozen=True)
class Scheme(Properties):
    """A discretised model: its formulas, its `Properties`, and what depends on its parameters.

    Attributes
    ----------
    machine
        The formulas for the first state and for one step.
    random
        False if the paths do not depend on the normals.
    asset_directions
        Orthonormal rows: the combinations of noises that move the assets but no other state, so
        that paths are smooth along them. None if every combination is of that kind.
    own_noises
        For each asset, the weights of the noises whose shift moves only that asset, and always
        upwards. None if there are no such noises.
    volatilities
        The volatility of the first asset's logarithm over a step, for each noise. The bridge
        within the step uses them. None if they are to be measured on the step's formula.
    blend
        A weight and a second scheme, on the same normals, whose expectation is mixed in.
    hidden
        The parameters that cannot be differentiated through the formulas, since they also decide
        a table or the choice of formula, or since the derivative is infinite.
    switching
        The hidden parameters that lie close to a value at which the scheme changes its formula.
        Even a finite difference in one of them is unreliable.
    recorded
        True if the machine keeps more of a path than its end.
    """

    machine: Machine
    random: bool = True
    asset_directions: np.ndarray | None = None
    own_noises: list[dict[int, Value]] | None = None
    volatilities: list[Value] | None = None
    blend: "tuple[float, Scheme] | None" = None
    hidden: tuple[str, ...] = ()
    switching: tuple[str, ...] = ()
    recorded: bool = False

    @property
    def factors(self) -> int:
        """The number of normals that a step takes."""
        return self.machine.factors

    @property
    def own_directions(self) -> np.ndarray:
        """`asset_directions`, or the identity matrix if every combination qualifies."""
        return np.eye(self.factors) if self.asset_directions is None else self.asset_directions

    def parts(self) -> list[tuple[float, "Scheme"]]:
        """The schemes whose expectations are summed, each with its weight."""
        return [(1 - self.blend[0], self), self.blend] if self.blend else [(1.0, self)]


class Process(ABC):
    """A stochastic differential equation. The first `assets` states are what payoffs can see."""

    schemes: ClassVar[tuple[str, ...]]
    """The names that `discretise` accepts. The first is the default."""
    first_is_the_asset: ClassVar[bool] = False
    """True if a payoff without `on` is written on the first of several components."""
    rate: Any
    """A number or a `Curve`, which discounts payoffs."""
    jumps: Jumps | None = None

    @property
    def boundaries(self) -> tuple[Boundary, ...]:
        """The boundaries of the first component, the lower one first."""
        return ()

    @property
    def assets(self) -> int:
        return 1

    @property
    def names(self) -> tuple[Hashable, ...] | None:
        """The assets' names, in order, if the parameters had labels."""
        return None

    @property
    def numbers(self) -> dict[str, object]:
        """The arguments that a derivative can be taken by."""
        assert is_dataclass(self)
        absent = _NO_NUMBERS + ("correlation",) * (self.assets == 1)
        return {
            f.name: getattr(self, f.name) for f in fields(self) if f.repr and f.name not in absent
        }

    @property
    def shared(self) -> tuple[str, ...]:
        """Those of the `numbers` that belong to no one asset."""
        return ("rate",)

    def moved(self, label: Label, step: float) -> Self:
        """A copy with `step` added to one number."""
        assert is_dataclass(self)
        value = getattr(self, label.name)
        if not isinstance(value, tuple) and (self.assets == 1 or label.name in self.shared):
            return replace(self, **{label.name: raised(value, label.point, step)})
        values = list(value) if isinstance(value, tuple) else [value] * self.assets
        values[label.asset or 0] = raised(values[label.asset or 0], label.point, step)
        return replace(self, **{label.name: values})

    @abstractmethod
    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        """The formulas of the named scheme, on a grid that holds the timeline's knots."""

    def jump(self, timeline: Timeline) -> Formulas:
        """The states that `jumps` change, as formulas of `HAS_JUMPED` and `SIZE`."""
        return {}

    def change_times(self, maturity: float) -> np.ndarray:
        """The times at which a coefficient changes suddenly."""
        return np.empty(0)

    @property
    def functions(self) -> tuple[Coefficient, ...]:
        """The coefficients that the user wrote as Python functions."""
        return ()

    def with_functions(self, change: Callable[[Coefficient], Coefficient]) -> Self:
        """A copy in which `change` has been applied to each of `functions`."""
        return self

    def check_functions(self, maturity: float) -> None:  # noqa: B027
        """Compare each compiled function with the user's original, on states that paths visit."""

    @abstractmethod
    def stable_steps(self, scheme: str, maturity: float) -> int:
        """The fewest steps whose paths resemble the model's.

        Levels on coarser grids say nothing about the bias.
        """

    def first_steps(self, scheme: str, maturity: float) -> int:
        """A guess at the number of steps on level 0 that makes a run cheapest."""
        return self.stable_steps(scheme, maturity)

    @abstractmethod
    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        """The schemes that are worth a trial, with the one most likely to be fastest first."""

    def safe_scheme(self, maturity: float) -> str:
        """The default scheme, or another if the default would explode or keep a hidden bias."""
        return self.schemes[0]

    @property
    def positive_scheme(self) -> str | None:
        """A scheme whose prices stay positive, if the model's own prices do."""
        return None

    @property
    def dates_scheme(self) -> str | None:
        """A scheme that is `exact` but not `brownian`, and so serves only payoffs on dates."""
        return None

    def fine_scheme(self, maturity: float) -> str | None:
        """A cheaper scheme than the likeliest, for a grid that many dates have made fine."""
        return None

    def differentiable_scheme(self, scheme: str, maturity: float) -> str:
        """The variant of a scheme to use for pathwise derivatives."""
        return scheme

    def least_order(self, scheme: str, maturity: float) -> float:
        """The lowest weak order that the scheme may have with these coefficients."""
        return 1.0

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        """How much a shock at each time moves the first asset's end value, over (noise, time).

        None if all times count alike.
        """
        return None

    def means(self, times: np.ndarray) -> np.ndarray | None:
        """The exact expectations over (time, asset), if they are known. The times increase."""
        return None

    def rough(self, maturity: float) -> bool:
        """True if the asset's own coefficients may have a jump or an infinite slope."""
        return False

    def may_explode(self, maturity: float) -> bool:
        """True if some solutions of the equation itself reach infinity before the maturity."""
        return False

    def infinite_variance(self, maturity: float) -> str | None:
        """The reason why an asset has no second moment, if that is known to be so."""
        return None

    def flaw(self, maturity: float) -> str | None:
        """The reason why no grid will give this model's expectations, if there is one."""
        return None

    def caveat(self, scheme: str, maturity: float) -> str | None:
        """A description of any error of the scheme that finer steps do not remove."""
        return None
