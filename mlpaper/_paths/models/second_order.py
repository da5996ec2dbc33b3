"""Platen's explicit scheme, with each coefficient probed only along the noises that can move it.

It is the Itô–Taylor scheme of weak order 2 with differences for derivatives (Kloeden and Platen,
1992, section 15.1), less the Lévy areas. Where the noises do not commute it has weak order 1, and
is the truncated Milstein scheme of Giles and Szpruch (2014).
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._compiler.formulas.functions import total
from ..._compiler.formulas.nodes import ZERO, Node, Value, as_node, given

Row = list[Node]
"""One state's coefficients: its drift, then its volatility on each noise."""
Steered = Callable[[list[Node]], Row]
"""Gives a `Row` at the end of an Euler step that has these Brownian increments."""


def combination(weights: np.ndarray, terms: Sequence[Value]) -> Node:
    """The weighted sum, without terms whose weight is zero."""
    pairs = zip(weights.tolist(), terms, strict=True)
    return as_node(total(x if w == 1 else given(w) * x for w, x in pairs if abs(w) > 1e-15))


def platen_change(
    row: Row, probe: Steered, directions: np.ndarray, h: Node, dw: list[Node]
) -> Node:
    """The change of one state over a step.

    The orthonormal `directions` span the noises that move the states on which `row` depends.
    Probes at ±√h along each give a second difference, for the expected rise of each coefficient
    over the step, and a first difference, for the iterated integrals.
    """
    root = np.sqrt(h)
    rises = [ZERO] * len(row)
    if len(directions) != 1:
        pairs = zip(probe([ZERO] * len(dw)), row, strict=True)
        rises = [(1.0 - len(directions)) * _difference(ahead, now) for ahead, now in pairs]
    iterated = ZERO
    for direction in directions:
        moves = [combination(np.array([w]), [root]) for w in direction]
        up, down = probe(moves), probe([-move for move in moves])
        along = combination(direction, dw)
        squares = [along * dw_k - root * move for dw_k, move in zip(dw, moves, strict=True)]
        for k, integral in enumerate([h * along, *squares]):
            rises[k] += 0.5 * (_difference(up[k], row[k]) + _difference(down[k], row[k]))
            iterated += _difference(up[k], down[k]) * (0.25 / root) * integral
    terms = zip(row, rises, [h, *dw], strict=True)
    return total((now + 0.5 * rise) * increment for now, rise, increment in terms) + iterated


def _difference(one: Node, other: Node) -> Node:
    """A literal zero for a coefficient that the probe did not move, so that its terms drop out."""
    return ZERO if one is other else one - other
