"""Platen's step for a traced equation, fitted to the structure that its formulas show.

Often one combination of the noises moves only the first state, and that state is normal or
lognormal given the paths of the others, as under stochastic volatility. The step then keeps that
law: Platen's scheme handles the other noises, and the first state's own noise is added at the end,
with its variance integrated by the trapezoidal rule.

A *span* is a set of orthonormal rows in the space of the noises.
"""

import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas.functions import TINY, at_least, total
from ..._compiler.formulas.linearity import lines_in
from ..._compiler.formulas.nodes import ONE, ZERO, Node, state, states_in, substituted
from ..._compiler.formulas.program import flatten
from .sde_steps import Equation, is_zero
from .second_order import Row, combination, platen_change


class Step(NamedTuple):
    """The states `after` a step, and what was found on the way; see `Scheme`."""

    after: list[Node]
    commutes: bool
    """True if no Lévy area is missing, so that the weak order is 2."""
    logarithmic: bool = False
    asset_directions: np.ndarray | None = None


def platen(equation: Equation, h: Node, starts_positive: bool) -> Step:
    """Only a first state that `starts_positive` can be stepped in its logarithm."""
    x, dw, rows = equation.x, equation.dw, _rows(equation, equation.t + 0.5 * h)
    spans = [_span(row[1:]) for row in rows]
    own = _complement(np.vstack([np.empty((0, len(dw))), *spans[1:]]))
    has_own_noise = np.any(np.abs(spans[0] @ own.T) > 1e-9)
    lines = _first_as_lines(rows) if has_own_noise else None
    logarithmic = bool(starts_positive and lines and all(is_zero(at_zero) for at_zero, _ in lines))
    additive = bool(lines and all(is_zero(slope) for _, slope in lines[1:]))
    if not lines or not (logarithmic or additive):
        changes, commutes = _changes(rows, spans, h, dw)
        return Step([*map(operator.add, x, changes)], commutes)
    if logarithmic:
        drift, *vols = [slope for _, slope in lines]
        rows[0] = [drift - 0.5 * _squared(vols), *vols]
    else:
        rows[0] = [rows[0][0], *(at_zero for at_zero, _ in lines[1:])]
    variance, shared = _squared(combination(way, rows[0][1:]) for way in own), _complement(own)
    changes, commutes = _changes(
        [[drift, *(combination(way, vols) for way in shared)] for drift, *vols in rows],
        [_basis(span @ shared.T) for span in spans],
        h,
        [combination(way, dw) for way in shared],
    )
    after = [*map(operator.add, x, changes)]
    (later,) = _at([variance], dict(enumerate(after)))
    # A linear drift shrinks or swells the noise that entered at the start of the step.
    lasting = 1.0 if logarithmic else np.exp(2 * h * lines[0][1])
    noise = np.sqrt(at_least(0.5 * (lasting * variance + later), TINY)) * combination(own[0], dw)
    after[0] = x[0] * np.exp(changes[0] + noise) if logarithmic else after[0] + noise
    return Step(after, commutes, logarithmic, own)


def _rows(equation: Equation, t: Node) -> list[Row]:
    inputs, noises = [t, *equation.x], len(equation.dw)
    drifts, vols = equation.drift.on(inputs), equation.diffusion.on(inputs)
    if len(equation.diffusion.shape) < 2:
        vols = [vols[j] if j == k else ZERO for j in range(noises) for k in range(noises)]
    vols = [ZERO if is_zero(vol) else vol for vol in vols]
    return [[drift, *vols[j * noises : (j + 1) * noises]] for j, drift in enumerate(drifts)]


def _changes(
    rows: list[Row], spans: list[np.ndarray], h: Node, dw: list[Node]
) -> tuple[list[Node], bool]:
    """Each state's change over a step, and whether the noises commute."""
    row_of: dict[Hashable, Row] = dict(enumerate(rows))
    span_of: dict[Hashable, np.ndarray] = dict(enumerate(spans))

    def moving(formulas: Sequence[Node], *more: np.ndarray) -> np.ndarray:
        """The span of `more` and of the noises that move the states in these formulas."""
        found = [span_of[key] for key in {*states_in(formulas)}]
        return _basis(np.vstack([np.empty((0, len(dw))), *found, *more]))

    def change(row: Row) -> Node:
        def probe(moves: list[Node]) -> Row:
            moved = {
                key: state(key) + total(map(operator.mul, row_of[key], [h, *moves]))
                for key in {*states_in(row)}
            }
            return _at(row, moved)

        return platen_change(row, probe, moving(row), h, dw)

    commutes = all(
        not len(moving(row[1:])) or len(moving(row[1:], span)) == 1
        for row, span in zip(rows, spans, strict=True)
    )
    return [*map(change, rows)], commutes


def _at(formulas: Sequence[Node], states: Mapping[Hashable, Node]) -> list[Node]:
    return substituted(formulas, lambda node: states[node.detail] if node.op == "state" else None)


def _first_as_lines(rows: list[Row]) -> list[tuple[Node, Node]] | None:
    """The first state's coefficients as (value at zero, slope) in that state.

    None unless they are all linear in it, and no other state's coefficients depend on it.
    """
    if 0 in states_in(formula for row in rows[1:] for formula in row):
        return None
    lines = lines_in(rows[0], lambda node: (ZERO, ONE) if node.detail == 0 else (node, ZERO))
    found = [lines[id(formula)] for formula in rows[0]]
    return found if all(found) else None


def _squared(vols: Iterable[Node]) -> Node:
    return total(vol * vol for vol in vols)


def _span(vols: Sequence[Node]) -> np.ndarray:
    """A span that holds the vector of these volatilities, whatever the state.

    Entries that are constant multiples of one formula always point the same way, and share a row.
    """
    (code, results), leaves = flatten(vols)
    vectors: dict[tuple[int, ...], np.ndarray] = {}
    for k, result in enumerate(results):
        number, factors, pending = 1.0, [], [result]
        while pending:
            op, args, detail, _ = code[place := pending.pop()]
            if op in ("given", "literal"):
                number *= detail if op == "literal" else float(leaves[op][detail])
            elif op in ("multiply", "negative"):
                number *= -1 if op == "negative" else 1
                pending += args
            else:
                factors.append(place)
        vectors.setdefault(tuple(sorted(factors)), np.zeros(len(vols)))[k] = number
    rows = [v / np.linalg.norm(v) for v in vectors.values() if v.any()]
    return _basis(np.reshape(rows, (-1, len(vols))))


def _basis(vectors: np.ndarray) -> np.ndarray:
    """The span of these rows. It is made of axes if possible, since their formulas are shortest."""
    if not vectors.size:
        return np.empty((0, vectors.shape[1]))
    _, sizes, rows = np.linalg.svd(vectors, full_matrices=False)
    rows, used = rows[sizes > 1e-12], np.abs(vectors).max(axis=0) > 1e-12
    if len(rows) == used.sum():
        return np.eye(len(used))[used]
    return rows * np.sign(rows[range(len(rows)), np.abs(rows).argmax(axis=1)])[:, None]


def _complement(vectors: np.ndarray) -> np.ndarray:
    basis = _basis(vectors)
    return _basis(np.eye(vectors.shape[1]) - basis.T @ basis)
