"""Calls as applications make them: one at a time, each with a filter of its own. It also runs on release 3."""

import itertools
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np

import dshdb
from dshdb.base.arrays import Array
from tools.bench.report import Run

_LENGTH, _CALLS = 128, 300
_START = datetime(2020, 1, 1)
_parse: Callable[[Any], Any] = getattr(dshdb, "parse_filter", dict)


def _generate(count: int) -> tuple[Array, list[dict[str, object]]]:
    random = np.random.default_rng(0)
    latent = random.normal(size=(300, 24))[random.integers(300, size=count)] + 0.7 * random.normal(size=(count, 24))
    rows = latent @ random.normal(size=(24, _LENGTH)) + random.normal(size=(count, _LENGTH))
    draws = zip(random.random(count).tolist(), random.integers(1000, size=(count, 4)).tolist(), strict=True)
    return rows.astype(np.float32), [
        {"tenant": f"t{tenant}", "price": share, "tags": [f"g{tag}" for tag in tags], "at": _format_time(share * 7 % 1)}
        for share, (tenant, *tags) in draws
    ]


def _format_time(share: float) -> str:
    return (_START + timedelta(seconds=int(share * 1e8))).isoformat()


def _time_calls(run: Run, name: str, call: Callable[[int], object], before: Callable[[int], object] = int) -> None:
    seconds = []
    for number in range(_CALLS):
        before(number)
        started = time.perf_counter()
        call(number)
        seconds.append(time.perf_counter() - started)
    run.say(f"  {name}: {np.median(seconds) * 1e6:,.0f} µs; the first {seconds[0] * 1e3:,.1f} ms")


def _measure(run: Run, db: dshdb.Database, count: int) -> None:
    rows, metadata = _generate(count + 10 * _CALLS)
    db.add(range(count), rows[:count], metadata[:count])
    db.warm_up()
    queries, chosen = itertools.cycle(rows[count:]), np.random.default_rng(1).integers(count, size=(_CALLS, 100))
    lists, ids = rows[count:].tolist(), chosen.tolist()
    filters: dict[str, Callable[[int], object]] = {
        "tenant": lambda n: {"tenant": f"t{n}"},
        "tag": lambda n: {"tags": {"$contains": f"g{n}"}},
        "a tenth of the numbers": lambda n: {"price": {"$gte": n / 400, "$lt": n / 400 + 0.1}},
        "half of the dates": lambda n: {"at": {"$gte": _format_time(0.5 + n / 1e4)}},
    }

    def search_where(make: Callable[[int], object], number: int) -> None:
        db.search(next(queries), where=_parse(make(number)))

    run.say(f"{count:,} rows of {_LENGTH} floats:")
    _time_calls(run, "no filter", lambda n: db.search(next(queries)))
    _time_calls(run, "a list as the query", lambda n: db.search(lists[n]))
    for name, make in filters.items():
        _time_calls(run, f"a new filter by {name}", partial(search_where, make))
    _time_calls(run, "among 100 ids", lambda n: db.search(next(queries), ids=ids[n]))
    _time_calls(run, "get", lambda n: db.get(ids[n][0]))
    _time_calls(run, "after a commit", lambda n: db.search(next(queries)), lambda n: db.upsert(ids[n][1], rows[n]))
    _time_calls(run, "a commit of one row", lambda n: db.upsert(ids[n][2], rows[n]))


def main(run: Run) -> None:
    for count in (run.size(3000), run.size(300_000)):
        with run.folder() as folder, dshdb.create(folder, length=_LENGTH, metric="cosine") as db:
            _measure(run, db, count)
