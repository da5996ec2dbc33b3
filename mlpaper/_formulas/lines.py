"""Where formulas are straight lines in one variable, and their slopes there."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .functions import where
from .nodes import LANE, ZERO, Node, build, is_known, ordered
from .program import flatten

Line = tuple[Node, Node]
"""A value where the variable is 0, and its slope."""


def lines_in(roots: Iterable[Node], seed: Callable[[Node], Line | None]) -> dict[int, Any]:
    """By each node's id, its `Line` or None. `seed` gives those of the states and noises."""
    lines: dict[int, Any] = {}
    for node in ordered(roots, is_known):
        operands = [] if node.known else [lines[id(arg)] for arg in node.args]
        if node.op in ("state", "noise"):
            lines[id(node)] = seed(node)
        elif any(line is None for line in operands):
            lines[id(node)] = None
        elif all(map(is_flat, operands)):
            same = all(line[0] is arg for line, arg in zip(operands, node.args, strict=False))
            lines[id(node)] = node if same else _at_zero(node, operands), ZERO
        else:
            slope = _slope(node.op, operands)
            lines[id(node)] = None if slope is None else (_at_zero(node, operands), slope)
    return lines


def is_flat(line: Line | None) -> bool:
    return line is not None and line[1] is ZERO


def _at_zero(node: Node, operands: list[Line]) -> Node:
    if node.op == "where" and all(x.known and not np.any(x.value) for x, _ in operands[1:]):
        return ZERO
    return build(node.op, tuple(value for value, _ in operands), node.detail)


def _slope(op: str, operands: list[Line]) -> Node | None:
    (a, da), (b, db) = operands[0], operands[-1]
    if op in ("add", "subtract"):
        slope = da + db if op == "add" else da - db
        return ZERO if _cancel(slope, da) else slope
    if op == "where" and da is ZERO:
        return where(a, operands[1][1], db)
    if op in ("negative", "held"):
        return -da if op == "negative" else da
    if op == "multiply" and (da is ZERO or db is ZERO):
        return da * b + a * db
    return da / b if op == "divide" and db is ZERO else None


def _cancel(slope: Node, part: Node) -> bool:
    """Whether only rounding is left, as when the variable is orthogonal to a variance's noise."""
    if slope.varies & LANE:
        return False
    flat = flatten([slope, part])
    if flat.leaves["time"]:
        return False
    left, size = flat.program.evaluate(flat.leaves | {"step": [0.37], "scale": [0.29]})
    return bool(np.all(np.abs(left) <= 1e-13 * np.abs(size)))
