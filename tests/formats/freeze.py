"""Freeze a new format version, once, from generated data: python -m tests.formats.freeze"""

import contextlib
import dataclasses
import json
import shutil
import tempfile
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
NEWEST = max(KINDS.values())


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
        for lock in list(Path(scratch).rglob("lock.mdb")):
            lock.unlink()
        shutil.make_archive(str(target), "zip", scratch)
