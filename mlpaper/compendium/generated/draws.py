"""Random parameters, rounded as a user would type them, and the source text that holds them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .truths.laws import KINDS, Law, NoTruth

T = TypeVar("T")
DAY = 1 / 365
_RAREST = 2e-7  # just beyond five deviations of a normal
_PAYOFFS = {
    "call": "ml.Call({})",
    "put": "ml.Put({})",
    "above": "ml.Digital({})",
    "below": "ml.Digital({}, below=True)",
    "density": "ml.Density({})",
}


class Case(NamedTuple):
    """What a family draws: a problem and its truth, but no estimator or tolerance yet."""

    problem: str
    truth: Any
    scale: float | np.ndarray | None = None
    """What the tolerance is a share of, if the truth may cancel to nothing."""
    finite_variance: bool = True
    transforms: tuple[str, ...] = ("", "smooth", "importance", "both")
    """Those that an explicit estimator may be given; "" is none."""
    richardson: bool = True
    one_step: bool = False
    """Whether one step has no bias and `smooth` leaves no kink, as `asgq` needs."""
    measure: str | None = None
    """A risk measure that takes the place of the estimator; `problem` is then its arguments."""
    estimators: tuple[str, ...] = ("mlmc", "mlmc", "mlmc", "mlqmc", "mlqmc", "mc", "qmc")
    relative: bool = False
    """Whether the tolerance is always relative to each output."""


def rounded(x: float, digits: int = 3) -> float:
    return float(f"{x:.{digits}g}")


def placed(x: float, deviation: float) -> float:
    """Four digits, or more if they would not resolve a deviation, as over one calm day."""
    if not (np.isfinite(x) and deviation > 0):
        raise NoTruth(f"no strike near {x}")
    return rounded(x, max(4, int(np.log10(abs(x) / deviation + 1)) + 3))


def payoff(kind: str, strike: Any, on: str = "") -> str:
    text = _PAYOFFS[kind].format(strike)
    return f"{text[:-1]}, on={on})" if on else text


class Draw:
    """One problem's random choices. It is `plain` if every method is left to the library."""

    def __init__(self, *key: int) -> None:
        self.rng = np.random.default_rng(key)
        self.plain = self.chance(2 / 3)

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def pick(self, options: Sequence[T]) -> T:
        return options[int(self.rng.integers(len(options)))]

    def uniform(self, low: float, high: float) -> float:
        return rounded(self.rng.uniform(low, high))

    def spanning(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return rounded(low * (high / low) ** self.rng.random())

    def spot(self) -> float:
        return self.spanning(1e-3, 1e6)

    def vol(self) -> float:
        return self.spanning(0.01, 1.5)

    def maturity(self) -> float:
        return self.spanning(DAY, 30)

    def rate(self) -> float:
        return round(self.uniform(-0.01, 0.08), 4) if self.chance(0.7) else 0

    def dividend(self) -> float:
        return round(self.uniform(0, 0.05), 4) if self.chance(0.3) else 0

    def deviations(self) -> float:
        return self.rng.uniform(-5, 5) if self.chance(0.6) else self.rng.uniform(-1.5, 1.5)

    def kind(self, kinds: Sequence[str] = KINDS) -> str:
        """Calls and puts come twice as often as the rest."""
        return self.pick([*kinds, *(kind for kind in kinds if kind in ("call", "put"))])

    def strike(self, law: Law, deviations: float | None = None) -> float:
        """Drawn in, where a tail is thin, until it is no rarer than five normal deviations."""
        z = self.deviations() if deviations is None else deviations
        for _ in range(20):
            strike = placed(law.point(z), law.point(z + 0.5) - law.point(z - 0.5))
            try:
                if law.value("above" if z > 0 else "below", strike) > _RAREST:
                    return strike
            except NoTruth:
                pass
            z *= 0.85
        raise NoTruth("no strike has a known tail")

    def scheme(self, schemes: Sequence[str]) -> str:
        """The argument of `Paths`, if this user gives one."""
        given = schemes and not self.plain and self.chance(0.7)
        return f", scheme={self.pick(schemes)!r}" if given else ""

    def option(
        self,
        model: str,
        law: Law,
        maturity: float,
        rate: float = 0,
        *,
        schemes: Sequence[str] = (),
        kinds: Sequence[str] = KINDS,
        on: str = "",
        heavy_tail: bool = False,
    ) -> Case:
        """A call, put, digital or density on a number whose law is known."""
        kind, strike, scheme = self.kind(kinds), self.strike(law), self.scheme(schemes)
        case = Case(
            f"ml.Paths({model}, {payoff(kind, strike, on)}, {maturity}{scheme})",
            law.value(kind, strike) * np.exp(-rate * maturity * (kind != "density")),
            finite_variance=not (heavy_tail and kind == "call"),
            one_step="exact" in scheme and (not on or "Basket" in on),
        )
        return case._replace(transforms=("smooth", "both")) if kind == "density" else case
