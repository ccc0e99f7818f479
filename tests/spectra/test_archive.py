import gzip
import json
import os
import shutil
import warnings
from collections import Counter

import numpy as np
import pytest

import dshdb
from dshdb import op, shards
from dshdb.core.join import summarise, to_lines
from dshdb.spectra import Library, Spectrum, read, write
from dshdb.spectra.annotate import study
from dshdb.spectra.archive import parsing
from tests.spectra import studies
from tests.spectra.test_identifying import COMPOUNDS, STORED, changed
from tests.support import make_spectra, replicate
from tools.bench.generated_runs import write_mzml

pytestmark = pytest.mark.filterwarnings("ignore:The probabilities", "ignore:.*have no precursor")


def make_scans(seed, count=60):
    """Every run has the first compound, once more than its seed."""
    chosen = [COMPOUNDS[0]] * (seed + 1) + COMPOUNDS[1 + seed : count]
    scans = [
        studies.scan(one, 100 * seed + at, 2.0 * at, precursor_intensity=at + 1.0) for at, one in enumerate(chosen)
    ]
    return [changed(one, ion_mode="positive") for one in scans]


def write_run(path, seed):
    path.parent.mkdir(exist_ok=True, parents=True)
    (write_mzml if path.suffix == ".mzML" else write)(path, make_scans(seed))
    return path


@pytest.fixture
def runs(tmp_path):
    for seed, name in enumerate(["a/run.mzML", "b/run.mzML", "c.mgf"]):
        write_run(tmp_path / "runs" / name, seed)
    (tmp_path / "runs/samples.csv").write_text("file,group\n")
    return tmp_path / "runs"


@pytest.fixture(params=["folder", "shards"])
def archive(request, tmp_path):
    is_one = request.param == "folder"
    with Library.create(tmp_path / "x") if is_one else shards.create_library([tmp_path / n for n in "xyz"]) as archive:
        yield archive


def by_file(archive, root):
    return Counter(os.path.relpath(row.metadata["file"], root) for row in archive.rows())


def forbid(monkeypatch, *names):
    for name in names:
        monkeypatch.setattr(f"dshdb.spectra.archive.{name}", lambda *_: pytest.fail("a known run was read"))


def test_each_row_keeps_its_file_scan_time_and_intensity(archive, runs):
    summary = archive.add_runs(runs, origin="study")
    assert (summary.added, summary.reasons) == (180, {"scans that are not MS2": 24, "files that hold no spectra": 1})
    for name in ("a/run.mzML", "b/run.mzML", "c.mgf"):
        rows = sorted(archive.rows(where={"file": str(runs / name)}), key=lambda row: row.id)
        for at, (row, scan) in enumerate(zip(rows, read(runs / name), strict=True)):
            assert np.array_equal(row.mz, scan.mz) and row.precursor_mz == scan.precursor_mz
            expected = {"scan": scan.id, "retention_time": 2.0 * at, "precursor_intensity": at + 1, "origin": "study"}
            assert row.metadata.items() >= expected.items()
    assert archive.verify().ok


def test_adding_again_reads_only_what_is_new_and_a_moved_run_is_the_same(archive, runs, monkeypatch):
    archive.add_runs(runs)
    with monkeypatch.context() as patch:
        forbid(patch, "parsing._parse", "catalog.hash_content")
        assert archive.add_runs(runs.rglob("*.m*")).reasons == {"already there": 180}
    moved = shutil.move(runs, runs.with_name("moved"))
    (moved / "packed.mgf.gz").write_bytes(gzip.compress((moved / "c.mgf").read_bytes()))
    with monkeypatch.context() as patch:
        forbid(patch, "parsing._parse")
        assert archive.add_runs(moved).added == 0
    shutil.copy(write_run(moved / "d.mgf", 3), moved / "copy of d.mgf")
    assert (archive.add_runs(moved).added, len(archive)) == (60, 240)


def test_deleted_scans_stay_deleted_and_a_deleted_run_can_be_added_again(archive, runs):
    archive.add_runs(runs)
    archive.delete(where={"retention_time": op.lt(19)})
    archive.delete(where={"file": str(runs / "c.mgf")})
    assert archive.add_runs(runs).added == 0
    assert archive.add_runs(runs, include_removed=True).added == 60
    assert by_file(archive, runs) == {"a/run.mzML": 50, "b/run.mzML": 50, "c.mgf": 60}


def test_damaged_and_unfinished_runs_are_named_and_come_in_when_they_are_whole(archive, runs):
    whole = {
        name: write_run(runs / name, seed).read_bytes() for seed, name in enumerate(["d.mzML", "e.mgf", "f.mgf"], 3)
    }
    (runs / "d.mzML").write_bytes(whole["d.mzML"][:-9000])
    (runs / "e.mgf").write_bytes(whole["e.mgf"][:-30])
    (runs / "f.mgf").write_bytes(b"")
    with pytest.warns(UserWarning, match="a run was left out") as said:
        summary = archive.add_runs(runs)
    assert (summary.added, len(said)) == (180, 3)
    assert sorted(file for file, _ in summary.left_out) == [str(runs / name) for name in whole]
    for name, content in whole.items():
        (runs / name).write_bytes(content)
    assert archive.add_runs(runs).added == 180


def test_a_run_that_grows_while_it_is_read_is_left_out(archive, runs, monkeypatch):
    def read_and_append(path):
        yield from read(path)
        with path.open("a") as file:
            file.write("\n")

    monkeypatch.setattr(parsing, "read", read_and_append)
    with pytest.warns(UserWarning, match="is still being written"):
        assert archive.add_runs(runs / "c.mgf").added == len(archive) == 0


def test_a_run_that_has_grown_gains_its_new_scans_and_another_at_its_path_is_kept_apart(archive, runs):
    path = runs / "c.mgf"
    whole = path.read_text()
    path.write_text("".join(part + "END IONS\n" for part in whole.split("END IONS\n")[:20]))
    archive.add_runs(path)
    archive.update(where={"retention_time": 0}, set={"name": "checked"})
    path.write_text(whole)
    assert (archive.add_runs(path).added, len(archive), archive.count({"name": "checked"})) == (40, 60, 1)
    with pytest.warns(UserWarning, match="another run was added from"):
        archive.add_runs(write_run(path, 7))
    assert by_file(archive, runs) == {"c.mgf": 60, "c.mgf (2)": 60}


def test_what_is_no_run_is_an_error(archive, tmp_path):
    (tmp_path / "empty").mkdir()
    for given, message in ((tmp_path / "empty", "no run in"), (tmp_path / "gone", "gone"), (make_scans(0), "paths")):
        with pytest.raises(dshdb.Error, match=message):
            archive.add_runs(given)


@pytest.mark.slow
@pytest.mark.parametrize("program", [parsing._SERVE, "import sys; sys.stdout.write('12345678 and no more')"])
def test_workers_give_the_same_rows_and_may_die(runs, tmp_path, monkeypatch, program):
    (runs / "cut.mgf").write_text("BEGIN IONS\n1 2\n")
    (runs / "latin.mgf").write_bytes(b"BEGIN IONS\nNAME=\xe9\n1 2\nEND IONS\n")
    monkeypatch.setattr(parsing, "_WORTH_WORKERS", 1)
    monkeypatch.setattr(parsing, "_SERVE", program.replace("12345678", "\\x20" + "\\0" * 7))
    found = []
    for threads in (1, 3):
        with Library.create(tmp_path / str(threads)) as archive, pytest.warns(UserWarning) as said:
            found.append(
                (archive.add_runs(runs, threads=threads), list(archive.rows()), {str(w.message) for w in said})
            )
    assert found[0] == found[1] and len(found[0][2]) == 2


def test_occurrences_count_every_match(archive, runs, tiny):
    many = [changed(replicate(COMPOUNDS[0], seed), metadata={"retention_time": 1.0}) for seed in range(300)]
    write(runs / "many.mgf", many)
    archive.add_runs(runs, origin="study")
    hits = archive.search(COMPOUNDS[0], 1000, rank_by="entropy")
    expected = Counter(hit.metadata["file"] for hit in hits if hit.entropy >= 0.7)
    found = archive.occurrences(COMPOUNDS[0])
    assert [(line["file"], line["spectra"]) for line in found] == expected.most_common()
    assert len(found) == 4 and found[0]["spectra"] > 250
    (line,) = archive.occurrences(COMPOUNDS[0], ["origin", "charge"]).to_pandas().to_dict("records")
    assert (line["spectra"], line["best_id"], line["highest_precursor_intensity"]) == (expected.total(), hits[0].id, 3)
    assert archive.occurrences(COMPOUNDS[0], where={"origin": "other"}).to_pandas().empty
    with pytest.raises(dshdb.InputError, match="'fil'"):
        archive.occurrences(COMPOUNDS[0], "fil")


def find_by_hand(spectra, fragments=(), losses=(), min_intensity=0.01, tolerance=0.01):
    def has_all(one):
        mz = one.mz[(one.intensity >= min_intensity * one.intensity.max(initial=0)) & (one.intensity > 0)]
        if one.precursor_mz:
            highest = one.precursor_mz * abs(one.charge) - 1.6 if one.charge else np.inf
            mz = mz[(mz <= highest) & (abs(mz - one.precursor_mz) >= 1.6)]
        wanted = [*fragments, *((one.precursor_mz or -1e6) - loss for loss in losses)]
        return all((abs(mz - mass) <= tolerance + 1e-9).any() for mass in wanted)

    return sorted(one.id for one in spectra if has_all(one))


def test_find_gives_the_rows_whose_original_peaks_have_all_the_masses(archive, tiny):
    spectra = make_spectra(500)
    fragment, loss = spectra[0].mz[0], spectra[0].precursor_mz - spectra[0].mz[1]
    spectra += [
        Spectrum([fragment, fragment + 0.04, 300], [1, 50, 60], "moved by merging", 500),
        Spectrum([fragment + 0.02, 300], [1, 1], "too far", 500),
        Spectrum([fragment, 300], [1, 500], "weak", 500),
        Spectrum([fragment], [1], "the precursor", fragment, 1),
        Spectrum([fragment], [1], "no precursor"),
        Spectrum([], [], "empty"),
    ]
    archive.add(spectra)
    archive.delete(spectra.pop(1).id)
    for asked in ({"fragments": [fragment]}, {"losses": [loss]}, {"fragments": [fragment], "losses": [loss]}):
        for least in (0.001, 0.01, 0.2):
            assert archive.find(**asked, min_intensity=least) == find_by_hand(spectra, **asked, min_intensity=least)
    assert {"moved by merging", "no precursor"} < set(archive.find(fragment))
    assert archive.find(fragment, tolerance="0.3 Da") == find_by_hand(spectra, [fragment], tolerance=0.3)
    assert archive.find(fragment, where={"batch": 0}) == find_by_hand(
        [one for one in spectra if one.metadata.get("batch") == 0], [fragment]
    )
    for wrong in ({}, {"losses": [1]}, {"fragments": "184"}, {"fragments": [float("nan")]}):
        with pytest.raises(dshdb.InputError):
            archive.find(**wrong)


def test_find_in_massbank(massbank):
    with Library.open(massbank, readonly=True) as library:
        spectra = list(library.rows())
        for asked in (
            {"fragments": [91.0542]},
            {"fragments": [184.073]},
            {"losses": [18.0106], "fragments": [77.0386]},
        ):
            ours, expected = set(library.find(**asked)), set(find_by_hand(spectra, **asked))
            assert ours <= expected and len(ours) >= 0.995 * len(expected) > 50


def test_an_archive_is_annotated_as_its_runs_are(archive, tmp_path):
    runs = studies.write_runs(tmp_path / "study")
    archive.add_runs(runs)
    with Library.create(tmp_path / "library") as library:
        library.add(STORED)
        direct, stored = library.annotate(runs), library.annotate(archive)
    assert sorted(direct.samples) == sorted(stored.samples)
    assert list(direct) == list(stored)


@pytest.mark.parametrize("window", ["20 ppm", "0.3 Da"])
def test_joins_in_slices_give_what_they_give_in_memory(archive, monkeypatch, window):
    spectra = [replicate(one, seed) for seed in range(3) for one in COMPOUNDS[:240]]
    archive.add([*spectra, *(changed(one, id=f"bare {one.id}", precursor_mz=None) for one in spectra[:9])])

    def run_joins():
        found = archive.cluster()
        pairs = archive.pairs(0.1, rank_by="entropy", precursor_tolerance=window)
        return found, list(to_lines(found)), found.representatives(), summarise(found), sorted(pairs)

    in_memory = run_joins()
    monkeypatch.setattr("dshdb.core.sorted_rows._RUN_BYTES", 30_000)
    monkeypatch.setattr("dshdb.core.sorted_rows._SAMPLES", 16)
    monkeypatch.setattr("dshdb.storage.snapshot._BATCH_BYTES", 5000)
    sliced = run_joins()
    assert type(sliced[0]) is not type(in_memory[0]) and len(in_memory[-1]) > 700
    assert sliced == in_memory
    assert "nothing" not in sliced[0] and 5 not in sliced[0]


def test_more_spectra_of_one_precursor_than_a_slice_holds_still_give_every_pair(folder, monkeypatch):
    with Library.create(folder) as library:
        library.add(replicate(COMPOUNDS[0], seed) for seed in range(200))
        expected = sorted(library.pairs(0.5, rank_by="cosine"))
        monkeypatch.setattr("dshdb.core.sorted_rows._RUN_BYTES", 20_000)
        monkeypatch.setattr("dshdb.core.sorted_rows._SAMPLES", 16)
        assert sorted(library.pairs(0.5, rank_by="cosine")) == expected
        assert 1 < len(set(library.cluster().values())) < 30


def test_a_sync_reads_nothing_if_neither_its_files_nor_its_rows_have_changed(folder, tmp_path, monkeypatch):
    spectra, path = make_spectra(50), tmp_path / "source.mgf"
    write(path, spectra)
    with Library.create(folder) as library, warnings.catch_warnings(action="error"):
        library.sync(read(path), "source")
        library.add(make_scans(0))
        library.compact()
        with monkeypatch.context() as patch:
            patch.setattr("dshdb.spectra.io.detect.parse_records", lambda *_: pytest.fail("the file was parsed"))
            assert library.sync(read(path), "source").reasons == {"already there": 50}
        library.delete(spectra[0].id)
        assert library.sync(read(path), "source").added == 1
        library.upsert(changed(library.get(spectra[1].id), intensity=spectra[1].intensity * 2))
        assert library.sync(read(path), "source").replaced == 1
        assert library.sync(read(path, ionization="EI"), "source").replaced == 50
        library.sync(read(path), "source")
        stamp = path.stat()
        path.write_text(path.read_text().replace("compound 7\n", "compound X\n"))
        os.utime(path, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
        assert library.sync(read(path), "source").replaced == 1


@pytest.mark.parametrize("rank_by", ["entropy", "cosine"])
def test_a_crowded_precursor_is_searched_through_the_lists_with_the_same_hits(folder, rank_by):
    crowd = [changed(one, precursor_mz=500 + 0.007 * (at % 4)) for at, one in enumerate(make_spectra(4000))]
    crowd += [changed(replicate(crowd[0], seed), precursor_mz=500 + 0.007 * (seed % 4)) for seed in range(80)]
    options = {"rank_by": rank_by, "any_ion_mode": True}
    with Library.create(folder) as library:
        library.add(crowd)
        expected = [hit.id for hit in library.search(crowd[0], 5000, **options) if hit.score >= 0.5]
        assert [hit.id for hit in library.search(crowd[0], min_score=0.5, **options)] == expected
        assert len(expected) > 30 and "lists" in str(library.explain(crowd[0], min_score=0.5, **options))


@pytest.mark.slow
def test_thousands_of_copies_are_thinned_without_mixing_compounds(folder, monkeypatch):
    monkeypatch.setattr("dshdb.spectra.engine.cluster_join._HUGE_GROUP", 200)
    with Library.create(folder) as library:
        library.add(replicate(one, seed) for seed in range(500) for one in COMPOUNDS[:3])
        members = Counter((id.partition(".")[0], number) for id, number in library.cluster().items())
    assert len({number for _, number in members}) == len(members)
    assert sum(count for _, count in members.most_common(3)) > 1200


def test_a_run_is_removed_by_its_name_and_stays_out(archive, runs):
    archive.add_runs(runs)
    with pytest.raises(dshdb.InputError, match="run.mzML may be"):
        archive.delete(where={"file": "run.mzML"})
    assert (archive.delete(where={"file": "c.mgf"}), archive.delete(where={"file": "b/run.mzML"})) == (60, 60)
    (runs / "c.mgf").rename(runs / "moved.mgf")
    assert archive.add_runs(runs).added == 0
    assert by_file(archive, runs) == {"a/run.mzML": 60}


def test_exports_and_reports_have_no_folders_and_reports_no_private_fields(archive, runs, tmp_path):
    archive.add_runs(runs)
    archive.update(archive.ids(), set={"patient": "Erika", "name": "known"})
    archive.export(tmp_path / "out.mgf")
    assert {one.metadata["file"] for one in read(tmp_path / "out.mgf")} == {"a/run.mzML", "b/run.mzML", "c.mgf"}
    page = json.dumps(study._describe_for_report(archive.annotate(runs, fdr=1)._result, []))
    assert "known" in page and "Erika" not in page and str(tmp_path) not in page


@pytest.mark.slow
def test_workers_may_print_as_python_starts(runs, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome to the cluster')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(parsing, "_WORTH_WORKERS", 1)
    forbid(monkeypatch, "parsing._parse_here")
    with Library.create(tmp_path / "x") as archive:
        assert archive.add_runs(runs, threads=2).added == 180
