"""Raw pointers and calls by address, through which separately compiled kernels work together."""

import math
from collections.abc import Callable, Sequence

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import ArrayLike, DTypeLike

from .kinds import Record

DOUBLES = types.CPointer(types.float64)
INT = types.int64

Args = Sequence[ir.Value]
Intrinsic = tuple[Signature, Callable[..., ir.Value]]
"""What a Numba intrinsic returns for its arguments' types: a signature, and what emits the code."""


def pointer_to(dtype: DTypeLike) -> types.CPointer:
    return types.CPointer(numba.from_dtype(np.dtype(dtype)))


def array_of(dtype: DTypeLike, dimensions: int = 1) -> types.Array:
    return types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C")


def element(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, memory: ir.Value, index: ir.Value
) -> ir.Value:
    """Emit the address of the flat element `index` of an array or pointer."""
    if isinstance(kind, types.Array):
        memory = context.make_array(kind)(context, builder, memory).data
    return builder.gep(memory, [index], inbounds=True)


@intrinsic
def at(_: object, memory: types.Type, index: types.Integer) -> Intrinsic:
    """A pointer to the flat element `index` of an array or pointer."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
        return element(context, builder, memory, *args)

    return types.CPointer(memory.dtype)(memory, INT), emit


@intrinsic
def pointer_at(_: object, address: types.Type, dtype: types.NumberClass) -> Intrinsic:
    """An integer address, or another pointer, as a pointer to `dtype`, such as `np.int32`."""
    pointer = types.CPointer(dtype.instance_type)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
        cast = builder.bitcast if isinstance(address, types.CPointer) else builder.inttoptr
        return cast(args[0], context.get_value_type(pointer))

    return pointer(address, dtype), emit


def record_reader(layout: np.dtype) -> Callable[[int], Record]:
    """Make an intrinsic that turns an integer address into a structure of this layout."""
    record = numba.from_dtype(layout)

    @intrinsic
    def record_at(_: object, address: types.Integer) -> Intrinsic:
        def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
            return builder.inttoptr(args[0], context.get_value_type(record))

        return record(INT), emit

    return record_at


@intrinsic
def call(_: object, address: types.Integer, arguments: types.BaseTuple) -> Intrinsic:
    """Call `Kernel.address` with a tuple of exactly the types that the kernel declared."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
        values = cgutils.unpack_tuple(builder, args[1])
        function = ir.FunctionType(context.get_value_type(types.void), [v.type for v in values])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(INT, arguments), emit


class Scratch:
    """Aligned working memory that one thread reuses from task to task.

    Allocating fresh pages would cost more than the arithmetic of a cheap block.
    """

    _ALIGNMENT = 64

    def __init__(self) -> None:
        self._buffer, self._start, self._used = np.empty(0, np.uint8), 0, 0
        self._outgrown: list[np.ndarray] = []  # kernels may still hold their addresses

    def take(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
        """An uninitialised array, valid until `release`."""
        size = (shape if isinstance(shape, int) else math.prod(shape)) * np.dtype(dtype).itemsize
        if self._used + size > len(self._buffer):
            self._reserve(max(2 * (len(self._buffer) + size), 1 << 20))
        start, self._used = self._used, self._used + size + -size % self._ALIGNMENT
        return np.ndarray(shape, dtype, self._buffer, start)

    def _address_of_copy(self, values: np.ndarray) -> int:
        self.take(values.shape, values.dtype)[...] = values
        return self._start + self._used - (values.nbytes + -values.nbytes % self._ALIGNMENT)

    def release(self) -> None:
        self._used = 0
        self._outgrown.clear()

    def _reserve(self, size: int) -> None:
        self._outgrown.append(self._buffer)
        raw = np.empty(size + self._ALIGNMENT, np.uint8)
        self._buffer, self._used = raw[-raw.ctypes.data % self._ALIGNMENT :], 0
        self._start = self._buffer.ctypes.data

    def record(self, layout: np.dtype, **fields: ArrayLike) -> np.ndarray:
        """Make a C structure with these fields.

        If an array is given for a scalar field, the field gets the address of a copy of the array.
        """
        record = self.take(1, layout)
        for name, value in fields.items():
            if isinstance(value, np.ndarray) and not layout[name].shape:
                value = self._address_of_copy(value)
            record[name] = value
        return record


def layout(vectors: str = "", floats: str = "", integers: str = "") -> np.dtype:
    """A C structure from the names of its fields: vectors of 16 floats, floats, and integers."""
    kinds = (vectors, (np.float64, 16)), (floats, np.float64), (integers, np.int64)
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)
