"""Fields and records as particular programs write them, each with its right value."""

import base64
import functools
import gzip
import json
import zlib
from pathlib import PureWindowsPath

import numpy as np
import pynumpress
import pytest

import dshdb
from dshdb import op
from dshdb.spectra import Library, Spectrum, read
from dshdb.spectra.io.sqlite import to_uri
from tests.spectra import samples

PEAKS = [[110.071, 20.0], [138.066, 100.0]]
LINES = "110.071 20\n138.066 100\n"


@pytest.fixture
def parse(tmp_path):
    def parse(text, name="file", **options):
        (tmp_path / name).write_text(text)
        return list(read(tmp_path / name, **options))

    return parse


def msp(head):
    return f"Name: a\n{head}\nNum Peaks: 2\n{LINES}"


def fields(spectrum):
    own = {name: getattr(spectrum, name) for name in ("precursor_mz", "charge", "ion_mode")}
    return spectrum.metadata | own


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        ("ION: [M-2H]2-", {"adduct": "[M-2H]2-", "charge": -2, "ion_mode": "negative"}),
        ("Retention_index: StdPolar=1500/3/9 SemiStdNP=1000/2/55", {"retention_index": 1000.0}),
        ("Retention_index: StdPolar=1500/3/9", {"retention_index": None, "retention_index_text": "StdPolar=1500/3/9"}),
        ("RETENTION_INDEX: 1406", {"retention_index": 1406.0}),
        ("Retention_index: -1", {"retention_index": None}),
        ("Synon: RI: 1085,54", {"retention_index": 1085.54}),
        ("Synon: $:03[M+Na]+\nSynon: $:04203.05", {"adduct": "[M+Na]+", "precursor_mz": 203.05, "charge": 1}),
        ("Synon: $:11N", {"ion_mode": "negative"}),
        ("Comment: Parent=380.7 RetentionTime=930.1,900.0,912.4", {"retention_time": 912.4}),
        ("RTINSECONDS: 120.5-131.5", {"retention_time": 126.0, "retention_time_text": "120.5-131.5"}),
        ("RetentionTime: 2,5 - 3,5 min", {"retention_time": 180.0}),
        ("RTINSECONDS: 1.5,2.5,9.5", {"retention_time": 2.5}),
        ("Instrument_type: EI-B\nMS_LEVEL: MS1", {"name": "a"}),
        ("Ionization: EI+\nPrecursorMZ: 138.066\nSpectrum_type: MS1", {"precursor_mz": 138.066}),
    ],
)
def test_a_field_has_its_right_value(parse, head, expected):
    (spectrum,) = parse(msp(head))
    assert {name: fields(spectrum).get(name) for name in expected} == expected


def test_times_that_no_run_has_in_minutes_are_refused(parse):
    with pytest.raises(dshdb.InputError, match="time_unit"):
        parse(msp("RETENTIONTIME: 688.11"), skip_damaged=True)
    assert parse(msp("RETENTIONTIME: 688.11"), time_unit="s")[0].metadata["retention_time"] == 688.11


def test_filters_read_energies_in_any_spelling(folder):
    energies = ["[30.0]", "35HCD", "30 % (nominal)", "HCD40", "10 eV", "[20.0, 45.0]", "C30"]
    with Library.create(folder) as library:
        library.add(Spectrum([1], [1], text, metadata={"energy": text}) for text in energies)
        assert library.ids({"energy": op.gte(25)}) == sorted(energies[:4])


MOLFILE = "title\n\n\n  0  0  0  0  0  0  0  0  0  0999 V2000\nM  END\n"
SDF = f"{MOLFILE}>  <NAME>\ncaffeine\n\n> <PRECURSOR M/Z> (1)\n195.0877\n\n>  <MASS SPECTRAL PEAKS>\n{LINES}\n$$$$\n"
JCAMP = "##TITLE=caffeine\n##DATA TYPE=MASS SPECTRUM\n##$PRECURSOR MZ=195.0877\n##YFACTOR=0.1 $$ tenths\n"
JCAMP += "##NPOINTS=2\n##PEAK TABLE=(XY..XY)\n110.071,200; 138.066, 1000\n##END=\n"
HEAD = "NAME: caffeine\nPRECURSORMZ: 195.0877\nSPECTRUMTYPE: Centroid\n"
FORMATS = {
    "SDF": SDF,
    "JCAMP-DX": JCAMP,
    "JCAMP-DX of Agilent": JCAMP.replace("##END=\n", "").replace("PEAK TABLE", "XYDATA").replace("; ", "\n "),
    "SIRIUS": f">compound caffeine\n>parentmass 195.0877\n\n>ms1\n195.1 9 196.1 1\n#x\n>collision 35\n{LINES}",
    "MZmine": json.dumps({"compound_name": "caffeine", "precursor_mz": 195.0877, "signals": PEAKS}) + "\n",
    "GNPS2": json.dumps([{"metadata": {"NAME": "caffeine", "PEPMASS": "195.0877"}, "peaks": PEAKS}]),
    "MS2": f"H\tby hand\nS\t7\t7\t195.0877\nI\tName\tcaffeine\nZ\t1\t195.0877\n{LINES}",
    "MS-FINDER": f"{HEAD}MSTYPE: MS1\nNum Peaks: 1\n195.1 9\nMSTYPE: MS2\nNum Peaks: 2\n{LINES}\n",
    "MS-FINDER, no MS1 peaks": f"{HEAD}MSTYPE: MS1\nNum Peaks: 0\nMSTYPE: MS2\nNum Peaks: 2\n{LINES}\n",
    "MS-FINDER, MS2 first": f"{HEAD}MSTYPE: MS2\nNum Peaks: 2\n{LINES}\nMSTYPE: MS1\nNum Peaks: 1\n195.1 9\n\n",
}


@pytest.mark.parametrize("kind", FORMATS)
def test_each_record_of_a_format_is_read_whole(parse, kind):
    text = FORMATS[kind] + FORMATS[kind].replace("caffeine", "other")
    spectra = parse(text)
    assert [one.metadata["name"] for one in spectra] == ["caffeine", "other"]
    for one in spectra:
        assert (one.precursor_mz, np.stack([one.mz, one.intensity], 1).tolist()) == (195.0877, PEAKS)
    assert parse("\ufeff" + text.replace("\n", "\r\n")) == spectra


@pytest.mark.parametrize("kind", FORMATS)
def test_a_damaged_record_names_its_file_and_line_and_nothing_is_added(tmp_path, kind):
    (file := tmp_path / "bad").write_text(FORMATS[kind] + FORMATS[kind].replace("138.066", '"x"'))
    with Library.create(tmp_path / "lib") as library:
        with pytest.raises(dshdb.InputError, match=r"bad, line \d+, record \d"):
            library.add(read(file))
        assert len(library) == 0
        with pytest.warns(match="skipped the record"):
            assert library.add(read(file, skip_damaged=True)).added == 1


def test_times_and_charges_of_the_formats(parse):
    one, other = parse(
        "S\t1\t1\t400.2\nI\tRTime\t2.5\nZ\t2\t799.4\nZ\t3\t1198.6\n9 9\nS\t2\t2\t400.2\nZ\t2\t799.4\n9 9\n"
    )
    assert (one.charge, one.metadata["retention_time"], other.charge) == (None, 150, 2)
    assert parse(json.dumps({"rt": 2.5, "signals": PEAKS}))[0].metadata["retention_time"] == 150
    low, high = parse(f">compound a\n>rt 150s\n>ion [M + H]+\n>collision 10\n{LINES}>collision 40\n{LINES}")
    assert (low.charge, high.metadata["retention_time"], high.metadata["collision_energy"]) == (1, 150, "40")
    linked = f"##TITLE=all\n##DATA TYPE=LINK\n##BLOCKS=2\n{JCAMP}{JCAMP.replace('MASS', 'INFRARED')}##END=\n"
    assert len(parse(linked)) == 1
    with pytest.raises(dshdb.InputError, match="cut off"):
        parse(SDF + SDF[:-20])


TABLES = {
    "Molecule Name": ("theobromine", "theophylline"),
    "PrecursorName": ("a", "b"),
    "TransitionGroupName": ("a", "b"),
    "modification_sequence": ("AS[Pho]TK", "AST[Pho]K"),
    "RetentionTime": ("60", "95"),
    "CE": ("10", "40"),
}


@pytest.mark.parametrize("column", TABLES)
def test_rows_that_differ_in_a_column_are_never_one_spectrum(parse, tmp_path, column):
    rows = [f"181.072,{mz},9,{value}\n" for mz in (124, 163) for value in TABLES[column]]
    spectra = parse(f"Q1,Q3,Library Intensity,{column}\n{''.join(rows)}")
    assert [one.mz.tolist() for one in spectra] == [[124, 163]] * 2
    with Library.create(tmp_path / "lib") as library:
        assert (library.add(spectra).added, library.add(spectra[::-1]).added) == (2, 0)
        summary = library.sync(spectra[::-1], "source")
        assert (summary.added, summary.removed, len(library)) == (0, 0, 2)


def test_a_peptide_may_have_an_energy_for_each_transition(parse):
    table = "PrecursorMz,ProductMz,LibraryIntensity,FullPeptideName,PrecursorCharge,CollisionEnergy\n"
    table += "267.6,248,9,AAK/2,2,20\n267.6,335,9,AAK/2,2,25\n"
    assert [(one.metadata["name"], len(one.mz)) for one in parse(table)] == [("AAK/2", 2)]
    assert [one.mz.tolist() for one in parse(table + "267.6,248,9,AAK/2,2,25\n")] == [[248], [335, 248]]


def test_an_entry_overrides_its_attribute_sets(parse):
    polarity = "MS:1000465|scan polarity=MS:{}\nMS:1000041|charge state={}\n".format
    entry = "<Spectrum={0}>\nMS:1003061|library spectrum name=e{0}\n{1}<Peaks>\n100.1\t10\n\n".format
    text = f"<mzSpecLib>\n<AttributeSet Spectrum=all>\n{polarity('1000130|positive scan', 1)}{entry(1, '')}"
    spectra = parse(text + entry(2, polarity("1000129|negative scan", -2)))
    assert [(one.ion_mode, one.charge) for one in spectra] == [("positive", 1), ("negative", -2)]


def term(accession, name, value="", more=""):
    return f'<cvParam cvRef="MS" accession="MS:{accession}" name="{name}" value="{value}" {more}/>'


def mzml(in_scan="", mz_terms=None, mz=None):
    def array(kind, terms, content):
        terms = terms or term(1000576, "no compression")
        content = base64.b64encode(content or np.array([100.0, 150.0]).tobytes()).decode()
        return (
            f"<binaryDataArray>{term(1000523, '64-bit float')}{terms}{kind}<binary>{content}</binary></binaryDataArray>"
        )

    arrays = array(term(1000514, "m/z array"), mz_terms, mz) + array(term(1000515, "intensity array"), None, None)
    return (
        '<mzML xmlns="http://psi.hupo.org/ms/mzml" version="1.1.0"><run><spectrumList><spectrum id="scan=1" index="0" '
        f'defaultArrayLength="2">{term(1000511, "ms level", 2)}<scanList><scan>{in_scan}</scan></scanList>'
        f"<binaryDataArrayList>{arrays}</binaryDataArrayList></spectrum></spectrumList></run></mzML>"
    )


def test_units_polarity_and_mobility_of_a_scan(parse):
    start = term(1000016, "scan start time", 120000, 'unitAccession="UO:0000028" unitName="millisecond"')
    (scan,) = parse(mzml(start + term(1000129, "negative scan") + term(1002815, "inverse reduced ion mobility", 0.85)))
    assert (scan.metadata["retention_time"], scan.ion_mode, scan.metadata["ion_mobility"]) == (120, "negative", "0.85")


def test_numpress_with_zlib_is_decoded_and_an_unknown_encoding_is_refused(parse):
    packed = zlib.compress(pynumpress.encode_linear(np.array([100.0, 150.0]), 1e5).tobytes())
    both = term(1000574, "zlib compression") + term(1002312, "MS-Numpress linear prediction compression")
    assert parse(mzml(mz_terms=both, mz=packed))[0].mz.tolist() == [100, 150]
    with pytest.raises(dshdb.InputError, match="coordinate grid encoding"):
        parse(mzml(mz_terms=term(1003826, "coordinate grid encoding")))


def test_skylines_other_keys_and_a_windows_share(tmp_path):
    entry = {"id": 1, "numPeaks": 0, "otherKeys": "cas:50-00-0\tSMILES:C=O"}
    samples.database(
        tmp_path / "a.blib",
        RefSpectra=[entry],
        RefSpectraPeaks=[{"RefSpectraID": 1, "peakMZ": b"", "peakIntensity": b""}],
    )
    (one,) = read(tmp_path / "a.blib")
    assert (one.metadata["smiles"], one.metadata["cas"]) == ("C=O", "50-00-0")
    assert to_uri(PureWindowsPath(r"\\server\share\a b.blib")) == "file:////server/share/a%20b.blib"


def test_ei_spectra_keep_their_molecular_ion(parse, folder):
    stored = Spectrum(*zip(*PEAKS, strict=True), "a", 138.066, 1, metadata={"instrument type": "GC-EI-Orbitrap"})
    bare = Spectrum(stored.mz, stored.intensity, "b")
    quantified = f"BEGIN IONS\nPEPMASS=110.071\nMSLEVEL=2\nCHARGE=1+\n{LINES}END IONS\n"
    with Library.create(folder) as library:
        library.add([stored, bare])
        for query in (stored, bare, *parse(quantified, ionization="EI")):
            assert [hit.matched_peaks for hit in library.search(query, mode="open", rank_by="cosine")] == [2, 2]
        with pytest.warns(match="ionization"):
            library.search(parse(quantified)[0], mode="open")
        with pytest.warns(match="1 spectra have no precursor m/z, so they can cluster only with each other"):
            library.cluster()


@pytest.mark.parametrize("frame", ["BEGIN IONS\n{}9 9\nEND IONS\n", "Name: a\n{}Num Peaks: 1\n9 9\n"])
def test_oversized_records_are_refused_with_their_place(parse, frame):
    equals = "=" if "IONS" in frame else ":"
    parse = functools.partial(parse, name="file.msp")
    with pytest.raises(dshdb.InputError, match=r"file.msp, line \d+.*more fields than the limit"):
        parse(frame.format(f"key{equals}value\n" * 200_000))
    long = frame.format(f"key{equals}{'x' * (2 << 20)}\n") + frame.format("")
    with pytest.raises(dshdb.InputError, match=r"file.msp, line 1.*'key'.*longer than the limit"):
        parse(long)
    with pytest.warns(match="skipped the record"):
        assert len(parse(long, skip_damaged=True)) == 1


def test_a_gzip_of_blank_lines_is_refused(tmp_path):
    (file := tmp_path / "blank.mgf.gz").write_bytes(gzip.compress(b"BEGIN IONS\n" + b"\n" * 6_000_000))
    with pytest.raises(dshdb.InputError, match="blank characters in a row"):
        list(read(file))
