"""LLVM's vector instructions, written as text. This compiles far more quickly than Numba does.

A value is represented by its name in the text, such as "%v12". Addresses are 64-bit integers.
"""

import functools
import itertools
import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from .. import coefficients as fitted
from ..elementary import LOG_2, LOG_2_HIGH, LOG_2_LOW

ROWS_AT_ONCE = 8
"""Rows of a matrix product that are summed together, to hide the latency of each addition."""
Table = tuple[str, str]
"""The names of a table's address and of its last index."""


class Text:
    """The body of an LLVM function as it is being written, and the declarations that it needs."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.buffers: list[str] = []
        self.declarations: set[str] = set()
        self.block = self._previous_block = "entry"
        self._names = itertools.count()
        self._open_phis: dict[str, int] = {}

    def name(self) -> str:
        return f"v{next(self._names)}"

    def add(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        name = f"%v{next(self._names)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def begin(self, block: str, jump: str = "") -> None:
        """End the present basic block with `jump`, by default to `block`, and begin `block`."""
        self.lines += [jump or f"br label %{block}", f"{block}:"]
        self._previous_block, self.block = self.block, block

    def load(self, kind: str, address: str) -> str:
        pointer = self.add(f"inttoptr i64 {address} to {kind}*")
        return self.add(f"load {kind}, {kind}* {pointer}, align 4")

    def store(self, kind: str, value: str, address: str) -> None:
        pointer = self.add(f"inttoptr i64 {address} to {kind}*")
        self.lines.append(f"store {kind} {value}, {kind}* {pointer}, align 4")

    def plus(self, a: str, b: str | int) -> str:
        return self.add(f"add i64 {a}, {b}")

    def times(self, a: str, b: str | int) -> str:
        return self.add(f"mul i64 {a}, {b}")

    def buffer(self, kind: str, count: int) -> str:
        """Reserve room on the stack for `count` values, and return its address."""
        name = f"%{self.name()}"
        self.buffers.append(f"{name} = alloca {kind}, i64 {count}")
        return self.add(f"ptrtoint {kind}* {name} to i64")

    @contextmanager
    def counting(self, start: str, stop: str | int, stride: str | int) -> Iterator[str]:
        """A loop that runs at least once. It yields the name of its counter."""
        body, after = self.name(), self.name()
        self.begin(body)
        counter = self.loop_variable("i64", start)
        yield counter
        following = self.plus(counter, stride)
        self.advance(counter, following)
        more = self.add(f"icmp slt i64 {following}, {stop}")
        self.begin(after, f"br i1 {more}, label %{body}, label %{after}")

    def loop_variable(self, kind: str, first: str) -> str:
        """A value that is carried from one pass of a loop to the next. Call this at the top."""
        name = self.add(f"phi {kind} [{first}, %{self._previous_block}]")
        self._open_phis[name] = len(self.lines) - 1
        return name

    def advance(self, variable: str, following: str) -> None:
        """Give a `loop_variable` its value for the next pass. Call this in the last block."""
        self.lines[self._open_phis.pop(variable)] += f", [{following}, %{self.block}]"


@functools.lru_cache(maxsize=1024)
def _repeated(lane: str, width: int) -> str:
    return f"<{', '.join([lane] * width)}>"


class Writer:
    """Writes operations on vectors of `width` floats, each of 32 or 64 `bits`."""

    def __init__(self, text: Text, width: int, bits: int) -> None:
        self.text, self.width, self.bits = text, width, bits
        self.real = "double" if bits == 64 else "float"
        self.vector, self.mask = f"<{width} x {self.real}>", f"<{width} x i1>"
        self._integers = f"<{width} x i{bits}>"
        self._mantissa_bits, self._bias = (52, 1023) if bits == 64 else (23, 127)

    def constant(self, value: float) -> str:
        """In float32, a number that would underflow becomes 1e-30, so that it stays nonzero."""
        if self.bits == 32:
            value = math.copysign(1e-30, value) if 0 < abs(value) < 1e-38 else value
            value = float(np.float32(value)) if abs(value) < 3e38 else value * math.inf
        return _repeated(f"{self.real} 0x{struct.pack('>d', value).hex()}", self.width)

    def broadcast(self, scalar: str) -> str:
        first = self.text.add(f"insertelement {self.vector} undef, {self.real} {scalar}, i32 0")
        return self.text.add(
            f"shufflevector {self.vector} {first}, {self.vector} undef, "
            f"<{self.width} x i32> zeroinitializer"
        )

    def lane(self, vector: str, index: int) -> str:
        return self.text.add(f"extractelement {self.vector} {vector}, i32 {index}")

    def narrowed(self, double: str) -> str:
        """A float64 scalar, converted to this writer's precision."""
        return double if self.bits == 64 else self.text.add(f"fptrunc double {double} to float")

    def arithmetic(self, name: str, a: str, b: str | float, fused: bool = True) -> str:
        """If `fused`, LLVM may make the instruction part of a fused multiply-add."""
        b = b if isinstance(b, str) else self.constant(b)
        flag = " contract" if fused else ""
        return self.text.add(f"{name}{flag} {self.vector} {a}, {b}")

    def negative(self, a: str) -> str:
        return self.text.add(f"fneg contract {self.vector} {a}")

    def compare(self, predicate: str, a: str, b: str) -> str:
        return self.text.add(f"fcmp {predicate} {self.vector} {a}, {b}")

    def logic(self, name: str, a: str, b: str) -> str:
        return self.text.add(f"{name} {self.mask} {a}, {b}")

    def negation(self, a: str) -> str:
        return self.logic("xor", a, _repeated("i1 true", self.width))

    def select(self, mask: str, yes: str, no: str) -> str:
        return self.text.add(f"select {self.mask} {mask}, {self.vector} {yes}, {self.vector} {no}")

    def any_lane(self, mask: str) -> str:
        bits = self.text.add(f"bitcast {self.mask} {mask} to i{self.width}")
        return self.text.add(f"icmp ne i{self.width} {bits}, 0")

    def intrinsic(self, name: str, a: str) -> str:
        function = f"{self.vector} @llvm.{name}.v{self.width}f{self.bits}"
        self.text.declarations.add(f"declare {function}({self.vector})")
        return self.text.add(f"call {function}({self.vector} {a})")

    def lane_by_lane(self, a: str, name: str) -> str:
        """Call the C library's function `name` on each lane."""
        function = f"{self.real} @{name}{'f' if self.bits == 32 else ''}"
        self.text.declarations.add(f"declare {function}({self.real})")
        calls = (f"call {function}({self.real} {self.lane(a, k)})" for k in range(self.width))
        return self._from_lanes([*map(self.text.add, calls)])

    def lookup(self, table: Table, index: str) -> str:
        """`table[index]`. The index is clipped, so that not even NaN reads outside the table."""
        text, zero, last = self.text, self.constant(0), self.broadcast(self.narrowed(table[1]))
        index = self.select(self.compare("ogt", index, zero), index, zero)
        index = self.select(self.compare("olt", index, last), index, last)
        whole = text.add(f"fptosi {self.vector} {index} to <{self.width} x i32>")
        entries = []
        for k in range(self.width):
            place = text.add(f"extractelement <{self.width} x i32> {whole}, i32 {k}")
            offset = text.times(text.add(f"zext i32 {place} to i64"), 8)
            entries.append(self.narrowed(text.load("double", text.plus(table[0], offset))))
        return self._from_lanes(entries)

    def product(self, rows: int, matrix: Table, *vector: str) -> str:
        """Multiply a matrix by a vector, and return the address of the result.

        The product is a loop, so the time to compile it does not grow with `rows`.
        """
        text, size, zero = self.text, self.width * self.bits // 8, self.constant(0)
        out, inputs = (text.buffer(self.vector, count) for count in (rows, len(vector)))
        for k, value in enumerate(vector):
            text.store(self.vector, value, text.plus(inputs, k * size))
        with text.counting("0", rows, ROWS_AT_ONCE) as row:
            weights = text.plus(matrix[0], text.times(row, 8 * len(vector)))
            with text.counting("0", len(vector), 1) as column:
                sums = [text.loop_variable(self.vector, zero) for _ in range(ROWS_AT_ONCE)]
                value = text.load(self.vector, text.plus(inputs, text.times(column, size)))
                first = text.plus(weights, text.times(column, 8))
                for k, so_far in enumerate(sums):
                    weight = text.load("double", text.plus(first, 8 * k * len(vector)))
                    term = self._multiply(self.broadcast(self.narrowed(weight)), value)
                    sums[k] = self._add(so_far, term)
                    text.advance(so_far, sums[k])
            for k, total in enumerate(sums):
                text.store(self.vector, total, text.plus(out, text.times(text.plus(row, k), size)))
        return out

    def entry(self, row: int, product: str) -> str:
        """One entry of the result of `product`."""
        offset = row * self.width * self.bits // 8
        return self.text.load(self.vector, self.text.plus(product, offset))

    def exp(self, x: str) -> str:
        """The algorithm of `elementary.exp`."""
        rounder = 1.5 * 2.0**self._mantissa_bits + self._bias
        x = self._clipped(x, -self._bias * LOG_2, (self._bias + 1) * LOG_2)
        shifted = self._add(self._multiply(x, 1 / LOG_2), rounder)
        whole = self._subtract(shifted, rounder)
        rest = self._subtract(x, self._multiply(whole, LOG_2_HIGH))
        rest = self._subtract(rest, self._multiply(whole, LOG_2_LOW))
        power = self._integer("shl", self._as_integers(shifted), self._mantissa_bits)
        power = self._as_reals(power)
        series = fitted.EXP if self.bits == 64 else fitted.NARROW_EXP
        return self._multiply(self._polynomial(series, rest), power)

    def log(self, x: str) -> str:
        """The algorithm of `elementary.log`, for positive numbers that are not subnormal."""
        digits, root_half = self._mantissa_bits, self._bits_of(math.sqrt(0.5))
        bits = self._integer("add", self._as_integers(x), self._bits_of(1.0) - root_half)
        exponent = self._integer("lshr", bits, digits)
        exponent = self._as_reals(self._integer("or", exponent, self._bits_of(2.0**digits)))
        exponent = self._subtract(exponent, 2.0**digits + self._bias)
        mantissa = self._integer("and", bits, (1 << digits) - 1)
        mantissa = self._as_reals(self._integer("add", mantissa, root_half))
        s = self.arithmetic("fdiv", self._subtract(mantissa, 1.0), self._add(mantissa, 1.0))
        coefficients = fitted.LOG if self.bits == 64 else fitted.NARROW_LOG
        series = self._polynomial(coefficients, self._multiply(s, s))
        return self._add(self._multiply(s, series), self._multiply(exponent, LOG_2))

    def normal_tail(self, x: str) -> str:
        """Φ(-|x|), by the algorithm of `elementary.normal_tail`."""
        if self.bits == 32:
            wide = Writer(self.text, self.width, 64)
            tail = wide.normal_tail(self.text.add(f"fpext {self.vector} {x} to {wide.vector}"))
            return self.text.add(f"fptrunc {wide.vector} {tail} to {self.vector}")
        size = self._clipped(self.intrinsic("fabs", x), None, 40.0)
        above, below = (self._polynomial(c, size) for c in (fitted.MILLS, fitted.MILLS_DIVISOR))
        ratio = self.arithmetic("fdiv", above, below)
        return self._multiply(ratio, self.exp(self._multiply(self._multiply(size, -0.5), size)))

    def _add(self, a: str, b: str | float) -> str:
        return self.arithmetic("fadd", a, b)

    def _subtract(self, a: str, b: str | float) -> str:
        return self.arithmetic("fsub", a, b)

    def _multiply(self, a: str, b: str | float) -> str:
        return self.arithmetic("fmul", a, b)

    def _from_lanes(self, lanes: list[str]) -> str:
        vector = "undef"
        for k, lane in enumerate(lanes):
            insert = f"insertelement {self.vector} {vector}, {self.real} {lane}, i32 {k}"
            vector = self.text.add(insert)
        return vector

    def _clipped(self, x: str, low: float | None, high: float) -> str:
        for predicate, bound in ("ogt", low), ("olt", high):
            if bound is not None:
                limit = self.constant(bound)
                x = self.select(self.compare(predicate, limit, x), limit, x)
        return x

    def _polynomial(self, coefficients: Sequence[float], x: str) -> str:
        value = self.constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            value = self._add(self._multiply(value, x), coefficient)
        return value

    def _bits_of(self, value: float) -> int:
        return int(np.array(value, f"f{self.bits // 8}").view(f"i{self.bits // 8}"))

    def _integer(self, name: str, a: str, b: int) -> str:
        operand = _repeated(f"i{self.bits} {b}", self.width)
        return self.text.add(f"{name} {self._integers} {a}, {operand}")

    def _as_integers(self, x: str) -> str:
        return self.text.add(f"bitcast {self.vector} {x} to {self._integers}")

    def _as_reals(self, x: str) -> str:
        return self.text.add(f"bitcast {self._integers} {x} to {self.vector}")
