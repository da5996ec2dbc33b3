"""Formulas as a flat list of instructions, apart from their parameters' values."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .nodes import COLUMN, LANE, Node, as_node, build, given, is_known, literal, ordered, table
from .operations import OPERATIONS, ROUNDED

INPUTS = ("state", "noise", "time", "step", "scale")
_BOUNDS: dict[str, Callable[[list[float]], float]] = {
    "multiply": math.prod,
    **dict.fromkeys(("add", "subtract"), sum),
    **dict.fromkeys(("negative", "absolute", "maximum", "minimum", "where", "kinked"), max),
}


class Instruction(NamedTuple):
    op: str
    args: tuple[int, ...]
    """The places of earlier instructions."""
    detail: Any
    """For an input, a parameter, a column or a table: its number among its kind."""
    varies: int


class Program(NamedTuple):
    """Equal programs compute the same, so a program is the key of its machine code."""

    instructions: tuple[Instruction, ...]
    results: tuple[int, ...]

    @property
    def in_python(self) -> bool:
        return any(instruction.op == "call" for instruction in self.instructions)

    @property
    def work(self) -> float:
        """Declared, for one sample. What is only `rarely` needed counts for a quarter."""
        shares = dict.fromkeys(self.results, 1.0)
        work = 0.0
        for place in reversed(range(len(self.instructions))):
            op, args, detail, varies = self.instructions[place]
            if varies & LANE and op in OPERATIONS:
                own = detail.work if op == "call" else OPERATIONS[op].work
                work += shares[place] * own * (detail * len(args) if op == "product" else 1)
            for k, arg in enumerate(args):
                share = shares[place] / (4 if (op, k) == ("rarely", 1) else 1)
                shares[arg] = max(shares.get(arg, 0), share)
        return work

    @property
    def deciding(self) -> set[int]:
        """The places of all that a comparison, a branch or a rounding depends on."""
        places: set[int] = set()
        for place, (op, args, _, _) in reversed([*enumerate(self.instructions)]):
            if op in OPERATIONS:
                switches = OPERATIONS[op].truth or op in ("floor", "lookup")
                places.update(args if switches or place in places else args[: OPERATIONS[op].masks])
        return places

    def evaluate(self, leaves: dict[str, Any]) -> list[Any]:
        """In NumPy. `leaves` has a sequence of values for each kind of input or parameter."""
        values: list[Any] = []
        last_use = {arg: place for place, i in enumerate(self.instructions) for arg in i.args}
        last_use |= dict.fromkeys(self.results, -1)
        with np.errstate(all="ignore"):
            for place, (op, args, detail, _) in enumerate(self.instructions):
                if op in OPERATIONS:
                    first = [detail] * OPERATIONS[op].detailed
                    values.append(OPERATIONS[op].evaluate(*first, *[values[arg] for arg in args]))
                    for arg in args:
                        values[arg] = None if last_use[arg] == place else values[arg]
                else:
                    values.append(detail if op == "literal" else leaves[op][detail])
        return [values[place] for place in self.results]


class Flat(NamedTuple):
    """A program, and for each kind of leaf the inputs' keys or the parameters' values."""

    program: Program
    leaves: dict[str, list[Any]]

    def on(self, inputs: Sequence[Any], singular: Mapping[int, tuple[int, int]]) -> list[Node]:
        """The formulas again, with `inputs[key]` for each state and `inputs[0]` for the time.

        Those at the `singular` places are marked as not smooth in an operand.
        """
        nodes: list[Node] = []
        deciding = self.program.deciding
        for place, (op, args, detail, _) in enumerate(self.program.instructions):
            if op in OPERATIONS:
                detail = ROUNDED if op == "multiply" and place in deciding else detail
                nodes.append(build(op, tuple([nodes[arg] for arg in args]), detail))
                if mark := singular.get(len(nodes) - 1):
                    nodes[-1] = build("kinked", (nodes[-1], nodes[mark[0]]), mark[1])
            elif op in INPUTS:
                nodes.append(as_node(inputs[self.leaves[op][detail] or 0]))
            elif op == "literal":
                nodes.append(literal(detail))
            else:
                nodes.append((table if op == "table" else given)(self.leaves[op][detail]))
        return [nodes[place] for place in self.program.results]

    def at(self, inputs: Sequence[Any] | np.ndarray) -> list[Any]:
        """The same on numbers or arrays."""
        given = {op: [inputs[key or 0] for key in self.leaves[op]] for op in INPUTS}
        return self.program.evaluate(self.leaves | given)

    def bound(self, inputs: Sequence[float]) -> float:
        """The most that a result can be, on any branch, from the most of each input; or inf."""
        instructions, sizes = self.program.instructions, list[float]()
        for op, args, detail, _ in instructions:
            own = [sizes[arg] for arg in args]
            if op not in OPERATIONS:
                value = detail if op == "literal" else self.leaves[op][detail]
                sizes.append(float(np.abs(inputs[value or 0] if op in INPUTS else value).max()))
            elif op == "divide" and not instructions[args[1]].varies and own[1]:
                sizes.append(own[0] / own[1])
            elif OPERATIONS[op].truth:
                sizes.append(1.0)
            else:
                sizes.append(_BOUNDS[op](own[OPERATIONS[op].masks :]) if op in _BOUNDS else np.inf)
        return float(
            np.nan_to_num(
                [sizes[at] for at in self.program.results], nan=np.inf, posinf=np.inf
            ).max()
        )

    def values_of(self, places: Iterable[int], inputs: np.ndarray) -> list[Any]:
        """`at`, for any instructions."""
        return self._replace(program=self.program._replace(results=tuple(places))).at(inputs)


def flatten(results: Sequence[Node], states: Sequence[Hashable] = ()) -> Flat:
    """What is computed twice is computed once. The first states are `states`, used or not."""
    leaves: dict[str, list[Any]] = {op: [] for op in (*INPUTS, "given", "column", "table")}
    leaves["state"] += states
    numbers = {("state", key): number for number, key in enumerate(states)}
    places: dict[Instruction, int] = {}
    placed: dict[int, int] = {}
    for node in ordered(results, is_known):
        op, detail = node.op, node.detail
        args: tuple[int, ...] = ()
        if op in INPUTS:
            if (op, detail) not in numbers:
                numbers[op, detail] = len(leaves[op])
                leaves[op].append(detail)
            detail = numbers[op, detail]
        elif node.varies > COLUMN:
            args = tuple([placed[id(arg)] for arg in node.args])
        elif op != "literal":
            op = op if op == "table" else "column" if node.varies else "given"
            detail = len(leaves[op])
            leaves[op].append(node.value)
        instruction = Instruction(op, args, detail, node.varies)
        placed[id(node)] = places.setdefault(instruction, len(places))
    return Flat(Program(tuple(places), tuple(placed[id(node)] for node in results)), leaves)
