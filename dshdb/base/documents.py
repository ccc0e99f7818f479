"""Small JSON files that say what kind they are, such as models."""

import json
from typing import Any

from dshdb.base.errors import InputError, from_os
from dshdb.base.output import PathLike, atomic_write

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
