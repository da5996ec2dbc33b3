"""A vector type for Numba: `WIDTH` samples that arithmetic treats as one number.

A kernel written on vectors is vectorised by construction, on any processor, and serves float32
and float64 alike, because a scalar operand takes the vector's precision.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .memory import INT, element

WIDTH = 16


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"{dtype}x{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.width))


def shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    """Emit a vector of the given lanes of two vectors laid end to end."""
    lanes = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call to an LLVM intrinsic."""
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _suffix(vector: Vector) -> str:
    letter = "f" if isinstance(vector.dtype, types.Float) else "i"
    return f"v{vector.width}{letter}{vector.dtype.bitwidth}"


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = context.get_value_type(vector)(None)
    lane = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(empty, lane, ir.IntType(32)(0))
    return shuffle(builder, first, empty, [0] * vector.width)


def _common(*kinds: Any) -> Vector | None:
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    usable = all(isinstance(kind, Vector | types.Number) for kind in kinds)
    return vectors.pop() if usable and len(vectors) == 1 else None


def _define(function: Any, arity: int, emit: Callable[..., Any], mask: bool = False) -> None:
    """Teach `function` to act lane by lane on vectors, or on a vector and a scalar."""

    def result(*kinds: Any) -> Vector | None:
        vector = _common(*kinds)
        return Vector(types.boolean, vector.width) if vector and mask else vector

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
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


def _instruction(on_floats: str, on_signed: str, on_unsigned: str = "") -> Callable[..., Any]:
    def emit(builder: Any, vector: Vector, *args: Any) -> Any:
        if isinstance(vector.dtype, types.Float):
            return getattr(builder, on_floats)(*args, flags=["contract"])
        signed = getattr(vector.dtype, "signed", True)
        return getattr(builder, on_signed if signed else on_unsigned or on_signed)(*args)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Vector, a: Any, b: Any) -> Any:
        if isinstance(vector.dtype, types.Float):
            return builder.fcmp_ordered(symbol, a, b)
        return (builder.icmp_signed if vector.dtype.signed else builder.icmp_unsigned)(symbol, a, b)

    return emit


def _absolute(builder: Any, vector: Vector, a: Any) -> Any:
    if isinstance(vector.dtype, types.Float):
        return llvm(builder, f"llvm.fabs.{_suffix(vector)}", a.type, a)
    return llvm(builder, f"llvm.abs.{_suffix(vector)}", a.type, a, ir.IntType(1)(0))


def maximum(a: Any, b: Any) -> Any:
    """The larger of each pair of lanes. A NaN in `a` comes through."""


def minimum(a: Any, b: Any) -> Any:
    """The smaller of each pair of lanes. A NaN in `a` comes through."""


def sqrt(a: Any) -> Any:
    """The square root of each lane."""


def reversed_bits(a: Any) -> Any:
    """Each lane's bits in the opposite order."""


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
    for _variant in _name, "i" + _name.rstrip("_"):
        _define(getattr(operator, _variant), 2, _instruction(*_instructions))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), 2, _comparison(_symbol), mask=True)
_define(operator.neg, 1, lambda builder, _, a: builder.fneg(a, flags=["contract"]))
_define(operator.invert, 1, lambda builder, _, a: builder.xor(a, a.type([-1] * a.type.count)))
_define(abs, 1, _absolute)
_define(sqrt, 1, lambda builder, v, a: llvm(builder, f"llvm.sqrt.{_suffix(v)}", a.type, a))
_define(reversed_bits, 1, lambda do, v, a: llvm(do, f"llvm.bitreverse.{_suffix(v)}", a.type, a))
_define(maximum, 2, lambda do, v, a, b: do.select(_comparison(">")(do, v, b, a), b, a))
_define(minimum, 2, lambda do, v, a, b: do.select(_comparison("<")(do, v, b, a), b, a))


def _loader(width: int) -> Any:
    @intrinsic
    def load(_: Any, memory: Any, index: Any) -> Any:
        vector = Vector(memory.dtype, width)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind = context.get_value_type(vector)
            start = builder.bitcast(element(context, builder, memory, *args), kind.as_pointer())
            return builder.load(start, align=1)

        return vector(memory, INT), emit

    return load


load = _loader(WIDTH)
"""The vector that starts at flat element `index` of an array or pointer."""
load_half = _loader(WIDTH // 2)


@intrinsic
def store(_: Any, memory: Any, index: Any, vector: Any) -> Any:
    """Write a vector from flat element `index` on."""
    if vector.dtype != memory.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = element(context, builder, memory, args[0], args[1])
        builder.store(args[2], builder.bitcast(start, args[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(memory, INT, vector), emit


@intrinsic
def splat(_: Any, scalar: Any, like: Any) -> Any:
    """A vector of `scalar`, of the precision of a vector, an array or a pointer."""
    vector = like if isinstance(like, Vector) else Vector(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[0], scalar, vector)

    return vector(scalar, like), emit


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane; one of the two choices may be a scalar."""
    vector = _common(yes, no)
    if vector is None:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        choices = (_as_vector(context, builder, args[i], signature.args[i], vector) for i in (1, 2))
        return builder.select(args[0], *choices)

    return vector(mask, yes, no), emit


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), emit


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def reduce(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = args[0]
            while (half := value.type.count // 2) > 0:
                low, high = (shuffle(builder, value, value, range(s, s + half)) for s in (0, half))
                value = combine(builder, low, high)
            return builder.extract_element(value, ir.IntType(32)(0))

        return vector.dtype(vector), emit

    return reduce


total = _reduction(lambda do, a, b: do.fadd(a, b))
"""The sum of the lanes, added pairwise in a fixed order."""
highest = _reduction(lambda do, a, b: do.select(do.fcmp_ordered(">", a, b), a, b))
"""The largest of the lanes."""


@intrinsic
def convert(_: Any, vector: Any, dtype: Any) -> Any:
    """The same numbers in another type, such as `np.float32` or that of a vector or pointer."""
    lane = getattr(dtype, "instance_type", None) or dtype.dtype
    source, target = vector.dtype, Vector(lane, vector.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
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
def reinterpret(_: Any, vector: Any, dtype: Any) -> Any:
    """The same bits as lanes of another type."""
    lane = dtype.instance_type
    target = Vector(lane, vector.width * vector.dtype.bitwidth // lane.bitwidth)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(target))

    return target(vector, dtype), emit
