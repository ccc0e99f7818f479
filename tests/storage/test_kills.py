"""A writer is killed at random moments, and the database is checked against a log of its acknowledged commits."""

from tests import support

KILLER = """
import os, random, signal, sys, time
import dshdb
from tests.support import SPARSE, contents, tiny_segments

folder, kills, sparse = sys.argv[1], int(sys.argv[2]), sys.argv[3] == "sparse"
X, Y = SPARSE.sample(64, 128)

def change(number):
    chance = random.Random(number)
    added = {id: chance.randrange(64) for id in chance.sample(range(150), chance.choice([1, 1, 5, 40]))}
    return added, chance.sample(range(150), chance.choice([0, 3, 30]))

def applied(rows, number):
    added, deleted = change(number)
    rows = rows | {id: (X[row].tolist(), {"commit": number}) for id, row in added.items()}
    return {id: row for id, row in rows.items() if id not in deleted} | {-1: (X[0].tolist(), {"commit": number})}

def commit(db, number):
    added, deleted = change(number)
    with db.transaction():
        db.upsert(list(added), X[list(added.values())], [{"commit": number}] * len(added))
        db.delete(deleted)
        db.upsert(-1, X[0], {"commit": number})

with tiny_segments(), dshdb.create(folder, SPARSE, 128, sparse=sparse) as db:
    commit(db, 0)
    db.compact(rebuild=True)  # loads the kernels, which the children inherit
    rows, done, clock = applied({}, 0), 0, random.Random(0)
    for kill in range(kills):
        log, acknowledge = os.pipe()
        if (child := os.fork()) == 0:
            try:
                for number in range(done + 1, done + 10**4):
                    commit(db, number)
                    os.write(acknowledge, b".")
                    if number % 9 == 0:
                        db.compact()
            finally:
                os._exit(1)
        os.close(acknowledge)
        with open(log, "rb", 0) as pipe:
            first = pipe.read(kill % 2)
            time.sleep(clock.uniform(0, 0.08))
            os.kill(child, signal.SIGKILL)
            assert os.waitpid(child, 0)[1] == signal.SIGKILL
            acknowledged = done + len(first + pipe.read())
        assert db.verify().problems == []
        last = db.get(-1).metadata["commit"]
        assert last in (acknowledged, acknowledged + 1)
        for number in range(done + 1, last + 1):
            rows = applied(rows, number)
        assert contents(db) == rows
        done = last
assert contents(dshdb.open(folder)) == rows
print(done)
"""


def test_no_acknowledged_commit_is_lost(tmp_path):
    for kind in ("dense", "sparse"):
        kills = support.effort(20, 500)
        assert int(support.python(KILLER, tmp_path / kind, kills, kind).stdout) >= kills // 2
