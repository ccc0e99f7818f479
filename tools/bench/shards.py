"""Two shards of half a million Hamming rows, on one Dask worker and on two."""

from functools import partial

import dshdb.shards
from tools.bench import generated
from tools.bench.generated import HAMMING, LENGTH
from tools.bench.report import Run, in_turns, share
from tools.cluster import local_cluster


def main(run: Run) -> None:
    x = generated.stored(HAMMING, run.size(1_000_000))
    y = generated.noisy(HAMMING.joint, x[: run.size(50_000)])
    with run.folder() as folder, local_cluster(2) as client:
        folders = [folder / "a", folder / "b"]
        workers = sorted(client.scheduler_info()["workers"])
        with dshdb.shards.create(folders, HAMMING, LENGTH) as db:
            db.add(range(len(x)), x)
        with (
            dshdb.shards.open(folders, client=client, workers=[workers[0]] * 2) as one,
            dshdb.shards.open(folders, client=client, workers=workers) as two,
        ):
            found = [db.search_many(y, 1) for db in (one, two)]
            batches = in_turns([partial(db.search_many, y, 1) for db in (one, two)], 7)
            calls = in_turns([partial(db.search, y[0], 1) for db in (one, two)], 21)
    for count, (results, batch, call) in enumerate(zip(found, batches, calls, strict=True), 1):
        right = sum(hits[0].id == row for row, hits in enumerate(results) if hits)
        run.say(
            f"{count} worker(s): {batch / len(y) * 1e6:.1f} µs a query in a batch, {call * 1e3:.0f} ms alone, "
            f"recall {share(right, len(y))}"
        )
    run.say(f"two workers: {batches[0] / batches[1]:.2f}× the throughput of one")
