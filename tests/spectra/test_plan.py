"""Which stored row an incoming spectrum is."""

import dataclasses

import pytest

import dshdb
from dshdb.spectra import Library, Spectrum, read
from dshdb.spectra.ingest import apply, keys, plan
from dshdb.spectra.ingest.plan import Evidence, Incoming, Mode, Policy
from dshdb.spectra.spectrum import as_first_read


def one(id, mz, kind=None, **fields):
    return Spectrum([mz, mz + 10], [1, 2], id, metadata=fields | ({kind: id} if kind else {}))


OURS = {"origin": "ours"}
# The stored row, the incoming spectrum, and what add, upsert and sync do. "beside" is an add under another id.
CASES = {
    "a copy": (one("A", 50, "accession", **OURS), one("A", 50, "accession"), "skip skip skip"),
    "a changed accession": (one("A", 50, "accession", **OURS), one("A", 90, "accession"), "error replace replace"),
    "another origin's": (one("A", 50, "accession", origin="x"), one("A", 90, "accession"), "error replace beside"),
    "a version without origin": (
        one("A", 50, "accession"),
        one("A", 50, "accession", name="n"),
        "error replace replace",
    ),
    "a stranger without origin": (one("A", 50, name="a"), one("A", 90, name="b"), "error replace beside"),
    "a row number": (one("1", 50, "db#", name="a"), one("1", 90, "db#", name="b"), "beside beside beside"),
    "a version by row number": (one("1", 50, "db#", name="a"), one("1", 50, "db#", name="b"), "beside replace replace"),
    "an accession in DB#": (one("JP1", 50, "db#", **OURS), one("JP1", 90, "db#"), "error replace replace"),
    "a title, reused": (one("t", 50, "title", **OURS), one("t", 90, "title"), "beside beside replace"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_plan(case):
    row, spectrum, expected = CASES[case]

    def decide(mode):
        incoming = [Incoming(spectrum, keys.list_ids(spectrum))]
        try:
            (action,), _ = plan.plan(incoming, {row.id: row}, {}, Policy(mode, "ours"), Evidence.SIMILAR)
        except dshdb.InputError:
            return "error"
        return "beside" if action.id != row.id else action.verb.name.lower()

    assert " ".join(map(decide, Mode)) == expected


@pytest.mark.parametrize("kind", ["accession", "title", None])
@pytest.mark.parametrize("ids", [("2024010100000001", "2024010100000002"), ("00000000deadbeef", "00000000deadbef0")])
def test_a_correction_does_not_move_between_ids_that_look_like_hashes(folder, ids, kind):
    with Library.create(folder) as library:
        library.sync([one(ids[0], 50, kind, name="a")], "ours")
        library.update(ids[0], set={"name": "corrected"})
        summary = library.sync([one(ids[1], 50, kind, name="a")], "ours", max_removed=1)
        assert (summary.added, summary.replaced, summary.removed, summary.lost_corrections) == (1, 0, 1, ids[:1])
        assert library.get(ids[1]).metadata["name"] == "a"


def test_corrections_follow_many_namesakes_even_when_spectra_cannot_all_wait(folder, monkeypatch):
    monkeypatch.setattr(apply, "_MOST_WAITING", 5)
    monkeypatch.setattr("dshdb.spectra.spectrum._CHUNK_SPECTRA", 4)
    old = [Spectrum([20, 100 + at, 300 + at], [1, 2, 3], None, 500, metadata={"name": "same"}) for at in range(60)]
    new = [dataclasses.replace(spectrum, intensity=[1, 2, 4]) for spectrum in old[1:]]
    with Library.create(folder) as library:
        library.sync(old, "ours")
        for row in library.rows():
            library.update(row.id, set={"peak": row.mz[1]})
        twin = dataclasses.replace(old[0], metadata={"name": "twin"})
        assert str(library.sync([twin, *new, old[0]], "ours")).startswith("added 1, replaced 59, skipped 1")
        assert [row.metadata["peak"] == row.mz[1] for row in library.rows(where={"name": "same"})] == [True] * 60


def test_a_dry_run_only_reads_and_says_what_a_sync_does(folder):
    source = [
        one("A", 50),
        one("B", 61),
        one("C", 70),
        one("C", 70),
        one(None, 80, name="new"),
        one("t", 5, "title"),
        one("t", 95, "title"),
    ]
    with Library.create(folder) as library:
        library.sync([one("A", 50), one("B", 60), one("gone", 1), one(None, 80, name="old")], "ours")
        with Library.open(folder, readonly=True) as reader, library.transaction():
            planned = reader.sync(source, "ours", dry_run=True)
        assert (planned.added, planned.replaced, planned.removed, planned.skipped) == (3, 2, 1, 2)
        assert planned == library.sync(source, "ours", max_removed=1)


@pytest.mark.parametrize("id", ["", "TITLE=t\n", "SPECTRUMID=CCMSLIB1\n"])
def test_a_row_as_any_release_read_it_is_not_added_again(folder, tmp_path, id):
    text = f"BEGIN IONS\n{id}NAME=a M-H\nCHARGE=1\nRI=1200\nINCHIAUX={'A' * 14}-UHFFFAOYSA-N\n9 9\nEND IONS\n"
    (file := tmp_path / "a.mgf").write_text(text)
    (now,) = read(file)
    first = dataclasses.replace(as_first_read(now), id=now.id)
    second = dataclasses.replace(first, metadata=first.metadata | {"retention_index": 1200.0})
    for number, stored in enumerate((first, second)):
        with Library.create(folder / str(number)) as library:
            library.add(stored)
            assert library.add(read(file)).added == 0
            assert (library.sync(read(file), "gnps").replaced, library.ids({"adduct": "M-H"})) == (1, [now.id])


@pytest.mark.parametrize("chunk", [1, 2, 100])
def test_the_first_add_gives_the_ids_that_any_later_one_would(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr("dshdb.spectra.spectrum._CHUNK_SPECTRA", chunk)
    scans = [("a", 1), ("b", 2), ("a", 3), ("a", 1), ("c", 4), ("a", 3), ("b", 2)]
    text = "".join(f"BEGIN IONS\nTITLE={title}\nPEPMASS=300\n{peak} 1\nEND IONS\n" for title, peak in scans)
    (tmp_path / "run.mgf").write_text(text)
    spectra = list(read(tmp_path / "run.mgf"))
    for number, order in enumerate((spectra, spectra[::-1])):
        with Library.create(tmp_path / f"new{number}") as new, Library.create(tmp_path / f"used{number}") as used:
            used.add(Spectrum([9], [1], id="other"))
            assert str(new.add(order)) == str(used.add(order))
            assert [*new.ids(), "other"] == used.ids()
            assert len(new) == 4
