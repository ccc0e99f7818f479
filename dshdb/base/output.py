"""Output files, which appear whole or not at all, and the small JSON files of models."""

import contextlib
import io
import json
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from dshdb.base.errors import InputError, StorageError, from_os

PathLike = str | os.PathLike[str]


def check_path(name: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file, not a {type(path).__name__}")
    return Path(path)


def flush_drive(descriptor: int) -> None:
    """Make a file durable. On macOS, `fsync` alone leaves it in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):  # some file systems lack it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` if the block ends without an error."""
    target = Path(path)
    if target.is_dir():
        raise StorageError(f"cannot write {target}: it is a folder")
    in_place = target.exists() and not target.is_file()  # a pipe or a device cannot be replaced
    final = target if in_place else target.resolve()
    partial = target if in_place else final.with_name(f".{os.urandom(6).hex()}.partial")
    try:
        with open(partial, "wb") as file:
            if not in_place:
                with contextlib.suppress(OSError):  # there is no old file, or its file system has no modes
                    shutil.copymode(final, partial)
            yield file
            if not in_place:
                file.flush()
                flush_drive(file.fileno())
        if not in_place:
            os.replace(partial, final)
    except OSError as error:
        raise from_os(error, f"write {target}") from None
    finally:
        if not in_place:
            with contextlib.suppress(OSError):
                partial.unlink()


@contextlib.contextmanager
def atomic_write_text(path: PathLike) -> Iterator[TextIO]:
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        yield text
        text.detach()


Document = dict[str, Any]

_LARGEST = 1 << 26


def save(path: PathLike, document: Document) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(document, separators=(",", ":")).encode() + b"\n")


def load(path: PathLike) -> Any:
    """Parse a JSON file in any Unicode encoding."""
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST + 1)
    except OSError as error:
        raise from_os(error, f"read {path}") from None
    if len(content) > _LARGEST:
        raise InputError(f"{path} is larger than {_LARGEST >> 20} MB, so it is no model")
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None


def expect(document: Any, kind: str, source: object) -> Document:
    """Return `document`, or raise InputError unless it is of this kind and of a version that we read."""
    found = document.get("kind") if isinstance(document, dict) else None
    if found != kind:
        raise InputError(f"{source} holds {f'a {found}' if isinstance(found, str) else 'other JSON'}, not a {kind}")
    if document.get("version") != 1:
        raise InputError(f"{source} is a {kind} of version {document.get('version')!r}; a newer dshdb may read it")
    return dict(document)
