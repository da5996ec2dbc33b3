"""Table look-ups on vectors: from memory, or from registers where the processor can."""

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.extending import intrinsic

from .kernel import cpu_has
from .memory import Args, Intrinsic, element
from .simd import WIDTH, Vector, llvm, shuffle


def register_entries() -> int:
    """How many float32 entries one instruction looks up: 16, 8, or 0 without such registers."""
    return 16 if cpu_has("avx512f") else 8 if cpu_has("avx2") else 0


@intrinsic
def gather(_: object, table: types.Type, index: Vector) -> Intrinsic:
    """`table[index]`, lane by lane, from an array or pointer."""
    vector = Vector(table.dtype)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
        result = context.get_value_type(vector)(None)
        for lane in map(ir.IntType(32), range(WIDTH)):
            position = builder.zext(builder.extract_element(args[1], lane), ir.IntType(64))
            entry = builder.load(element(context, builder, table, args[0], position))
            result = builder.insert_element(result, entry, lane)
        return result

    return vector(table, index), emit


@intrinsic
def permute(_: object, table: Vector, index: Vector) -> Intrinsic:
    """`table[index % register_entries()]` for a float32 table that is itself a vector."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
        entries, lanes = args
        if register_entries() == 16:
            return llvm(builder, "llvm.x86.avx512.permvar.sf.512", entries.type, entries, lanes)
        low = shuffle(builder, entries, entries, range(8))
        halves = (shuffle(builder, lanes, lanes, range(start, start + 8)) for start in (0, 8))
        first, second = (llvm(builder, "llvm.x86.avx2.permps", low.type, low, h) for h in halves)
        return shuffle(builder, first, second, range(WIDTH))

    return Vector(types.float32)(table, index), emit
