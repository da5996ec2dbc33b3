"""Trace a user's function: run it on symbols, once for each route through its branches.

When the function branches on a symbol, the tracer chooses the outcome. It tries False first and
True on a later run, depth first, and joins the two results with `where`.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager

from .functions import both, either, negation, where
from .nodes import SMOOTH, TRACER, Node, Untraceable, Value, build, given

# These limit the time spent on all routes together, and the size of the formula.
_MOST_OPERATIONS, _MOST_NODES = 3_000_000, 200_000


class TooManyBranches(Untraceable):
    """The function has more routes than the trace may try."""


class Trace:
    """One attempt to trace a function, along at most `most_routes` routes."""

    def __init__(self, most_routes: int) -> None:
        self._most_routes, self._operations = most_routes, 0
        self._nodes: dict[Hashable, Node] = {}
        self._reductions: dict[Hashable, tuple[list[Value], Value]] = {}
        self._plan: list[bool] = []  # the outcomes of the first branches on the present route
        self._decided: dict[int, tuple[Node, bool]] = {}  # its branches so far, by id
        self._assumptions: list[Node] = []
        self._would_raise: Value = False

    def node(self, op: str, operands: tuple[Value, ...], detail: Hashable) -> Node:
        """The node of an operation. Equal operations share a node, and numbers are parameters."""
        self._operations += 1
        key = op, detail, *[_identity(operand) for operand in operands]
        if (node := self._nodes.get(key)) is None:
            if len(self._nodes) > _MOST_NODES:
                raise Untraceable(f"it takes more than {_MOST_NODES:,} operations")
            args = tuple([x if isinstance(x, Node) else given(x) for x in operands])
            node = self._nodes[key] = build(op, args, detail)
        return node

    def reduced(self, combine: Callable[..., Value], name: str, values: list[Value]) -> Value:
        """The values combined from the left. Every route asks for this again, so it is kept."""
        key = name, *map(_identity, values)
        if key not in self._reductions:
            self._reductions[key] = values, functools.reduce(combine, values)
        return self._reductions[key][1]

    def decide(self, condition: Node) -> bool:
        """The outcome of a branch on the present route."""
        if condition.known:
            return bool(condition.value)
        if id(condition) not in self._decided:
            depth = len(self._decided)
            self._decided[id(condition)] = condition, depth < len(self._plan) and self._plan[depth]
            if depth > self._most_routes:
                raise TooManyBranches("it has a loop whose length depends on the state")
        return self._decided[id(condition)][1]

    def require(self, condition: Value) -> None:
        """Record that Python would raise here unless `condition` holds."""
        failed = negation(condition)
        for assumption in self._assumptions:
            failed = both(assumption, failed)
        self._would_raise = either(self._would_raise, failed)

    @contextmanager
    def assuming(self, condition: Node) -> Iterator[None]:
        """Within one side of a merged branch, `require` applies only if that side is taken."""
        self._assumptions.append(condition)
        try:
            yield
        finally:
            self._assumptions.pop()

    def explore(self, run: Callable[[], Sequence[Value]], size: int) -> list[Node]:
        """The `size` results of `run` as formulas, which are NaN wherever it raises."""
        token = TRACER.set(self)
        # Each unfinished branch has its condition, and then the results of its false side.
        branches: list[tuple[Node, list[Value] | None]] = []
        try:
            for _ in range(self._most_routes):
                values = self._follow_route(run, size)
                branches += [(c, None) for c, _ in [*self._decided.values()][len(branches) :]]
                while branches and (if_false := branches[-1][1]) is not None:
                    condition, _ = branches.pop()
                    values = [
                        _joined(condition, *pair) for pair in zip(values, if_false, strict=True)
                    ]
                if not branches:
                    return [x if isinstance(x, Node) else given(x or 0.0) for x in values]
                branches[-1] = branches[-1][0], values
                self._plan = [false_side is not None for _, false_side in branches]
                if self._operations > _MOST_OPERATIONS:
                    break
        finally:
            TRACER.reset(token)
        raise TooManyBranches("there are too many ways through its branches; use np.where")

    def _follow_route(self, run: Callable[[], Sequence[Value]], size: int) -> list[Value]:
        self._decided, self._would_raise = {}, False
        try:
            values = list(run())
        except (TypeError, AttributeError, RecursionError) as error:
            raise Untraceable(f"it does not run on symbols ({error})") from None
        except Exception as error:
            if not self._decided:
                raise Untraceable(f"it does not run on symbols ({error!r})") from None
            values = []  # the function raises on this route, which no sample may ever take
        if len(values) != size:
            return [math.nan] * size
        return [where(self._would_raise, math.nan, value, SMOOTH) for value in values]


def _identity(operand: Value) -> Hashable:
    """A key that is equal for equal numbers, for all NaNs, for equal tables, and for one node."""
    if not isinstance(operand, Node):
        return (float(operand),) if operand == operand else ()
    return operand.value.tobytes() if operand.op == "table" else id(operand)


def _joined(condition: Node, yes: Value, no: Value) -> Value:
    nans = [x != x for x in (yes, no) if not isinstance(x, Node)]
    if len(nans) == 2 and (yes == no or all(nans)):
        return yes
    # A side that raises has no values, so the switch to it does not count as a jump.
    return where(condition, yes, no, SMOOTH) if any(nans) else where(condition, yes, no)
