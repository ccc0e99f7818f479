"""mzML runs."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from dshdb.base import limits
from dshdb.base.arrays import Array
from dshdb.spectra.io import binary_arrays, scan_fields, xml_scans
from dshdb.spectra.io.record import Damage, File, Peaks, Record
from dshdb.spectra.io.scan_fields import Fields, Scan, to_number
from dshdb.spectra.io.xml_scans import TemplateParser
from dshdb.spectra.metadata.values import SECONDS_IN

Terms = dict[str, dict[str, str]]  # the attributes of an element's parameters, by their names
Decoder = Callable[[str], Array]

# The spectrum's own term, and not that of a precursor: only other terms stand before it.
_LEVEL = re.compile(
    r"<[^<]*+(?:<(?:cvParam|referenceableParamGroupRef) [^<]*+)*?"
    r'<cvParam [^<]*?(?:name="ms level" value|value(?=="[0-9]++" name="ms level"))="([0-9]{1,3})"'
)
_TOO_OLD = "this is mzML of a version before 1.1; convert it again, as with msconvert"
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
    "MS-Numpress linear prediction compression": binary_arrays.decode_linear,
    "MS-Numpress positive integer compression": binary_arrays.decode_counts,
    "MS-Numpress short logged float compression": binary_arrays.decode_logarithms,
}
_NO_FRAGMENTS = {
    **dict.fromkeys(
        ("electromagnetic radiation spectrum", "emission spectrum", "absorption spectrum", "PDA spectrum"),
        "spectra of light, such as UV",
    ),
    "precursor ion spectrum": "precursor ion scans",
    "constant neutral gain spectrum": "neutral loss scans",
    "constant neutral loss spectrum": "neutral loss scans",
}
# A term is known by its accession in PSI-MS. The names that a file gives may be older ones, or its writer's own.
_NAMES = {
    f"MS:{number}": name
    for number, name in {
        1000016: "scan start time",
        1000040: "selected ion m/z",  # "m/z", which early files have in its place
        1000041: "charge state",
        1000042: "peak intensity",
        1000045: "collision energy",
        1000129: "negative scan",
        1000130: "positive scan",
        1000138: "normalized collision energy",
        1000325: "constant neutral gain spectrum",
        1000326: "constant neutral loss spectrum",
        1000341: "precursor ion spectrum",
        1000511: "ms level",
        1000512: "filter string",
        1000514: "m/z array",
        1000515: "intensity array",
        1000519: "32-bit integer",
        1000521: "32-bit float",
        1000522: "64-bit integer",
        1000523: "64-bit float",
        1000574: "zlib compression",
        1000576: "no compression",
        1000617: "wavelength array",
        1000620: "PDA spectrum",
        1000744: "selected ion m/z",
        1000796: "spectrum title",
        1000804: "electromagnetic radiation spectrum",
        1000805: "emission spectrum",
        1000806: "absorption spectrum",
        1000827: _TARGET,
        1000828: "isolation window lower offset",
        1000829: "isolation window upper offset",
        1001581: "FAIMS compensation voltage",
        1002312: "MS-Numpress linear prediction compression",
        1002313: "MS-Numpress positive integer compression",
        1002314: "MS-Numpress short logged float compression",
        1002476: "ion mobility drift time",
        1002746: "MS-Numpress linear prediction compression followed by zlib compression",
        1002747: "MS-Numpress positive integer compression followed by zlib compression",
        1002748: "MS-Numpress short logged float compression followed by zlib compression",
        1002815: "inverse reduced ion mobility",
        1002954: "collisional cross sectional area",
        1003159: "no isolation",
    }.items()
}
_OUR_NAMES = frozenset(_NAMES.values())
_NOTHING = Element("")


def _name_term(tag: str, attributes: dict[str, str]) -> str:
    """Return our name for a parameter. One that only bears such a name gets "user " before it."""
    name = attributes.get("name", "")
    if tag == "cvParam" and (known := _NAMES.get(attributes.get("accession", ""))):
        return known
    return f"user {name}" if name in _OUR_NAMES else name


def _name_as_stated(tag: str, attributes: dict[str, str]) -> str:
    """Ids are hashed from the fields that these names give."""
    return attributes.get("name", "")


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
    activation: Terms
    energies: list[dict[str, str]]


class _Spectrum(NamedTuple):
    element: Element
    own: Terms
    scan: Terms
    precursors: list[_Precursor]
    arrays: list[tuple[Decoder, Element]]  # the m/z and the intensities
    skip: str | None


class _Groups:
    """Looks up terms, with the groups of them that a file's head defines."""

    def __init__(self, name_term: Callable[[str, dict[str, str]], str]) -> None:
        self._name_term = name_term
        self._groups: dict[str | None, Terms] = {}
        self._last: Terms = {}
        self._parameters = 0

    def note_element(self, parent: str, name: str, attributes: dict[str, str]) -> None:
        if name == "referenceableParamGroup":
            self._groups[attributes.get("id")] = self._last = {}
        elif parent == "referenceableParamGroup":
            self._last[self._name_term(name, attributes)] = attributes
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
        return terms | {self._name_term(child.tag, child.attrib): child.attrib for child in element}

    def _view_precursor(self, precursor: Element) -> _Precursor:
        activation, name = _find(precursor, "activation"), "collision energy"
        energies = [term.attrib for term in activation if self._name_term(term.tag, term.attrib) == name]
        return _Precursor(
            precursor,
            own=self._read_terms(precursor),
            window=self._read_terms(_find(precursor, "isolationWindow")),
            ion=self._read_terms(_find(precursor, "selectedIonList", "selectedIon")),
            activation=self._read_terms(activation),
            energies=energies or [term for key, term in self._read_terms(activation).items() if key == name],
        )

    def view_spectrum(self, spectrum: Element) -> _Spectrum:
        arrays = dict.fromkeys(("m/z array", "intensity array"), (_choose_decoder({}), _NOTHING))
        if spectrum.find("spectrumDescription") is not None:
            raise Damage(_TOO_OLD)
        skip = None
        for array in _find(spectrum, "binaryDataArrayList"):
            terms = self._read_terms(array)
            skip = skip or (_NO_FRAGMENTS["PDA spectrum"] if "wavelength array" in terms else None)
            arrays |= {name: (_choose_decoder(terms), _find(array, "binary")) for name in arrays if name in terms}
        own, scan = self._read_terms(spectrum), self._read_terms(_find(spectrum, "scanList", "scan"))
        precursors = _find(spectrum, "precursorList").findall("precursor") or [_NOTHING]
        skip = next((reason for term, reason in _NO_FRAGMENTS.items() if term in own), skip)
        return _Spectrum(spectrum, own, scan, list(map(self._view_precursor, precursors)), list(arrays.values()), skip)


class _Run:
    """Views each form of spectrum by its terms' accessions, and also by their names if those say otherwise."""

    def __init__(self) -> None:
        self._by_accession = _Groups(_name_term)
        self._by_name = _Groups(_name_as_stated)
        self._has_odd_group = False

    def note_element(self, parent: str, name: str, attributes: dict[str, str]) -> None:
        if name == "mzML" and re.match(r"0\.|1\.0(\.|$)", attributes.get("version", "")):
            raise Damage(_TOO_OLD)
        if parent == "referenceableParamGroup":
            self._has_odd_group |= _name_term(name, attributes) != _name_as_stated(name, attributes)
        self._by_accession.note_element(parent, name, attributes)
        self._by_name.note_element(parent, name, attributes)

    def view_spectrum(self, spectrum: Element) -> tuple[_Spectrum, _Spectrum | None]:
        terms = ((term.tag, term.attrib) for term in spectrum.iter())
        is_odd = self._has_odd_group or any(_name_term(*term) != _name_as_stated(*term) for term in terms)
        return self._by_accession.view_spectrum(spectrum), self._by_name.view_spectrum(spectrum) if is_odd else None


def _decode_peaks(arrays: list[tuple[Decoder, str]], declared: str | None, _: Record) -> Peaks:
    mz, intensity = (decode(text) for decode, text in arrays)
    scan_fields.require_count(declared, len(mz))
    return mz, intensity


def _rank_precursor(precursor: _Precursor) -> tuple[int, int]:
    """Sort by MS level, and then by the scan that each was picked from."""
    terms = precursor.own | precursor.window  # ProteoWizard gives the level as a parameter of its own
    level = int(_get_number(terms, "ms level") or _get_number(terms, "user ms level") or 0)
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


def _read_scan(spectrum: _Spectrum, use_target: bool) -> Scan:
    element, own, scan, precursors, arrays, skip = spectrum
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
    target = _get_number(last.window, _TARGET)
    better = scan_fields.choose_precursor(of_last, target, width, use_target)
    every = own | scan | last.ion
    if "no isolation" in last.window or "no isolation" in last.own or "no isolation" in every:
        better |= {"precursor_mz": None, "charge": None}
    if energy := _get_number(last.activation, "normalized collision energy"):
        better |= {"normalized_collision_energy": energy, "collision_energy": better["collision_energy"] or energy}
    better |= {field: _get_number(every, term) for term, field in _MOBILITY.items() if term in every}
    better["ion_mode"] = first["ion_mode"] or _find_mode(every)
    if start := scan.get("scan start time"):
        time, unit = float(start.get("value", "")), start.get("unitName") or start.get("unitAccession", "")
        first["rtinseconds"] = round(time * (60 if unit in _MINUTE else 1), 6)
        if unit not in _MINUTE:
            better["rtinseconds"] = round(time * SECONDS_IN.get(_UNITS.get(unit.upper(), unit.lower()), 1), 6)
    texts = [(decode, binary.text or "") for decode, binary in arrays]
    decode_peaks = partial(_decode_peaks, texts, element.get("defaultArrayLength"))
    return Scan(first, better, decode_peaks, scan_fields.find_window(of_last["precursor_mz"], target, width), skip)


def _interpret(parser: TemplateParser[tuple[_Spectrum, _Spectrum | None]], use_target: bool, text: str) -> Scan:
    spectrum, as_stated = parser.parse(text)
    scan = _read_scan(spectrum, use_target)
    if as_stated:
        with contextlib.suppress(ValueError, OverflowError):  # no earlier release can have stored it
            return scan._replace(first=_read_scan(as_stated, use_target).first, better=scan.first | scan.better)
    return scan


def parse(file: File) -> Iterator[Record]:
    run = _Run()
    interpret = partial(_interpret, TemplateParser(run.view_spectrum), file.choices.isolation_target)
    texts = xml_scans.cut_scans(file.blocks, "spectrum", run.note_element)
    return scan_fields.to_records(texts, _LEVEL, interpret, file.choices)
