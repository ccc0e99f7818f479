"""The runs that `annotate` or `add_standards` is given: files, folders, spectra that are being read, or an archive."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from itertools import chain, islice
from pathlib import Path
from typing import Any

from dshdb.base.errors import InputError
from dshdb.spectra.annotate.run import Runs
from dshdb.spectra.io.read import Reading, get_read_stats, read, without_new_ids
from dshdb.spectra.spectrum import Spectrum, file_of, iter_spectra


def _name_run(spectrum: Spectrum) -> tuple[str, Spectrum]:
    fields = spectrum.metadata
    return str(file_of(spectrum) or fields.get("file") or fields.get("origin") or "spectra"), spectrum


def open_runs(given: object, open_archive: Callable[[Path], AbstractContextManager[Any]]) -> Runs:
    if isinstance(given, str | os.PathLike):
        given = [given]
    elif isinstance(given, Iterable) and not isinstance(given, Reading) and iter(given) is given:
        given = _peek(given)
    if not (isinstance(given, list | tuple | set) and all(isinstance(one, str | os.PathLike) for one in given)):
        spectra = without_new_ids(given)
        return Runs(map(_name_run, iter_spectra(spectra)), lambda: get_read_stats(spectra).files)
    if not given:
        raise InputError("at least one run is needed")
    paths = list(
        {Path(path).resolve(): Path(path) for path in (sorted(given) if isinstance(given, set) else given)}.values()
    )
    files: list[str] = []

    def read_all() -> Iterator[Spectrum]:
        for path in paths:
            if (path / "CURRENT").is_file() and any(path.glob("gen-*")):
                with open_archive(path) as archive:
                    yield from archive.rows()
            elif path.is_dir() and any(path.glob("*/SHARD")):
                raise InputError(f"{path} holds shards; open it with dshdb.shards.open_library, and pass that")
            else:
                yield from (reading := without_new_ids(read(path)))
                files.extend(get_read_stats(reading).files)

    return Runs(map(_name_run, read_all()), lambda: files)


def _peek(items: Any) -> object:
    """Return a list if an iterator, such as that of `Path.glob`, gives paths. Spectra go on streaming."""
    first = list(islice(items, 1))
    return [*first, *items] if all(isinstance(one, str | os.PathLike) for one in first) else chain(first, items)
