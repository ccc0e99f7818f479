"""dshdb inside an application: it changes nothing for the process, and survives the application's code."""

import numpy as np
import pytest

import dshdb
from dshdb.spectra import Library, fit
from tests.support import HAMMING, SPARSE, make_spectra, python, replicate

PRELUDE = """
import logging, os, signal, sys, numpy as np, pytest, dshdb
from tests.support import *
X, Y = HAMMING.sample(3000, 128)
folder = sys.argv[1]

def grow(db, first=10_000):
    db.add(range(first, first + 100), X[:100] ^ 1, [{"a": "x" * 10**6}] * 100)
"""


def test_the_applications_own_numba_code_compiles(folder):
    code = """
import numba
db = dshdb.create(folder, HAMMING, 128)
db.add(0, X[0]), db.search(Y[0])

@numba.experimental.jitclass([("count", numba.int64)])
class Counter:
    def __init__(self):
        self.count = 3

assert Counter().count == 3 and numba.njit(lambda a, b: (a + b) * (a ^ b) << 1)(1, 2) == 18
"""
    python(PRELUDE + code, folder)


def test_the_settings_of_the_process_stay_as_they_were(tmp_path):
    code = """
import gc, locale, logging, os, random, signal, sys, threading, warnings
import lmdb, numba.core.event, numpy as np

def settings():
    return (
        list(warnings.filters), warnings.showwarning, list(logging.root.handlers), logging.root.level,
        dict(os.environ), os.getcwd(), list(sys.path), list(sys.meta_path), sys.getrecursionlimit(),
        sys.getswitchinterval(), sys.excepthook, gc.isenabled(), gc.get_threshold(), locale.setlocale(locale.LC_ALL),
        [signal.getsignal(number) for number in signal.valid_signals()], np.geterr(), np.get_printoptions(),
        np.random.get_state()[1].tolist(), random.getstate(), threading.active_count(),
        {kind: list(listeners) for kind, listeners in numba.core.event._registered.items() if listeners},
    )

numba.njit(lambda: 0)()
before = settings()
import dshdb
from dshdb.spectra import Library, Spectrum, read, write
model = dshdb.Model.named("hamming(0.9)")
x, y = model.sample(3000, 128)
with dshdb.create(sys.argv[1] + "/db", model, 128) as db:
    db.add(range(3000), x), db.search_many(y, threads=2), db.compact(), db.verify()
write(file := sys.argv[1] + "/a.mgf", [Spectrum([100], [1], "a", 200)])
with Library.create(sys.argv[1] + "/lib") as lib:
    lib.add(read(file)), lib.search_many(read(file))
assert settings() == before, [(old, new) for old, new in zip(before, settings()) if old != new]
"""
    python(code, tmp_path)


def test_an_application_may_make_numpy_raise(tmp_path, tiny):
    spectra = make_spectra(60)
    spectra += map(replicate, list(spectra))
    with np.errstate(all="raise"):
        for number, model in enumerate([HAMMING, SPARSE, dshdb.Model.named("P1"), dshdb.Model.named("8x8")]):
            x, y = model.sample(300, 900)
            dshdb.plan(dshdb.Model.fit(x, y), 10**6, 900), dshdb.Tree.build(model, 2000)
            for sparse in (False, True):
                with dshdb.create(tmp_path / f"{number}{sparse}", model, 900, sparse=sparse) as db:
                    db.add(range(300), x)
                    assert db.search(y[0], 1, epsilon=0.1)
        with Library.create(tmp_path / "lib", model=fit(spectra)) as library:
            library.add(spectra)
            assert library.search(spectra[0])


@pytest.mark.parametrize("method", ["search", "search_many", "explain", "evaluate"])
def test_a_query_may_write_while_it_is_converted(folder, method):
    code = """
db = dshdb.create(folder, HAMMING, 128)
db.add(range(3000), X, [{"n": 1}] * 3000)
db.search(Y[0], 1)

class Query:
    def __array__(self, dtype=None, copy=None):
        grow(db)
        return Y[7]

getattr(db, sys.argv[2])(Query(), 1)
assert len(db) == 3100 and db.search(Y[7], 1, recall=1)[0].id == 7
"""
    python(PRELUDE + code, folder, method)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_write_in_the_middle_of_a_search_works_or_raises(folder, threads):
    """A logging handler, a signal handler or a finaliser can run there, on any of the search's threads."""
    code = """
from dshdb.index.engine import Searcher
db = dshdb.create(folder, HAMMING, 128)
db.add(range(3000), X, [{"n": 1}] * 3000)
run, waiting = Searcher.run, [True]

def interrupted(*arguments):
    if waiting and waiting.pop():
        db.add(-1, X[0] ^ 1)
        with pytest.raises(dshdb.Error, match="in the middle of"):
            grow(db)
    return run(*arguments)

Searcher.run = interrupted
found = db.search_many(X[:600], 1, recall=1, threads=int(sys.argv[2]))
assert [hits[0].id for hits in found] == list(range(600)) and len(db) == 3001
grow(db)
assert db.verify().ok
"""
    python(PRELUDE + code, folder, threads, timeout=100)


@pytest.mark.parametrize("during", ["pack", "build"])
def test_a_write_in_the_middle_of_a_write_is_refused_and_not_lost(folder, monkeypatch, during):
    x, _ = HAMMING.sample(3, 128)
    with dshdb.create(folder, HAMMING, 128) as db:
        engine = db._table.codec().engine
        real = getattr(engine, during)
        refusals = []

        def interrupted(*arguments):
            monkeypatch.undo()
            with pytest.raises(dshdb.Error) as caught:
                db.add(1, x[2])
            refusals.append(caught.value)
            return real(*arguments)

        monkeypatch.setattr(engine, during, interrupted)
        db.add([0, 1], x[:2])
        assert (len(refusals), db.ids(), db.verify().ok) == (1, [0, 1], True)


def test_a_generator_of_spectra_may_use_the_library_that_it_feeds(folder):
    spectra = make_spectra(3)
    with Library.create(folder) as library:
        library.add(spectra[0])

        def stream():
            yield spectra[1]
            assert library.search(spectra[0], 1)[0].id == spectra[0].id
            library.delete(spectra[0].id)
            yield spectra[2]

        library.add(stream())
        assert library.ids() == [spectra[1].id, spectra[2].id]
