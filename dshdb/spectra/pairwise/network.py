"""A molecular network: GNPS's rules for its edges, the result, and its GraphML."""

import html
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dshdb.base import metadata, output, sheets
from dshdb.base.arrays import Array
from dshdb.base.metadata import Metadata
from dshdb.base.output import PathLike
from dshdb.core import join, results
from dshdb.core.join import PIECE, JoinInput, Links
from dshdb.spectra.identify.result import Identifications

_PRUNING_STEP = 0.02  # of the cosine


def _ranks(links: Links) -> Array:
    """[end, link]: its place among that end's links, by cosine and then by the other end's id."""
    ends = np.concatenate([links.first, links.second])
    order = np.lexsort((np.concatenate([links.second, links.first]), -np.tile(links.values[0], 2), ends))
    ranks = np.empty(len(ends), np.int64)
    ranks[order] = np.arange(len(ends)) - np.searchsorted(ends[order], ends[order])
    return ranks.reshape(2, -1)


def mutual_best(pieces: Iterable[Links], nodes: int, neighbours: int) -> Links:
    """Return the links that are among the best of both their ends, sorted. Others are dropped as they come."""
    nothing = np.empty(0, np.int64)
    held = [Links(nothing, nothing, (np.empty(0), nothing, np.empty(0)))]
    last_cosine = np.zeros(nodes)  # of each node's last neighbour so far
    last_partner = np.full(nodes, nodes)
    waiting = 0

    def beats(cosines: Array, node: Array, partner: Array) -> Array:
        return np.asarray(
            (cosines > last_cosine[node]) | ((cosines == last_cosine[node]) & (partner < last_partner[node]))
        )

    for piece in pieces:
        cosines = piece.values[0]
        held.append(piece.take(beats(cosines, piece.first, piece.second) | beats(cosines, piece.second, piece.first)))
        waiting += len(held[-1].first)
        if waiting > max(4 * PIECE, len(held[0].first)):
            links = Links.join(held)
            ranks = _ranks(links)
            for rank, node, partner in zip(ranks, links[:2], links[1::-1], strict=True):
                last = rank == neighbours - 1
                last_cosine[node[last]] = links.values[0][last]
                last_partner[node[last]] = partner[last]
            held = [links.take(ranks.min(0) < neighbours)]
            waiting = 0
    links = Links.join(held)
    links = links.take(_ranks(links).max(0) < neighbours)
    return links.take(np.lexsort((links.second, links.first)))


def components(links: Links, nodes: int) -> Array:
    """Return the first node of each node's component."""
    firsts, _, numbers, _ = join.group_by_leader(join.connect(nodes, [links]))
    return np.asarray(firsts[numbers])


def prune(links: Links, nodes: int, largest: int) -> Links:
    """A component that is too large loses its weakest links, step by step."""
    while True:
        roots = components(links, nodes)
        owners = roots[links.first]
        if not (too_large := np.bincount(roots)[owners] > largest).any():
            return links
        weakest = np.full(nodes, np.inf)
        np.minimum.at(weakest, owners, links.values[0])
        links = links.take(~too_large | (links.values[0] >= weakest[owners] + _PRUNING_STEP))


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
            f'<key id="{self._ids[name]}" for="{domain}" attr.name="{_escape(form)}" '
            f'attr.type="{_common(types[name])}"/>\n'
            for name, form in _distinct(types).items()
        ]

    def data(self, attributes: Attributes) -> str:
        return "".join(f'<data key="{self._ids[name]}">{_text(value)}</data>' for name, value in _present(attributes))


def _escape(text: str) -> str:
    """xml.sax would do this too, but importing it adds a twentieth to every command."""
    return html.escape(text).replace("\r", "&#13;").replace("\n", "&#10;").replace("\t", "&#9;")


def _text(value: object) -> str:
    if type(value) in (int, float):
        return repr(value)
    return _escape(_legal(value if isinstance(value, str) else sheets.as_json(value)))


def write(path: PathLike, nodes: Mapping[str, Attributes], edges: Sequence[tuple[str, str, Attributes]]) -> None:
    node_keys = _Keys("node", nodes.values())
    edge_keys = _Keys("edge", (attributes for _, _, attributes in edges))
    ids = {id: f'"{_escape(form)}"' for id, form in _distinct(nodes).items()}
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


if TYPE_CHECKING:
    from pandas import DataFrame

_OF_AN_EDGE = ("cosine", "matched_peaks", "mass_difference")
_OF_A_COMPOUND = ("name", "inchikey", "smiles", "formula", "adduct")
_CERTAINTY = ("probability", "q_value", "match_probability", "match_q_value")
_ANNOTATIONS = ("library_id", *(f"library_{name}" for name in _OF_A_COMPOUND), *_CERTAINTY)
_NODE_ID = "node_id"  # igraph lets a field "id" replace the ids, and Cytoscape a field "name"
_RESERVED = {"component", "suid", "selected", "shared name"}  # Cytoscape has the last three itself


def _annotations(found: Identifications, fdr: float) -> Iterator[Metadata]:
    for one in found:
        cells: tuple[object, ...] = ()
        if one.hit and one.hit.matched_peaks:
            certainty = one.probability, one.q_value, one.match_probability, one.match_q_value
            named = one.hit.id, *map(one.hit.metadata.get, _OF_A_COMPOUND)
            cells = (*(named if one.match_q_value <= fdr else [None] * len(named)), *certainty)
        yield {name: value for name, value in zip(_ANNOTATIONS, cells, strict=False) if value is not None}


class Network:
    """`nodes` has the fields of each spectrum by its id, with its `component`: from 1, largest first, or -1 for a node
    without an edge. `edges` are `(a, b, cosine, matched_peaks, mass_difference)`; the last is a's precursor m/z less
    b's, or NaN."""

    def __init__(self, chosen_rows: JoinInput, links: Links, found: Identifications | None, fdr: float) -> None:
        names = chosen_rows.decode_ids()
        _, numbers, sizes = np.unique(components(links, chosen_rows.size), return_inverse=True, return_counts=True)
        ranks = np.where(sizes > 1, np.argsort(np.argsort(-sizes, kind="stable")) + 1, -1)
        reserved = _RESERVED if found is None else _RESERVED.union(_ANNOTATIONS)
        self.nodes: dict[str, Metadata] = {}
        for id, packed, component in zip(
            names, chosen_rows.rows.metadata.tolist(), ranks[numbers].tolist(), strict=True
        ):
            fields = metadata.decode(packed)
            self.nodes[id] = {"name": fields.pop("name", None) or id, "component": component}
            self.nodes[id] |= {f"metadata_{name}" if name in reserved else name: fields[name] for name in fields}
        if found is not None:
            for node, more in zip(self.nodes.values(), _annotations(found, fdr), strict=True):
                node |= more
        ends = ([names[row] for row in end.tolist()] for end in (links.first, links.second))
        self.edges: list[tuple[str, str, float, int, float]] = list(
            zip(*ends, *(column.tolist() for column in links.values), strict=True)
        )

    def __repr__(self) -> str:
        return f"<Network: {summarise(self)}>"

    def write(self, path: PathLike) -> None:
        """Write GraphML, which Cytoscape, igraph and networkx open. Each node also has its id as `node_id`."""
        kind = {"interaction": "modified cosine"}
        edges = [(a, b, dict(zip(_OF_AN_EDGE, values, strict=True)) | kind) for a, b, *values in self.edges]
        nodes = {
            id: {_NODE_ID: id} | {f"metadata_{name}" if name in ("id", _NODE_ID) else name: node[name] for name in node}
            for id, node in self.nodes.items()
        }
        write(path, nodes, edges)

    def to_pandas(self) -> "DataFrame":
        """Return a DataFrame with a row for each edge."""
        columns = ("a", "b", *_OF_AN_EDGE)
        return results.to_frame([dict(zip(columns, edge, strict=True)) for edge in self.edges], columns)


def summarise(network: Network) -> str:
    linked = [node["component"] for node in network.nodes.values() if node["component"] > 0]
    return (
        f"{len(network.edges):,} edges join {len(linked):,} of {len(network.nodes):,} spectra "
        f"in {max(linked, default=0):,} components"
    )
