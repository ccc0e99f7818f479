"""What laboratories' files imply without saying it plainly, and the faults that runs and libraries come with."""

import tracemalloc
import warnings

import numpy as np
import pytest

import dshdb
from dshdb.spectra import Library, Spectrum, read, write
from tests.spectra.test_reading import RUNS, mzml_scan, term
from tests.support import forced

MZML, MZXML = (frame for _, frame in RUNS)


@pytest.fixture
def file(tmp_path):
    def make(content, name="file"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return make


def mgf(*lines):
    return "\n".join(["BEGIN IONS", *lines, "100 1", "END IONS\n"])


def msp(*lines):
    return "\n".join([*lines, "Num Peaks: 1", "100 1\n\n"])


@pytest.mark.parametrize(
    ("content", "precursor", "charge", "mode"),
    [
        (mgf("PEPMASS=410.5 7 2-", "CHARGE=1+"), 410.5, -2, "negative"),
        (mgf("CHARGE=-0"), None, None, "negative"),
        (mgf("CHARGE=2- and 3-"), None, None, "negative"),
        (mgf("CHARGE=0"), None, None, None),
        (mgf("ADDUCT=[M+3H]3+"), None, 3, "positive"),
        (mgf("ADDUCT=[M+2H]++"), None, 2, "positive"),
        (mgf("ADDUCT=M+2Na-H"), None, 1, "positive"),
        (mgf("ADDUCT=[M+FA-H]"), None, -1, "negative"),
        (mgf("ADDUCT=M+Xx"), None, None, None),
        (mgf("ADDUCT=[M+2H]2+", "CHARGE=1"), None, 1, "positive"),
        (mgf("NAME=UUCG/-2"), None, -2, "negative"),
        (mgf("NAME=PC 16:0/18:1"), None, None, None),
        (mgf("PEPMASS=(88.5, 1200.0)"), 88.5, None, None),
        (msp("Name: a", "PEPMASS: (np.float64(88.5), None)"), 88.5, None, None),
        *(
            (msp("Name: a", f"Ion_mode: {text}"), None, None, "positive")
            for text in ("APCI+", "Pos.", "ESI (+)", "+ve")
        ),
        *((msp("Name: a", f"Polarity: {text}"), None, None, "negative") for text in ("ESI-Neg", "negative ion", "-1")),
        *((msp("Name: a", f"Ion_mode: {text}"), None, None, None) for text in ("ESI", "pos/neg", "LC-ESI", "+/-")),
        (
            msp("Name: a", "MS$FOCUSED_ION: PRECURSOR_M/Z 77.5", "AC$MASS_SPECTROMETRY: ION_MODE POSITIVE"),
            77.5,
            None,
            "positive",
        ),
        (
            "MS:1009003|Name = x\nMS:1000744|Selected Ion m/z = 9.5\nMS:1000129|Negative scan\n1 2\n",
            9.5,
            None,
            "negative",
        ),
    ],
)
def test_the_precursor_charge_and_mode_are_found_wherever_they_stand(file, content, precursor, charge, mode):
    (spectrum,) = read(file(content))
    assert (spectrum.precursor_mz, spectrum.charge, spectrum.ion_mode) == (precursor, charge, mode)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (msp("Name: salt of", "2,4-dinitro", "phenol", "Formula: C"), "salt of 2,4-dinitro phenol"),
        (msp("Name: ester of", "(E)-but-2-enoic acid"), "ester of (E)-but-2-enoic acid"),
        (msp('"Name: 1,2-""di""ol"'), '1,2-"di"ol'),
        (msp('Name:\t"1,2-diol"'), "1,2-diol"),
        (mgf('"NAME=1,2-diol"'), "1,2-diol"),
        ('ACCESSION: A\n"CH$NAME: 1,2-diol"\nPK$PEAK: m/z int.\n  100 1\n//\n', "1,2-diol"),
    ],
)
def test_wrapped_and_quoted_names_are_whole(file, content, name):
    (spectrum,) = read(file(content))
    assert (spectrum.metadata["name"], spectrum.mz.tolist()) == (name, [100])


def test_times_and_indexes(file):
    def found(content, field="retention_time", **options):
        return next(read(file(content), **options)).metadata.get(field)

    assert [found(msp("Name: a", f"RT: {time}")) for time in ("-1", "-1.0 min", "-2", "2")] == [None, None, -120, 120]
    assert found(msp("Name: a", "RT: 2"), time_unit="s") == 2
    assert found(mgf("RT=2"), time_unit="min") == 120
    assert found(mgf("RTINSECONDS=2"), time_unit="min") == found(mgf("RT=2 s"), time_unit="min") == 2
    bare = msp("Name: a", "RETENTION_TIME: 2.5")
    assert (found(bare), found(bare, "retention_time_unitless"), found(bare, time_unit="min")) == (None, "2.5", 150)
    assert [found(msp("Name: a", "RI: 1203.5"), field) for field in ("ri", "retention_index")] == ["1203.5", 1203.5]
    with pytest.raises(dshdb.InputError, match="time_unit"):
        found(mgf(), time_unit="days")


def test_records_of_another_level_are_counted(file):
    path = file(mgf("MSLEVEL=1") + mgf("MSLEVEL=3") + mgf("MS_TYPE=MS") + mgf("SPECTRUMTYPE=MS1", "PEPMASS=9") + mgf())
    stream = read(path)
    assert (len(list(stream)), stream.skipped) == (2, {"records that are not MS2": 3})
    assert [len(list(read(path, ms_level=level))) for level in (None, 3)] == [5, 2]


def test_the_encoding_can_be_chosen(file):
    path = file(mgf("NAME=кофеин").encode("cp1251"))
    assert next(read(path, encoding="cp1251")).metadata["name"] == "кофеин"
    for encoding, cause in (("utf-8", "not valid UTF-8"), ("zlib", "text encoding")):
        with pytest.raises(dshdb.InputError, match=cause):
            list(read(path, encoding=encoding))


def precursor(selected, target, offset=0.5, reference=""):
    window = term(1000827, "isolation window target m/z", target)
    window += term(1000828, "isolation window lower offset", offset)
    window += term(1000829, "isolation window upper offset", offset)
    return (
        f"<precursor{reference}><isolationWindow>{window}</isolationWindow><selectedIonList><selectedIon>"
        f"{term(1000744, 'selected ion m/z', selected)}</selectedIon></selectedIonList></precursor>"
    )


def run_with(*precursors, terms=""):
    listed = f"{terms}<precursorList>{''.join(precursors)}</precursorList><binaryDataArrayList>"
    return MZML.format(mzml_scan(1, 2, [5.0], precursor=False).replace("<binaryDataArrayList>", listed))


def test_which_precursor_of_a_scan_counts(file):
    def found(*precursors, **options):
        return next(read(file(run_with(*precursors)), **options)).precursor_mz

    assert [found(precursor(200.1, 201.1), isolation_target=wanted) for wanted in (False, True)] == [200.1, 201.1]
    assert [found(precursor(600, 600, offset)) for offset in (2, 300)] == [600, None]
    stages = [precursor(mz, mz, reference=f' spectrumRef="scan={scan}"') for mz, scan in ((700, 9), (400, 10))]
    assert found(*stages) == found(*stages[::-1]) == 400


def test_newer_terms_get_no_warning(file):
    with warnings.catch_warnings(action="error"):
        assert len(list(read(file(run_with(terms=term(1098765, "tomorrow's term", 3)))))) == 1


@pytest.mark.parametrize(("scan", "frame"), RUNS, ids=["mzML", "mzXML"])
def test_the_scans_around_a_damaged_one_and_before_a_cut_are_kept(file, scan, frame):
    scans = [
        scan(1, 2, [5.0]),
        scan(2, 2, [7.0], packed=True).replace(">eJ", ">AA"),
        scan(3, 2, [5.0]),
        scan(4, 2, [5.0]),
    ]
    path = file(frame.format("".join(scans))[:-70])
    with pytest.raises(dshdb.InputError, match="record 2"):
        list(read(path))
    with pytest.warns(UserWarning) as said:
        stream = read(path, skip_damaged=True)
        assert ([spectrum.id for spectrum in stream], stream.skipped) == (["scan=1", "scan=3"], {"damaged": 2})
    assert "record 4" in str(said[-1].message)


@pytest.mark.parametrize(("scan", "frame"), RUNS, ids=["mzML", "mzXML"])
@pytest.mark.slow
def test_a_large_scan_is_read_and_a_bomb_is_refused_unopened(file, scan, frame):
    assert len(next(read(file(frame.format(scan(1, 2, np.arange(1e6)))))).mz) == 1_000_000
    path = file(frame.format(scan(1, 2, np.zeros(12_000_000), packed=True)))
    tracemalloc.start()
    with pytest.raises(dshdb.InputError, match="limit of 2,000,000"):
        list(read(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 90e6


def test_an_mzspeclib_entry_fails_alone_and_annotations_do_not_matter(file, monkeypatch):
    peaks = ["1\t2\tr[iTRAQ114]", "1\tx", "3\t4\t!!"]
    entries = [
        f"<Spectrum={n}>\nMS:1003061|library spectrum name=n{n}\n<Peaks>\n{peak}\n\n" for n, peak in enumerate(peaks)
    ]
    path = file("<mzSpecLib>\nMS:1003186|library format version=1.0\n" + "".join(entries))
    with pytest.warns(UserWarning, match="line 8, record 2"):
        found = list(read(path, skip_damaged=True))
    assert [(s.id, s.metadata["library spectrum index"]) for s in found] == [("n0", "0"), ("n2", "2")]
    monkeypatch.setattr("dshdb.base.limits.LINE_CHARACTERS", 5)
    with pytest.raises(dshdb.InputError, match="longer than the limit"):
        list(read(path))


@pytest.mark.parametrize(
    "content", [mgf("1" * 2_000_000 + "x 1"), "Name: a\nNum Peaks: 1\n" + "1" * 2_000_000 + "x 1"], ids=["MGF", "MSP"]
)
def test_a_long_run_of_digits_is_refused_without_hanging(file, content):
    with pytest.raises(dshdb.InputError, match="is no peak"):
        list(read(file(content)))


def test_an_export_signs_the_charge_by_the_mode(tmp_path):
    write(tmp_path / "out.mgf", Spectrum([1], [1], charge=2, ion_mode="negative"))
    assert "CHARGE=-2" in (tmp_path / "out.mgf").read_text()


def scores(folder, stored, query, tolerance="0.01 Da", mode="open"):
    with Library.create(folder, tolerance) as library:
        library.add(stored)
        (hit,) = library.search(query, mode=mode, rank_by="cosine")
    return round(hit.cosine, 6), hit.matched_peaks


def test_peaks_above_the_precursor_count_unless_it_is_singly_charged(tmp_path):
    stored = Spectrum([200, 900], [3, 4], precursor_mz=600, charge=2)
    assert scores(tmp_path / "a", stored, Spectrum([200, 900], [3, 4], precursor_mz=600)) == (1, 2)
    assert scores(tmp_path / "b", stored, Spectrum([200, 900], [3, 4], precursor_mz=600, charge=1)) == (0.6, 1)


@pytest.mark.parametrize("tolerance", ["0.49 Da", "0.5 Da", "0.8 Da", "1 Da"])
def test_unit_masses_stay_apart(folder, tolerance):
    stored, query = Spectrum([41, 42, 43], [1, 2, 2]), Spectrum([41, 42, 43], [2, 1, 2])
    assert scores(folder, stored, query, tolerance) == (round(8 / 9, 6), 3)


def test_lists_agree_with_the_scan_where_windows_are_narrowed(folder):
    random = np.random.default_rng(0)
    spectra = [
        Spectrum(random.choice(60, 20, replace=False) + random.normal(50, 0.1, 20), random.random(20))
        for _ in range(300)
    ]
    with Library.create(folder, "0.7 Da") as library:
        library.add(spectra)
        for measure in ("likelihood", "cosine", "entropy"):
            with forced(library, "scan"):
                expected = library.search_many(spectra[:40], 5, mode="open", rank_by=measure, recall=1)
            with forced(library, "lists"):
                assert library.search_many(spectra[:40], 5, mode="open", rank_by=measure, recall=1) == expected


@pytest.mark.parametrize(("shift", "matched"), [(0.009, 1), (0.011, 2)])
def test_precursors_that_agree_give_no_shift(folder, shift, matched):
    stored = Spectrum([80, 120 + shift + 0.008], [1, 1], precursor_mz=250 + shift)
    assert scores(folder, stored, Spectrum([80, 120], [1, 1], precursor_mz=250), mode="hybrid")[1] == matched
