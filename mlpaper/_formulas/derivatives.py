"""Exact derivatives of formulas, by many labels at once and only where they are not zero."""

import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from .functions import total, where
from .nodes import JUMP, LANE, SMOOTH, ZERO, Node, apply, as_node, given, is_literal, ordered

JUMPS = Node("jumps", (), None, 0)
"""Stands for the derivative of what jumps at a random place. No sample would show the jump."""
Tangent = dict[Any, Node]
"""A node's derivative by each label."""


class Shift(NamedTuple):
    """The label of a drift in one asset's own noise, which `held` noises do not feel."""

    asset: int
    turn: Any


def _choice(node: Node) -> Callable[[Node, Node], Any]:
    a, b = node.args[-2:]
    if node.op in ("where", "rarely"):
        return lambda da, db: where(node.args[0], da, db, max(node.detail - 1, JUMP))
    second = b > a if node.op == "maximum" else b < a
    return lambda da, db: where(second, db, da, node.detail or JUMP)


def _quotient(node: Node) -> Callable[[Node, Node], Any]:
    inverse = 1 / node.args[1]
    return lambda da, db: (da - node * db) * inverse


def _slope(slope: Callable[[Node, Node], Any]) -> Callable[[Node], Callable[[Node], Any]]:
    return lambda node: as_node(slope(node.args[0], node)).__mul__


def _tail_slope(x: Node, _: Node) -> Any:
    """Only `normal_cdf` and its like use the tail, and they undo its kink."""
    height = np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
    return where(x > 0, -height, height, SMOOTH)


def _row(node: Node) -> Callable[..., Any]:
    """Term by term, since a Jacobian's labels each move few of the vector's entries."""
    matrix, *vector = node.args[0].args
    weights = matrix.value.reshape(-1, len(vector))[node.detail]
    return lambda *moves: total(
        given(w) * d for w, d in zip(weights, moves, strict=True) if w and d is not ZERO
    )


# Each takes a node, and gives the function from its operands' derivatives to its own.
_RULES: dict[str, Callable[[Node], Callable[..., Any]]] = {
    "add": lambda _: lambda da, db: da + db,
    "subtract": lambda _: lambda da, db: da - db,
    "multiply": lambda node: lambda da, db: da * node.args[1] + node.args[0] * db,
    "divide": _quotient,
    "negative": lambda _: lambda da: -da,
    "absolute": _slope(lambda x, _: where(x < 0, -1.0, 1.0)),
    "sqrt": _slope(lambda _, root: where(root > 0, 0.5 / root, 0.0, SMOOTH)),
    "exp": _slope(lambda _, power: power),
    "log": _slope(lambda x, _: 1 / x),
    "normal_tail": _slope(_tail_slope),
    "sin": _slope(lambda x, _: np.cos(x)),
    "cos": _slope(lambda x, _: -np.sin(x)),
    "arctan": _slope(lambda x, _: 1 / (1 + x * x)),
    "erf": _slope(lambda x, _: np.exp(-x * x) * (2 / math.sqrt(math.pi))),
    **dict.fromkeys(("maximum", "minimum", "where", "rarely"), _choice),
    "poisoned": lambda node: lambda da: apply("poisoned", da, node.args[1]),
    "kinked": lambda node: lambda da: apply("kinked", da, node.args[1], detail=JUMP),
    "entry": _row,
    "held": lambda _: lambda da: da,
}


def _operands(node: Node) -> tuple[tuple[Node, ...], tuple[Node, ...]]:
    """Those that it follows, and those that make it jump when they move."""
    op, args = node.op, node.args
    if op in ("where", "rarely"):
        return args[1:], args[:1] if node.detail == JUMP else ()
    if op in ("product", "entry"):
        return args[0].args[1:] if op == "entry" else (), ()
    if op in ("poisoned", "kinked"):
        return args[:1], args[1:] if node.detail == JUMP else ()
    return (args, ()) if op in _RULES else ((), () if op == "steady" else args)


def tangents(
    roots: Collection[Node], seed: Callable[[Node], Tangent], jumps: bool = True
) -> list[Tangent]:
    """`seed` gives those of the inputs and parameters. Without `jumps`, they are passed over."""
    found: dict[int, Tangent] = {}
    for node in ordered(roots):
        found[id(node)] = _tangent(node, found, jumps) if node.args else seed(node)
    return [found[id(root)] for root in roots]


def is_continuous(roots: Collection[Node]) -> bool:
    """Whether no derivative by a state `JUMPS`; far quicker than taking them."""
    moving: set[int] = set()
    jumping: set[int] = set()
    for node in ordered(roots, lambda node: not node.varies & LANE):
        if node.varies & LANE:
            followed, switches = (set(map(id, args)) for args in _operands(node))
            if followed & jumping or switches & moving:
                jumping.add(id(node))
            if not node.args or (followed | switches) & moving:
                moving.add(id(node))
    return not any(id(root) in jumping for root in roots)


def _tangent(node: Node, found: dict[int, Tangent], jumps: bool) -> Tangent:
    followed, switches = _operands(node)
    operands = [found[id(arg)] for arg in followed]
    tangent: Tangent = {}
    if labels := dict.fromkeys(label for operand in operands for label in operand):
        rule = _RULES[node.op](node)
        for label in labels:
            parts = [operand.get(label, ZERO) for operand in operands]
            if any(part is JUMPS for part in parts):
                tangent[label] = JUMPS
            elif not (node.op == "held" and isinstance(label, Shift)):
                tangent[label] = as_node(rule(*parts))
        tangent = {label: d for label, d in tangent.items() if not is_literal(d, 0)}
    # A switch in time alone is at the same time on every path, and the grid has a point there.
    for switch in switches if jumps and (node.varies & LANE) else ():
        tangent |= dict.fromkeys(found[id(switch)], JUMPS)
    return tangent
