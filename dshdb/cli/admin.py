"""Commands that inspect and maintain a database."""

from typing import Annotated

import typer

from dshdb.base.errors import CorruptionError, InputError, OtherKindError
from dshdb.base.sheets import as_json
from dshdb.cli import terminal
from dshdb.cli.arguments import AsJson, Db, Immutable, Scheduler, Workers
from dshdb.cli.connect import connect, connect_library
from dshdb.cli.location import Target
from dshdb.core import collection
from dshdb.core.connection import TIMEOUT
from dshdb.core.handle import Info
from dshdb.vectors.database import Database

_SHOWN_FIELDS = 30


def _segment(number: int, segment: Info) -> list[str]:
    index = dict(segment["index"] or {})
    lengths = " / ".join(f"{length:,}" for length in index.pop("list_lengths", {}).values())
    shape = ", ".join(f"{name} {value:,}" for name, value in index.items()) or "none (scanned)"
    return [str(number), f"{segment['rows']:,}", f"{segment['deleted']:,}", shape, lengths]


def info(
    db: Db, json: AsJson = False, immutable: Immutable = False, scheduler: Scheduler = None, workers: Workers = None
) -> None:
    """Show rows, segments, their trees and lists, disk use, and what compaction would free.

    Example: dshdb info lib --json
    """
    with connect(Target(db, scheduler, workers, immutable)) as adapter:
        facts = adapter.handle.info()
    if json:
        return terminal.say(as_json(facts, indent=2))
    about = [
        f"{name.replace('_', ' ')} {facts[name]}"
        for name in ("length", "stored_symbols", "query_symbols", "ranking", "tolerance", "cleaning", "format")
        if name in facts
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
        "fields": ", ".join(fields) or "none",
        "disk": f"{terminal.size(facts['bytes']['total'])}: {parts}",
        "compact": f"would free about {terminal.size(facts['reclaimable_bytes'])}",
    }
    terminal.print_labelled(lines)
    if facts["segments"]:
        terminal.say("")
        headers = ["segment", "rows", "deleted", "index", "list length min / median / p99 / max"]
        terminal.table(headers, [_segment(*pair) for pair in enumerate(facts["segments"], 1)], numeric=headers[:3])


def verify(
    db: Db, json: AsJson = False, immutable: Immutable = False, scheduler: Scheduler = None, workers: Workers = None
) -> None:
    """Read everything, and name what is damaged. The exit status is 1 if anything is.

    Example: dshdb verify lib
    """
    try:
        with connect(Target(db, scheduler, workers, immutable)) as adapter:
            problems = adapter.handle.verify().problems
    except CorruptionError as error:
        problems = [str(error)]
    if json:
        terminal.say(as_json({"ok": not problems, "problems": problems}, indent=2))
    else:
        terminal.say("\n".join(problems) or f"{db} is intact")
    raise typer.Exit(1 if problems else 0)


def compact(
    db: Db,
    rebuild: Annotated[
        bool, typer.Option("--rebuild", help="Make all posting lists anew, which repairs them.")
    ] = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Merge all segments, drop deleted rows and give their space back. It is safe to interrupt.

    Example: dshdb compact lib
    """
    with connect(Target(db, scheduler, workers), writing=True) as adapter:
        adapter.handle.compact(rebuild)
        facts = adapter.handle.info()
    terminal.say(f"compacted {db}: {facts['rows']:,} rows in {terminal.size(facts['bytes']['total'])}")


def reclean(db: Db, scheduler: Scheduler = None, workers: Workers = None) -> None:
    """Clean a library's original peaks anew, as this release does. Release 1 cannot open it afterwards.

    Example: dshdb reclean lib
    """
    with connect_library(Target(db, scheduler, workers), "reclean", writing=True) as adapter:
        adapter.handle.reclean()
        terminal.say(f"cleaned the {len(adapter.handle):,} spectra of {db} anew")


def backup(
    db: Db,
    dest: Annotated[str, typer.Argument(metavar="DEST", help="A new or empty folder.")],
    immutable: Immutable = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Make a consistent copy, while others go on reading and writing.

    Example: dshdb backup lib lib-backup
    """
    with connect(Target(db, scheduler, workers, immutable)) as adapter:
        adapter.handle.backup(dest)
    terminal.say(f"copied {db} to {dest}")


def restore(
    db: Db,
    backup: Annotated[str, typer.Argument(metavar="BACKUP", help="A folder that backup wrote.")],
    scheduler: Scheduler = None,
    workers: Workers = None,
) -> None:
    """Replace a database by a backup, in one step that running readers follow. DB may be damaged, or gone.

    Example: dshdb restore lib lib-backup
    """
    at = Target(db, scheduler, workers)
    if at.shard_folders():
        with connect(at, writing=True) as adapter:
            adapter.handle.restore(backup)
    elif Target(backup).shard_folders():
        raise InputError(f"{backup} is a backup of shards, and {db} is none; restore each shard's folder alone")
    else:
        try:
            collection.restore(Database, db, backup, TIMEOUT)
        except OtherKindError:
            from dshdb.spectra import Library

            collection.restore(Library, db, backup, TIMEOUT)
    terminal.say(f"restored {db} from {backup}")
