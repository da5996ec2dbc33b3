"""Where on a line a payoff's conditions hold, if each price is exp(a + b·y) along it.

A comparison of prices holds on one side of a root in y. So any logic on comparisons holds on a few
intervals, whose ends are formulas of the a's and the b's.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.functions import TINY, at_least, log_of_positive, rarely, total, where
from ..._compiler.formulas.nodes import SMOOTH, ZERO, Node, apply, given
from ..payoffs.kinks import Sum, as_sum
from .base import Unsuitable

FAR = 30.0
"""A normal is never so far out, and its tail there is not yet a slow, denormal number."""
_MOST_PIECES = 400  # roots and intervals; more take longer to compile than most runs take
_USUAL_STEPS, _MOST_STEPS = 4, 12  # of Newton's method


class NoClosedForm(Exception):
    """A part of the payoff is no function of y that can be solved or integrated."""


class Line(NamedTuple):
    """The function exp(log + slope·y), which is a `factor` times some `powers` of prices."""

    log: Node
    slope: Node
    powers: dict[Hashable, int]
    factor: float | np.ndarray = 1.0

    @property
    def rises(self) -> bool:
        """True if the slope is known to be positive."""
        return min(self.powers.values(), default=0) > 0

    def times(self, factor: float) -> "Line":
        log = self.log if factor == 1 else self.log + given(math.log(factor))
        return Line(log, self.slope, self.powers, factor * self.factor)

    def product(self, other: "Line", power: int) -> "Line":
        """This line times the other one to the power 1 or -1."""
        powers = dict(self.powers)
        for key, own in other.powers.items():
            powers[key] = powers.get(key, 0) + power * own
        return Line(
            self.log + power * other.log,
            self.slope + power * other.slope,
            {key: own for key, own in powers.items() if own},
            self.factor * other.factor**power,
        )


class Side(NamedTuple):
    """The y above a root, or those below it. Which of the two may depend on the path."""

    root: Node
    above: Node | bool

    def complement(self) -> "Side":
        above = self.above
        return Side(self.root, not above if isinstance(above, bool) else apply("not", above))


class Joined(NamedTuple):
    """The intersection of some regions if `every` one must hold, and otherwise their union."""

    every: bool
    parts: "list[Region]"

    def complement(self) -> "Joined":
        return Joined(not self.every, [part.complement() for part in self.parts])


Region = Side | Joined


class Interval(NamedTuple):
    """An end that is None is infinite. The interval is empty on a path where low ≥ high."""

    low: Node | None = None
    high: Node | None = None

    def on(self, side: Side) -> "Interval":
        root, above = side
        low = root if self.low is None else apply("maximum", self.low, root)
        high = root if self.high is None else apply("minimum", self.high, root)
        if isinstance(above, bool):
            return self._replace(low=low) if above else self._replace(high=high)
        return Interval(
            where(above, low, -FAR if self.low is None else self.low),
            where(above, FAR if self.high is None else self.high, high),
        )


def joined(every: bool, regions: list[Region]) -> Region:
    """Their intersection or their union. Sides that face the same way become one."""
    parts: list[Region] = []
    for region in regions:
        parts += region.parts if isinstance(region, Joined) and region.every == every else [region]
    for above in True, False:
        if roots := [x.root for x in parts if isinstance(x, Side) and x.above is above]:
            outermost = functools.partial(apply, "maximum" if above == every else "minimum")
            parts = [x for x in parts if not (isinstance(x, Side) and x.above is above)]
            parts.append(Side(functools.reduce(outermost, roots), above))
    return parts[0] if len(parts) == 1 else Joined(every, parts)


def contenders(extreme: Node) -> list[Node]:
    """All that a maximum of maxima, or a minimum of minima, chooses among."""
    found, pending = {}, [extreme]
    while pending:
        node = pending.pop()
        if not node.known and node.op in (extreme.op, "poisoned"):
            pending += node.args[:1] if node.op == "poisoned" else node.args[::-1]
        else:
            found[id(node)] = node
    return [*found.values()]


def constant_line(value: float | np.ndarray) -> Line:
    """A constant that is not positive becomes one that every price exceeds."""
    value = np.maximum(value, TINY)
    return Line(given(np.log(value)), ZERO, {}, value)


def clipped(y: Node) -> Node:
    return apply("minimum", at_least(y, -FAR), FAR)


class Regions:
    """The regions of a payoff's conditions. `price` gives the line of the state with a key."""

    def __init__(self, price: Callable[[Hashable], Line]) -> None:
        self._price, self._pieces = functools.cache(price), 0
        self._found: dict[int, tuple[Node, Region]] = {}

    def count(self, pieces: int = 1) -> None:
        self._pieces += pieces
        if self._pieces > _MOST_PIECES:
            raise Unsuitable(f"its payoff has over {_MOST_PIECES} pieces")

    def line(self, node: Node) -> Line:
        """The line of a price, or of a product or a ratio of prices."""
        if node.op == "state":
            return self._price(node.detail)
        if node.op not in ("multiply", "divide"):
            raise NoClosedForm
        a, b = (self.scaled_line(as_sum(arg)) for arg in node.args)
        return a.product(b, 1 if node.op == "multiply" else -1)

    def scaled_line(self, formula: Sum) -> Line:
        """The line of a positive constant, or of a positive multiple of what has a line."""
        constant, terms = formula.constant, [*formula.terms.values()]
        if not terms and np.all(constant > 0):
            return constant_line(constant)
        if len(terms) != 1 or np.any(constant) or terms[0][1] <= 0:
            raise NoClosedForm
        return self.line(terms[0][0]).times(terms[0][1])

    def of(self, condition: Node) -> Region:
        """Where a boolean formula is true."""
        if id(condition) not in self._found:
            op, args = condition.op, condition.args
            if op == "not":
                region = self.of(args[0]).complement()
            elif op in ("both", "either"):
                region = joined(op == "both", [*map(self.of, args)])
            elif op in ("less", "less_equal"):
                region = self.positive(as_sum(args[1]).plus(as_sum(args[0]), -1))
            else:
                raise NoClosedForm
            self._found[id(condition)] = condition, region
        return self._found[id(condition)][1]

    def positive(self, formula: Sum) -> Region:
        """Where a weighted sum is positive."""
        constant, terms = formula.constant, [*formula.terms.values()]
        for node, weight in terms:
            if node.op in ("maximum", "minimum"):
                rest = formula.plus(as_sum(node), -weight)
                each = [self.positive(rest.plus(as_sum(x), weight)) for x in contenders(node)]
                return joined((node.op == "minimum") == (weight > 0), each)
        self.count()
        gains = [self.line(node).times(weight) for node, weight in terms if weight > 0]
        losses = [self.line(node).times(-weight) for node, weight in terms if weight < 0]
        if not terms:
            return _everywhere_if_positive(constant)
        if not losses:
            return self._exceeds(gains, constant_line(-constant))
        if not gains:
            return self._exceeds(losses, constant_line(constant)).complement()
        if len(terms) > 2 or np.any(constant):
            raise NoClosedForm
        return _above(gains[0], losses[0])

    def _exceeds(self, lines: list[Line], level: Line) -> Side:
        """Where a sum of lines is above a constant.

        The logarithm of a sum that rises is convex. So Newton's method falls steadily to its root
        from the first y at which one line alone reaches the level.
        """
        if len(lines) == 1:
            return _above(lines[0], level)
        if not all(line.rises for line in lines):
            raise NoClosedForm
        self.count(3 * len(lines))
        alone = joined(False, [crossing(line, level) for line in lines])
        assert isinstance(alone, Side)
        roots = [alone.root]
        for _ in range(_MOST_STEPS):
            logs = (line.log - level.log + line.slope * roots[-1] for line in lines)
            terms = [np.exp(clipped(log)) for log in logs]
            size, slope = (
                total(terms),
                total(x * b for x, (_, b, *_) in zip(terms, lines, strict=True)),
            )
            roots.append(clipped(roots[-1] - log_of_positive(size) * size / (slope + TINY)))
        before, usual = roots[_USUAL_STEPS - 1 : _USUAL_STEPS + 1]
        return Side(rarely(abs(usual - before) > 1e-6, roots[-1], usual, SMOOTH), True)

    def intervals(self, region: Region, within: Interval) -> Iterator[Interval]:
        """Disjoint intervals that make up the part of a region `within` another."""
        if isinstance(region, Side):
            self.count()
            yield within.on(region)
            return
        first, rest = region.parts[0], joined(region.every, region.parts[1:])
        if not region.every:
            yield from self.intervals(first, within)
        for part in self.intervals(first if region.every else first.complement(), within):
            yield from self.intervals(rest, part)


def _everywhere_if_positive(constant: float | np.ndarray) -> Side:
    if np.any(np.abs(constant) < 1e-9):  # a tie, which only the function's own rounding decides
        raise NoClosedForm
    return Side(given(np.where(constant > 0, -FAR, FAR)[()]), True)


def _above(upper: Line, lower: Line) -> Side:
    """Like `crossing`, for lines that may be multiples of each other, as s/s and 1 are."""
    if upper.powers == lower.powers:
        return _everywhere_if_positive(np.log(upper.factor) - np.log(lower.factor))
    return crossing(upper, lower)


def crossing(upper: Line, lower: Line) -> Side:
    """Where one line is above another."""
    steeper = upper.slope - lower.slope + TINY
    root = clipped((lower.log - upper.log) / steeper)
    return Side(root, True if upper.rises and lower.slope is ZERO else steeper > 0)
