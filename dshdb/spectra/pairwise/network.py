"""What `network` returns."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dshdb.base import metadata
from dshdb.base.metadata import Metadata
from dshdb.base.output import PathLike
from dshdb.core import results
from dshdb.core.join import JoinInput, Links
from dshdb.spectra.identify.result import Identifications
from dshdb.spectra.pairwise import graphml, topology

if TYPE_CHECKING:
    from pandas import DataFrame

_OF_AN_EDGE = ("cosine", "matched_peaks", "mass_difference")
_OF_A_COMPOUND = ("name", "inchikey", "smiles", "formula", "adduct")
_CERTAINTY = ("probability", "q_value", "match_probability", "match_q_value")
_ANNOTATIONS = ("library_id", *(f"library_{name}" for name in _OF_A_COMPOUND), *_CERTAINTY)
_NODE_ID = "node_id"  # igraph lets a field "id" replace the ids, and Cytoscape a field "name"
_RESERVED = {"component", "suid", "selected", "shared name"}  # Cytoscape has the last three itself


def _annotations(found: Identifications) -> Iterator[Metadata]:
    for one in found:
        cells: tuple[object, ...] = ()
        if one.hit and one.hit.matched_peaks:
            certainty = one.probability, one.q_value, one.match_probability, one.match_q_value
            cells = (one.hit.id, *map(one.hit.metadata.get, _OF_A_COMPOUND), *certainty)
        yield {name: value for name, value in zip(_ANNOTATIONS, cells, strict=False) if value is not None}


class Network:
    """`nodes` has the fields of each spectrum by its id, with its `component`: from 1, largest first, or -1 for a node
    without an edge. `edges` are `(a, b, cosine, matched_peaks, mass_difference)`; the last is a's precursor m/z less
    b's, or NaN."""

    def __init__(self, chosen_rows: JoinInput, links: Links, found: Identifications | None) -> None:
        names = chosen_rows.decode_ids()
        _, numbers, sizes = np.unique(
            topology.components(links, chosen_rows.size), return_inverse=True, return_counts=True
        )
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
            for node, more in zip(self.nodes.values(), _annotations(found), strict=True):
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
        graphml.write(path, nodes, edges)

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
