"""Where a payoff's formula has its kink or jump, for smoothing to integrate over.

The formula is expanded as a weighted sum of nodes. It has a single kink if one term is left, that
term chooses between a constant and a linear function, and the choice depends on that same function.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.derivatives import is_continuous
from ..._compiler.formulas.functions import total
from ..._compiler.formulas.nodes import Node, given
from ..models.curves import Floats


class Profile(NamedTuple):
    """The shape of a payoff in d = `side`·(x - strike).

    It is `jump` + `slope`·d where d is positive and zero elsewhere, plus `spike`·δ(d).
    """

    side: float
    slope: float = 0.0
    jump: float = 0.0
    spike: float = 0.0


class Kink(NamedTuple):
    """A payoff as `constant` plus the `profile` of `statistic` at `strike`."""

    statistic: Node
    strike: float | Floats
    profile: Profile
    constant: float = 0.0


class Sum(NamedTuple):
    """A constant plus a weighted sum of nodes. The keys of `terms` are the nodes' ids.

    In the formula of an option, the constant is an array with an entry for each strike.
    """

    constant: float
    terms: dict[int, tuple[Node, float]]

    def plus(self, other: "Sum", weight: float = 1.0) -> "Sum":
        terms = dict(self.terms)
        for key, (node, own) in other.terms.items():
            terms[key] = node, terms.get(key, (node, 0.0))[1] + weight * own
        return Sum(
            self.constant + weight * other.constant, {k: t for k, t in terms.items() if t[1]}
        )

    def ratio(self, other: "Sum") -> float | None:
        """The number c for which this sum's terms are c times the other's, if there is one."""
        if not self.terms:
            return 0.0
        if self.terms.keys() != other.terms.keys():
            return None
        ratios = [weight / other.terms[key][1] for key, (_, weight) in self.terms.items()]
        return ratios[0] if np.allclose(ratios, ratios[0], rtol=1e-13, atol=0) else None


_NOTHING = Sum(0.0, {})


def as_sum(root: Node) -> Sum:
    constant, pending, visits = 0.0, [(root, 1.0)], 0
    terms: dict[int, tuple[Node, float]] = {}
    while pending:
        node, weight = pending.pop()
        visits += 1
        op, args = node.op, node.args
        if visits > 100_000:  # a recurrence, which this walk would unroll many times over
            return Sum(0.0, {id(root): (root, 1.0)})
        if node.known:
            constant = constant + weight * node.value
        elif op in ("add", "subtract"):
            pending += (args[0], weight), (args[1], weight if op == "add" else -weight)
        elif op in ("negative", "poisoned"):
            pending.append((args[0], -weight if op == "negative" else weight))
        elif op == "multiply" and not (args[0].varies and args[1].varies):
            factor, other = args[::-1] if args[0].varies else args
            pending.append((other, weight * float(factor.value)))
        elif op == "divide" and not args[1].varies and args[1].value:
            pending.append((args[0], weight / float(args[1].value)))
        else:
            terms[id(node)] = node, terms.get(id(node), (node, 0.0))[1] + weight
    return Sum(constant, terms)


def linear_in_states(root: Node) -> tuple[float, dict[Hashable, float]] | None:
    """A constant and each state's weight, if the formula is their sum."""
    constant, terms = as_sum(root)
    weights: dict[Hashable, float] = {}
    for node, weight in terms.values():
        if node.op != "state":
            return None
        weights[node.detail] = weights.get(node.detail, 0.0) + weight
    return constant, {key: weight for key, weight in weights.items() if weight}


def _sides(node: Node) -> tuple[Sum, Sum, Sum] | None:
    """A max, min or comparison as (d, its value where d > 0, its value elsewhere)."""
    if node.op in ("maximum", "minimum"):
        a, b = map(as_sum, node.args)
        return (a.plus(b, -1) if node.op == "maximum" else b.plus(a, -1)), a, b
    condition = node.args[0] if node.op == "where" else node
    if condition.op not in ("less", "less_equal"):
        return None
    low, high = map(as_sum, condition.args)
    yes, no = map(as_sum, node.args[1:]) if node.op == "where" else (Sum(1.0, {}), _NOTHING)
    return high.plus(low, -1), yes, no


def kink(payoff: Node) -> Kink | str:
    """The payoff's one kink or jump, or the reason why it does not have exactly one."""
    whole = as_sum(payoff)
    if len(whole.terms) != 1:
        return "it is not a single option, but a sum of several terms"
    ((choice, size),) = whole.terms.values()
    if not (sides := _sides(choice)):
        return "its formula does not end in a single max, min or comparison"
    distance, yes, no = sides
    if no.terms:
        distance, yes, no = _NOTHING.plus(distance, -1), no, yes
    if no.terms or not distance.terms or (slope := yes.ratio(distance)) is None:
        return "what it pays depends on more than the one quantity that decides whether it pays"
    (_, first), *_ = distance.terms.values()
    side = 1.0 if first > 0 else -1.0
    statistic = total(given(side * weight) * node for node, weight in distance.terms.values())
    if not is_continuous([statistic]):
        return "it has several conditions, each of which makes it jump"
    jump = yes.constant - no.constant - slope * distance.constant
    if abs(jump) <= 1e-13 * abs(yes.constant):  # only rounding is left
        jump = 0.0
    profile = Profile(side, size * slope, size * jump)
    return Kink(statistic, -side * distance.constant, profile, whole.constant + size * no.constant)
