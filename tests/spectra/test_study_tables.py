"""Tables of features, samples and standards whose columns or units could be misread."""

import pytest

import dshdb
from dshdb import op
from dshdb.spectra import Library, Spectrum, read, write
from tests.spectra.studies import write_table

pytestmark = pytest.mark.filterwarnings("ignore:The probabilities")
MZ, TIMES = [195.0877, 166.0863, 205.0972], [210, 75, 165]
PEAKS = [[110.0713, 123.0427, 138.0662], [103.0542, 120.0808, 131.0491], [118.0651, 146.06, 188.0706]]
CELLS = [[9000, 800, 5], [2000, 1900, 1800], [7000, 600, 0]]
FILES = ["leaf.mzML", "root.mzML", "solvent.mzML"]


def spectrum(at, mode=None, **fields):
    return Spectrum(PEAKS[at], [200, 1000, 300], None, MZ[at], None, mode, fields)


@pytest.fixture
def library(folder):
    with Library.create(folder) as library:
        library.add(spectrum(at, "positive", name=name) for at, name in enumerate("abc"))
        yield library


@pytest.fixture
def annotate(library, tmp_path):
    def annotate(header, row, samples=None, *, above=(), timed=True):
        """`row` gives the cells of a feature from its number, m/z, seconds and abundances."""
        scans = [spectrum(at, feature_id=at + 1, retention_time=TIMES[at] if timed else None) for at in range(3)]
        write(tmp_path / "scans.mgf", scans)
        rows = [row(at + 1, MZ[at], TIMES[at], CELLS[at]) for at in range(3)]
        features = write_table(tmp_path / "features.csv", [*above, header.split(","), *rows])
        table = samples and write_table(tmp_path / "samples.csv", [line.split(",") for line in samples])
        return library.annotate(tmp_path / "scans.mgf", features, table)

    return annotate


@pytest.mark.parametrize(
    ("header", "row", "above"),
    [
        ("name,mzmed,rtmed,npeaks,leaf,root,blank", lambda n, mz, t, c: [f"FT{n}", mz, t / 60, 3, *c], ()),
        ("id,mz,rt,leaf.raw,root.raw,blank.raw", lambda n, mz, t, c: [n, mz, t, *c], ()),
        (
            "row ID,row m/z,row retention time,leaf Peak area,root Peak area,blank Peak area",
            lambda n, mz, t, c: [n, mz, t, *c],
            (),
        ),
        (
            ",mzmed,rtmed,ms_level,leaf,root,blank,pcgroup,pvalue,score,class",
            lambda n, mz, t, c: [n, mz, t, 1, *c, 4000 * n, 0.01, 0.5, "x"],
            (),
        ),
        (
            ",mz,rt,rtmin,npeaks,plant,control,leaf,root,blank,isotopes,adduct,pcgroup",
            lambda n, mz, t, c: [n, mz, t, t - 2, 2 + n, 2, 1, *c, "", "", n],
            (),
        ),
        (
            "Name,Calc. MW,m/z,RT [min],Area (Max.),Area: leaf.raw (F1),Area: root.raw (F2),Area: blank.raw (F3)",
            lambda n, mz, t, c: ["x", mz - 1, mz, t / 60, c[0], *c],
            (),
        ),
        (
            "Compound,m/z,Retention time (min),leaf,root,blank,leaf,root,blank,Tags",
            lambda n, mz, t, c: [f"{n}m/z", mz, t / 60, 1, 1, 1, *c, ""],
            [["", "", "", "Normalised abundance", "", "", "Raw abundance"]],
        ),
    ],
)
def test_a_feature_table_gives_its_samples_and_seconds(annotate, header, row, above):
    study = annotate(header, row, above=above)
    assert [name.removesuffix(".raw") for name in study.samples] == ["leaf", "root", "blank"]
    assert [[line[name] for name in study.samples] for line in study] == CELLS
    assert [(line["retention_time"], line["in_blank"]) for line in study] == [(210, False), (75, True), (165, False)]


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("id,mz,rt,a.raw", lambda n, mz, t, c: [n, mz, t, 1], "does not name the unit"),
        ("FEATURE_ID,RT,PEPMASS,a", lambda n, mz, t, c: [n, t, mz, 1], "MetaboScape"),
        ("#CONSENSUS,rt_cf,mz_cf,intensity_0", lambda n, mz, t, c: ["CONSENSUS", t, mz, 1], "OpenMS"),
        ("id,mz,rt (s),a.raw", lambda n, mz, t, c: [n, mz, t, "-inf"], "'-inf' is not a number"),
        ("id,mz,rt (s),a.raw", lambda n, mz, t, c: [str(n) * 5000, mz, t, 1], "longer than the limit"),
        ("id,mz,rt (s),a.raw", lambda n, mz, t, c: [n, mz + 0.1, t, 1], "different m/z"),
    ],
)
def test_a_feature_table_that_is_not_clear_is_refused(annotate, header, row, cause):
    with pytest.raises(dshdb.InputError, match=cause):
        annotate(header, row, timed=False)


def test_ids_whose_times_disagree_are_refused(annotate):
    with pytest.raises(dshdb.InputError, match="different m/z or times"):
        annotate("id,mz,rt (s),a.raw", lambda n, mz, t, c: [n, mz, t + 200, 1])


def test_a_few_shifted_ids_do_not_join_their_neighbours(library, tmp_path):
    features = [[n, 100 + 0.1 * n, 10 * n, 1] for n in range(40)]
    scans = [
        Spectrum([50], [1], None, mz, metadata={"feature_id": n - (n == 39), "retention_time": t})
        for n, mz, t, _ in features
        if n != 38
    ]
    study = library.annotate(scans, write_table(tmp_path / "f.csv", [["id", "mz", "rt (s)", "a.raw"], *features]))
    assert [line["feature_id"] for line in study if line["note"] == "no spectrum"] == [38]


@pytest.mark.parametrize(
    ("names", "samples", "column"),
    [
        (
            "1.mzML,2.mzML,3.mzML",
            ["injection,file,group", "1,3.mzML,blank", "2,1.mzML,plant", "3,2.mzML,plant"],
            "group",
        ),
        ("1.mzML,2.mzML,3.mzML", [",vial,id,group", "1,2,3,blank", "2,3,1,plant", "3,1,2,plant"], "group"),
        (
            None,
            [
                "Sample Type,File Name,Path",
                r"Unknown,leaf,D:\and_blanks",
                r"Unknown,root,D:\x",
                r"Blank,solvent,D:\and_blanks",
            ],
            "Sample Type",
        ),
        (None, ["file,group,control", "leaf,plant,blank 1", "root,plant,blank 1", "solvent,blank,"], "group"),
        (None, ["file,type,blank", "leaf,plant,solvent", "root,plant,solvent", "solvent,blank,"], "type"),
        (
            None,
            ["file,batch,treatment,is_blank", "leaf,1,salt,no", "root,2,salt,no", "solvent,1,none,yes"],
            "treatment",
        ),
        (None, ["file,replicate,factor value[x]", "leaf,1,a", "root,2,b", "solvent,1,blank"], "factor value[x]"),
        (None, ["file,plate,group", "leaf,1,Leaf", "root,1,Root", "solvent,2,blank"], "group"),
    ],
)
def test_a_table_of_samples_gives_the_right_blank_and_groups(annotate, names, samples, column):
    study = annotate(f"id,mz,rt (s),{names or ','.join(FILES)}", lambda n, mz, t, c: [n, mz, t, *c], samples)
    assert (study.blanks, [line["in_blank"] for line in study]) == (study.samples[2:], [False, True, False])
    assert f"grouped by the column {column!r}" in study.summary()


def test_two_columns_that_fit_the_files_and_disagree_are_refused(annotate):
    with pytest.raises(dshdb.InputError, match="'a' and 'b' both fit"):
        annotate(
            "id,mz,rt (s),1.raw,2.raw,3.raw",
            lambda n, mz, t, c: [n, mz, t, *c],
            ["a,b,group", "2,3,x", "1,2,y", "3,1,blank"],
        )


def test_scans_without_an_ion_mode_get_one_for_the_whole_study(library, tmp_path):
    stray = Spectrum([60.5, 70.5, 80.5], [1, 2, 3], None, 300.1, metadata={"retention_time": 9.0})
    library.add(Spectrum(stray.mz, stray.intensity, "negative", 300.1, -1, "negative", {"name": "d"}))
    write(run := tmp_path / "run.mgf", [*(spectrum(at, retention_time=TIMES[at]) for at in range(3)), stray])
    assert {line["name"] for line in library.annotate(run, fdr=1)} == set("abc")
    assert {line["name"] for line in library.annotate(read(run, ion_mode="negative"), fdr=1)} == {"d"}
    write(other := tmp_path / "other.mgf", [stray, stray])
    with pytest.raises(dshdb.InputError, match="ion_mode"):
        library.annotate([run, other])


def test_a_time_without_a_unit_is_refused_where_a_time_is_needed(library, tmp_path):
    (path := tmp_path / "run.mgf").write_text(
        "BEGIN IONS\nPEPMASS=195.0877\nRETENTION_TIME=2.5\n110.0713 1\nEND IONS\n"
    )
    (query,) = read(path)
    assert library.search(query)
    for needing in (lambda: library.annotate(path), lambda: library.search(query, rt_tolerance=5)):
        with pytest.raises(dshdb.InputError, match="time_unit"):
            needing()
    library.add(query)
    with pytest.raises(dshdb.InputError, match="time_unit"):
        library.search(spectrum(0, retention_time=150), rt_tolerance=5)
    library.delete(where={"retention_time_unitless": op.exists()})
    assert library.search(next(read(path, time_unit="min")), rt_tolerance=5)


@pytest.mark.parametrize(
    ("lines", "found"),
    [
        (
            ["Molecule List Name,Precursor Name,Precursor Formula", "Mix A,a2,C8H10N4O2", "Mix A,b2,C9H11NO2"],
            ["a2", "b2"],
        ),
        (
            [
                "Molecule Name,Molecular Formula,Explicit Retention Time Window,Explicit Retention Time",
                "a2,C8H10N4O2,3.5,1.0",
            ],
            [],
        ),
        (["name,formula,Retention times", "a2,C8H10N4O2,3.5"], ["a2"]),
        (["name,formula,RT_s", "a2,C8H10N4O2,210"], ["a2"]),
    ],
)
def test_the_columns_of_standards(library, tmp_path, lines, found):
    (tmp_path / "standards.csv").write_text("\n".join(lines))
    write(tmp_path / "mix.mgf", [spectrum(at, "positive", retention_time=TIMES[at]) for at in range(3)])
    library.add_standards(tmp_path / "standards.csv", tmp_path / "mix.mgf", method="C18")
    rows = [row.metadata for row in library.rows(where={"method": op.exists()})]
    assert sorted((row["name"], row["file"]) for row in rows) == [(name, "mix.mgf") for name in found]


def test_two_standards_with_one_name_are_refused(library, tmp_path):
    (tmp_path / "standards.csv").write_text("Set name,formula\nMix A,C8H10N4O2\nMix A,C9H11NO2\n")
    with pytest.raises(dshdb.InputError, match="lines 2 and 3.*'Set name'"):
        library.add_standards(tmp_path / "standards.csv", [spectrum(0)], method="C18")
