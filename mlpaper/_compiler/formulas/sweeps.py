"""Gaussian elimination as loops, whose time to compile does not grow with the matrix.

Three operations pass on one matrix, whose last column is the right-hand side: `make` allocates it,
`put` sets some entries, and `solve` frees it. Entries are put a row at a time, since otherwise all
would wait on the stack. A *place* is an index into the flattened matrix.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .llvm_text import Table, Text, Writer

_PRODUCT_WORK = 0.15  # of one product in a sweep, with its index, its loads and its store


class Plan(NamedTuple):
    """The sizes of a system. A sweep subtracts multiples of a pivot's row from some other rows."""

    size: int
    constants: int
    sweeps: int
    products: int
    least_pivot: float

    @property
    def work(self) -> float:
        return _PRODUCT_WORK * (self.products + self.constants)


def make(
    plan: Plan, places: np.ndarray, constants: np.ndarray, weight: float, *lanes: np.ndarray
) -> np.ndarray:
    """A matrix with `weight` times the `constants`, for as many samples as the `lanes` have."""
    shape = np.broadcast_shapes(*map(np.shape, lanes))
    matrix = np.zeros((plan.size * (plan.size + 1), *shape))
    matrix.T[..., places.astype(int)] = weight * constants
    return matrix


def put(places: tuple[int, ...], matrix: np.ndarray, *values: np.ndarray) -> np.ndarray:
    for place, value in zip(places, values, strict=True):
        matrix[place] = value
    return matrix


def solve(plan: Plan, matrix: np.ndarray, *_: np.ndarray) -> np.ndarray:
    """NumPy is quicker on whole blocks, zeros included, so it needs no tables."""
    a = matrix.reshape(plan.size, plan.size + 1, *matrix.shape[1:]).copy()
    for k in range(plan.size):
        a[k, k + 1 :] /= np.maximum(a[k, k], plan.least_pivot)
        a[k + 1 :, k + 1 :] -= a[k + 1 :, k, None] * a[k, k + 1 :]
    for k in reversed(range(plan.size)):
        a[:k, -1] -= a[:k, k] * a[k, -1]
    return a[:, -1]


def tables(sweeps: list[tuple[int, np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The tables that `write_solve` takes, for sweeps given as (pivot, rows, columns).

    The first has each sweep's pivot, and where its rows and its columns begin in the second.
    """
    lists = [*itertools.chain.from_iterable(sweep[1:] for sweep in sweeps), np.zeros(0)]
    starts = np.cumsum([0, *map(len, lists)])
    heads = np.c_[[sweep[0] for sweep in sweeps] + [0], starts.reshape(-1, 2)]
    return heads, np.concatenate(lists)


def write_make(
    code: Writer, plan: Plan, places: Table, constants: Table, weight: str, *_: str
) -> str:
    text = code.text
    text.declarations.add("declare i64 @malloc(i64)")
    matrix = text.add(f"call i64 @malloc(i64 {plan.size * (plan.size + 1) * _bytes(code)})")
    with text.counting("0", plan.constants, 1) as k:
        number = text.load("double", text.plus(constants[0], text.times(k, 8)))
        value = code.arithmetic("fmul", code.broadcast(code.narrowed(number)), weight)
        text.store(code.vector, value, _at(code, matrix, _index(text, places, k)))
    return matrix


def write_put(code: Writer, places: tuple[int, ...], matrix: str, *values: str) -> str:
    for place, value in zip(places, values, strict=True):
        code.text.store(code.vector, value, code.text.plus(matrix, place * _bytes(code)))
    return matrix


def write_solve(code: Writer, plan: Plan, matrix: str, heads: Table, lists: Table) -> str:
    """Returns the address of the solution."""
    text, least = code.text, code.constant(plan.least_pivot)

    def row_at(j: str) -> str:
        return _at(code, matrix, text.times(j, plan.size + 1))

    def entry(row: str, column: str) -> str:
        return text.load(code.vector, _at(code, row, column))

    def inverse_pivot(k: str) -> str:
        pivot = entry(row_at(k), k)
        pivot = code.select(code.compare("ogt", least, pivot), least, pivot)
        return code.arithmetic("fdiv", code.constant(1), pivot)

    with text.counting("0", 3 * plan.sweeps, 3) as head:
        k, rows, columns, end = (_index(text, heads, text.plus(head, n)) for n in (0, 1, 2, 4))
        source, inverse = row_at(k), inverse_pivot(k)
        with text.counting(rows, columns, 1) as i:
            target = row_at(_index(text, lists, i))
            factor = code.arithmetic("fmul", entry(target, k), inverse)
            with text.counting(columns, end, 1) as n:
                c = _index(text, lists, n)
                term = code.arithmetic("fmul", factor, entry(source, c))
                rest = code.arithmetic("fsub", entry(target, c), term)
                text.store(code.vector, rest, _at(code, target, c))
    out = text.buffer(code.vector, plan.size)
    with text.counting("0", plan.size, 1) as k:
        value = code.arithmetic("fmul", entry(row_at(k), str(plan.size)), inverse_pivot(k))
        text.store(code.vector, value, _at(code, out, k))
    text.declarations.add("declare void @free(i64)")
    text.lines.append(f"call void @free(i64 {matrix})")
    return out


def _bytes(code: Writer) -> int:
    return code.width * code.bits // 8


def _at(code: Writer, start: str, place: str) -> str:
    return code.text.plus(start, code.text.times(place, _bytes(code)))


def _index(text: Text, table: Table, k: str) -> str:
    number = text.load("double", text.plus(table[0], text.times(k, 8)))
    return text.add(f"fptosi double {number} to i64")
