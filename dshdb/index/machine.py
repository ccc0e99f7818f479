"""What kernels need beyond numba's own language: raw pointers, prefetch, popcount, and 64-byte vectors.

The vectors are plain LLVM vector types. LLVM maps them to AVX-512 where there is any, and else splits them.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Pointer = Any
Primitive = Callable[..., Any]

_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _primitive(typer: Primitive) -> Primitive:
    return cast(Primitive, intrinsic(typer))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _pointer_to(element: Any) -> Primitive:
    def pointer(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

        return types.CPointer(element)(types.int64), emit

    return _primitive(pointer)


# `i32(address)[n]` reads or writes the n-th int32 at an address. Nothing is checked.
u8, i32, u32, i64, f32, f64 = map(
    _pointer_to, (types.uint8, types.int32, types.uint32, types.int64, types.float32, types.float64)
)


@_primitive
def address_of(_: Any, array: Any) -> Any:
    """Of an array's first element. The array must be an argument or the result of the kernel, to outlive it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, arguments[0]).data, _I64)

    return types.int64(array), emit


@_primitive
def wide(_: Any, value: Any) -> Any:
    """Any integer as an int64. Numba mixes signed and unsigned ones into floats, and compiles a function again for
    each constant that it is called with."""
    return types.int64(types.int64), lambda context, builder, signature, arguments: arguments[0]


@_primitive
def prefetch(_: Any, address: Any) -> Any:
    """Start loading a line into the second-level cache, which can wait for more at once than the first. Any
    address is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        line = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _I32(0), _I32(2), _I32(1))

    return types.void(types.int64), emit


@_primitive
def lowest_bit(_: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


@_primitive
def higher_bits(_: Any, word: Any) -> Any:
    """All but the lowest. Numba's own `word - 1` may not overflow, as it does when only the top bit is left."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.and_(arguments[0], builder.sub(arguments[0], _I64(1)))

    return types.int64(types.int64), emit


class Lanes(types.Type):  # type: ignore[misc]
    """64 bytes of one number type."""

    def __init__(self, element: Any) -> None:
        self.element, self.count = element, 512 // element.bitwidth
        self.real = isinstance(element, types.Float)
        self.suffix = f"v{self.count}{'f' if self.real else 'i'}{element.bitwidth}"
        super().__init__(name=f"Lanes({element})")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.element).get_value_type(), lanes.count))


register_model(Lanes)(_LanesModel)


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, lanes: Lanes) -> Any:
    """A number is repeated in every lane."""
    if isinstance(given, Lanes):
        return value
    empty = context.get_value_type(lanes)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, lanes.element), _I32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_I32, lanes.count)(None))


@_primitive
def load(_: Any, pointer: Any, index: Any) -> Any:
    """The 64 bytes from `pointer[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(builder.bitcast(builder.gep(arguments[0], [arguments[1]]), vector.as_pointer()), align=1)

    return Lanes(pointer.dtype)(pointer, types.int64), emit


@_primitive
def load_before(_: Any, pointer: Any, index: Any, end: Any) -> Any:
    """As `load` of int64s, but what lies from `pointer[end]` on is not read, and gives 0."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, vector = signature.return_type, context.get_value_type(signature.return_type)
        left = _as_lanes(context, builder, builder.sub(arguments[2], arguments[1]), types.int64, lanes)
        wanted = builder.icmp_signed("<", vector(list(range(8))), left)
        place = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), vector.as_pointer())
        return _call(builder, "llvm.masked.load.v8i64.p0", vector, place, _I32(1), wanted, vector(None))

    return Lanes(types.int64)(pointer, types.int64, types.int64), emit


@_primitive
def store(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = _as_lanes(context, builder, arguments[2], value, Lanes(pointer.dtype))
        place = builder.gep(arguments[0], [arguments[1]])
        builder.store(vector, builder.bitcast(place, vector.type.as_pointer()), align=1)

    return types.void(pointer, types.int64, value), emit


@_primitive
def repeat(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_lanes(context, builder, arguments[0], signature.args[0], signature.return_type)

    return Lanes(types.unliteral(value))(types.unliteral(value)), emit


def _lanewise(operation: Primitive, *, to_bits: bool = False) -> Primitive:
    """`operation(builder, lanes, a, b)` on lanes and either lanes or a number."""

    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            result = operation(builder, left, arguments[0], _as_lanes(context, builder, arguments[1], right, left))
            return builder.zext(builder.bitcast(result, ir.IntType(left.count)), _I64) if to_bits else result

        return (types.int64 if to_bits else left)(left, right), emit

    return _primitive(apply)


def _overload(symbol: Any, for_integers: str, for_reals: str) -> None:
    apply = _lanewise(lambda builder, lanes, a, b: getattr(builder, for_reals if lanes.real else for_integers)(a, b))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, Lanes) else None)


_overload(operator.add, "add", "fadd")
_overload(operator.sub, "sub", "fsub")
_overload(operator.mul, "mul", "fmul")
_overload(operator.truediv, "", "fdiv")
_overload(operator.and_, "and_", "")
_overload(operator.xor, "xor", "")
_overload(operator.lshift, "shl", "")


def _comparison(relation: str) -> Primitive:
    """A comparison whose result has a bit for each lane."""
    return _lanewise(
        lambda builder, lanes, a, b: (builder.fcmp_ordered if lanes.real else builder.icmp_signed)(relation, a, b),
        to_bits=True,
    )


equal, at_most = _comparison("=="), _comparison("<=")
larger = _lanewise(lambda builder, lanes, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _zipped(first: int) -> Primitive:
    """Four of the eight lanes of each of two vectors, from lane `first` on, in turns."""
    order = ir.VectorType(_I32, 8)([first + at // 2 + 8 * (at % 2) for at in range(8)])
    return _lanewise(lambda builder, lanes, a, b: builder.shuffle_vector(a, b, order))


zip_low, zip_high = _zipped(0), _zipped(4)


@_primitive
def popcount(_: Any, value: Any) -> Any:
    """Of an int64, or of each lane."""
    lanes = isinstance(value, Lanes)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.ctpop.{value.suffix if lanes else 'i64'}", arguments[0].type, arguments[0])

    return (value(value) if lanes else types.int64(types.int64)), emit


def _reduction(combine: Primitive) -> Primitive:
    def reduce(_: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector, count = arguments[0], lanes.count
            while count := count // 2:
                halves = (ir.VectorType(_I32, count)(list(range(first, first + count))) for first in (0, count))
                vector = combine(builder, lanes, *[builder.shuffle_vector(vector, vector, half) for half in halves])
            return builder.extract_element(vector, _I32(0))

        return lanes.element(lanes), emit

    return _primitive(reduce)


total = _reduction(lambda builder, lanes, a, b: builder.fadd(a, b) if lanes.real else builder.add(a, b))
largest = _reduction(lambda builder, lanes, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
