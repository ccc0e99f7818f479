import json

import pytest

from dshdb.spectra import Library, write
from tests.cli.test_commands import SPECTRA, run, table  # noqa: F401
from tests.spectra import samples
from tests.spectra.test_reading import RUNS, mzml_scan


@pytest.mark.parametrize("options", ["", "--shards 2"])
@pytest.mark.slow
def test_listing_correcting_and_following_a_source(run, options):
    run(f"create lib {options}")
    assert "added 80" in run("sync lib lib.msp --origin public")
    assert "updated 2" in run("update lib s00001 s00002 --set name==1+1 --set rank=3 --set code=007 --unset batch")
    run("list lib --where name~=1 --where rank>=3 --fields name,code,rank")
    assert sorted(map(tuple, map(dict.values, table(run.out)))) == [
        (id, "'=1+1", "007", "3") for id in ("s00001", "s00002")
    ]
    assert (run("list lib --count --where batch!=0"), len(table(run("list lib --limit 3")))) == ("51\n", 3)
    assert json.loads(run("fields lib --json"))["rank"]["types"] == {"integer": 2}
    write("less.msp", SPECTRA[:60])
    assert "removed 20" in run("sync lib less.msp --origin public --dry-run")
    assert "--yes" in run("sync lib less.msp --origin public", status=1)
    assert "removed 20" in run("sync lib less.msp --origin public --yes")
    assert "added 60" in run("add copy lib")
    assert "exported 2 rows" in run("export lib two.mgf --where rank=3")
    with Library.open("copy") as copy:
        assert copy.get("s00001").metadata["rank"] == 3


def test_a_mistyped_origin_is_pointed_out(run):
    assert "warning" not in run("sync lib lib.msp --origin public")
    assert "the library's origins are: public" in run("sync lib lib.msp --origin Public --dry-run")
    assert "origins" not in run("sync lib lib.msp --origin public")


def test_a_dry_run_creates_nothing(run, tmp_path):
    assert "added 80" in run("sync new lib.msp --origin a --dry-run")
    assert not (tmp_path / "new").exists()


@pytest.mark.slow
def test_a_search_says_what_it_left_out(run, tmp_path):
    samples.table(tmp_path / "library.tsv")
    assert "added 3" in run("add lib library.tsv")
    (tmp_path / "run.mzML").write_text(RUNS[0][1].format(mzml_scan(1, 1, [5.0])))
    said = run("search lib run.mzML")
    assert "1 scans that are not MS2" in said and "no query is left" in said
    assert "skipped" not in run("search lib run.mzML --ms-level all")
    run("search lib library.tsv -k 1")
    assert [row["decoy"] for row in table(run.out)] == ["False", "True", "False"]
