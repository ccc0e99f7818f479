"""From a kernel to an object file, whose entry is a function of Python's C interface."""

import functools
from collections.abc import Sequence
from types import FunctionType

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, compiler, registry
from numba.core.base import BaseContext
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import lower_builtin

from dshdb.jit import intrinsics, lowering
from dshdb.jit.lowering import INT32, INT64, POINTER, Builder, Signature, Type, Value, call_llvm

_OPTIONS = {
    "error_model": "numpy",
    "nopython": True,
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "_nrt": False,
}
_BUFFER_WORDS = 10  # of a Py_buffer, which starts with the address, the owner and the number of bytes

intrinsics.register()


@functools.cache
def _find_signature(function: FunctionType) -> Signature:
    *parameters, result = map(lowering.type_of, function.__annotations__.values())
    return result(*parameters)


class _Part(codegen.JITCodeLibrary):
    """A step's code. It is optimised and turned into machine code only within the kernels that call it. Numba would
    do both at each level of calls as well, which takes most of the time."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(codegen.JITCodeLibrary):
    """A kernel with its steps, of which only the entry can be seen from outside."""

    def _optimize_final_module(self) -> None:
        for symbol in (*self._final_module.functions, *self._final_module.global_variables):
            if not symbol.is_declaration and symbol.name != self.name:
                symbol.linkage = llvm.Linkage.internal
        super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.is_declaration and "numba" in function.name:
                raise TypeError(f"a kernel cannot call {function.name}, which is in numba's runtime")
        self.code: bytes = self._codegen._tm.emit_object(self._final_module)


@functools.cache
def _compile_step(function: FunctionType) -> compiler.CompileResult:
    target, signature = registry.cpu_target, _find_signature(function)
    flags = target.options.parse_as_flags(compiler.Flags(), _OPTIONS | {"forceinline": vars(function)["is_inlined"]})
    flags.no_compile = True
    library = _Part(target.target_context.codegen(), function.__qualname__)
    contexts = target.typing_context, target.target_context
    return compiler.compile_extra(*contexts, function, signature.args, signature.return_type, flags, {}, library)


@functools.cache
def _declare_step(function: FunctionType) -> None:
    def call(context: BaseContext, builder: Builder, signature: Signature, values: Sequence[Value]) -> Value:
        compiled = _compile_step(function)
        context.add_linking_libs([compiled.library])
        return context.call_internal(builder, compiled.fndesc, signature, values)

    def typer(*given: Type) -> Signature | None:
        signature = _find_signature(function)
        convert = registry.cpu_target.typing_context.can_convert
        fits = len(given) == len(signature.args) and all(map(convert, given, signature.args))
        return signature if fits else None

    lowering.declare(function, typer)
    lower_builtin(function, types.VarArg(types.Any))(call)


def _leave_if(builder: Builder, has_failed: Value) -> None:
    with cgutils.if_unlikely(builder, has_failed):
        builder.ret(POINTER(None))


def _unbox(builder: Builder, kind: Type, argument: Value) -> Value:
    if isinstance(kind, lowering.SpanType | lowering.StructType):
        words = cgutils.alloca_once(builder, INT64, _BUFFER_WORDS)
        buffer = builder.bitcast(words, POINTER)
        status = call_llvm(builder, "PyObject_GetBuffer", INT32, argument, buffer, INT32(0))  # 0 asks for contiguity
        _leave_if(builder, cgutils.is_not_null(builder, status))
        address, size = (builder.load(builder.gep(words, [INT64(word)])) for word in (0, 2))
        call_llvm(builder, "PyBuffer_Release", ir.VoidType(), buffer)  # the caller holds the array
        data = builder.inttoptr(address, POINTER)
        if isinstance(kind, lowering.StructType):
            return data
        return lowering.make_span(builder, data, builder.udiv(size, INT64(kind.item_size)))
    if kind == types.boolean:
        value = cgutils.is_not_null(builder, call_llvm(builder, "PyObject_IsTrue", INT32, argument))
    elif kind == types.float64:
        value = call_llvm(builder, "PyFloat_AsDouble", ir.DoubleType(), argument)
    else:
        value = call_llvm(builder, "PyLong_AsLongLong", INT64, argument)
    _leave_if(builder, cgutils.is_not_null(builder, call_llvm(builder, "PyErr_Occurred", POINTER)))
    return value


def _box(context: BaseContext, builder: Builder, kind: Type, result: Value) -> Value:
    """A kernel returns nothing, a number, or a tuple of numbers."""
    if isinstance(kind, types.BaseTuple):
        parts = list(zip(kind, cgutils.unpack_tuple(builder, result), strict=True))
    else:
        parts = [] if kind == types.none else [(kind, result)]
    letters = "".join("d" if part == types.float64 else "L" for part, _ in parts)
    values = [
        context.cast(builder, value, part, types.int64) if part == types.boolean else value for part, value in parts
    ]
    build = ir.Function(builder.module, ir.FunctionType(POINTER, [POINTER], var_arg=True), "Py_BuildValue")
    return builder.call(build, [context.insert_const_string(builder.module, letters), *values])


def _build_entry(context: BaseContext, compiled: compiler.CompileResult, name: str) -> ir.Module:
    module, signature = context.create_module(name), compiled.signature
    entry = ir.Function(module, ir.FunctionType(POINTER, [POINTER, POINTER.as_pointer(), INT64]), name)
    _, arguments, count = entry.args
    builder = ir.IRBuilder(entry.append_basic_block())
    _leave_if(builder, builder.icmp_signed("!=", count, INT64(len(signature.args))))  # which raises SystemError
    values = [
        _unbox(builder, kind, builder.load(builder.gep(arguments, [INT64(at)])))
        for at, kind in enumerate(signature.args)
    ]
    thread = call_llvm(builder, "PyEval_SaveThread", POINTER)
    status, result = context.call_internal_no_propagate(builder, compiled.fndesc, signature, values)
    call_llvm(builder, "PyEval_RestoreThread", ir.VoidType(), thread)
    _leave_if(builder, status.is_error)
    builder.ret(_box(context, builder, signature.return_type, result))
    return module


def compile_kernel(function: FunctionType, steps: Sequence[FunctionType], entry: str) -> bytes:
    with global_compiler_lock:
        for one in steps:
            _declare_step(one)
        context = registry.cpu_target.target_context
        compiled = _compile_step(function)
        whole = _Whole(context.codegen(), entry)
        whole.add_ir_module(_build_entry(context, compiled, entry))
        whole.add_linking_library(compiled.library)
        whole.finalize()
        return whole.code
