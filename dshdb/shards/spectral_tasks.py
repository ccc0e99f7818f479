"""Spectra on their way to a shard, and what the shard does with them."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

from dshdb.base import metadata
from dshdb.shards.delivery import Pieces
from dshdb.spectra import Spectrum, Summary
from dshdb.spectra.engine import encoding
from dshdb.spectra.engine.table import SpectrumTable
from dshdb.spectra.io.read import ReadStats, ShardStream
from dshdb.spectra.metadata.normalize import ParsedMetadata
from dshdb.spectra.spectrum import assembled, fields_of, first_reading, from_stored, history_of, to_metadata
from dshdb.storage import values


def pack(spectra: list[Spectrum]) -> bytes:
    rows = metadata.encode(list(map(to_metadata, spectra))).tolist()
    raws = encoding.pack_peaks(spectra).tolist()
    return values.pack(
        [
            (one.id, raw, row, history_of(one), first_reading(one))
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


def put(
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
