"""Inspecting a database: its figures, and whether it is intact."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dshdb.base import progress
from dshdb.base.errors import CorruptionError
from dshdb.core import history, text
from dshdb.core.codec import Codec, NewCodec
from dshdb.core.search import read_segment
from dshdb.index.engine import AnyEngine
from dshdb.storage import files, ids, log, values, versions
from dshdb.storage.folder import Current
from dshdb.storage.reader import Reader
from dshdb.storage.segment import Segment
from dshdb.storage.snapshot import Member, Snapshot
from dshdb.storage.store import Store


class Info(dict[str, Any]):
    """Plain values, as JSON has them."""

    @property
    def digest(self) -> str:
        """Identifies the content: the rows, the model and the calibration."""
        return str(self["digest"])


_PART_NAMES = {
    "records": "vectors",
    "index": "postings",
    "ids": "ids",
    "metadata": "metadata",
    "column": "columns",
    "text": "text",
}
_OVERHEAD = 1 << 16  # of LMDB's own pages in a fresh generation


def _bytes_by_part(reader: Reader, segment: Segment) -> Counter[str]:
    sizes = (Counter({_PART_NAMES[name]: size}) for name, size in segment.head(reader).sizes.items())
    return sum(sizes, Counter(vectors=segment.block_size))


def measure_needed(reader: Reader, snapshots: Sequence[Snapshot]) -> int:
    """Return about what a compacted copy of these versions takes."""
    live: dict[int, int] = {}
    for snapshot in snapshots:
        for member in snapshot.members:
            if isinstance(segment := member.rows, Segment):
                size = _bytes_by_part(reader, segment).total() * member.live // segment.count
                live[segment.number] = max(live.get(segment.number, 0), size)
    return _OVERHEAD + sum(live.values())


def info(reader: Reader, snapshot: Snapshot, codec: Codec) -> dict[str, Any]:
    root = reader.environment.folder.parent
    parts = Counter[str]()
    segments = []
    for member in snapshot.members:
        index: dict[str, object] | None = None
        if isinstance(member.rows, Segment):
            parts += _bytes_by_part(reader, member.rows)
        if member.rows.shape(reader):
            index, lengths = codec.engine.describe(read_segment(reader, member.rows))
            spread = np.percentile(lengths if len(lengths) else [0], [0, 50, 99, 100]).round().astype(int).tolist()
            index["list_lengths"] = dict(zip(("min", "median", "p99", "max"), spread, strict=True))
        segments.append({"rows": member.live, "deleted": member.deleted_count, "index": index})
    total = files.size_of(root) - reader.environment.hole()
    sizes = {name: parts[name] for name in _PART_NAMES.values()}
    return {
        "path": str(root),
        "format": Current.read(root).format,
        "kind": codec.settings["kind"],
        **codec.describe(),
        "id_type": snapshot.manifest.id_type,
        "version": snapshot.manifest.version,
        "digest": history.to_digest([history.ContentSum.read(reader, snapshot, codec)]),
        "tags": versions.read_tags(reader),
        "rows": len(snapshot),
        "deleted": sum(member.deleted_count for member in snapshot.members),
        "text": snapshot.notes(reader).get(text.NOTE),
        "fields": sorted(snapshot.fields(reader)),
        "segments": segments,
        "bytes": sizes | {"other": max(total - parts.total(), 0), "total": total},
        "reclaimable_bytes": max(total - measure_needed(reader, [snapshot, *versions.load_tags(reader, snapshot)]), 0),
    }


@dataclass(frozen=True)
class Verification:
    problems: list[str]

    @property
    def ok(self) -> bool:
        return not self.problems


@contextlib.contextmanager
def _noting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except CorruptionError as error:
        problems.append(str(error))


def _check_rows(reader: Reader, snapshot: Snapshot, member: Member, segment: Segment) -> None:
    name = f"segment {segment.number}"
    held = segment.ids(reader)
    if not len(held) == len(segment.records(reader)) == segment.count:
        raise CorruptionError(f"{name}: the manifest, the ids and the vectors disagree on the number of rows")
    if not np.array_equal(ids.lookup_table(held), segment.lookup(reader)):
        raise CorruptionError(f"{name}: the lookup table disagrees with the ids")
    for span in member.spans():
        live = member.live_batch(reader, *span).ids
        places = [found.places for found in snapshot.locate(reader, live)]
        if places and (counts := np.bincount(np.concatenate(places))).max() > 1:
            raise CorruptionError(f"{name}: two live rows have the id {ids.decode_one(live, int(counts.argmax()))!r}")
    for _, _, slots in segment.head(reader).stripes:
        for slot in slots.values():
            if slot >= 0:
                reader.get(values.segment_key(segment.number, f"column.{slot:06d}"))


def _check_postings(reader: Reader, segment: Segment, engine: AnyEngine) -> None:
    if shape := segment.shape(reader):
        _, parts = engine.build(segment.records(reader), shape)
        for name, part in parts:
            if not np.array_equal(part.view(np.uint8), segment.postings(reader, name)):
                raise CorruptionError(f"segment {segment.number}: the posting lists {name!r} disagree with the vectors")


def _check_segment(reader: Reader, snapshot: Snapshot, member: Member, segment: Segment, codec: Codec) -> list[str]:
    of_rows: list[str] = []
    of_postings: list[str] = []
    for key in reader.keys(values.segment_key(segment.number)):
        with _noting(of_postings if key[9:].startswith((b"index.", b"text.", b"ids.hashes")) else of_rows):
            reader.get(key)
    with _noting(of_rows):
        _check_rows(reader, snapshot, member, segment)
    if not of_rows and not of_postings:
        with _noting(of_postings):
            _check_postings(reader, segment, codec.engine)
    return of_rows + [f"{problem}; `compact --rebuild` repairs posting lists" for problem in of_postings]


def _list_kept(reader: Reader, present: Snapshot, problems: list[str]) -> Iterator[Snapshot]:
    """Yield versions that between them have all rows that are kept."""
    yield present
    with _noting(problems):
        list(log.read(reader, present.manifest.version))
        for key in reader.keys(values.OLD_NOTES):
            reader.get(key)
    with _noting(problems):
        last_held = (entry.deaths[-1][0] - 1 for entry in present.manifest.buried)
        for version in {*versions.read_tags(reader).values(), *last_held}:
            yield versions.load(reader, present, version)


def verify(store: Store, new_codec: NewCodec) -> Verification:
    problems: list[str] = []
    with _noting(problems):
        if unsound := store.check_structure():
            return Verification(unsound)
        reader, present = store.read(afresh=True)
        with reader:
            checked, done = set[int](), 0
            for snapshot in list(_list_kept(reader, present, problems)):
                codec = new_codec(snapshot.settings(reader))
                with _noting(problems):
                    snapshot.fields(reader)
                for member, segment in zip(snapshot.members, snapshot.segments, strict=True):
                    if segment.number not in checked:
                        checked.add(segment.number)
                        problems += _check_segment(reader, snapshot, member, segment, codec)
                        done += member.live
                        progress.report("verifying", done, max(done, len(present)))
    return Verification(list(dict.fromkeys(problems)))
