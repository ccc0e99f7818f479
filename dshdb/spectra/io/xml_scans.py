"""Cutting the scans out of a run's XML, so that those which are not wanted need not be parsed.

expat checks all the rest, and parses each scan that is wanted. It expands no entities and fetches nothing.
"""

import re
from collections.abc import Callable, Iterator
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from dshdb.base import limits
from dshdb.spectra.io.record import Damage

_ENDS = {"<!--": "-->", "<![CDATA[": "]]>", "<?": "?>"}  # what stands between these is no markup
_LONGEST_MARK = 200  # characters of a tag's name that a block may end in
_DEEPEST = 100


def parse_element(text: str) -> Element:
    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler = builder.data
    if text.count("<") > 3 * limits.RECORD_FIELDS:
        raise Damage(f"the scan has more fields than the limit of {limits.RECORD_FIELDS:,}")
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise Damage(f"the scan's XML is damaged: {expat.ErrorString(error.code)}") from None
    return builder.close()


def _refuse_entities(*_: object) -> None:
    raise Damage("the XML declares entities, which a run has no use for")


class _Frame:
    """Checks what is around the scans. `on_element` gets the names of an element's parent and its own, and its
    attributes."""

    def __init__(self, on_element: Callable[[str, str, dict[str, str]], None]) -> None:
        self._on_element = on_element
        self._open = [""]
        self._unparsed = 0
        self._parser = expat.ParserCreate()
        self._parser.EntityDeclHandler = _refuse_entities
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = lambda _: self._open.pop()

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._on_element(self._open[-1], name := name.rpartition(":")[2], attributes)
        self._open.append(name)
        if len(self._open) > _DEEPEST:
            raise Damage(f"the XML is nested more than {_DEEPEST} deep")

    def feed(self, text: str, is_last: bool = False) -> None:
        self._unparsed = len(text) - text.rfind(">") if ">" in text else self._unparsed + len(text)
        _require_short(self._unparsed)
        try:
            self._parser.Parse(text, is_last)
        except expat.ExpatError as error:
            raise Damage(f"the XML is damaged or cut off: {expat.ErrorString(error.code)}") from None


def _require_short(characters: int) -> None:
    if characters > limits.RECORD_CHARACTERS:
        raise Damage(f"an element is longer than the limit of {limits.RECORD_CHARACTERS:,} characters")


def _find_tag(text: str, start: str, first: int, end: int) -> int:
    at = text.find(start, first, end)
    while at >= 0 and text[at + len(start) : at + len(start) + 1] not in " \t\n>":  # a longer name
        at = text.find(start, at + 1, end)
    return at if at + len(start) < len(text) else -1


def _read_more(held: str, blocks: Iterator[str]) -> str | None:
    """At least double what is held, so that a long element takes linear time. Return None at the end."""
    _require_short(len(held))
    parts, wanted = [held], min(len(held), limits.RECORD_CHARACTERS - len(held))
    for block in blocks:
        parts.append(block)
        if (wanted := wanted - len(block)) <= 0:
            break
    return "".join(parts) if len(parts) > 1 else None


def cut_scans(
    blocks: Iterator[str], name: str, on_element: Callable[[str, str, dict[str, str]], None], *, nested: bool = False
) -> Iterator[str]:
    """Yield each element of this name as a document of its own. If they are `nested`, one ends where the next
    starts."""
    frame = _Frame(on_element)
    marks = re.compile(rf"<(?:!--|!\[CDATA\[|\?|([\w.-]{{1,99}}:)?{name}(?=[\s/>])(?:[^<>]*/>)?)")
    text: str | None = re.sub(r"\A\s*(<\?xml[^>]*>)?", "", next(blocks, ""))  # it is decoded already
    at = 0
    while text is not None:
        mark, end = marks.search(text, at), -1
        start = mark.start() if mark else max(at, len(text) - _LONGEST_MARK)
        if not (gap := text[at:start]).isspace():
            frame.feed(gap)
        if mark and mark[0] in _ENDS:
            if (end := text.find(_ENDS[mark[0]], mark.end())) >= 0:
                frame.feed(text[start : (end := end + len(_ENDS[mark[0]]))])
        elif mark and mark[0].endswith(">"):
            yield f"<{mark[0][1 + len(mark[1] or '') :]}"
            end = mark.end()
        elif mark:
            prefix = mark[1] or ""
            close = _find_tag(text, f"</{prefix}{name}", start, len(text))
            inner = _find_tag(text, f"<{prefix}{name}", start + 1, len(text) if close < 0 else close) if nested else -1
            if inner >= 0:
                frame.feed(f"<{prefix}{name}>")
                close = end = inner
            elif close >= 0:
                end = text.find(">", close) + 1 or -1
            if end >= 0:
                scan = text[start:close]
                yield (scan.replace(f"<{prefix}", "<").replace(f"</{prefix}", "</") if prefix else scan) + f"</{name}>"
        if end < 0:
            text, at = _read_more(rest := text[start:], blocks), 0
        else:
            at = end
    frame.feed(rest, is_last=True)
