"""Graphs as GraphML. Whatever the ids and values hold, the file is valid XML and text stays text."""

import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from xml.sax.saxutils import escape, quoteattr

from dshdb.base import output, sheets
from dshdb.base.output import PathLike

Attributes = Mapping[str, object]

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_PICTURES = 0x2400  # where Unicode has a visible sign for each control character


def _legal(text: str) -> str:
    return _NOT_XML.sub(lambda found: chr(_PICTURES + ord(found[0])) if found[0] < " " else "\ufffd", text)


def _distinct(names: Iterable[str]) -> dict[str, str]:
    """Return a legal form of each name, which is the name itself wherever that is possible."""
    legal = {name: _legal(name) for name in names}
    taken = set(legal)
    for name, form in legal.items():
        if form != name:
            while form in taken:
                form += "'"
            taken.add(form)
            legal[name] = form
    return legal


def _present(attributes: Attributes) -> Iterator[tuple[str, object]]:
    for name, value in attributes.items():
        if value is not None and not (isinstance(value, float) and not math.isfinite(value)):
            yield name, value


def _type_of(value: object) -> str:
    if isinstance(value, bool):
        return "boolean"
    if isinstance(value, int):
        return "int" if abs(value) < 2**31 else "long" if abs(value) < 2**53 else "string"
    return "double" if isinstance(value, float) else "string"


def _common(types: set[str]) -> str:
    if types <= {"int", "long", "double"}:
        return next(kind for kind in ("double", "long", "int") if kind in types)
    return "boolean" if types == {"boolean"} else "string"


class _Keys:
    """The attributes of the nodes, or of the edges."""

    def __init__(self, domain: str, items: Iterable[Attributes]) -> None:
        types: dict[str, set[str]] = {}
        for attributes in items:
            for name, value in _present(attributes):
                types.setdefault(name, set()).add(_type_of(value))
        self._ids = {name: f"{domain[0]}{number}" for number, name in enumerate(types)}
        self.declarations = [
            f'<key id="{self._ids[name]}" for="{domain}" attr.name={quoteattr(form)} '
            f'attr.type="{_common(types[name])}"/>\n'
            for name, form in _distinct(types).items()
        ]

    def data(self, attributes: Attributes) -> str:
        return "".join(f'<data key="{self._ids[name]}">{_text(value)}</data>' for name, value in _present(attributes))


def _text(value: object) -> str:
    if type(value) in (int, float):
        return repr(value)
    return escape(_legal(value if isinstance(value, str) else sheets.as_json(value)), {"\r": "&#13;"})


def write(path: PathLike, nodes: Mapping[str, Attributes], edges: Sequence[tuple[str, str, Attributes]]) -> None:
    node_keys = _Keys("node", nodes.values())
    edge_keys = _Keys("edge", (attributes for _, _, attributes in edges))
    ids = {id: quoteattr(form) for id, form in _distinct(nodes).items()}
    with output.atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        text.write('<?xml version="1.0" encoding="UTF-8"?>\n<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n')
        text.writelines(
            [*node_keys.declarations, *edge_keys.declarations, '<graph id="network" edgedefault="undirected">\n']
        )
        text.writelines(f"<node id={ids[id]}>{node_keys.data(attributes)}</node>\n" for id, attributes in nodes.items())
        text.writelines(
            f"<edge source={ids[a]} target={ids[b]}>{edge_keys.data(attributes)}</edge>\n" for a, b, attributes in edges
        )
        text.write("</graph>\n</graphml>\n")
        text.detach()
