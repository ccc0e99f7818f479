"""SIMD vectors of 64 bytes. Operators work lane by lane, and a plain number on the right is broadcast."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Annotated, Protocol, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.extending import intrinsic, lower_builtin

from dshdb.jit import lowering
from dshdb.jit.lowering import INT32, INT64, Builder, Emitter, LanesType, Signature, SpanType, Type, Value
from dshdb.jit.memory import Numbers, call_llvm
from dshdb.jit.structs import I64, Single


class Lanes(Protocol):
    def __add__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __sub__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __mul__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float", /) -> "Lanes": ...
    def __and__(self, other: "Lanes | int", /) -> "Lanes": ...
    def __xor__(self, other: "Lanes | int", /) -> "Lanes": ...
    def __lshift__(self, other: int, /) -> "Lanes": ...
    def __rshift__(self, other: int, /) -> "Lanes": ...  # fills with zeros


Words = Annotated[Lanes, np.int64]  # eight of them
Shorts = Annotated[Lanes, np.int16]
Bytes = Annotated[Lanes, np.uint8]

_Operation = Callable[[Builder, LanesType, Value, Value], Value]


def _as_lanes(context: BaseContext, builder: Builder, value: Value, given: Type, lanes: LanesType) -> Value:
    if isinstance(given, LanesType):
        return value
    empty = context.get_value_type(lanes)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, lanes.element), INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(INT32, lanes.count)(None))


def _place(context: BaseContext, builder: Builder, kind: SpanType, span: Value, at: Value) -> Value:
    vector = context.get_value_type(LanesType(kind.stored))
    return builder.bitcast(lowering.place_in(builder, kind, span, at), vector.as_pointer())


def _checked_place(context: BaseContext, builder: Builder, kind: SpanType, span: Value, at: Value) -> Value:
    lowering.check(context, builder, span, at, builder.add(at, INT64(64 // kind.item_size)))
    return _place(context, builder, kind, span, at)


def _load(_: object, span: SpanType, at: Type) -> tuple[Signature, Emitter]:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        return builder.load(_checked_place(context, builder, span, *values), align=1)

    return LanesType(span.stored)(span, types.int64), emit


def _load_rest(_: object, span: SpanType, at: Type) -> tuple[Signature, Emitter]:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        words, first = values
        lowering.check(context, builder, words, first, builder.add(first, INT64(1)))
        vector = context.get_value_type(signature.return_type)
        left = builder.sub(lowering.length_of(builder, words), first)
        wanted = builder.icmp_signed(
            "<", vector(list(range(8))), _as_lanes(context, builder, left, types.int64, signature.return_type)
        )
        place = _place(context, builder, span, words, first)
        return call_llvm(builder, "llvm.masked.load.v8i64.p0", vector, place, INT32(1), wanted, vector(None))

    return LanesType(types.int64)(SpanType(np.int64), types.int64), emit


def _store(_: object, span: SpanType, at: Type, value: Type) -> tuple[Signature, Emitter]:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        vector = _as_lanes(context, builder, values[2], value, LanesType(span.stored))
        builder.store(vector, _checked_place(context, builder, span, *values[:2]), align=1)
        return context.get_dummy_value()

    return types.none(span, types.int64, value), emit


def _repeat(_: object, value: Type) -> tuple[Signature, Emitter]:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        return _as_lanes(context, builder, values[0], signature.args[0], signature.return_type)

    number = types.unliteral(value)
    return LanesType(number)(number), emit


def _popcount(_: object, lanes: LanesType) -> tuple[Signature, Emitter]:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        return call_llvm(builder, f"llvm.ctpop.v{lanes.count}i{lanes.element.bitwidth}", values[0].type, values[0])

    return lanes(lanes), emit


load: Callable[[Numbers, int], Lanes] = intrinsic(_load)  # the 64 bytes from an index on
load_rest: Callable[[I64, int], Words] = intrinsic(_load_rest)  # the same, with 0 for what lies past the end
store: Callable[[Numbers, int, Lanes | float], None] = intrinsic(_store)
repeat: Callable[[float], Lanes] = intrinsic(_repeat)
popcount: Callable[[Lanes], Lanes] = intrinsic(_popcount)


def _emitter(operate: _Operation) -> Emitter:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        lanes, other = signature.args
        return operate(builder, lanes, values[0], _as_lanes(context, builder, values[1], other, lanes))

    return emit


def _define(symbol: Callable[..., object], for_integers: str, for_reals: str) -> None:
    def operate(builder: Builder, lanes: LanesType, left: Value, right: Value) -> Value:
        return getattr(builder, for_reals if lanes.real else for_integers)(left, right)

    lowering.declare(symbol, lambda left, right: left(left, right) if isinstance(left, LanesType) else None)
    lower_builtin(symbol, LanesType, types.Any)(_emitter(operate))


_define(operator.add, "add", "fadd")
_define(operator.sub, "sub", "fsub")
_define(operator.mul, "mul", "fmul")
_define(operator.truediv, "sdiv", "fdiv")
_define(operator.and_, "and_", "")
_define(operator.xor, "xor", "")
_define(operator.lshift, "shl", "")
_define(operator.rshift, "lshr", "")


def _converter(element: Type, convert: Callable[[Builder, Value, ir.Type], Value]) -> Callable[..., Value]:
    def typer(_: object, lanes: LanesType) -> tuple[Signature, Emitter]:
        def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
            return convert(builder, values[0], context.get_value_type(signature.return_type))

        return LanesType(element)(lanes), emit

    return cast(Callable[..., Value], intrinsic(typer))


def _part(builder: Builder, vector: Value, first: int, count: int) -> Value:
    return builder.shuffle_vector(vector, vector, ir.VectorType(INT32, count)(list(range(first, first + count))))


def _folded(builder: Builder, shorts: Value, words: ir.Type) -> Value:
    quarters = [builder.zext(_part(builder, shorts, first, 8), ir.VectorType(INT32, 8)) for first in range(0, 32, 8)]
    return builder.zext(functools.reduce(builder.add, quarters), words)


# The same 64 bytes as other numbers.
as_shorts: Callable[[Lanes], Shorts] = _converter(types.int16, ir.IRBuilder.bitcast)
as_bytes: Callable[[Lanes], Bytes] = _converter(types.uint8, ir.IRBuilder.bitcast)
# The sum of a vector's four quarters, which count as unsigned.
fold: Callable[[Shorts], Words] = _converter(types.int64, _folded)


def _of_two(operate: _Operation, result: Type | None = None) -> Callable[..., Value]:
    def typer(_: object, left: LanesType, right: Type) -> tuple[Signature, Emitter]:
        return (result or left)(left, right), _emitter(operate)

    return cast(Callable[..., Value], intrinsic(typer))


def _comparison(relation: str) -> _Operation:
    def compare(builder: Builder, lanes: LanesType, left: Value, right: Value) -> Value:
        holds = (builder.fcmp_ordered if lanes.real else builder.icmp_signed)(relation, left, right)
        return builder.zext(builder.bitcast(holds, ir.IntType(lanes.count)), INT64)

    return compare


def _larger(builder: Builder, lanes: LanesType, left: Value, right: Value) -> Value:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _smaller(builder: Builder, lanes: LanesType, left: Value, right: Value) -> Value:
    return builder.select(builder.icmp_signed("<", left, right), left, right)


def _zipped_bytes(first: int) -> _Operation:
    order = ir.VectorType(INT32, 64)([at // 16 * 16 + first + at % 16 // 2 + 64 * (at % 2) for at in range(64)])
    return lambda builder, lanes, left, right: builder.shuffle_vector(left, right, order)


def _looked_up(builder: Builder, lanes: LanesType, tables: Value, places: Value) -> Value:
    if lowering.has_avx2():
        halves = [[_part(builder, vector, first, 32) for vector in (tables, places)] for first in (0, 32)]
        low, high = (call_llvm(builder, "llvm.x86.avx2.pshuf.b", half[0].type, *half) for half in halves)
        return builder.shuffle_vector(low, high, ir.VectorType(INT32, 64)(list(range(64))))
    found = tables
    for at in range(64):
        within = builder.and_(builder.extract_element(places, INT32(at)), lowering.BYTE(15))
        place = builder.add(within, lowering.BYTE(at // 16 * 16))
        found = builder.insert_element(found, builder.extract_element(tables, place), INT32(at))
    return found


def _zipped(first: int) -> _Operation:
    order = ir.VectorType(INT32, 8)([first + at // 2 + 8 * (at % 2) for at in range(8)])
    return lambda builder, lanes, left, right: builder.shuffle_vector(left, right, order)


# A bit for each lane in which the relation holds. Integers compare as signed, even bytes.
equal: Callable[[Lanes, Lanes | float], int] = _of_two(_comparison("=="), types.int64)
at_most: Callable[[Lanes, Lanes | float], int] = _of_two(_comparison("<="), types.int64)
larger: Callable[[Lanes, Lanes], Lanes] = _of_two(_larger)  # of floats
# The first four words of each of two vectors, interleaved; and the last four.
zip_low: Callable[[Words, Words], Words] = _of_two(_zipped(0))
zip_high: Callable[[Words, Words], Words] = _of_two(_zipped(4))
smaller: Callable[[Lanes, Lanes], Lanes] = _of_two(_smaller)  # of integers, as signed
# These work within each quarter of 16 bytes. `look_up` is pshufb: the first vector holds tables, the second 0 to 15.
zip_low_bytes: Callable[[Bytes, Bytes], Bytes] = _of_two(_zipped_bytes(0))
zip_high_bytes: Callable[[Bytes, Bytes], Bytes] = _of_two(_zipped_bytes(8))
look_up: Callable[[Bytes, Bytes], Bytes] = _of_two(_looked_up)


def _reduction(combine: _Operation) -> Callable[..., Value]:
    def typer(_: object, lanes: LanesType) -> tuple[Signature, Emitter]:
        def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
            vector = values[0]
            count = lanes.count
            while count := count // 2:
                vector = combine(builder, lanes, _part(builder, vector, 0, count), _part(builder, vector, count, count))
            return builder.extract_element(vector, INT32(0))

        return lanes.element(lanes), emit

    return cast(Callable[..., Value], intrinsic(typer))


word_sum: Callable[[Words], int] = _reduction(lambda builder, lanes, left, right: builder.add(left, right))
total: Callable[[Lanes], Single] = _reduction(lambda builder, lanes, left, right: builder.fadd(left, right))
largest: Callable[[Lanes], Single] = _reduction(_larger)
smallest: Callable[[Lanes], int] = _reduction(_smaller)
