"""`add_runs`: list the files, hash those that are new or changed, and let each run's own table parse and commit it."""

import contextlib
import os
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from dshdb.base import progress
from dshdb.base.errors import Error, InputError, warn
from dshdb.core.backend import Backend
from dshdb.core.search import in_order, thread_count
from dshdb.spectra.archive import catalog, parsing
from dshdb.spectra.archive.catalog import Catalog, CatalogEntry, Content, RunFile
from dshdb.spectra.archive.parsing import ParsedRun
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.table import RowReader, RowWriter, SpectrumTable
from dshdb.spectra.ingest.report import DUPLICATE, Summary
from dshdb.spectra.io.read import OTHER_FILES
from dshdb.storage.rows import Batch

_REMOVED = "of runs that you removed, which include_removed (--include-removed) adds again"
# Files are hashed and then parsed in rounds of this size for each table, so that the page cache still has them.
_ROUND_BYTES = 1 << 31
# Runs are committed together up to these limits, which saves merges. A killed import loses no more.
_COMMIT_SCANS, _COMMIT_BYTES, _COMMIT_SECONDS = 200_000, 1 << 28, 10.0


def _list_ids(entry: CatalogEntry) -> list[str]:
    return [catalog.to_id(entry.run, number) for number in range(entry.scans)]


def _read_entries(table: SpectrumTable) -> list[CatalogEntry]:
    return [CatalogEntry(*entry) for entry in table.read_note(catalog.NOTE) or ()]


def _split_entries(table: SpectrumTable) -> tuple[list[CatalogEntry], list[CatalogEntry]]:
    """Return the entries of the runs that are there, and of those whose rows have all been deleted."""
    entries, rows = _read_entries(table), RowReader(table.read)
    firsts = rows.find([catalog.to_id(entry.run, 0) for entry in entries])
    present = {one.run for one in entries if catalog.to_id(one.run, 0) in firsts or rows.find(_list_ids(one))}
    removed = {one.run for one in entries if one.scans} - present
    return [one for one in entries if one.run not in removed], [one for one in entries if one.run in removed]


def _hash_files(
    _: SpectrumTable, files: list[tuple[RunFile, set[int]]], threads: int | None
) -> list[tuple[RunFile, Content | str | None]]:
    def attempt(number: int) -> tuple[RunFile, Content | str | None]:
        try:
            return files[number][0], catalog.hash_content(*files[number])
        except Error as error:
            return files[number][0], str(error)

    return list(in_order(None, attempt, range(len(files)), min(thread_count(threads), len(files))))


def _append(rows: RowWriter, parsed: ParsedRun, known: Sequence[CatalogEntry]) -> Summary:
    """Add the scans that the run has gained. Those that it had may have been corrected or deleted since."""
    ids, summary = _list_ids(parsed.entry), Summary(reasons=Counter(parsed.outcome.skipped))
    had = 0
    if rows.find(ids):
        had = max((entry.scans for entry in known if entry.run == parsed.entry.run), default=len(ids))
    for batch in parsed.list_batches():
        if had < len(batch.ids):
            rows.append(new := Batch(*(part.slice(had, len(part)) for part in batch)))
            summary.added += len(new.ids)
            summary.without_peaks += int(np.count_nonzero(encoding.count_peaks(new.records) == 0))
            summary.without_precursor += int(np.count_nonzero(encoding.read_precursors(new.records) == 0))
        had = max(had - len(batch.ids), 0)
    summary.reasons += Counter({DUPLICATE: len(ids) - summary.added})
    return summary


def _commit(table: SpectrumTable, runs: Sequence[ParsedRun], others: Sequence[CatalogEntry] = ()) -> Summary:
    summary = Summary()
    with table.change("add_runs") as transaction:
        rows, known = RowWriter(transaction, table.codec()), _read_entries(table)
        for parsed in runs:
            summary += _append(rows, parsed, known)
            known.append(parsed.entry)
        transaction.note(catalog.NOTE, list(dict.fromkeys([*known, *others])))
    return summary


def _add_to_table(
    table: SpectrumTable, planned: list[list[CatalogEntry]], origin: str | None, threads: int | None
) -> tuple[Summary, list[CatalogEntry]]:
    """Each list has the files of one run. Return what was done, and the new entries."""
    entries = [entry for same_run in planned for entry in same_run]
    wanted = list({entry.digest: entry for entry in reversed(entries) if entry.scans < 0}.values())[::-1]
    summary, done, waiting, since = Summary(), dict[str, CatalogEntry](), list[ParsedRun](), time.monotonic()
    with contextlib.ExitStack() as stack:
        runs = stack.enter_context(contextlib.closing(parsing.parse_runs(wanted, origin, thread_count(threads))))
        files = stack.enter_context(contextlib.ExitStack())
        for number, parsed in enumerate(runs, 1):
            files.enter_context(parsed.rows)
            if parsed.outcome.problem:
                files_of_it = (RunFile(*one[:3]).name for one in entries if one.digest == parsed.entry.digest)
                summary.left_out += tuple((name, parsed.outcome.problem) for name in files_of_it)
            else:
                done[parsed.entry.digest] = parsed.entry._replace(scans=parsed.outcome.scans)
                waiting.append(parsed._replace(entry=done[parsed.entry.digest]))
            scans, size = sum(one.entry.scans for one in waiting), sum(one.rows.tell() for one in waiting)
            is_due = scans >= _COMMIT_SCANS or size >= _COMMIT_BYTES or time.monotonic() > since + _COMMIT_SECONDS
            if waiting and (is_due or number == len(wanted)):
                summary += _commit(table, waiting)
                waiting, since = [], time.monotonic()
                files.close()
            progress.report("parsing runs", number, len(wanted))
    copies = [entry for entry in entries if entry.scans >= 0]
    copies += [
        entry._replace(scans=first.scans, name=first.name)
        for entry in entries
        if entry.scans < 0 and (first := done.get(entry.digest)) and first.path != entry.path
    ]
    if copies:
        _commit(table, (), copies)
        summary.reasons += Counter({DUPLICATE: sum(entry.scans for entry in copies)})
    return summary, [*done.values(), *copies]


def _split_rounds(files: Sequence[RunFile], most_bytes: int) -> Iterator[list[RunFile]]:
    some, size = list[RunFile](), 0
    for file in files:
        some.append(file)
        if (size := size + file.size) >= most_bytes:
            yield some
            some, size = [], 0
    yield some


def check_paths(given: object) -> list[str]:
    paths = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("runs are given as the paths of files or folders")
    return list(map(str, paths))


def add_runs(
    backend: Backend[SpectrumTable], paths: list[str], origin: str | None, threads: int | None, include_removed: bool
) -> Summary:
    threads = backend.choose_threads(threads)
    files = backend.on_first(lambda _: catalog.list_files(paths))
    by_table = backend.map(_split_entries)
    removed = [] if include_removed else [entry for _, entries in by_table for entry in entries]
    removed_runs = {entry.run for entry in removed}
    known = Catalog([*(entry for entries, _ in by_table for entry in entries), *removed])
    unchanged = {file: entry for file in files if (entry := known.find_unchanged(file))}
    summary, done = Summary(), len(unchanged)
    for entry in unchanged.values():
        summary.reasons += Counter({_REMOVED if entry.run in removed_runs else DUPLICATE: entry.scans})
    for some in _split_rounds([file for file in files if file not in unchanged], _ROUND_BYTES * len(by_table)):
        progress.report("adding runs", done, len(files))
        asked = {file.name: (file, known.list_lengths(file)) for file in some}
        hashed = dict(one for part in backend.map_by_key(asked, partial(_hash_files, threads=threads)) for one in part)
        planned: dict[str, list[CatalogEntry]] = {}
        for file in some:
            if isinstance(content := hashed[file], Content):
                entry = known.plan(file, content)
                if entry.run in removed_runs:
                    summary.reasons[_REMOVED] += max(entry.scans, 1)
                    continue
                planned.setdefault(entry.run, []).append(entry)
                if entry.name != file.name and entry.run == entry.digest and entry.scans < 0:
                    warn(f"another run was added from {file.name} before, so this one's file is {entry.name!r}")
            elif content is None:
                summary.reasons[OTHER_FILES] += 1
            else:
                summary.left_out += ((file.name, content),)
        task = partial(_add_to_table, origin=origin, threads=threads)
        for part, entries in backend.map_by_key(planned, task, writing=True):
            summary += part
            for entry in entries:
                known.include(entry)
        done += len(some)
    progress.report("adding runs", done, len(files))
    if summary.reasons[OTHER_FILES] == len(files):
        raise InputError(f"there is no run in {', '.join(paths[:3])}")
    for _, problem in summary.left_out:
        warn(f"a run was left out: {problem}")
    return summary
