"""What is known of a problem before it is sampled.

Some facts are costly to find, such as the stable step of an SDE. So a fact may be given as a
function of no arguments, which is called when the fact is first read.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

import numpy as np

from .._compiler.formulas.user_function import UserFunction

Value = TypeVar("Value")


def _first(values: Iterable[Value]) -> Value:
    """The first value that says something."""
    return max(values, key=bool)


class Fact(Generic[Value]):
    """A field of `Facts`, with its default and the rule that merges it over stacked problems."""

    def __init__(
        self, default: Value, merge: Callable[[list[Value]], Value] = _first, lasts: bool = True
    ) -> None:
        self.default, self.merge, self.lasts = default, merge, lasts

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, facts: "Facts", owner: type) -> Value:
        if self.name in facts.given:
            given = facts.given[self.name]
            value = given() if callable(given) else given
        elif facts.inherited:
            value = self.merge([getattr(part, self.name) for part in facts.inherited])
        else:
            value = self.default
        if self.lasts:
            vars(facts)[self.name] = value  # later reads find it there, and do not come here
        return value  # type: ignore[return-value]


class Facts:
    """The facts that are `given`. The others are `inherited` from inner problems, or default.

    A transform writes `self.inner.facts.but(has_kink=False)`, and so names only what it changes.
    """

    # The bias.
    weak_order = Fact[float](1.0, min)
    """The order at which the bias should fall with the size. The driver trusts no higher one."""
    least_order = Fact[float](1.0, min)
    """The lowest order at which the bias might fall."""
    whole_powers = Fact[bool](True, all)
    """False if the bias is known to have terms between whole powers, as a barrier's has."""
    unbiased = Fact[bool](False, all)
    """True if every level has exactly the expectation of the limit."""
    finest = Fact[int | None](None)
    """The last level, if the levels end. Its mean is then the answer."""
    stable_size = Fact[int](1, max)
    """The least size at which a level resembles the limit. Smaller ones say nothing of the bias."""
    why_unstable = Fact[str]("{size} is under the least that is stable, {stable}")
    """What to tell a user whose finest level, `{size}`, is under the `{stable}` size."""
    own_ladder = Fact[bool](False, any)
    """True if the user wrote the levels. They may then fail to telescope, or end unannounced."""

    # The outputs.
    is_random = Fact[bool](True, any)
    """False if every sample of a level is known to be the same."""
    has_kink = Fact[bool](False, any)
    """True if an output is known to have a kink or a jump, as a function of the normals."""
    is_analytic = Fact[bool](False, all)
    """True if the outputs are analytic in the normals. One that never varies is then constant."""
    hit_size = Fact[float](math.inf, max)
    """How large an output could be on a rare sample, if it has been zero on all the others."""
    spike = Fact[np.ndarray | float](0.0, lambda spikes: spikes[0])
    """The height of a narrow spike that each output is known to have. A stack joins these."""
    tail_probe_size = Fact[int](0, max)
    """A size that is cheap enough to scout and has the tails of the limit; 0 if none is known."""
    is_conditional_mean = Fact[bool](False, any)
    """True if an output is a mean given the path at the grid points, as for a continuous barrier.

    On finer grids such an output varies more, but its mean is the same.
    """
    accuracy = Fact[float](1e-14, max)
    """The relative error of the problem's own arithmetic, which sampling does not average away."""
    floor = Fact[np.ndarray | float](0.0, lambda floors: floors[0])
    """The absolute error of that arithmetic, for each output. A stack joins these end to end."""

    # What the user must be told.
    infinite_variance = Fact[str | None](None)
    """Why the output has no finite variance, and what to do about it. No run converges."""
    flaw = Fact[str | None](None)
    """Why the problem is probably not the one that the user meant. No run converges."""
    caveat = Fact[str | None](None)
    """A warning of an error that no level removes, and that the error bar cannot show."""
    advice = Fact[str | None](None)
    """What else to try, if the tolerance costs too much."""

    # How a sample is computed.
    why_no_normals = Fact[str | None](None)
    """Why the problem cannot be evaluated on given normals. `{what}` stands for their purpose."""
    streams = Fact[bool](False, all)
    """True if a sample draws its normals a few at a time, and never holds them all."""
    single_precision = Fact[bool](False, all)
    """True if a sample on approximate normals is computed in float32, at half the work."""
    calls_python = Fact[bool](False, any)
    """True if a sample runs the user's own Python, which a worker might run differently."""
    functions = Fact[tuple[UserFunction, ...]]((), lambda tuples: sum(tuples, ()), lasts=False)
    """The user's functions, traced as they are now. A saved run keeps their digests."""

    # How a result is shown.
    size_name = Fact[str]("steps")
    cost_unit = Fact[str]("steps")
    labels = Fact[tuple[str, ...] | None](None)
    """A name for each output. A stack joins these end to end."""
    columns = Fact[dict[str, np.ndarray]]({})
    """What `Result.levels` should show of a problem that was `tuned` to a level."""

    def __init__(self, inherited: Sequence["Facts"] = (), **given: object) -> None:
        if unknown := given.keys() - FACT_NAMES:
            raise TypeError(f"{sorted(unknown)} are no facts; choose from {sorted(FACT_NAMES)}")
        self.inherited, self.given = inherited, given

    def but(self, **changes: object) -> "Facts":
        return Facts([self], **changes)


FACT_NAMES = frozenset(name for name, field in vars(Facts).items() if isinstance(field, Fact))
