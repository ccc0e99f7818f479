"""The readers of mzML and mzXML, against pyteomics, pynumpress and random damage."""

import gzip
import re
import tracemalloc
import warnings

import numpy as np
import pynumpress
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyteomics import mzml, mzxml

import dshdb
from dshdb.spectra import read
from dshdb.spectra.io import binary_arrays, mzspeclib
from tests.spectra.test_dialects import precursor
from tests.spectra.test_reading import RUNS, mzml_scan, mzxml_scan, term

pytestmark = pytest.mark.filterwarnings("ignore:.*profile spectra")
MZML, MZXML = (frame for _, frame in RUNS)


def scan_with(number, title, level=2):
    terms = term(1000796, "spectrum title", title) + f"<precursorList>{precursor(200 + number, 201)}</precursorList>"
    scan = mzml_scan(number, level, [number, 7.5], precursor=False, packed=True)
    return scan.replace("<binaryDataArrayList>", f"{terms}<binaryDataArrayList>")


SCANS = [scan_with(1, "plain"), scan_with(2, "", 1), scan_with(3, "a &quot;b&quot; &amp; &#233;"), scan_with(4, "x\ty")]
NESTED = mzxml_scan(1, 1, [1.0]).replace("</scan>", mzxml_scan(2, 2, [2.0]) + mzxml_scan(3, 2, [3.0]) + "</scan>")
TEXTS = [MZML.format("\n".join(SCANS)), MZXML.format(NESTED + mzxml_scan(4, 2, [4.0], packed=True))]


@pytest.fixture(scope="module")
def parse(tmp_path_factory):
    def parse(text, **options):
        (path := folder / "run").write_text(text, "utf-8")
        return list(read(path, **options))

    folder = tmp_path_factory.mktemp("runs")
    return parse


def describe_mzml(scan):
    ions = scan.get("precursorList", {"precursor": [{}]})["precursor"][-1].get("selectedIonList", {})
    time = scan["scanList"]["scan"][0].get("scan start time")
    seconds = time and time * (60 if time.unit_info == "minute" else 1)
    return scan["id"], ions.get("selectedIon", [{}])[0].get("selected ion m/z"), seconds


def describe_mzxml(scan):
    return f"scan={scan['num']}", scan.get("precursorMz", [{}])[0].get("precursorMz"), scan["retentionTime"] * 60


@pytest.mark.slow
def test_every_sample_run_is_read_as_pyteomics_reads_it(data):
    paths = [path for path in data.rglob("*") if re.search(r"(?i)\.mzx?ml(\.gz)?$", path.name)]
    assert len(paths) > 30
    for path in paths:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            if "xml" in path.suffix.lower():
                theirs, describe = list(mzxml.MzXML(file, use_index=False)), describe_mzxml
            else:
                theirs, describe = (
                    list(mzml.MzML(file, use_index=False, cv=mzspeclib.load_vocabulary("MS"))),
                    describe_mzml,
                )
        for ours, scan in zip(read(path, ms_level=None), theirs, strict=True):
            assert np.array_equal(ours.mz, scan["m/z array"]) and np.array_equal(
                ours.intensity, scan["intensity array"]
            )
            if scan.get("ms level", 0) < 3:  # which has several precursors
                assert (ours.id, ours.precursor_mz, ours.metadata.get("retention_time")) == pytest.approx(
                    describe(scan)
                )
        assert [one.id for one in read(path)] == [
            describe(scan)[0] for scan in theirs if scan.get("ms level", scan.get("msLevel")) == 2
        ]


def test_scans_of_one_form_each_keep_their_own_values(parse):
    found = [(one.precursor_mz, one.mz[0], one.metadata["spectrum_title"]) for one in parse(TEXTS[0])]
    assert found == [(201, 1, "plain"), (203, 3, 'a "b" & é'), (204, 4, "x y")]
    assert [one.mz[0] for one in parse(TEXTS[1], ms_level=None)] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: text.replace('"', "'"),
        lambda text: re.sub(r"<(/?)(?=\w)", r"<\1ns0:", text).replace("xmlns", "xmlns:ns0"),
        lambda text: re.sub(r"(</(?:spectrum|scan))>", r"\1 \n>", text).replace('" ', '"\n\t'),
        lambda text: re.sub(r"(<(spectrum|scan) )", r'<!-- <\2 id="gone" num="9"></\2> --><?note <\2 ?>\1', text),
        lambda text: re.sub(r"(<cvParam|<peaks)", r'<!-- "quoted" -->\1', text),
        lambda text: re.sub(r"(<binary>|<peaks[^>]*>)(....)([^<]*)", r"\1\n  \2\r\n<![CDATA[\3]]>", text),
        lambda text: re.sub(r'(name="[^"]*") (value="[^"]*")', r"\2 \1", text),
    ],
)
@pytest.mark.parametrize("text", TEXTS, ids=["mzML", "mzXML"])
def test_any_spelling_of_the_same_xml_gives_the_same_spectra(parse, text, respell):
    assert parse(respell(text)) == parse(text)


@pytest.mark.parametrize("text", TEXTS, ids=["mzML", "mzXML"])
def test_a_block_may_end_anywhere(parse, monkeypatch, text):
    whole = parse(text)
    for size in range(90, 400, 3):
        monkeypatch.setattr("dshdb.base.textfile._BLOCK", size)
        assert parse(text) == whole


def test_terms_may_stand_in_groups_and_a_precursor_has_a_level_of_its_own(parse):
    level, packing = term(1000511, "ms level", 2), term(1000574, "zlib compression")
    groups = "".join(
        f'<referenceableParamGroup id="{len(one)}">{one}</referenceableParamGroup>' for one in (level, packing)
    )
    text = TEXTS[0]
    for one in (level, packing):
        text = text.replace(one, f'<referenceableParamGroupRef ref="{len(one)}"/>')
    text = text.replace("<isolationWindow>", f"<isolationWindow>{term(1000511, 'ms level', 1)}")
    assert parse(text.replace("<run ", f"<list>{groups}</list><run ")) == parse(TEXTS[0])
    with pytest.raises(dshdb.InputError, match="which the run lacks"):
        parse(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE a [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;">]>' + TEXTS[0], "declares entities"),
        ('<!DOCTYPE a [<!ENTITY a SYSTEM "other.xml">]>' + TEXTS[1], "declares entities"),
        (TEXTS[0].replace("x\ty", "&a;"), "undefined entity"),
        (MZML.format("<a>" * 10**6), "nested more than"),
        (MZML.format(SCANS[0].replace("<precursorList>", "<a/>" * 10**6 + "<precursorList>")), "more fields than"),
    ],
    ids=range(5),
)
def test_hostile_xml_is_refused_in_little_memory(parse, text, message):
    tracemalloc.start()
    with pytest.raises(dshdb.InputError, match=message):
        parse(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@given(st.sampled_from(TEXTS), st.floats(0, 1), st.integers(0, 30), st.text("<>/\"'&=! 0e-a", max_size=3))
def test_random_damage_is_an_error_or_is_read_as_without_templates(parse, text, where, length, inserted):
    """A comment keeps a scan from being read through the template of an earlier one."""

    def outcome(text):
        try:
            return parse(text)
        except dshdb.InputError:
            return None

    at = int(where * len(text))
    damaged = text[:at] + inserted + text[at + length :]
    with warnings.catch_warnings(action="ignore"):
        assert outcome(damaged) == outcome(damaged.replace("</spectrum>", "<!-- --></spectrum>"))


@pytest.mark.parametrize("text", TEXTS, ids=["mzML", "mzXML"])
def test_a_run_that_is_cut_anywhere_is_an_error(parse, text):
    for end in range(0, len(text), 11):
        with pytest.raises(dshdb.InputError):
            parse(text[:end])


@given(st.lists(st.floats(0, 1e6), min_size=2, max_size=40))
def test_numpress_is_decoded_as_by_its_authors_library(values):
    values = np.array(values)
    packed = pynumpress.encode_linear(np.sort(values), 300.0)
    assert binary_arrays.decode_linear(packed.tobytes()).tolist() == pynumpress.decode_linear(packed).tolist()
    packed = pynumpress.encode_pic(values)
    assert binary_arrays.decode_counts(packed.tobytes()).tolist() == pynumpress.decode_pic(packed).tolist()
    packed = pynumpress.encode_slof(values, 4000.0)
    assert binary_arrays.decode_logarithms(packed.tobytes()) == pytest.approx(pynumpress.decode_slof(packed))


@given(
    st.binary(max_size=40),
    st.sampled_from([binary_arrays.decode_linear, binary_arrays.decode_counts, binary_arrays.decode_logarithms]),
)
def test_random_bytes_are_numbers_or_an_error(content, decode):
    try:
        assert len(decode(content)) <= 2 * len(content)
    except dshdb.InputError as error:
        assert "cut off" in str(error)
