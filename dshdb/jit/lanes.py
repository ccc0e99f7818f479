"""SIMD vectors of 64 bytes. Operators work lane by lane, and a plain number on the right is broadcast."""

import functools
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Protocol, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.extending import intrinsic, lower_builtin

from dshdb.jit import lowering
from dshdb.jit.lowering import INT32, INT64, Builder, Emitter, LanesType, Signature, SpanType, Type, Value
from dshdb.jit.memory import Numbers, call_llvm
from dshdb.jit.structs import I16, I64, U8, Single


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
Ints = Annotated[Lanes, np.int32]
Floats = Annotated[Lanes, np.float32]

_HALF_BYTES = ir.VectorType(lowering.BYTE, 32)
_INTS, _FLOATS = ir.VectorType(INT32, 16), ir.VectorType(ir.FloatType(), 16)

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


def _picked(builder: Builder, left: Value, right: Value, order: Sequence[int]) -> Value:
    return builder.shuffle_vector(left, right, ir.VectorType(INT32, len(order))(list(order)))


def _part(builder: Builder, vector: Value, first: int, count: int) -> Value:
    return _picked(builder, vector, vector, range(first, first + count))


def _by_halves(builder: Builder, operate: Callable[..., Value], *vectors: Value) -> Value:
    """Apply an operation of AVX2 to the low and the high 32 bytes."""
    sizes = [vector.type.count // 2 for vector in vectors]
    low, high = (
        operate(*(_part(builder, vector, half * size, size) for vector, size in zip(vectors, sizes, strict=True)))
        for half in (0, 1)
    )
    return _picked(builder, low, high, range(2 * low.type.count))


def _sum_quarters(builder: Builder, shorts: Value) -> Value:
    quarters = [builder.zext(_part(builder, shorts, first, 8), ir.VectorType(INT32, 8)) for first in range(0, 32, 8)]
    return functools.reduce(builder.add, quarters)


def _folded(builder: Builder, shorts: Value, words: ir.Type) -> Value:
    return builder.zext(_sum_quarters(builder, shorts), words)


# The same 64 bytes as other numbers.
as_shorts: Callable[[Lanes], Shorts] = _converter(types.int16, ir.IRBuilder.bitcast)
as_bytes: Callable[[Lanes], Bytes] = _converter(types.uint8, ir.IRBuilder.bitcast)
# The sum of a vector's four quarters, which count as unsigned.
fold: Callable[[Shorts], Words] = _converter(types.int64, _folded)
to_floats: Callable[[Ints], Floats] = _converter(types.float32, ir.IRBuilder.sitofp)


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
    return builder.select((builder.fcmp_ordered if lanes.real else builder.icmp_signed)("<", left, right), left, right)


def _zipped_bytes(first: int) -> _Operation:
    order = ir.VectorType(INT32, 64)([at // 16 * 16 + first + at % 16 // 2 + 64 * (at % 2) for at in range(64)])
    return lambda builder, lanes, left, right: builder.shuffle_vector(left, right, order)


def _looked_up(builder: Builder, lanes: LanesType, tables: Value, places: Value) -> Value:
    if lowering.has_feature("avx512bw"):
        return call_llvm(builder, "llvm.x86.avx512.pshuf.b.512", tables.type, tables, places)
    if lowering.has_feature("avx2"):
        return _by_halves(builder, partial(call_llvm, builder, "llvm.x86.avx2.pshuf.b", _HALF_BYTES), tables, places)
    found = tables
    for at in range(64):
        within = builder.and_(builder.extract_element(places, INT32(at)), lowering.BYTE(15))
        place = builder.add(within, lowering.BYTE(at // 16 * 16))
        found = builder.insert_element(found, builder.extract_element(tables, place), INT32(at))
    return found


def _zipped(half: int) -> _Operation:
    def interleave(builder: Builder, lanes: LanesType, left: Value, right: Value) -> Value:
        order = [half * lanes.count // 2 + at // 2 + lanes.count * (at % 2) for at in range(lanes.count)]
        return _picked(builder, left, right, order)

    return interleave


# A bit for each lane in which the relation holds. Integers compare as signed, even bytes.
equal: Callable[[Lanes, Lanes | float], int] = _of_two(_comparison("=="), types.int64)
at_most: Callable[[Lanes, Lanes | float], int] = _of_two(_comparison("<="), types.int64)
larger: Callable[[Lanes, Lanes], Lanes] = _of_two(_larger)  # of floats
# The first halves of two vectors, interleaved; and the last halves.
zip_low: Callable[[Lanes, Lanes], Lanes] = _of_two(_zipped(0))
zip_high: Callable[[Lanes, Lanes], Lanes] = _of_two(_zipped(1))
smaller: Callable[[Lanes, Lanes], Lanes] = _of_two(_smaller)  # integers count as signed
# These work within each quarter of 16 bytes. `look_up` is pshufb: the first vector holds tables, the second 0 to 15.
zip_low_bytes: Callable[[Bytes, Bytes], Bytes] = _of_two(_zipped_bytes(0))
zip_high_bytes: Callable[[Bytes, Bytes], Bytes] = _of_two(_zipped_bytes(8))
look_up: Callable[[Bytes, Bytes], Bytes] = _of_two(_looked_up)


def _fold_pair(builder: Builder, lanes: LanesType, left: Value, right: Value) -> Value:
    return builder.sitofp(
        _picked(builder, _sum_quarters(builder, left), _sum_quarters(builder, right), range(16)), _FLOATS
    )


# As `fold` for each of two vectors, side by side and as floats.
fold_pair: Callable[[Shorts, Shorts], Floats] = _of_two(_fold_pair, LanesType(types.float32))


def _of_three(operate: Callable[..., Value]) -> Callable[..., Value]:
    def typer(_: object, sums: LanesType, left: LanesType, right: LanesType) -> tuple[Signature, Emitter]:
        return sums(sums, left, right), lambda context, builder, signature, values: operate(builder, *values)

    return cast(Callable[..., Value], intrinsic(typer))


def _add_product(builder: Builder, sums: Value, left: Value, right: Value) -> Value:
    return call_llvm(builder, "llvm.fmuladd.v16f32", _FLOATS, left, right, sums)


def _add_byte_products(builder: Builder, sums: Value, unsigned: Value, signed: Value) -> Value:
    def multiply(prefix: str, suffix: tuple[str, str], left: Value, right: Value) -> Value:
        shorts = ir.VectorType(ir.IntType(16), left.type.count // 2)
        pairs = call_llvm(builder, f"llvm.x86.{prefix}.pmadd{suffix[0]}", shorts, left, right)
        ints = ir.VectorType(INT32, shorts.count // 2)
        return call_llvm(builder, f"llvm.x86.{prefix}.pmadd{suffix[1]}", ints, pairs, shorts([1] * shorts.count))

    if lowering.has_feature("avx512vnni"):  # newer LLVM reads this older signature too
        operands = (builder.bitcast(vector, _INTS) for vector in (unsigned, signed))
        return call_llvm(builder, "llvm.x86.avx512.vpdpbusd.512", _INTS, sums, *operands)
    left, right = (builder.bitcast(vector, ir.VectorType(lowering.BYTE, 64)) for vector in (unsigned, signed))
    if lowering.has_feature("avx512bw"):
        return builder.add(sums, multiply("avx512", ("ubs.w.512", "w.d.512"), left, right))
    if lowering.has_feature("avx2"):
        return builder.add(sums, _by_halves(builder, partial(multiply, "avx2", (".ub.sw", ".wd")), left, right))
    wide = ir.VectorType(INT32, 64)
    products = builder.mul(builder.zext(left, wide), builder.sext(right, wide))
    return functools.reduce(
        builder.add, (_picked(builder, products, products, range(at, 64, 4)) for at in range(4)), sums
    )


# sums + left * right, for floats. Whether the product is rounded first depends on the processor.
add_product: Callable[[Floats, Floats, Floats], Floats] = _of_three(_add_product)
# To each int32, add the products of its four bytes in the other two vectors: from 0 to 127, and signed.
add_byte_products: Callable[[Ints, Lanes, Lanes], Ints] = _of_three(_add_byte_products)


def _narrow_place(context: BaseContext, builder: Builder, kind: SpanType, span: Value, at: Value) -> Value:
    """Return the address of 16 items that are narrower than floats."""
    lowering.check(context, builder, span, at, builder.add(at, INT64(16)))
    vector = ir.VectorType(ir.IntType(8 * kind.item_size), 16)
    return builder.bitcast(lowering.place_in(builder, kind, span, at), vector.as_pointer())


def _load_halves(_: object, span: SpanType, at: Type) -> tuple[Signature, Emitter]:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        bits = builder.load(_narrow_place(context, builder, span, *values), align=1)
        if lowering.has_feature("f16c") or lowering.has_feature("neon"):
            return builder.fpext(builder.bitcast(bits, ir.VectorType(ir.HalfType(), 16)), _FLOATS)
        # LLVM would call a library that numba lacks. So move the bits to their places, and correct the exponent's bias.
        moved = builder.and_(builder.shl(builder.sext(bits, _INTS), _INTS([13] * 16)), _INTS([~0x70000000] * 16))
        return builder.fmul(builder.bitcast(moved, _FLOATS), _FLOATS([2.0**112] * 16))

    return LanesType(types.float32)(SpanType(np.int16), types.int64), emit


def _store_bytes(_: object, span: SpanType, at: Type, value: LanesType) -> tuple[Signature, Emitter]:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        whole = builder.trunc(builder.fptosi(values[2], _INTS), ir.VectorType(lowering.BYTE, 16))
        builder.store(whole, _narrow_place(context, builder, span, *values[:2]), align=1)
        return context.get_dummy_value()

    return types.none(SpanType(np.uint8), types.int64, value), emit


def _load_repeated(_: object, span: SpanType, at: Type) -> tuple[Signature, Emitter]:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        lowering.check(context, builder, values[0], values[1], builder.add(values[1], INT64(1)))
        place = builder.bitcast(
            lowering.place_in(builder, span, *values), context.get_value_type(span.stored).as_pointer()
        )
        return _as_lanes(context, builder, builder.load(place), span.stored, signature.return_type)

    return LanesType(span.stored)(span, types.int64), emit


load_halves: Callable[[I16, int], Floats] = intrinsic(_load_halves)  # 16 finite float16
store_bytes: Callable[[U8, int, Floats], None] = intrinsic(_store_bytes)  # 16 floats from 0 to 255, rounded down
load_repeated: Callable[[Numbers, int], Lanes] = intrinsic(_load_repeated)  # one item in each lane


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
least: Callable[[Floats], Single] = _reduction(_smaller)
