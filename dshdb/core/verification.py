"""`verify`: read everything again from disk, and check that the parts agree."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dshdb.base import progress
from dshdb.base.errors import CorruptionError
from dshdb.core.codec import Codec, Settings
from dshdb.index.engine import AnyEngine
from dshdb.storage import ids, values
from dshdb.storage.reader import Reader
from dshdb.storage.segment import Segment
from dshdb.storage.snapshot import Member, Snapshot
from dshdb.storage.store import Store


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


def _check_segment(
    reader: Reader, snapshot: Snapshot, member: Member, segment: Segment, engine: AnyEngine
) -> list[str]:
    of_rows: list[str] = []
    of_postings: list[str] = []
    for key in reader.keys(values.segment_key(segment.number)):
        with _noting(of_postings if key[9:].startswith(b"index.") else of_rows):
            reader.get(key)
    with _noting(of_rows):
        _check_rows(reader, snapshot, member, segment)
    if not of_rows and not of_postings:
        with _noting(of_postings):
            _check_postings(reader, segment, engine)
    return of_rows + [f"{problem}; `compact --rebuild` repairs posting lists" for problem in of_postings]


def verify(store: Store, codec_of: Callable[[Settings], Codec]) -> Verification:
    problems: list[str] = []
    with _noting(problems):
        if unsound := store.check_structure():
            return Verification(unsound)
        reader, snapshot = store.read(afresh=True)
        with reader:
            engine = codec_of(values.unpack(reader.get(values.SETTINGS))).engine
            with _noting(problems):
                snapshot.fields(reader)
            done = 0
            for member, segment in zip(snapshot.members, snapshot.segments, strict=True):
                problems += _check_segment(reader, snapshot, member, segment, engine)
                done += member.live
                progress.report("verifying", done, len(snapshot))
    return Verification(list(dict.fromkeys(problems)))
