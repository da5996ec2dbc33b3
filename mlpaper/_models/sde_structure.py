"""What a traced equation's formulas show of its noises, and the second-order step that uses it."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._formulas.functions import TINY, at_least, total
from .._formulas.lines import lines_in
from .._formulas.nodes import ONE, ZERO, Node, as_node, state, states_in, substituted
from .._formulas.program import flatten
from .sde_steps import Equation
from .second_order import change, combination


class Step(NamedTuple):
    after: list[Node]
    commutes: bool
    logarithmic: bool
    own: np.ndarray | None
    """The noise that moves only the first state, if that is normal or lognormal given the rest."""


def platen(
    equation: Equation, t: Node, x: list[Node], h: Node, dw: list[Node], positive: bool
) -> Step:
    """`positive` says whether the first state starts so."""
    rows = _rows(equation, t + 0.5 * h, x, len(dw))
    spans = [_span(row[1:], len(dw)) for row in rows]
    own = _complement(np.vstack([np.empty((0, len(dw))), *spans[1:]]))
    lines = _first_as_lines(rows) if len(own) and np.any(np.abs(spans[0] @ own.T) > 1e-9) else None
    logarithmic = bool(positive and lines and all(_is_zero(at_zero) for at_zero, _ in lines))
    additive = bool(lines and all(_is_zero(slope) for _, slope in lines[1:]))
    if not lines or not (logarithmic or additive):
        changes, commutes = _changes(rows, spans, x, h, dw)
        return Step([*map(operator.add, x, changes)], commutes, False, None)
    if logarithmic:
        drift, *vols = [slope for _, slope in lines]
        rows[0] = [drift - 0.5 * _squared(vols), *vols]
    else:
        rows[0] = [rows[0][0], *(at_zero for at_zero, _ in lines[1:])]
    variance, shared = _squared([combination(way, rows[0][1:]) for way in own]), _complement(own)
    changes, commutes = _changes(
        [[drift, *(combination(way, vols) for way in shared)] for drift, *vols in rows],
        [_basis(span @ shared.T) for span in spans],
        x,
        h,
        [combination(way, dw) for way in shared],
    )
    after = [*map(operator.add, x, changes)]
    # The variance of what was left out, by the trapezoidal rule.
    (later,) = _at([variance], after)
    lasting = 1.0 if logarithmic else np.exp(2 * h * lines[0][1])
    noise = np.sqrt(at_least(0.5 * (lasting * variance + later), TINY)) * combination(own[0], dw)
    after[0] = x[0] * np.exp(changes[0] + noise) if logarithmic else after[0] + noise
    return Step(after, commutes, logarithmic, own)


def _rows(equation: Equation, t: Node, x: list[Node], noises: int) -> list[list[Node]]:
    drifts, vols = equation.drift.on([t, *x]), equation.diffusion.on([t, *x])
    if len(equation.diffusion.shape) < 2:
        vols = [vols[j] if j == k else ZERO for j in range(noises) for k in range(noises)]
    vols = [ZERO if _is_zero(vol) else vol for vol in vols]
    return [[drift, *vols[j * noises : (j + 1) * noises]] for j, drift in enumerate(drifts)]


def _changes(
    rows: list[list[Node]], spans: list[np.ndarray], x: list[Node], h: Node, dw: list[Node]
) -> tuple[list[Node], bool]:
    def moving(formulas: Sequence[Node], *more: np.ndarray) -> np.ndarray:
        """The noises that move the states in these."""
        found = [spans[key] for key in {*states_in(formulas)}]  # type: ignore[call-overload]
        return _basis(np.vstack([np.empty((0, len(dw))), *found, *more]))

    def changed(row: list[Node]) -> Node:
        def probe(moves: Sequence[Node]) -> list[Node]:
            moved = {}
            for key in {*states_in(row)}:
                own: Any = rows[key]  # type: ignore[call-overload]
                shift = total(b * move for b, move in zip(own, [h, *moves], strict=True))
                moved[key] = state(key) + shift
            return _at(row, moved)

        return as_node(change(row, probe, moving(row), h, dw))

    commutes = all(
        not len(moving(row[1:])) or len(moving(row[1:], span)) == 1
        for row, span in zip(rows, spans, strict=True)
    )
    return [*map(changed, rows)], commutes


def _at(formulas: Sequence[Node], states: Any) -> list[Node]:
    return substituted(formulas, lambda node: states[node.detail] if node.op == "state" else None)


def _first_as_lines(rows: list[list[Node]]) -> list[tuple[Node, Node]] | None:
    """The first row as lines in the first state, if it is that and no other row has that state."""
    if 0 in states_in(formula for row in rows[1:] for formula in row):
        return None
    lines = lines_in(rows[0], lambda node: (ZERO, ONE) if node.detail == 0 else (node, ZERO))
    found = [lines[id(formula)] for formula in rows[0]]
    return found if all(found) else None


def _squared(vols: Sequence[Node]) -> Any:
    return total(vol * vol for vol in vols)


def _is_zero(node: Node) -> bool:
    return node.known and not np.any(node.value)


def _span(vols: Sequence[Node], noises: int) -> np.ndarray:
    """Orthonormal rows within whose span these volatilities lie, in every state."""
    (code, results), leaves = flatten(vols)
    vectors: dict[Any, np.ndarray] = {}
    for k, result in enumerate(results):
        number, factors, pending = 1.0, [], [result]
        while pending:
            op, args, detail, _ = code[place := pending.pop()]
            if op in ("given", "literal"):
                number *= detail if op == "literal" else float(leaves[op][detail])
            elif op in ("multiply", "negative"):
                number, pending = -number if op == "negative" else number, [*pending, *args]
            else:
                factors.append(place)
        vectors.setdefault(tuple(sorted(factors)), np.zeros(noises))[k] = number
    return _basis(np.array([v / np.linalg.norm(v) for v in vectors.values() if v.any()]), noises)


def _basis(vectors: np.ndarray, noises: int | None = None) -> np.ndarray:
    """Axes, if some of those span the vectors, since formulas along them are shortest."""
    if not vectors.size:
        return np.empty((0, noises or vectors.shape[1]))
    _, sizes, rows = np.linalg.svd(vectors, full_matrices=False)
    rows, used = rows[sizes > 1e-12], np.abs(vectors).max(axis=0) > 1e-12
    if len(rows) == used.sum():
        return np.eye(len(used))[used]
    return rows * np.sign(rows[range(len(rows)), np.abs(rows).argmax(axis=1)])[:, None]


def _complement(vectors: np.ndarray) -> np.ndarray:
    basis = _basis(vectors)
    return _basis(np.eye(vectors.shape[1]) - basis.T @ basis)
