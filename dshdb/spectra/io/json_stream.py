"""JSON objects, one at a time, out of a list of any size or a file with one on each line."""

import json
import re
from collections.abc import Iterator

from dshdb.base import limits
from dshdb.base.documents import Document
from dshdb.spectra.io.record import Damage

_BETWEEN = re.compile(r"[^\s,\[\]]|\Z")


def as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _doubled(text: str, blocks: Iterator[str]) -> str:
    """Read until the text is twice as long, so that parsing a long object does not take quadratic time."""
    pieces = [text]
    wanted = len(text)
    while wanted >= 0 and (block := next(blocks, "")):
        pieces.append(block)
        wanted -= len(block)
    return "".join(pieces)


def stream_objects(blocks: Iterator[str]) -> Iterator[tuple[Document, int]]:
    """Yield each object, with the number of the line that it starts on."""
    decode = json.JSONDecoder().raw_decode
    text = ""
    at = 0
    line = 1
    depth = 0
    while True:
        between = text[at : next(_BETWEEN.finditer(text, at)).start()]
        at += len(between)
        line += between.count("\n")
        depth += between.count("[") - between.count("]")
        if at < len(text) and text[at] != "{":
            raise Damage("a JSON object with a spectrum is needed here", line)
        try:
            value, end = decode(text, at)
        except (ValueError, RecursionError) as error:
            held = len(text) - at
            if held > limits.RECORD_CHARACTERS:
                raise Damage(f"no valid record ends within {limits.RECORD_CHARACTERS:,} characters", line) from None
            text = _doubled(text[at:], blocks)
            at = 0
            if len(text) > held:
                continue
            if held or depth:
                raise Damage(f"the JSON is damaged or cut off ({getattr(error, 'msg', error)})", line) from None
            return
        yield value, line
        line += text.count("\n", at, end)
        at = end
