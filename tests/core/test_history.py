import random
import re
import warnings
import zipfile

import numpy as np
import pytest

import dshdb
from dshdb import op
from dshdb.spectra import Library, Spectrum
from dshdb.storage.files import size_of
from tests.cli.test_commands import run, table  # noqa: F401
from tests.spectra.test_identifying import QUERIES, STORED
from tests.support import HAMMING, ROOT, contents, make_spectra, replicate

X = np.random.default_rng(0).normal(size=(12_000, 48)).astype(np.float32)
SPECTRA = make_spectra(300)


@pytest.fixture
def db(folder):
    with dshdb.create(folder, length=48, metric="dot") as db:
        db.add(range(300), X[:300], [{"n": row, "name": f"row {row}"} for row in range(300)])
        yield db


def compact(db, **options):
    with warnings.catch_warnings(action="ignore"):
        db.compact(**options)


def is_on_disk(db, secret):
    return any(secret in path.read_bytes() for path in db.path.rglob("*") if path.is_file())


def test_the_log_has_a_line_for_each_change_of_rows(db):
    with db.transaction(message="fix ü"):
        db.upsert([1, 500, 501], X[:3])
        db.delete([2, 3, 501])
    db.delete(9999), db.declare_fields("later"), db.compact(), db.tag("here")
    db.update(5, set={"n": -1})
    assert [(one.version, *one[2:]) for one in db.log()] == [
        (3, "update", 0, 1, 0, None),
        (2, "upsert, delete", 1, 1, 2, "fix ü"),
        (1, "add", 300, 0, 0, None),
    ]
    assert db.log(1)[0].time.tzinfo and db.log(1)[0].time >= db.log()[-1].time


def test_a_long_log_stays_whole_and_small(db, tmp_path):
    for number in range(200):
        db.upsert(0, X[number])
    db.backup(tmp_path / "copy")
    with dshdb.open(tmp_path / "copy") as copy, copy._table.read()[0] as reader:
        assert copy.log() == db.log() and [one.version for one in copy.log()] == list(range(201, 0, -1))
        assert sum(len(reader.get(key)) for key in reader.keys(b"log.")) < 201 * 8


def test_a_mistake_is_undone_after_other_commits_and_the_undoing_too(db):
    before = contents(db)
    assert db.delete(where={"n": op.gte(5)}) == 295
    for row in range(19):
        db.upsert(row % 7, X[1000 + row])
    after = contents(db)
    db.revert(1)
    assert contents(db) == before and db.log(1)[0][2:] == ("revert", 293, 7, 0, "back to 1")
    db.revert(21)
    assert contents(db) == after and db.verify().ok
    for at, problem in ((1, "no longer kept"), (99, "does not exist"), ("x", "no tag"), (True, "by its number")):
        with pytest.raises(dshdb.InputError, match=problem):
            db.revert(at)


def test_versions_that_hold_too_much_are_given_up_but_never_the_last(db, monkeypatch):
    monkeypatch.setattr("dshdb.storage.versions._HELD_BYTES", 0)
    for turn in range(1, 4):
        db.upsert(range(300), X[300 * turn :][:300])
    with pytest.raises(dshdb.InputError, match="only those from 3 on"):
        db.revert(2)
    db.delete(range(300)), db.add(0, X[0])
    db.revert(4)
    assert db.get(0).vector.tolist() == X[900].tolist()


@pytest.mark.slow
def test_a_tag_gives_the_very_hits_of_then_and_shares_its_rows(folder, tmp_path):
    with dshdb.create(folder, length=48, metric="cosine") as db:
        db.add(range(10_000), X[:10_000])
        db.compact()
        plain, then = size_of(folder), {}
        db.tag("all")  # so that no row has to be erased, which builds the index of its segment anew
        for turn in range(10):
            db.upsert(range(100 * turn, 100 * turn + 100), X[10_000 + 100 * turn :][:100])
            db.tag(f"t{turn}")
            then[f"t{turn}"] = db.search_many(X[-200:], recall=0.5), db.info().digest
        assert then["t9"][0] != db.search_many(X[-200:], recall=1)
        db.upsert(range(5000, 5050), X[:50])
        compact(db)
        assert size_of(folder) < 1.3 * plain
        db.backup(tmp_path / "copy")
    for name, expected in then.items():
        with dshdb.open(tmp_path / "copy", at=name) as past:
            assert (past.search_many(X[-200:], recall=0.5), past.info().digest) == expected


def test_compaction_erases_all_but_what_a_tag_holds_and_says_so(db, tmp_path):
    db.add([400, 401], X[:2], [{"name": "never tagged"}, {"name": "only in the tag"}])
    db.delete(400), db.tag("paper"), db.delete(401)
    db.backup(tmp_path / "copy")
    with pytest.warns(UserWarning, match="1 in 'paper'"):
        db.compact()
    for one in (db, dshdb.open(tmp_path / "copy")):
        assert (is_on_disk(one, b"never tagged"), is_on_disk(one, b"only in the tag")) == (False, True)
        assert one.diff("paper").removed == [401] and one.verify().ok
    db.untag("paper")
    with warnings.catch_warnings(action="error"):
        db.compact()
    assert not is_on_disk(db, b"only in the tag") and db.tags() == {}


def test_a_handle_of_the_past_stays_there_and_cannot_write(db, tmp_path):
    before = contents(db)
    db.tag("first")
    with dshdb.open(db.path, at="first") as past, dshdb.open(db.path, at=1) as by_number:
        db.delete(range(200)), compact(db), db.upsert(250, X[0])
        assert contents(past) == contents(by_number) == before and len(past.log()) == 1
        with pytest.raises(dshdb.StateError, match="read-only"):
            past.delete(0)
        past.backup(tmp_path / "then")
        db.untag("first"), db.tag("first")
        with pytest.raises(dshdb.InputError, match="version 1 is no longer kept"):
            len(past)
    assert contents(dshdb.open(tmp_path / "then")) == before


def test_a_restore_never_gives_a_number_twice(db, tmp_path):
    db.backup(tmp_path / "copy")
    db.delete(1), db.delete(2)
    db.restore(tmp_path / "copy")
    assert [(one.version, one.action) for one in db.log()] == [(4, "restore"), (1, "add")]


@pytest.mark.parametrize("name", ["", "12", "-x", " a", "a\nb", "a" * 201, 3, "taken"])
def test_a_bad_tag_is_refused(db, name):
    db.tag("taken"), db.tag("taken"), db.delete(0)
    with pytest.raises(dshdb.InputError, match="tag"):
        db.tag(name)
    assert db.tags() == {"taken": 1}


def test_a_diff_names_rows_and_fields_and_passes_over_what_was_only_rewritten(db):
    db.update([3, 4], set={"n": 4, "new": [1]}, unset=["name"])
    db.upsert([5, 6], X[[5, 0]], [{"name": "row 5", "n": 5}, {"n": 6, "name": "row 6"}])
    db.delete(7), db.add(900, X[0])
    changes = db.diff(1)
    assert (changes.added, changes.removed, changes.changed) == ([900], [7], [3, 4, 6])
    assert changes.to_pandas().to_numpy().tolist() == [
        [3, "n", 3, 4],
        [3, "name", "row 3", None],
        [3, "new", None, [1]],
        [4, "name", "row 4", None],
        [4, "new", None, [1]],
        [6, "(vector)", None, None],
        [900, "(row)", False, True],
        [7, "(row)", True, False],
    ]
    assert db.diff(4, to=3).added == [7] and not db.diff(5)


def test_the_digest_depends_on_the_content_alone(tmp_path):
    def digest(spectra, name, shards=0, **options):
        folders = [tmp_path / name / str(number) for number in range(shards)]
        with dshdb.shards.create_library(folders) if shards else Library.create(tmp_path / name, **options) as library:
            library.add(spectra[:7]), library.add(spectra[7:])
            found = library.info().digest
            library.compact(rebuild=True)
            assert library.info().digest == found
            return found

    first = SPECTRA[0]
    shuffled = random.Random(0).sample(SPECTRA, len(SPECTRA))
    assert digest(SPECTRA, "a") == digest(shuffled, "b") == digest(shuffled, "c", shards=3)
    others = [
        Spectrum(first.mz, first.intensity * 2, first.id, first.precursor_mz, 1, "positive", first.metadata),
        Spectrum(first.mz, first.intensity, "other", first.precursor_mz, 1, "positive", first.metadata),
        Spectrum(first.mz, first.intensity, first.id, first.precursor_mz, 1, "negative", first.metadata),
    ]
    found = [digest([other, *SPECTRA[1:]], f"d{at}") for at, other in enumerate([first, *others])]
    assert len({*found, digest(SPECTRA, "e", tolerance="20 ppm")}) == 5


def test_the_digest_is_the_same_in_every_release(folder):
    with dshdb.create(folder, length=5, metric="dot") as db:
        db.add(["a", "é"], np.arange(10).reshape(2, 5), [{"n": 1.5, "tags": ["x" * 40, None]}, None])
        assert db.info().digest == "374bd87f599faa27"


@pytest.mark.filterwarnings("ignore:.*may not hold")
@pytest.mark.slow
def test_a_tag_keeps_that_days_model_and_calibration(folder, tmp_path, brief_training):
    with Library.create(folder) as library, Library.create(tmp_path / "other", "0.5 Da") as other:
        library.add(STORED)
        plain = library.info().digest
        library.calibrate(across="lab")
        library.tag("paper")
        then, digest = library.identify(QUERIES).to_pandas(), library.info().digest
        library.revert(1)
        assert library.info().digest == plain != digest
        library.delete(library.ids()[:50]), library.set_model(other.model)
        with Library.open(folder, at="paper") as past:
            assert past.identify(QUERIES).to_pandas().equals(then) and past.info().digest == digest
        other.add(list(library.rows()))
        later = library.info().digest
        with pytest.raises(dshdb.StateError, match="another model"), library.transaction():
            library.revert("paper")
        with pytest.warns(UserWarning, match="'before-revert'"):
            library.revert("paper")
        assert library.identify(QUERIES).to_pandas().equals(then) and library.info().digest == digest
        with pytest.warns(UserWarning, match="'before-revert-2'"):
            library.revert("before-revert")
        assert library.search_many(QUERIES) == other.search_many(QUERIES)
        assert library.info().digest == later and library.verify().ok


@pytest.mark.parametrize("shards", [1, 2])
def test_reverting_to_another_model_gives_the_scores_of_then_and_can_be_undone(tmp_path, run, shards):
    rows, queries = HAMMING.sample(300, 64)
    folders = [tmp_path / "db" / f"shard-{place}" for place in range(shards)]
    db = dshdb.shards.create(folders, HAMMING, 64) if shards > 1 else dshdb.create(tmp_path / "db", HAMMING, 64)
    with db:
        db.add(range(300), rows)
        db.tag("paper")
        then = db.search_many(queries, recall=1)
        db.set_model(dshdb.Model([[0.4, 0.2], [0.1, 0.3]])), db.delete(range(50))
        later = db.search_many(queries, recall=1)
        said = run("revert db paper")
        assert db.search_many(queries, recall=1) == then != later
        undo = re.findall("to undo this: dshdb (.*)", said)
        assert len(undo) == shards
        for line in undo:
            run(line)
        assert db.search_many(queries, recall=1) == later


def test_corrections_are_listed_and_ended(folder):
    with Library.create(folder) as library:
        library.sync(SPECTRA, "public")
        library.update(["s00001", "s00002"], set={"name": "mine", "precursor_mz": 600}, unset=["batch"])
        assert library.corrections({"inchikey": f"{1:014d}-X"}) == [
            ("s00001", "batch", None, None),
            ("s00001", "name", "compound 1", "mine"),
            ("s00001", "precursor_mz", SPECTRA[1].precursor_mz, 600),
        ]
        assert library.update(reset=["Name", "precursor_mz", "batch"]) == 2 and library.corrections() == []
        assert library.search(replicate(SPECTRA[1]))[0].id == "s00001"
        library.sync(SPECTRA, "public")
        assert not library.diff(1)


def test_a_diff_is_known_in_any_case_and_refused_without_a_column(folder, tmp_path):
    with dshdb.create(folder, length=1, metric="dot") as db:
        db.add(7, [1], {"name": "a"})
        (table := tmp_path / "diff.csv").write_text("ID,Field,Before\n7,name,a\n")
        with pytest.raises(dshdb.InputError, match="before and after"):
            db.update_from(table)
        table.write_text("ID,Field,Before,After\n7,name,a,b\n")
        db.update_from(table)
        assert db.get(7).metadata == {"name": "b"}


def test_shards_have_tags_diffs_and_reverts(tmp_path):
    x, _ = HAMMING.sample(60, 64)
    with dshdb.shards.create([tmp_path / "a", tmp_path / "b"], HAMMING, 64) as db:
        db.add(range(50), x[:50])
        before, digest = contents(db), db.info().digest
        db.tag("paper"), db.delete(range(10)), db.upsert([20, 70], x[50:52])
        changes = db.diff("paper")
        assert (changes.removed, changes.changed, changes.added) == (list(range(10)), [20], [70])
        with dshdb.shards.open(tmp_path, at="paper") as past:
            assert (contents(past), past.info().digest, db.tags()) == (before, digest, {"paper": None})
        with pytest.raises(dshdb.InputError, match="needs a tag"):
            db.revert(1)
        db.revert("paper")
        assert (contents(db), db.info().digest) == (before, digest)


@pytest.mark.parametrize("first_step", ["tag", "delete"])
def test_a_folder_of_format_3_starts_its_history_at_version_0(tmp_path, first_step):
    zipfile.ZipFile(ROOT / "tests/formats/format-3.zip").extractall(tmp_path)
    with dshdb.open(tmp_path / "floats") as db:
        before, digest = contents(db), db.info().digest
        assert (db.info()["format"], db.log()) == (3, [])
        first_step == "tag" and db.tag("old")
        db.delete(range(1000))
        db.revert("old" if first_step == "tag" else 0)
        assert (db.info()["format"], contents(db), db.info().digest) == (4, before, digest)


@pytest.mark.slow
def test_the_commands_print_their_undoing(run):
    assert run("add lib lib.msp -m", "first load").endswith("to undo this: dshdb revert lib 0\n")
    assert "80 rows as paper" in run("tag lib paper")
    assert "would delete 53 of 80" in run("delete lib --where batch>0 --dry-run") and len(table(run.out)) == 53
    assert "would update 27 fields" in run("update lib --where batch=0 --set name=x --dry-run")
    undo = run("delete lib --where batch>0").splitlines()[-1].removeprefix("to undo this: dshdb ")
    assert run("list lib --count --at paper") == "80\n" and run("list lib --count") == "27\n"
    assert "has 80 rows" in run(undo)
    run("update lib s00001 --set name==x --unset batch")
    run("list lib --corrected")
    assert [list(line.values()) for line in table(run.out)][1] == ["s00001", "name", "compound 1", "'=x"]
    assert "added 0, removed 0, changed 1" in run("diff lib 4 paper -o back.tsv")
    run("diff lib paper -o forth.tsv"), run("update lib --from back.tsv")
    assert "changed 0" in run("diff lib paper")
    run("update lib --from forth.tsv")
    assert "changed 0" in run("diff lib 4")
    assert "updated 1" in run("update lib --reset name")
    run("log lib")
    assert [(line["action"], line["message"], line["tags"]) for line in table(run.out)][-1] == (
        "add",
        "first load",
        "paper",
    )
    assert "'paper'" in run("compact lib") and "removed" in run("tag lib paper --remove")
