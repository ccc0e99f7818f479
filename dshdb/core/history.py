"""Comparing versions, going back to one, naming one, and the digest that identifies one's content."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dshdb.base import metadata, progress
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError, StateError
from dshdb.base.metadata import Metadata
from dshdb.core import results
from dshdb.core.codec import CALIBRATION, Codec, NewCodec
from dshdb.core.transaction import Transaction
from dshdb.storage import ids as id_bytes
from dshdb.storage import log, values, versions
from dshdb.storage.ids import Id
from dshdb.storage.log import Commit
from dshdb.storage.reader import Reader
from dshdb.storage.rows import Batch, SegmentRows
from dshdb.storage.snapshot import Member, Snapshot
from dshdb.storage.store import Store, Writer
from dshdb.storage.values import Version

if TYPE_CHECKING:
    from pandas import DataFrame

At = int | str  # a version, by its number or by a tag
Selected = list[tuple[SegmentRows, Array]]  # some rows of each of some segments

_TAG_CHARACTERS, _MESSAGE_CHARACTERS = 200, 10_000
_GATHERED_BYTES = 1 << 23


class Past:
    """The version that a handle was opened at. It stays readable for as long as it is kept, whatever is committed."""

    def __init__(self, reader: Reader, head: Snapshot, at: At, new_codec: NewCodec) -> None:
        self._version = versions.resolve(reader, head, at)
        self._line = self._read_line(reader)
        self.codec: Any = new_codec(self.select(reader, head).settings(reader))

    def _read_line(self, reader: Reader) -> Commit | None:
        return next(log.read(reader, self._version), None)

    def select(self, reader: Reader, head: Snapshot) -> Snapshot:
        def load() -> Snapshot:
            if self._read_line(reader) != self._line:
                raise StateError(f"a backup has been restored, which has another version {self._version}")
            return versions.load(reader, head, self._version)

        return head.cache.get(reader, self, load)

    def read(self, store: Store) -> tuple[Reader, Snapshot]:
        reader, head = store.read()
        try:
            return reader, self.select(reader, head)
        except BaseException as error:
            reader.close(error)
            raise


def read_hashes(reader: Reader, rows: SegmentRows, codec: Codec) -> Array:
    """Return each row's hash. Small segments, short rows and earlier formats have none stored."""
    if (stored := rows.find_part(reader, "ids.hashes")) is not None:
        return np.frombuffer(stored, "<u8")
    parts = (codec.hash_rows(rows.batch(reader, *span)) for span in Member(rows).spans())
    return rows.cache.get(reader, "hashes", lambda: np.concatenate(list(parts)))


def _shorten(document: object) -> bytes:
    return hashlib.sha256(values.pack(document)).digest()


class ContentSum(NamedTuple):
    """One folder's part of a digest."""

    rows: int  # the sum of their hashes, which no order and no division into segments or shards changes
    settings: bytes
    calibration: bytes

    @staticmethod
    def read(reader: Reader, snapshot: Snapshot, codec: Codec) -> "ContentSum":
        def add_up(member: Member) -> int:
            hashes = read_hashes(reader, member.rows, codec)
            return member.cache.get(reader, ContentSum, lambda: int(hashes[member.mask()].sum()))

        def read() -> ContentSum:
            calibration = snapshot.notes(reader).get(CALIBRATION)
            packed = _shorten(calibration) if calibration else b""
            return ContentSum(sum(map(add_up, snapshot.members)), _shorten(codec.describe_content()), packed)

        return snapshot.cache.get(reader, ContentSum, read)


def to_digest(parts: Sequence[ContentSum]) -> str:
    total = sum(part.rows for part in parts) % (1 << 64)
    calibration = max(part.calibration for part in parts)  # only one shard has it
    return hashlib.sha256(total.to_bytes(8, "little") + parts[0].settings + calibration).hexdigest()[:16]


def _list_unshared(one: Snapshot, other: Snapshot) -> Selected:
    theirs = {member.rows: member for member in other.members}
    found = []
    for member in one.members:
        if (same := theirs.get(member.rows)) is not member:
            found.append((member.rows, np.flatnonzero(member.mask() & ~same.mask() if same else member.mask())))
    return [(rows, chosen) for rows, chosen in found if len(chosen)]


def compare(reader: Reader, old: Snapshot, new: Snapshot, codec: Codec) -> tuple[Selected, Selected]:
    """Return the rows that only the old version has as they are, and those that only the new one has."""
    sides = _list_unshared(old, new), _list_unshared(new, old)
    hashes = [[read_hashes(reader, rows, codec)[chosen] for rows, chosen in side] for side in sides]

    def drop_equal(side: Selected, own: list[Array], others: list[Array]) -> Selected:
        if not others:
            return side
        known = np.sort(np.concatenate(others))
        is_other = (known.take(known.searchsorted(some), mode="clip") != some for some in own)
        return [(rows, chosen[mask]) for (rows, chosen), mask in zip(side, is_other, strict=True)]

    return drop_equal(sides[0], hashes[0], hashes[1]), drop_equal(sides[1], hashes[1], hashes[0])


def gather(reader: Reader, selected: Selected) -> Iterator[Batch]:
    for rows, chosen in selected:
        step = max(1, _GATHERED_BYTES * rows.count // rows.size)
        for first in range(0, len(chosen), step):
            yield rows.gather(reader, chosen[first : first + step])
            progress.report("reading rows", min(first + step, len(chosen)), len(chosen))


class Difference(NamedTuple):
    """A `field` of the row `id`, `before` and `after`. None stands for no value. A row that was added or removed has
    the field "(row)", with True and False, and one with another vector or other peaks the field "(vector)"."""

    id: Id
    field: str
    before: Any
    after: Any


@dataclass(frozen=True, repr=False)
class Changes:
    """What differs between two versions: the sorted ids of the rows that were `added`, `removed` and `changed`.

    Iterating gives a tuple with `id`, `field`, `before` and `after` for each difference.
    """

    added: list[Id]
    removed: list[Id]
    changed: list[Id]
    _fields: list[Difference]

    def __iter__(self) -> Iterator[Difference]:
        yield from self._fields
        yield from (Difference(id, ROW, False, True) for id in self.added)
        yield from (Difference(id, ROW, True, False) for id in self.removed)

    def __bool__(self) -> bool:
        return bool(self.added or self.removed or self.changed)

    def __str__(self) -> str:
        return f"added {len(self.added):,}, removed {len(self.removed):,}, changed {len(self.changed):,}"

    def __repr__(self) -> str:
        return f"<Changes: {self}>"

    def to_pandas(self) -> "DataFrame":
        """Return a DataFrame with the columns id, field, before and after."""
        return results.to_frame([one._asdict() for one in self], Difference._fields, dtype=object)


ROW, VECTOR = "(row)", "(vector)"


def join_changes(parts: Sequence[Changes]) -> Changes:
    added, removed, changed, fields = (
        chain(*same) for same in zip(*(vars(one).values() for one in parts), strict=True)
    )
    return Changes(sorted(added), sorted(removed), sorted(changed), sorted(fields, key=lambda one: one.id))


def compare_fields(id: Id, old: Metadata, new: Metadata) -> Iterator[Difference]:
    for field in old | new:
        if field not in old or field not in new or values.pack(old[field]) != values.pack(new[field]):
            yield Difference(id, field, old.get(field), new.get(field))


def list_changes(reader: Reader, old: Snapshot, new: Snapshot, codec: Codec) -> Changes:
    sides = compare(reader, old, new, codec)
    names = [[id_bytes.decode(rows.ids(reader).take(chosen)) for rows, chosen in side] for side in sides]
    gone, come = (set(chain(*some)) for some in names)

    def read_changed(side: Selected, ids: list[list[Id]], others: set[Id]) -> dict[Id, tuple[int, bytes]]:
        both = [(rows, chosen[[id in others for id in own]]) for (rows, chosen), own in zip(side, ids, strict=True)]
        found: dict[Id, tuple[int, bytes]] = {}
        for batch in gather(reader, both):
            contents = map(hash, batch.records.between(*codec.locate_content(batch.records)))
            found.update(
                zip(id_bytes.decode(batch.ids), zip(contents, batch.metadata.tolist(), strict=True), strict=True)
            )
        return found

    before, after = read_changed(sides[0], names[0], come), read_changed(sides[1], names[1], gone)
    fields: list[Difference] = []
    for id in sorted(before):
        if before[id][0] != after[id][0]:
            fields.append(Difference(id, VECTOR, None, None))
        if before[id][1] != after[id][1]:
            fields += compare_fields(id, metadata.decode(before[id][1]), metadata.decode(after[id][1]))
    return Changes(sorted(come - gone), sorted(gone - come), sorted(before), fields)


def revert(transaction: Transaction, at: At, noted: Iterable[str]) -> None:
    """Make the rows, and the notes with these names, what they were."""
    codec, (reader, present) = transaction.codec, transaction.read()
    with reader:
        old = versions.load(reader, transaction.writer.snapshot, at)
        has_same_settings = old.settings(reader) == codec.settings
        gone, back = compare(reader, present, old, codec)
        for rows, chosen in gone:
            transaction.remove_rows(rows, chosen)
        for batch in gather(reader, back):
            transaction.append(batch if has_same_settings else codec.recode(batch))
        then, now = old.notes(reader), present.notes(reader)
    for name in noted:
        if then.get(name) != now.get(name):
            transaction.note(name, then.get(name))


def check_message(message: object) -> str | None:
    if message is None or (isinstance(message, str) and len(message) <= _MESSAGE_CHARACTERS and _is_unicode(message)):
        return message
    raise InputError(f"a message is text of up to {_MESSAGE_CHARACTERS:,} characters, not {message!r:.100}")


def _is_unicode(text: str) -> bool:
    return text.encode(errors="replace").decode() == text


def check_tag(name: object) -> str:
    """A name that is a number could not be told from a version on the command line."""
    if (
        not isinstance(name, str)
        or not 0 < len(name) <= _TAG_CHARACTERS
        or not name.isprintable()
        or name != name.strip()
    ):
        raise InputError(
            f"a tag is one line of up to {_TAG_CHARACTERS} characters, without outer spaces, not {name!r:.300}"
        )
    if name.isdecimal() or name.startswith("-"):
        raise InputError(f"a tag cannot be a number or start with a dash; write it as in v{name.lstrip('-')}")
    return name


def add_tag(writer: Writer, name: str, at: At | None) -> int:
    manifest = writer.snapshot.manifest
    with writer.reader() as reader:
        tags = versions.read_tags(reader)
        view = versions.load(reader, writer.snapshot, manifest.version if at is None else at)
    if tags.get(name) == (version := view.manifest.version):
        return version
    if name in tags:
        raise InputError(f"the tag {name!r} exists, for version {tags[name]}; untag (tag --remove) frees the name")
    writer.raise_format()
    with writer.staging() as stage:
        with writer.reader() as reader:
            masks = (member.mask() for member in view.members)
            versions.stage_tag(stage, reader, view, list(zip(view.manifest.entries, masks, strict=True)))
        stage.set(values.TAGS, values.pack(tags | {name: version}))
        tagged = sorted({*manifest.tagged, *(entry.whole() for entry in view.manifest.entries)})
        first = Version(0, sum(member.live_size for member in view.members))
        stage.publish(manifest._replace(tagged=tuple(tagged), versions=manifest.versions or (first,)))
    return version


def remove_tag(writer: Writer, name: str) -> bool:
    """Return whether there was such a tag."""
    with writer.reader() as reader:
        tags = versions.read_tags(reader)
        if (version := tags.pop(name, None)) is None:
            return False
        tagged = {entry for other in set(tags.values()) for entry in versions.list_tagged(reader, other)}
    with writer.staging() as stage:
        stage.set(values.TAGS, values.pack(tags))
        if version not in tags.values():
            stage.drop(values.version_key(values.TAG, version))
        stage.publish(writer.snapshot.manifest._replace(tagged=tuple(sorted(tagged))))
    return True


def count_held(reader: Reader, present: Snapshot, codec: Codec) -> dict[str, int]:
    """Return how many rows each tag has that have been deleted or replaced since."""
    counts = {}
    for name in versions.read_tags(reader):
        held, _ = compare(reader, versions.load(reader, present, name), present, codec)
        counts[name] = sum(len(chosen) for _, chosen in held)
    return counts
