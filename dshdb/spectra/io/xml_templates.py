"""Parsing XML elements that differ only in their values, as the spectra of an mzML run do.

expat parses the first of each form. The others are cut at their quotes, and their values are put into its tree.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Generic, NamedTuple, TypeVar
from xml.etree.ElementTree import Element

from dshdb.spectra.io.xml_scans import parse_element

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
