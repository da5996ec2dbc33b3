"""Formulas that update a tile of paths together, as kernels that a Numba loop can call."""

import functools
from collections.abc import Hashable, Sequence

import numpy as np
from numba import float64

from ..callback import Callback
from ..kernel import Kernel, inline
from ..kinds import DType, Memory
from ..memory import INT, call, pointer_at
from .codegen import Compiled, compiled, interpreted
from .machine import Formulas
from .nodes import Node, is_shared, ordered
from .program import Program, flatten

Rows = dict[Hashable, int]
"""The row of each state in a tile. A stage assigns the next free row to a state that has none."""
_COPIES = 32  # outputs that are plain states or parameters, in one part
_ENTRIES = 5  # for each part in a stage's table: the kernel's address, then `_Part.arguments`


class Stage:
    """An update of some states, all computed from the old values, and some outputs.

    Formulas that share nothing are compiled separately. The assets of a model can then all use one
    small kernel, however many assets there are.
    """

    def __init__(self, updates: Formulas, outputs: Sequence[Node], rows: Rows) -> None:
        self._parts = [
            _Part({key: updates[key] for key in keys}, {k: outputs[k] for k in places}, rows)
            for keys, places in _independent(updates, outputs)
        ]
        self._linked: dict[DType, tuple[np.ndarray, list[Compiled | Callback]]] = {}

    def __bool__(self) -> bool:
        return bool(self._parts)

    @property
    def programs(self) -> list[Program]:
        return [part.program for part in self._parts]

    @functools.cached_property
    def work(self) -> float:
        return sum(program.work for program in self.programs)

    def address(self, dtype: DType) -> int:
        """The address of the table of kernels that `run` reads. It lasts as long as the stage."""
        if dtype not in self._linked:
            kernels = [part.kernel(dtype) for part in self._parts]
            table = [len(kernels)]
            for kernel, part in zip(kernels, self._parts, strict=True):
                table += [kernel.address, *part.arguments]
            # If two threads get here, both must return the address of the table that is kept.
            self._linked.setdefault(dtype, (np.array(table, np.int64), kernels))
        return int(self._linked[dtype][0].ctypes.data)

    def step(self, t: float, h: float, x: np.ndarray, z: np.ndarray) -> None:
        """Run the stage from Python. x is over (row, lane), and z over (step, factor, lane)."""
        addresses = self.address(np.float64), x.ctypes.data, z.ctypes.data
        _STEP.run(*addresses, t, h, z[0].size, len(z), x.shape[1])


class _Part:
    """One program of a stage, and the arrays p, q and rows that its kernel takes."""

    def __init__(self, updates: Formulas, outputs: dict[int, Node], rows: Rows) -> None:
        self.program, leaves = flatten([*updates.values(), *outputs.values()], [*updates])
        self._written, self._tables = len(updates), leaves["table"]
        given, places = leaves["given"], list[int]()
        start = len(given) + 2 * len(self._tables)
        for values in self._tables:
            places += start, len(values) - 1
            start += len(values)
        self._p = np.concatenate([[*given, *places], *self._tables], dtype=np.float64)
        self._q = np.array(leaves["column"], float).T.copy()
        states = [rows.setdefault(key, len(rows)) for key in leaves["state"]]
        self._rows = np.array([*states, *leaves["noise"], *outputs], np.int64)
        p, q, numbers = (array.ctypes.data for array in (self._p, self._q, self._rows))
        self.arguments = p, q, 8 * len(leaves["column"]), numbers
        """The addresses of p and q, the bytes in a row of q, and the address of the rows."""

    def kernel(self, dtype: DType) -> Compiled | Callback:
        if self.program.in_python:
            return interpreted(self.program, self._written, dtype, self._tables)
        return compiled(self.program, self._written, 8 * np.dtype(dtype).itemsize)


def _independent(
    updates: Formulas, outputs: Sequence[Node]
) -> list[tuple[list[Hashable], list[int]]]:
    """Split the updated states and the outputs into groups that can be computed separately.

    The groups are the connected components of the graph, found by union-find. Two formulas that
    merely read the same input, which the stage does not update, are not connected.
    """
    roots = [*updates.values(), *outputs]
    if len(roots) <= 1:
        return [([*updates], [*range(len(outputs))])] * len(roots)
    parents: dict[Hashable, Hashable] = {}

    def find(item: Hashable) -> Hashable:
        while (parent := parents.setdefault(item, item)) != item:
            parents[item] = parents[parent]
            item = parents[parent]
        return item

    def join(item: Hashable, node: Node) -> None:
        if node.op == "state" and node.detail in updates:
            parents[find(("state", node.detail))] = find(item)
        elif node.args and not is_shared(node):
            parents[find(id(node))] = find(item)

    for node in ordered(roots, is_shared):
        for arg in node.args:
            join(id(node), arg)
    targets = [*(("state", key) for key in updates), *(("output", k) for k in range(len(outputs)))]
    for target, root in zip(targets, roots, strict=True):
        join(target, root)
    for k, root in enumerate(outputs if not updates else ()):
        if not root.args or is_shared(root):  # mere copies are too small for a kernel each
            parents[find(("output", k))] = find(("copies", k // _COPIES))
    groups: dict[Hashable, tuple[list[Hashable], list[int]]] = {}
    for key in updates:
        groups.setdefault(find(("state", key)), ([], []))[0].append(key)
    for k in range(len(outputs)):
        groups.setdefault(find(("output", k)), ([], []))[1].append(k)
    return [*groups.values()]


@inline
def run(stage: int, column: int, arguments: tuple[float | Memory, ...]) -> None:
    """Call the kernels of the stage at this address.

    `column` selects the entry of each array parameter. `arguments` are those of `kernel.ARGUMENTS`
    from t on.
    """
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
