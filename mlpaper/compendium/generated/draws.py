"""Random parameters, rounded as a user would type them, and the source text that holds them."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .truths.laws import KINDS, Law, NoTruth, tail_of

T = TypeVar("T")
DAY = 1 / 365
RAREST = 2e-7
"""The least probability beyond a strike. It is just over five standard deviations of a normal."""
NO_SMOOTHING = ("", "importance")
"""The `transforms` of a case that `smooth` cannot take."""
_PAYOFFS = {
    "call": "ml.Call({})",
    "put": "ml.Put({})",
    "above": "ml.Digital({})",
    "below": "ml.Digital({}, below=True)",
    "density": "ml.Density({})",
}


class Case(NamedTuple):
    """What a family draws: a problem and its true value, but no estimator or tolerance yet."""

    problem: str
    """Python source."""
    truth: ArrayLike
    scale: float | np.ndarray | None = None
    """If the truth may be near zero, the tolerance is a fraction of this size instead."""
    finite_variance: bool = True
    transforms: tuple[str, ...] = ("", "smooth", "importance", "both")
    """The transforms that may be applied when an estimator is named. "" stands for none."""
    richardson: bool = True
    """True if the estimator may be given Richardson extrapolation."""
    one_step: bool = False
    """True if one step has no bias and `smooth` leaves no kink, so that `asgq` applies."""
    measure: str | None = None
    """A risk measure that takes the place of the estimator; `problem` is then its arguments."""
    estimators: tuple[str, ...] = ("mlmc", "mlmc", "mlmc", "mlqmc", "mlqmc", "mc", "qmc")
    """The estimators that may be named. One that is repeated is drawn more often."""
    relative: bool = False
    """True if the tolerance must be relative to each output."""
    has_own_units: bool = False
    """True if the family draws the scales itself, since `units` cannot rewrite its source."""


def rounded(x: float, digits: int = 3) -> float:
    return float(f"{x:.{digits}g}")


def rounded_finely(x: float, std: float) -> float:
    """Round to four digits, or to more if that is needed to resolve a standard deviation `std`."""
    if not (np.isfinite(x) and std > 0):
        raise NoTruth(f"no strike near {x}")
    return rounded(x, max(4, int(np.log10(abs(x) / std + 1)) + 3))


def payoff(kind: str, strike: float | list[float], on: str = "") -> str:
    """The source of one of the library's payoffs."""
    text = _PAYOFFS[kind].format(strike)
    return f"{text[:-1]}, on={on})" if on else text


def numpy_payoff(kind: str, moneyness: str) -> str:
    """An option in NumPy, from the source of the amount by which it is in the money."""
    return f"np.maximum({moneyness}, 0)" if kind in ("call", "put") else f"1.0 * ({moneyness} > 0)"


class Draw:
    """The random choices for one problem.

    If it is `plain`, the imagined user leaves the scheme and the estimator to the library.
    """

    def __init__(self, *key: int) -> None:
        self.rng = np.random.default_rng(key)
        self.plain = self.chance(2 / 3)

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def pick(self, options: Sequence[T]) -> T:
        return options[int(self.rng.integers(len(options)))]

    def uniform(self, low: float, high: float) -> float:
        return rounded(self.rng.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return rounded(low * (high / low) ** self.rng.random())

    def spot(self) -> float:
        return self.log_uniform(1e-3, 1e6)

    def vol(self) -> float:
        return self.log_uniform(0.01, 1.5)

    def maturity(self) -> float:
        return self.log_uniform(DAY, 30)

    def rate(self) -> float:
        return round(self.uniform(-0.01, 0.08), 4) if self.chance(0.7) else 0

    def dividend(self) -> float:
        return round(self.uniform(0, 0.05), 4) if self.chance(0.3) else 0

    def z_score(self) -> float:
        """How many standard deviations from the centre a strike or a barrier lies."""
        return self.rng.uniform(-5, 5) if self.chance(0.6) else self.rng.uniform(-1.5, 1.5)

    def kind(self, kinds: Sequence[str] = KINDS) -> str:
        """Calls and puts come twice as often as the rest."""
        return self.pick([*kinds, *(kind for kind in kinds if kind in ("call", "put"))])

    def strike(self, law: Law, z: float | None = None) -> float:
        """A strike about `z` standard deviations out, or nearer if its tail is below `RAREST`."""
        z = self.z_score() if z is None else z
        for _ in range(20):
            strike = rounded_finely(law.point(z), law.point(z + 0.5) - law.point(z - 0.5))
            try:
                if law.value(tail_of(z), strike) > RAREST:
                    return strike
            except NoTruth:
                pass
            z *= 0.85
        raise NoTruth("no strike has a known tail")

    def scheme(self, schemes: Sequence[str]) -> str:
        """The source of the argument `scheme` of `Paths`, or "" if this user gives none."""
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
        """A call, put, digital or density on a number whose law is known.

        `on` is the source of that number, if it is not the final state. With a `heavy_tail` its
        second moment is infinite.
        """
        kind, strike, scheme = self.kind(kinds), self.strike(law), self.scheme(schemes)
        discount = 1 if kind == "density" else np.exp(-rate * maturity)
        case = Case(
            f"ml.Paths({model}, {payoff(kind, strike, on)}, {maturity}{scheme})",
            law.value(kind, strike) * discount,
            finite_variance=not (heavy_tail and kind == "call"),
            one_step="exact" in scheme and (not on or "Basket" in on),
        )
        return case._replace(transforms=("smooth", "both")) if kind == "density" else case
