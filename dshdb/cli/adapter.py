"""What the adapters for vectors and for spectra share. A command gets the right one from `connect`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dshdb.base.errors import InputError
from dshdb.base.sheets import Line
from dshdb.cli.arguments import ReadFlags

Options = dict[str, Any]  # the keywords of a search, with only those that were given
EVALUATED = 20_000  # queries; more would not narrow the interval enough to be worth their exact search


class Inputs(NamedTuple):
    """Files, and how to read them."""

    files: list[Path]
    reading: ReadFlags
    array: str | None = None


class HitLines(NamedTuple):
    """The hits of some queries."""

    lines: Iterator[Line]
    queries: int
    without_hit: int


def not_for_shards(command: str) -> InputError:
    return InputError(f"{command} works on one database at a time; run it on a shard's own folder")
