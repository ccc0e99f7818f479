"""The libraries that are SQLite files: BiblioSpec and Skyline, EncyclopeDIA, and mzVault.

Versions differ in their columns, so they are taken by name. Only real tables are read: a view could run any query.
"""

import contextlib
import functools
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePath

from dshdb.base import limits, progress
from dshdb.base.arrays import Array
from dshdb.base.errors import InputError
from dshdb.spectra.io import binary_arrays
from dshdb.spectra.io.record import MINUTES, Damage, File, Peaks, Record, to_record

MAGIC = b"SQLite format 3\0"
Row = dict[str, object]  # by column, in lower case

# Our names for each format's columns.
_BIBLIOSPEC = {
    "precursormz": "precursor_mz",
    "precursorcharge": "charge",
    "peptideseq": "sequence",
    "peptidemodseq": "modified_sequence",
    "moleculename": "name",
    "chemicalformula": "formula",
    "precursoradduct": "adduct",
    "inchikey": "inchikey",
    "otherkeys": "other_keys",
    "specidinfile": "source_spectrum",
    "copies": "copies",
    "score": "source_score",
}
_OTHER_KEYS = ("smiles", "inchi", "cas", "hmdb", "kegg")  # which Skyline keeps in one column
_BIBLIOSPEC_UNLESS_ZERO = {
    "retentiontime": "retention_time",
    "ionmobility": "ion_mobility",
    "collisionalcrosssectionsqa": "ccs",
}
_ENCYCLOPEDIA = {
    "precursormz": "precursor_mz",
    "precursorcharge": "charge",
    "peptideseq": "sequence",
    "peptidemodseq": "modified_sequence",
    "rtinseconds": "rtinseconds",
    "sourcefile": "source_file",
    "copies": "copies",
    "score": "source_score",
}
_MZVAULT = {
    "name": "name",
    "precursormass": "precursor_mz",
    "polarity": "ion_mode",
    "precursoriontype": "adduct",
    "formula": "formula",
    "inchikey": "inchikey",
    "smilesdescription": "smiles",
    "sequence": "sequence",
    "synonyms": "synonyms",
    "casid": "cas",
    "hmdbid": "hmdb",
    "keggid": "kegg",
    "pubchemid": "pubchem",
    "compoundclass": "compound_class",
    "collisionenergy": "collision_energy",
    "fragmentationmode": "fragmentation_mode",
    "ionizationmode": "ionization",
    "massanalyzer": "mass_analyzer",
    "instrumentname": "instrument",
    "scanfilter": "filter_string",
    "accession": "title",  # several spectra may have the same
}


class _Library:
    def __init__(self, connection: sqlite3.Connection, name: Path) -> None:
        self._connection = connection
        self._name = name
        listed = connection.execute("SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0")
        self._tables = {str(table).lower() for (table,) in listed}

    def has(self, *tables: str) -> bool:
        return self._tables.issuperset(tables)

    def columns(self, table: str) -> list[str]:
        return [str(row["name"]).lower() for row in self.rows(f"PRAGMA table_info({table})")]

    def rows(self, query: str, *arguments: object) -> Iterator[Row]:
        cursor = self._connection.execute(query, arguments)
        names = [column.lower() for column, *_ in cursor.description]
        return (dict(zip(names, values, strict=True)) for values in cursor)

    def entries(self, table: str, query: str) -> Iterator[Row]:
        ((total,),) = self._connection.execute(f"SELECT count(*) FROM {table}")
        for done, row in enumerate(self.rows(query), 1):
            yield row
            if done % 1024 == 0 or done == total:
                progress.report(f"reading {self._name.name}", done, total)

    def index(self, table: str, key: str, query: str) -> None:
        """Copy a query's rows into a temporary table, to look them up without holding them in memory."""
        self._connection.execute(f"CREATE TEMP TABLE {table} AS {query}")
        self._connection.execute(f"CREATE INDEX temp.{table}_by_key ON {table} ({key})")


def _rename(row: Row, names: Mapping[str, str]) -> Row:
    return {name: row[column] for column, name in names.items() if column in row}


def _blob(row: Row, column: str) -> bytes:
    if column not in row or not isinstance(blob := row[column] or b"", bytes):
        raise Damage(f"the entry has no {column} with peaks")
    return blob


def _listed(values: Iterator[object]) -> str:
    return ";".join(dict.fromkeys(str(value) for value in values if value is not None))


def _bibliospec_peaks(row: Row, _: Record) -> Peaks:
    count = row.get("numpeaks")

    def array(column: str, width: int) -> Array:
        blob = _blob(row, column)
        is_plain = not blob or (isinstance(count, int) and len(blob) == count * width)
        values = binary_arrays.numbers(blob if is_plain else binary_arrays.inflate(blob, width), f"<f{width}")
        if len(values) != count:
            raise Damage(f"the entry declares {count} peaks, and has {len(values)}")
        return values

    return array("peakmz", 8), array("peakintensity", 4)


def _bibliospec(library: _Library) -> Iterator[Record]:
    files = {}
    if library.has("spectrumsourcefiles"):
        files = {row.get("id"): row.get("filename") for row in library.rows("SELECT * FROM SpectrumSourceFiles")}
    if has_proteins := library.has("proteins", "refspectraproteins"):
        library.index(
            "our_proteins",
            "entry",
            "SELECT RefSpectraId AS entry, accession FROM RefSpectraProteins JOIN Proteins ON ProteinId = Proteins.id",
        )
    query = "SELECT s.*, peakMZ, peakIntensity FROM RefSpectra s LEFT JOIN RefSpectraPeaks ON RefSpectraID = s.id"
    for row in library.entries("RefSpectra", query):
        values = _rename(row, _BIBLIOSPEC) | {"source_file": files.get(row.get("fileid"))}
        values |= {name: value for name, value in _rename(row, _BIBLIOSPEC_UNLESS_ZERO).items() if value}
        if has_proteins:
            proteins = library.rows("SELECT accession FROM our_proteins WHERE entry = ?", row["id"])
            values["protein"] = _listed(protein["accession"] for protein in proteins)
        keys = (part.partition(":") for part in str(row.get("otherkeys") or "").split("\t"))
        more = {key.strip().lower(): text for key, _, text in keys if key.strip().lower() in _OTHER_KEYS}
        record = to_record(values, functools.partial(_bibliospec_peaks, row), more=more)
        record.time_unit = MINUTES
        yield record


def _encyclopedia_peaks(row: Row, _: Record) -> Peaks:
    def array(column: str, width: int) -> Array:
        blob = _blob(row, column)
        return binary_arrays.numbers(blob and binary_arrays.inflate(blob, width), f">f{width}")

    return array("massarray", 8), array("intensityarray", 4)


def _is_true(value: object) -> bool:
    return str(value).lower() in ("1", "1.0", "true")


def _encyclopedia(library: _Library) -> Iterator[Record]:
    if has_proteins := library.has("peptidetoprotein"):
        library.index("our_proteins", "PeptideSeq", "SELECT * FROM peptidetoprotein")
    for row in library.entries("entries", "SELECT * FROM entries"):
        proteins = []
        if has_proteins:
            proteins = list(library.rows("SELECT * FROM our_proteins WHERE PeptideSeq = ?", row.get("peptideseq")))
        values = _rename(row, _ENCYCLOPEDIA) | {"protein": _listed(one.get("proteinaccession") for one in proteins)}
        # A peptide that a real protein has is real, even if a decoy protein has it too.
        decoy = bool(proteins) and all(_is_true(protein.get("isdecoy")) for protein in proteins)
        yield to_record(values, functools.partial(_encyclopedia_peaks, row), decoy)


def _mzvault_peaks(row: Row, _: Record) -> Peaks:
    return binary_arrays.numbers(_blob(row, "blobmass"), "<f8"), binary_arrays.numbers(
        _blob(row, "blobintensity"), "<f8"
    )


def _mzvault(library: _Library) -> Iterator[Record]:
    query = "SELECT c.*, s.* FROM SpectrumTable s LEFT JOIN CompoundTable c ON c.CompoundId = s.CompoundId"
    for row in library.entries("SpectrumTable", query):
        values = _rename(row, _MZVAULT) | {"retention_time": row.get("retentiontime") or None}
        record = to_record(values, functools.partial(_mzvault_peaks, row))
        record.time_unit = MINUTES
        yield record


def to_uri(path: PurePath) -> str:
    """Return a file URI for SQLite, which takes no host, so that of a Windows share becomes part of the path."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def _connect(path: Path) -> sqlite3.Connection:
    """Open read-only, and as immutable unless a journal holds part of the data. Otherwise even a reader would leave
    files beside a database in WAL mode."""
    path = path.resolve()
    journalled = any(Path(f"{path}{ending}").exists() for ending in ("-wal", "-journal"))
    mode = "mode=ro" if journalled else "mode=ro&immutable=1"
    connection = sqlite3.connect(f"{to_uri(path)}?{mode}", uri=True, check_same_thread=False)
    connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, limits.RECORD_CHARACTERS)
    connection.text_factory = _text
    connection.execute("PRAGMA trusted_schema = OFF")
    return connection


def _text(content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


class OtherDatabase(InputError):
    """An SQLite file that is no spectral library."""


def parse(file: File) -> Iterator[Record]:
    try:
        with contextlib.closing(_connect(file.path)) as connection:
            library = _Library(connection, file.name)
            if library.has("refspectra", "refspectrapeaks"):
                yield from _bibliospec(library)
            elif library.has("spectrumtable", "compoundtable"):
                yield from _mzvault(library)
            elif library.has("entries") and "massarray" in library.columns("entries"):
                yield from _encyclopedia(library)
            else:
                raise OtherDatabase(
                    f"{file.name} is an SQLite file, but no BiblioSpec, EncyclopeDIA or mzVault library"
                )
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise Damage(f"the SQLite file is damaged, cut off or in use: {error}") from None
