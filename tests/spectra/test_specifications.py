"""Cases in which a format's own specification or reference parser decides."""

import pytest

import dshdb
from dshdb.spectra import read
from dshdb.spectra.chemistry import formulas
from tests.spectra.test_dialects import precursor, run_with
from tests.spectra.test_reading import RUNS, mzml_scan, parse, term  # noqa: F401

MZML = RUNS[0][1]
pytestmark = pytest.mark.filterwarnings("ignore:.*DIA run")


def test_mzml_terms_are_known_by_accession(parse):
    time = '<cvParam accession="MS:1000016" name="scan time" value="150" unitName="second"/>'
    own = '<userParam name="scan start time" value="2.5"/>'
    text = run_with(precursor(195.0877, 195), terms=f"<scanList><scan>{time}{own}</scan></scanList>")
    energy = f"<activation>{term(1000138, 'normalized collision energy', 35)}</activation></precursor>"
    text = text.replace('"selected ion m/z"', '"m/z"').replace('"m/z array"', '"mz"').replace("</precursor>", energy)
    (scan,) = parse(text)
    assert (scan.precursor_mz, scan.metadata["retention_time"], list(scan.mz)) == (195.0877, 150, [5])
    assert scan.metadata["collision_energy"] == "35.0"
    with pytest.raises(dshdb.InputError, match="version before 1.1"):
        parse(text.replace('version="1.1.0"', 'version="1.0.0"'))


@pytest.mark.parametrize("code", [1000341, 1000326, 1000804])
def test_scans_that_are_no_fragments_of_one_precursor_are_skipped_and_counted(tmp_path, code):
    (tmp_path / "run").write_text(run_with(precursor(200, 200), terms=term(code, "any name")))
    scans = read(tmp_path / "run", ms_level=None)
    assert (list(scans), scans.skipped.total()) == ([], 1)


def test_a_scan_without_isolation_has_no_precursor(parse):
    text = run_with(precursor(200, 200)).replace(
        "<isolationWindow>", f"<isolationWindow>{term(1003159, 'no isolation')}"
    )
    assert parse(text)[0].precursor_mz is None


@pytest.mark.parametrize(
    ("targets", "half", "is_dia"),
    [
        ([185, 195, 205] * 4, 5, True),
        ([412.5, 437.5, 462.5] * 4, 12.5, True),
        ([400 + 2 * step for step in range(300)] * 2, 1, True),
        ([195.0877, 166.0863, 305.0972] * 4, 2, False),
        ([195.0877, 196.091, 197.094] * 4, 0.5, False),
    ],
)
def test_windows_that_repeat_side_by_side_have_no_precursor(parse, targets, half, is_dia):
    def scan(number, target):
        ion = precursor(target, target, half).replace(
            "</selectedIon>", term(1000041, "charge state", 2) + "</selectedIon>"
        )
        listed = f"<precursorList>{ion}</precursorList><binaryDataArrayList>"
        return mzml_scan(number, 2, [5.0], precursor=False).replace("<binaryDataArrayList>", listed)

    found = parse(MZML.format("".join(scan(*pair) for pair in enumerate(targets))))
    assert [one.precursor_mz for one in found] == ([None] * len(targets) if is_dia else targets)


def jcamp(*labels):
    return "\n".join(["##TITLE=a", "##DATA TYPE=MASS SPECTRUM", *labels, "##PEAK TABLE=(XY..XY)", "5001,7", "##END="])


def test_jcamp_has_seconds_factors_and_units(parse):
    for label in ("##RETENTION_TIME=245.5", "##.RETENTION TIME=245.5"):
        assert parse(jcamp(label))[0].metadata["retention_time"] == 245.5
    assert "retention_time" not in parse(jcamp("##$RETENTION TIME=4.1"))[0].metadata
    (scaled,) = parse(jcamp("##SYMBOL=T,X,Y", "##UNITS=SECONDS,M/Z,", "##FACTOR=1,0.01,2"))
    assert (scaled.mz[0], scaled.intensity[0]) == pytest.approx((50.01, 14))
    with pytest.raises(dshdb.InputError, match="'SECONDS', and not m/z"):
        parse(jcamp("##XUNITS=SECONDS"))


def test_sirius_is_read_as_its_own_parser_does(parse):
    found = parse(
        ">compound a\n>parentmass 195.088 Da\n>rt PT12.5S\n>ms2\n>collision 20\n50 1\n\n60 1\n>ms2 35\n70 1\n"
    )
    assert [(list(one.mz), one.metadata.get("collision_energy")) for one in found] == [
        ([50], "20"),
        ([60], None),
        ([70], "35"),
    ]
    assert {(one.precursor_mz, one.metadata["retention_time"]) for one in found} == {(195.088, 12.5)}


def test_a_line_of_a_value_in_sdf_is_no_tag(parse):
    (one,) = parse("a\n\n\nM  END\n> <PURITY>\n>95% pure <by NMR>\n\n> <MASS SPECTRAL PEAKS>\n50 1\n\n$$$$\n")
    assert one.metadata["purity"] == ">95% pure <by NMR>"


@pytest.mark.parametrize(
    ("adducts", "shift"),
    [
        ("[M+FA]- [M+FA-H]- [M-H+HFA]- [M+HCOO]-", 44.99820),
        ("[M+TFA]- [M+TFA-H]-", 112.98559),
        ("[M+Ac]- [M+Ac-H]- [M+OAc]- [M+Hac-H]-", 59.01385),
        ("[M+FA+H]+", 47.01276),
        ("[M+37Cl]-", 36.96645),
        ("[M+81Br]-", 80.91684),
    ],
)
def test_an_acid_or_its_anion_is_chosen_by_the_charge(adducts, shift):
    water = formulas.parse_formula("H2O")
    for adduct in adducts.split():
        assert formulas.compute_mz(water, formulas.parse_adduct(adduct)) - water.mass == pytest.approx(shift, abs=1e-4)
