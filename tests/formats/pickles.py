"""Objects that users may have pickled. Under a release, this writes them: python -m tests.formats.pickles FILE"""

import base64
import pickle
import sys
import tempfile
import textwrap
import zlib
from pathlib import Path

import dshdb
from dshdb.spectra import Library, fit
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


def load(path):
    return pickle.loads(zlib.decompress(base64.b64decode(path.read_text())))


if __name__ == "__main__":
    text = base64.b64encode(zlib.compress(pickle.dumps(objects()), 9)).decode()
    Path(sys.argv[1]).write_text(textwrap.fill(text, 120) + "\n")
