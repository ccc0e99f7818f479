"""Sparing a sync the reading of its files, if neither they nor the origin's rows have changed since the last one."""

import hashlib
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from dshdb.spectra.ingest.apply import RowStore
from dshdb.spectra.ingest.overrides import ORIGIN
from dshdb.spectra.ingest.report import DUPLICATE, Summary
from dshdb.spectra.io import archives
from dshdb.spectra.io.read import DAMAGED, ReadStats, get_unread_files, skip_files
from dshdb.spectra.provenance import find_version

NOTE = "sources"


class LastSync(NamedTuple):
    source: str  # a hash of the files, of how they were read, and of the release that read them
    rows: int  # a checksum of the origin's rows afterwards
    spectra: int
    skipped: dict[str, int]
    withdrawn: list[str]


class SourceFiles:
    """The files behind a stream that has not been started. Any other source has no `digest`."""

    def __init__(self, spectra: object) -> None:
        self._spectra = spectra
        self._paths, choices = get_unread_files(spectra) or ([], None)
        self._states = self._list_states()
        digest = hashlib.sha256(repr((find_version(), choices)).encode())
        try:
            for path, _, _ in self._states:
                with open(path, "rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest() + ascii(path.suffixes[-2:]).encode())
        except OSError:  # reading will say what is wrong
            self._states = []
        self.digest = digest.hexdigest() if self._states else None

    def _list_states(self) -> list[tuple[Path, int, int]]:
        inner = ([one.path for one in archives.list_folder(path)] if path.is_dir() else [path] for path in self._paths)
        files = [file for some in inner for file in some]
        if not all(map(Path.is_file, files)):
            return []
        return [(file, (status := file.stat()).st_size, status.st_mtime_ns) for file in files]

    def recall(self, notes: dict[str, Any], origin: str, rows: RowStore) -> Summary | None:
        """Return what a sync would, if it is known to change nothing."""
        if not (self.digest and origin in notes) or (last := LastSync(*notes[origin])).source != self.digest:
            return None
        if rows.get(last.withdrawn) or rows.checksum({ORIGIN: origin}) != last.rows:
            return None
        skip_files(self._spectra, last.skipped)
        return Summary(reasons=Counter({DUPLICATE: last.spectra}) + Counter(last.skipped))

    def describe(self, origin: str, rows: RowStore, spectra: int, stats: ReadStats) -> list[object] | None:
        """Return the note on a sync that has just been made, if it can be relied on."""
        if not self.digest or stats.skipped[DAMAGED] or self._list_states() != self._states:
            return None
        checksum = rows.checksum({ORIGIN: origin})
        return list(LastSync(self.digest, checksum, spectra, dict(stats.skipped), sorted(stats.withdrawn)))
