"""The mean of a payoff's formula over one standard normal y, if each price is exp(a + b·y).

Between the roots of its conditions, a contract usually pays a constant plus multiples of prices.
Over an interval (l, h), a constant has the weight Φ(h) - Φ(l), and a price has the mean
exp(a + b²/2)·(Φ(h - b) - Φ(l - b)). Any other part of the formula is left as it is: it is taken at
the path's own y, which keeps its mean.
"""

from collections.abc import Callable, Hashable

import numpy as np

from ..._compiler.formulas.functions import at_least, normal_tail, total, where
from ..._compiler.formulas.nodes import (
    ONE,
    SMOOTH,
    ZERO,
    Node,
    apply,
    as_node,
    given,
    is_boolean,
    is_known,
    ordered,
    substituted,
)
from ..payoffs.kinks import Sum, as_sum
from .base import Unsuitable
from .regions import (
    FAR,
    Interval,
    Line,
    NoClosedForm,
    Region,
    Regions,
    Side,
    contenders,
    crossing,
)

_TIE_BREAK = 1e-9  # is added to each slope in turn, so that equal lines have a strict order


class Integral:
    """`price` gives the line of the state with a key. `own` is the path's own y."""

    def __init__(self, price: Callable[[Hashable], Line], own: Node) -> None:
        self._regions, self._own, self._is_cut = Regions(price), own, False
        self._tails: dict[int, tuple[Node, Node, Node]] = {}

    def mean(self, payoff: Node) -> Node:
        try:
            mean = self._of_sum(_factored(payoff, {}), Interval())
        except NoClosedForm:
            raise Unsuitable("it is not finite") from None
        except RecursionError:
            raise Unsuitable("its conditions are nested too deeply") from None
        if not self._is_cut:
            raise Unsuitable("none of its kinks or jumps lies where prices pass a level")
        return mean

    def _of_sum(self, formula: Sum, within: Interval) -> Node:
        if not np.isfinite(formula.constant).all():  # even an empty interval would spread it
            raise NoClosedForm
        parts = [given(w) * self._of_term(node, within) for node, w in formula.terms.values()]
        if np.any(formula.constant):
            parts.append(given(formula.constant) * self._mass(*within))
        return as_node(total(parts))

    def _of_term(self, node: Node, within: Interval) -> Node:
        was_cut = self._is_cut
        try:
            return self._closed_form(node, within)
        except NoClosedForm:
            self._is_cut = was_cut
            return self._at_own(node, within)

    def _closed_form(self, node: Node, within: Interval) -> Node:
        if is_boolean(node):
            return self._choice(self._regions.of(node), ONE, ZERO, within)
        if _is_switch(node):
            condition, yes, no = node.args
            return self._choice(self._regions.of(condition), yes, no, within)
        if node.op in ("maximum", "minimum"):
            return self._extreme(node, within)
        for factor, other in (node.args, node.args[::-1]) if node.op == "multiply" else ():
            constant, terms = as_sum(factor)
            if all(is_boolean(x) or _is_switch(x) for x, _ in terms.values()):
                products = [given(w) * _times(x, other) for x, w in terms.values()]
                return self._of_sum(as_sum(total([given(constant) * other, *products])), within)
        return self._of_line(self._regions.line(node), within)

    def _choice(self, region: Region, yes: Node, no: Node, within: Interval) -> Node:
        self._is_cut, parts = True, []
        for side, value in (region, as_sum(yes)), (region.complement(), as_sum(no)):
            if value.terms or np.any(value.constant):
                parts += [self._of_sum(value, x) for x in self._regions.intervals(side, within)]
        return as_node(total(parts))

    def _extreme(self, node: Node, within: Interval) -> Node:
        """Each of several lines counts on the interval where it beats all the others."""
        regions, is_maximum = self._regions, node.op == "maximum"
        try:
            lines = [regions.scaled_line(as_sum(x)) for x in contenders(node)]
        except NoClosedForm:
            a, b = node.args
            gap = as_sum(a).plus(as_sum(b), -1)
            return self._choice(regions.positive(gap), *((a, b) if is_maximum else (b, a)), within)
        regions.count(len(lines) ** 2 // 2)
        ranked = [x._replace(slope=x.slope + (k + 1) * _TIE_BREAK) for k, x in enumerate(lines)]
        wins: list[list[Side]] = [[] for _ in lines]
        for j, upper in enumerate(ranked):
            for k, lower in enumerate(ranked[:j]):
                side = crossing(upper, lower)
                wins[j if is_maximum else k].append(side)
                wins[k if is_maximum else j].append(side.complement())
        self._is_cut, parts = True, []
        for line, sides in zip(lines, wins, strict=True):
            part = within
            for side in sides:
                part = part.on(side)
            parts.append(self._of_line(line, part))
        return as_node(total(parts))

    def _of_line(self, line: Line, within: Interval) -> Node:
        self._regions.count()
        log, slope = line.log, line.slope
        low, high = (None if end is None else end - slope for end in within)
        return np.exp(log + 0.5 * slope * slope) * self._mass(low, high)

    def _mass(self, low: Node | None, high: Node | None) -> Node:
        """Φ(high) - Φ(low), with all its digits in either tail."""
        step_below, tail_below = (ZERO, ZERO) if low is None else self._cdf(low)
        step_above, tail_above = (ONE, ZERO) if high is None else self._cdf(high)
        return at_least((step_above - step_below) + (tail_above - tail_below), 0.0)

    def _cdf(self, y: Node) -> tuple[Node, Node]:
        """Φ(y), as the sum of a step from 0 to 1 and a signed tail."""
        if id(y) not in self._tails:
            tail, is_above = normal_tail(apply("minimum", abs(y), FAR)), y > 0
            self._tails[id(y)] = y, where(is_above, 1.0, 0.0), where(is_above, -tail, tail)
        return self._tails[id(y)][1:]

    def _at_own(self, node: Node, within: Interval) -> Node:
        def price(x: Node) -> Node | None:
            line = self._regions.line(x) if x.op == "state" else None
            return line and np.exp(line.log + line.slope * self._own)

        self._regions.count(len(ordered([node], is_known)) // 4)
        (value,) = substituted([node], price)
        if within.low is not None:
            value = where(within.low < self._own, value, 0.0)
        return value if within.high is None else where(self._own < within.high, value, 0.0)


def _factored(formula: Node, known: dict[int, Sum]) -> Sum:
    """The formula as a sum, in which what both sides of a choice pay is taken out of that choice.

    A function that returns early repeats its earlier cash flows in every later branch.
    """
    if id(formula) not in known:
        constant, terms = as_sum(formula)
        whole = Sum(constant, {})
        for node, weight in terms.values():
            part = Sum(0.0, {id(node): (node, 1.0)})
            if _is_switch(node):
                yes, no = (_factored(side, known) for side in node.args[1:])
                shared = {k: x for k, x in yes.terms.items() if no.terms.get(k, (0, 0))[1] == x[1]}
                if shared:
                    rests = (_as_formula(side.plus(Sum(0.0, shared), -1)) for side in (yes, no))
                    choice = apply("where", node.args[0], *rests)
                    part = Sum(0.0, shared | {id(choice): (choice, 1.0)})
            whole = whole.plus(part, weight)
        known[id(formula)] = whole
    return known[id(formula)]


def _as_formula(parts: Sum) -> Node:
    return as_node(total([given(parts.constant), *(given(w) * x for x, w in parts.terms.values())]))


def _is_switch(node: Node) -> bool:
    """True for a choice that may kink or jump. The others only guard a function's domain."""
    return node.op == "where" and node.detail != SMOOTH


def _times(choice: Node, factor: Node) -> Node:
    """The product of a boolean or a `where` and a factor, as a `where`."""
    condition, yes, no = choice.args if choice.op == "where" else (choice, ONE, ZERO)
    return apply("where", condition, yes * factor, no * factor)
