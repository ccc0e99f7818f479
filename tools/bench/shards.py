"""Two shards of half a million Hamming rows, on one Dask worker and on two."""

import dshdb.shards
from tools.bench import generated
from tools.bench.generated import HAMMING, LENGTH
from tools.bench.report import Run, share, timed
from tools.cluster import local_cluster


def main(run: Run) -> None:
    x = generated.stored(HAMMING, run.size(1_000_000))
    y, seconds = generated.noisy(HAMMING.joint, x[: run.size(50_000)]), []
    with run.folder() as folder, local_cluster(2) as client:
        folders, workers = [folder / "a", folder / "b"], sorted(client.scheduler_info()["workers"])
        with dshdb.shards.create(folders, HAMMING, LENGTH) as db:
            db.add(range(len(x)), x)
        for holders in ([workers[0]] * 2, workers):
            with dshdb.shards.open(folders, client=client, workers=holders) as db:
                db.search_many(y[:2000], 1)
                batch, results = timed(lambda db=db: db.search_many(y, 1), 5)  # type: ignore[misc]
                one = timed(lambda db=db: db.search(y[0], 1), 21)[0]  # type: ignore[misc]
            seconds.append(batch)
            right = sum(hits[0].id == row for row, hits in enumerate(results) if hits)
            run.say(
                f"{len(set(holders))} worker(s): {batch / len(y) * 1e6:.1f} µs a query in a batch, "
                f"{one * 1e3:.0f} ms alone, recall {share(right, len(y))}"
            )
    run.say(f"two workers: {seconds[0] / seconds[1]:.2f}× the throughput of one")
