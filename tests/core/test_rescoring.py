"""Payloads and rescoring, through a small kind of table: sign bits to search, and float32 to rescore."""

import json
import zlib

import numpy as np
import pytest

import dshdb
from dshdb.base import metadata
from dshdb.base.arrays import Ragged
from dshdb.base.metadata import MetadataPatch
from dshdb.core.results import Hit, Results
from dshdb.core.search import Rescorer
from dshdb.storage import ids
from dshdb.storage.rows import Batch
from dshdb.vectors.options import VectorOptions
from dshdb.vectors.vector_table import VectorTable

LENGTH = 64
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(1500, LENGTH)).astype(np.float32)
QUERIES = X[:40] + RANDOM.normal(size=(40, LENGTH)).astype(np.float32)


class FloatTable(VectorTable):
    def put_floats(self, numbers):
        codec, names = self.codec(), ids.encode(list(numbers))
        records = codec.records(codec.form.table(X[numbers] > 0, "the vectors"), 0, len(names))
        payload = Ragged(X[numbers].view(np.uint8).reshape(-1), None, 4 * LENGTH)
        with self.change() as transaction:
            transaction.reserve_ids(names, replace=False)
            transaction.append(Batch(names, records, metadata.encode([{"n": 0}] * len(names)), payload), ["n"])

    def choose_hit_type(self, codec):
        return Hit

    def to_request(self, options):
        return options.to_request(False)

    def take_queries(self, given, options):
        given = np.atleast_2d(given)
        queries = super().take_queries(given > 0, options)
        queries.rescorer = Rescorer(100, lambda query, payloads: payloads.view(np.float32) @ given[query])
        return queries


@pytest.fixture
def table(folder):
    dshdb.create(folder, length=LENGTH).close()
    opened = FloatTable(folder, readonly=False, immutable=False, timeout=1)
    yield opened
    opened.close()


def search(table, k, **options):
    return Results(table.search_many(QUERIES, VectorOptions.parse(k, options)))


def assert_exact(table, live):
    for hits, scores in zip(search(table, 5, recall=1), QUERIES @ X[live].T, strict=True):
        assert [hit.id for hit in hits] == np.array(live)[np.argsort(-scores)[:5]].tolist()
        assert [hit.score for hit in hits] == pytest.approx(np.sort(scores)[:-6:-1], abs=1e-3)


def test_payloads_follow_their_rows_through_drafts_merges_updates_compaction_and_backup(table, tmp_path, tiny):
    with table.transaction(None):
        table.put_floats(range(130))
        table.put_floats(range(130, 300))
        assert_exact(table, list(range(300)))
    for first in range(300, 1500, 200):
        table.put_floats(range(first, first + 200))
    table.delete(range(0, 1500, 3))
    table.update(range(20), None, MetadataPatch({"n": 1}, ()))
    live = [number for number in range(1500) if number % 3]
    assert_exact(table, live)
    table.backup(tmp_path / "backup")
    table.delete(range(700))
    table.compact(rebuild=True)
    assert_exact(table, [number for number in live if number >= 700])
    table.restore(tmp_path / "backup")
    assert_exact(table, live)
    assert table.verify().ok


def test_the_threshold_and_the_recall_are_those_of_the_final_score(table):
    table.put_floats(range(1500))
    scores = QUERIES @ X.T
    above = [[hit.id for hit in hits] for hits in search(table, None, min_score=35, recall=1)]
    assert [sorted(some) for some in above] == [np.flatnonzero(row >= 35).tolist() for row in scores]
    found = search(table, 10)
    assert table.search(QUERIES[3], VectorOptions(10)) == found[3]
    best = np.argsort(-scores)[:, :10]
    recall = np.mean([hit.id in row for hits, row in zip(found, best, strict=True) for hit in hits])
    assert 0.5 < recall < 0.95
    assert table.evaluate(QUERIES, VectorOptions(10)).recall == pytest.approx(recall, abs=0.003)


def test_a_database_asks_only_for_the_features_that_it_uses(table, tmp_path):
    current = table.path / "CURRENT"
    assert json.loads(current.read_text()).keys() == {"format", "identity", "generation", "crc"}
    assert table.info()["format"] == 2
    table.put_floats(range(10))
    table.compact()
    table.backup(tmp_path / "backup")
    for file in (current, tmp_path / "backup/CURRENT"):
        document = json.loads(file.read_text())
        assert (document["format"], document["features"]) == (3, ["payload"])
    checksum = zlib.crc32(f"3 {document['identity']} 1 holograms payload".encode())
    file.write_text(json.dumps(document | {"features": ["holograms", "payload"], "crc": checksum}))
    with pytest.raises(dshdb.StorageError, match="needs a newer dshdb, for holograms"):
        dshdb.open(tmp_path / "backup")
