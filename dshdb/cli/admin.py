"""Commands that inspect and maintain a database."""

import functools
import importlib
import logging
import multiprocessing
import pkgutil
from concurrent.futures import ProcessPoolExecutor
from typing import Annotated, Any

import typer

from dshdb.base import progress
from dshdb.base.errors import CorruptionError, InputError, OtherKindError
from dshdb.base.sheets import as_json
from dshdb.cli import terminal
from dshdb.cli.arguments import AsJson, Threads, Without
from dshdb.cli.connect import FolderTarget, ReadTarget, Target, WriteTarget, connect, connect_library
from dshdb.core import table
from dshdb.core.search import thread_count
from dshdb.core.table import TIMEOUT
from dshdb.jit.kernels import KERNELS, Kernel
from dshdb.vectors.table import VectorTable

_SHOWN_FIELDS = 30


def _segment(number: int, segment: dict[str, Any]) -> list[str]:
    index = dict(segment["index"] or {})
    lengths = " / ".join(f"{length:,}" for length in index.pop("list_lengths", {}).values())
    shape = ", ".join(f"{name} {value:,}" for name, value in index.items()) or "none (scanned)"
    return [str(number), f"{segment['rows']:,}", f"{segment['deleted']:,}", shape, lengths]


def info(at: ReadTarget, json: AsJson = False) -> None:
    """Show rows, segments, their trees and lists, disk use, and what compaction would free.

    Example: dshdb info lib --json
    """
    with connect(at) as handle:
        facts = handle.info()
    if json:
        return terminal.say(as_json(facts, indent=2))
    about = [
        f"{name.replace('_', ' ')} {facts[name]}"
        for name in (
            "length",
            "precision",
            "stored_symbols",
            "query_symbols",
            "ranking",
            "text",
            "ionization",
            "tolerance",
            "cleaning",
            "format",
        )
        if facts.get(name) is not None
    ]
    parts = ", ".join(
        f"{name} {terminal.size(size)}" for name, size in facts["bytes"].items() if size and name != "total"
    )
    if facts.get("packed"):
        about.append("packed")
    if "shards" in facts:
        about.append(f"{len(facts['shards'])} shards")
    fields = facts["fields"] if len(facts["fields"]) <= _SHOWN_FIELDS else [*facts["fields"][:_SHOWN_FIELDS], "..."]
    lines = {
        "kind": ", ".join([facts["kind"], *about]),
        "rows": f"{facts['rows']:,} live, {facts['deleted']:,} deleted",
        "version": "by shard" if facts["version"] is None else str(facts["version"]),
        "digest": facts.digest,
        "tags": ", ".join(facts["tags"]) or "none",
        "fields": ", ".join(fields) or "none",
        "disk": f"{terminal.size(facts['bytes']['total'])}: {parts}",
        "compact": f"would free about {terminal.size(facts['reclaimable_bytes'])}",
    }
    terminal.print_labelled(lines)
    if facts["segments"]:
        terminal.say("")
        headers = ["segment", "rows", "deleted", "index", "list length min / median / p99 / max"]
        terminal.table(headers, [_segment(*pair) for pair in enumerate(facts["segments"], 1)], numeric=headers[:3])


def verify(at: Annotated[Target, Without(("version", "message"))], json: AsJson = False) -> None:
    """Read everything, and name what is damaged. The exit status is 1 if anything is.

    Example: dshdb verify lib
    """
    try:
        with connect(at) as handle:
            problems = handle.verify().problems
    except CorruptionError as error:
        problems = [str(error)]
    if json:
        terminal.say(as_json({"ok": not problems, "problems": problems}, indent=2))
    else:
        terminal.say("\n".join(problems) or f"{at.db} is intact")
    raise typer.Exit(1 if problems else 0)


def compact(
    at: FolderTarget,
    rebuild: Annotated[
        bool, typer.Option("--rebuild", help="Make all posting lists anew, which repairs them.")
    ] = False,
) -> None:
    """Merge all segments, erase deleted rows and give their space back. Versions without a tag end here.

    Example: dshdb compact lib
    """
    with connect(at, writing=True) as handle:
        handle.compact(rebuild)
        facts = handle.info()
    terminal.say(f"compacted {at.db}: {facts['rows']:,} rows in {terminal.size(facts['bytes']['total'])}")


def reclean(at: WriteTarget) -> None:
    """Clean a library's original peaks anew, as this release does.

    Example: dshdb reclean lib
    """
    with connect_library(at, "reclean", writing=True) as library:
        library.reclean()
        terminal.say(f"cleaned the {len(library):,} spectra of {at.db} anew")


def backup(at: ReadTarget, dest: Annotated[str, typer.Argument(metavar="DEST", help="A new or empty folder.")]) -> None:
    """Make a consistent copy, while others go on reading and writing.

    Example: dshdb backup lib lib-backup
    """
    with connect(at) as handle:
        handle.backup(dest)
    terminal.say(f"copied {at.db} to {dest}")


def restore(
    at: FolderTarget, backup: Annotated[str, typer.Argument(metavar="BACKUP", help="A folder that backup wrote.")]
) -> None:
    """Replace a database by a backup, in one step that running readers follow. DB may be damaged, or gone.

    Example: dshdb restore lib lib-backup
    """
    if at.shard_folders():
        with connect(at, writing=True) as handle:
            handle.restore(backup)
    elif Target(backup).shard_folders():
        raise InputError(f"{backup} is a backup of shards, and {at.db} is none; restore each shard's folder alone")
    else:
        try:
            table.restore(VectorTable, at.db, backup, TIMEOUT)
        except OtherKindError:
            from dshdb.spectra.engine.table import SpectrumTable

            table.restore(SpectrumTable, at.db, backup, TIMEOUT)
    terminal.say(f"restored {at.db} from {backup}")


_MOST_PROCESSES = 4  # each takes some hundred megabytes


@functools.cache
def _list_kernels() -> list[Kernel]:
    for package in map(importlib.import_module, ("dshdb.index", "dshdb.spectra")):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(found.name)
    # The searches take longest, so they go first.
    return sorted(KERNELS, key=lambda one: (one.function.__name__ != "search", one.function.__module__))


def _load(number: int) -> None:
    logging.getLogger("dshdb").setLevel(logging.ERROR)
    _list_kernels()[number].load()


def compile(threads: Threads = None) -> None:
    """Compile all kernels now, as for a container image. They go to NUMBA_CACHE_DIR, or beside the package.

    Example: dshdb compile
    """
    count = len(_list_kernels())
    pool = ProcessPoolExecutor(min(thread_count(threads), _MOST_PROCESSES), multiprocessing.get_context("spawn"))
    with pool:
        for done, _ in enumerate(pool.map(_load, range(count)), 1):
            progress.report("compiling", done, count)
    terminal.say(f"{count} kernels are compiled for this processor")
