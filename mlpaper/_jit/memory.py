"""Raw pointers, and calls by address: how separately compiled kernels talk to each other."""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

DOUBLES = types.CPointer(types.float64)
INT = types.int64


def pointer_to(dtype: Any) -> Any:
    return types.CPointer(numba.from_dtype(np.dtype(dtype)))


def array_of(dtype: Any, dimensions: int = 1) -> Any:
    return types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C")


def element(context: Any, builder: Any, kind: Any, memory: Any, index: Any) -> Any:
    """Emit the address of the flat element `index` of an array or pointer."""
    if isinstance(kind, types.Array):
        memory = context.make_array(kind)(context, builder, memory).data
    return builder.gep(memory, [index], inbounds=True)


@intrinsic
def at(_: Any, memory: Any, index: Any) -> Any:
    """A pointer to the flat element `index` of an array or pointer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return element(context, builder, memory, *args)

    return types.CPointer(memory.dtype)(memory, INT), emit


@intrinsic
def pointer_at(_: Any, address: Any, dtype: Any) -> Any:
    """An integer address, or another pointer, as a pointer to `dtype`, such as `np.int32`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cast = builder.bitcast if isinstance(address, types.CPointer) else builder.inttoptr
        return cast(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(dtype.instance_type)(address, dtype), emit


def record_reader(layout: np.dtype) -> Any:
    """An intrinsic that takes an integer address for a structure of this layout."""

    @intrinsic
    def record_at(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

        return numba.from_dtype(layout)(INT), emit

    return record_at


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call `Kernel.address` with a tuple of exactly the types that the kernel declared."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[1])
        function = ir.FunctionType(context.get_value_type(types.void), [v.type for v in values])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(INT, arguments), emit


class Scratch:
    """Aligned working memory that one thread reuses from task to task.

    Fresh pages cost more than the arithmetic of a cheap block.
    """

    _ALIGNMENT = 64

    def __init__(self) -> None:
        self._buffer, self._start, self._used = np.empty(0, np.uint8), 0, 0
        self._outgrown: list[np.ndarray] = []  # kernels may still hold their addresses

    def take(self, shape: int | tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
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

    def record(self, layout: np.dtype, **fields: Any) -> np.ndarray:
        """A C structure. An array given for a scalar field is copied, and leaves its address."""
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
