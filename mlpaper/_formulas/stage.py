"""Formulas that update a tile of paths together, as kernels that a compiled loop can run."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numba import float64

from .._jit.compiler import Kernel, inline
from .._jit.kinds import DType
from .._jit.memory import INT, call, pointer_at
from .kernel import compiled, interpreted
from .nodes import LANE, Node, ordered
from .program import flatten

Rows = dict[Hashable, int]
"""Where in a tile each state is. A stage gives a row to any that has none."""
_ENTRIES = 5


class Stage:
    """New values for some states, all from the old ones; and outputs.

    Formulas that share nothing are compiled apart. The assets of a model then share one small
    kernel, however many they are.
    """

    def __init__(self, updates: Mapping[Any, Node], outputs: Sequence[Node], rows: Rows) -> None:
        self._parts = [
            _Part({key: updates[key] for key in keys}, {k: outputs[k] for k in places}, rows)
            for keys, places in _independent(updates, outputs)
        ]
        self._linked: dict[Any, tuple[np.ndarray, list[Any]]] = {}

    def __bool__(self) -> bool:
        return bool(self._parts)

    @functools.cached_property
    def work(self) -> float:
        return sum(part.program.work for part in self._parts)

    def address(self, dtype: DType) -> int:
        """Of the table that `run` reads. It is valid while the stage lives."""
        if dtype not in self._linked:
            kernels = [part.kernel(dtype) for part in self._parts]
            entries = [
                (k.address, *part.arrays) for k, part in zip(kernels, self._parts, strict=True)
            ]
            table = np.array([len(kernels), *(x for entry in entries for x in entry)], np.int64)
            self._linked.setdefault(dtype, (table, kernels))
        return int(self._linked[dtype][0].ctypes.data)

    def step(self, t: float, h: float, x: np.ndarray, z: np.ndarray) -> None:
        """From Python: x is over (row, lane), and z over (step, factor, lane)."""
        places = self.address(np.float64), x.ctypes.data, z.ctypes.data
        _STEP.run(*places, t, h, z[0].size, len(z), x.shape[1])


class _Part:
    def __init__(self, updates: dict[Any, Node], outputs: dict[int, Node], rows: Rows) -> None:
        self.program, leaves = flatten([*updates.values(), *outputs.values()], [*updates])
        self._written, self._tables = len(updates), leaves["table"]
        sizes = np.array([len(values) for values in self._tables], int)
        starts = len(leaves["given"]) + 2 * len(sizes) + sizes.cumsum() - sizes
        self._p = np.concatenate([leaves["given"], np.c_[starts, sizes - 1].ravel(), *self._tables])
        self._q = np.array(leaves["column"], float).T.copy()
        states = [rows.setdefault(key, len(rows)) for key in leaves["state"]]
        self._rows = np.array([*states, *leaves["noise"], *outputs], np.int64)
        p, q, numbers = (array.ctypes.data for array in (self._p, self._q, self._rows))
        self.arrays = p, q, 8 * len(leaves["column"]), numbers

    def kernel(self, dtype: DType) -> Any:
        if self.program.in_python:
            return interpreted(self.program, self._written, dtype, self._tables)
        return compiled(self.program, self._written, 8 * np.dtype(dtype).itemsize)


def _independent(
    updates: Mapping[Any, Node], outputs: Sequence[Node]
) -> list[tuple[list[Any], list[int]]]:
    """Groups of states and outputs. Inputs that are only read do not join them."""
    roots = [*updates.values(), *outputs]
    if len(roots) <= 1:
        return [([*updates], [*range(len(outputs))])] * len(roots)
    parents: dict[Any, Any] = {}

    def find(item: Any) -> Any:
        while (parent := parents.setdefault(item, item)) != item:
            parents[item] = item = parents[parent]
        return item

    def join(item: Any, node: Node) -> None:
        if node.op == "state" and node.detail in updates:
            parents[find(("state", node.detail))] = find(item)
        elif node.args and node.varies & LANE:
            parents[find(id(node))] = find(item)

    for node in ordered(roots, lambda node: not node.varies & LANE):
        for arg in node.args:
            join(id(node), arg)
    targets = [*(("state", key) for key in updates), *(("output", k) for k in range(len(outputs)))]
    for target, root in zip(targets, roots, strict=True):
        join(target, root)
    groups: dict[Any, tuple[list[Any], list[int]]] = {}
    for target in targets:
        groups.setdefault(find(target), ([], []))[target[0] == "output"].append(target[1])
    return [*groups.values()]


@inline
def run(stage: int, column: int, arguments: Any) -> None:
    """`arguments` are a kernel's, from t on. Strides count numbers, and not bytes."""
    table = pointer_at(stage, np.int64)
    for k in range(1, 1 + _ENTRIES * table[0], _ENTRIES):
        data = table[k + 1], table[k + 2] + column * table[k + 3], table[k + 4]
        call(table[k], data + arguments)


@inline
def is_empty(stage: int) -> bool:
    return pointer_at(stage, np.int64)[0] == 0


def _step(
    stage: int, x: int, z: int, t: float, h: float, stride: int, steps: int, lanes: int
) -> None:
    run(stage, 0, (t, h, np.sqrt(h), x, z, 0, stride, 0, 0, steps, lanes))


_STEP = Kernel(_step, INT, INT, INT, float64, float64, INT, INT, INT)
