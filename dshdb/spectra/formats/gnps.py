"""GNPS JSON: a list of objects, or an object on each line. Objects are decoded one at a time."""

import functools
import json
import re
from collections.abc import Iterator
from typing import Any

from dshdb.base import limits
from dshdb.spectra.formats.records import Damage, Peaks, Record

_BETWEEN = re.compile(r"[\s,\[\]]*")


def _peaks(listed: Any, _: Record) -> Peaks:
    try:
        pairs = json.loads(listed) if isinstance(listed, str) else listed
        if isinstance(pairs, list) and all(isinstance(pair, list) for pair in pairs):
            return [float(pair[0]) for pair in pairs], [float(pair[1]) for pair in pairs]
    except (ValueError, TypeError, IndexError, OverflowError, RecursionError):
        pass
    raise Damage("peaks_json must be a list of [m/z, intensity] pairs")


def _record(value: dict[str, Any], line: int) -> Record:
    listed = next((item for key, item in value.items() if key.lower() == "peaks_json"), None)
    record = Record(line, functools.partial(_peaks, [] if listed in ("N/A", "null", "") else listed))
    for key, item in value.items():
        if key.lower() != "peaks_json" and item is not None:
            record.items.append((key, item if isinstance(item, str) else json.dumps(item, ensure_ascii=False)))
    return record


def parse(blocks: Iterator[str]) -> Iterator[Record]:
    decode = json.JSONDecoder().raw_decode
    text = ""
    at = 0
    line = 1
    depth = 0
    ended = False
    while True:
        between = _BETWEEN.match(text, at)[0]  # type: ignore[index]
        at += len(between)
        line += between.count("\n")
        depth = depth + between.count("[") - between.count("]")
        if at < len(text) and text[at] != "{":
            raise Damage("a JSON object with a spectrum is needed here", line)
        try:
            value, end = decode(text, at)
        except (ValueError, RecursionError) as error:
            if ended:
                if at < len(text) or depth:
                    raise Damage(f"the JSON is damaged or cut off ({getattr(error, 'msg', error)})", line) from None
                return
            if len(text) - at > limits.RECORD_CHARACTERS:
                raise Damage(f"no valid record ends within {limits.RECORD_CHARACTERS:,} characters", line) from None
            pieces = [text[at:]]
            wanted = len(text) - at  # doubling keeps a long record from costing its square
            while wanted >= 0 and not ended:
                pieces.append(block := next(blocks, ""))
                ended = not block
                wanted = wanted - len(block)
            text = "".join(pieces)
            at = 0
        else:
            yield _record(value, line)
            at, line = end, line + text.count("\n", at, end)
