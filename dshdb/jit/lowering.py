"""Teaches numba what spans and structs are. Kernels need nothing from here.

A struct is a pointer to its first byte. A span is a pointer and a length, which only checks and `len` use.
"""

import operator
import typing
from collections.abc import Callable, Sequence
from typing import Annotated, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils, registry
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

from dshdb.jit.cache import CHECKED
from dshdb.jit.structs import Struct, dtype_of, is_struct, item_of

BYTE, INT32, INT64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
POINTER = BYTE.as_pointer()

Type: TypeAlias = types.Type
Builder: TypeAlias = ir.IRBuilder
Value: TypeAlias = ir.Value
Signature: TypeAlias = templates.Signature
Emitter = Callable[[BaseContext, Builder, Signature, Sequence[Value]], Value]


def has_feature(name: str) -> bool:
    """Tell whether the processor that numba compiles for has a feature, such as "avx2"."""
    _, _, features = registry.cpu_target.target_context.codegen().magic_tuple()
    return f"+{name}" in features.split(",")


class StructType(types.Type):
    def __init__(self, declared: type[Struct]) -> None:
        self.declared = declared
        super().__init__(f"{declared.__module__}.{declared.__name__}")

    def field(self, name: str) -> tuple[Type, int]:
        """Return a field's type and offset."""
        return type_of(self.declared.__annotations__[name]), self.declared.dtype.fields[name][1]  # type: ignore[index]


class SpanType(types.IterableType):
    def __init__(self, item: type[np.generic | Struct]) -> None:
        self.item_size = dtype_of(item).itemsize
        self.stored = StructType(item) if is_struct(item) else numba.from_dtype(np.dtype(item))
        self.loaded = types.int64 if isinstance(self.stored, types.Integer) else self.stored
        super().__init__(f"Span({self.stored})")

    @property
    def iterator_type(self) -> Type:
        return _IteratorType(self)


class _IteratorType(types.SimpleIteratorType):
    def __init__(self, span: SpanType) -> None:
        self.span = span
        super().__init__(f"iter({span})", span.loaded)


class LanesType(types.Type):
    """64 bytes of one number type. LLVM maps them to AVX-512 where there is any, and else splits them."""

    def __init__(self, element: Type) -> None:
        self.element = element
        self.count = 512 // element.bitwidth
        self.real = isinstance(element, types.Float)
        super().__init__(f"Lanes({element})")


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: StructType) -> None:
        super().__init__(manager, kind, POINTER)


@register_model(SpanType)
class _SpanModel(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: SpanType) -> None:
        super().__init__(manager, kind, [("data", types.voidptr), ("length", types.int64)])


@register_model(_IteratorType)
class _IteratorModel(models.StructModel):
    def __init__(self, manager: DataModelManager, kind: _IteratorType) -> None:
        super().__init__(manager, kind, [("span", kind.span), ("next", types.EphemeralPointer(types.int64))])


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.element).get_value_type(), kind.count))


def type_of(annotation: object) -> Type:
    """Return the numba type of an annotation in a kernel."""
    plain: dict[object, Type] = {int: types.int64, float: types.float64, bool: types.boolean, None: types.none}
    if annotation in plain:
        return plain[annotation]
    if (item := item_of(annotation)) is not None:
        return SpanType(item)
    if is_struct(annotation):
        return StructType(annotation)
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is Annotated:
        number = numba.from_dtype(np.dtype(arguments[1]))
        return number if arguments[0] is float else LanesType(number)
    if typing.get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([type_of(each) for each in arguments])
    if isinstance(annotation, type) and issubclass(annotation, tuple):
        return types.BaseTuple.from_types([type_of(each) for each in annotation.__annotations__.values()], annotation)
    raise TypeError(f"a kernel cannot take a {annotation}")


# Memory


def call_llvm(builder: Builder, name: str, result: ir.Type, *arguments: Value) -> Value:
    """Call an intrinsic of LLVM, or a function of C."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def make_span(builder: Builder, data: Value, length: Value) -> Value:
    return cgutils.make_anonymous_struct(builder, [data, length])


def length_of(builder: Builder, span: Value) -> Value:
    return builder.extract_value(span, 1)


def place_in(builder: Builder, kind: SpanType, span: Value, at: Value) -> Value:
    """Return the address of an item, unchecked."""
    items = builder.bitcast(builder.extract_value(span, 0), ir.ArrayType(BYTE, kind.item_size).as_pointer())
    return builder.bitcast(builder.gep(items, [at]), POINTER)


def check(context: BaseContext, builder: Builder, span: Value, first: Value, end: Value) -> None:
    """If checks are on, require `first:end` to lie within the span. As unsigned numbers, negative ones are huge."""
    if CHECKED:
        outside = builder.icmp_unsigned(">", end, length_of(builder, span))
        with cgutils.if_unlikely(builder, builder.or_(outside, builder.icmp_unsigned(">", first, end))):
            state = call_llvm(builder, "PyGILState_Ensure", INT32)
            # Numba gives the symbol PyExc_IndexError another meaning than it has for code that is loaded without numba.
            name, message = (
                context.insert_const_string(builder.module, text)
                for text in ("IndexError", f"out of bounds in {builder.module.name}")
            )
            builtins = call_llvm(builder, "PyEval_GetBuiltins", POINTER)
            kind = call_llvm(builder, "PyDict_GetItemString", POINTER, builtins, name)
            call_llvm(builder, "PyErr_SetString", ir.VoidType(), kind, message)
            call_llvm(builder, "PyGILState_Release", ir.VoidType(), state)
            context.call_conv.return_exc(builder)


def _checked_place(context: BaseContext, builder: Builder, kind: SpanType, span: Value, at: Value) -> Value:
    check(context, builder, span, at, builder.add(at, INT64(1)))
    return place_in(builder, kind, span, at)


def _typed(context: BaseContext, builder: Builder, kind: Type, place: Value) -> Value:
    return builder.bitcast(place, context.get_value_type(kind).as_pointer())


def _read(context: BaseContext, builder: Builder, stored: Type, wanted: Type, place: Value) -> Value:
    if isinstance(stored, StructType):
        return place
    return context.cast(builder, builder.load(_typed(context, builder, stored, place)), stored, wanted)


def _write(context: BaseContext, builder: Builder, stored: Type, given: Type, place: Value, value: Value) -> None:
    if isinstance(stored, StructType):
        cgutils.raw_memmove(builder, place, value, INT64(1), stored.declared.dtype.itemsize)
    else:
        builder.store(context.cast(builder, value, given, stored), _typed(context, builder, stored, place))


def _in_memory(field: Type) -> Type:
    return types.int64 if field == types.boolean else field


# Structs


@templates.infer_getattr
class _Fields(templates.AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Type | None:
        declared = kind.declared.__annotations__
        return type_of(declared[name]) if name in declared else None


@imputils.lower_getattr_generic(StructType)
def _get_field(context: BaseContext, builder: Builder, kind: StructType, struct: Value, name: str) -> Value:
    field, offset = kind.field(name)
    return _read(context, builder, _in_memory(field), field, builder.gep(struct, [INT64(offset)]))


@imputils.lower_setattr_generic(StructType)
def _set_field(context: BaseContext, builder: Builder, types_: Signature, values: Sequence[Value], name: str) -> None:
    (kind, given) = types_.args
    (struct, value) = values
    field, offset = kind.field(name)
    _write(context, builder, _in_memory(field), given, builder.gep(struct, [INT64(offset)]), value)


# Spans


def declare(function: Callable[..., object], typer: Callable[..., Signature | None]) -> None:
    """Give a function or an operator a meaning for more types. `typer` returns None for all others."""

    def generic(template: object, arguments: Sequence[Type], keywords: object) -> Signature | None:
        return None if keywords else typer(*arguments)

    template = type("Declared", (templates.AbstractTemplate,), {"key": staticmethod(function), "generic": generic})
    templates.infer_global(function, types.Function(template))


def _type_getitem(span: Type, at: Type) -> Signature | None:
    if not isinstance(span, SpanType):
        return None
    if isinstance(at, types.SliceType):
        return None if at.has_step else span(span, types.slice2_type)
    return span.loaded(span, types.int64) if isinstance(at, types.Integer) else None


def _type_setitem(span: Type, at: Type, value: Type) -> Signature | None:
    if not (isinstance(span, SpanType) and isinstance(at, types.Integer)):
        return None
    return types.none(span, types.int64, span.loaded)


declare(operator.getitem, _type_getitem)
declare(operator.setitem, _type_setitem)
declare(len, lambda span: types.int64(span) if isinstance(span, SpanType) else None)


@lower_builtin(operator.getitem, SpanType, types.Integer)
def _get_item(context: BaseContext, builder: Builder, types_: Signature, values: Sequence[Value]) -> Value:
    kind = types_.args[0]
    return _read(context, builder, kind.stored, kind.loaded, _checked_place(context, builder, kind, *values))


@lower_builtin(operator.setitem, SpanType, types.Integer, types.Any)
def _set_item(context: BaseContext, builder: Builder, types_: Signature, values: Sequence[Value]) -> Value:
    kind = types_.args[0]
    (span, at, value) = values
    _write(context, builder, kind.stored, kind.loaded, _checked_place(context, builder, kind, span, at), value)
    return context.get_dummy_value()


@lower_builtin(operator.getitem, SpanType, types.SliceType)
def _get_part(context: BaseContext, builder: Builder, types_: Signature, values: Sequence[Value]) -> Value:
    span = values[0]
    part = context.make_helper(builder, types.slice2_type, values[1])
    open_ended = builder.icmp_signed("==", part.stop, INT64((1 << 63) - 1))
    end = builder.select(open_ended, length_of(builder, span), part.stop)
    check(context, builder, span, part.start, end)
    return make_span(builder, place_in(builder, types_.args[0], span, part.start), builder.sub(end, part.start))


@lower_builtin(len, SpanType)
def _length(context: BaseContext, builder: Builder, types_: Signature, values: Sequence[Value]) -> Value:
    return length_of(builder, values[0])


@lower_builtin("getiter", SpanType)
def _iterate(context: BaseContext, builder: Builder, types_: Signature, values: Sequence[Value]) -> Value:
    return cgutils.make_anonymous_struct(builder, [values[0], cgutils.alloca_once_value(builder, INT64(0))])


@lower_builtin("iternext", _IteratorType)
@imputils.iternext_impl(imputils.RefType.UNTRACKED)
def _next_item(
    context: BaseContext, builder: Builder, types_: Signature, values: Sequence[Value], result: Value
) -> None:
    kind = types_.args[0].span
    span, counter = cgutils.unpack_tuple(builder, values[0])
    at = builder.load(counter)
    more = builder.icmp_signed("<", at, length_of(builder, span))
    result.set_valid(more)
    with builder.if_then(more):
        result.yield_(_read(context, builder, kind.stored, kind.loaded, place_in(builder, kind, span, at)))
        builder.store(builder.add(at, INT64(1)), counter)
