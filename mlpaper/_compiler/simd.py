"""A SIMD vector type for Numba: `WIDTH` samples, called lanes, that arithmetic treats as one.

A kernel written on vectors is vectorised by construction, on any processor. It serves float32 and
float64 alike, because a scalar operand takes the precision of the vector.

The functions here work only inside kernels. Some are stubs, which get their code from
`_define`. The others are Numba intrinsics, which take the types of their arguments and emit code.
"""

import functools
import operator
from collections.abc import Callable, Iterable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .kinds import Lanes, Memory, Operand
from .memory import INT, Args, Intrinsic, element

WIDTH = 16
Emitter = Callable[..., ir.Value]
"""Takes an `IRBuilder`, the operands' `Vector` type and the operands, and emits an operation."""


class Vector(types.Type):
    """Numba's type for a vector of `width` numbers."""

    def __init__(self, dtype: types.Type, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"{dtype}x{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.width))


def shuffle(
    builder: ir.IRBuilder, first: ir.Value, second: ir.Value, lanes: Iterable[int]
) -> ir.Value:
    """Emit a vector of the given lanes of two vectors laid end to end."""
    lanes = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def llvm(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    """Emit a call to an LLVM intrinsic."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _lanewise(name: str, builder: ir.IRBuilder, vector: Vector, *args: ir.Value) -> ir.Value:
    """Emit a call to an LLVM intrinsic that acts on each lane."""
    letter = "f" if isinstance(vector.dtype, types.Float) else "i"
    suffix = f"v{vector.width}{letter}{vector.dtype.bitwidth}"
    return llvm(builder, f"llvm.{name}.{suffix}", args[0].type, *args)


def _as_vector(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, vector: Vector
) -> ir.Value:
    """Emit `value` as a vector. A scalar is converted and copied to every lane."""
    if isinstance(kind, Vector):
        return value
    empty = context.get_value_type(vector)(None)
    lane = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(empty, lane, ir.IntType(32)(0))
    return shuffle(builder, first, empty, [0] * vector.width)


def _common(*kinds: types.Type) -> Vector | None:
    """The one vector type among these operands, or None if they cannot be combined."""
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    usable = all(isinstance(kind, Vector | types.Number) for kind in kinds)
    return vectors.pop() if usable and len(vectors) == 1 else None


def _define(function: object, arity: int, emit: Emitter, mask: bool = False) -> None:
    """Teach `function` to act lane by lane on vectors, or on a vector and a scalar."""

    def result(*kinds: types.Type) -> Vector | None:
        vector = _common(*kinds)
        return Vector(types.boolean, vector.width) if vector and mask else vector

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Args
    ) -> ir.Value:
        vector = _common(*signature.args)
        assert vector is not None
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, vector, *(_as_vector(context, builder, *p, vector) for p in pairs))

    if arity == 1:
        type_callable(function)(lambda _: lambda a: result(a))
        lower_builtin(function, Vector)(lower)
    else:
        type_callable(function)(lambda _: lambda a, b: result(a, b))
        for kinds in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
            lower_builtin(function, *kinds)(lower)


def _instruction(on_floats: str, on_signed: str, on_unsigned: str = "") -> Emitter:
    def emit(builder: ir.IRBuilder, vector: Vector, *args: ir.Value) -> ir.Value:
        if isinstance(vector.dtype, types.Float):
            return getattr(builder, on_floats)(*args, flags=["contract"])
        signed = getattr(vector.dtype, "signed", True)
        return getattr(builder, on_signed if signed else on_unsigned or on_signed)(*args)

    return emit


def _comparison(symbol: str) -> Emitter:
    def emit(builder: ir.IRBuilder, vector: Vector, a: ir.Value, b: ir.Value) -> ir.Value:
        if isinstance(vector.dtype, types.Float):
            return builder.fcmp_ordered(symbol, a, b)
        return (builder.icmp_signed if vector.dtype.signed else builder.icmp_unsigned)(symbol, a, b)

    return emit


def _extreme(symbol: str) -> Emitter:
    beats = _comparison(symbol)
    return lambda builder, vector, a, b: builder.select(beats(builder, vector, b, a), b, a)


def _absolute(builder: ir.IRBuilder, vector: Vector, a: ir.Value) -> ir.Value:
    if isinstance(vector.dtype, types.Float):
        return _lanewise("fabs", builder, vector, a)
    return _lanewise("abs", builder, vector, a, ir.IntType(1)(0))


def maximum(a: Operand, b: Operand) -> Lanes:
    """The larger of each pair of lanes. A NaN in `a` propagates."""
    raise NotImplementedError


def minimum(a: Operand, b: Operand) -> Lanes:
    """The smaller of each pair of lanes. A NaN in `a` propagates."""
    raise NotImplementedError


def sqrt(a: Lanes) -> Lanes:
    """The square root of each lane."""
    raise NotImplementedError


def reversed_bits(a: Lanes) -> Lanes:
    """Each lane's bits in the opposite order."""
    raise NotImplementedError


# The instructions of each operator: on floats, on integers, and on unsigned integers if different.
for _name, _instructions in {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "truediv": ("fdiv", ""),
    "and_": ("", "and_"),
    "or_": ("", "or_"),
    "xor": ("", "xor"),
    "lshift": ("", "shl"),
    "rshift": ("", "ashr", "lshr"),
}.items():
    for _variant in _name, "i" + _name.rstrip("_"):  # such as + and +=
        _define(getattr(operator, _variant), 2, _instruction(*_instructions))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), 2, _comparison(_symbol), mask=True)
_define(operator.neg, 1, lambda builder, _, a: builder.fneg(a, flags=["contract"]))
_define(operator.invert, 1, lambda builder, _, a: builder.xor(a, a.type([-1] * a.type.count)))
_define(abs, 1, _absolute)
_define(sqrt, 1, functools.partial(_lanewise, "sqrt"))
_define(reversed_bits, 1, functools.partial(_lanewise, "bitreverse"))
_define(maximum, 2, _extreme(">"))
_define(minimum, 2, _extreme("<"))


def _loader(width: int) -> Callable[[Memory, int], Lanes]:
    @intrinsic
    def load(_: object, memory: types.Type, index: types.Integer) -> Intrinsic:
        vector = Vector(memory.dtype, width)

        def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
            kind = context.get_value_type(vector)
            start = builder.bitcast(element(context, builder, memory, *args), kind.as_pointer())
            return builder.load(start, align=1)

        return vector(memory, INT), emit

    return load


load = _loader(WIDTH)
"""The vector that starts at flat element `index` of an array or pointer."""
load_half = _loader(WIDTH // 2)


@intrinsic
def store(_: object, memory: types.Type, index: types.Integer, vector: Vector) -> Intrinsic | None:
    """Write a vector from flat element `index` on."""
    if vector.dtype != memory.dtype:
        return None

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
        start = element(context, builder, memory, args[0], args[1])
        builder.store(args[2], builder.bitcast(start, args[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(memory, INT, vector), emit


@intrinsic
def splat(_: object, scalar: types.Number, like: types.Type) -> Intrinsic:
    """A vector with `scalar` in every lane, typed `like` a vector, an array or a pointer."""
    vector = like if isinstance(like, Vector) else Vector(like.dtype)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
        return _as_vector(context, builder, args[0], scalar, vector)

    return vector(scalar, like), emit


@intrinsic
def where(_: object, mask: Vector, yes: types.Type, no: types.Type) -> Intrinsic | None:
    """Choose lane by lane; one of the two choices may be a scalar."""
    vector = _common(yes, no)
    if vector is None:
        return None

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
        first = _as_vector(context, builder, args[1], yes, vector)
        return builder.select(args[0], first, _as_vector(context, builder, args[2], no, vector))

    return vector(mask, yes, no), emit


@intrinsic
def any_lane(_: object, mask: Vector) -> Intrinsic:
    """True if the mask holds in at least one lane."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
        bits = builder.bitcast(args[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), emit


def _reduction(combine: Callable[..., ir.Value]) -> Callable[[Lanes], float]:
    @intrinsic
    def reduce(_: object, vector: Vector) -> Intrinsic:
        def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
            value = args[0]
            while (half := value.type.count // 2) > 0:
                low, high = (shuffle(builder, value, value, range(s, s + half)) for s in (0, half))
                value = combine(builder, low, high)
            return builder.extract_element(value, ir.IntType(32)(0))

        return vector.dtype(vector), emit

    return reduce


total = _reduction(ir.IRBuilder.fadd)
"""The sum of the lanes, added pairwise in a fixed order."""
highest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
"""The largest of the lanes."""


@intrinsic
def convert(_: object, vector: Vector, dtype: types.Type) -> Intrinsic:
    """The same numbers in another type, such as `np.float32` or that of a vector or pointer."""
    lane = getattr(dtype, "instance_type", None) or dtype.dtype
    source, target = vector.dtype, Vector(lane, vector.width)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
        if source == lane:
            return args[0]
        from_float, to_float = (isinstance(t, types.Float) for t in (source, target.dtype))
        if from_float != to_float:
            instruction = builder.fptosi if from_float else builder.sitofp
        elif target.dtype.bitwidth < source.bitwidth:
            instruction = builder.fptrunc if from_float else builder.trunc
        else:
            widen = builder.sext if getattr(source, "signed", False) else builder.zext
            instruction = builder.fpext if from_float else widen
        return instruction(args[0], context.get_value_type(target))

    return target(vector, dtype), emit


@intrinsic
def reinterpret(_: object, vector: Vector, dtype: types.Type) -> Intrinsic:
    """The same bits as lanes of another type."""
    lane = dtype.instance_type
    target = Vector(lane, vector.width * vector.dtype.bitwidth // lane.bitwidth)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Args) -> ir.Value:
        return builder.bitcast(args[0], context.get_value_type(target))

    return target(vector, dtype), emit
