"""A model and a payoff put together, and compiled once for all the copies of a problem."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from .._compiler.formulas.machine import Machine
from .._compiler.formulas.nodes import Node, as_node
from .._compiler.kernel import Portable
from .even_grids import interpolating
from .models.base import Process, Scheme
from .models.timeline import Timeline
from .payoffs.base import Payoff
from .payoffs.exits import ConfinedPath, ExitTime
from .payoffs.options import Density
from .payoffs.path import Path
from .payoffs.terminal import Function

Made = TypeVar("Made")


class Priced(NamedTuple):
    """A payoff under one scheme. A scheme that blends two others has one of these for each.

    The outputs of `scheme.machine` are the discounted payments. For a density or a Python function
    they are the `underlying` quantities instead, since the payoff is computed outside the machine.
    """

    weight: float
    scheme: Scheme
    underlying: list[Node]
    discount: Node

    def giving(self, outputs: list[Node]) -> Machine:
        """The machine with other outputs."""
        return replace(self.scheme.machine, outputs=tuple(outputs), columns=1)


Terms = tuple[float, bool, bool]
"""The maturity, whether to discount, and whether to use the even grids of old saved runs."""


class Pricing(Portable):
    """The formulas and kernels that are shared by all copies of a `Paths` on other grids."""

    def __init__(self, model: Process, payoff: Payoff | Function, terms: Terms) -> None:
        self.model, self.payoff, self.terms = model, payoff, terms

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        """The result of `make()`, which is cached under `key`."""
        if key not in self._made:
            self._made.setdefault(key, make())  # threads that race must all get the same object
        return self._made[key]

    def forget(self) -> None:
        """Empty the cache, because the formula of a user's function has changed."""
        vars(self).pop("_made", None)

    @functools.cached_property
    def _made(self) -> dict[Hashable, Any]:
        return {}

    @functools.cached_property
    def events(self) -> Timeline:
        """The payoff's dates, and the times at which the model's coefficients jump."""
        maturity, dates = self.terms[0], getattr(self.payoff, "event_times", ())
        return Timeline(maturity, dates, self.model.change_times(maturity))

    @functools.cached_property
    def timeline(self) -> Timeline:
        """The times that every grid holds. Old saved runs had none but the maturity."""
        maturity, _, released = self.terms
        return Timeline(maturity) if released else self.events

    def priced(self, scheme: str) -> list[Priced]:
        def make() -> list[Priced]:
            parts = self.model.discretise(scheme, self.timeline).parts()
            return [self._priced(*part) for part in parts]

        return self.once(("priced", scheme), make)

    def _priced(self, weight: float, scheme: Scheme) -> Priced:
        payoff, (_, discount, released) = self.payoff, self.terms
        if released and isinstance(payoff, Payoff) and payoff.event_times:
            payoff = interpolating(payoff)
        density = isinstance(payoff, Density)
        terms = scheme, self.model, self.timeline, discount and not density
        if self.model.boundaries:
            path: Path = ConfinedPath(*terms, weighted=isinstance(payoff, ExitTime))
        else:
            path = Path(*terms, levelled=not released)
        joint = isinstance(payoff, Density) and payoff.is_joint(self.model)
        outputs = underlying = path.assets
        if isinstance(payoff, Payoff) and not joint:
            outputs = underlying = [as_node(x) for x in payoff.underlying(path)]
        columns = 1
        if isinstance(payoff, Payoff) and not density:
            outputs, columns = [as_node(payoff.value(path, underlying))], math.prod(payoff.shape)
        scheme = path.scheme()
        machine = replace(scheme.machine, outputs=tuple(outputs), columns=columns)
        scheme = replace(scheme, machine=machine)
        return Priced(weight, scheme, underlying, as_node(path.discount()))
