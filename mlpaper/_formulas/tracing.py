"""Run a user's function on symbols, once for each way through its branches."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .arrays import Symbols
from .functions import both, either, negation, where
from .nodes import SMOOTH, TRACER, Node, Untraceable, build, given

_MOST_OPERATIONS, _MOST_NODES = 3_000_000, 200_000


class TooManyBranches(Untraceable):
    pass


class Trace:
    def __init__(self) -> None:
        self._nodes: dict[Any, Node] = {}
        self._operations = 0
        self._plan: list[bool] = []
        self._decided: dict[int, tuple[Node, bool]] = {}
        self._guards: list[Any] = []
        self._failed: Any = False

    def node(self, op: str, operands: tuple[Any, ...], detail: Any) -> Node:
        self._operations += 1
        key = op, detail, *[_identity(operand) for operand in operands]
        if (node := self._nodes.get(key)) is None:
            if len(self._nodes) > _MOST_NODES:
                raise Untraceable(f"it takes more than {_MOST_NODES:,} operations")
            args = tuple([x if isinstance(x, Node) else given(x) for x in operands])
            node = self._nodes[key] = build(op, args, detail)
        return node

    def decide(self, condition: Node) -> bool:
        if condition.known:
            return bool(condition.value)
        if id(condition) not in self._decided:
            depth = len(self._decided)
            self._decided[id(condition)] = condition, depth < len(self._plan) and self._plan[depth]
            if depth > self._most_ways:
                raise TooManyBranches("it loops for as long as the state says")
        return self._decided[id(condition)][1]

    def require(self, condition: Any) -> None:
        failed = negation(condition)
        for guard in self._guards:
            failed = both(guard, failed)
        self._failed = either(self._failed, failed)

    @contextmanager
    def assuming(self, condition: Any) -> Iterator[None]:
        """For one side of a branch whose sides are both run."""
        self._guards.append(condition)
        try:
            yield
        finally:
            self._guards.pop()

    def explore(self, run: Callable[[], Sequence[Any]], size: int, most_ways: int) -> list[Node]:
        """Where the function raises, its values are NaN."""
        self._most_ways, token = most_ways, TRACER.set(self)
        # Each open branch has its condition, and its values if false once those are known.
        branches: list[list[Any]] = []
        try:
            for _ in range(most_ways):
                values = self._one_way(run, size)
                branches += [[c, None] for c, _ in [*self._decided.values()][len(branches) :]]
                while branches and branches[-1][1] is not None:
                    condition, otherwise = branches.pop()
                    values = [
                        _merged(condition, *pair) for pair in zip(values, otherwise, strict=True)
                    ]
                if not branches:
                    return [x if isinstance(x, Node) else given(x or 0.0) for x in values]
                branches[-1][1] = values
                self._plan = [otherwise is not None for _, otherwise in branches]
                if self._operations > _MOST_OPERATIONS:
                    break
        finally:
            TRACER.reset(token)
        raise TooManyBranches("there are too many ways through its branches; use np.where")

    def _one_way(self, run: Callable[[], Sequence[Any]], size: int) -> list[Any]:
        self._decided, self._failed = {}, False
        try:
            values = list(run())
        except (TypeError, AttributeError, RecursionError) as error:
            raise Untraceable(f"it does not run on symbols ({error})") from None
        except Exception as error:
            if not self._decided:
                raise Untraceable(f"it does not run on symbols ({error!r})") from None
            values = []
        if len(values) != size:
            return [math.nan] * size
        return [where(self._failed, math.nan, value, SMOOTH) for value in values]


def _identity(operand: Any) -> Any:
    if not isinstance(operand, Node):
        return (float(operand),) if operand == operand else ()
    return operand.value.tobytes() if operand.op == "table" else id(operand)


def _merged(condition: Node, yes: Any, no: Any) -> Any:
    numbers = [x for x in (yes, no) if not isinstance(x, Node)]
    if len(numbers) == 2 and (yes == no or (yes != yes and no != no)):
        return yes
    # A guard that raises is no jump in the values that count.
    return where(condition, yes, no, *[SMOOTH] * any(x != x for x in numbers))


def as_symbols(inputs: Sequence[Node]) -> Symbols:
    array = np.empty(len(inputs), object)
    array[:] = inputs
    return array.view(Symbols)
