"""Freeze a new format version, once, from generated data: python -m tests.formats.freeze"""

import contextlib
import dataclasses
import json
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import dshdb
from dshdb.spectra import Library, Spectrum
from tests import support
from tests.index.test_cells import embeddings
from tests.spectra.test_archive import write_run
from tests.spectra.test_ei import measure
from tests.spectra.test_identifying import QUERIES, STORED

KINDS = {
    "dense": 1,
    "sparse": 1,
    "spectra": 1,
    "codes": 2,
    "floats": 3,
    "fingerprints": 3,
    "ei": 3,
}  # and the first version with each
NEWEST = 4


def open_kind(path, kind, **options):
    return (Library.open if kind in ("spectra", "ei") else dshdb.open)(path, **options)


def observed(db, queries, recall=1):
    if isinstance(db, Library):
        rows = [
            [s.id, s.mz.tolist(), s.intensity.tolist(), s.precursor_mz, s.ion_mode, s.metadata]
            for s in map(db.get, db.ids())
        ]
        asked, modes = [Spectrum(*query) for query in queries], ("identity", "open", "neutral-loss", "hybrid")
        variants = [*({"mode": mode} for mode in modes), {"mode": "open", "rank_by": "cosine", "where": {"batch": 1}}]
    else:
        rows = [[id, "".join(map(str, vector)), metadata] for id, (vector, metadata) in support.contents(db).items()]
        asked, variants = queries, [{}, {"where": {"batch": 1}}]
    results = [hits for options in variants for hits in db.search_many(asked, 4, recall=recall, **options)]
    return {
        "rows": rows,
        "hits": [[hit.id for hit in hits] for hits in results],
        "scores": [hit.score for hits in results for hit in hits],
    }


def _write(folder, kind):
    if kind == "spectra":
        spectra = support.make_spectra(143)
        db, ids = Library.create(folder, "20 ppm"), [spectrum.id for spectrum in spectra]
        db.add(spectra[:140]), db.add(spectra[140:])
        queries = [
            [q.mz.tolist(), q.intensity.tolist(), None, q.precursor_mz] for q in map(support.replicate, spectra[::35])
        ]
    elif kind == "ei":
        spectra = [measure(number, 1) for number in range(143)]
        spectra = [dataclasses.replace(one, metadata={"batch": at % 3}) for at, one in enumerate(spectra)]
        db, ids = Library.create(folder, ionization="EI"), [spectrum.id for spectrum in spectra]
        db.add(spectra[:140]), db.add(spectra[140:])
        queries = [[q.mz.tolist(), q.intensity.tolist()] for q in (measure(number, 2) for number in range(0, 143, 35))]
    elif kind == "floats":
        x, ids = np.random.default_rng(0).normal(size=(1203, 20)).round(2), range(1203)
        db, metadata = (
            dshdb.create(folder, length=20, metric="cosine", precision="float16"),
            [{"batch": row % 3} for row in ids],
        )
        db.add(ids[:-3], x[:-3], metadata[:-3]), db.add(ids[-3:], x[-3:], metadata[-3:])
        queries = (x[::250] + 0.1).tolist()
    elif kind in ("codes", "fingerprints"):
        x, ids = embeddings(4203, 72), range(4203)
        db = dshdb.create(folder, length=72, packed=True, metric="tanimoto" if kind == "fingerprints" else None)
        metadata = [{"batch": row % 3} for row in ids]
        db.add(ids[:-3], x[:-3], metadata[:-3]), db.add(ids[-3:], x[-3:], metadata[-3:])
        queries = [code.tobytes().hex() for code in x[::900]]
    else:
        x, y = (support.SPARSE if kind == "sparse" else support.HAMMING).sample(143, 130)
        db = dshdb.create(folder, support.SPARSE if kind == "sparse" else support.HAMMING, 130, sparse=kind == "sparse")
        ids = [f"é{row}" if kind == "sparse" else 7 * row - 50 for row in range(143)]
        metadata = [{"batch": row % 3, "tags": ["a", 1.5, None]} for row in range(143)]
        db.add(ids[:140], x[:140], metadata[:140]), db.add(ids[140:], x[140:], metadata[140:])
        queries = np.asarray(y[::35]).tolist()
    with db:
        db.delete([ids[3], ids[35], ids[-2]])
        folder.with_suffix(".json").write_text(json.dumps({"queries": queries, **observed(db, queries)}))


def _write_curated(folder):
    with Library.create(folder) as library:
        library.sync(STORED, "public")
        library.update(STORED[0].id, set={"name": "corrected"}, unset=["lab"])
        library.calibrate(across="lab")
        folder.with_suffix(".json").write_text(json.dumps([one.probability for one in library.identify(QUERIES)]))


def _write_archive(folder):
    """With a relative path, which is the same on any machine."""
    with Library.create(folder) as archive, contextlib.chdir(folder.parent):
        write_run(Path("run.mzML"), 0)
        with mock.patch("os.path.abspath", str):
            archive.add_runs("run.mzML")


def observe_history(path):
    """The log, and for each version that is kept its digest and its hits of all three kinds."""
    with dshdb.open(path, readonly=True) as db:
        seen = {"log": [[line.version, *line[2:]] for line in db.log()], "tags": db.tags()}
    for at in ("first", *range(seen["log"][0][0] - 3, seen["log"][0][0] + 1)):
        with dshdb.open(path, at=at) as db:
            asked = [([1] * 8, None), (None, "w3 CAFE 北京"), ([1] * 8, "w5")]
            hits = [[hit.id for hit in db.search(vector, text=text, recall=1)] for vector, text in asked]
            seen[str(at)] = [db.info().digest, len(db), hits]
    return seen


def _write_history(folder):
    """With second cells, words, a tag from before a compaction, a full page of the log, and recent versions."""
    x = np.random.default_rng(0).normal(size=(4200, 8)).round(1)
    rows = [{"body": f"w{row % 7} w{row % 11} " + "Café 北京" * (row % 500 == 0)} for row in range(4200)]
    with dshdb.create(folder, length=8, metric="euclidean", text="body") as db:
        db.add(range(4200), x, rows)
        db.tag("first")
        for row in range(66):
            db.delete(row)
        with warnings.catch_warnings(action="ignore"):
            db.compact()
        db.upsert(500, x[0], {"body": "w3 cafe"})
        with db.transaction(message="a message"):
            db.delete(1000)
        db.declare_fields("later")
        db.update(1500, set={"body": "w5"})
    folder.with_suffix(".json").write_text(json.dumps(observe_history(folder)))


if __name__ == "__main__":
    target = Path(__file__).with_name(f"format-{NEWEST}")
    assert not target.with_suffix(".zip").exists(), "this version is frozen"
    with (
        tempfile.TemporaryDirectory() as scratch,
        support.tiny_segments(),
        mock.patch("dshdb.storage.block._SMALLEST", 3000),
    ):
        for kind in KINDS:
            _write(Path(scratch, kind), kind)
        _write_archive(Path(scratch, "archive"))
        _write_curated(Path(scratch, "curated"))
        _write_history(Path(scratch, "history"))
        for lock in list(Path(scratch).rglob("lock.mdb")):
            lock.unlink()
        shutil.make_archive(str(target), "zip", scratch)
