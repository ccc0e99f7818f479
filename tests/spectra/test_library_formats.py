import csv
import gzip
import os
import random
import shutil
import sqlite3
import warnings

import pytest

import dshdb
from dshdb.spectra import Library, Spectrum, read, write
from tests.spectra import samples
from tests.spectra.samples import ENTRIES, MAKERS
from tests.spectra.test_reading import MGF, MSP, RECORD
from tests.support import effort


def made(make, tmp_path):
    make(path := tmp_path / "a #1?.lib")
    return path


@pytest.mark.parametrize("make", MAKERS)
def test_each_format_gives_its_entries_and_is_left_untouched(make, tmp_path):
    before = made(make, tmp_path).read_bytes()
    (path,) = tmp_path.iterdir()
    spectra = list(read(path))
    assert [(s.precursor_mz, s.mz.tolist(), s.intensity.tolist()) for s in spectra] == [entry[1:4] for entry in ENTRIES]
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)
    first = spectra[0].metadata
    assert (first.get("retention_time"), first.get("irt")) == ((None, "-12.5") if make is samples.table else (90, None))
    if make in (samples.blib, samples.dlib, samples.table):
        assert (first["sequence"], first["modifications"], first["protein"]) == ("PEPMK", "4:+16.0", "P1")
    if make in (samples.dlib, samples.table):
        assert [spectrum.metadata["decoy"] for spectrum in spectra] == [False, True, False]
    (tmp_path / "packed.gz").write_bytes(gzip.compress(before))
    assert list(read(tmp_path / "packed.gz")) == spectra


def test_real_libraries_have_their_counts(data, tmp_path):
    with open(data / "libraries/expected.tsv") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            spectra = list(read(data / "libraries" / row["file"]))
            assert (len(spectra), sum(len(s.mz) for s in spectra)) == (int(row["spectra"]), int(row["peaks"])), row
            first = spectra[0]
            assert (first.precursor_mz or 0) == pytest.approx(float(row["first_precursor_mz"] or 0), abs=1e-4)
            assert first.mz[first.intensity.argmax()] == pytest.approx(float(row["first_base_peak_mz"]), abs=1e-4)
            with Library.create(tmp_path / row["file"]) as library:
                assert (library.add(spectra).added, library.add(spectra).added) == (len(spectra), 0), row


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "bztar", "xztar"])
def test_an_archive_reads_as_its_folder_does_and_a_cut_one_is_refused(tmp_path, kind):
    (folder := tmp_path / "release" / "inner").mkdir(parents=True)
    for name, text in {"a.mgf": MGF, "b.txt": RECORD, "README": "hello", "._a.mgf": "\0"}.items():
        (folder / name).write_text(text)
    samples.blib(folder / "c.blib")
    path = shutil.make_archive(tmp_path / "download", kind, folder.parent)
    stream = read(path)
    assert (list(stream), stream.skipped) == (list(read(folder)), {"files that hold no spectra": 1})
    os.truncate(path, 2560 if kind == "tar" else os.path.getsize(path) - 12)
    with pytest.raises(dshdb.InputError):
        list(read(path, skip_damaged=True))


def test_a_view_is_never_run(tmp_path):
    with sqlite3.connect(tmp_path / "a.blib") as connection:
        endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i AS id FROM n"
        connection.executescript(f"CREATE VIEW RefSpectra AS {endless}; CREATE TABLE RefSpectraPeaks (a)")
    with pytest.raises(dshdb.InputError, match="no BiblioSpec"):
        list(read(tmp_path / "a.blib"))


def test_a_damaged_row_of_a_table_is_named_by_its_line(tmp_path):
    samples.table(path := tmp_path / "a.csv", ";")
    path.write_text(path.read_text().replace("72.5", "x").replace("200.25", "200,25"))
    with pytest.raises(dshdb.InputError, match="line 4, record 3"):
        list(read(path))
    with pytest.warns(UserWarning):
        assert [s.mz[-1] for s in read(path, skip_damaged=True)] == [200.25, 150.5]


def _mutated(content, chance):
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 2, 8])):
        at = chance.randrange(len(content) + 1)
        other = chance.randrange(len(content) + 1)
        odd = chance.choice(
            [*(bytes([byte]) for byte in b'\n\t"=:,;/[]{}()-e.09 \xff'), b"1e999", b"nan", b"null", b"9" * 5000]
        )
        content[at : at + chance.choice([0, 1, 1, 9, 10**6])] = chance.choice(
            [odd, odd, b"", content[other : other + 30]]
        )
    return bytes(content)


def _text(content):
    return lambda path: path.write_text(content)


def _archive(kind):
    def make(path):
        (folder := path.with_name("folder")).mkdir()
        (folder / "a.mgf").write_text(MGF)
        os.rename(shutil.make_archive(path, kind, folder), path)

    return make


RICH = "BEGIN IONS\nNAME=AC/-2\nPEPMASS=(1.5, 2)\nADDUCT=M+2H\nIONMODE=ESI+\nRI=9\nRT=-1\nMSLEVEL=2\n1 2\nEND IONS\n"
GNPS = '[{"spectrum_id": "a", "Precursor_MZ": "3.5", "peaks_json": "[[1, 2]]"}]'
VAULT = "MS:1009003|Name = x\nMS:1000129|Negative scan\nMS:1009006|number of peaks = 1\n1 2\n"
FUZZED = [*MAKERS, *map(_text, (MGF, MSP, RECORD, RICH, GNPS, VAULT)), _archive("zip"), _archive("gztar")]


@pytest.mark.parametrize("make", FUZZED)
@pytest.mark.slow
def test_only_spectra_or_our_errors_come_out_of_a_mutated_file(make, tmp_path):
    path = made(make, tmp_path)
    content = path.read_bytes()
    chance = random.Random(0)
    refused = 0
    for _ in range(effort(300, 12_000)):
        mutated = _mutated(content, chance)
        if content.startswith(b"SQLite"):  # pages must keep their places, for the fault to get past SQLite
            mutated = bytes(chance.randrange(256) if byte and chance.random() < 0.004 else byte for byte in content)
        path.write_bytes(mutated)
        try:
            with warnings.catch_warnings(action="ignore"):
                spectra = list(read(path, skip_damaged=chance.random() < 0.5))
        except dshdb.Error:
            refused += 1
        else:
            assert all(
                s == Spectrum(s.mz, s.intensity, s.id, s.precursor_mz, s.charge, s.ion_mode, s.metadata)
                for s in spectra
            )
    assert refused


def test_a_lone_quote_in_a_massbank_record_is_no_crash(tmp_path):
    (tmp_path / "a.txt").write_text('ACCESSION: A\nCOMMENT: "one\n"\nPK$PEAK: m/z int. rel.int.\n  100 5 999\n//\n')
    assert [spectrum.mz.tolist() for spectrum in read(tmp_path / "a.txt")] == [[100]]


@pytest.mark.filterwarnings("ignore:The probabilities and q-values may not hold")
def test_a_decoy_stays_one_through_an_export(tmp_path):
    spectra = list(read(made(samples.dlib, tmp_path)))
    write(tmp_path / "out.msp", spectra)
    with Library.create(tmp_path / "lib") as library:
        library.add(read(tmp_path / "out.msp"))
        decoy = spectra[1]
        assert library.search(decoy, 1)[0].id == decoy.id
        assert [one.hit and one.hit.id for one in library.identify(spectra)] == [spectra[0].id, None, spectra[2].id]
