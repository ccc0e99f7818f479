"""A library that lives for years: origins, corrections, new releases and moves."""

import contextlib
import dataclasses
import random

import pytest

import dshdb
from dshdb import op, shards
from dshdb.spectra import Library, Spectrum, read, write
from dshdb.spectra.ingest import keys
from tests.support import effort, make_spectra

SPECTRA = make_spectra(40)


def changed(spectrum, **fields):
    return dataclasses.replace(spectrum, metadata=spectrum.metadata | fields)


def counts(summary):
    return summary.added, summary.replaced, summary.removed


def held(library):
    return {spectrum.id: spectrum for spectrum in library.rows()}


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != "lock.mdb"}


@pytest.fixture(params=["one folder", "shards"])
def library(request, tmp_path, monkeypatch):
    monkeypatch.setattr("dshdb.spectra.spectrum._CHUNK_SPECTRA", 7)
    folders = [tmp_path / "db" / name for name in "abc"]
    with shards.create_library(folders) if request.param == "shards" else Library.create(tmp_path / "db") as library:
        yield library


def test_two_origins_a_correction_a_new_release_and_a_move_to_shards_and_back(library, tmp_path):
    assert counts(library.sync(SPECTRA[:30], origin="public")) == (30, 0, 0)
    library.add([changed(spectrum, tags=["a", 1], ok=True) for spectrum in SPECTRA[35:]], origin="ours")
    assert library.update(["s00001", "s00002", "s00003", "absent"], set={"Name": "right"}, unset=["batch"]) == 3
    with shards.create_library([tmp_path / "x", tmp_path / "y"]) as spread, Library.create(tmp_path / "back") as back:
        spread.add(library)
        back.add(spread)
        assert held(back) == held(spread) == held(library)
        release = [changed(SPECTRA[1], note="new"), changed(SPECTRA[2], name="theirs"), *SPECTRA[3:29], SPECTRA[30]]
        for each in (library, back):
            before = held(each)
            planned = each.sync(release, origin="public", dry_run=True)
            assert held(each) == before
            summary = each.sync(release, origin="public")
            assert (summary, counts(summary), summary.conflicts) == (planned, (1, 2, 2), (("s00002", "name"),))
            assert each.get("s00001").metadata == {
                "name": "right", "inchikey": SPECTRA[1].metadata["inchikey"], "note": "new", "origin": "public"
            }  # fmt: skip
            assert each.ids({"name": "right"}) == ["s00001", "s00002", "s00003"]
            assert (each.count({"origin": "ours"}), each.count({"origin": "public"})) == (5, 29)
            assert counts(each.sync(release, origin="public")) == (0, 0, 0)
            assert each.add(release).added == 0
            assert each.verify().ok


def test_a_sync_that_changes_nothing_writes_nothing(library, tmp_path):
    library.sync(SPECTRA, origin="a")
    library.update("s00004", set={"precursor_mz": 999.0})
    before = files_of(tmp_path)
    assert library.sync(SPECTRA[::-1], origin="a").skipped == 40
    assert files_of(tmp_path) == before


def test_a_changed_precursor_charge_or_mode_is_searched_as_changed(library):
    spectrum = Spectrum([100, 700], [1, 1], "a", 400, 1, "positive")
    library.add(spectrum)
    library.update("a", set={"precursor_mz": 450, "charge": 2, "ion_mode": "negative"})
    moved = dataclasses.replace(spectrum, precursor_mz=450, charge=2)
    assert library.search(spectrum, any_ion_mode=True) == library.search(moved) == []
    assert library.search(dataclasses.replace(moved, ion_mode="negative"))[0].matched_peaks == 2
    for wrong in ({"ion_mode": "up"}, {"precursor_mz": "heavy"}):
        with pytest.raises(dshdb.InputError):
            library.update("a", set=wrong)


@pytest.mark.parametrize("fault", ["cut", "empty", "damaged", "no spectra", "short"])
def test_a_faulty_input_removes_nothing(library, tmp_path, fault):
    write(path := tmp_path / "a.msp", SPECTRA)
    library.sync(read(path), origin="a")
    before = held(library)
    text = path.read_text()
    faults = {
        "cut": text[: text.index("Num Peaks", 3000)],
        "short": text[: text.index("\t", text.index("Num Peaks", 3000)) + 2],
        "damaged": text.replace("Num Peaks: ", "Num Peaks: x", 1),
        "empty": "",
        "no spectra": "# nothing\n",
    }
    path.write_text(faults[fault])
    for skip in (False, True):
        with (
            contextlib.suppress(dshdb.InputError),
            pytest.warns() if skip and fault != "empty" else contextlib.nullcontext(),
        ):
            library.sync(read(path, skip_damaged=skip), origin="a")
        assert held(library) == before


def test_too_many_removals_change_nothing(library):
    library.sync(SPECTRA, origin="a")
    with pytest.raises(dshdb.InputError, match="remove 9 of the 40"):
        library.sync(SPECTRA[9:], origin="a")
    assert counts(library.sync(SPECTRA[8:], origin="a")) == (0, 0, 8)


def scan(precursor, mz, **fields):
    return Spectrum([mz], [1], "scan=1", precursor, metadata={"title": "scan=1", **fields})


def test_replacing_never_loses_a_spectrum_to_a_namesake(library):
    for spectrum in (scan(200, 50), scan(300, 60), scan(200, 70)):
        assert counts(library.upsert(spectrum)) == (1, 0, 0)
    assert counts(library.upsert([scan(300, 60, name="b"), scan(200, 50, name="a")])) == (0, 2, 0)
    assert sorted((s.mz[0], s.metadata.get("name")) for s in library.rows()) == [(50, "a"), (60, "b"), (70, None)]


def test_a_correction_follows_a_spectrum_without_an_id(folder):
    with Library.create(folder) as library:
        old, new = (Spectrum([5], [1], metadata={"name": name}) for name in ("cafeine", "caffeine"))
        library.sync([old], origin="a")
        library.update(where={"origin": "a"}, set={"checked": True})
        assert counts(library.sync([new], origin="a")) == (0, 1, 0)
        assert [row.metadata for row in library.rows()] == [{"name": "caffeine", "origin": "a", "checked": True}]
        with pytest.warns(UserWarning, match="have no id"):
            library.upsert(old)


def test_a_correction_follows_new_peaks_unless_two_spectra_could_be_meant(folder):
    bare = [dataclasses.replace(one, id=None) for one in SPECTRA[:3]]
    louder = [dataclasses.replace(one, intensity=one.intensity + 1) for one in bare]
    twin = dataclasses.replace(bare[1], intensity=bare[1].intensity + 2)
    with Library.create(folder) as library:
        library.sync(bare, "public")
        library.update(library.ids({"batch": op.lt(2)}), set={"name": "right"})
        (doubtful,) = library.ids({"batch": 1})
        summary = library.sync([*louder, twin], "public", max_removed=1)
        assert [one.metadata["batch"] for one in library.rows(where={"name": "right"})] == [0]
        assert (counts(summary), summary.lost_corrections) == ((3, 1, 2), (doubtful,))


def test_a_sync_names_the_corrected_rows_that_it_removes(library):
    library.sync(SPECTRA, "public")
    library.update("s00001", set={"name": "right"})
    summary = library.sync(SPECTRA[3:], "public", dry_run=True)
    assert summary.lost_corrections == ("s00001",) and "s00001" in str(summary)


def test_a_deprecated_record_goes(library, tmp_path):
    record = "ACCESSION: R1\n{}PK$PEAK: m/z int.\n  1 2\n//\n"
    (path := tmp_path / "R1.txt").write_text(record.format(""))
    library.add([*read(path), SPECTRA[0]])
    path.write_text(record.format("DEPRECATED: 2026-01-01 noise\n"))
    assert library.add(read(path)).removed == 0
    assert "removed 1" in str(library.upsert(read(path)))
    assert library.ids() == ["s00000"]


@pytest.mark.slow
def test_random_syncs_leave_each_origin_equal_to_its_source(library):
    """Titles, accessions and whole spectra recur, within a source and across sources."""
    chance = random.Random(1)
    sources = {"a": [], "b": [], "c": []}
    marked = {origin: set() for origin in sources}

    def drawn(number):
        fields = [{"title": f"scan={number % 3}"}, {"accession": f"A{number}"}, {"title": f"t{number}"}][number % 3]
        return Spectrum(
            [10 + number], [1], *fields.values(), 100 + number, metadata=fields | {"v": chance.randrange(2)}
        )

    for _ in range(effort(60, 1500)):
        origin = chance.choice(list(sources))
        sources[origin] = [drawn(number) for number in chance.sample(range(24), chance.randint(1, 20))]
        library.sync(sources[origin], origin=origin, max_removed=1)
        row = chance.choice(list(library.rows(where={"origin": origin})))
        library.update(row.id, set={"mine": True})
        marked[origin].add(row.mz[0])
        found = sorted((s.metadata["origin"], s.mz[0], s.metadata["v"], "mine" in s.metadata) for s in library.rows())
        assert found == sorted(
            (name, s.mz[0], s.metadata["v"], s.mz[0] in marked[name])
            for name, source in sources.items()
            for s in source
        )
        assert counts(library.sync(sources[origin], origin=origin)) == (0, 0, 0)


def test_a_sync_plans_only_the_spectra_that_changed(folder, monkeypatch):
    planned, list_ids = [], keys.list_ids
    with Library.create(folder) as library:
        library.sync(SPECTRA, "public")
        monkeypatch.setattr(keys, "list_ids", lambda spectrum: planned.append(spectrum.id) or list_ids(spectrum))
        summary = library.sync([changed(SPECTRA[0], name="new"), *SPECTRA[2:], SPECTRA[5]], "public")
    assert (counts(summary), summary.skipped, planned) == ((0, 1, 1), 39, [SPECTRA[0].id, SPECTRA[5].id])


def test_numbers_in_text_can_be_compared(library):
    energies = ["35", "35.0 eV", "10(NCE)", "NCE=40%", "Ramp 5-45 V", "20, 40", 50]
    library.add([changed(spectrum, energy=energy) for spectrum, energy in zip(SPECTRA, energies, strict=False)])

    def found(test):
        return [row.metadata["energy"] for row in library.rows(library.ids(), {"energy": test})]

    assert (found(op.gt(30)), found(35), found("35")) == (["35", "35.0 eV", "NCE=40%", 50], ["35", "35.0 eV"], ["35"])
    assert library.fields()["energy"]["types"] == {"text": 6, "integer": 1}


def test_a_field_that_only_one_shard_has(library):
    library.add([*SPECTRA[1:], changed(SPECTRA[0], rare=1)])
    assert library.count({"$or": [{"rare": 1}, {"batch": 1}]}) == 14
    with pytest.raises(dshdb.UnknownFieldError):
        library.count({"$or": [{"rear": 1}, {"batch": 1}]})


def test_a_spectrum_can_be_a_dict(library):
    library.add({"id": "a", "mz": [1, 2], "intensity": [3, 4], "precursor_mz": 9, "Name": "x", "metadata": {"n": 1}})
    assert library.get("a") == Spectrum([1, 2], [3, 4], "a", 9, metadata={"name": "x", "n": 1})
    assert library.search({"peaks": [[1, 3], [2, 4]], "precursor_mz": 9})[0].matched_peaks == 2
