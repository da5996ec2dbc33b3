"""What every payoff offers, and those that are a function of one statistic and a strike."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .. import _checks as check
from .._formulas.nodes import Node, Value, given, state
from .._formulas.user_function import UserFunction
from .._models.base import Model
from .kinks import Kink, Profile, kink
from .path import Path
from .statistics import Statistic


class Payoff(ABC):
    on: Statistic | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def event_times(self) -> tuple[float, ...]:
        """Those that the grid must hold."""
        return ()

    @property
    def exact(self) -> bool:
        """Whether exact steps give it its own law, however few they are."""
        return True

    @property
    def bounded(self) -> bool:
        """Whether it is known to be."""
        return False

    def aligned(self, model: Model) -> "Payoff":
        """The same, with whatever it holds for each asset in the model's order."""
        return self

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        """The user's own."""
        return ()

    def with_functions(self, change: Callable[[Any], Any]) -> Self:
        return self

    def fit(self, model: Model, maturity: float) -> None:  # noqa: B027
        """Raise if it makes no sense for them."""

    @abstractmethod
    def underlying(self, path: Path) -> list[Node]:
        """What it acts on."""

    @abstractmethod
    def value(self, path: Path, underlying: list[Node]) -> Value:
        """What it pays, discounted."""

    @abstractmethod
    def kink(self, underlying: list[Node], value: Node) -> Kink | str:
        """For smoothing; or why there is none to integrate over."""


class Option(Payoff):
    """A function of the statistic `on`, at one strike or at many."""

    strike: Any

    def __post_init__(self) -> None:
        check.assign(self, strike=check.numbers("strike", self.strike))
        self._check_statistic()

    def _check_statistic(self) -> None:
        if self.on is not None:
            check.instance("on", self.on, Statistic, "such as Basket([0.5, 0.5]) or Max()")

    @abstractmethod
    def pays(self, x: Node, strike: Value) -> Any:
        """At maturity."""

    @functools.cached_property
    def profile(self) -> Profile:
        found = kink(self.pays(state(0), 0.0))
        assert isinstance(found, Kink)
        return found.profile

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.strike)

    @property
    def parameters(self) -> np.ndarray:
        """What preintegration reads: the profile, then the strikes."""
        return np.append(self.profile, self.strike)

    @property
    def event_times(self) -> tuple[float, ...]:
        return self.on.event_times if self.on else ()

    @property
    def exact(self) -> bool:
        return not self.on or self.on.exact

    @property
    def bounded(self) -> bool:
        return not self.profile.slope

    def aligned(self, model: Model) -> Payoff:
        on = self.on and self.on.aligned(model)
        return self if on is self.on else replace(self, on=on)  # type: ignore[type-var]

    def fit(self, model: Model, maturity: float) -> None:
        if self.on:
            self.on.fit(model, maturity)
        elif model.assets > 1 and not model.first_is_the_asset:
            raise ValueError(
                f"payoff={self!r} does not say which of {model.assets} assets it is written on; "
                "pass on=Basket(weights), on=Max() or on=Min()"
            )

    def underlying(self, path: Path) -> list[Node]:
        return [self.on.formula(path) if self.on else path.assets[0]]

    def value(self, path: Path, underlying: list[Node]) -> Value:
        return path.discount() * self.pays(underlying[0], given(np.atleast_1d(self.strike)))

    def kink(self, underlying: list[Node], value: Node) -> Kink | str:
        return Kink(underlying[0], self.strike, self.profile)
