import os
import signal
import threading
import time

import pytest
from scipy import sparse

import dshdb
from dshdb import op, shards
from dshdb.shards import tasks
from dshdb.spectra import Library, Spectrum
from dshdb.storage import placement
from tests.spectra import studies
from tests.spectra.test_identifying import STORED
from tests.support import SPARSE, make_spectra, replicate
from tools.cluster import local_cluster

X, Y = SPARSE.sample(300, 100)
X[100:200] = X[:100]  # ties
METADATA = [{"n": row} | ({"rare": 1} if row == 5 else {}) for row in range(300)]


@pytest.fixture
def folders(tmp_path):
    return [tmp_path / f"shard{number}" for number in range(3)]


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as client:
        yield client


@pytest.fixture(params=["in process", pytest.param("on workers", marks=pytest.mark.dask)])
def client(request):
    return request.getfixturevalue("cluster") if request.param == "on workers" else None


@pytest.mark.parametrize("name", [int, str])
def test_shards_answer_as_one_database_does(folders, folder, client, name):
    ids, is_sparse = [name(row) for row in range(300)], name is str
    with (
        shards.create(folders, SPARSE, 100, client=client, sparse=is_sparse) as many,
        dshdb.create(folder, SPARSE, 100) as one,
    ):
        for db in (many, one):
            db.add(ids, sparse.csr_array(X) if is_sparse else X, METADATA)
            db.upsert(ids[7], X[8])
            assert (db.delete([*ids[10:20], name(999)]), db.delete(where={"n": op.gte(290)})) == (10, 10)
    with shards.open(folders[::-1], client=client) as many, dshdb.open(folder) as one:
        for options in (
            {},
            {"k": 3},
            {"min_score": 0},
            {"where": {"rare": 1}},
            {"k": 500, "where": {"n": op.lt(150)}},
        ):
            assert many.search_many(Y[:30], recall=1, **options) == one.search_many(Y[:30], recall=1, **options)
        assert (many.ids(), len(many), ids[0] in many, ids[10] in many) == (one.ids(), 280, True, False)
        assert (many.get(ids[5]).metadata, many.search(Y[250], 1)[0].id) == (METADATA[5], ids[250])
        with pytest.raises(KeyError):
            many.get(ids[10])
        with pytest.raises(dshdb.InputError, match="ever had"):
            many.search(Y[0], where={"typo": 1})
    assert all(70 < len(dshdb.open(path)) < 120 for path in folders)


def test_libraries_shard_too(folders, folder, client):
    spectra = [*make_spectra(90), *(Spectrum([mz], [1], "t", 500, metadata={"title": "t"}) for mz in range(50, 60))]
    queries = [replicate(spectrum) for spectrum in spectra[:20]]
    with shards.create_library(folders, "0.02 Da", client=client) as many, Library.create(folder, "0.02 Da") as one:
        assert many.add(spectra) == one.add(spectra)
        assert many.add(spectra[::-1]).skipped == 100
        assert many.search_many(queries, mode="hybrid", recall=1) == one.search_many(queries, mode="hybrid", recall=1)
        assert [many.get(id) for id in many.ids()[-3:]] == [one.get(id) for id in one.ids()[-3:]]
        assert many.verify().ok


@pytest.mark.slow
def test_recall_holds_across_shards(folders, tiny):
    model = dshdb.Model.named("hamming(0.8)")
    x, y = model.sample(45_000, 1024)
    with shards.create(folders, model, 1024) as db:
        db.add(range(len(x)), x)
        assert sum(hits[0].id == row for row, hits in enumerate(db.search_many(y[:3000], 1))) >= 0.988 * 3000
    assert dshdb.open(folders[0]).explain(y[0], 1).route == "forest"


def test_ids_keep_their_slots_for_good():
    def slot(number):
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            number = (number ^ number >> shift) * factor % 2**64
        return (number ^ number >> 31) % 4096

    assert placement.slots_of([0, 1, -1, 2**40]).tolist() == [slot(0), slot(1), slot(2**64 - 1), slot(2**40)]
    assert placement.slots_of(["a", "a#0123456789abcdef"]).tolist() == [slot(0xE8B7BE43)] * 2


def test_missing_repeated_and_foreign_folders_are_errors(folders, tmp_path):
    shards.create(folders, SPARSE, 100).close()
    shards.create([tmp_path / "foreign"], SPARSE, 100).close()
    dshdb.create(tmp_path / "plain", SPARSE, 100).close()
    cases = {
        "missing": [],
        "twice": folders[:1],
        "different collections": [tmp_path / "foreign"],
        "no shard": [tmp_path / "plain"],
        "no such folder": [tmp_path / "x"],
    }
    for cause, last in cases.items():
        with pytest.raises(dshdb.Error, match=cause):
            shards.open([*folders[:2], *last])
    with pytest.raises(FileExistsError):
        shards.create([tmp_path / "new", folders[0]], SPARSE, 100)
    assert not (tmp_path / "new").exists()


def test_a_mistake_reaches_no_shard(folders):
    with shards.create(folders, SPARSE, 100) as db:
        db.add(0, X[0])
        bad = X[1:].copy()
        bad[-1, 0] = 9
        for ids, vectors, metadata in (
            (range(300), X[::-1], None),
            (range(1, 300), bad, None),
            (["a", "b"], X[:2], None),
            ([1, 2, 3], X[:3], [{}, {}, {1: 1}]),
            (0, X[0], None),
            *(([0, other], X[:2], None) for other in range(1, 7)),
        ):
            with pytest.raises(dshdb.InputError):
                db.add(ids, vectors, metadata)
        assert db.ids() == [0]


def test_a_failed_write_says_who_took_it_and_can_be_repeated(folders):
    shards.create(folders, SPARSE, 100).close()
    with shards.open(folders, timeout=0) as db:
        with dshdb.open(folders[1]) as busy, busy.transaction(), pytest.raises(shards.ShardError) as caught:
            db.add(range(300), X, METADATA)
        assert (list(caught.value.failed), caught.value.succeeded) == (
            [str(folders[1])],
            [str(folders[0]), str(folders[2])],
        )
        db.add(range(300), X, METADATA)
        assert db.ids() == list(range(300))


def test_maintenance_works_on_the_whole(folders, tmp_path, client):
    with shards.create(folders, SPARSE, 100, client=client) as db:
        db.add(range(300), X)
        db.delete(range(100))
        assert (db.info()["rows"], db.info()["deleted"]) == (200, 100)
        db.compact()
        db.backup(tmp_path / "copy")
        assert (db.info()["deleted"], db.verify().ok) == (0, True)
        assert shards.open(sorted((tmp_path / "copy").iterdir())).ids() == db.ids()
        dshdb.open(folders[0]).add(range(1000, 1010), X[:10])
        assert "belong in another shard" in db.verify().problems[0]


@pytest.mark.parametrize("pinned", [None, "address", "name"])
def test_a_worker_killed_during_a_search_is_retried_or_reported(folders, pinned, monkeypatch):
    """Dask restarts the worker under its old name, at a new address."""
    if pinned == "name":
        monkeypatch.setattr("dshdb.shards.runners._RESTART", 120)
    x, y = SPARSE.sample(12_000, 600)
    y = y[:6000]
    with local_cluster(2) as client:
        workers = sorted(client.scheduler_info()["workers"])
        names = [client.scheduler_info()["workers"][address]["name"] for address in workers]
        holders = {"address": workers, "name": names}.get(pinned)
        with shards.create(folders[:2], SPARSE, 600, client=client, workers=holders) as db:
            db.add(range(len(x)), x)
            expected, victim = db.search_many(y, 2, recall=1), client.run(os.getpid)[workers[0]]
            killed = []

            def kill_when_busy():
                deadline = time.monotonic() + 60
                while not client.processing()[workers[0]] and time.monotonic() < deadline:
                    time.sleep(0.002)
                os.kill(victim, signal.SIGKILL)
                killed.append(victim)

            killer = threading.Thread(target=kill_when_busy)
            killer.start()
            if pinned == "address":
                with pytest.raises(shards.ShardError) as caught:
                    db.search_many(y, 2, recall=1)
                assert list(caught.value.failed) == [str(folders[0])]
            else:
                assert db.search_many(y, 2, recall=1) == expected
            assert killed
            killer.join()


def test_handles_stay_open_on_the_workers_until_the_collection_closes(folders, cluster):
    def handles():
        return sum(cluster.run(lambda: len(tasks._handles)).values())

    with shards.create(folders, SPARSE, 100, client=cluster) as db:
        db.search(Y[0])
        assert handles() == 3
    assert handles() == 0
    with pytest.raises(dshdb.Error, match="closed"):
        len(db)


@pytest.mark.dask
@pytest.mark.filterwarnings("ignore:The probabilities")
def test_workers_read_runs_themselves_and_answer_as_one_archive_does(folders, folder, tmp_path, cluster, monkeypatch):
    runs = studies.write_runs(tmp_path / "runs")
    with Library.create(folder) as one, shards.create_library(folders, client=cluster) as many:
        one.add_runs(runs)
        with monkeypatch.context() as patch:
            patch.setattr("dshdb.base.textfile.open_binary", lambda *_: pytest.fail("the client read a run"))
            assert (many.add_runs(runs).added, many.add_runs(runs).added) == (len(one), 0)
        assert sorted(many.rows(), key=lambda row: row.id) == list(one.rows(one.ids()))
        query = studies.PLANTED[1]
        assert many.occurrences(query, min_score=0.5) == one.occurrences(query, min_score=0.5) != []
        assert many.find(query.mz[0]) == one.find(query.mz[0]) != []
        expected = dict(one.cluster()), sorted(one.pairs(0.8, rank_by="entropy"))
        monkeypatch.setattr("dshdb.core.sorted_rows._RUN_BYTES", 60_000)
        monkeypatch.setattr("dshdb.core.sorted_rows._SAMPLES", 16)
        assert (dict(many.cluster()), sorted(many.pairs(0.8, rank_by="entropy"))) == expected
        with Library.create(tmp_path / "library") as library:
            library.add(STORED)
            assert list(library.annotate(many)) == list(library.annotate(one))
