"""Platen's explicit scheme, with each coefficient probed only along the noises that can move it.

It is the Itô–Taylor scheme of weak order 2 with differences for derivatives (Kloeden and Platen,
1992, section 15.1), less the Lévy areas. Where the noises do not commute it has weak order 1, and
is the truncated Milstein scheme of Giles and Szpruch (2014).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._formulas.functions import total
from .._formulas.nodes import ZERO, Node, Value, as_node, given

Row = Sequence[Value]
"""A state's drift, then its volatility on each noise."""
Probe = Callable[[Any], Row]
"""A row after the drift's step and a move of the noises by so much: a formula each."""


def combination(weights: np.ndarray, terms: Sequence[Value]) -> Node:
    pairs = zip(weights.tolist(), terms, strict=True)
    return as_node(total(x if w == 1 else given(w) * x for w, x in pairs if abs(w) > 1e-15))


def change(row: Row, probe: Probe, directions: np.ndarray, h: Node, dw: Sequence[Node]) -> Any:
    """Of one state over a step. `directions` span the noises that move what its row depends on."""
    root, zero = np.sqrt(h), [ZERO] * len(dw)
    rises: Any = [ZERO] * len(row)  # of each coefficient's mean over the step
    if len(directions) != 1:
        pairs = zip(probe(zero), row, strict=True)
        rises = [(1.0 - len(directions)) * _gap(ahead, now) for ahead, now in pairs]
    crossed: Any = ZERO
    for direction in directions:
        moves = [combination(np.array([w]), [root]) for w in direction]
        up, down = probe(moves), probe([-move for move in moves])
        along = combination(direction, dw)
        squares = [along * dw_k - root * move for dw_k, move in zip(dw, moves, strict=True)]
        for k, factor in enumerate([h * along, *squares]):
            rises[k] += 0.5 * (_gap(up[k], row[k]) + _gap(down[k], row[k]))
            crossed += _gap(up[k], down[k]) * (0.25 / root) * factor
    terms = zip(row, rises, [h, *dw], strict=True)
    return total((now + 0.5 * rise) * factor for now, rise, factor in terms) + crossed


def _gap(one: Value, other: Value) -> Any:
    return ZERO if one is other else one - other
