"""Commands that list, correct and synchronise rows."""

import contextlib
import json
import sys
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dshdb.base import metadata
from dshdb.base.errors import InputError
from dshdb.base.metadata import MetadataPatch
from dshdb.base.sheets import as_json
from dshdb.cli import arguments, output, terminal
from dshdb.cli.arguments import AsJson, DryRun, Inputs, Out, ReadFlags, SpectralFiles, Tolerance, Where
from dshdb.cli.connect import Handle, ReadTarget, WriteTarget, connect, connect_library
from dshdb.cli.search_flags import filter_from
from dshdb.core import filters, updating
from dshdb.core.collection import get_backend
from dshdb.core.corrections import Correction
from dshdb.core.scan import Field
from dshdb.vectors.database import BaseDatabase
from dshdb.vectors.files import readers

if TYPE_CHECKING:
    from dshdb.spectra.library import BaseLibrary

_ALWAYS_TEXT = ("name", "title", "formula", "comment", "origin")
_SHOWN_VALUES = 3
_MOST_FIELDS = 30
_OF_A_SPECTRUM = ("name", "precursor_mz", "charge", "ion_mode", "adduct", "inchikey", "origin", "decoy")


def choose_fields(handle: Handle, known: list[str]) -> list[str]:
    """Return those that a listing shows by default."""
    if isinstance(handle, BaseDatabase):
        return [name for name in known if name != "id"][:_MOST_FIELDS]
    return [name for name in _OF_A_SPECTRUM if name in known]


def _read_field(row: Any, name: str) -> object:
    if name in ("precursor_mz", "charge", "ion_mode") and hasattr(row, name):
        return getattr(row, name)
    value = metadata.look_up(row.metadata, name)
    return None if value is metadata.ABSENT else value


def list_rows(
    at: ReadTarget,
    where: Where = None,
    fields: Annotated[str | None, typer.Option(metavar="A,B", help="The fields to show after the id.")] = None,
    limit: Annotated[int | None, typer.Option(min=0, metavar="N", help="Show at most this many rows.")] = None,
    count: Annotated[bool, typer.Option("--count", help="Print only how many rows there are.")] = False,
    corrected: Annotated[
        bool, typer.Option("--corrected", help="List a library's corrections beside the source's values.")
    ] = False,
    out: Out = None,
) -> None:
    """List rows: a table on a terminal, and TSV in a pipe.

    Example: dshdb list lib --where name~caffeine --fields name,adduct
    """
    output.check(out, [])
    with connect(at) as handle:
        chosen = filter_from(where, handle)
        if corrected:
            found = _require_library(handle, "--corrected").corrections(chosen)[:limit]
            columns = ("id", "field", "source", "value")
            if count:
                return terminal.say(len(found))
            return output.emit((dict(zip(columns, one, strict=True)) for one in found), columns, out, plain=True)
        if count:
            return terminal.say(handle.count(chosen))
        known = handle.info()["fields"]
        names = choose_fields(handle, known)
        if fields is not None:
            names = [name for part in fields.split(",") if (name := part.strip()) not in ("", "id")]
            if len(handle):
                with arguments.wrong_call("--fields"):
                    filters.require_known(filters.parse(dict.fromkeys(names)), known)
        lines = ({"id": row.id} | {name: _read_field(row, name) for name in names} for row in handle.rows(where=chosen))
        output.emit(islice(lines, limit), ["id", *names], out, plain=True)


def fields(at: ReadTarget, json: AsJson = False) -> None:
    """Show each field of the metadata: how many rows have it, its types and its commonest values.

    Example: dshdb fields lib
    """
    with connect(at) as handle:
        found = handle.fields()
    if json:
        return terminal.say(as_json(found, indent=2))
    lines = (
        {
            "field": name,
            "rows": field["rows"],
            "types": ", ".join(field["types"]),
            "commonest": "; ".join(
                f"{str(value)[:40]} ({rows:,})" for value, rows in field["commonest"][:_SHOWN_VALUES]
            ),
        }
        for name, field in found.items()
    )
    output.emit(lines, ["field", "rows", "types", "commonest"], None, plain=True)


def _assignment(text: str) -> tuple[str, object]:
    """A value is JSON if it reads back as it was written, so that 007 and 1.10 stay text."""
    name, equals, value = text.partition("=")
    name = name.strip()
    if not equals or not name:
        raise typer.BadParameter(f"{text!r} is not of the form FIELD=VALUE", param_hint="--set")
    with contextlib.suppress(ValueError, RecursionError):
        if name.lower() in ("precursor_mz", "retention_time"):
            return name, float(value)
        if name.lower() == "charge":
            return name, int(value[-1] + value[:-1] if value.endswith(("+", "-")) else value)
        parsed = json.loads(value, parse_constant=str)
        if value[0] == '"' or (name not in _ALWAYS_TEXT and (value[0] in "[{" or json.dumps(parsed) == value)):
            return name, parsed
    return name, value


def _preview(changes: list[Correction]) -> None:
    output.emit((change._asdict() for change in changes), Correction._fields, None, plain=True)
    terminal.note(f"a dry run, so nothing was changed: it would update {_count(changes)}")


def _count(changes: list[Correction]) -> str:
    return f"{len(changes):,} fields of {len({change.id for change in changes}):,} rows"


def _require_library(handle: Handle, flag: str) -> "BaseLibrary":
    if isinstance(handle, BaseDatabase):
        raise typer.BadParameter("only a library of spectra keeps corrections apart", param_hint=flag)
    return handle


def update(
    at: WriteTarget,
    ids: Annotated[list[str] | None, typer.Argument(metavar="ID", help="The ids of the rows.")] = None,
    where: Where = None,
    set_: Annotated[list[str] | None, typer.Option("--set", metavar="FIELD=VALUE", help="Repeatable.")] = None,
    unset: Annotated[list[str] | None, typer.Option(metavar="FIELD", help="Remove this field. Repeatable.")] = None,
    reset: Annotated[
        list[str] | None, typer.Option(metavar="FIELD", help="End a library's corrections of it. Repeatable.")
    ] = None,
    table: Annotated[
        Path | None, typer.Option("--from", metavar="TABLE", help="An audit's findings, a diff, or an edited listing.")
    ] = None,
    dry_run: DryRun = False,
    text_encoding: arguments.TextEncoding = None,
) -> None:
    """Change the metadata of rows, by id, by filter or from a table. In a library, such corrections outlast a sync.

    Example: dshdb update lib --where name=cafeine --set name=caffeine
    """
    is_edit = bool(set_ or unset)
    if [is_edit, bool(reset), bool(table)].count(True) != 1 or (not reset and is_edit != bool(ids or where)):
        raise typer.BadParameter("give --set or --unset with ids or --where; or give --reset; or give --from alone")
    new = dict(map(_assignment, set_ or ()))
    with connect(at, writing=not dry_run) as handle:
        if table:
            changes = handle.update_from(table, dry_run=dry_run, encoding=text_encoding)
            return _preview(changes) if dry_run else terminal.say(f"updated {_count(changes)}")
        wanted = list(dict.fromkeys(readers.coerce_ids(ids, handle.id_type))) if ids else None
        chosen = filter_from(where, handle)
        if reset:
            _require_library(handle, "--reset")
        if dry_run:
            patch, chosen = MetadataPatch.of(new, unset, reset), get_backend(handle).check_filter(chosen)
            parts = get_backend(handle).map(lambda one: updating.preview_update(one, wanted, chosen, patch))
            return _preview(list(chain(*parts)))
        count = handle.update(wanted, chosen, set=new, unset=unset, reset=reset)
        terminal.say(f"updated {count:,}")
        if wanted and is_edit and not where and count < len(wanted):
            terminal.note(f"warning: {len(wanted) - count:,} of the ids do not exist")


def _warn_of_other_origins(origins: Field | None, origin: str) -> None:
    if origins and (others := [str(name) for name, _ in origins["commonest"] if name != origin]):
        terminal.note(
            f"warning: the origin {origin!r} is new, yet some of its ids are taken. In case it is mistyped, the "
            f"library's origins are: {', '.join(others)}"
        )


def sync(
    at: WriteTarget,
    files: SpectralFiles,
    origin: Annotated[str, typer.Option(metavar="NAME", help="The name of the source that the files are.")],
    reading: ReadFlags,
    dry_run: DryRun = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before removing over a fifth of the origin.")] = False,
    tolerance: Tolerance = None,
) -> None:
    """Make the spectra of one origin equal to the files: add, replace and remove, and keep corrections.

    Example: dshdb sync lib MassBank-data.zip --origin massbank
    """
    from dshdb.cli.spectral_inputs import library_if_absent, read_spectra
    from dshdb.spectra.ingest.report import MAX_REMOVED, TooManyRemovals

    inputs = Inputs(files, reading)
    with (
        library_if_absent(at, inputs, tolerance, keep=not dry_run),
        connect_library(at, "sync", writing=not dry_run) as library,
    ):
        is_new = "origin" in library.info()["fields"] and not library.count({"origin": origin})
        try:
            with read_spectra(inputs) as spectra:
                summary = library.sync(spectra, origin, dry_run=dry_run, max_removed=1 if yes else MAX_REMOVED)
        except TooManyRemovals as refusal:
            terminal.note(f"these files would give: {refusal.summary}")
            if not (sys.stdin.isatty() and typer.confirm(f"{refusal.problem}. Go on?", err=True)):
                raise InputError(f"{refusal.problem}, so nothing was changed; --yes allows it") from None
            with read_spectra(inputs) as spectra:
                summary = library.sync(spectra, origin, max_removed=1)
        terminal.say(f"a dry run, so nothing was changed: {summary}" if dry_run else summary)
        if is_new and summary.renamed:
            _warn_of_other_origins(library.fields().get("origin"), origin)
