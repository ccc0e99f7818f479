"""A checksum of all the source that a kernel is made from.

Numba's cache notices a change only in a kernel's own file, though steps, structs and constants of other files are
compiled into it. So a kernel is cached under a name with this checksum. It follows the imports of the kernel's module,
and there is no list of files to keep up to date.
"""

import functools
import re
import zlib
from pathlib import Path

_IMPORT = re.compile(rb"^ *(?:from (dshdb[\w.]*) import (\([^)]*|.*)|import (dshdb[\w.]*))", re.MULTILINE)
_ROOT = Path(__file__).parents[2]


@functools.cache
def _find_file(root: Path, module: str) -> Path | None:
    path = root.joinpath(*module.split("."))
    files = (path.with_suffix(".py"), path / "__init__.py")
    return next((file for file in files if module.islower() and file.is_file()), None)


@functools.cache
def _scan(root: Path, file: Path) -> tuple[int, set[Path]]:
    """Return a file's checksum, and the files of the package that it imports."""
    source = file.read_bytes()
    imported = set()
    for package, names, module in _IMPORT.findall(source):
        parent = (package or module).decode()
        for name in re.findall(r"(\w+)(?: as \w+)?", names.decode().partition("#")[0]) or ["__all__"]:
            imported.add(_find_file(root, f"{parent}.{name}") or _find_file(root, parent))
    return zlib.crc32(source), {file for file in imported if file}


def digest_sources(file: Path, root: Path = _ROOT) -> int:
    """Return a checksum of a module's file and of all that it imports from the package, directly or not."""
    seen, waiting = set(), {file}
    while waiting:
        seen |= waiting
        waiting = {other for one in waiting for other in _scan(root, one)[1]} - seen
    return zlib.crc32(repr(sorted(_scan(root, one)[0] for one in seen)).encode())
