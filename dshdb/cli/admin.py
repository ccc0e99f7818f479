"""Commands that inspect and maintain a database."""

from typing import Annotated, Any

import typer

from dshdb.cli import arguments, terminal
from dshdb.cli.arguments import AsJson, Db, Immutable, Scheduler, Workers
from dshdb.errors import CorruptionError
from dshdb.exchange.tables import as_json

_SHOWN_FIELDS = 30


def _segment(number: int, segment: dict[str, Any]) -> list[str]:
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
    with arguments.opened(db, scheduler, workers, immutable=immutable) as handle:
        facts = handle.info()
    if json:
        return terminal.say(as_json(facts, indent=2))
    about = [
        f"{name.replace('_', ' ')} {facts[name]}"
        for name in ("length", "stored_symbols", "query_symbols", "tolerance", "format")
        if name in facts
    ]
    parts = ", ".join(
        f"{name} {terminal.size(size)}" for name, size in facts["bytes"].items() if size and name != "total"
    )
    lines = {
        "kind": ", ".join([facts["kind"], *about]) + (f", {len(facts['shards'])} shards" if "shards" in facts else ""),
        "rows": f"{facts['rows']:,} live, {facts['deleted']:,} deleted",
        "fields": ", ".join(facts["fields"][:_SHOWN_FIELDS]) + ", ..." * (len(facts["fields"]) > _SHOWN_FIELDS)
        or "none",
        "disk": f"{terminal.size(facts['bytes']['total'])}: {parts}",
        "compact": f"would free about {terminal.size(facts['reclaimable_bytes'])}",
    }
    terminal.labelled(lines)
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
        with arguments.opened(db, scheduler, workers, immutable=immutable) as handle:
            problems = handle.verify().problems
    except CorruptionError as error:
        problems = [str(error)]
    terminal.say(
        as_json({"ok": not problems, "problems": problems}, indent=2)
        if json
        else "\n".join(problems) or f"{db} is intact"
    )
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
    with arguments.opened(db, scheduler, workers, writing=True) as handle:
        handle.compact(rebuild)
        facts = handle.info()
    terminal.say(f"compacted {db}: {facts['rows']:,} rows in {terminal.size(facts['bytes']['total'])}")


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
    with arguments.opened(db, scheduler, workers, immutable=immutable) as handle:
        handle.backup(dest)
    terminal.say(f"copied {db} to {dest}")
