"""Calls as applications make them: one at a time, each with a filter of its own. It also runs on release 3."""

import importlib.util
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dshdb
from dshdb.base.arrays import Array
from tools.bench.report import Run, timed

LENGTH, _CALLS = 128, 200
_START = datetime(2020, 1, 1)
_parse: Callable[[Any], Any] = getattr(dshdb, "parse_filter", dict)


def generate(count: int) -> tuple[Array, list[dict[str, object]]]:
    random = np.random.default_rng(0)
    latent = random.normal(size=(300, 24))[random.integers(300, size=count)] + 0.7 * random.normal(size=(count, 24))
    rows = latent @ random.normal(size=(24, LENGTH)) + random.normal(size=(count, LENGTH))
    draws = zip(random.random(count).tolist(), random.integers(1000, size=(count, 4)).tolist(), strict=True)
    return rows.astype(np.float32), [
        {"tenant": f"t{tenant}", "price": share, "tags": [f"g{tag}" for tag in tags], "at": format_time(share * 7 % 1)}
        for share, (tenant, *tags) in draws
    ]


def format_time(share: float) -> str:
    return (_START + timedelta(seconds=int(share * 1e8))).isoformat()


Call = Callable[[int], object]


def _time(call: Call, before: Call = int) -> list[float]:
    seconds = []
    for number in range(_CALLS):
        before(number)
        started = time.perf_counter()
        call(number)
        seconds.append(time.perf_counter() - started)
    return seconds


def _open_zvec(folder: Path, rows: Array, metadata: list[dict[str, object]]) -> Any:
    import zvec

    kinds = {"tenant": "STRING", "price": "DOUBLE", "tags": "ARRAY_STRING", "at": "STRING"}
    fields = [
        zvec.FieldSchema(name, getattr(zvec.DataType, kind), False, zvec.InvertIndexParam(True))
        for name, kind in kinds.items()
    ]
    vector = zvec.VectorSchema(
        "vector", zvec.DataType.VECTOR_FP32, LENGTH, zvec.HnswIndexParam(zvec.MetricType.COSINE, 16, 100)
    )
    peer = zvec.create_and_open(str(folder), zvec.CollectionSchema("rows", fields, [vector]))
    for first in range(0, len(rows), 1000):
        some = range(first, min(first + 1000, len(rows)))
        peer.insert([zvec.Doc(str(at), vectors={"vector": rows[at]}, fields=metadata[at]) for at in some])
    peer.optimize()
    return peer


def _list_peer_calls(peer: Any, queries: Array, ids: list[list[int]]) -> dict[str, Call]:
    """Its graph is searched with an effort of 64, which is under its default."""
    import zvec

    def search(make: Callable[[int], str | None], n: int) -> object:
        return peer.query(zvec.Query("vector", vector=queries[n], param=zvec.HnswQueryParam(ef=64)), filter=make(n))

    filters: dict[str, Callable[[int], str | None]] = {
        "no filter": lambda n: None,
        "a tenant": lambda n: f"tenant = 't{n}'",
        "a tag": lambda n: f"tags CONTAIN_ANY ('g{n}')",
        "a tenth of the numbers": lambda n: f"price >= {n / 400} AND price < {n / 400 + 0.1}",
        "half of the dates": lambda n: f"at >= '{format_time(0.5 + n / 1e4)}'",
    }
    return {name: partial(search, make) for name, make in filters.items()} | {
        "get": lambda n: peer.fetch(str(ids[n][0]))
    }


def _measure(run: Run, folder: Path, db: dshdb.Database, count: int) -> None:
    rows, metadata = generate(count + _CALLS)
    db.add(range(count), rows[:count], metadata[:count])
    db.warm_up()
    queries, ids = rows[count:], np.random.default_rng(1).integers(count, size=(_CALLS, 100)).tolist()
    lists, doubles = queries.tolist(), queries.astype(np.float64)

    def search(make: Call, n: int) -> object:
        return db.search(queries[n], where=_parse(make(n)))

    calls: dict[str, Call] = {
        "no filter": lambda n: db.search(queries[n]),
        "a list as the query": lambda n: db.search(lists[n]),
        "float64 as the query": lambda n: db.search(doubles[n]),
        "a tenant": partial(search, lambda n: {"tenant": f"t{n}"}),
        "a tag": partial(search, lambda n: {"tags": {"$contains": f"g{n}"}}),
        "a tenth of the numbers": partial(search, lambda n: {"price": {"$gte": n / 400, "$lt": n / 400 + 0.1}}),
        "half of the dates": partial(search, lambda n: {"at": {"$gte": format_time(0.5 + n / 1e4)}}),
        "among 100 ids": lambda n: db.search(queries[n], ids=ids[n]),
        "get": lambda n: db.get(ids[n][0]),
    }
    peers = {}
    if importlib.util.find_spec("zvec") and hasattr(dshdb, "op"):
        peers = _list_peer_calls(_open_zvec(folder / "zvec", rows[:count], metadata), queries, ids)
    run.say(f"{count:,} rows of {LENGTH} floats:")
    for _ in range(2):  # the first reads the pages of the hits' metadata
        batch = timed(lambda: db.search_many(queries, threads=1))[0] / _CALLS
    run.say(f"  a query in a batch: {batch * 1e6:,.0f} µs")
    for name, call in calls.items():
        seconds = _time(call)
        beside = f"; zvec {np.median(_time(peers[name])) * 1e6:,.0f} µs" if name in peers else ""
        run.say(f"  {name}: {np.median(seconds) * 1e6:,.0f} µs; the first {seconds[0] * 1e3:,.1f} ms{beside}")
    after = _time(calls["no filter"], lambda n: db.upsert(ids[n][1], rows[n]))
    run.say(f"  after a commit: {np.median(after) * 1e6:,.0f} µs")
    run.say(f"  a commit of one row: {np.median(_time(lambda n: db.upsert(ids[n][2], rows[n]))) * 1e6:,.0f} µs")


def main(run: Run) -> None:
    for count in (run.size(3000, 1000), run.size(300_000, 1000)):
        with run.folder() as folder, dshdb.create(folder / "ours", length=LENGTH, metric="cosine") as db:
            _measure(run, folder, db, count)
