"""From a command's files to spectra."""

import contextlib
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import typer

from dshdb.base import textfile
from dshdb.base.errors import Error, InputError
from dshdb.cli import arguments, terminal
from dshdb.cli.arguments import Inputs
from dshdb.cli.connect import Target, connect, connect_library, is_database
from dshdb.spectra import Library, Spectrum, read
from dshdb.spectra.chemistry import resolution
from dshdb.spectra.io import transitions
from dshdb.spectra.io.read import get_read_stats
from dshdb.spectra.metadata import implied
from dshdb.storage import folder as storage
from dshdb.vectors.database import BaseDatabase

_LOOKED_AT, _PIECE = 20_000, 1000  # spectra of a file, and of those at a time
_LOW_RESOLUTION = "0.5 Da"
_CREATION_SECONDS = 5.0  # for which a library that another process is making is waited for
_VECTOR_ENDINGS = (".npy", ".npz", ".csv", ".tsv", ".bin", ".hex", ".parquet", ".arrow", ".fps", ".vec")


def _of_libraries(paths: list[Path], stack: contextlib.ExitStack) -> Iterator[Spectrum]:
    for path in paths:
        yield from stack.enter_context(connect_library(Target(str(path)), "this source")).rows()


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
            ion_mode=options.ion_mode and str(options.ion_mode),
        )
    elif all(kinds):
        with contextlib.ExitStack() as stack:
            yield _of_libraries(inputs.files, stack)
    else:
        raise InputError("give either files or libraries, not both at once")


def _list_pieces(inputs: Inputs) -> Iterator[list[Spectrum]]:
    """Yield the first spectra of each file. A short piece is filled up with the spectra before it."""
    piece: list[Spectrum] = []
    for file in inputs.files:
        with read_spectra(Inputs([file], inputs.reading)) as spectra:
            first = islice(spectra, _LOOKED_AT)
            while more := list(islice(first, _PIECE)):
                yield (piece := (piece + more)[-_PIECE:])


def choose_form(inputs: Inputs) -> tuple[str | None, str | None]:
    """Return the ionisation and the tolerance that suit a new library. Every piece must agree, since libraries are
    often sorted by laboratory. A pipe cannot be looked into."""
    if inputs.reading.ionization or not all(file.is_file() or file.is_dir() for file in inputs.files):
        return inputs.reading.ionization and "EI", None
    is_ei = is_low = None
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Error):  # the import itself gives those
        for piece in _list_pieces(inputs):
            is_ei = is_ei is not False and all(implied.is_electron_ionized(one.metadata) for one in piece)
            is_low = is_low is not False and resolution.are_low_resolution(piece)
            if not (is_ei or is_low):
                break
    if is_ei or not is_low:
        return "EI" if is_ei else None, None
    terminal.note(f"the spectra are of low resolution, so the tolerance is {_LOW_RESOLUTION}; --tolerance sets another")
    return None, _LOW_RESOLUTION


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


def _holds_vectors(file: Path) -> bool:
    if is_database(file):
        with connect(Target(str(file))) as handle:
            return isinstance(handle, BaseDatabase)
    if textfile.ending_of(file) in (".csv", ".tsv") and file.is_file():
        with textfile.open_binary(file) as stream:
            return not transitions.is_table(next(textfile.blocks(file, stream, "latin-1"), ""))
    return textfile.ending_of(file) in _VECTOR_ENDINGS


@contextlib.contextmanager
def library_if_absent(at: Target, inputs: Inputs, tolerance: str | None, *, keep: bool = True) -> Iterator[None]:
    """Make a library for an import, and remove it if that fails. A copy of another library gets its model, and
    otherwise the spectra decide."""
    arguments.check_tolerance(tolerance)
    db, files = at.db, inputs.files
    folder = Path(db)
    existed = folder.exists()
    if at.shard_folders() or (existed and (folder.is_file() or any(folder.iterdir()))):
        storage.wait_until_created(folder, _CREATION_SECONDS)
        if tolerance is not None:
            with connect(at) as handle:
                if handle.info().get("tolerance") != arguments.check_tolerance(tolerance):
                    raise typer.BadParameter(
                        f"{db} exists, and a tolerance is set when a library is made", param_hint="--tolerance"
                    )
        yield
        return
    if any(map(_holds_vectors, files)):
        raise InputError(
            f"there is no database at {db}; for vectors, run first: dshdb create {db} --length N with --metric "
            "cosine for embeddings, --packed for binary codes, or --model FILE"
        )
    model = None
    if is_database(files[0]) and tolerance is None:
        with connect_library(Target(str(files[0])), "add") as source:
            model = source.model
    ionization = None
    if model is None and tolerance is None:
        ionization, tolerance = choose_form(inputs)
    Library.create(db, tolerance, model=model, ionization=ionization, exist_ok=True).close()
    try:
        yield
    except BaseException:
        keep = False
        raise
    finally:
        if not keep:
            with Library.open(db) as library:
                untouched = library.id_type is None
            if untouched:
                storage.undo_create(library.path, existed)
