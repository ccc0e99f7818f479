"""Spectra in shards."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from dshdb.base import metadata
from dshdb.base.errors import warn
from dshdb.base.output import PathLike
from dshdb.core.filters import Checked
from dshdb.core.table import TIMEOUT
from dshdb.shards import collection, tasks
from dshdb.shards.collection import Folders, ShardSet
from dshdb.shards.runners import Client, Workers
from dshdb.shards.tasks import Pieces, StagedWrite
from dshdb.spectra import Library, SpectralModel, Spectrum, Summary
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.table import SpectrumTable
from dshdb.spectra.ingest import apply, keys, overrides
from dshdb.spectra.ingest.plan import Mode
from dshdb.spectra.io.read import DAMAGED, ReadStats, ShardStream, get_read_stats, iter_whole_spectra
from dshdb.spectra.library import BaseLibrary
from dshdb.spectra.metadata.normalize import ParsedMetadata
from dshdb.spectra.spectrum import (
    assembled,
    chunks,
    fields_of,
    from_stored,
    get_first_reading,
    history_of,
    to_metadata,
)
from dshdb.storage import ids as id_bytes
from dshdb.storage import values


def _pack(spectra: list[Spectrum]) -> bytes:
    rows = metadata.encode(list(map(to_metadata, spectra))).tolist()
    raws = encoding.pack_peaks(spectra).tolist()
    return values.pack(
        [
            (one.id, raw, row, history_of(one), get_first_reading(one))
            for one, raw, row in zip(spectra, raws, rows, strict=True)
        ]
    )


def _unpack(pieces: Pieces) -> Iterator[Spectrum]:
    for piece in pieces():
        for id, raw, row, history, first in values.unpack(piece):
            stored = from_stored(*encoding.unpack_peaks(raw), id, metadata.decode(row), history)
            yield assembled(stored.mz, stored.intensity, fields_of(stored), first and ParsedMetadata(*first), history)


class Outcome(NamedTuple):
    summary: Summary
    warnings: list[str]  # a worker's would not reach the user


def _put_on_shard(
    shard: SpectrumTable,
    pieces: Pieces,
    call: Callable[[SpectrumTable, ShardStream], Summary],
    account: ReadStats,
    remote: bool,
) -> Outcome:
    part = ShardStream(lambda: _unpack(pieces), account)
    if not remote:
        return Outcome(call(shard, part), [])
    with warnings.catch_warnings(record=True, action="always") as caught:
        summary = call(shard, part)
    return Outcome(summary, [str(warning.message) for warning in caught or ()])


class ShardedLibrary(BaseLibrary):
    """Spectra in many folders, with the methods of `dshdb.spectra.Library` but for `path`, `explain` and `evaluate`."""

    def __init__(self, shards: ShardSet[SpectrumTable]) -> None:
        super().__init__(shards)
        self._set = shards

    def _rounds(self, spectra: object, counted: list[int]) -> Iterator[dict[int, bytes]]:
        for chunk in chunks(iter_whole_spectra(spectra)):
            counted.append(len(chunk))
            parts = self._set.split(id_bytes.decode(id_bytes.encode(map(keys.plain_id, chunk))))
            yield {number: _pack([chunk[at] for at in places]) for number, places in parts.items()}

    def _apply(
        self,
        staged_writes: Mapping[int, StagedWrite],
        call: Callable[[SpectrumTable, ShardStream], Summary],
        account: ReadStats,
        *,
        writing: bool = True,
    ) -> Summary:
        """Each shard learns what the stream has seen, and the counts of that are added once."""
        told = account._replace(skipped=Counter({DAMAGED: account.skipped[DAMAGED]}))
        task = partial(_put_on_shard, call=call, account=told, remote=self._set.is_remote)
        work = {number: partial(tasks.run_staged, staged=staged, task=task) for number, staged in staged_writes.items()}
        outcomes = self._set.run(work, writing=writing).values()
        for message in dict.fromkeys(message for outcome in outcomes for message in outcome.warnings):
            warn(message)
        summary = sum((outcome.summary for outcome in outcomes), Summary())
        del summary.reasons[DAMAGED]
        summary.reasons += account.skipped
        return summary

    def _for_all(self, staged_writes: Mapping[int, StagedWrite]) -> dict[int, StagedWrite]:
        return {number: staged_writes.get(number, StagedWrite("")) for number in range(len(self._set.shards))}

    def _put(self, spectra: object, origin: str | None, mode: Mode, max_removed: float, dry_run: bool) -> Summary:
        counted: list[int] = []
        put = partial(SpectrumTable.put, origin=origin, mode=mode)
        with self._set.stage(self._rounds(spectra, counted), writing=not dry_run) as staged_writes:
            stats = get_read_stats(spectra)
            if mode is not Mode.SYNC:
                return self._apply(self._for_all(staged_writes) if stats.withdrawn else staged_writes, put, stats)
            stats = stats._replace(elsewhere=sum(counted))
            apply.require_whole(stats, sum(counted))
            staged_writes = self._for_all(staged_writes)
            # Every refusal must come before the first shard commits.
            summary = self._apply(
                staged_writes, partial(SpectrumTable.preview_sync, origin=origin), stats, writing=False
            )
            if dry_run:
                return summary
            rows = sum(self._set.map(lambda table: table.count(Checked({overrides.ORIGIN: origin}))))
            apply.require_few_removals(summary, origin or "", rows, max_removed)
            return self._apply(staged_writes, put, stats)


def create_library(
    folders: Folders,
    tolerance: str | None = None,
    *,
    model: SpectralModel | None = None,
    ionization: str | None = None,
    client: "Client | None" = None,
    workers: Workers = None,
) -> ShardedLibrary:
    """Make a library with a shard in each folder. The arguments are those of `create` and `Library.create`."""
    creator = partial(Library.create, tolerance=tolerance, model=model, ionization=ionization)
    return open_library(collection.create(folders, creator, client, workers), client=client, workers=workers)


def open_library(
    folders: Folders | PathLike,
    *,
    client: "Client | None" = None,
    workers: Workers = None,
    readonly: bool = False,
    immutable: bool = False,
    timeout: float = TIMEOUT,
    at: str | None = None,
) -> ShardedLibrary:
    """Open all the shards of a library, given as their folders in any order, or as their parent folder."""
    opener = partial(
        SpectrumTable, readonly=readonly, immutable=immutable, timeout=timeout, at=collection.check_tag(at)
    )
    return ShardedLibrary(ShardSet(folders, opener, client, workers, readonly=readonly or immutable or at is not None))
