"""Forward-mode automatic differentiation of formulas.

A label names a quantity with respect to which we differentiate. One pass over a formula gives its
derivatives for all labels, each as another formula.
"""

import math
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

from .functions import where
from .nodes import (
    JUMP,
    LANE,
    ONE,
    SMOOTH,
    ZERO,
    Node,
    Value,
    apply,
    as_node,
    given,
    is_literal,
    is_shared,
    ordered,
)

JUMPS = Node("jumps", (), None, 0)
"""Stands for the derivative of a formula that jumps at a random point. The pathwise derivative
would miss the jump's contribution to the mean."""
Tangent = dict[Any, Node]
"""Maps each label to a node's derivative with respect to it. Zeros are left out."""
Rule = Callable[..., Value]
"""Takes the derivatives of a node's operands, and returns the derivative of the node."""


class Shift(NamedTuple):
    """The label of a drift added to one asset's own noise. It does not move `held` noises."""

    asset: int
    turn: Hashable
    """Tells apart the shifts of successive differentiations."""


def _choice(node: Node) -> Rule:
    a, b = node.args[-2:]
    if node.op in ("where", "rarely"):
        return lambda da, db: where(node.args[0], da, db, max(node.detail - 1, JUMP))
    second = b > a if node.op == "maximum" else b < a
    return lambda da, db: where(second, db, da, node.detail or JUMP)


def _quotient(node: Node) -> Rule:
    inverse = 1 / node.args[1]
    return lambda da, db: (da - node * db) * inverse


def _chain_rule(slope: Callable[[Node, Node], Value]) -> Callable[[Node], Rule]:
    """The rule for y = f(x), where `slope(x, y)` is f'(x)."""
    return lambda node: as_node(slope(node.args[0], node)).__mul__


def _tail_slope(x: Node, _: Node) -> Node:
    """The kink of Φ(-|x|) at zero is ignored, since its users, such as `normal_cdf`, undo it."""
    height = np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
    return where(x > 0, -height, height, SMOOTH)


def _matrix_row(node: Node, operands: list[Tangent]) -> Tangent:
    """A plain sum replaces the loop, since each label usually moves few entries of the vector."""
    weights = node.args[0].args[0].value.reshape(-1, len(operands))[node.detail]
    terms = zip(weights.tolist(), operands, strict=True)
    return combined([(given(w), tangent) for w, tangent in terms if w and tangent])


def combined(terms: list[tuple[Node, Tangent]]) -> Tangent:
    """The sum of some tangents, each times its weight."""
    found: Tangent = {}
    for weight, tangent in terms:
        for label, d in tangent.items():
            before = found.get(label)
            if weight is JUMPS or d is JUMPS or before is JUMPS:
                found[label] = JUMPS
            else:
                term = weight if d is ONE else weight * d
                found[label] = term if before is None else before + term
    return found


# A node's rule is made once and applied for every label, so that the labels share its factors.
_RULES: dict[str, Callable[[Node], Rule]] = {
    "add": lambda _: lambda da, db: da + db,
    "subtract": lambda _: lambda da, db: da - db,
    "multiply": lambda node: lambda da, db: da * node.args[1] + node.args[0] * db,
    "divide": _quotient,
    "negative": lambda _: lambda da: -da,
    "absolute": _chain_rule(lambda x, _: where(x < 0, -1.0, 1.0)),
    "sqrt": _chain_rule(lambda _, root: where(root > 0, 0.5 / root, 0.0, SMOOTH)),
    "exp": _chain_rule(lambda _, power: power),
    "log": _chain_rule(lambda x, _: 1 / x),
    "normal_tail": _chain_rule(_tail_slope),
    "sin": _chain_rule(lambda x, _: np.cos(x)),
    "cos": _chain_rule(lambda x, _: -np.sin(x)),
    "arctan": _chain_rule(lambda x, _: 1 / (1 + x * x)),
    "erf": _chain_rule(lambda x, _: np.exp(-x * x) * (2 / math.sqrt(math.pi))),
    **dict.fromkeys(("maximum", "minimum", "where", "rarely"), _choice),
    "poisoned": lambda node: lambda da: apply("poisoned", da, node.args[1]),
    "kinked": lambda node: lambda da: apply("kinked", da, node.args[1], detail=JUMP),
    "held": lambda _: lambda da: da,
}


def _operands(node: Node) -> tuple[tuple[Node, ...], tuple[Node, ...]]:
    """The operands in which a node is differentiable, and the operands in which it jumps."""
    op, args = node.op, node.args
    if op in ("where", "rarely"):
        return args[1:], args[:1] if node.detail == JUMP else ()
    if op in ("product", "steady"):
        return (), ()
    if op == "entry":
        return args[0].args[1:], ()
    if op in ("poisoned", "kinked"):
        return args[:1], args[1:] if node.detail == JUMP else ()
    return (args, ()) if op in _RULES else ((), args)


def tangents(
    roots: Collection[Node],
    seed: Callable[[Node], Tangent],
    jumps: bool = True,
    is_input: Callable[[Node], bool] = lambda _: False,
) -> list[Tangent]:
    """The derivatives of each root, given by `seed` those of each input and parameter.

    A derivative across a jump is `JUMPS`. If `jumps` is false, jumps are ignored instead.
    `is_input` picks further nodes whose derivatives `seed` gives.
    """
    found: dict[int, Tangent] = {}
    for node in ordered(roots, is_input):
        is_leaf = not node.args or is_input(node)
        found[id(node)] = seed(node) if is_leaf else _tangent(node, found, jumps)
    return [found[id(root)] for root in roots]


def tangents_by_inputs(roots: Collection[Node], seed: Callable[[Node], Tangent]) -> list[Tangent]:
    """`tangents`, for formulas that read no `held` noise.

    If many labels act through few inputs, as correlations do through prices, the formulas are
    differentiated by those inputs alone, and the chain rule does the rest.
    """
    seeds: dict[Hashable, Tangent] = {}
    keys: dict[int, Hashable] = {}
    for node in ordered(roots):
        if not node.args:
            keys[id(node)] = key = (node.detail,) if node.op == "state" else id(node)
            if key not in seeds:
                seeds[key] = seed(node)
    labels = {label for tangent in seeds.values() for label in tangent}
    if len(labels) <= 2 * sum(map(bool, seeds.values())):
        return tangents(roots, lambda node: seeds[keys[id(node)]])
    outer = tangents(roots, lambda node: {keys[id(node)]: ONE} if seeds[keys[id(node)]] else {})
    return [combined([(d, seeds[key]) for key, d in tangent.items()]) for tangent in outer]


def is_continuous(roots: Collection[Node]) -> bool:
    """True if no root jumps as the states move. This is far quicker than differentiating."""
    moving: set[int] = set()
    jumping: set[int] = set()
    for node in ordered(roots, is_shared):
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
    if node.op == "entry":
        tangent = _matrix_row(node, operands)
    elif node.op == "add" and operands[0].keys().isdisjoint(operands[1]):
        tangent = operands[0] | operands[1]  # a long sum would otherwise visit each label often
    elif labels := dict.fromkeys(label for operand in operands for label in operand):
        rule = _RULES[node.op](node)
        for label in labels:
            parts = [operand.get(label, ZERO) for operand in operands]
            if any(part is JUMPS for part in parts):
                tangent[label] = JUMPS
            elif not (node.op == "held" and isinstance(label, Shift)):
                tangent[label] = as_node(rule(*parts))
        tangent = {label: d for label, d in tangent.items() if not is_literal(d, 0)}
    # A switch in time alone is at the same time on every path, and the grid has a point there.
    if jumps and node.varies & LANE:
        for switch in switches:
            tangent |= dict.fromkeys(found[id(switch)], JUMPS)
    return tangent
