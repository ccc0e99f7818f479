"""Every error that dshdb raises. Each also derives from the built-in that a caller would expect."""

import contextlib
import errno
import inspect
import os
import re
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Error(Exception):
    """The base class of all dshdb errors."""


class InputError(Error, ValueError):
    """An argument, a row or a file is invalid. Nothing was changed."""


class UnknownFieldError(InputError):
    """A filter or a list of columns names `fields` that no row ever had. `alike` suggests a name for the first."""

    def __init__(self, fields: list[str], alike: list[str]) -> None:
        super().__init__(fields, alike)
        self.fields = fields
        self.alike = alike

    def __str__(self) -> str:
        advice = f"; did you mean {self.alike[0]!r}?" if self.alike else "; declare_fields allows a filter on it"
        if self.fields[0] == "id":
            advice = "; a filter sees only metadata, so search vectors with ids=, or copy each row's id into a field"
        return f"no row has ever had the field {self.fields[0]!r}{advice}"


class OtherKindError(InputError):
    """A spectral library was opened as vectors, or the reverse."""


class MissingIdError(Error, KeyError):
    """No row has this id."""

    def __str__(self) -> str:
        return f"no row has the id {self.args[0]!r}"


class StateError(Error, ValueError):
    """The handle cannot do this now: it is closed, read-only, or already in a transaction."""


class StorageError(Error, OSError):
    """A file operation failed, or a folder is not a usable database."""

    def __str__(self) -> str:
        return self.strerror or super().__str__()


class NotFoundError(StorageError, FileNotFoundError):
    """A file or a database does not exist."""


class ExistsError(StorageError, FileExistsError):
    """The folder for a new database or copy exists and is not empty."""


class BusyError(StorageError, TimeoutError):
    """Another writer held the database's lock for longer than the timeout."""


class CorruptionError(StorageError):
    """Stored data is damaged."""


class MissingExtraError(Error, ImportError):
    """An optional dependency is not installed. The message gives the command that installs it."""


def from_os(error: OSError, doing: str) -> StorageError:
    """Convert an OSError to a StorageError with the same errno. `doing` completes the message "cannot ..."."""
    if isinstance(error, StorageError):
        return error
    kind = NotFoundError if error.errno == errno.ENOENT else StorageError
    cause = "the disk is full" if error.errno == errno.ENOSPC else error.strerror or error
    return kind(error.errno, f"cannot {doing}: {cause}")


def missing_extra(purpose: str, extra: str) -> MissingExtraError:
    from importlib import metadata

    wanted = f'".[{extra}]" in the dshdb folder'
    with contextlib.suppress(metadata.PackageNotFoundError):
        lines = (line.partition(";") for line in metadata.requires("dshdb") or ())
        wanted = (
            " ".join(f'"{package}"' for package, _, marker in lines if extra in re.findall(r"\w+", marker)) or wanted
        )
    return MissingExtraError(f"{purpose} needs the extra [{extra}]: run pip install {wanted}")


def warn(message: str) -> None:
    """Give a warning that points at the user's line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
