"""Formulas as a flat list of instructions, kept apart from the values of their parameters.

The digest of a user's function includes the repr of its `Program`. Saved runs hold such digests,
so `Program`, `Instruction` and their fields must keep their names.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .functions import selected
from .nodes import LANE, Node, Value, as_node, build, given, is_known, literal, ordered, table
from .operations import OPERATIONS, ROUNDED

Leaves = dict[str, Any]
"""Maps each kind of leaf, such as "state" or "given", to a sequence with an item for each leaf."""
INPUTS = ("state", "noise", "time", "step", "scale")
# A bound on the size of an operation's result, from bounds on the sizes of its operands.
_BOUNDS: dict[str, Callable[[list[float]], float]] = {
    "multiply": math.prod,
    **dict.fromkeys(("add", "subtract"), sum),
    **dict.fromkeys(("negative", "absolute", "maximum", "minimum", "where", "kinked"), max),
}


class Instruction(NamedTuple):
    op: str
    args: tuple[int, ...]
    """The places of the operands in the program."""
    detail: Any
    """The node's detail. For a leaf other than a literal, it is the leaf's index in `Leaves`."""
    varies: int


class Program(NamedTuple):
    """Instructions in order of execution, and the places of the results among them.

    Equal programs compute the same function, so a program is the key of its machine code.
    """

    instructions: tuple[Instruction, ...]
    results: tuple[int, ...]

    @property
    def in_python(self) -> bool:
        """True if the program calls a Python function, and so cannot be compiled."""
        return any(instruction.op == "call" for instruction in self.instructions)

    @property
    def work(self) -> float:
        """The declared cost of one sample. The rare side of a `rarely` counts for a quarter."""
        shares = dict.fromkeys(self.results, 1.0)
        work = 0.0
        for place in reversed(range(len(self.instructions))):
            op, args, detail, varies = self.instructions[place]
            if varies & LANE and op in OPERATIONS:
                each = detail.work if op in ("call", "solve") else OPERATIONS[op].work
                count = detail * len(args) if op == "product" else 1
                work += shares[place] * each * count
            for k, arg in enumerate(args):
                share = shares[place] / (4 if (op, k) == ("rarely", 1) else 1)
                shares[arg] = max(shares.get(arg, 0), share)
        return work

    @property
    def deciding(self) -> set[int]:
        """The places of all values on which a comparison, a branch or a rounding depends."""
        places: set[int] = set()
        for place, (op, args, _, _) in reversed([*enumerate(self.instructions)]):
            if op in OPERATIONS:
                operation = OPERATIONS[op]
                decides = operation.boolean or op in ("floor", "lookup") or place in places
                places.update(args if decides else args[: operation.conditions])
        return places

    def evaluate(self, leaves: Leaves) -> list[np.ndarray]:
        """The results, computed by NumPy from the values of the inputs and parameters."""
        values: list[Any] = []
        last_use = {arg: place for place, i in enumerate(self.instructions) for arg in i.args}
        last_use |= dict.fromkeys(self.results, -1)
        with np.errstate(all="ignore"):
            for place, (op, args, detail, _) in enumerate(self.instructions):
                if op in OPERATIONS:
                    operation, operands = OPERATIONS[op], [values[arg] for arg in args]
                    values.append(operation.evaluate(*operation.arguments(detail, operands)))
                    for arg in args:
                        if last_use[arg] == place:
                            values[arg] = None  # frees the array
                else:
                    values.append(detail if op == "literal" else leaves[op][detail])
        return [values[place] for place in self.results]


class Flat(NamedTuple):
    """A program, with the keys of its inputs and the values of its parameters in `leaves`."""

    program: Program
    leaves: Leaves

    def on(self, inputs: Sequence[Value], singular: Mapping[int, tuple[int, int]]) -> list[Node]:
        """The results as formulas, with `inputs[key]` for each state and `inputs[0]` for the time.

        `singular` is a result of `singularities`. Its instructions are marked as not smooth.
        """
        nodes: list[Node] = []
        deciding = self.program.deciding
        for place, (op, args, detail, _) in enumerate(self.program.instructions):
            if op in OPERATIONS:
                detail = ROUNDED if op == "multiply" and place in deciding else detail
                operands = tuple([nodes[arg] for arg in args])
                chosen = selected(*operands) if op == "lookup" else None
                nodes.append(build(op, operands, detail) if chosen is None else chosen)
                if place in singular:
                    operand, smoothness = singular[place]
                    nodes[-1] = build("kinked", (nodes[-1], nodes[operand]), smoothness)
            elif op in INPUTS:
                nodes.append(as_node(inputs[self.leaves[op][detail] or 0]))
            elif op == "literal":
                nodes.append(literal(detail))
            else:
                nodes.append((table if op == "table" else given)(self.leaves[op][detail]))
        return [nodes[place] for place in self.program.results]

    def at(self, inputs: Sequence[float | np.ndarray] | np.ndarray) -> list[np.ndarray]:
        """The results for inputs that are numbers or arrays, in the order that `on` takes."""
        values = {op: [inputs[key or 0] for key in self.leaves[op]] for op in INPUTS}
        return self.program.evaluate(self.leaves | values)

    def bound(self, inputs: Sequence[float]) -> float:
        """A bound on the size of every result, from bounds on the inputs. It is inf if unknown."""
        instructions, sizes = self.program.instructions, list[float]()
        for op, args, detail, _ in instructions:
            operands = [sizes[arg] for arg in args]
            if op not in OPERATIONS:
                value = detail if op == "literal" else self.leaves[op][detail]
                sizes.append(float(np.abs(inputs[value or 0] if op in INPUTS else value).max()))
            elif op == "divide" and not instructions[args[1]].varies and operands[1]:
                sizes.append(operands[0] / operands[1])
            elif OPERATIONS[op].boolean:
                sizes.append(1.0)
            elif op in _BOUNDS:
                sizes.append(_BOUNDS[op](operands[OPERATIONS[op].conditions :]))
            else:
                sizes.append(math.inf)
        largest = float(np.max([sizes[place] for place in self.program.results]))
        return math.inf if math.isnan(largest) else largest

    def values_of(self, places: Iterable[int], inputs: np.ndarray) -> list[np.ndarray]:
        """Like `at`, but returns the values of the instructions at `places`."""
        return self._replace(program=self.program._replace(results=tuple(places))).at(inputs)


def flatten(results: Sequence[Node], states: Sequence[Hashable] = ()) -> Flat:
    """Turn formulas into a program, in which a repeated subexpression is computed once.

    The program's first states are `states`, whether the formulas read them or not.
    """
    leaves: Leaves = {op: [] for op in (*INPUTS, "given", "column", "table")}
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
        elif not node.known:
            args = tuple([placed[id(arg)] for arg in node.args])
        elif op != "literal":
            if op != "table":  # a known node, however it was computed, is one parameter
                op = "column" if node.varies else "given"
            detail = len(leaves[op])
            leaves[op].append(node.value)
        instruction = Instruction(op, args, detail, node.varies)
        placed[id(node)] = places.setdefault(instruction, len(places))
    return Flat(Program(tuple(places), tuple(placed[id(node)] for node in results)), leaves)
