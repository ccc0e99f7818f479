"""Processes that read, idle and write in one folder, and are killed. They need dying.c preloaded.

After each death, a survivor makes a fresh random change without looking first. The rows must then be those of the
acknowledged changes, with all or none of the one that was cut off.
"""

import contextlib
import ctypes
import itertools
import json
import multiprocessing
import os
import random
import shutil
import signal
import sys
import time
import warnings
from collections import Counter
from unittest import mock

import dshdb
from dshdb.index.dense.engine import DenseEngine
from tests.support import SPARSE, contents, dense, tiny_segments

X, Y = SPARSE.sample(64, 128)
WRITES = ("one row", "many rows", "delete", "update", "table", "transaction", "tag", "revert", "compact")
KINDS = (*WRITES, "restore", "backup")
ROUND = (*WRITES[:-1] * 4, *KINDS[-3:])  # the last three make several times as many disk calls
SAVED = {id: (X[id].tolist(), {"change": -1, "row": id}) for id in range(20)}
FORK = multiprocessing.get_context("fork")


class Change:
    """Drawn at random, and valid whatever the database holds."""

    def __init__(self, kind, number, chance):
        self.kind = kind
        self.number = number
        count = {"one row": 1, "many rows": 40, "transaction": 5}.get(kind, 0)
        self.added = {id: chance.randrange(len(X)) for id in chance.sample(range(120), count)}
        self.deleted = chance.sample(range(120), chance.choice([3, 30])) if kind in ("delete", "transaction") else []
        self.updated = chance.sample(range(120), 30) if kind in ("update", "table") else []

    def metadata(self, row):
        return {"change": self.number, "row": row}

    def make(self, db):
        if self.kind == "compact":
            with warnings.catch_warnings(action="ignore"):
                db.compact()
        elif self.kind == "tag":
            db.tag(f"change {self.number}")
            for name in list(db.tags())[1:-2]:
                db.untag(name)
        elif self.kind == "revert":
            db.revert("saved")
        elif self.kind == "backup":
            shutil.rmtree(f"{db.path}-copy", ignore_errors=True)
            db.backup(f"{db.path}-copy")
        elif self.kind == "restore":
            db.restore(f"{db.path}-saved")
        elif self.kind == "table":
            with db.transaction(), open(table := f"{db.path}-{os.getpid()}.csv", "w") as file:
                file.write("id,change\n" + "".join(f"{id},{self.number}\n" for id in self.updated if id in db))
            db.update_from(table)
        elif self.kind == "update":
            db.update(self.updated, set={"change": self.number})
        else:
            rows = list(self.added.values())
            with db.transaction():
                db.upsert(list(self.added), X[rows], [self.metadata(row) for row in rows])
                db.delete(self.deleted)
            if self.kind == "many rows":  # so that a kill can strike anywhere in a merge
                db._table.merger.wait()

    def applied_to(self, rows):
        rows = SAVED if self.kind in ("restore", "revert") else rows
        rows = rows | {id: (X[row].tolist(), self.metadata(row)) for id, row in self.added.items()}
        rows |= {id: (rows[id][0], rows[id][1] | {"change": self.number}) for id in self.updated if id in rows}
        return {id: row for id, row in rows.items() if id not in self.deleted}


def list_versions(db):
    """The rows of the present version, of the tags, and of a few recent ones."""
    present, found = db.info()["version"], {}
    for version in {*db.tags().values(), *range(max(present - 3, 0), present + 1)}:
        with contextlib.suppress(dshdb.InputError), dshdb.open(db.path, at=version) as past:
            found[version] = {row.id: (dense(row.vector, 128).tolist(), row.metadata) for row in past.rows()}
    assert found.keys() >= set(db.tags().values())
    return found | {present: contents(db)}


def serve(folder, pipe, reads):
    """Obey orders, and between them idle or search."""
    db = dshdb.open(folder, timeout=60)
    pipe.send("ready")
    while True:
        while reads and not pipe.poll(0.003):
            for hit in db.search(Y[0], 5, recall=1):
                row = X[hit.metadata["row"]]
                assert abs(hit.score - (row @ Y[0].astype(float) if db.metric else SPARSE.score(row, Y[0]))) < 1e-6
        change, calls, how = pipe.recv()
        if change is None:
            pipe.send((db.verify().problems, list_versions(db)))
            continue
        ctypes.CDLL(None).die_after(calls, how)
        change.make(db)
        ctypes.CDLL(None).die_after(0, 0)
        pipe.send("done")


class Member:
    def __init__(self, folder, reads):
        self.pipe, theirs = FORK.Pipe()
        self.process = FORK.Process(target=serve, args=(folder, theirs, reads), daemon=True)
        self.process.start()
        theirs.close()
        assert self.answer() == "ready"

    def order(self, change, calls=0, how=0):
        self.pipe.send((change, calls, int(how)))

    def answer(self):
        """None if the process has died."""
        assert self.pipe.poll(120), "a process hangs"
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionResetError):
            return None

    def bury(self, how):
        self.process.join()
        assert self.process.exitcode == -how, f"a process ended with {self.process.exitcode}"
        self.pipe.close()


class Crowd:
    def __init__(self, folder):
        self.folder = folder
        self.chance = random.Random(0)
        self.numbers = itertools.count()
        self.members = [Member(folder, reads) for reads in (False, False, True)]
        self.rows, self.versions = {}, {}
        self.tally = Counter()

    def change(self, kind):
        return Change(kind, next(self.numbers), self.chance)

    def kill_after_call(self, kind, calls):
        """False if the change makes fewer calls."""
        victim = self.chance.choice(self.members)
        change = self.change(kind)
        how = self.chance.choice([signal.SIGKILL, signal.SIGTERM])
        victim.order(change, calls, how)
        if victim.answer() == "done":
            self.rows = change.applied_to(self.rows)
            return False
        self.go_on(victim, how, change)
        return True

    def kill_at_random(self):
        """The victim may be the writer, or one that reads or idles beside it."""
        writer = self.chance.choice(self.members)
        victim = self.chance.choice([writer, writer, *self.members])
        change = self.change(self.chance.choice(KINDS))
        writer.order(change)
        time.sleep(self.chance.expovariate(1 / 0.004))
        os.kill(victim.process.pid, signal.SIGKILL)
        if writer.answer() == "done":
            self.rows = change.applied_to(self.rows)
        else:
            assert writer is victim, "a bystander's death made the writer fail"
        self.go_on(victim, signal.SIGKILL, change)

    def go_on(self, victim, how, cut_off):
        victim.bury(how)
        self.members.remove(victim)
        newcomer_first = self.chance.random() < 0.3
        if newcomer_first:
            self.members.append(Member(self.folder, self.chance.random() < 0.3))
        survivor = self.members[-1] if newcomer_first else self.chance.choice(self.members)
        change = self.change(self.chance.choice(WRITES))
        survivor.order(change)
        assert survivor.answer() == "done", f"{change.kind} failed after a death in {cut_off.kind}"

        witness = self.chance.choice(self.members)
        witness.order(None)
        problems, versions = witness.answer() or (["reading failed"], None)
        assert problems == [], problems
        found = versions[max(versions)]
        for version, rows in versions.items():
            self.tally["versions seen again"] += version in self.versions
            assert self.versions.setdefault(version, rows) == rows, f"version {version} has changed"
        without, whole = change.applied_to(self.rows), change.applied_to(cut_off.applied_to(self.rows))
        assert found in (without, whole), f"rows are wrong after a death in {cut_off.kind}, then {change.kind}"
        self.rows = found
        self.tally.update(["kills", cut_off.kind] + ["committed unacknowledged"] * (found != without))
        if not newcomer_first:
            self.members.append(Member(self.folder, self.chance.random() < 0.3))


def run(folder, kills, form):
    options = {"metric": "dot"} if form == "floats" else {"model": SPARSE, "sparse": form == "sparse"}
    with dshdb.create(folder, length=128, **options) as db:  # loads the kernels, which the others inherit
        db.add(range(64), X, [{"change": -1, "row": id} for id in range(64)])
        db.search(Y[0]), db.search(Y[0], recall=1)
        db.delete(range(len(SAVED), 64))
        db.tag("saved"), db.info(), db.compact()
        db.backup(f"{folder}-saved")
        db.delete(range(64))
        if form == "dense":  # planning anew in each process would take most of the time
            mock.patch.object(DenseEngine, "plan", return_value=db._table.codec().engine.plan(64)).start()
    crowd = Crowd(folder)
    for kind in itertools.cycle(ROUND):
        for calls in itertools.count(1):
            if not crowd.kill_after_call(kind, calls):
                break
            if calls % 3 == 0:
                crowd.kill_at_random()
        if kind == KINDS[-1] and crowd.tally["kills"] >= kills:
            break
    for member in crowd.members:
        member.process.kill()
        member.bury(signal.SIGKILL)
    with dshdb.open(folder) as db:
        assert (db.verify().problems, contents(db)) == ([], crowd.rows)
    print(json.dumps(crowd.tally))


def main():
    """The arguments are a folder, the least number of kills, and "dense", "sparse" or "floats"."""
    with tiny_segments(merging_beside=sys.argv[3] != "dense"):
        run(sys.argv[1], int(sys.argv[2]), sys.argv[3])
