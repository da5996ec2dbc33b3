"""The interface of payoffs, and `Option`: a function of one statistic and a strike."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from ... import _checks as check
from ..._compiler.formulas.nodes import Node, Value, given, state
from ..._compiler.formulas.user_function import UserFunction
from ..models.base import Process
from ..models.curves import Floats
from .kinks import Kink, Profile, kink
from .path import Path
from .statistics import Functional, Statistic

Strikes = float | Floats


class Payoff(Functional):
    """What a path pays, as a formula. `shape` is that of one path's outputs."""

    on: Statistic | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def bounded(self) -> bool:
        """True if the payoff is known to be bounded."""
        return False

    @property
    def functions(self) -> tuple[UserFunction, ...]:
        """The parts of the payoff that the user wrote as Python functions."""
        return ()

    def with_functions(self, change: Callable[[UserFunction], UserFunction]) -> Self:
        """A copy in which `change` has been applied to each of `functions`."""
        return self

    @abstractmethod
    def underlying(self, path: Path) -> list[Node]:
        """The quantities of the path that `value` is a function of."""

    @abstractmethod
    def value(self, path: Path, underlying: list[Node]) -> Value:
        """The discounted payment."""

    @abstractmethod
    def kink(self, underlying: list[Node], value: Node) -> Kink | str:
        """The one kink or jump that smoothing integrates over, or the reason why there is none."""


class Option(Payoff):
    """A function of the statistic `on`, at one strike or at many."""

    strike: Strikes

    def __post_init__(self) -> None:
        check.assign(self, strike=check.numbers("strike", self.strike))
        self._check_statistic()

    def _check_statistic(self) -> None:
        if self.on is not None:
            check.instance("on", self.on, Statistic, "such as Basket([0.5, 0.5]) or Max()")

    @abstractmethod
    def pays(self, x: Node, strike: Value) -> Node:
        """The payment at maturity, where `x` is the statistic."""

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
        """The profile followed by the strikes, as the preintegration kernel reads them."""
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

    def aligned(self, model: Process) -> Self:
        on = self.on and self.on.aligned(model)
        return self if on is self.on else replace(self, on=on)  # type: ignore[type-var]

    def fit(self, model: Process, maturity: float) -> None:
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
