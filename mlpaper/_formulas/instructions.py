"""LLVM's instructions on vectors, written as text: far quicker than through Numba's typing."""

import functools
import itertools
import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from .._jit import coefficients as fitted

ROWS_AT_ONCE = 8
"""Of a matrix, whose rows are a multiple of this: enough sums to hide the latency of each."""
_LOG_2 = math.log(2)
_LOG_2_HIGH, _LOG_2_LOW = 0.693359375, -2.1219444005469057e-4


class Text:
    """The body of a function, and the declarations that it needs."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.buffers: list[str] = []
        self.declarations: set[str] = set()
        self.block, self._names = "entry", itertools.count()

    def name(self) -> str:
        return f"v{next(self._names)}"

    def add(self, instruction: str) -> str:
        name = f"%v{next(self._names)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block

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
        """The address of room on the stack."""
        name = f"%{self.name()}"
        self.buffers.append(f"{name} = alloca {kind}, i64 {count}")
        return self.add(f"ptrtoint {kind}* {name} to i64")

    @contextmanager
    def counting(self, start: str, stop: str | int, stride: str | int) -> Iterator[str]:
        """A loop that runs at least once."""
        before, body, after, counter = self.block, self.name(), self.name(), f"%{self.name()}"
        self.lines.append(f"br label %{body}")
        self.begin(body)
        place = len(self.lines)
        self.lines.append("")
        yield counter
        following = self.plus(counter, stride)
        self.lines[place] = (
            f"{counter} = phi i64 [{start}, %{before}], [{following}, %{self.block}]"
        )
        more = self.add(f"icmp slt i64 {following}, {stop}")
        self.lines.append(f"br i1 {more}, label %{body}, label %{after}")
        self.begin(after)


@functools.lru_cache(maxsize=1024)
def _repeated(lane: str, width: int) -> str:
    return f"<{', '.join([lane] * width)}>"


class Writer:
    """For vectors of one width and precision. Values are their names in the text."""

    def __init__(self, text: Text, width: int, bits: int) -> None:
        self.text, self.width, self.bits = text, width, bits
        self.real = "double" if bits == 64 else "float"
        self.vector, self.mask = f"<{width} x {self.real}>", f"<{width} x i1>"
        self._integers = f"<{width} x i{bits}>"
        self._digits, self._offset = (52, 1023) if bits == 64 else (23, 127)

    def constant(self, value: float) -> str:
        """In float32, a number that is too small becomes 1e-30, and not zero."""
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
        return double if self.bits == 64 else self.text.add(f"fptrunc double {double} to float")

    def arithmetic(self, name: str, a: str | float, b: str | float, fused: bool = True) -> str:
        a, b = (x if isinstance(x, str) else self.constant(x) for x in (a, b))
        return self.text.add(f"{name}{' contract' * fused} {self.vector} {a}, {b}")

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
        """A function of the C library."""
        function = f"{self.real} @{name}{'f' * (self.bits == 32)}"
        self.text.declarations.add(f"declare {function}({self.real})")
        calls = (f"call {function}({self.real} {self.lane(a, k)})" for k in range(self.width))
        return self._gathered([*map(self.text.add, calls)])

    def lookup(self, table: tuple[str, str], index: str) -> str:
        """`table` is its address and its last index. No index, not even NaN, reads outside it."""
        text, zero, last = self.text, self.constant(0), self.broadcast(self.narrowed(table[1]))
        index = self.select(self.compare("ogt", index, zero), index, zero)
        index = self.select(self.compare("olt", index, last), index, last)
        whole = text.add(f"fptosi {self.vector} {index} to <{self.width} x i32>")
        entries = []
        for k in range(self.width):
            place = text.add(f"extractelement <{self.width} x i32> {whole}, i32 {k}")
            offset = text.times(text.add(f"zext i32 {place} to i64"), 8)
            entries.append(self.narrowed(text.load("double", text.plus(table[0], offset))))
        return self._gathered(entries)

    def product(self, rows: int, matrix: tuple[str, str], *vector: str) -> str:
        """The address of its entries. A loop compiles in a time that does not grow with `rows`."""
        text, size, zero = self.text, self.width * self.bits // 8, self.constant(0)
        out, inputs = (text.buffer(self.vector, count) for count in (rows, len(vector)))
        for k, value in enumerate(vector):
            text.store(self.vector, value, text.plus(inputs, k * size))
        with text.counting("0", rows, ROWS_AT_ONCE) as row:
            weights = text.plus(matrix[0], text.times(row, 8 * len(vector)))
            before = text.block
            with text.counting("0", len(vector), 1) as column:
                place, sums = len(text.lines), [text.add("") for _ in range(ROWS_AT_ONCE)]
                value = text.load(self.vector, text.plus(inputs, text.times(column, size)))
                first = text.plus(weights, text.times(column, 8))
                for k, so_far in enumerate(sums):
                    weight = self.narrowed(
                        text.load("double", text.plus(first, 8 * k * len(vector)))
                    )
                    term = self.arithmetic("fmul", self.broadcast(weight), value)
                    sums[k] = self.arithmetic("fadd", so_far, term)
                    sources = f"[{zero}, %{before}], [{sums[k]}, %{text.block}]"
                    text.lines[place + k] = f"{so_far} = phi {self.vector} {sources}"
            for k, total in enumerate(sums):
                text.store(self.vector, total, text.plus(out, text.times(text.plus(row, k), size)))
        return out

    def entry(self, row: int, product: str) -> str:
        offset = row * self.width * self.bits // 8
        return self.text.load(self.vector, self.text.plus(product, offset))

    def exp(self, x: str) -> str:
        """As `elementary.exp`."""
        rounder, do = 1.5 * 2.0**self._digits + self._offset, self.arithmetic
        x = self._clipped(x, -self._offset * _LOG_2, (self._offset + 1) * _LOG_2)
        shifted = do("fadd", do("fmul", x, 1 / _LOG_2), rounder)
        whole = do("fsub", shifted, rounder)
        rest = do(
            "fsub", do("fsub", x, do("fmul", whole, _LOG_2_HIGH)), do("fmul", whole, _LOG_2_LOW)
        )
        power = self._as_reals(self._integer("shl", self._as_integers(shifted), self._digits))
        series = fitted.EXP if self.bits == 64 else fitted.NARROW_EXP
        return do("fmul", self._polynomial(series, rest), power)

    def log(self, x: str) -> str:
        """As `elementary.log`, for positive, normal numbers."""
        do, digits, root_half = self.arithmetic, self._digits, self._bits_of(math.sqrt(0.5))
        bits = self._integer("add", self._as_integers(x), self._bits_of(1.0) - root_half)
        exponent = self._integer(
            "or", self._integer("lshr", bits, digits), self._bits_of(2.0**digits)
        )
        exponent = do("fsub", self._as_reals(exponent), 2.0**digits + self._offset)
        mantissa = self._integer("add", self._integer("and", bits, (1 << digits) - 1), root_half)
        mantissa = self._as_reals(mantissa)
        s = do("fdiv", do("fsub", mantissa, 1.0), do("fadd", mantissa, 1.0))
        series = self._polynomial(
            fitted.LOG if self.bits == 64 else fitted.NARROW_LOG, do("fmul", s, s)
        )
        return do("fadd", do("fmul", s, series), do("fmul", exponent, _LOG_2))

    def normal_tail(self, x: str) -> str:
        """Φ(-|x|), as `elementary.normal_tail`."""
        if self.bits == 32:
            wide = Writer(self.text, self.width, 64)
            tail = wide.normal_tail(self.text.add(f"fpext {self.vector} {x} to {wide.vector}"))
            return self.text.add(f"fptrunc {wide.vector} {tail} to {self.vector}")
        do, size = self.arithmetic, self._clipped(self.intrinsic("fabs", x), None, 40.0)
        above, below = (self._polynomial(c, size) for c in (fitted.MILLS, fitted.MILLS_DIVISOR))
        return do(
            "fmul", do("fdiv", above, below), self.exp(do("fmul", do("fmul", size, -0.5), size))
        )

    def _gathered(self, lanes: list[str]) -> str:
        vector = "undef"
        for k, lane in enumerate(lanes):
            vector = self.text.add(
                f"insertelement {self.vector} {vector}, {self.real} {lane}, i32 {k}"
            )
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
            value = self.arithmetic("fadd", self.arithmetic("fmul", value, x), coefficient)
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
