import base64
import csv
import gzip
import json
import sys
import warnings
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dshdb
from dshdb.spectra import read

MGF = """BEGIN IONS
TITLE=café
PEPMASS=200.5
100.5 10
120 3e-06
END IONS
BEGIN IONS
TITLE=two
NAME=b
90 1
END IONS
"""
MSP = "Name: café\nPrecursorMZ: 200.5\nNum Peaks: 2\n100.5 10\n120 3e-06\n\nName: b\nFormula: C\nNum Peaks: 1\n90 1\n"
RECORD = """ACCESSION: A1
RECORD_TITLE: café
CH$NAME: one
CH$NAME: uno
CH$LINK: INCHIKEY KEY
AC$MASS_SPECTROMETRY: ION_MODE NEGATIVE
AC$CHROMATOGRAPHY: RETENTION_TIME 1.5 min
MS$FOCUSED_ION: PRECURSOR_M/Z 245/227/209
PK$ANNOTATION: m/z formula
  100.5 C6H6: x
PK$NUM_PEAK: 2
PK$PEAK: m/z int. rel.int.
  100.5 10 999
  120 3e-06 1
//
"""
GNPS = json.dumps(
    [{"spectrum_id": "C1", "peaks_json": "[[100.5,10],[120,3]]", "Compound_Name": "café"}], indent=1, ensure_ascii=False
)
SAMPLES = {"a.mgf": MGF, "a.msp": MSP, "a.txt": RECORD + RECORD.replace("A1", "A2"), "a.json": GNPS}


@pytest.fixture
def parse(tmp_path):
    def run(content, name="file", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read(tmp_path / name, **options))

    return run


def mgf(*lines):
    return "\n".join(["BEGIN IONS", *lines, "END IONS", ""])


def peaks(spectrum):
    return list(zip(spectrum.mz.tolist(), spectrum.intensity.tolist(), strict=True))


def test_every_sample_file_gives_its_counts(data):
    with open(data / "formats/expected.tsv") as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    assert len(rows) > 50
    for row in rows:
        for level, prefix in [(None, "all")] + [(2, "ms2")] * (row["format"] in ("mzml", "mzxml")):
            with warnings.catch_warnings(record=True, action="always") as said:
                spectra = list(read(data / "formats" / row["file"], ms_level=level))
            counts = len(spectra), sum(len(spectrum.mz) for spectrum in spectra)
            assert counts == (int(row[f"{prefix}_spectra"]), int(row[f"{prefix}_peaks"])), row["file"]
            assert any("cut off" in str(one.message) for one in said) == ("hamster" in row["file"]), row["file"]


@pytest.mark.parametrize(
    "save",
    [
        lambda t: t.encode("utf-8-sig"),
        lambda t: t.encode("utf-16"),
        lambda t: t.encode("utf-16-be"),
        lambda t: t.encode("cp1252"),
        lambda t: t.replace("\n", "\r\n"),
        lambda t: t.replace("\n", "\r"),
        lambda t: t.replace("5 10", "5\t10"),
        lambda t: t.replace("\n", "\n\n"),
        str.rstrip,
        lambda t: t.replace("\n", "\n# a remark\n") if t[0] != "[" else t,
        lambda t: gzip.compress(t.encode("utf-16")),
        lambda t: (
            t.replace("TITLE=", "title=")
            .replace("BEGIN IONS", "begin ions")
            .replace("Num Peaks", "NUM PEAKS")
            .replace("CH$", "ch$")
        ),
    ],
)
@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_however_a_file_is_saved_it_gives_the_same_spectra(parse, name, save):
    clean = parse(SAMPLES[name], name)
    assert "café" in clean[0].metadata.values()
    for ending in (name.upper(), "wrong.mzML"):
        assert parse(save(SAMPLES[name]), ending) == clean


def test_one_stray_byte_deep_in_a_file_spoils_nothing(parse):
    with pytest.warns(UserWarning, match="Windows-1252"):
        spectra = parse(MGF.encode() * 5000 + mgf("TITLE=5 µg", "1 1").encode("cp1252") + MGF.encode())
    assert [spectra[at].metadata["title"] for at in (0, 10_000, 10_001)] == ["café", "5 µg", "café"]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("кофеин", "cp1251"), ("咖啡因", "gbk"), ("カフェイン酸類", "euc_jp"), ("没食子酸エチル", "shift_jis")],
)
def test_words_of_another_script_are_not_taken_for_stray_bytes(parse, name, encoding):
    saved = mgf(f"TITLE={name}", "1 1").encode(encoding)
    with pytest.raises(dshdb.InputError, match="name its encoding"):
        parse(saved)
    assert parse(saved, encoding=encoding)[0].metadata["title"] == name


def test_peaks_are_read_as_written(parse):
    assert peaks(parse(mgf("200 0", "100 3e-06", "100 5"))[0]) == [(200, 0), (100, 3e-6), (100, 5)]


@pytest.mark.parametrize(
    ("damaged", "good", "line"),
    [
        (mgf("TITLE=x", "100 abc"), MGF, 14),
        (mgf("100"), MGF, 13),
        (mgf("100 -5"), MGF, 12),
        (mgf("100 nan"), MGF, 12),
        (mgf("PEPMASS=abc", "1 1"), MGF, 12),
        ("BEGIN IONS\n100 1\n", MGF, 14),
        ("100 1\nEND IONS\n", MGF, 12),
        (mgf("100.5 1,234"), MGF, 13),
        ("\nName: x\nNum Peaks: 2\n100 1\n101\n\n", MSP, 15),
        ("\nName: x\n100 1 101 2\n\n", MSP, 13),
        (RECORD.replace("//\n", ""), RECORD * 2, 45),
    ],
)
def test_a_damaged_record_is_an_error_with_its_place_or_is_skipped_and_counted(parse, tmp_path, damaged, good, line):
    with pytest.raises(dshdb.InputError, match=f"file, line {line}, record 3"):
        parse(good + damaged + good)
    stream = read(tmp_path / "file", skip_damaged=True)
    with pytest.warns(UserWarning, match="skipped"):
        assert [peaks(spectrum) for spectrum in stream] == [peaks(spectrum) for spectrum in parse(good * 2, "good")]
    assert stream.skipped == {"damaged": 1}


@pytest.mark.parametrize(
    "content", [MGF[:-10], MSP[:-18], RECORD[:-20], GNPS[:-5], GNPS[:-1], gzip.compress(MGF.encode(), mtime=0)[:-9]]
)
def test_a_file_that_is_cut_off_is_an_error(parse, content):
    with pytest.raises(dshdb.InputError, match="cut off"):
        parse(content)


@pytest.mark.parametrize(
    ("content", "cause"), [("", "is empty"), ("a,b\n1,2\n", "is not MGF"), (b"PK\3\4", "zip"), (b"ab\0\0c", "not text")]
)
def test_other_files_are_named_for_what_they_are(parse, content, cause):
    with pytest.raises(dshdb.InputError, match=cause):
        parse(content)


@pytest.mark.parametrize(
    "content",
    [
        mgf("NAME=a", "SMILES=C", "1 1") + mgf("NAME=b", "FORMULA=N", "2 2"),
        "Name: a\nSMILES: C\nNum Peaks: 1\n1 1\nName: b\nFormula: N\nNum Peaks: 1\n2 2\n",
        "SMILES: C\nName: a\n\nFormula: N\nName: b\nNum Peaks: 1\n2 2\n",
        "Name: a\nSMILES: C\nNum Peaks: 0\n\nFormula: N\nName: b\n2 2\n",
        "Name: a\nNum Peaks: 1\n1 1\nSMILES: C\n\nFormula: N\nName: b\nNum Peaks: 1\n2 2\n",
    ],
)
def test_no_field_moves_to_a_neighbour(parse, content):
    assert [spectrum.metadata for spectrum in parse(content)] == [
        {"name": "a", "smiles": "C"},
        {"name": "b", "formula": "N"},
    ]


def test_every_spectrum_gets_its_own_id(parse):
    ids = [
        spectrum.id
        for spectrum in parse(
            mgf("1 1") + mgf("2 2") + mgf() + mgf("TITLE=t", "1 1") + mgf("TITLE=t", "2 2") + mgf("TITLE=t", "DB#=7")
        )
    ]
    assert len(set(ids)) == 6
    assert (ids[3], ids[4][:2], ids[5]) == ("t", "t#", "7")


@pytest.mark.parametrize(
    ("field", "precursor", "charge"),
    [
        ("PEPMASS=500.25", 500.25, None), ("PEPMASS=500.25 1e4", 500.25, None), ("PEPMASS=500.25\t100 3+", 500.25, 3),
        ("PEPMASS=500,25", 500.25, None), ("PEPMASS=0", None, None), ("CHARGE=", None, None), ("CHARGE=2", None, 2),
        ("CHARGE=2+", None, 2), ("CHARGE=+2", None, 2), ("CHARGE=-1-", None, -1), ("CHARGE=2+ and 3+", None, None),
    ],
)  # fmt: skip
def test_mgf_precursors_and_charges(parse, field, precursor, charge):
    (spectrum,) = parse(mgf(field, "100,5 2,5"))
    assert (spectrum.precursor_mz, spectrum.charge, peaks(spectrum)) == (precursor, charge, [(100.5, 2.5)])


def test_a_charge_above_all_records_is_their_default(parse):
    assert [s.charge for s in parse("CHARGE=2+\n" + mgf("1 1") + mgf("CHARGE=3+", "1 1") + mgf("PEPMASS=5 1 4+"))] == [
        2,
        3,
        4,
    ]


def test_a_third_column_in_mgf_is_ignored(parse):
    assert peaks(parse(mgf("1 2 1+", "3 4 y2-NH3", "5 6 C=CC(=O)O", "7 8 2"))[0]) == [(1, 2), (3, 4), (5, 6), (7, 8)]


@pytest.mark.parametrize(
    "lines",
    [
        "10 1; 20 2;\n30 3;",
        "10 1, 20 2, 30 3",
        "(10 1) (20 2)\n( 30, 3)",
        "10:1 20:2 30:3",
        "10,1 20,2 30,3",
        "10 1 20 2 30 3",
        "10,0 1,0\n20,0 2,0\n30,0 3,0",
        '10\t1\t"a: 5 6; 7 8"\n20 2 "b"; 30 3 "c"',
        "10 1 y2/0.1,b3\n20 2 18:1\n30 3 4",
    ],
)
def test_msp_peaks_in_every_layout(parse, lines):
    assert peaks(parse(f"Name: a\nNum Peaks: 3\n{lines}\n")[0]) == [(10, 1), (20, 2), (30, 3)]


@pytest.mark.parametrize(
    ("count", "reported"), [("", False), ("Num Peaks: 0\n", True), ("Num Peaks: 1\n", True), ("Num Peaks: 9\n", True)]
)
def test_a_wrong_count_of_peaks_is_reported_and_spares_the_next_record(parse, count, reported):
    with warnings.catch_warnings(record=True, action="always") as said:
        first, *rest = parse(f"Name: a\n{count}1 1\n2 2\n\n{MSP}")
    assert (len(first.mz), rest, bool(said)) == (2, parse(MSP), reported)


def test_msp_comments_give_whole_values_a_precursor_and_a_charge(parse):
    comment = '"SMILES=C=CC(=O)O" "my key=a=b: c" "retention time=0.5" Parent=536.584'
    (spectrum,) = parse(f"Name: PEPTIDEK/2\nComments: {comment}\nNum Peaks: 1\n1 1\n")
    assert (spectrum.precursor_mz, spectrum.charge) == (536.584, 2)
    assert spectrum.metadata == {
        "name": "PEPTIDEK/2",
        "comments": comment,
        "smiles": "C=CC(=O)O",
        "my key": "a=b: c",
        "retention_time": 30,
        "modified_sequence": "PEPTIDEK",
    }
    assert parse("Name: PC 16:0/18\nNum Peaks: 0\n")[0].charge is None


def test_massbank_records_in_files_and_folders(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "b.txt").write_text(RECORD.replace("A1", "A2") + RECORD.replace("A1", "A3"))
    (tmp_path / "a.txt").write_text(RECORD + "ACCESSION: OLD\nDEPRECATED: 2020 wrong\n//\n")
    (tmp_path / "README.md").write_text("Name: our records\n")
    stream = read(tmp_path)
    first, *rest = stream
    assert [spectrum.id for spectrum in rest] == ["A2", "A3"]
    assert (first.precursor_mz, first.ion_mode, peaks(first)) == (209, "negative", [(100.5, 10), (120, 3e-6)])
    assert first.metadata.items() >= {"name": "one", "synonyms": "uno", "inchikey": "KEY", "retention_time": 90}.items()
    assert stream.skipped == {"deprecated": 1, "files that hold no spectra": 1}


def term(code, name, value=""):
    return f'<cvParam cvRef="MS" accession="MS:{code}" name="{name}" value="{value}"/>'


def mzml_scan(number, level, values, *, bits=64, packed=False, precursor=True):
    def array(code, name):
        raw = np.array(values, f"<f{bits // 8}").tobytes()
        kind = term(1000523, "64-bit float") if bits == 64 else term(1000521, "32-bit float")
        kind += term(1000574, "zlib compression") if packed else term(1000576, "no compression")
        text = base64.b64encode(zlib.compress(raw) if packed else raw).decode()
        return f"<binaryDataArray>{kind}{term(code, name)}<binary>{text}</binary></binaryDataArray>"

    ion = (
        "<precursorList><precursor><selectedIonList>"
        f"<selectedIon>{term(1000744, 'selected ion m/z', 300.5)}</selectedIon></selectedIonList></precursor>"
        "</precursorList>"
    )
    arrays = array(1000514, "m/z array") + array(1000515, "intensity array") + array(1000517, "signal to noise array")
    return (
        f'<spectrum id="scan={number}" defaultArrayLength="{len(values)}" '
        f'index="{number}">{term(1000511, "ms level", level)}{ion * precursor}'
        f"<binaryDataArrayList>{arrays}</binaryDataArrayList></spectrum>"
    )


def mzxml_scan(number, level, values, *, bits=64, packed=False, precursor=True):
    raw = np.repeat(values, 2).astype(f">f{bits // 8}").tobytes()
    text = base64.b64encode(zlib.compress(raw) if packed else raw).decode()
    attributes = (
        f'precision="{bits}" byteOrder="network" contentType="m/z-int" compressionType="{"zlib" if packed else "none"}"'
    )
    ion = '<precursorMz precursorIntensity="1">300.5</precursorMz>' * precursor
    return (
        f'<scan num="{number}" msLevel="{level}" peaksCount="{len(values)}">{ion}<peaks '
        f"{attributes}>{text}</peaks></scan>"
    )


RUNS = [
    (
        mzml_scan,
        '<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1.0"><run id="r"><spectrumList>{}</spectrumList>'
        "</run></mzML>",
    ),
    (mzxml_scan, '<mzXML xmlns="http://sashimi.sourceforge.net/schema_revision/mzXML_3.2"><msRun>{}</msRun></mzXML>'),
]


@pytest.mark.parametrize(("scan", "frame"), RUNS, ids=["mzML", "mzXML"])
def test_a_run_gives_its_ms2_scans_however_odd(parse, scan, frame):
    scans = [
        scan(1, 1, [1.5]),
        scan(2, 2, [2.5, 3], bits=32, packed=True),
        scan(3, 3, [1]),
        scan(4, 2, []),
        scan(5, 2, [4], precursor=False),
    ]
    text = '<?xml version="1.0" encoding="UTF-16"?>' + frame.format("".join(scans))
    spectra = parse(gzip.compress(text.encode("utf-16")))
    assert [(s.id, s.precursor_mz, s.mz.tolist()) for s in spectra] == [
        ("scan=2", 300.5, [2.5, 3]),
        ("scan=4", 300.5, []),
        ("scan=5", None, [4]),
    ]
    assert len(parse(text, ms_level=None)) == 5
    with pytest.raises(dshdb.InputError, match="cut off"):
        parse(text[:-60])


@pytest.mark.parametrize(("scan", "frame"), RUNS, ids=["mzML", "mzXML"])
def test_scans_of_other_levels_are_counted(tmp_path, scan, frame):
    (tmp_path / "run").write_text(frame.format(scan(1, 1, [1.5]) + scan(2, 3, [2.5])))
    stream = read(tmp_path / "run")
    assert (list(stream), stream.skipped) == ([], {"scans that are not MS2": 2})


@pytest.mark.parametrize(
    ("kind", "known", "other", "cause"),
    [
        (0, term(1000576, "no compression"), term(1003780, "zstd compression"), "zstd compression"),
        (0, term(1000521, "32-bit float"), term(1000520, "16-bit float"), "declares 4 peaks"),
        (0, term(1000515, "intensity array"), "", "intensit"),
        (1, 'peaksCount="4"', 'peaksCount="8"', "declares 8 peaks"),
    ],
)
def test_arrays_that_would_be_misread_are_refused(parse, kind, known, other, cause):
    scan, frame = RUNS[kind]
    text = frame.format(scan(1, 2, [2.5, 3, 4, 5], bits=32))
    assert parse(text)[0].mz.tolist() == [2.5, 3, 4, 5]
    with pytest.raises(dshdb.InputError, match=cause):
        parse(text.replace(known, other))


def test_a_missing_extra_is_named(parse, monkeypatch):
    monkeypatch.setitem(sys.modules, "mzspeclib", None)
    with pytest.raises(dshdb.Error, match=r"\[mzspeclib\]"):
        parse("<mzSpecLib>\n")


def test_overlong_lines_and_records_and_gzip_bombs_are_refused(parse, monkeypatch):
    with pytest.raises(dshdb.InputError, match="line 2: longer than the limit of 16,777,216"):
        parse("BEGIN IONS\nTITLE=" + "x" * 17_500_000)
    monkeypatch.setattr("dshdb.base.textfile._UNCHECKED_BYTES", 1000)
    with pytest.raises(dshdb.InputError, match="400 times"):
        parse(gzip.compress(MGF.encode() + b" " * 10**7))
    monkeypatch.setattr("dshdb.base.limits.RECORD_CHARACTERS", 1000)
    for content in (mgf(*["1 1"] * 100), "Name: a\n" + "1 1\n" * 100, "[" + '{"peaks_json": "' + "1" * 10**6):
        with pytest.raises(dshdb.InputError, match="1,000 characters"):
            parse(content)


PIECES = st.sampled_from(
    [
        *MGF.split("\n"),
        *MSP.split("\n"),
        *RECORD.split("\n"),
        *'\n\n\n:=;,"()[]{}/ -',
        "1e999",
        "²",
        "null",
        "CHARGE=",
        "RT: ",
        "Comment: Parent=",
    ]
)


@given(
    st.sampled_from(list(SAMPLES.values())),
    st.lists(st.tuples(st.integers(0, 700), st.integers(0, 12), PIECES | st.text(max_size=5)), max_size=6),
    st.binary(max_size=3),
    st.booleans(),
)
@pytest.mark.slow
def test_fuzzed_files_give_spectra_or_our_error(tmp_path_factory, text, edits, junk, skipping):
    for at, length, piece in edits:
        text = text[: at % (len(text) + 1)] + piece + text[at % (len(text) + 1) + length :]
    path = tmp_path_factory.getbasetemp() / "fuzzed"
    path.write_bytes(text.encode() + junk)
    try:
        with warnings.catch_warnings(action="ignore"):
            spectra = list(read(path, skip_damaged=skipping))
    except dshdb.InputError as error:
        assert "fuzzed" in str(error)
    else:
        assert all(s.id and len(s.mz) == len(s.intensity) and np.isfinite([s.mz, s.intensity]).all() for s in spectra)


@pytest.mark.parametrize(
    "content",
    [
        mgf("TITLE=a", "50 1", "TITLE=b", "60 1"),
        mgf("PEPMASS=1,234.56"),
        "Name: a\nPrecursorMZ: 1,234.56\nNum Peaks: 0",
        "Name: a\nPrecursorMZ: 100\nNAME: b\nNum Peaks: 1\n50 1",
        RECORD[:-5],
    ],
)
def test_what_could_be_misread_is_refused(parse, content):
    with pytest.raises(dshdb.InputError, match="record 1"):
        parse(content)


@pytest.mark.filterwarnings("ignore:skipped")
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("PEPMASS=300\nCHARGE=2\n100 1\nEND IONS\n" + mgf("1 1"), [(None, None, 1)]),
        (
            "CHARGE=2+\n" + mgf("PEPMASS=500 4+") + mgf() + "CHARGE=3+\n" + mgf(),
            [(500, 4, 0), (None, 2, 0), (None, 3, 0)],
        ),
        (mgf("PEPMASS=500.25,12000") + mgf("PEPMASS=500.25;12000.5"), [(500.25, None, 0)] * 2),
        (
            "DB#: A\nPrecursorMZ: 100\n\nDB#: B\nPrecursorMZ: 300.1,200.5\nNum Peaks: 1\n50 1",
            [(100, None, 0), (200.5, None, 1)],
        ),
        ('Name: a\n50 1 "b1", 60 2 "b2"\n\nName: b\n(50 1 b1) (60 2 b2)', [(None, None, 2)] * 2),
        (
            "Name: AAQ[-17]K/2\nPrecursorMZ: N/A\nComment: Parent=500.2, Mods=0\n1 1\n\nName: _AAK_/3\n1 1",
            [(500.2, 2, 1), (None, 3, 1)],
        ),
        ("# no spectra\n", []),
    ],
)
def test_each_record_keeps_its_own_precursor_charge_and_peaks(parse, content, expected):
    assert [(s.precursor_mz, s.charge, len(s.mz)) for s in parse(content, skip_damaged=True)] == expected


@pytest.mark.parametrize(
    "peaks",
    ["26 430; 27 340; 28 40;", "(26,430),(27,340),(28,40)", "{28 40}[26:430] 27\t340", "26,430;27,340\n28,40"],
)
def test_msp_as_nists_manual_describes_it(parse, peaks):
    (spectrum,) = parse(f"NAME: Benzene\nCAS#: 71-43-2;  NIST#: 114388\nDB#: 7\nNum Peaks: 3\n{peaks}\n", "x.msp")
    assert sorted(zip(spectrum.mz, spectrum.intensity, strict=True)) == [(26, 430), (27, 340), (28, 40)]
    assert spectrum.metadata == {"name": "Benzene", "cas#": "71-43-2", "nist#": "114388", "db#": "7"}


def test_mgf_as_mascots_manual_describes_it(parse):
    header = "COM=run 1\nTAXONOMY=All entries\nCHARGE=2+ and 3+\n\n# a\n; b\n! c\n/ d\n"
    first, second = parse(
        header + "BEGIN IONS\nPEPMASS=983.6 2200\nRTINSECONDS=95-97\n846.60 73 2+\n847.0 44\nEND IONS\n\n"
        "BEGIN IONS\nCHARGE=2+\nPEPMASS=1084.9\n345.10 237\nEND IONS\n"
    )
    assert (first.precursor_mz, first.charge, first.mz.tolist()) == (983.6, None, [846.6, 847.0])
    assert (first.metadata["retention_time_text"], first.metadata["charge_text"]) == ("95-97", "2+ and 3+")
    assert (second.charge, second.metadata["taxonomy"]) == (2, "All entries")


@pytest.mark.filterwarnings("ignore")
def test_plain_msp_records_are_read_as_line_by_line(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    fields = [
        "Comment: Parent=300.1 x",
        "RETENTIONTIME: 2.5",
        "Synon: a",
        "Synon: b",
        "PrecursorMZ: 200",
        "CAS#: 1; NIST#: 2",
    ]
    endings = ["\n"] * 12 + ["", "\n\n", "\n90 1\n\n", "Trailing: 1\n\n"]
    records = [
        f"Name: {random.choice([f'c{number}', 'PEPTIDE/2'], p=[0.9, 0.1])}\n"
        + "".join(f"{field}\n" for field in fields if random.random() < (0.1 if "#" in field else 0.8))
        + f"Num Peaks: {2 + (number % 50 == 7)}\n50.5 {number}\n60\t2\n{random.choice(endings)}"
        for number in range(1000)
    ]
    (tmp_path / "a.msp").write_text("".join(records))
    fast, taken = list(read(tmp_path / "a.msp")), []
    monkeypatch.setattr("dshdb.spectra.io.peaks.in_bulk", lambda texts, **options: taken.append(texts))
    assert list(read(tmp_path / "a.msp")) == fast and len(fast) == 1000 and taken
