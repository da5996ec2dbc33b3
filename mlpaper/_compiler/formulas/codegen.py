"""Compile a program to a kernel: machine code that loops over steps and over samples.

The first `written` results of the program are the new values of its first states. The other
results are outputs. A kernel takes these `ARGUMENTS`, in which an array is passed as its address:

p
    Each parameter; then each table's start within p and its last index; then the tables.
q
    The present entry of each array parameter.
rows
    The row of x for each state, then of z for each noise, then of `out` for each output.
t, h, scale
    The values of `T` in the first step, of `H` and of `SCALE`.
x, z, out
    The states, the noises and the outputs. Each row has one number for each sample.
z_step, out_step, out_row
    The strides of z and `out` from step to step, and of `out` from row to row, in numbers.
steps, lanes
    The numbers of steps and of samples.
"""

import ctypes
import functools
import itertools
from collections import ChainMap, Counter
from collections.abc import Hashable, MutableMapping

import numpy as np
from llvmlite import binding
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from ..callback import Callback, array_at
from ..kernel import cpu_has
from ..kinds import DType
from ..simd import WIDTH
from .llvm_text import Table, Text, Writer
from .nodes import LANE, TIME
from .operations import OPERATIONS
from .program import Leaves, Program

ARGUMENTS = "p q rows t h scale x z out z_step out_step out_row steps lanes".split()  # noqa: SIM905
_REALS = ("t", "h", "scale")
# These were measured with AVX2. A program of up to _SMALL instructions does best on 16 lanes at
# once, with its parameters in registers. One of up to _RESIDENT instructions keeps its states in
# registers too, for _RUN steps at a time.
_SMALL, _RESIDENT, _RUN = 150, 24, 4
_BLOCK = 300  # lines in a basic block; LLVM's time grows faster than a block's length

_Values = MutableMapping[tuple[int, bool], str]
"""The names of the results so far, by an instruction's place and whether the name is of a mask."""


class _KernelWriter:
    """Writes the LLVM text of a kernel, for floats of 32 or 64 `bits`."""

    def __init__(self, program: Program, written: int, bits: int) -> None:
        self._code, self._results, self._written = program.instructions, program.results, written
        self._row_counts = _row_counts(program, written)
        self._counts = Counter(instruction.op for instruction in self._code)
        # A look-up takes several instructions for each lane.
        size = sum(bool(i.varies & LANE) for i in self._code) + 8 * self._counts["lookup"]
        timed = self._counts["time"] > 0
        self._small = size <= _SMALL and not self._counts["product"]
        self._resident = self._small and size <= _RESIDENT and written > 0 and not timed
        native = (512 if cpu_has("avx512f") else 256 if cpu_has("avx") else 128) // bits
        self._text, self._bytes, self._split_at = Text(), bits // 8, _BLOCK
        self._scalar = Writer(self._text, 1, 64)
        self._vector = Writer(self._text, WIDTH if self._small else native, bits)
        self._states = {i.detail: place for place, i in enumerate(self._code) if i.op == "state"}
        self._time = "%t"
        self._tables: dict[int, Table] = {}
        self._scalars: _Values = {}
        self._shared: dict[Hashable, str] = {}
        self._values: ChainMap[tuple[int, bool], str] = ChainMap()  # a rare branch adds a scope

    def source(self) -> str:
        text, vector = self._text, self._vector
        self._always = text.add("icmp sgt i64 %lanes, 0")
        self._prepare_rows()
        self._prepare_scalars(0)
        run: str | int = 1
        if self._resident:  # a tile of one vector takes all its steps in one run
            narrow = text.add(f"icmp eq i64 %lanes, {WIDTH}")
            run = text.add(f"select i1 {narrow}, i64 %steps, i64 {_RUN}")
        with text.counting("0", "%steps", run) as first:
            elapsed = text.add(f"fmul double %h, {text.add(f'sitofp i64 {first} to double')}")
            self._time = text.add(f"fadd double %t, {elapsed}")
            self._prepare_scalars(TIME)
            with text.counting("0", self._row_bytes, vector.width * self._bytes) as lane:
                self._lane, self._bases = lane, {"state": text.plus("%x", lane)}
                if self._resident:
                    self._steps_in_registers(first, run)
                else:
                    self._step(first)
        text.begin("exit")
        arguments = ", ".join(f"{'double' if a in _REALS else 'i64'} %{a}" for a in ARGUMENTS)
        head = [
            f'define void @kernel({arguments}) nounwind "min-legal-vector-width"="1024" {{',
            "entry:",
            *text.buffers,
            f"%room = alloca [{len(self._shared)} x i64]",
            f"%spill = ptrtoint [{len(self._shared)} x i64]* %room to i64",
        ]
        return "\n".join([*sorted(text.declarations), *head, *text.lines, "ret void", "}"])

    def _split(self) -> None:
        """End a long basic block, by a branch that is always taken but that LLVM cannot remove."""
        text = self._text
        if not self._small and len(text.lines) > self._split_at:
            block, self._split_at = text.name(), len(text.lines) + _BLOCK
            text.begin(block, f"br i1 {self._always}, label %{block}, label %exit")

    def _share(self, key: Hashable, kind: str, value: str) -> None:
        """Keep a scalar for all lanes: in a register in a small program, or else on the stack."""
        if self._small:
            self._shared[key] = value if kind == "i64" else self._vector.broadcast(value)
        else:
            self._shared[key] = str(8 * len(self._shared))
            self._text.store(kind, value, self._text.plus("%spill", self._shared[key]))
            self._split()

    def _recall(self, key: Hashable, kind: str) -> str:
        """The name of a value that `_share` has kept. A float comes back as a vector."""
        if self._small:
            return self._shared[key]
        value = self._text.load(kind, self._text.plus("%spill", self._shared[key]))
        return value if kind == "i64" else self._vector.broadcast(value)

    def _prepare_rows(self) -> None:
        """Compute the offset in bytes of every row that is read or written."""
        text, places = self._text, itertools.count()
        self._row_bytes = text.times("%lanes", self._bytes)
        output_bytes = text.times("%out_row", self._bytes)
        for kind, count in self._row_counts.items():
            for number in range(count):
                row = text.load("i64", text.plus("%rows", 8 * next(places)))
                offset = text.times(row, output_bytes if kind == "output" else self._row_bytes)
                self._share((kind, number), "i64", offset)

    def _prepare_scalars(self, timed: int) -> None:
        """Compute in float64 the values that all samples share.

        `timed` is `TIME` for the values that change from step to step, and 0 for the others.
        """
        read_by_lanes = {arg for i in self._code if i.varies & LANE for arg in i.args}
        read_by_lanes.update(self._results)
        read_by_scalars = {arg for i in self._code if not i.varies & LANE for arg in i.args}
        for place, (op, _, detail, varies) in enumerate(self._code):
            needs_copy = op not in ("literal", "table") and not self._is_read_in_place(place)
            shared = place in read_by_lanes and needs_copy
            needed = shared or place in read_by_scalars or op == "table"
            if varies & (LANE | TIME) != timed or not needed:
                continue
            if op in OPERATIONS:
                self._operate(self._scalar, self._scalars, place)
            elif op == "table":
                self._tables[place] = self._table(detail)
            else:
                self._scalars[place, False] = self._leaf(place)
            if shared:
                value = self._scalar.lane(self._operand(self._scalar, self._scalars, place), 0)
                self._share(place, self._vector.real, self._vector.narrowed(value))
            self._split()

    def _is_read_in_place(self, place: int) -> bool:
        """A large program reads a float64 parameter straight from p, without a copy."""
        return self._code[place].op == "given" and not self._small and self._bytes == 8

    def _table(self, number: int) -> Table:
        text, entry = self._text, 8 * (self._counts["given"] + 2 * number)
        start, last = (text.load("double", text.plus("%p", entry + k)) for k in (0, 8))
        return text.plus("%p", text.times(text.add(f"fptosi double {start} to i64"), 8)), last

    def _leaf(self, place: int) -> str:
        text, (op, _, number, _) = self._text, self._code[place]
        if op == "literal":
            return self._scalar.constant(number)
        if op in ("given", "column"):
            value = text.load("double", text.plus("%p" if op == "given" else "%q", 8 * number))
        else:
            value = {"time": self._time, "step": "%h", "scale": "%scale"}[op]
        return self._scalar.broadcast(value)

    def _operand(self, code: Writer, values: _Values, place: int, mask: bool = False) -> str:
        """The name of an instruction's result, converted to a mask or to numbers as asked."""
        op, _, detail, varies = self._code[place]
        if (place, mask) in values:
            return values[place, mask]
        if mask:
            found = code.compare("une", self._operand(code, values, place), code.constant(0))
        elif (place, True) in values:
            found = code.select(values[place, True], code.constant(1), code.constant(0))
        elif op == "literal":
            return code.constant(detail)
        elif varies & LANE:
            found = self._text.load(code.vector, self._address(op, detail))
        elif self._is_read_in_place(place):
            return code.broadcast(self._text.load("double", self._text.plus("%p", 8 * detail)))
        else:
            return self._recall(place, code.real)
        if self._small or op != "noise":  # a large program reloads noises, to spare registers
            values[place, mask] = found
        return found

    def _operate(self, code: Writer, values: _Values, place: int) -> None:
        """Write one instruction, whose operands have been computed."""
        op, args, detail, _ = self._code[place]
        operation = OPERATIONS[op]
        assert operation.write is not None
        operands = [
            self._tables.get(arg) or self._operand(code, values, arg, k < operation.conditions)
            for k, arg in enumerate(args)
        ]
        arguments = operation.arguments(detail, operands)
        values[place, operation.boolean] = operation.write(code, *arguments)

    def _address(self, kind: str, number: int) -> str:
        return self._text.plus(self._bases[kind], self._recall((kind, number), "i64"))

    def _compute(self, root: int) -> str:
        """Write all the instructions that `root` still needs, and return the name of its result."""
        missing, pending, values = set(), [root], self._values
        while pending:
            place = pending.pop()
            op, args, _, varies = self._code[place]
            done = place in missing or (place, False) in values or (place, True) in values
            if args and varies & LANE and not done:
                missing.add(place)
                pending += args[::2] if op == "rarely" else args  # `_branch` computes the rare side
        scope = values if len(values.maps) > 1 else values.maps[0]  # a plain dict is quicker
        for place in sorted(missing):
            if self._code[place].op == "rarely":
                self._branch(place)
            else:
                self._operate(self._vector, scope, place)
            self._split()
        return self._operand(self._vector, self._values, root)

    def _branch(self, place: int) -> None:
        """Write a `rarely`, whose rare side runs only if some lane takes it."""
        text, code, (condition, yes, no) = self._text, self._vector, self._code[place].args
        mask = self._operand(code, self._values, condition, True)
        usual = self._operand(code, self._values, no)
        before, rare, after = text.block, text.name(), text.name()
        text.begin(rare, f"br i1 {code.any_lane(mask)}, label %{rare}, label %{after}")
        self._values = self._values.new_child()
        chosen, last = code.select(mask, self._compute(yes), usual), text.block
        self._values = self._values.parents
        text.begin(after)
        merged = f"phi {code.vector} [{usual}, %{before}], [{chosen}, %{last}]"
        self._values[place, False] = text.add(merged)

    def _step(self, step: str) -> list[str]:
        """Write one step, and return the new states. Unless resident, they are also stored."""
        text, code, states = self._text, self._vector, []
        for kind, start, stride in ("noise", "%z", "%z_step"), ("output", "%out", "%out_step"):
            offset = text.times(text.times(stride, self._bytes), step)
            self._bases[kind] = text.plus(text.plus(start, offset), self._lane)
        for number, result in enumerate(self._results):
            self._split()  # results that need no instruction still add their stores
            value = self._compute(result)
            if number >= self._written:
                text.store(code.vector, value, self._address("output", number - self._written))
                continue
            states.append(value)
            if not self._resident:
                if number in self._states:  # a later result may need the old value
                    self._operand(code, self._values, self._states[number])
                text.store(code.vector, value, self._address("state", number))
        return states

    def _steps_in_registers(self, first: str, run: str | int) -> None:
        """Write a loop over up to `run` steps, which loads and stores the states only once."""
        text, kind, numbers = self._text, self._vector.vector, range(self._written)
        for number, place in self._states.items():
            if number >= self._written:
                self._operand(self._vector, self._values, place)
        starts = [text.load(kind, self._address("state", number)) for number in numbers]
        end = text.plus(first, run)
        fits = text.add(f"icmp slt i64 {end}, %steps")
        stop = text.add(f"select i1 {fits}, i64 {end}, i64 %steps")
        with text.counting(first, stop, 1) as step:
            names = [text.loop_variable(kind, start) for start in starts]
            for number in self._states.keys() & numbers:
                self._values[self._states[number], False] = names[number]
            ends = self._step(step)
            for name, value in zip(names, ends, strict=True):
                text.advance(name, value)
        for number, value in enumerate(ends):
            text.store(kind, value, self._address("state", number))


def _row_counts(program: Program, written: int) -> dict[str, int]:
    code, results = program
    states = max([written, *(i.detail + 1 for i in code if i.op == "state")])
    noises = sum(instruction.op == "noise" for instruction in code)
    return {"state": states, "noise": noises, "output": len(results) - written}


class Compiled:
    """Machine code at `address`, which is valid for as long as this object lives."""

    def __init__(self, source: str) -> None:
        triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
        target = binding.Target.from_triple(triple).create_target_machine(cpu, features, jit=True)
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(source), target)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("kernel")


@functools.lru_cache(maxsize=512)
def compiled(program: Program, written: int, bits: int) -> Compiled:
    """The kernel of a program. Equal programs share it, whatever their parameters."""
    source = _KernelWriter(program, written, bits).source()
    with global_compiler_lock:
        return Compiled(source)


def interpreted(program: Program, written: int, dtype: DType, tables: list[np.ndarray]) -> Callback:
    """A kernel with the same arguments that runs in NumPy, for a program that calls Python."""
    counts = Counter(instruction.op for instruction in program.instructions)
    sizes = [*_row_counts(program, written).values()]
    item = np.dtype(dtype).itemsize

    def kernel(p: int, q: int, rows: int, t: float, h: float, scale: float, *rest: int) -> None:
        x, z, out, z_step, out_step, out_row, steps, lanes = rest
        states, noises, outputs = np.split(
            array_at(rows, sum(sizes), np.int64), np.cumsum(sizes[:2])
        )

        def view(start: int, numbers: np.ndarray, stride: int) -> list[np.ndarray]:
            return [array_at(start + row * stride * item, lanes, dtype) for row in numbers.tolist()]

        current = view(x, states, lanes)
        leaves: Leaves = {"step": [h], "scale": [scale], "table": tables}
        leaves |= {"given": array_at(p, counts["given"]), "column": array_at(q, counts["column"])}
        for n in range(steps):
            leaves["time"], leaves["state"] = [t + n * h], [row.astype(float) for row in current]
            leaves["noise"] = [
                row.astype(float) for row in view(z + n * z_step * item, noises, lanes)
            ]
            targets = current[:written] + view(out + n * out_step * item, outputs, out_row)
            with np.errstate(over="ignore"):
                for target, value in zip(targets, program.evaluate(leaves), strict=True):
                    target[:] = value

    types = [ctypes.c_double if a in _REALS else ctypes.c_int64 for a in ARGUMENTS]
    return Callback(kernel, *types)
