"""A program as a loop over steps and lanes, in machine code.

The kernel's arguments are `ARGUMENTS`. `p` holds each parameter, then for each table its start in
`p` and its last index. `q` holds each column's entry. `rows` holds the row of x for each state,
of z for each noise, and of `out` for each output. The program's first results are the new values
of its first states, and the rest are the outputs.
"""

import ctypes
import functools
from collections import ChainMap, Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from .._jit.callback import Callback, array_at
from .._jit.compiler import cpu_has
from .._jit.simd import WIDTH
from .instructions import Text, Writer
from .nodes import LANE, TIME
from .operations import OPERATIONS
from .program import Program

ARGUMENTS = "p q rows t h scale x z out z_step out_step out_row steps lanes".split()  # noqa: SIM905
_REALS = ("t", "h", "scale")
# Measured with AVX2. A small program does best on 16 lanes at once, with its parameters in
# registers; a smaller one keeps its states there too, for a run of steps.
_SMALL, _RESIDENT, _RUN = 150, 24, 4
_BLOCK = 300  # lines; LLVM's time grows faster than the length of a basic block


class _Loop:
    def __init__(self, program: Program, written: int, bits: int) -> None:
        self._code, self._results, self._written = program.instructions, program.results, written
        self._counts = Counter(instruction.op for instruction in self._code)
        size = sum(bool(i.varies & LANE) for i in self._code) + 8 * self._counts["lookup"]
        timed = self._counts["time"] > 0
        self._small = size <= _SMALL and not self._counts["product"]
        self._resident = self._small and size <= _RESIDENT and written > 0 and not timed
        native = (512 if cpu_has("avx512f") else 256 if cpu_has("avx") else 128) // bits
        self._text, self._bytes, self._split_at = Text(), bits // 8, _BLOCK
        self._scalar = Writer(self._text, 1, 64)
        self._vector = Writer(self._text, WIDTH if self._small else native, bits)
        self._states = {i.detail: place for place, i in enumerate(self._code) if i.op == "state"}
        self._uniform: dict[Any, Any] = {}
        self._shared: dict[Any, str] = {}
        self._values: ChainMap[Any, Any] = ChainMap()

    def source(self) -> str:
        text, vector = self._text, self._vector
        self._always = text.add("icmp sgt i64 %lanes, 0")
        self._prepare_rows()
        self._prepare_uniforms(0)
        run: str | int = 1
        if self._resident:
            narrow = text.add(f"icmp eq i64 %lanes, {WIDTH}")
            run = text.add(f"select i1 {narrow}, i64 %steps, i64 {_RUN}")
        with text.counting("0", "%steps", run) as first:
            elapsed = text.add(f"fmul double %h, {text.add(f'sitofp i64 {first} to double')}")
            self._time = text.add(f"fadd double %t, {elapsed}")
            self._prepare_uniforms(TIME)
            with text.counting("0", self._row_bytes, vector.width * self._bytes) as lane:
                self._lane, self._bases = lane, {"state": text.plus("%x", lane)}
                self._run(first, run) if self._resident else self._step(first)
        arguments = ", ".join(f"{'double' if a in _REALS else 'i64'} %{a}" for a in ARGUMENTS)
        head = f'define void @kernel({arguments}) nounwind "min-legal-vector-width"="1024" {{'
        room = f"%room = alloca [{len(self._shared)} x i64]"
        start = f"%spill = ptrtoint [{len(self._shared)} x i64]* %room to i64"
        tail = ["br label %exit", "exit:", "ret void", "}"]
        return "\n".join(
            [
                *sorted(text.declarations),
                head,
                "entry:",
                *text.buffers,
                room,
                start,
                *text.lines,
                *tail,
            ]
        )

    def _split(self) -> None:
        text = self._text
        if not self._small and len(text.lines) > self._split_at:
            block, self._split_at = text.name(), len(text.lines) + _BLOCK
            text.lines.append(f"br i1 {self._always}, label %{block}, label %exit")
            text.begin(block)

    def _share(self, key: Any, kind: str, value: str) -> None:
        """Keep a scalar for all lanes: in a register if the program is small, else on the stack."""
        if self._small:
            self._shared[key] = value if kind == "i64" else self._vector.broadcast(value)
        else:
            self._shared[key] = str(8 * len(self._shared))
            self._text.store(kind, value, self._text.plus("%spill", self._shared[key]))
            self._split()

    def _recall(self, key: Any, kind: str) -> str:
        if self._small:
            return self._shared[key]
        value = self._text.load(kind, self._text.plus("%spill", self._shared[key]))
        return value if kind == "i64" else self._vector.broadcast(value)

    def _prepare_rows(self) -> None:
        text, place = self._text, 0
        self._row_bytes = text.times("%lanes", self._bytes)
        output_bytes = text.times("%out_row", self._bytes)
        for kind, count in _row_counts(self._code, self._results, self._written).items():
            for number in range(count):
                row, place = text.load("i64", text.plus("%rows", 8 * place)), place + 1
                offset = text.times(row, output_bytes if kind == "output" else self._row_bytes)
                self._share((kind, number), "i64", offset)

    def _prepare_uniforms(self, timed: int) -> None:
        """All that is the same in every lane is computed once, in float64."""
        used = {arg for i in self._code if i.varies & LANE for arg in i.args} | {*self._results}
        needed = {arg for i in self._code if not i.varies & LANE for arg in i.args}
        for place, (op, _, _, varies) in enumerate(self._code):
            shared = place in used and op not in ("literal", "table") and not self._is_direct(place)
            if varies & (LANE | TIME) != timed or not (shared or place in needed or op == "table"):
                continue
            if op in OPERATIONS:
                self._operate(self._scalar, self._uniform, place)
            else:
                self._uniform[place, False] = self._leaf(place)
            if shared:
                value = self._scalar.lane(self._operand(self._scalar, self._uniform, place), 0)
                self._share(place, self._vector.real, self._vector.narrowed(value))
            self._split()

    def _is_direct(self, place: int) -> bool:
        return self._code[place].op == "given" and not self._small and self._bytes == 8

    def _leaf(self, place: int) -> Any:
        text, (op, _, number, _) = self._text, self._code[place]
        if op == "literal":
            return self._scalar.constant(number)
        if op == "table":
            entry = 8 * (self._counts["given"] + 2 * number)
            start, last = (text.load("double", text.plus("%p", entry + k)) for k in (0, 8))
            return text.plus("%p", text.times(text.add(f"fptosi double {start} to i64"), 8)), last
        if op in ("given", "column"):
            value = text.load("double", text.plus("%p" if op == "given" else "%q", 8 * number))
        else:
            value = self._time if op == "time" else "%h" if op == "step" else "%scale"
        return self._scalar.broadcast(value)

    def _operand(self, code: Writer, values: Any, place: int, mask: bool = False) -> Any:
        """`values` has each result as a number or as a mask, and gains the other if asked."""
        op, _, detail, varies = self._code[place]
        if (place, mask) in values:
            return values[place, mask]
        if (place, not mask) in values and not mask:
            found = code.select(values[place, True], code.constant(1), code.constant(0))
        elif mask:
            found = code.compare("une", self._operand(code, values, place), code.constant(0))
        elif op in ("literal", "table"):
            return code.constant(detail) if op == "literal" else self._uniform[place, False]
        elif varies & LANE:
            found = self._text.load(code.vector, self._address(op, detail))
        elif self._is_direct(place):
            return code.broadcast(self._text.load("double", self._text.plus("%p", 8 * detail)))
        else:
            return self._recall(place, code.real)
        if self._small or op != "noise":
            values[place, mask] = found
        return found

    def _operate(self, code: Writer, values: Any, place: int) -> None:
        op, args, detail, _ = self._code[place]
        _, write, _, masks, truth, detailed = OPERATIONS[op]
        assert write is not None
        operands = [self._operand(code, values, arg, k < masks) for k, arg in enumerate(args)]
        values[place, truth] = write(code, *[detail] * detailed, *operands)

    def _address(self, kind: str, number: int) -> str:
        return self._text.plus(self._bases[kind], self._recall((kind, number), "i64"))

    def _compute(self, root: int) -> str:
        missing, pending, values = set(), [root], self._values
        while pending:
            op, args, _, varies = self._code[place := pending.pop()]
            done = place in missing or (place, False) in values or (place, True) in values
            if args and varies & LANE and not done:
                missing.add(place)
                pending += args[::2] if op == "rarely" else args
        for place in sorted(missing):
            if self._code[place].op == "rarely":
                self._branch(place)
            else:
                self._operate(
                    self._vector, values if len(values.maps) > 1 else values.maps[0], place
                )
            self._split()
        return self._operand(self._vector, self._values, root)

    def _branch(self, place: int) -> None:
        text, code, (condition, yes, no) = self._text, self._vector, self._code[place].args
        mask, usual = (
            self._operand(code, self._values, condition, True),
            self._operand(code, self._values, no),
        )
        before, rare, after = text.block, text.name(), text.name()
        text.lines.append(f"br i1 {code.any_lane(mask)}, label %{rare}, label %{after}")
        text.begin(rare)
        self._values = self._values.new_child()
        chosen, last = code.select(mask, self._compute(yes), usual), text.block
        self._values = self._values.parents
        text.lines.append(f"br label %{after}")
        text.begin(after)
        merged = f"phi {code.vector} [{usual}, %{before}], [{chosen}, %{last}]"
        self._values[place, False] = text.add(merged)

    def _step(self, step: str) -> list[str]:
        """Returns the new states; and stores them, unless they stay in registers."""
        text, code, states = self._text, self._vector, []
        for kind, start, stride in ("noise", "%z", "%z_step"), ("output", "%out", "%out_step"):
            offset = text.times(text.times(stride, self._bytes), step)
            self._bases[kind] = text.plus(text.plus(start, offset), self._lane)
        for number, result in enumerate(self._results):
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

    def _run(self, first: str, run: str | int) -> None:
        text, kind, numbers = self._text, self._vector.vector, range(self._written)
        for number, place in self._states.items():
            if number >= self._written:
                self._operand(self._vector, self._values, place)
        starts = [text.load(kind, self._address("state", number)) for number in numbers]
        end, before = text.plus(first, run), text.block
        stop = text.add(
            f"select i1 {text.add(f'icmp slt i64 {end}, %steps')}, i64 {end}, i64 %steps"
        )
        with text.counting(first, stop, 1) as step:
            place, names = len(text.lines), [text.add("") for _ in numbers]
            for number in self._states.keys() & numbers:
                self._values[self._states[number], False] = names[number]
            ends = self._step(step)
            for k, (name, start, end) in enumerate(zip(names, starts, ends, strict=True)):
                text.lines[place + k] = (
                    f"{name} = phi {kind} [{start}, %{before}], [{end}, %{text.block}]"
                )
        for number, value in enumerate(ends):
            text.store(kind, value, self._address("state", number))


def _row_counts(code: Any, results: tuple[int, ...], written: int) -> dict[str, int]:
    states = max([written, *(i.detail + 1 for i in code if i.op == "state")])
    noises = sum(instruction.op == "noise" for instruction in code)
    return {"state": states, "noise": noises, "output": len(results) - written}


class Compiled:
    """Machine code at `address`, for as long as this lives."""

    def __init__(self, source: str) -> None:
        triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
        target = binding.Target.from_triple(triple).create_target_machine(cpu, features, jit=True)
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(source), target)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("kernel")


@functools.lru_cache(maxsize=512)
def compiled(program: Program, written: int, bits: int) -> Compiled:
    source = _Loop(program, written, bits).source()
    with global_compiler_lock:
        return Compiled(source)


def interpreted(program: Program, written: int, dtype: Any, tables: list[np.ndarray]) -> Callback:
    """The same kernel in NumPy, for a program that calls Python."""
    counts = Counter(instruction.op for instruction in program.instructions)
    sizes = [*_row_counts(program.instructions, program.results, written).values()]
    item = np.dtype(dtype).itemsize

    def kernel(p: int, q: int, rows: int, t: float, h: float, scale: float, *rest: int) -> None:
        x, z, out, z_step, out_step, out_row, steps, lanes = rest
        states, noises, outputs = np.split(
            array_at(rows, sum(sizes), np.int64), np.cumsum(sizes[:2])
        )

        def view(start: int, numbers: np.ndarray, stride: int) -> list[np.ndarray]:
            return [array_at(start + row * stride * item, lanes, dtype) for row in numbers.tolist()]

        current = view(x, states, lanes)
        leaves: dict[str, Any] = {"step": [h], "scale": [scale], "table": tables}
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

    types: list[Callable[..., Any]] = [
        ctypes.c_double if a in _REALS else ctypes.c_int64 for a in ARGUMENTS
    ]
    return Callback(kernel, *types)
