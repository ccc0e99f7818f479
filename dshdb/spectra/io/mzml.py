"""mzML runs."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array
from dshdb.spectra.io import binary_arrays, numpress, scan_fields, xml_scans
from dshdb.spectra.io.record import Damage, File, Peaks, Record
from dshdb.spectra.io.scan_fields import Fields, Scan, to_number
from dshdb.spectra.io.xml_templates import TemplateParser
from dshdb.spectra.metadata.values import SECONDS_IN

Terms = dict[str, dict[str, str]]  # the attributes of an element's parameters, by their names
Decoder = Callable[[str], Array]

# The spectrum's own term, and not that of a precursor: only other terms stand before it.
_LEVEL = re.compile(
    r"<[^<]*+(?:<(?:cvParam|referenceableParamGroupRef) [^<]*+)*?"
    r'<cvParam [^<]*?(?:name="ms level" value|value(?=="[0-9]++" name="ms level"))="([0-9]{1,3})"'
)
_MINUTE = ("minute", "UO:0000031")
_UNITS = {"UO:0000028": "ms", "UO:0000031": "min", "MS:1000038": "min", "UO:0000032": "h"}
_TARGET = "isolation window target m/z"
_MOBILITY = {
    "inverse reduced ion mobility": "ion_mobility",
    "ion mobility drift time": "drift_time",
    "FAIMS compensation voltage": "faims_cv",
    "collisional cross sectional area": "ccs",
}
_TYPES = {"32-bit float": "<f4", "64-bit float": "<f8", "32-bit integer": "<i4", "64-bit integer": "<i8"}
_NUMPRESS = {
    "MS-Numpress linear prediction compression": numpress.decode_linear,
    "MS-Numpress positive integer compression": numpress.decode_counts,
    "MS-Numpress short logged float compression": numpress.decode_logarithms,
}
_NOTHING = Element("")


def _find(element: Element, *path: str) -> Element:
    for name in path:
        element = _NOTHING if (found := element.find(name)) is None else found
    return element


def _get_text(terms: Terms, name: str) -> str | None:
    return terms[name].get("value", "") if name in terms else None


def _get_number(terms: Terms, name: str) -> float | str | None:
    return to_number(terms[name].get("value", "")) if name in terms else None


def _decode_array(packings: Sequence[str], is_compressed: bool, dtype: np.dtype[Any], text: str) -> Array:
    if len(packings) > 1 or (packings and packings[0] not in _NUMPRESS):
        raise Damage(f"the scan has {' and '.join(packings)}; convert the run with zlib compression alone")
    content = binary_arrays.decode_base64(text, is_compressed, dtype.itemsize)
    return _NUMPRESS[packings[0]](content) if packings and content else binary_arrays.numbers(content, dtype)


def _choose_decoder(terms: Terms) -> Decoder:
    """Older writers give MS-Numpress and zlib a term each, and newer ones one term for both."""
    named = (term for term in terms if term.endswith(("compression", "encoding")))
    steps = {step for term in named for step in term.split(" followed by ")}
    dtype = np.dtype(next((_TYPES[term] for term in terms if term in _TYPES), "<f8"))
    packings = sorted(steps - {"no compression", "zlib compression"})
    return partial(_decode_array, packings, "zlib compression" in steps, dtype)


class _Precursor(NamedTuple):
    element: Element
    own: Terms
    window: Terms
    ion: Terms
    energies: list[dict[str, str]]


class _Spectrum(NamedTuple):
    element: Element
    own: Terms
    scan: Terms
    precursors: list[_Precursor]
    arrays: list[tuple[Decoder, Element]]  # the m/z and the intensities


class _Groups:
    """Looks up terms, with the groups of them that a file's head defines."""

    def __init__(self) -> None:
        self._groups: dict[str | None, Terms] = {}
        self._last: Terms = {}
        self._parameters = 0

    def note_element(self, parent: str, name: str, attributes: dict[str, str]) -> None:
        if name == "referenceableParamGroup":
            self._groups[attributes.get("id")] = self._last = {}
        elif parent == "referenceableParamGroup":
            self._last[attributes.get("name", "")] = attributes
        else:
            return
        self._parameters += 1
        if self._parameters > limits.RECORD_FIELDS:
            raise Damage(f"the run's groups have more parameters than the limit of {limits.RECORD_FIELDS:,}")

    def _read_terms(self, element: Element) -> Terms:
        terms: Terms = {}
        for reference in dict.fromkeys(child.get("ref") for child in element.findall("referenceableParamGroupRef")):
            if reference not in self._groups:
                raise Damage(f"the scan refers to the group {str(reference)[:60]!r}, which the run lacks")
            terms |= self._groups[reference]
        return terms | {child.get("name", ""): child.attrib for child in element}

    def _view_precursor(self, precursor: Element) -> _Precursor:
        activation, name = _find(precursor, "activation"), "collision energy"
        energies = [term.attrib for term in activation if term.get("name") == name]
        return _Precursor(
            precursor,
            own=self._read_terms(precursor),
            window=self._read_terms(_find(precursor, "isolationWindow")),
            ion=self._read_terms(_find(precursor, "selectedIonList", "selectedIon")),
            energies=energies or [term for key, term in self._read_terms(activation).items() if key == name],
        )

    def view_spectrum(self, spectrum: Element) -> _Spectrum:
        arrays = dict.fromkeys(("m/z array", "intensity array"), (_choose_decoder({}), _NOTHING))
        for array in _find(spectrum, "binaryDataArrayList"):
            terms = self._read_terms(array)
            arrays |= {name: (_choose_decoder(terms), _find(array, "binary")) for name in arrays if name in terms}
        own, scan = self._read_terms(spectrum), self._read_terms(_find(spectrum, "scanList", "scan"))
        precursors = _find(spectrum, "precursorList").findall("precursor") or [_NOTHING]
        return _Spectrum(spectrum, own, scan, list(map(self._view_precursor, precursors)), list(arrays.values()))


def _decode_peaks(arrays: list[tuple[Decoder, str]], declared: str | None, _: Record) -> Peaks:
    mz, intensity = (decode(text) for decode, text in arrays)
    scan_fields.require_count(declared, len(mz))
    return mz, intensity


def _rank_precursor(precursor: _Precursor) -> tuple[int, int]:
    """Sort by MS level, and then by the scan that each was picked from."""
    level = int(_get_number(precursor.own | precursor.window, "ms level") or 0)
    return level, scan_fields.find_scan_number(precursor.element.get("spectrumRef"))


def _read_precursor(precursor: _Precursor) -> Fields:
    ion, energies = precursor.ion, [to_number(term.get("value", "")) for term in precursor.energies]
    return {
        "precursor_mz": _get_number(ion, "selected ion m/z") or _get_number(precursor.window, _TARGET),
        "charge": to_number(_get_text(ion, "charge state"), int),
        "precursor_intensity": _get_number(ion, "peak intensity"),
        "collision_energy": energies[0] if len(energies) == 1 else energies or None,
    }


def _find_mode(terms: Terms) -> str | None:
    return "positive" if "positive scan" in terms else "negative" if "negative scan" in terms else None


def _interpret(parser: TemplateParser[_Spectrum], use_target: bool, text: str) -> Scan:
    element, own, scan, precursors, arrays = parser.parse(text)
    last = max(precursors, key=_rank_precursor) if precursors[1:] else precursors[0]
    of_first, level = _read_precursor(precursors[0]), _get_number(own, "ms level")
    first: Fields = {
        "scan": element.get("id"),
        "ms_level": int(level) if isinstance(level, float) else level,
        "spectrum_title": _get_text(own, "spectrum title"),
        **of_first,
        "ion_mode": _find_mode(own),
        "rtinseconds": None,
        "filter_string": _get_text(scan, "filter string"),
    }
    width = float(_get_text(last.window, "isolation window lower offset") or 0)
    width += float(_get_text(last.window, "isolation window upper offset") or 0)
    of_last = of_first if last is precursors[0] else _read_precursor(last)
    better = scan_fields.choose_precursor(of_last, _get_number(last.window, _TARGET), width, use_target)
    every = own | scan | last.ion
    better |= {field: _get_number(every, term) for term, field in _MOBILITY.items() if term in every}
    better["ion_mode"] = first["ion_mode"] or _find_mode(every)
    if start := scan.get("scan start time"):
        time, unit = float(start.get("value", "")), start.get("unitName") or start.get("unitAccession", "")
        first["rtinseconds"] = round(time * (60 if unit in _MINUTE else 1), 6)
        if unit not in _MINUTE:
            better["rtinseconds"] = round(time * SECONDS_IN.get(_UNITS.get(unit.upper(), unit.lower()), 1), 6)
    texts = [(decode, binary.text or "") for decode, binary in arrays]
    return Scan(
        first, better, "profile spectrum" in own, partial(_decode_peaks, texts, element.get("defaultArrayLength"))
    )


def parse(file: File) -> Iterator[Record]:
    groups = _Groups()
    interpret = partial(_interpret, TemplateParser(groups.view_spectrum), file.choices.isolation_target)
    for text in xml_scans.cut_scans(file.blocks, "spectrum", groups.note_element):
        yield scan_fields.to_record(text, _LEVEL.match(text), interpret, file.choices)
