"""Parsing runs into rows, on all cores.

A run's rows wait in a temporary file until all of it has been read. The workers are plain child processes, since those
of `multiprocessing` would run the user's script again, and those of loky outlive a parent that is killed.
"""

import contextlib
import math
import os
import queue
import subprocess
import sys
import tempfile
import warnings
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import IO, Any, NamedTuple

import msgpack

from dshdb.base import metadata
from dshdb.base.errors import Error, warn
from dshdb.base.metadata import Metadata
from dshdb.spectra.archive import catalog
from dshdb.spectra.archive.catalog import CatalogEntry, RunFile
from dshdb.spectra.engine import encoding
from dshdb.spectra.ingest.overrides import ORIGIN
from dshdb.spectra.io.read import HOW_TO_SKIP, get_read_stats, read, without_new_ids
from dshdb.spectra.metadata import aliases
from dshdb.spectra.metadata.values import to_number
from dshdb.spectra.spectrum import Spectrum, chunks, to_metadata
from dshdb.storage import ids as id_bytes
from dshdb.storage.rows import Batch

_IN_MEMORY = 1 << 25  # bytes of a run's rows
_WORTH_WORKERS = 1 << 25  # bytes of content, which take about as long to parse as a worker takes to start
_READY = b"dshdb is ready\n"  # Python's start-up may print anything before this
_SERVE = "import sys; sys.path[:] = sys.argv[1:]; from dshdb.spectra.archive.parsing import serve; serve()"


class RunOutcome(NamedTuple):
    problem: str | None = None
    scans: int = 0
    skipped: dict[str, int] | None = None
    warnings: Sequence[str] = ()


class ParsedRun(NamedTuple):
    entry: CatalogEntry
    outcome: RunOutcome
    rows: IO[bytes]

    def list_batches(self) -> Iterator[Batch]:
        """Their records are the original peaks, which a library has yet to clean."""
        self.rows.seek(0)
        return map(Batch.unpack, _read_frames(self.rows))


def _write_frame(stream: IO[bytes], content: bytes) -> None:
    stream.write(len(content).to_bytes(8, "little"))
    stream.write(content)


def _read_frames(stream: IO[bytes]) -> Iterator[bytes]:
    """An empty frame ends them, and so does the end of the stream."""
    while size := int.from_bytes(stream.read(8), "little"):
        yield stream.read(size)


def _describe_scan(scan: Spectrum, number: int, common: Metadata) -> Metadata:
    fields = to_metadata(scan)
    fields.pop("spectrum_title", None)  # it repeats the file and the scan
    if "scan" not in fields:
        fields["scan"] = aliases.find_value(fields, "scan") or scan.id or str(number + 1)
    if math.isfinite(intensity := to_number(fields.get("precursor_intensity", fields.get("precursorintensity")))):
        fields["precursor_intensity"] = intensity
    for name in common.keys() & fields.keys():
        fields[f"other_{name}"] = fields[name]
    return fields | common


def _parse(entry: CatalogEntry, origin: str | None, rows: IO[bytes]) -> RunOutcome:
    file = RunFile(*entry[:3])
    common = {"file": entry.name, "run": entry.run} | ({} if origin is None else {ORIGIN: origin})
    count = 0
    try:
        for chunk in chunks(scans := without_new_ids(read(file.location))):
            described = [_describe_scan(scan, number, common) for number, scan in enumerate(chunk, count)]
            ids = id_bytes.encode([catalog.to_id(entry.run, count + number) for number in range(len(chunk))])
            _write_frame(rows, Batch(ids, encoding.pack_peaks(chunk), metadata.encode(described)).pack())
            count += len(chunk)
        problem = get_read_stats(scans).cut
    except Error as error:
        problem = str(error).partition(f"; {HOW_TO_SKIP}")[0]
    if catalog.describe_file(file.location) != file:
        problem = f"{file.location} is still being written"
    return RunOutcome(problem) if problem else RunOutcome(None, count, dict(get_read_stats(scans).skipped))


def _pack(value: object) -> bytes:
    return bytes(msgpack.packb(value, unicode_errors="backslashreplace"))


def serve() -> None:
    """Be a worker, until the parent closes its end or dies."""
    with contextlib.suppress(BrokenPipeError, KeyboardInterrupt):
        sys.stdout.flush()
        sys.stdout.buffer.write(b"\n" + _READY)
        sys.stdout.buffer.flush()
        answers = sys.stdout.buffer
        for entry, origin in map(msgpack.unpackb, _read_frames(sys.stdin.buffer)):
            with warnings.catch_warnings(record=True, action="always") as caught:
                outcome = _parse(CatalogEntry(*entry), origin, answers)
            _write_frame(answers, b"")
            _write_frame(answers, _pack(outcome._replace(warnings=[str(one.message) for one in caught or ()])))
            answers.flush()


def _new_rows() -> IO[bytes]:
    return tempfile.SpooledTemporaryFile(_IN_MEMORY)


def _parse_here(entry: CatalogEntry, origin: str | None) -> ParsedRun:
    return ParsedRun(entry, _parse(entry, origin, rows := _new_rows()), rows)


def _ask_worker(idle: "queue.SimpleQueue[Any]", entry: CatalogEntry, origin: str | None) -> ParsedRun | None:
    """Return None if the worker has died."""
    worker, rows = idle.get(), _new_rows()
    try:
        _write_frame(worker.stdin, _pack([entry, origin]))
        worker.stdin.flush()
        for content in _read_frames(worker.stdout):
            _write_frame(rows, content)
        return ParsedRun(entry, RunOutcome(*msgpack.unpackb(next(_read_frames(worker.stdout)))), rows)
    except (OSError, ValueError, StopIteration):
        worker.kill()
        rows.close()
        return None
    finally:
        idle.put(worker)


@contextlib.contextmanager
def _start_worker() -> Iterator["subprocess.Popen[bytes]"]:
    command, pipe = [sys.executable, "-c", _SERVE, *map(str, sys.path)], subprocess.PIPE
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with (
        contextlib.suppress(BrokenPipeError),
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=one_thread) as worker,
    ):
        try:
            yield worker
        finally:
            worker.kill()


def parse_runs(entries: Sequence[CatalogEntry], origin: str | None, threads: int) -> Generator[ParsedRun]:
    """Yield the runs in order. The caller closes the `rows` of each."""
    count = min(threads, len(entries), 1 + sum(entry.length for entry in entries) // _WORTH_WORKERS)
    if count < 2 or getattr(sys, "frozen", False) or not sys.executable:
        yield from (_parse_here(entry, origin) for entry in entries)
        return
    with contextlib.ExitStack() as stack:
        pool, idle = ThreadPoolExecutor(count, "dshdb"), queue.SimpleQueue[Any]()
        stack.callback(pool.shutdown, cancel_futures=True)
        for worker in [stack.enter_context(_start_worker()) for _ in range(count)]:
            next((line for line in worker.stdout or () if line == _READY), None)
            idle.put(worker)
        waiting, running = iter(entries), deque[Future[ParsedRun | None]]()
        for entry in entries:
            running += [
                pool.submit(_ask_worker, idle, one, origin) for one in islice(waiting, count + 8 - len(running))
            ]
            parsed = running.popleft().result() or _parse_here(entry, origin)
            for message in parsed.outcome.warnings:
                warn(message)
            yield parsed
