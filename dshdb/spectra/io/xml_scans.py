"""Cutting the scans out of a run's XML, so that those which are not wanted need not be parsed.

expat checks all the rest, and parses each scan that is wanted. It expands no entities and fetches nothing.
"""

import re
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Generic, NamedTuple, TypeVar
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


# Parsing XML elements that differ only in their values, as the spectra of an mzML run do.
# expat parses the first of each form. The others are cut at their quotes, and their values are put into its tree.


V = TypeVar("V")

_FORM = frozenset({"name", "accession", "ref"})  # attributes whose values belong to the form
_UNUSED = frozenset({"cvRef", "unitCvRef", "count", "index", "encodedLength", "type"})
_MOST_PIECES = 2000
_MOST_FORMS = 200
_LONGEST_FORM = 50_000  # characters


def _unescape(value: str) -> str:
    if value.count("&") == value.count("&quot;") and value.isprintable():
        return value.replace("&quot;", '"')
    return parse_element(f'<a b="{value}"/>').attrib["b"]


class _Template(NamedTuple, Generic[V]):
    view: V
    slots: list[tuple[dict[str, str], str, int]]  # attributes, a key, and the piece of text that has its value
    binaries: list[Element]


class TemplateParser(Generic[V]):
    """`to_view` picks from a tree what the caller needs. It may rely on the form, but must read values later."""

    def __init__(self, to_view: Callable[[Element], V]) -> None:
        self._to_view = to_view
        self._form_readers: dict[str, Callable[[list[str]], object]] = {}  # by the markup between the values
        self._templates: dict[tuple[str, object], _Template[V]] = {}

    def parse(self, text: str) -> V:
        """Return a view that holds until the next call."""
        head, *arrays = text.split("<binary>", _MOST_PIECES)
        around, contents = [head], []
        for array in arrays:
            content, end, rest = array.partition("<")
            around.append(end + rest)
            contents.append(content)
        pieces = "<binary>".join(around).split('"', _MOST_PIECES)
        markup = '"'.join(pieces[::2])
        read_form = self._form_readers.get(markup)
        template = self._templates.get((markup, read_form(pieces))) if read_form else None
        values = "".join(pieces[1::2])
        if template is None or "<" in values or "&" in "".join(contents):
            return self._learn(parse_element(text), pieces, markup, len(contents))
        if not values.isprintable():
            pieces[1::2] = map(_unescape, pieces[1::2])
        elif "&" in values:
            pieces[1::2] = [_unescape(value) if "&" in value else value for value in pieces[1::2]]
        for attributes, key, place in template.slots:
            attributes[key] = pieces[place]
        for binary, content in zip(template.binaries, contents, strict=True):
            binary.text = content
        return template.view

    def _learn(self, tree: Element, pieces: list[str], markup: str, binary_count: int) -> V:
        view = self._to_view(tree)
        keys = [(element.attrib, key) for element in tree.iter() for key in element.attrib]
        slots = [(attributes, key, 2 * number + 1) for number, (attributes, key) in enumerate(keys)]
        binaries = list(tree.iter("binary"))
        is_plain = not any(mark in markup for mark in ("'", "<!", "<?")) and len(markup) < _LONGEST_FORM
        if is_plain and 2 * len(slots) + 1 == len(pieces) < _MOST_PIECES and len(binaries) == binary_count:
            if len(self._templates) == _MOST_FORMS:
                self._templates.clear()
                self._form_readers.clear()
            read_form = self._form_readers[markup] = itemgetter(0, *(at for _, key, at in slots if key in _FORM))
            slots = [slot for slot in slots if slot[1] not in _FORM | _UNUSED]
            self._templates[markup, read_form(pieces)] = _Template(view, slots, binaries)
        return view
