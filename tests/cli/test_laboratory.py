"""The commands for studies, archives, standards, audits and GC-EI, each from files to a table."""

import dataclasses
from pathlib import Path

import pytest

from dshdb.spectra import Library, write
from tests.cli.test_commands import run, table  # noqa: F401
from tests.spectra import studies, test_auditing, test_ei, test_standards
from tests.spectra.test_identifying import STORED

pytestmark = pytest.mark.filterwarnings("default")


@pytest.mark.parametrize("options", ["", "--shards 2"])
def test_runs_are_archived_asked_about_and_annotated_anew(run, options):
    studies.write_runs(Path("runs"))
    Path("runs/cut.mgf").write_text("BEGIN IONS\n1 2\n")
    write("old.mgf", STORED[3:])
    write("one.mgf", STORED[:1])
    run(f"create archive {options}")
    assert "1 runs are damaged or unfinished" in run("add-runs archive runs --origin study")
    assert "added 0" in run("add-runs archive runs")
    run("occurrences archive one.mgf --by origin,file --min-score 0.5")
    assert {(Path(line["file"]).name, line["spectra"]) for line in table(run.out)} == {("b.mgf", "3"), ("c.mgf", "3")}
    run(f"find archive --fragment {STORED[0].mz[STORED[0].intensity.argmax()]} --where retention_time>55")
    assert len(found := table(run.out)) >= 6 and list(found[0])[:4] == ["id", "file", "scan", "retention_time"]
    assert "give --fragment or --loss" in run("find archive", status=2)
    run("add lib old.mgf")
    run("annotate lib archive -o old.tsv --report report.html")
    run("add lib one.mgf")
    assert "since old.tsv" in run("annotate lib archive --changed-from old.tsv")
    planted = {one.metadata["name"] for one in studies.PLANTED}  # one more sure row also lets a doubtful one pass
    changes = [(name, line["change"]) for line in table(run.out) if (name := studies.name_of(line)) in planted]
    assert changes == [("compound 0", "new")]
    assert Path("report.html").stat().st_size > 10_000


def test_a_study_with_its_tables(run):
    studies.write_runs(Path("runs"))
    studies.write_table(Path("quant.csv"), studies.gnps_export())
    studies.write_table(
        Path("samples.csv"),
        [["file", "type"], *([name, "blank" if name == "c.mgf" else "x"] for name in studies.SAMPLES)],
    )
    write("stored.mgf", STORED)
    run("add lib stored.mgf")
    assert "the blanks are c.mgf" in run("annotate lib runs --features quant.csv --samples samples.csv")
    assert [line["feature_id"] for line in table(run.out)] == [*map(str, range(10, 22)), "99"]
    assert "would be overwritten" in run("annotate lib runs --features quant.csv -o quant.csv", status=2)


def test_standards_make_a_library(run):
    studies.write_table(Path("standards.csv"), test_standards.TABLE)
    write("mix.mgf", test_standards.peak(test_standards.CAFFEIC, 100))
    assert "p-coumaric acid: no scan has" in run("add-standards lib standards.csv mix.mgf --method C18")
    run("annotate lib mix.mgf --method C18")
    assert [(line["name"], line["confidence"]) for line in table(run.out)] == [("caffeic acid", "1")]


def test_an_audit_and_an_edited_listing_are_applied(run):
    write(
        "source.mgf",
        [*test_auditing.SOUND, test_auditing.record("x", mz=test_auditing.WITH_PRECURSOR, precursor_mz=190.5)],
    )
    run("add lib source.mgf")
    assert "error: precursor disagrees, 1 row" in run("audit lib -o findings.csv")
    assert "a dry run" in run("update lib --from findings.csv --dry-run")
    assert table(run.out) == [{"id": "x", "field": "precursor_mz", "old": "190.5", "new": "195.08765"}]
    assert "updated 1 fields of 1 rows" in run("update lib --from findings.csv")
    assert "nothing was found" in run("audit lib")
    run("list lib -o listing.tsv")
    Path("listing.tsv").write_text(Path("listing.tsv").read_text().replace("\tNicotine", "\t(S)-Nicotine"))
    assert "updated 3 fields of 3 rows" in run("update lib --from listing.tsv")
    run("update lib x --set name=a --from findings.tsv", status=2)


def test_spectra_that_say_ei_make_an_ei_library(run):
    fields = {"instrument_type": "GC-EI-TOF"}
    write("ei.msp", [dataclasses.replace(one, metadata=one.metadata | fields) for one in test_ei.STORED])
    write("silent.msp", test_ei.STORED)
    for name, arguments, expected in (
        ("said", "ei.msp", "EI"),
        ("told", "silent.msp --ionization EI", "EI"),
        ("copied", "said", "EI"),
        ("mixed", "ei.msp lib.msp", None),
    ):
        run(f"add {name} {arguments}")
        with Library.open(name) as library:
            assert library.model.ionization == expected
    assert "warning" not in run("search said ei.msp -k 2 --ri-tolerance 0.5")
    assert {(line["weighted_cosine"][:4], line["ri_difference"]) for line in table(run.out)} <= {
        ("1.0", "0.0"),
        ("0.99", "0.0"),
    }
    assert "160 of 160 spectra are in 80 clusters" in run("cluster ei.msp")
    assert "no probabilities for EI" in run("identify said ei.msp", status=1)
    assert "wrote" in run("plot said ei.msp -o mirror.svg") and "ionization EI" in run("info said")


def test_a_flag_that_takes_one_value_is_refused_twice(run):
    run("add lib lib.msp")
    assert "--features" in run("annotate lib q.mgf --features q.mgf --features lib.msp", status=2)


def test_the_names_of_fields_cannot_control_the_terminal(run, monkeypatch):
    with Library.create("lib") as library:
        library.add({"mz": [1], "intensity": [1], "a\x1b]0;title\x07": 1})
    monkeypatch.setattr("dshdb.cli.terminal.is_interactive", lambda: True)
    assert "title" in (shown := run("list lib --fields", "a\x1b]0;title\x07")) and "\x1b" not in shown


def test_spectra_that_name_an_ion_trap_get_its_tolerance(run):
    write("trap.mgf", [test_auditing.record("x", instrument_type="LC-ESI-IT")])
    assert "0.5 Da" in run("add trap trap.mgf") and "0.5 Da" not in run("add mixed lib.msp trap.mgf")
    assert "tolerance 0.5 Da" in run("info trap")


@pytest.mark.parametrize(
    ("file", "tolerance"),
    [
        ("peptides/openms_bsa_3runs_all_ms2.mgf.gz", "0.5 Da"),
        ("peptides/nist_bsa_consensus.msp.gz", "0.5 Da"),
        ("network/spectra.mgf.gz", "0.01 Da"),
        ("runs/S30657.mzML.gz", "0.01 Da"),
    ],
)
def test_real_peaks_show_their_resolution(run, data, file, tolerance):
    run("add lib", str(data / file))
    assert f"tolerance {tolerance}" in run("info lib")
