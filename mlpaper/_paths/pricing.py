"""A model and a payoff put together, and compiled once for all the copies of a problem."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from .._compiler.formulas.machine import Machine
from .._compiler.formulas.nodes import Node, as_node
from .._compiler.kernel import Portable
from .even_grids import interpolating
from .kernels import Kernels
from .models.base import Model, Scheme
from .models.timeline import Timeline
from .payoffs.base import Payoff
from .payoffs.options import Density
from .payoffs.path import Path

Made = TypeVar("Made")


class Priced(NamedTuple):
    """One scheme of a blend. Its machine's outputs are what is paid, or else the `underlying`."""

    weight: float
    scheme: Scheme
    underlying: list[Node]
    discount: Node

    def giving(self, outputs: list[Node]) -> Machine:
        return replace(self.scheme.machine, outputs=tuple(outputs), columns=1)


class Pricing(Portable):
    """If `released`, the grid holds no event times and bridges are not levelled, as at first."""

    def __init__(
        self, model: Model, payoff: Any, maturity: float, discount: bool, released: bool
    ) -> None:
        self.model, self.payoff, self._terms = model, payoff, (maturity, discount, released)

    def serves(self, model: Model, payoff: Any, *terms: Any) -> bool:
        return model is self.model and payoff is self.payoff and terms == self._terms

    def once(self, key: Any, make: Callable[[], Made]) -> Made:
        if key not in self._made:
            self._made.setdefault(key, make())
        return self._made[key]

    def forget(self) -> None:
        vars(self).pop("_made", None)

    @functools.cached_property
    def _made(self) -> dict[Any, Any]:
        return {}

    @functools.cached_property
    def events(self) -> Timeline:
        maturity = self._terms[0]
        return Timeline(
            maturity, getattr(self.payoff, "event_times", ()), self.model.jumps(maturity)
        )

    @functools.cached_property
    def timeline(self) -> Timeline:
        return Timeline(self._terms[0]) if self._terms[2] else self.events

    def priced(self, scheme: str) -> list[Priced]:
        def make() -> list[Priced]:
            return [
                self._priced(*part) for part in self.model.discretise(scheme, self.timeline).parts()
            ]

        return self.once(("priced", scheme), make)

    def kernels(self, scheme: str) -> list[tuple[float, Kernels]]:
        return self.once(
            ("kernels", scheme),
            lambda: [(p.weight, Kernels(p.scheme.machine)) for p in self.priced(scheme)],
        )

    def unpaid(self, scheme: str) -> Kernels:
        first = self.priced(scheme)[0]
        return self.once(("unpaid", scheme), lambda: Kernels(first.giving(first.underlying)))

    def _priced(self, weight: float, scheme: Scheme) -> Priced:
        payoff, (_, discount, released) = self.payoff, self._terms
        if released and isinstance(payoff, Payoff) and payoff.event_times:
            payoff = interpolating(payoff)
        density = isinstance(payoff, Density)
        path = Path(scheme, self.model, self.timeline, discount and not density, not released)
        joint = isinstance(payoff, Density) and payoff.is_joint(self.model)
        plain = joint or not isinstance(payoff, Payoff)
        outputs = underlying = path.assets if plain else [*map(as_node, payoff.underlying(path))]
        columns = 1
        if not plain and not density:
            outputs, (columns,) = [as_node(payoff.value(path, underlying))], payoff.shape or (1,)
        scheme = path.scheme()
        machine = replace(scheme.machine, outputs=tuple(outputs), columns=columns)
        return Priced(
            weight, replace(scheme, machine=machine), underlying, as_node(path.discount())
        )
