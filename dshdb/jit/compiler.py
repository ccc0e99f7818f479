"""How kernels are compiled and cached.

A kernel or a step is compiled for the types that its annotations give, and for no others. It allocates nothing, so
it needs no reference counts, whose atomic updates cost more than a row's score. Kernels are serial and release the
GIL: numba's own thread pools do not survive a fork or concurrent callers. They avoid `:=`, whose target numba fails
to type inside loops.
"""

import functools
import importlib
import logging
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import codegen, compiler, registry
from numba.core.base import BaseContext
from numba.extending import lower_builtin

from dshdb.base import forks
from dshdb.base.errors import StateError
from dshdb.jit import digest, lowering, structs
from dshdb.jit.lowering import Builder, Signature, Value

P = ParamSpec("P")
R = TypeVar("R")


_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def _parameters(function: Callable[P, R]) -> list[object]:
    return [annotation for name, annotation in function.__annotations__.items() if name != "return"]


def _signature(function: Callable[P, R]) -> Signature:
    return lowering.type_of(function.__annotations__["return"])(*map(lowering.type_of, _parameters(function)))


class _Part(codegen.JITCodeLibrary):
    """A step's code. It is optimised and turned into machine code only within the kernels that call it. Numba would
    do both at each level of calls as well, which takes most of the time."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _declare_step(function: Callable[P, R], *, inline: bool) -> None:
    @functools.cache
    def signature() -> Signature:
        return _signature(function)

    @functools.cache
    def compiled() -> compiler.CompileResult:
        target = registry.cpu_target
        options = _OPTIONS | {"nopython": True, "no_cpython_wrapper": True, "forceinline": inline}
        flags = target.options.parse_as_flags(compiler.Flags(), options)
        flags.no_compile = True
        return compiler.compile_extra(
            target.typing_context,
            target.target_context,
            function,
            signature().args,
            signature().return_type,
            flags,
            locals={},
            library=_Part(target.target_context.codegen(), function.__qualname__),
        )

    def call(context: BaseContext, builder: Builder, types: Signature, values: Sequence[Value]) -> Value:
        context.add_linking_libs([compiled().library])
        return context.call_internal(builder, compiled().fndesc, types, values)

    def typer(*given: lowering.Type) -> Signature | None:
        wanted = signature().args
        convert = registry.cpu_target.typing_context.can_convert
        fits = len(given) == len(wanted) and all(map(convert, given, wanted))
        return signature() if fits else None

    lowering.declare(function, typer)
    lower_builtin(function, numba.types.VarArg(numba.types.Any))(call)


def step(function: Callable[P, R]) -> Callable[P, R]:
    """Declare a part of a kernel. Python must not call it."""
    _declare_step(function, inline=False)
    return function


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Declare a small step of an inner loop, which is always inlined."""
    _declare_step(function, inline=True)
    return function


@functools.cache
def _require_working_numba() -> None:
    """Run the self-test. A cached kernel needs none: it passed before, and numba's cache is for one version."""
    cause = "a test kernel gave a wrong result"
    try:
        _is_testing.set()
        if importlib.import_module(f"{__package__}.selftest").passes():
            return
    except Exception as error:  # numba raises many kinds
        cause = f"a test kernel failed with {error!r:.200}"
    finally:
        _is_testing.clear()
    raise StateError(f"dshdb does not work with numba {numba.__version__}: {cause}; install dshdb again, with its own")


_is_testing = threading.Event()


class _Announcing(compiler.Compiler):
    """Numba's compiler, which says once why the first use is slow. Loading from the cache does not come here."""

    said = False

    def define_pipelines(self) -> object:
        if not _Announcing.said:
            _Announcing.said = True
            logging.getLogger("dshdb").warning(
                "dshdb is compiling the kernels that this call needs, which takes some seconds. Later runs reuse them."
            )
        if not _is_testing.is_set():
            _require_working_numba()
        return super().define_pipelines()


def _entry_point(function: Callable[P, R]) -> Callable[..., R]:
    if numba.config.DISABLE_JIT:
        raise StateError("dshdb's kernels cannot run as Python, so NUMBA_DISABLE_JIT must not be set")
    options = _OPTIONS | {"nogil": True, "pipeline_class": _Announcing}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder for the cache is writable, so each process compiles
        dispatcher = numba.njit(**options)(function)
    entry = dispatcher.compile(_signature(function))
    _dispatchers.append(dispatcher)
    return cast(Callable[..., R], entry)


_dispatchers: list[object] = []  # they own the machine code
LOADERS: dict[str, Callable[[], object]] = {}  # each compiles a kernel, or reads it from the cache


def specialised(function: Callable[P, R], case: int) -> Callable[P, R]:
    """Declare a kernel, made once for each `case`. Branches on its enclosing function's booleans are resolved
    before it is compiled, so the steps that a case never takes cost no time."""
    function.__qualname__ += f"_{case}"
    return kernel(function)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Declare an entry point. Python calls it with numbers, structs and contiguous arrays, by position."""
    function.__qualname__ += f"_{digest.digest_sources(Path(function.__code__.co_filename)):08x}_{lowering.CHECKED:d}"
    parameters = list(enumerate(_parameters(function)))
    spans = [(at, structs.dtype_of(item)) for at, kind in parameters if (item := structs.item_of(kind))]
    packed = [at for at, kind in parameters if structs.is_struct(kind)]
    entry: Callable[..., R] | None = None

    def load() -> Callable[..., R]:
        nonlocal entry
        with forks.guard():
            entry = entry or _entry_point(function)
        return entry

    def call(*arguments: Any) -> R:
        for at, item in spans:
            array = arguments[at]
            if array.dtype is not item or not array.flags.c_contiguous:  # spares most calls a closer look
                structs.require_span(array, item)
        values = list(arguments)
        for at in packed:
            values[at] = values[at].memory
        return (entry or load())(*values)

    LOADERS[f"{function.__module__}.{function.__qualname__}"] = load
    return cast(Callable[P, R], call)
