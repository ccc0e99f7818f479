"""The fields of a scan in an mzML or mzXML run, as pyteomics gives it."""

import re
from typing import Any, NamedTuple

Node = dict[str, Any]

_MINUTE = {"minute", "UO:0000031"}
_WIDEST_ISOLATION = 20.0  # Da. The centre of a wider window, as all-ion and most DIA scans have, is no precursor.


class Scan(NamedTuple):
    first: dict[str, object]  # the fields of the first reading
    better: dict[str, object]  # what the second changes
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
    """Orders precursors by their MS level, or else by the scan that they were picked from."""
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
    modes = [mode for mode in ("positive", "negative") if f"{mode} scan" in scan]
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
    return Scan(first, better, "profile spectrum" in scan)


def _mzxml_precursor(precursor: Node) -> dict[str, object]:
    return {
        "precursor_mz": precursor.get("precursorMz"),
        "charge": precursor.get("precursorCharge"),
        "precursor_intensity": precursor.get("precursorIntensity"),
    }


def from_mzxml(scan: Node, use_target: bool) -> Scan:
    """mzXML has one m/z for a precursor. Thermo's filter string has the one that was isolated."""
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
