"""Objects that users may have pickled. Under a release, this writes them: python -m tests.formats.pickles FILE"""

import base64
import pickle
import sys
import tempfile
import textwrap
import warnings
import zlib
from pathlib import Path

import dshdb
from dshdb.spectra import Library, fit, read
from tests.support import SPARSE, make_spectra, replicate


def caught(call):
    try:
        call()
    except dshdb.Error as error:
        return error


def objects():
    x, y = SPARSE.sample(20, 30)
    spectra = make_spectra(12)
    spectral = fit([*spectra, *map(replicate, spectra)])
    with tempfile.TemporaryDirectory() as folder:
        dense = dshdb.create(f"{folder}/dense", SPARSE, 30)
        sparse = dshdb.create(f"{folder}/sparse", SPARSE, 30, sparse=True)
        for db in (dense, sparse):
            db.add(range(20), x, [{"n": row} for row in range(20)])
        library = Library.create(f"{folder}/library", model=spectral)
        return {
            "model": dshdb.Model.fit(x, y),
            "spectral model": spectral,
            "summary": library.add(spectra),
            "hits": dense.search(y[0], 2),
            "results": dense.search_many(y[:2], 2),
            "spectral results": library.search_many(spectra[:2], 2),
            "spectral hits": library.search(spectra[0], 2),
            "row": dense.get(3),
            "sparse row": sparse.get(3),
            "spectrum": library.get(spectra[0].id),
            "plan": dshdb.plan(SPARSE, 100, 30),
            "tree": dshdb.Tree.build(SPARSE, 100, c=(1, 1, 1)),
            "exponents": SPARSE.exponents(),
            "verification": dense.verify(),
            "explanation": dense.explain(y[0], 1),
            "evaluation": dense.evaluate(y, 1),
            "unknown field": caught(lambda: dense.search(y[0], where={"m": 1})),
            "missing id": caught(lambda: dense.get(99)),
            "other kind": caught(lambda: dshdb.open(library.path)),
        }


def objects_of_release_2():
    spectra = make_spectra(80)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        library = Library.create(f"{folder}/library")
        library.sync([replicate(one, seed) for one in spectra for seed in range(2)], "public")
        library.update("s00000.0", set={"name": "corrected"})
        calibration = library.calibrate()
        found = Library.create(f"{folder}/plain")
        found.add(spectra[:12])
        found = found.identify(map(replicate, spectra[:3]))
        (path := Path(folder, "one.msp")).write_text("Name: a\nPrecursor_type: [M-2H]2-\nNum Peaks: 1\n100 5\n")
        codes = dshdb.create(f"{folder}/codes", length=8, packed=True)
        codes.add([1, 2], [b"a", b"b"])
        return {
            "identifications": found,
            "identification": found[0],
            "calibration": calibration,
            "clusters": library.cluster(where={"batch": 1}),
            "network": library.network(min_matched_peaks=3, where={"batch": 1}),
            "read spectrum": next(read(path)),
            "corrected spectrum": library.get("s00000.0"),
            "fields": library.fields(),
            "hamming hits": codes.search(b"a", 2),
            "too many removals": caught(lambda: library.sync(spectra[:1], "public", max_removed=0.1)),
        }


def load(path):
    return pickle.loads(zlib.decompress(base64.b64decode(path.read_text())))


if __name__ == "__main__":
    text = base64.b64encode(zlib.compress(pickle.dumps(objects() | objects_of_release_2()), 9)).decode()
    Path(sys.argv[1]).write_text(textwrap.fill(text, 120) + "\n")
