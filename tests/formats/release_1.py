"""A program for release 1, which runs on this release too. It writes databases, or prints what they hold.

python release_1.py write|read FOLDER
"""

import json
import sys
from pathlib import Path

import numpy as np

import dshdb
import dshdb.shards
from dshdb.spectra import Library, fit, read

KINDS = ("dense", "sparse", "spectra", "sharded", "sharded-spectra")


def vectors(kind):
    if kind == "sparse":
        return dshdb.Model([[0.9, 0.02], [0.02, 0.06]]).sample(6000, 256)
    random = np.random.default_rng(0)
    x = random.normal(size=(6000, 12)) @ random.normal(size=(12, 256)) > 0
    return x.astype(np.uint8), (x ^ (random.random(x.shape) < 0.1)).astype(np.uint8)


def opened(folder, kind, model=None):
    """With a model, it is made first."""
    place = [folder / kind / name for name in "ab"] if "sharded" in kind else folder / kind
    shards = dshdb.shards
    if kind == "spectra":
        return Library.create(place, model=model) if model else Library.open(place)
    if kind == "sharded-spectra":
        return shards.create_library(place, model=model) if model else shards.open_library(place)
    home = shards if kind == "sharded" else dshdb
    return home.create(place, model, 256, sparse=kind == "sparse") if model else home.open(place)


def write(folder, kind):
    if "spectra" in kind:
        with opened(folder, kind, fit(read(folder / "first.mgf"), group_by="inchikey")) as db:
            db.add(read(folder / "first.mgf"))
            db.add(read(folder / "second.msp"))
            db.delete(where={"batch": "2"})
        return
    x, y = vectors(kind)
    with opened(folder, kind, dshdb.Model.fit(x, y)) as db:
        for ids in (range(5000), range(5000, 5990), range(5990, 6000)):
            db.add(ids, x[ids], [{"batch": id % 3, "tags": ["a", id]} for id in ids])
        db.delete(range(0, 6000, 50))


def described(folder, kind):
    with opened(folder, kind) as db:
        if "spectra" in kind:
            rows = [
                [s.id, s.mz.tolist(), s.intensity.tolist(), s.precursor_mz, s.charge, s.ion_mode, s.metadata]
                for s in map(db.get, db.ids())
            ]
            asked = list(read(folder / "first.mgf"))[::20]
            variants = [{"mode": mode} for mode in ("identity", "open", "hybrid")] + [{"where": {"batch": "1"}}]
        else:
            rows = [[row.id, str(row.vector), row.metadata] for row in map(db.get, db.ids()[::7])]
            asked, variants = vectors(kind)[1][::300], [{}, {"where": {"batch": 1}}]
        results = [hits for options in variants for hits in db.search_many(asked, 3, recall=1, **options)]
        return [len(db), rows, [[[hit.id, hit.score] for hit in hits] for hits in results], db.verify().problems]


def attempt(folder, kind):
    try:
        return described(folder, kind)
    except dshdb.Error as error:
        return str(error)


if __name__ == "__main__":
    for kind in KINDS if sys.argv[1] == "write" else ():
        write(Path(sys.argv[2]), kind)
    print(json.dumps({kind: attempt(Path(sys.argv[2]), kind) for kind in KINDS}))
