"""Random operations against a dict and a numpy scan."""

import contextlib
import math
import tempfile
import warnings

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import dshdb
from dshdb import op
from tests import support
from tests.support import SPARSE, assert_hits, dense, forced, scan, scores_of

X, Y = SPARSE.sample(40, 150)
IDS = st.integers(0, 60)
ROWS = st.dictionaries(IDS, st.tuples(st.integers(0, 39), st.none() | st.integers(0, 3)), min_size=1, max_size=14)


def plain(rows):
    return {id: (vector.tolist(), metadata) for id, (vector, metadata) in rows.items()}


def assert_keyword_hits(db, rows, tag):
    """Each text is one word, so BM25 is that word's rarity among the live rows, over 1 + k1."""
    ids = sorted(id for id, (_, metadata) in rows.items() if metadata.get("tag") == tag)
    with_text = sum("tag" in metadata for _, metadata in rows.values())
    score = math.log(1 + (with_text - len(ids) + 0.5) / (len(ids) + 0.5)) / 2.2
    assert [(hit.id, hit.score) for hit in db.search(text=str(tag), k=99)] == [(id, pytest.approx(score)) for id in ids]


class Machine(RuleBasedStateMachine):
    def __init__(self, sparse):
        super().__init__()
        self.sparse, self.name = sparse, str if sparse else int
        self.folder = tempfile.TemporaryDirectory()
        self.db = dshdb.create(self.folder.name, SPARSE, 150, sparse=sparse, text="tag")
        self.rows = {self.name(99): (X[0], {"tag": 0})}
        self.db.add(self.name(99), X[0], {"tag": 0})
        self.versions, self.tags, self.oldest = {0: {}, 1: dict(self.rows)}, {}, 0  # every version, for good

    def teardown(self):
        assert self.db.verify().ok
        self.db.close()
        self.folder.cleanup()

    def put(self, method, rows):
        new = {self.name(id): (X[row], {} if tag is None else {"tag": tag}) for id, (row, tag) in rows.items()}
        method(list(new), [vector for vector, _ in new.values()], [metadata for _, metadata in new.values()])
        self.rows |= new

    @rule(rows=ROWS)
    def add(self, rows):
        with pytest.raises(dshdb.InputError) if self.rows.keys() & map(self.name, rows) else contextlib.nullcontext():
            self.put(self.db.add, rows)

    @rule(rows=ROWS)
    def upsert(self, rows):
        self.put(self.db.upsert, rows)

    @rule(ids=st.lists(IDS, max_size=12))
    def delete(self, ids):
        ids = list(map(self.name, ids))
        assert self.db.delete(ids) == sum(self.rows.pop(id, None) is not None for id in ids)

    @rule(tag=st.integers(0, 3))
    def delete_where(self, tag):
        kept = {id: row for id, row in self.rows.items() if row[1].get("tag") != tag}
        assert self.db.delete(where={"tag": tag}) == len(self.rows) - len(kept)
        self.rows = kept

    @rule(ids=st.none() | st.lists(IDS, max_size=12), below=st.integers(0, 4), tag=st.none() | st.integers(0, 3))
    def update(self, ids, below, tag):
        ids = ids and list(map(self.name, ids))
        where = {"$or": [{"tag": op.lt(below)}, {"tag": op.exists(False)}]}
        chosen = [id for id, row in self.rows.items() if (ids is None or id in ids) and row[1].get("tag", -1) < below]
        change = {"unset": ["tag"]} if tag is None else {"set": {"tag": tag}}
        before = self.db.rows()
        assert self.db.update(ids, where, **change) == len(chosen)
        assert {row.id: row.metadata for row in before} == {id: row[1] for id, row in self.rows.items()}
        self.rows |= {id: (self.rows[id][0], change.get("set", {})) for id in chosen}

    @rule(first=ROWS, ids=st.lists(IDS, max_size=8), second=ROWS, fails=st.booleans())
    def transaction(self, first, ids, second, fails):
        before = dict(self.rows)
        with contextlib.suppress(ZeroDivisionError), self.db.transaction():
            self.upsert(first)
            self.delete(ids)
            self.upsert(second)
            self.search(0, 5, 1)
            self.search_text(1)
            if fails:
                self.rows = before
                raise ZeroDivisionError

    @rule(rebuild=st.booleans())
    def compact(self, rebuild):
        with warnings.catch_warnings(action="ignore"):
            self.db.compact(rebuild)
        self.oldest = max(self.versions)

    def pick_version(self, back):
        kept = sorted({*range(max(self.oldest, max(self.versions) - 20), max(self.versions) + 1), *self.tags.values()})
        return kept[-1 - back % len(kept)]

    @rule(name=st.sampled_from("abc"), back=st.integers(0, 3))
    def tag_or_untag(self, name, back):
        if self.tags.pop(name, None) is None:
            self.tags[name] = self.pick_version(back)
            self.db.tag(name, self.tags[name])
        else:
            self.db.untag(name)
        assert self.db.tags() == self.tags

    @rule(back=st.integers(0, 25))
    def revert(self, back):
        self.db.revert(version := self.pick_version(back))
        self.rows = dict(self.versions[version])

    @rule(back=st.integers(0, 25), query=st.integers(0, 39))
    def look_back(self, back, query):
        then, now = plain(rows := self.versions[version := self.pick_version(back)]), plain(self.rows)
        with dshdb.open(self.folder.name, at=version) as past:
            assert support.contents(past) == then
            assert (past.info().digest == self.db.info().digest) == (then == now)
            assert_hits(past.search(Y[query], recall=1), scan(SPARSE, {id: x for id, (x, _) in rows.items()}, Y[query]))
            assert_keyword_hits(past, rows, query % 4)
        changes = self.db.diff(version)
        assert (changes.added, changes.removed) == (sorted(now.keys() - then), sorted(then.keys() - now))
        assert changes.changed == sorted(id for id in now.keys() & then if now[id] != then[id])

    @rule()
    def reopen(self):
        self.db.close()
        self.db = dshdb.open(self.folder.name)

    @rule(query=st.integers(0, 39), k=st.integers(1, 70), least=st.none() | st.integers(0, 3))
    def search(self, query, k, least):
        where = None if least is None else {"tag": op.gte(least)}
        rows = {id: x for id, (x, metadata) in self.rows.items() if least is None or metadata.get("tag", -1) >= least}
        for route in ("scan", "lists", "buckets") if self.sparse else ("scan",):
            with forced(self.db, route):
                assert_hits(self.db.search(Y[query], k, recall=1, where=where), scan(SPARSE, rows, Y[query], k))
        with forced(self.db, "buckets" if self.sparse else "forest"):
            hits = self.db.search(Y[query], k, where=where)
        assert len({hit.id for hit in hits}) == len(hits)
        for hit in hits:
            assert (hit.score, hit.metadata) == (
                pytest.approx(scores_of(SPARSE, rows[hit.id], Y[query]), abs=1e-6),
                self.rows[hit.id][1],
            )

    @rule(tag=st.integers(0, 3))
    def search_text(self, tag):
        assert_keyword_hits(self.db, self.rows, tag)

    @rule(id=IDS)
    def get(self, id):
        assert (self.name(id) in self.db) == (self.name(id) in self.rows)
        if self.name(id) in self.rows:
            row, (vector, metadata) = self.db.get(self.name(id)), self.rows[self.name(id)]
            assert (dense(row.vector, 150).tolist(), row.metadata) == (vector.tolist(), metadata)

    @invariant()
    def has_the_same_ids(self):
        assert (self.db.ids(), len(self.db)) == (sorted(self.rows), len(self.rows))
        assert plain(self.versions.setdefault(self.db.log(1)[0].version, dict(self.rows))) == plain(self.rows)


@pytest.mark.parametrize("merging_beside", [False, True], ids=["merging in commits", "merging beside"])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_the_database_acts_as_a_dict_that_remembers(sparse, merging_beside, caplog):
    with support.tiny_segments(merging_beside=merging_beside):
        run_state_machine_as_test(
            lambda: Machine(sparse), settings=settings(max_examples=support.effort(10, 100), stateful_step_count=60)
        )
    assert "merge" not in caplog.text
