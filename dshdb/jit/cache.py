"""Compiled kernels on disk: one object file for each, named by all that its code depends on."""

import contextlib
import functools
import hashlib
import os
import types
import typing
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dshdb.jit.lanes import Intrinsic

CHECKED = bool(os.environ.get("DSHDB_CHECK_BOUNDS"))

_HERE = Path(__file__).parent
_CODE_SETTINGS = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX", "NUMBA_OPT")


def _list_folders() -> list[Path]:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folders = [Path(chosen, "dshdb")] if chosen else []
    return [*folders, _HERE / "__pycache__", Path(users, "dshdb")]


def _list_parts(value: object) -> Iterator[object]:
    """Yield what a function, a type or a constant is made of. Text stands for itself."""
    if isinstance(value, types.FunctionType) and hasattr(value, "is_inlined"):
        names = value.__code__.co_names
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        for module in [one for one in used if isinstance(one, types.ModuleType)]:
            used += [vars(module)[name] for name in names if name in vars(module)]
        yield from (value.__code__.co_code.hex(), repr((names, value.__code__.co_consts, value.is_inlined)))
        yield from (*used, *value.__annotations__.values(), *(cell.cell_contents for cell in value.__closure__ or ()))
    elif isinstance(value, type):
        fields = getattr(value, "__annotations__", {})
        yield from (value.__name__, *fields, *fields.values())
    elif isinstance(value, Intrinsic):
        yield from (value.name, value.item)
    elif isinstance(value, types.BuiltinFunctionType | np.ufunc):
        yield value.__name__
    elif isinstance(value, np.ndarray):
        yield value.tobytes().hex()
    elif value is None or isinstance(value, int | float | np.generic):
        yield repr(value)
    else:
        yield from value if isinstance(value, tuple) else typing.get_args(value)


def _describe_source(kernel: types.FunctionType) -> bytes:
    texts: list[str] = []
    waiting: list[object] = [kernel]
    places: dict[int, int] = {}  # where the text of each function and class starts, by its id
    while waiting:
        value = waiting.pop()
        if isinstance(value, str):
            texts.append(value)
        elif id(value) in places:
            texts.append(f"as at {places[id(value)]}")
        else:
            if isinstance(value, types.FunctionType | type):
                places[id(value)] = len(texts)
            waiting += _list_parts(value)
    return "\0".join(texts).encode()


@functools.cache
def _describe_compiler() -> bytes:
    import llvmlite.binding as llvm

    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    sources = [zlib.crc32(file.read_bytes()) for file in sorted(_HERE.glob("*.py"))]
    settings = list(map(os.environ.get, _CODE_SETTINGS))
    return repr((processor, llvm.llvm_version_info, sources, settings, CHECKED)).encode()


def name_file(kernel: types.FunctionType) -> str:
    """The name follows the kernel's bytecode to its steps, structs and constants. Other edits do not change it."""
    return f"{kernel.__name__}-{hashlib.sha1(_describe_source(kernel) + _describe_compiler()).hexdigest()[:24]}.kernel"


def _checksum(name: str, code: bytes) -> bytes:
    return zlib.crc32(name.encode() + code).to_bytes(4, "little")


def read(name: str) -> bytes | None:
    for folder in _list_folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            if content[:4] == _checksum(name, content[4:]):
                return content[4:]
    return None


def write(name: str, code: bytes) -> None:
    """Write to the first folder that allows it. If none does, each process compiles."""
    for folder in _list_folders():
        draft = folder / f"{name}.{os.urandom(6).hex()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(name, code) + code)
            draft.replace(folder / name)
            return
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()
