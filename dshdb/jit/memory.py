"""Operations on spans and single numbers that numba's own language lacks."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic

from dshdb.jit import lowering
from dshdb.jit.lowering import INT32, INT64, Builder, Emitter, Signature, SpanType, Type, Value
from dshdb.jit.structs import F32, I16, I32, I64, U8, U32, Single, Span, Struct

S = TypeVar("S", bound=Struct)
Numbers = Span[int] | Span[float]


def call_llvm(builder: Builder, name: str, result: ir.Type, *arguments: Value) -> Value:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _viewer(item: type[np.generic | Struct]) -> Callable[..., Value]:
    wanted = SpanType(item)

    def view(_: object, given: SpanType) -> tuple[Signature, Emitter]:
        def emit(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
            size = builder.mul(lowering.length_of(builder, values[0]), INT64(given.item_size))
            length = builder.udiv(size, INT64(wanted.item_size))
            return lowering.make_span(builder, builder.extract_value(values[0], 0), length)

        return wanted(given), emit

    return cast(Callable[..., Value], intrinsic(view))


def viewer(struct: type[S]) -> Callable[[Numbers], Span[S]]:
    """Return a function that views a span's bytes as a span of this struct."""
    return _viewer(struct)


# The same bytes as other numbers.
as_u8: Callable[[Numbers], U8] = _viewer(np.uint8)
as_i16: Callable[[Numbers], I16] = _viewer(np.int16)
as_i32: Callable[[Numbers], I32] = _viewer(np.int32)
as_u32: Callable[[Numbers], U32] = _viewer(np.uint32)
as_i64: Callable[[Numbers], I64] = _viewer(np.int64)
as_f32: Callable[[Numbers], F32] = _viewer(np.float32)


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


# Start loading an item's line into the second-level cache, which can wait for more at once than the first. Any
# index is harmless.
prefetch: Callable[[Numbers, int], None] = intrinsic(_prefetch)
# How many items come before this one in its cache line.
into_line: Callable[[Numbers, int], int] = intrinsic(_into_line)


def _on_a_number(given: Type, result: Type, operate: Callable[[Builder, Value], Value]) -> Callable[..., Value]:
    def typer(_: object, number: Type) -> tuple[Signature, Emitter]:
        return result(given), lambda context, builder, signature, values: operate(builder, values[0])

    return cast(Callable[..., Value], intrinsic(typer))


bit_count: Callable[[int], int] = _on_a_number(types.int64, types.int64, lambda builder, word: builder.ctpop(word))
lowest_bit: Callable[[int], int] = _on_a_number(
    types.int64, types.int64, lambda builder, word: builder.cttz(word, cgutils.false_bit)
)
# Clears the lowest set bit. Numba assumes that `word - 1` never overflows, but it does when only the top bit is left.
higher_bits: Callable[[int], int] = _on_a_number(
    types.int64, types.int64, lambda builder, word: builder.and_(word, builder.sub(word, INT64(1)))
)
# Rounded to a float32, with which further arithmetic is in single precision.
single: Callable[[float], Single] = _on_a_number(types.float32, types.float32, lambda builder, number: number)
# The 64 bits of a float as an integer, and back.
float_bits: Callable[[float], int] = _on_a_number(
    types.float64, types.int64, lambda builder, number: builder.bitcast(number, INT64)
)
from_float_bits: Callable[[int], float] = _on_a_number(
    types.int64, types.float64, lambda builder, word: builder.bitcast(word, ir.DoubleType())
)
