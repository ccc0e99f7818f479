"""The fields of a scan in an mzML or mzXML run, as pyteomics gives it."""

import re
from typing import Any, NamedTuple

from dshdb.spectra.metadata.values import SECONDS_IN

Node = dict[str, Any]

_MINUTE = {"minute", "UO:0000031"}
_MODES = ("positive", "negative")
_UNITS = {"UO:0000028": "ms", "UO:0000031": "min", "MS:1000038": "min", "UO:0000032": "h"}
_MOBILITY = {
    "inverse reduced ion mobility": "ion_mobility",
    "ion mobility drift time": "drift_time",
    "FAIMS compensation voltage": "faims_cv",
    "collisional cross sectional area": "ccs",
}
_WIDEST_ISOLATION = 20.0  # Da. The centre of a wider window, as all-ion and most DIA scans have, is no precursor.


class Scan(NamedTuple):
    first: dict[str, object]  # the fields as release 1 read them, which ids are hashed from
    better: dict[str, object]  # what has been corrected or added since
    is_profile: bool


def _all(node: Node, *path: str) -> list[Any]:
    *above, name = path
    found = _first(node, *above).get(name) or []
    return found if isinstance(found, list) else [found]


def _first(node: Node, *path: str) -> Any:
    for name in path:
        node = next(iter(_all(node, name)), {})
    return node


def _seconds(time: float | None, unit: object) -> float | None:
    return None if time is None else round(float(time) * (60 if unit in _MINUTE else 1), 6)


def _stage(precursor: Node, reference: object) -> tuple[int, int]:
    """Return a sort key for precursors: their MS level, and then the scan that they were picked from."""
    level = _first(precursor, "isolationWindow").get("ms level", precursor.get("ms level", 0))
    numbers = re.findall(r"[0-9]{1,18}", str(reference or ""))
    return int(level), int(numbers[-1]) if numbers else 0


def _mzml_precursor(precursor: Node) -> dict[str, object]:
    ion = _first(precursor, "selectedIonList", "selectedIon")
    target = _first(precursor, "isolationWindow").get("isolation window target m/z")
    return {
        "precursor_mz": ion.get("selected ion m/z") or target,
        "charge": ion.get("charge state"),
        "precursor_intensity": ion.get("peak intensity"),
        "collision_energy": _first(precursor, "activation").get("collision energy"),
    }


def _isolated(found: dict[str, object], target: float | None, width: float, use_target: bool) -> dict[str, object]:
    found = found | {"isolation_target": target}
    if use_target and target:
        return found | {"precursor_mz": target}
    if width >= _WIDEST_ISOLATION and found["precursor_mz"] == target and not found["charge"]:
        return found | {"precursor_mz": None, "isolation_width": width}
    return found


def from_mzml(scan: Node, use_target: bool) -> Scan:
    precursors = _all(scan, "precursorList", "precursor") or [{}]
    last = max(precursors, key=lambda precursor: _stage(precursor, precursor.get("spectrumRef")))
    window = _first(last, "isolationWindow")
    width = sum(float(window.get(f"isolation window {side} offset") or 0) for side in ("lower", "upper"))
    time = _first(scan, "scanList", "scan").get("scan start time")
    modes = [mode for mode in _MODES if f"{mode} scan" in scan]
    first = {
        "scan": scan.get("id"),
        "ms_level": scan.get("ms level"),
        "spectrum_title": scan.get("spectrum title"),
        **_mzml_precursor(precursors[0]),
        "ion_mode": modes[0] if modes else None,
        "retention_time": _seconds(time, getattr(time, "unit_info", None)),
        "filter_string": _first(scan, "scanList", "scan").get("filter string"),
    }
    better = _isolated(_mzml_precursor(last), window.get("isolation window target m/z"), width, use_target)
    places = scan, _first(scan, "scanList", "scan"), _first(last, "selectedIonList", "selectedIon")
    better |= {field: place[term] for term, field in _MOBILITY.items() for place in places if term in place}
    better["ion_mode"] = next((mode for one in places for mode in _MODES if f"{mode} scan" in one), None)
    if time is not None:
        unit = str(getattr(time, "unit_info", "")).lower()
        better["retention_time"] = round(float(time) * SECONDS_IN.get(_UNITS.get(unit.upper(), unit), 1), 6)
    return Scan(first, better, "profile spectrum" in scan)


def _mzxml_precursor(precursor: Node) -> dict[str, object]:
    return {
        "precursor_mz": precursor.get("precursorMz"),
        "charge": precursor.get("precursorCharge"),
        "precursor_intensity": precursor.get("precursorIntensity"),
    }


def from_mzxml(scan: Node, use_target: bool) -> Scan:
    """Read a scan's fields. mzXML has one m/z for a precursor; the isolation target is in Thermo's filter string."""
    precursors = [one if isinstance(one, dict) else {"precursorMz": one} for one in _all(scan, "precursorMz")] or [{}]
    last = max(precursors, key=lambda precursor: _stage(precursor, precursor.get("precursorScanNum")))
    first = {
        "scan": f"scan={scan.get('num')}",
        "ms_level": scan.get("msLevel"),
        **_mzxml_precursor(precursors[0]),
        "ion_mode": scan.get("polarity"),
        "retention_time": _seconds(scan.get("retentionTime"), "minute"),
        "collision_energy": scan.get("collisionEnergy"),
        "filter_string": scan.get("filterLine"),
    }
    width = float(last.get("windowWideness") or 0)
    filtered = re.findall(r" ([0-9]++\.[0-9]++)@", str(scan.get("filterLine")))
    target = last.get("precursorMz") if width >= _WIDEST_ISOLATION else float(filtered[-1]) if filtered else None
    return Scan(
        first, _isolated(_mzxml_precursor(last), target, width, use_target), scan.get("centroided") in (False, "0")
    )
