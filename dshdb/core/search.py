"""Search across the segments of one snapshot: options, filters, batches on threads, and hits."""

import copy
import functools
import math
import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import repeat
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dshdb.base import limits, progress
from dshdb.base.arrays import Array, Ragged, offsets_of
from dshdb.core import docvalues, filters
from dshdb.core.docvalues import Tag
from dshdb.core.filters import Filter
from dshdb.core.results import H, Hits, HitTable
from dshdb.index.engine import (
    COUNT,
    HEADER,
    ROUTES,
    UNCHECKED_READ,
    WAS_READ,
    AnyEngine,
    Loaded,
    Options,
    SearchStats,
    SegmentData,
    attach_tags,
)
from dshdb.storage.ids import Id
from dshdb.storage.reader import Reader
from dshdb.storage.rows import SegmentRows, Stored
from dshdb.storage.segment import Segment
from dshdb.storage.snapshot import Member, Snapshot

T = TypeVar("T")
Encoder = Callable[[int, int], Sequence[Array]]  # the kernel's arrays for the queries from one number up to another

_FIRST_K = 32  # a search by threshold starts with this much room, and tries again with more if it fills
_CHECKED_BYTES = 1 << 25  # by each of a process's first searches, in about ten milliseconds
_CHUNK = 256  # queries to a kernel call: enough to hide the call, few enough for Ctrl-C and for even threads
_CHUNK_SECONDS = 0.01  # a call has more, if the last batch shows that they take no longer


class SearchRequest(NamedTuple):
    """Checked options. `k` is None for all hits that reach `min_score`."""

    k: int | None
    options: Options
    variants: tuple[Filter, ...]  # each query picks one
    min_score: float = -math.inf
    tags: tuple[Tag, ...] = ()  # one of each kind, or none
    needed: Filter = ()  # on further fields that must exist


def read_segment(reader: Reader, rows: SegmentRows) -> SegmentData:
    postings = functools.partial(rows.postings, reader)
    return SegmentData(rows.records(reader), rows.ids(reader), rows.shape(reader), postings, rows.unchecked)


def check_unread(reader: Reader, segments: list[Segment]) -> list[Segment]:
    """Check some more of the segments' checksums, and return the segments that are not done."""
    budget = _CHECKED_BYTES
    for place, segment in enumerate(segments):
        if (budget := segment.check_ahead(reader, budget)) <= 0:
            return segments[place:]
    return []


def _target(reader: Reader, engine: AnyEngine, member: Member, conditions: Filter, measure: int) -> Loaded:
    def select() -> Loaded:
        loaded = member.rows.cache.get(reader, Loaded, lambda: engine.load(read_segment(reader, member.rows)))
        selected: Loaded = engine.select(loaded, filters.build_mask(reader, member, conditions), measure)
        return selected

    return member.cache.get(reader, (conditions, measure), select)


class BatchResult(NamedTuple, Generic[H]):
    hits: HitTable[H]
    tallies: Array  # a Tally for each query


class PreparedSearch(Generic[H]):
    """A request made ready for one snapshot. Its methods need an open reader of that snapshot."""

    def __init__(
        self, reader: Reader, snapshot: Snapshot, engine: AnyEngine, asked: SearchRequest, hit: Callable[..., H]
    ) -> None:
        filters.require_fields(reader, snapshot, asked.variants[0] + asked.needed)
        self._stored = snapshot.segments
        self.unchecked = self._stored  # the caller goes on with `check_unread`
        members = sorted(snapshot.members, key=lambda member: -member.live)  # good hits first: they raise the bar
        measure = asked.options.measure
        variants = [[_target(reader, engine, one, variant, measure) for one in members] for variant in asked.variants]
        if asked.tags:
            tables = snapshot.cache.get(reader, asked.tags, lambda: docvalues.read_tables(reader, members, asked.tags))
            variants = [list(map(attach_tags, variant, tables)) for variant in variants]
        self.searcher = engine.searcher(variants, asked.options)
        self.rows = max(sum(segment.rows.allowed_count for segment in variant) for variant in variants)
        self.k = max(1, min(asked.k or _FIRST_K, self.rows))
        self.by_threshold = asked.k is None
        self._scores = self.searcher.scores
        self.threshold = self._scores.encode(asked.min_score)
        self._hit = hit
        self._chunk = _CHUNK
        self._members = members
        self._details = self.searcher.details
        self._ids = [member.rows.ids(reader) for member in members]
        self._read_id = _join_id_readers([_id_reader(ids) for ids in self._ids])
        self._metadata = [member.rows.metadata if member.rows.has_metadata(reader) else None for member in members]
        self._has_metadata = any(self._metadata)

    def above(self, min_score: float) -> "PreparedSearch[H]":
        """Return the same search with another least score, which may differ for every query."""
        changed = copy.copy(self)
        changed.threshold = self._scores.encode(min_score)
        return changed

    def _check_what_was_read(self, reader: Reader) -> None:
        for segment in self._stored:
            segment.check_chunks(reader, np.flatnonzero(segment.unchecked == WAS_READ))

    def hits(self, reader: Reader, found: list[int], k: int) -> Hits[H]:
        """Return one query's hits, without the set-up that `_columns` needs."""
        reader.environment.overflow.expect(1)
        if found[ROUTES] & UNCHECKED_READ:
            self._check_what_was_read(reader)
        end = HEADER + 2 * found[COUNT]
        references, scores = found[HEADER + 1 : end : 2], self._scores.decode(found[HEADER:end:2])
        packed = [self._read_metadata(reader, one) for one in references] if self._has_metadata else repeat(b"")
        if not self._details:
            return Hits(map(self._hit, map(self._read_id, references), scores, packed))
        details = [found[HEADER + 2 * k + at :: self._details] for at in range(self._details)]
        return Hits(map(self._hit, map(self._read_id, references), scores, packed, *details))

    def _read_metadata(self, reader: Reader, reference: int) -> bytes:
        read = self._metadata[reference >> 32]
        return read(reader, reference & 0xFFFFFFFF) if read else b""

    def stored(self, reader: Reader, references: Array) -> list[Stored]:
        """Read the rows that a kernel has named, in rising order."""
        found: list[Stored] = []
        for segment, member in enumerate(self._members):
            rows = references[references >> 32 == segment] & 0xFFFFFFFF
            records = member.rows.records(reader)
            packed = [member.rows.metadata(reader, row) for row in rows.tolist()]
            found += map(Stored, self._ids[segment].some(rows), records.some(rows), packed, repeat(records.width))
        return found

    def _columns(self, reader: Reader, table: Array, k: int) -> list[list[object]]:
        """Return the ids, scores, metadata and any details of all the hits in a kernel's output.

        No list or tuple is kept for a hit: those would set off Python's collector, which walks the caller's heap.
        """
        if (table[:, ROUTES] & UNCHECKED_READ).any():
            self._check_what_was_read(reader)
        present = np.arange(k) < table[:, COUNT, None]
        scores, references = table[:, HEADER : HEADER + 2 * k].reshape(-1, k, 2)[present].T
        segments = references >> 32
        rows = references & 0xFFFFFFFF
        packed: list[object] = [b""] * len(rows)
        if self._has_metadata:
            packed = [self._read_metadata(reader, reference) for reference in references.tolist()]
        if self._ids and self._ids[0].offsets is None:
            for segment in np.flatnonzero(np.bincount(segments)).tolist():
                references[segments == segment] = self._ids[segment].data.view("<i8")[rows[segments == segment]]
            ids = references.tolist()
        else:
            ids = list(map(self._read_id, references.tolist()))
        details = table[:, HEADER + 2 * k :].reshape(len(table), k, self._details)[present]
        return [ids, self._scores.decode_all(scores).tolist(), packed, *details.T.tolist()]

    def one(self, query: Sequence[Array], k: int) -> tuple[list[int], int]:
        """Return a query's row of output, and the k that it needed."""
        while True:
            (found,) = self.searcher.run(query, k, self.threshold).tolist()
            if not (self.by_threshold and found[COUNT] == k < self.rows):
                return found, k
            k = min(8 * k, self.rows)

    def _with_room(self, table: Array, encode: Encoder, first: int) -> Iterator[tuple[Array, int]]:
        """Yield the output in pieces, each with its k. A query whose hits filled their room is searched again."""
        done = 0
        may_have_more = self.by_threshold and self.k < self.rows
        for full in np.flatnonzero(table[:, COUNT] == self.k).tolist() if may_have_more else ():
            found, k = self.one(encode(first + full, first + full + 1), min(8 * self.k, self.rows))
            yield table[done:full], self.k
            yield np.array([found]), k
            done = full + 1
        yield table[done:], self.k

    def many(self, reader: Reader, encode: Encoder, count: int, chunk: int, threads: int) -> BatchResult[H]:
        reader.environment.overflow.expect(count)
        chunk = max(1, min(chunk, self._chunk, (1 << 20) // self.k, max(8, -(-count // threads))))
        firsts = range(0, count, chunk)
        started = time.perf_counter()
        headers = [np.empty((0, HEADER), np.int64)]
        columns: list[list[object]] = [[] for _ in range(3 + self._details)]

        def run(first: int) -> Array:
            return self.searcher.run(encode(first, min(first + chunk, count)), self.k, self.threshold)

        with closing(in_order(reader, run, firsts, min(threads, len(firsts)))) as tables:
            for first, table in zip(firsts, tables, strict=False):
                for piece, k in self._with_room(table, encode, first):
                    headers.append(piece[:, :HEADER].copy())
                    for column, more in zip(columns, self._columns(reader, piece, k), strict=True):
                        column += more
                progress.report("searching", min(first + chunk, count), count)
        self._chunk = min(
            max(int(_CHUNK_SECONDS * count / (time.perf_counter() - started + 1e-6)), _CHUNK), 16 * _CHUNK
        )
        tallies = np.concatenate(headers).view(SearchStats.dtype).reshape(-1)
        return BatchResult(HitTable(self._hit, offsets_of(tallies["count"]).tolist(), columns), tallies)


def thread_count(threads: int | None) -> int:
    if threads is not None:
        return limits.check_int("threads", threads, 1, 4096)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(reader: Reader | None, run: Callable[[int], T], items: range, threads: int) -> Generator[T]:
    """`map` on threads. However it ends, no kernel is left reading a snapshot that is about to be released."""
    if threads <= 1:
        yield from map(run, items)
        return
    pool = ThreadPoolExecutor(threads, "dshdb", initializer=reader.lend if reader else None)
    try:
        yield from pool.map(run, items)
    finally:
        interrupted = None
        while True:
            try:
                pool.shutdown(cancel_futures=True)
                break
            except KeyboardInterrupt as error:
                interrupted = error
        if interrupted:
            raise interrupted


def _join_id_readers(readers: list[Callable[[int], Id]]) -> Callable[[int], Id]:
    """Return a reader that takes a kernel's reference. In the first segment, that is the row."""
    return readers[0] if len(readers) == 1 else lambda reference: readers[reference >> 32](reference & 0xFFFFFFFF)


def _id_reader(ids: Ragged) -> Callable[[int], Id]:
    if ids.offsets is None:
        return ids.data.data.cast("q").__getitem__
    text = ids.data.data
    start = ids.offsets.item
    return lambda row: str(text[start(row) : start(row + 1)], "utf-8")
