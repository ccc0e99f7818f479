"""Compaction, backup, restoring, and the figures that tell an admin when to compact."""

import contextlib
import errno
import shutil
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dshdb.base import progress
from dshdb.base.arrays import Ragged
from dshdb.base.errors import CorruptionError, InputError, StorageError
from dshdb.core import merge
from dshdb.core.codec import Codec, Settings
from dshdb.core.search import read_segment
from dshdb.storage import files, store, values
from dshdb.storage.features import Format
from dshdb.storage.folder import WITNESS, Current
from dshdb.storage.manifest import Manifest
from dshdb.storage.reader import Reader
from dshdb.storage.segment import Segment
from dshdb.storage.snapshot import Snapshot
from dshdb.storage.stage import Stage

Info = dict[str, Any]  # plain values, as JSON has them
_PART_NAMES = {"records": "vectors", "index": "postings", "ids": "ids", "metadata": "metadata", "column": "columns"}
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


def _copy(stage: Stage, reader: Reader, snapshot: Snapshot, codec: Codec) -> Manifest:
    store.first_values(stage, codec.settings, sorted(snapshot.fields(reader)), snapshot.notes(reader))
    entries = []
    for segment, entry in zip(snapshot.segments, snapshot.manifest.entries, strict=True):
        entries.append(stage.copy(reader, segment, entry))
        progress.report("copying segments", len(entries), len(snapshot.members))
    return Manifest(tuple(entries), id_type=snapshot.manifest.id_type)


def compact(
    writer: store.Writer, codec: Codec, *, rebuild: bool, recode: Callable[[Ragged], Ragged] | None = None
) -> None:
    """Write the live rows as a new generation with `codec`'s settings."""
    snapshot = writer.snapshot
    with writer.reader() as reader:
        needed = _live_bytes(reader, snapshot)
        fields = sorted(snapshot.fields(reader))
        notes = snapshot.notes(reader)
        same_settings = values.unpack(reader.get(values.SETTINGS)) == codec.settings
    _require_room(writer.environment.folder, needed, "compaction")

    def fill(stage: Stage) -> Manifest:
        if not rebuild and len(snapshot.members) == 1 and not snapshot.members[0].deleted_count:
            with writer.reader() as reader:
                return _copy(stage, reader, snapshot, codec)
        store.first_values(stage, codec.settings, fields, notes)
        entries = merge.write(stage, snapshot.members, codec.engine, writer.reader, recode)
        return Manifest(tuple(entries), id_type=snapshot.manifest.id_type)

    writer.replace_generation(fill, Format().require(() if same_settings else codec.required_features))


def _copier(reader: Reader, snapshot: Snapshot, codec: Codec, doing: str) -> store.Filler:
    def fill(stage: Stage) -> Manifest:
        copied = sum(_bytes_by_part(reader, segment).total() for segment in snapshot.segments)  # deleted rows too
        _require_room(stage.folder, _OVERHEAD + copied, doing)
        return _copy(stage, reader, snapshot, codec)

    return fill


def backup(reader: Reader, snapshot: Snapshot, codec: Codec, target: Path) -> None:
    if target.is_relative_to(reader.environment.folder.parent):
        raise InputError(f"the backup {target} must lie outside the database's folder")
    needed = Current.read(reader.environment.folder.parent).get_format()
    store.create(target, _copier(reader, snapshot, codec, "the backup"), needed)


def _require_same_layout(ours: Settings, theirs: Settings, backup: Path) -> None:
    """Open handles could not follow a change of these."""
    for name in ("kind", "length", "packed", "metric", "precision"):
        if ours.get(name) != theirs.get(name):
            raise InputError(
                f"{backup} is no backup of this database: its {name} is {theirs.get(name)!r}, not {ours.get(name)!r}"
            )


def restore(reader: Reader, snapshot: Snapshot, codec: Codec, target: Path, timeout: float) -> None:
    """Make `target` hold what the reader sees. It may be damaged, or may not exist."""
    source = reader.environment.folder.parent
    if source.is_relative_to(target):
        raise InputError(f"the backup {source} must lie outside the database's folder")
    fill = _copier(reader, snapshot, codec, "restoring")
    needed = Current.read(source).get_format()
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        store.create(target, fill, needed)
        return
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
            store.replace_damaged(target, fill, needed, timeout)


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
