"""How kernels are compiled and cached.

Kernels are serial and release the GIL: numba's own thread pools do not survive a fork or concurrent callers.
They avoid `:=`, whose target numba fails to type inside loops.
"""

import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler

from dshdb import forks

F = TypeVar("F", bound=Callable[..., Any])


def _digest() -> str:
    """Numba's cache notices a change only in a function's own file, so cached names carry a digest of all."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


_DIGEST = _digest()
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Steps allocate nothing, so they do without reference counts, whose atomic updates cost more than a row's score.
_STEP_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False}


class _Announcing(Compiler):  # type: ignore[misc]
    """Numba's compiler, which says once why the first use is slow. Loading from the cache does not come here."""

    said = False

    def define_pipelines(self) -> object:
        if not _Announcing.said:
            _Announcing.said = True
            logging.getLogger("dshdb").warning(
                "dshdb is compiling its kernels for this machine, which takes some seconds. Later runs reuse them."
            )
        return super().define_pipelines()


def kernel(function: F) -> F:
    """An entry point, called from Python."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        compiled = numba.njit(cache=True, pipeline_class=_Announcing, **_OPTIONS)(function)
    except RuntimeError:  # no folder for the cache is writable, so each process compiles
        compiled = numba.njit(pipeline_class=_Announcing, **_OPTIONS)(function)

    def call(*arguments: object) -> object:
        if compiled.overloads:
            return compiled(*arguments)
        with forks.held_off():  # the first call compiles or loads, under numba's lock
            return compiled(*arguments)

    return cast(F, call)


def step(function: F) -> F:
    """A part of a kernel."""
    return cast(F, numba.njit(**_STEP_OPTIONS)(function))


def inlined(function: F) -> F:
    """A small part of a kernel that runs in an inner loop."""
    return cast(F, numba.njit(forceinline=True, **_STEP_OPTIONS)(function))
