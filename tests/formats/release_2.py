"""A program with what release 2 brought, which runs on this release too.

python release_2.py write|read FOLDER
"""

import json
import sys
from pathlib import Path

import numpy as np

import dshdb
import dshdb.shards
from dshdb.spectra import Library, read

CODES = np.packbits(
    np.random.default_rng(0).normal(size=(30_000, 12)) @ np.random.default_rng(1).normal(size=(12, 128)) > 0, 1
)


def list_shards(folder):
    return [folder / "sharded-codes" / name for name in "ab"]


def write(folder):
    for db in (
        dshdb.create(folder / "codes", length=128, packed=True),
        dshdb.shards.create(list_shards(folder), length=128, packed=True),
    ):
        with db:
            db.add(range(len(CODES)), CODES, [{"batch": row % 3} for row in range(len(CODES))])
            db.update(where={"batch": 1}, set={"seen": True})
            db.delete(range(0, len(CODES), 50))
    with Library.create(folder / "curated") as library:
        library.sync(read(folder / "first.mgf"), "public")
        library.update(where={"name": "compound 3"}, set={"name": "corrected"})


def describe(folder):
    found = []
    for db in (dshdb.open(folder / "codes"), dshdb.shards.open(list_shards(folder))):
        with db:
            hits = db.search_many(CODES[::3000], 3, recall=1, where={"seen": True})
            pairs = sorted(db.pairs(max_distance=3, recall=1, where={"batch": 2}))
            found += [len(db), [[(hit.id, hit.distance) for hit in some] for some in hits], pairs, db.verify().problems]
    with Library.open(folder / "curated") as library:
        queries = list(read(folder / "first.mgf"))[::20]
        found += [[[one.id, one.precursor_mz, one.mz.tolist(), one.metadata] for one in library.rows(library.ids())]]
        for options in (
            {"one_per": "inchikey"},
            {"mode": "open", "rank_by": "entropy"},
            {"mode": "hybrid", "recall": 1},
        ):
            found += [[(hit.id, hit.score) for hit in some] for some in library.search_many(queries, 3, **options)]
        found += [sorted(library.pairs(0.8, rank_by="cosine")), dict(library.cluster()), library.fields()["name"]]
        found += [[one.hit.id for one in library.identify(queries)], library.verify().problems]
    return json.loads(json.dumps(found))


if __name__ == "__main__":
    if sys.argv[1] == "write":
        write(Path(sys.argv[2]))
    print(json.dumps(describe(Path(sys.argv[2]))))
