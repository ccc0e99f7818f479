"""From a command's files to spectra."""

import contextlib
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from dshdb.base.errors import Error, InputError
from dshdb.cli import terminal
from dshdb.cli.adapter import Inputs
from dshdb.cli.location import Target, is_database, library_at
from dshdb.spectra import Spectrum, read
from dshdb.spectra.io.read import get_read_stats
from dshdb.spectra.metadata import levels

_LOOKED_AT = 20_000  # spectra of a file


def _of_libraries(paths: list[Path], stack: contextlib.ExitStack) -> Iterator[Spectrum]:
    for path in paths:
        yield from stack.enter_context(library_at(Target(str(path)), "this source")).rows()


@contextlib.contextmanager
def read_spectra(inputs: Inputs) -> Iterator[Iterator[Spectrum]]:
    """Read the spectra of files, or of other libraries."""
    options = inputs.reading
    if not any(kinds := [is_database(file) for file in inputs.files]):
        yield read(
            *inputs.files,
            ms_level=options.level,
            skip_damaged=options.skip_damaged,
            isolation_target=options.isolation_target,
            time_unit=options.time_unit,
            encoding=options.text_encoding,
            ionization=options.ionization,
        )
    elif all(kinds):
        with contextlib.ExitStack() as stack:
            yield _of_libraries(inputs.files, stack)
    else:
        raise InputError("give either files or libraries, not both at once")


def says_ei(inputs: Inputs) -> bool:
    """Tell whether the first spectra of every file are all of electron ionisation. A pipe cannot be looked into."""
    if inputs.reading.ionization or not all(file.is_file() or file.is_dir() for file in inputs.files):
        return bool(inputs.reading.ionization)

    def check(file: Path) -> bool:
        with contextlib.suppress(Error), read_spectra(Inputs([file], inputs.reading)) as spectra:
            marks = (levels.is_electron_ionized(one.metadata) for one in islice(spectra, _LOOKED_AT))
            return next(marks, False) and all(marks)
        return False

    with warnings.catch_warnings(action="ignore"):  # the import itself gives them
        return all(map(check, inputs.files))


def read_queries(inputs: Inputs) -> Iterator[Spectrum]:
    """Read spectra as `read_spectra` does, and say at the end what was left out."""
    count = 0
    with read_spectra(inputs) as spectra:
        for spectrum in spectra:
            count += 1
            yield spectrum
    note_skipped(spectra, count)


def note_skipped(spectra: object, count: int) -> None:
    skipped = get_read_stats(spectra).skipped
    if skipped:
        reasons = ", ".join(f"{number:,} {reason}" for reason, number in skipped.items())
        terminal.note(f"{'skipped' if count else 'warning: skipped'} {skipped.total():,} ({reasons})")
    if not count:
        terminal.note("warning: no query is left" if skipped else "warning: there is no query")
