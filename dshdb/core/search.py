"""Search across the segments of one snapshot: options, filters, batches on threads, and hits."""

import copy
import functools
import math
import os
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from dshdb.base import limits, progress
from dshdb.base.arrays import Array, offsets_of
from dshdb.base.errors import InputError
from dshdb.core import docvalues, filters, text
from dshdb.core.codec import Codec
from dshdb.core.docvalues import Tag
from dshdb.core.filters import Filter
from dshdb.core.results import H, Hit, HitTable
from dshdb.index.engine import (
    FIRST_DETAIL,
    HEADER,
    ID,
    REFERENCE,
    SCORE,
    WAS_READ,
    Loaded,
    Options,
    RefusedQuery,
    Searchable,
    SearchStats,
    SegmentData,
    TopDocs,
    attach_tags,
)
from dshdb.index.text.engine import TextEngine
from dshdb.storage.fetch import ROW, Fetcher
from dshdb.storage.reader import Reader
from dshdb.storage.rows import SegmentRows, Stored
from dshdb.storage.segment import Segment
from dshdb.storage.snapshot import Member, Snapshot

T = TypeVar("T")

_FIRST_K = 32  # a search by threshold starts with this much room, and tries again with more if it fills
_CHECKED_BYTES = 1 << 25  # by each of a process's first searches, in about ten milliseconds
_CHUNK = 256  # queries to a kernel call: enough to hide the call, few enough for Ctrl-C and for even threads
_CHUNK_SECONDS = 0.01  # a call has more, if the last batch shows that they take no longer


class Queries(Protocol):
    """Queries in a form of our own, so that none of the caller's code runs while they are searched."""

    @property
    def chunk(self) -> int:
        """How many to encode at a time."""

    def __len__(self) -> int: ...

    def encode(self, codec: Any, first: int, end: int) -> Sequence[Array]:
        """Return the kernel's arrays. Values that the kernel checks itself may be wrong."""

    def check(self, codec: Any, first: int, end: int) -> None:
        """Raise InputError if a value is wrong."""


class SearchRequest(NamedTuple):
    """Checked options. `k` is None for all hits that reach `min_score`."""

    k: int | None
    options: Options
    variants: tuple[Filter, ...]  # each query picks one
    min_score: float = -math.inf
    tags: tuple[Tag, ...] = ()  # one of each kind, or none
    needed: Filter = ()  # on further fields that must exist
    text_field: str | None = None  # if this is searched for words, instead of the vectors


def read_segment(reader: Reader, rows: SegmentRows) -> SegmentData:
    postings = functools.partial(rows.postings, reader)
    read_words = functools.partial(text.read_blocks, reader, rows)
    return SegmentData(rows.records(reader), rows.ids(reader), rows.shape(reader), postings, rows.unchecked, read_words)


def check_unread(reader: Reader, segments: list[Segment]) -> list[Segment]:
    """Check some more of the segments' checksums, and return the segments that are not done."""
    budget = _CHECKED_BYTES
    for place, segment in enumerate(segments):
        if (budget := segment.check_ahead(reader, budget)) <= 0:
            return segments[place:]
    return []


def _load(reader: Reader, engine: Searchable[Any], rows: SegmentRows) -> Loaded:
    loaded: Loaded = engine.load(read_segment(reader, rows))
    return loaded


def _select(reader: Reader, engine: Searchable[Any], member: Member, conditions: Filter, measure: int) -> Loaded:
    loaded = member.rows.cache.get(reader, engine, _load, reader, engine, member.rows)
    selected: Loaded = engine.select(loaded, filters.find_allowed(reader, member, conditions), measure)
    return selected


def _target(reader: Reader, engine: Searchable[Any], member: Member, conditions: Filter, measure: int) -> Loaded:
    return member.cache.get(reader, (engine, conditions, measure), _select, reader, engine, member, conditions, measure)


class _Layout(NamedTuple):
    """What all searches of a snapshot share. The largest segments come first, since good hits raise the bar."""

    members: list[Member]
    stored: list[Segment]
    rows: list[SegmentRows]
    fetcher: Fetcher

    @staticmethod
    def read(reader: Reader, snapshot: Snapshot) -> "_Layout":
        members = sorted(snapshot.members, key=lambda member: -member.live)
        rows = [member.rows for member in members]
        return _Layout(members, snapshot.segments, rows, Fetcher(reader, rows))


class BatchResult(NamedTuple, Generic[H]):
    hits: HitTable[H]
    tallies: Array  # the SearchStats of each query


class PreparedSearch(Generic[H]):
    """A request made ready for one snapshot. Its methods need an open reader of that snapshot."""

    def __init__(self, reader: Reader, snapshot: Snapshot, codec: Codec, asked: SearchRequest) -> None:
        self._codec = codec
        engine: Searchable[Any] = TextEngine(asked.text_field) if asked.text_field else codec.engine
        filters.require_fields(reader, snapshot, asked.variants[0] + asked.needed)
        layout = snapshot.cache.get(reader, _Layout, _Layout.read, reader, snapshot)
        members, self._stored, self._rows, self._fetcher = layout
        self.unchecked = [one for one in self._stored if not one.is_checked]  # the caller goes on with `check_unread`
        measure = asked.options.measure
        variants = [[_target(reader, engine, one, variant, measure) for one in members] for variant in asked.variants]
        if asked.tags:
            tables = snapshot.cache.get(reader, asked.tags, lambda: docvalues.read_tables(reader, members, asked.tags))
            variants = [list(map(attach_tags, variant, tables)) for variant in variants]
        self.searcher = engine.searcher(variants, asked.options)
        self.rows = max([sum([segment.rows.allowed_count for segment in variant]) for variant in variants])
        self.k = max(1, min(asked.k or _FIRST_K, self.rows))
        self.by_threshold = asked.k is None
        self._scores = self.searcher.scores
        self.threshold = self._scores.encode(asked.min_score)
        self._hit: Callable[..., H] = cast("type[H]", Hit) if asked.text_field else codec.hit_type
        self._chunk = _CHUNK
        self._has_text_ids = snapshot.manifest.id_type == "str"

    def above(self, min_score: float) -> "PreparedSearch[H]":
        """Return the same search with another least score, which may differ for every query."""
        changed = copy.copy(self)
        changed.threshold = self._scores.encode(min_score)
        return changed

    def stored(self, reader: Reader, references: Iterable[int]) -> list[Stored]:
        """Read the rows that a kernel has named."""
        parts = [(held, held.ids(reader), held.records(reader)) for held in self._rows]
        found = []
        for reference in references:
            (held, ids, records), row = parts[reference >> 32], reference & ROW
            found.append(Stored(ids[row], records[row], held.metadata(reader, row), records.width))
        return found

    def _run(self, queries: Queries, first: int, end: int, k: int) -> TopDocs:
        try:
            return self.searcher.run(queries.encode(self._codec, first, end), k, self.threshold)
        except RefusedQuery:
            pass
        queries.check(self._codec, first, end)
        raise InputError("a query has a value outside the range that the database takes")

    def _run_with_room(self, queries: Queries, first: int, end: int, k: int) -> list[TopDocs]:
        """In a search by threshold, queries whose hits have filled their room are searched again with more."""
        found = self._run(queries, first, end, k)
        if not self.by_threshold or k == self.rows or found.counts.max() < k:
            return [found]
        parts, done = [], 0
        bounds = offsets_of(found.counts)
        for full in [*np.flatnonzero(found.counts == k).tolist(), end - first]:
            if full > done:
                parts.append(
                    TopDocs(found.output[done:full], found.columns[:, bounds[done] : bounds[full]], found.has_unchecked)
                )
            if (done := full + 1) <= end - first:
                parts += self._run_with_room(queries, first + full, first + done, min(8 * k, self.rows))
        return parts

    def _decode(self, reader: Reader, found: TopDocs, bounds: Sequence[int]) -> HitTable[H]:
        """No list or tuple is kept for a hit: those would set off Python's collector, which walks the caller's heap."""
        if found.has_unchecked:
            for segment in self._stored:
                segment.check_chunks(reader, np.flatnonzero(segment.unchecked == WAS_READ))
        columns = found.columns
        ids, packed = columns[ID], None
        if self._fetcher.is_needed:
            texts, packed = self._fetcher.fetch(reader, columns[REFERENCE])
            ids = np.array(texts, object) if self._has_text_ids else ids
        details = columns[FIRST_DETAIL:].tolist() if self.searcher.details else []
        return HitTable(self._hit, bounds, ids, self._scores.decode(columns[SCORE]), packed, details)

    def one(self, reader: Reader, queries: Queries, number: int = 0) -> HitTable[H]:
        reader.environment.overflow.expect(1)
        (found,) = self._run_with_room(queries, number, number + 1, self.k)
        return self._decode(reader, found, (0, found.columns.shape[1]))

    def many(self, reader: Reader, queries: Queries, threads: int) -> BatchResult[H]:
        reader.environment.overflow.expect(count := len(queries))
        chunk = max(1, min(queries.chunk, self._chunk, (1 << 20) // self.k, max(8, -(-count // threads))))
        firsts = range(0, count, chunk)
        started = time.perf_counter()
        headers = [np.empty((0, HEADER), np.int64)]
        nothing = TopDocs(headers[0], np.empty((FIRST_DETAIL + self.searcher.details, 0), np.int64), False)
        parts = [self._decode(reader, nothing, ())]

        def run(first: int) -> list[TopDocs]:
            return self._run_with_room(queries, first, min(first + chunk, count), self.k)

        with closing(in_order(reader, run, firsts, min(threads, len(firsts)))) as results:
            for first, pieces in zip(firsts, results, strict=False):
                for found in pieces:
                    headers.append(found.output[:, :HEADER].copy())
                    parts.append(self._decode(reader, found._replace(columns=found.columns.copy()), ()))
                progress.report("searching", min(first + chunk, count), count)
        affordable = int(_CHUNK_SECONDS * count / (time.perf_counter() - started + 1e-6))
        self._chunk = min(max(affordable, _CHUNK), 16 * _CHUNK)
        tallies = np.concatenate(headers).view(SearchStats.dtype).reshape(-1)
        return BatchResult(HitTable.join(parts, offsets_of(tallies["count"]).tolist()), tallies)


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
