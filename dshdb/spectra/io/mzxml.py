"""mzXML runs."""

import re
from collections.abc import Iterator
from functools import partial
from xml.etree.ElementTree import Element

from dshdb.spectra.io import binary_arrays, scan_fields, xml_scans
from dshdb.spectra.io.record import Damage, File, Peaks, Record
from dshdb.spectra.io.scan_fields import WIDEST_ISOLATION, Fields, Scan, to_number

_LEVEL = re.compile(r'<[^<>]*?\smsLevel="([0-9]{1,3})"')
_DURATION = re.compile(r"P(?:0+[YMD])*T(?:([0-9.]++)H)?(?:([0-9.]++)M)?(?:([0-9.eE+-]++)S)?")
_FILTERED = re.compile(r" ([0-9]++\.[0-9]++)@")
_PAIRS = "m/z-int"


def _read_seconds(text: str | None) -> float | None:
    """A time is an ISO 8601 duration. A bare number is taken for minutes."""
    if text is None:
        return None
    match = _DURATION.fullmatch(text.strip())
    hours, minutes, seconds = (float(part or 0) for part in (match.groups() if match else (0, text, 0)))
    return round((minutes + hours * 60 + seconds / 60) * 60, 6)


def _decode_peaks(scan: Element, _: Record) -> Peaks:
    arrays = {}
    for peaks in scan.findall("peaks"):
        compression, bits = peaks.get("compressionType", "none"), peaks.get("precision", "32")
        if compression not in ("none", "zlib") or bits not in ("32", "64"):
            raise Damage(f"the scan's peaks have the compression {compression[:20]!r} and the precision {bits[:20]!r}")
        size, order = int(bits) // 8, ">" if peaks.get("byteOrder", "network") in ("network", "big") else "<"
        content = binary_arrays.decode_base64(peaks.text or "", compression == "zlib", 2 * size)
        arrays[peaks.get("contentType", _PAIRS)] = binary_arrays.numbers(content, f"{order}f{size}")
    pairs = arrays.get(_PAIRS)
    mz, intensity = (arrays.get("m/z", ()), arrays.get("intensity", ())) if pairs is None else (pairs[::2], pairs[1::2])
    scan_fields.require_count(scan.get("peaksCount"), len(mz))
    return mz, intensity


def _read_precursor(precursor: Element) -> Fields:
    return {
        "precursor_mz": to_number((precursor.text or "").strip() or None),
        "charge": to_number(precursor.get("precursorCharge") or None, int),
        "precursor_intensity": to_number(precursor.get("precursorIntensity") or None),
    }


def _interpret(use_target: bool, text: str) -> Scan:
    """mzXML has one m/z for a precursor. The isolation target is in Thermo's filter string."""
    scan = xml_scans.parse_element(text)
    precursors = scan.findall("precursorMz") or [Element("")]
    last = max(precursors, key=lambda precursor: scan_fields.find_scan_number(precursor.get("precursorScanNum")))
    first: Fields = {
        "scan": f"scan={scan.get('num')}",
        "ms_level": to_number(scan.get("msLevel"), int),
        **_read_precursor(precursors[0]),
        "ion_mode": scan.get("polarity"),
        "rtinseconds": _read_seconds(scan.get("retentionTime")),
        "collision_energy": to_number(scan.get("collisionEnergy") or None),
        "filter_string": scan.get("filterLine"),
    }
    of_last, width = _read_precursor(last), float(last.get("windowWideness") or 0)
    filtered = _FILTERED.findall(scan.get("filterLine", ""))
    target = of_last["precursor_mz"] if width >= WIDEST_ISOLATION else float(filtered[-1]) if filtered else None
    better = scan_fields.choose_precursor(of_last, target, width, use_target)
    centre = of_last["precursor_mz"]
    return Scan(first, better, partial(_decode_peaks, scan), scan_fields.find_window(centre, centre, width))


def parse(file: File) -> Iterator[Record]:
    interpret = partial(_interpret, file.choices.isolation_target)
    texts = xml_scans.cut_scans(file.blocks, "scan", lambda *_: None, nested=True)
    return scan_fields.to_records(texts, _LEVEL, interpret, file.choices)
