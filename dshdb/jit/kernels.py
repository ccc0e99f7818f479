"""Declaring kernels, and loading their machine code. Numba is imported only for one that is not in the cache.

A kernel or a step is compiled for the types that its annotations give, and for no others. It allocates nothing, so
it needs no runtime. Kernels are serial and release the GIL: numba's own thread pools do not survive a fork or
concurrent callers. They avoid `:=`, whose target numba fails to type inside loops.
"""

import ctypes
import functools
import importlib
import logging
import os
import types
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from dshdb.base import forks
from dshdb.base.errors import StateError
from dshdb.jit import cache, structs
from dshdb.jit.structs import I64, Struct

P = ParamSpec("P")
R = TypeVar("R")

ENTRY = "dshdb_kernel"  # the one symbol of an object file
_METH_FASTCALL = 0x80
STEPS: list[types.FunctionType] = []
KERNELS: list["Kernel"] = []


def step(function: Callable[P, R], *, is_inlined: bool = False) -> Callable[P, R]:
    """Declare a part of a kernel. Python must not call it."""
    vars(function)["is_inlined"] = is_inlined
    STEPS.append(cast(types.FunctionType, function))
    return function


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Declare a small step of an inner loop, which is always inlined."""
    return step(function, is_inlined=True)


class _MethodDefinition(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


_new_builtin = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)(
    ("PyCFunction_NewEx", ctypes.pythonapi)
)


def _link(code: bytes) -> Callable[..., Any]:
    """Make an object file's entry a built-in function of Python."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    definition = _MethodDefinition(b"kernel", engine.get_function_address(ENTRY), _METH_FASTCALL)
    owners = engine, definition
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(owners))  # Python reads the definition even as it frees the function
    return cast(Callable[..., Any], _new_builtin(ctypes.addressof(definition), None, None))


class Kernel:
    def __init__(self, function: types.FunctionType) -> None:
        self.function = function
        self.entry: Callable[..., Any] | None = None

    def load(self) -> Callable[..., Any]:
        """Read the machine code from the cache, or compile it."""
        if self.entry is None:
            with forks.guard():
                name = cache.name_file(self.function)
                if (code := cache.read(name)) is None:
                    cache.write(name, code := _load_compiler()(self.function))
                self.entry = _link(code)
        return self.entry


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Declare an entry point. Python calls it with numbers, structs and contiguous arrays, by position."""
    KERNELS.append(declared := Kernel(cast(types.FunctionType, step(function))))
    parameters = list(enumerate(function.__annotations__.values()))[:-1]
    spans = [(at, structs.dtype_of(item)) for at, kind in parameters if (item := structs.item_of(kind))]
    packed = [at for at, kind in parameters if structs.is_struct(kind)]

    def call(*arguments: Any) -> Any:
        for at, item in spans:
            if arguments[at].dtype is not item:  # spares most calls a closer look
                structs.require_span(arguments[at], item)
        if not packed:
            return (declared.entry or declared.load())(*arguments)
        values = list(arguments)
        for at in packed:
            values[at] = values[at].memory
        return (declared.entry or declared.load())(*values)

    return cast(Callable[P, R], call)


def load_all(package: str) -> None:
    """Load the kernels of a module or a package that has been imported."""
    for declared in KERNELS:
        if f"{declared.function.__module__}.".startswith(f"{package}."):
            declared.load()


class _Sample(Struct):
    factor: int
    values: I64


@step
def _self_test(sample: _Sample, results: I64) -> int:
    for at in range(min(len(results), 3)):
        results[at] = sample.factor * sample.values[1:][at]
    return len(results) + 10 * len(sample.values)


@functools.cache
def _load_compiler() -> Callable[[types.FunctionType], bytes]:
    """The compiler relies on private parts of numba. If those have changed, kernels could read the wrong memory."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") != "0":
        raise StateError("dshdb must compile a kernel, so NUMBA_DISABLE_JIT must not be set")
    logging.getLogger("dshdb").warning(
        "dshdb is compiling the kernels that this call needs, which takes some seconds. Later runs reuse them."
    )
    cause = "a test kernel gave a wrong result"
    sample, results = _Sample(factor=-2, values=np.arange(4)), np.zeros(3, np.int64)
    try:
        compiler = importlib.import_module("dshdb.jit.compiler")
        compile_kernel = functools.partial(compiler.compile_kernel, steps=STEPS, entry=ENTRY)
        if _link(compile_kernel(_self_test))(sample.memory, results) == 43 and results.tolist() == [-2, -4, -6]:
            return compile_kernel
    except Exception as error:  # numba raises many kinds
        cause = f"a test kernel failed with {error!r:.200}"
    raise StateError(f"dshdb does not work with this numba: {cause}; install dshdb again, with its own")
