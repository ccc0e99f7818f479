"""Compaction, backup, restoring, and the figures that tell an admin when to compact."""

import contextlib
import errno
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from dshdb.base import limits, metadata, progress
from dshdb.base.errors import CorruptionError, InputError, StorageError
from dshdb.core import merge
from dshdb.core.codec import Codec, Settings
from dshdb.core.search import read_segment
from dshdb.index.engine import AnyEngine
from dshdb.storage import features, files, ids, store, values
from dshdb.storage.features import Format
from dshdb.storage.folder import WITNESS, Current
from dshdb.storage.placement import MARKER, Marker
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch
from dshdb.storage.segment import Segment
from dshdb.storage.snapshot import Member, Snapshot
from dshdb.storage.stage import Stage
from dshdb.storage.store import Store
from dshdb.storage.values import Manifest

Info = dict[str, Any]  # plain values, as JSON has them
_PART_NAMES = {"records": "vectors", "index": "postings", "ids": "ids", "metadata": "metadata", "column": "columns"}
DECLARED = "declared"  # the note that lists the fields which were declared
_OVERHEAD = 1 << 16  # of LMDB's own pages in a fresh generation


def _bytes_by_part(reader: Reader, segment: Segment) -> Counter[str]:
    sizes = (Counter({_PART_NAMES[name]: size}) for name, size in segment.head(reader).sizes.items())
    return sum(sizes, Counter(vectors=segment.block_size))


def _live_bytes(reader: Reader, snapshot: Snapshot) -> int:
    """About what a compacted copy takes."""
    return _OVERHEAD + sum(
        _bytes_by_part(reader, member.rows).total() * member.live // member.rows.count
        for member in snapshot.members
        if isinstance(member.rows, Segment)
    )


def _require_room(where: Path, needed: int, doing: str) -> None:
    if (free := shutil.disk_usage(where).free) < 1.1 * needed:
        raise StorageError(
            errno.ENOSPC,
            f"the disk is full: {doing} needs room for about {1.1 * needed / 1e6:,.1f} MB, and {free / 1e6:,.1f} MB "
            "are free",
        )


def _list_holding_unset(reader: Reader, snapshot: Snapshot) -> set[Segment]:
    """Return the segments in which an earlier release has kept the values of unset fields."""
    return {
        segment
        for segment in snapshot.segments
        if any(metadata.erase_unset(rows) is not rows for rows in segment.list_metadata(reader))
    }


def _erase_unset(batch: Batch) -> Batch:
    return batch._replace(metadata=metadata.erase_unset(batch.metadata))


def _list_fields(reader: Reader, snapshot: Snapshot, own: Iterable[str] | None) -> list[str]:
    """Names that no row has any more stay known, so that filters on them still work, unless there are very many."""
    fields = snapshot.fields(reader)
    if own is None or len(fields) <= limits.FIELDS // 100:
        return sorted(fields)
    used = {*own, *snapshot.notes(reader).get(DECLARED, ())}
    for member in snapshot.members:
        for span in member.spans():
            used.update(chain.from_iterable(map(metadata.decode, member.live_batch(reader, *span).metadata.tolist())))
    return sorted(fields & used)


def compact(
    writer: store.Writer,
    codec: Codec,
    *,
    rebuild: bool,
    recode: Callable[[Batch], Batch] = lambda batch: batch,
    own_fields: Iterable[str] | None = None,
) -> None:
    """Write the live rows as a new generation with `codec`'s settings. With `own_fields`, other unused names may go."""
    snapshot = writer.snapshot
    with writer.reader() as reader:
        needed = _live_bytes(reader, snapshot)
        fields = _list_fields(reader, snapshot, own_fields)
        notes = snapshot.notes(reader)
        same_settings = values.unpack(reader.get(values.SETTINGS)) == codec.settings
        must_erase = bool(_list_holding_unset(reader, snapshot))
    _require_room(writer.environment.folder, needed, "compaction")

    def fill(stage: Stage) -> Manifest:
        store.first_values(stage, codec.settings, fields, notes)
        if not (rebuild or must_erase) and len(snapshot.members) == 1 and not snapshot.members[0].deleted_count:
            with writer.reader() as reader:
                entries = [stage.copy(reader, snapshot.segments[0], snapshot.manifest.entries[0])]
        else:
            convert = (lambda batch: _erase_unset(recode(batch))) if must_erase else recode
            entries = merge.write(stage, snapshot.members, codec.engine, writer.reader, convert)
        return Manifest(tuple(entries), id_type=snapshot.manifest.id_type)

    required = Format().require(() if same_settings else codec.required_features)
    writer.replace_generation(fill, required.require([features.ERASED] * must_erase))


def _plan_copy(reader: Reader, snapshot: Snapshot, codec: Codec, doing: str) -> tuple[store.Filler, Format]:
    """A copy has nothing that was deleted or unset. Segments that hold no such thing are taken as they are."""
    holding = _list_holding_unset(reader, snapshot)
    needed = Current.read(reader.environment.folder.parent).get_format().require([features.ERASED] * bool(holding))

    def fill(stage: Stage) -> Manifest:
        _require_room(stage.folder, _live_bytes(reader, snapshot), doing)
        store.first_values(stage, codec.settings, sorted(snapshot.fields(reader)), snapshot.notes(reader))
        entries = []
        for member, segment, entry in zip(snapshot.members, snapshot.segments, snapshot.manifest.entries, strict=True):
            if member.deleted_count or segment in holding:
                entries += merge.write(
                    stage, [member], codec.engine, lambda: contextlib.nullcontext(reader), _erase_unset
                )
            else:
                entries.append(stage.copy(reader, segment, entry))
            progress.report("copying segments", len(entries), len(snapshot.members))
        return Manifest(tuple(entries), id_type=snapshot.manifest.id_type)

    return fill, needed


def _create_copy(source: Path, target: Path, fill: store.Filler, needed: Format) -> None:
    """`source` is a generation. The copy of a shard is that shard."""
    store.create(target, fill, needed, like=source)
    if (source.parent / MARKER).exists():
        Marker.read(source.parent).write(target)


def backup(reader: Reader, snapshot: Snapshot, codec: Codec, target: Path) -> None:
    if target.is_relative_to(reader.environment.folder.parent):
        raise InputError(f"the backup {target} must lie outside the database's folder")
    _create_copy(reader.environment.folder, target, *_plan_copy(reader, snapshot, codec, "the backup"))


def _require_same_shard(reader: Reader, snapshot: Snapshot, target: Path) -> None:
    source = reader.environment.folder.parent
    theirs = Marker.read(source) if (source / MARKER).exists() else None
    try:
        ours = Marker.read(target) if (target / MARKER).exists() else None
    except CorruptionError:
        if theirs is None:
            raise
        return theirs.write(target)
    if theirs is None and ours is not None:  # before release 4, the backup of one shard did not say so
        some = (ids.decode(member.rows.ids(reader)) for member in snapshot.members)
        if all((ours.places_of(held) == ours.place).all() for held in some):
            return
    if ours != theirs:
        kind = "no shard" if theirs is None else f"the shard {theirs.place} of the collection {theirs.collection}"
        raise InputError(f"{source} is the backup of {kind}, and {target} is not that; rows would be lost")


def _require_same_layout(ours: Settings, theirs: Settings, backup: Path) -> None:
    """Open handles could not follow a change of these. Floats may come from a model of another length."""
    for name in ("kind", "packed", "metric", "precision", *["length"] * (ours["kind"] != "float")):
        if ours.get(name) != theirs.get(name):
            raise InputError(
                f"{backup} is no backup of this database: its {name} is {theirs.get(name)!r}, not {ours.get(name)!r}"
            )


def restore(reader: Reader, snapshot: Snapshot, codec: Codec, target: Path, timeout: float) -> None:
    """Make `target` hold what the reader sees. It may be damaged, or may not exist."""
    source = reader.environment.folder.parent
    if source.is_relative_to(target):
        raise InputError(f"the backup {source} must lie outside the database's folder")
    fill, needed = _plan_copy(reader, snapshot, codec, "restoring")
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return _create_copy(reader.environment.folder, target, fill, needed)
    _require_same_shard(reader, snapshot, target)
    with contextlib.ExitStack() as stack:
        try:
            old = store.Store(target, readonly=False, immutable=False, timeout=timeout)
            stack.callback(old.close)
            if writer := None if old.check_structure() else stack.enter_context(old.writing()):
                with writer.reader() as own:
                    _require_same_layout(values.unpack(own.get(values.SETTINGS)), codec.settings, source)
        except CorruptionError:
            if not any(target.glob("gen-*")) and not (target / WITNESS).exists():
                raise
            writer = None
        if writer:
            writer.replace_generation(fill, needed)
        else:
            store.replace_damaged(target, fill, needed, timeout, reader.environment.folder)


def info(reader: Reader, snapshot: Snapshot, codec: Codec) -> Info:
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
        "rows": len(snapshot),
        "deleted": sum(member.deleted_count for member in snapshot.members),
        "fields": sorted(snapshot.fields(reader)),
        "segments": segments,
        "bytes": sizes | {"other": max(total - parts.total(), 0), "total": total},
        "reclaimable_bytes": max(total - _live_bytes(reader, snapshot), 0),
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
