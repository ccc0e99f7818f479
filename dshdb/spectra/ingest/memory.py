"""What a library remembers of an origin between two syncs, so that a bad download costs it nothing."""

import zlib
from collections.abc import Container, Iterable
from pathlib import PurePath
from typing import Any

import numpy as np

from dshdb.base.errors import InputError
from dshdb.spectra.ingest import keys, overrides
from dshdb.spectra.io.read import ReadStats
from dshdb.spectra.metadata import aliases
from dshdb.spectra.spectrum import Spectrum, history_of

NOTE = "origins"
_DATA_ENDINGS = frozenset({".txt", ".json", ".jsonl", ".ms", ".jdx", ".dx", ".sdf", ".mat", ".tsv", ".csv"})


def _hash_names(names: Iterable[str], depth: int) -> list[int]:
    """The folders above are left out, since a new release of a source often has another name."""
    return [zlib.crc32("/".join(PurePath(name).parts[-depth:]).encode(errors="replace")) for name in names]


def _pack(hashes: Iterable[int]) -> bytes:
    return np.array(sorted(set(hashes)), "<u4").tobytes()


def without(note: dict[str, Any], ids: Container[object]) -> dict[str, Any]:
    return note | {"removed": {id: kept for id, kept in note.get("removed", {}).items() if id not in ids}}


class OriginMemory:
    """Hashes of the names of the files that gave rows and of those that gave none, and the corrections of removed
    rows."""

    def __init__(self, note: dict[str, Any] | None) -> None:
        self.note = dict(note or {})
        self._removed: dict[str, list[Any]] = dict(self.note.get("removed", {}))
        self._by_title = {(keys.without_hash(id), kept[0]): id for id, kept in self._removed.items()}

    def require_same_files(self, account: ReadStats) -> None:
        """Call this before removing rows. Without a memory, only an empty file or a web page is taken for a failure."""
        giving, silent = (set(np.frombuffer(self.note.get(key, b""), "<u4").tolist()) for key in ("giving", "silent"))
        for file in account.silent:
            if giving:
                has_failed = giving.issuperset(_hash_names([file.name], 1)) and silent.isdisjoint(
                    _hash_names([file.name], 2)
                )
            else:
                has_failed = file.is_blank and PurePath(file.name).suffix.lower() in _DATA_ENDINGS
            if has_failed:
                raise InputError(
                    f"{file.problem}, and its rows would be removed, so nothing was changed; download it again, or "
                    "delete it to remove them"
                )

    def keep(self, row: Spectrum) -> str:
        """Keep the corrections of a row that is removed, and return its id."""
        id, digest = str(row.id), keys.digest_peaks(row)
        if id in self._removed and self._removed[id][0] != digest:  # another spectrum had this title as its id
            earlier = self._removed[id]
            self._removed[f"{keys.without_hash(id)}#{earlier[0][:8].hex()}"] = earlier
        self._removed[id] = [digest, *overrides.keep_corrections(row)]
        return id

    def revive(self, id: str, spectrum: Spectrum) -> tuple[Spectrum, list[str]]:
        """Return a new row with the corrections that it had, and the conflicts.

        Only an accession is the same row for certain. Spectra can share a title, and which has it as its id varies.
        """
        if not self._removed or history_of(spectrum):
            return spectrum, []
        if id not in self._removed or id != aliases.find_accession(spectrum.metadata):
            digest = keys.digest_peaks(spectrum)
            if id not in self._removed or self._removed[id][0] != digest:
                id = self._by_title.get((keys.without_hash(id), digest), "")
        if id not in self._removed:
            return spectrum, []
        _, fields, history = self._removed.pop(id)
        return overrides.revive(spectrum, fields, history)

    def finish(self, account: ReadStats) -> None:
        self.note["removed"] = self._removed
        if account.files:
            self.note["giving"] = _pack(_hash_names(account.files, 1))
            self.note["silent"] = _pack(_hash_names((file.name for file in account.silent), 2))
