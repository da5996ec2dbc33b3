"""Solve (I + weight·J)·x = b for an implicit step, with work that follows the structure of J.

The method is Gaussian elimination in the order of the states, without pivoting. A mean field makes
J dense, but only by a term of low rank, which is kept apart. Each form below meets the same pivots,
so all give the same step.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from ..._compiler.formulas import sweeps
from ..._compiler.formulas.derivatives import Tangent, combined, tangents
from ..._compiler.formulas.functions import maximum, total
from ..._compiler.formulas.nodes import ONE, ZERO, Node, apply, is_shared, ordered, table

Row = dict[int, Node]
"""The entries of a row that are not zero, by their columns."""
Pattern = list[tuple[np.ndarray, np.ndarray]]
"""For each pivot, the later rows that it changes, and the later columns in which it does."""

_WIDE = 8  # a hub joins at least so many states, and a system has at most one for so many
# Straight code is quickest to run and has derivatives. It is written if it has few products, or
# few for each entry of the matrix, since each takes some 50 µs to compile.
_FEW_PRODUCTS, _FEW_PER_ENTRY = 15_000, 8


class Jacobian(NamedTuple):
    """A sparse matrix plus one product of a column and a row for each *hub*, such as a mean.

    `rows` has a row for each of the `size` states, and then one for each hub. A column from `size`
    on is a hub's. The hubs' own rows have no such columns.
    """

    size: int
    rows: list[Row]

    @classmethod
    def of(cls, values: list[Node]) -> "Jacobian":
        """The derivatives of as many formulas as there are states."""
        size, (junctions, hubs) = len(values), _junctions(values)
        labels = {id(node): -1 - k for k, node in enumerate(junctions)}
        labels |= {id(node): size + k for k, node in enumerate(hubs)}
        by_states: dict[int, Row] = {k: {k: ONE} for k in range(size)}

        def differentiated(roots: list[Node], known: dict[int, Row]) -> list[Row]:
            """Differentiate by the nearest junctions, and go on from those by the chain rule."""

            def is_input(node: Node) -> bool:
                return labels.get(id(node)) in known

            def seed(node: Node) -> Tangent:
                label = node.detail if node.op == "state" else labels.get(id(node))
                return {} if label is None else {label: ONE}

            found = tangents(roots, seed, False, is_input)
            return [combined([(d, known[label]) for label, d in row.items()]) for row in found]

        for node in junctions:
            (by_states[labels[id(node)]],) = differentiated([node], by_states)
        columns = range(size, size + len(hubs))
        rows = differentiated(values, by_states | {c: {c: ONE} for c in columns})
        return cls(size, rows + [by_states[c] for c in columns])

    def with_stars_as_hubs(self) -> "Jacobian":
        """A state that is joined to many would fill the matrix. Its row and column become hubs."""
        size, rows = self.size, [dict(row) for row in self.rows]
        many = max(_WIDE, size / _WIDE)
        readers = np.bincount([c for row in rows[:size] for c in row], minlength=size)[:size]
        wide = [j for j in range(size) if sum(c < size for c in rows[j]) > many]
        tall = np.flatnonzero(readers > many).tolist()
        if len(wide) + len(tall) > 2 * size / _WIDE:
            return self
        for j in wide:
            rows.append({c: rows[j].pop(c) for c in [*rows[j]] if c < size})
            rows[j][len(rows) - 1] = ONE
        for c in tall:
            for row in rows[:size]:
                if c in row:
                    row[len(rows)] = row.pop(c)
            rows.append({c: ONE})
        return Jacobian(size, rows)

    def without_hubs(self) -> list[Row]:
        size, found = self.size, []
        for row in self.rows[:size]:
            found.append({c: entry for c, entry in row.items() if c < size})
            for hub in (c for c in row if c >= size):
                for c, entry in self.rows[hub].items():
                    found[-1][c] = found[-1].get(c, ZERO) + row[hub] * entry
        return found


def _junctions(values: list[Node]) -> tuple[list[Node], list[Node]]:
    """The formulas of many states that are worth differentiating just once, and the hubs.

    A junction is read by many formulas, or is a row of a matrix product. A hub is a junction at
    which many states spread to many of the `values`.
    """
    # Sets of states and of values are the bits of integers.
    nodes, reads, feeds = ordered(values, is_shared), dict[int, int](), defaultdict[int, int](int)
    for node in nodes:
        reads[id(node)] = 1 << node.detail if node.op == "state" else 0
        for arg in node.args:
            reads[id(node)] |= reads.get(id(arg), 0)
    for k, value in enumerate(values):
        feeds[id(value)] |= 1 << k
    wide = [n for n in nodes if reads[id(n)].bit_count() >= _WIDE and n.op != "product"]
    is_wide, hubs = set(map(id, wide)), dict[int, Node]()
    for node in reversed(nodes):
        if id(node) in is_wide and feeds[id(node)].bit_count() >= _WIDE:
            hubs[id(node)] = node
        else:
            for arg in node.args:
                feeds[id(arg)] |= feeds[id(node)]
    readers = Counter(id(arg) for node in nodes for arg in node.args)
    junctions = [n for n in wide if id(n) in hubs or readers[id(n)] >= _WIDE or n.op == "entry"]
    return junctions, [*hubs.values()] if len(hubs) <= len(values) / _WIDE + 1 else []


def solved(
    jacobian: Jacobian, weight: Node, vector: list[Node], states: list[Node], least_pivot: float
) -> list[Node]:
    """The solution of (I + weight·J)·x = `vector`, where J is a function of the `states`.

    A pivot under `least_pivot` belongs to a fast-growing mode, and is raised to hold that back.
    """
    size, rows = split = jacobian.with_stars_as_hubs()
    # Each state's row is its own plus those of its hubs, with these weights. So is its column.
    lefts = [{k: ONE} | {c: a for c, a in rows[k].items() if c >= size} for k in range(size)]
    rights = [{k: ONE} for k in range(size)]
    for hub in range(size, len(rows)):
        for c, entry in rows[hub].items():
            rights[c][hub] = entry
    pattern = _pattern(_filled(split), lefts, rights)
    if _products(pattern) > max(_FEW_PRODUCTS, _FEW_PER_ENTRY * sum(map(len, rows))):
        return _in_loops(jacobian.without_hubs(), weight, vector, states, least_pivot)
    matrix = defaultdict[tuple[int, int], Node](lambda: ZERO)
    for j, row in enumerate(rows[:size]):
        matrix.update({(j, c): weight * entry for c, entry in row.items() if c < size})
    for k in range(len(rows)):
        matrix[k, k] = 1.0 + matrix[k, k] if k < size else weight
    b, steps = vector + [ZERO] * (len(rows) - size), []
    for k, (below, later) in enumerate(pattern):
        left, right = lefts[k].items(), rights[k].items()
        row = {c: total(u * matrix[j, c] for j, u in left) for c in (k, *later.tolist())}
        pivot = total(row.get(c, ZERO) * v for c, v in right)
        inverse, target = 1 / maximum(pivot, least_pivot), total(u * b[j] for j, u in left)
        del row[k]
        for j in below.tolist():
            factor = total(matrix[j, c] * v for c, v in right) * inverse
            b[j] -= factor * target
            for c, entry in row.items():
                matrix[j, c] -= factor * entry
        steps.append((target, row, inverse))
    x = [ZERO] * len(rows)  # a hub's entry sums over the states that are solved so far
    for k, (target, row, inverse) in reversed([*enumerate(steps)]):
        value = (target - total(entry * x[c] for c, entry in row.items())) * inverse
        for c, v in rights[k].items():
            x[c] += v * value
    return x[:size]


def _filled(jacobian: Jacobian) -> np.ndarray:
    """Which entries are not zero: on the diagonal, and between states."""
    size, rows = jacobian
    filled = np.eye(len(rows), dtype=bool)
    for j, row in enumerate(rows[:size]):
        filled[j, [c for c in row if c < size]] = True
    return filled


def _pattern(filled: np.ndarray, lefts: list[Row], rights: list[Row]) -> Pattern:
    """The pattern of the elimination. The entries that it fills are added to `filled`."""
    pattern = []
    for k, (left, right) in enumerate(zip(lefts, rights, strict=True)):
        below = np.flatnonzero(filled[k + 1 :, [*right]].any(axis=1)) + k + 1
        later = np.flatnonzero(filled[[*left], k + 1 :].any(axis=0)) + k + 1
        filled[below, k + 1 :] |= filled[[*left], k + 1 :].any(axis=0)
        pattern.append((below, later))
    return pattern


def _products(pattern: Pattern) -> int:
    return sum(len(below) * len(later) for below, later in pattern)


def _in_loops(
    rows: list[Row], weight: Node, vector: list[Node], states: list[Node], least_pivot: float
) -> list[Node]:
    """Entries that are numbers go in a table, so that they need no code either."""
    size = len(rows)
    filled, alone = _filled(Jacobian(size, rows)), [{k: ONE} for k in range(size)]
    pattern = _pattern(filled, alone, alone)
    down = [(k, below, np.append(later, size)) for k, (below, later) in enumerate(pattern)]
    up = [(k, np.flatnonzero(filled[:k, k]), np.array([size])) for k in reversed(range(size))]
    steps = [step for step in down + up if len(step[1])]
    numbers = np.zeros((size, size))
    for j, row in enumerate(rows):
        numbers[j, [*row]] = [0.0 if entry.varies else entry.value for entry in row.values()]
    places = np.flatnonzero(np.c_[filled, np.zeros(size)])
    products = _products([step[1:] for step in steps])
    plan = sweeps.Plan(size, len(places), len(steps), products, least_pivot)
    # The matrix varies with all that its entries may, or smoothing would record it as a number.
    constants = table(places), table(numbers[filled]), weight
    matrix = apply("matrix", *constants, *states, *vector, detail=plan)
    for j, row in enumerate(rows):
        entries = {c: weight * entry for c, entry in row.items() if entry.varies}
        entries |= {j: 1.0 + weight * row.get(j, ZERO), size: vector[j]}
        where = tuple(j * (size + 1) + c for c in entries)
        matrix = apply("put", matrix, *entries.values(), detail=where)
    solution = apply("solve", matrix, *map(table, sweeps.tables(steps)), detail=plan)
    return [apply("item", solution, detail=k) for k in range(size)]
