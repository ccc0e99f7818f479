"""The LLVM code of the operations that `lanes` declares."""

import functools
import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, registry
from numba.core.base import BaseContext
from numba.extending import intrinsic, lower_builtin, typeof_impl

from dshdb.jit import lowering
from dshdb.jit.lanes import Intrinsic
from dshdb.jit.lowering import INT32, INT64, Builder, Emitter, LanesType, Signature, SpanType, Type, Value, call_llvm
from dshdb.jit.structs import Struct

_HALF_BYTES = ir.VectorType(lowering.BYTE, 32)
_INTS, _FLOATS = ir.VectorType(INT32, 16), ir.VectorType(ir.FloatType(), 16)

_Typer = Callable[..., tuple[Signature, Emitter]]
_Operation = Callable[[Builder, LanesType, Value, Value], Value]


def _viewer(item: type[np.generic | Struct]) -> _Typer:
    wanted = SpanType(item)

    def view(_: object, given: SpanType) -> tuple[Signature, Emitter]:
        def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
            size = builder.mul(lowering.length_of(builder, values[0]), INT64(given.item_size))
            length = builder.udiv(size, INT64(wanted.item_size))
            return lowering.make_span(builder, builder.extract_value(values[0], 0), length)

        return wanted(given), emit

    return view


def _prefetch(_: object, span: SpanType, at: Type) -> tuple[Signature, Emitter]:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        line = lowering.place_in(builder, span, *values)
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), line, INT32(0), INT32(2), INT32(1))
        return context.get_dummy_value()

    return types.none(span, types.int64), emit


def _into_line(_: object, span: SpanType, at: Type) -> tuple[Signature, Emitter]:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        within = builder.and_(builder.ptrtoint(lowering.place_in(builder, span, *values), INT64), INT64(63))
        return builder.udiv(within, INT64(span.item_size))

    return types.int64(span, types.int64), emit


def _counts_by_word(_: object) -> tuple[Signature, Emitter]:
    _, processor, _ = registry.cpu_target.target_context.codegen().magic_tuple()
    answer = cgutils.true_bit if processor in ("znver1", "znver2") else cgutils.false_bit
    return types.boolean(), lambda context, builder, signature, values: answer


def _on_a_number(given: Type, result: Type, operate: Callable[[Builder, Value], Value]) -> _Typer:
    def typer(_: object, number: Type) -> tuple[Signature, Emitter]:
        return result(given), lambda context, builder, signature, values: operate(builder, values[0])

    return typer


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


def _converter(element: Type, convert: Callable[[Builder, Value, ir.Type], Value]) -> _Typer:
    def typer(_: object, lanes: LanesType) -> tuple[Signature, Emitter]:
        def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
            return convert(builder, values[0], context.get_value_type(signature.return_type))

        return LanesType(element)(lanes), emit

    return typer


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


def _of_two(operate: _Operation, result: Type | None = None) -> _Typer:
    def typer(_: object, left: LanesType, right: Type) -> tuple[Signature, Emitter]:
        return (result or left)(left, right), _emitter(operate)

    return typer


def _comparison(relation: str) -> _Operation:
    def compare(builder: Builder, lanes: LanesType, left: Value, right: Value) -> Value:
        holds = (builder.fcmp_ordered if lanes.real else builder.icmp_signed)(relation, left, right)
        return builder.zext(builder.bitcast(holds, ir.IntType(lanes.count)), INT64)

    return compare


def _select(_: object, bits: Type, lanes: LanesType, other: Type) -> tuple[Signature, Emitter]:
    def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        mask = builder.bitcast(
            builder.trunc(values[0], ir.IntType(lanes.count)), ir.VectorType(ir.IntType(1), lanes.count)
        )
        return builder.select(mask, values[1], _as_lanes(context, builder, values[2], other, lanes))

    return lanes(types.int64, lanes, other), emit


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


def _fold_pair(builder: Builder, lanes: LanesType, left: Value, right: Value) -> Value:
    return builder.sitofp(
        _picked(builder, _sum_quarters(builder, left), _sum_quarters(builder, right), range(16)), _FLOATS
    )


def _of_three(operate: Callable[..., Value]) -> _Typer:
    def typer(_: object, sums: LanesType, left: LanesType, right: LanesType) -> tuple[Signature, Emitter]:
        return sums(sums, left, right), lambda context, builder, signature, values: operate(builder, *values)

    return typer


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


def _reduction(combine: _Operation) -> _Typer:
    def typer(_: object, lanes: LanesType) -> tuple[Signature, Emitter]:
        def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
            vector = values[0]
            count = lanes.count
            while count := count // 2:
                vector = combine(builder, lanes, _part(builder, vector, 0, count), _part(builder, vector, count, count))
            return builder.extract_element(vector, INT32(0))

        return lanes.element(lanes), emit

    return typer


_TYPERS: dict[str, _Typer] = {
    "prefetch": _prefetch,
    "into_line": _into_line,
    "bit_count": _on_a_number(types.int64, types.int64, lambda builder, word: builder.ctpop(word)),
    "counts_by_word": _counts_by_word,
    "lowest_bit": _on_a_number(types.int64, types.int64, lambda builder, word: builder.cttz(word, cgutils.false_bit)),
    "higher_bits": _on_a_number(
        types.int64, types.int64, lambda builder, word: builder.and_(word, builder.sub(word, INT64(1)))
    ),
    "single": _on_a_number(types.float32, types.float32, lambda builder, number: number),
    "float_bits": _on_a_number(types.float64, types.int64, lambda builder, number: builder.bitcast(number, INT64)),
    "from_float_bits": _on_a_number(
        types.int64, types.float64, lambda builder, word: builder.bitcast(word, ir.DoubleType())
    ),
    "load": _load,
    "load_rest": _load_rest,
    "store": _store,
    "repeat": _repeat,
    "popcount": _popcount,
    "as_shorts": _converter(types.int16, ir.IRBuilder.bitcast),
    "as_bytes": _converter(types.uint8, ir.IRBuilder.bitcast),
    "fold": _converter(types.int64, _folded),
    "to_floats": _converter(types.float32, ir.IRBuilder.sitofp),
    "equal": _of_two(_comparison("=="), types.int64),
    "at_most": _of_two(_comparison("<="), types.int64),
    "larger": _of_two(_larger),
    "zip_low": _of_two(_zipped(0)),
    "zip_high": _of_two(_zipped(1)),
    "select": _select,
    "smaller": _of_two(_smaller),
    "zip_low_bytes": _of_two(_zipped_bytes(0)),
    "zip_high_bytes": _of_two(_zipped_bytes(8)),
    "look_up": _of_two(_looked_up),
    "fold_pair": _of_two(_fold_pair, LanesType(types.float32)),
    "add_product": _of_three(_add_product),
    "add_byte_products": _of_three(_add_byte_products),
    "load_halves": _load_halves,
    "store_bytes": _store_bytes,
    "load_repeated": _load_repeated,
    "word_sum": _reduction(lambda builder, lanes, left, right: builder.add(left, right)),
    "total": _reduction(lambda builder, lanes, left, right: builder.fadd(left, right)),
    "largest": _reduction(_larger),
    "smallest": _reduction(_smaller),
    "least": _reduction(_smaller),
}


@functools.cache
def _define_intrinsic(declared: Intrinsic) -> object:
    return intrinsic(_viewer(declared.item) if declared.item else _TYPERS[declared.name])


def _type_intrinsic(declared: Intrinsic, _: object) -> Type:
    defined = _define_intrinsic(declared)
    context = registry.cpu_target.typing_context
    context.refresh()
    return context.resolve_value_type(defined)


def register() -> None:
    typeof_impl.register(Intrinsic)(_type_intrinsic)
