"""Freeze what a release makes of shards and of each file format. It runs on every release, from its own checkout:

    PYTHONPATH=CHECKOUT python tests/formats/freeze_shards.py FILES tests/formats/shards-N

FILES is the folder `files` of an earlier archive, with a sample of any new format.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import dshdb
import dshdb.shards
from dshdb.spectra import read


def list_shards(folder, kind):
    return [folder / kind / name for name in "ab"]


def describe_vectors(db):
    rows = list(map(db.get, db.ids()))
    results = db.search_many([row.vector for row in rows[::20]], 3, recall=1)
    hits = [[(hit.id, round(hit.score, 4)) for hit in some] for some in results]
    return json.loads(json.dumps([[[row.id, row.vector.tolist(), row.metadata] for row in rows], hits]))


def describe_spectra(library):
    spectra = map(library.get, library.ids())
    return [[one.id, one.mz.tolist(), one.intensity.tolist(), one.precursor_mz, one.metadata] for one in spectra]


def write(folder):
    model = dshdb.Model.named("hamming(0.8)")
    with dshdb.shards.create(list_shards(folder, "vectors"), model, 64) as db:
        db.add([f"é{row}" for row in range(120)], model.sample(120, 64)[0], [{"batch": row % 3} for row in range(120)])
        db.delete(where={"batch": 2})
        expected = {"vectors": describe_vectors(db), "ids": {}}
    with dshdb.shards.create_library(list_shards(folder, "spectra")) as library:
        for file in sorted((folder / "files").iterdir()):
            try:
                expected["ids"][file.name] = [spectrum.id for spectrum in read(file)]
            except dshdb.Error as error:
                print("this release does not read", error)
            else:
                library.add(read(file))
        expected["spectra"] = describe_spectra(library)
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    assert not Path(f"{sys.argv[2]}.zip").exists(), "this release is frozen"
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(sys.argv[1], Path(scratch, "files"))
        write(Path(scratch))
        for lock in list(Path(scratch).rglob("lock.mdb")):
            lock.unlink()
        shutil.make_archive(sys.argv[2], "zip", scratch)
