"""mzML and mzXML runs, through pyteomics."""

import base64
import functools
import io
import re
from collections.abc import Callable, Generator, Iterator
from types import SimpleNamespace

import numpy as np
from numpy.typing import DTypeLike

from dshdb.base import limits, textfile
from dshdb.base.arrays import Array
from dshdb.base.errors import Error, missing_extra
from dshdb.spectra.io import binary_arrays, mzml_fields, vocabularies
from dshdb.spectra.io.mzml_fields import Node, Scan
from dshdb.spectra.io.record import Damage, File, Peaks, Record
from dshdb.spectra.metadata.normalize import Item

_ARRAYS = ("m/z array", "intensity array")
_NESTED_SCANS = 64  # that are held back to be put in order
_FAULT = "dshdb fault"


def _as_utf8(file: File) -> Generator[bytes]:
    """Yield the file as UTF-8, under our own limits. The XML parser's are lifted, being too low for large scans."""
    untagged = 0
    before = ""
    with textfile.open_binary(file.path, file.name) as stream:
        for block in textfile.blocks(file.name, stream, file.choices.encoding):
            if "<!ENTITY" in before + block:
                raise Damage("the XML declares entities, which a run has no use for")
            untagged = len(block) - block.rfind(">") if ">" in block else untagged + len(block)
            if untagged > limits.RECORD_CHARACTERS:
                raise Damage(f"an element is longer than the limit of {limits.RECORD_CHARACTERS:,} characters")
            yield (block if before else re.sub(r"\A\s*(<\?xml[^>]*>)?", "", block)).encode()
            before = block[-8:]


class _Decoded(io.RawIOBase):
    """The file as plain UTF-8. pyteomics goes back to the start a few times, which we do by reading again."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._blocks = _as_utf8(file)
        self._held = memoryview(b"")
        self._at = 0

    def read(self, size: int = -1) -> bytes:
        self._held = self._held or memoryview(next(self._blocks, b""))
        taken = self._held[: size if size >= 0 else None]
        self._held = self._held[len(taken) :]
        self._at += len(taken)
        return bytes(taken)

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = 0) -> int:
        if offset < self._at:
            self._blocks.close()
            self._blocks = _as_utf8(self._file)
            self._held = memoryview(b"")
            self._at = 0
        while self._at < offset and self.read(offset - self._at):
            pass
        return self._at

    def close(self) -> None:
        self._blocks.close()


def _decode(text: str, compression: str | None, dtype: DTypeLike, otherwise: Callable[[], Array]) -> Array:
    """Decode a binary array. `otherwise` decodes MS-Numpress, and is called only for an array of an allowed size."""
    try:
        content = base64.b64decode(text)
        if content and compression and "zlib" in compression:
            content = binary_arrays.inflate(content, np.dtype(dtype).itemsize)
        return (
            binary_arrays.numbers(content, dtype)
            if compression in (None, "no compression", "zlib compression")
            else otherwise()
        )
    except Exception as error:  # base64 and numpress each have their own
        raise Damage(f"the scan's peaks cannot be decoded: {error}") from None


def _peaks(scan: Node, _: Record) -> Peaks:
    """Decode a scan's peaks. Refuse an unknown compression, which pyteomics would take for plain 64-bit floats."""
    if unknown := [term for term in scan if term.endswith((" compression", " encoding"))]:
        raise Damage(f"the scan has {' and '.join(unknown)}; convert the run with zlib compression alone")
    if _FAULT in scan:
        raise scan[_FAULT]
    mz, intensity = (
        _decode(array.data or "", array.compression, array.dtype, array.decode) if hasattr(array, "decode") else array
        for array in (scan.get(name, ()) for name in _ARRAYS)
    )
    declared = scan.get("defaultArrayLength") or scan.get("peaksCount")
    if declared and declared != len(mz):
        raise Damage(f"the scan declares {declared} peaks, and its arrays decode to {len(mz)}")
    return mz, intensity


def _items(found: dict[str, object]) -> list[Item]:
    return [
        ("rtinseconds" if key == "retention_time" else key, str(value))
        for key, value in found.items()
        if value is not None
    ]


def _record(file: File, node: Node, interpret: Callable[[Node, bool], Scan]) -> Record:
    record = Record(None, functools.partial(_peaks, node))
    try:
        scan = interpret(node, file.choices.isolation_target)
    except (ValueError, TypeError, AttributeError) as error:
        record.fail(f"a field of the scan cannot be read: {error}", None)
        return record
    record.items = _items(scan.first)
    record.mend(_items(scan.first | scan.better))
    if file.choices.level not in (None, scan.first["ms_level"]):
        record.skip = f"scans that are not MS{file.choices.level}"
    if scan.is_profile:
        record.warning = "holds profile spectra, which are read as they are and centroided for matching"
    return record


def _records(
    file: File, nodes: Callable[[_Decoded], Iterator[Node]], interpret: Callable[[Node, bool], Scan]
) -> Iterator[Record]:
    with _Decoded(file) as source:
        try:
            for node in nodes(source):
                yield _record(file, node, interpret)
        except ImportError:
            raise missing_extra(f"reading {file.name.name}", "mzml") from None
        except Error:
            raise
        except Exception as error:  # lxml and pyteomics raise many kinds
            raise Damage(f"the XML is damaged or cut off: {error}", getattr(error, "lineno", None)) from None


class _Vocabulary:
    """The PSI-MS vocabulary, with a stand-in for any term that is newer than our copy."""

    def __getitem__(self, accession: str) -> object:
        try:
            return vocabularies.load_vocabulary("MS")[accession]
        except KeyError:
            return SimpleNamespace(name=accession, relationship=())


def _mzml_scans(source: _Decoded) -> Iterator[Node]:
    from pyteomics import mzml

    class Parser(mzml.MzML):  # type: ignore[misc]
        def _determine_compression(self, info: Node) -> object:
            """Combine the separate terms for MS-Numpress and zlib that older writers use."""
            numpress = [term for term in info if term.startswith("MS-Numpress") and "zlib" not in term]
            if len(numpress) == 1 and info.pop("zlib compression", None) is not None:
                info[f"{numpress[0]} followed by zlib compression"] = info.pop(numpress[0])
            return super()._determine_compression(info)

    vocabularies.load_vocabulary("MS")
    yield from Parser(source, read_schema=False, use_index=False, decode_binary=False, huge_tree=True, cv=_Vocabulary())


def _mzxml_scans(source: _Decoded) -> Iterator[Node]:
    """Yield the scans in order. A nested scan ends before its survey scan, so it is held back until that has come.
    pyteomics cannot defer decoding here, so a decoding error is stored in its scan."""
    from pyteomics import mzxml

    faults: list[Damage] = []
    reader = mzxml.MzXML(source, read_schema=False, use_index=False, huge_tree=True)

    def decode(text: str, compression: str | None, dtype: DTypeLike) -> Array:
        try:
            return _decode(text, compression, dtype, lambda: np.empty(0, dtype))
        except Damage as damage:
            faults.append(damage)
            return np.empty(0, dtype)

    def in_order() -> Iterator[Node]:
        held.sort(key=lambda scan: str(scan.get("num")).zfill(20))
        yield from held
        held.clear()

    reader.decode_data_array = decode
    held: list[Node] = []
    try:
        for scan in reader.iterfind("//scan"):
            if faults and not len(scan.get("m/z array", ())):
                scan[_FAULT] = faults[0]
            faults.clear()
            held.append(scan)
            if scan.get("msLevel") == 1 or len(held) == _NESTED_SCANS:
                yield from in_order()
    except Exception:
        yield from in_order()
        raise
    yield from in_order()


def parse_mzml(file: File) -> Iterator[Record]:
    return _records(file, _mzml_scans, mzml_fields.from_mzml)


def parse_mzxml(file: File) -> Iterator[Record]:
    return _records(file, _mzxml_scans, mzml_fields.from_mzxml)
