"""`plan`: what an index would cost and gain, before anything is built."""

from dataclasses import dataclass, replace
from typing import cast

from dshdb.base import limits
from dshdb.index.dense import planner
from dshdb.index.engine import SEGMENT_ROWS
from dshdb.theory import exponents
from dshdb.theory.model import Model, require
from dshdb.vectors import codec

_ID_BYTES = 16  # an integer id and its place in the lookup table


@dataclass(frozen=True)
class Plan:
    """The predicted cost of an index of `rows` rows, for a query with one true match, at a recall of 0.99.

    In theory a query costs rows^`query_exponent`, which is the paper's λ* (`lam`) minus 1. `lsh_hamming_exponent` and
    `minhash_exponent` are the same for those methods. `route` is "scan", "forest" or "lists". `candidates` counts the
    postings that a query reads (all rows, for a scan), and `speedup` is over a scan. `disk_bytes` excludes metadata.
    `depth`, `bands` and the paper's `alpha` and `beta` describe a dense forest, and are 0 otherwise.
    """

    rows: int
    lam: float
    query_exponent: float
    lsh_hamming_exponent: float
    minhash_exponent: float
    route: str
    depth: int
    bands: int
    alpha: float
    beta: float
    candidates: float
    disk_bytes: int
    speedup: float

    def __str__(self) -> str:
        lines = [
            f"λ* = {self.lam:.4f}. In theory a query costs N^{self.query_exponent:.3f}; with LSH-Hamming "
            f"N^{self.lsh_hamming_exponent:.3f}, and with MinHash N^{self.minhash_exponent:.3f}.",
            f"For {self.rows:,} rows: about {self.disk_bytes / 1e6:,.1f} MB of disk, without metadata.",
        ]
        if self.route == "scan":
            return "\n".join([*lines, "An index would not beat a scan here, so dshdb would scan, exactly."])
        if self.route == "forest":
            lines.append(
                f"The tree has depth {self.depth}, in {self.bands} bands: α = {self.alpha:.3g}, β = {self.beta:.3g}."
            )
        lines.append(
            f"A query reads about {self.candidates:,.0f} postings, some {self.speedup:,.0f} times as fast as a scan."
        )
        return "\n".join(lines)


def _dense(scan: Plan, model: Model, dense: codec.DenseCodec, rows: int) -> Plan:
    segments = -(-rows // SEGMENT_ROWS)
    best = dense.engine.plan(rows // segments)
    size = rows * (dense.engine.packing.width + _ID_BYTES)
    if best is None:
        return replace(scan, disk_bytes=size)
    return replace(
        scan,
        route="forest",
        depth=best.depth,
        bands=best.bands,
        alpha=best.alpha,
        beta=best.beta,
        candidates=segments * best.postings,
        disk_bytes=size + best.bands * (12 * rows + 4 * segments * best.buckets),
        speedup=rows * planner.scan_cost(model.joint, dense.length) / (segments * best.cost),
    )


def _sparse(scan: Plan, model: Model, sparse: codec.SparseCodec, rows: int) -> Plan:
    stored = 1 - model.joint[0].sum()
    asked = 1 - model.joint[:, 0].sum()
    entries = stored * sparse.length
    size = rows * (_ID_BYTES + 8 + 8 + 3.5 + 5 * entries)  # with an offset, a record's header and its mean padding
    if not sparse.engine.affords_lists(entries):
        return replace(scan, disk_bytes=round(size))
    postings = rows * entries * asked
    size += 4 * rows * (entries + 1) + 12 * min(sparse.length, rows * entries)
    speedup = rows * (20 + 2 * (entries + asked * sparse.length)) / (postings + rows / 16 + 1000)
    return replace(scan, route="lists", candidates=postings, disk_bytes=round(size), speedup=speedup)


def plan(model: Model, rows: int, length: int, *, sparse: bool = False, index_bytes: int | None = None) -> Plan:
    """Predict the size and speed of an index of `rows` rows. The other arguments are those of `create`."""
    rows = limits.check_int("rows", rows, 1, 1 << 40)
    new = codec.new_codec(require(model), length, sparse, index_bytes)
    lam = model.exponents().lam
    scan = Plan(
        rows=rows,
        lam=lam,
        query_exponent=lam - 1,
        lsh_hamming_exponent=exponents.lsh_hamming(model.joint),
        minhash_exponent=exponents.minhash(model.joint),
        route="scan",
        depth=0,
        bands=0,
        alpha=0.0,
        beta=0.0,
        candidates=rows,
        disk_bytes=0,
        speedup=1.0,
    )
    return (
        _sparse(scan, model, new, rows)
        if isinstance(new, codec.SparseCodec)
        else _dense(scan, model, cast(codec.DenseCodec, new), rows)
    )
