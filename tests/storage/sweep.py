"""One change to copies of a folder, killed after each of its disk calls in turn. It needs dying.c preloaded."""

import ctypes
import itertools
import shutil
import signal
import sys
from pathlib import Path

import numpy as np

from dshdb.spectra import Library
from tests.formats.freeze import open_kind
from tests.storage.crowd import FORK
from tests.support import contents, make_spectra, replicate, tiny_segments

SPECTRA = make_spectra(143)
RELEASE = [*SPECTRA[20:100], *map(replicate, SPECTRA[:30])]


def apply_table(library):
    lines = (f"{id},precursor_mz,{500 + at}\n" for at, id in enumerate(library.ids()[:40]))
    (table := library.path.with_name("findings.csv")).write_text("id,field,proposed\n" + "".join(lines))
    library.update_from(table)


CHANGES = {
    "table": apply_table,
    "sync": lambda library: library.sync(RELEASE, "public", max_removed=1),
    "correct": lambda library: library.update(where={"batch": 1}, set={"name": "corrected"}),
    "open": lambda library: None,
    "rebuild": lambda db: db.compact(rebuild=True),
    "delete": lambda db: db.delete(where={"batch": 1}),
    "tag": lambda db: db.tag("before"),
    "text": lambda db: db.index_text("batch"),
}


def state_of(path, kind):
    with open_kind(path, kind, readonly=True) as db:
        assert db.verify().problems == []
        rows = {row.id: row for row in db.rows()} if isinstance(db, Library) else contents(db)
        info = db.info()
        found = len(db.search(text="1")) if info.get("text") else 0
        return rows, (info.get("cleaning"), db.tags(), found), info["format"]


def _change(path, kind, change, calls):
    ctypes.CDLL(None).die_after(calls, int(signal.SIGKILL))
    with open_kind(path, kind) as db:
        CHANGES[change](db)
        ctypes.CDLL(None).die_after(0, 0)


def sweep(original, kind, change):
    """Returns how many kills left the old rows, and how many the new."""
    copy = shutil.copytree(original, original.with_name("copy"))
    before = state_of(copy, kind)
    _change(copy, kind, change, 0)
    after = state_of(copy, kind)
    assert before != after
    changed = []
    for calls in itertools.count(1):
        shutil.rmtree(copy)
        shutil.copytree(original, copy)
        child = FORK.Process(target=_change, args=(copy, kind, change, calls))
        child.start()
        child.join()
        if not child.exitcode:
            return np.bincount(changed).tolist()
        assert child.exitcode == -signal.SIGKILL
        found = state_of(copy, kind)
        assert found in (before, after, (*before[:2], after[2]))  # the format may rise first, but never later
        changed.append(found == after)
        _change(copy, kind, change, 0)
        assert state_of(copy, kind) == after


def main():
    with tiny_segments():
        print(sweep(Path(sys.argv[1]), *sys.argv[2:]))
