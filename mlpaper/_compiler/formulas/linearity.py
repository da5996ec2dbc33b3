"""Find which formulas have the form a + b·y in one variable y, and find a and b.

Conditioning needs this, since it integrates such a variable out in closed form.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .functions import where
from .nodes import LANE, ZERO, Node, build, is_shared, ordered
from .program import flatten

Line = tuple[Node, Node]
"""The intercept a and the slope b of a + b·y."""


def lines_in(roots: Iterable[Node], seed: Callable[[Node], Line | None]) -> dict[int, Any]:
    """Map the id of each node to its `Line`, or to None if the node is not linear in y.

    `seed` gives the line of each state and each noise, and so defines y.
    """
    lines: dict[int, Any] = {}
    for node in ordered(roots, is_shared):
        line: Line | None = node, ZERO
        if node.op in ("state", "noise"):
            line = seed(node)
        elif node.varies & LANE:
            line = _line(node, [lines[id(arg)] for arg in node.args])
        lines[id(node)] = line
    return lines


def _line(node: Node, operands: list[Any]) -> Line | None:
    is_sloped = is_changed = False
    for line, arg in zip(operands, node.args, strict=True):
        if line is None:
            return None
        is_sloped, is_changed = is_sloped or line[1] is not ZERO, is_changed or line[0] is not arg
    if (slope := _slope(node.op, operands) if is_sloped else ZERO) is None:
        return None
    return _intercept(node, operands) if is_sloped or is_changed else node, slope


def is_flat(line: Line | None) -> bool:
    """True if the formula does not depend on y."""
    return line is not None and line[1] is ZERO


def _intercept(node: Node, operands: list[Line]) -> Node:
    if node.op == "where" and all(x.known and not np.any(x.value) for x, _ in operands[1:]):
        return ZERO
    return build(node.op, tuple(value for value, _ in operands), node.detail)


def _slope(op: str, operands: list[Line]) -> Node | None:
    """The slope of an operation on lines, or None if the result is not a line."""
    (a, da), (b, db) = operands[0], operands[-1]
    if op in ("add", "subtract"):
        slope = da + db if op == "add" else da - db
        return ZERO if _is_rounding_error(slope, da) else slope
    if op == "where" and da is ZERO:
        return where(a, operands[1][1], db)
    if op == "negative":
        return -da
    if op == "held":
        return da
    if op == "multiply" and (da is ZERO or db is ZERO):
        return da * b + a * db
    return da / b if op == "divide" and db is ZERO else None


def _is_rounding_error(slope: Node, term: Node) -> bool:
    """True if a sum of slopes, of which `term` is one, is zero but for rounding.

    This happens when y is orthogonal to the noise that drives a variance.
    """
    if slope.varies & LANE:
        return False
    flat = flatten([slope, term])
    if flat.leaves["time"]:
        return False
    # The step and the scale are arbitrary, but must not cancel by coincidence.
    left, size = flat.program.evaluate(flat.leaves | {"step": [0.37], "scale": [0.29]})
    return bool(np.all(np.abs(left) <= 1e-13 * np.abs(size)))
