"""When a contract has ended: from which date its formula no longer depends on later prices.

A formula is *settled* on a date if it reads no later price, or if the choices that are settled
have passed over every part that does.
"""

import math
from typing import NamedTuple

from ..._compiler.formulas.functions import both, either, negation
from ..._compiler.formulas.machine import Kept
from ..._compiler.formulas.nodes import Node, Value, build, is_known, ordered


class _Dates(NamedTuple):
    soonest: float
    """The first date on which a formula might be settled."""
    surely: float
    """The last date whose prices it reads."""


class _Settled(NamedTuple):
    holds: Value
    """The condition under which a formula is settled."""
    value: Node
    """A formula that equals it then, and is quicker to compute."""


class Endings:
    """Dates are numbered as in `Kept`. A state that is not kept is known only at the maturity."""

    def __init__(self, payoff: Node) -> None:
        # A contract's value is marked as NaN if a final price is, which says nothing of its end.
        self._payoff = payoff.args[0] if payoff.op == "poisoned" else payoff
        self._dates: dict[int, _Dates] = {}
        decided = set()
        for node in ordered([self._payoff], is_known):
            self._dates[id(node)] = self._dates_of(node)
            if node.op in ("where", "both", "either") and not node.known:
                decided.add(self._dates[id(node.args[0])].surely)
        soonest, surely = self._dates[id(self._payoff)]
        self.dates = sorted(int(date) for date in decided if max(soonest, 0) <= date < surely)
        """The dates on which the contract may end early."""

    def _dates_of(self, node: Node) -> _Dates:
        if node.op == "state":
            date = node.detail.date if isinstance(node.detail, Kept) else math.inf
            return _Dates(date, date)
        if node.known:
            return _Dates(-1, -1)
        soonest, surely = zip(*[self._dates[id(arg)] for arg in node.args], strict=True)
        if node.op == "where":
            return _Dates(sorted(soonest)[1], max(surely))  # any two of its operands may do
        return _Dates((min if node.op in ("both", "either") else max)(soonest), max(surely))

    def has_ended(self, date: int) -> Value:
        """A boolean formula of the prices so far. Where it is true, no later price matters."""

        def is_plain(node: Node) -> bool:
            soonest, surely = self._dates[id(node)]
            return not soonest <= date < surely

        found: dict[int, _Settled] = {}
        for node in ordered([self._payoff], is_plain):
            if is_plain(node):
                found[id(node)] = _Settled(self._dates[id(node)].surely <= date, node)
            else:
                found[id(node)] = _settled(node, [found[id(arg)] for arg in node.args])
        return found[id(self._payoff)].holds


def _settled(node: Node, operands: list[_Settled]) -> _Settled:
    every: Value = True
    for operand in operands:
        every = both(every, operand.holds)
    if node.op in ("both", "either"):
        holds, possible = every, [x for x in operands if x.holds is not False]
        for x in possible:  # one false operand decides `both`, and one true operand `either`
            holds = either(
                holds, both(x.holds, negation(x.value) if node.op == "both" else x.value)
            )
        if len(possible) == 1:
            return _Settled(holds, possible[0].value)
    elif node.op == "where":
        condition, yes, no = operands
        alike = both(yes.holds, no.holds)
        alike = alike is not False and both(alike, yes.value == no.value)
        if condition.holds is False:
            return _Settled(alike, yes.value)
        chosen = either(both(condition.value, yes.holds), both(negation(condition.value), no.holds))
        holds = either(both(condition.holds, chosen), condition.holds is not True and alike)
        if yes.holds is False or no.holds is False:
            return _Settled(holds, no.value if yes.holds is False else yes.value)
    else:
        holds = every
    return _Settled(holds, build(node.op, tuple(x.value for x in operands), node.detail))
